"""The ISI-distance and the SPIKE-distance of a stream of spikes."""

import math
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ._input import Floats, Ints, SpikeGate, positive
from ._segments import Segments
from ._sweep import advance, pair_totals
from ._sweep_state import new_output, new_sweep, with_room

_NO_TIMES, _NO_TRAINS = np.empty(0), np.empty(0, np.int64)


class _Distance:
    _IS_SPIKE: ClassVar[bool]

    def __init__(
        self, n_trains: int, start_s: float = 0.0, max_silence_s: float = math.inf, *, pairs: bool = True
    ) -> None:
        max_silence_s = positive("max_silence_s", max_silence_s)
        self._gate = gate = SpikeGate(n_trains, start_s)
        sweep = new_sweep(gate.n_trains, gate.start_s, max_silence_s, self._IS_SPIKE, bool(pairs))
        self._sweep = with_room(sweep, 0)
        self._output = new_output(len(self._sweep.queue.time_s))
        self._status = sweep.status[0]
        self._finished = False
        self._hold_s = math.inf
        # Load both kernels now. A sweep over no trains leaves nothing to add up.
        self._advance(_NO_TIMES, _NO_TRAINS)
        pair_totals(self._sweep._replace(trains=sweep.trains[:0]), 0.0, np.empty((0, 0)), np.empty((0, 0)))

    def update(self, times_s: ArrayLike, trains: ArrayLike, until_s: float) -> Segments:
        """Take in spikes and return the segments that became final.

        `times_s` ascends from the previous `until_s` to this one, and `trains` holds each spike's train.
        `until_s` promises that no earlier spike will come. A refused call changes nothing.
        """
        return self._advance(*self._gate.admit(times_s, trains, until_s))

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
        integral_s, active_s = self._pair_totals()
        return np.divide(integral_s, active_s, out=np.full_like(active_s, np.nan), where=active_s > 0)

    def _pair_totals(self) -> tuple[Floats, Floats]:
        """Each pair's integral and its active time, up to the frontier or the hold, whichever is first."""
        if not self._status["keeps_pairs"]:
            raise ValueError("this measure keeps no matrix; construct it with pairs=True")
        n = self._gate.n_trains
        halves = np.zeros((2, n, len(self._sweep.lanes.interval_s)))
        pair_totals(self._sweep, min(self.frontier_s, self._hold_s), halves[0], halves[1])
        integral_s, active_s = (half[:, :n] + half[:, :n].T for half in halves)
        return integral_s, active_s

    def _hold_at(self, time_s: float) -> None:
        """Let the pair totals go on to `time_s` and no further. The segments on the way are dropped."""
        self._hold_s = time_s
        self._advance(_NO_TIMES, _NO_TRAINS)

    def _advance(self, times_s: Floats, trains: Ints) -> Segments:
        if self._status["size"] + len(times_s) > len(self._output.start_s):
            self._sweep = with_room(self._sweep, len(times_s))
            if len(self._output.start_s) != len(self._sweep.queue.time_s):
                self._output = new_output(len(self._sweep.queue.time_s))
        n = advance(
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
    """

    _IS_SPIKE = False


class SpikeDistance(_Distance):
    """How far spikes lie from their nearest neighbours in other trains, from 0 (identical) towards 1.

    The profile at a time is final once every train has fired after it and the nearest neighbours of
    those spikes are certain. `max_silence_s` and `pairs` are as for `IsiDistance`.
    """

    _IS_SPIKE = True
