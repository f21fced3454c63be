import math
import pickle

import numpy as np
import pytest

from synchroscope.measures import CoincidenceWatch, SpikeSync
from synchroscope.measures._sync.volleys import VolleyWatch
from tests.measures.sync_reference import (
    calls,
    grid_trains,
    merge,
    partners,
    poisson_trains,
    random_limit,
    random_watermarks,
)


def confirmed_at(one, other):
    """The least watermark at which both trains have been quiet for more than twice the distance."""
    later, wait = max(one, other), 2 * abs(one - other)
    if wait == 0:
        return math.nextafter(later, math.inf)
    low, high = later, later + 2 * wait
    while low < (middle := (low + high) / 2) < high:
        low, high = (low, middle) if middle - later > wait else (middle, high)
    return high


def expected_rows(trains, cap, end, level_at):
    rows = []
    for (time, n), found in partners(trains, math.inf, cap).items():
        moments = sorted(confirmed_at(time, other) for other, _ in found)
        for moment in moments:
            bound = sum(other <= moment for other in moments) / (len(trains) - 1)
            if moment <= end and bound >= level_at(moment):
                rows.append((moment, time, n, bound))
                break
    return sorted(rows)


def feed(watch, stream):
    rows, previous = [], -math.inf
    for times, indices, until in stream:
        found = watch.update(times, indices, until)
        assert all(previous < moment <= until for moment in found.decided_s)
        rows += zip(found.decided_s, found.time_s, found.train, found.value, strict=True)
        previous = until
    return rows


@pytest.mark.slow
def test_crossings_match_the_definition_however_the_stream_is_cut():
    rng = np.random.default_rng(0)
    total = 0
    for _ in range(250):
        trains, ticks = grid_trains(rng, 12)
        cap, level = random_limit(rng, ticks), rng.choice([0.01, 0.25, 0.5, 0.7, 1])
        expected = expected_rows(trains, cap, ticks[-1], lambda _, level=level: level)
        total += len(expected)
        # Cuts at the very moments of decision, and one float before them, are the hardest.
        moments = [moment for row in expected for moment in (row[0], math.nextafter(row[0], -math.inf))]
        for watermarks in ([ticks[-1]], random_watermarks(rng, ticks), [*sorted(moments), ticks[-1]]):
            watch = CoincidenceWatch(len(trains), level, ticks[0], cap)
            assert feed(watch, calls(trains, watermarks, rng)) == expected
    assert total > 2000


@pytest.mark.slow
def test_a_new_level_applies_after_the_watermark():
    rng = np.random.default_rng(1)
    for _ in range(150):
        trains, ticks = grid_trains(rng, 12)
        cap, change = random_limit(rng, ticks), rng.choice(ticks[:-1])
        levels = rng.choice([0.1, 0.3, 0.9], 2, replace=False)
        stream = list(calls(trains, sorted([*random_watermarks(rng, ticks), change]), rng))
        watch = CoincidenceWatch(len(trains), levels[0], ticks[0], cap)
        rows = feed(watch, [call for call in stream if call[2] <= change])
        watch.level = levels[1]
        rows += feed(watch, [call for call in stream if call[2] > change])
        assert rows == expected_rows(trains, cap, ticks[-1], lambda t, c=change, x=levels: x[int(t > c)])


@pytest.mark.slow
@pytest.mark.parametrize(("level", "cap"), [(0.7, 0.01), (0.15, 0.01), (0.4, math.inf)])
def test_the_spikes_reported_are_those_whose_final_value_reaches_the_level(level, cap):
    rng = np.random.default_rng(2)
    trains = [
        np.unique(np.round(np.r_[train, np.arange(1, 10) + rng.normal(0, 0.001, 9)] * 30_000)) / 30_000
        for train in poisson_trains(rng, [10] * 200, 10)
    ]
    rows = feed(CoincidenceWatch(200, level, max_tau_s=cap), calls(trains, [*np.arange(0, 10, 0.002), 99]))
    final = SpikeSync(200, max_tau_s=cap).update(*merge(trains), 99)
    reached = {
        (t, n): x for t, n, x in zip(final.time_s, final.train, final.value, strict=True) if x >= level
    }
    assert len(rows) == len(reached) > 500
    assert all(level <= bound <= reached[time, n] for _, time, n, bound in rows)
    assert rows == feed(CoincidenceWatch(200, level, max_tau_s=cap), calls(trains, [99]))


@pytest.mark.parametrize("history", [[], [0.5]])
def test_the_first_volley_fires_without_waiting_for_more_spikes(history):
    trains = [np.array([*history, 3600 + n * 1e-4]) for n in range(11)]
    watch = CoincidenceWatch(11, 0.7)
    rows = [row for row in feed(watch, calls(trains, [1, 3599, 3600.01])) if row[1] > 1]
    assert len(rows) == 11
    assert 3600.0007 < rows[0][0] < 3600.0014


@pytest.mark.parametrize(("n_trains", "level"), [(11, 0.7), (26, 0.28), (101, 0.07), (4, 1 / 3)])
def test_a_bound_exactly_at_the_level_counts(n_trains, level):
    enough = round(level * (n_trains - 1)) + 1
    for n_firing, n_rows in ((enough, enough), (enough - 1, 0)):
        found = CoincidenceWatch(n_trains, level).update([1] * n_firing, range(n_firing), 2)
        assert found.value.tolist() == [level] * n_rows


def test_silence_and_a_single_train_report_nothing():
    assert not CoincidenceWatch(8, 0.01).update([], [], 10)
    assert not CoincidenceWatch(1, 0.01).update([1, 1.001, 2], [0, 0, 0], 10)


@pytest.mark.parametrize("level", [0, 1.01, math.nan, "high", True])
def test_a_bad_level_is_refused_and_changes_nothing(level):
    watch = CoincidenceWatch(2, 0.5)
    with pytest.raises(ValueError, match="level"):
        watch.level = level
    assert watch.level == 0.5
    assert len(watch.update([1, 1], [0, 1], 2)) == 2


def test_memory_is_flat():
    rng = np.random.default_rng(3)
    watch, sizes = CoincidenceWatch(6, 0.7), []
    for start in range(0, 3000, 10):
        times, indices = merge(poisson_trains(rng, [10] * 5, 10))
        watch.update(start + times, indices, start + 10)
        sizes.append(len(pickle.dumps(watch)))
    assert max(sizes[150:]) < 1.2 * max(sizes[:30])


@pytest.mark.slow
@pytest.mark.parametrize("n_trains", [2, 5, 40, 150])
def test_the_volley_watch_gives_the_first_crossing_of_each_volley(n_trains):
    rng, total = np.random.default_rng(n_trains), 0
    for _ in range(30):
        level, cap, width = (
            rng.choice([0.1, 0.4, 0.7]),
            rng.choice([0.01, 0.05, math.inf]),
            rng.choice([0, 0.02]),
        )
        centres = rng.uniform(0.1, 2.9, 12)
        ticks = (
            np.hstack([rng.normal(centres, 0.002, (n_trains, 12)), rng.uniform(0, 3, (n_trains, 12))])
            // 0.0005
        )
        ticks, trains = np.unique([ticks.ravel(), np.repeat(np.arange(n_trains), 24)], axis=1)
        times, trains = ticks / 2000, trains.astype(int)
        rows, expected, volley_until = (
            CoincidenceWatch(n_trains, level, 0, cap).update(times, trains, 3),
            [],
            -1,
        )
        for row in zip(rows.decided_s, rows.time_s, rows.value, strict=True):
            if row[1] > volley_until:
                expected.append(list(row))
                volley_until = max(row[0], row[1] + width)
        watch, found, first = VolleyWatch(n_trains, level, 0, cap, width), [], 0
        for until in [*np.sort(rng.integers(0, 6000, rng.choice([0, 20, 1000]))) / 2000, 3]:
            stop = np.searchsorted(times, until, "right")
            found += watch.update(times[first:stop], trains[first:stop], until)
            first = stop
        assert found == expected
        total += len(found)
    assert total > 200
