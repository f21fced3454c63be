"""Listening to a rig's PUB socket."""

import time
from collections.abc import Callable
from typing import Any

import zmq

from synchroscope.stream._items import Item
from synchroscope.stream.sources._dial import Dial

_NOBLOCK = int(zmq.NOBLOCK)  # Enum look-ups count at 50,000 frames a second.
_BURST_MESSAGES = 4096  # Between two looks at the deadline.


class Subscription:
    """Hands each message's frames to `decode`. At most `queue_messages` wait while the loop is busy."""

    def __init__(
        self, address: str, queue_messages: int, decode: Callable[[list[memoryview]], list[Item]]
    ) -> None:
        self._decode = decode
        self._dial = Dial(address, ("",), queue_messages)
        self._socket = self._dial.socket

    def read(self, timeout_s: float) -> list[Item]:
        deadline = time.monotonic() + timeout_s
        receive: Callable[..., Any] = self._socket.recv  # A Frame is a buffer, though not in its stubs.
        while self._socket.poll(max(0, round(1000 * (deadline - time.monotonic())))):
            self._dial.is_warned = False
            for _ in range(_BURST_MESSAGES):
                try:
                    frame = receive(_NOBLOCK, copy=False)
                except zmq.Again:
                    break
                frames = [memoryview(frame)]
                while frame.more:
                    frame = receive(_NOBLOCK, copy=False)
                    frames.append(memoryview(frame))
                if items := self._decode(frames):
                    return items
            if time.monotonic() >= deadline:
                return []
        return self._dial.redial()

    def close(self) -> None:
        self._dial.close()
