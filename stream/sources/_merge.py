"""The spikes of several engines as one stream."""

import time
from collections.abc import Sequence
from typing import Annotated

import zmq
from msgspec import Meta

from synchroscope.stream._errors import UserError
from synchroscope.stream._items import Item
from synchroscope.stream.sources._merge_peer import Upstream
from synchroscope.stream.sources._merger import Merger
from synchroscope.stream.sources._zmq import ZmqSource

_READS_A_TURN = 200


class MergeSource:
    """Trains are numbered through, in the order of `engines`.

    An engine that holds the others back is reported, and left out after `timeout_s` until it has caught up.
    """

    def __init__(self, engines: Sequence[Upstream], timeout_s: Annotated[float, Meta(gt=0)] = 5.0) -> None:
        if not engines or len({upstream.address for upstream in engines}) < len(engines):
            raise UserError(
                'source.engines must list each engine once, as {address = "tcp://127.0.0.1:5571"}'
            )
        self.description = f"merge of {', '.join(upstream.address for upstream in engines)}"
        self._merger = Merger(engines, timeout_s)
        self._sources = [ZmqSource(upstream.address, data="spikes") for upstream in engines]
        self._poller = zmq.Poller()
        for source in self._sources:
            self._poller.register(source.socket, zmq.POLLIN)

    def read(self, timeout_s: float) -> list[Item]:
        self._poller.poll(round(1000 * timeout_s))
        now_s = time.monotonic()
        for source, peer in zip(self._sources, self._merger.peers, strict=True):
            for _ in range(_READS_A_TURN):
                is_last = not source.socket.poll(0)  # An idle read is what redials.
                for item in source.read(0):
                    peer.take(item, now_s)
                if is_last:
                    break
        return self._merger.update(now_s)

    def finish(self) -> list[Item]:
        return self._merger.finish()

    def close(self) -> None:
        for source in self._sources:
            source.close()
