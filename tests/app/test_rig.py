"""`play`, `simulate` and `pulse`."""

import re
import subprocess
import sys
import threading
import tomllib
from contextlib import closing, contextmanager

import numpy as np
import pytest
import zmq
from typer.testing import CliRunner

from synchroscope._cli.commands import app
from synchroscope.stream import UserError, Voltage, load_config
from synchroscope.stream._core.items import End, Probe, SpikeBlock
from synchroscope.stream._outputs.kinds import output_warnings
from synchroscope.stream._wire.format import encode
from synchroscope.stream._wire.messages import TriggerHeader
from synchroscope.stream.client import Sender
from synchroscope.stream.sources._kinds import open_source
from tests.live import tables, write_config
from tests.stream.outputs.board import Board
from tests.stream.sources.plugins import bound, only, read_until
from tests.support import ROOT, free_address, free_port


def invoke(*arguments, answer=None):
    return CliRunner().invoke(app, list(map(str, arguments)), answer, catch_exceptions=False).stdout


@pytest.fixture
def stand_in(monkeypatch):
    """Runs `play` or `simulate` on a thread, which saves the start of a process."""
    stop, threads = threading.Event(), []
    monkeypatch.setattr("synchroscope._cli.rig.stop_event", lambda _: stop)
    monkeypatch.setattr("synchroscope._cli.rig.say", lambda _: None)

    def start(*arguments):
        threads.append(
            threading.Thread(target=app, args=([*map(str, arguments)],), kwargs={"standalone_mode": False})
        )
        threads[-1].start()

    yield start
    stop.set()
    for thread in threads:
        thread.join()


def shipped(name):
    return tomllib.loads((ROOT / "configs" / f"{name}.toml").read_text("utf-8"))


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem)
def test_a_shipped_rule_states_its_kind_and_has_a_trip(path):
    config = load_config(path)
    assert all(rule.kind and config.safety.trip_per_minute for rule in config.trigger)


def test_the_firing_rate_has_a_new_name_and_keeps_its_old_one():
    def spikes(**keys):
        source = load_config({"source": {"kind": "simulator", "story": "poisson", **keys}}).source
        return open_source(source)._simulator.spikes(0, 30_000)[0].tolist()

    assert spikes(firing_rate_hz=20) == spikes(rate_hz=20) != spikes() == spikes(firing_rate_hz=5)
    with pytest.raises(UserError, match="older name"):
        spikes(firing_rate_hz=20, rate_hz=20)


def test_check_warns_of_a_ttl_output_that_clashes(tmp_path):
    config = shipped("open-ephys") | {"ttl": {"pulse_s": 30}, "blanking": {"after_ttl_s": 0.005}}
    text = " ".join(invoke("check", write_config(tmp_path, config), "--seconds", 0).split())
    assert all(words in text for words in ("port 5556", "write 0.03", "wire the pulse back"))


@pytest.mark.parametrize("name", ["open-ephys", "falcon", "spikeglx", "intan", "lsl"])
def test_the_outputs_that_a_shipped_config_suggests_fit_it(name):
    text = (ROOT / "configs" / f"{name}.toml").read_text("utf-8")
    config = load_config(tomllib.loads(re.sub(r"(?m)^# (\[|\w+ = )", r"\1", text)))
    assert config.outputs
    assert output_warnings(config.outputs, config.source, config.blanking) == []


@pytest.mark.parametrize("page", ["configs/falcon.toml", "docs/outputs.md"])
def test_the_safe_order_of_the_plugins_is_given(page):
    assert "Falcon Output, then Network Events" in (ROOT / page).read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "keys", "findings"),
    [
        (
            "spikeglx",
            {},
            ["SpikeGLX release 20260709", "0.195 uV a count; positions are known", "8 channels at"],
        ),
        ("intan", {}, ["RHX 3.4.0", "A-000 to A-007", "press Connect", "8 channels at 30000 Hz"]),
        ("intan", {"data": "spikes"}, ["0 likely artifacts", "8 trains"]),
    ],
)
def test_check_diagnoses_a_stand_in_with_the_shipped_config(kind, keys, findings, stand_in, tmp_path):
    config = shipped(kind) | {"trigger": []}
    config["detector"] |= {"reference": "regression"} if kind == "spikeglx" else {}
    config["source"] |= {"address": f"127.0.0.1:{free_port()}", **keys}
    rig = ["--protocol", kind, "--address", config["source"]["address"], "--chunk", 0.02]
    stand_in("simulate", "--story", "probe", "--channels", 8, "--firing-rate", 20, *rig)
    text = invoke("check", write_config(tmp_path, config), "--seconds", 0.7)
    assert [finding for finding in findings if finding not in text] == [], text
    assert not re.search("warning: (lost|bridged)|spike rates 0, 0, 0", text), text


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "step_uv"), [("spikeglx", 0.195), ("intan", 0.195), ("zmq", 0)])
def test_a_played_file_arrives_whole(protocol, step_uv, stand_in, tmp_path):
    samples = np.random.default_rng(0).normal(0, 100, (128 * 50, 3)).astype(np.float32)
    np.save(tmp_path / "voltage.npy", samples)
    flags = ["--protocol", protocol, "--address", address := free_address(), "--speed", 0, "--chunk", 0.05]
    stand_in("play", tmp_path / "voltage.npy", "--rate", 20_000, *flags)
    with closing(open_source({"kind": protocol, "address": address})) as source:
        items = read_until(source, lambda items: sum(len(v.samples) for v in only(Voltage, items)) == 6400)
    heard = np.concatenate([chunk.samples * chunk.uv_per_unit for chunk in only(Voltage, items)])
    np.testing.assert_allclose(heard, samples, rtol=0, atol=0.51 * step_uv)
    assert {chunk.sample_rate_hz for chunk in only(Voltage, items)} == {20_000}


@pytest.mark.slow
def test_play_keeps_the_names_of_channels(stand_in, tmp_path):
    edfio = pytest.importorskip("edfio")
    wave = np.sin(np.arange(256.0))
    signals = [edfio.EdfSignal(wave, 256, label=name, physical_dimension="uV") for name in ("Cz", "O1")]
    edfio.Edf(signals).write(tmp_path / "cap.edf")
    stand_in("play", tmp_path / "cap.edf", "--address", address := free_address(), "--speed", 0)
    with closing(open_source({"kind": "zmq", "address": address})) as source:
        items = read_until(source, lambda items: only(End, items))
    assert {chunk.channel_names for chunk in only(Voltage, items)} == {("Cz", "O1")}


@pytest.mark.slow
def test_play_sends_a_stretch_of_spike_times_and_voltage_only_whole(stand_in, tmp_path):
    (spikes := tmp_path / "spikes.txt").write_text("99.5 100.5 101.25 103.5\n100.75 101.5\n")
    stand_in(
        "play", spikes, "--address", address := free_address(), "--speed", 0, "--start", 100, "--end", 102
    )
    with closing(open_source({"kind": "zmq", "address": address})) as source:
        sent = only(SpikeBlock, read_until(source, lambda items: only(End, items)))
    assert (sent[0].start_s, sent[-1].until_s) == (100, 102)
    assert np.concatenate([block.time_s for block in sent]).tolist() == [100.5, 100.75, 101.25, 101.5]
    np.zeros((100, 2), "<i2").tofile(voltage := tmp_path / "voltage.bin")
    with pytest.raises(UserError, match="leave out --start"):
        invoke("play", voltage, "--rate", 30_000, "--channels", 2, "--dtype", "int16", "--start", 1)


def test_a_simulated_probe_sends_its_positions_first(stand_in):
    stand_in(
        "simulate",
        "--story",
        "probe",
        "--channels",
        8,
        "--address",
        address := free_address(),
        "--duration",
        0.01,
    )
    with closing(open_source({"kind": "zmq", "address": address})) as source:
        first = read_until(source, lambda items: only(End, items))[0]
    assert (type(first), first.positions_um.shape) == (Probe, (8, 2))


@pytest.mark.slow
def test_the_evoked_story_answers_an_engines_trigger(stand_in):
    rig, engine = free_address(), free_address()
    story = [
        "--story",
        "evoked",
        "--channels",
        8,
        "--firing-rate",
        0,
        "--sample-rate",
        10_000,
        "--duration",
        0.4,
    ]
    with bound(zmq.XPUB, engine) as publisher:
        stand_in("simulate", *story, "--address", rig, "--engine", engine)
        publisher.recv()
        publisher.send_multipart(encode(TriggerHeader("volley", 0.2, 0.2, 1.0, 0.0).message()))
        with closing(open_source({"kind": "zmq", "address": rig})) as source:
            items = read_until(source, lambda items: only(End, items))
    samples = np.concatenate([chunk.samples for chunk in only(Voltage, items)])
    np.testing.assert_allclose(np.diff(samples, axis=0).argmin(axis=0) / 10_000, 0.2 + 0.132, atol=0.005)


def serial_config(folder, board, source=None):
    serial = {"port": board.port, "sends": {"b": "U"}, "reply": "K", "boot_s": 0, "max_delay_s": 30}
    rules = [{"name": name, "above": 0.7} for name in "ab"]
    return write_config(folder, tables(source=source, serial=serial | {"reply_timeout_s": 30}, trigger=rules))


def test_a_test_pulse_is_sent_once_and_only_after_a_yes(tmp_path):
    with Board(tmp_path / "tty", {b"T": b"K", b"U": b"K"}) as board:
        config = serial_config(tmp_path, board)
        for answer in ("", "\n", "no\n"):
            with pytest.raises(UserError, match="nothing was sent"):
                invoke("pulse", config, answer=answer)
        assert "serial: confirmed" in invoke("pulse", config, answer="y\n")
        assert "serial: confirmed" in invoke("pulse", config, "--rule", "b", "--yes")
        assert board.received == b"TU"
    with pytest.raises(UserError, match=r"nothing was sent.*cannot be opened"):
        invoke("pulse", config, "--yes")


@contextmanager
def wired_back(board, line):
    """A rig with blocks of 0.25 s, on whose `line` the pulse shows 4.2 ms after the end of a block."""
    stop = threading.Event()

    def acquire(rig):
        until_s, n_seen = 0.0, 0
        while not stop.wait(0.02):
            if len(board.received) > n_seen:
                n_seen += 1
                rig.send_events([until_s + 0.0042], [line], [1])
            rig.send_spikes([], [], 2, until_s := until_s + 0.25)

    with Sender(free_address()) as rig:
        thread = threading.Thread(target=acquire, args=(rig,))
        thread.start()
        try:
            yield {"address": rig.address}
        finally:
            stop.set()
            thread.join()


@pytest.mark.slow
def test_a_pulse_that_is_wired_back_times_the_loop_on_the_rigs_clock(tmp_path, monkeypatch):
    with Board(tmp_path / "tty", {b"T": b"K"}) as board, wired_back(board, 3) as source:
        config = serial_config(tmp_path, board, source)
        text = invoke("pulse", config, "--yes", "--input-line", 3)
        from_last_ms, from_first_ms = map(float, re.findall(r"took ([\d.]+) ms", text))
        assert (from_last_ms % 250, from_first_ms - from_last_ms) == pytest.approx((4.2, 250))
        monkeypatch.setattr("synchroscope._cli.pulse._RETURN_S", 0.2)
        with pytest.raises(UserError, match="line 4 did not rise"):
            invoke("pulse", config, "--yes", "--input-line", 4)


def test_the_software_event_of_network_events_cannot_time_the_loop(tmp_path):
    config = write_config(tmp_path, tables(ttl={"address": free_address(), "line": 2}))
    with pytest.raises(UserError, match="stamped early"):
        invoke("pulse", config, "--yes", "--input-line", 1)


@pytest.mark.parametrize(("kind", "said"), [("spikeglx", "only the digital inputs 6"), ("lsl", "no digital")])
def test_no_pulse_is_sent_for_an_input_that_the_source_lacks(tmp_path, kind, said):
    with Board(tmp_path / "tty", {b"T": b"K"}) as board:
        with pytest.raises(UserError, match=f"nothing was sent.*{said}"):
            invoke("pulse", serial_config(tmp_path, board, {"kind": kind}), "--yes", "--input-line", 0)
        assert not board.received


WATCHER = """
import os, threading
from synchroscope._parent import wait_for_parent

reads, read = [], os.read
os.read = lambda *arguments: reads.append(arguments) or read(*arguments)
thread = threading.Thread(target=wait_for_parent)
thread.start()
thread.join(0.2)
print(thread.is_alive(), reads, flush=True)
"""


@pytest.mark.slow
def test_a_child_ends_with_its_parent_and_never_blocks_in_a_read():
    command = [sys.executable, "-c", WATCHER]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout.readline() == "True []\n"
        child.stdin.close()
        assert child.wait(30) == 0
