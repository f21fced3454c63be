"""Chance levels, from the data's values and those of shift surrogates.

The surrogates are made in batches that give the same numbers wherever they are computed.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from numbers import Integral
from typing import Any

import numpy as np

from synchroscope._intervals import complement, union
from synchroscope._limits import MAX_SURROGATES, n_cores
from synchroscope.measures._catalog import STANDARD, Measure
from synchroscope.measures._chance.epochs import Averages, EpochSpikes, MeasureOptions, TimeFrame
from synchroscope.measures._chance.shifts import Shifts
from synchroscope.measures._chance.states import changes_of_state
from synchroscope.measures._checks import Floats, positive
from synchroscope.measures._groups import Between, Groups
from synchroscope.measures._merged_trains import MergedTrains, TimeScale, Trains, in_seconds, merge, resolved
from synchroscope.measures._offline import runs
from synchroscope.measures._offline.runs import Events, Window, windows_of
from synchroscope.measures._totals import ratio

SIGNIFICANT = 0.05
TIE = 1e-12  # Values this close are equal but for rounding.
_NEARLY_PERFECT = 0.02  # So near to the end of a measure's range, a surrogate leaves no room for synchrony.
_SURROGATES_WITHIN_STATES = 59
_SPIKES_A_CALL = 8192
_SURROGATES_A_BATCH = 5
_DIRECTIONS = np.array([measure.direction for measure in STANDARD.values()])[:, None, None]

Stretches = Sequence[tuple[float, float]] | Floats


@dataclass(frozen=True, eq=False)
class PairLevels:
    """Matrices of shape (n_trains, n_trains), with NaN for a pair that was not tested.

    `q` is `p` adjusted after Benjamini and Hochberg: among the pairs with `q <= 0.05`, a share of at most
    5 % is expected to be false discoveries.
    """

    value: Floats
    mean: Floats
    p: Floats
    q: Floats


@dataclass(frozen=True)
class Level:
    """The data's `value`, the surrogates' `mean`, and their middle 95 % from `low` to `high`.

    `p` is one-sided, for more synchrony than chance. All but `value` are NaN where it has nothing to average.
    `p_within_states` is that of surrogates which keep lasting changes of rate. It is NaN without such
    changes, or if no `p` is 0.05 or less. `p_if_perfect` is what near-perfect synchrony would give.
    """

    value: float
    mean: float
    low: float
    high: float
    p: float
    pairs: PairLevels | None = None
    p_within_states: float = math.nan
    p_if_perfect: float = math.nan


def level(value: float, surrogates: Floats, direction: int, pairs: PairLevels | None = None) -> Level:
    """Surrogates that have no value, since no two trains were active together, do not count."""
    surrogates = surrogates[~np.isnan(surrogates)]
    if math.isnan(value) or not len(surrogates):
        return Level(value, math.nan, math.nan, math.nan, math.nan, pairs)

    def p_of(own: float) -> float:
        return (int((direction * (surrogates - own) >= -TIE).sum()) + 1) / (len(surrogates) + 1)

    low, high = np.quantile(surrogates, [0.025, 0.975]).tolist()
    perfect = 1 - _NEARLY_PERFECT if direction > 0 else _NEARLY_PERFECT
    return Level(value, float(surrogates.mean()), low, high, p_of(value), pairs, math.nan, p_of(perfect))


def _pair_levels(values: Floats, sums: Floats, n_valid: Floats, n_as_synchronous: Floats) -> PairLevels:
    """From each pair's totals over the surrogates in which it has a value."""
    is_tested = np.triu((n_valid > 0) & ~np.isnan(values), 1)
    p = ((n_as_synchronous + 1) / (n_valid + 1))[is_tested]

    def mirrored(entries: Floats) -> Floats:
        matrix = np.full_like(values, math.nan)
        matrix[is_tested] = matrix.T[is_tested] = entries
        return matrix

    return PairLevels(
        values, mirrored(sums[is_tested] / n_valid[is_tested]), mirrored(p), mirrored(_adjusted(p))
    )


def _adjusted(p: Floats) -> Floats:
    """Benjamini-Hochberg. Importing scipy.stats for it would take longer than a small analysis."""
    falling = np.argsort(-p)
    q = np.empty_like(p)
    q[falling] = np.minimum.accumulate(p[falling] * len(p) / np.arange(len(p), 0, -1))
    return q


@dataclass(frozen=True, eq=False)
class SurrogateValues:
    """What some surrogates gave."""

    values: Floats  # (surrogates, measures)
    pairs: Floats  # For each measure and pair: the values' sum, their number, and how many reach the data's.


@dataclass(frozen=True, eq=False)
class Study:
    """The data and the question. With `pairs`, all parts must have the same trains."""

    parts: list[EpochSpikes]
    options: MeasureOptions
    timescale_s: float
    seed: int
    pairs: bool = False
    cuts_s: list[Floats] | None = None
    """For each part, the times that no spike is moved across."""

    def run(self, indices: Iterable[int]) -> SurrogateValues:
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
        return SurrogateValues(np.array(values), pairs)

    def values(self, parts: list[EpochSpikes]) -> Floats:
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
        cuts_s = self.cuts_s or [np.empty(0)] * len(self.parts)
        return [Shifts(part, cuts_s=own) for part, own in zip(self.parts, cuts_s, strict=True)]

    def _matrices(self, parts: list[EpochSpikes]) -> Floats:
        groups = Groups(parts[0].frame.n_trains, parts[0].frame.between)
        members = np.ix_(groups.members, groups.members)
        totals = (pair_totals(measure, parts, self.options) for measure in STANDARD.values())
        return np.array([groups.spread(own.matrix()[members]) for own in totals])


def pair_totals(measure: Measure, parts: list[EpochSpikes], options: MeasureOptions) -> Any:
    """What every pair adds up to in all the parts' windows."""
    totals = (runs.pair_totals(measure.name, *part.seen_by(measure), **vars(options)) for part in parts)
    return reduce(lambda total, own: total.plus(own), totals)


Spread = Callable[[Study, list[range]], Iterable[SurrogateValues]]
"""Runs each range of surrogates somewhere, and gives the batches back in that order."""


def on_all_cores(study: Study, batches: list[range]) -> Iterator[SurrogateValues]:
    """Threads will do, since the kernels free the GIL."""
    with ThreadPoolExecutor(n_cores()) as pool:
        yield from pool.map(study.run, batches)


def levels(study: Study, n_surrogates: int, spread: Spread = on_all_cores) -> dict[str, Level]:
    """Each standard measure's chance level. Synchrony is tested once more if the rates change for long."""
    found = first_levels(study, n_surrogates, spread)
    if not any(each.p <= SIGNIFICANT for each in found.values()):
        return found
    cuts_s = [changes_of_state(part) for part in study.parts]
    if not any(map(len, cuts_s)):
        return found
    within_states, own = replace(study, pairs=False, cuts_s=cuts_s), [each.value for each in found.values()]
    again = first_levels(within_states, min(n_surrogates, _SURROGATES_WITHIN_STATES), spread, own)
    return {name: replace(each, p_within_states=again[name].p) for name, each in found.items()}


def first_levels(
    study: Study, n_surrogates: int, spread: Spread, own: Sequence[float] = ()
) -> dict[str, Level]:
    """Without `p_within_states`. `own` has the data's values, if they are known."""
    own = own or study.values(study.parts).tolist()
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
            _pair_levels(study.own_matrices[i], *pairs[:, i]) if study.pairs else None,
        )
        for i, (name, measure) in enumerate(STANDARD.items())
    }


@dataclass(frozen=True)
class Chance:
    """Each measure's value beside what its surrogates gave: `value`, `mean`, `low`, `high`, `p`, `pairs`."""

    isi_distance: Level
    spike_distance: Level
    spike_sync: Level


def chance(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    timescale_s: float = math.inf,
    n_surrogates: int = 199,
    seed: int = 0,
    *,
    max_silence_s: float = math.inf,
    max_tau_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    rate_independent: bool = False,
    between: Between | None = None,
    window_s: Window = None,
    events_s: Events = None,
    gaps_s: Stretches = (),
    blanked_s: Stretches = (),
    pairs: bool = False,
) -> Chance:
    """Test for more synchrony than independent trains like these would have.

    In each surrogate every train is shifted by its own lag. The lags range over `timescale_s`, so only finer
    synchrony counts. The trains, the edges and the keywords up to `events_s` are those of the measures.
    `gaps_s` lists (start, end) stretches that divide the recording, and that no spike is moved across.
    `blanked_s` lists short unobserved stretches, which the surrogates share. `pairs` tests each pair as well.
    """
    recording = merge(trains, start_s, end_s)
    n_surrogates, seed = _whole_number("n_surrogates", n_surrogates, 1), _whole_number("seed", seed, 0)
    if n_surrogates > MAX_SURROGATES:
        raise ValueError(f"n_surrogates is {n_surrogates:,}; give at most {MAX_SURROGATES:,}")
    edges_s = recording.start_s, recording.end_s
    frame = TimeFrame(
        recording.n_trains,
        *edges_s,
        blanked_s=_stretches("blanked_s", blanked_s),
        windows_s=windows_of(recording, window_s, events_s),
        between=None if between is None else _sides(Groups(recording.n_trains, between)),
    )
    observed_s = complement(_stretches("gaps_s", gaps_s), *edges_s).tolist()
    frames = [own for span_s in observed_s if len((own := frame.cropped(*span_s)).averaged_s)]
    if not frames:
        raise ValueError(
            f"no observed time is left between {edges_s[0]} and {edges_s[1]} s; check window_s, "
            "gaps_s and blanked_s"
        )
    options = MeasureOptions(max_silence_s, max_tau_s, resolved(mrts_s, recording), rate_independent)
    parts = [_spikes_in(recording, own.within_reach(options)) for own in frames]
    study = Study(parts, options, positive("timescale_s", in_seconds(timescale_s)), seed, bool(pairs))
    return Chance(**levels(study, n_surrogates))


def _spikes_in(recording: MergedTrains, frame: TimeFrame) -> EpochSpikes:
    times_s = recording.times_s
    inside = slice(times_s.searchsorted(frame.start_s), times_s.searchsorted(frame.end_s, "right"))
    return EpochSpikes(frame, times_s[inside], recording.trains[inside])


def _sides(groups: Groups) -> tuple[list[int], list[int]]:
    return groups.members[: groups.split].tolist(), groups.members[groups.split :].tolist()


def _whole_number(name: str, value: int, least: int) -> int:
    if not (isinstance(value, Integral) and value >= least):
        raise ValueError(f"{name} is {value!r}; give a whole number of at least {least}")
    return int(value)


def _stretches(name: str, given: Any) -> Floats:
    try:
        stretches_s = np.array(
            [(in_seconds(start), in_seconds(end)) for start, end in given], np.float64
        ).reshape(-1, 2)
    except (TypeError, ValueError):
        stretches_s = np.full((1, 2), math.nan)
    if not (stretches_s[:, 0] <= stretches_s[:, 1]).all():
        raise ValueError(f"{name} is {given!r:.60}; give (start, end) pairs of seconds, each in that order")
    return union(stretches_s)
