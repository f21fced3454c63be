"""The commands that ask and change a running engine, and what the engine does to stay safe."""

import json
import os
import re
import signal
import sys

import psutil
import pytest
from typer.testing import CliRunner

from synchroscope._cli import control as _control
from synchroscope._cli.commands import app
from synchroscope.stream import Simulator, UserError, open_recording
from synchroscope.stream.client import Control
from tests.live import (
    COMMAND,
    engine_process,
    engine_thread,
    interrupt,
    on_a_small_disk,
    tables,
)
from tests.stream.piped import blocks, chunks, firing, whole
from tests.stream.wired import PATIENT, rig_for, send
from tests.support import wait_for


@pytest.fixture
def patient(monkeypatch):
    for function in (Control.__init__, Control.of_engine.__func__):
        monkeypatch.setattr(function, "__defaults__", (*function.__defaults__[:-1], 60.0))


def typed(config, *arguments):
    arguments = [*arguments, "--engine", config["publish"]["address"]]
    return CliRunner().invoke(app, arguments, catch_exceptions=False).output


def volley_at(time_s):
    return blocks(firing(8, 0, 0, [time_s]), 8, time_s + 0.5, 1.0, after_s=time_s - 0.5)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGSTOP")
def test_a_disarm_during_a_short_stall_comes_before_the_queued_data(tmp_path, monkeypatch, patient):
    """The rule takes any lag, and the stall is too short to disarm by itself."""
    monkeypatch.setattr(_control, "_DISARM_TIMEOUT_S", 0.1)
    config = tables(trigger=[PATIENT])
    with engine_process(tmp_path, config) as (engine, heard), rig_for(config) as rig:
        targets = [_control.Target(config["publish"]["address"], None)]
        targets.append(_control.Target("", heard.ready()["control_address"]))
        send(rig, volley_at(0.5))
        for second, target in zip((1, 3), targets, strict=True):
            assert "ARMED" in typed(config, "arm")
            send(rig, volley_at(second + 0.5))
            heard.until("spikes", lambda header, second=second: header["until_s"] == second + 1)
            engine.send_signal(signal.SIGSTOP)
            wait_for(lambda: psutil.Process(engine.pid).status() == psutil.STATUS_STOPPED)
            send(rig, volley_at(second + 1.5))
            with pytest.raises(UserError, match=r"NOT confirmed: .* its program is running"):
                _control.disarm(target, None)
            engine.send_signal(signal.SIGCONT)
            heard.until("spikes", lambda header, second=second: header["until_s"] == second + 2)
    outcomes = [made["outcome"] for made in heard.headers("decision") if made["time_s"] > 1]
    assert outcomes == ["fired", "disarmed"] * 2
    assert [change["cause"] for change in heard.headers("control")] == ["operator"] * 4


@pytest.mark.slow
def test_an_experiment_is_run_from_the_terminal_and_recorded(tmp_path, patient):
    config = tables(
        trigger=[{**PATIENT, "armed": False}],
        record={"folder": str(tmp_path)},
        session={"subject": "m12"},
        block=[{"name": "on", "duration_s": 60, "mode": "stimulate"}],
        schedule={"start": "command"},
    )
    with engine_thread(config) as heard, rig_for(config) as rig:
        assert "waiting: zmq" in (shown := typed(config, "status"))
        assert "the schedule has not started" in shown
        send(rig, volley_at(0.5))
        heard.until("spikes")
        assert "warning: " in typed(config, "arm")  # It has no cap.
        typed(config, "start")
        assert "excluded channels: 1, 4, 5, 7" in typed(config, "exclude", "1,4-5", "7")
        assert "excluded channels: 1, 7\n" in typed(config, "include", "4-5")
        typed(config, "note", "drug", "in")
        with pytest.raises(UserError, match="'x'"):
            typed(config, "exclude", "x")
        send(rig, volley_at(1.5) + volley_at(2.5))
        heard.until("spikes", lambda header: header["until_s"] == 3)
        shown = typed(config, "status")
        assert json.loads(typed(config, "status", "--json"))["n_trains"] == 6
        assert "disarmed" in typed(config, "disarm")
    for words in ("subject: m12", "block on (stimulate), 1 of 1, 58.0 s left", "volley: ARMED", "6 trains"):
        assert words in shown
    changes = open_recording(tmp_path).table("control")
    assert changes["command"].tolist() == ["arm", "start", "exclude", "include", "note", "disarm"]
    assert changes["text"][4] == "drug in"


@pytest.mark.slow
def test_a_level_that_would_fire_far_more_often_asks_first_at_a_terminal(patient):
    pty, config = pytest.importorskip("pty"), tables(trigger=[PATIENT])
    with engine_thread(config) as heard, rig_for(config) as rig:
        send(rig, blocks(firing(16, 20, 20), 16, 20, 1.0))
        heard.until("spikes", lambda header: header["until_s"] == 20)
        for answer, level in (("", 0.7), ("y", 0.07)):
            ours, theirs = pty.openpty()
            arguments = ["level", "volley", "0.07", "--engine", config["publish"]["address"]]
            with (
                open(ours, "r+b", 0) as terminal,
                psutil.Popen([*COMMAND, *arguments], stdin=theirs, stdout=theirs, stderr=theirs) as asking,
            ):
                os.close(theirs)
                shown = b""
                while b"[y/N]" not in shown:
                    shown += terminal.read(1000)
                terminal.write(f"{answer}\n".encode())
                assert asking.wait(60) == (0 if answer else 1)
            assert f"above {level}," in typed(config, "status")
        typed(config, "level", "volley", "0.7")
        assert "warning: " in typed(config, "level", "volley", "0.07")


def test_a_threshold_in_the_noise_warns_while_a_rule_is_armed(patient):
    config = tables(trigger=[{**PATIENT, "max_total": 5}])
    with engine_thread(config) as heard, rig_for(config) as rig:
        send(rig, chunks(whole(Simulator(8, story="poisson"), 1.0), 3000))
        heard.until("spikes", lambda header: header["until_s"] > 0.9)
        assert "warning" not in typed(config, "threshold", "4.8")
        assert "may fire far more often" in typed(config, "threshold", "0.5")


@pytest.mark.slow
def test_the_status_says_how_often_each_rule_would_fire_by_chance(patient):
    config = tables(trigger=[{**PATIENT, "above": 0.2}], chance={"timescale_s": 1})
    with engine_thread(config) as heard, rig_for(config) as rig:
        send(rig, blocks(firing(16, 15, 20), 16, 15, 1.0))
        heard.until(
            "status", lambda status: status["until_s"] == 15 and status["rules"][0]["chance_per_minute"]
        )
        shown = re.search(r"(\d+) fired, (\d+) a minute by chance", typed(config, "status"))
    assert int(shown[2]) == pytest.approx(4 * int(shown[1]), rel=0.25)  # These trains are independent.


@pytest.mark.slow
def test_a_full_disk_disarms_if_asked_to_and_fails_the_run(tmp_path, patient):
    (disk := tmp_path / "disk").mkdir()
    config = tables(
        source={"kind": "simulator", "n_channels": 32, "story": "volleys", "speed": 5},
        trigger=[PATIENT],
        record={"folder": str(disk), "raw": True},
        safety={"disarm_on_record_failure": True},
    )
    with engine_process(tmp_path, config, prefix=[*on_a_small_disk(disk), *COMMAND]) as (engine, heard):
        status = heard.until("status", lambda status: status["disarmed_by"] == "recording")
        assert "No space left" in status["sinks"]["record"]["problem"]
        with pytest.raises(UserError, match="recording is failing"):
            typed(config, "arm")
        output = interrupt(engine)
    assert engine.returncode == 1
    assert "is incomplete" in output.splitlines()[-1]


@pytest.mark.slow
def test_a_unit_of_a_labelled_stream_is_excluded_by_its_name(patient):
    config = tables()
    with engine_thread(config) as heard, rig_for(config) as rig:
        rig.send_spikes([0.5], [0], 4, 1.0, train_labels=["a", "tt 2, cell 1", "b", "c"])
        heard.until("spikes")
        assert "excluded channels: 3\nexcluded units: tt 2, cell 1\n" in typed(
            config, "exclude", "3,unit:tt 2, cell 1"
        )
        heard.until("epoch", lambda epoch: epoch["train_labels"] == ["a", "b"])
        assert "excluded units" not in typed(config, "include", "unit:tt 2, cell 1")
