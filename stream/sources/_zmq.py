"""A rig, or another engine, that speaks the wire format."""

import time
from typing import Annotated, Literal

import zmq
from msgspec import Meta

from synchroscope.stream._incoming import parse
from synchroscope.stream._items import End, Item, Malformed, SpikeBlock, Voltage
from synchroscope.stream._wire import RIG_ADDRESS
from synchroscope.stream.sources._dial import Dial

_KIND_HOLDS_S = 2.0
_MORE = int(zmq.RCVMORE)


class ZmqSource:
    """`data` picks the topic to measure where a rig sends both; `auto` takes whichever comes first."""

    def __init__(
        self,
        address: str = RIG_ADDRESS,
        data: Literal["auto", "voltage", "spikes"] = "auto",
        queue_messages: Annotated[int, Meta(ge=1, le=10**6)] = 5000,
    ) -> None:
        self.description = f"zmq {address}"
        topics = ("voltage", "spikes") if data == "auto" else (data,)
        self._dial = Dial(address, (*topics, "events", "end", "gap"), queue_messages)
        self.socket = self._dial.socket
        self._timeout_s = -1.0
        self._kind: type | None = None
        self._kind_seen_s = 0.0

    def read(self, timeout_s: float) -> list[Item]:
        socket = self.socket
        if timeout_s != self._timeout_s:  # A blocking receive wakes sooner than a poll and a receive.
            self._timeout_s, socket.rcvtimeo = timeout_s, round(1000 * timeout_s)
        try:
            frames = [socket.recv()]
        except zmq.Again:
            return self._dial.redial()
        self._dial.is_warned = False
        while socket.get(_MORE):
            frames.append(socket.recv())
        item = parse(frames)
        if isinstance(item, Voltage | SpikeBlock):
            now_s = time.monotonic()
            if self._kind not in (None, type(item)) and now_s - self._kind_seen_s < _KIND_HOLDS_S:
                return [Malformed("the source sends both voltage and spikes; choose one with source.data")]
            self._kind, self._kind_seen_s = type(item), now_s
        elif isinstance(item, End):
            self._kind = None
        return [] if item is None else [item]

    def close(self) -> None:
        self._dial.close()
