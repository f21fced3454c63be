"""Triggers as pulses on a digital line of an NI card, through SpikeGLX."""

import re
import time

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._outputs.base import LinkError, NoAnswerError, check_seconds
from synchroscope.stream._outputs.pulses import PulsedOutput
from synchroscope.stream._wire.spikeglx import SPIKEGLX_ADDRESS, RefusedError, SpikeGlxLink
from synchroscope.stream._wire.tcp import RigError, split_address

_NIDOSET_SINCE = 20241215
_KEEP_ALIVE_S = 1.0
_N_LINES = 32


class SpikeGlxOutput(PulsedOutput):
    """Lines are those of the `device`'s port 0, from 0. `lines` gives rules or wells their own."""

    def __init__(
        self,
        line: int | None = None,
        address: str = SPIKEGLX_ADDRESS,
        device: str = "Dev1",
        lines: dict[str, int | dict[str, int]] | None = None,
        pulse_s: float = 0.005,
        max_delay_s: float = 0.05,
        reply_timeout_s: float = 0.5,
    ) -> None:
        super().__init__("spikeglx", line, lines, pulse_s, range(_N_LINES))
        if not re.fullmatch(r"[-\w]{1,64}", device, re.ASCII):
            raise UserError(f'spikeglx.device {device!r:.40} is no NI device name; give one like "Dev1"')
        self.target = f"{address} {device}/port0"
        self.max_delay_s = check_seconds(max_delay_s, "spikeglx.max_delay_s")
        self._reply_timeout_s = check_seconds(reply_timeout_s, "spikeglx.reply_timeout_s", 60)
        self._place, self._device = split_address(address, "spikeglx.address"), device
        self._link: SpikeGlxLink | None = None
        self._asked_s = 0.0

    def disconnect(self) -> None:
        if link := self._link:
            self._link = None
            link.close()

    def _open(self) -> None:
        try:
            self._link = SpikeGlxLink(*self._place, self._reply_timeout_s)
        except RigError as error:
            raise LinkError(str(error)) from None

    def _set_line(self, line: int, state: int) -> None:
        assert self._link
        name = f"{self._device}/port0/line{line}"
        is_new = self._link.version >= _NIDOSET_SINCE
        self._ask(f"NIDOSET {name} {state << line}" if is_new else f"SETDIGOUT {state} {name}")

    def _idle(self) -> float:
        if time.perf_counter() >= self._asked_s + _KEEP_ALIVE_S:  # The server hangs up on an idle client.
            self._ask("NOOP")
        return self._asked_s + _KEEP_ALIVE_S - time.perf_counter()

    def _ask(self, request: str) -> None:
        assert self._link
        try:
            self._link.ask(request)
        except RefusedError as error:
            fix = "check spikeglx.device and its line, which the run must not use as an input"
            raise LinkError(f"SpikeGLX refused {request!r} ({error}); {fix}") from None
        except RigError as error:
            raise NoAnswerError(str(error)) from None
        self._asked_s = time.perf_counter()
