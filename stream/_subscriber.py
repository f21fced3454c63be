"""Reading an engine's results."""

import time
from collections.abc import Iterable, Iterator
from typing import Self

import zmq

from synchroscope.stream._sockets import connect, open_socket
from synchroscope.stream._wire import ENGINE_ADDRESS, Message, WireError, decode

_QUEUE_MESSAGES = 20_000


class Subscriber:
    """Iterates over an engine's messages on `topics` (prefixes; all by default). One thread at a time.

    `lost` counts the messages that were missed, going by each topic's `seq`, or that could not be read.
    """

    def __init__(self, address: str = ENGINE_ADDRESS, topics: str | Iterable[str] | None = None) -> None:
        self.lost = 0
        self._last_seq: dict[str, int] = {}
        self._socket = open_socket(zmq.SUB)
        self._socket.rcvhwm = _QUEUE_MESSAGES
        for topic in [topics or ""] if topics is None or isinstance(topics, str) else topics:
            self.subscribe(topic)
        connect(self._socket, address, "the engine's address")

    def subscribe(self, topic: str) -> None:
        self._socket.subscribe(topic)

    def unsubscribe(self, topic: str) -> None:
        self._socket.unsubscribe(topic)
        self._last_seq = {name: seq for name, seq in self._last_seq.items() if not name.startswith(topic)}

    def receive(self, timeout_s: float) -> Message | None:
        """The next message, or None if none comes in time."""
        deadline = time.monotonic() + timeout_s
        while self._socket.poll(round(1000 * max(0.0, deadline - time.monotonic()))):
            try:
                message = decode(self._socket.recv_multipart())
            except WireError:
                self.lost += 1
                continue
            if isinstance(seq := message.header.get("seq"), int):
                # A count that goes back is a restarted engine, not a loss.
                self.lost += max(0, seq - self._last_seq.get(message.topic, seq) - 1)
                self._last_seq[message.topic] = seq
            return message
        return None

    def __iter__(self) -> Iterator[Message]:
        """Never ends by itself, since an engine outlives its sources: break on the `end` topic."""
        while True:
            if (message := self.receive(0.25)) is not None:
                yield message

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
