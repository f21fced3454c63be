"""The `chance` topic: each measure beside what a delayed copy of the same trains gives."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from synchroscope._intervals import IntervalSet
from synchroscope.measures._catalog import STANDARD, Measure
from synchroscope.stream._config.load import Config
from synchroscope.stream._core.delayed_copy import MOST_SAMPLED, DelayedCopy
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._core.train_map import Selection, TrainMap
from synchroscope.stream._pipeline.measuring.chance_rates import ChanceRates
from synchroscope.stream._pipeline.measuring.gathered import Gathered
from synchroscope.stream._pipeline.measuring.measure_set import MeasureSet, topic_prefix
from synchroscope.stream._pipeline.measuring.profile_sums import SecondSums
from synchroscope.stream._wire.format import Message

_SPREAD_S = 60  # The copy's scatter is taken from this many seconds, or the window if that is longer.


class ChanceLevel:
    """Steps the copy on the epoch's whole seconds, so that nothing depends on the cuts."""

    def __init__(self, config: Config, train_map: TrainMap, start_s: float) -> None:
        self._copy = DelayedCopy(train_map.n_trains, start_s, config.chance.timescale_s)
        self.rates = ChanceRates(config, train_map, self._copy.start_s)
        self._sets = [
            _SetChance(config, name, trains, self._copy.start_s)
            for name, trains in train_map.subsets.items()
            if trains.size > 1
        ]
        self._real = {topic: sums for own in self._sets for topic, sums in own.real.items()}
        self._blanked = IntervalSet()
        self._second = -math.ceil(config.chance.timescale_s)  # Counted from the copy's start.
        self._rates_by_second: dict[int, dict[str, float | None]] = {}

    def update(self, gathered: Gathered, profiles: Sequence[Message]) -> Iterator[Message]:
        self._copy.push(gathered.times_s, gathered.trains)
        for stretch in gathered.blanked:
            self._blanked.add(*stretch)
        while (now_s := self._copy.start_s + (self._second + 1)) <= gathered.until_s:
            self._second += 1
            if self._second > 0:
                yield from self._step(*self._copy.pop(now_s), now_s, gathered.levels)
            for own in self._sets:
                yield from own.waiting(self._second, self.rates.per_minute)
        yield from self._compare(profiles)

    def finish(self, profiles: Sequence[Message]) -> Iterator[Message]:
        if self._second > 0:
            for own in self._sets:
                own.take_copy(own.copy.finish(self._copy.start_s + self._second))
        yield from self._compare(profiles)

    def _step(self, times_s: Floats, trains: Ints, now_s: float, levels: dict[str, float]) -> list[Message]:
        kept = ~self._blanked.contain(times_s)
        times_s, trains = times_s[kept], trains[kept]
        for own in self._sets:
            own.take_copy(own.copy.update(times_s, trains, now_s))
        warnings = self.rates.step(times_s, trains, now_s, levels, self._blanked.after(now_s - 1, now_s))
        if self._sets and self._second >= self._sets[0].next_second:
            self._rates_by_second[self._second] = self.rates.per_minute
        return warnings

    def _compare(self, profiles: Sequence[Message]) -> Iterator[Message]:
        for message in profiles:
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

    def waiting(self, second: int, rates: dict[str, float | None]) -> Iterator[Message]:
        """Until the first window, say how long it takes."""
        if second < self._window:
            yield self._message(second, 1, dict.fromkeys(STANDARD), rates if self.subset is None else None)

    @property
    def is_due(self) -> bool:
        return all(sums.n_seconds >= self.next_second for sums in self._all_sums)

    def compare(self, rates: dict[str, float | None] | None) -> Message:
        second, window, values = self.next_second, self._window, {}
        for measure, real in zip(STANDARD.values(), self.real.values(), strict=True):
            copied = self._copied[measure.name].last(max(_SPREAD_S, window), second)
            values[measure.name] = self._band(measure, real.last(window, second), copied)
        self.next_second += 1
        return self._message(second, window, values, rates)

    def _band(
        self, measure: Measure, real: NDArray[np.float64], copied: NDArray[np.float64]
    ) -> dict[str, float] | None:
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
        band = {"value": total / weight, "mean": mean, "low": low, "high": high}
        return {
            key: float(own) for key, own in (band | {"weight": weight, "chance_weight": copy_weight}).items()
        }

    def _message(self, second: int, length: int, values: dict[str, Any], rates: object) -> Message:
        header = {
            "start_s": self._start_s + (second - length),
            "end_s": self._start_s + second,
            "subset": self.subset,
            "timescale_s": self._timescale_s,
            "ready_in_s": float(max(0, self._window - second)),
            "chance_per_minute": rates,
        }
        return Message("chance", header | values)
