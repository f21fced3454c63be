"""A recorded plate, well by well: its replay, its report, and the levels that calibrate finds in it."""

import csv
import json
import tomllib

import numpy as np
import pytest
from typer.testing import CliRunner

from synchroscope._cli.commands import app
from synchroscope.stream import UserError, load_config, open_recording
from synchroscope.stream._analysis.record import config_of
from synchroscope.stream._analysis.replay import Replay
from synchroscope.stream._analysis.well_notes import joined_notes
from tests.live import Heard
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import blocks, decisions, firing
from tests.stream.plate_trial import WELLS, on_the_plate, random_config, random_steps
from tests.stream.recording.runs import record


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
        yield [sorted(str([made[key] for key in keys]) for made in side.headers("decision")) for side in sides]


@pytest.mark.parametrize(("seed", "names"), [(1, ["volley", "burst", "asked"]), (2, ["surge"])])
def test_the_replay_of_a_well_repeats_its_every_decision(tmp_path, seed, names):
    made, replayed = zip(*recorded_and_replayed(tmp_path, seed, 6.0, names), strict=True)
    assert made == replayed
    assert any(made)
