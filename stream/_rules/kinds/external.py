"""Another program, such as a decoder, proposes each stimulus."""

import math
from collections.abc import Sequence
from typing import Annotated, ClassVar

from msgspec import Meta

from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._rules.evidence import Candidate
from synchroscope.stream._rules.kind import Condition, RuleContext, RuleSettings


class ExternalRule(RuleSettings, frozen=True, kw_only=True):
    """`window_s` is how far back the data reaches on which that program decides."""

    title = "external"
    advice: ClassVar = dict.fromkeys(
        ("above", "below", "margin", "chance_margin"), "the program that proposes has the level; take it out"
    )
    is_instant = True
    is_due_regardless = True

    window_s: Annotated[float, Meta(ge=0, le=60)] = 0.05

    @property
    def fewest_trains(self) -> int:
        return 1

    def proposed(self, now_s: float) -> Candidate:
        return Candidate(now_s, now_s, now_s - self.window_s, float("nan"), _is_proposed=True)

    def make_condition(self, context: RuleContext) -> Condition:
        return _Never()

    @property
    def summary(self) -> str:
        return "a rule that decides when another program proposes it"

    def stated_keys(self) -> dict[str, object]:
        return {"window_s": self.window_s}


class _Never:
    def due_s(self, until_s: float) -> float:
        return math.inf

    def update(self, times_s: Floats, trains: Ints, until_s: float, level: float) -> Sequence[Candidate]:
        return ()
