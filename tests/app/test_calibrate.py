import json

import numpy as np
import pytest
from typer.testing import CliRunner

from synchroscope._cli.commands import app
from synchroscope.stream import UserError
from synchroscope.stream.client import Sender
from tests.live import engine_thread, tables, write_config
from tests.stream.piped import blocks, bursting, firing, outcomes, piped

VOLLEY = {"name": "volley", "kind": "volley", "above": 0.7}
AVERAGE = {
    "name": "slow",
    "kind": "average",
    "measure": "spike_distance",
    "below": 0.1,
    "min_active_share": 0.2,
}


def calibrated(*arguments):
    return CliRunner().invoke(app, ["calibrate", *map(str, arguments)], catch_exceptions=False).stdout


def baseline(folder, spikes, *rules):
    np.savetxt(folder / "spikes.csv", np.transpose(spikes), "%.6f,%d", header="time_s,unit", comments="")
    return folder / "spikes.csv", "--config", write_config(folder, {"trigger": list(rules)})


def shifted(spikes, duration_s, seed):
    times, trains = spikes
    times = (
        times + np.random.default_rng(seed).uniform(0, duration_s, trains.max() + 1)[trains]
    ) % duration_s
    order = np.argsort(times)
    return times[order], trains[order]


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "key", "lowest"), [(VOLLEY, "above", 0.0), (AVERAGE, "below", 3.0)])
def test_a_calibrated_level_keeps_its_budget_on_fresh_surrogates(tmp_path, rule, key, lowest):
    spikes = bursting(40, 60, 0)
    result = json.loads(calibrated(*baseline(tmp_path, spikes, rule), "--chance-per-minute", 6, "--json"))
    own = result["rules"][rule["name"]]
    config = {
        "trigger": [rule | {key: own["level"]}],
        "chance": {"enabled": False},
        "measures": {"causal": False},
    }
    fresh = np.mean(
        [len(outcomes(piped(config, blocks(shifted(spikes, 60, seed), 40, 60, 60)))) for seed in range(4)]
    )
    assert lowest <= fresh <= 12
    assert own["chance_per_minute"] <= 6 < max(rates["chance_per_minute"] for rates in own["curve"])


def test_it_finds_the_level_for_a_wanted_rate_and_prints_both_rates(tmp_path):
    arguments = baseline(tmp_path, firing(20, 90, 3, np.arange(2, 90, 3)), VOLLEY)
    own = json.loads(calibrated(*arguments, "--per-minute", 20, "--json"))["rules"]["volley"]
    assert (own["per_minute"], own["chance_per_minute"]) == (pytest.approx(20, abs=1), 0)
    printed = calibrated(*arguments)
    assert "by chance" in printed
    assert "set above = 0." in printed
    assert "too short" not in printed


def test_the_time_before_a_late_first_spike_does_not_dilute_the_rates(tmp_path):
    times_s, trains = firing(20, 90, 3, np.arange(2, 90, 3))
    result = json.loads(calibrated(*baseline(tmp_path, (times_s + 200, trains), VOLLEY), "--json"))
    assert result["rules"]["volley"]["present"]["per_minute"] == pytest.approx(20, abs=1)
    assert "the 200 s before the first spike do not count as baseline" in result["notes"]


def test_it_says_when_the_baseline_is_too_short(tmp_path):
    assert "too short a baseline" in calibrated(*baseline(tmp_path, firing(8, 10, 5), VOLLEY))


def test_a_config_with_no_rule_is_refused(tmp_path):
    with pytest.raises(UserError, match=r"add a \[\[trigger\]\]"):
        calibrated(*baseline(tmp_path, firing(8, 10, 5)))


@pytest.mark.slow
def test_a_running_engine_and_its_record_serve_as_the_baseline(tmp_path):
    source = {
        "kind": "simulator",
        "n_channels": 12,
        "story": "volleys",
        "speed": 0,
        "duration_s": 6,
        "chunk_s": 0.1,
    }
    config = tables(source=source, trigger=[VOLLEY], record={"folder": str(tmp_path)})
    with engine_thread(config) as heard:
        heard.until("status", lambda status: status["until_s"] == 6)
        live = json.loads(calibrated("--engine", config["publish"]["address"], "--json"))
    (run,) = tmp_path.iterdir()
    assert live["rules"] == json.loads(calibrated(run, "--json"))["rules"]
    assert live["rules"]["volley"]["present"]["per_minute"] == pytest.approx(60, rel=0.12)


@pytest.mark.slow
def test_a_baseline_whose_trains_changed_counts_from_the_change_and_tells_of_its_triggers(tmp_path):
    config = tables(trigger=[VOLLEY | {"armed": True, "max_lag_s": np.inf}], record={"enabled": False})
    with engine_thread(config) as heard, Sender(config["source"]["address"]) as rig:
        rig.wait_for_engine(30)
        for n_trains, duration_s in (8, 70), (16, 10):
            rig.send_spikes(*firing(n_trains, duration_s, 3, [2.0, 4.0]), n_trains, duration_s)
            rig.end()
            heard.until("end")
        result = json.loads(calibrated("--engine", config["publish"]["address"], "--json"))
    assert result["duration_s"] == 10
    for words in "the trains changed", "too short a baseline", "what those evoked":
        assert words in " ".join(result["notes"])


def test_the_rate_by_chance_holds_for_independent_trains_in_bins(tmp_path):
    bins, trains = np.nonzero(np.random.default_rng(0).random((3000, 10)) < 0.12)
    own = json.loads(
        calibrated(*baseline(tmp_path, (0.04 * bins, trains), VOLLEY | {"above": 0.4}), "--json")
    )
    present = own["rules"]["volley"]["present"]
    assert present["per_minute"] > 3
    assert present["chance_per_minute"] == pytest.approx(present["per_minute"], rel=0.5)
