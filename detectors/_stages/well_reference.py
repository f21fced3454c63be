"""The average and the median reference of each well, with the same bits as for that well alone.

A well has too few channels to fill the lanes, so here the lanes are sixteen samples of one channel.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import as_int, inline
from synchroscope.detectors._kernel.simd import LANES, get, larger, median, put, smaller, spread, where
from synchroscope.detectors._kernel.stages import stage
from synchroscope.detectors._kernel.state import DetectorState, aligned, slot, tile_and_lane
from synchroscope.detectors._kernel.wells import channels_of
from synchroscope.detectors._setup.plan import Referencing
from synchroscope.detectors._stages.reference import counts_in_reference

MOST_SORTED = 64
"""Sorting takes the square of the channels, so a larger well's medians are selected one by one."""


class WellReference(NamedTuple):
    state: DetectorState
    tiles: NDArray[np.float32]
    """`(tiles, samples, lanes)`: the voltage, or infinity where it does not count; then what to subtract."""
    values: NDArray[np.float32]
    """`(channels, samples)`: one well's part of that."""
    counts: NDArray[np.float32]
    """Of the finite values on each sample."""
    common: NDArray[np.float64]


def allocate_well_reference(s: DetectorState) -> WellReference:
    largest = int(np.diff(s.groups.wells.start).max())
    tiles, values = aligned((len(s.tiles), LANES, LANES), np.float32), aligned((largest, LANES), np.float32)
    return WellReference(s, tiles, values, aligned((LANES,), np.float32), aligned((LANES,), np.float64))


@stage
def subtract_by_well(r: WellReference, start: int, end: int) -> None:
    s = r.state
    for first in range(start, end, LANES):
        n = min(LANES, end - first)
        for k in range(len(s.tiles)):
            for i in range(n):
                y = get(s.trace.y[k, slot(s.trace, first + i)])
                put(r.tiles[k, i], where(counts_in_reference(s, k, first + i), y, math.inf))
        for well in s.wells:
            if well["first_group"] < well["end_group"]:
                _find_common(r, channels_of(s, well))
                for i in range(n):
                    s.trace.common[slot(s.trace, first + i), well["first_group"]] = r.common[i]
        for k in range(len(s.tiles)):
            for i in range(n):
                y, common = s.trace.y[k, slot(s.trace, first + i)], get(r.tiles[k, i])
                put(y, get(y) - where(common < math.inf, common, 0.0))


@inline()
def _find_common(r: WellReference, channels: NDArray[np.int32]) -> None:
    """Put it in `common`, and in the place of the well's voltage in `tiles`."""
    values, counts = r.values[: len(channels)], spread(0.0)
    for row in range(len(channels)):
        k, lane = tile_and_lane(channels[row])
        for i in range(LANES):
            values[row, i] = r.tiles[k, i, lane]
    for row in range(len(values)):
        counts = counts + where(get(values[row]) < math.inf, 1.0, 0.0)
    put(r.counts, counts)
    if r.state.plan.reference == Referencing.AVERAGE.value:
        _average(r, values)
    elif len(values) <= MOST_SORTED:
        _median_by_sorting(r, values)
    else:
        _median_by_selection(r, values)
    common = r.state.scratch
    for i in range(LANES):
        common[i] = r.common[i] = r.common[i] if r.counts[i] > 1 else 0.0
    for c in channels:
        k, lane = tile_and_lane(c)
        for i in range(LANES):
            r.tiles[k, i, lane] = common[i]


@inline()
def _average(r: WellReference, values: NDArray[np.float32]) -> None:
    """Every sixteenth channel is added up first, as it is in tiles."""
    for i in range(LANES):
        r.common[i] = 0.0
    for lane in range(min(LANES, len(values))):
        total = spread(0.0)
        for row in range(lane, len(values), LANES):
            total = total + where(get(values[row]) < math.inf, get(values[row]), 0.0)
        put(r.state.scratch, total)
        for i in range(LANES):
            r.common[i] += r.state.scratch[i]
    for i in range(LANES):
        r.common[i] /= r.counts[i]


@inline()
def _median_by_sorting(r: WellReference, values: NDArray[np.float32]) -> None:
    """An insertion sort with no branches, which leaves the infinite values last."""
    for n_sorted in range(1, len(values)):
        rising = get(values[n_sorted])
        for row in range(n_sorted):
            held = get(values[row])
            put(values[row], smaller(held, rising))
            rising = larger(held, rising)
        put(values[n_sorted], rising)
    for i in range(LANES):
        count = max(as_int(r.counts[i]), 1)
        r.common[i] = np.float64(values[(count - 1) // 2, i] + values[count // 2, i]) / 2


@inline()
def _median_by_selection(r: WellReference, values: NDArray[np.float32]) -> None:
    finite = r.state.scratch
    for i in range(LANES):
        count = 0
        for row in range(len(values)):
            finite[count] = values[row, i]
            count += values[row, i] < math.inf
        r.common[i] = median(finite[:count]) if count else 0.0
