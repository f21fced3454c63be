"""The streaming ISI- and SPIKE-distances against their definitions and rules."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from synchroscope.measures import Segments, SpikeDistance
from tests.measures.distance_reference import (
    MEASURES,
    brute_force,
    frontier_by_the_rules,
    grid_trains,
    merged,
    random_calls,
    run,
    table,
)

pytestmark = pytest.mark.usefixtures("both_ways_to_distances")
kinds = pytest.mark.parametrize(
    ("kind", "both_ways_to_distances"),
    [("isi", "remembered"), ("spike", "remembered"), ("spike", "sought")],  # The ISI-distance has one way.
    indirect=["both_ways_to_distances"],
)
limits = pytest.mark.parametrize("limit", [math.inf, 0.375, 1.0])


def close(actual, expected, atol=1e-12):
    assert_allclose(actual, expected, rtol=0, atol=atol)


def average(rows):
    lengths = rows[:, 1] - rows[:, 0]
    return np.average(rows[:, 2:4].mean(axis=1), weights=lengths) if len(rows) else math.nan


@pytest.mark.slow
@kinds
@limits
def test_agrees_with_the_definition(kind, limit):
    for seed in range(80):
        rng = np.random.default_rng(seed)
        trains, start, end = grid_trains(rng, start=rng.choice([0.0, -3.0, 86_400.0]))
        measure = MEASURES[kind](len(trains), start, limit)
        segments = run(measure, random_calls(rng, trains, start, end, 6), end)
        rows, matrix = brute_force(kind, trains, start, end, limit)
        close(table(segments), rows)
        close(measure.matrix(), matrix)
        close([measure.value, segments.mean()], average(rows))
        assert measure.frontier_s == end


@pytest.mark.slow
@kinds
@limits
def test_every_cut_gives_the_same_bits(kind, limit):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        trains, start, end = grid_trains(rng, most_trains=40)
        whole = MEASURES[kind](len(trains), start, limit)
        expected = table(run(whole, [(*merged(trains), end)], end))
        one_by_one = [([time], [train], time) for time, train in zip(*merged(trains), strict=True)]
        for calls in [list(random_calls(rng, trains, start, end, 30)), one_by_one][: 1 + (seed < 10)]:
            measure = MEASURES[kind](len(trains), start, limit)
            assert_array_equal(table(run(measure, calls, end)), expected)
            assert_array_equal(measure.matrix(), whole.matrix())
            assert_array_equal(measure.value, whole.value)


@pytest.mark.slow
@kinds
@limits
def test_segments_come_exactly_when_their_rule_holds(kind, limit):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        trains, start, end = grid_trains(rng)
        everything = table(run(MEASURES[kind](len(trains), start, limit), [(*merged(trains), end)], end))
        measure, seen, n_out = MEASURES[kind](len(trains), start, limit), [[] for _ in trains], 0
        for times, indices, until in random_calls(rng, trains, start, end, 40):
            n_out += len(measure.update(times, indices, until))
            for time, train in zip(times.tolist(), indices.tolist(), strict=True):
                seen[train].append(time)
            assert measure.frontier_s == frontier_by_the_rules(kind, seen, start, until, limit)
            assert n_out == np.count_nonzero(everything[:, 0] < measure.frontier_s)
            assert until - measure.frontier_s <= 2 * limit


@pytest.mark.slow
@kinds
@limits
def test_no_future_changes_what_is_out(kind, limit):
    n_checked = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        past, start, now = grid_trains(rng, n_steps=24, most_trains=4)
        past = [train[train < now] for train in past]
        measure = MEASURES[kind](len(past), start, limit)
        out = table(measure.update(*merged(past), now))
        n_checked += len(out)
        for n_steps, density in [(0, 0.0), (0, 1.0), (4, 0.5), (24, 0.1), (24, 0.0)]:
            future = now + np.arange(n_steps + 1) / 8
            trains = [np.append(train, future[rng.random(len(future)) < density]) for train in past]
            rows, matrix = brute_force(kind, trains, start, future[-1], limit, (start, measure.frontier_s))
            close(out, rows)
            close(measure.matrix(), matrix)
            close(measure.value, average(rows))
    assert n_checked > 100


@pytest.mark.slow
@kinds
@pytest.mark.parametrize("limit", [math.inf, 0.5])
def test_unequal_rates_over_a_long_stream(kind, limit):
    """Long enough for the queue to move, and for a slow train's interval to span many fast ones."""
    rng = np.random.default_rng(1)
    trains = [np.sort(rng.uniform(0, 20, n_spikes)) for n_spikes in (1500, 300, 50, 8)]
    measure = MEASURES[kind](4, 0.0, limit)
    segments = run(measure, random_calls(rng, trains, 0.0, 20.0, 200), 20.0)
    rows, matrix = brute_force(kind, trains, 0.0, 20.0, limit)
    close(table(segments), rows, 1e-10)
    close(measure.matrix(), matrix)


@kinds
def test_tiny_intervals_leave_no_drift(kind):
    """Nanosecond intervals make slopes of 1e9, whose rounding must not linger in the running sums."""
    rng = np.random.default_rng(2)
    volleys = np.arange(1.0, 400.0, 40.0)
    trains = [np.sort((volleys[:, None] + rng.uniform(0, 1e-8, (10, 4))).ravel()) for _ in range(4)]
    trains = [np.sort(np.append(train, rng.uniform(0, 400, 10))) for train in trains]
    segments = run(MEASURES[kind](4), [(*merged(trains), 400.0)], 400.0)
    close(table(segments), brute_force(kind, trains, 0.0, 400.0)[0], 1e-10)


@kinds
@limits
def test_without_pairs_the_segments_are_the_same(kind, limit):
    trains, start, end = grid_trains(np.random.default_rng(3), most_trains=40)
    lean, full = (MEASURES[kind](len(trains), start, limit, pairs=pairs) for pairs in (False, True))
    close(*(table(run(measure, [(*merged(trains), end)], end)) for measure in (lean, full)), 1e-14)
    with pytest.raises(ValueError, match="pairs=True"):
        lean.matrix()


@pytest.mark.parametrize(("next_spike", "expected"), [(1.2, 0.093333), (2.5, 0.098889)])
def test_a_train_that_fell_silent_is_still_awaited_where_it_was_active(next_spike, expected):
    measure = SpikeDistance(2, max_silence_s=1.0)
    assert len(measure.update([0, 0, 0.1, 0.9], [0, 1, 1, 0], 1.11)) == 0
    segments = run(measure, [(*merged([[1.8, 2.7], [next_spike]]), 4.0)], 4.0)
    assert segments.mean(0.0, 0.1) == pytest.approx(expected, abs=1e-6)


@kinds
def test_one_train_or_no_time_gives_no_segments(kind):
    for n_trains, call in [(1, ([1.0, 2.0, 3.0], [0, 0, 0], 4.0)), (2, ([0.0], [1], 0.0))]:
        measure = MEASURES[kind](n_trains)
        assert len(run(measure, [call], call[2])) == 0
        assert math.isnan(measure.value)


@kinds
def test_memory_is_bounded_when_a_train_dies(kind):
    measure = MEASURES[kind](3, max_silence_s=1.0)
    measure.update([0.0, 0.0], [0, 2], 0.0)
    for second in range(300):
        measure.update(second + np.arange(1, 101) / 100, np.arange(100) % 2, second + 1.0)
    assert len(measure._sweep.queue.time_s) <= 1024


@kinds
def test_results_outlive_later_calls(kind):
    measure = MEASURES[kind](2)
    first = measure.update([1, 1.5, 2, 3, 3.5, 4], [0, 1, 0, 1, 0, 1], 5.0)
    before = table(first)
    assert len(first) > 0
    assert len(measure.finish(9.0)) > 0
    assert_array_equal(table(first), before)


def test_mean_cuts_segments_and_skips_gaps():
    segments = Segments(*np.array([[0.0, 3.0], [2.0, 4.0], [0.0, 0.2], [1.0, 0.2]]), np.array([2, 2]))
    assert segments.mean() == pytest.approx(1.2 / 3)
    assert segments.mean(1.0, 3.5) == pytest.approx(0.85 / 1.5)
    assert math.isnan(segments.mean(2.0, 3.0))
    assert math.isnan(segments.mean(1.0, 1.0))
    assert math.isnan(Segments.concatenate([]).mean())
    with pytest.raises(ValueError, match="start_s <= end_s"):
        segments.mean(2.0, 1.0)
