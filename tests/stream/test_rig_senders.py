import json
from contextlib import closing

import flatbuffers
import numpy as np
import pytest
import zmq
from flatbuffers import number_types

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Break, Events, Voltage
from synchroscope.stream._wire.sockets import open_socket
from synchroscope.stream.sources._falcon import FalconSource
from synchroscope.stream.sources._open_ephys import OpenEphysSource, heartbeat_address
from synchroscope.stream.sources._stand_ins.open_ephys import FalconSender, OpenEphysSender
from tests.stream.sources.plugins import only, read_until
from tests.support import free_address, wait_for

PROTOCOLS = [(OpenEphysSender, OpenEphysSource), (FalconSender, FalconSource)]
CHUNK = np.array([[1, -3], [2, -4], [5, 6]], np.int16)


@pytest.mark.parametrize(("sender_type", "source_type"), PROTOCOLS)
def test_all_that_was_sent_before_closing_arrives_in_microvolts(sender_type, source_type):
    counts = np.random.default_rng(0).integers(-2000, 2000, (7001, 5), np.int16)
    with closing(sender_type(free_address())) as sender:
        assert not sender.wait_for_engine(0.01)
        with pytest.raises(UserError, match="in use"):
            sender_type(sender.address)
        source = source_type(sender.address)
        assert sender.wait_for_engine(30)
        sender.send_events(np.array([5, 699, 700, 3000]) / 20_000, [0, 15, 0, 999], [1, 1, 0, 1])
        for first in range(0, len(counts), 700):
            sender.send_voltage(counts[first : first + 700], 20_000, first, 0.25)
    with closing(source):
        items = read_until(source, lambda items: len(only(Voltage, items)) == 11)
    np.testing.assert_array_equal(np.concatenate([v.samples for v in only(Voltage, items)]), counts / 4)
    edges = np.hstack([[e.time_s * 20_000, e.line, e.state] for e in only(Events, items)])
    np.testing.assert_allclose(edges, [[5, 699, 700], [0, 15, 0], [1, 1, 0]])


@pytest.mark.parametrize(("sender_type", "source_type"), PROTOCOLS)
def test_a_break_arrives_as_a_restart(sender_type, source_type):
    with (
        closing(sender_type(free_address())) as sender,
        closing(source_type(sender.address, [0, 1])) as source,
    ):
        assert sender.wait_for_engine(30)
        sender.send_voltage(CHUNK, 30_000, 0)
        sender.send_voltage(CHUNK, 30_000, 3)
        sender.send_break("the next sweep")
        sender.send_voltage(CHUNK, 30_000, 6)
        items = read_until(source, lambda items: len(only(Voltage, items)) == 3)
    assert [type(item) for item in items] == [Voltage, Voltage, Break, Voltage]


def first_messages(sender, n_messages):
    with open_socket(zmq.SUB) as socket:
        socket.subscribe(b"")
        socket.connect(sender.address)
        assert sender.wait_for_engine(30)
        sender.send_events([101 / 30_000], [2], [1])
        sender.send_voltage(CHUNK, 30_000, 100)
        return [socket.recv_multipart() for _ in range(n_messages)]


def test_open_ephys_bytes():
    with closing(OpenEphysSender(free_address())) as sender:
        event, _, row = first_messages(sender, 3)
    assert (event[0], event[2]) == (b"EVENT\0", bytes([2, 1, 4, 0, 0, 0, 0, 0, 0, 0]))
    assert (row[0], np.frombuffer(row[2], "<f4").tolist()) == (b"DATA\0", [-3, -4, 6])
    header = json.loads(row[1])
    assert (header["message_num"], header["type"], header["data_size"]) == (3, "data", 12)
    assert header["content"].items() >= {"channel_num": 1, "num_samples": 3, "sample_num": 100}.items()


def test_the_flatbuffers_runtime_reads_falcon_bytes():
    with closing(FalconSender(free_address())) as sender:
        ((frame,),) = first_messages(sender, 1)
    table = flatbuffers.Table(frame, int.from_bytes(frame[:4], "little"))
    assert table.GetVectorAsNumpy(number_types.Float32Flags, table.Offset(4)).tolist() == [1, 2, 5, -3, -4, 6]
    assert table.GetVectorAsNumpy(number_types.Uint16Flags, table.Offset(6)).tolist() == [0, 4, 4]
    assert table.String(table.Pos + table.Offset(8)) == b"synchroscope"
    assert [table.GetSlot(slot, 0, number_types.Uint32Flags) for slot in (10, 12, 20)] == [2, 3, 30_000]
    assert [table.GetSlot(slot, 0, number_types.Uint64Flags) for slot in (14, 18)] == [100, 1]


def sender_with_both_ports():
    sender = OpenEphysSender(free_address())
    return sender.close() if sender._heartbeats is None else sender


def test_heartbeats_are_answered():
    with closing(wait_for(sender_with_both_ports)) as sender, open_socket(zmq.REQ) as client:
        client.connect(heartbeat_address(sender.address))
        client.send_json({"application": "test", "uuid": "1", "type": "heartbeat"})
        wait_for(lambda: sender.send_voltage(CHUNK, 30_000, 0) or client.poll(0))
        assert client.recv() == b"heartbeat received"
