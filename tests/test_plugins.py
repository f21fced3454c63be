"""Parts from outside the package: the example plug-in, installed, and classes put into the tables."""

import os
import shutil
import subprocess
import sys
import tomllib

import pytest

from synchroscope.stream import Pipeline, UserError, analyze, load_config, open_recording
from synchroscope.stream._rules.kinds.plug_in import CONDITIONS
from synchroscope.stream.plugins import Candidate
from tests.live import command, write_config
from tests.stream.piped import blocks, firing, outcomes, piped, warnings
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
    ("fault", "cause"), [("raises", "ZeroDivisionError"), ("looks ahead", "decided_s from")]
)
def test_a_condition_that_fails_is_disarmed_and_the_run_goes_on(rule, fault, cause):
    statuses = []
    items = [*blocks(firing(4, 3, 50), 4, 3), lambda own: statuses.append(Pipeline.status(own)), Pipeline.arm]
    heard = piped({"trigger": [rule | {"options": {"fault": fault}}]}, items)
    assert outcomes(heard) == ["fired"]
    assert warnings(heard, cause)
    assert warnings(heard, "decides nothing")
    assert (statuses[0]["disarmed_by"], statuses[0]["until_s"]) == ("condition", 3)
