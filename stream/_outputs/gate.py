"""The gate in front of all outputs, which is all of a rule that looks at the wall clock."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from synchroscope.stream._core.safety import Safety
from synchroscope.stream._core.settings import SafetySettings
from synchroscope.stream._outputs.thread import OutputThread
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import TriggerHeader

_LONGEST_WAIT_S = 0.2
_POLL_S = 0.001

Lag = Callable[[float], float]
"""How late a decision is that lies so far before the end of the newest data."""


class _Held(NamedTuple):
    """A decision that waits for its well's `safety`, or behind one that does."""

    rule: str
    outcome: str
    fresh_until_s: float
    since_s: float
    settle: Callable[[str], object]


class Gate:
    """A trigger leaves only while its rule is armed, its data is fresh, and `safety` allows it.

    `admit` decides that for the `trigger` topic. An output writes later, on its own thread, so it gets a
    `Permit` that holds the same three conditions, and asks that at the moment of writing. Each output keeps
    `safety` on its own writes, since triggers that waited behind a slow device would leave back to back.
    Each well has a `safety` of its own, here and at each output.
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
        self._disarmed_at_s: dict[tuple[str | None, str | None], float] = {}  # By rule and well.
        self._held: dict[str | None, deque[_Held]] = {}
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
        `begun_s`, is not kept long. Nothing else could fire meanwhile, except on a plate: there the loop
        never waits, and asks `hold` first. A sham meets the same lock-out as a trigger, so that the two stay
        comparable.
        """
        safety = self.safety_of(well)
        while True:
            now_s, lag_s = time.perf_counter(), self._lag_s(depth_s)
            if lag_s >= max_lag_s:
                return "stale"
            if (free_at_s := self._free_at_s(outcome, well)) <= now_s:
                break
            latest_s = min(now_s + max_lag_s - lag_s, begun_s + _LONGEST_WAIT_S)
            if free_at_s >= latest_s:
                return "locked_out" if safety.locked_until_s >= max(now_s, latest_s) else "tripped"
            if self._is_plate:
                return "locked_out"
            time.sleep(free_at_s - now_s)
        if outcome == "sham":
            safety.lock_out(now_s)
        self._fresh_until_s = now_s + max_lag_s - lag_s
        return outcome

    def hold(
        self,
        rule: str,
        outcome: str,
        depth_s: float,
        max_lag_s: float,
        well: str | None,
        settle: Callable[[str], object],
    ) -> bool:
        """On a plate, keep a decision that has to wait, and the later ones of its well, whatever they are.

        `release` or `disarm` then calls `settle` with its outcome past the gate, as `admit` would return it.
        """
        is_behind, now_s = well in self._held, time.perf_counter()
        if not (is_behind or (self._is_plate and self._free_at_s(outcome, well) > now_s)):
            return False
        held = _Held(rule, outcome, now_s + max_lag_s - self._lag_s(depth_s), now_s, settle)
        if not (is_behind or self._has_to_wait(held, well)):
            return False
        self._held.setdefault(well, deque()).append(held)
        return True

    @property
    def is_holding(self) -> bool:
        return bool(self._held)

    def release(self, wait: bool = False) -> None:
        """Settle the held decisions whose time has come, or with `wait` all, as they come due."""
        while self._held:
            for well in list(self._held):
                while well in self._held and not self._has_to_wait(held := self._held[well][0], well):
                    self._take_out(well, [held])
                    held.settle(outcome := self._admit_held(held, well))
                    if outcome == "tripped":
                        self._take_back(None, well)
            if not wait:
                return
            time.sleep(_POLL_S)

    def send(self, trigger: Message) -> None:
        """The trigger that was last admitted, once it has been published."""
        well = TriggerHeader.of(trigger).well
        for output in self._outputs:
            output.send(trigger, self._fresh_until_s, self._safety[output, well])
        self.safety_of(well).count(time.perf_counter())

    def disarm(self, rule: str | None, well: str | None = None) -> None:
        """Take back the triggers that have not left: of one rule or of all, in one well or in all."""
        self._disarmed_at_s[rule, well] = time.monotonic()
        for output in self._outputs:
            output.revoke(rule, well)
        for place in [own for own in self._held if well in (None, own)]:
            self._take_back(rule, place)

    def is_disarmed_since(self, asked_s: float, rule: str | None, well: str | None) -> bool:
        """Whether arming these would undo a disarm that came after `asked_s`, on `time.monotonic`."""
        return any(
            asked_s < at_s and _overlap(rule, own_rule) and _overlap(well, own_well)
            for (own_rule, own_well), at_s in self._disarmed_at_s.items()
        )

    def still_writing(self) -> list[str]:
        """The outputs that were writing a trigger when it was taken back, and have not returned."""
        return [output.name for output in self._outputs if output.is_writing_revoked]

    def _free_at_s(self, outcome: str, well: str | None) -> float:
        safety = self.safety_of(well)
        return {"fired": safety.free_at_s, "sham": safety.locked_until_s}.get(outcome, -math.inf)

    def _has_to_wait(self, held: _Held, well: str | None) -> bool:
        latest_s = min(held.fresh_until_s, held.since_s + _LONGEST_WAIT_S)  # NaN where nothing may fire.
        return time.perf_counter() < self._free_at_s(held.outcome, well) < latest_s

    def _admit_held(self, held: _Held, well: str | None) -> str:
        if held.outcome not in ("fired", "sham"):
            return held.outcome
        if not (left_s := held.fresh_until_s - time.perf_counter()) > 0:
            return "stale"
        return self.admit(held.outcome, 0.0, self._lag_s(0.0) + left_s, held.since_s, well)

    def _take_back(self, rule: str | None, well: str | None) -> None:
        """One that was only held behind another keeps its outcome, which may be a trip."""
        if taken := [held for held in self._held.get(well, ()) if rule in (None, held.rule)]:
            self._take_out(well, taken)
        for held in taken:
            held.settle("disarmed" if held.outcome in ("fired", "sham") else held.outcome)

    def _take_out(self, well: str | None, taken: list[_Held]) -> None:
        for held in taken:
            self._held[well].remove(held)
        if not self._held[well]:
            del self._held[well]


def _overlap(one: str | None, other: str | None) -> bool:
    """None stands for all."""
    return one is None or other is None or one == other
