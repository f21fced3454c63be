"""The raster and the profiles of one stretch of the history, at screen resolution."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from synchroscope.dashboard._data.epoch import colour_table, rule_tables, topic_of
from synchroscope.dashboard._data.history import PageHistory, Renumbering
from synchroscope.dashboard._data.pixel_columns import ZOOMS, Columns, Dots, Envelope, Grid, Raster, Sums
from synchroscope.dashboard._plots.time_plots import CHOSEN, MARGIN
from synchroscope.dashboard._views.annotations import annotations
from synchroscope.measures._catalog import MEASURES, STANDARD
from synchroscope.stream._wire.messages import RuleStatus

_JOIN_S = 0.05  # Samples that are further apart have a hole between them.
_LONG_VIEW_S = 60.0  # From here on a column holds so much that its extremes hide the trend.
COLOURINGS = [name for name, measure in MEASURES.items() if measure.weighting == "spikes"]
"""The measures that give each spike a value."""


class Curve(NamedTuple):
    """What a plot shows. `rows` is a measure's weighting, or "peaks" for values that stand alone."""

    table: str
    rows: Literal["time", "spikes", "grid", "peaks"]
    range: tuple[float, float] = (0.0, 1.0)
    level_table: str | None = None

    @classmethod
    def of_measure(cls, name: str, subset: str) -> "Curve":
        return cls(topic_of(name, subset), MEASURES[name].weighting, MEASURES[name].range)

    @classmethod
    def of_rule(cls, rule: RuleStatus) -> "Curve":
        """Only a mean over a window, or a measure on a grid, is known to have a value at all times."""
        values, levels = rule_tables(rule.name)
        measure = MEASURES.get(rule.measure or "")
        is_continuous = rule.window_s or (measure is not None and measure.weighting == "grid")
        return cls(values, "grid" if is_continuous else "peaks", level_table=levels)


class _ProfileView:
    """`layers` are to be given the rows of the tables that they are listed under."""

    def __init__(self, history: PageHistory, curve: Curve, grid: Grid, height_px: int, dot_px: int) -> None:
        self.curve = curve
        self._history = history
        self.chance = 0.0
        """The top of the band, which must stay in sight."""
        self._sums, self._level = Sums(grid), Envelope(grid)
        is_dotted = curve.rows == "spikes"
        self._shape = Dots(grid, height_px // dot_px, dot_px, curve.range) if is_dotted else Envelope(grid)
        self.layers: dict[str, list[Dots | Envelope | Sums]] = {curve.table: [self._shape, self._sums]}
        if curve.level_table:
            self.layers[curve.level_table] = [self._level]

    @property
    def mean(self) -> float:
        """Over all that is in view and final."""
        return self._sums.mean

    @property
    def highest(self) -> float:
        return self._shape.highest

    def y_range(self, reaching: float = 0.0) -> tuple[float, float]:
        """The whole range, or the part of it near 0 where the profiles of real cells often stay."""
        low, high = np.divide(self.curve.range, self._zoom(reaching))
        if isinstance(self._shape, Envelope):  # The value of a lab's own rule can have any size.
            highest = max(self._shape.highest, self._level.highest)
            low, high = min(low, np.floor(self._shape.lowest)), high if highest <= high else np.ceil(highest)
        return low - MARGIN * (high - low), high + MARGIN * (high - low)

    def _zoom(self, reaching: float = 0.0) -> int:
        reach = max(self._shape.highest, -self._shape.lowest, self._level.highest, self.chance, reaching)
        return max((zoom for zoom in ZOOMS if reach * zoom <= self.curve.range[1]), default=1)

    def sources(self, name: str, frontier_s: float) -> dict[str, Columns]:
        """For the plot of this name. The profile is final up to `frontier_s`."""
        grid = self._sums.grid
        sources: dict[str, Columns] = {}
        if isinstance(self._shape, Dots):
            sources[name] = self._sums.running_mean(frontier_s)
            sources[f"{name}_dots"] = self._shape.columns(self._zoom(), self.curve.table.rpartition("/")[2])
        elif self.curve.rows == "peaks":
            sources[name] = self._shape.stems()
        elif self.curve.rows == "grid":
            sources[name] = self._shape.columns(_JOIN_S)
        else:
            sources |= {name + part: {"x": [], "y": []} for part in ("", "_extremes", "_mean")}
            if round(grid.n * grid.step_s, 6) < _LONG_VIEW_S:
                sources[name] = self._shape.columns()
            else:
                sources[f"{name}_extremes"] = self._shape.columns()
                sources[f"{name}_mean"] = self._sums.running_mean(frontier_s)
        end_s = self._history.epoch_at(grid.end_s).end_s
        is_pending = self.curve.rows in ("time", "spikes") and frontier_s < min(end_s, grid.end_s)
        sources[f"{name}_pending"] = {"x0": [frontier_s] * is_pending, "x1": [end_s] * is_pending}
        if self.curve.level_table:
            sources[f"{name}_level"] = self._level_line()
        return sources

    def _level_line(self) -> Columns:
        """Steps, which reach from one edge of the view to the other."""
        grid, levels = self._level.grid, self._level.cells[1]
        held = np.flatnonzero(np.isfinite(levels))
        changes = held[np.diff(levels[held], prepend=np.nan) != 0]
        if not len(changes):
            return {"x": [], "y": []}
        x = np.concatenate([[grid.start_s], np.repeat(grid.centres_s()[changes[1:]], 2), [grid.end_s]])
        return {"x": x, "y": np.repeat(levels[changes], 2)}


class ViewShape(NamedTuple):
    """All that a view is built for, apart from its place in time. `trains` are from top to bottom.

    They are numbers among `labels`, which are those of the epoch that names the rows.
    """

    subset: str
    trains: list[int]
    window_s: float
    width_px: int
    raster_px: int
    profile_px: int
    colouring: str = COLOURINGS[0]
    chosen: Curve | None = None
    sync_filter: float | None = None
    labels: tuple[str, ...] = ()


class TimeView:
    """Follows the present by adding only the new rows, so a frame's cost does not grow with the window."""

    def __init__(self, history: PageHistory, shape: ViewShape, end_s: float) -> None:
        self.shape = shape
        self.grid = grid = Grid.ending_at(end_s, shape.window_s, shape.width_px)
        self._history = history
        self._renumbering = Renumbering(history, shape.labels)
        n_trains, is_signed = len(shape.trains), MEASURES[shape.colouring].range[0] < 0
        raster = partial(Raster, grid, shape.trains, shape.raster_px, 2 if n_trains <= 128 else 1)
        self._raster = raster(is_signed)
        self._coincidence = None if shape.sync_filter is None else raster(is_signed=False)
        curves = {name: Curve.of_measure(name, shape.subset) for name in STANDARD}
        curves |= {CHOSEN: shape.chosen} if shape.chosen else {}
        self.profiles = {
            name: _ProfileView(history, curve, grid, shape.profile_px, 3 if n_trains <= 16 else 2)
            for name, curve in curves.items()
        }
        self._layers = defaultdict[str, list[Raster | Dots | Envelope | Sums]](list)
        for table in ("spikes", colour_table(shape.colouring, shape.subset)):
            self._layers[table].append(self._raster)
        if self._coincidence:
            self._layers[colour_table("spike_sync", shape.subset)].append(self._coincidence)
        for profile in self.profiles.values():
            for table, layers in profile.layers.items():
                self._layers[table] += layers
        self._next_row = dict.fromkeys(self._layers, 0)
        self._skipped_later_rows = False
        self._frontiers_s: dict[str, float] = {}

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
            # A rule's values are final as they come.
            name: epoch.frontier_s(own.curve.table)
            if is_growing and not own.curve.level_table
            else epoch.end_s
            for name, own in self.profiles.items()
        }
        batches = {}
        for name, layers in self._layers.items():
            table = self._history.table(name)
            batches[name] = table.select(grid.start_s, grid.end_s + grid.step_s, self._next_row[name])
            self._next_row[name] = table.n_rows
            for layer in layers:
                layer.scroll(grid)
        for name, blocks in batches.items():
            for rows in blocks:
                for layer in self._layers[name]:
                    layer.add(self._renumbering.apply(rows) if isinstance(layer, Raster) else rows)
                yield

    def frontier_s(self, plot: str) -> float:
        return min(self._frontiers_s[plot], self.grid.end_s)

    def mean(self, plot: str) -> float:
        return self.profiles[plot].mean

    def _raster_source(self) -> dict[str, Columns]:
        kept = self._coincidence.above(self.shape.sync_filter or 0.0) if self._coincidence else None
        return {"raster": self._raster.columns(kept)}

    def overview(self) -> dict[str, Columns]:
        """The data sources of the raster, and of what is drawn over all plots."""
        return self._raster_source() | annotations(self._history, self.grid, self.shape.subset)

    def sources(self, is_annotated: bool = True) -> dict[str, Columns]:
        """The data sources on the time axis, apart from the lanes of marks."""
        sources = self.overview() if is_annotated else self._raster_source()
        for name, profile in self.profiles.items():
            sources |= profile.sources(name, self.frontier_s(name))
        return sources
