"""A volley: a spike's confirmed partners reach the level. Between two subsets, a spike of each does."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

from msgspec.structs import replace

from synchroscope.measures._catalog import MEASURES
from synchroscope.measures._sync.crossing import partners_needed
from synchroscope.measures._sync.group_volleys import GroupVolleyWatch
from synchroscope.measures._sync.volleys import VolleyWatch, volley_step
from synchroscope.stream._core.errors import nearest
from synchroscope.stream._core.settings import MeasureSettings
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._core.train_map import Selection
from synchroscope.stream._rules.evidence import Candidate
from synchroscope.stream._rules.kind import Condition, RuleContext, Watched
from synchroscope.stream._rules.level import MeasureRule
from synchroscope.stream._rules.standby import Standby
from synchroscope.stream._rules.values import RuleWells
from synchroscope.stream._rules.volley_values import VolleyValues
from synchroscope.stream._wire.news import Observer

_LONGEST_REACH_S = 0.01
_NO_WINDOW = 'a volley rule is on spike_sync and has no window_s; drop that, or set kind = "average"'
_NEEDS_AVERAGE = "below, margin and hold_s need an average; add window_s"


class VolleyRule(MeasureRule, frozen=True, kw_only=True):
    title = "volley"
    level_keys = ("above",)
    ignores = ("hold_s", "hysteresis", "min_rate_hz", "min_active_share")
    advice: ClassVar = {"window_s": _NO_WINDOW} | dict.fromkeys(
        ("below", "margin", "chance_margin"), _NEEDS_AVERAGE
    )
    is_instant = True

    leader: str | None = None

    @classmethod
    def is_implied(cls, table: Mapping[str, Any]) -> bool:
        return table.get("measure", "spike_sync") == "spike_sync" and table.get("window_s") is None

    def fault(self) -> str | None:
        if self.measure != "spike_sync":
            return _NO_WINDOW
        return _NEEDS_AVERAGE if dict(self.unused).get("hold_s") else None

    def misfit(self, measures: MeasureSettings) -> str | None:
        sides = (measures.between or {}).get(self.subset or "", ())
        if self.leader is None or self.leader in sides:
            return None
        if not sides:
            return "a leader is one of two areas; set subset to a name from measures.between"
        return f"{self.leader!r} is no side of {self.subset!r}; {nearest(self.leader, sides)}"

    def on_all_trains(self) -> Self:
        return replace(self, subset=None, leader=None)

    def levels_to_try(self, trains: Selection, real: Floats, by_chance: Floats) -> list[float]:
        # Rounded down, so that each still asks for its own number of partners.
        shares = (n / size for size in _n_partners(trains) for n in range(1, size + 1))
        return sorted({math.floor(share * 10_000 + 1e-6) / 10_000 for share in shares}, reverse=True)

    def make_condition(self, context: RuleContext) -> Condition:
        return _VolleyCondition(self, context)

    def make_observer(self, measures: MeasureSettings, wells: RuleWells, start_s: float) -> Observer:
        if wells.is_plate:
            options: dict[str, Any] = measures.options | {"max_tau_s": self.max_tau_s}
            measure = MEASURES[self.measure].build_grouped(
                wells.trains.size, wells.groups, start_s, **options
            )
        else:
            measure = self.build_measure(measures, wells.trains.size, wells.trains.sides, start_s)
        kept_s = self.longest_wait_s + 3 * min(self.max_tau_s, 10) + 0.1
        return VolleyValues(wells, measure, self.reach_s, kept_s)

    @property
    def reach_s(self) -> float:
        """How far back from its deciding spike a volley's evidence reaches."""
        return min(self.max_tau_s, _LONGEST_REACH_S)

    @property
    def guard_s(self) -> float:
        return min(self.max_tau_s, 0.1)

    @property
    def summary(self) -> str:
        return "a volley rule: it fires on single volleys"

    @property
    def watched(self) -> Watched:
        return Watched(self.measure, self.max_tau_s, leader=self.leader)

    def stated_keys(self) -> dict[str, object]:
        return {"max_tau_s": self.max_tau_s, "leader": self.leader}

    def change_of_trains(self, level: float, old: Selection | None, new: Selection) -> str:
        return f"at {level:g} now needs {_needed(level, new)}" + (
            f"; it was {_needed(level, old)}" if old else ""
        )


def _n_partners(trains: Selection) -> list[int]:
    return [len(side) for side in trains.sides] if trains.sides else [trains.size - 1]


def _needed(level: float, trains: Selection) -> str:
    return " and ".join(f"{partners_needed(level, n)} of {n}" for n in _n_partners(trains)) + " partners"


class _VolleyCondition:
    """Gives one candidate for each volley."""

    def __init__(self, rule: VolleyRule, context: RuleContext) -> None:
        self._reach_s, self._level = rule.reach_s, rule.level
        common = context.n_trains, rule.level, context.start_s, rule.max_tau_s, 2 * self._reach_s
        mrts_s = context._limits.mrts_s
        self._watch: VolleyWatch | GroupVolleyWatch
        if context._sides is None:
            self._watch = VolleyWatch(*common, mrts_s)
        else:
            leader = None if rule.leader is None else context._subsets.index(rule.leader)
            self._watch = GroupVolleyWatch(*common, context._sides, mrts_s, leader)

    def update(self, times_s: Floats, trains: Ints, until_s: float, level: float) -> Sequence[Candidate]:
        if level != self._level:
            self._set_level(level)
        return [
            Candidate(decided_s, time_s, time_s - self._reach_s, value)
            for decided_s, time_s, value in self._watch.update(times_s, trains, until_s)
        ]

    def stand_by(self, level: float, free_at_s: float) -> Standby:
        assert isinstance(self._watch, VolleyWatch)  # A well has no subsets.
        if level != self._level:
            self._set_level(level)
        return Standby(volley_step, *self._watch.hand_over(free_at_s))

    def _set_level(self, level: float) -> None:
        self._level = level
        self._watch.set_level(level)
