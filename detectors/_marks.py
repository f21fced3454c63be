"""Mark the samples that pass a level. Everything later looks only at marked samples, which are few."""

import numpy as np

from ._jit import inline
from ._state import BEYOND, LOUD, Plan, Rule, Trace

EVERY_BYTE = 0x0101010101010101


@inline()
def slot(trace: Trace, sample: int) -> int:
    return sample & (len(trace.y) - 1)


@inline()
def mark(plan: Plan, trace: Trace, now: int) -> None:
    y, marks = trace.y[slot(trace, now)], trace.marks[slot(trace, now)]
    low, high, centre, loud = trace.low, trace.high, trace.centre, trace.loud
    by_level = np.uint8(BEYOND if plan.rule == Rule.PEAK.value else 0)
    for c in range(len(y)):
        beyond = (y[c] < low[c]) | (y[c] > high[c])
        marks[c] = LOUD * (abs(y[c] - centre[c]) > loud[c]) | by_level * beyond
    if plan.rule == Rule.ENERGY.value:
        _mark_energy(plan, trace, now)
    elif plan.rule == Rule.CROSSING.value and now > 0:
        previous = trace.y[slot(trace, now - 1)]
        for c in range(len(y)):
            down = (previous[c] >= low[c]) & (y[c] < low[c])
            up = (previous[c] < high[c]) & (y[c] >= high[c])
            marks[c] |= BEYOND * (down | up)


@inline()
def _mark_energy(plan: Plan, trace: Trace, now: int) -> None:
    """psi(t) = y(t)^2 - y(t - k) y(t + k), under a triangle of 2k + 1 samples: complete for `now - 2k`."""
    k, smoothed = plan.energy_lag, trace.smoothed
    late, middle, early = (
        trace.y[slot(trace, now)],
        trace.y[slot(trace, now - k)],
        trace.y[slot(trace, now - 2 * k)],
    )
    psi = trace.energy[slot(trace, now - k)]
    for c in range(len(psi)):
        psi[c] = middle[c] * middle[c] - early[c] * late[c]
        smoothed[c] = 0
    for offset in range(-k, k + 1):
        weight = np.float32((k + 1 - abs(offset)) / (k + 1) ** 2)
        psi = trace.energy[slot(trace, now - 2 * k + offset)]
        for c in range(len(psi)):
            smoothed[c] += weight * psi[c]
    marks = trace.marks[slot(trace, now - 2 * k)]
    for c in range(len(early)):
        down = (early[c] < 0) & (smoothed[c] > trace.low[c] * trace.low[c])
        up = (early[c] > 0) & (smoothed[c] > trace.high[c] * trace.high[c])
        marks[c] |= BEYOND * (down | up)


@inline()
def next_marked(trace: Trace, row: int, bit: int, start: int) -> int:
    """The first channel from `start` on that has `bit` set in this row of the ring, or -1."""
    words, marks = trace.words[row], trace.marks[row]
    for word in range(np.uint64(start // 8), np.uint64(len(words))):
        if words[word] & np.uint64(bit * EVERY_BYTE):
            first = 8 * int(np.int64(word))
            for c in range(max(start, first), first + 8):
                if marks[c] & bit:
                    return c
    return -1
