"""The engine in a thread, behind real sockets."""

import json
import queue
import threading
import time
from unittest.mock import Mock

import numpy as np
import pytest
import zmq

from synchroscope.stream import Engine, Simulator, UserError, _engine, analyze, load_config
from synchroscope.stream._incoming import parse
from synchroscope.stream._items import End, Malformed
from synchroscope.stream._pipeline import Pipeline
from synchroscope.stream.client import Control, Sender, Subscriber
from tests.live import Heard, engine_thread, tables
from tests.stream.piped import (
    NO_LIMITS,
    VOLLEY,
    assert_equals_pyspike,
    blocks,
    chunks,
    decisions,
    firing,
    piped,
    whole,
)
from tests.support import free_address, wait_for

PATIENT = {**VOLLEY, "max_lag_s": 1000.0}
KEY = "correct horse battery staple"
VOLTAGE = {"v": 1, "first_sample": 0, "sample_rate_hz": 30_000, "n_channels": 4, "dtype": "int16"}
SPIKES = {"v": 1, "n_trains": 2, "until_s": 1.0, "fields": [["time_s", "<f8"], ["train", "<i4"]]}
EVENTS = {"v": 1, "fields": [["time_s", "<f8"], ["line", "<i2"], ["state", "<i2"]]}
ROW = np.array([(0.5, 1)], [("time_s", "<f8"), ("train", "<i4")]).tobytes()


def frames(topic, header, payload=b"", **changes):
    return [topic, json.dumps({**header, **changes}).encode(), payload]


MALFORMED = [
    [b"voltage"],
    [*frames(b"voltage", VOLTAGE), b"extra"],
    [b"voltage", b"{not json", b""],
    [b"voltage", b"\xff\xfe", b""],
    [b"voltage", b"[1]", b""],
    [b"end", b'{"v": 1, "x": ' + b"[" * 100_000, b""],
    frames(b"voltage", VOLTAGE, bytes(8), v=2),
    frames(b"voltage", VOLTAGE, bytes(7)),
    frames(b"voltage", VOLTAGE, bytes(8), first_sample="0"),
    frames(b"voltage", VOLTAGE, bytes(8), first_sample=2**70),
    frames(b"voltage", VOLTAGE, bytes(8), n_channels=10**9),
    frames(b"voltage", VOLTAGE, bytes(8), n_channels=0),
    frames(b"voltage", VOLTAGE, bytes(8), sample_rate_hz=-1),
    frames(b"voltage", VOLTAGE, bytes(8), sample_rate_hz=2),
    frames(b"voltage", VOLTAGE, bytes(8), dtype="object"),
    frames(b"spikes", SPIKES, ROW[:-1]),
    frames(b"spikes", SPIKES, ROW, n_trains=10**6),
    frames(b"spikes", SPIKES, bytes(8), fields=[["time_s", "O"]]),
    frames(b"events", SPIKES, ROW),
    frames(b"end", {"v": 1}, end_s="soon"),
    frames(b"end", {"v": 1}, end_s=-1e305),
    frames(b"end", {"v": 1}, from_s=1e305),
    frames(b"gap", {"v": 1}, cause="artifact", start_s=-1e308, end_s=1e308),
    frames(b"events", EVENTS, np.array([(1e308, 0, 1)], "<f8,<i2,<i2").tobytes()),
]


@pytest.fixture(scope="module")
def samples():
    return whole(Simulator(4, story="volleys", rate_hz=15), 2.0)


def rig_for(config, **options):
    sender = Sender(config["source"]["address"], **options)
    assert sender.wait_for_engine(30)
    return sender


def send(sender, items):
    for item in items:
        if hasattr(item, "samples"):
            sender.send_voltage(item.samples, item.sample_rate_hz, item.first_sample, item.uv_per_unit)
        else:
            sender.send_spikes(item.time_s, item.train, item.n_trains, item.until_s)


def test_malformed_messages_are_counted_and_leave_the_stream_alone(samples, caplog):
    config, items = tables(), chunks(samples, 3000)
    with engine_thread(config) as heard, rig_for(config) as rig:
        send(rig, items[:10])
        for message in 10 * MALFORMED:
            rig._socket.send_multipart(message)
        send(rig, items[10:])
        rig.end()
        heard.until("end")
        assert heard.until("status")["bad_messages"] == 10 * len(MALFORMED)
    assert not heard.headers("gap")
    assert heard.table("spike_distance").tobytes() == piped({}, items).table("spike_distance").tobytes()
    assert 0 < caplog.text.count("skipped a message") < 5 * len(MALFORMED)


def test_fuzzed_messages_are_taken_or_refused_and_never_crash():
    rng = np.random.default_rng(0)
    odd = [
        None,
        True,
        -1,
        0,
        1,
        3,
        2**31,
        2**64,
        1e-300,
        0.5,
        1e9,
        1e300,
        -1e300,
        1e16,
        -1e16,
        1.7e308,
        -1.7e308,
        "",
        "x",
        [],
        {},
        [["a", "<f8", [-1]]],
    ]
    seeds = [
        (b"voltage", {**VOLTAGE, "uv_per_unit": 1, "dtype": "float32"}, rng.bytes(160)),
        (b"spikes", {**SPIKES, "start_s": 0, "from_s": 0}, ROW),
        (b"events", EVENTS, ROW),
        (b"gap", {"v": 1, "cause": "artifact", "start_s": 0, "end_s": 1}, b""),
        (b"end", {"v": 1, "end_s": 2, "from_s": 1}, b""),
    ]
    config = load_config({"trigger": [VOLLEY], "blanking": {"after_ttl_s": 0.01}})
    refused = 0
    with Pipeline(config, lambda _: None, lambda: 0.0) as pipeline:
        for _ in range(3000):
            topic, header, payload = seeds[rng.integers(len(seeds))]
            changes = {key: odd[rng.integers(len(odd))] for key in header if rng.random() < 0.15}
            message = [bytearray(frame) for frame in frames(topic, header, payload, **changes)]
            if rng.random() < 0.3 and len(frame := message[rng.integers(1, 3)]):
                frame[rng.integers(len(frame))] = rng.integers(256)
            try:
                pipeline.update(parse(list(map(bytes, message))) or Malformed("not for an engine"))
            except UserError:
                refused += 1
    assert 500 < refused < 2500


def test_an_end_long_before_the_voltage_loses_nothing(samples):
    heard = piped({}, [*chunks(samples[:3000], 3000), End(-1e305)])
    assert (heard.headers("gap"), heard.headers("end")[0]["end_s"]) == ([], 0.1)


@pytest.fixture
def stopped(monkeypatch):
    """Runs an engine that is told to stop as it is about to take its first message."""

    def run(config, rig):
        heard, engine, take = Heard(), Engine(load_config(config)), Engine._take
        monkeypatch.setattr(_engine.Outputs, "send", lambda _, message: heard.append(message))
        monkeypatch.setattr(Engine, "_take", lambda *arguments: engine.stop() or take(*arguments))
        engine.run(on_ready=rig)
        return heard

    return run


def test_a_stop_takes_in_what_is_queued_and_fires_nothing(stopped, monkeypatch):
    monkeypatch.setattr(_engine, "_DRAIN_S", 100)
    monkeypatch.setattr(_engine, "_DRAINED_AFTER_S", 0.3)
    config, spikes = tables(trigger=[{**VOLLEY, "max_lag_s": np.inf}]), firing(8, 0, 0, [1.5, 2.5, 3.5])
    items = [*blocks(spikes, 8, 2, 2.0), *blocks(spikes, 8, 4, 0.01, after_s=2)]
    with Sender(config["source"]["address"]) as rig:
        heard = stopped(config, lambda: rig.wait_for_engine(30) and send(rig, items))
    assert heard.headers("end")[0]["end_s"] == 4
    assert [made["outcome"] for made in heard.headers("decision")] == 3 * ["stale"]
    assert not heard.headers("trigger")
    assert not [notice for notice in heard.headers("notice") if "queued" in notice["text"]]


@pytest.mark.parametrize("is_backlog", [False, True])
def test_a_rig_that_goes_on_cannot_keep_the_engine_from_stopping(stopped, monkeypatch, is_backlog):
    pending = iter(blocks(firing(2, 0, 0), 2, 20, 0.01))

    class Rig:
        description, close = "endless", Mock()

        def read(self, timeout_s):
            time.sleep(0.005 if is_backlog or timeout_s else 0)
            return [next(pending)] if is_backlog or timeout_s else []

    monkeypatch.setattr(_engine, "_DRAIN_S", 0.1 if is_backlog else 100)
    monkeypatch.setattr(_engine, "open_source", lambda _: Rig())
    heard = stopped(tables(), None)
    end_s = heard.headers("end")[0]["end_s"]
    warning = f"stopped with input still queued; what came after {end_s:.3f} s is left out"
    assert [notice["text"] for notice in heard.headers("notice")] == is_backlog * [warning]
    assert end_s < 0.3


def test_a_stop_reports_the_spikes_that_wait_in_a_merge(stopped):
    addresses = free_address(), free_address()
    config = tables(source={"kind": "merge", "engines": [{"address": address} for address in addresses]})
    with Sender(addresses[0]) as first, Sender(addresses[1]) as second:

        def rigs():
            for rig, until_s in ((first, 2.0), (second, 1.0)):
                assert rig.wait_for_engine(30)
                rig.send_spikes([until_s - 0.5], [0], 1, until_s)

        heard = stopped(config, rigs)
    assert "from 1.000 s to 2.000 s, which leaves out 1 of" in heard.headers("notice")[-1]["text"]


def test_a_burst_through_a_short_queue_is_accounted_for():
    config = tables(source={"address": free_address(), "queue_messages": 10})
    chunk = np.random.default_rng(0).integers(-99, 99, (300, 16), np.int16)
    with engine_thread(config) as heard, rig_for(config, queue_messages=10) as rig:
        for _ in range(10_000):
            rig.send_voltage(chunk, 30_000)
        heard.until("status", lambda status: status["state"] == "waiting" and status["until_s"])
        rig.end()
        heard.until("end")
        lost = heard.until("status")["lost_samples"]
    spans = zip(heard.headers("epoch"), heard.headers("closed"), strict=True)
    received = sum(round((closed["end_s"] - epoch["start_s"]) * 30_000) for epoch, closed in spans)
    assert lost == sum(gap["lost_samples"] for gap in heard.headers("gap")) > 0
    assert received + lost == 10_000 * 300


def test_a_late_start_is_reported_and_the_engine_outlives_its_source(samples):
    config = tables()
    with engine_thread(config) as heard:
        for skipped in (0, 4):
            with rig_for(config) as rig:
                send(rig, chunks(samples, 3000)[skipped:])
                rig.end()
            heard.until("end")
    assert [(g["cause"], g["epoch"], g["end_s"]) for g in heard.headers("gap")] == [("late_start", 1, 0.4)]
    assert heard.subscriber.lost == 0


def test_the_engine_connects_again_after_an_oversized_message(samples, monkeypatch):
    config = tables()
    with Sender(config["source"]["address"]) as rig:
        monkeypatch.setattr("synchroscope.stream._sockets.MAX_MESSAGE_BYTES", 100_000)
        with engine_thread(config) as heard:
            assert rig.wait_for_engine(30)
            rig.send_voltage(samples, 30_000)
            heard.until("notice", lambda notice: "size limit" in notice["text"])

            def is_heard():  # A rig goes on sending, whether or not the engine is back yet.
                rig.send_voltage(samples[:300], 30_000)
                return (message := heard.subscriber.receive(0.1)) and message.topic == "spikes"

            wait_for(is_heard)


def test_one_engines_spikes_are_anothers_input(samples):
    first = tables(measures=NO_LIMITS)
    second = tables(source={"address": first["publish"]["address"]}, measures=NO_LIMITS)
    with engine_thread(first) as upstream, engine_thread(second) as heard, rig_for(first) as rig:

        def is_connected():
            rig.send_events([0.0], [0], [1])
            return (message := heard.subscriber.receive(0.1)) and message.topic == "events"

        wait_for(is_connected)
        send(rig, chunks(samples, 300))
        rig.end()
        upstream.until("end")
        heard.until("end")
    assert heard.table("spike_distance").tobytes() == upstream.table("spike_distance").tobytes()
    assert_equals_pyspike(heard)


def test_control_changes_a_running_engine_and_the_callback_hears_triggers(samples):
    config, called = tables(trigger=[{**PATIENT, "armed": False}]), queue.Queue()
    items = chunks(whole(Simulator(16, story="volleys"), 4.0), 3000)
    with (
        engine_thread(config, on_trigger=called.put) as heard,
        rig_for(config) as rig,
        Control.of_engine(config["publish"]["address"], timeout_s=30) as control,
    ):
        send(rig, items[:20])
        heard.until("spikes", lambda header: header["until_s"] > 1.99)
        assert control.arm("volley")["sample"] == 60_000
        assert control.set_level("volley", 0.6)["rules"][0]["level"] == 0.6
        assert control.set_threshold(6)["threshold"] == 6
        with pytest.raises(UserError, match="did you mean volley"):
            control.arm("voley")
        with pytest.raises(UserError, match="threshold"):
            control.set_threshold(-1)
        with pytest.raises(UserError, match="deadline"):
            control._request("arm", deadline_s=0.0)
        send(rig, items[20:])
        rig.end()
        heard.until("end")
    assert [d["outcome"] for d in heard.headers("decision") if d["time_s"] > 1] == [
        "disarmed",
        "fired",
        "fired",
    ]
    assert [c["command"] for c in heard.headers("control")] == ["arm", "level", "threshold"]
    assert [round(called.get(timeout=30).header["time_s"], 1) for _ in range(2)] == [2.5, 3.5]


def replayed(folder):
    heard = Heard()
    analyze(next(folder.iterdir()), on_message=heard.append)
    return decisions(heard)


def test_arming_while_the_engine_compiles_is_in_the_record(tmp_path, monkeypatch):
    config = tables(trigger=[{**PATIENT, "armed": False}], record={"folder": str(tmp_path)})

    def arm(_):
        with Control.of_engine(config["publish"]["address"], timeout_s=30) as control:
            yield control.arm()

    monkeypatch.setattr("synchroscope.stream._engine.warm_up", arm)
    with engine_thread(config) as heard, rig_for(config) as rig:
        send(rig, blocks(firing(8, 0, 0, [1.5]), 8, 2, 1.0))
        heard.until("trigger")
        heard.until("decision")
    assert replayed(tmp_path) == decisions(heard)


def test_an_upstream_artifact_that_came_too_late_is_as_late_in_the_replay(tmp_path):
    config = tables(trigger=[PATIENT], record={"folder": str(tmp_path)})
    items = blocks(firing(8, 0, 0, [1.5, 2.5, 3.5]), 8, 4, 1.0)
    with engine_thread(config) as heard, rig_for(config) as rig:
        send(rig, items[:2])
        rig._socket.send_multipart(frames(b"gap", {"v": 1}, cause="artifact", start_s=1.4, end_s=2.6))
        send(rig, items[2:])
        rig.end()
        heard.until("end")
    assert [round(header["time_s"], 1) for header in heard.headers("trigger")] == [1.5, 3.5]
    assert replayed(tmp_path) == decisions(heard)


def test_a_stuck_callback_does_not_hold_the_loop():
    config, release = tables(trigger=[PATIENT]), threading.Event()
    with engine_thread(config, on_trigger=lambda _: release.wait()) as heard, rig_for(config) as rig:
        send(rig, blocks(firing(8, 0, 0, np.arange(1, 301)), 8, 301, 1.0))
        rig.end()
        heard.until("end")
        health = heard.until("status")["sinks"]["callback"]
        release.set()
    assert len(heard.headers("trigger")) == 300
    assert health["dropped"] >= 300 - 257


def test_control_beyond_loopback_needs_a_key(monkeypatch):
    monkeypatch.delenv("SYNCHROSCOPE_CONTROL_KEY", raising=False)
    with pytest.raises(UserError, match="needs a key"):
        Engine(load_config(tables(control={"address": "tcp://0.0.0.0:*"}))).run()


def test_only_the_key_opens_a_guarded_control_socket(monkeypatch):
    monkeypatch.setenv("SYNCHROSCOPE_CONTROL_KEY", KEY)
    with engine_thread(tables(trigger=[{**VOLLEY, "armed": False}])) as heard:
        address = heard.ready()["control_address"]
        monkeypatch.delenv("SYNCHROSCOPE_CONTROL_KEY")
        for key in (None, KEY + "!"):
            with Control(address, key, timeout_s=0.3) as control, pytest.raises(UserError, match="no answer"):
                control.arm()
        with Control(address, KEY, timeout_s=30) as control, zmq.Context.instance().socket(zmq.REQ) as other:
            # The engine's public key alone is not enough.
            other.linger, other.curve_serverkey = 0, control._keys[0]
            other.curve_publickey, other.curve_secretkey = zmq.curve_keypair()
            other.connect(address)
            other.send_json({"v": 1, "command": "arm"})
            assert not other.poll(300)
            assert not control.set_level("volley", 0.5)["rules"][0]["armed"]
            assert control.arm()["rules"][0]["armed"]


def test_a_trace_comes_only_on_request_and_holds_the_detections():
    config = tables(source={"kind": "simulator", "n_channels": 4, "rate_hz": 50, "speed": 0.9})
    config["trigger"] = [{**PATIENT, "armed": False}]
    with engine_thread(config) as heard:
        heard.until("spikes", lambda header: header["until_s"] > 0.2)
        assert not heard.headers("trace/2/")
        with Subscriber(config["publish"]["address"], "trace/2/"):
            first = heard.until("trace/2/")["first_sample"]
            heard.until("spikes", lambda header: header["until_s"] > first / 30_000 + 0.6)
    trace, spikes = heard.table("trace/2/")["uv"], heard.table("spikes")
    own = spikes[spikes["channel"] == 2]
    rows = np.round(own["time_s"] * 30_000).astype(int) - first
    shown = (rows >= 0) & (rows < len(trace))
    assert shown.sum() > 5
    np.testing.assert_allclose(trace[rows[shown]], own["amplitude"][shown], rtol=1e-5)
    assert own["amplitude"].max() < heard.headers("trace/2/")[-1]["low_uv"] < 0


def test_a_subscriber_counts_what_it_missed():
    with zmq.Context.instance().socket(zmq.XPUB) as engine:
        engine.linger = 0
        with Subscriber(f"tcp://127.0.0.1:{engine.bind_to_random_port('tcp://127.0.0.1')}") as subscriber:
            engine.recv()
            for seq in (4, 5, 9, 0):
                engine.send_multipart(frames(b"gap", {"v": 1, "seq": seq, "later_key": 1}))
            assert [subscriber.receive(30).header["seq"] for _ in range(4)] == [4, 5, 9, 0]
            assert subscriber.lost == 3
