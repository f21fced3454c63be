"""Nothing leaves after a disarm, from old data, or past `[safety]` on the wall clock."""

import sys
import threading
import time
from collections import Counter

import numpy as np
import pytest

from synchroscope.stream import Engine, UserError, load_config, open_recording
from synchroscope.stream._core.settings import SafetySettings
from synchroscope.stream._engine import commands as _commands
from synchroscope.stream._outputs.gate import Gate
from synchroscope.stream._outputs.kinds import OUTPUTS
from synchroscope.stream.client import Control
from tests.live import Heard, engine_thread, tables
from tests.stream.piped import blocks, firing, outcomes, warnings
from tests.stream.wired import PATIENT, replayed, rig_for, send


def control_of(config):
    return Control.of_engine(config["publish"]["address"], timeout_s=30)


def volleys(n, apart_s=0.25):
    return blocks(firing(8, 0, 0, 0.6 + apart_s * np.arange(n)), 8, 0.7 + apart_s * n, apart_s)


def deliveries(heard, n):
    while len(heard.headers("delivery")) < n:
        heard.until("delivery")
    return sorted((own["trigger_seq"], own["result"], own["detail"]) for own in heard.headers("delivery"))


class Held(list):
    """A function for `on_trigger` that does not return until it is released."""

    def __init__(self):
        self.has_begun, self.release = threading.Event(), threading.Event()

    def __call__(self, message):
        self.has_begun.set()
        self.release.wait(60)
        self.append(message.header["seq"])

    def __bool__(self):
        return True


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's stamps on datagrams")
def test_the_gate_keeps_its_promises_at_the_far_end():
    from tests.stream.gate_trial import run_trial

    counts = Counter()
    for seed in (1, 2):
        found = run_trial(seed, 2.2)
        assert not found.faults
        assert max(found.overdue_s) < 0.3  # A new sweep's backlog is older. The benchmark asks for 5 ms.
        counts += found.counts
    assert all(counts[key] for key in ("arrived", "not sent", "stale", "disarmed"))


def test_a_disarm_takes_back_what_waits_and_its_reply_waits_for_the_write_under_way():
    config, held = tables(trigger=[PATIENT]), Held()
    with (
        engine_thread(config, on_trigger=held) as heard,
        rig_for(config) as rig,
        control_of(config) as control,
    ):
        send(rig, volleys(4))
        heard.until("trigger", lambda header: header["seq"] == 3)
        assert held.has_begun.wait(30)
        releasing = threading.Thread(target=lambda: deliveries(heard, 3) and held.release.set())
        releasing.start()
        assert (control.disarm()["warnings"], list(held)) == ([], [0])
        releasing.join()
        control.arm()
        taken_back = [(seq, "failed", "not sent: its rule was disarmed") for seq in (1, 2, 3)]
        assert deliveries(heard, 4) == [(0, "confirmed", ""), *taken_back]
    assert held == [0]


def test_a_disarm_of_one_rule_spares_the_others_and_names_an_output_that_is_stuck(monkeypatch):
    monkeypatch.setattr(_commands, "_WRITE_WAIT_S", 0.05)
    config, held = tables(trigger=[PATIENT, PATIENT | {"name": "other"}]), Held()
    with (
        engine_thread(config, on_trigger=held) as heard,
        rig_for(config) as rig,
        control_of(config) as control,
    ):
        send(rig, volleys(2))
        heard.until("trigger", lambda header: header["seq"] == 3)
        assert held.has_begun.wait(30)
        (warning,) = control.disarm("volley")["warnings"]
        held.release.set()
        assert [result for _, result, _ in deliveries(heard, 4)] == ["confirmed"] * 2 + [
            "failed",
            "confirmed",
        ]
    assert warning.startswith("callback is still busy")


def test_the_trip_takes_back_what_waits():
    config, held = tables(trigger=[PATIENT], safety={"trip_per_minute": 3}), Held()
    with engine_thread(config, on_trigger=held) as heard, rig_for(config) as rig:
        send(rig, (items := volleys(5))[:3])
        assert held.has_begun.wait(30)
        send(rig, items[3:])
        heard.until("control")
        held.release.set()
        assert [result for _, result, _ in deliveries(heard, 3)] == ["confirmed", "failed", "failed"]
    assert held == [0]


def test_a_rig_that_is_faster_than_real_time_meets_the_trip_and_a_replay_follows(tmp_path):
    """On its own clock it sends six volleys a minute."""
    config = tables(trigger=[PATIENT], safety={"trip_per_minute": 7}, record={"folder": str(tmp_path)})
    with engine_thread(config) as heard, rig_for(config) as rig:
        send(rig, volleys(10, apart_s=10))
        assert heard.until("status", lambda status: status["tripped"])["disarmed_by"] == "trip"
        rig.end()
        heard.until("end")
    assert outcomes(heard) == 7 * ["fired"] + ["tripped"] + 2 * ["disarmed"]
    assert [own[-1] for own in replayed(tmp_path)] == 8 * ["fired"] + 2 * ["disarmed"]


@pytest.mark.parametrize(("early_s", "outcome"), [(0.02, "fired"), (5.0, "tripped")])
def test_a_trigger_that_jitter_brings_just_within_the_minute_waits_and_does_not_trip(early_s, outcome):
    gate, now_s = Gate(lambda _: 0.0, SafetySettings(trip_per_minute=1)), time.perf_counter()
    gate.safety_of().count(now_s - 60 + early_s)
    assert gate.admit("fired", 0.0, 1.0, now_s + 0.5) == outcome
    assert (time.perf_counter() >= now_s + early_s) == (outcome == "fired")


@pytest.mark.parametrize(("lockout_s", "then"), [(0.03, "fired"), (9.0, "locked_out")])
def test_the_shared_lock_out_holds_on_the_wall_clock_and_its_last_moments_are_waited_out(lockout_s, then):
    config = tables(trigger=[PATIENT], safety={"lockout_s": lockout_s})
    with engine_thread(config) as heard, rig_for(config) as rig:
        send(rig, volleys(4, apart_s=10))
        rig.end()
        heard.until("end")
    assert outcomes(heard) == ["fired", *3 * [then]]
    assert all(np.diff([own["sent_unix_s"] for own in heard.headers("trigger")]) >= lockout_s)


@pytest.mark.slow
@pytest.mark.parametrize("has_output", [False, True])
def test_a_fast_rehearsal_keeps_to_the_wall_clock_only_if_it_drives_an_output(
    tmp_path, monkeypatch, has_output
):
    lamp = type("Lamp", (), {"deliver": lambda *_: True, "close": lambda _: None})
    monkeypatch.setitem(OUTPUTS, "lamp", lamp)
    (tmp_path / "trains.txt").write_text(2 * "1 11 21 31 41 51 61 71 81 91\n")
    source = {"kind": "file", "path": str(tmp_path / "trains.txt"), "speed": 0, "chunk_s": 5.0}
    config = tables(source=source, trigger=[PATIENT], safety={"trip_per_minute": 7})
    engine = Engine(load_config(config | ({"lamp": {}} if has_output else {})))
    engine.run(once=True)
    assert (engine.status["rules"][0]["fired"] == 7) == (engine.status["disarmed_by"] == "trip") == has_output


def test_with_recording_off_no_rule_can_be_armed_that_must_be_recorded():
    config = tables(trigger=[PATIENT], safety={"disarm_on_record_failure": True})
    with engine_thread(config) as heard, rig_for(config) as rig, control_of(config) as control:
        with pytest.raises(UserError, match=r"recording is off, and safety\.disarm_on_record_failure is set"):
            control.arm()
        send(rig, volleys(1))
        assert heard.until("decision")["outcome"] == "disarmed"
        assert any("no rule can be armed" in text for text in control.status()["warnings"])


def test_an_arm_that_was_asked_for_before_a_disarm_does_not_undo_it():
    config = tables(trigger=[PATIENT])
    with engine_thread(config), control_of(config) as control:
        asked_s = control._request("ping")["clock_s"]
        control.disarm()
        with pytest.raises(UserError, match="a disarm came after"):
            control._request("arm", asked_s=asked_s)
        assert control.arm()["rules"][0]["armed"]


LONG = {
    "a step": lambda rig: rig.send_spikes([], [], 8, 90_000.0),
    "an end": lambda rig: rig.end(90_000.0),
    "edges": lambda rig: rig.send_events(1 + 0.01 * np.arange(10**6), np.zeros(10**6), np.ones(10**6)),
}


@pytest.mark.slow
@pytest.mark.parametrize("message", LONG)
def test_no_message_keeps_the_loop_from_a_disarm_or_from_stopping(message, monkeypatch):
    """Each would take minutes."""
    monkeypatch.setattr("synchroscope.stream._engine.run._DRAIN_S", 0.01)
    config = tables(trigger=[PATIENT], features={"bin_s": 0.01}, blanking={"after_ttl_s": 0.001})
    with engine_thread(config) as heard, rig_for(config) as rig, control_of(config) as control:
        send(rig, blocks(firing(8, 0, 0), 8, 1, 1.0))
        LONG[message](rig)
        heard.until("gap" if message == "edges" else "features", lambda header: header["start_s"] > 2)
        reply = control.disarm()
        assert (reply["rules"][0]["armed"], reply["disarmed_by"]) == (False, None)
        assert reply["time_s"] < 90_000


def test_a_source_that_fails_ends_the_run_with_its_cause_on_record(tmp_path, monkeypatch):
    rig = type(
        "Rig", (), {"description": "a lab's rig", "read": lambda *_: sys.exit(3), "close": lambda _: 0}
    )
    monkeypatch.setattr("synchroscope.stream._engine.engine.open_source", lambda *_: rig())
    with pytest.raises(UserError, match=r"a lab's rig failed: SystemExit\(3\)"):
        Engine(load_config(tables(record={"folder": str(tmp_path)}))).run()
    assert warnings(Heard(open_recording(tmp_path).messages()), "SystemExit")
