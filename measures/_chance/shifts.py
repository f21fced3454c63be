"""Surrogates in which each train is moved by a lag of its own.

A shift keeps a train's intervals, bursts and rate, and removes only its timing against the others.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._intervals import SplicedClock, contain, within
from synchroscope.measures._chance.epochs import EpochSpikes, half_open
from synchroscope.measures._checks import Floats, Ints
from synchroscope.measures._grid import FULL_GRID, Grid, coarse_grid
from synchroscope.measures._totals import ratio

_OFF_GRID = 1e-3  # Of a step.
_REGULAR_CV = 0.6
_REGULAR_BY_CHANCE = 1e-3  # The chance that n Poisson intervals vary so little is about CV ** (n - 1).
_NO_CUTS_S: Floats = np.empty(0)


class Shifts:
    """Moves spikes round the time from the first window's start to the last one's end, past any blanking.

    So a surrogate has each train's own number of spikes in that time, and the data's blanked stretches.
    Only a regular train can gain or lose one or two.
    """

    def __init__(self, part: EpochSpikes, finest_s: float = 0.0, cuts_s: Floats = _NO_CUTS_S) -> None:
        """Surrogates lie on the spikes' own grid, unless that is finer than `finest_s`.

        `cuts_s` divide the time into stretches, each with lags of its own, which no spike leaves.
        """
        frame = part.frame
        order = np.argsort(part.trains, kind="stable")
        times_s, trains = part.times_s[order], part.trains[order]
        self._frame = frame
        grid = _grid_of(part)
        origin_s, step_s = grid if grid and grid.step_s >= finest_s else (0.0, 0.0)
        self._origin_s, self._step_s = origin_s, step_s
        span_s = _span_s(part)
        moves = contain(half_open(span_s, frame.end_s), times_s)
        if self._step_s and moves.any():  # Halfway between grid points, so that all lengths are whole steps.
            steps, cuts = (np.ceil((own - self._origin_s) / step_s - _OFF_GRID) for own in (span_s, cuts_s))
            steps[-1, 1] = max(steps[-1, 1], round((times_s[moves].max() - self._origin_s) / step_s) + 1)
            span_s, cuts_s = (self._origin_s + (own - 0.5) * step_s for own in (steps, cuts))
        self._clock = clock = SplicedClock(span_s)
        edges_s = np.concatenate([[0.0], clock.read(cuts_s), [clock.length_s]])
        self._lengths_s = np.diff(edges_s)
        # Outside the span, the clock runs on.
        readings_s = clock.read(times_s) + ~moves * (times_s - times_s.clip(span_s[0, 0], span_s[-1, 1]))
        outermost_s = np.array([readings_s.min(initial=0.0), readings_s.max(initial=clock.length_s)])
        self._circles = _circles(readings_s[moves], trains[moves], edges_s, outermost_s)
        stays = ~moves & ~self._circles.fill(readings_s, trains, frame.n_trains)
        self._still = times_s[stays], trains[stays]

    def draw(self, timescale_s: float, random: np.random.Generator, earliest: float = -0.5) -> EpochSpikes:
        """One surrogate, whose lags range over `timescale_s`, from `earliest` times that on."""
        own, frame = self._circles, self._frame
        shares = random.uniform(earliest, earliest + 1, (frame.n_trains, len(self._lengths_s)))
        lags_s = self._on_grid(shares * np.minimum(timescale_s, self._lengths_s), 0)
        readings_s = own.start_s + (own.into_s + lags_s.ravel()[own.number]) % own.length_s
        kept = (own.from_s <= readings_s) & (readings_s <= own.to_s)
        inside_s = (readings_s := readings_s[kept]).clip(0, self._clock.length_s)
        times_s = np.append(self._clock.times_s(inside_s) + (readings_s - inside_s), self._still[0])
        times_s = self._on_grid(times_s, self._origin_s).clip(frame.start_s, frame.end_s)
        trains = np.append(own.train[kept], self._still[1])
        order = np.argsort(times_s, kind="stable")
        times_s, trains = times_s[order], trains[order]
        # Spikes on both edges meet when a train wraps round, and rounding can join two that all but met.
        if len(repeats := np.flatnonzero((times_s[1:] == times_s[:-1]) & (trains[1:] == trains[:-1]))):
            times_s, trains = np.delete(times_s, repeats), np.delete(trains, repeats)
        return EpochSpikes(frame, times_s, trains)

    def _on_grid(self, times_s: Floats, origin_s: float) -> Floats:
        return (
            origin_s + np.rint((times_s - origin_s) / self._step_s) * self._step_s
            if self._step_s
            else times_s
        )


class _Circles(NamedTuple):
    """For each spike that moves, the circle that it goes round, and where on the clock it may come to lie."""

    train: Ints
    number: Ints  # Of its train and stretch.
    into_s: Floats
    start_s: Floats
    length_s: Floats
    from_s: Floats
    to_s: Floats

    def fill(self, readings_s: Floats, trains: Ints, n_trains: int) -> NDArray[np.bool_]:
        """Which of these spikes lie where their train's repeated circle takes their place."""
        from_s, to_s = np.full(n_trains, np.inf), np.full(n_trains, -np.inf)
        is_repeated = np.isfinite(self.from_s)
        np.minimum.at(from_s, self.train[is_repeated], self.from_s[is_repeated])
        np.maximum.at(to_s, self.train[is_repeated], self.to_s[is_repeated])
        return (from_s[trains] <= readings_s) & (readings_s <= to_s[trains])


def _circles(readings_s: Floats, trains: Ints, edges_s: Floats, outermost_s: Floats) -> _Circles:
    """The spikes are by train, and then in order. None may come to lie beyond `outermost_s`.

    A circle is usually a whole stretch. Where it closes, the train gets an interval that it never had, and
    beside such surrogates even independent regular trains would look synchronous. So the circle of a regular
    train runs from its first spike to its last. It is repeated to fill the stretch, and two intervals on
    either side of the span, so that it does not meet the train's other spikes where they count.
    """
    stretches = edges_s[1:-1].searchsorted(readings_s, "right")
    numbers = trains * (len(edges_s) - 1) + stretches
    _, firsts, circle_of, counts = np.unique(
        numbers, return_index=True, return_inverse=True, return_counts=True
    )
    lasts, from_s, to_s = firsts + counts - 1, edges_s[stretches[firsts]], edges_s[stretches[firsts] + 1]
    intervals_s = np.diff(readings_s, append=0.0)
    intervals_s[lasts] = 0.0
    first_s, last_s, longest_s = (
        readings_s[firsts],
        readings_s[lasts],
        np.maximum.reduceat(intervals_s, firsts),
    )
    fires_throughout = np.maximum(first_s - from_s, to_s - last_s) < 1.5 * longest_s
    is_regular = fires_throughout & _vary_little(intervals_s, firsts, counts - 1)
    starts_s, ends_s = np.where(is_regular, [first_s, last_s], [from_s, to_s])
    lengths_s = np.maximum(ends_s - starts_s, np.finfo(float).tiny)
    from_s, to_s = from_s - 2 * longest_s * (from_s == 0), to_s + 2 * longest_s * (to_s == edges_s[-1])
    bounds_s = np.where(is_regular, np.clip([from_s, to_s], *outermost_s), [[-np.inf], [np.inf]])
    n_turns = np.where(is_regular[circle_of], 3, 1)
    n_turns[lasts[is_regular]] = 0  # On the circle, the last spike is the first.
    spikes = np.repeat(np.arange(len(trains)), n_turns)
    own = circle_of[spikes]
    turns = (np.arange(len(spikes)) - spikes.searchsorted(spikes) - 1) * is_regular[own]
    into_s, starts_s = readings_s[spikes] - starts_s[own], starts_s[own] + turns * lengths_s[own]
    return _Circles(trains[spikes], numbers[spikes], into_s, starts_s, lengths_s[own], *bounds_s[:, own])


def _vary_little(intervals_s: Floats, firsts: Ints, n_intervals: Ints) -> NDArray[np.bool_]:
    """For each run of intervals, whether its coefficient of variation is low, and not just by chance."""
    sums_s, squares = np.add.reduceat(intervals_s, firsts), np.add.reduceat(intervals_s**2, firsts)
    variations = np.sqrt((ratio(squares * n_intervals.astype(float), sums_s**2) - 1).clip(0, 1))
    by_chance = variations ** (n_intervals - 1).clip(0)
    return np.asarray((n_intervals > 2) & (variations < _REGULAR_CV) & (by_chance < _REGULAR_BY_CHANCE))


def _span_s(part: EpochSpikes) -> Floats:
    """Where spikes may go. A silence at an edge that outlasts every other may well not have been recorded."""
    frame, times_s = part.frame, part.times_s
    span_s = frame.spanned_s
    if frame.is_excerpt or not (longest_s := np.diff(times_s).max(initial=0.0)):
        return span_s
    trimmed_s = within(span_s, times_s[0] - longest_s, times_s[-1] + longest_s)
    return trimmed_s if len(trimmed_s) else span_s


def _grid_of(part: EpochSpikes) -> Grid | None:
    if step_s := _grid_step_s(part):
        return Grid(float(part.times_s[0]), step_s)
    return coarse_grid(part.times_s, len(np.unique(part.trains)))


def _grid_step_s(part: EpochSpikes) -> float:
    """The step of the samples or bins on which the spikes lie exactly, or 0.

    Spikes in one bin are simultaneous, which the measures take for synchrony, so surrogates must share the
    bins. Trains that fire at nearly every step are a rhythm, and no grid.
    """
    steps_s = np.diff(part.times_s)
    steps_s = steps_s[steps_s > 16 * np.spacing(np.abs(part.times_s).max(initial=0.0))]
    if not len(steps_s):
        return 0.0
    steps = steps_s / steps_s.min()
    n_steps = float(np.rint(steps).sum())
    is_rhythm = len(part.times_s) > FULL_GRID * (n_steps + 1) * len(np.unique(part.trains))
    if is_rhythm or np.abs(steps - np.rint(steps)).max() > _OFF_GRID:
        return 0.0
    return math.fsum(steps_s) / n_steps
