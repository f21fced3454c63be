"""How many surrogates an analysis makes when it is not told, and of how much of the data.

The effort follows from the data's size and not from a clock, so that every machine gives the same numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from synchroscope.measures._chance.epochs import EpochSpikes
from synchroscope.stream._analysis.epochs import TrainSet
from synchroscope.stream._analysis.values import Member

BUDGET_S = 5.0
USUAL_SURROGATES = 199
_FEWEST_SURROGATES = 119  # Still allows p < 0.01.
_FEWEST_TRAINS = 32
_SMALLEST_BUDGET_S = 0.5
_EXCERPT_S, _MOST_EXCERPTS = 60.0, 8
# What one core takes for the three measures.
_A_PART_S, _A_SPIKE_S, _A_SPIKE_AND_TRAIN_S = 1e-3, 450e-9, 5e-9


class Sample(NamedTuple):
    """The data that is tested: `n_trains` of the set's trains, over a share of its time."""

    parts: list[EpochSpikes]
    n_surrogates: int
    n_trains: int
    time_share: float


def cost_s(members: list[Member]) -> float:
    """Of one surrogate."""
    return sum(
        _A_PART_S + int(own.counts.sum()) * (_A_SPIKE_S + _A_SPIKE_AND_TRAIN_S * own.frame.n_trains)
        for own in members
    )


def budgets_s(sets: list[list[Member]]) -> list[float]:
    """Equal shares, except that what a small set does not need goes to the larger ones."""
    needs_s = [USUAL_SURROGATES * cost_s(members) for members in sets]
    shares_s, left_s = [0.0] * len(sets), BUDGET_S
    for n_served, i in enumerate(np.argsort(needs_s, kind="stable").tolist()):
        shares_s[i] = max(_SMALLEST_BUDGET_S, left_s / (len(sets) - n_served))
        left_s -= min(needs_s[i], shares_s[i])
    return shares_s


def whole(members: list[Member], n_surrogates: int) -> Sample:
    parts = [own.part() for own in members]
    return Sample(parts, n_surrogates, max(own.frame.n_trains for own in members), 1.0)


def within_budget(members: list[Member], budget_s: float, seed: int) -> Sample:
    """Gives up surrogates first, then trains, then time."""
    if (n_surrogates := int(budget_s / cost_s(members))) >= _FEWEST_SURROGATES:
        return whole(members, min(n_surrogates, USUAL_SURROGATES))
    each_s = budget_s / _FEWEST_SURROGATES
    n_trains = max(own.frame.n_trains for own in members)
    while cost_s(drawn := [draw_trains(own, n_trains, seed) for own in members]) > each_s:
        if n_trains <= _FEWEST_TRAINS:
            share = each_s / cost_s(drawn)
            return Sample(_excerpts(drawn, share), _FEWEST_SURROGATES, n_trains, share)
        n_trains = max(_FEWEST_TRAINS, int(0.9 * n_trains))
    return whole(drawn, _FEWEST_SURROGATES)


def draw_trains(member: Member, n_trains: int, seed: int) -> Member:
    """A random choice of the trains, whose pairs estimate the mean over all. Two sides get half each."""
    if n_trains >= member.frame.n_trains:
        return member
    random, sides = np.random.default_rng(seed), member.trains.sides
    counts = [n_trains]
    if len(sides) == 2:
        n_first = min(len(sides[0]), max(n_trains // 2, n_trains - len(sides[1])))
        counts = [n_first, n_trains - n_first]
    drawn = [sorted(random.permutation(side)[:n].tolist()) for side, n in zip(sides, counts, strict=True)]
    trains = TrainSet.of_sides(*drawn) if len(drawn) == 2 else TrainSet(drawn[0])
    return Member(member.epoch, trains, member.epoch.frame(trains, member.frame.windows_s))


def _excerpts(members: list[Member], share: float) -> list[EpochSpikes]:
    """Equally long, and evenly spread over the time from each epoch's first window to its last."""
    spans_s = np.array([(own.frame.windows_s[0, 0], own.frame.windows_s[-1, 1]) for own in members])
    offsets_s = np.append(0.0, np.cumsum(np.diff(spans_s)))
    total_s = sum(own.frame.end_s - own.frame.start_s for own in members)
    sampled_s = min(share * total_s, offsets_s[-1])
    n_excerpts = min(_MOST_EXCERPTS, math.ceil(sampled_s / _EXCERPT_S))
    parts = []
    for centre_s in (np.arange(n_excerpts) + 0.5) * offsets_s[-1] / n_excerpts:
        bounds_s = centre_s + np.array([-0.5, 0.5]) * sampled_s / n_excerpts
        for own, span_s, offset_s in zip(members, spans_s, offsets_s, strict=False):
            frame = own.frame.cropped(*(span_s[0] + bounds_s - offset_s).clip(*span_s).tolist())
            if len(frame.averaged_s):
                parts.append(own.epoch.part(own.trains, frame))
    return parts
