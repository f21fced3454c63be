"""The gate in front of all outputs, which is all of a rule that looks at the wall clock."""

import time
from collections.abc import Callable, Iterable

from synchroscope.stream._core.safety import Safety
from synchroscope.stream._core.settings import SafetySettings
from synchroscope.stream._outputs.thread import OutputThread
from synchroscope.stream._wire.format import Message

_LONGEST_WAIT_S = 0.2

Lag = Callable[[float], float]
"""How late a decision is that lies so far before the end of the newest data."""


class Gate:
    """A trigger leaves only while its rule is armed, its data is fresh, and `safety` allows it.

    `admit` decides that for the `trigger` topic. An output writes later, on its own thread, so it gets a
    `Permit` that holds the same three conditions, and asks that at the moment of writing. Each output keeps
    `safety` on its own writes, since triggers that waited behind a slow device would leave back to back.
    """

    def __init__(
        self, lag_s: Lag, safety: SafetySettings | None = None, outputs: Iterable[OutputThread] = ()
    ) -> None:
        self.safety = Safety(safety)
        self.disarmed_at_s = float("-inf")
        """The last disarm of any rule, on `time.monotonic`."""
        self._lag_s = lag_s
        self._outputs = [(output, Safety(safety)) for output in outputs]
        self._fresh_until_s = 0.0

    def admit(self, outcome: str, depth_s: float, max_lag_s: float, begun_s: float) -> str:
        """What becomes of `fired` or `sham` on the wall clock. Follow `fired` with `send`.

        Data comes unevenly, so a decision that `safety` just allows on the sample clock can be just too soon
        on the wall clock. It waits if it stays fresh, and if the loop, which has been deciding since
        `begun_s`, is not kept long. Nothing else could fire meanwhile. A sham meets the same lock-out as a
        trigger, so that the two stay comparable.
        """
        while True:
            now_s, lag_s = time.perf_counter(), self._lag_s(depth_s)
            if lag_s >= max_lag_s:
                return "stale"
            free_at_s = self.safety.locked_until_s if outcome == "sham" else self.safety.free_at_s
            if free_at_s <= now_s:
                break
            latest_s = min(now_s + max_lag_s - lag_s, begun_s + _LONGEST_WAIT_S)
            if free_at_s >= latest_s:
                return "locked_out" if self.safety.locked_until_s >= max(now_s, latest_s) else "tripped"
            time.sleep(free_at_s - now_s)
        if outcome == "sham":
            self.safety.lock_out(now_s)
        self._fresh_until_s = now_s + max_lag_s - lag_s
        return outcome

    def send(self, trigger: Message) -> None:
        """The trigger that was last admitted, once it has been published."""
        for output, safety in self._outputs:
            output.send(trigger, self._fresh_until_s, safety)
        self.safety.count(time.perf_counter())

    def disarm(self, rule: str | None) -> None:
        """Take back the triggers of one rule, or of all, that have not left."""
        self.disarmed_at_s = time.monotonic()
        for output, _ in self._outputs:
            output.revoke(rule)

    def still_writing(self) -> list[str]:
        """The outputs that were writing a trigger when it was taken back, and have not returned."""
        return [output.name for output, _ in self._outputs if output.is_writing_revoked]
