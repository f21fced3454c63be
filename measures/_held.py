"""Measures whose pair totals can be held at a chosen time, so that a window is the difference of two."""

import math
from typing import Literal, get_args

import numpy as np

from ._distances import IsiDistance, SpikeDistance
from ._input import Floats, Ints, positive
from ._sync import SpikeSync, SyncRows
from ._sync_log import append

MeasureName = Literal["isi_distance", "spike_distance", "spike_sync"]

# Totals of a pair that did nothing between two holds can still differ in their last bits.
_NOISE = 8 * np.finfo(np.float64).eps


class HeldSpikeSync(SpikeSync):
    """Keeps the spikes from the hold on waiting, even where they are final."""

    _hold_s = math.inf

    def _hold_at(self, time_s: float) -> None:
        """Let the pair totals go on to `time_s` and no further. The rows on the way are dropped."""
        self._hold_s = time_s
        self._advance(np.empty(0), np.empty(0, np.int64), math.inf if self._finished else self._gate.until_s)

    def _advance(self, times: Floats, trains: Ints, until_s: float) -> SyncRows:
        log, columns = self._log, self._log.columns
        append(columns, log.size, log.n_waiting, times, trains, self._max_tau_s)
        log.size += len(times)
        n_waiting = log.n_waiting + len(times)
        first_held = np.searchsorted(columns.time_s[: log.size], self._hold_s)
        log.n_waiting = n_free = int(np.searchsorted(columns.waiting[:n_waiting], first_held))
        rows = super()._advance(times[:0], trains[:0], until_s)
        for column in (columns.waiting, columns.blocker):
            column[log.n_waiting : n_waiting - len(rows)] = column[n_free:n_waiting]
        log.n_waiting = n_waiting - len(rows)
        return rows


def held_measure(
    name: str, n_trains: int, start_s: float, max_silence_s: float, max_tau_s: float
) -> IsiDistance | SpikeDistance | HeldSpikeSync:
    """The measure of that name, with whichever of the two limits applies to it."""
    if name not in get_args(MeasureName):
        raise ValueError(f"measure is {name!r}; give one of {', '.join(get_args(MeasureName))}")
    max_silence_s, max_tau_s = positive("max_silence_s", max_silence_s), positive("max_tau_s", max_tau_s)
    if name == "spike_sync":
        return HeldSpikeSync(n_trains, start_s, max_tau_s)
    return (IsiDistance if name == "isi_distance" else SpikeDistance)(n_trains, start_s, max_silence_s)


def mean_between(before: tuple[Floats, Floats], after: tuple[Floats, Floats], if_empty: float) -> Floats:
    """Each pair's mean between two holds, from its (sums, weights) at both."""
    weights = after[1] - before[1]
    means = np.full_like(weights, if_empty)
    np.divide(after[0] - before[0], weights, out=means, where=weights > _NOISE * after[1])
    return means.clip(0.0, 1.0, out=means)
