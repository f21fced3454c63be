"""The order of the raster's rows: by number, by depth, or by the trains' lags within population events."""

import math
import time
from bisect import bisect_right
from collections import deque
from typing import NamedTuple

import numpy as np

from synchroscope._intervals import complement, union, within
from synchroscope.dashboard._data.epoch import AxisEpoch, as_positions
from synchroscope.dashboard._data.history import PageHistory, Renumbering
from synchroscope.dashboard._data.marks import Mark
from synchroscope.dashboard._data.row_store import SPIKES, Rows
from synchroscope.dashboard._data.runs import run_span_s
from synchroscope.dashboard._views.background import Background
from synchroscope.dashboard._views.protocol import TabSettings
from synchroscope.dashboard._views.wording import count, duration
from synchroscope.measures._events import FEWEST_FOR_ORDER
from synchroscope.measures._observed_events import JoinedSpikes, ObservedEvents, ObservedPart

_MOST_BLOCKS = 62  # Of the history's rows: a million spikes.
_LEAST_REST_S, _REST_A_SPIKE_S = 5.0, 1e-4  # Before the order of a live view is sought again.
_MOST_KEPT = 16


def by_depth(epoch: AxisEpoch, subset: str) -> list[int]:
    """As on an upright probe, with the tip at the bottom. Trains with no position come last."""
    trains, positions_um = np.array(epoch.trains(subset)), as_positions(epoch.facts.train_positions_um)
    if positions_um is not None:
        trains = trains[np.lexsort((positions_um[trains, 0], -positions_um[trains, 1]))]
    return list(trains.tolist())


def leaders_first(trains: list[int], leaders: list[int]) -> list[int]:
    """Trains that are in too few events to have a lag come last."""
    return list(dict.fromkeys(leaders + trains))


def order_caption(
    n_events: int, event_s: float, observed_s: float | None, lags_s: list[float], p: float, n_trains: int
) -> str:
    """`event_s` is the events' median duration. `lags_s` is empty unless they share an order."""
    span = f" in {duration(observed_s)}" if observed_s else ""
    if not n_events:
        return f"Not sorted: no population events{span}"
    events = f"{count(n_events, 'event')} of {duration(event_s)}{span}"
    if not lags_s:
        is_few = n_events < FEWEST_FOR_ORDER
        return f"Not sorted: {events}, {'too few to tell an order' if is_few else 'no order beyond chance'}"
    rest = f"; the last {count(n_trains - len(lags_s), 'row')} not sorted" * (len(lags_s) < n_trains)
    return f"Sorted by lag in {events}; lags span {duration(max(lags_s) - min(lags_s))}, p = {p:.2g}{rest}"


class _Question(NamedTuple):
    """`trains` are numbers among `labels`. Another run's trains can have the same labels."""

    labels: tuple[str, ...]
    trains: list[int]
    run_s: tuple[float, float]


class _Answer(NamedTuple):
    """It holds for a view that ends within `span_s`. A live view keeps it until `stale_s` on the wall."""

    question: _Question
    span_s: tuple[float, float]
    stale_s: float
    trains: list[int]
    caption: str


class _Search:
    """The spikes around a moment, without the time that was not observed. Made on the loop; called off it."""

    def __init__(self, history: PageHistory, question: _Question, end_s: float) -> None:
        spikes, labels = history.table("spikes"), question.labels
        starts_s = [history.start_s, *(max(history.start_s, block.end_s) for block in spikes.sealed)]
        first = max(0, min(bisect_right(starts_s, end_s) - _MOST_BLOCKS // 2, len(starts_s) - _MOST_BLOCKS))
        from_s, to_s = starts_s[first], [*starts_s, history.end_s][: first + _MOST_BLOCKS + 1][-1]
        self._question, self._span_s = question, (min(from_s, end_s), max(to_s, end_s))
        from_s, to_s = max(from_s, question.run_s[0]), min(to_s, math.nextafter(question.run_s[1], -math.inf))
        known = set(labels)  # Sorted units have nothing in common with the channels before them.
        epochs = [own for own in history.epochs_between(from_s, to_s) if not known.isdisjoint(own.labels)]
        self._epochs_s = np.clip([(own.start_s, own.frontier_s("spikes")) for own in epochs], from_s, to_s)
        self._unseen_s = history.marks.spans(from_s, to_s, Mark.BLANKED, Mark.MISSED)
        self._blocks = list(map(Renumbering(history, labels).apply, spikes.select(from_s, to_s)))

    def __call__(self) -> _Answer:
        rows = np.concatenate([np.empty(0, SPIKES), *self._blocks])
        leaders, caption = self._leaders(rows)
        stale_s = time.monotonic() + max(_LEAST_REST_S, _REST_A_SPIKE_S * len(rows))
        ordered = leaders_first(self._question.trains, leaders)
        return _Answer(self._question, self._span_s, stale_s, ordered, caption)

    def _leaders(self, rows: Rows) -> tuple[list[int], str]:
        (labels, trains, _), seen_s = self._question, complement(union(self._unseen_s))
        place_of = np.full(len(labels) + 1, -1)
        place_of[trains] = np.arange(len(trains))
        places = place_of.take(rows["train"], mode="clip")
        times_s, places = np.maximum.accumulate(rows["time_s"][places >= 0]), places[places >= 0]
        cuts = times_s.searchsorted([start_s for start_s, _ in self._epochs_s[1:]])
        parts = (
            ObservedPart(own_s, own, within(seen_s, start_s, end_s), end_s)
            for own_s, own, (start_s, end_s) in zip(
                np.split(times_s, cuts), np.split(places, cuts), self._epochs_s, strict=False
            )
        )
        if not len((spikes := JoinedSpikes(parts, len(trains))).times_s):
            return [], "Not sorted: no spikes"
        order = (events := ObservedEvents(spikes)).order()
        leaders, lengths_s = order.leaders or [], events.end_s - events.start_s
        event_s, lags_s = float(np.median(lengths_s)) if len(lengths_s) else 0, order.lag_s[leaders].tolist()
        caption = order_caption(len(lengths_s), event_s, spikes.recording.end_s, lags_s, order.p, len(trains))
        return [trains[place] for place in leaders], caption


class Leaders:
    """Finds orders for all tabs, one at a time, and keeps the latest few."""

    def __init__(self, history: PageHistory) -> None:
        self.history = history
        self._background = Background[_Answer]()
        self._answers: deque[_Answer] = deque(maxlen=_MOST_KEPT)

    def poll(self, question: _Question, end_s: float, is_moving: bool) -> _Answer | None:
        """For a view that ends at `end_s`. If there is no answer, it starts on one when it can."""
        is_idle = self._background.is_idle
        if (latest := self._background.latest()) and not (self._answers and self._answers[0] is latest):
            self._answers.appendleft(latest)
        for own in self._answers:
            is_fresh = is_moving and time.monotonic() < own.stale_s
            if own.question == question and (is_fresh or own.span_s[0] <= end_s <= own.span_s[1]):
                return own
        if is_idle:
            self._background.start(_Search(self.history, question, end_s))
        return None


class TrainOrder:
    """One tab's order of trains. `note` says what an order of leaders rests on, or why there is none."""

    def __init__(self, leaders: Leaders) -> None:
        self.note = ""
        self._leaders = leaders
        self._shown: tuple[AxisEpoch, str, str] | None = None
        self._question: _Question | None = None
        self._trains: list[int] = []

    def trains(self, settings: TabSettings, epoch: AxisEpoch, subset: str) -> list[int]:
        if self._shown is None or self._shown[0] is not epoch or self._shown[1:] != (subset, settings.order):
            self._shown = epoch, subset, settings.order
            trains = by_depth(epoch, subset) if settings.order == "depth" else epoch.trains(subset)
            run_s = run_span_s(self._leaders.history, epoch.start_s)
            question = _Question(epoch.labels, trains, run_s) if settings.order == "leaders" else None
            if question is None or question != self._question:
                self._question, self._trains, self.note = question, trains, "Computing…" if question else ""
        return self._trains

    def find_leaders(self, end_s: float, is_moving: bool) -> None:
        """Until the new order is known the old one stands, so that scrolling does not shuffle the rows."""
        if self._question and len(self._trains) < 2:
            self.note = "An order needs two trains"
        elif self._question and (answer := self._leaders.poll(self._question, end_s, is_moving)):
            self._trains, self.note = answer.trains, answer.caption
