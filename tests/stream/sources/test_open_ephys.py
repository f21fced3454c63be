import json
from contextlib import ExitStack, closing

import numpy as np
import pytest
import zmq

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Break, Events, Malformed, Notice, Voltage
from synchroscope.stream.sources._open_ephys import OpenEphysDecoder, OpenEphysSource
from tests.stream.piped import VOLLEY, piped
from tests.stream.sources.plugins import ZmqInterface, bound, feed, mutate, only, read_until, starts
from tests.support import free_address, free_port, wait_for


def test_a_block_is_out_with_its_last_wanted_channel_in_the_order_asked():
    rig, decoder = ZmqInterface(), OpenEphysDecoder([7, 2])
    first_sample = 2**31 - 700
    for n_samples in (697, 1, 1024):
        messages = rig.block([2, 7, 8], first_sample, n_samples)
        assert feed(decoder, messages[:1]) == []
        (block,) = feed(decoder, messages[1:2])
        assert starts([block], [7, 2]) == [first_sample]
        assert (block.samples.shape, block.sample_rate_hz, block.uv_per_unit) == ((n_samples, 2), 30_000, 1)
        assert feed(decoder, messages[2:]) == []
        first_sample += n_samples


@pytest.mark.parametrize("channels", [None, [2, 7, 8]])
@pytest.mark.parametrize(("n_missed", "expected"), [(0, [0, 10, 20, 30]), (1, [10, 20, 30])])
def test_every_whole_block_is_kept_and_a_partial_first_one_is_not(channels, n_missed, expected):
    messages = ZmqInterface().blocks([2, 7, 8], range(0, 40, 10))
    items = feed(OpenEphysDecoder(channels), messages[n_missed:])
    assert starts(items, [2, 7, 8]) == expected
    assert len(items) == len(expected)


@pytest.mark.parametrize("channels", [None, [0, 1, 2]])
@pytest.mark.parametrize("lost", [0, 1, 2])
def test_a_block_without_a_channel_is_skipped_and_the_channel_named(channels, lost):
    messages = ZmqInterface().blocks([0, 1, 2], range(0, 60, 10))
    del messages[9 + lost]
    items = feed(OpenEphysDecoder(channels), messages)
    assert starts(items, [0, 1, 2]) == [0, 10, 20, 40, 50]
    (notice,) = only(Notice, items)
    assert f"sample 30 lacks channel {lost};" in notice.text


@pytest.mark.parametrize("after", [[0, 1], [0, 1, 5], [0, 1, 2, 3]])
def test_a_lasting_change_of_selection_is_learned_in_a_new_epoch(after):
    rig = ZmqInterface()
    messages = rig.blocks([0, 1, 2], range(0, 30, 10)) + rig.blocks(after, range(30, 100, 10))
    items = feed(OpenEphysDecoder(None), messages)
    (split,) = [index for index, item in enumerate(items) if isinstance(item, Break)]
    assert starts(items[:split], [0, 1, 2]) == list(range(0, 80 if 2 in after else 30, 10))
    assert starts(items[split:], after) == [80, 90]


@pytest.mark.parametrize("ending", ["idle", "finish", "restart"])
@pytest.mark.parametrize("n_blocks", [1, 2])
def test_a_stream_too_short_to_learn_from_is_used_or_reported(n_blocks, ending):
    rig, decoder = ZmqInterface(), OpenEphysDecoder(None)
    assert feed(decoder, rig.blocks([0, 1], [0, 10][:n_blocks])) + decoder.idle(5.0) + decoder.idle(5.1) == []
    if ending == "restart":
        *items, _ = feed(decoder, ZmqInterface().block([0], 0))
    else:
        items = decoder.finish() if ending == "finish" else decoder.idle(6.0) + decoder.idle(7.0)
    if n_blocks == 1:
        assert ["source.channels" in notice.text for notice in items] == [True]
    else:
        assert starts(items, [0, 1]) == [0, 10]
    if ending == "idle":  # It was only a pause.
        items += feed(decoder, rig.blocks([0, 1], range(10 * n_blocks, 40, 10)))
        assert starts(items, [0, 1]) == [0, 10, 20, 30]


@pytest.mark.slow
def test_the_source_gives_up_its_two_held_blocks_once_it_is_idle():
    address = free_address()
    with closing(OpenEphysSource(address, heartbeat=False)) as source, bound(zmq.XPUB, address) as socket:
        read_until(source, lambda _: socket.poll(0))
        for message in ZmqInterface().blocks([0, 1], [0, 10]):
            socket.send_multipart(message)
        assert starts(read_until(source, len), [0, 1]) == [0, 10]


def test_a_set_that_cannot_be_learned_is_reported():
    rig = ZmqInterface()
    messages = [message for block in range(20) for message in rig.block([block % 2, 2], 10 * block)]
    (notice,) = feed(OpenEphysDecoder(None), messages)
    assert "source.channels" in notice.text


def test_a_listed_channel_that_never_comes_is_explained():
    items = feed(OpenEphysDecoder([1, 4]), ZmqInterface().blocks([0, 1, 2, 3], range(0, 500, 10)))
    assert [type(item) for item in items] == [Notice, Notice]
    assert "lists channel 4 and the rig sends channels 0-3" in items[-1].text


def test_ttl_edges_come_before_their_block_and_spikes_are_passed_over():
    rig = ZmqInterface()
    messages = [rig.ttl(303, 0, 1), rig.spike(304), rig.ttl(306, 200, 0), *rig.block([0], 300)]
    events, block = feed(OpenEphysDecoder([0]), messages)
    assert events.time_s.tolist() == [303 / 30_000, 306 / 30_000]
    assert (events.line.tolist(), events.state.tolist(), block.first_sample) == ([0, 200], [1, 0], 300)


@pytest.mark.parametrize("message_num", [500, 2**31 + 500])
@pytest.mark.parametrize("first_sample", [0, 10])
def test_a_restart_is_a_break_whatever_the_sample_counter_says(message_num, first_sample):
    before, after = ZmqInterface(message_num), ZmqInterface()
    messages = [*before.block([0], 0), after.ttl(first_sample, 1, 1), *after.block([0], first_sample)]
    assert [type(item) for item in feed(OpenEphysDecoder([0]), messages)] == [Voltage, Break, Events, Voltage]


def test_another_stream_is_a_break():
    rig = ZmqInterface()
    items = feed(OpenEphysDecoder([0]), rig.block([0], 0) + rig.block([0], 10, stream="other"))
    assert [type(item) for item in items] == [Voltage, Break, Voltage]
    assert items[1].changes_channels


@pytest.mark.parametrize(("channels", "numbers"), [(None, (2, 3)), ([2, 3], None)])
def test_learned_channels_keep_the_rigs_numbers_and_listed_ones_their_place(channels, numbers):
    rig = ZmqInterface()
    messages = rig.blocks([0, 1, 2, 3], range(0, 30, 10)) + rig.blocks([2, 3], range(30, 100, 10))
    blocks = only(Voltage, feed(OpenEphysDecoder(channels), messages))
    assert (blocks[0].channel_numbers, blocks[-1].channel_numbers) == (None, numbers)


def test_an_overflowing_message_counter_and_a_looping_file_are_no_restart():
    items = feed(OpenEphysDecoder([0, 1]), ZmqInterface(2**31 - 3).blocks([0, 1], [0, 10, 20, 0]))
    assert starts(items, [0, 1]) == [0, 10, 20, 0]
    assert len(items) == 4


@pytest.mark.parametrize(("channels", "n_warnings"), [(None, 1), ([0, 1], 1), ([0], 0)])
def test_auxiliary_channels_are_warned_of_once(channels, n_warnings):
    rig, names = ZmqInterface(), ["CH1", "A1_AUX1", "ADC2", "AP_SYNC"]
    messages = [rig.row(c, first, [0.0], channel_name=names[c]) for first in range(9) for c in range(4)]
    notices = only(Notice, feed(OpenEphysDecoder(channels), messages))
    assert len(notices) == n_warnings
    assert all(("channel 1 " if channels else "channels 1-3 ") in notice.text for notice in notices)


def _row(**changes):
    return ZmqInterface().row(1, 0, np.zeros(10), **changes)


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        ([b"DATA\0", b'{"message_no": 4, "type": "data", "content": {"n_channels": 2}}', b""], "GUI 0.5"),
        ([bytes(112)], "falcon"),
        ([b"DATA\0", '{"content": {"stream": "Sonde é'.encode(), b""], "ASCII"),
        ([b"DATA\0", b"[" * 100_000, b""], "header"),
        ([b"DATA\0", bytes(5 * 2**20), b""], "limit"),
        (_row()[:2], "payload"),
        (_row(num_samples=2**40), "payload"),
        (_row(channel_num=10**6), "channel_num"),
        (_row(sample_num=-1), "sample_num"),
        (_row(sample_rate=0), "sample_rate"),
        (_row(sample_rate="fast"), "sample_rate"),
        (ZmqInterface(2).row(0, 0, np.ones(10)), "twice"),
        (ZmqInterface(2).row(1, 0, np.ones(11)), "length"),
        (ZmqInterface().ttl(0, 0, 2), "TTL"),
    ],
)
def test_a_bad_message_is_named_and_leaves_the_open_block_alone(frames, cause):
    first, second = ZmqInterface(2).block([0, 1], 0)
    malformed, block = feed(OpenEphysDecoder([0, 1]), [first, frames, second])
    assert cause in malformed.cause
    assert starts([block], [0, 1]) == [0]


@pytest.mark.slow
@pytest.mark.parametrize("channels", [None, [0, 1]])
def test_fuzzed_messages_never_raise_and_the_stream_recovers(channels):
    rng, rig, decoder = np.random.default_rng(1), ZmqInterface(), OpenEphysDecoder(channels)
    messages = [
        m for first in range(0, 10_000, 10) for m in (rig.ttl(first, 1, 1), *rig.block([0, 1], first))
    ]
    assert len(only(Malformed, feed(decoder, [mutate(message, rng) for message in messages]))) > 1000
    feed(decoder, rig.blocks([0, 1], range(10_000, 10_080, 10)))
    assert starts(feed(decoder, rig.block([0, 1], 10_080)), [0, 1]) == [10_080]


@pytest.mark.parametrize(
    "keys", [{"channels": []}, {"channels": [1, 1]}, {"channels": [-1]}, {"address": "5"}]
)
def test_bad_settings_are_refused(keys):
    with pytest.raises(UserError, match=f"source.{next(iter(keys))}"):
        OpenEphysSource(**keys)


@pytest.mark.slow
def test_a_burst_far_past_the_default_queues_survives_and_so_does_a_restart():
    address, channels = free_address(), list(range(384))
    with closing(OpenEphysSource(address, channels, heartbeat=False)) as source:
        assert source.read(0.01) == []
        for n_breaks in (0, 1):
            with bound(zmq.XPUB, address) as socket:
                socket.setsockopt(zmq.XPUB_NODROP, 1)
                socket.sndtimeo = 30_000  # A full queue would fail the test here.
                read_until(source, lambda _, socket=socket: socket.poll(0))
                rig = ZmqInterface()
                for first_sample in range(0, 14_000, 700):
                    for message in rig.block(channels, first_sample, 700):
                        socket.send_multipart(message)
                items = read_until(source, lambda items: len(only(Voltage, items)) == 20)
            assert starts(items, channels) == list(range(0, 14_000, 700))
            assert len(only(Break, items)) == n_breaks


def _bind_neighbours(stack):
    port = free_port()
    try:
        data = stack.enter_context(bound(zmq.XPUB, f"tcp://127.0.0.1:{port}"))
        return data, stack.enter_context(bound(zmq.ROUTER, f"tcp://127.0.0.1:{port + 1}"))
    except zmq.ZMQError:
        return None


@pytest.mark.slow
def test_heartbeats_go_to_the_next_port_and_need_no_reply():
    with ExitStack() as stack:
        data, heartbeats = wait_for(lambda: _bind_neighbours(stack))
        source = stack.enter_context(closing(OpenEphysSource(data.last_endpoint.decode(), [0])))
        for _ in range(2):
            read_until(source, lambda _: heartbeats.poll(0))
            _, delimiter, request = heartbeats.recv_multipart()
            assert (delimiter, json.loads(request)["type"]) == (b"", "heartbeat")
            assert {"application", "uuid"} <= json.loads(request).keys()
        data.recv()
        data.send_multipart(ZmqInterface().block([0], 0)[0])
        assert starts(read_until(source, len), [0]) == [0]


@pytest.mark.slow
def test_network_events_on_the_data_port_is_reported_and_outlived():
    address = free_address()
    with closing(OpenEphysSource(address, [0], heartbeat=False)) as source:
        with bound(zmq.REP, address):
            (notice,) = read_until(source, len)
        assert "not a data port" in notice.text
        with bound(zmq.XPUB, address) as socket:
            read_until(source, lambda _: socket.poll(0))
            socket.send_multipart(ZmqInterface().block([0], 0)[0])
            assert starts(read_until(source, len), [0]) == [0]


def test_subsets_stay_on_their_electrodes_and_rules_disarm_when_the_plugin_drops_channels():
    rig = ZmqInterface()
    messages = rig.blocks([0, 1, 2, 3], range(0, 30, 10)) + rig.blocks([2, 3], range(30, 100, 10))
    config = {"measures": {"subsets": {"a": [0, 1], "b": [2, 3]}}, "trigger": [VOLLEY | {"subset": "a"}]}
    heard = piped(config, feed(OpenEphysDecoder(None), messages))
    epoch = heard.headers("epoch")[-1]
    assert (epoch["train_channels"], epoch["subsets"].get("a", []), epoch["subsets"]["b"]) == (
        [[2], [3]],
        [],
        [0, 1],
    )
    assert any("DISARMED because the channels changed" in n["text"] for n in heard.headers("notice"))
