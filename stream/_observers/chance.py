"""The `chance` topic: each measure, and each rule, beside what a delayed copy of the same trains gives."""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from synchroscope._intervals import IntervalSet
from synchroscope.measures._catalog import STANDARD, Measure
from synchroscope.stream._config import Config
from synchroscope.stream._core.spike_queue import MOST_SAMPLED, DelayedCopy, Floats, Ints
from synchroscope.stream._core.train_map import Selection, TrainMap
from synchroscope.stream._observers.profiles import MeasureSet, SecondSums, topic_prefix
from synchroscope.stream._rules.evidence import Evidence
from synchroscope.stream._rules.rule_set import Decision, Failure, RuleSet
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import ChanceBand, ChanceHeader, GapHeader, NoticeHeader
from synchroscope.stream._wire.news import ChanceRatesHeader, News

_SPREAD_S = 60  # The copy's scatter is taken from this many seconds, or the window if that is longer.
_MEMORY_S = 300
RATE_TAKES_S = 10
"""Of data at one level, before a rule has a rate by chance."""

_PerMinute = dict[str, float | None]


class ChanceLevel:
    """Steps the copy on the epoch's whole seconds, so that nothing depends on the cuts."""

    def __init__(self, config: Config, train_map: TrainMap, start_s: float) -> None:
        self._copy = DelayedCopy(train_map.n_trains, start_s, config.chance.timescale_s)
        self._rates = _ChanceRates(config, train_map, self._copy.start_s)
        self._sets = [
            _SetChance(config, name, trains, self._copy.start_s)
            for name, trains in train_map.subsets.items()
            if trains.size > 1
        ]
        self._real = {topic: sums for own in self._sets for topic, sums in own.real.items()}
        self._blanked = IntervalSet()
        self._second = -math.ceil(config.chance.timescale_s)  # Counted from the copy's start.
        self._rates_by_second: dict[int, _PerMinute] = {}

    def update(self, news: News) -> Iterator[Message]:
        self._copy.push(news.times_s, news.trains)
        for gap, _ in news.of(GapHeader):
            if gap.cause == "blanked":
                self._blanked.add(gap.start_s, gap.end_s)
        while (now_s := self._copy.start_s + (self._second + 1)) <= news.until_s:
            self._second += 1
            if self._second > 0:
                yield from self._step(*self._copy.pop(now_s), now_s, news.levels)
                yield ChanceRatesHeader(self._rates.per_minute).message()
            for own in self._sets:
                yield from own.waiting(self._second, self._rates.per_minute)
        if news.is_last and self._second > 0:
            for own in self._sets:
                own.take_copy(own.copy.finish(self._copy.start_s + self._second))
        yield from self._compare(news.messages)

    def _step(
        self, times_s: Floats, trains: Ints, now_s: float, levels: Mapping[str, float]
    ) -> list[Message]:
        kept = ~self._blanked.contain(times_s)
        times_s, trains = times_s[kept], trains[kept]
        for own in self._sets:
            own.take_copy(own.copy.update(times_s, trains, now_s))
        warnings = self._rates.step(times_s, trains, now_s, levels, self._blanked.after(now_s - 1, now_s))
        if self._sets and self._second >= self._sets[0].next_second:
            self._rates_by_second[self._second] = self._rates.per_minute
        return warnings

    def _compare(self, messages: Sequence[Message]) -> Iterator[Message]:
        for message in messages:
            if sums := self._real.get(message.topic):
                sums.add(message)
        for own in self._sets:
            while own.is_due:
                rates = self._rates_by_second.pop(own.next_second) if own.subset is None else None
                yield own.compare(rates)


class _SetChance:
    """For all trains or one subset. A window goes out once it is final for the trains and for their copy."""

    def __init__(self, config: Config, subset: str | None, trains: Selection, start_s: float) -> None:
        self.subset = subset
        sample = trains.sample(MOST_SAMPLED)
        self.copy = MeasureSet(None, sample, start_s, replace(config.measures, causal=False, order=False))
        self.real = {topic_prefix(subset) + name: SecondSums(own, start_s) for name, own in STANDARD.items()}
        self.next_second = self._window = round(config.chance.window_s)
        self._copied = {name: SecondSums(measure, start_s) for name, measure in STANDARD.items()}
        self._all_sums = [*self.real.values(), *self._copied.values()]
        self._one_coincidence = 2.0 if sample.sides else 2 / (sample.size - 1)  # What it adds to a sum.
        self._start_s = start_s
        self._timescale_s = config.chance.timescale_s

    def take_copy(self, profiles: Iterator[Message]) -> None:
        for message in profiles:
            self._copied[message.topic].add(message)

    def waiting(self, second: int, rates: _PerMinute) -> Iterator[Message]:
        """Until the first window, say how long it takes."""
        if second < self._window:
            yield self._message(second, 1, {}, rates if self.subset is None else None)

    @property
    def is_due(self) -> bool:
        return all(sums.n_seconds >= self.next_second for sums in self._all_sums)

    def compare(self, rates: _PerMinute | None) -> Message:
        second, window, values = self.next_second, self._window, {}
        for measure, real in zip(STANDARD.values(), self.real.values(), strict=True):
            copied = self._copied[measure.name].last(max(_SPREAD_S, window), second)
            values[measure.name] = self._band(measure, real.last(window, second), copied)
        self.next_second += 1
        return self._message(second, window, values, rates)

    def _band(
        self, measure: Measure, real: NDArray[np.float64], copied: NDArray[np.float64]
    ) -> ChanceBand | None:
        (total, weight), (copy_total, copy_weight) = real.sum(axis=0), copied[-self._window :].sum(axis=0)
        if not (weight > 0 and copy_weight > 0):
            return None
        sums, weights = copied.T
        residuals = sums - weights * sums.sum() / weights.sum()
        scatter = residuals @ residuals + 2 * max(0.0, residuals[1:] @ residuals[:-1])
        if measure.weighting == "spikes":  # A copy that happens to hold no coincidence could have held one.
            scatter += self._one_coincidence**2
        freedom = max(1, int(np.count_nonzero(weights)) - 1)
        # Of the difference between two windows, since the copy's mean is as uncertain as the value.
        variance = (
            scatter
            / weights.sum()
            * (freedom + 1)
            / freedom
            * (1 / min(weight, copy_weight) + 1 / copy_weight)
        )
        student = 1.96 + 2.4 / freedom + 8 / freedom**3  # The 97.5 % point of Student's t, to 4 %.
        mean, reach = copy_total / copy_weight, student * math.sqrt(variance)
        low, high = np.clip([mean - reach, mean + reach], *measure.range).tolist()
        return ChanceBand(float(total / weight), float(mean), low, high, float(weight), float(copy_weight))

    def _message(self, second: int, length: int, bands: dict[str, Any], rates: _PerMinute | None) -> Message:
        start_s, end_s = self._start_s + (second - length), self._start_s + second
        ready_in_s = float(max(0, self._window - second))
        return ChanceHeader(
            start_s, end_s, self.subset, self._timescale_s, ready_in_s, rates, **bands
        ).message()


class _ChanceRates:
    """How often each rule would fire by chance now: the same rules, run on the copy.

    `per_minute` is by rule, over the last five minutes or since its level changed; None until known.
    """

    def __init__(self, config: Config, train_map: TrainMap, start_s: float) -> None:
        rules = tuple(rule.observing() for rule in config.trigger if rule.level_key and rule.has_threshold)
        self._evidence = Evidence()
        self._rule_set = RuleSet(rules, config.measures, config.chance, self._evidence)
        self._rule_set.begin(train_map, start_s)
        self._counts: dict[str, deque[int]] = {rule.name: deque(maxlen=_MEMORY_S) for rule in rules}
        self._warned: set[str] = set()
        self.per_minute: _PerMinute = dict.fromkeys(self._counts)

    def step(
        self,
        times_s: Floats,
        trains: Ints,
        now_s: float,
        levels: Mapping[str, float],
        blanked: list[tuple[float, float]],
    ) -> list[Message]:
        """Take one second of the copy. Returns a notice for each rule that has just passed its budget."""
        for stretch in blanked:
            self._evidence.blank(*stretch)
        for rule in self._rule_set.rules:
            if rule.level != levels[name := rule.settings.name]:
                rule.level = levels[name]
                self._counts[name].clear()
        results = self._rule_set.update(times_s, trains, now_s)
        decided = [result.rule for result in results if isinstance(result, Decision)]
        per_minute = dict.fromkeys(self._counts)
        warnings = [
            NoticeHeader(f"trigger {own.rule.settings.name!r} has no rate by chance: {own.cause}", "observer")
            for own in results
            if isinstance(own, Failure)
        ]
        for rule in (watch.rule for watch in self._rule_set.watches):
            counts = self._counts[name := rule.settings.name]
            counts.append(decided.count(rule))
            if len(counts) >= RATE_TAKES_S:
                per_minute[name] = 60 * sum(counts) / len(counts)
            if text := self._warning(name, counts, rule.settings.max_chance_per_minute or math.inf):
                warnings.append(NoticeHeader(text, "chance"))
        self.per_minute = per_minute
        return [warning.message() for warning in warnings]

    def _warning(self, name: str, counts: deque[int], budget: float) -> str | None:
        """Once each time that the budget is passed. One stray decision, or a few seconds, prove nothing."""
        allowed = budget * max(len(counts), 60) / 60
        if sum(counts) <= allowed / 2:
            self._warned.discard(name)
        if sum(counts) <= max(allowed, 1) or name in self._warned:
            return None
        self._warned.add(name)
        return (
            f"trigger {name!r} would now fire {60 * sum(counts) / len(counts):.2g} times a minute by chance, "
            f"over its max_chance_per_minute of {budget:g}; calibrate its level again"
        )
