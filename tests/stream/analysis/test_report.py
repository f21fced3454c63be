"""The tables of `report`. tests/app/test_experiment.py has a whole run, with its figures."""

import csv

import numpy as np
import pyspike
import pytest
from scipy import stats

from synchroscope._cli.report import report_run
from synchroscope.stream import Events, UserError
from synchroscope.stream._analysis.report import run_report
from synchroscope.stream._core.items import Artifact
from synchroscope.stream._wire.messages import DeliveryHeader
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import VOLLEY, blocks, firing

SPIKES = firing(12, 12, 8, np.arange(0.6, 12))
RULE = VOLLEY | {"name": "=rule", "sham_share": 0.5, "sham_balance": 2, "seed": 1}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(run_report, "save_run_figures", lambda *_: None)


def reported(folder, steps=(), tables=None, spikes=SPIKES, ahead=()):
    steps = [*ahead, *blocks(spikes, 12, 12, block_s=1), *steps]
    run = recorded(folder, {"trigger": [RULE], **(tables or {})}, steps)
    report_run(run, folder / "report", 0.3)
    return [
        list(csv.DictReader((folder / "report" / name).read_text("utf-8").splitlines()))
        for name in ("trials.csv", "effects.csv")
    ]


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
