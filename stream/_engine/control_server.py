"""The engine's request sockets."""

import math
import socket
import time
from collections.abc import Callable, Generator
from typing import Any, Literal

import msgspec
import zmq

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._engine.log import log
from synchroscope.stream._wire.control import (
    KEY_VARIABLE,
    LIFETIME_S,
    ExpiredError,
    curve_pair,
    open_inbox,
    read_datagrams,
)
from synchroscope.stream._wire.format import VERSION, encode
from synchroscope.stream._wire.sockets import bind, is_loopback, open_socket

_MAX_REQUEST_BYTES = 65_536
_MOST_AT_ONCE = 256
_MOST_UNREAD_REPLIES = 16
_HANDED_OVER_S = 0.25  # ZeroMQ's thread stalls with the loop, and brings what waited a little later.
_QUESTIONS = ("ping", "status", "history", "preview_level", "preview_threshold")
_POLLIN = int(zmq.POLLIN)


class ControlRequest(msgspec.Struct):
    v: Literal[1]
    command: str
    name: str | None = None
    well: str | list[str] | None = None
    value: float | None = None
    channels: list[int | str] | None = None
    text: str | None = None
    id: str | None = None
    first: int = 0
    deadline_s: float | None = None
    asked_s: float | None = None


Reply = dict[str, Any]
"""The keys of a reply. Those under `messages` follow it, as three frames each."""

Handler = Callable[[ControlRequest], Generator[None, None, Reply] | Reply]
"""A generator is advanced once in each turn of the loop, until it returns the reply."""


class _OnlyKey:
    """CURVE alone proves the server to the client. This makes the client prove that it has the key too."""

    def __init__(self, public_key: bytes) -> None:
        self._public_key = public_key

    def callback(self, _domain: str, key: bytes) -> bool:
        return key == self._public_key


class ControlServer:
    def __init__(self, address: str) -> None:
        self._keys = keys = curve_pair(None)
        if keys is None and not is_loopback(address):
            raise UserError(
                f"control.address {address} is open to the network, so it needs a key; "
                f"set {KEY_VARIABLE} to a long random text, or use 127.0.0.1"
            )
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()  # One authenticator for each context.
        self._socket = open_socket(zmq.ROUTER, self._context)
        self._socket.maxmsgsize = _MAX_REQUEST_BYTES
        self._socket.sndhwm = _MOST_UNREAD_REPLIES
        self._inboxes: list[socket.socket] = []
        self._poller = zmq.Poller()
        self._poller.register(self._socket, zmq.POLLIN)
        self._authenticator = None
        self._deferred: list[tuple[list[bytes], Generator[None, None, Reply]]] = []
        self._looked_at_s, self._stalled_until_s = time.monotonic(), -math.inf
        if keys:
            from zmq.auth.thread import ThreadAuthenticator

            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback("*", _OnlyKey(keys[0]))
            self._socket.curve_publickey, self._socket.curve_secretkey = keys
            self._socket.curve_server = True
        try:
            self.address = bind(self._socket, address, "control.address")
        except UserError:
            self.close()
            raise
        self.take_datagrams_at(self.address)

    def take_datagrams_at(self, address: str) -> None:
        """Also take the disarms that are sent to this address's port number over UDP."""
        try:
            if inbox := open_inbox(address):
                self._inboxes.append(inbox)
                self._poller.register(inbox, zmq.POLLIN)
        except OSError:
            log.warning(
                "the UDP port of %s is in use, so a disarm during a short stall can come late", address
            )

    @property
    def is_asked(self) -> bool:
        return bool(self._poller.poll(0))

    def answer(self, handle: Handler) -> None:
        """Answer all waiting requests. A disarm follows the arms among them, and precedes the proposals."""
        if (now_s := time.monotonic()) - self._looked_at_s > LIFETIME_S:
            self._stalled_until_s = now_s
        self._looked_at_s = now_s
        if self._deferred:
            self.answer_deferred()
        if not self.is_asked:
            return
        waiting: list[tuple[list[bytes], ControlRequest | str]] = []
        for inbox in self._inboxes:
            requests = map(_parsed, read_datagrams(inbox, self._keys, _MOST_AT_ONCE))
            waiting += [([], request) for request in requests if _is_disarm(request)]
        for _ in range(_MOST_AT_ONCE):
            if not int(self._socket.events) & _POLLIN:  # type: ignore[call-overload, unused-ignore]
                break
            frames = self._socket.recv_multipart()
            if b"" in frames[:-1]:  # An empty frame ends the address to reply to.
                body = frames.index(b"") + 1
                waiting.append((frames[:body], _parsed(frames[body])))
        for sender, request in sorted(waiting, key=lambda entry: _turn(entry[1])):
            self._advance(sender, self._reply(request, handle))

    def answer_deferred(self) -> bool:
        """Send the replies that have become ready. Returns whether others are still to come."""
        deferred, self._deferred = self._deferred, []
        for sender, steps in deferred:
            self._advance(sender, steps)
        return bool(self._deferred)

    def _reply(self, request: ControlRequest | str, handle: Handler) -> Generator[None, None, Reply]:
        try:
            if isinstance(request, str):
                raise UserError(request)
            if self._has_expired(request):
                raise ExpiredError("the request came after its deadline and changed nothing; send it again")
            reply = handle(request)
            keys = reply if isinstance(reply, dict) else (yield from reply)
            return {"ok": True, **keys, "clock_s": time.monotonic(), "knows_wells": True}
        except ValueError as error:
            return {"ok": False, "error": str(error), "expired": isinstance(error, ExpiredError)}

    def _has_expired(self, request: ControlRequest) -> bool:
        """A change that states no deadline may be as old as the stall that it waited through."""
        if _is_disarm(request):
            return False
        if request.deadline_s is not None:
            return time.monotonic() > request.deadline_s
        return request.command not in _QUESTIONS and time.monotonic() < self._stalled_until_s + _HANDED_OVER_S

    def _advance(self, sender: list[bytes], steps: Generator[None, None, Reply]) -> None:
        try:
            next(steps)
        except StopIteration as end:
            if sender:
                tables = [frame for message in end.value.pop("messages", ()) for frame in encode(message)]
                self._socket.send_multipart(
                    [*sender, msgspec.json.encode({"v": VERSION, **end.value}), *tables]
                )
        else:
            self._deferred.append((sender, steps))

    def close(self) -> None:
        for inbox in self._inboxes:
            inbox.close()
        self._socket.close()
        if self._authenticator:
            self._authenticator.stop()
        self._context.term()


def _parsed(body: bytes) -> ControlRequest | str:
    """The request, or what is wrong with it."""
    try:
        return msgspec.json.decode(body, type=ControlRequest)
    except (ValueError, RecursionError) as error:
        return str(error)


def _turn(request: ControlRequest | str) -> int:
    return 0 if isinstance(request, str) else {"disarm": 1, "propose": 2}.get(request.command, 0)


def _is_disarm(request: ControlRequest | str) -> bool:
    return isinstance(request, ControlRequest) and request.command == "disarm"
