"""The engine in a thread, behind real sockets."""

import gc
import sys
import threading

import numpy as np
import pytest

from synchroscope.stream import Engine, Simulator, UserError, load_config, open_recording
from synchroscope.stream.client import Sender, Subscriber
from tests.live import Listener, engine_thread, tables
from tests.stream.piped import (
    NO_LIMITS,
    assert_equals_pyspike,
    blocks,
    chunks,
    decisions,
    firing,
    whole,
)
from tests.stream.wired import PATIENT, frames, replayed, rig_for, send
from tests.support import free_address, wait_for


@pytest.fixture(scope="module")
def samples():
    return whole(Simulator(4, story="volleys", rate_hz=15), 2.0)


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_engine_connects_again_after_an_oversized_message(samples, monkeypatch):
    config = tables()
    with Sender(config["source"]["address"]) as rig:
        monkeypatch.setattr("synchroscope.stream._wire.sockets.MAX_MESSAGE_BYTES", 100_000)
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_each_delivery_is_published_and_recorded_even_at_shutdown(tmp_path):
    config, calls = tables(trigger=[PATIENT], record={"folder": str(tmp_path)}), []

    def stimulate(trigger):
        calls.append(trigger)
        if len(calls) == 1:
            raise OSError("unplugged")
        heard_the_end.wait(60)

    heard_the_end = threading.Event()
    engine = Engine(load_config(config), stimulate)
    with Listener(config["publish"]["address"]) as heard, engine, rig_for(config) as rig:
        heard.ready()
        send(rig, blocks(firing(8, 0, 0, [1.5, 2.5]), 8, 3, 1.0))
        assert heard.until("delivery")["result"] == "failed"
        wait_for(lambda: len(calls) == 2)
        engine.stop()
        heard.until("end")
        heard_the_end.set()
        heard.until("delivery")
    recorded = open_recording(tmp_path).table("delivery")[["trigger_seq", "output", "result"]].tolist()
    assert recorded == [(0, "callback", "failed"), (1, "callback", "confirmed")]


def test_a_simulated_response_to_each_stimulus_trips_the_engine_which_says_so(caplog):
    source = {"kind": "simulator", "n_channels": 16, "story": "evoked", "speed": 0, "duration_s": 6}
    engine = Engine(load_config(tables(source=source, trigger=[PATIENT], safety={"trip_per_minute": 12})))
    engine.run(once=True)
    assert engine.status["tripped"]
    assert engine.status["ended"] == "finished"
    assert [(rule["fired"], rule["armed"]) for rule in engine.status["rules"]] == [(12, False)]
    assert [record for record in caplog.records if record.levelname == "ERROR" and "trip" in record.message]


def test_an_engine_in_the_background_guards_against_pauses_and_then_puts_all_back():
    before_s, config = sys.getswitchinterval(), tables()
    with Engine(load_config(config)) as engine:
        assert engine.status["state"] == "waiting"
        with pytest.raises(UserError, match="in use"), Engine(load_config(config)):
            pass
        with Engine(load_config(tables())):
            pass
        assert sys.getswitchinterval() < before_s / 10
        assert gc.get_freeze_count() > 10_000
    assert (sys.getswitchinterval(), gc.get_freeze_count()) == (before_s, 0)
    with pytest.raises(UserError, match="run already"), engine:
        pass
