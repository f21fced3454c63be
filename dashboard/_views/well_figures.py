"""Each well's rate, bursts, spikes and disturbances over a stretch of time."""

import math
from collections.abc import Iterator
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from synchroscope._intervals import Floats, complement, length_s, union, within
from synchroscope.dashboard._data.marks import Mark
from synchroscope.dashboard._data.plate import ALL_WELLS, TRIP, WELL_MARKS, PlateHistory
from synchroscope.dashboard._data.row_store import SPIKES, Rows
from synchroscope.dashboard._data.stretch import HeldEpoch, Stretch
from synchroscope.measures._chance.enough import is_active, well_has_enough_spikes
from synchroscope.measures._chance.epochs import MeasureOptions
from synchroscope.measures._events import WELL_EVENT_WIDTH_S
from synchroscope.measures._observed_events import JoinedSpikes, ObservedEvents, ObservedPart
from synchroscope.stream._wire.well_view import WELL

_N_RECENT = 12


class WellFigures(NamedTuple):
    """`rate_hz` is the mean of the active trains. The shares are of the time that the well was watched."""

    n_trains: int
    n_active: int
    n_spikes: int
    observed_s: float
    rate_hz: float
    has_enough_spikes: bool
    artifact_share: float
    noise_share: float
    n_triggers: int
    has_tripped: bool


class PlateFigures(NamedTuple):
    """Times are the rig's. `triggers` has the time, the well and the rule of the last few, latest first."""

    span_s: tuple[float, float]
    wells: dict[str, WellFigures]
    triggers: list[tuple[float, str, str]]


class Bursts(NamedTuple):
    span_s: tuple[float, float]
    per_minute: dict[str, float]


class PlateStretch:
    """What is known between two times. Made on the loop; any thread may then call ONE of its methods.

    It reaches back only as far as the plate had the same trains.
    """

    def __init__(self, plate: PlateHistory, start_s: float, end_s: float) -> None:
        history, last = plate.history, plate.history.epoch_at(end_s)
        epochs = history.epochs_between(max(start_s, history.start_s), end_s)
        epochs = list(takewhile(lambda own: own.labels == last.labels, reversed(epochs)))[::-1]
        start_s = max(start_s, history.start_s, epochs[0].start_s)
        self._start_s, self._end_s, self._last = start_s, end_s, last
        self._epochs_s = np.clip([(own.start_s, own.frontier_s("spikes")) for own in epochs], start_s, end_s)
        self._wells = {name: (plate.wells[name], plate.trains_at(name, end_s)) for name in last.facts.wells}
        self._names, self._rules = list(plate.wells), list(plate.rules)
        self._missed_s = history.marks.spans(start_s, end_s, Mark.MISSED)
        self._spikes = history.table("spikes").select(start_s, end_s)
        self._marks, self._all_marks = plate.marks(start_s, end_s), plate.marks(epochs[0].start_s, last.end_s)
        self._held = [HeldEpoch.of(history, own) for own in epochs]

    @property
    def span_s(self) -> tuple[float, float]:
        return self._start_s - self._last.offset_s, self._end_s - self._last.offset_s

    def figures(self) -> PlateFigures:
        marks, counts = _gathered(self._marks, WELL_MARKS), np.zeros(self._last.n_trains)
        for rows in self._counted_spikes():
            counts += np.bincount(rows["train"].astype(np.intp), minlength=len(counts))
        wells = {}
        for name, (number, (_, trains, since_s)) in self._wells.items():
            own_marks = _marks_of(marks, number)
            observed_s = length_s(np.concatenate(self._seen_s(own_marks, since_s)))
            active = counts[trains][is_active(counts[trains], observed_s)]
            wells[name] = WellFigures(
                n_trains=len(trains),
                n_active=len(active),
                n_spikes=int(counts[trains].sum()),
                observed_s=observed_s,
                rate_hz=float(active.mean()) / observed_s if len(active) and observed_s else math.nan,
                has_enough_spikes=well_has_enough_spikes(counts[trains], observed_s),
                artifact_share=self._share(own_marks, Mark.GAP),
                noise_share=self._share(own_marks, Mark.SHARED_NOISE),
                n_triggers=int(np.count_nonzero(own_marks["kind"] == Mark.FIRED)),
                has_tripped=TRIP in own_marks["kind"],
            )
        fired = marks[marks["kind"] == Mark.FIRED][::-1][:_N_RECENT]
        triggers = [
            (time_s - self._last.offset_s, self._names[well], self._rules[rule])
            for time_s, _, _, well, rule in fired.tolist()
        ]
        return PlateFigures(self.span_s, wells, triggers)

    def stretches(self) -> Iterator[tuple[str, Stretch]]:
        """Each well's last trains, since it has had them all."""
        marks = _gathered(self._all_marks, WELL_MARKS)
        for name, (number, (_, trains, since_s)) in self._wells.items():
            unseen_s = union(np.concatenate([_spans(_marks_of(marks, number), Mark.BLANKED), self._missed_s]))
            span_s = np.array([[max(self._start_s, since_s), self._end_s]])
            found = (epoch.held_set([trains], unseen_s, span_s, since_s) for epoch in self._held)
            yield name, Stretch(list(filter(None, found)), MeasureOptions(**self._last.options))

    def bursts(self) -> Bursts:
        spikes, marks = _gathered(self._counted_spikes(), SPIKES), _gathered(self._marks, WELL_MARKS)
        well_of, places = np.full(self._last.n_trains, -1, np.int16), np.zeros(self._last.n_trains, np.int64)
        for number, own in self._wells.values():
            well_of[own.trains], places[own.trains] = number, np.arange(len(own.trains))
        wells, per_minute = well_of[spikes["train"]], {}
        for name, (number, (_, trains, since_s)) in self._wells.items():
            rows = spikes[wells == number]
            times_s = np.maximum.accumulate(rows["time_s"])
            cuts = times_s.searchsorted(self._epochs_s[1:, 0])
            columns = np.split(times_s, cuts), np.split(places[rows["train"]], cuts)
            seen_s = self._seen_s(_marks_of(marks, number), since_s)
            joined = JoinedSpikes(map(ObservedPart, *columns, seen_s, self._epochs_s[:, 1]), len(trains))
            if len(joined.times_s):
                n_events = len(ObservedEvents(joined, WELL_EVENT_WIDTH_S).start_s)
                per_minute[name] = 60 * n_events / joined.recording.end_s
        return Bursts(self.span_s, per_minute)

    def _counted_spikes(self) -> Iterator[Rows]:
        """Those of each well's last trains, since it has had them all."""
        from_s = np.full(self._last.n_trains + 1, np.inf)
        for _, own in self._wells.values():
            from_s[own.trains] = own.since_s
        return (rows[rows["time_s"] >= from_s.take(rows["train"], mode="clip")] for rows in self._spikes)

    def _seen_s(self, marks: Rows, since_s: float) -> list[Floats]:
        """For each epoch, the time in which a well with these marks was observed."""
        seen_s = complement(union(np.concatenate([_spans(marks, Mark.BLANKED), self._missed_s])), since_s)
        return [within(seen_s, start_s, end_s) for start_s, end_s in self._epochs_s]

    def _share(self, marks: Rows, kind: Mark) -> float:
        if not len(spans_s := _spans(marks, kind)):
            return 0.0
        return length_s(union(spans_s.clip(self._start_s, self._end_s))) / (length_s(self._epochs_s) or 1.0)


def _gathered(blocks: Iterator[Rows], dtype: np.dtype[np.void]) -> Rows:
    return np.concatenate([np.empty(0, dtype), *blocks])


def _marks_of(marks: Rows, well: int) -> Rows:
    return marks.compress((marks[WELL] == well) | (marks[WELL] == ALL_WELLS))


def _spans(marks: Rows, kind: Mark) -> Floats:
    own = marks[marks["kind"] == kind]
    return np.column_stack([own["time_s"], own["end_s"]])
