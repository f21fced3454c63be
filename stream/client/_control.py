"""Asking and changing a running engine."""

import math
import operator
import time
import uuid
from collections.abc import Iterable
from typing import Any, Self

import msgspec
import zmq

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.limits import ENGINE_ADDRESS
from synchroscope.stream._core.settings import UNIT
from synchroscope.stream._wire.control import (
    KEY_VARIABLE,
    LIFETIME_S,
    curve_pair,
    send_datagram,
)
from synchroscope.stream._wire.control import ExpiredError as ExpiredError
from synchroscope.stream._wire.format import VERSION, Message, decode
from synchroscope.stream._wire.messages import Header
from synchroscope.stream._wire.sockets import connect, host_of, is_listening, is_loopback, open_socket
from synchroscope.stream.client._subscriber import Subscriber

Wells = str | Iterable[str] | None

_CLOCK_HOLDS_S = 30.0  # Two computers drift apart by a few milliseconds at most in this time.
_NO_WELLS = "the engine is of an older release, which knows no wells"


class _UnansweredError(UserError):
    """No answer came in time, so it is not known what the engine did."""


class _ControlAddress(Header, frozen=True):
    """Only this key of the status is read, so that an engine of any release can be disarmed."""

    topic = "status"
    control_address: str


class Control:
    """Each call waits for the engine's answer and returns it, or raises UserError.

    The answer to a change holds `rules`, `warnings`, and the `time_s` and `sample` from which it holds.
    `key` defaults to the environment's SYNCHROSCOPE_CONTROL_KEY.
    On a plate, `well` is the name of one well or a list of several, and by default all are meant.
    """

    def __init__(self, address: str, key: str | None = None, timeout_s: float = 2.0) -> None:
        self.address = address
        self._timeout_s = timeout_s
        self._keys = curve_pair(key)
        self._socket = self._open()
        self._answered_s, self._clock_s = -math.inf, math.nan  # The last answer, on our clock and its own.
        self._knows_wells = False
        self._asked_s: float | None = None
        """For a caller that passes on a person's changes: when those were asked for, on `time.monotonic`."""

    @classmethod
    def of_engine(
        cls, engine_address: str = ENGINE_ADDRESS, key: str | None = None, timeout_s: float = 2.0
    ) -> Self:
        """Control the engine that publishes at `engine_address`, whose status names its control socket."""
        return cls(_control_address_of(engine_address, timeout_s), key, timeout_s)

    def arm(self, name: str | None = None, well: Wells = None) -> dict[str, Any]:
        """Arm one rule, or all."""
        return self._change("arm", name=name, well=self._understood(well))

    def disarm(self, name: str | None = None, well: Wells = None) -> dict[str, Any]:
        """Disarm one rule, or all. A stalled engine still does so when it resumes."""
        return self._disarm(name, _listed(well), uuid.uuid4().hex)

    def set_level(self, name: str, level: float, well: Wells = None) -> dict[str, Any]:
        """Change a rule's level, whichever key gave it: `above`, `below`, a margin or a `target`."""
        return self._change("level", name=name, value=float(level), well=self._understood(well))

    def set_threshold(self, threshold: float) -> dict[str, Any]:
        return self._change("threshold", value=float(threshold))

    def preview_level(self, name: str, level: float, well: Wells = None) -> str | None:
        """A warning if the rule would fire far more often at this level. It changes nothing."""
        return self._preview("preview_level", name=name, value=float(level), well=self._understood(well))

    def preview_threshold(self, threshold: float) -> str | None:
        """A warning if rules could fire far more often at this threshold. It changes nothing."""
        return self._preview("preview_threshold", value=float(threshold))

    def exclude(self, channels: int | str | Iterable[int | str]) -> dict[str, Any]:
        """Leave channels or units out of the measures and rules: numbers, "3,8-15" or "unit:g0.u1"."""
        return self._change("exclude", channels=_channel_entries(channels))

    def include(self, channels: int | str | Iterable[int | str]) -> dict[str, Any]:
        """Take channels or units back in."""
        return self._change("include", channels=_channel_entries(channels))

    def note(self, text: str) -> dict[str, Any]:
        """Put a remark in the record, at the present time."""
        return self._change("note", text=text)

    def start_blocks(self) -> dict[str, Any]:
        """Start a schedule that waits for this command. It arms no rule."""
        return self._change("start")

    def propose(self, name: str, well: str | None = None) -> dict[str, Any]:
        """Ask an `external` rule for a stimulus. The answer's `outcome` is the decision's, or "waiting"."""
        return self._change("propose", _CLOCK_HOLDS_S, name=name, well=self._understood(well))

    def signal(self, name: str, value: float) -> dict[str, Any]:
        """Give the present value of a signal such as speed. NaN says that it is not known."""
        return self._change("signal", _CLOCK_HOLDS_S, name=name, value=float(value))

    def status(self) -> dict[str, Any]:
        """The header of the `status` topic, as of now."""
        return dict(self._request("status")["status"])

    def history(self) -> tuple[str, list[Message]]:
        """The engine's config as TOML, and its recent `epoch`, `spikes` and `gap` messages."""
        first = self._request("history")
        messages: list[Message] = first["messages"]
        while len(messages) < first["n_messages"]:
            messages += self._request("history", id=first["id"], first=len(messages))["messages"]
        return first["config_toml"], messages

    def _preview(self, command: str, **arguments: object) -> str | None:
        warning: str | None = self._request(command, **arguments)["warning"]
        return warning

    def _understood(self, well: Wells) -> str | list[str] | None:
        """An older engine passes over the key, and so would take the request for all that it has."""
        if not (well is None or self._knows_wells or self._request("ping").get("knows_wells")):
            raise UserError(f"{_NO_WELLS}, so nothing was changed; upgrade Synchroscope there")
        return _listed(well)

    def _disarm(self, name: str | None, well: str | list[str] | None, id: str) -> dict[str, Any]:
        send_datagram(self.address, _encoded("disarm", name=name, well=well, id=id), self._keys)
        try:
            reply = self._request("disarm", name=name, well=well, id=id)
        except _UnansweredError:
            raise _unconfirmed(self.address) from None
        if well is not None and not self._knows_wells:
            reply.setdefault("warnings", []).append(f"{_NO_WELLS}, so the disarm holds for all of its trains")
        return reply

    def _change(self, command: str, clock_holds_s: float = 0.0, **arguments: object) -> dict[str, Any]:
        """Its times are on the engine's own clock, since a change reported as failed must not happen later.

        An answer that is younger than `clock_holds_s` tells that clock, which saves asking for it.
        """
        if time.monotonic() - self._answered_s >= clock_holds_s:
            self._request("ping")
        asked_s = self._clock_s + (time.monotonic() - self._answered_s if clock_holds_s else 0.0)
        deadline_s = asked_s + 0.9 * self._timeout_s
        if self._asked_s is not None:
            asked_s -= time.monotonic() - self._asked_s
            deadline_s = min(deadline_s, asked_s + LIFETIME_S)
        return self._request(command, deadline_s=deadline_s, asked_s=asked_s, **arguments)

    def _request(self, command: str, **arguments: object) -> dict[str, Any]:
        self._socket.send(_encoded(command, **arguments))
        is_answered = False
        try:
            is_answered = bool(self._socket.poll(round(1000 * self._timeout_s)))
        finally:  # After Ctrl-C too: a socket that waits for an answer can send no other request.
            if not is_answered:
                self._socket.close()
                self._socket = self._open()
        if not is_answered:
            raise _UnansweredError(
                f"no answer from {self.address}; check that the engine runs, "
                f"and that {KEY_VARIABLE} is the same at both ends"
            )
        first, *rest = self._socket.recv_multipart()
        try:
            reply = msgspec.json.decode(first, type=dict[str, Any])
        except ValueError:
            raise UserError(f"{self.address} is not an engine's control socket; check the port") from None
        if not reply.get("ok"):
            raise (ExpiredError if reply.get("expired") else UserError)(str(reply.get("error")))
        self._answered_s, self._clock_s = time.monotonic(), reply.get("clock_s", math.nan)
        self._knows_wells = bool(reply.get("knows_wells"))
        if command == "history":
            reply["messages"] = [decode(rest[i : i + 3]) for i in range(0, len(rest), 3)]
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


def disarm_engine(
    engine_address: str, name: str | None, timeout_s: float, well: Wells = None
) -> dict[str, Any]:
    """As `Control.of_engine(engine_address).disarm`, but it reaches an engine that sends no status."""
    id, well = uuid.uuid4().hex, _listed(well)
    send_datagram(engine_address, _encoded("disarm", name=name, well=well, id=id), curve_pair(None))
    try:
        control = Control.of_engine(engine_address, timeout_s=timeout_s)
    except _UnansweredError:
        raise _unconfirmed(engine_address) from None
    with control:
        return control._disarm(name, well, id)


def _listed(well: Wells) -> str | list[str] | None:
    return well if well is None or isinstance(well, str) else list(well)


def _unconfirmed(address: str) -> UserError:
    if is_listening(address):
        return UserError(
            f"disarm is NOT confirmed: no answer from {address}, though its program is running. A stalled "
            f"engine disarms when it resumes, but not one with another {KEY_VARIABLE}; "
            "switch the stimulator off until `synchroscope status` confirms it"
        )
    return UserError(
        f"disarm is NOT confirmed: no engine answers at {address}, and one at another address may still be "
        "armed; give that address, or switch the stimulator off"
    )


def _encoded(command: str, **arguments: object) -> bytes:
    try:
        return msgspec.json.encode({"v": VERSION, "command": command, **arguments})
    except UnicodeEncodeError:
        raise UserError(f"{command}: the text is not valid Unicode; set the terminal to UTF-8") from None


def _channel_entries(channels: int | str | Iterable[int | str]) -> list[int | str]:
    entries: list[int | str] = []
    for entry in channels if isinstance(channels, Iterable) and not isinstance(channels, str) else [channels]:
        if isinstance(entry, str) and UNIT in entry:
            entries.append(entry)  # Only the engine knows whether a comma belongs to a name.
        elif isinstance(entry, str):
            entries += [
                int(part) if part.strip().isdecimal() else part for part in entry.split(",") if part.strip()
            ]
        elif hasattr(entry, "__index__"):
            entries.append(operator.index(entry))
        else:
            raise UserError(f'{entry!r} is no channel; give whole numbers, or ranges such as "8-15"')
    return entries


def _control_address_of(engine_address: str, timeout_s: float) -> str:
    with Subscriber(engine_address, "status") as subscriber:
        status = subscriber.receive(timeout_s)
    if status is None:
        raise _UnansweredError(
            f"the program at {engine_address} sends no status; if it is the engine, it is stalled"
            if is_listening(engine_address)
            else f"no engine answers at {engine_address}; start one, or give its publish address"
        )
    address = _ControlAddress.of(status).control_address
    if is_loopback(address) and not is_loopback(engine_address):
        raise UserError(
            f"the engine at {engine_address} takes control from its own machine only; "
            f"set its control.address and {KEY_VARIABLE}"
        )
    if address.startswith("tcp://") and engine_address.startswith("tcp://") and host_of(address) == "0.0.0.0":
        return f"{engine_address.rpartition(':')[0]}:{address.rpartition(':')[2]}"
    return address
