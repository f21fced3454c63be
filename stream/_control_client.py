"""Changing a running engine."""

from typing import Any, Self

import msgspec
import zmq

from synchroscope.stream._errors import UserError
from synchroscope.stream._keys import KEY_VARIABLE, curve_pair
from synchroscope.stream._sockets import connect, host_of, is_loopback, open_socket
from synchroscope.stream._subscriber import Subscriber
from synchroscope.stream._wire import ENGINE_ADDRESS, VERSION


class Control:
    """Each call waits for the engine's answer and returns it, or raises UserError.

    The answer holds `rules`, and the `time_s` and `sample` from which the change holds.
    `key` defaults to the environment's SYNCHROSCOPE_CONTROL_KEY.
    """

    def __init__(self, address: str, key: str | None = None, timeout_s: float = 2.0) -> None:
        self.address = address
        self._timeout_s = timeout_s
        self._keys = curve_pair(key)
        self._socket = self._open()

    @classmethod
    def of_engine(
        cls, engine_address: str = ENGINE_ADDRESS, key: str | None = None, timeout_s: float = 2.0
    ) -> Self:
        """Control the engine that publishes at `engine_address`, whose status names its control socket."""
        with Subscriber(engine_address, "status") as subscriber:
            status = subscriber.receive(timeout_s)
        if status is None:
            raise UserError(f"no engine answers at {engine_address}; start one, or give its publish address")
        address = str(status.header.get("control_address"))
        if is_loopback(address) and not is_loopback(engine_address):
            raise UserError(
                f"the engine at {engine_address} takes control from its own machine only; "
                f"set its control.address and {KEY_VARIABLE}"
            )
        if (
            address.startswith("tcp://")
            and engine_address.startswith("tcp://")
            and host_of(address) == "0.0.0.0"
        ):
            address = f"{engine_address.rpartition(':')[0]}:{address.rpartition(':')[2]}"
        return cls(address, key, timeout_s)

    def arm(self, name: str | None = None) -> dict[str, Any]:
        """Arm one rule, or all."""
        return self._change("arm", name=name)

    def disarm(self, name: str | None = None) -> dict[str, Any]:
        """Disarm one rule, or all. A stalled engine still does so when it resumes."""
        return self._request("disarm", name=name)

    def set_level(self, name: str, level: float) -> dict[str, Any]:
        """Change a rule's `above`, `below` or `margin`."""
        return self._change("level", name=name, value=float(level))

    def set_threshold(self, threshold: float) -> dict[str, Any]:
        return self._change("threshold", value=float(threshold))

    def _change(self, command: str, **arguments: object) -> dict[str, Any]:
        # A deadline on the engine's own clock: a change reported as failed must not happen later.
        deadline_s = self._request("ping")["clock_s"] + 0.9 * self._timeout_s
        return self._request(command, deadline_s=deadline_s, **arguments)

    def _request(self, command: str, **arguments: object) -> dict[str, Any]:
        self._socket.send(msgspec.json.encode({"v": VERSION, "command": command, **arguments}))
        if not self._socket.poll(round(1000 * self._timeout_s)):
            self._socket.close()
            self._socket = self._open()
            raise UserError(
                f"no answer from {self.address}; check that the engine runs, "
                f"and that {KEY_VARIABLE} is the same at both ends"
            )
        try:
            reply = msgspec.json.decode(self._socket.recv_multipart()[0], type=dict[str, Any])
        except ValueError:
            raise UserError(f"{self.address} is not an engine's control socket; check the port") from None
        if not reply.get("ok"):
            raise UserError(str(reply.get("error")))
        return reply

    def _open(self) -> zmq.Socket[bytes]:
        socket = open_socket(zmq.REQ)
        if self._keys:
            socket.curve_publickey, socket.curve_secretkey = self._keys
            socket.curve_serverkey = self._keys[0]
        connect(socket, self.address, "the control address")
        return socket

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
