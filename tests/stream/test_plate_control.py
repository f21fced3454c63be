"""The gate, the control socket and the commands, on a plate."""

import json
import logging
import threading
import time
from contextlib import closing
from functools import partial

import numpy as np
import pytest
import zmq

from synchroscope.stream import UserError, load_config
from synchroscope.stream._core.settings import SafetySettings
from synchroscope.stream._loop.loop import Loop
from synchroscope.stream._outputs.gate import Gate
from synchroscope.stream.client import Control, Subscriber
from tests.live import Heard, command_here, engine_thread, tables, write_config
from tests.stream.outputs.network_events import NetworkEvents
from tests.stream.piped import blocks, firing
from tests.stream.sources.plugins import bound
from tests.stream.wired import PATIENT, rig_for, send
from tests.support import free_address

PLATE = {"channels_per_well": 4, "columns": 3, "rows": 1}


@pytest.fixture
def clock(monkeypatch):
    """The gate's wall clock, on which it cannot sleep."""
    clock = type("Clock", (), {"now_s": 100.0, "monotonic": time.monotonic})
    clock.perf_counter = lambda: clock.now_s
    monkeypatch.setattr("synchroscope.stream._outputs.gate.time", clock)
    return clock


@pytest.mark.parametrize("safety", [{"lockout_s": 60}, {"trip_per_minute": 1}])
@pytest.mark.parametrize(("then", "outcome"), [("due", "fired"), ("late", "stale"), ("disarm", "disarmed")])
def test_a_decision_that_is_just_too_soon_is_held_while_other_wells_fire(clock, safety, then, outcome):
    gate, settled = Gate(lambda _: 0.0, SafetySettings(**safety), is_plate=True), []
    hold = partial(gate.hold, depth_s=0.0, max_lag_s=0.5, settle=settled.append)
    gate.safety_of("A1").count(clock.now_s - 59.9)
    gate.safety_of("A3").count(clock.now_s - 50)
    assert hold("volley", "fired", well="A1")
    assert hold("other", "limit", well="A1")
    assert not hold("volley", "fired", well="A2")
    assert not hold("volley", "fired", well="A3")
    assert gate.admit("fired", 0.0, 0.5, clock.now_s, "A2") == "fired"
    assert gate.admit("fired", 0.0, 0.5, clock.now_s, "A3") == (
        "locked_out" if "lockout_s" in safety else "tripped"
    )
    clock.now_s += 0.09
    gate.disarm(None, "A2")
    gate.release()
    assert settled == []
    if then == "disarm":
        gate.disarm("volley", "A1")
    clock.now_s += 0.5 if then == "late" else 0.02
    gate.release()
    assert (settled, gate.is_holding) == ([outcome, "limit"], False)


def armed(reply):
    return [name for name, own in reply["well_states"].items() if own["rules"]["volley"].get("armed")]


def test_wells_are_armed_set_and_disarmed_alone_and_stimulated_on_their_own_lines(caplog):
    caplog.set_level(logging.INFO, "synchroscope")
    with NetworkEvents(free_address()) as plugin:
        ttl = {"address": plugin.address, "lines": {"A1": 5, "A2": 6, "A3": 7}, "max_delay_s": 30}
        config = tables(plate=PLATE, trigger=[PATIENT | {"armed": False}], ttl=ttl | {"reply_timeout_s": 30})
        address = config["publish"]["address"]
        with (
            engine_thread(config) as heard,
            rig_for(config) as rig,
            Control.of_engine(address, timeout_s=30) as control,
            Subscriber(address, "trigger", well="A3") as own,
        ):
            with pytest.raises(UserError, match="'B1', which is no well"):
                control.arm(well=["A2", "B1"])
            with pytest.raises(UserError, match="no well"):
                control.arm(well=[])
            assert armed(control.arm(well="A1,A3")) == ["A1", "A3"]
            states = control.set_level("volley", 0.9, "A3")["well_states"]
            assert [well["rules"]["volley"]["level"] for well in states.values()] == [0.7, 0.7, 0.9]
            while not own._socket.poll(20):  # Its status shows that it has joined.
                pass
            send(rig, blocks(firing(12, 0, 0, [1.5], jitter_s=0.0001), 12, 3, 1.0))
            while len(heard.headers("delivery")) < 2:
                heard.until("delivery")
            assert sorted(header["well"] for header in heard.headers("delivery")) == ["A1", "A3"]
            assert sorted(line for line, state in plugin.commands if state) == [5, 7]
            (seq,) = (header["seq"] for header in heard.headers("trigger") if header["well"] == "A3")
            assert own.receive(30).header["seq"] == seq
            assert own.receive(0) is None

            shown = command_here("status", "--control", control.address).stdout
            assert "volley: ARMED in all 3 wells but A2; spike_sync above 0.7 to 0.9; 2 fired" in shown
            shown = command_here("status", "--control", control.address, "--well", "A2").stdout
            assert "volley: disarmed, spike_sync above 0.7, 0 fired" in shown
            refused = command_here("disarm", "--engine", address, "--well", "a1")
            assert (refused.returncode, "NOTHING was disarmed" in refused.stderr) == (1, True)
            asked_s = control._request("ping")["clock_s"]
            with pytest.raises(UserError, match="ONLY A1 disarmed, and NOT B1"):
                control.disarm(well=["A1", "B1"])
            for well in ("A1", None):
                with pytest.raises(UserError, match="a disarm came after"):
                    control._request("arm", well=well, asked_s=asked_s)
            assert armed(control._request("arm", well="A2", asked_s=asked_s)) == ["A2", "A3"]
            with pytest.raises(UserError, match="whole plate"):
                control._request("note", text="drug in", well="A1")
            assert armed(control.disarm()) == []
    assert "wells A1, A3: arm" in caplog.messages


def test_an_older_engine_is_never_asked_to_arm_one_well():
    asked = []

    def serve(socket):
        while "disarm" not in asked and socket.poll(30_000):
            asked.append(json.loads(socket.recv())["command"])
            socket.send_json({"v": 1, "ok": True, "clock_s": 1.0, "warnings": []})

    with bound(zmq.REP, address := free_address()) as socket, Control(address, timeout_s=30) as control:
        (engine := threading.Thread(target=serve, args=[socket])).start()
        for change in (
            control.arm,
            partial(control.set_level, "volley", 0.1),
            partial(control.propose, "own"),
        ):
            with pytest.raises(UserError, match="older release"):
                change(well="A1")
        assert "holds for all" in control.disarm(well="A1")["warnings"][0]
        engine.join()
    assert set(asked) == {"ping", "disarm"}


def test_a_test_pulse_goes_to_the_well_that_is_named(tmp_path):
    with NetworkEvents(free_address()) as plugin:
        ttl = {"address": plugin.address, "lines": {"A2": 6}, "max_delay_s": 30, "reply_timeout_s": 30}
        path = write_config(tmp_path, tables(plate=PLATE, trigger=[PATIENT | {"wells": ["A2"]}], ttl=ttl))
        assert "name the well with --well" in command_here("pulse", path, "--yes").stderr
        assert "no entry for well A1" in command_here("pulse", path, "--yes", "--well", "A1").stderr
        assert "confirmed" in command_here("pulse", path, "--yes", "--well", "A2").stdout
    assert [line for line, state in plugin.commands if state] == [6]


def test_a_well_that_waits_for_its_lock_out_delays_no_other_and_loses_no_trigger(clock):
    """A1 fires twice, a moment apart on the wall clock, and then A2 once."""
    spikes = np.concatenate(
        [[4 * [time_s], first + np.arange(4)] for time_s, first in [(1, 0), (3, 0), (5, 4)]], 1
    )
    config = {"plate": PLATE, "trigger": [PATIENT], "safety": {"lockout_s": 0.15}}
    *early, last = blocks((spikes[0] + 1e-4 * spikes[1], spikes[1].astype(int)), 12, 8, 1.0)
    heard = Heard()
    gate = Gate(lambda _: 0.0, SafetySettings(lockout_s=0.15), is_plate=True)
    with closing(Loop(load_config(config), heard.append, None, gate)) as loop:
        for block in early:
            loop.update(block)
        assert [own["well"] for own in heard.headers("trigger")] == ["A1", "A2"]
        clock.now_s += 0.15
        loop.update(last)
    assert [(own["well"], own["outcome"]) for own in heard.headers("decision")] == [
        (well, "fired") for well in ("A1", "A2", "A1")
    ]
