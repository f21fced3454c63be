"""Triggers as Open Sound Control messages over UDP, which Bonsai reads."""

import math
import re
import socket
import struct
import time
from urllib.parse import quote

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._outputs.base import (
    BaseOutput,
    DeliveryError,
    LinkError,
    Permit,
    Receipt,
    check_seconds,
)
from synchroscope.stream._wire.messages import TriggerHeader
from synchroscope.stream._wire.tcp import cause_of


def _padded(text: str) -> bytes:
    data = text.encode()
    return data + bytes(4 - len(data) % 4)


class OscOutput(BaseOutput):
    """Sends the rule's name and its value to `path`. The types are always `sf`, since Bonsai fixes them.

    On a plate the address ends in the well, as in /trigger/A1.
    """

    def __init__(
        self, port: int, host: str = "127.0.0.1", path: str = "/trigger", max_delay_s: float = 0.05
    ) -> None:
        if not (re.fullmatch(r"[-\w.:%]{1,253}", host, re.ASCII) and 0 < port < 2**16):
            raise UserError("osc.host must be a bare name or IP address, and osc.port from 1 to 65535")
        if not re.fullmatch(r"(/[-\w.]+){1,16}", path, re.ASCII) or len(path) > 256:
            raise UserError(f"osc.path {path!r:.40} is no OSC address; write it like /trigger")
        self.target = f"osc://{host}:{port}{path}"
        self.max_delay_s = check_seconds(max_delay_s, "osc.max_delay_s")
        self._place, self._path = (host, port), path
        self._socket: socket.socket | None = None

    def connect(self) -> None:
        try:
            found = socket.getaddrinfo(*self._place, type=socket.SOCK_DGRAM)
            family, kind, _, _, place = min(found, key=lambda entry: entry[0])  # Bonsai listens on IPv4.
            self._socket = socket.socket(family, kind)
            self._socket.setblocking(False)
            self._socket.connect(place)
        except (OSError, UnicodeError) as error:
            raise LinkError(f"{self._place[0]} cannot be reached ({error}); check osc.host") from None

    def deliver(self, trigger: TriggerHeader, permit: Permit) -> Receipt:
        assert self._socket
        value = math.nan if trigger.value is None else trigger.value
        # Percent-encoded, since a receiver would take * or [ in an address for a pattern.
        path = self._path if trigger.well is None else f"{self._path}/{quote(trigger.well, safe='')}"
        data = _padded(path) + _padded(",sf") + _padded(trigger.name) + struct.pack(">f", value)
        # An earlier message's rejection would make this one fail unsent.
        self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        try:
            self._socket.send(data)
        except OSError as error:
            raise LinkError(f"the message could not be sent ({cause_of(error)})") from None
        if self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise DeliveryError(f"nothing listens on UDP port {self._place[1]}; start the receiver")
        return Receipt(False, time.perf_counter())

    def disconnect(self) -> None:
        if self._socket:
            self._socket.close()
