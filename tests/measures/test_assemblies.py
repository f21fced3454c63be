"""Planted groups are the reference. `benchmarks/assemblies.py` has the long comparisons."""

import numpy as np
import pytest

from benchmarks._bursting import bursting
from synchroscope.measures import assemblies
from synchroscope.measures._cofiring import cofiring
from synchroscope.measures._merged_trains import merge

END_S = 120.0


def planted(*groups, seed=0, n_trains=24):
    """Each group is its members and their jitter. It fires 90 times, and a member joins four in five."""
    rng = np.random.default_rng(seed)
    trains = [
        rng.uniform(0, END_S, rng.poisson(rate_hz * END_S)) for rate_hz in rng.uniform(0.5, 5, n_trains)
    ]
    for members, jitter_s in groups:
        events_s = rng.uniform(1, END_S - 1, 90)
        for i in members:
            trains[i] = np.append(trains[i], rng.normal(events_s[rng.random(90) < 0.8], jitter_s))
    return trains


def members(found):
    return {each.members for each in found}


def test_groups_that_overlap_are_told_apart_and_the_strongest_is_first():
    groups = tuple(range(9)), tuple(range(6, 13)), (12, 20, 23)
    found = assemblies(planted(*((group, 0.003) for group in groups)), 0, END_S)
    assert tuple(each.members for each in found) == groups
    assert not any(each.is_population for each in found)


def test_each_group_has_its_own_width_unless_one_is_given():
    fine, broad = (1, 3, 5, 7), (10, 11, 12, 13, 14, 15)
    trains = planted((fine, 0.0005), (broad, 0.025))
    widths_s = {each.members: each.width_s for each in assemblies(trains, 0, END_S)}
    assert widths_s.keys() == {fine, broad}
    assert widths_s[fine] < 0.01 < 0.05 < widths_s[broad]
    (found,) = assemblies(trains, 0, END_S, width_s=0.002)
    assert (found.members, found.width_s) == (fine, 0.002)


@pytest.mark.parametrize(("n_spikes", "burst_s"), [(4, 0.1), (6, 0.4)])
def test_groups_that_overlap_are_told_apart_in_a_few_bursts(n_spikes, burst_s):
    rng, trains = np.random.default_rng(1), planted()
    groups = {tuple(range(6)), tuple(range(4, 10)), tuple(range(15, 21))}
    for group in sorted(groups):
        onsets_s = rng.uniform(1, END_S - 1, 15).repeat(n_spikes)
        for i in group:
            trains[i] = np.append(trains[i], rng.uniform(onsets_s, onsets_s + burst_s))
    assert members(assemblies(trains, 0, END_S)) == groups


def test_population_bursts_are_named_as_such_and_hide_no_group():
    found = assemblies(planted((range(24), 0.03), ((2, 4, 6, 8), 0.002)), 0, END_S)
    assert {each.members: each.is_population for each in found} == {
        tuple(range(24)): True,
        (2, 4, 6, 8): False,
    }


def test_independent_bursts_with_a_shared_slow_rate_hold_no_group():
    sets = (bursting(np.random.default_rng(seed), 20, END_S, slow_hz=0.05) for seed in range(20))
    assert sum(bool(assemblies(trains, 0, END_S)) for trains in sets) <= 1


def test_a_pair_counts_unless_it_is_one_of_so_many_that_some_line_up_by_chance():
    few, many = (planted(((0, 1), 0.003), ((2, 3, 4), 0.003), n_trains=n) for n in (20, 160))
    assert members(assemblies(few, 0, END_S)) == {(0, 1), (2, 3, 4)}
    assert members(assemblies(many, 0, END_S)) == {(2, 3, 4)}


def test_one_volley_is_no_group():
    assert assemblies([np.append(train, 60.0) for train in planted(n_trains=60)], 0, END_S) == []


def test_silent_and_runaway_trains_keep_their_numbers_and_change_nothing():
    trains = [[], [5.0], np.arange(0, END_S, 0.002), *planted(((0, 1, 2), 0.003), n_trains=8)]
    assert members(assemblies(trains, 0, END_S)) == {(3, 4, 5)}
    late = [np.add(train, 1.7e9) for train in trains]
    assert members(assemblies(late, 0, 2e9)) == {(3, 4, 5)}
    assert assemblies([[], []], 0, 1) == assemblies([[0.1, 0.2, 0.3, 0.4, 0.5], []], 0, 1) == []


def test_identical_trains_are_one_group():
    (train,) = planted(n_trains=1)
    for n_trains in (2, 30):
        assert members(assemblies([train] * n_trains)) == {tuple(range(n_trains))}


def test_the_excess_of_independent_bursting_trains_has_mean_0_and_the_stated_variance():
    recording = merge(bursting(np.random.default_rng(1), 80, END_S), 0, END_S)
    for scale in ((0.003, False), (0.1, False), (0.25, True)):
        excess, variance = cofiring(recording.times_s, recording.trains, 80, *scale)
        pairs = np.triu_indices(80, 1)
        assert (excess[pairs] / np.sqrt(variance[pairs].mean())).mean() == pytest.approx(0, abs=0.05)
        assert np.square(excess[pairs]).sum() == pytest.approx(variance[pairs].sum(), rel=0.1)


@pytest.mark.parametrize("width_s", ["wide", 0, -1, np.nan, np.inf, None, 25, 1e-9])
def test_a_bad_width_is_refused_by_name(width_s):
    with pytest.raises(ValueError, match=r"^width_s is .*; give "):
        assemblies(planted(), 0, END_S, width_s=width_s)


def test_spikes_beyond_the_edges_are_left_out():
    together_s = np.arange(10.0, 20, 0.1)
    trains = [together_s + 1e-4 * train for train in range(3)] + [np.arange(0.03, 20, 0.37)]
    assert assemblies(trains, 0, 9) == []


def test_bad_trains_are_refused():
    for trains, words in [
        ([[0.5]], "there are 1 trains"),
        ([[0.5], [np.nan]], "not finite"),
        ([np.arange(5) / 5] * 4097, "at most 4096"),
    ]:
        with pytest.raises(ValueError, match=words):
            assemblies(trains, 0, 1)
