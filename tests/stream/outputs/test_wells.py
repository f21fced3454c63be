"""Each well's trigger reaches its own line, and no well holds up or spoils another's."""

import socket
import threading
import time
from contextlib import closing

import numpy as np
import pytest
from pythonosc.osc_message import OscMessage

from synchroscope.stream import UserError, load_config
from synchroscope.stream._config import check_wells
from synchroscope.stream._core.safety import Safety
from synchroscope.stream._core.settings import BlankingSettings, SafetySettings
from synchroscope.stream._outputs.kinds import open_output, output_warnings
from synchroscope.stream._outputs.mqtt_summary import RecentMeans
from synchroscope.stream._outputs.thread import OutputThread
from synchroscope.stream._outputs.user_code import CallbackOutput
from synchroscope.stream._wire.format import TABLES, Message
from synchroscope.stream._wire.messages import EpochHeader, GapHeader, SelectionHeader, WellFacts
from tests.stream.outputs.board import Board
from tests.stream.outputs.mosquitto import broker, listener
from tests.stream.outputs.network_events import NetworkEvents
from tests.stream.outputs.reports import reports, results, trigger
from tests.stream.outputs.test_serial import HANDSHAKE
from tests.stream.sources.rhx_server import Rhx
from tests.stream.sources.spikeglx_server import SpikeGlx
from tests.support import free_address, free_port, wait_for

WELLS = [f"{row}{column}" for row in "ABCDEFGH" for column in range(1, 13)]
PLATE = {"wells": {"A1": ["0-3"], "A2": ["4-7"]}}
RULES = [{"name": "volley", "above": 0.7}, {"name": "burst", "above": 0.9, "wells": ["A2"]}]


def opened(table, **keys):
    return closing(open_output(table, {"max_delay_s": 30, **keys}, is_plate=True))


def test_all_wells_at_once_raise_their_own_lines_and_the_default_line_is_left_alone():
    lines = {well: i + 2 for i, well in enumerate(WELLS)} | {"A1": {"volley": 2, "burst": 200}}
    with NetworkEvents(free_address()) as plugin:
        with opened("ttl", address=plugin.address, lines=lines, pulse_s=60, reply_timeout_s=30) as output:
            for well in WELLS:
                output.send(trigger(well=well))
            output.send(trigger("burst", well="A1"))
            found = reports(output, 97)
        assert sorted(line for line, state in plugin.commands if state) == [*range(2, 98), 200]
        assert (1, 0) not in plugin.commands
    assert sorted((own.well, own.result) for own in found) == [
        (w, "confirmed") for w in sorted([*WELLS, "A1"])
    ]


@pytest.mark.parametrize(
    ("table", "keys", "expected"),
    [
        ("serial", {"sends": {"A1": "a", "A2": {"volley": "b"}}, "boot_s": 0}, b"ba"),
        ("pulse_pal", {"channels": {"A1": 4, "A2": 2}, "train_s": 60}, b"\xd5\x4d\x02\xd5\x4d\x08"),
    ],
)
def test_a_serial_device_gets_each_wells_bytes(tmp_path, table, keys, expected):
    with Board(tmp_path / "tty", HANDSHAKE) as board, opened(table, port=board.port, **keys) as output:
        for well in ("A2", "B9", "A1"):
            output.send(trigger(well=well))
            assert results(output, 1) == ["failed" if well == "B9" else "unconfirmed"]
        wait_for(lambda: board.received.endswith(expected))


def test_spikeglx_and_intan_take_each_wells_line_and_key():
    with SpikeGlx() as server, opened("spikeglx", address=server.address, lines={"A1": 0, "A2": 3}) as output:
        output.send(trigger(well="A2"))
        wait_for(lambda: "NIDOSET Dev1/port0/line3 8" in server.asked("NIDOSET"))
    with Rhx(runmode="Run") as rhx, opened("intan", address=rhx.address, keys={"A2": "F3"}) as output:
        output.send(trigger(well="A2"))
        assert (results(output, 1), rhx.pressed) == (["unconfirmed"], ["f3"])


def test_an_osc_address_ends_in_the_well_and_holds_no_pattern():
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(30)
        with opened("osc", port=receiver.getsockname()[1]) as output:
            for well, address in {"A1": "/trigger/A1", "A* /[": "/trigger/A%2A%20%2F%5B"}.items():
                output.send(trigger(well=well))
                message = OscMessage(receiver.recv(999))
                assert (message.address, message.params) == (address, ["volley", 0.75])


def epoch(names):
    wells = {name: WellFacts([i], 0, 0.0) for i, name in enumerate(names)}
    return EpochHeader(start_s=0.0, n_trains=len(names), cause="start", wells=wells).message()


def by_well(topic, rows, **header):
    return Message(topic, {"epoch": 0, **header}, np.array(rows, [("well", "<i4"), *TABLES[topic].descr]))


@pytest.mark.slow
def test_a_broker_gets_all_wells_at_once_and_their_summaries(tmp_path):
    wells = [*WELLS, "#/+"]
    with broker(tmp_path, port := free_port()), listener(port) as heard:
        with opened("mqtt", port=port, summary_s=0.01) as output:
            output.observe(epoch(["A1", "#/+"]))
            wait_for(lambda: output.is_connected)
            for seq, well in enumerate(wells):
                output.send(trigger(seq=seq, well=well))
            output.observe(by_well("spike_sync", [(0, 0.5, 0, 1.0), (1, 0.5, 1, 0.25)], frontier_s=1.0))
            assert results(output, 97) == 97 * ["confirmed"]
            (summary,) = wait_for(lambda: heard("synchroscope/summary"))
        wait_for(lambda: [own["well"] for own in heard("synchroscope/trigger")] == wells)
    assert {name: own["spike_sync"]["mean"] for name, own in summary["wells"].items()} == {
        "A1": 1,
        "#/+": 0.25,
    }


def test_each_wells_summary_has_its_own_rows_blanking_frontier_and_epoch():
    means = RecentMeans(window_s=4.0)
    segments = [(0, 0, 4, 0.0, 0.8, 2), (1, 0, 4, 0.0, 0.8, 2), (2, 0, 6, 0.0, 0.6, 2)]
    summary = means.update(
        [
            epoch(["A1", "A2", "A3", "A4"]),
            GapHeader(1.0, 2.0, "blanked", "", well="A1").message(),
            by_well("spike_distance", segments, frontier_s=4.0),
        ]
    )
    found = [own["spike_distance"] for own in summary["wells"].values()]
    assert [own["mean"] for own in found] == pytest.approx([(0.1 + 2 * 0.6) / 3, 0.4, 0.4, None])
    assert [own["until_s"] for own in found] == [4, 4, 6, 4]
    assert "spike_distance" not in summary
    wells = means.update([SelectionHeader("A2", [1], 1, 4.0, 4.0).message()])["wells"]
    assert [own["spike_distance"]["mean"] for own in wells.values()] == [
        found[0]["mean"],
        None,
        found[2]["mean"],
        None,
    ]


def test_a_well_that_waits_for_its_lock_out_and_floods_the_queue_holds_up_no_other():
    called, locked = [], Safety(SafetySettings(lockout_s=3000))
    locked.count(time.perf_counter())
    with closing(
        OutputThread("callback", CallbackOutput(lambda own: called.append(own.header["well"])))
    ) as output:
        for _ in range(257):
            output.send(trigger(well="A1"), safety=locked)
        for well in 3 * WELLS[1:]:
            output.send(trigger(well=well))
        assert [own.well for own in reports(output, 286) if own.result == "failed"] == ["A1"]
        output.revoke(None, "A2")
        assert not output.deliveries()
        output.revoke("volley", "A1")
        assert results(output, 256) == 256 * ["failed"]
    assert sorted(called) == sorted(3 * WELLS[1:])


def test_wells_take_turns_at_a_slow_device():
    called, release = [], threading.Event()
    slow = CallbackOutput(lambda own: called.append(own.header["well"]) or release.wait(60))
    with closing(OutputThread("callback", slow)) as output:
        output.send(trigger(well="A1"))
        wait_for(lambda: called)
        for well in ("A1", "A1", "A1", "A2"):
            output.send(trigger(well=well))
        release.set()
    assert called == ["A1", "A1", "A2", "A1", "A1"]


@pytest.mark.parametrize(
    ("output", "error"),
    [
        ({"ttl": {"line": 3}}, r"ttl.lines has no entry for well A1, A2, .*write lines = \{ A1 = "),
        ({"ttl": {"lines": {"volley": 1, "burst": 2}}}, "on a plate it goes by well"),
        ({"spikeglx": {"lines": {"A1": 1, "A2": {"volley": 2}}}}, "well A2, which trigger 'burst' serves"),
        ({"ttl": {"lines": {"A1": 1, "A2": {"voley": 2}}}}, "ttl.lines.A2 names 'voley'"),
        ({"ttl": {"lines": {"A1": 1, "A2": 2, "A3": 3}}}, "'A3', which is no well"),
        ({"ttl": {"lines": {"A1": 1, "A2": {"volley": 2, "burst": 1}}}}, "same for the wells A1 and A2"),
        ({"intan": {"keys": {"A1": "F1", "A2": "f1"}}}, "same for the wells A1 and A2"),
        ({"pulse_pal": {"port": "COM3", "train_s": 1, "channels": {"A1": 1, "A2": 5}}}, "from 1 to 4"),
    ],
)
def test_a_mapping_that_could_stimulate_the_wrong_well_or_none_is_refused(output, error):
    with pytest.raises(UserError, match=error):
        output_warnings(
            load_config({"plate": PLATE, "trigger": RULES, **output}).outputs, {}, BlankingSettings(), True
        )


def test_wells_that_only_the_data_names_are_checked_then():
    config = load_config({"plate": {}, "trigger": RULES[:1], "ttl": {"lines": {"A1": 1, "H12": 2}}})
    check_wells(config, ["A1"])
    with pytest.raises(UserError, match="no entry for well B2,"):
        check_wells(config, ["A1", "B2"])
    with pytest.raises(UserError, match="no entry for the wells"):
        load_config({"plate": {}, "trigger": RULES[:1], "ttl": {}})


def test_texts_that_a_board_could_confuse_and_blanking_that_all_wells_share_are_warned_of():
    outputs = {"serial": {"port": "COM3", "sends": {"A1": "1", "A2": "2", "A10": "10"}}}
    texts, shared = output_warnings(outputs, {}, BlankingSettings(0.01), True)
    assert ("'10', which begins with '1'" in texts, "blanking.wells" in shared) == (True, True)
    outputs = {"ttl": {"lines": {"A1": 1}}}
    assert output_warnings(outputs, {}, BlankingSettings(0.01, wells={"A1": (7,)}), True) == []
