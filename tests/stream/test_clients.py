"""`Sender` and `Subscriber`, with no engine between them."""

import asyncio
import math
import threading

import numpy as np
import pytest
import zmq

from synchroscope.stream._wire.rig import parse
from synchroscope.stream.client import Sender, Subscriber, UserError
from tests.stream.wired import frames
from tests.support import free_address, wait_for

CHUNK = np.zeros((3, 2), np.int16)


@pytest.fixture
def pair():
    with Sender("tcp://127.0.0.1:*") as sender, Subscriber(sender.address) as subscriber:
        assert sender.wait_for_engine(30)
        yield sender, subscriber


def test_a_subscriber_counts_what_it_missed():
    with zmq.Context.instance().socket(zmq.XPUB) as engine:
        engine.linger = 0
        with Subscriber(f"tcp://127.0.0.1:{engine.bind_to_random_port('tcp://127.0.0.1')}") as subscriber:
            engine.recv()
            for seq in (4, 5, 9, 0):
                engine.send_multipart(frames(b"gap", {"v": 1, "seq": seq, "later_key": 1}))
            assert [subscriber.receive(30).header["seq"] for _ in range(4)] == [4, 5, 9, 0]
            assert subscriber.lost == 3


def test_a_subscriber_can_wait_for_ever(pair):
    sender, subscriber = pair
    later = threading.Timer(0.3, sender.end)
    later.start()
    assert subscriber.receive(math.inf).topic == "end"
    later.join()


def test_async_for_lets_other_tasks_run_and_loses_nothing_when_cancelled(pair):
    sender, subscriber = pair

    async def take(count):
        details = []
        async for message in subscriber:
            details.append(message.header["detail"])
            if len(details) == count:
                break
        return details

    async def give():
        for detail in "abc":
            await asyncio.sleep(0.001)
            sender.send_break(detail)

    async def both():
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(take(1), 0.01)
        return (await asyncio.gather(take(2), give()))[0]

    assert asyncio.run(both()) == ["a", "b"]
    assert asyncio.run(take(1)) == ["c"]


def test_a_topic_that_does_not_exist_gets_a_warning():
    known = ["", "spike", "features", "subset/", "subset/a", "subset/a/spike_sync", "trace/3/", "voltage"]
    with Subscriber(free_address(), known) as subscriber:
        for topic, advice in [("triggers", "trigger"), ("subset/a/spike_synch", "spike_sync")]:
            with pytest.warns(UserWarning, match=f"did you mean {advice}[?]"):
                subscriber.subscribe(topic)
    with pytest.warns(UserWarning, match="no topic begins with 'feature_bins'") as caught:
        Subscriber(free_address(), "feature_bins").close()
    assert caught[0].filename == __file__


def test_sample_numbers_are_whole(pair):
    sender, subscriber = pair
    for wrong in (37.668, math.nan, math.inf):
        with pytest.raises(UserError, match="sample numbers are whole"):
            sender.send_voltage(CHUNK, 30_000, wrong)
    sender.send_voltage(CHUNK, 30_000, np.float64(37))
    assert subscriber.receive(30).header["first_sample"] == 37


def test_positions_and_names_reach_the_engines_items(pair):
    sender, subscriber = pair
    with pytest.raises(UserError, match="one for each channel"):
        sender.send_voltage(CHUNK, 30_000, channel_names=["a"])
    with pytest.raises(UserError, match="shanks must hold one whole number"):
        sender.send_probe([[0, 0], [0, 20]], shanks=[0])
    sender.send_probe([[0, 0], [0, 20]], shanks=np.array([0, 1]))
    sender.send_voltage(CHUNK, 30_000, channel_names=["a", "b"])
    sender.send_spikes([0.1], [1], 2, 0.2, train_labels=["x", "y"])
    probe, voltage, spikes = (parse(subscriber._socket.recv_multipart()) for _ in range(3))
    assert (probe.positions_um.tolist(), probe.shanks) == ([[0, 0], [0, 20]], [0, 1])
    assert (voltage.channel_names, spikes.trains.labels) == (("a", "b"), ["x", "y"])


def test_an_engine_that_joins_late_gets_the_probe(pair):
    sender, _ = pair
    sender.send_probe([[0, 0], [0, 20]])
    with Subscriber(sender.address, "probe") as late:
        message = wait_for(lambda: sender.send_voltage(CHUNK, 30_000) or late.receive(0))
    assert message.header["positions_um"] == [[0, 0], [0, 20]]
