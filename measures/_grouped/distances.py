"""The ISI-distance and the SPIKE-distance of each of many groups."""

import math
from collections.abc import Sequence

from synchroscope._jit import inline, kernel
from synchroscope._reference import at
from synchroscope.measures._catalog import Measure
from synchroscope.measures._checks import Ints, positive, switch, time_scale
from synchroscope.measures._distance.state import (
    SegmentBuffer,
    SweepState,
    new_output,
    new_sweep,
    with_room,
    with_room_in_trains,
)
from synchroscope.measures._distance.sweep import advance
from synchroscope.measures._grouped.base import (
    Batch,
    GroupedMeasure,
    Spikes,
    has_rows,
    has_state,
    new_row,
    spikes_of,
)

_SPARE_SPIKES = 128  # In each train, so that a small group seldom needs Python to make room.


@kernel(_nrt=False)
def _advance_each(batch: Batch, spikes: Spikes, first: int, stop: int, until_s: float, is_last: bool) -> int:
    segments = batch.scratch
    for group in range(first, stop):
        if not has_state(batch, group, until_s):
            continue
        sweep = at(batch.like, batch.addresses[group])
        status, (times_s, places) = sweep.status[0], spikes_of(spikes, group)
        if not (has_rows(batch, status.size - status.cursor + len(places)) and _has_room(sweep, places)):
            return group
        for k in range(advance(sweep, segments, times_s, places, until_s, is_last, math.inf)):
            row = batch.table[new_row(batch, group)]
            row["start_s"], row["end_s"] = segments.start_s[k], segments.end_s[k]
            row["y_start"], row["y_end"] = segments.y_start[k], segments.y_end[k]
            row["n_active"] = segments.n_active[k]
        batch.frontiers_s[group] = status.frontier_s
        batch.sums[group], batch.weights[group] = status.integral_s, status.covered_s
    return stop


@inline()
def _has_room(sweep: SweepState, places: Ints) -> bool:
    """For these spikes in the queue and in their trains, and for each train's closing auxiliary spike."""
    status, spans = sweep.status[0], sweep.padded.spans
    fits = status.size + len(places) <= len(sweep.queue.time_s)
    if status.is_spike:
        for n in places:
            spans[n].stop += 1
            fits &= spans[n].stop < spans[n].limit
        for n in places:
            spans[n].stop -= 1
    return bool(fits)


class GroupedIsiDistance(GroupedMeasure[SweepState]):
    """`IsiDistance` for each group."""

    _kernel = _advance_each
    _IS_SPIKE = False

    def __init__(
        self,
        measure: Measure,
        n_trains: int,
        groups: Sequence[Sequence[int]],
        start_s: float,
        max_silence_s: float,
        mrts_s: float,
        rate_independent: bool = False,
    ) -> None:
        self._options = {
            "max_silence_s": positive("max_silence_s", max_silence_s),
            "mrts_s": time_scale(mrts_s),
            "rate_independent": switch("rate_independent", rate_independent),
        }
        super().__init__(measure, n_trains, groups, start_s)

    def _new_state(self, members: Ints, start_s: float) -> SweepState:
        sweep = new_sweep(len(members), start_s, self._IS_SPIKE, False, **self._options)
        return self._with_room(sweep, members[:0])

    def _with_room(self, state: SweepState, places: Ints) -> SweepState:
        if self._IS_SPIKE:
            state = with_room_in_trains(state, places, _SPARE_SPIKES)
        return with_room(state, len(places))

    def _new_scratch(self, n_rows: int) -> SegmentBuffer:
        return new_output(n_rows)


class GroupedSpikeDistance(GroupedIsiDistance):
    """`SpikeDistance` for each group."""

    _IS_SPIKE = True
