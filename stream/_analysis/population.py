"""What an analysis says of the whole population: its events, and their order."""

import math
from collections.abc import Sequence
from itertools import chain

import numpy as np

from synchroscope._intervals import SplicedClock, contain, length_s
from synchroscope.measures._chance.epochs import half_open
from synchroscope.measures._checks import Floats, Ints
from synchroscope.measures._events import event_order, find_events
from synchroscope.measures._merged_trains import MergedTrains
from synchroscope.stream._analysis.averages import SetSegment
from synchroscope.stream._analysis.result import EventResult, EventsResult, OrderResult, Ranking
from synchroscope.stream._observers.health.trains import train_keys

_LONGEST_BRIDGED_S = 1.0  # An event goes on across a blanking up to this long, as after its own stimulus.
_AGREEMENT = 0.5  # Of two orders, as a rank correlation.


class JoinedSpikes:
    """All trains in some segments, on one clock that leaves out the time which they do not average.

    A train is silent in the epochs that lack it. The second train of one name is labelled "name (2)".
    """

    def __init__(self, segments: Sequence[SetSegment]) -> None:
        keys = [train_keys(own.epoch.header) for own in segments]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(chain(*keys)))}
        self.labels = [f"{label} ({n + 1})" if n else label for label, n in numbers]
        columns, end_s = [], 0.0
        for i, (segment, own_keys) in enumerate(zip(segments, keys, strict=True)):
            part, stretches_s = segment.part(), segment.frame.averaged_s
            kept = contain(half_open(stretches_s, segment.frame.end_s), part.times_s)
            times_s, clock = part.times_s[kept], SplicedClock(stretches_s)
            trains = np.array([numbers[key] for key in own_keys])[part.trains[kept]]
            columns.append((times_s, np.full(len(times_s), i), end_s + clock.read(times_s), trains))
            end_s = (end_s + clock.length_s) * (1 + 1e-15)  # Spikes on both sides of a joint stay apart.
        times_s, places, readings_s, trains = map(np.concatenate, zip(*columns, strict=True))
        self.times_s: Floats = times_s
        """Of each spike, on the clock of its own epoch."""
        self.places: Ints = places
        """Of each spike's segment."""
        self.recording = MergedTrains(len(numbers), readings_s, trains, 0.0, end_s)


class FoundEvents:
    """The population events of all the observed time, so that every window is judged by the same standard."""

    def __init__(self, whole: Sequence[SetSegment]) -> None:
        self._whole, self._spikes = whole, JoinedSpikes(whole)
        spikes, readings_s = self._spikes, self._spikes.recording.times_s
        left_out_s = np.diff(spikes.times_s) - np.diff(readings_s)
        breaks = np.flatnonzero((np.diff(spikes.places) > 0) | (left_out_s > _LONGEST_BRIDGED_S)) + 1
        self._found = found = find_events(spikes.recording, breaks=breaks)
        first = readings_s.searchsorted(found.start_s)
        self._places = spikes.places[first]
        self._epochs: Ints = np.array([own.epoch.number for own in whole])[self._places]
        self._start_s: Floats = spikes.times_s[first]
        self._end_s = spikes.times_s[readings_s.searchsorted(found.end_s, "right") - 1]

    @property
    def onsets(self) -> list[tuple[int, float]]:
        """Each event's epoch and start."""
        return list(zip(self._epochs.tolist(), self._start_s.tolist(), strict=True))

    def describe(self, segments: Sequence[SetSegment]) -> EventsResult:
        """Those that start in the time that these segments average."""
        frames, is_in = {own.epoch: own.frame for own in segments}, np.zeros(len(self._start_s), np.bool_)
        for place, own in enumerate(self._whole):
            if frame := frames.get(own.epoch):
                mine = slice(*self._places.searchsorted([place, place + 1]))
                is_in[mine] = contain(half_open(frame.windows_s, frame.end_s), self._start_s[mine])
        found, labels = self._found, self._spikes.labels
        n_trains, readings_s, trains, *_ = self._spikes.recording
        order = event_order(readings_s, trains, n_trains, found.start_s, found.end_s, is_in)
        columns = self._start_s, self._end_s, self._epochs, found.n_trains, found.n_spikes
        each = [EventResult(*row) for row in zip(*(own[is_in].tolist() for own in columns), strict=True)]
        return EventsResult(
            count=len(each),
            per_minute=60 * len(each) / sum(length_s(own.frame.averaged_s) for own in segments),
            median_duration_s=float(np.median((self._end_s - self._start_s)[is_in])) if each else math.nan,
            width_s=found.width_s,
            lag_s=dict(zip(labels, order.lag_s.tolist(), strict=True)),
            leaders=[labels[train] for train in order.leaders] if order.leaders else None,
            order_p=order.p,
            each=each,
        )


def notes_on_order(order: OrderResult | None, events: EventsResult) -> list[str]:
    """If the events share an order, and the coincidences of single spikes show another."""
    if not (order and isinstance(order.finding, Ranking) and events.leaders):
        return []
    by_events, by_spikes = events.leaders, order.finding.leaders
    places = {label: place for place, label in enumerate(by_events)}
    ranks = [places[label] for label in by_spikes if label in places]
    if len(ranks) < 2 or np.corrcoef(ranks, np.arange(len(ranks)))[0, 1] >= _AGREEMENT:
        return []
    return [
        f"--order compares single spikes within about {order.timescale_s:.2g} s. The {events.count:,} "
        f"population events last about {events.median_duration_s:.2g} s and run in another order, from "
        f"{by_events[0]} to {by_events[-1]}; for who leads the bursts or waves, go by --events"
    ]
