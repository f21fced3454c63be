"""`chance`. Its error rates over many sets are in benchmarks/chance_accuracy.py."""

import math

import numpy as np
import pyspike
import pytest
from scipy.stats import false_discovery_control

from benchmarks._bursting import bursting
from synchroscope import measures
from synchroscope.measures import chance
from synchroscope.measures._chance import shifts
from synchroscope.measures._chance.epochs import EpochSpikes, MeasureOptions, TimeFrame
from synchroscope.measures._chance.levels import Study
from synchroscope.measures._chance.states import changes_of_state

NAMES = ("isi_distance", "spike_distance", "spike_sync")


def trains_of(seed, **options):
    return bursting(np.random.default_rng(seed), **{"n_trains": 5, "duration_s": 20.0, **options})


@pytest.fixture
def drawn(monkeypatch):
    """The trains of each part of each surrogate, in no particular order."""
    found, draw = [], shifts.Shifts.draw

    def spy(self, *arguments):
        part = draw(self, *arguments)
        found.append([part.times_s[part.trains == train] for train in range(part.frame.n_trains)])
        return part

    monkeypatch.setattr(shifts.Shifts, "draw", spy)
    return found


def test_the_levels_are_those_that_pyspike_gives_on_the_same_surrogates(drawn):
    rng = np.random.default_rng(0)  # All fire more from 12 s on, so there is a test within states too.
    trains = [np.union1d(train, rng.uniform(12, 20, 200)) for train in trains_of(0)]
    result = chance(trains, 0, 20, n_surrogates=19)
    for name, direction in zip(NAMES, (-1, -1, 1), strict=True):
        value, *others = (
            getattr(pyspike, name)([pyspike.SpikeTrain(train, (0, 20)) for train in own])
            for own in (trains, *drawn)
        )
        others, within_states = others[:19], np.array(others[19:])
        level, k = getattr(result, name), sum(direction * (other - value) >= 0 for other in others)
        assert level.p_within_states == (np.sum(direction * (within_states - value) >= 0) + 1) / 20
        expected = value, np.mean(others), *np.quantile(others, [0.025, 0.975]), (k + 1) / 20
        assert (level.value, level.mean, level.low, level.high, level.p) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("timescale_s", [math.inf, 0.05])
def test_each_train_is_moved_whole_and_within_the_time_scale(drawn, timescale_s):
    trains, lags_s = trains_of(1), []
    chance(trains, 0, 20, timescale_s, n_surrogates=10)
    for surrogate in drawn:
        for train, moved in zip(trains, surrogate, strict=True):
            (lag_s,) = [
                lag_s
                for lag_s in (moved - train[0] + 10) % 20 - 10
                if np.abs(np.sort((train + lag_s) % 20) - moved).max() < 1e-9
            ]
            lags_s.append(lag_s)
    reach_s = min(timescale_s, 20) / 2
    assert -reach_s <= min(lags_s) < -0.8 * reach_s
    assert 0.8 * reach_s < max(lags_s) <= reach_s


def test_a_seed_fixes_the_result():
    first, again, other = (chance(trains_of(2), 0, 20, n_surrogates=19, seed=seed) for seed in (5, 5, 6))
    assert first == again
    assert first.spike_sync.mean != other.spike_sync.mean


@pytest.mark.parametrize(
    "options",
    [{"mrts_s": "auto"}, {"between": ([0, 3], [1, 4])}, {"window_s": (-0.5, 1.0), "events_s": [3, 4, 15]}],
)
def test_the_value_is_the_measures_own(options):
    trains = trains_of(3)
    result = chance(trains, 0, 20, n_surrogates=1, rate_independent=True, max_tau_s=0.1, **options)
    for name, own in zip(NAMES, ({}, {"rate_independent": True}, {"max_tau_s": 0.1}), strict=True):
        expected = getattr(measures, name)(trains, 0, 20, **own, **options)
        assert getattr(result, name).value == pytest.approx(expected, abs=1e-12)


def test_a_fine_time_scale_passes_over_a_shared_rate_and_finds_volleys():
    trains = trains_of(4, n_trains=12, slow_hz=0.5)
    with_volleys = [np.union1d(train, np.arange(1, 20, 2) + i * 1e-4) for i, train in enumerate(trains)]
    p = [
        chance(own, 0, 20, timescale_s, 39, max_tau_s=0.01).spike_sync.p
        for own, timescale_s in ((trains, math.inf), (trains, 0.05), (with_volleys, 0.05))
    ]
    assert p[0] == p[2] == 1 / 40
    assert p[1] > 0.05


def test_no_spike_is_moved_into_blanking_or_across_a_gap(drawn):
    trains = [train[(train < 8) | ((train > 12) & (train < 15)) | (train > 16)] for train in trains_of(5)]
    chance(trains, 0, 20, n_surrogates=5, gaps_s=[(8, 12)], blanked_s=[(15, 16)])
    counts = {tuple(((train < 8) == is_early).sum() for train in trains) for is_early in (True, False)}
    assert {tuple(map(len, own)) for own in drawn} == counts
    times_s = np.concatenate([train for own in drawn for train in own])
    assert np.histogram(times_s, [8.001, 11.999, 15.001, 15.999])[0][::2].tolist() == [0, 0]


def test_shared_blanking_is_no_synchrony():
    rng, blanked_s = np.random.default_rng(6), [(t, t + 0.3) for t in range(1, 20)]
    trains = [train[(train < 1) | (train % 1 > 0.3)] for train in np.sort(rng.uniform(0, 20, (12, 300)))]
    ignored, honoured = (chance(trains, 0, 20, n_surrogates=39, blanked_s=own) for own in ((), blanked_s))
    for name in NAMES:
        assert getattr(ignored, name).p == 1 / 40
        assert getattr(honoured, name).p > 0.05


def test_spikes_in_coarse_bins_are_no_synchrony():
    raster = np.random.default_rng(7).random((10, 400)) < 0.2
    result = chance([np.flatnonzero(row) * 0.05 for row in raster], 0, 20, n_surrogates=39)
    assert min(getattr(result, name).p for name in NAMES) > 0.05


@pytest.mark.slow
def test_the_one_dependent_pair_is_discovered():
    trains = trains_of(8, n_trains=4)
    trains[3] = trains[1][trains[1] < 19.9] + 0.001
    result = chance(trains, 0, 20, pairs=True)
    upper = np.triu_indices(4, 1)
    for name in NAMES:
        pairs = getattr(result, name).pairs
        assert np.argwhere(pairs.q <= 0.05).tolist() == [[1, 3], [3, 1]]
        assert pairs.q[upper] == pytest.approx(false_discovery_control(pairs.p[upper]))
        assert pairs.value[upper] == pytest.approx(getattr(measures, f"{name}_matrix")(trains, 0, 20)[upper])


def test_trains_with_no_spikes_are_never_above_chance():
    result = chance([[], [], []], 0, 1, n_surrogates=9)
    assert (result.isi_distance.p, result.spike_distance.p) == (1, 1)
    assert math.isnan(result.spike_sync.p)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_surrogates": 0}, "n_surrogates is 0"),
        ({"seed": -1}, "seed is -1"),
        ({"timescale_s": 0}, "timescale_s is 0"),
        ({"gaps_s": [(3, 2)]}, "each in that order"),
        ({"blanked_s": [1, 2]}, "pairs of seconds"),
        ({"blanked_s": [(0, 4)]}, "no observed time"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        chance([[1, 2], [3]], 0, 4, **options)


@pytest.mark.parametrize("seed", range(4))
def test_a_window_is_tested_on_all_that_bears_on_its_value(seed):
    rng = np.random.default_rng(seed)
    trains = [np.sort(rng.uniform(0, 30, n)) for n in (8, 20, 40, 200)]
    limits = {"max_silence_s": rng.uniform(0.5, 2), "max_tau_s": rng.uniform(0.1, 2), "mrts_s": seed % 2}
    cropped = chance(trains, 0, 30, n_surrogates=1, window_s=(13, 17), **limits)
    times_s, numbers = np.concatenate(trains), np.repeat(range(4), list(map(len, trains)))
    frame, order = TimeFrame(4, 0, 30, np.empty((0, 2)), np.array([[13.0, 17.0]])), np.argsort(times_s)
    parts = [EpochSpikes(frame, times_s[order], numbers[order])]
    expected = Study(parts, MeasureOptions(**limits), np.inf, 0).values(parts)
    assert [getattr(cropped, name).value for name in NAMES] == pytest.approx(expected, abs=1e-12, nan_ok=True)


@pytest.mark.parametrize("window_s", [None, (4.0, 9.0)])
def test_a_periodic_train_stays_periodic_in_its_surrogates(drawn, window_s):
    trains = [np.arange(phase_s, 13.1, 0.3) for phase_s in (0.02, 0.11, 0.25)]
    level = chance(trains, 0, 13.1, n_surrogates=19, window_s=window_s).isi_distance
    assert (level.value, level.high, level.p, level.p_if_perfect) == pytest.approx((0, 0, 1, 1), abs=1e-9)
    assert len({round(own[0][own[0] > 5][0], 6) for own in drawn}) > 10


def test_changes_of_state_are_found_where_rates_change_for_long_and_not_in_steady_firing():
    rng = np.random.default_rng(0)

    def cuts_s(*states):
        times_s = np.concatenate([rng.uniform(a, b, rng.poisson(hz * (b - a))) for a, b, hz in states])
        part = EpochSpikes(TimeFrame.whole(8, 0, 90), np.sort(times_s), rng.integers(8, size=len(times_s)))
        return changes_of_state(part)

    assert not len(cuts_s((0, 90, 40)))
    assert cuts_s((0, 31, 20), (31, 55, 80), (55, 90, 20)) == pytest.approx([31, 55], abs=0.3)
    assert np.diff(cuts_s((0, 90, 20), (40, 42, 300))).min(initial=np.inf) >= 10
