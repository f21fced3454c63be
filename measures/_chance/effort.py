"""How much of a set of trains is tested against how many surrogates.

That follows from the data's size and not from a clock, so that every machine gives the same numbers.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from synchroscope.measures._chance.epochs import EpochSpikes
from synchroscope.measures._chance.stored import StoredSpikes

BUDGET_S = 5.0
USUAL_SURROGATES = 199
_FEWEST_SURROGATES = 119  # Still allows p < 0.01.
_FEWEST_TRAINS = 32
_SMALLEST_BUDGET_S = 0.5
_EXCERPT_S, _MOST_EXCERPTS = 60.0, 8
# What one core takes for the three measures.
_A_PART_S, _A_SPIKE_S, _A_SPIKE_AND_TRAIN_S = 1e-3, 450e-9, 5e-9


class Effort(NamedTuple):
    """The data that is tested: `n_trains` of the set's trains, over a share of its time."""

    parts: list[EpochSpikes]
    n_surrogates: int
    n_trains: int
    time_share: float


def cost_s(epochs: Sequence[StoredSpikes]) -> float:
    """Of one surrogate."""
    return sum(
        _A_PART_S + int(own.counts.sum()) * (_A_SPIKE_S + _A_SPIKE_AND_TRAIN_S * own.frame.n_trains)
        for own in epochs
    )


def budgets_s(sets: Sequence[Sequence[StoredSpikes]]) -> list[float]:
    """Equal shares, except that what a small set does not need goes to the larger ones."""
    needs_s = [USUAL_SURROGATES * cost_s(epochs) for epochs in sets]
    shares_s, left_s = [0.0] * len(sets), BUDGET_S
    for n_served, i in enumerate(np.argsort(needs_s, kind="stable").tolist()):
        shares_s[i] = max(_SMALLEST_BUDGET_S, left_s / (len(sets) - n_served))
        left_s -= min(needs_s[i], shares_s[i])
    return shares_s


def usual_effort(
    epochs: Sequence[StoredSpikes], n_surrogates: int | None, budget_s: float, seed: int
) -> Effort:
    """All of the data if the number is given. Otherwise it gives up surrogates before any data."""
    if n_surrogates is None:
        n_surrogates = min(int(budget_s / cost_s(epochs)), USUAL_SURROGATES)
        if n_surrogates < min(_FEWEST_SURROGATES, USUAL_SURROGATES):
            return sampled_effort(epochs, _FEWEST_SURROGATES, budget_s, seed)
    return _whole(epochs, n_surrogates)


def sampled_effort(epochs: Sequence[StoredSpikes], n_surrogates: int, budget_s: float, seed: int) -> Effort:
    """Gives up trains first, and then time."""
    each_s, n_trains = budget_s / n_surrogates, max(own.frame.n_trains for own in epochs)
    while cost_s(drawn := [own.sample(n_trains, seed) for own in epochs]) > each_s:
        if n_trains <= _FEWEST_TRAINS:
            share = each_s / cost_s(drawn)
            return Effort(_excerpts(drawn, share), n_surrogates, n_trains, share)
        n_trains = max(_FEWEST_TRAINS, int(0.9 * n_trains))
    return _whole(drawn, n_surrogates)


def sample_in_words(n_trains: int, of_trains: int, time_share: float) -> str:
    """What part of the data the surrogates were made of, in words; empty for all of it."""
    parts = []
    if n_trains < of_trains:
        parts.append(f"{n_trains:,} of the {of_trains:,} trains, drawn at random")
    if time_share < 1:
        parts.append(f"{100 * time_share:.2g} % of the time, in excerpts that the lags stay within")
    return ", and ".join(parts)


def _whole(epochs: Sequence[StoredSpikes], n_surrogates: int) -> Effort:
    return Effort(
        [own.part() for own in epochs], n_surrogates, max(own.frame.n_trains for own in epochs), 1.0
    )


def _excerpts(epochs: Sequence[StoredSpikes], share: float) -> list[EpochSpikes]:
    """Equally long, and evenly spread over the time from each epoch's first window to its last."""
    spans_s = np.array([(own.frame.windows_s[0, 0], own.frame.windows_s[-1, 1]) for own in epochs])
    offsets_s = np.append(0.0, np.cumsum(np.diff(spans_s)))
    total_s = sum(own.frame.end_s - own.frame.start_s for own in epochs)
    sampled_s = min(share * total_s, offsets_s[-1])
    n_excerpts = min(_MOST_EXCERPTS, math.ceil(sampled_s / _EXCERPT_S))
    parts = []
    for centre_s in (np.arange(n_excerpts) + 0.5) * offsets_s[-1] / n_excerpts:
        bounds_s = centre_s + np.array([-0.5, 0.5]) * sampled_s / n_excerpts
        for own, span_s, offset_s in zip(epochs, spans_s, offsets_s, strict=False):
            frame = own.frame.cropped(*(span_s[0] + bounds_s - offset_s).clip(*span_s).tolist())
            if len(frame.averaged_s):
                parts.append(EpochSpikes.read(frame, own.blocks))
    return parts
