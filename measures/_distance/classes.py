"""The ISI-distance and the SPIKE-distance of a stream of spikes."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from synchroscope._jit import entry_point
from synchroscope.measures._checks import Floats, Ints, SpikeGate, positive, switch, time_scale
from synchroscope.measures._distance.profiles import fill_pairs
from synchroscope.measures._distance.state import (
    new_output,
    new_sweep,
    repacked,
    with_room,
    with_room_in_trains,
)
from synchroscope.measures._distance.sweep import advance
from synchroscope.measures._groups import Between, Groups
from synchroscope.measures._rows import PairTotals, Segments

_NO_TIMES, _NO_TRAINS = np.empty(0), np.empty(0, np.int64)


@cache
def _kernel() -> Callable[..., int]:
    sweep = new_sweep(1, 0.0, True, True)
    return entry_point(advance, sweep, new_output(1), _NO_TIMES, _NO_TRAINS, 0.0, False, 0.0)


class _Distance:
    def __init__(
        self,
        n_trains: int,
        start_s: float,
        between: Between | None,
        is_spike: bool,
        pairs: bool,
        **options: float,
    ) -> None:
        self._gate = gate = SpikeGate(n_trains, start_s)
        self._groups = groups = Groups(gate.n_trains, between)
        sweep = new_sweep(groups.size, gate.start_s, is_spike, bool(pairs), split=groups.split, **options)
        self._sweep = with_room(sweep, 0)
        self._output = new_output(len(self._sweep.queue.time_s))
        self._status = sweep.status[0]
        self._finished = False
        self._hold_s = math.inf
        self._advance(_NO_TIMES, _NO_TRAINS)  # This and the next two calls load the kernels.
        if is_spike:
            repacked(sweep.padded, np.zeros(groups.size, np.int64), gate.start_s)
        if pairs:
            fill_pairs(sweep, 0.0, True, np.empty((0, 0)), np.empty((0, 0)))

    def update(self, times_s: ArrayLike, trains: ArrayLike, until_s: float) -> Segments:
        """Take in spikes and return the segments that became final.

        `times_s` ascends from the previous `until_s` to this one, and `trains` holds each spike's train.
        `until_s` promises that no earlier spike will come. A refused call changes nothing.
        """
        return self._advance(*self._groups.pick(*self._gate.admit(times_s, trains, until_s)))

    def finish(self, end_s: float) -> Segments:
        """End the recording at `end_s` and return the remaining segments."""
        self._gate.close(end_s)
        self._finished = True
        return self._advance(_NO_TIMES, _NO_TRAINS)

    @property
    def value(self) -> float:
        """The average of all segments so far; NaN before the first."""
        covered_s = self._status["covered_s"]
        return float(self._status["integral_s"] / covered_s) if covered_s else math.nan

    @property
    def frontier_s(self) -> float:
        """Every segment before this time has been returned."""
        return float(self._status["frontier_s"])

    def matrix(self) -> Floats:
        """Each pair's distance up to the frontier, shape (n_trains, n_trains).

        An entry averages over the time in which both trains were active, and is NaN if there was none.
        """
        return self._pair_totals().matrix()

    def _pair_totals(self) -> PairTotals:
        """Each pair's integral and its active time, up to the frontier or the hold, whichever is first."""
        return self._pairs(min(self.frontier_s, self._hold_s), True)

    def _pair_values(self, time_s: float) -> PairTotals:
        """Each active pair's profile at `time_s`, in the last stretch before the hold, with a weight of 1."""
        return self._pairs(time_s, False)

    def _pairs(self, time_s: float, integrates: bool) -> PairTotals:
        if not self._status["keeps_pairs"]:
            raise ValueError("this measure keeps no matrix; construct it with pairs=True")
        n = self._groups.size
        halves = np.zeros((2, n, len(self._sweep.intervals.previous_s)))
        fill_pairs(self._sweep, time_s, integrates, halves[0], halves[1])
        return PairTotals(*(self._groups.spread(half[:, :n] + half[:, :n].T, 0.0) for half in halves))

    def _hold_at(self, time_s: float) -> None:
        """Let the pair totals go on to `time_s` and no further. The segments on the way are dropped."""
        self._hold_s = time_s
        self._advance(_NO_TIMES, _NO_TRAINS)

    def _advance(self, times_s: Floats, trains: Ints) -> Segments:
        if self._status["is_spike"] and len(trains):
            self._sweep = with_room_in_trains(self._sweep, trains)
        if self._status["size"] + len(times_s) > len(self._output.start_s):
            self._sweep = with_room(self._sweep, len(times_s))
            if len(self._output.start_s) != len(self._sweep.queue.time_s):
                self._output = new_output(len(self._sweep.queue.time_s))
        n = _kernel()(
            self._sweep, self._output, times_s, trains, self._gate.until_s, self._finished, self._hold_s
        )
        start_s, end_s, y_start, y_end, n_active = self._output
        return Segments(
            start_s[:n].copy(), end_s[:n].copy(), y_start[:n].copy(), y_end[:n].copy(), n_active[:n].copy()
        )


class IsiDistance(_Distance):
    """How much the trains' current interspike intervals differ, from 0 (equal) towards 1.

    The profile at a time is final once every train has fired after it. A train whose interval exceeds
    `max_silence_s` is left out for that interval, so the frontier trails the watermark by at most twice
    that limit. `pairs=False` saves the work and memory behind `matrix()`.

    Differences count for less where both intervals are under `mrts_s`, the minimum relevant time scale.
    `between=(trains_of_a, trains_of_b)` compares only the pairs with a train in each group.
    """

    def __init__(
        self,
        n_trains: int,
        start_s: float = 0.0,
        max_silence_s: float = math.inf,
        *,
        pairs: bool = True,
        mrts_s: float = 0.0,
        between: Between | None = None,
    ) -> None:
        super().__init__(
            n_trains,
            start_s,
            between,
            is_spike=False,
            pairs=pairs,
            max_silence_s=positive("max_silence_s", max_silence_s),
            mrts_s=time_scale(mrts_s),
        )


class SpikeDistance(_Distance):
    """How far spikes lie from their nearest neighbours in other trains, from 0 (identical) towards 1.

    The profile at a time is final once every train has fired after it and the nearest neighbours of
    those spikes are certain. `rate_independent` compares timing alone, without regard to a difference in
    rate. The other arguments are as for `IsiDistance`.
    """

    def __init__(
        self,
        n_trains: int,
        start_s: float = 0.0,
        max_silence_s: float = math.inf,
        *,
        pairs: bool = True,
        mrts_s: float = 0.0,
        rate_independent: bool = False,
        between: Between | None = None,
    ) -> None:
        super().__init__(
            n_trains,
            start_s,
            between,
            is_spike=True,
            pairs=pairs,
            max_silence_s=positive("max_silence_s", max_silence_s),
            mrts_s=time_scale(mrts_s),
            rate_independent=switch("rate_independent", rate_independent),
        )
