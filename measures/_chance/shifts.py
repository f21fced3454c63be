"""Surrogates in which each train is moved by a lag of its own.

A shift keeps a train's intervals, bursts and rate, and removes only its timing against the others.
"""

import math

import numpy as np

from synchroscope._intervals import SplicedClock, complement, contain, within
from synchroscope.measures._chance.epochs import EpochSpikes, half_open
from synchroscope.measures._checks import Floats

_OFF_GRID = 1e-3  # Of a step.
_FULL_GRID = 0.9


class Shifts:
    """Moves spikes round the time from the first window's start to the last one's end, past any blanking.

    So a surrogate has each train's own number of spikes in that time, and the data's blanked stretches.
    """

    def __init__(self, part: EpochSpikes, finest_s: float = 0.0) -> None:
        """Surrogates lie on the spikes' own grid, unless that is finer than `finest_s`."""
        frame = part.frame
        order = np.argsort(part.trains, kind="stable")
        self._times_s, self._trains = part.times_s[order], part.trains[order]
        self._frame = frame
        self._step_s = step_s if (step_s := _grid_step_s(part)) >= finest_s else 0.0
        self._origin_s = float(part.times_s[0]) if self._step_s else 0.0
        span_s = _span_s(part)
        moves = contain(half_open(span_s, frame.end_s), self._times_s)
        self._moving = slice(None) if moves.all() else np.flatnonzero(moves)
        if self._step_s and moves.any():  # Halfway between grid points, so that all lengths are whole steps.
            steps = np.ceil((span_s - self._origin_s) / self._step_s - _OFF_GRID)
            steps[-1, 1] = max(
                steps[-1, 1], round((self._times_s[moves].max() - self._origin_s) / self._step_s) + 1
            )
            span_s = self._origin_s + (steps - 0.5) * self._step_s
        self._clock = SplicedClock(span_s)
        self._readings_s = self._clock.read(self._times_s[self._moving])

    def draw(self, timescale_s: float, random: np.random.Generator, earliest: float = -0.5) -> EpochSpikes:
        """One surrogate, whose lags range over `timescale_s`, from `earliest` times that on."""
        period_s = self._clock.length_s
        shares = random.uniform(earliest, earliest + 1, self._frame.n_trains)
        lags_s = self._on_grid(shares * min(timescale_s, period_s), 0)
        readings_s = self._readings_s + (lags_s % period_s)[self._trains[self._moving]]
        readings_s -= period_s * (readings_s >= period_s)
        times_s = self._times_s.copy()
        times_s[self._moving] = self._clock.times_s(readings_s)
        times_s = self._on_grid(times_s, self._origin_s).clip(self._frame.start_s, self._frame.end_s)
        order = np.argsort(times_s, kind="stable")
        times_s, trains = times_s[order], self._trains[order]
        # Spikes on both edges meet when a train wraps round, and rounding can join two that all but met.
        if len(repeats := np.flatnonzero((times_s[1:] == times_s[:-1]) & (trains[1:] == trains[:-1]))):
            times_s, trains = np.delete(times_s, repeats), np.delete(trains, repeats)
        return EpochSpikes(self._frame, times_s, trains)

    def _on_grid(self, times_s: Floats, origin_s: float) -> Floats:
        return (
            origin_s + np.rint((times_s - origin_s) / self._step_s) * self._step_s
            if self._step_s
            else times_s
        )


def _span_s(part: EpochSpikes) -> Floats:
    """Where spikes may go. A silence at an edge that outlasts every other may well not have been recorded."""
    frame, times_s = part.frame, part.times_s
    span_s = complement(frame.blanked_s, frame.windows_s[0, 0], frame.windows_s[-1, 1])
    if not (longest_s := np.diff(times_s).max(initial=0.0)):
        return span_s
    trimmed_s = within(span_s, times_s[0] - longest_s, times_s[-1] + longest_s)
    return trimmed_s if len(trimmed_s) else span_s


def _grid_step_s(part: EpochSpikes) -> float:
    """The step of the samples or bins on which the spikes lie, or 0.

    Spikes in one bin are simultaneous, which the measures take for synchrony, so surrogates must share the
    bins. Trains that fire at nearly every step are a rhythm, and no grid.
    """
    steps_s = np.diff(part.times_s)
    steps_s = steps_s[steps_s > 16 * np.spacing(np.abs(part.times_s).max(initial=0.0))]
    if not len(steps_s):
        return 0.0
    steps = steps_s / steps_s.min()
    n_steps = float(np.rint(steps).sum())
    is_rhythm = len(part.times_s) > _FULL_GRID * (n_steps + 1) * len(np.unique(part.trains))
    if is_rhythm or np.abs(steps - np.rint(steps)).max() > _OFF_GRID:
        return 0.0
    return math.fsum(steps_s) / n_steps
