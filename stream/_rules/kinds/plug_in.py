"""A lab's own condition, whose mistakes must neither stimulate nor end the run."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Self

from msgspec.structs import replace

from synchroscope.stream._core.arguments import Kinds, arguments, keywords
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._rules.evidence import Candidate
from synchroscope.stream._rules.kind import Condition, ConditionError, RuleContext, RuleSettings
from synchroscope.stream._rules.level import MEASURE_KEYS

CONDITIONS = Kinds("synchroscope.conditions", {})


class PlugInRule(RuleSettings, frozen=True, kw_only=True):
    level_keys = ("above", "below")
    ignores = MEASURE_KEYS
    advice: ClassVar = dict.fromkeys(
        ("margin", "chance_margin"), "a margin needs an average; use above or below"
    )

    above: float | None = None
    below: float | None = None
    options: dict[str, Any] | None = None

    def checked(self) -> Self:
        """A recorded run's plug-in may be absent. Its options were checked when it ran."""
        if self.kind_name not in CONDITIONS:
            return self
        condition = CONDITIONS[self.kind_name]
        options = arguments(condition, self.options or {}, "trigger.options", list(keywords(condition))[:1])
        return replace(self, options=options or None)

    def check_at_hand(self) -> None:
        CONDITIONS.needed(self.kind_name)

    def make_condition(self, context: RuleContext) -> Condition:
        kind: Callable[..., Condition] = CONDITIONS.needed(self.kind_name)
        return _CheckedCondition(partial(kind, context, **self.options or {}), context.start_s)

    def stated_keys(self) -> dict[str, object]:
        return {"options": self.options}


class _CheckedCondition:
    """Makes the plug-in at the first update, so that it can fail in only one place."""

    def __init__(self, make: Callable[[], Condition], start_s: float) -> None:
        self._make = make
        self._condition: Condition | None = None
        self._until_s = start_s

    def update(self, times_s: Floats, trains: Ints, until_s: float, level: float) -> Sequence[Candidate]:
        from_s, self._until_s = self._until_s, until_s
        try:
            if self._condition is None:
                self._condition = self._make()
            candidates = [
                Candidate(float(own.decided_s), float(own.time_s), float(own.since_s), float(own.value))
                for own in self._condition.update(times_s.copy(), trains.copy(), until_s, level)
            ]
        except (Exception, SystemExit) as error:
            raise ConditionError(f"{type(error).__name__}: {error}") from error
        for own in candidates:
            if not (from_s <= own.decided_s <= until_s and own.since_s <= own.time_s <= own.decided_s):
                raise ConditionError(
                    f"it needs since_s <= time_s <= decided_s, with decided_s from {from_s} to {until_s}, "
                    f"and gave {own.since_s}, {own.time_s} and {own.decided_s}"
                )
        return candidates
