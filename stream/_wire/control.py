"""What both ends of a control socket share: its key, expiry, and a copy of each disarm as a UDP datagram.

A stalled engine completes no ZeroMQ handshake, so a new client cannot reach it. The system queues a datagram
to the same port number all the same, and the loop reads that itself, before any data.
"""

import contextlib
import hashlib
import hmac
import os
import socket

import zmq
from zmq.utils import z85

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._wire.sockets import host_of, is_loopback

KEY_VARIABLE = "SYNCHROSCOPE_CONTROL_KEY"
_MIN_KEY_LENGTH = 20
_MAX_DATAGRAM_BYTES = 4096
_SEAL_BYTES = 32
LIFETIME_S = 3.0
"""How long a change may be on its way, unless the client chooses otherwise. A disarm never expires."""


class ExpiredError(UserError):
    """A request came too late, and changed nothing."""


def curve_pair(key: str | None) -> tuple[bytes, bytes] | None:
    """The CURVE (public, secret) pair that both ends derive from `key`, or else from the environment's."""
    key = key or os.environ.get(KEY_VARIABLE)
    if not key:
        return None
    if len(key) < _MIN_KEY_LENGTH:
        raise UserError(
            f"the control key is too short; set {KEY_VARIABLE} to {_MIN_KEY_LENGTH} or more random characters"
        )
    secret = z85.encode(hashlib.sha256(key.encode()).digest())
    return zmq.curve_public(secret), secret


def send_datagram(address: str, request: bytes, keys: tuple[bytes, bytes] | None) -> None:
    """Does nothing for an address on another machine."""
    if place := _place(address):
        with contextlib.suppress(OSError, OverflowError), socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(_seal(request, keys) + request, place)


def open_inbox(address: str) -> socket.socket | None:
    """None for an address that has no port on loopback. Raises OSError if that port is taken."""
    if (place := _place(address)) is None:
        return None
    inbox = socket.socket(type=socket.SOCK_DGRAM)
    try:
        inbox.bind(place)
    except OSError:
        inbox.close()
        raise
    inbox.setblocking(False)
    return inbox


def read_datagrams(inbox: socket.socket, keys: tuple[bytes, bytes] | None, most: int) -> list[bytes]:
    """The waiting requests that were sealed with the engine's key."""
    requests = []
    with contextlib.suppress(OSError):
        for _ in range(most):
            datagram = inbox.recv(_MAX_DATAGRAM_BYTES)
            if hmac.compare_digest(datagram[:_SEAL_BYTES], _seal(datagram[_SEAL_BYTES:], keys)):
                requests.append(datagram[_SEAL_BYTES:])
    return requests


def _place(address: str) -> tuple[str, int] | None:
    host = host_of(address)
    if not address.startswith("tcp://") or not (port := address.rpartition(":")[2]).isdecimal():
        return None
    if host in ("0.0.0.0", "localhost"):
        return "127.0.0.1", int(port)
    return (host, int(port)) if is_loopback(address) else None


def _seal(request: bytes, keys: tuple[bytes, bytes] | None) -> bytes:
    return hmac.digest(keys[1] if keys else b"", request, "sha256")
