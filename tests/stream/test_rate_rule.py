"""The rate rule against counts that are made spike by spike, and on disturbed firing."""

import numpy as np
import pytest

from synchroscope.stream import SpikeBlock, UserError, load_config
from synchroscope.stream._core.items import Artifact
from synchroscope.stream._core.settings import ChanceSettings, MeasureSettings
from synchroscope.stream._core.train_map import TrainMap, numbered_trains
from synchroscope.stream._rules.evidence import Evidence
from synchroscope.stream._rules.rule_set import RuleSet
from synchroscope.stream._rules.spike_count import SpikeCount
from tests.stream.piped import blocks, decisions, firing, piped

BURST = {"name": "burst", "kind": "rate", "window_s": 0.02, "armed": True}
LEAN = {"chance": {"enabled": False}, "measures": {"causal": False}}


def rule_with(**keys):
    return load_config({"trigger": [BURST | keys]}).trigger[0]


def together(*parts):
    times, trains = np.concatenate(parts, axis=1)
    order = np.lexsort((trains, times))
    return times[order], trains[order].astype(int)


def decided(spikes, flagged=(), size=10**6, **keys):
    """The time, value and outcome of each decision, with the spikes cut into pieces of this size."""
    evidence = Evidence()
    rules = RuleSet([rule_with(**keys)], MeasureSettings(), ChanceSettings(), evidence)
    rules.begin(TrainMap(numbered_trains(20), MeasureSettings()), 0.0)
    for stretch in flagged:
        evidence.flag(Artifact(*stretch))
    pieces = ([column[i : i + size] for column in spikes] for i in range(0, len(spikes[0]), size))
    found = [own for times, trains in pieces for own in rules.update(times, trains, times[-1])]
    return [(own.candidate.decided_s, own.candidate.value, own.outcome) for own in found]


def times_of(found):
    return [time_s for time_s, _, outcome in found if outcome == "fired"]


@pytest.mark.parametrize(("above", "min_trains"), [(5, 1), (4, 4)])
def test_it_decides_on_the_spike_that_completes_the_count(above, min_trains):
    times, trains = firing(6, 20, 8)
    samples, expected, last = np.round(times * 30_000), [], -np.inf
    for i, now in enumerate(samples):
        within = trains[: i + 1][samples[: i + 1] > now - 600]
        if len(within) >= above and len(set(within)) >= min_trains:
            expected += [(times[i], len(within), "fired")] * bool(now - last > 600 and times[i] >= 0.5)
            last = now
    assert len(expected) > 10
    assert decided((times, trains), above=above, min_trains=min_trains, lockout_s=0) == expected


@pytest.mark.parametrize("keys", [{"above": 6}, {"above_sd": 2, "blank_s": 0.03, "stimulus_delay_s": 0.01}])
def test_the_cuts_change_nothing_even_between_spikes_at_one_time(keys):
    bins, trains = np.nonzero(np.random.default_rng(0).random((3200, 20)) < 0.02)
    spikes, noise = (0.005 * bins, trains), [(3.0, 3.3, "shared_noise"), (13.0, 13.5, "shared_noise")]
    whole = decided(spikes, noise, min_trains=3, **keys)
    assert len(whole) > 4
    assert all(decided(spikes, noise, size, min_trains=3, **keys) == whole for size in (1, 7))


@pytest.mark.parametrize("blank_s", [0, 0.2])
def test_a_long_burst_gives_one_decision_and_one_that_outlasts_a_lock_out_gets_its_own(blank_s):
    spans = (1.0, 2.0), (4.0, 0.05), (4.4, 0.5)
    spikes = together(*(firing(20, length_s, 100, start_s=start_s) for start_s, length_s in spans))
    first, second, third = times_of(decided(spikes, above=10, lockout_s=0.5, blank_s=blank_s))
    assert (first, second) == (spikes[0][9], spikes[0][spikes[0] >= 4][9])
    assert 0.5 <= third - second < 0.512


def test_the_rows_for_python_do_not_grow_with_the_spikes():
    spikes = firing(20, 1, 2000)
    assert 90 < len(SpikeCount(20, 0.0, 0.02, 1).reached(*spikes, 1)) <= 100


def test_above_sd_counts_from_the_mean_and_the_spread_of_the_last_minute():
    times, trains = together(
        firing(20, 40, 5), firing(20, 50, 15, start_s=40), firing(20, 0.02, 300, (), 0, 0, 85)
    )
    time_s, value, _ = decided((times, trains), above_sd=7)[-1]
    counts = np.histogram(times, 0.02 * (np.arange(-3000, 1) + np.floor(time_s / 0.02)))[0]
    count = np.count_nonzero((times <= time_s) & (times > time_s - 0.02 + 1e-9))
    assert 85 < time_s < 85.02
    assert value == pytest.approx((count - counts.mean()) / counts.std(), rel=1e-3)
    assert value - 1 / counts.std() < 7 <= value


@pytest.mark.parametrize("cause", ["shared_noise", "blanked", "silence", "sparse", "drift"])
def test_above_sd_finds_the_bursts_and_nothing_else_after_a_disturbance(cause):
    parts, flagged = [firing(20, 30, 20), firing(20, 20, 20, start_s=130)], [(30, 130, cause)]
    if cause == "shared_noise":
        parts += [firing(20, 5, 300, start_s=124)]
    elif cause == "sparse":
        parts, flagged = [firing(20, 150, 0.02)], []
    elif cause == "drift":
        parts, flagged = [firing(20, 15, 10 + step, (), 0, step, 15 * step) for step in range(10)], []
    elif cause == "silence":
        flagged = []
    size_hz = 150 if cause == "silence" else 70
    bursts = [firing(20, 0.04, size_hz, start_s=start_s) for start_s in (135, 145)]
    assert times_of(decided(together(*parts, *bursts), flagged, above_sd=6)) == pytest.approx(
        [135.02, 145.02], abs=0.02
    )


def test_on_a_subset_it_counts_only_those_trains_and_publishes_what_it_saw():
    spikes = together(
        firing(8, 4, 3), firing(4, 0.05, 200, start_s=1), np.add(firing(4, 0.05, 200), [[2], [4]])
    )
    measures = {"causal": False, "subsets": {"late": ["4-7"]}}
    config = LEAN | {"measures": measures, "trigger": [BURST | {"above": 8, "subset": "late"}]}
    heard = piped(config, blocks(spikes, 8, 4, 0.13))
    own = spikes[0][spikes[1] >= 4]

    def count(now_s):
        return np.count_nonzero((own <= now_s) & (own > now_s - 0.02 + 1e-9))

    time_s = next(time_s for time_s in own if count(time_s) >= 8)
    assert decisions(heard) == [(0, "burst", time_s, time_s, 8, "fired")]
    values = heard.table("rule_value")
    steps = [(a, *own[(own >= a) & (own < a + 0.02)]) for a in np.arange(200) / 50]
    assert values["value"].tolist() == [max(map(count, step)) for step in steps]


@pytest.mark.parametrize("keys", [{"above": 8}, {"above_sd": 5}])
def test_a_much_lower_level_gets_a_warning_also_where_the_spikes_are_many(keys, monkeypatch):
    monkeypatch.setattr("synchroscope.stream._observers.previews._PREVIEW_SPIKES", 200)
    said = []
    items = [*blocks(firing(4, 16, 15), 4, 16, 1), lambda own: said.extend(own.set_level("burst", 2))]
    piped(LEAN | {"trigger": [BURST | keys]}, items)
    assert "would have fired" in said[0]


def test_it_says_what_an_exclusion_means():
    said = []
    rules = [BURST | {"above": 4}, BURST | {"name": "wide", "above_sd": 3, "min_trains": 4}]
    block = SpikeBlock(*firing(4, 1, 3), 4, 1.0)
    piped(LEAN | {"trigger": rules}, [block, lambda pipeline: said.extend(pipeline.exclude([0]))])
    assert "still needs 4 spikes, now from 3 trains, so it may fire less often" in said[1]
    assert "cannot fire" in said[2]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"above": 4, "min_trains": 4}, "only 3 of 4 trains fired"),
        ({"above": 5, "min_trains": 5}, "there are only 4 trains"),
        ({"above": 200}, "no rate in Hz"),
        ({"above": 2}, "ordinary firing counts as a burst"),
    ],
)
def test_it_says_when_a_level_does_not_fit_the_firing(keys, words):
    rates_hz = np.array([50.0, 50, 20, 0])
    assert words in rule_with(**keys).out_of_reach(rates_hz)
    assert rule_with(above=8, min_trains=3).out_of_reach(rates_hz) is None


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "above or above_sd"),
        ({"above": 4, "above_sd": 3}, "exactly one"),
        ({"above": 0.7}, "no share"),
        ({"above_sd": -1}, "standard deviations"),
        ({"above": 4, "window_s": 20}, "window_s cannot be 20"),
        ({"above": 4, "max_tau_s": 0.02}, "within window_s"),
    ],
)
def test_a_bad_key_is_refused_with_the_fix(keys, words):
    with pytest.raises(UserError, match=words):
        rule_with(**keys)
