"""The average and the median reference of each well, with the same bits as for that well alone.

A well has too few channels to fill the lanes, so here the lanes are sixteen samples of one channel.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import as_int, inline
from synchroscope._steps import step
from synchroscope.detectors._kernel.simd import (
    LANES,
    MOST_SORTED,
    from_bits,
    get,
    median,
    put,
    sort_lanes,
    sorted_median,
    spread,
    where,
)
from synchroscope.detectors._kernel.state import DetectorState, aligned, slot, tile_and_lane
from synchroscope.detectors._kernel.wells import channels_of, tiles_of
from synchroscope.detectors._setup.plan import Referencing
from synchroscope.detectors._stages.reference import counts_in_reference


class WellReference(NamedTuple):
    state: DetectorState
    tiles: NDArray[np.float32]
    """`(tiles, samples, lanes)`: the voltage, or infinity where it does not count."""
    values: NDArray[np.float32]
    """`(channels, samples)`: one well's part of that."""
    counts: NDArray[np.float32]
    """Of the finite values on each sample."""
    common: NDArray[np.float64]


def allocate_well_reference(s: DetectorState) -> WellReference:
    largest = int(np.diff(s.groups.wells.start).max())
    tiles, values = aligned((len(s.tiles), LANES, LANES), np.float32), aligned((largest, LANES), np.float32)
    return WellReference(s, tiles, values, aligned((LANES,), np.float32), aligned((LANES,), np.float64))


@step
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
                _find_common(r, channels_of(s, well), n)
                _subtract(r, well, first, n)


@inline()
def _subtract(r: WellReference, well: np.void, first: int, n: int) -> None:
    trace = r.state.trace
    for i in range(n):
        trace.common[slot(trace, first + i), well["first_group"]] = r.common[i]
    for part in tiles_of(r.state, well):
        ring, is_own = trace.y[part["index"]], from_bits(part["bits"])
        for i in range(n):
            y = ring[slot(trace, first + i)]
            put(y, get(y) - where(is_own, r.common[i], 0.0))


@inline()
def _find_common(r: WellReference, channels: NDArray[np.int32], n: int) -> None:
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
        sort_lanes(values)
        for i in range(n):
            r.common[i] = sorted_median(values, i, max(as_int(r.counts[i]), 1))
    else:
        _median_by_selection(r, values, n)
    for i in range(LANES):
        r.common[i] = r.common[i] if r.counts[i] > 1 else 0.0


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
def _median_by_selection(r: WellReference, values: NDArray[np.float32], n: int) -> None:
    finite = r.state.scratch
    for i in range(n):
        count = 0
        for row in range(len(values)):
            finite[count] = values[row, i]
            count += values[row, i] < math.inf
        r.common[i] = median(finite[:count]) if count else 0.0
