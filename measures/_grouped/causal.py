"""The causal SPIKE-distance of each of many groups."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from synchroscope._jit import inline, kernel
from synchroscope._reference import at
from synchroscope.measures._catalog import Measure
from synchroscope.measures._causal import MAX_ROWS, STEP_S, Grid, History, fill_rows, new_history, with_room
from synchroscope.measures._checks import Floats, Ints, finite
from synchroscope.measures._grouped.base import (
    Batch,
    GroupedMeasure,
    Spikes,
    has_rows,
    has_state,
    new_row,
    spikes_of,
)

_SPARE_SPIKES = 128


class _Group(NamedTuple):
    history: History
    counts: Ints  # The size of the history, now and when last compacted, and the number of the next point.
    numerator: float  # These two are the grid's.
    denominator: float


class _Rows(NamedTuple):
    time_s: Floats
    value: Floats
    n_active: Ints


@kernel(_nrt=False)
def _advance_each(batch: Batch, spikes: Spikes, first: int, stop: int, until_s: float, is_last: bool) -> int:
    rows = batch.scratch
    for group in range(first, stop):
        if not has_state(batch, group, until_s):
            continue
        own, (times_s, places) = at(batch.like, batch.addresses[group]), spikes_of(spikes, group)
        counts, n = own.counts, 0
        while _point_s(own, n) < until_s or (is_last and _point_s(own, n) == until_s):
            n += 1
        if not (has_rows(batch, n) and counts[0] + len(places) <= len(own.history.intervals)):
            return group
        for k in range(n):
            rows.time_s[k] = _point_s(own, k)
        counts[0], counts[1] = fill_rows(
            own.history, counts[0], counts[1], times_s, places, rows.time_s[:n], rows.value, rows.n_active
        )
        counts[2] += n
        for k in range(n):
            row = batch.table[new_row(batch, group)]
            row["time_s"], row["value"], row["n_active"] = rows.time_s[k], rows.value[k], rows.n_active[k]
        batch.frontiers_s[group] = until_s
    return stop


@inline()
def _point_s(own: _Group, k: int) -> float:
    """The point that is `k` steps after the group's next."""
    return float((own.counts[2] + k) * own.numerator / own.denominator)


class GroupedCausalDistance(GroupedMeasure[_Group]):
    """`CausalSpikeDistance` for each group."""

    _kernel = _advance_each
    _LEAST_TRAINS = 1

    def __init__(
        self,
        measure: Measure,
        n_trains: int,
        groups: Sequence[Sequence[int]],
        start_s: float,
        max_silence_s: float,
    ) -> None:
        self._max_silence_s = max_silence_s
        self._most_s = MAX_ROWS * STEP_S / max(len(groups), 1)
        super().__init__(measure, n_trains, groups, start_s)

    def _new_state(self, members: Ints, start_s: float) -> _Group:
        grid, (history, size) = Grid(STEP_S, start_s), new_history(len(members), start_s, self._max_silence_s)
        state = _Group(history, np.array([size, 0, grid.next], np.int64), grid.numerator, grid.denominator)
        return self._with_room(state, members[:0])

    def _with_room(self, state: _Group, places: Ints) -> _Group:
        return state._replace(
            history=with_room(state.history, int(state.counts[0]), len(places) + _SPARE_SPIKES)
        )

    def _new_scratch(self, n_rows: int) -> _Rows:
        return _Rows(np.empty(n_rows), np.empty(n_rows), np.empty(n_rows, np.int64))

    def _check_reach(self, name: str, time_s: float) -> None:
        if finite(name, time_s) - self._previous_s > self._most_s:
            raise ValueError(
                f"{name} is {time_s}, so far after {self._previous_s} s that the groups would have over "
                f"{MAX_ROWS:,} rows; check start_s, or give the time in parts"
            )
