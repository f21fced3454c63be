"""Triggers as presses of a stimulation key in Intan's RHX."""

import time

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._outputs.base import (
    DeliveryError,
    LinkError,
    NoAnswerError,
    Permit,
    Receipt,
    check_seconds,
)
from synchroscope.stream._outputs.routes import RoutedOutput, Routes
from synchroscope.stream._wire.intan import INTAN_ADDRESS, BusyError, IntanLink
from synchroscope.stream._wire.messages import TriggerHeader
from synchroscope.stream._wire.tcp import RigError, split_address

_KEYS = [f"f{number}" for number in range(1, 9)]
_WATCH_S = 0.5
_NOT_RUNNING = "RHX is not running, and does not stimulate until it is"


class IntanOutput(RoutedOutput):
    """Presses `key`, or the rule's or well's entry in `keys`. The operator sets the currents in RHX."""

    routes_key = "keys"

    def __init__(
        self,
        address: str = INTAN_ADDRESS,
        key: str = "F1",
        keys: dict[str, str | dict[str, str]] | None = None,
        max_delay_s: float = 0.05,
    ) -> None:
        self.routes = Routes(key, keys, _checked)
        self.target = address
        self.max_delay_s = check_seconds(max_delay_s, "intan.max_delay_s")
        self._place = split_address(address, "intan.address")
        self._link: IntanLink | None = None
        self._heeded: set[str] | None = None  # The keys that some channel responds to; None while stopped.
        self._watch_at_s = 0.0

    def connect(self) -> None:
        self._link = self._link or IntanLink.acquire(*self._place)
        self._heeded = None
        self._watch()

    def deliver(self, trigger: TriggerHeader, permit: Permit) -> Receipt:
        assert self._link
        key = self.routes.of(trigger.name, trigger.well)
        if self._heeded is None:
            self._watch()
        if self._heeded is None:
            raise DeliveryError(_NOT_RUNNING)
        try:
            commands = [f"execute manualstimtriggerpulse {key}", "get runmode"]
            answer = self._link.ask_by(commands, permit.deadline_s, permit.check)
        except BusyError as error:
            raise DeliveryError(f"not sent: {error}") from None
        except RigError as error:
            raise NoAnswerError(str(error)) from None
        if not answer.startswith("Return"):
            raise DeliveryError(f"RHX refused the key {key.upper()}: {answer!r:.80}")
        if answer.lower().split()[-1] == "stop":
            self._heeded, self.problem = None, _NOT_RUNNING
            raise DeliveryError(_NOT_RUNNING)
        is_heeded = key in self._heeded
        return Receipt(is_heeded, time.perf_counter(), "" if is_heeded else self.problem)

    def tend(self) -> float:
        if time.perf_counter() >= self._watch_at_s:
            self._watch()
        return self._watch_at_s - time.perf_counter()

    def close(self) -> None:
        if self._link:
            self._link.release()

    def _watch(self) -> None:
        """RHX ignores the key without a word, on the wrong controller or if no channel responds to it."""
        assert self._link
        try:
            is_running = (self._link.get("runmode") or "").lower() != "stop"
            if self._link.controller != "stimrecord":
                raise RigError("this controller cannot stimulate; [intan] needs a Stim/Recording controller")
            if not is_running:
                self._heeded, self.problem = None, _NOT_RUNNING
            elif self._heeded is None:  # Stimulation settings change only while RHX is stopped.
                self._heeded = self._heeded_keys(self._link)
                idle = " or ".join(sorted(set(self.routes.all) - self._heeded)).upper()
                self.problem = idle and f"no amplifier channel has stimulation enabled on the key {idle}"
        except RigError as error:
            raise LinkError(str(error)) from None
        self._watch_at_s = time.perf_counter() + _WATCH_S

    @staticmethod
    def _heeded_keys(link: IntanLink) -> set[str]:
        channels = [name.lower() for name in link.amplifier_channels()]
        states = link.get_each([f"{name}.stimenabled" for name in channels])
        enabled = [name for name, state in zip(channels, states, strict=False) if state == "true"]
        return {source.removeprefix("keypress") for source in link.get_each([f"{n}.source" for n in enabled])}


def _checked(key: str) -> str:
    if key.lower() not in _KEYS:
        raise UserError('intan.key and intan.keys must be from "F1" to "F8"')
    return key.lower()
