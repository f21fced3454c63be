"""A whole experiment through the installed commands, from the baseline to the report."""

import csv
import json

import numpy as np
import pytest

from synchroscope.stream.recording import open_recording
from tests.live import command, command_here, engine_process, interrupt, tables

BLOCKS = [
    {"name": "baseline", "duration_s": 3, "mode": "observe", "once": True},
    {"name": "stimulated", "duration_s": 6, "mode": "stimulate"},
    {"name": "control", "duration_s": 6, "mode": "sham"},
]
FIGURES = [f"{name}.{suffix}" for name in ("run", "responses", "pairs") for suffix in ("pdf", "svg")]


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def succeeds(*arguments, run=command):
    result = run(*arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
def test_the_report_finds_the_evoked_volley_after_stimuli_and_not_after_shams(tmp_path):
    config = tables(
        source={"kind": "simulator", "story": "evoked", "n_channels": 12, "speed": 10, "chunk_s": 0.02},
        record={"folder": "runs"},
        # A busy machine falls behind at this speed. That must not cost the test its trials.
        trigger=[{"name": "volley", "above": 0.7, "blank_s": 0.005, "max_lag_s": 1e6}],
        safety={"trip_per_minute": 120, "lockout_s": 0.5},
        block=BLOCKS,
        schedule={"start": "command", "repeat": 2, "shuffle": True},
        features={"bin_s": 0.1},
        session={"subject": "m12"},
    )
    engine_flag = "--engine", config["publish"]["address"]
    with engine_process(tmp_path, config) as (engine, heard):
        heard.until("spikes")
        for words in (["exclude", "3"], ["note", "drug in"], ["arm"], ["start"]):
            succeeds(*words, *engine_flag)
        heard.until("block", lambda block: block["name"] == "control")
        heard.until("block", lambda block: block["name"] is None)
        heard.until("decision")
        interrupt(engine)
    run, folder = tmp_path / "runs", tmp_path / "report"

    assert "stimulated minus sham" in succeeds("report", run, folder)
    trials = [own for own in rows(folder / "trials.csv") if own["group"] in ("stimulated", "sham")]
    kinds = {(own["block"], own["outcome"], own["level"]) for own in trials}
    assert kinds == {("stimulated", "fired", "0.7"), ("control", "sham", "0.7")}
    assert len(trials) >= 22
    effects = {own["group"]: own for own in rows(folder / "effects.csv") if own["measure"] == "spike_sync"}
    # When the schedule starts is up to the clock, so the bounds lie four standard errors out.
    assert float(effects["stimulated"]["change"]) > 0.11
    assert abs(float(effects["sham"]["change"])) < 0.1
    assert float(effects["stimulated minus sham"]["low"]) > 0
    methods = (folder / "methods.txt").read_text("utf-8")
    assert all(words in methods for words in ("subject = m12", "exclude [3]", "drug in", "seed = "))
    assert all((folder / name).stat().st_size > 5000 for name in FIGURES)

    flags = "--json", "--surrogates", 0, "--save", tmp_path / "saved"
    result = json.loads(succeeds("analyze", run, *flags, run=command_here))
    assert not any("otherwise than was recorded" in note for note in result["notes"])
    assert len(result["decisions"]) == len(rows(folder / "trials.csv"))
    live, saved = open_recording(run).table("features"), rows(tmp_path / "saved" / "features.csv")
    for key in ("end_s", "count", "power_uv2", "spike_sync"):
        assert np.array([own[key] or "nan" for own in saved], float) == pytest.approx(live[key], nan_ok=True)
