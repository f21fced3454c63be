"""A rule's real rate and its rate by chance against its level, and the level that meets a budget."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from msgspec import Struct

from synchroscope.stream._core.settings import ChanceSettings, MeasureSettings
from synchroscope.stream._rules.baseline import DecisionCounter, ObservedEpoch
from synchroscope.stream._rules.evidence import WARM_UP_S
from synchroscope.stream._rules.kind import RuleSettings

_WANTED_COUNT = 60  # Chance decisions at the budget, over all surrogates: a standard error of 13 %.
_FEWEST_COUNT = 10
_FEWEST_SURROGATES, _MOST_SURROGATES = 12, 200  # One pair of like lags can outweigh a few surrogates.
_MOST_SPIKES, _MOST_PAIRED, _MOST_READ_S = 4e6, 5e9, 3600.0  # Over all surrogates, to bound time and memory.
_SHORTEST_S = 60.0
_COARSE_LEVELS = 12
_AS_OFTEN = 0.9  # Lock-outs shift a few decisions from one level to the next.


class Rates(Struct, frozen=True):
    level: float | None
    per_minute: float | None
    chance_per_minute: float | None


class Calibration:
    """One rule on a baseline and on surrogates of it, enough of them to resolve `chance_per_minute`."""

    def __init__(
        self,
        rule: RuleSettings,
        limits: MeasureSettings,
        chance: ChanceSettings,
        epochs: Sequence[ObservedEpoch],
        chance_per_minute: float,
    ) -> None:
        unwatched_s = rule.unwatched_s(chance)
        self._epochs = [
            epoch
            for epoch in epochs
            if epoch.train_map.watched(rule.subset)
            if epoch.duration_s > unwatched_s
        ]
        self.duration_s = sum(epoch.duration_s - unwatched_s for epoch in self._epochs)
        self._rule, self._timescale_s, self._budget = rule, chance.timescale_s, chance_per_minute
        self.n_surrogates = self._affordable(chance_per_minute) if self._epochs else 0
        random, shifters = np.random.default_rng(0), [own.shifter(chance.timescale_s) for own in self._epochs]
        surrogates = (surrogate(random) for _ in range(self.n_surrogates) for surrogate in shifters)
        self._real = [DecisionCounter(rule, limits, chance, epoch) for epoch in self._epochs]
        self._surrogates = [DecisionCounter(rule, limits, chance, epoch) for epoch in surrogates]
        self.at = cache(self._rates_at)

    def _affordable(self, chance_per_minute: float) -> int:
        wanted = max(_FEWEST_SURROGATES, 60 * _WANTED_COUNT / (chance_per_minute * self.duration_s))
        bounds = [
            wanted,
            _MOST_SURROGATES,
            _MOST_SPIKES / max(1, sum(len(own.times_s) for own in self._epochs)),
        ]
        if not self._rule.is_instant:
            paired = sum(len(epoch.times_s) * epoch.train_map.n_trains for epoch in self._epochs)
            bounds += [
                _MOST_PAIRED / max(1, paired),
                _MOST_READ_S / sum(own.duration_s for own in self._epochs),
            ]
        return math.ceil(min(bounds))

    def _rates_at(self, level: float) -> Rates:
        real, surrogate = (sum(own.count(level) for own in group) for group in (self._real, self._surrogates))
        return Rates(level, 60 * real / self.duration_s, 60 * surrogate / self.duration_s / self.n_surrogates)

    def shortfall(self) -> str | None:
        """Why the baseline is too short to trust, if it is."""
        if not self._epochs:
            return "the baseline is too short to try the rule on, or lacks its trains; give a longer one"
        if self.duration_s < (needed_s := max(_SHORTEST_S, 2 * self._timescale_s)) - 2 * WARM_UP_S:
            return (
                f"{self.duration_s:.3g} s is too short a baseline to show how bursts and rates vary; "
                f"give at least {needed_s:g} s"
            )
        if self._budget * self.duration_s * self.n_surrogates / 60 < _FEWEST_COUNT:
            return (
                f"{self.duration_s:.0f} s and {self.n_surrogates} surrogates are too short to resolve "
                f"{self._budget:g} a minute; give a longer baseline or a larger budget"
            )
        return None

    def choose(self, per_minute: float | None = None) -> tuple[Rates | None, list[Rates]]:
        """The most sensitive level within the budget, or the one nearest to a real rate; and the curve."""
        if not (self._epochs and (levels := self._levels())):
            return None, []
        if per_minute is None:
            first = self._first(levels, lambda rates: not self._is_in_budget(rates))
        else:
            first = self._first(levels, lambda rates: (rates.per_minute or 0.0) >= per_minute)
        stride = math.ceil(len(levels) / _COARSE_LEVELS)
        shown = sorted({*range(0, first + stride, stride), *range(max(0, first - 2), first + 2)})
        curve = [self.at(levels[place]) for place in shown if place < len(levels)]
        if per_minute is not None:
            return min(curve, key=lambda rates: abs((rates.per_minute or 0.0) - per_minute)), curve
        # A level can be so low that the value seldom returns from it, and then the rule fires much less.
        allowed = [rates for rates in curve[: bisect_left(shown, first)] if self._is_in_budget(rates)]
        least = _AS_OFTEN * max((rates.per_minute or 0.0 for rates in allowed), default=0.0)
        return next((rates for rates in allowed[::-1] if (rates.per_minute or 0.0) >= least), None), curve

    def _is_in_budget(self, rates: Rates) -> bool:
        return (rates.chance_per_minute or 0.0) <= self._budget

    def _first(self, levels: list[float], is_past: Callable[[Rates], bool]) -> int:
        """The first place that `is_past`, sought from the strict end: rates fall again at the other."""
        stride, low = math.ceil(len(levels) / _COARSE_LEVELS), 0
        for high in (*range(0, len(levels) - 1, stride), len(levels) - 1):
            if is_past(self.at(levels[high])):
                return bisect_left(levels, True, low, high, key=lambda level: is_past(self.at(level)))
            low = high + 1
        return len(levels)

    def _levels(self) -> list[float]:
        """Those worth trying, from the strictest to the most sensitive."""
        real, by_chance = (
            np.concatenate([own.scores() for own in each]) for each in (self._real, self._surrogates)
        )
        return self._rule.levels_to_try(
            self._epochs[-1].train_map.subsets[self._rule.subset], real, by_chance
        )
