"""The spikes that the page holds between two times, in the form in which `analyze` measures them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from synchroscope._intervals import Floats, length_s, within
from synchroscope.dashboard._data.epoch import AxisEpoch
from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.marks import Mark
from synchroscope.dashboard._data.row_store import Rows
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.enough import SpikeTally
from synchroscope.measures._chance.epochs import Averages, MeasureOptions, TimeFrame
from synchroscope.measures._chance.stored import StoredSpikes
from synchroscope.measures._checks import Ints
from synchroscope.measures._totals import ratio

UNOBSERVED = Mark.BLANKED, Mark.MISSED


class HeldSet(NamedTuple):
    """Some trains in one epoch. `rows` gives that epoch's spikes between two times, on any thread."""

    frame: TimeFrame
    labels: list[str]
    places: Ints
    """Of each of the epoch's trains among these; -1 for the others, and past the last."""
    rows: Callable[[float, float], Iterable[Rows]]

    def blocks(self, start_s: float, end_s: float) -> Iterator[tuple[Floats, Ints]]:
        for rows in self.rows(start_s, end_s):
            places = self.places.take(rows["train"], mode="clip")
            yield rows["time_s"][places >= 0], places[places >= 0]


class HeldEpoch(NamedTuple):
    """As much of an epoch as the page holds now."""

    start_s: float
    end_s: float
    labels: tuple[str, ...]
    rows: Callable[[float, float], Iterable[Rows]]

    @classmethod
    def of(cls, history: PageHistory, epoch: AxisEpoch) -> "HeldEpoch":
        rows = history.table("spikes").snapshot(epoch.first_row, epoch.end_row)
        return cls(max(epoch.start_s, history.start_s), epoch.frontier_s("spikes"), epoch.labels, rows)

    def held_set(
        self, sides: Sequence[list[int]], unseen_s: Floats, span_s: Floats, since_s: float = -math.inf
    ) -> HeldSet | None:
        """One side, or two that are compared. None unless two trains were observed within `span_s`."""
        members, edges_s = sorted(set().union(*sides)), (max(self.start_s, since_s), self.end_s)
        if len(members) < 2 or not all(sides) or edges_s[0] >= edges_s[1]:
            return None
        places = np.full(len(self.labels) + 1, -1)
        places[members] = np.arange(len(members))
        between = (places[sides[0]].tolist(), places[sides[1]].tolist()) if len(sides) == 2 else None
        frame = TimeFrame(
            len(members), *edges_s, within(unseen_s, *edges_s), within(span_s, *edges_s), between
        )
        labels = [self.labels[train] for train in members]
        return HeldSet(frame, labels, places, self.rows) if len(frame.averaged_s) else None


class Stretch(NamedTuple):
    """A set of trains, epoch by epoch. It is made on the loop, and any thread may then use it."""

    epochs: list[HeldSet]
    options: MeasureOptions

    @classmethod
    def of(cls, history: PageHistory, subset: str, start_s: float, end_s: float) -> "Stretch":
        epochs, found = history.epochs_between(start_s, end_s), []
        unseen_s = history.marks.spans(epochs[0].start_s, epochs[-1].end_s, *UNOBSERVED)
        for epoch in epochs:
            names = epoch.sides(subset) or [subset]
            sides = [epoch.subsets.get(name, []) if name else epoch.trains("") for name in names]
            found.append(HeldEpoch.of(history, epoch).held_set(sides, unseen_s, np.array([[start_s, end_s]])))
        return cls(list(filter(None, found)), MeasureOptions(**epochs[-1].options))

    @property
    def span_s(self) -> tuple[float, float]:
        return float(self.epochs[0].frame.windows_s[0, 0]), float(self.epochs[-1].frame.windows_s[-1, 1])

    def stored(self) -> list[StoredSpikes]:
        return [StoredSpikes.of(own.frame, own.blocks, self.options) for own in self.epochs]

    def has_too_few_spikes(self) -> bool:
        tally = SpikeTally()
        for own in self.epochs:
            counts, observed_s = own.frame.counts(own.blocks), length_s(own.frame.averaged_s)
            tally.add(own.labels, own.frame.between, [0], counts[None], np.array([observed_s]))
        return tally.has_too_few()

    def means(self, go_on: Callable[[], None]) -> dict[str, float]:
        """Each standard measure's, with unobserved time cut out. `go_on` can stop the work by raising."""
        totals = np.zeros((len(STANDARD), 2))
        for own in self.epochs:
            averages = Averages(frame := own.frame.within_reach(self.options), self.options)
            for block in own.blocks(frame.start_s, frame.end_s):
                go_on()
                try:
                    averages.update(*block)
                except ValueError:  # Another program's spikes can be out of order.
                    return {}
            totals += averages.finish().sum(axis=2)
        return dict(zip(STANDARD, ratio(*totals.T).tolist(), strict=True))
