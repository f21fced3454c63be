"""The raster and the profiles of one stretch of the history, at screen resolution."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from synchroscope.dashboard._history import CAUSAL, MEASURES, PROFILES, Epoch, History, Mark, topic_of
from synchroscope.dashboard._layers import Columns, Dots, Envelope, Grid, Raster, Sums
from synchroscope.dashboard._table import MARKS, Rows

CURRENT_S = 1.0
_CAUSAL_JOIN_S = 0.05
_MAX_LINES = 60  # More marks than this would hide the data, so only their symbols are drawn.
_MAX_LABELS = 12
_MAX_STRETCHES = 200


class Shape(NamedTuple):
    """All that a timeline is built for, apart from its place in time."""

    subset: str
    trains: list[int]
    window_s: float
    width_px: int
    raster_px: int
    profile_px: int


class Timeline:
    """Follows the present by adding only the new rows, so a frame's cost does not grow with the window."""

    def __init__(self, history: History, shape: Shape, end_s: float) -> None:
        self.shape = shape
        self.grid = grid = Grid.ending_at(end_s, shape.window_s, shape.width_px)
        self._history = history
        self._raster = Raster(grid, shape.trains, shape.raster_px, 2 if len(shape.trains) <= 128 else 1)
        dot_px = 3 if len(shape.trains) <= 16 else 2
        self._dots = Dots(grid, shape.profile_px // dot_px, dot_px)
        self._lines = {name: Envelope(grid) for name in PROFILES if name != "spike_sync"}
        self._sums = {name: Sums(grid) for name in PROFILES}
        self._layers: dict[str, list[Raster | Dots | Envelope | Sums]] = {
            "spikes": [self._raster],
            self._topic("spike_sync"): [self._raster, self._dots, self._sums["spike_sync"]],
            **{self._topic(name): [line, self._sums[name]] for name, line in self._lines.items()},
        }
        self._next_row = dict.fromkeys(self._layers, 0)
        self._skipped_later_rows = False
        self._frontiers_s: dict[str, float] = {}

    def _topic(self, measure: str) -> str:
        return topic_of(measure, self.shape.subset)

    def can_move_to(self, end_s: float) -> bool:
        shift = Grid.ending_at(end_s, self.shape.window_s, self.grid.n).first - self.grid.first
        return shift == 0 or (shift > 0 and not self._skipped_later_rows)

    def move_to(self, end_s: float) -> Iterator[None]:
        """Take in what the history holds now. Yields after each block, when the caller may do other work."""
        self.grid = grid = Grid.ending_at(end_s, self.shape.window_s, self.grid.n)
        self._skipped_later_rows = bool(grid.columns(self._history.end_s) >= grid.n)
        epoch = self._history.epoch_at(end_s)
        is_growing = epoch is self._history.epochs[-1]
        self._frontiers_s = {
            name: epoch.frontier_s(self._topic(name)) if is_growing else epoch.end_s for name in PROFILES
        }
        batches = {}
        for topic, layers in self._layers.items():
            table = self._history.table(topic)
            batches[topic] = table.select(grid.start_s, grid.end_s + grid.step_s, self._next_row[topic])
            self._next_row[topic] = table.n_rows
            for layer in layers:
                layer.scroll(grid)
        for topic, blocks in batches.items():
            for rows in blocks:
                for layer in self._layers[topic]:
                    layer.add(rows)
                yield

    def frontier_s(self, measure: str) -> float:
        return min(self._frontiers_s[measure], self.grid.end_s)

    def current(self, measure: str) -> float:
        """The mean over the last final second in view."""
        end_s = self.frontier_s(measure)
        return self._sums[measure].mean(end_s - max(CURRENT_S, self.grid.step_s), end_s)

    def spike_distance_range(self) -> tuple[float, float]:
        """The lower half, where the SPIKE-distance of many trains stays, unless the profile leaves it."""
        top = 0.5 if self._lines["spike_distance"].highest <= 0.5 else 1.0
        return -0.04 * top, 1.04 * top

    def sources(self) -> dict[str, Columns]:
        """The columns of each of the page's data sources on the time axis."""
        grid = self.grid
        sources = {
            name: line.columns(_CAUSAL_JOIN_S * (name == CAUSAL)) for name, line in self._lines.items()
        }
        sources["spike_sync"] = self._sums["spike_sync"].running_mean(
            grid.n // 25 | 1, self.frontier_s("spike_sync")
        )
        sources["raster"] = self._raster.columns()
        sources["dots"] = self._dots.columns()
        epoch = self._history.epoch_at(grid.end_s)
        for name in MEASURES:
            left_s = self._frontiers_s[name]
            is_shown = left_s < min(epoch.end_s, grid.end_s)
            sources[f"{name}_pending"] = {"x0": [left_s] * is_shown, "x1": [epoch.end_s] * is_shown}
        return sources | self._annotations()

    def _annotations(self) -> dict[str, Columns]:
        grid = self.grid
        epochs = [e for e in self._history.epochs if e.end_s >= grid.start_s and e.start_s <= grid.end_s]
        epochs = epochs or [self._history.epoch_at(grid.end_s)]
        marks = np.concatenate([np.empty(0, MARKS), *self._history.marks.select(grid.start_s, grid.end_s)])
        sources: dict[str, Columns] = {
            mark.name.lower(): {"x": self._distinct(marks["time_s"][marks["kind"] == mark], 3)}
            for mark in (Mark.FIRED, Mark.SHAM, Mark.WITHHELD, Mark.TTL)
        }
        for name in ("fired", "ttl"):
            times_s = sources[name]["x"]
            sources[f"{name}_lines"] = {"x": times_s[: len(times_s) * (len(times_s) <= _MAX_LINES)]}
        starts_s = np.array([max(epoch.start_s, self._history.start_s) for epoch in epochs])
        ends_s = np.array([epoch.end_s for epoch in epochs])
        # The last column is only partly over; marks of absence there would flicker.
        unheld = np.array([np.append(grid.start_s - grid.step_s, ends_s), np.append(starts_s, grid.end_s)])
        unheld = unheld[:, unheld[1] - unheld[0] > 1.01 * grid.step_s]
        sources["unheld"] = self._bands(np.where(unheld[0] < grid.start_s, -np.inf, unheld[0]), unheld[1])
        for name, kinds in (("gaps", [Mark.GAP]), ("missed", [Mark.MISSED, Mark.MISSED_PROFILE])):
            spans = marks[np.isin(marks["kind"], kinds)]
            sources[name] = self._bands(spans["time_s"], spans["end_s"])
        opened = [
            epoch
            for epoch in epochs
            if epoch.start_s >= grid.start_s and epoch is not self._history.epochs[0]
        ]
        sources["epochs"] = {"x": self._distinct(np.array([epoch.start_s for epoch in opened]), 3)}
        sources["labels"] = self._labels(opened, marks)
        stretches = epochs[:: len(epochs) // _MAX_STRETCHES + 1]
        stretches = [
            b
            for a, b in zip([None, *stretches], stretches, strict=False)
            if not a or a.offset_s != b.offset_s
        ]
        sources["clock"] = {"x": [e.start_s for e in stretches], "offset": [e.offset_s for e in stretches]}
        return sources

    def _distinct(self, times_s: np.ndarray, n_columns: int) -> np.ndarray:
        return np.asarray(times_s[np.unique(times_s // (n_columns * self.grid.step_s), return_index=True)[1]])

    def _bands(self, starts_s: np.ndarray, ends_s: np.ndarray) -> Columns:
        """Spans merged into whole columns, so that the shortest is still seen."""
        grid = self.grid
        first, last = (
            grid.columns(np.clip(s, grid.start_s, grid.end_s)).clip(0, grid.n - 1) for s in (starts_s, ends_s)
        )
        depth = np.cumsum(
            np.bincount(first, minlength=grid.n + 1) - np.bincount(last + 1, minlength=grid.n + 1)
        )
        changes_s = grid.edges_s()[np.flatnonzero(np.diff(depth > 0, prepend=False))]
        return {"x0": changes_s[::2], "x1": changes_s[1::2]}

    def _labels(self, opened: list[Epoch], marks: Rows) -> Columns:
        labels = [(e.start_s, f"new epoch: {e.facts.get('cause')}") for e in opened[-_MAX_LABELS:]]
        missed_s = marks["time_s"][marks["kind"] == Mark.MISSED]
        labels += [(float(time_s), "messages missed") for time_s in missed_s[-_MAX_LABELS:]]
        spaced: list[tuple[float, str]] = []
        for time_s, text in sorted(labels):
            if not spaced or time_s - spaced[-1][0] > self.shape.window_s / 6:
                spaced.append((time_s, text))
        return {"x": [time_s for time_s, _ in spaced], "text": [text for _, text in spaced]}
