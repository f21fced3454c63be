"""Each of many groups gets exactly the rows of the measure on that group alone."""

import numpy as np
import pytest

from synchroscope.measures._catalog import MEASURES
from synchroscope.measures._grouped import base

N_TRAINS, START_S = 24, 1.0
GROUPS = [[7, 0, 3, 12, 20], [], [5], [1, 2], [21, 22], [8, 9, 10, 11, 13, 14, 15, 16, 17]]
LIMITED = {"max_silence_s": 0.5, "max_tau_s": 0.05, "mrts_s": 0.02, "rate_independent": True}

each_measure = pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)


def firing(seed, end_s):
    """On a coarse clock, for ties. Train 3 runs away, 1 and 2 pause, and 21 and 22 never fire."""
    random = np.random.default_rng(seed)
    ticks = np.arange(round(START_S * 1000), round(end_s * 1000) + 1)
    rates_hz = np.outer(np.where(ticks % 1000 < 100, 150.0, 8.0), np.ones(N_TRAINS))
    rates_hz[:, 3], rates_hz[:, 21:23], rates_hz[2000:4000, 1:3] = 400.0, 0.0, 0.0
    at, trains = np.nonzero(random.random(rates_hz.shape) < rates_hz / 1000)
    return ticks[at] / 1000, trains


class Alone:
    """The ordinary measure on one group."""

    def __init__(self, measure, members, start_s, options):
        self.measure, self.members = measure, np.array(members, int)
        self.stream = measure.build(len(members), start_s=start_s, **options) if members else None

    def rows(self, call, *arguments):
        if not self.stream:
            return []
        table = self.measure.table(getattr(self.stream, call)(*arguments))
        if "train" in table.dtype.names:
            table["train"] = self.members[table["train"]]
        return table.tolist()

    def update(self, times_s, trains, until_s):
        own, places = np.nonzero(trains[:, None] == self.members)
        return self.rows("update", times_s[own], places, until_s)


def check(table, expected, grouped, alone):
    rows = [(group, *row) for group, own in expected.items() for row in own]
    assert table.tobytes() == np.array(rows, table.dtype).tobytes()
    for group, own in enumerate(alone):
        if len(own.members) > 1 and own.measure.has_frontier:
            assert grouped.frontiers_s[group] == own.stream.frontier_s
            assert np.array_equal(grouped.values[group], own.stream.value, equal_nan=True)
        else:
            assert np.isnan(grouped.values[group])


@each_measure
@pytest.mark.parametrize("options", [{}, LIMITED], ids=["plain", "limited"])
def test_each_call_gives_what_each_group_alone_gives_through_growth_and_restarts(
    measure, options, monkeypatch
):
    monkeypatch.setattr(base, "_LEAST_ROOM", 8)
    monkeypatch.setattr(base, "_MOST_KEPT", 512)
    times_s, trains = firing(1, 9.0)
    restarts = {4.0: (5, [8, 10, 4]), 4.003: (1, [9, 6]), 4.5: (3, []), 5.0: (2, [5, 1, 2])}
    cuts_s = sorted({*np.random.default_rng(2).uniform(1, 6, 25).round(2).tolist(), *restarts, 9.0})
    grouped = measure.build_grouped(N_TRAINS, GROUPS, START_S, **options)
    alone = [Alone(measure, members, START_S, options) for members in GROUPS]
    first = n_rows = 0
    for until_s in cuts_s:
        stop = times_s.searchsorted(until_s, "right" if first % 2 else "left")
        spikes, first = (times_s[first:stop], trains[first:stop], until_s), stop
        table = grouped.update(*spikes)
        check(table, {group: own.update(*spikes) for group, own in enumerate(alone)}, grouped, alone)
        n_rows += len(table)
        if until_s in restarts:
            group, members = restarts[until_s]
            last = {group: alone[group].rows("finish", until_s)}
            alone[group] = Alone(measure, members, until_s, options)
            check(grouped.restart(group, members, until_s), last, grouped, alone)
    last = {group: own.rows("finish", 9.5) for group, own in enumerate(alone)}
    check(grouped.finish(9.5), last, grouped, alone)
    assert n_rows > 2000
    assert (grouped.frontiers_s == 9.5).all()


@each_measure
def test_groups_large_enough_for_vector_loops_and_for_no_table_of_distances_are_exact_too(measure):
    random = np.random.default_rng(3)
    spikes = np.sort(random.uniform(0, 1, 2000)), random.integers(0, 290, 2000), 1.0
    groups = [list(range(220)), list(range(220, 290))]
    grouped, alone = measure.build_grouped(290, groups), [Alone(measure, own, 0.0, {}) for own in groups]
    check(grouped.update(*spikes), {i: own.update(*spikes) for i, own in enumerate(alone)}, grouped, alone)
    check(grouped.finish(1.0), {i: own.rows("finish", 1.0) for i, own in enumerate(alone)}, grouped, alone)


@each_measure
def test_a_steady_stream_seldom_needs_python_to_make_room(measure, monkeypatch):
    random, n_spikes = np.random.default_rng(4), 16_000
    times_s, trains = np.sort(random.uniform(0, 100, n_spikes)), random.integers(0, 16, n_spikes)
    grouped = measure.build_grouped(16, [range(8), range(8, 16)], max_silence_s=2.0, max_tau_s=0.5)
    states, with_room = [], grouped._with_room
    monkeypatch.setattr(grouped, "_with_room", lambda *given: states.append(given) or with_room(*given))
    for own in np.split(np.arange(n_spikes), 200):
        grouped.update(times_s[own], trains[own], times_s[own[-1]])
    assert len(states) <= n_spikes / 500


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda own: own.restart(0, [0, 2], 1.0), "train 2 twice"),
        (lambda own: own.restart(0, [0, 0], 1.0), "train 0 twice"),
        (lambda own: own.restart(0, [4], 1.0), "train 4; number the trains from 0 to 3"),
        (lambda own: own.restart(0, [0.5], 1.0), "whole train numbers"),
        (lambda own: own.restart(2, [0], 1.0), "no group 2"),
        (lambda own: own.restart(0, [0], 0.5), "before the watermark"),
        (lambda own: own.update([1.5], [4], 2.0), "out of range"),
        (lambda own: own.update([], [], 1e9), "check start_s"),
    ],
)
def test_a_refused_call_names_the_cause_and_changes_nothing(call, complaint):
    tried, spared = (MEASURES["causal_spike_distance"].build_grouped(4, [[0, 1], [2]]) for _ in range(2))
    for own in (tried, spared):
        own.update([0.1, 0.2, 0.3], [0, 1, 2], 1.0)
    with pytest.raises(ValueError, match=complaint):
        call(tried)
    assert tried.update([1.1], [1], 2.0).tobytes() == spared.update([1.1], [1], 2.0).tobytes()
