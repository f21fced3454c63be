"""The spike time tiling coefficient of Cutts and Eglen (2014), as the mean over pairs of trains.

For trains A and B, P_A is the share of A's spikes that lie within dt of one of B's, and T_B the share of the
time that does. Their coefficient is the mean of (P_A - T_B) / (1 - P_A T_B) and the same for B and A.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from synchroscope._intervals import SplicedClock, length_s
from synchroscope._jit import kernel
from synchroscope.measures._checks import Floats, Ints, finite, positive
from synchroscope.measures._merged_trains import Trains, in_seconds, merge

USUAL_DT_S = 0.05


class ObservedTrains(NamedTuple):
    """The time that was seen in one epoch, and each train's spikes in it, or None if it was absent."""

    seen_s: Floats
    trains: Sequence[Floats | None]


def sttc(
    trains: Trains, start_s: float | None = None, end_s: float | None = None, dt_s: float = USUAL_DT_S
) -> float:
    """The spike time tiling coefficient, from -1 to 1, as the mean over all pairs. Chance gives 0.

    A train with no spike between the edges is in no pair, and with no pair the result is NaN.
    """
    recording = merge(trains, start_s, end_s, crop=True)
    epoch = ObservedTrains(np.array([[recording.start_s, recording.end_s]]), recording.split())
    return observed_sttc([epoch], positive("dt_s", finite("dt_s", in_seconds(dt_s))))


def observed_sttc(epochs: Sequence[ObservedTrains], dt_s: float = USUAL_DT_S) -> float:
    """Each pair's shares are those of all the epochs that have both trains. No tile reaches into another."""
    tiled_s = np.full((len(epochs[0].trains), len(epochs)), math.nan)
    for place, epoch in enumerate(epochs):
        clock = SplicedClock(epoch.seen_s)
        for train, own_s in enumerate(epoch.trains):
            if own_s is not None:
                starts_s = np.maximum(own_s - dt_s, np.append(-math.inf, own_s[:-1] + dt_s))
                tiled_s[train, place] = (clock.read(own_s + dt_s) - clock.read(starts_s)).sum()
    by_train = zip(*(epoch.trains for epoch in epochs), strict=True)
    runs = [np.empty(0), *(np.empty(0) if own is None else own for train in by_train for own in train)]
    bounds = np.cumsum([len(own) for own in runs], dtype=np.int64)
    lengths_s = np.array([length_s(epoch.seen_s) for epoch in epochs])
    return _mean_of_pairs(np.concatenate(runs), bounds, tiled_s, lengths_s, dt_s)


@kernel()
def _mean_of_pairs(times_s: Floats, bounds: Ints, tiled_s: Floats, lengths_s: Floats, dt_s: float) -> float:
    """`bounds` cut the times into a run for each entry of `tiled_s`, whose shape is (trains, epochs)."""
    n_trains, n_epochs = tiled_s.shape
    total, n_terms = 0.0, 0
    for a in range(n_trains):
        for b in range(n_trains):
            n_near = n_a = n_b = 0
            tiled_b_s = seen_s = 0.0
            for epoch in range(n_epochs):
                if a != b and not math.isnan(tiled_s[a, epoch] + tiled_s[b, epoch]):
                    i, j = a * n_epochs + epoch, b * n_epochs + epoch
                    a_s, b_s = times_s[bounds[i] : bounds[i + 1]], times_s[bounds[j] : bounds[j + 1]]
                    n_near += _count_near(a_s, b_s, dt_s)
                    n_a, n_b = n_a + len(a_s), n_b + len(b_s)
                    tiled_b_s, seen_s = tiled_b_s + tiled_s[b, epoch], seen_s + lengths_s[epoch]
            if n_a and n_b:
                p_a, t_b = n_near / n_a, tiled_b_s / seen_s
                total += 1.0 if n_near == n_a else (p_a - t_b) / (1 - p_a * t_b)  # No 0 / 0 where T_B is 1.
                n_terms += 1
    return total / n_terms if n_terms else math.nan


@kernel()
def _count_near(a_s: Floats, b_s: Floats, dt_s: float) -> int:
    """The spikes of A that lie within dt of one of B."""
    n_near = j = 0
    for time_s in a_s:
        while j < len(b_s) and time_s - b_s[j] > dt_s:
            j += 1
        n_near += j < len(b_s) and b_s[j] - time_s <= dt_s
    return n_near
