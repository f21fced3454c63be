"""The gate in front of all outputs, which is all of a rule that looks at the wall clock."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable

from synchroscope.stream._core.safety import Safety
from synchroscope.stream._core.settings import SafetySettings
from synchroscope.stream._outputs.thread import OutputThread
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import TriggerHeader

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
        self,
        lag_s: Lag,
        safety: SafetySettings | None = None,
        outputs: Iterable[OutputThread] = (),
        is_plate: bool = False,
    ) -> None:
        self._is_plate = is_plate
        self._safety: defaultdict[tuple[OutputThread | None, str | None], Safety] = defaultdict(
            lambda: Safety(safety)
        )
        self.safety = self.safety_of(None)
        self.disarmed_at_s = float("-inf")
        """The last disarm of any rule, on `time.monotonic`."""
        self._lag_s = lag_s
        self._outputs = list(outputs)
        self._fresh_until_s = 0.0

    def safety_of(self, well: str | None = None) -> Safety:
        return self._safety[None, well]

    def admit(
        self, outcome: str, depth_s: float, max_lag_s: float, begun_s: float, well: str | None = None
    ) -> str:
        """What becomes of `fired` or `sham` on the wall clock. Follow `fired` with `send`.

        Data comes unevenly, so a decision that `safety` just allows on the sample clock can be just too soon
        on the wall clock. It waits if it stays fresh, and if the loop, which has been deciding since
        `begun_s`, is not kept long. Nothing else could fire meanwhile. A sham meets the same lock-out as a
        trigger, so that the two stay comparable.
        """
        safety = self.safety_of(well)
        while True:
            now_s, lag_s = time.perf_counter(), self._lag_s(depth_s)
            if lag_s >= max_lag_s:
                return "stale"
            free_at_s = safety.locked_until_s if outcome == "sham" else safety.free_at_s
            if free_at_s <= now_s:
                break
            latest_s = min(now_s + max_lag_s - lag_s, begun_s + _LONGEST_WAIT_S)
            if free_at_s >= latest_s:
                return "locked_out" if safety.locked_until_s >= max(now_s, latest_s) else "tripped"
            time.sleep(free_at_s - now_s)
        if outcome == "sham":
            safety.lock_out(now_s)
        self._fresh_until_s = now_s + max_lag_s - lag_s
        return outcome

    def send(self, trigger: Message) -> None:
        """The trigger that was last admitted, once it has been published."""
        well = TriggerHeader.of(trigger).well
        for output in self._outputs:
            output.send(trigger, self._fresh_until_s, self._safety[output, well])
        self.safety_of(well).count(time.perf_counter())

    def disarm(self, rule: str | None, well: str | None = None) -> None:
        """Take back the triggers of one rule, or of all, that have not left."""
        self.disarmed_at_s = time.monotonic()
        for output in self._outputs:
            output.revoke(rule, well)

    def still_writing(self) -> list[str]:
        """The outputs that were writing a trigger when it was taken back, and have not returned."""
        return [output.name for output in self._outputs if output.is_writing_revoked]
