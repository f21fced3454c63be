"""Spikes that wait for a later step: in their order, or each train for a lag of its own."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
NO_TIMES: Floats = np.empty(0)
NO_TRAINS: Ints = np.empty(0, np.int32)
MOST_SAMPLED = 128
"""So many trains estimate the mean over all pairs, at a small share of its cost."""
_GOLDEN = (math.sqrt(5) - 1) / 2


class SpikeQueue:
    def __init__(self) -> None:
        self._times: list[Floats] = [np.empty(0)]
        self._trains: list[Ints] = [np.empty(0, np.int64)]
        self._size = 0

    def __len__(self) -> int:
        return self._size

    def push(self, times_s: Floats, trains: Ints) -> None:
        if len(times_s):
            self._times.append(times_s)
            self._trains.append(trains)
            self._size += len(times_s)

    def pop(self, through_s: float) -> tuple[Floats, Ints]:
        """Take the spikes up to and including `through_s`."""
        times, trains = self._times[0], self._trains[0]
        if len(self._times) > 1:
            times, trains = np.concatenate(self._times), np.concatenate(self._trains)
        n = int(times.searchsorted(through_s, "right"))
        self._times, self._trains = [times[n:]], [trains[n:]]
        self._size -= n
        return times[:n], trains[:n]


class DelayedCopy:
    """Trains that are each late by their own lag: the same intervals and rates, with no timing between them.

    A train's lag follows from its entry in `numbers`, which on a plate is its number within its well.
    The copy begins at `start_s`, the first whole second of the epoch at which no train is missing.
    """

    def __init__(self, numbers: Ints, epoch_start_s: float, timescale_s: float) -> None:
        self.start_s = epoch_start_s + math.ceil(timescale_s)
        # These fill the range evenly for any run of trains, and no periodic stimulus lines them up again.
        self._lags_s = timescale_s * (numbers * _GOLDEN % 1)
        self._times_s, self._trains = [NO_TIMES], [NO_TRAINS]

    def push(self, times_s: Floats, trains: Ints) -> None:
        if len(times_s):
            self._times_s.append(times_s + self._lags_s[trains])
            self._trains.append(trains)

    def pop(self, before_s: float) -> tuple[Floats, Ints]:
        """The copy's spikes before a time up to which the real ones have been pushed, in order."""
        times_s, trains = np.concatenate(self._times_s), np.concatenate(self._trains)
        is_due = times_s < before_s
        self._times_s, self._trains = [times_s[~is_due]], [trains[~is_due]]
        due = np.flatnonzero(is_due & (times_s >= self.start_s))
        times_s, trains = times_s[due], trains[due]
        order = np.lexsort((trains, times_s))
        times_s, trains = times_s[order], trains[order]
        # Adding a lag can round two times of one train into one.
        is_new = (np.diff(times_s, prepend=-np.inf) > 0) | (np.diff(trains, prepend=-1) != 0)
        return times_s[is_new], trains[is_new]
