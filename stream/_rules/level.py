"""What the rules on a measure share, and the conditions on a value that goes past a level and stays there."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from msgspec import Meta

from synchroscope.measures._catalog import MEASURES
from synchroscope.stream._core.settings import Limit, MeasureSettings, Share, Span
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._core.train_map import Selection, Sides
from synchroscope.stream._rules.evidence import Candidate, Excursion
from synchroscope.stream._rules.kind import RuleSettings, Watched
from synchroscope.stream._rules.values import ReadingValues, RuleWells
from synchroscope.stream._wire.news import Observer

MeasureName = Literal["spike_sync", "causal_spike_distance", "isi_distance", "spike_distance"]

MEASURE_KEYS = ("measure", "max_tau_s", "window_s", "hold_s", "hysteresis", "min_rate_hz", "min_active_share")
"""Those that a released config can hold for a rule of any kind."""

_LEVEL_STEP = 0.001


class Reading(NamedTuple):
    """The value at `time_s` as known at `now_s`, from the spikes since `since_s`. NaN where it is unsound."""

    now_s: float
    time_s: float
    since_s: float
    value: float
    is_active: bool
    reference: float = 0.0  # What a margin is counted from.


READING = np.dtype([(name, np.float64) for name in Reading._fields])


class MeasureRule(RuleSettings, frozen=True, kw_only=True):
    """A rule whose value is that of its `measure`, from 0 to 1."""

    measure: MeasureName = "spike_sync"
    above: Share | None = None
    max_tau_s: Limit = 0.01

    def build_measure(
        self, limits: MeasureSettings, n_trains: int, sides: Sides | None, start_s: float
    ) -> Any:
        """Its measure, under its own cap."""
        options: dict[str, Any] = limits.options | {"max_tau_s": self.max_tau_s}
        return MEASURES[self.measure].build(n_trains, start_s=start_s, between=sides, **options)

    @property
    def _level_choice(self) -> str:
        """Those of all such kinds, since the other keys may be meant to imply another."""
        return "exactly one of above, below and margin, or else chance_margin"

    def fault_of_level(self, level: float) -> str | None:
        is_valid = 0 <= level <= 1 and level != (0 if self.rises else 1)
        return None if is_valid else f"{level} is no level to cross; give one between 0 and 1"

    @property
    def watched(self) -> Watched:
        return Watched(self.measure, self.max_tau_s if self.measure == "spike_sync" else None)

    def out_of_reach(self, rates_hz: Floats) -> str | None:
        n_trains, firing = len(rates_hz), int(np.count_nonzero(rates_hz))
        highest = max(0, firing - 1) / (n_trains - 1)
        if self.measure != "spike_sync" or self.above is None or highest >= self.above:
            return None
        return (
            f"{n_trains - firing} of {n_trains} trains did not fire, so {self.above:g} is out of "
            f"reach (at most {highest:.2f}); exclude dead channels or lower the level"
        )


class LevelRule(MeasureRule, frozen=True, kw_only=True):
    """A rule that takes readings, whatever its level, and fires when they have passed it."""

    below: Share | None = None
    hold_s: Span = 0.0
    hysteresis: Share = 0.02
    min_rate_hz: Annotated[float, Meta(ge=0.001, le=1000)] = 0.5
    min_active_share: Share = 0.5

    def level_in_force(self, level: float, reference: float) -> float:
        """On the value's own scale."""
        return level

    def levels_to_try(self, trains: Selection, real: Floats, by_chance: Floats) -> list[float]:
        if not len(by_chance):
            return []
        # Past the median, chance itself would be beyond the level for most of the time.
        furthest, median = max(real.max(initial=-math.inf), by_chance.max()), np.median(by_chance)
        steps = range(math.floor(furthest / _LEVEL_STEP) + 1, math.floor(median / _LEVEL_STEP), -1)
        levels = (self.level_at(round(step * _LEVEL_STEP, 3)) for step in steps)
        return [level for level in levels if level is not None]

    def level_at(self, score: float) -> float | None:
        """The level that a reading of this score just reaches, if that is worth trying."""
        level = score if self.rises else -score
        return level if 0 < level < 1 else None

    def make_observer(self, measures: MeasureSettings, wells: RuleWells, start_s: float) -> Observer:
        return ReadingValues(wells, self.level_in_force)

    def stated_keys(self) -> dict[str, object]:
        return {
            key: getattr(self, key) for key in ("hold_s", "hysteresis", "min_rate_hz", "min_active_share")
        }

    def out_of_reach(self, rates_hz: Floats) -> str | None:
        active = int(np.count_nonzero(rates_hz >= self.min_rate_hz))
        if (reason := super().out_of_reach(rates_hz)) or active >= max(
            2, self.min_active_share * len(rates_hz)
        ):
            return reason
        return (
            f"only {active} of {len(rates_hz)} trains reach min_rate_hz, so the rule is out of reach; "
            "exclude dead channels, or lower min_rate_hz or min_active_share"
        )


class LevelCondition(ABC):
    """`readings` are those of the latest update. They do not depend on the level."""

    def __init__(self, rule: LevelRule) -> None:
        self.readings: list[Reading] = []
        self._crossing = LevelCrossing(rule)

    @abstractmethod
    def read(self, times_s: Floats, trains: Ints, until_s: float) -> list[Reading]: ...

    def update(self, times_s: Floats, trains: Ints, until_s: float, level: float) -> Sequence[Candidate]:
        self.readings = self.read(times_s, trains, until_s)
        return self._crossing.candidates(self.readings, level) if self.readings else ()


class LevelCrossing:
    """Follows the readings in order. Each stay past the level is one excursion."""

    def __init__(self, rule: LevelRule) -> None:
        self._rule = rule
        self._sign = 1.0 if rule.rises else -1.0
        self._past_since_s: float | None = None
        self._excursion = Excursion()

    def candidates(self, readings: Iterable[Reading], level: float) -> list[Candidate]:
        """One for each reading of an excursion that has lasted `hold_s` and had no decision yet."""
        rule, found = self._rule, []
        for now_s, time_s, since_s, value, is_active, reference in readings:
            excess = self._sign * (value - rule.level_in_force(level, reference))
            if excess < -rule.hysteresis:
                self._excursion = Excursion()
            if not excess >= 0:  # Also for NaN.
                self._past_since_s = None
                continue
            if self._past_since_s is None:
                self._past_since_s = time_s
            if (
                is_active
                and not self._excursion.is_spent
                and time_s - self._past_since_s >= rule.hold_s - 1e-9
            ):
                found.append(Candidate(now_s, time_s, since_s, value, self._excursion))
        return found
