"""What an analysis says of the whole population: its activity, its events, and their order."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from synchroscope._intervals import contain, length_s
from synchroscope.measures._chance.enough import is_active
from synchroscope.measures._chance.epochs import half_open
from synchroscope.measures._checks import Floats, Ints
from synchroscope.measures._events import FEWEST_FOR_ORDER, LONGEST_EVENT_S, SLOW_CONTRAST
from synchroscope.measures._merged_trains import MergedTrains
from synchroscope.measures._observed_events import JoinedSpikes, ObservedEvents, ObservedPart
from synchroscope.measures._sttc import ObservedTrains, observed_sttc
from synchroscope.stream._analysis.averages import AveragingWindows, SetSegment
from synchroscope.stream._analysis.epochs import PassLog
from synchroscope.stream._analysis.request import Request
from synchroscope.stream._analysis.result import (
    AnalysisResult,
    EventResult,
    EventsResult,
    OrderResult,
    Ranking,
)
from synchroscope.stream._observers.health.trains import train_keys

_AGREEMENT = 0.5  # Of two orders, as a rank correlation.


class Activity(NamedTuple):
    """The trains with five spikes a minute or more, their mean rate, and their tiling coefficient."""

    active_trains: int = 0
    rate_hz: float | None = None
    sttc: float | None = None


def activity_of(result: AnalysisResult, log: PassLog, request: Request) -> Activity:
    """In the time that the result averages. A train is judged by the epochs that have it."""
    onsets = [(own.epoch, own.start_s) for own in result.events.each] if result.events else []
    windows = AveragingWindows(request, log.rises, result.decisions, onsets)
    epochs: list[tuple[Floats, dict[tuple[str, int], Floats]]] = []
    counts, observed_s = Counter[tuple[str, int]](), defaultdict[tuple[str, int], float](float)
    for epoch in log.epochs:
        frame = epoch.frame(epoch.all_trains, windows.of(epoch))
        if len(seen_s := frame.averaged_s):
            part = epoch.part(epoch.all_trains, frame)
            is_seen = contain(half_open(seen_s, frame.end_s), part.times_s)
            seen = MergedTrains(frame.n_trains, part.times_s[is_seen], part.trains[is_seen], 0.0, 0.0)
            epochs.append((seen_s, trains := dict(zip(train_keys(epoch.header), seen.split(), strict=True))))
            for key, times_s in trains.items():
                counts[key] += len(times_s)
                observed_s[key] += length_s(seen_s)
    if not (active := [key for key in counts if is_active(counts[key], observed_s[key])]):
        return Activity()
    rate_hz = math.fsum(counts[key] / observed_s[key] for key in active) / len(active)
    if result.all_trains.too_few_spikes:
        return Activity(len(active), rate_hz)
    tiled = [ObservedTrains(seen_s, [trains.get(key) for key in active]) for seen_s, trains in epochs]
    return Activity(len(active), rate_hz, observed_sttc(tiled))


def joined_spikes(segments: Sequence[SetSegment]) -> tuple[JoinedSpikes, list[str]]:
    """All trains in the time that some segments average, and their labels.

    A train is silent in the epochs that lack it. The second train of one name is labelled "name (2)".
    """
    keys = [train_keys(own.epoch.header) for own in segments]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(chain(*keys)))}

    def parts() -> Iterator[ObservedPart]:
        for segment, own_keys in zip(segments, keys, strict=True):
            part, frame = segment.part(), segment.frame
            trains = np.array([numbers[key] for key in own_keys])[part.trains]
            yield ObservedPart(part.times_s, trains, frame.averaged_s, frame.end_s)

    labels = [f"{label} ({n + 1})" if n else label for label, n in numbers]
    return JoinedSpikes(parts(), len(labels)), labels


class FoundEvents:
    """The population events of all the observed time, so that every window is judged by the same standard."""

    def __init__(self, whole: Sequence[SetSegment], width_s: float | None = None) -> None:
        spikes, self._labels = joined_spikes(whole)
        self._whole, self._found = whole, ObservedEvents(spikes, width_s or "auto")
        self._epochs: Ints = np.array([own.epoch.number for own in whole])[self._found.places]

    @property
    def onsets(self) -> list[tuple[int, float]]:
        """Each event's epoch and start."""
        return list(zip(self._epochs.tolist(), self._found.start_s.tolist(), strict=True))

    @property
    def notes(self) -> list[str]:
        """On a slow change that was passed over, where little or nothing else was found."""
        if math.isnan(drift_s := self._found.drift_s) or len(self._epochs) >= FEWEST_FOR_ORDER:
            return []
        return [
            f"the trains share a slow change of rate, at a width of {drift_s:.2g} s. It counts as a drift, "
            f"since its peaks last over {LONGEST_EVENT_S:g} s or do not have {SLOW_CONTRAST} times the rate "
            f"before and after them; --event-width {drift_s:.2g} counts them as population events"
        ]

    def describe(self, segments: Sequence[SetSegment]) -> EventsResult:
        """Those that start in the time that these segments average."""
        found, labels = self._found, self._labels
        frames, is_in = {own.epoch: own.frame for own in segments}, np.zeros(len(found.start_s), np.bool_)
        for place, own in enumerate(self._whole):
            if frame := frames.get(own.epoch):
                mine = slice(*found.places.searchsorted([place, place + 1]))
                is_in[mine] = contain(half_open(frame.windows_s, frame.end_s), found.start_s[mine])
        order = found.order(is_in)
        columns = found.start_s, found.end_s, self._epochs, found.n_trains, found.n_spikes
        each = [EventResult(*row) for row in zip(*(own[is_in].tolist() for own in columns), strict=True)]
        return EventsResult(
            count=len(each),
            per_minute=60 * len(each) / sum(length_s(own.frame.averaged_s) for own in segments),
            median_duration_s=float(np.median((found.end_s - found.start_s)[is_in])) if each else math.nan,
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
