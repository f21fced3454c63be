"""What a saved page holds so that it can draw any stretch of its time: all where that fits, or else bins.

Times are whole ticks, each as the step from the one before, and values are whole levels, so that they pack
well. `static/zoom.js` reads them.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.dashboard._data.epoch import AxisEpoch, topic_of
from synchroscope.dashboard._data.history import PageHistory, Renumbering
from synchroscope.dashboard._data.pixel_columns import Columns, Envelope, Grid, Raster, Sums, mean_of
from synchroscope.dashboard._data.row_store import Rows
from synchroscope.dashboard._views.annotations import annotations, lane_sources
from synchroscope.dashboard._views.time_view import COLOURINGS
from synchroscope.measures._catalog import STANDARD

MAX_EXACT_SPIKES = 90_000
"""Of all the sets of trains together. Each takes up to 25 bytes of the file."""
N_TICKS, N_LEVELS = 2**32 - 1, 4096
_BINS, _SUBSETS_BINS = 30_000, 30_000  # For all trains, and for the subsets together.
_RASTER_CELLS, _RASTER_ROWS, _RASTER_SHADE = 1_200_000, 260, 16
_MAX_MARKS, _FINEST_MARK_S = 20_000, 1e-5


class Detail:
    """`bins_s` has the width of the bins of each set of trains, or 0 where it is exact."""

    def __init__(self, history: PageHistory, subsets: Sequence[str]) -> None:
        self._history = history
        self.tick_s = (history.end_s - history.start_s) / N_TICKS
        self._grids: dict[str, Grid | None] = {}
        room = MAX_EXACT_SPIKES
        for subset in ("", *subsets):
            n_rows = max(history.table(topic_of(name, subset)).n_rows for name in STANDARD)
            n_rows = n_rows if subset else max(n_rows, history.table("spikes").n_rows)
            n_bins = _SUBSETS_BINS // len(subsets) if subset else _BINS
            self._grids[subset] = None if n_rows <= room else self._grid(n_bins)
            room -= n_rows * (n_rows <= room)
        self.bins_s = {subset: grid.step_s if grid else 0.0 for subset, grid in self._grids.items()}

    def _grid(self, at_most: int) -> Grid:
        """With a round step, since the page states it."""
        start_s, end_s = self._history.start_s, self._history.end_s
        decade = 10.0 ** math.floor(math.log10(rough_s := (end_s - start_s) / at_most))
        step_s = next(own * decade for own in (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10) if own * decade >= rough_s)
        first = math.floor(start_s / step_s)
        return Grid(first, math.floor(end_s / step_s) - first + 1, step_s)

    def profile(self, measure: str, subset: str) -> tuple[Columns, Grid | None]:
        """Its pieces, or with a grid each bin's mean, extremes and weight."""
        table = self._history.table(topic_of(measure, subset))
        if (grid := self._grids[subset]) is None:
            rows = np.sort(table.gather(-math.inf, math.inf), order="time_s")
            if STANDARD[measure].weighting == "spikes":
                return self._points(rows) | {"weight": rows["weight"].astype(np.float32)}, None
            starts, ends = self._ticks(rows["time_s"]), self._ticks(rows["end_s"])
            first, last = _levels(rows["y_start"]), _levels(rows["y_end"])
            holes = starts - np.append(np.uint32(0), ends[:-1])
            return {"step": holes, "length": ends - starts, "value": first, "rise": last - first}, None
        extremes, sums = Envelope(grid), Sums(grid)
        for rows in table.select(-math.inf, math.inf):
            extremes.add(rows)
            sums.add(rows)
        means = mean_of(sums.cells)
        is_held = np.isfinite(means) & np.isfinite(extremes.cells[1])
        mean, low, high = (
            _levels(np.where(is_held, own, 0)) for own in (means, -extremes.cells[0], extremes.cells[1])
        )
        weight = np.where(is_held, sums.cells[1], 0).astype(np.float32)
        return {"value": mean, "below": mean - low, "above": high - mean, "weight": weight}, grid

    def raster(self, epoch: AxisEpoch, trains: list[int]) -> tuple[Columns, Grid | None]:
        """Each spike's row and level of colour, or with a grid the levels of its cells, row after row."""
        renumbering = Renumbering(self._history, epoch.labels)
        tables = [self._history.table(name) for name in ("spikes", COLOURINGS[0])]
        is_exact = self._grids[""] is None
        grid = self._grid(min(_BINS, _RASTER_CELLS // min(len(trains), _RASTER_ROWS)))
        cells = Raster(grid, trains, len(trains) if is_exact else _RASTER_ROWS, 1, is_signed=False)
        if not is_exact:
            for block in (own for table in tables for own in table.select(-math.inf, math.inf)):
                cells.add(renumbering.apply(block))
            rounded = np.rint(cells.cells / _RASTER_SHADE).clip(max=255 // _RASTER_SHADE) * _RASTER_SHADE
            return {"level": np.where(rounded, rounded, cells.cells).astype(np.uint8).ravel()}, grid
        spikes = [renumbering.apply(table.gather(-math.inf, math.inf)) for table in tables]
        ticks = np.concatenate([self._ticks(own["time_s"]) for own in spikes])
        rows, levels = (np.concatenate(own) for own in zip(*map(cells.placed, spikes), strict=True))
        # A spike is in both tables, or in the first alone if it has no value.
        order = np.lexsort((levels, rows, ticks))
        ticks, rows, levels = ticks[order], rows[order], levels[order]
        kept = (rows >= 0) & ((np.diff(ticks, append=-1) != 0) | (np.diff(rows, append=-1) != 0))
        return {"step": _steps(ticks[kept]), "row": rows[kept].astype(np.uint16), "level": levels[kept]}, None

    def marks(self, lanes: list[str]) -> tuple[dict[str, Columns], float]:
        """What is drawn over the plots and in the lanes, and the time within which they had to be merged."""
        history, merged_s = self._history, 0.0
        grid = self._grid(min(N_TICKS, math.ceil((history.end_s - history.start_s) / _FINEST_MARK_S)))
        while True:
            sources = annotations(history, grid, "", is_whole=True) | lane_sources(history.marks, grid, lanes)
            if sum(len(next(iter(own.values()))) for own in sources.values()) <= _MAX_MARKS:
                return sources, merged_s
            grid = self._grid(min(grid.n // 4, 20 * _MAX_MARKS))
            merged_s = 3 * grid.step_s

    def _ticks(self, times_s: NDArray[Any]) -> NDArray[np.uint32]:
        ticks = np.rint((times_s - self._history.start_s) / self.tick_s)
        return np.asarray(ticks.clip(0, N_TICKS), np.uint32)

    def _points(self, rows: Rows) -> Columns:
        return {"step": _steps(self._ticks(rows["time_s"])), "value": _levels(rows["value"])}


def _steps(ticks: NDArray[np.uint32]) -> NDArray[np.uint32]:
    return np.diff(ticks, prepend=np.uint32(0))


def _levels(values: NDArray[Any]) -> NDArray[np.int16]:
    return np.asarray(np.rint(np.nan_to_num(values) * N_LEVELS), np.int16)
