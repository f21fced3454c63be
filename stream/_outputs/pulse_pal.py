"""Triggers that start a stored pulse train on a Pulse Pal."""

import time

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._outputs.base import DeliveryError, LinkError, Permit, Receipt, check_seconds
from synchroscope.stream._outputs.routes import Routes
from synchroscope.stream._outputs.serial import SerialPortOutput
from synchroscope.stream._wire.messages import TriggerHeader

_HANDSHAKE, _START, _STOP, _LEAVE = b"\xd5\x48", b"\xd5\x4d", b"\xd5\x50", b"\xd5\x51"
_GREETING, _GREETING_BYTES = b"\x4b", 5
_HANDSHAKE_S = 2.0
_N_CHANNELS = 4
_MARGIN_S = 0.01  # For the way over USB. A thousandth of the train is added for the two clocks.


class PulsePalOutput(SerialPortOutput):
    """Starts the train of output `channel`, or of the rule's or well's entry in `channels`, from 1.

    The device keeps a trigger that comes during a train and fires it afterwards. So `train_s` must cover the
    longest train, its delay included, and triggers within it are dropped.
    """

    routes_key = "channels"

    def __init__(
        self,
        port: str,
        train_s: float,
        channel: int = 1,
        channels: dict[str, int | dict[str, int]] | None = None,
        max_delay_s: float = 0.05,
    ) -> None:
        super().__init__("pulse_pal", port, 115_200, max_delay_s)
        self.routes = Routes(channel, channels, _checked)
        self._train_s = check_seconds(train_s, "pulse_pal.train_s", 7200)
        self._free_at_s: dict[int, float] = {}

    def connect(self) -> None:
        super().connect()
        self._discard_input()
        self._command(_HANDSHAKE)
        answer = self._read_until(lambda received: len(received) >= _GREETING_BYTES, _HANDSHAKE_S)
        if len(answer) != _GREETING_BYTES or not answer.startswith(_GREETING):
            raise LinkError(f"no Pulse Pal answers on {self.target}; check pulse_pal.port")
        self._command(_STOP)  # A train from before would keep the first trigger.

    def deliver(self, trigger: TriggerHeader, permit: Permit) -> Receipt:
        channel = self.routes.of(trigger.name, trigger.well)
        if time.perf_counter() < self._free_at_s.get(channel, 0.0):
            raise DeliveryError(
                f"output {channel} was still playing; keep the rule's lockout_s above pulse_pal.train_s"
            )
        try:
            return Receipt(False, self._write(_START + bytes([1 << channel - 1]), lambda: not permit.refusal))
        finally:
            self._free_at_s[channel] = time.perf_counter() + 1.001 * self._train_s + _MARGIN_S

    def finish(self) -> None:
        """Also stops a train under way."""
        self._command(_LEAVE)

    def _command(self, data: bytes) -> None:
        until_s = time.perf_counter() + _HANDSHAKE_S
        self._write(data, lambda: time.perf_counter() < until_s)


def _checked(channel: int) -> int:
    if not 1 <= channel <= _N_CHANNELS:
        raise UserError(f"pulse_pal.channel and pulse_pal.channels must be from 1 to {_N_CHANNELS}")
    return channel
