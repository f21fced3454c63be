"""The chance level of an order of trains.

Sorting finds some order in any coincidences, and the more so the more there are. So these surrogates keep
every coincidence. The recording is cut where it is quiet, each stretch is played backwards or not, at random,
and the trains are sorted again. Waves that run in any direction, and bursts that match many times over, then
count as chance, and only an order that recurs does not.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from synchroscope._intervals import within
from synchroscope.measures._catalog import MEASURES
from synchroscope.measures._chance.epochs import EpochSpikes, MeasureOptions
from synchroscope.measures._chance.levels import Level, level
from synchroscope.measures._checks import Floats
from synchroscope.measures._merged_trains import MergedTrains
from synchroscope.measures._offline import runs
from synchroscope.measures._sync.leaders import OrderTotals, leader_order, order_score

ORDER = MEASURES["spike_order"]
_N_STRETCHES = 64
_CUT_SHARE = 0.05  # A cut may part this share of a stretch's coincidences.


def order_level(
    parts: list[EpochSpikes], options: MeasureOptions, n_surrogates: int, seed: int
) -> tuple[Level, int]:
    """The level of the Synfire Indicator in the best order, and the number of stretches that it rests on.

    Between two groups it is the level of the first one's lead, and `p` counts leads of either sign.
    """
    n_trains, between = parts[0].frame.n_trains, parts[0].frame.between
    matrices, n_spikes = np.zeros((_N_STRETCHES, n_trains, n_trains), np.float32), np.zeros(n_trains)
    for i, totals in enumerate(_stretch_totals(parts, options)):
        matrices[i % _N_STRETCHES] += totals.order_matrix()
        n_spikes += totals.matches.diagonal()
    matrices = matrices[matrices.any(axis=(1, 2))]
    weight = set_weight(n_spikes, between)
    random = np.random.default_rng(seed)
    draws = (random.choice([-1.0, 1.0], len(matrices)) for _ in range(n_surrogates + 1))
    signs = chain([np.ones_like(next(draws))], draws)  # The first is the data itself.
    scores = np.array([score(np.tensordot(own, matrices, 1), between) for own in signs])
    values = scores / weight if weight else np.full(len(scores), math.nan)
    found = level(float(values[0]), values[1:], direction=1)
    if between:
        found = replace(found, p=level(abs(found.value), np.abs(values[1:]), direction=1).p)
    return found, len(matrices)


def score(matrix: Floats, between: tuple[list[int], list[int]] | None) -> float:
    """The net number of coincidences in the best order, or in which the first group leads."""
    return float(matrix[np.ix_(*between)].sum()) if between else order_score(matrix, leader_order(matrix))


def set_weight(n_spikes: Floats, between: tuple[list[int], list[int]] | None) -> float:
    """The highest score that trains with these numbers of spikes could have, were they equal."""
    if between is None:
        return (len(n_spikes) - 1) * float(n_spikes.sum()) / 2
    return float(np.add.outer(n_spikes[between[0]], n_spikes[between[1]]).sum()) / 2


def _stretch_totals(parts: list[EpochSpikes], options: MeasureOptions) -> Iterator[OrderTotals]:
    total_s = sum(part.frame.end_s - part.frame.start_s for part in parts)
    for part in parts:
        recording, windows_s = part.seen_by(ORDER)
        n_slots = round(_N_STRETCHES * (recording.end_s - recording.start_s) / total_s)
        cuts_s = [-math.inf, *_quiet_times_s(recording, options, n_slots), math.inf]
        pieces_s = np.concatenate([within(windows_s, *bounds_s) for bounds_s in itertools.pairwise(cuts_s)])
        yield from runs.window_totals(ORDER.name, recording, pieces_s, **vars(options))


def _quiet_times_s(recording: MergedTrains, options: MeasureOptions, n_slots: int) -> list[float]:
    """In each equal slot of time, the middle of the longest pause that the fewest coincidences span."""
    if n_slots < 2 or len(recording.times_s) < 2:
        return []
    rows = runs.profile(ORDER.name, recording, **vars(options))
    # A coincidence adds 1 at its leader, and takes it off again at its follower.
    leads = np.rint(rows.value * (recording.n_trains - 1))
    n_spanning, pauses_s = np.cumsum(leads)[:-1], np.diff(rows.time_s)
    usable = np.flatnonzero((pauses_s > 0) & (n_spanning <= _CUT_SHARE * np.abs(leads).sum() / 2 / n_slots))
    middles_s = rows.time_s[usable] + pauses_s[usable] / 2
    slots = np.floor((middles_s - recording.start_s) / (recording.end_s - recording.start_s) * n_slots)
    best_first = np.lexsort((-pauses_s[usable], n_spanning[usable], slots))
    chosen: list[float] = middles_s[best_first[np.unique(slots[best_first], return_index=True)[1]]].tolist()
    return chosen
