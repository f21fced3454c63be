"""One pipeline's messages, over a socket, as the source of a second."""

from contextlib import ExitStack, closing

import numpy as np
import pytest
import zmq

from synchroscope.stream import Break, Events, SpikeBlock
from synchroscope.stream._core.items import End, Trains
from synchroscope.stream._wire.format import encode
from synchroscope.stream.sources._kinds import open_source
from synchroscope.stream.sources._merge.peer import Upstream
from tests.stream.piped import VOLLEY, blocks, firing, piped
from tests.stream.sources.drifting_probes import probe, volleys
from tests.stream.sources.plugins import bound, only, read_until
from tests.support import free_address

KINDS = pytest.mark.parametrize("kind", ["zmq", "merge"])


def relayed(kind, *runs, **keys):
    """The items that a source makes of these engines' messages."""
    addresses = [free_address() for _ in runs]
    with ExitStack() as stack:
        publishers = [stack.enter_context(bound(zmq.XPUB, address)) for address in addresses]
        if kind == "merge":
            table = {"kind": kind, "engines": [Upstream(address) for address in addresses], **keys}
        else:
            table = {"kind": kind, "address": addresses[0]}
        source = stack.enter_context(closing(open_source(table)))
        for publisher, messages in zip(publishers, runs, strict=True):
            awaited = {b"spikes", b"events", b"gap", b"end", b"epoch"}
            while awaited:
                awaited.discard(publisher.recv()[1:])
            for message in messages:
                publisher.send_multipart(encode(message))
        return read_until(source, lambda items: only(End, items))


@pytest.mark.slow
@KINDS
def test_blanking_in_the_first_engine_is_no_synchrony_to_the_second(kind):
    ttls_s = np.arange(3.0, 17.0)
    edges = Events(ttls_s, np.zeros(14, int), np.ones(14, int))
    first = piped({"blanking": {"after_ttl_s": 0.2}}, [edges, *blocks(firing(32, 18, 20), 32, 18, 0.25)])
    rule = VOLLEY | {"measure": "spike_distance", "above": None, "below": 0.2, "window_s": 0.1}
    items = relayed(kind, first)
    second = piped({"trigger": [rule]}, items)
    blanked = [(gap["start_s"], gap["end_s"]) for gap in second.headers("gap") if gap["cause"] == "blanked"]
    np.testing.assert_allclose(blanked, np.column_stack([ttls_s, ttls_s + 0.2]))
    assert not second.headers("trigger")
    assert piped({"trigger": [rule]}, only(SpikeBlock, items)).headers("trigger")  # Without the gaps.


@KINDS
@pytest.mark.parametrize(("later", "is_armed"), [([[0], [1]], True), ([[2], [3]], False)])
def test_other_channels_in_the_first_engine_disarm_the_second(kind, later, is_armed):
    def silence(channels, start_s):
        trains = Trains(channels, ["a", "b"])
        return SpikeBlock(np.empty(0), np.empty(0, int), 2, start_s + 1, start_s, trains=trains)

    first = piped({}, [silence([[0], [1]], 0.0), Break("a pause"), silence(later, 1.0)])
    second = piped({"trigger": [VOLLEY]}, relayed(kind, first))
    assert any("DISARMED" in notice["text"] for notice in second.headers("notice")) != is_armed
    assert second.headers("closed")[-1]["end_s"] == 2


def test_the_merge_aligns_the_sync_edges_that_engines_publish():
    def run(clock):
        return piped({}, [item for _, items in probe(volleys(6), 6, clock) for item in items])

    items = relayed("merge", run(lambda t: t), run(lambda t: 0.02 + t * 1.00002), sync_line=6, timeout_s=99)
    times_s = np.concatenate([block.time_s for block in only(SpikeBlock, items)])
    np.testing.assert_allclose(times_s, np.repeat(volleys(6), 2), rtol=0, atol=1e-4)
