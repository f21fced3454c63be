"""`run`, `play` and `demo` as real processes."""

import json
import os
import re
import signal
import socket
import sys
import time
import urllib.request
from functools import partial

import numpy as np
import psutil
import pytest

from synchroscope._cli.children import child
from synchroscope.stream import Simulator, analyze, open_recording
from tests.live import (
    Heard,
    Listener,
    command,
    command_here,
    engine_process,
    interrupt,
    process,
    read_until,
    tables,
    with_own_mounts,
    write_config,
)
from tests.stream.piped import NO_LIMITS, VOLLEY, assert_equals_pyspike, chunks, decisions, whole
from tests.stream.wired import rig_for, send
from tests.support import ROOT, data, free_port, wait_for

pytestmark = pytest.mark.slow

RECORD = {"folder": "runs"}
PATIENT_COMMAND = """if True:
    import runpy
    from synchroscope.stream.client import Control
    Control.__init__.__defaults__ = Control.of_engine.__func__.__defaults__ = None, 60.0
    runpy.run_module("synchroscope", run_name="__main__")
"""


def control(*arguments):
    """A command's output, with its timeout raised for a busy machine."""
    with process("-c", PATIENT_COMMAND, *arguments, prefix=[sys.executable]) as started:
        return started.communicate(timeout=200)[0]


def test_the_locust_played_into_the_engine_gives_pyspikes_profiles(tmp_path):
    raw, config = data("locust-tetrode") / "locust_trial_01.raw", tables(measures=NO_LIMITS)
    with engine_process(tmp_path, config, "--once") as (engine, heard):
        assert command("play", raw, "--address", config["source"]["address"], "--speed", 0).returncode == 0
        heard.until("end")
        assert engine.wait(60) == 0
    expected = np.array([390, 366, 326, 7])
    assert (
        np.abs(np.bincount(heard.table("spikes")["channel"]) - expected) <= np.maximum(10, 0.2 * expected)
    ).all()
    assert_equals_pyspike(heard)


def test_the_simulator_gives_pyspikes_profiles_and_its_record_reproduces_the_run(tmp_path):
    rules = [
        {**VOLLEY, "sham_share": 0.3, "blank_s": 0.01, "max_lag_s": 1000},
        {"name": "slow", "measure": "spike_distance", "margin": 0.1},
        {"name": "causal", "measure": "causal_spike_distance", "below": 0.1},
    ]
    config = tables(measures=NO_LIMITS, record={**RECORD, "raw": True}, trigger=rules)
    with engine_process(tmp_path, config, "--once") as (engine, heard):
        flags = ["--channels", 4, "--duration", 16, "--speed", 0]
        assert command_here("simulate", "--address", config["source"]["address"], *flags).returncode == 0
        heard.until("end")
        assert engine.wait(60) == 0
    assert_equals_pyspike(heard)
    assert len(heard.table("spikes")) == pytest.approx(len(Simulator(4).spikes(0, 480_000)[0]), rel=0.04)
    assert {(name, outcome) for _, name, *_, outcome in decisions(heard)} == {
        ("volley", "fired"),
        ("volley", "sham"),
        ("slow", "disarmed"),
        ("causal", "disarmed"),
    }
    replayed = Heard()
    analyze(tmp_path / "runs", on_message=replayed.append)
    assert decisions(replayed) == decisions(heard)
    for topic in ("isi_distance", "spike_distance"):
        assert replayed.table(topic).tobytes() == heard.table(topic).tobytes()
    from_voltage = json.loads(
        command_here("analyze", tmp_path / "runs", "--stream", "voltage", "--json").stdout
    )
    assert [made["decided_s"] for made in from_voltage["decisions"]] == [made[3] for made in decisions(heard)]


def test_a_paused_engine_reports_its_lag_catches_up_and_fires_nothing_stale(tmp_path):
    config = tables(trigger=[{**VOLLEY, "max_lag_s": 0.3}])
    items = chunks(whole(Simulator(16, story="volleys"), 6.0), 300)
    with engine_process(tmp_path, config) as (engine, heard), rig_for(config) as rig:
        started_s = time.monotonic()
        for i, item in enumerate(items):
            time.sleep(max(0, started_s + i / 100 - time.monotonic()))  # The rig's own pace.
            send(rig, [item])
            if i in (200, 400):
                engine.send_signal(signal.SIGSTOP if i == 200 else signal.SIGCONT)
        rig.end()
        heard.until("end")
    outcomes = {round(made["time_s"], 1): made["outcome"] for made in heard.headers("decision")}
    assert (outcomes[2.5], outcomes[3.5]) == ("stale", "stale")
    assert len(heard.headers("trigger")) == list(outcomes.values()).count("fired") > 0
    assert max(status["lag_s"] for status in heard.headers("status") if status["state"] == "behind") > 1.9
    assert not heard.headers("gap")
    assert heard.table("spike_distance")["end_s"][-1] == 6


def test_the_engine_carries_on_when_its_rig_page_and_subscriber_are_killed(tmp_path):
    config = tables(record=RECORD, trigger=[{**VOLLEY, "armed": False}])
    address, rig = (
        config["publish"]["address"],
        ["simulate", "--address", config["source"]["address"], "--channels", 8],
    )

    def advances():
        now_s = heard.until("spikes")["until_s"]
        return heard.until("spikes", lambda header: header["until_s"] > now_s + 0.3)

    def kill_once_joined(greeting, *arguments, **options):
        """The engine's note that it left. Connections are not counted, as a page may open a second."""
        started_s = time.time()
        with process(*arguments, **options) as subscriber:
            read_until(subscriber, greeting)
            heard.until("subscribers", lambda note: note["unix_s"] > started_s and note["count"] > 1)
            killed_s = time.time()
        left = heard.until("subscribers", lambda note: note["unix_s"] > killed_s and note["count"] == 1)
        advances()
        return left["unix_s"]

    page = partial(kill_once_joined, "http://", "dashboard", address, "--port", 0, "--no-browser")
    example, left_s = ROOT / "examples/listener.py", []
    listener = partial(kill_once_joined, "the engine is", example, address, prefix=[sys.executable])
    with engine_process(tmp_path, config) as (engine, heard):
        for epoch, joins in enumerate((page, listener)):
            with process(*rig):
                heard.until("epoch", lambda header, epoch=epoch: header["epoch"] == epoch)
                left_s.append(joins())
                assert "ARMED" in control("arm", "--engine", address)
                assert "disarmed" in control("disarm", "volley", "--engine", address)
            heard.until("status", lambda status: status["state"] == "waiting")
        output = interrupt(engine)
    assert engine.returncode == 0
    assert "no data; waiting for zmq" in output
    recording = open_recording(tmp_path / "runs")
    assert recording.complete
    assert recording.table("gap")["cause"].tolist() == ["restart"]
    assert recording.table("control")["command"].tolist() == ["arm", "disarm"] * 2
    assert len(recording.epochs) == len(recording.table("closed")) == 2
    changes = recording.table("subscribers")
    assert changes["change"][np.isin(changes["unix_s"], left_s)].tolist() == ["left"] * 2
    assert changes["count"][-1] == 1  # Only this test's own subscriber stays.


def test_a_killed_engine_leaves_a_record_that_opens_and_no_page_behind(tmp_path):
    source = {"kind": "simulator", "n_channels": 16}
    config = tables(source=source, record=RECORD, dashboard={"port": 0})
    with engine_process(tmp_path, config) as (engine, heard):
        read_until(engine, "http://")
        seen_s = heard.until("spikes", lambda header: header["until_s"] > 2)["until_s"]
        # The promise is a second of wall time in which the engine runs, so a pause counts for little.
        running_s, heard_s = 0.0, time.monotonic()
        while running_s < 1:
            heard.until("spikes")
            before_s, heard_s = heard_s, time.monotonic()
            running_s += min(heard_s - before_s, 0.1)
        children = psutil.Process(engine.pid).children(recursive=True)
        engine.kill()
    wait_for(
        lambda: all(not child.is_running() or child.status() == psutil.STATUS_ZOMBIE for child in children)
    )
    recording = open_recording(tmp_path / "runs")
    assert not recording.complete
    assert recording.epochs[0]["end_s"] >= seen_s
    assert analyze(recording.path)["n_spikes"] == len(recording.table("spikes"))


def test_a_child_that_dies_is_reported():
    lines = []
    with child(["simulate", "--address", "tcp://127.0.0.1:*"], lines.append) as rig:
        rig.kill()
        wait_for(lambda: any("`simulate` has stopped" in line for line in lines))


def test_ctrl_c_finalizes_the_demo_and_leaves_no_child(tmp_path):
    with process("demo", "--port", 0, "--no-browser", cwd=tmp_path, start_new_session=True) as demo:
        address = read_until(demo, "publishing on").split("publishing on ")[1].split(";")[0]
        with Listener(address) as heard:
            with urllib.request.urlopen(read_until(demo, "http://").split()[-1]) as page:
                assert b"Synchroscope" in page.read()
            heard.until("spike_distance")
            children = psutil.Process(demo.pid).children(recursive=True)
            os.killpg(demo.pid, signal.SIGINT)
            end_s = heard.until("end")["end_s"]
        output = demo.communicate(timeout=60)[0]
    assert demo.returncode == 0
    assert heard.headers("spike_distance")[-1]["frontier_s"] == end_s
    assert "finished" in output
    assert "Traceback" not in output
    assert len(children) == 2
    assert not any(child.is_running() for child in children)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("table", ["publish", "control", "dashboard"])
def test_a_port_in_use_gets_one_line(tmp_path, monkeypatch, table):
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        setting = {"port": port} if table == "dashboard" else {"address": f"tcp://127.0.0.1:{port}"}
        result = command_here("run", write_config(tmp_path, tables(record=RECORD, **{table: setting})))
    (line,) = (result.stdout + result.stderr).splitlines()
    assert result.returncode == 1
    assert all(word in line for word in (str(port), "in use", table))
    assert not (tmp_path / "runs").exists()


def test_a_bad_config_or_an_absent_engine_gets_one_line(tmp_path):
    for run, arguments, words in [
        (command, ["run", write_config(tmp_path, {"detector": {"treshold": 5}})], "did you mean threshold?"),
        (command_here, ["run", tmp_path / "none.toml"], "none.toml"),
        (command_here, ["disarm", "--engine", f"tcp://127.0.0.1:{free_port()}"], "no engine answers"),
    ]:
        result = run(*arguments)
        (line,) = (result.stdout + result.stderr).splitlines()
        assert result.returncode == 1
        assert words in line


def test_it_starts_with_a_read_only_install_and_home(tmp_path):
    """No cache can be kept there, and a whole cold start is slow, so only one measure is compiled."""
    (home := tmp_path / "home").mkdir()
    lock = (
        'for d in "$0" "$1" "$HOME"; do mount --bind "$d" "$d" && mount -o remount,bind,ro "$d" || exit; done'
    )
    prefix = [
        *with_own_mounts(),
        "sh",
        "-c",
        f'{lock}; shift; exec "$@"',
        str(ROOT),
        sys.prefix,
        sys.executable,
    ]
    start = """if True:
        import os, sys
        from synchroscope.measures import CausalSpikeDistance
        from synchroscope.stream import Engine, load_config
        from synchroscope.stream._loop import warm_up
        assert not any(os.access(p, os.W_OK) for p in (os.path.dirname(warm_up.__file__), os.environ["HOME"]))
        warm_up._rehearse = lambda _: iter([CausalSpikeDistance(2) and None])
        engine = Engine(load_config(sys.argv[1]))
        engine.run(on_ready=engine.stop)
        print(engine.status["state"])
    """
    env = {key: value for key, value in os.environ.items() if "CACHE" not in key} | {"HOME": str(home)}
    path = write_config(tmp_path, tables(record=RECORD))
    with process("-c", start, path, prefix=prefix, cwd=tmp_path, env=env) as engine:
        assert engine.communicate(timeout=200)[0] == "waiting\n"


def test_check_describes_the_source_and_warns_of_a_level_out_of_reach(tmp_path):
    source = {"kind": "simulator", "n_channels": 8, "dead_channels": [1, 2, 3], "speed": 0}
    rule = {**VOLLEY, "max_lag_s": 0.002}
    result = command("check", write_config(tmp_path, tables(source=source, trigger=[rule])))
    assert result.returncode == 0
    for words in (
        "8 channels at 30000 Hz",
        "150 samples",
        "noise",
        "dead channels: 1, 2, 3",
        "by chance",
        "out of reach",
        "send shorter blocks",
    ):
        assert words in result.stdout


def test_the_examples_close_the_loop(tmp_path):
    config, python = tables(trigger=[{**VOLLEY, "max_lag_s": 10}]), [sys.executable]
    with (
        engine_process(tmp_path, config, "--once"),
        process(ROOT / "examples/listener.py", config["publish"]["address"], prefix=python) as listener,
    ):
        read_until(listener, "waiting")
        with process(ROOT / "examples/rig.py", config["source"]["address"], 3, prefix=python):
            assert "stimulate: volley" in listener.communicate(timeout=100)[0]
    with process(ROOT / "examples/embedded.py", prefix=python) as embedded:
        assert "volley at 4.50" in embedded.communicate(timeout=100)[0].replace("4.49", "4.50")


def test_a_decoder_trained_on_recorded_features_works_on_live_ones():
    with process(ROOT / "examples/decoder.py", 1.5, prefix=[sys.executable]) as decoder:
        output = decoder.communicate(timeout=200)[0]
    assert "decoded 18 bins live" in output
    assert re.search(r"proposed \d+ stimuli: {'(fired|stale)': \d+", output)  # A busy machine can be late.
    assert float(output.split()[-1]) > 0.7
