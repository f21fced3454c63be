"""A recorded plate, well by well: its replay, its report, and the levels that calibrate finds in it."""

import csv
import json
import tomllib

import numpy as np
import pytest
from typer.testing import CliRunner

from synchroscope._cli import calibrate_plate
from synchroscope._cli.commands import app
from synchroscope.stream import UserError, open_recording
from synchroscope.stream._analysis.record import config_of
from synchroscope.stream._analysis.replay import Replay
from synchroscope.stream._analysis.report.plate_report import holm
from synchroscope.stream._analysis.well_notes import joined_notes
from synchroscope.stream._wire.rig import item_of
from synchroscope.stream.client import Control, Sender
from synchroscope.stream.sources._played.playback import PlateFileSource
from tests.live import Heard, engine_thread, tables
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import blocks, firing, piped
from tests.stream.plate_trial import WELLS, on_the_plate, random_config, random_steps
from tests.stream.recording.runs import record

ODD = '=é "x"'
THREE = {"A1": [0, 1, 2, 3, 4, 5], ODD: [6, 7, 8, 9, 10, 11], "quiet": [12, 13]}
RULE = {"name": "volley", "above": 0.9, "armed": True, "blank_s": 0.02, "sham_share": 0.5, "seed": 1}
LEAN = {"measures": {"causal": False, "exclude": [2]}, "chance": {"enabled": False}}
DURATION_S = 20


def recorded_and_replayed(folder, seed, duration_s, names=None):
    """For each well, the decisions of both."""
    rng = np.random.default_rng(seed)
    config = random_config(rng, names)
    heard = on_the_plate(config, random_steps(rng, config, duration_s))
    run = open_recording(record(folder, heard, config.to_toml()))
    for well in WELLS:
        own, replayed = run.well(well), Heard()
        Replay(own, None, as_run=True).run(config_of(own), [], replayed.append)
        sides = Heard(own.messages(["decision"])), replayed
        assert len(sides[0]) == sum(made["well"] == well for made in heard.headers("decision"))
        keys = "epoch", "name", "time_s", "decided_s", "outcome", "level", "treatment"
        yield [
            sorted(str([made[key] for key in keys]) for made in side.headers("decision")) for side in sides
        ]


def test_the_replay_of_a_well_repeats_its_every_decision(tmp_path):
    """This seed has TTL edges, an exclusion, a trip, and a level and an arming for one well."""
    made, replayed = zip(*recorded_and_replayed(tmp_path, 7, 5.0, ["volley", "burst", "asked"]), strict=True)
    assert made == replayed
    assert any(made)


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def well_spikes():
    """The odd well fires fast, and begins late."""
    volleys_s = np.arange(1, DURATION_S - 1, 1.5)
    fast = firing(6, DURATION_S - 6, 30, volleys_s[4:] + 0.4, seed=2, start_s=6)
    return [firing(6, DURATION_S, 3, volleys_s, seed=1), fast, firing(2, DURATION_S, 0.5, seed=3)]


def plate_spikes():
    parts = [
        (times, trains + own[0]) for (times, trains), own in zip(well_spikes(), THREE.values(), strict=True)
    ]
    times, trains = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((trains, times))
    return times[order], trains[order]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Of the plate, and of its first well alone."""
    config = LEAN | {"trigger": [RULE]}
    plate = config | {"plate": {"wells": THREE}}
    return [
        recorded(tmp_path_factory.mktemp("run"), own, blocks(spikes, n_trains, DURATION_S, 1.0))
        for own, spikes, n_trains in ((plate, plate_spikes(), 14), (config, well_spikes()[0], 6))
    ]


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def test_a_plates_report_has_for_each_well_what_a_run_of_its_own_has(runs, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path: path.touch())
    monkeypatch.setattr("synchroscope.stream._analysis.report.run_report.save_run_figures", lambda *_: None)
    printed = command("report", runs[0], tmp_path / "plate")
    command("report", runs[0], tmp_path / "well", "--well", "A1")
    command("report", runs[1], tmp_path / "alone")
    for name in "trials.csv", "effects.csv":
        alone = rows_of(tmp_path / "alone" / name)
        on_the_plate = [row for row in rows_of(tmp_path / "plate" / name) if row["well"] == "A1"]
        assert [{key: row[key] for key in alone[0]} for row in on_the_plate] == alone
        assert rows_of(tmp_path / "well" / name) == alone
    first, odd, quiet = rows_of(tmp_path / "plate" / "wells.csv")
    assert (odd["well"], odd["too_few_spikes"], quiet["too_few_spikes"]) == (f"'{ODD}", "False", "True")
    assert float(first["lost_s"]) == pytest.approx(0.02 * int(first["decisions"]))
    assert float(first["rate_hz"]) == pytest.approx(
        int(first["n_spikes"]) / 5 / (20 - float(first["lost_s"]))
    )
    assert printed.count("No output reported") == printed.count("by chance alone") == 1
    assert {"plate.pdf", "effects.svg"} < {file.name for file in (tmp_path / "plate").iterdir()}


def test_holms_correction():
    assert holm([0.04, 0.01, 0.03, 0.005, 0.6]) == pytest.approx([0.09, 0.04, 0.09, 0.025, 0.6])


def test_notes_of_one_cause_are_joined_but_not_those_on_two_rules():
    notes = {"A1": ["all", "'r1' lost 3 s", "'r2' lost 4 s"], "A2": ["all", "'r1' lost 1,200.5 s"]}
    assert joined_notes(notes) == [
        "all",
        "well A1: 'r1' lost 3 s (and likewise A2)",
        "well A1: 'r2' lost 4 s",
    ]


def test_each_well_gets_the_level_of_its_own_baseline_and_a_quiet_one_none(runs):
    budget = "--chance-per-minute", 20
    found, alone = (json.loads(command("calibrate", run, *budget, "--json")) for run in runs)
    assert found["wells"]["A1"]["rules"] == alone["rules"]
    assert found["wells"][ODD]["duration_s"] == DURATION_S  # Its late start was a silence.
    rule = found["rules"]["volley"]
    assert (rule["wells"], rule["too_few_spikes"]) == (["A1", ODD], ["quiet"])
    assert rule["levels"]["A1"] < rule["levels"][ODD]
    lines = [
        own for own in command("calibrate", runs[0], *budget).splitlines() if " = [" in own or "{" in own
    ]
    assert tomllib.loads("\n".join(lines)) == {key: rule[key] for key in ("levels", "wells")}
    with pytest.raises(UserError, match="choose it with --well"):
        command("calibrate", runs[0], "--plot", runs[0].parent / "levels.png")


def test_with_no_plate_too_few_spikes_give_no_level(runs):
    found = json.loads(command("calibrate", runs[1], "--end", 3, "--json"))
    assert (found["rules"]["volley"]["level"], found["rules"]["volley"]["too_few_spikes"]) == (None, True)


@pytest.mark.slow
def test_wells_that_go_to_processes_get_the_same_levels(runs, monkeypatch):
    arguments = "calibrate", runs[0], "--chance-per-minute", 20, "--json"
    in_line = command(*arguments)
    monkeypatch.setattr(calibrate_plate, "_LONG_S", 0.0)
    monkeypatch.setattr(calibrate_plate, "n_cores", lambda: 2)
    assert command(*arguments) == in_line


@pytest.mark.slow
def test_apply_sets_each_wells_level_in_the_engine():
    config = tables(**LEAN, plate={"wells": THREE}, trigger=[RULE | {"armed": False}])
    address = config["publish"]["address"]
    with engine_thread(config) as heard, Sender(config["source"]["address"]) as rig:
        rig.wait_for_engine(30)
        rig.send_spikes(*plate_spikes(), 14, DURATION_S)
        rig.end()
        heard.until("end")
        found = json.loads(
            command("calibrate", "--engine", address, "--chance-per-minute", 20, "--apply", "--json")
        )
        with Control.of_engine(address) as control:
            states = control.status()["well_states"]
    levels = {well: own["rules"]["volley"]["level"] for well, own in states.items()}
    assert levels == found["rules"]["volley"]["levels"] | {"quiet": 0.9}
    assert levels["A1"] < 0.9


def test_a_played_plate_keeps_each_wells_spikes_and_blanking(runs):
    source, items = PlateFileSource(str(runs[0]), speed=0, chunk_s=1.0), []
    while more := source.read(0.0):
        items += more
    played, run = piped(LEAN | {"plate": {"wells": THREE}}, items), open_recording(runs[0])
    gaps = [Heard(own).headers("gap") for own in (played, run.messages(["gap"]))]
    ours, theirs = (sorted((gap["well"], gap["start_s"], gap["end_s"]) for gap in own) for own in gaps)
    assert ours == theirs != []
    assert (
        played.table("spikes")[["time_s", "train"]].tolist()
        == run.table("spikes")[["time_s", "train"]].tolist()
    )
    assert item_of(next(run.messages(["gap"]))).well == "A1"  # As an engine downstream reads it.
