"""Spikes that wait for a later step: in their order, or each train for a lag of its own."""

import math

import numpy as np
from numpy.typing import NDArray

from synchroscope.measures._grid import FEWEST_TIMES, coarse_grid, gaps_between, is_too_fine

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
NO_TIMES: Floats = np.empty(0)
NO_TRAINS: Ints = np.empty(0, np.int32)
MOST_SAMPLED = 128
"""So many trains estimate the mean over all pairs, at a small share of its cost."""
_GOLDEN = (math.sqrt(5) - 1) / 2
_GRID_MEMORY_S = 30.0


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
    Where a well's spikes lie on a coarse grid, so do those of its copy. `wells` has each train's, from 0.
    """

    def __init__(
        self, numbers: Ints, epoch_start_s: float, timescale_s: float, wells: Ints | None = None
    ) -> None:
        self.start_s = epoch_start_s + math.ceil(timescale_s)
        # These fill the range evenly for any run of trains, and no periodic stimulus lines them up again.
        self._lags_s = timescale_s * (numbers * _GOLDEN % 1)
        self._grids = _WellGrids(np.zeros_like(numbers) if wells is None else wells.clip(0))
        self._real = SpikeQueue()
        self._times_s, self._trains, self._popped_s = NO_TIMES, NO_TRAINS, -math.inf

    def push(self, times_s: Floats, trains: Ints) -> None:
        self._real.push(times_s, trains)

    def pop(self, before_s: float) -> tuple[Floats, Ints]:
        """The copy's spikes before a time up to which the real ones have been pushed, in order.

        Only real spikes before that time count, since it depends on the cuts which later ones have come.
        """
        real_s, trains = self._real.pop(math.nextafter(before_s, -math.inf))
        self._grids.update(real_s, trains, before_s)
        late_s = np.concatenate([self._times_s, real_s + self._lags_s[trains]])
        trains = np.concatenate([self._trains, trains])
        times_s = self._grids.snapped(late_s, trains, self._lags_s)
        is_due = times_s < before_s
        self._times_s, self._trains = late_s[~is_due], trains[~is_due]
        due = np.flatnonzero(is_due & (times_s >= self.start_s))
        # A grid that was just found, or fitted anew, can put a spike into time that has been given out.
        times_s, trains, self._popped_s = times_s[due].clip(self._popped_s), trains[due], before_s
        order = np.lexsort((trains, times_s))
        times_s, trains = times_s[order], trains[order]
        # Adding a lag can round two times of one train into one.
        is_new = (np.diff(times_s, prepend=-np.inf) > 0) | (np.diff(trains, prepend=-1) != 0)
        return times_s[is_new], trains[is_new]


class _WellGrids:
    """The grid of each well's latest spikes. A well that has shown itself finer is not looked at again."""

    def __init__(self, wells: Ints) -> None:
        self._wells = wells
        self._is_open = np.ones(wells.max(initial=0) + 1, np.bool_)
        self._grids = np.zeros((len(self._is_open), 2))  # A step of 0 stands for none.
        self._times_s, self._trains = NO_TIMES, NO_TRAINS

    def update(self, times_s: Floats, trains: Ints, now_s: float) -> None:
        if not self._is_open.any():
            return
        times_s, trains = np.concatenate([self._times_s, times_s]), np.concatenate([self._trains, trains])
        kept = self._is_open[self._wells[trains]] & (times_s >= now_s - _GRID_MEMORY_S)
        self._times_s, self._trains = times_s, trains = times_s[kept], trains[kept]
        order = (wells := self._wells[trains]).argsort(kind="stable")
        ends = (counts := np.bincount(wells)).cumsum()
        for well in np.flatnonzero(counts > FEWEST_TIMES):  # A quiet well keeps the grid that it had.
            own = order[ends[well] - counts[well] : ends[well]]
            if is_too_fine(gaps_between(times_s[own])):
                self._is_open[well], self._grids[well] = False, 0.0
            else:
                self._grids[well] = coarse_grid(times_s[own], len(np.unique(trains[own]))) or 0.0

    def snapped(self, late_s: Floats, trains: Ints, lags_s: Floats) -> Floats:
        """Delayed spikes, where each lag is rounded to whole steps.

        It is at least one, so that all spikes of a step are known when it is due, however they were rounded.
        """
        if not self._grids.any():
            return late_s
        on_grid = np.flatnonzero(self._grids[self._wells[trains], 1])
        (origins_s, steps_s), lags_s = self._grids[self._wells[trains[on_grid]]].T, lags_s[trains[on_grid]]
        places = np.rint((late_s[on_grid] - lags_s - origins_s) / steps_s) + np.rint(lags_s / steps_s).clip(1)
        times_s = late_s.copy()
        times_s[on_grid] = origins_s + places * steps_s
        return times_s
