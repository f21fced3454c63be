"""The engine's request socket."""

import time
from collections.abc import Callable
from typing import Any, Literal

import msgspec
import zmq

from synchroscope.stream._errors import UserError
from synchroscope.stream._keys import KEY_VARIABLE, curve_pair
from synchroscope.stream._sockets import bind, is_loopback, open_socket
from synchroscope.stream._wire import VERSION

_MAX_REQUEST_BYTES = 65_536


class Request(msgspec.Struct):
    v: Literal[1]
    command: Literal["ping", "arm", "disarm", "level", "threshold"]
    name: str | None = None
    value: float | None = None
    deadline_s: float | None = None


class _OnlyKey:
    """CURVE alone proves the server to the client. This makes the client prove that it has the key too."""

    def __init__(self, public_key: bytes) -> None:
        self._public_key = public_key

    def callback(self, _domain: str, key: bytes) -> bool:
        return key == self._public_key


class ControlServer:
    def __init__(self, address: str) -> None:
        keys = curve_pair(None)
        if keys is None and not is_loopback(address):
            raise UserError(
                f"control.address {address} is open to the network, so it needs a key; "
                f"set {KEY_VARIABLE} to a long random text, or use 127.0.0.1"
            )
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()  # One authenticator for each context.
        self._socket = open_socket(zmq.REP, self._context)
        self._socket.maxmsgsize = _MAX_REQUEST_BYTES
        self._authenticator = None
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

    def answer(self, handle: Callable[[Request], dict[str, Any]]) -> None:
        """Answer one waiting request, if there is one."""
        if self._socket.getsockopt(zmq.EVENTS) != zmq.POLLIN:
            return
        frames = self._socket.recv_multipart()
        try:
            request = msgspec.json.decode(frames[0], type=Request)
            if request.deadline_s is not None and time.monotonic() > request.deadline_s:
                raise UserError("the request came after its deadline and changed nothing; send it again")
            reply = {"ok": True, "clock_s": time.monotonic(), **handle(request)}
        except (ValueError, RecursionError) as error:
            reply = {"ok": False, "error": str(error)}
        self._socket.send(msgspec.json.encode({"v": VERSION, **reply}))

    def close(self) -> None:
        self._socket.close()
        if self._authenticator:
            self._authenticator.stop()
        self._context.term()
