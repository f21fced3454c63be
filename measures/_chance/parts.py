"""An epoch with its windows and its blanked time, and how each measure sees it.

A blanked stretch lengthens the interval of every train at once, which the distances take for synchrony. So
they are computed on trains from which that time has been cut. SPIKE-Synchronization counts spikes and not
time, and keeps the true clock: a splice would bring spikes together that were apart.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from synchroscope._intervals import SplicedClock, complement, contain, within
from synchroscope.measures._catalog import Measure
from synchroscope.measures._checks import Floats, Ints
from synchroscope.measures._merged_trains import MergedTrains


@dataclass(frozen=True)
class Options:
    """The keywords that the measures share."""

    max_silence_s: float = math.inf
    max_tau_s: float = math.inf
    mrts_s: float = 0.0
    rate_independent: bool = False


@dataclass(frozen=True, eq=False)
class Frame:
    """All that is known of an epoch but its spikes. The stretches are disjoint and in order."""

    n_trains: int
    start_s: float
    end_s: float
    blanked_s: Floats
    windows_s: Floats
    between: tuple[list[int], list[int]] | None = None

    def cropped(self, start_s: float, end_s: float) -> "Frame":
        blanked_s, windows_s = (within(own, start_s, end_s) for own in (self.blanked_s, self.windows_s))
        return replace(self, start_s=start_s, end_s=end_s, blanked_s=blanked_s, windows_s=windows_s)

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


class View:
    """An epoch on the clock that one measure uses. It must have some time that is not blanked."""

    def __init__(self, frame: Frame, measure: Measure) -> None:
        self._blanked_s = frame.blanked_s
        self._clock = None
        self.start_s, self.end_s, windows_s = frame.start_s, frame.end_s, frame.windows_s
        if measure.weighting == "time" and len(frame.blanked_s):
            self._clock = SplicedClock(complement(frame.blanked_s, frame.start_s, frame.end_s))
            self.start_s, self.end_s, windows_s = 0.0, self._clock.length_s, self._clock.read(windows_s)
        self.windows_s = half_open(windows_s, self.end_s)

    def spikes(self, times_s: Floats, trains: Ints) -> tuple[Floats, Ints]:
        if len(self._blanked_s):
            kept = ~contain(self._blanked_s, times_s)
            times_s, trains = times_s[kept], trains[kept]
        return self._clock.read(times_s) if self._clock else times_s, trains


def half_open(windows_s: Floats, end_s: float) -> Floats:
    """A window that reaches the end takes in the spikes right on it."""
    return np.where((windows_s >= end_s) & [False, True], np.nextafter(end_s, math.inf), windows_s)


@dataclass(frozen=True, eq=False)
class Part:
    """One epoch with its spikes in time order."""

    frame: Frame
    times_s: Floats
    trains: Ints

    def seen_by(self, measure: Measure) -> tuple[MergedTrains, Floats]:
        """The spikes and the windows on that measure's clock."""
        view = View(self.frame, measure)
        spikes = view.spikes(self.times_s, self.trains)
        return MergedTrains(self.frame.n_trains, *spikes, view.start_s, view.end_s), view.windows_s
