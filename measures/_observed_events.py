"""Population events in a recording that has epochs and blanked time, which is not silence."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._intervals import SplicedClock, contain
from synchroscope.measures._chance.epochs import half_open
from synchroscope.measures._checks import Floats, Ints
from synchroscope.measures._events import EventOrder, event_order, find_events
from synchroscope.measures._merged_trains import MergedTrains, TimeScale

_LONGEST_BRIDGED_S = 1.0  # An event goes on across a blanking up to this long, as after its own stimulus.


class ObservedPart(NamedTuple):
    """An epoch's spikes in time order, the set of the time in it that counts, and its end."""

    times_s: Floats
    trains: NDArray[np.integer]
    seen_s: Floats
    end_s: float


class JoinedSpikes:
    """The spikes of some epochs as one `recording`, on a clock that leaves out the time not seen."""

    def __init__(self, parts: Iterable[ObservedPart], n_trains: int) -> None:
        no_times, no_numbers = np.empty(0), np.empty(0, np.int64)
        columns, end_s = [(no_times, no_numbers, no_times, no_numbers)], 0.0
        for place, part in enumerate(parts):
            if len(part.seen_s):
                kept = contain(half_open(part.seen_s, part.end_s), part.times_s)
                times_s, trains = part.times_s[kept], part.trains[kept].astype(np.int64)
                clock = SplicedClock(part.seen_s)
                columns.append((times_s, np.full(len(times_s), place), end_s + clock.read(times_s), trains))
                end_s = (end_s + clock.length_s) * (1 + 1e-15)  # Spikes on both sides of a joint stay apart.
        times_s, places, readings_s, trains = map(np.concatenate, zip(*columns, strict=True))
        self.times_s: Floats = times_s
        """Of each spike, on the clock of its own epoch."""
        self.places: Ints = places
        """Of each spike's epoch among the parts."""
        self.recording = MergedTrains(n_trains, readings_s, trains, 0.0, end_s)


class ObservedEvents:
    """`start_s` and `end_s` are on the clock of each event's own epoch, whose number is in `places`."""

    def __init__(self, spikes: JoinedSpikes, width_s: TimeScale = "auto") -> None:
        self._recording, readings_s = spikes.recording, spikes.recording.times_s
        left_out_s = np.diff(spikes.times_s) - np.diff(readings_s)
        breaks = np.flatnonzero((np.diff(spikes.places) > 0) | (left_out_s > _LONGEST_BRIDGED_S)) + 1
        self._found = found = find_events(spikes.recording, width_s, breaks)
        first = readings_s.searchsorted(found.start_s)
        self.places: Ints = spikes.places[first]
        self.start_s: Floats = spikes.times_s[first]
        self.end_s: Floats = spikes.times_s[readings_s.searchsorted(found.end_s, "right") - 1]
        self.n_trains, self.n_spikes, self.width_s = found.n_trains, found.n_spikes, found.width_s
        self.drift_s = found.drift_s

    def order(self, chosen: NDArray[np.bool_] | None = None) -> EventOrder:
        """Of the trains in all events, or in those `chosen`."""
        n_trains, readings_s, trains, *_ = self._recording
        return event_order(readings_s, trains, n_trains, self._found.start_s, self._found.end_s, chosen)
