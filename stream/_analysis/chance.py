"""The chance levels of an analysis, for each set of trains and for each pair.

Unless it is told, the number of surrogates and the share of the data that they are made of follow from the
data's size and not from a clock, so that every machine gives the same numbers.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from synchroscope._intervals import length_s
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.enough import pairs_have_enough_spikes
from synchroscope.measures._chance.epochs import EpochSpikes, MeasureOptions
from synchroscope.measures._chance.levels import Spread, Study, SurrogateValues, levels
from synchroscope.measures._checks import Ints
from synchroscope.stream._analysis.averages import SetSegment, with_same_trains
from synchroscope.stream._analysis.epochs import TrainSet
from synchroscope.stream._analysis.request import Request
from synchroscope.stream._analysis.result import ChanceResult, PairMatrices, PairsResult, SetSurrogates

FALSE_DISCOVERY_RATE = 0.05
_MOST_SURROGATES = 9999
_BUDGET_S = 5.0
USUAL_SURROGATES = 199
_FEWEST_SURROGATES = 119  # Still allows p < 0.01.
_FEWEST_TRAINS = 32
_SMALLEST_BUDGET_S = 0.5
_EXCERPT_S, _MOST_EXCERPTS = 60.0, 8
# What one core takes for the three measures.
_A_PART_S, _A_SPIKE_S, _A_SPIKE_AND_TRAIN_S = 1e-3, 450e-9, 5e-9


def reporting(spread: Spread, report: Callable[[float], None]) -> Spread:
    """`report` hears what share of each study is done. It can stop the work by raising."""

    def run(study: Study, batches: list[range]) -> Iterator[SurrogateValues]:
        for n_done, batch in enumerate(spread(study, batches), 1):
            report(n_done / len(batches))
            yield batch

    return run


def set_chance(
    segments: list[SetSegment], request: Request, options: MeasureOptions, budget_s: float, spread: Spread
) -> tuple[dict[str, ChanceResult] | None, SetSurrogates | None]:
    """Each measure's level, and what they were made from."""
    if request.n_surrogates == 0 or not segments:
        return None, None
    if request.n_surrogates is None:
        effort = _within_budget(segments, budget_s, request.seed)
    else:
        effort = _whole(segments, request.n_surrogates)
    study = Study(effort.parts, options, request.timescale_s, request.seed)
    found = {name: ChanceResult.of(own) for name, own in levels(study, effort.n_surrogates, spread).items()}
    return found, SetSurrogates(
        n=effort.n_surrogates,
        timescale_s=request.timescale_s,
        seed=request.seed,
        n_trains=effort.n_trains,
        of_trains=max(own.frame.n_trains for own in segments),
        time_share=effort.time_share,
    )


def pair_chance(
    segments: list[SetSegment], request: Request, options: MeasureOptions, spread: Spread
) -> PairsResult:
    """Every pair's value and chance level, from all of the data."""
    segments = with_same_trains(segments)
    n_trains, n_surrogates = segments[0].frame.n_trains, request.n_surrogates
    if n_surrogates is None:  # As many as a lone dependent pair needs to be discovered, if the budget allows.
        needed = round(n_trains * (n_trains - 1) / 2 / FALSE_DISCOVERY_RATE)
        affordable = int(_BUDGET_S / _cost_s(segments))
        n_surrogates = max(USUAL_SURROGATES, min(needed, affordable, _MOST_SURROGATES))
    study = Study(_whole(segments, 0).parts, options, request.timescale_s, request.seed, pairs=True)
    if n_surrogates:
        found = {
            name: PairMatrices(**vars(own.pairs)) for name, own in levels(study, n_surrogates, spread).items()
        }
    else:
        found = dict(zip(STANDARD, map(PairMatrices, study.own_matrices), strict=True))
    is_few = ~pairs_have_enough_spikes(*spikes_and_time(study.parts))
    epochs = [own.epoch.number for own in segments]
    return PairsResult(segments[0].labels, epochs, n_surrogates, found, is_few)


def spikes_and_time(parts: list[EpochSpikes]) -> tuple[Ints, float]:
    """Each train's count in the time that is averaged, and its length. The parts have the same trains."""
    return np.sum([own.counts for own in parts], axis=0), sum(length_s(own.frame.averaged_s) for own in parts)


class _Effort(NamedTuple):
    """The data that is tested: `n_trains` of the set's trains, over a share of its time."""

    parts: list[EpochSpikes]
    n_surrogates: int
    n_trains: int
    time_share: float


def _cost_s(segments: list[SetSegment]) -> float:
    """Of one surrogate."""
    return sum(
        _A_PART_S + int(own.counts.sum()) * (_A_SPIKE_S + _A_SPIKE_AND_TRAIN_S * own.frame.n_trains)
        for own in segments
    )


def budgets_s(sets: list[list[SetSegment]]) -> list[float]:
    """Equal shares, except that what a small set does not need goes to the larger ones."""
    needs_s = [USUAL_SURROGATES * _cost_s(segments) for segments in sets]
    shares_s, left_s = [0.0] * len(sets), _BUDGET_S
    for n_served, i in enumerate(np.argsort(needs_s, kind="stable").tolist()):
        shares_s[i] = max(_SMALLEST_BUDGET_S, left_s / (len(sets) - n_served))
        left_s -= min(needs_s[i], shares_s[i])
    return shares_s


def _whole(segments: list[SetSegment], n_surrogates: int) -> _Effort:
    parts = [own.part() for own in segments]
    return _Effort(parts, n_surrogates, max(own.frame.n_trains for own in segments), 1.0)


def _within_budget(segments: list[SetSegment], budget_s: float, seed: int) -> _Effort:
    """Gives up surrogates first, then trains, then time."""
    if (n_surrogates := int(budget_s / _cost_s(segments))) >= _FEWEST_SURROGATES:
        return _whole(segments, min(n_surrogates, USUAL_SURROGATES))
    each_s = budget_s / _FEWEST_SURROGATES
    n_trains = max(own.frame.n_trains for own in segments)
    while _cost_s(drawn := [draw_trains(own, n_trains, seed) for own in segments]) > each_s:
        if n_trains <= _FEWEST_TRAINS:
            share = each_s / _cost_s(drawn)
            return _Effort(_excerpts(drawn, share), _FEWEST_SURROGATES, n_trains, share)
        n_trains = max(_FEWEST_TRAINS, int(0.9 * n_trains))
    return _whole(drawn, _FEWEST_SURROGATES)


def draw_trains(segment: SetSegment, n_trains: int, seed: int) -> SetSegment:
    """A random choice of the trains, whose pairs estimate the mean over all. Two sides get half each."""
    if n_trains >= segment.frame.n_trains:
        return segment
    random, sides = np.random.default_rng(seed), segment.trains.sides
    counts = [n_trains]
    if len(sides) == 2:
        n_first = min(len(sides[0]), max(n_trains // 2, n_trains - len(sides[1])))
        counts = [n_first, n_trains - n_first]
    drawn = [sorted(random.permutation(side)[:n].tolist()) for side, n in zip(sides, counts, strict=True)]
    trains = TrainSet.of_sides(*drawn) if len(drawn) == 2 else TrainSet(drawn[0])
    return SetSegment(segment.epoch, trains, segment.epoch.frame(trains, segment.frame.windows_s))


def _excerpts(segments: list[SetSegment], share: float) -> list[EpochSpikes]:
    """Equally long, and evenly spread over the time from each epoch's first window to its last."""
    spans_s = np.array([(own.frame.windows_s[0, 0], own.frame.windows_s[-1, 1]) for own in segments])
    offsets_s = np.append(0.0, np.cumsum(np.diff(spans_s)))
    total_s = sum(own.frame.end_s - own.frame.start_s for own in segments)
    sampled_s = min(share * total_s, offsets_s[-1])
    n_excerpts = min(_MOST_EXCERPTS, math.ceil(sampled_s / _EXCERPT_S))
    parts = []
    for centre_s in (np.arange(n_excerpts) + 0.5) * offsets_s[-1] / n_excerpts:
        bounds_s = centre_s + np.array([-0.5, 0.5]) * sampled_s / n_excerpts
        for own, span_s, offset_s in zip(segments, spans_s, offsets_s, strict=False):
            frame = own.frame.cropped(*(span_s[0] + bounds_s - offset_s).clip(*span_s).tolist())
            if len(frame.averaged_s):
                parts.append(own.epoch.part(own.trains, frame))
    return parts
