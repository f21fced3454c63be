import itertools
import math
from dataclasses import asdict, astuple

import numpy as np
import pytest

from synchroscope.measures import (
    IsiDistance,
    SpikeDistance,
    SpikeSync,
    isi_distance,
    poisson_matrix,
    poisson_reference,
    spike_distance,
    spike_sync,
)
from tests.measures.sync_reference import merge, poisson_trains

LIMITS = [(math.inf, math.inf), (2, 0.5), (0.5, 0.01)]


def simulate(rates, duration, max_silence, max_tau):
    spikes = merge(poisson_trains(np.random.default_rng(0), rates, duration))
    measures = {
        "isi_distance": IsiDistance(len(rates), max_silence_s=max_silence),
        "spike_distance": SpikeDistance(len(rates), max_silence_s=max_silence),
        "spike_sync": SpikeSync(len(rates), max_tau_s=max_tau),
    }
    for measure in measures.values():
        measure.update(*spikes, duration)
        measure.finish(duration)
    return measures


@pytest.mark.parametrize("r", [0.01, 0.3, 1, 7])
def test_with_no_limits_a_pair_gives_the_papers_formulas(r):
    isi = 1 / (1 + r) ** 2 + 1 / (1 + 1 / r) ** 2
    spike = 0.5 - 0.2 * math.exp(-(math.log(r) ** 2) / 8)
    expected = (isi, spike, 1 / (r + 1 / r + 2))
    assert astuple(poisson_reference([3 * r, 3])) == pytest.approx(expected, abs=1e-12)
    assert astuple(poisson_reference([3 * r, 3], 1e4, 1e4)) == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize(
    "rates",
    [
        [0.2] * 6,
        [0.5, 0.5],
        [2] * 3,
        [50] * 3,
        [0.2, 50],
        [1, 3],
        [0.2, 0.2, 0.5, 1, 1, 6],
        [0.2, 1, 5, 20, 50],
    ],
    ids=str,
)
def test_simulated_trains_land_on_the_reference(rates, limits):
    measures = simulate(rates, 300_000 / sum(rates), *limits)
    values = {name: measure.value for name, measure in measures.items()}
    assert values == pytest.approx(asdict(poisson_reference(rates, *limits)), abs=0.02)


@pytest.mark.parametrize("limits", LIMITS[:2])
def test_simulated_matrices_land_on_the_reference(limits):
    rates = [0.3, 0.5, 1, 3, 10]
    for name, measure in simulate(rates, 30_000, *limits).items():
        np.testing.assert_allclose(measure.matrix(), poisson_matrix(name, rates, *limits), rtol=0, atol=0.02)


def test_a_very_short_limit_gives_the_exact_isi_distance():
    # Both intervals then have the density 2v on [0, 1], and the mean of their ratio is 2/3.
    assert poisson_reference([0.5, 2], 1e-6).isi_distance == pytest.approx(1 / 3, abs=0.003)


def test_the_ensemble_weighs_each_set_of_active_trains_by_its_time():
    rates = np.array([0.1, 0.4, 0.4, 1, 3, 30])
    shares = 1 - (1 + 2 * rates) * np.exp(-2 * rates)
    pairs, means, odds = poisson_matrix("isi_distance", rates, 2), [], []
    for active in map(np.array, itertools.product([False, True], repeat=len(rates))):
        if active.sum() > 1:
            means.append(pairs[active][:, active].sum() / (active.sum() * (active.sum() - 1)))
            odds.append(np.where(active, shares, 1 - shares).prod())
    assert poisson_reference(rates, 2).isi_distance == pytest.approx(np.average(means, weights=odds))


@pytest.mark.parametrize("spread", [1e-13, 2])
def test_many_trains_give_the_mean_of_their_pairs(spread):
    rates = np.random.default_rng(1).lognormal(1, spread, 600)
    reference, pairs = poisson_reference(rates, max_tau_s=0.1), np.triu_indices(600, 1)
    total = np.add.outer(rates, rates)
    partner = rates / (2 * total) * (1 - np.exp(-0.4 * total))
    np.fill_diagonal(partner, 0)
    assert reference.spike_sync == pytest.approx(np.average(partner.sum(1) / 599, weights=rates), abs=1e-4)
    for name in ("isi_distance", "spike_distance"):
        assert getattr(reference, name) == pytest.approx(poisson_matrix(name, rates)[pairs].mean(), abs=1e-4)


def test_trains_with_no_spikes_are_left_out():
    assert poisson_reference([0, 1, 0, 4], 2, 0.5) == poisson_reference([1, 4], 2, 0.5)
    for rates in ([], [3], [0, 0], [0, 3]):
        assert np.isnan(astuple(poisson_reference(rates, 2))).all()
    np.testing.assert_array_equal(
        poisson_matrix("spike_sync", [2, 0, 2]), [[1, np.nan, 0.25], [np.nan, 1, np.nan], [0.25, np.nan, 1]]
    )


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (("spike_sync", [1, -1]), "train 1"),
        (("spike_sync", [math.nan, 1]), "train 0"),
        (("spike_sync", 5), "flat list"),
        (("spike_sync", [1, 1], 0), "max_silence_s"),
        (("spike_sync", [1, 1], 1, -1), "max_tau_s"),
        (("sync", [1, 1]), "spike_sync"),
    ],
)
def test_bad_input_is_named(arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        poisson_matrix(*arguments)


def test_no_reference_is_given_where_none_applies():
    adaptive = poisson_reference([1, 2], mrts_s=0.1)
    assert np.isnan([adaptive.isi_distance, adaptive.spike_distance]).all()
    independent, plain = poisson_reference([1, 2], rate_independent=True), poisson_reference([1, 2])
    assert math.isnan(independent.spike_distance)
    assert (independent.isi_distance, independent.spike_sync) == (plain.isi_distance, plain.spike_sync)
    assert math.isnan(poisson_matrix("isi_distance", [1, 2], mrts_s=0.1)[0, 1])
    assert math.isnan(poisson_reference([1, 2, 0], between=([0, 1], [2])).spike_sync)


@pytest.mark.parametrize(("mrts_s", "max_tau_s"), [(0.5, math.inf), (0.2, 0.1), (2.0, 0.1)])
def test_adaptive_sync_matches_a_simulation(mrts_s, max_tau_s):
    rates_hz, options = [1, 3, 8], {"mrts_s": mrts_s, "max_tau_s": max_tau_s}
    trains = poisson_trains(np.random.default_rng(0), rates_hz, 10_000)
    assert spike_sync(trains, **options) == pytest.approx(
        poisson_reference(rates_hz, **options).spike_sync, abs=0.004
    )


def test_the_reference_between_groups_matches_a_simulation():
    rates_hz, between = [0.4, 8, 1, 8, 20, 0.7], ([0, 1], [2, 3, 5])
    trains = poisson_trains(np.random.default_rng(1), rates_hz, 8000)
    expected = poisson_reference(rates_hz, 2.0, 0.5, between=between)
    found = [
        function(trains, max_silence_s=2.0, between=between) for function in (isi_distance, spike_distance)
    ]
    assert found == pytest.approx([expected.isi_distance, expected.spike_distance], abs=0.008)
    assert spike_sync(trains, max_tau_s=0.5, between=between) == pytest.approx(expected.spike_sync, abs=0.004)
