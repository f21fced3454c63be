"""Listening to a rig's PUB socket."""

import time
from collections.abc import Callable
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from synchroscope.stream._items import Item, Notice
from synchroscope.stream._sockets import connect, open_socket

_NOBLOCK = int(zmq.NOBLOCK)  # Enum look-ups count at 50,000 frames a second.
_BURST_MESSAGES = 4096  # Between two looks at the deadline.
_REDIAL_S = 1.0


class Subscription:
    """Hands each message's frames to `decode`. At most `queue_messages` wait while the loop is busy."""

    def __init__(
        self, address: str, queue_messages: int, decode: Callable[[list[memoryview]], list[Item]]
    ) -> None:
        self._address = address
        self._queue_messages = queue_messages
        self._decode = decode
        self._warned = False
        self._open()

    def _open(self) -> None:
        self._socket = open_socket(zmq.SUB)
        self._socket.rcvhwm = self._queue_messages
        # A subscriber never writes, so only keep-alives reveal a rig that lost power.
        self._socket.tcp_keepalive = 1
        self._socket.tcp_keepalive_idle = 5
        self._socket.tcp_keepalive_intvl = 1
        self._socket.subscribe(b"")
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED)
        self._hung_up_at: float | None = None
        try:
            connect(self._socket, self._address, "source.address")
        except ValueError:
            self._monitor.close(0)
            raise

    def read(self, timeout_s: float) -> list[Item]:
        deadline = time.monotonic() + timeout_s
        receive: Callable[..., Any] = self._socket.recv  # A Frame is a buffer, though not in its stubs.
        while self._socket.poll(max(0, round(1000 * (deadline - time.monotonic())))):
            self._warned = False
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
        return self._redial()

    def _redial(self) -> list[Item]:
        """ZeroMQ reconnects by itself, except after a wrong kind of peer or an oversized message."""
        while self._monitor.poll(0):
            hung_up = recv_monitor_message(self._monitor)["event"] == zmq.EVENT_DISCONNECTED
            self._hung_up_at = time.monotonic() if hung_up else None
        if self._hung_up_at is None or time.monotonic() - self._hung_up_at < _REDIAL_S:
            return []
        self.close()
        self._open()
        if self._warned:
            return []
        self._warned = True
        return [
            Notice(
                f"{self._address} is not a data port, or sent a message past the size limit; "
                "check source.address against the port in the plugin's panel"
            )
        ]

    def close(self) -> None:
        if not self._socket.closed:
            self._socket.disable_monitor()
            self._monitor.close(0)
            self._socket.close()
