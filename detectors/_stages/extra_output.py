"""What a detector returns on request: its filtered voltage, for template matching, and band power."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._steps import step
from synchroscope.detectors._kernel.filter import is_valid
from synchroscope.detectors._kernel.simd import LANES, get, multiply_add, put, where
from synchroscope.detectors._kernel.state import SEGMENT, DetectorState, aligned, slot, tile_and_lane
from synchroscope.detectors._kernel.wells import channels_of

_ROWS_A_CALL = 512

_BINS_A_CALL = 64

GRID = np.dtype(
    [
        ("first_edge", np.int64),
        ("bin_samples", np.float64),
        ("bin", np.int64),  # The one being summed, or -1 before the first. It ends at the clock's `bin_end`.
        ("bin_start", np.int64),
    ]
)


class Filtered(NamedTuple):
    state: DetectorState
    rows: NDArray[np.float32]
    """`(samples, tiles, lanes)`, of one call of the kernel."""


def allocate_filtered(s: DetectorState) -> Filtered:
    return Filtered(s, aligned((_ROWS_A_CALL, len(s.tiles), LANES), np.float32))


@step
def keep_filtered(filtered: Filtered, now: int, _: int) -> None:
    """One sample at a time. NaN stands wherever a fault or a glitch allows no spike."""
    s, clock = filtered.state, filtered.state.clock[0]
    out = filtered.rows[clock["n_filtered"]]
    for k in range(len(s.tiles)):
        tile = s.tiles[k]
        is_faulty = (get(tile["muted"]) + get(tile["stuck"]) > 0) | ~is_valid(s, k, now)
        put(out[k], where(is_faulty, math.nan, get(s.trace.y[k, slot(s.trace, now)])))
    for well in s.wells:
        if well["glitch_since"] >= 0 or now <= well["tail_until"]:
            for c in channels_of(s, well):
                if well["glitch_since"] >= 0 or now <= s.channels[c]["tail_until"]:
                    out[tile_and_lane(c)] = math.nan
    clock["n_filtered"] += 1
    clock["stage_is_full"] |= clock["n_filtered"] + SEGMENT > _ROWS_A_CALL


class Power(NamedTuple):
    """The mean square of the filtered voltage, in bins on the sample clock."""

    state: DetectorState
    grid: NDArray[np.void]
    sums: NDArray[np.float32]
    """`(tiles, lanes)`, of the open bin."""
    bins: NDArray[np.float32]
    """`(bins, tiles, lanes)`: those completed by one call of the kernel."""


def allocate_power(s: DetectorState) -> Power:
    shape = len(s.tiles), LANES
    return Power(
        s, np.zeros(1, GRID), aligned(shape, np.float32), aligned((_BINS_A_CALL, *shape), np.float32)
    )


def begin_power(power: Power, first_edge: int, bin_samples: float) -> None:
    """A bin that begins before the first sample is the mean over the samples that it has."""
    is_early = first_edge > 0
    power.grid[0] = first_edge, bin_samples, -1 if is_early else 0, 0
    power.state.clock["bin_end"] = first_edge if is_early else first_edge + round(bin_samples)


@step
def add_power(power: Power, start: int, end: int) -> None:
    """The samples lie within one bin. They are summed in order, so that the cuts cannot change a rounding."""
    s, clock, grid = power.state, power.state.clock[0], power.grid[0]
    for k in range(len(s.tiles)):
        total = get(power.sums[k])
        for now in range(start, end):
            y = get(s.trace.y[k, slot(s.trace, now)])
            total = multiply_add(y, y, total)
        put(power.sums[k], total)
    if end == clock["bin_end"]:
        for k in range(len(s.tiles)):
            put(power.bins[clock["n_bins"], k], get(power.sums[k]) / (end - grid["bin_start"]))
            put(power.sums[k], 0.0)
        clock["n_bins"] += grid["bin"] >= 0
        clock["stage_is_full"] |= clock["n_bins"] == _BINS_A_CALL
        grid["bin"] += 1
        grid["bin_start"] = end
        clock["bin_end"] = grid["first_edge"] + np.int64(np.rint((grid["bin"] + 1) * grid["bin_samples"]))
