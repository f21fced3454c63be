import math
import pickle

import numpy as np
import pytest

from synchroscope.measures import CausalSpikeDistance
from tests.measures.sync_reference import (
    calls,
    causal_value,
    grid_trains,
    merge,
    poisson_trains,
    random_limit,
    random_watermarks,
)


def run(causal, stream, end):
    """Columns time, value and n_active. Each row must come in the first call that passes its time."""
    parts, previous = [], -math.inf
    for times, indices, until in stream:
        parts.append(causal.update(times, indices, until))
        assert all(previous <= time < until for time in parts[-1].time_s)
        previous = until
    parts.append(causal.finish(end))
    assert all(previous <= time for time in parts[-1].time_s)
    return np.concatenate([np.c_[part.time_s, part.value, part.n_active] for part in parts])


@pytest.mark.slow
def test_rows_match_the_definition_however_the_stream_is_cut():
    rng = np.random.default_rng(0)
    for _ in range(120):
        trains, ticks = grid_trains(rng, 7)
        start, end, limit = ticks[0], ticks[-1], random_limit(rng, ticks)
        step = 1 / round(1 / (ticks[1] - start))
        whole, cut = (
            run(CausalSpikeDistance(len(trains), start, limit, step), calls(trains, watermarks, rng), end)
            for watermarks in ([end], random_watermarks(rng, ticks))
        )
        np.testing.assert_array_equal(whole, cut)
        np.testing.assert_array_equal(whole[:, 0], ticks[1:])
        expected = [causal_value(trains, start, time, limit) for time in ticks[1:]]
        np.testing.assert_allclose(whole[:, 1:], expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("limit", [math.inf, 0.6])
def test_many_trains_of_mixed_rates_match_the_definition(limit):
    trains = poisson_trains(np.random.default_rng(1), [0, *np.geomspace(0.05, 40, 44)], 30)
    trains = [np.unique(np.round(train, 2)) for train in trains]
    rows = run(CausalSpikeDistance(45, 0, limit, 1.5), calls(trains, np.linspace(0, 30, 77)), 30)
    expected = [causal_value(trains, 0, time, limit) for time in np.arange(1, 21) * 1.5]
    np.testing.assert_allclose(rows[:, 1:], expected, rtol=0, atol=1e-12)


def test_a_worked_pair():
    time, value, _ = run(CausalSpikeDistance(2, step_s=1e-3), calls([[0, 1], [0, 1.2]], [2]), 2).T
    assert value[time == 1.5] == pytest.approx(0.25)
    assert np.trapezoid(value[time >= 1.2], time[time >= 1.2]) == pytest.approx(0.219722, abs=2e-6)


@pytest.mark.parametrize(
    ("start", "step", "expected"),
    [(0.325, 0.01, [0.33, 0.34, 0.35]), (-0.02, 0.01, [-0.01, 0]), (0, math.pi, [math.pi, 2 * math.pi])],
)
def test_the_grid_belongs_to_the_clock_not_to_the_start(start, step, expected):
    assert CausalSpikeDistance(2, start, step_s=step).finish(expected[-1]).time_s.tolist() == expected


def test_under_two_active_trains_there_is_no_value():
    rows = CausalSpikeDistance(3, max_silence_s=2, step_s=1).update([2, 3], [0, 1], 7)
    assert rows.n_active.tolist() == [0, 1, 2, 2, 1, 0]
    assert np.array_equal(np.isnan(rows.value), rows.n_active < 2)
    assert np.isnan(CausalSpikeDistance(1, step_s=1).update([0.5], [0], 2).value).tolist() == [True]


def test_refusals_change_nothing():
    causal = CausalSpikeDistance(2, step_s=1.5)
    with pytest.raises(ValueError, match="check start_s"):
        causal.update([1.7e9], [0], 1.7e9)
    with pytest.raises(ValueError, match="unsorted"):
        causal.update([1.2, 1], [1, 0], 2)
    assert causal.update([1, 1.2], [0, 1], 2).value == pytest.approx([0.25])
    for step in (0, math.inf, math.nan, 1e-20):
        with pytest.raises(ValueError, match="step_s"):
            CausalSpikeDistance(2, 1.0, step_s=step)


@pytest.mark.parametrize("limit", [math.inf, 2])
def test_memory_is_flat_beside_a_dead_train(limit):
    rng = np.random.default_rng(2)
    causal, sizes = CausalSpikeDistance(6, max_silence_s=limit, step_s=1), []
    for start in range(0, 3000, 10):
        times, indices = merge(poisson_trains(rng, [10] * 5, 10))
        causal.update(start + times, indices, start + 10)
        sizes.append(len(pickle.dumps(causal)))
    assert max(sizes[150:]) < 2 * max(sizes[:30])
