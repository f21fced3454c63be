"""An output's thread and queue, which keep to each trigger's permit and report what became of it."""

import math
import threading
import time
from collections import deque

from msgspec import UNSET

from synchroscope.stream._core.safety import Safety
from synchroscope.stream._outputs.base import (
    Attempt,
    BaseOutput,
    DeliveryError,
    LinkError,
    NoAnswerError,
    Permit,
    ends_connection,
)
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import DeliveryHeader, DeliveryResult, Health, TriggerHeader

_RETRY_S = 0.3
_CLOSE_S = 4.0
_MAX_WAITING = 256  # For each well.
_MAX_WAIT_S = 3600.0


class OutputThread:
    """Runs an output off the loop. A trigger that cannot leave in time is dropped, and never sent later."""

    def __init__(self, name: str, output: BaseOutput) -> None:
        self.name, self.is_connected = name, False
        self.observe = output.observe
        self._output = output
        self._triggers = _TriggerQueue(name)
        self._problem = ""
        self._thread = threading.Thread(target=self._run, name=f"synchroscope-{name}", daemon=True)
        self._thread.start()

    def send(self, trigger: Message, fresh_until_s: float = math.inf, safety: Safety | None = None) -> None:
        """It waits as its header, which is frozen. `safety` counts this output's writes, and no other's."""
        header = TriggerHeader.of(trigger)
        self._triggers.put(Permit(header, self._output.max_delay_s, fresh_until_s, safety or Safety()))

    def revoke(self, rule: str | None, well: str | None = None) -> None:
        self._triggers.revoke(rule, well)

    @property
    def is_writing_revoked(self) -> bool:
        return any(permit.is_revoked for permit in self._triggers.taken)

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
        for permit in self._triggers.taken:
            self._triggers.settle(
                permit, "unconfirmed", "no answer before the engine stopped", time.perf_counter()
            )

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
            for permit in self._triggers.take(left_s):
                self._triggers.settle(permit, "failed", f"not sent: {reason}", time.perf_counter(), True)

    def _serve(self) -> None:
        while not self._triggers.is_done:
            if permits := self._triggers.take(self._output.tend(), self._output.takes_many):
                attempts = self._output.deliver_all(permits)
                for permit, attempt in zip(permits, attempts, strict=True):
                    self._settle(permit, attempt)
                for attempt in attempts:
                    if isinstance(attempt, Exception) and ends_connection(attempt):
                        raise attempt

    def _settle(self, permit: Permit, attempt: Attempt) -> None:
        limit_s = self._output.max_delay_s
        if isinstance(attempt, Exception):
            cause = _words(attempt)
            if isinstance(attempt, LinkError) or not permit.is_revoked:  # A disarm is no fault of the output.
                self._problem = "" if cause == self._output.problem else cause  # The output clears its own.
            result: DeliveryResult = "unconfirmed" if isinstance(attempt, NoAnswerError) else "failed"
            self._triggers.settle(permit, result, cause, time.perf_counter(), is_dropped=True)
        elif (delay_s := attempt.at_s - permit.queued_s) > limit_s:
            self._problem = f"a trigger took {delay_s:.3f} s, and the limit is {limit_s:g} s"
            self._triggers.settle(permit, "late", self._problem, attempt.at_s)
        else:
            self._problem = ""
            result = "confirmed" if attempt.is_confirmed else "unconfirmed"
            self._triggers.settle(permit, result, attempt.detail, attempt.at_s)


def _words(error: Exception) -> str:
    return str(error) if isinstance(error, DeliveryError) else repr(error)


class _TriggerQueue:
    """A bounded queue that gives exactly one report for each trigger. The loop puts and one thread takes.

    Wells take turns, and one that waits for `[safety]` is passed over.
    """

    def __init__(self, name: str) -> None:
        self.dropped = 0
        self.is_closed = False
        self.taken: list[Permit] = []
        """It is replaced, never changed, so any thread may read it."""
        self._name = name
        self._changed = threading.Condition()
        self._waiting: dict[str | None, deque[Permit]] = {}  # By well, in turn. No entry is empty.
        self._reports: list[DeliveryHeader] = []

    @property
    def is_done(self) -> bool:
        with self._changed:
            return self.is_closed and not self._waiting

    def put(self, permit: Permit) -> None:
        with self._changed:
            if self.is_closed:
                self._drop(permit, "the engine was stopping")
            elif len(self._waiting.get(permit.trigger.well, ())) >= _MAX_WAITING:
                self._drop(permit, f"{_MAX_WAITING} triggers were waiting already")
            else:
                self._waiting.setdefault(permit.trigger.well, deque()).append(permit)
                self._changed.notify()

    def take(self, timeout_s: float, many: bool = False) -> list[Permit]:
        """The next trigger that `[safety]` lets leave, or each well's. `settle` them before taking more."""
        with self._changed:
            self.taken = self._next(many)
            if not self.taken and (wait_s := min(self._ready_in_s(), timeout_s)) > 0:
                self._changed.wait(min(wait_s, _MAX_WAIT_S))
                self.taken = self._next(many)
            return self.taken

    def settle(
        self, permit: Permit, result: DeliveryResult, detail: str, at_s: float, is_dropped: bool = False
    ) -> None:
        """Report a trigger that was taken, unless that has been done. It left no later than `at_s`."""
        with self._changed:
            if permit in self.taken:
                if result != "failed":
                    permit.safety.count(at_s)
                self.dropped += is_dropped
                self._report(permit, result, detail, at_s)
                self.taken = [own for own in self.taken if own is not permit]

    def revoke(self, rule: str | None, well: str | None = None) -> None:
        with self._changed:
            for permit in (*self.taken, *self._all()):
                permit.is_revoked |= rule in (None, permit.trigger.name) and well in (
                    None,
                    permit.trigger.well,
                )
            self._drop_refused()
            self._changed.notify()

    def discard(self, reason: str) -> None:
        with self._changed:
            for permit in self._all():
                self._drop(permit, reason)
            self._waiting = {}

    def close(self) -> None:
        """Accept no more. Those that wait can still be taken."""
        with self._changed:
            self.is_closed = True
            self._changed.notify()

    def reports(self) -> list[DeliveryHeader]:
        if not (self._reports or self._waiting):
            return []
        with self._changed:
            self._drop_refused()  # The output's thread may be stuck.
            reports, self._reports = self._reports, []
        return reports

    def _all(self) -> list[Permit]:
        return [permit for own in self._waiting.values() for permit in own]

    def _next(self, many: bool) -> list[Permit]:
        taken = []
        for well, own in list(self._waiting.items()):
            while own and (refusal := own[0].refusal):
                self._drop(own.popleft(), refusal)
            if not own:
                del self._waiting[well]
            elif own[0].safety.free_at_s <= time.perf_counter():
                taken.append(self._waiting.pop(well).popleft())
                if own:
                    self._waiting[well] = own
                if not many:
                    break
        return taken

    def _ready_in_s(self) -> float:
        if self._waiting:
            return min(own[0].safety.free_at_s for own in self._waiting.values()) - time.perf_counter()
        return 0.0 if self.is_closed else math.inf

    def _drop_refused(self) -> None:
        waiting, self._waiting = self._all(), {}
        for permit in waiting:
            if refusal := permit.refusal:
                self._drop(permit, refusal)
            else:
                self._waiting.setdefault(permit.trigger.well, deque()).append(permit)

    def _drop(self, permit: Permit, reason: str) -> None:
        self.dropped += 1
        self._report(permit, "failed", f"not sent: {reason}", time.perf_counter())

    def _report(self, permit: Permit, result: DeliveryResult, detail: str, at_s: float) -> None:
        trigger = permit.trigger
        report = DeliveryHeader(
            name=trigger.name,
            trigger_seq=None if trigger.seq is UNSET else trigger.seq,
            time_s=trigger.time_s,
            decided_s=trigger.decided_s,
            output=self._name,
            result=result,
            delay_s=at_s - permit.queued_s,
            detail=detail,
            well=trigger.well,
        )
        self._reports.append(report)
