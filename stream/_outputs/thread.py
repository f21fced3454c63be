"""An output's thread and queue, which keep each trigger's deadline and report what became of it."""

import threading
import time
from typing import NamedTuple

from msgspec import UNSET

from synchroscope.stream._outputs.base import BaseOutput, DeliveryError, LinkError, NoAnswerError
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import DeliveryHeader, DeliveryResult, Health, TriggerHeader

_RETRY_S = 0.3
_CLOSE_S = 4.0
_MAX_WAITING = 256
_MAX_WAIT_S = 3600.0


class _QueuedTrigger(NamedTuple):
    """A trigger that was queued at `queued_s`, on `time.perf_counter`, and may wait for `limit_s`."""

    trigger: TriggerHeader
    queued_s: float
    limit_s: float


class OutputThread:
    """Runs an output off the loop. A trigger that cannot leave in time is dropped, and never sent later."""

    def __init__(self, name: str, output: BaseOutput) -> None:
        self.is_connected = False
        self._output = output
        self._triggers = TriggerQueue(name)
        self._problem = ""
        self._thread = threading.Thread(target=self._run, name=f"synchroscope-{name}", daemon=True)
        self._thread.start()

    def send(self, message: Message) -> None:
        """Called on the loop with every message. A trigger waits as its header, which is frozen."""
        if message.topic == "trigger":
            trigger = TriggerHeader.of(message)
            self._triggers.put(trigger, self._output.limit_s(trigger.name))
        else:
            self._output.observe(message)

    def health(self) -> Health:
        output = self._output
        problem = self._problem or output.problem
        return Health(output.target, problem, self._triggers.dropped + output.n_skipped)

    def deliveries(self) -> list[DeliveryHeader]:
        """Those since the last call. Closing adds those of the triggers that still wait."""
        return self._triggers.reports()

    def close(self) -> None:
        """Returns within a few seconds, whatever the device does."""
        self._triggers.close()
        self._thread.join(_CLOSE_S)
        self._triggers.discard("the engine stopped")
        self._triggers.settle("unconfirmed", "no answer before the engine stopped", time.perf_counter())

    def _run(self) -> None:
        try:
            self._keep_connected()
        finally:
            self._output.close()

    def _keep_connected(self) -> None:
        while True:
            is_last_try = self._triggers.is_closed
            try:
                self._output.connect()
                if self._output.start_s:
                    self._refuse_for(self._output.start_s, "the device was still starting")
                self._problem, self.is_connected = "", True
                self._serve()
                self._output.finish()
                return
            except Exception as error:  # Whatever a device or its library does, the output keeps trying.
                self._problem = _words(error)
            finally:
                self.is_connected = False
                self._output.disconnect()
            self._refuse_for(_RETRY_S, self._problem)
            if is_last_try or (self._triggers.is_closed and self._output.is_at_rest):
                return

    def _refuse_for(self, duration_s: float, reason: str) -> None:
        until_s = time.perf_counter() + duration_s
        while True:
            self._triggers.discard(reason)
            if self._triggers.is_closed or (left_s := until_s - time.perf_counter()) <= 0:
                return
            self._triggers.take(left_s)
            self._triggers.settle("failed", f"not sent: {reason}", time.perf_counter(), True)

    def _serve(self) -> None:
        while True:
            is_closed = self._triggers.is_closed
            if pending := self._triggers.take(self._output.tend()):
                self._deliver(pending)
            elif is_closed:
                return

    def _deliver(self, pending: _QueuedTrigger) -> None:
        try:
            receipt = self._output.deliver(pending.trigger, pending.queued_s + pending.limit_s)
        except Exception as error:
            cause = _words(error)
            self._problem = "" if cause == self._output.problem else cause  # The output clears its own.
            result: DeliveryResult = "unconfirmed" if isinstance(error, NoAnswerError) else "failed"
            self._triggers.settle(result, cause, time.perf_counter(), is_dropped=True)
            if isinstance(error, LinkError) or not isinstance(error, DeliveryError):
                raise
            return
        if (delay_s := receipt.at_s - pending.queued_s) > pending.limit_s:
            self._problem = f"a trigger took {delay_s:.3f} s, and the limit is {pending.limit_s:g} s"
            self._triggers.settle("late", self._problem, receipt.at_s)
        else:
            self._problem = ""
            result = "confirmed" if receipt.is_confirmed else "unconfirmed"
            self._triggers.settle(result, receipt.detail, receipt.at_s)


def _words(error: Exception) -> str:
    return str(error) if isinstance(error, DeliveryError) else repr(error)


class TriggerQueue:
    """A bounded queue that gives exactly one report for each trigger. The loop puts and one thread takes."""

    def __init__(self, name: str) -> None:
        self.dropped = 0
        self.is_closed = False
        self._name = name
        self._changed = threading.Condition()
        self._waiting: list[_QueuedTrigger] = []
        self._taken: _QueuedTrigger | None = None
        self._reports: list[DeliveryHeader] = []

    def put(self, trigger: TriggerHeader, limit_s: float) -> None:
        pending = _QueuedTrigger(trigger, time.perf_counter(), limit_s)
        with self._changed:
            if self.is_closed:
                self._drop(pending, "not sent: the engine was stopping")
            elif len(self._waiting) >= _MAX_WAITING:
                self._drop(pending, f"not sent: {_MAX_WAITING} triggers were waiting already")
            else:
                self._waiting.append(pending)
                self._changed.notify()

    def take(self, timeout_s: float) -> _QueuedTrigger | None:
        """The oldest trigger that is still in time. `settle` it before taking the next."""
        with self._changed:
            if not (self._waiting or self.is_closed) and timeout_s > 0:
                self._changed.wait(min(timeout_s, _MAX_WAIT_S))
            self._expire()
            self._taken = self._waiting.pop(0) if self._waiting else None
            return self._taken

    def settle(self, result: DeliveryResult, detail: str, at_s: float, is_dropped: bool = False) -> None:
        """Report the trigger that was taken, unless that has been done."""
        with self._changed:
            if self._taken:
                self.dropped += is_dropped
                self._report(self._taken, result, detail, at_s)
                self._taken = None

    def discard(self, reason: str) -> None:
        with self._changed:
            for pending in self._waiting:
                self._drop(pending, f"not sent: {reason}")
            self._waiting = []

    def close(self) -> None:
        """Accept no more. Those that wait can still be taken."""
        with self._changed:
            self.is_closed = True
            self._changed.notify()

    def reports(self) -> list[DeliveryHeader]:
        if not (self._reports or self._waiting):
            return []
        with self._changed:
            self._expire()  # The output's thread may be stuck.
            reports, self._reports = self._reports, []
        return reports

    def _expire(self) -> None:
        now_s, waiting, self._waiting = time.perf_counter(), self._waiting, []
        for pending in waiting:
            if now_s - pending.queued_s <= pending.limit_s:
                self._waiting.append(pending)
            else:
                self._drop(pending, f"not sent: the output was not ready within {pending.limit_s:g} s")

    def _drop(self, pending: _QueuedTrigger, detail: str) -> None:
        self.dropped += 1
        self._report(pending, "failed", detail, time.perf_counter())

    def _report(self, pending: _QueuedTrigger, result: DeliveryResult, detail: str, at_s: float) -> None:
        trigger = pending.trigger
        report = DeliveryHeader(
            name=trigger.name,
            trigger_seq=None if trigger.seq is UNSET else trigger.seq,
            time_s=trigger.time_s,
            decided_s=trigger.decided_s,
            output=self._name,
            result=result,
            delay_s=at_s - pending.queued_s,
            detail=detail,
        )
        self._reports.append(report)
