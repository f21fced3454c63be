"""A plug-in's output and the `on_trigger` function, run as the built-in outputs are.

Each call gets a message of its own, so that nothing it does reaches the record or another output.
Nothing that it raises, `SystemExit` included, ends the output's thread.
"""

import logging
import math
import time
from collections.abc import Callable

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._outputs.base import (
    BaseOutput,
    DeliveryError,
    Output,
    Permit,
    Receipt,
    check_seconds,
)
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import TriggerHeader

_MAX_DELAY_S = 0.1
_log = logging.getLogger("synchroscope")


class PluginOutput(BaseOutput):
    def __init__(self, name: str, output: Output) -> None:
        self.target = type(output).__name__
        for method in ("deliver", "close"):
            if not callable(getattr(output, method, None)):
                raise UserError(f"the output {name!r} ({self.target}) has no method {method}; add one")
        self.max_delay_s = check_seconds(getattr(output, "max_delay_s", _MAX_DELAY_S), f"{name}.max_delay_s")
        self._output = output

    def deliver(self, trigger: TriggerHeader, permit: Permit) -> Receipt:
        try:
            is_confirmed = bool(self._output.deliver(trigger.message()))
        except BaseException as error:
            raise DeliveryError(f"deliver raised {error!r:.200}") from None
        return Receipt(is_confirmed, time.perf_counter())

    def close(self) -> None:
        try:
            self._output.close()
        except BaseException as error:
            self.problem = f"close raised {error!r:.200}"


class CallbackOutput(BaseOutput):
    """Only its rule's `max_lag_s` limits how long a trigger may wait behind a slow call."""

    target = "on_trigger"
    max_delay_s = math.inf

    def __init__(self, function: Callable[[Message], object]) -> None:
        self._function = function

    def deliver(self, trigger: TriggerHeader, permit: Permit) -> Receipt:
        message = trigger.message()
        called_s = time.perf_counter()  # The function is the receiver, however long it then takes.
        try:
            self._function(message)
        except BaseException as error:
            _log.exception("on_trigger failed")
            raise DeliveryError(f"the function raised {error!r:.200}") from None
        return Receipt(True, called_s)
