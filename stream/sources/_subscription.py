"""Listening to a rig's PUB socket."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from synchroscope.stream._core.items import Item, Notice
from synchroscope.stream._wire.sockets import connect, open_socket

_NOBLOCK = int(zmq.NOBLOCK)  # Enum look-ups count at 50,000 frames a second.
_BURST_MESSAGES = 4096  # Between two looks at the deadline.
_RECONNECT_S = 1.0


class Subscription:
    """Hands each message's frames to `decode`. At most `queue_messages` wait while the loop is busy."""

    def __init__(
        self,
        address: str,
        queue_messages: int,
        decode: Callable[[list[memoryview]], list[Item]],
        topics: tuple[str, ...] = ("",),
    ) -> None:
        self.socket = open_socket(zmq.SUB)
        self.socket.rcvhwm = queue_messages
        # A subscriber never writes, so only keep-alives reveal a rig that lost power.
        self.socket.tcp_keepalive = 1
        self.socket.tcp_keepalive_idle = 5
        self.socket.tcp_keepalive_intvl = 1
        for topic in topics:
            self.socket.subscribe(topic)
        self._address, self._decode = address, decode
        self._timeout_ms = -1
        self._is_warned = False
        self._hung_up_at: float | None = None
        self._monitor = self.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED)
        self._monitor.rcvhwm = (
            0  # Once it is full, it blocks the thread that serves the engine's other sockets.
        )
        try:
            connect(self.socket, address, "source.address")
        except ValueError:
            self._monitor.close(0)
            raise

    def read(self, timeout_s: float) -> list[Item]:
        """The first items that come of any message."""
        deadline_s = time.perf_counter() + timeout_s
        left_s = timeout_s
        while frames := self._receive(round(1000 * left_s)):
            self._is_warned = False
            for _ in range(_BURST_MESSAGES):
                if items := self._decode(frames):
                    return items
                if not (frames := self._receive(0)):
                    break
            else:
                return self._decode(frames)
            if (left_s := deadline_s - time.perf_counter()) <= 0:
                return []
        return self._reconnect()

    def _receive(self, timeout_ms: int) -> list[memoryview]:
        """A blocking receive wakes sooner than a poll and a receive."""
        if timeout_ms and timeout_ms != self._timeout_ms:
            self._timeout_ms = self.socket.rcvtimeo = timeout_ms
        receive: Callable[..., Any] = self.socket.recv  # A Frame is a buffer, though not in its stubs.
        try:
            frame = receive(0 if timeout_ms else _NOBLOCK, copy=False)
        except zmq.Again:
            return []
        frames = [memoryview(frame)]
        while frame.more:
            frame = receive(_NOBLOCK, copy=False)
            frames.append(memoryview(frame))
        return frames

    def _reconnect(self) -> list[Item]:
        """ZeroMQ reconnects by itself, except after a wrong peer or an oversized message."""
        while self._monitor.poll(0):
            hung_up = recv_monitor_message(self._monitor)["event"] == zmq.EVENT_DISCONNECTED
            self._hung_up_at = time.perf_counter() if hung_up else None
        if self._hung_up_at is None or time.perf_counter() - self._hung_up_at < _RECONNECT_S:
            return []
        self._hung_up_at = None
        with suppress(zmq.ZMQError):
            self.socket.disconnect(self._address)
        self.socket.connect(self._address)
        if self._is_warned:
            return []
        self._is_warned = True
        cause = "is not a data port, or sent a message past the size limit"
        return [Notice(f"{self._address} {cause}; check source.address against the rig's port")]

    def close(self) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
            self._monitor.close(0)
            self.socket.close()
