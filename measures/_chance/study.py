"""Surrogates of one or more epochs, in batches that give the same numbers wherever they are computed."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from synchroscope._limits import n_cores
from synchroscope.measures._catalog import STANDARD, Measure
from synchroscope.measures._chance.averages import Averages, ratio
from synchroscope.measures._chance.levels import TIE, Level, level, pair_levels
from synchroscope.measures._chance.parts import Options, Part
from synchroscope.measures._chance.shifts import Shifts
from synchroscope.measures._checks import Floats
from synchroscope.measures._groups import Groups
from synchroscope.measures._offline import runs

_SPIKES_A_CALL = 8192
_SURROGATES_A_BATCH = 5
_DIRECTIONS = np.array([measure.direction for measure in STANDARD.values()])[:, None, None]


@dataclass(frozen=True, eq=False)
class Batch:
    """What some surrogates gave."""

    values: Floats  # (surrogates, measures)
    pairs: Floats  # For each measure and pair: the values' sum, their number, and how many reach the data's.


@dataclass(frozen=True, eq=False)
class Study:
    """The data and the question. With `pairs`, all parts must have the same trains."""

    parts: list[Part]
    options: Options
    timescale_s: float
    seed: int
    pairs: bool = False

    def run(self, indices: Iterable[int]) -> Batch:
        """The surrogates of these numbers. Each has its own stream of random numbers."""
        values, pairs = [], np.zeros((3, *self.own_matrices.shape))
        for index in indices:
            random = np.random.default_rng([self.seed, index])
            parts = [shifts.draw(self.timescale_s, random) for shifts in self._shifts]
            values.append(self.values(parts))
            if self.pairs:
                matrices = self._matrices(parts)
                reaches = _DIRECTIONS * (matrices - self.own_matrices) >= -TIE
                pairs += np.array([np.nan_to_num(matrices), ~np.isnan(matrices), reaches])
        return Batch(np.array(values), pairs)

    def values(self, parts: list[Part]) -> Floats:
        """Each standard measure's average over all the parts' windows."""
        totals = np.zeros((len(STANDARD), 2))
        for part in parts:
            averages = Averages(part.frame, self.options)
            for first in range(0, len(part.times_s), _SPIKES_A_CALL):
                call = slice(first, first + _SPIKES_A_CALL)
                averages.update(part.times_s[call], part.trains[call])
            totals += averages.finish().sum(axis=2)
        return ratio(*totals.T)

    @cached_property
    def own_matrices(self) -> Floats:
        return self._matrices(self.parts) if self.pairs else np.empty((len(STANDARD), 0, 0))

    @cached_property
    def _shifts(self) -> list[Shifts]:
        return [Shifts(part) for part in self.parts]

    def _matrices(self, parts: list[Part]) -> Floats:
        groups = Groups(parts[0].frame.n_trains, parts[0].frame.between)
        members = np.ix_(groups.members, groups.members)
        totals = (pair_totals(measure, parts, self.options) for measure in STANDARD.values())
        return np.array([groups.spread(own.matrix()[members]) for own in totals])


def pair_totals(measure: Measure, parts: list[Part], options: Options) -> Any:
    """What every pair adds up to in all the parts' windows."""
    totals = (runs.pair_totals(measure.name, *part.seen_by(measure), **vars(options)) for part in parts)
    return reduce(lambda total, own: total.plus(own), totals)


Spread = Callable[[Study, list[range]], Iterable[Batch]]
"""Runs each range of surrogates somewhere, and gives the batches back in that order."""


def on_all_cores(study: Study, batches: list[range]) -> Iterator[Batch]:
    """Threads will do, since the kernels free the GIL."""
    with ThreadPoolExecutor(n_cores()) as pool:
        yield from pool.map(study.run, batches)


def levels(study: Study, n_surrogates: int, spread: Spread = on_all_cores) -> dict[str, Level]:
    """Each standard measure's chance level."""
    own = study.values(study.parts).tolist()
    numbers = range(n_surrogates)
    values, pairs = [], np.zeros((3, *study.own_matrices.shape))
    for batch in spread(
        study, [numbers[i : i + _SURROGATES_A_BATCH] for i in numbers[::_SURROGATES_A_BATCH]]
    ):
        values.append(batch.values)
        pairs += batch.pairs
    surrogates = np.concatenate(values)
    return {
        name: level(
            own[i],
            surrogates[:, i],
            measure.direction,
            pair_levels(study.own_matrices[i], *pairs[:, i]) if study.pairs else None,
        )
        for i, (name, measure) in enumerate(STANDARD.items())
    }
