"""Pulses on a device that only takes levels, so that the engine has to lower each line itself."""

import math
import time
from collections.abc import Mapping
from typing import Any

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.settings import BlankingSettings
from synchroscope.stream._outputs.base import (
    DeliveryError,
    LinkError,
    Permit,
    Receipt,
    check_seconds,
)
from synchroscope.stream._outputs.routes import RoutedOutput, Routes
from synchroscope.stream._wire.messages import TriggerHeader

_LONG_PULSE_S = 1.0


class PulsedOutput(RoutedOutput):
    """Raises a trigger's line for `pulse_s`. All lines are lowered on each connection and at the end."""

    routes_key = "lines"

    def __init__(
        self, table: str, line: int | None, lines: Mapping[str, object] | None, pulse_s: float, known: range
    ) -> None:
        def checked(line: int) -> int:
            if line not in known:
                raise UserError(f"{table}.line and {table}.lines must be from {known[0]} to {known[-1]}")
            return line

        self._table, self.routes = table, Routes(line, lines, checked)
        self._pulse_s = check_seconds(pulse_s, f"{table}.pulse_s", 60)
        self._fall_at: dict[int, float] = {}  # Every line that may be high.

    def _open(self) -> None:
        raise NotImplementedError

    def _set_line(self, line: int, state: int) -> None:
        """Return once the device has confirmed it, or raise `LinkError`."""
        raise NotImplementedError

    def _idle(self) -> float:
        """As `tend`, while no line is high."""
        raise NotImplementedError

    @property
    def is_at_rest(self) -> bool:
        return not self._fall_at

    def warnings(self, source: Mapping[str, Any], blanking: BlankingSettings) -> list[str]:
        if self._pulse_s <= _LONG_PULSE_S:
            return []
        return [
            f"{self._table}.pulse_s is {self._pulse_s:g} seconds, and triggers are dropped while their line "
            f"is high; for {self._pulse_s:g} ms write {self._pulse_s / 1000:g}"
        ]

    def connect(self) -> None:
        try:
            self._open()
        except LinkError as error:
            raise self._with_high_lines(error) from None
        self._lower_all()

    def deliver(self, trigger: TriggerHeader, permit: Permit) -> Receipt:
        line = self.routes.of(trigger.name, trigger.well)
        try:
            self._lower_due()  # Many wells' triggers can come in a row.
        except LinkError as error:
            raise LinkError(f"not sent: {error}") from None
        permit.check()
        if line in self._fall_at:
            raise DeliveryError(
                f"line {line} was still high; keep the rule's lockout_s above {self._table}.pulse_s"
            )
        self._fall_at[line] = math.inf
        self._set(line, 1)
        risen_s = time.perf_counter()
        self._fall_at[line] = risen_s + self._pulse_s
        return Receipt(True, risen_s)

    def tend(self) -> float:
        self._lower_due()
        return min(self._fall_at.values()) - time.perf_counter() if self._fall_at else self._idle()

    def finish(self) -> None:
        """Cuts short a pulse under way."""
        self._lower_all()

    def _lower_due(self) -> None:
        now_s = time.perf_counter()
        for line in [line for line, fall_at_s in self._fall_at.items() if fall_at_s <= now_s]:
            self._set(line, 0)

    def _lower_all(self) -> None:
        for line in sorted(self.routes.all):
            self._set(line, 0)

    def _set(self, line: int, state: int) -> None:
        try:
            self._set_line(line, state)
        except LinkError as error:
            raise self._with_high_lines(error) from None
        if not state:
            self._fall_at.pop(line, None)

    def _with_high_lines(self, error: LinkError) -> LinkError:
        high = ", ".join(map(str, self._fall_at))
        return type(error)(f"{error}. Line {high} may be high") if high else error
