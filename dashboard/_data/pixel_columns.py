"""Screen columns on the time axis, and rows reduced to them."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope.dashboard._data.row_store import Rows
from synchroscope.measures._totals import points_before, ratio, segments_before

Floats = NDArray[np.float64]
Columns = dict[str, Any]
EMPTY, PENDING, FIRST_LEVEL, LAST_LEVEL = 0, 1, 2, 255
SIGNED_STEPS = (LAST_LEVEL - FIRST_LEVEL) // 2
DOT_LEVELS = 8
ZOOMS = 1, 2, 4
"""A plot shows its measure's range divided by one of these."""


class Grid(NamedTuple):
    """Column `i` starts at `(first + i) * step_s`: fixed in time, so that scrolling does not shimmer."""

    first: int
    n: int
    step_s: float

    @classmethod
    def ending_at(cls, end_s: float, window_s: float, n: int) -> "Grid":
        step_s = window_s / n
        return cls(math.floor(end_s / step_s) - n + 1, n, step_s)

    @property
    def start_s(self) -> float:
        return self.first * self.step_s

    @property
    def end_s(self) -> float:
        return (self.first + self.n) * self.step_s

    def edges_s(self) -> Floats:
        return np.arange(self.first, self.first + self.n + 1, dtype=np.float64) * self.step_s

    def centres_s(self) -> Floats:
        return self.edges_s()[:-1] + self.step_s / 2

    def columns(self, times_s: Any) -> NDArray[np.int64]:
        return np.asarray(np.floor(times_s / self.step_s), np.int64) - self.first

    def coarser(self, factor: int) -> "Grid":
        return Grid(self.first // factor, self.n // factor + 2, self.step_s * factor)


def integrate(rows: Rows, edges_s: Floats) -> Floats:
    """Shape (2, bins): the sum of a profile between edges, and its weight (seconds, or the points' own)."""
    if "value" in (rows.dtype.names or ()):
        return np.diff(points_before(rows["time_s"], rows["value"], rows["weight"], edges_s))
    return np.diff(segments_before(rows["time_s"], rows["end_s"], rows["y_start"], rows["y_end"], edges_s))


def mean_of(sums: Floats, least_weight: float = 1e-9) -> Floats:
    """What `integrate` added up, as a mean; NaN where there was nothing."""
    return ratio(sums[0], sums[1], least_weight)


def height_of(segments: Rows, into_s: Floats) -> Floats:
    """Each segment's value, `into_s` after its start."""
    share = into_s / (segments["end_s"] - segments["time_s"])
    return np.asarray(segments["y_start"] + share * (segments["y_end"] - segments["y_start"]))


class _Layer:
    """`cells` has one column for each of the grid's, and `blank` where nothing was added.

    Rows may be added in any order and any batches, with the same result.
    """

    def __init__(self, grid: Grid, n_rows: int, blank: np.generic, width: int = 1) -> None:
        self._width, self._blank = width, blank
        self.grid = self._own(grid)
        self.cells: NDArray[Any] = np.full((n_rows, self.grid.n), blank)

    def _own(self, grid: Grid) -> Grid:
        return grid if self._width == 1 else grid.coarser(self._width)

    def scroll(self, grid: Grid) -> None:
        """Move forward in time."""
        if shift := min(self._own(grid).first - self.grid.first, self.grid.n):
            self.cells[:, :-shift] = self.cells[:, shift:]
            self.cells[:, -shift:] = self._blank
        self.grid = self._own(grid)

    def _apply(self, how: np.ufunc, row: Any, times_s: Any, levels: Any) -> None:
        column = self.grid.columns(times_s)
        keep = (row >= 0) & (column >= 0) & (column < self.grid.n)
        how.at(self.cells.reshape(-1), (row * self.grid.n + column)[keep], levels[keep])

    def _image(self, pixels: NDArray[np.uint8], palette: str, bottom: float, height: float) -> Columns:
        place = {
            "x": [self.grid.start_s],
            "dw": [self.grid.n * self.grid.step_s],
            "y": [bottom],
            "dh": [height],
        }
        return {"image": pixels, "palette": palette, **place}


class Raster(_Layer):
    """Each cell keeps the value of its spikes that is furthest from 0, or PENDING while none is known.

    Signed values take turns in the levels, the negative one second, so that a higher level is further from 0.
    """

    def __init__(self, grid: Grid, trains: list[int], height_px: int, width: int, is_signed: bool) -> None:
        super().__init__(grid, min(len(trains), height_px), np.uint8(EMPTY), width)
        self._n_trains, self._is_signed = len(trains), is_signed
        self._row_of = np.full(max(trains) + 2, -1)
        self._row_of[trains] = np.arange(len(trains)) * len(self.cells) // len(trains)

    def add(self, rows: Rows) -> None:
        row, levels = self.placed(rows)
        self._apply(np.maximum, row, rows["time_s"], levels)

    def placed(self, rows: Rows) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        """Each spike's row, or -1 if it has none, and its level."""
        levels = np.full(len(rows), PENDING, np.uint8)
        if "value" in (rows.dtype.names or ()):
            size = np.abs(rows["value"]).clip(max=1)
            if self._is_signed:
                levels[:] = FIRST_LEVEL + 2 * np.rint(size * SIGNED_STEPS) + (rows["value"] < 0)
            else:
                levels[:] = _level_of(size)
        return self._row_of.take(rows["train"], mode="clip"), levels

    def above(self, value: float) -> NDArray[np.bool_]:
        """The cells that hold a higher value, where values have no sign."""
        return np.asarray(self.cells > _level_of(value))

    def columns(self, kept: NDArray[np.bool_] | None = None) -> Columns:
        cells = self.cells if kept is None else self.cells * kept
        return self._image(cells, "signed" if self._is_signed else "coincidence", -0.5, self._n_trains)


def _level_of(size: Any) -> Any:
    return FIRST_LEVEL + np.rint(size * (LAST_LEVEL - FIRST_LEVEL))


class Dots(_Layer):
    """How many points lie at each height within `span`. A single one shows; more are brighter."""

    def __init__(self, grid: Grid, n_heights: int, width: int, span: tuple[float, float]) -> None:
        super().__init__(grid, n_heights // 2 * 2 * ZOOMS[-1], np.float32(0), width)
        self._span, self._step = span, (span[1] - span[0]) / len(self.cells)

    def add(self, rows: Rows) -> None:
        row = ((rows["value"] - self._span[0]) / self._step).astype(np.int64).clip(0, len(self.cells) - 1)
        self._apply(np.add, row, rows["time_s"], np.ones(len(rows), np.float32))

    @property
    def highest(self) -> float:
        n_rows = int(np.flatnonzero(self.cells.any(axis=1)).max(initial=-1)) + 1
        return float(self._span[0] + self._step * n_rows)

    @property
    def lowest(self) -> float:
        first = np.flatnonzero(self.cells.any(axis=1)).min(initial=len(self.cells))
        return self._span[0] + self._step * float(first)

    def columns(self, zoom: int, palette: str) -> Columns:
        """Of the heights within `span` divided by `zoom`."""
        low, high = self._span[0] / zoom, self._span[1] / zoom
        shown = self.cells[round((low - self._span[0]) / self._step) :][: len(self.cells) // zoom]
        counts = shown.reshape(-1, ZOOMS[-1] // zoom, self.grid.n).sum(axis=1)
        levels = np.ceil(DOT_LEVELS * np.log1p(counts) / np.log1p(max(1, counts.max())))
        return self._image(levels.clip(max=DOT_LEVELS).astype(np.uint8), palette, low, high - low)


class Envelope(_Layer):
    """A profile's lowest and highest value in each column. The lowest is kept negated."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid, 2, np.float32(-np.inf))

    def add(self, rows: Rows) -> None:
        if "value" in (rows.dtype.names or ()):
            self._include(rows["time_s"], rows["value"])
            return
        self._include(rows["time_s"], rows["y_start"])
        self._include(np.nextafter(rows["end_s"], -np.inf), rows["y_end"])
        edges_s = self.grid.edges_s()
        edges_s = edges_s[(edges_s > rows["time_s"][0]) & (edges_s < rows["end_s"][-1])]
        crossing = rows[np.searchsorted(rows["time_s"], edges_s) - 1]
        inside = edges_s < crossing["end_s"]
        heights = height_of(crossing, edges_s - crossing["time_s"])[inside].astype(np.float32)
        for side in (-0.5, 0.5):
            self._include(edges_s[inside] + side * self.grid.step_s, heights)

    @property
    def highest(self) -> float:
        return float(self.cells[1].max())

    @property
    def lowest(self) -> float:
        return -float(self.cells[0].max())

    def _include(self, times_s: Any, heights: Any) -> None:
        self._apply(np.maximum, 0, times_s, -heights)
        self._apply(np.maximum, 1, times_s, heights)

    def columns(self, join_s: float = 0.0) -> Columns:
        """A line through both extremes of each column, broken where nothing lies for longer than `join_s`."""
        held = np.flatnonzero(np.isfinite(self.cells[1]))
        low, high = -self.cells[0, held], self.cells[1, held]
        falls = np.diff(low + high, prepend=(low + high)[:1]) < 0
        y = np.where(falls, [high, low], [low, high]).T.ravel()
        x = np.repeat(self.grid.centres_s()[held], 2)
        breaks = 2 + 2 * np.flatnonzero(np.diff(held) > 1 + join_s / self.grid.step_s)
        return {"x": np.insert(x, breaks, x[breaks]), "y": np.insert(y, breaks, np.nan)}

    def stems(self) -> Columns:
        """A line from 0 up to the highest value of each column, for values that stand alone."""
        held = np.flatnonzero(np.isfinite(self.cells[1]))
        y = np.outer(self.cells[1, held], np.array([0, 1, np.nan], np.float32)).ravel()
        return {"x": np.repeat(self.grid.centres_s()[held], 3), "y": y}


class Sums(_Layer):
    """What `integrate` gives for each column."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid, 2, np.float64(0))

    def add(self, rows: Rows) -> None:
        self.cells += integrate(rows, self.grid.edges_s())

    @property
    def mean(self) -> float:
        return float(mean_of(self.cells.sum(axis=1)))

    def running_mean(self, until_s: float) -> Columns:
        """Over a twenty-fifth of the view."""
        centres_s, n_columns = self.grid.centres_s(), self.grid.n // 25 | 1
        final = centres_s <= until_s
        smooth = np.array([np.convolve(row * final, np.hanning(n_columns), "same") for row in self.cells])
        return {"x": centres_s[final][::2], "y": mean_of(smooth)[final][::2].astype(np.float32)}
