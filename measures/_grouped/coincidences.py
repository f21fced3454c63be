"""SPIKE-Synchronization and SPIKE-Order of each of many groups."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from synchroscope._jit import inline, kernel
from synchroscope._reference import at
from synchroscope.measures._catalog import Measure
from synchroscope.measures._checks import Ints
from synchroscope.measures._grouped.base import (
    Batch,
    GroupedMeasure,
    Spikes,
    has_rows,
    has_state,
    new_row,
    spikes_of,
)
from synchroscope.measures._groups import Groups
from synchroscope.measures._sync.coincidence import Log, SpikeLog, append, count_candidates
from synchroscope.measures._sync.final_spikes import find_final
from synchroscope.measures._sync.spike_order import sum_signs


class _Group(NamedTuple):
    log: Log
    counts: Ints  # The log's `size` and `n_waiting`.
    members: Ints
    start_s: float


class _Scratch(NamedTuple):
    final: Ints  # As `find_final` fills it.


@kernel(_nrt=False)
def _sync_of_each(batch: Batch, spikes: Spikes, first: int, stop: int, until_s: float, is_last: bool) -> int:
    final = batch.scratch.final
    for group in range(first, stop):
        n_final = _take_final(batch, spikes, group, until_s, is_last)
        if n_final < 0:
            return group
        for k in range(n_final):
            own = at(batch.like, batch.addresses[group])
            row, n_others = batch.table[_new_spike_row(batch, group, own, final[k, 0])], len(own.members) - 1
            n_partners = count_candidates(own.log, final[k, 0], final[k, 1], final[k, 2])
            row["value"] = n_partners / n_others
            batch.sums[group] += n_partners
        if is_last and batch.addresses[group] and not batch.weights[group]:
            batch.sums[group] = batch.weights[group] = 1.0  # As for a whole recording with no spikes.
    return stop


@kernel(_nrt=False)
def _order_of_each(batch: Batch, spikes: Spikes, first: int, stop: int, until_s: float, is_last: bool) -> int:
    final = batch.scratch.final
    for group in range(first, stop):
        n_final = _take_final(batch, spikes, group, until_s, is_last)
        if n_final < 0:
            return group
        for k in range(n_final):
            own = at(batch.like, batch.addresses[group])
            row, n_others = batch.table[_new_spike_row(batch, group, own, final[k, 0])], len(own.members) - 1
            signs, train_signs = sum_signs(own.log, final[k, 0], final[k, 1], final[k, 2])
            row["value"], row["train_order"] = signs / n_others, train_signs / n_others
            batch.sums[group] += train_signs
    return stop


@inline()
def _take_final(batch: Batch, spikes: Spikes, group: int, until_s: float, is_last: bool) -> int:
    """Log a group's spikes, and list those that are final; return how many, or -1 if room is lacking."""
    if not has_state(batch, group, until_s):
        return 0
    own = at(batch.like, batch.addresses[group])
    log, (times_s, places) = own.log, spikes_of(spikes, group)
    size, n_waiting = own.counts[0] + len(places), own.counts[1] + len(places)
    if not (has_rows(batch, n_waiting) and size <= len(log.time_s)):
        return -1
    append(log, own.counts[0], own.counts[1], times_s, places)
    n_final = find_final(
        log, size, math.inf if is_last else until_s, math.inf, batch.scratch.final[:n_waiting]
    )
    own.counts[0], own.counts[1] = size, n_waiting - n_final
    batch.frontiers_s[group] = log.time_s[log.waiting[0]] if n_final < n_waiting else until_s
    return n_final


@inline()
def _new_spike_row(batch: Batch, group: int, own: _Group, spike: int) -> int:
    """`new_row`, with all but the spike's values."""
    place = new_row(batch, group)
    row = batch.table[place]
    row["time_s"], row["train"] = own.log.time_s[spike], own.members[own.log.train[spike]]
    batch.weights[group] += len(own.members) - 1
    return place


class GroupedSpikeSync(GroupedMeasure[_Group]):
    """`SpikeSync` for each group."""

    _kernel = _sync_of_each

    def __init__(
        self,
        measure: Measure,
        n_trains: int,
        groups: Sequence[Sequence[int]],
        start_s: float,
        max_tau_s: float,
        mrts_s: float,
    ) -> None:
        self._limits_s = max_tau_s, mrts_s
        self._keeper = SpikeLog(Groups(1), max_tau_s, mrts_s)
        super().__init__(measure, n_trains, groups, start_s)

    def _new_state(self, members: Ints, start_s: float) -> _Group:
        log = SpikeLog(Groups(len(members)), *self._limits_s)
        return _Group(log.columns, np.zeros(2, np.int64), members, start_s)

    def _with_room(self, state: _Group, places: Ints) -> _Group:
        log = self._kept(state)
        log.reserve(len(places), self._previous_s)
        state.counts[0] = log.size
        return state._replace(log=log.columns)

    def _end(self, state: _Group) -> None:
        self._kept(state).end(self._gate.until_s - state.start_s)

    def _kept(self, state: _Group) -> SpikeLog:
        """One `SpikeLog` looks after each group's columns in turn."""
        self._keeper.columns = state.log
        self._keeper.size, self._keeper.n_waiting = state.counts.tolist()
        return self._keeper

    def _new_scratch(self, n_rows: int) -> _Scratch:
        return _Scratch(np.empty((n_rows, 3), np.int64))


class GroupedSpikeOrder(GroupedSpikeSync):
    """`SpikeOrder` for each group."""

    _kernel = _order_of_each
