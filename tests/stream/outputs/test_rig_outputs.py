"""OSC, SpikeGLX's digital line and Intan's key."""

import socket
import time
from contextlib import closing

import pytest
from pythonosc.osc_message import OscMessage

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.settings import BlankingSettings
from synchroscope.stream._outputs.kinds import open_output, output_warnings
from synchroscope.stream.sources._intan import IntanSource
from tests.stream.outputs.reports import reports, results, trigger
from tests.stream.sources.plugins import read_until
from tests.stream.sources.rhx_server import Rhx
from tests.stream.sources.spikeglx_server import SpikeGlx
from tests.support import wait_for


def opened(table, **keys):
    return closing(open_output(table, {"max_delay_s": 30, **keys}))


def test_osc_is_read_by_another_library_and_a_closed_port_fails():
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(30)
        with opened("osc", port=receiver.getsockname()[1]) as output:
            output.send(trigger("burst"))
            assert receiver.recv(999) == bytes.fromhex(
                "2F747269 67676572 00000000 2C736600 62757273 74000000 3F400000"
            )
            for name in ("four", "größe/*"):
                output.send(trigger(name))
                message = OscMessage(receiver.recv(999))
                assert (message.address, message.params) == ("/trigger", [name, 0.75])
            assert results(output, 3) == ["unconfirmed"] * 3
            receiver.close()
            output.send(trigger())
            assert results(output, 1) == ["failed"]


@pytest.mark.parametrize(
    ("release", "low", "high"),
    [
        (20260709, "NIDOSET Dev1/port0/line2 0", "NIDOSET Dev1/port0/line2 4"),
        (20240129, "SETDIGOUT 0 Dev1/port0/line2", "SETDIGOUT 1 Dev1/port0/line2"),
    ],
)
def test_spikeglx_raises_and_lowers_its_line(release, low, high):
    with SpikeGlx(release=release) as server:
        with opened("spikeglx", address=server.address, line=2, reply_timeout_s=30) as output:
            output.send(trigger())
            wait_for(lambda: server.asked(low.split()[0]) == [low, high, low])
        assert server.asked(low.split()[0]) == [low, high, low, low]
    assert results(output, 1) == ["confirmed"]


@pytest.mark.slow
def test_spikeglx_is_kept_awake_and_its_line_is_lowered_after_a_stall(monkeypatch):
    monkeypatch.setattr("synchroscope.stream._outputs.spikeglx._KEEP_ALIVE_S", 0.05)
    with SpikeGlx() as server, opened("spikeglx", address=server.address, line=0) as output:
        wait_for(lambda: len(server.asked("NOOP")) > 1)
        server.responsive.clear()
        output.send(trigger())
        assert results(output, 1) != ["confirmed"]
        n_before = len(server.asked("NIDOSET"))
        server.responsive.set()
        wait_for(lambda: not output.health().problem)
        assert set(server.asked("NIDOSET")[n_before:]) == {"NIDOSET Dev1/port0/line0 0"}


@pytest.mark.slow
def test_spikeglx_is_reached_again_after_its_idle_time_out(monkeypatch):
    monkeypatch.setattr("synchroscope.stream._outputs.spikeglx._KEEP_ALIVE_S", 0.3)
    with SpikeGlx() as server:
        server.idle_s = 0.1
        with opened("spikeglx", address=server.address, line=0, reply_timeout_s=30) as output:
            wait_for(lambda: "was lost" in output.health().problem)
            server.idle_s = 10
            wait_for(lambda: server.asked("NOOP"))
            output.send(trigger())
            assert results(output, 1) == ["confirmed"]


def test_a_device_that_spikeglx_refuses_is_explained():
    with SpikeGlx() as server, opened("spikeglx", address=server.address, line=0, device="Dev9") as output:
        wait_for(lambda: "spikeglx.device" in output.health().problem)
        output.send(trigger())
        assert results(output, 1) == ["failed"]


@pytest.mark.slow
def test_intan_shares_its_one_connection_and_says_when_a_key_does_nothing():
    with (
        Rhx() as rhx,
        closing(IntanSource(rhx.address)) as source,
        opened("intan", address=rhx.address, keys={"burst": "f2"}) as output,
    ):
        read_until(source, lambda _: rhx.is_read())
        output.send(trigger())
        assert "not running" in reports(output, 1)[0].detail
        rhx.runmode = "Record"
        output.send(trigger())
        output.send(trigger("burst"))
        assert results(output, 2) == ["confirmed", "unconfirmed"]
        assert "key F2" in output.health().problem
        assert rhx.pressed == ["f1", "f2"]


@pytest.mark.slow
def test_no_key_is_pressed_late_when_rhx_wakes():
    with Rhx(runmode="Run") as rhx, closing(IntanSource(rhx.address)) as source:
        with opened("intan", address=rhx.address, max_delay_s=0.05) as output:
            read_until(source, lambda _: rhx.is_read() and output.is_connected)
            rhx.responsive.clear()
            time.sleep(0.6)  # A routine question is now waiting for its answer.
            output.send(trigger())
            assert results(output, 1) == ["failed"]
            rhx.responsive.set()
        assert rhx.pressed == []


def test_a_controller_that_cannot_stimulate_is_refused():
    with Rhx(controller="RecordUSB3", runmode="Run") as rhx, opened("intan", address=rhx.address) as output:
        output.send(trigger())
        assert "cannot stimulate" in reports(output, 1)[0].detail
        assert rhx.pressed == []


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ("osc", {"port": 0}),
        ("osc", {"path": "trigger", "port": 9000}),
        ("serial", {"send": "", "port": "COM3"}),
        ("serial", {"sends": {"a": "€"}, "port": "COM3"}),
        ("pulse_pal", {"channel": 5, "port": "COM3", "train_s": 1}),
        ("pulse_pal", {"train_s": 0, "port": "COM3"}),
        ("spikeglx", {"device": "Dev1 1\nSTOPRUN", "line": 0}),
        ("spikeglx", {"line": 32}),
        ("intan", {"key": "f1;set runmode stop"}),
    ],
)
def test_bad_settings_are_refused(table, keys):
    with pytest.raises(UserError, match=f"{table}.{next(iter(keys))}"):
        output_warnings({table: keys}, {}, BlankingSettings())
