"""From raw samples to filtered, referenced microvolts."""

import numpy as np
from numpy.typing import NDArray

from ._design import Filter, Section
from ._jit import inline
from ._lanes import (
    LANES,
    Lanes,
    Mask,
    count_bits,
    from_bits,
    get,
    multiply_add,
    prefetch,
    put,
    read,
    spread,
    to_bits,
    where,
)
from ._median import median
from ._plan import Reference
from ._state import INVALID, REPEAT, State
from ._trace import slot

DTYPES = tuple(np.dtype(name) for name in ("int16", "uint16", "float32", "float64"))
INT16, UINT16, FLOAT32, FLOAT64 = range(4)

LARGEST = 1e15
"""Anything larger counts as infinite, since its square would overflow."""


@inline()
def at_rail(x: Lanes) -> Mask:
    return (x == -32768.0) | (x == 32767.0)


@inline()
def settle(filter_: Filter, tile: np.void, which: Mask) -> Lanes:
    """Put the filter where it would be if the newest sample had always been there; return its output."""
    last = get(tile["last"])
    origin = where(filter_.blocks_dc, last, 0.0)
    put(tile["origin"], where(which, origin, get(tile["origin"])))
    for band in tile["band1"], tile["band2"], tile["band3"]:
        put(band, where(which, 0.0, get(band)))
    low2 = (last - origin) * filter_.first.of_low
    low3 = low2 * filter_.second.of_low * filter_.gain
    for low, rest in (tile["low1"], last - origin), (tile["low2"], low2), (tile["low3"], low3):
        put(low, where(which, rest, get(low)))
    return low3 * filter_.notch.of_low


@inline()
def _step(f: Section, x: Lanes, band: Lanes, low: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    e = x - low
    y = multiply_add(f.of_band, band, multiply_add(f.of_low, low, e))
    return y, multiply_add(f.push, e, f.keep * band), low + multiply_add(f.follow, e, band)


@inline()
def _band_pass(
    s: State,
    k: int,
    rows: NDArray[np.uint8],
    source: NDArray[np.uint8],
    dtype: type,
    size: int,
    zero: float,
    start: int,
    end: int,
) -> None:
    """Filter tile `k` of `source`, and prefetch from `rows`. A non-finite sample counts as the one before."""
    f, tile, trace, y = s.filter, s.tiles[k], s.trace, s.trace.y[k]
    last, origin, repeats = get(tile["last"]), get(tile["origin"]), get(tile["repeats"])
    band1, low1, band2, low2 = get(tile["band1"]), get(tile["low1"]), get(tile["band2"]), get(tile["low2"])
    non_finite = get(tile["non_finite"]) > 0
    next_segment = (end - start) * (rows.shape[1] + k * LANES * size)
    for now in range(start, end):
        prefetch(rows, next_segment + (now - start) * LANES * size)
        x = read(source, (now - start) * source.shape[1] + k * LANES * size, dtype) - zero
        repeat = x == last
        repeats = where(repeat, repeats + 1.0, repeats)
        if size > 2:
            finite = abs(x) < LARGEST
            x, non_finite = where(finite, x, last), non_finite | ~finite
        last = x
        row = slot(trace, now)
        trace.marks[row, REPEAT, k] = to_bits(repeat)
        trace.marks[row, INVALID, k] = to_bits(non_finite | at_rail(x))

        x, band1, low1 = _step(f.first, x - origin, band1, low1)
        x, band2, low2 = _step(f.second, x, band2, low2)
        put(y[row], x * f.gain)
    put(tile["last"], last)
    put(tile["repeats"], repeats)
    put(tile["non_finite"], non_finite)
    put(tile["band1"], band1)
    put(tile["low1"], low1)
    put(tile["band2"], band2)
    put(tile["low2"], low2)


@inline(forceinline=False)
def band_pass(s: State, rows: NDArray[np.uint8], dtype: int, start: int, end: int, cached: bool) -> None:
    """`rows` begins with sample `start`, and is `cached` once prefetched. uint16 has its zero mid-scale."""
    # Tiles stride through the rows, which is slow until they are cached, and a partly filled one reads on
    # into the next rows, which must exist. A copy cures both.
    source = rows
    if not cached or (len(s.channels) % LANES and (len(rows) - (end - start)) * rows.shape[1] < 8 * LANES):
        source = s.staged
        for row in range(end - start):
            original, copy = rows[row], s.staged[row]
            for i in range(len(original)):
                copy[i] = original[i]
    for k in range(len(s.tiles)):
        if dtype == INT16:
            _band_pass(s, k, rows, source, np.int16, 2, 0.0, start, end)
        elif dtype == UINT16:
            _band_pass(s, k, rows, source, np.uint16, 2, 32768.0, start, end)
        elif dtype == FLOAT32:
            _band_pass(s, k, rows, source, np.float32, 4, 0.0, start, end)
        else:
            _band_pass(s, k, rows, source, np.float64, 8, 0.0, start, end)


@inline()
def notch(s: State, k: int, start: int, end: int) -> None:
    tile, y = s.tiles[k], s.trace.y[k]
    band, low = get(tile["band3"]), get(tile["low3"])
    for now in range(start, end):
        x, band, low = _step(s.filter.notch, get(y[slot(s.trace, now)]), band, low)
        put(y[slot(s.trace, now)], x)
    put(tile["band3"], band)
    put(tile["low3"], low)


@inline()
def subtract_common(s: State, now: int) -> None:
    """Subtract the average or the median of the healthy channels."""
    row, y, values = slot(s.trace, now), s.trace.y, s.scratch
    count, total = 0, spread(0.0)
    for k in range(len(s.tiles)):
        healthy = (get(s.tiles[k]["state"]) == 0) & ~from_bits(s.trace.marks[row, INVALID, k])
        bits = to_bits(healthy)
        if s.plan.reference == Reference.AVERAGE.value:
            total = total + where(healthy, get(y[k, row]), 0.0)
            count += count_bits(bits)
        else:
            for lane in range(LANES):
                values[count] = y[k, row, lane]
                count += bits >> lane & 1
    common = 0.0
    if count > 1 and s.plan.reference == Reference.AVERAGE.value:
        common = add_up(total, values) / count
    elif count > 1:
        common = median(values[:count])
    s.trace.common[row] = common
    for k in range(len(s.tiles)):
        put(y[k, row], get(y[k, row]) - common)


@inline()
def add_up(lanes: Lanes, scratch: NDArray[np.float32]) -> float:
    put(scratch, lanes)
    total = 0.0
    for lane in range(LANES):
        total += scratch[lane]
    return total
