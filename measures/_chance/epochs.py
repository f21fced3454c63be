"""An epoch with its windows and its blanked time, and each measure's averages over those windows.

A blanked stretch lengthens the interval of every train at once, which the distances take for synchrony. So
they are computed on trains from which that time has been cut. SPIKE-Synchronization counts spikes and not
time, and keeps the true clock: a splice would bring spikes together that were apart.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from synchroscope._intervals import SplicedClock, WindowLookup, complement, contain, within
from synchroscope.measures._catalog import STANDARD, Measure
from synchroscope.measures._checks import Floats, Ints
from synchroscope.measures._merged_trains import MergedTrains
from synchroscope.measures._totals import points_before, segments_before

Blocks = Callable[[float, float], Iterable[tuple[Floats, Ints]]]
"""The spikes between two times, both included, in order and with the trains numbered from 0."""


@dataclass(frozen=True)
class MeasureOptions:
    """The keywords that the measures share."""

    max_silence_s: float = math.inf
    max_tau_s: float = math.inf
    mrts_s: float = 0.0
    rate_independent: bool = False

    @property
    def reach_s(self) -> float:
        """How far a value looks ahead and back.

        A distance looks to the end of an interval, and on to another train's nearest spike. A coincidence
        depends on the partner's own intervals.
        """
        return max(2 * self.max_silence_s, 3 * self.max_tau_s + self.mrts_s)


@dataclass(frozen=True, eq=False)
class TimeFrame:
    """All that is known of an epoch but its spikes. The stretches are disjoint and in order.

    It `is_excerpt` if the recording is known to go on beyond one of its edges.
    """

    n_trains: int
    start_s: float
    end_s: float
    blanked_s: Floats
    windows_s: Floats
    between: tuple[list[int], list[int]] | None = None
    is_excerpt: bool = False

    @classmethod
    def whole(cls, n_trains: int, start_s: float, end_s: float) -> "TimeFrame":
        """With no blanking, and all its time as one window."""
        return cls(n_trains, start_s, end_s, np.empty((0, 2)), np.array([[start_s, end_s]]))

    def cropped(self, start_s: float, end_s: float) -> "TimeFrame":
        blanked_s, windows_s = (within(own, start_s, end_s) for own in (self.blanked_s, self.windows_s))
        return replace(self, start_s=start_s, end_s=end_s, blanked_s=blanked_s, windows_s=windows_s)

    def within_reach(self, options: MeasureOptions) -> "TimeFrame":
        """Without the time that is too far from every window to change a value in it."""
        clock = SplicedClock(complement(self.blanked_s, self.start_s, self.end_s))
        first_s, last_s = clock.read(self.windows_s.ravel()[[0, -1]]) + options.reach_s * np.array([-1, 1])
        frame = self.cropped(
            float(clock.times_s(first_s)) if first_s > 0 else self.start_s,
            float(clock.times_s(last_s)) if last_s < clock.length_s else self.end_s,
        )
        return replace(frame, is_excerpt=bool(first_s > 0 or last_s < clock.length_s))

    @property
    def spanned_s(self) -> Floats:
        """From the first window's start to the last one's end, without the blanked time."""
        return complement(self.blanked_s, self.windows_s[0, 0], self.windows_s[-1, 1])

    @property
    def is_whole(self) -> bool:
        return bool(self.windows_s.tolist() == [[self.start_s, self.end_s]])

    @property
    def averaged_s(self) -> Floats:
        """The parts of the windows that are not blanked."""
        edges_s = np.unique(np.append(self.windows_s, self.blanked_s))
        pieces_s = np.column_stack([edges_s[:-1], edges_s[1:]])
        starts_s = pieces_s[:, 0]
        return pieces_s[contain(self.windows_s, starts_s) & ~contain(self.blanked_s, starts_s)]

    def counts(self, blocks: Blocks) -> Ints:
        """Each train's spikes in the time that is averaged."""
        counted_s, counts = half_open(self.averaged_s, self.end_s), np.zeros(self.n_trains, np.int64)
        for times_s, trains in blocks(*counted_s.ravel()[[0, -1]]) if len(counted_s) else ():
            counts += np.bincount(trains[contain(counted_s, times_s)], minlength=self.n_trains)
        return counts


class MeasureClock:
    """An epoch on the clock that one measure uses. It must have some time that is not blanked."""

    def __init__(self, frame: TimeFrame, measure: Measure) -> None:
        self._blanked_s = frame.blanked_s
        self._spliced = None
        self.start_s, self.end_s, windows_s = frame.start_s, frame.end_s, frame.windows_s
        if measure.weighting == "time" and len(frame.blanked_s):
            self._spliced = SplicedClock(complement(frame.blanked_s, frame.start_s, frame.end_s))
            self.start_s, self.end_s, windows_s = 0.0, self._spliced.length_s, self._spliced.read(windows_s)
        self.windows_s = half_open(windows_s, self.end_s)

    def spikes(self, times_s: Floats, trains: Ints) -> tuple[Floats, Ints]:
        if len(self._blanked_s):
            kept = ~contain(self._blanked_s, times_s)
            times_s, trains = times_s[kept], trains[kept]
        return self._spliced.read(times_s) if self._spliced else times_s, trains


def half_open(windows_s: Floats, end_s: float) -> Floats:
    """A window that reaches the end takes in the spikes right on it."""
    return np.where((windows_s >= end_s) & [False, True], np.nextafter(end_s, math.inf), windows_s)


@dataclass(frozen=True, eq=False)
class EpochSpikes:
    """One epoch with its spikes in time order."""

    frame: TimeFrame
    times_s: Floats
    trains: Ints

    @classmethod
    def read(cls, frame: TimeFrame, blocks: Blocks) -> "EpochSpikes":
        """All the spikes between the frame's edges, brought into memory."""
        read = [(np.empty(0), np.empty(0, np.int64)), *blocks(frame.start_s, frame.end_s)]
        return cls(frame, *map(np.concatenate, zip(*read, strict=True)))

    @property
    def counts(self) -> Ints:
        return self.frame.counts(self.blocks)

    def blocks(self, start_s: float, end_s: float) -> Iterator[tuple[Floats, Ints]]:
        inside = slice(self.times_s.searchsorted(start_s), self.times_s.searchsorted(end_s, "right"))
        yield self.times_s[inside], self.trains[inside]

    def seen_by(self, measure: Measure) -> tuple[MergedTrains, Floats]:
        """The spikes and the windows on that measure's clock."""
        clock = MeasureClock(self.frame, measure)
        spikes = clock.spikes(self.times_s, self.trains)
        return MergedTrains(self.frame.n_trains, *spikes, clock.start_s, clock.end_s), clock.windows_s


def _totals_before(measure: Measure, rows: Any, times_s: Floats) -> Floats:
    """The rows' weighted sum and their weight up to each time, shape (2, *times_s.shape)."""
    if measure.weighting == "time":
        return segments_before(rows.start_s, rows.end_s, rows.y_start, rows.y_end, times_s)
    weights = getattr(rows, "weight", None)
    weights = np.ones(len(rows)) if weights is None else weights
    return points_before(rows.time_s, getattr(rows, measure.averaged), weights, times_s)


def row_totals(measure: Measure, rows: Any) -> tuple[float, float]:
    """The weighted sum of all the rows, and their weight."""
    if measure.weighting == "time":
        lengths_s = rows.end_s - rows.start_s
        return float((lengths_s * (rows.y_start + rows.y_end)).sum() / 2), float(lengths_s.sum())
    values, weights = getattr(rows, measure.averaged), getattr(rows, "weight", None)
    if weights is None:
        return float(values.sum()), float(len(values))
    return float((values * weights).sum()), float(weights.sum())


class Averages:
    """Takes an epoch's spikes in time order, and gives each standard measure's totals in each window."""

    def __init__(self, frame: TimeFrame, options: MeasureOptions) -> None:
        self._clocks = [MeasureClock(frame, measure) for measure in STANDARD.values()]
        self._streams = [
            measure.build(frame.n_trains, start_s=clock.start_s, between=frame.between, **vars(options))
            for measure, clock in zip(STANDARD.values(), self._clocks, strict=True)
        ]
        self._lookups = [] if frame.is_whole else [WindowLookup(clock.windows_s) for clock in self._clocks]
        self._totals = np.zeros((len(STANDARD), 2, len(frame.windows_s)))

    def update(self, times_s: Floats, trains: Ints) -> None:
        for i, (clock, stream) in enumerate(zip(self._clocks, self._streams, strict=True)):
            own_s, own_trains = clock.spikes(times_s, trains)
            if len(own_s):
                self._add(i, stream.update(own_s, own_trains, own_s[-1]))

    def finish(self) -> Floats:
        """Weighted sums and weights, shape (measures, 2, windows)."""
        for i, (clock, stream) in enumerate(zip(self._clocks, self._streams, strict=True)):
            self._add(i, stream.finish(clock.end_s))
        return self._totals

    def _add(self, i: int, rows: Any) -> None:
        measure = list(STANDARD.values())[i]
        if not self._lookups:
            self._totals[i, :, 0] += row_totals(measure, rows)
        elif len(rows):
            firsts_s, lasts_s = (
                (rows.start_s, rows.end_s) if measure.weighting == "time" else [rows.time_s] * 2
            )
            near = self._lookups[i].near(firsts_s.min(), lasts_s.max())
            before = _totals_before(measure, rows, self._clocks[i].windows_s[near])
            self._totals[i][:, near] += before[..., 1] - before[..., 0]
