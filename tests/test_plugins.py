"""Parts from outside the package: the example plug-in, installed, and classes put into the tables."""

import json
import os
import shutil
import subprocess
import sys
import tomllib

import numpy as np
import pytest

from synchroscope.detectors import AdaptiveThreshold, Spikes
from synchroscope.stream import Pipeline, UserError, analyze, load_config, open_recording
from synchroscope.stream._config import DETECTOR_KINDS
from synchroscope.stream._rules.kinds.plug_in import CONDITIONS
from synchroscope.stream.plugins import Candidate
from tests.app.test_calibrate import baseline, calibrated, listed, planted
from tests.live import command, write_config
from tests.stream.piped import VOLLEY, blocks, chunks, firing, outcomes, piped, warnings
from tests.support import ROOT, free_address


@pytest.mark.slow
def test_the_example_installs_and_runs_with_one_part_of_each_kind(tmp_path):
    source = shutil.copytree(ROOT / "examples" / "plugin", tmp_path / "plugin")
    install = [
        "install",
        "--quiet",
        "--no-index",
        "--no-build-isolation",
        "--target",
        tmp_path / "site",
        source,
    ]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, capture_output=True)
    config = tomllib.loads((source / "rig.toml").read_text("utf-8")) | {
        "publish": {"address": free_address()}
    }
    with_plugin = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    result = command("run", write_config(tmp_path, config), "--once", cwd=tmp_path, env=with_plugin)
    assert result.returncode == 0, result.stderr

    assert (tmp_path / "logbook.txt").read_text().split() == ["0.5", "1.5", "2.5"]
    run = open_recording(*(tmp_path / "recordings").iterdir())
    assert [own.header["outcome"] for own in run.messages(["decision"])] == ["fired"] * 3 + ["limit"] * 2
    assert [own.header["output"] for own in run.messages(["delivery"])] == ["logbook"] * 3

    result = analyze(run.path)  # This process does not have the plug-in.
    assert [own["outcome"] for own in result["decisions"]] == ["fired"] * 3 + ["limit"] * 2
    assert any("'count' is not installed" in note for note in result["notes"])
    other = load_config({"trigger": [{"name": "volley", "above": 0.7}]})
    assert analyze(run.path, config=other)["decisions_source"] == "recomputed"


@pytest.mark.parametrize("table", ["source", "detector"])
def test_a_config_cannot_name_code_to_import(table):
    with pytest.raises(UserError, match="is unknown"):
        load_config({table: {"kind": "collections:Counter"}})


class EverySpike:
    def __init__(self, context, fault: str = ""):
        self.fault = fault

    def update(self, times_s, trains, until_s, level):
        if self.fault == "raises" and until_s > 1:
            raise ZeroDivisionError("by zero")
        if self.fault == "exits" and until_s > 1:
            sys.exit(1)
        ahead_s = 5.0 * (self.fault == "looks ahead" and until_s > 1)
        return [Candidate(time_s + ahead_s, time_s, time_s, 1.0) for time_s in times_s]


@pytest.fixture
def rule(monkeypatch):
    offer = type("Offers", (), {"names": {"every"}})
    monkeypatch.setattr(CONDITIONS, "_offered", offer)
    monkeypatch.setitem(CONDITIONS._loaded, "every", EverySpike)
    return {"name": "own", "kind": "every", "above": 1, "armed": True, "lockout_s": 0.5}


def test_a_labs_condition_gets_the_same_lock_out_shams_and_trip(rule):
    rule |= {"sham_share": 0.5, "sham_balance": 2, "seed": 0}
    heard = piped({"trigger": [rule], "safety": {"trip_per_minute": 2}}, blocks(firing(4, 5, 50), 4, 5))
    assert sorted(outcomes(heard)[:4]) == ["fired", "fired", "sham", "sham"]
    assert (len(outcomes(heard)), outcomes(heard).count("tripped"), outcomes(heard)[-1]) == (9, 1, "disarmed")


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("raises", "ZeroDivisionError"), ("exits", "SystemExit"), ("looks ahead", "decided_s from")],
)
def test_a_condition_that_fails_is_disarmed_and_the_run_goes_on(rule, fault, cause):
    statuses = []
    items = [*blocks(firing(4, 3, 50), 4, 3), lambda own: statuses.append(Pipeline.status(own)), Pipeline.arm]
    heard = piped({"trigger": [rule | {"options": {"fault": fault}}]}, items)
    assert outcomes(heard) == ["fired"]
    assert warnings(heard, cause)
    assert warnings(heard, "decides nothing")
    assert (statuses[0]["disarmed_by"], statuses[0]["until_s"]) == ("condition", 3)


def test_a_stimulus_that_waits_when_its_condition_fails_is_cancelled_on_record(rule):
    rule |= {"options": {"fault": "raises"}, "stimulus_delay_s": 2.0}
    heard = piped({"trigger": [rule]}, blocks(firing(4, 0, 0, [0.7]), 4, 4))
    assert [(own["outcome"], round(own["decided_s"], 1)) for own in heard.headers("decision")] == [
        ("cancelled", 1.1)
    ]


class Crowding:
    """The time that the last ten spikes took, as a logarithm: a level that is negative, and falls."""

    def __init__(self, context):
        self.known_s = np.full(9, -np.inf)

    def update(self, times_s, trains, until_s, level):
        known_s = np.append(self.known_s, times_s)
        values, self.known_s = np.log(known_s[9:] - known_s[:-9] + 1e-6), known_s[-9:]
        return [Candidate(own, own, own, values[i]) for i, own in enumerate(times_s) if values[i] <= level]


def test_calibrate_finds_a_labs_level_on_any_scale_and_says_when_it_cannot(rule, monkeypatch, tmp_path):
    spikes, events_s = planted(30)

    def scored(own):
        arguments = *baseline(tmp_path, spikes, own), "--events", listed(tmp_path, events_s), "--json"
        result = json.loads(calibrated(*arguments))
        return result["rules"]["own"], " ".join(result["notes"])

    monkeypatch.setattr("synchroscope.stream._rules.calibration._MOST_SURROGATES", 1)
    own, notes = scored(rule | {"options": {"fault": "raises"}})
    assert (own["level"], own["precision"]) == (None, None)
    assert "ZeroDivisionError" in notes
    monkeypatch.setitem(CONDITIONS._loaded, "every", Crowding)
    own, _ = scored({"name": "own", "kind": "every", "below": 0.5})
    assert -5 < own["level"] < -2
    assert (own["precision"], own["recall"]) == (1, 1)


class Ticks:
    """A spike on each channel in the middle of each chunk. The chunk that holds a 1 brings the fault."""

    def __init__(self, n_channels: int, sample_rate_hz: float, fault: str = ""):
        self.train_channels, self._fault, self._n_samples = [[0], [1]], fault, 0

    def update(self, chunk):
        fault, trains = self._fault if chunk.any() else "", np.arange(2 * bool(len(chunk)), dtype=np.int32)
        if fault in ("raises", "exits"):
            sys.exit(1) if fault == "exits" else 1 / 0
        samples = np.full(len(trains), self._n_samples + len(chunk) // 2)
        self._n_samples += len(chunk)
        return Spikes(
            samples, trains, trains + 9 * (fault == "invents"), np.ones(len(trains)), self._n_samples
        )

    def finish(self):
        return self.update(np.empty((0, 2)))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [("raises", "ZeroDivisionError"), ("exits", "SystemExit"), ("invents", "out of range")],
)
def test_a_detector_that_fails_costs_a_stated_gap_and_disarms(monkeypatch, fault, cause):
    monkeypatch.setattr(DETECTOR_KINDS, "_built_in", {**DETECTOR_KINDS._built_in, "ticks": Ticks})
    samples = np.zeros((5000, 2), np.float32)
    samples[2050] = 1
    heard = piped(
        {"detector": {"kind": "ticks", "fault": fault}, "trigger": [VOLLEY]}, chunks(samples, 200, 0, 1000.0)
    )
    (gap,) = heard.headers("gap")
    assert (gap["start_s"], gap["end_s"], gap["cause"], cause in gap["detail"]) == (2.0, 3.0, "lost", True)
    assert [own["end_s"] for own in heard.headers("closed")] == [2.0, 5.0]
    assert len(warnings(heard, cause)) == 1
    assert {(own["epoch"], own["outcome"]) for own in heard.headers("decision")} == {
        (0, "fired"),
        (1, "disarmed"),
    }


def test_so_does_a_subclass_of_a_built_in_detector(monkeypatch):
    class Fragile(AdaptiveThreshold):
        def update(self, chunk):
            return super().update(chunk) if chunk.max() < 1000 else 1 / 0

    monkeypatch.setattr(DETECTOR_KINDS, "_built_in", {**DETECTOR_KINDS._built_in, "fragile": Fragile})
    samples = np.random.default_rng(0).normal(0, 8, (90_000, 2)).astype(np.float32)
    samples[30_050] = 1000
    heard = piped({"detector": {"kind": "fragile"}, "trigger": [VOLLEY]}, chunks(samples, 3000, 0, 30_000.0))
    (gap,) = heard.headers("gap")
    assert (round(gap["start_s"], 2), gap["end_s"], "ZeroDivisionError" in gap["detail"]) == (1.0, 2.0, True)
    assert [own["end_s"] for own in heard.headers("closed")] == [gap["start_s"], 3.0]
    assert [own["cause"] for own in heard.headers("control")] == ["detector"]
