from contextlib import closing

import numpy as np
import pytest

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Break, Events, Notice, SpikeBlock, Voltage
from synchroscope.stream.sources._intan import IntanSource
from synchroscope.stream.sources._kinds import check_source
from tests.stream.piped import piped
from tests.stream.sources.plugins import only, read_until
from tests.stream.sources.rhx_server import Rhx, value


def connected(rhx, source):
    return read_until(source, lambda _: rhx.is_read())


def read_to(source, stop):
    return read_until(
        source, lambda items: any(v.first_sample + len(v.samples) == stop for v in only(Voltage, items))
    )


def says(source, words):
    return read_until(source, lambda items: any(words in notice.text for notice in only(Notice, items)))


def samples_in(items, names):
    numbers = []
    for chunk in only(Voltage, items):
        indices = range(chunk.first_sample, chunk.first_sample + len(chunk.samples))
        expected = [[0.195 * (value(name.lower(), index) - 32_768) for name in names] for index in indices]
        np.testing.assert_allclose(chunk.samples * chunk.uv_per_unit, expected)
        assert chunk.channel_names == tuple(names)
        numbers += indices
    return numbers


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rig", "channels", "names", "rate_hz"),
    [
        ({}, None, ["A-000", "A-001", "A-002", "B-000", "B-001"], 30_000),
        ({"version": "3.5.0"}, [3, "0-1"], ["B-000", "A-000", "A-001"], 30_000),
        ({"controller": "RecordUSB2", "rate": "3333"}, ["b-001", "A-002"], ["B-001", "A-002"], 10_000 / 3),
    ],
)
def test_voltage_and_digital_edges(rig, channels, names, rate_hz):
    with Rhx(**rig) as rhx, closing(IntanSource(rhx.address, channels=channels)) as source:
        connected(rhx, source)
        rhx.write(0, 1)
        rhx.write(128, 2)
        items = read_to(source, 384)
        assert "press Connect" in source.diagnosis()[-1]
    assert samples_in(items, names) == list(range(384))
    assert {chunk.sample_rate_hz for chunk in only(Voltage, items)} == {rate_hz}
    edges = np.hstack([[e.time_s * rate_hz, e.line, e.state] for e in only(Events, items)])
    np.testing.assert_allclose(edges, [[200, 300], [1, 1], [1, 0]])
    assert rhx.blocks_per_write == 1
    assert all("tcp" in line or "clearall" in line for line in rhx.heard if not line.startswith("get"))


def test_a_wrapped_index_goes_on_a_jump_is_a_gap_and_a_step_back_a_new_run():
    with Rhx() as rhx, closing(IntanSource(rhx.address, channels=[0])) as source:
        connected(rhx, source)
        rhx.write(2**32 - 200, 3)
        rhx.write(2**32 + 1000, 1)
        items = read_to(source, 2**32 + 1128)
        assert samples_in(items, ["A-000"]) == [2**32 + i for i in (*range(-200, 184), *range(1000, 1128))]
        assert not only(Break, items)
        rhx.write(0, 1)
        assert [type(item) for item in only(Break | Voltage, read_to(source, 128))] == [Break, Voltage]


@pytest.mark.slow
@pytest.mark.parametrize("removed", [None, "a-000.tcpdataoutputenabled"])
def test_outputs_that_the_operator_changes_disarm_and_are_set_again(removed):
    with Rhx() as rhx, closing(IntanSource(rhx.address, channels=[0])) as source:
        connected(rhx, source)
        with rhx.lock:
            rhx.enabled = (rhx.enabled | {"a-001.tcpdataoutputenabled"}) - {removed}
            if not removed:
                rhx.write(0, 2)
        items = says(source, "were changed")
        assert [change.changes_channels for change in only(Break | Voltage, items)] == [True]
        read_until(source, lambda _: "a-001.tcpdataoutputenabled" not in rhx.enabled and rhx.is_read())
        rhx.write(256, 1)
        assert samples_in(read_to(source, 384), ["A-000"]) == list(range(256, 384))


@pytest.mark.slow
def test_the_sockets_are_drained_while_the_loop_and_the_commands_stall(monkeypatch):
    monkeypatch.setattr("synchroscope.stream.sources._threaded._MAX_BYTES", 2**20)
    monkeypatch.setattr("synchroscope.stream._wire.intan._TIMEOUT_S", 0.3)
    with Rhx(runmode="Run") as rhx, closing(IntanSource(rhx.address)) as source:
        says(source, "writes only every 43 ms")
        connected(rhx, source)
        rhx.responsive.clear()
        blocks = np.frombuffer(rhx.blocks(0, 1) * 16_000, np.uint32).reshape(16_000, -1).copy()
        blocks[:, 1::4] = np.arange(128 * 16_000).reshape(-1, 128)
        rhx.waveform.client.sendall(blocks.tobytes())  # 33 MB, far more than the system would hold.
        items = read_to(source, 128 * 16_000)
        assert only(Voltage, items)[0].first_sample > 0
        read_until(source, lambda more: any("does not answer" in n.text for n in only(Notice, items + more)))
        rhx.runmode = "Stop"
        rhx.responsive.set()
        read_until(source, lambda _: rhx.blocks_per_write == 1)  # On the same connection.


@pytest.mark.slow
def test_spikes_become_trains_on_the_clock_of_the_waveforms():
    with Rhx("3.5.0") as rhx, closing(IntanSource(rhx.address, "spikes", ["B-000", "A-001"])) as source:
        connected(rhx, source)
        rhx.write(0, 1, [("B-000", 90, 1), ("A-001", 0, 1), ("A-001", 50, 0x80), ("A-002", 60, 1)])
        rhx.write(128, 1, [("A-001", 120, 1)])
        rhx.write(256, 1, [("B-000", 380, 2)])
        items = read_until(source, lambda items: sum(len(b.time_s) for b in only(SpikeBlock, items)) == 4)
        rhx.write(384, 4, [("A-001", 10, 1)])
        rhx.write(896, 1)
        items += says(source, "1 spikes came too late")
        rhx.write(0, 1, [("A-001", 30, 1)])
        items += read_until(source, lambda items: any(len(b.time_s) for b in only(SpikeBlock, items)))
    heard = piped({}, items)
    spikes = heard.table("spikes")
    assert [(round(30_000 * row["time_s"]), row["train"]) for row in spikes] == [
        *[(0, 1), (90, 0), (120, 1), (380, 0)],
        (30, 1),
    ]
    assert [epoch["train_labels"] for epoch in heard.headers("epoch")] == [["B-000", "A-001"]] * 2
    assert [gap["cause"] for gap in heard.headers("gap")] == ["break"]
    assert not any(own.endswith("enabled") for own in rhx.enabled if not own.startswith("digital"))


@pytest.mark.slow
def test_it_goes_on_when_the_program_has_been_restarted():
    first, second = Rhx(), Rhx("3.5.0")
    second.commands.port = first.commands.port
    with closing(IntanSource(first.address, channels=[0])) as source:
        with first:
            connected(first, source)
            first.write(1280, 1)
            read_to(source, 1408)
        says(source, "press Connect")
        with second:
            connected(second, source)
            second.write(0, 1)
            items = read_to(source, 128)
    assert [change.changes_channels for change in only(Break, items)] == [False]
    assert samples_in(items, ["A-000"]) == list(range(128))


@pytest.mark.slow
def test_what_stands_in_the_way_is_explained():
    rhx = Rhx()
    with closing(IntanSource(rhx.address, channels=["C-000"])) as source:
        says(source, "press Connect")
        with rhx:
            says(source, "A-000 to B-001")
            assert rhx.enabled == {"b-001.tcpdataoutputenabledlow"}
            rhx.waveform.status = lambda: "Connected"
            rhx.waveform.read = bytes
            says(source, "another program")


@pytest.mark.parametrize("keys", [{"address": "rig"}, {"channels": ["A-000", 1]}, {"channels": ["A-1"]}])
def test_bad_settings_are_refused(keys):
    with pytest.raises(UserError, match=f"source.{next(iter(keys))}"):
        check_source({"kind": "intan", **keys})
