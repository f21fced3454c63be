"""The control socket."""

import json
import queue
import tomllib
from contextlib import closing

import pytest
import zmq

from synchroscope.stream import Engine, Simulator, UserError, load_config, open_recording
from synchroscope.stream._engine.control_server import ControlServer
from synchroscope.stream._wire.control import curve_pair, send_datagram
from synchroscope.stream.client import Control
from tests.live import Heard, engine_thread, tables
from tests.stream.piped import (
    VOLLEY,
    blocks,
    chunks,
    decisions,
    firing,
    whole,
)
from tests.stream.wired import PATIENT, replayed, rig_for, send
from tests.support import wait_for

KEY = "correct horse battery staple"


@pytest.mark.slow
def test_control_changes_a_running_engine_and_the_callback_hears_triggers():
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


@pytest.mark.slow
def test_arming_while_the_engine_compiles_is_in_the_record(tmp_path, monkeypatch):
    config = tables(trigger=[{**PATIENT, "armed": False}], record={"folder": str(tmp_path)})

    def arm(_):
        with Control.of_engine(config["publish"]["address"], timeout_s=30) as control:
            control.arm()
        yield

    monkeypatch.setattr("synchroscope.stream._engine.run.warm_up", arm)
    with engine_thread(config) as heard, rig_for(config) as rig:
        send(rig, blocks(firing(8, 0, 0, [1.5]), 8, 2, 1.0))
        heard.until("trigger")
        heard.until("decision")
    assert replayed(tmp_path) == decisions(heard)


def test_control_beyond_loopback_needs_a_key(monkeypatch):
    monkeypatch.delenv("SYNCHROSCOPE_CONTROL_KEY", raising=False)
    with pytest.raises(UserError, match="needs a key"):
        Engine(load_config(tables(control={"address": "tcp://0.0.0.0:*"}))).run()


@pytest.mark.slow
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


@pytest.mark.slow
def test_previews_change_nothing_and_the_history_comes_whole_through_its_pages(tmp_path, monkeypatch):
    monkeypatch.setattr("synchroscope.stream._engine.commands._PAGE_MESSAGES", 3)
    config = tables(trigger=[{**PATIENT, "sham_share": 0.5}], record={"folder": str(tmp_path)})
    with (
        engine_thread(config) as heard,
        rig_for(config) as rig,
        Control.of_engine(config["publish"]["address"], timeout_s=30) as control,
    ):
        send(rig, blocks(firing(16, 20, 20), 16, 20, 0.05))
        heard.until("spikes", lambda header: header["until_s"] == 20)
        assert control.preview_level("volley", 0.9) is None
        warning = control.preview_level("volley", 0.07)
        assert "volley" in warning
        assert control.status()["rules"][0]["level"] == 0.7
        config_toml, messages = control.history()
        assert control.set_level("volley", 0.07)["warnings"] == [warning]
        with pytest.raises(UserError, match="level needs name and value"):
            control._request("level", name="volley")
    assert len(messages) > 10
    assert Heard(messages).table("spikes")["time_s"].tolist() == heard.table("spikes")["time_s"].tolist()
    recording = open_recording(tmp_path)
    assert recording.table("control")["command"].tolist() == ["level"]
    assert config_toml == recording.config_toml
    assert isinstance(tomllib.loads(config_toml)["trigger"][0]["seed"], int)


@pytest.mark.parametrize("key", [None, KEY])
def test_a_disarm_beats_an_arm_that_waited_with_it_and_a_datagram_needs_the_key(monkeypatch, key):
    monkeypatch.setenv("SYNCHROSCOPE_CONTROL_KEY", key or "")
    handled = []
    with closing(ControlServer("tcp://127.0.0.1:*")) as server, Control(server.address) as control:
        control._socket.send_json({"v": 1, "command": "arm"})
        wait_for(lambda: server.is_asked)
        for command, name, keys in [
            ("disarm", "right", control._keys),
            ("disarm", "wrong", curve_pair(KEY + "!")),
            ("arm", "not by datagram", control._keys),
        ]:
            send_datagram(
                server.address, json.dumps({"v": 1, "command": command, "name": name}).encode(), keys
            )
        server.answer(lambda request: handled.append((request.command, request.name)) or {})
    assert handled == [("arm", None), ("disarm", "right")]


def test_a_change_with_no_deadline_expires_in_a_stall_but_a_disarm_and_a_question_do_not(monkeypatch):
    monkeypatch.setattr("synchroscope.stream._engine.control_server._HANDED_OVER_S", 60)
    with closing(ControlServer("tcp://127.0.0.1:*")) as server, Control(server.address) as control:

        def is_obeyed(command):
            control._socket.send_json({"v": 1, "command": command})
            wait_for(lambda: server.is_asked)
            server.answer(lambda _: {})
            return control._socket.recv_json()["ok"]

        assert is_obeyed("arm")
        server._looked_at_s -= 10
        assert list(map(is_obeyed, ["arm", "note", "disarm", "status"])) == [False, False, True, True]
