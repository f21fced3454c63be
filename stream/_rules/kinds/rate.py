"""A population burst: the count of spikes in a short window reaches the level."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Annotated, ClassVar

import numpy as np
from msgspec import Meta

from synchroscope.stream._core.settings import ChanceSettings, MeasureSettings
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._core.train_map import Selection
from synchroscope.stream._rules.evidence import WARM_UP_S, Candidate, Evidence, Excursion, Subsets
from synchroscope.stream._rules.kind import Condition, RuleContext, RuleSettings, Watched
from synchroscope.stream._rules.rate_values import RateValues
from synchroscope.stream._rules.spike_count import FEWEST_SAMPLES, SpikeCount, sample_step_s
from synchroscope.stream._rules.standby import Standby
from synchroscope.stream._rules.values import RuleWells
from synchroscope.stream._wire.news import Observer

_LULL_S = 0.05
_FASTEST_HZ = 1000
_NOISE_SHOWS_S = 0.005


class RateRule(RuleSettings, frozen=True, kw_only=True):
    title = "rate"
    level_keys = ("above", "above_sd")
    advice: ClassVar = {
        "below": 'a rate rule fires on bursts; use above, or kind = "clamp" to keep a rate from falling',
        "measure": "a rate rule counts spikes, and has no measure; take it out",
        "max_tau_s": "a rate rule counts spikes within window_s; use that in place of max_tau_s",
        "min_active_share": "a rate rule takes a number of trains; use min_trains",
        "hold_s": "a rate rule has no hold_s; for longer bursts, raise window_s and the level",
        **dict.fromkeys(("margin", "chance_margin"), "for a level that follows the rate, use above_sd"),
    }
    is_instant = True

    window_s: Annotated[float, Meta(ge=0.001, le=10)] = 0.02
    above: float | None = None
    above_sd: float | None = None
    min_trains: Annotated[int, Meta(ge=1, le=10**6)] = 1

    @property
    def fewest_trains(self) -> int:
        return 1

    def misfit(self, measures: MeasureSettings) -> str | None:
        if self.subset in (measures.between or ()):
            return "a count of spikes has no form between two subsets; name one from measures.subsets"
        return None

    def fault_of_level(self, level: float) -> str | None:
        if self.above is None:
            is_valid = 0 < level < math.inf
            return None if is_valid else f"above_sd cannot be {level:g}; give standard deviations, such as 3"
        if 1 <= level < math.inf:
            return None
        return f"above is a number of spikes here, and no share, so it cannot be {level:g}; give 1 or more"

    def make_condition(self, context: RuleContext) -> Condition:
        return _RateCondition(self, context)

    def make_observer(self, measures: MeasureSettings, wells: RuleWells, start_s: float) -> Observer:
        return RateValues(wells, partial(self.make_count, subsets=measures.subsets_of(self.subset)), start_s)

    def make_count(self, n_trains: int, start_s: float, evidence: Evidence, subsets: Subsets) -> SpikeCount:
        learns_from = None if self.above_sd is None else evidence
        return SpikeCount(n_trains, start_s, self.window_s, self.min_trains, learns_from, subsets)

    @property
    def _learning_s(self) -> float:
        return 0.0 if self.above_sd is None else FEWEST_SAMPLES * sample_step_s(self.window_s)

    def unwatched_s(self, chance: ChanceSettings) -> float:
        return WARM_UP_S + (self._learning_s and self._learning_s + self.window_s)

    @property
    def guard_s(self) -> float:
        return self.window_s

    @property
    def summary(self) -> str:
        count = f"{self.level:g} spikes" if self.above else f"{self.level:g} SD more spikes than usual"
        trains = f", from at least {self.min_trains} trains" * (self.min_trains > 1)
        return f"a rate rule: it fires once for each burst of {count} in {1000 * self.window_s:g} ms{trains}"

    @property
    def watched(self) -> Watched:
        unit = "spikes" if self.above_sd is None else "SD over usual"
        return Watched(window_s=self.window_s, unit=unit, min_trains=self.min_trains)

    def stated_keys(self) -> dict[str, object]:
        return {"window_s": self.window_s, "min_trains": self.min_trains}

    def change_of_trains(self, level: float, old: Selection | None, new: Selection) -> str:
        if new.size < self.min_trains:
            return f"needs spikes from {self.min_trains} trains and now has {new.size}, so it cannot fire"
        if self.above is None:
            return f"now has {new.size} trains, and is quiet for {self._learning_s:g} s to learn their rate"
        effect = "less" if old and new.size < old.size else "more"
        return f"still needs {level:g} spikes, now from {new.size} trains, so it may fire {effect} often"

    def caveat_on_voltage(self) -> str | None:
        if self.stimulus_delay_s >= _NOISE_SHOWS_S:
            return None
        return (
            "noise that swells, as from chewing, can complete the count just before it is recognised; if the "
            f"stimulus can come that much later, set stimulus_delay_s = {_NOISE_SHOWS_S:g}"
        )

    def out_of_reach(self, rates_hz: Floats) -> str | None:
        if len(rates_hz) < self.min_trains:
            trains = "is only 1 train" if len(rates_hz) == 1 else f"are only {len(rates_hz)} trains"
            return f"there {trains}, so min_trains = {self.min_trains} is out of reach; lower it"
        if (firing := int(np.count_nonzero(rates_hz))) < self.min_trains:
            return (
                f"only {firing} of {len(rates_hz)} trains fired, so min_trains = {self.min_trains} is out of "
                "reach; lower it, or check the channels"
            )
        if self.above is None:
            return None
        window = f"in {1000 * self.window_s:g} ms"
        if self.above > (most := len(rates_hz) * math.ceil(self.window_s * _FASTEST_HZ)):
            return (
                f"{len(rates_hz)} trains can hardly fire more than {most} spikes {window}, so {self.above:g} "
                "is out of reach; above counts the spikes in window_s, and is no rate in Hz"
            )
        if self.above <= (usual := rates_hz.sum() * self.window_s):
            return (
                f"the trains fire {usual:.3g} spikes {window} on average, so at {self.above:g} ordinary "
                "firing counts as a burst; raise the level, or use above_sd"
            )
        return None


class _RateCondition:
    """Each burst is one excursion. It is proposed at its first spike, and again until it has had a decision.

    A burst ends with a lull, in which no spike reaches the level.
    """

    def __init__(self, rule: RateRule, context: RuleContext) -> None:
        self._window_s, self._evidence = rule.window_s, context._evidence
        self._lull_s = max(rule.window_s, min(rule.lockout_s, _LULL_S))
        self._count = rule.make_count(context.n_trains, context.start_s, self._evidence, context._subsets)
        self._burst = Excursion()

    def update(self, times_s: Floats, trains: Ints, until_s: float, level: float) -> Sequence[Candidate]:
        found = []
        for time_s, value, last_s in self._count.reached(times_s, trains, level):
            if time_s - last_s > self._lull_s and self._has_lull(last_s, time_s):
                self._burst = Excursion()
            if not self._burst.is_spent:
                found.append(Candidate(time_s, time_s, time_s - self._window_s, value, self._burst))
        return found

    def stand_by(self, level: float, free_at_s: float) -> Standby:
        return self._count.stand_by(level, self._lull_s if self._burst.is_spent else -math.inf)

    def _has_lull(self, since_s: float, now_s: float) -> bool:
        """Blanking is none, nor is the window after it. Or a burst would be cut in two by its stimulus."""
        if since_s == -math.inf:
            return True
        for start_s, end_s in self._evidence.blanked_between(since_s, now_s):
            if start_s - since_s > self._lull_s:
                return True
            since_s = end_s + self._window_s
        return now_s - since_s > self._lull_s
