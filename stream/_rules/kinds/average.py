"""The mean of a measure's final values over a window crosses the level, or a margin from a reference."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from synchroscope.measures import SlidingMean, poisson_reference
from synchroscope.measures._catalog import MEASURES
from synchroscope.stream._core.settings import ChanceSettings, MeasureSettings
from synchroscope.stream._core.spike_queue import MOST_SAMPLED, DelayedCopy, Floats, Ints, SpikeQueue
from synchroscope.stream._core.train_map import Selection
from synchroscope.stream._rules.activity import Activity, WindowCounts
from synchroscope.stream._rules.evidence import WARM_UP_S
from synchroscope.stream._rules.kind import Condition, RuleContext, Watched
from synchroscope.stream._rules.level import LevelCondition, LevelRule, Reading

_Margin = Annotated[float, Meta(ge=-1, le=1)]

_STEP_S = 0.02
_STEPS_PER_SECOND = 50
_RATE_MEMORY = 0.9  # For each second: rates reach back about ten.


class AverageRule(LevelRule, frozen=True, kw_only=True):
    title = "average"
    level_keys = ("above", "below", "margin", "chance_margin")

    window_s: Annotated[float, Meta(ge=0.02, le=3600)] | None = None
    margin: _Margin | None = None
    chance_margin: _Margin | None = None

    @classmethod
    def is_implied(cls, table: Mapping[str, Any]) -> bool:
        return True

    @property
    def average_s(self) -> float:
        """The window in force."""
        return self.window_s or 1.0

    def fault(self) -> str | None:
        if MEASURES[self.measure].has_frontier:
            return None
        return f'kind = "causal" and measure = "{self.measure}" go together; set both or neither'

    def misfit(self, measures: MeasureSettings) -> str | None:
        is_adapted = {
            "spike_distance": measures.mrts_s or measures.rate_independent,
            "isi_distance": measures.mrts_s,
        }
        if self.margin is not None and is_adapted.get(self.measure):
            return "the Poisson reference does not hold with mrts_s or rate_independent; use chance_margin"
        return None

    @property
    def margin_from(self) -> str | None:
        if self.margin is not None:
            return "poisson"
        return None if self.chance_margin is None else "chance"

    @property
    def rises(self) -> bool:
        """A positive margin points towards synchrony."""
        return (self.measure == "spike_sync") == (self.level > 0) if self.margin_from else self.below is None

    def fault_of_level(self, level: float) -> str | None:
        if not self.margin_from:
            return super().fault_of_level(level)
        is_valid = 0 < abs(level) <= 1 and (level > 0) == (self.level > 0)
        return None if is_valid else "a margin is 0 to 1 away from zero, and keeps its sign"

    def level_in_force(self, level: float, reference: float) -> float:
        return reference + (abs(level) if self.rises else -abs(level)) if self.margin_from else level

    def level_at(self, score: float) -> float | None:
        if not self.margin_from:
            return super().level_at(score)
        return math.copysign(score, self.level) if 0 < score <= 1 else None

    def make_condition(self, context: RuleContext) -> Condition:
        return _AverageCondition(self, context)

    def unwatched_s(self, chance: ChanceSettings) -> float:
        reference_s = 0.0 if self.chance_margin is None else chance.timescale_s + chance.window_s
        return max(WARM_UP_S + reference_s, self.average_s)

    @property
    def summary(self) -> str:
        return "a rule on an average: it trails the spikes, and does not fire on single volleys"

    @property
    def watched(self) -> Watched:
        return super().watched._replace(window_s=self.average_s)

    def stated_keys(self) -> dict[str, object]:
        return {"measure": self.measure, "window_s": self.average_s, **super().stated_keys()}


class _AverageCondition(LevelCondition):
    """Steps a measure of its own on a fixed grid, so that what is final at each step is fixed too.

    The reference of a margin is renewed once a second, and is NaN until it is known.
    """

    def __init__(self, rule: AverageRule, context: RuleContext) -> None:
        super().__init__(rule)
        self._window_s = rule.average_s
        self._measure = rule.build_measure(context._limits, context.n_trains, context._sides, context.start_s)
        self._is_distance = MEASURES[rule.measure].weighting == "time"
        self._mean = SlidingMean(self._window_s)
        self._queue = SpikeQueue()
        self._activity = Activity(context, rule.min_rate_hz, rule.min_active_share)
        self._counts = WindowCounts(context, self._window_s)
        self._lately = WindowCounts.lately(context, rule.min_rate_hz) if self._is_distance else None
        self._start_s = self._sound_since_s = context.start_s
        self._steps = 0
        reference = _PoissonReference if rule.chance_margin is None else _ChanceReference
        self._reference = reference(rule, context) if rule.margin_from else None
        self._reference_value = math.nan
        self._this_second = SpikeQueue()

    def due_s(self, until_s: float) -> float:
        return self._start_s + (self._steps + 1) * _STEP_S

    def read(self, times_s: Floats, trains: Ints, until_s: float) -> list[Reading]:
        self._queue.push(times_s, trains)
        readings = []
        # Strictly before the watermark, at which a spike may still come.
        while (now_s := self.due_s(until_s)) < until_s:
            self._steps += 1
            readings.append(self._step(*self._queue.pop(now_s), now_s))
        return readings

    def _step(self, times_s: Floats, trains: Ints, now_s: float) -> Reading:
        is_active = self._activity.step(times_s, trains, now_s)
        final = self._measure.update(times_s, trains, now_s)
        frontier_s = self._measure.frontier_s
        value = self._mean.update(final, frontier_s)
        since_s = frontier_s - self._window_s
        if self._is_distance and self._activity.is_recovering(now_s):
            self._sound_since_s = now_s
        # A silenced window keeps its value, since its return from the level readies the rule for a burst.
        self._counts.step(times_s, trains, frontier_s)
        is_active = is_active and not self._counts.is_silenced
        if self._lately:
            self._lately.step(times_s, trains, now_s)
            is_active = is_active and not self._lately.is_silenced
        if since_s < max(self._sound_since_s, self._activity.quiet_at_s):
            value = math.nan
        if self._reference:
            self._this_second.push(times_s, trains)
            if self._steps % _STEPS_PER_SECOND == 0:
                self._reference_value = self._reference.after_second(*self._this_second.pop(now_s), now_s)
        return Reading(now_s, frontier_s, since_s, value, is_active, self._reference_value)


class _PoissonReference:
    """What Poisson trains give at the recent rates."""

    def __init__(self, rule: AverageRule, context: RuleContext) -> None:
        self._rule, self._context = rule, context
        self._counts = np.zeros(context.n_trains)
        self._counted_s = 0.0

    def after_second(self, times_s: Floats, trains: Ints, now_s: float) -> float:
        context = self._context
        self._counts = _RATE_MEMORY * self._counts + np.bincount(trains, minlength=context.n_trains)
        self._counted_s = _RATE_MEMORY * self._counted_s + 1.0
        limits = context._limits.max_silence_s, self._rule.max_tau_s
        reference = poisson_reference(
            self._counts / self._counted_s, *limits, mrts_s=context._limits.mrts_s, between=context._sides
        )
        return float(getattr(reference, self._rule.measure))


class _ChanceReference:
    """The rule's measure on a delayed copy of its trains."""

    def __init__(self, rule: AverageRule, context: RuleContext) -> None:
        n_trains, sides, chance = context.n_trains, context._sides, context._chance
        whole = Selection(list(range(n_trains)), n_trains, sides and sides[0].tolist())
        self._sample = sample = whole.sample(MOST_SAMPLED)
        self._copy = DelayedCopy(np.arange(sample.size), context.start_s, chance.timescale_s)
        self._measure = rule.build_measure(context._limits, sample.size, sample.sides, self._copy.start_s)
        self._mean = SlidingMean(chance.window_s)
        self._ready_s = self._copy.start_s + chance.window_s

    def after_second(self, times_s: Floats, trains: Ints, now_s: float) -> float:
        self._copy.push(*self._sample.pick(times_s, trains))
        if now_s <= self._copy.start_s:
            return math.nan
        final = self._measure.update(*self._copy.pop(now_s), now_s)
        value = self._mean.update(final, self._measure.frontier_s)
        return value if self._measure.frontier_s >= self._ready_s else math.nan
