"""The tables of `report`. tests/app/test_experiment.py has a whole run, with its figures."""

import csv
from collections import Counter

import numpy as np
import pyspike
import pytest
from scipy import stats

from synchroscope._cli.report import report_run
from synchroscope.stream import Events, UserError
from synchroscope.stream._analysis.report import run_report
from synchroscope.stream._core.items import Artifact, Signal
from synchroscope.stream._wire.messages import DeliveryHeader
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import VOLLEY, blocks, firing

SPIKES = firing(12, 12, 8, np.arange(0.6, 12))
RULE = VOLLEY | {"name": "=rule", "sham_share": 0.5, "sham_balance": 2, "seed": 1}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(run_report, "save_run_figures", lambda *_: None)


def reported(folder, steps=(), tables=None, spikes=SPIKES, ahead=(), window_s=0.3):
    steps = [*ahead, *blocks(spikes, 12, 12, block_s=1), *steps]
    run = recorded(folder, {"trigger": [RULE], **(tables or {})}, steps)
    report_run(run, folder / "report", window_s)
    return table(folder, "trials"), table(folder, "effects")


def table(folder, name):
    return list(csv.DictReader((folder / "report" / f"{name}.csv").read_text("utf-8").splitlines()))


def test_each_trial_has_pyspikes_values_and_the_effects_are_scipys(tmp_path):
    trials, effects = reported(tmp_path)
    assert (len(trials), trials[0]["rule"]) == (12, "'=rule")
    trains = [pyspike.SpikeTrain(SPIKES[0][SPIKES[1] == train], (0, 12)) for train in range(12)]
    profile = pyspike.spike_profile(trains)
    changes = {"stimulated": [], "sham": []}
    for own in trials:
        time_s = float(own["time_s"])
        before, after = (profile.avrg((t, t + 0.3)) for t in (time_s - 0.31, time_s + 0.01))
        found = float(own["spike_distance_before"]), float(own["spike_distance_after"])
        assert found == pytest.approx((before, after), abs=1e-9)
        n_after = ((SPIKES[0] >= time_s + 0.01) & (SPIKES[0] < time_s + 0.31)).sum()
        assert float(own["rate_hz_after"]) == pytest.approx(n_after / 12 / 0.3)
        assert float(own["value"]) <= float(own["peak_value"])
        changes[own["group"]].append(after - before)
    tests = {group: stats.ttest_1samp(own, 0) for group, own in changes.items()}
    tests["stimulated minus sham"] = stats.ttest_ind(*changes.values(), equal_var=False)
    effects = {own["group"]: own for own in effects if own["measure"] == "spike_distance"}
    for group, test in tests.items():
        found = [float(effects[group][key]) for key in ("low", "high", "p")]
        assert found == pytest.approx([*test.confidence_interval(), test.pvalue], abs=1e-7)


def test_a_trigger_that_was_not_delivered_is_no_stimulus(tmp_path, capsys):
    results = ["confirmed", "late", "failed", "unconfirmed"]
    steps = [
        DeliveryHeader("=rule", seq, 0.0, 0.0, "ttl", result, 0.001, "").message()
        for seq, result in enumerate(results)
    ]
    fired = [own for own in reported(tmp_path, steps)[0] if own["outcome"] == "fired"]
    assert [own["delivery"] for own in fired] == [*results, "", ""]
    assert [own["group"] for own in fired] == ["stimulated", "", "", "stimulated", "", ""]
    assert [own["fate"] for own in fired] == [
        "stimulated",
        "late",
        "failed",
        "stimulated",
        *["unreported"] * 2,
    ]
    assert "1 of 6 triggers failed at every output" in capsys.readouterr().out
    assert "2 stimulated" in (tmp_path / "report" / "methods.txt").read_text("utf-8")


@pytest.mark.parametrize("cause", ["artifact", "edge"])
def test_what_only_a_real_stimulus_hides_is_no_effect(tmp_path, capsys, cause):
    """Each second has the same spikes, so that any difference between the groups is the report's own."""
    times_s, trains = firing(12, 1, 20, [0.6])
    times_s, trains = (times_s + np.arange(12)[:, None]).ravel(), np.tile(trains, 12)
    tables = {"blanking": {"after_ttl_s": 0.1}}
    whole = reported(tmp_path / "whole", spikes=(times_s, trains))[0]
    starts_s = np.array([float(own["decided_s"]) + 0.05 for own in whole if own["outcome"] == "fired"])
    kept = ~((times_s >= starts_s[:, None]) & (times_s < starts_s[:, None] + 0.1)).any(axis=0)
    ahead = [Events(starts_s, np.zeros(6, int), np.ones(6, int))]
    if cause == "artifact":
        ahead = [Artifact(start_s, start_s + 0.1, cause) for start_s in starts_s]
    trials = reported(tmp_path / cause, (), tables, (times_s[kept], trains[kept]), ahead)[0][1:-1]
    assert {own["group"] for own in trials} == {"stimulated", "sham"}
    for name in ("isi_distance", "spike_distance", "spike_sync", "rate_hz"):
        assert np.ptp([float(own[f"{name}_after"]) for own in trials]) < 1e-6
    assert "100 ms on average after a stimulus, and 0 ms in the sham" in capsys.readouterr().out


TREATMENTS = [{"name": "none", "sham": True}, {"name": "now"}, {"name": "late", "delay_s": [0.12, 0.2]}]
TREATED = VOLLEY | {"treatments": TREATMENTS, "seed": 1}
CONTRASTS = ["now minus late", "now minus none", "late minus none"]


def without(spikes, starts_s, length_s):
    is_lost = ((spikes[0] >= starts_s[:, None]) & (spikes[0] < starts_s[:, None] + length_s)).any(axis=0)
    return spikes[0][~is_lost], spikes[1][~is_lost]


def stimuli_s(folder, spikes):
    trials = reported(folder / "untouched", tables={"trigger": [TREATED]}, spikes=spikes)[0]
    return np.array([float(own["decided_s"]) for own in trials if own["outcome"] == "fired"])


def test_treatments_are_aligned_on_the_event_and_a_real_effect_is_found(tmp_path, capsys):
    """Each volley has a tail, and a stimulus silences the cells for as long."""
    rng = np.random.default_rng(0)
    tails_s = (np.arange(0.62, 12)[:, None] + rng.uniform(0, 0.09, (12, 36))).ravel()
    times_s, trains = np.append(SPIKES[0], tails_s), np.append(SPIKES[1], np.arange(len(tails_s)) % 12)
    spikes = np.sort(times_s), trains[np.argsort(times_s)]
    rule = TREATED | {"lockout_s": 0.3}
    whole = reported(tmp_path / "whole", tables={"trigger": [rule]}, spikes=spikes)[0]
    spikes = without(
        spikes, np.array([float(own["decided_s"]) for own in whole if own["outcome"] == "fired"]) + 0.01, 0.1
    )
    trials, effects = reported(tmp_path, tables={"trigger": [rule]}, spikes=spikes)
    assert list(trials[0])[-4:] == ["fate", "treatment", "event_s", "waited_s"]
    changes = {"now": [], "late": [], "none": []}
    for own in trials:
        time_s = float(own["time_s"])
        assert 0 <= float(own["event_s"]) - time_s < 0.01
        assert (float(own["decided_s"]) - time_s > 0.12) == (own["group"] == "late")
        before, after = (
            np.diff(spikes[0].searchsorted([t, t + 0.3]))[0] for t in (time_s - 0.31, time_s + 0.01)
        )
        changes[own["treatment"]].append((after - before) / 12 / 0.3)
    rates = {own["group"]: own for own in effects if own["measure"] == "rate_hz"}
    assert list(rates) == [*changes, *CONTRASTS]
    for contrast in CONTRASTS:
        test = stats.ttest_ind(*map(changes.get, contrast.split(" minus ")), equal_var=False)
        found = [float(rates[contrast][key]) for key in ("low", "high", "p")]
        assert found == pytest.approx([*test.confidence_interval(), test.pvalue], abs=1e-7)
    assert [float(rates[contrast]["high"]) < 0 for contrast in CONTRASTS[:2]] == [True, True]
    assert "4 of the 4 stimuli of 'late' came within the window" in capsys.readouterr().out


@pytest.mark.parametrize("window_s", [0.3, 0.12])
def test_what_timely_and_late_stimuli_hide_is_no_effect(tmp_path, capsys, window_s):
    """Each second has the same spikes, so that any difference between the groups is the report's own."""
    times_s, trains = firing(12, 1, 20, [0.6])
    spikes = (times_s + np.arange(12)[:, None]).ravel(), np.tile(trains, 12)
    starts_s = stimuli_s(tmp_path, spikes) + 0.02
    tables = {"trigger": [TREATED], "blanking": {"after_ttl_s": 0.05}}
    ahead = [Events(starts_s, np.zeros(8, int), np.ones(8, int))]
    trials, effects = reported(tmp_path, (), tables, without(spikes, starts_s, 0.05), ahead, window_s)
    for name in ("isi_distance", "spike_distance", "spike_sync", "rate_hz"):
        rounds = np.reshape([float(own[f"{name}_after"]) for own in trials], (4, 3))
        assert np.ptp(rounds[:3], axis=1).max() < 1e-6
    rates = {own["group"]: float(own["change"]) for own in effects if own["measure"] == "rate_hz"}
    assert [rates[contrast] for contrast in CONTRASTS] == pytest.approx([0, 0, 0], abs=1e-6)
    assert "50 ms in 'now', 50 ms in 'late', 0 ms in 'none'" in capsys.readouterr().out


def test_gated_trials_are_counted_and_a_late_one_that_was_withheld_counts_as_drawn(tmp_path, capsys):
    rule = TREATED | {"only_while": [{"line": 3, "state": 0}]}
    rises_s = np.array([0.7, 1.7, 2.7, 11.5])  # Within the first round's waits, and before the last volley.
    edges_s = np.sort([0, *rises_s, *(rises_s + 0.3)])
    ahead = [Events(edges_s, np.full(9, 3), np.arange(9) % 2)]
    trials, effects = reported(tmp_path, tables={"trigger": [rule]}, ahead=ahead)
    assert [(own["treatment"], own["group"]) for own in trials if own["fate"] == "gated"] == [
        ("late", ""),
        ("", ""),
    ]
    printed = " ".join(capsys.readouterr().out.split())
    assert "Of 12 decisions of 'volley', 2 are in no group: 2 gated" in printed
    assert "1 trials of 'late' were withheld as they waited (1 gated)" in printed
    changes = [
        float(own["rate_hz_after"]) - float(own["rate_hz_before"])
        for own in trials
        if own["treatment"] == "late"
    ]
    rates = {own["group"]: float(own["change"]) for own in effects if own["measure"] == "rate_hz"}
    assert rates["late"] == pytest.approx(np.mean(changes[1:]))
    assert rates["now minus late"] == pytest.approx(rates["now"] - np.mean(changes))
    methods = (tmp_path / "report" / "methods.txt").read_text("utf-8")
    for words in (
        "line = 3, state = 0",
        "2 of its 12 decisions were gated",
        "delay_s = [0.12, 0.2]",
        "seed = 1",
    ):
        assert words in methods


def test_a_treatment_in_a_sham_block_is_a_group_of_its_own(tmp_path):
    blocks = [{"name": mode, "mode": mode, "duration_s": 6} for mode in ("stimulate", "sham")]
    trials = reported(tmp_path, tables={"trigger": [TREATED], "block": blocks})[0]
    groups = Counter(own["group"] for own in trials)
    assert groups == {"now": 2, "late": 2, "none": 4, "now as a sham": 2, "late as a sham": 2}


def test_each_comparison_says_how_many_trials_it_left_out_and_why(tmp_path, capsys):
    spikes = without(SPIKES, np.array([2.25, 4.25, 5.25]), 0.345)
    trials, effects = reported(tmp_path, spikes=spikes, ahead=[Artifact(8.61, 8.95, "blanked")])
    n = {own["measure"]: int(own["n"]) for own in effects if " minus " in own["group"]}
    printed = " ".join(capsys.readouterr().out.split())
    assert (len(trials), n["rate_hz"], n["spike_sync"]) == (12, 10, 7)
    assert "Rate of a train (Hz), 2 of 12 trials are left out" in printed
    assert "SPIKE-Synchronization, 5 of 12 trials are left out" in printed
    assert "a window had no spike (" in printed
    assert "under a tenth of a window was observed (1 in 'stimulated', 1 in 'sham')" in printed


def test_a_clamp_is_judged_in_bins_of_each_state_and_target_and_has_no_trials(tmp_path, capsys):
    spikes = firing(4, 58, 5)
    rule = {"name": "hold", "kind": "clamp", "target": 8, "effect": "raises", "max_rate_hz": 2}
    steps = blocks(spikes, 4, 58, block_s=1)
    steps.insert(37, lambda pipeline: pipeline.set_level("hold", 6))
    steps.insert(13, lambda pipeline: pipeline.arm())
    report_run(recorded(tmp_path, {"trigger": [rule]}, steps), tmp_path / "report", 0.3)
    bins, trials, effects = (table(tmp_path, name) for name in ("clamp", "trials", "effects"))
    starts_s = np.array([0, 13, 23, 37, 47])
    expected = zip(starts_s, ["disarmed", *["settling", "holding"] * 2], [8, 8, 8, 6, 6], strict=True)
    assert [(float(own["start_s"]), own["state"], float(own["target"])) for own in bins] == list(expected)
    rates_hz = (spikes[0].searchsorted(starts_s + 10) - spikes[0].searchsorted(starts_s)) / 40
    assert [float(own["value"]) for own in bins] == pytest.approx(rates_hz)
    fired_s = np.array([float(own["decided_s"]) for own in trials if own["outcome"] == "fired"])
    n_fired = fired_s.searchsorted(starts_s + 10) - fired_s.searchsorted(starts_s)
    assert [float(own["stimuli_hz"]) for own in bins] == pytest.approx(n_fired / 10)
    assert (n_fired > 0).tolist() == [False, *[True] * 4]
    error_hz = abs(rates_hz[2] - 8)
    assert f"{error_hz:.3g} ({100 * error_hz / 8:.1f} %)" in capsys.readouterr().out
    assert ({own["group"] for own in trials}, effects) == ({""}, [])


def test_the_gated_time_of_a_clamp_on_one_train_is_given_apart(tmp_path):
    spikes = firing(1, 60, 5)
    line = Events(np.array([0.0, 20, 30]), np.full(3, 3), np.array([0, 1, 0]))
    speed = Signal("speed", np.array([0.0, 30, 35]), np.array([0.0, 9, 0]))
    gates = [{"line": 3, "state": 0}, {"signal": "speed", "below": 4, "max_age_s": 60}]
    rule = {"name": "hold", "kind": "clamp", "target": 8, "effect": "raises", "max_rate_hz": 1}
    tables = {"trigger": [rule | {"armed": True, "only_while": gates}]}
    run = recorded(tmp_path, tables, [line, speed, *blocks(spikes, 1, 60, block_s=10)])
    report_run(run, tmp_path / "report", 0.3)
    bins = table(tmp_path, "clamp")
    states = ["settling", "holding", "gated", "partly gated", "settling", "holding"]
    assert [own["state"] for own in bins] == states
    counts = np.histogram(spikes[0], np.arange(0, 61, 10))[0]
    assert [float(own["value"]) for own in bins] == pytest.approx(counts / 10, abs=0.01)


def test_a_rule_on_one_train_has_its_rate_around_each_trial(tmp_path, capsys):
    times_s = (np.arange(2, 9, 2)[:, None] + [0, 0.001, 0.002, 0.1, 0.2]).ravel()
    rule = {"name": "burst", "kind": "rate", "above": 3, "armed": True}
    steps = blocks((times_s, np.zeros(len(times_s), int)), 1, 10, block_s=1)
    report_run(recorded(tmp_path, {"trigger": [rule]}, steps), tmp_path / "report", 0.5)
    rates_hz = [
        (float(own["rate_hz_before"]), float(own["rate_hz_after"])) for own in table(tmp_path, "trials")
    ]
    assert rates_hz == [(0, pytest.approx(4))] * 4
    assert "fewer than two trains" in capsys.readouterr().out


def test_blocks_of_one_name_are_told_apart_and_the_methods_give_keys_as_a_config_has_them(tmp_path):
    tables = {
        "trigger": [RULE, {"name": "slow", "measure": "isi_distance", "below": 0.01, "hysteresis": 0}],
        "block": [{"name": mode, "mode": mode, "duration_s": 2.5} for mode in ("stimulate", "sham")],
        "schedule": {"repeat": 3, "seed": 0},
    }
    trials = reported(tmp_path, tables=tables)[0]
    assert [int(own["block_number"]) for own in trials] == [1, 1, 2, 2, 2, 3, 3, 4, 4, 4, 5, 5]
    methods = (tmp_path / "report" / "methods.txt").read_text("utf-8")
    for words in ("window_s = 1.0", "hysteresis = 0.0", "shuffle = false", "ended within the last"):
        assert words in methods


def test_a_report_needs_data_a_window_and_a_new_folder(tmp_path):
    run = recorded(tmp_path / "runs", {}, [])
    for folder, window_s, cause in (("a", 0.5, "no data"), ("b", 0, "--window"), ("runs", 0.5, "exists")):
        with pytest.raises(UserError, match=cause):
            report_run(run, tmp_path / folder, window_s)
