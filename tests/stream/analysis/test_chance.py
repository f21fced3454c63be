"""The chance level of `analyze`, and how its effort is bounded."""

import numpy as np
import pytest

from benchmarks._bursting import bursting
from synchroscope._cli.result_text import sampling
from synchroscope.measures import chance
from synchroscope.measures._chance.levels import Level
from synchroscope.measures._chance.verdict import in_full, verdict_of
from synchroscope.stream import UserError, analyze, load_config
from synchroscope.stream._analysis.result import SetSurrogates
from tests.stream.piped import NO_LIMITS
from tests.support import data

EDGES = {"start_s": 0, "end_s": 20}


@pytest.fixture(scope="module")
def trains():
    """Only the first four share volleys."""
    own = bursting(np.random.default_rng(0), 40, 20.0)
    return [
        np.union1d(train, np.arange(0.5, 20) + i * 1e-4) if i < 4 else train for i, train in enumerate(own)
    ]


@pytest.mark.slow
def test_each_set_has_the_level_that_the_library_gives(trains):
    config = load_config({"measures": {**NO_LIMITS, "subsets": {"a": ["0-3"], "b": ["4-7"]}}})
    result = analyze(trains[:8], config, **EDGES, between=("a", "b"), n_surrogates=39, timescale_s=2, seed=3)
    sets = result["subsets"]
    for own, members, between in (
        (result, trains[:8], None),
        (sets["a"], trains[:4], None),
        (sets["a with b"], trains[:8], (range(4), range(4, 8))),
    ):
        expected = chance(members, 0, 20, 2, 39, 3, between=between)
        for name, level in own["chance"].items():
            assert (level.pop("verdict") in ("synchronous", "shared_rate")) == (level["p"] <= 0.05)
            assert level == pytest.approx({key: getattr(getattr(expected, name), key) for key in level})
            assert level["value"] == pytest.approx(own[name], abs=1e-12)
    assert [sets[name]["chance"]["spike_sync"]["p"] <= 0.05 for name in sets] == [True, False, False]


def test_no_surrogates_give_no_level(trains):
    assert analyze(trains[:3], n_surrogates=0)["chance"] is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("budget_s", "words"),
    [(0.39, "36 of the 40 trains, drawn at random"), (0.1, "drawn at random, and 30 % of the time")],
)
def test_a_small_budget_gives_up_trains_and_then_time_and_says_so(trains, monkeypatch, budget_s, words):
    monkeypatch.setattr("synchroscope.measures._chance.effort.BUDGET_S", budget_s)
    monkeypatch.setattr("synchroscope.measures._chance.effort._SMALLEST_BUDGET_S", 0)
    result = analyze(trains, **EDGES)
    assert words in sampling(SetSurrogates(**result["surrogates"]))
    assert result["surrogates"]["n"] == 119
    assert result["chance"]["spike_sync"]["value"] == pytest.approx(result["spike_sync"], rel=0.3)
    assert not sampling(SetSurrogates(**analyze(trains, **EDGES, n_surrogates=2)["surrogates"]))


def test_retinal_waves_are_above_chance_and_below_the_poisson_reference():
    path = data("retina-waves/Demas2003_P9_CTRL_MY1_1A.h5")
    result = analyze(path, end_s=1800, max_silence_s=2, max_tau_s=0.5, n_surrogates=19)
    level = result["chance"]["spike_sync"]
    found = result["spike_sync"], result["poisson"]["spike_sync"], level["mean"], level["p"]
    assert found == pytest.approx((0.074, 0.163, 0.006, 0.05), abs=0.001)


@pytest.mark.parametrize(
    ("value", "mean", "p", "direction", "words"),
    [
        (0.066, 0.006, 0.005, 1, "11 times chance, p < 0.01"),
        (0.053, 0.034, 0.0005, 1, "56 % above chance, p < 0.001"),
        (0.2, 0.25, 0.02, -1, "20 % below chance (more synchronous), p = 0.02"),
        (0.5, 0.1, 0.3, 1, "no more synchronous than chance, p = 0.3"),
        (0.5, 0.0, 0.005, 1, "more synchronous than chance, p < 0.01"),
        (np.nan, np.nan, np.nan, 1, "nothing to compare"),
    ],
)
def test_a_level_in_words(value, mean, p, direction, words):
    verdict = verdict_of(Level(value, mean, mean, mean, p), too_few_spikes=False)
    assert in_full(verdict, value, mean, p, direction) == words


def test_a_count_of_surrogates_that_would_exhaust_the_memory_is_refused_at_once():
    with pytest.raises(UserError, match="give at most 1,000,000"):
        analyze("no file is opened", n_surrogates=10**9)
    with pytest.raises(ValueError, match="give at most 1,000,000"):
        chance([[1.0, 2.0], [1.5]], n_surrogates=10**9)
