"""The causal SPIKE-distance crosses the level."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from synchroscope.stream._core.settings import MeasureSettings
from synchroscope.stream._core.spike_queue import Floats, Ints, SpikeQueue
from synchroscope.stream._rules.activity import Activity
from synchroscope.stream._rules.kind import Condition, RuleContext
from synchroscope.stream._rules.level import LevelCondition, LevelRule, Reading

_MEASURE = "causal_spike_distance"
_EVIDENCE_S = 0.1


class CausalRule(LevelRule, frozen=True, kw_only=True):
    title = "causal"
    level_keys = ("above", "below")
    advice: ClassVar = dict.fromkeys(
        ("margin", "chance_margin", "window_s"), "the causal distance takes no margin or window_s; use below"
    )
    falls_in_silence = True

    @classmethod
    def is_implied(cls, table: Mapping[str, Any]) -> bool:
        return table.get("measure") == _MEASURE

    def fault(self) -> str | None:
        if self.measure == _MEASURE:
            return None
        return f'kind = "causal" and measure = "{_MEASURE}" go together; set both or neither'

    def misfit(self, measures: MeasureSettings) -> str | None:
        if self.subset in (measures.between or ()):
            return "the causal distance has no form between two subsets; choose another measure"
        return None

    def make_condition(self, context: RuleContext) -> Condition:
        return _CausalCondition(self, context)

    @property
    def summary(self) -> str:
        return "a rule on the causal SPIKE-distance"


class _CausalCondition(LevelCondition):
    """Reads the distance on its own grid."""

    def __init__(self, rule: CausalRule, context: RuleContext) -> None:
        super().__init__(rule)
        self._hold_s = rule.hold_s
        self._queue = SpikeQueue()
        self._activity = Activity(context, rule.min_rate_hz, rule.min_active_share)
        self._measure = rule.build_measure(context._limits, context.n_trains, None, context.start_s)

    def due_s(self, until_s: float) -> float:
        return float(self._measure._grid.next_s)

    def read(self, times_s: Floats, trains: Ints, until_s: float) -> list[Reading]:
        self._queue.push(times_s, trains)
        rows = self._measure.update(times_s, trains, until_s)
        readings = []
        for now_s, value in zip(rows.time_s.tolist(), rows.value.tolist(), strict=True):
            is_active = self._activity.step(*self._queue.pop(now_s), now_s)
            shown = math.nan if self._activity.is_recovering(now_s) else value
            readings.append(Reading(now_s, now_s, now_s - self._hold_s - _EVIDENCE_S, shown, is_active))
        return readings
