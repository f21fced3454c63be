"""A rule's real rate and its rate by chance against its level, and the level for a budget or for events."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from msgspec import UNSET, Struct, UnsetType

from synchroscope.measures._chance.enough import FEWEST_SPIKES, has_enough_spikes, is_active
from synchroscope.measures._grid import coarse_grid
from synchroscope.stream._core.settings import ChanceSettings, MeasureSettings
from synchroscope.stream._core.spike_queue import Floats
from synchroscope.stream._rules.baseline import DecisionCounter, ObservedEpoch
from synchroscope.stream._rules.evidence import WARM_UP_S, Candidate
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._rules.level_search import probed_levels
from synchroscope.stream._rules.scoring import Score, Targets, count_watched, score

_WANTED_COUNT = 60  # Chance decisions at the budget, over all surrogates: a standard error of 13 %.
_FEWEST_COUNT = 10
_FEWEST_SURROGATES, _MOST_SURROGATES = 12, 200  # One pair of like lags can outweigh a few surrogates.
_MOST_SPIKES, _MOST_PAIRED, _MOST_READ_S = 4e6, 5e9, 3600.0  # Over all surrogates, to bound time and memory.
_SHORTEST_S = 60.0
_COARSE_LEVELS, _SCORED_LEVELS = 12, 30
_FEW_STEPS = 20  # In a wider window, a step more or less hardly counts.
_AS_OFTEN = 0.9  # Lock-outs shift a few decisions from one level to the next.


class Rates(Struct, frozen=True):
    """At one level. The last four are its `Score`, where there are events."""

    level: float | None = None
    per_minute: float | None = None
    chance_per_minute: float | None = None
    precision: float | UnsetType | None = UNSET
    recall: float | UnsetType | None = UNSET
    f1: float | UnsetType | None = UNSET
    latency_s: float | UnsetType | None = UNSET


def has_too_few_spikes(rule: RuleSettings, limits: MeasureSettings, epochs: Sequence[ObservedEpoch]) -> bool:
    """Any level keeps a budget on a silent baseline, and then fires freely once the cells wake.

    All `epochs` have the same trains. A rule that counts spikes needs no second train.
    """
    if not (trains := rule.trains_in(epochs[-1].train_map)):
        return False
    sound = (own.without_noise(limits.subsets_of(rule.subset)) for own in epochs)
    counts = np.sum([np.bincount(own.trains, minlength=len(trains.index)) for own in sound], axis=0)
    counts, duration_s = counts[trains.members], sum(own.duration_s for own in epochs)
    if rule.fewest_trains < 2:
        return bool(counts[is_active(counts, duration_s)].sum() < FEWEST_SPIKES)
    return not has_enough_spikes(counts, duration_s, trains.sides)


class Calibration:
    """One rule on a baseline and on surrogates of it, enough of them to resolve `chance_per_minute`.

    `events_s` has rows of start and end for each of the `epochs`.
    """

    def __init__(
        self,
        rule: RuleSettings,
        limits: MeasureSettings,
        chance: ChanceSettings,
        epochs: Sequence[ObservedEpoch],
        chance_per_minute: float,
        events_s: Sequence[Floats] = (),
    ) -> None:
        unwatched_s = rule.unwatched_s(chance)
        used = [
            i
            for i, own in enumerate(epochs)
            if rule.trains_in(own.train_map) and own.duration_s > unwatched_s
        ]
        self._epochs = [epochs[i] for i in used]
        self.duration_s = sum(epoch.duration_s - unwatched_s for epoch in self._epochs)
        self._rule, self._timescale_s, self._budget = rule, chance.timescale_s, chance_per_minute
        self.n_surrogates = self._affordable(chance_per_minute) if self._epochs else 0
        # Shifted out of its flagged stretch, noise would pass for firing.
        random, subsets = np.random.default_rng(0), limits.subsets_of(rule.subset)
        shifters = [own.without_noise(subsets).shifter(chance.timescale_s) for own in self._epochs]
        surrogates = (surrogate(random) for _ in range(self.n_surrogates) for surrogate in shifters)
        self._real = [DecisionCounter(rule, limits, chance, epoch) for epoch in self._epochs]
        self._surrogates = [DecisionCounter(rule, limits, chance, epoch) for epoch in surrogates]
        self._targets = [
            Targets(events_s[i], own.watches(events_s[i]))
            for i, own in zip(used, self._real, strict=True)
            if events_s
        ]
        self.n_events = count_watched(self._targets)
        self.at, self.score_at = cache(self._rates_at), cache(self._score_at)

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
        per_minute = 60 * real / self.duration_s, 60 * surrogate / self.duration_s / self.n_surrogates
        if not self._targets:
            return Rates(level, *per_minute)
        own = self.score_at(level)
        return Rates(level, *per_minute, own.precision, own.recall, own.f1, own.latency_s)

    def _score_at(self, level: float) -> Score:
        return score([own.decisions(level) for own in self._real], self._targets)

    def failure(self, level: float) -> str | None:
        """Why the condition broke at a level that was tried."""
        return next(
            (own.failures[level] for own in (*self._real, *self._surrogates) if level in own.failures), None
        )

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

    def tie(self) -> str | None:
        """Why the rates need not last, if spikes can lie exactly the rule's width apart."""
        watched = self._rule.watched
        key = {"spike_sync": "max_tau_s", None: "window_s"}.get(watched.measure)
        if not (key and (width_s := getattr(watched, key))):
            return None
        for own in self._epochs:
            grid = coarse_grid(own.times_s, len(np.unique(own.trains)))
            steps = width_s / grid.step_s if grid else math.inf
            if grid and 0.5 < steps < _FEW_STEPS and abs(steps - round(steps)) < 0.02:
                return (
                    f"the spikes lie on a grid of {1000 * grid.step_s:.3g} ms, and its {key} is a whole "
                    "number of steps, so rounding decides whether spikes that far apart count, and the rates "
                    f"can change as the clock runs; set {key} = {width_s + grid.step_s / 2:.4g} instead"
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

    def best(self) -> tuple[Rates | None, list[Rates]]:
        """The level with the best F1, and the curve. Of several as good, the middle one has room to spare."""
        if not (self.n_events and (levels := self._levels())):
            return None, []
        f1: dict[int, float] = {}
        low, high, stride = 0, len(levels) - 1, 0
        while stride != 1:
            stride = math.ceil((high - low + 1) / _SCORED_LEVELS)
            f1 |= {place: self.score_at(levels[place]).f1 for place in (*range(low, high, stride), high)}
            top = max(f1.values())
            tied = sorted(place for place in f1 if f1[place] == top)
            best = tied[len(tied) // 2]
            low, high = max(0, best - stride + 1), min(len(levels) - 1, best + stride - 1)
        useful = sorted(place for place in f1 if f1[place] >= top / 10)
        first, last = max(0, useful[0] - 1), min(len(levels) - 1, useful[-1] + 1)
        even = np.linspace(levels[first], levels[last], _COARSE_LEVELS)
        spread = np.abs(np.subtract.outer(even, levels)).argmin(axis=1).tolist()
        shown = sorted({*spread, *range(max(first, best - 2), min(last, best + 2) + 1)})
        return self.at(levels[best]) if top else None, [self.at(levels[place]) for place in shown]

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
        trains = self._epochs[-1].train_map.subsets[self._rule.subset]
        known = self._rule.levels_to_try(trains, real, by_chance)
        return probed_levels(self._rule, self._decisions) if known is None else known

    def _decisions(self, level: float) -> list[Candidate]:
        return [decision for own in self._real for decision in own.decisions(level)]
