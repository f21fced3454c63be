from contextlib import closing

import flatbuffers
import numpy as np
import pytest
import zmq

from synchroscope.stream._core.items import Break, Events, Malformed, Notice, Voltage
from synchroscope.stream.sources._falcon import FalconDecoder, FalconSource
from tests.stream.sources.plugins import bound, falcon_block, feed, mutate, only, read_until, signal, starts
from tests.support import free_address

VECTOR = bytes.fromhex("""
    1c 00 00 00 00 00 16 00 30 00 04 00 08 00 0c 00
    10 00 14 00 00 00 1c 00 24 00 18 00 16 00 00 00
    3c 00 00 00 30 00 00 00 24 00 00 00 02 00 00 00
    02 00 00 00 30 75 00 00 00 00 00 00 00 00 f8 3f
    01 00 00 00 00 00 00 00 00 00 00 00 01 00 00 00
    41 00 00 00 02 00 00 00 00 00 01 00 04 00 00 00
    00 00 80 3f 00 00 00 40 00 00 40 c0 00 00 80 c0
""")


def block(first_sample, message_id=1, n_samples=10, **more):
    return falcon_block(signal([0, 1, 2], first_sample, n_samples), first_sample, message_id, **more)


def edges(first_sample, *blocks_of_codes):
    messages = []
    for codes in blocks_of_codes:
        messages.append(block(first_sample, n_samples=len(codes), codes=codes))
        first_sample += len(codes)
    return [
        (round(time_s * 30_000), line, state)
        for events in only(Events, feed(FalconDecoder(None), messages))
        for time_s, line, state in zip(events.time_s, events.line, events.state, strict=True)
    ]


def test_the_test_vector_over_a_socket():
    address = free_address()
    with bound(zmq.XPUB, address) as socket, closing(FalconSource(address)) as source:
        socket.recv()
        socket.send(VECTOR)
        events, voltage = read_until(source, len)
    assert voltage.samples.tolist() == [[1, -3], [2, -4]]
    assert (voltage.first_sample, voltage.sample_rate_hz) == (0, 30_000)
    assert (events.time_s.tolist(), events.line.tolist(), events.state.tolist()) == ([1 / 30_000], [0], [1])


def test_blocks_vary_in_size_and_rows_can_be_picked():
    messages = [block(2**33, 1, 697), block(2**33 + 697, 2, 0), block(2**33 + 697, 3, 1)]
    assert starts(feed(FalconDecoder([2, 0]), messages), [2, 0]) == [2**33, 2**33 + 697]
    (notice,) = feed(FalconDecoder([3]), messages)
    assert "lists channel 3" in notice.text


def test_levels_become_edges_across_blocks():
    assert edges(0, [1, 1, 0], [0x8000, 0x8000], [0x8000], [0, 0, 2, 0]) == [
        *[(0, 0, 1), (2, 0, 0), (3, 15, 1)],
        *[(6, 15, 0), (8, 1, 1), (9, 1, 0)],
    ]


def test_a_line_found_high_on_joining_did_not_rise():
    assert edges(500, [1, 1, 0]) == [(502, 0, 0)]


def test_the_stale_word_before_an_edge_makes_no_pulse():
    assert edges(100, [4, 4, 2, 5, 5]) == [(103, 0, 1)]


@pytest.mark.parametrize(("after", "is_other"), [(block(10, 1), False), (block(10, 8, stream="other"), True)])
def test_a_restart_that_the_sample_counter_hides_is_a_break(after, is_other):
    items = feed(FalconDecoder(None), [block(0, 7), after])
    assert [type(item) for item in items] == [Voltage, *[Notice] * is_other, Break, Voltage]
    assert items[-2].changes_channels == is_other


def old_block():
    builder = flatbuffers.Builder()
    samples = builder.CreateNumpyVector(np.zeros(4, "<f4"))
    builder.StartObject(6)
    builder.PrependUOffsetTRelativeSlot(0, samples, 0)
    builder.PrependUint32Slot(1, 2, 0)
    builder.PrependUint32Slot(2, 2, 0)
    builder.PrependUint64Slot(4, 1, 0)
    builder.PrependUint32Slot(5, 30_000, 0)
    builder.Finish(builder.EndObject())
    return [bytes(builder.Output())]


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (old_block(), "GUI 0.5"),
        ([b"DATA\0", b"{}", b""], "open-ephys"),
        ([b""], "cut short"),
        ([VECTOR[:-1]], "cut short"),
        (block(0, shape=(2**31, 3)), "30 values"),
        (block(0, shape=(10, 2**31)), "channels"),
        (block(0, codes=[1]), "1 event codes"),
        (block(0, rate_hz=0), "rate"),
        (block(2**60), "sample number"),
    ],
)
def test_a_bad_message_is_named_and_changes_nothing(frames, cause):
    messages = [block(10, 5, codes=[1] * 10), frames, block(20, 6, codes=[1] * 10)]
    _, malformed, voltage = feed(FalconDecoder(None), messages)
    assert cause in malformed.cause
    assert starts([voltage], [0, 1, 2]) == [20]


def test_fuzzed_messages_never_raise_and_the_stream_recovers():
    rng, decoder = np.random.default_rng(2), FalconDecoder(None)
    items = feed(decoder, [mutate([VECTOR], rng) for _ in range(4000)])
    assert len(only(Malformed, items)) > 1000
    assert all(voltage.samples.nbytes <= len(VECTOR) for voltage in only(Voltage, items))
    assert starts(feed(decoder, [block(50)]), [0, 1, 2]) == [50]
