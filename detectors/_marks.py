"""The rules that mark samples by something other than their own size."""

from ._jit import inline
from ._lanes import get, multiply_add, put, spread, to_bits
from ._state import BEYOND, State
from ._trace import slot


@inline()
def mark_crossings(s: State, k: int, start: int, end: int) -> None:
    trace, ring = s.trace, s.trace.y[k]
    low, high = get(s.tiles[k]["low"]), get(s.tiles[k]["high"])
    for now in range(start, end):
        previous, y = get(ring[slot(trace, now - 1)]), get(ring[slot(trace, now)])
        crossed = ((previous >= low) & (y < low)) | ((previous < high) & (y >= high))
        trace.marks[slot(trace, now), BEYOND, k] = to_bits(crossed & (now > 0))


@inline()
def mark_energy(s: State, k: int, start: int, end: int) -> None:
    """psi(t) = y(t)^2 - y(t - lag) y(t + lag), under a triangle of one lag either way: two lags late."""
    trace, ring, psi, lag = s.trace, s.trace.y[k], s.trace.energy[k], s.plan.energy_lag
    low, high = get(s.tiles[k]["low"]), get(s.tiles[k]["high"])
    for now in range(start, end):
        trace.marks[slot(trace, now), BEYOND, k] = 0
        middle, y = get(ring[slot(trace, now - lag)]), get(ring[slot(trace, now - 2 * lag)])
        put(psi[slot(trace, now - lag)], middle * middle - y * get(ring[slot(trace, now)]))
        total = spread(0.0)
        for offset in range(-lag, lag + 1):
            total = multiply_add(lag + 1 - abs(offset), get(psi[slot(trace, now - 2 * lag + offset)]), total)
        smoothed = total * (1 / (lag + 1) ** 2)
        beyond = ((y < 0) & (smoothed > low * low)) | ((y > 0) & (smoothed > high * high))
        trace.marks[slot(trace, now - 2 * lag), BEYOND, k] = to_bits(beyond)
