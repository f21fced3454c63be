"""Means and matrices over a window that follows the frontier."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from synchroscope.measures import (
    IsiDistance,
    Segments,
    SlidingMatrix,
    SlidingMean,
    SpikeDistance,
    SpikeSync,
    spike_sync_profile,
)
from tests.measures.distance_reference import brute_force, grid_trains, merged, random_calls

NAMES = {"isi_distance": IsiDistance, "spike_distance": SpikeDistance, "spike_sync": SpikeSync}


def pair_by_pair_sync(trains, start, end, limit, span):
    def mean(one, two):
        return spike_sync_profile([one, two], start, end, max_tau_s=limit).mean(*span)

    return [[mean(one, two) for two in trains] for one in trains]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("limit", [math.inf, 0.5])
def test_sliding_mean_is_the_mean_of_everything_in_the_window(name, limit):
    rng = np.random.default_rng(0)
    trains = [np.flatnonzero(rng.random(64 * 60) < 0.1) / 64 for _ in range(5)]
    trains = [train[(train < 20) | (train > 26)] for train in trains]
    measure, sliding, results, means = NAMES[name](5, 0.0, limit), SlidingMean(1.5), [], []
    for call in random_calls(rng, trains, 0.0, 60.0, 300):
        results.append(measure.update(*call))
        means.append((sliding.update(results[-1], measure.frontier_s), measure.frontier_s))
    everything = type(results[0]).concatenate(results)
    expected = [everything.mean(frontier - 1.5, frontier) for _, frontier in means]
    assert np.isfinite(expected).sum() > 200
    assert_allclose([mean for mean, _ in means], expected, rtol=0, atol=1e-12)
    assert len(sliding._pieces) < len(everything) / 2


def test_sliding_mean_refuses_bad_times():
    for window_s in (0, -1.0, math.nan, math.inf):
        with pytest.raises(ValueError, match="window_s"):
            SlidingMean(window_s)
    sliding = SlidingMean(1.0)
    sliding.update(Segments.concatenate([]), 2.0)
    with pytest.raises(ValueError, match="went back"):
        sliding.update(Segments.concatenate([]), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("limit", [math.inf, 0.5])
def test_sliding_matrix_covers_exactly_its_span(name, limit):
    n_full_windows = 0
    for seed in range(15):
        rng = np.random.default_rng(seed)
        trains, start, end = grid_trains(rng, start=-2.0, most_trains=4)
        window_s = rng.choice([1.0, 1.7])
        sliding = SlidingMatrix(name, len(trains), window_s, start, limit, limit)
        measure, seen = NAMES[name](len(trains), start, limit), {}
        for call in random_calls(rng, trains, start, end, 6):
            sliding.update(*call)
            measure.update(*call)
            a, b = sliding.span_s
            assert 0 <= measure.frontier_s - b < window_s / 8
            assert a == pytest.approx(max(start, b - window_s))
            n_full_windows += a > start
            seen[a, b] = sliding.matrix()
        sliding.finish(end)
        assert sliding.span_s[1] == end
        assert window_s <= end - sliding.span_s[0] < window_s * 9 / 8
        seen[sliding.span_s[0], math.inf] = sliding.matrix()
        for span, matrix in seen.items():
            if name == "spike_sync":
                expected = pair_by_pair_sync(trains, start, end, limit, span)
            else:
                _, expected = brute_force(name.removesuffix("_distance"), trains, start, end, limit, span)
            assert_allclose(matrix, expected, rtol=0, atol=1e-12)
    assert n_full_windows > 10


@pytest.mark.parametrize("name", NAMES)
def test_sliding_matrix_is_the_same_for_every_cut_of_a_long_stream(name):
    rng = np.random.default_rng(1)
    trains = [np.sort(rng.uniform(0, 100, 800)) for _ in range(6)]
    whole, cut = (SlidingMatrix(name, 6, 30.0, 0.0, 0.5, 0.1) for _ in range(2))
    whole.update(*merged(trains), 100.0)
    for call in random_calls(rng, trains, 0.0, 100.0, 200):
        cut.update(*call)
    assert cut.span_s == whole.span_s == (67.5, 97.5)
    assert_array_equal(cut.matrix(), whole.matrix())


@pytest.mark.parametrize("name", NAMES)
def test_sliding_matrix_leaps_over_years_of_silence(name):
    sliding = SlidingMatrix(name, 2, 1.0, 0.0, 0.5, 0.5)
    sliding.update([0.1, 0.2, 0.3, 0.4], [0, 1, 0, 1], 1e9)
    assert sliding.span_s == (1e9 - 1, 1e9)
    assert np.isnan(sliding.matrix()).all()


def test_sliding_matrix_refuses_bad_settings():
    with pytest.raises(ValueError, match="window_s"):
        SlidingMatrix("spike_sync", 2, 1e-20)
    with pytest.raises(ValueError, match="isi_distance, spike_distance, spike_sync"):
        SlidingMatrix("isi", 2, 1.0)
