"""A volley: a spike's confirmed partners reach the level. Between two subsets, a spike of each does."""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from msgspec.structs import replace

from synchroscope.measures._sync.crossing import partners_needed
from synchroscope.measures._sync.volleys import GroupVolleyWatch, VolleyWatch
from synchroscope.stream._core.errors import nearest
from synchroscope.stream._core.settings import MeasureSettings
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._core.train_map import Selection
from synchroscope.stream._rules.evidence import Candidate
from synchroscope.stream._rules.kind import Condition, RuleContext, Watched
from synchroscope.stream._rules.level import MeasureRule, values_message
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import DecisionHeader, VolleyHeader
from synchroscope.stream._wire.news import News, Observer

_LONGEST_REACH_S = 0.01
_PEAKS_A_SECOND = 50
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

    def make_observer(self, measures: MeasureSettings, trains: Selection, start_s: float) -> Observer:
        return _VolleyValues(self, measures, trains, start_s)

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
            self._level = level
            self._watch.set_level(level)
        return [
            Candidate(decided_s, time_s, time_s - self._reach_s, value)
            for decided_s, time_s, value in self._watch.update(times_s, trains, until_s)
        ]


class _VolleyValues:
    """The topics `rule_value` and `volley`, from a SPIKE-Synchronization of its own, under the rule's cap.

    Between two subsets, the value is that of the side which reaches less.
    """

    def __init__(
        self, rule: VolleyRule, measures: MeasureSettings, trains: Selection, start_s: float
    ) -> None:
        self._rule, self._trains = rule, trains
        self._measure = rule.build_measure(measures, trains.size, trains.sides, start_s)
        self._side = np.zeros(trains.size, np.int64)
        if trains.sides:
            self._side[trains.sides[1]] = 1
        self._n_sides = self._side.max() + 1
        self._rows = np.empty((3, 0))  # Time, side and value of the recent spikes.
        self._next_peak = -math.inf
        self._volleys: deque[DecisionHeader] = deque()
        self._kept_s = rule.longest_wait_s + 3 * min(rule.max_tau_s, 10) + 0.1

    def update(self, news: News) -> Iterator[Message]:
        name = self._rule.name
        self._volleys += (decision for decision, _ in news.of(DecisionHeader) if decision.name == name)
        final = [self._measure.update(*self._trains.pick(news.times_s, news.trains), news.until_s)]
        final += [self._measure.finish(news.until_s)] if news.is_last else []
        columns = ([rows.time_s, self._side[rows.train], rows.value] for rows in final)
        time_s, side, value = self._rows = np.concatenate([self._rows, *columns], axis=1)
        frontier_s = math.inf if news.is_last else self._measure.frontier_s

        while self._volleys and (span_s := self._span_s(self._volleys[0]))[1] < frontier_s:
            volley = self._volleys.popleft()
            within = (time_s >= span_s[0]) & (time_s <= span_s[1])
            (peak,) = self._peaks(np.zeros(within.sum(), np.int64), side[within], value[within], 1)
            reached = max(volley.value or 0.0, float(peak))
            yield VolleyHeader(name, volley.time_s, volley.decided_s, reached).message()

        steps, stop = np.floor(time_s * _PEAKS_A_SECOND), np.floor(frontier_s * _PEAKS_A_SECOND)
        if (due := (steps >= self._next_peak) & (steps < stop)).any():
            found, place = np.unique(steps[due], return_inverse=True)
            peaks = self._peaks(place, side[due], value[due], len(found))
            yield values_message(name, news.levels[name], (found + 0.5) / _PEAKS_A_SECOND, peaks)
        self._next_peak = stop
        self._rows = self._rows[:, time_s >= frontier_s - self._kept_s]

    def _span_s(self, volley: DecisionHeader) -> tuple[float, float]:
        """A volley lasts twice as long after its deciding spike as its evidence reaches back."""
        since_s = volley.time_s - self._rule.reach_s
        return since_s, volley.time_s + 2 * (volley.time_s - since_s)

    def _peaks(self, place: Ints, side: Floats, value: Floats, n_places: int) -> Floats:
        highest = np.zeros((n_places, self._n_sides))
        np.maximum.at(highest, (place, side.astype(np.int64)), value)
        return np.asarray(highest.min(axis=1))
