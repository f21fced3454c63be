"""A subscription's connection to a rig."""

import time
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from synchroscope.stream._items import Item, Notice
from synchroscope.stream._sockets import connect, open_socket

_REDIAL_S = 1.0


class Dial:
    """A SUB `socket` on which at most `queue_messages` wait while the loop is busy."""

    def __init__(self, address: str, topics: tuple[str, ...], queue_messages: int) -> None:
        self.socket = open_socket(zmq.SUB)
        self.socket.rcvhwm = queue_messages
        # A subscriber never writes, so only keep-alives reveal a rig that lost power.
        self.socket.tcp_keepalive = 1
        self.socket.tcp_keepalive_idle = 5
        self.socket.tcp_keepalive_intvl = 1
        for topic in topics:
            self.socket.subscribe(topic)
        self.is_warned = False
        """For the reader to clear when data comes."""
        self._address = address
        self._hung_up_at: float | None = None
        self._monitor = self.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED)
        try:
            connect(self.socket, address, "source.address")
        except ValueError:
            self._monitor.close(0)
            raise

    def redial(self) -> list[Item]:
        """Call when idle. ZeroMQ reconnects by itself, except after a wrong peer or an oversized message."""
        while self._monitor.poll(0):
            hung_up = recv_monitor_message(self._monitor)["event"] == zmq.EVENT_DISCONNECTED
            self._hung_up_at = time.monotonic() if hung_up else None
        if self._hung_up_at is None or time.monotonic() - self._hung_up_at < _REDIAL_S:
            return []
        self._hung_up_at = None
        with suppress(zmq.ZMQError):
            self.socket.disconnect(self._address)
        self.socket.connect(self._address)
        if self.is_warned:
            return []
        self.is_warned = True
        cause = "is not a data port, or sent a message past the size limit"
        return [Notice(f"{self._address} {cause}; check source.address against the rig's port")]

    def close(self) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
            self._monitor.close(0)
            self.socket.close()
