"""What an output implements: `Output` in a plug-in, and `BaseOutput` here. `OutputThread` does the rest."""

import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.safety import Safety
from synchroscope.stream._core.settings import BlankingSettings
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import TriggerHeader


class Output(Protocol):
    """An output of your own. Its keyword arguments are the keys of its table in the config.

    The engine gives it a thread and a queue, and reports each trigger on `delivery`. A trigger that has
    waited 0.1 s is dropped; an attribute `max_delay_s` sets another limit. `deliver` must send at once,
    since a disarm cannot take back a trigger that it has been given. On a plate, the trigger's header names
    its `well`.
    """

    def deliver(self, trigger: Message) -> bool:
        """Send one trigger. Return True if the device confirmed it, False if it was only sent, or raise."""

    def close(self) -> None:
        """Called once, on the same thread, when the engine stops."""


class DeliveryError(Exception):
    """This trigger was not delivered. The next one may be."""


class LinkError(DeliveryError):
    """Nothing can be delivered until the connection has been made anew."""


class NoAnswerError(LinkError):
    """A command left and was not answered, so the device may or may not have acted on it."""


class Receipt(NamedTuple):
    """A trigger left, or was confirmed, at `at_s` on `time.perf_counter`."""

    is_confirmed: bool
    at_s: float
    detail: str = ""


Attempt = Receipt | Exception


def ends_connection(attempt: Attempt) -> bool:
    return isinstance(attempt, LinkError) or not isinstance(attempt, Receipt | DeliveryError)


class Permit:
    """What the gate allows one trigger at one output. Times are on `time.perf_counter`."""

    def __init__(
        self, trigger: TriggerHeader, max_delay_s: float, fresh_until_s: float, safety: Safety
    ) -> None:
        self.trigger, self.safety = trigger, safety
        self.queued_s = time.perf_counter()
        self.deadline_s = min(self.queued_s + max_delay_s, fresh_until_s)
        self.is_revoked = False
        self._limit = "its rule's max_lag_s" if self.deadline_s == fresh_until_s else f"{max_delay_s:g} s"

    @property
    def refusal(self) -> str:
        """Why the trigger may not leave any more, or else ""."""
        if self.is_revoked:
            return "its rule was disarmed"
        if time.perf_counter() > self.deadline_s:
            return f"the output was not ready within {self._limit}"
        if self.safety.free_at_s > self.deadline_s:
            return f"[safety] allows no further trigger through this output within {self._limit}"
        return ""

    def check(self) -> None:
        """An output calls this last before it writes, if it has had to wait since `deliver` began."""
        if refusal := self.refusal:
            raise DeliveryError(f"not sent: {refusal}")


class BaseOutput:
    """One kind of output. Its keyword arguments are its config keys, and its constructor only checks them.

    Every method but `warnings` and `observe` is called on the output's own thread, where it may block.
    """

    target: str
    max_delay_s: float
    start_s = 0.0
    """How long the device needs after `connect` before it can be sent anything."""
    problem = ""
    """A lasting condition that the user should know of, although the connection works."""
    takes_many = False
    """Whether `deliver_all` gets a trigger of each well that has one, to share one wait for an answer."""
    n_skipped = 0
    """Messages other than triggers that it had no room for."""

    @property
    def is_at_rest(self) -> bool:
        """False while the device may be left active, which is worth one more connection at the end."""
        return True

    def warnings(self, source: Mapping[str, Any], blanking: BlankingSettings) -> list[str]:
        """Settings that are allowed, but probably not meant."""
        return []

    def observe(self, message: Message) -> None:
        """Called on the loop with every message, so it must be quick."""

    def connect(self) -> None:
        """Reach the device and put it at rest, or raise."""

    def deliver(self, trigger: TriggerHeader, permit: Permit) -> Receipt:
        """The permit has just been checked."""
        raise NotImplementedError

    def deliver_all(self, permits: list[Permit]) -> list[Attempt]:
        """What became of each."""
        attempts: list[Attempt] = []
        for permit in permits:
            try:
                permit.check()
                attempts.append(self.deliver(permit.trigger, permit))
            except Exception as error:
                attempts.append(error)
                if ends_connection(error):
                    return attempts + [DeliveryError(f"not sent: {error}")] * (len(permits) - len(attempts))
        return attempts

    def tend(self) -> float:
        """Do what is due between triggers, and return the seconds until more is."""
        return math.inf

    def finish(self) -> None:
        """The engine stops: leave the device at rest."""

    def disconnect(self) -> None:
        """Called after each `connect`, whether or not that succeeded."""

    def close(self) -> None:
        """Called once, last of all."""


def check_seconds(value: float, setting: str, most: float = math.inf) -> float:
    if not (0 < value <= most and value < math.inf):
        limit = f" up to {most:g}" if most < math.inf else ""
        raise UserError(f"{setting} is {value}; give a positive number of seconds{limit}")
    return value
