"""A pair matrix as the sources and ranges of its plot."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope.dashboard._data.epoch import AxisEpoch
from synchroscope.dashboard._data.pixel_columns import Columns
from synchroscope.dashboard._plots.theme import UNIT_COLOURS
from synchroscope.dashboard._views.pairs import MatrixResult
from synchroscope.dashboard._views.train_names import train_ticks

_BAR = 0.03  # The thickness of a subset's bar, as a share of the matrix's side.


class Picture(NamedTuple):
    """`scale` has the values at the ends of the palette. `subsets` are those marked, in colour order."""

    sources: dict[str, Columns]
    ranges: dict[str, tuple[float, float]]
    scale: tuple[float, float]
    subsets: list[str]


def picture(
    plot: str, answer: MatrixResult, trains: list[int], direction: int, side_px: int
) -> Picture | None:
    """With the answer's trains in the given order; None if no pair has a value."""
    place = {train: index for index, train in enumerate(answer.trains)}
    order = [place[train] for train in trains]
    matrix = answer.values[np.ix_(order, order)]
    np.fill_diagonal(matrix, np.nan)
    cells, per_cell = reduced(matrix, side_px, direction)
    if not len(values := cells[np.isfinite(cells)]):
        return None
    if direction:
        scale = math.floor(50 * values.min()) / 50, min(1.0, math.floor(50 * values.max() + 1) / 50)
    else:  # A few pairs with one chance match each would otherwise take up the whole scale.
        reach = float(f"{np.percentile(np.abs(values), 95):.2g}") or 1.0
        scale = -reach, reach
    epoch, n, side = answer.epoch, len(trains), len(cells) * per_cell
    groups = [trains[first : first + per_cell] for first in range(0, n, per_cell)]
    names = [" to ".join(map(epoch.label, dict.fromkeys((group[0], group[-1])))) for group in groups]
    subsets, bars = _subset_bars(epoch, trains)
    sources = {
        plot: {"image": cells, "x": [-0.5], "y": [-0.5], "dw": [side], "dh": [side]},
        f"{plot}_ticks": train_ticks(epoch, trains),
        f"{plot}_names": {"at": list(range(0, n, per_cell)), "text": names},
        f"{plot}_subsets": bars,
    }
    edge = min(bars["outer"], default=-0.5)
    return Picture(
        sources, {f"{plot}_columns": (edge, n - 0.5), f"{plot}_rows": (n - 0.5, edge)}, scale, subsets
    )


def reduced(matrix: NDArray[np.float32], side_px: int, direction: int) -> tuple[NDArray[Any], int]:
    """A matrix that fits `side_px`, and the trains per cell.

    A cell keeps its most synchronous pair, or the mean of its pairs where the values are not synchrony.
    """
    per_cell = math.ceil(len(matrix) / side_px)
    n_cells = math.ceil(len(matrix) / per_cell)
    padded = np.pad(matrix, (0, n_cells * per_cell - len(matrix)), constant_values=np.nan)

    def pool(how: np.ufunc, values: NDArray[Any]) -> NDArray[Any]:
        rows = how.reduce([values[i::per_cell] for i in range(per_cell)])
        return np.asarray(how.reduce([rows[:, i::per_cell] for i in range(per_cell)]), np.float32)

    if direction:
        return pool(np.fmax if direction > 0 else np.fmin, padded), per_cell
    counts = pool(np.add, np.isfinite(padded))
    return pool(np.add, np.nan_to_num(padded)) / np.where(counts, counts, np.float32("nan")), per_cell


def _subset_bars(epoch: AxisEpoch, trains: list[int]) -> tuple[list[str], Columns]:
    """A bar for each run of a subset's trains. Subsets that share no train lie in one line."""
    members = {name: np.isin(trains, own) for name, own in epoch.subsets.items() if not epoch.sides(name)}
    names = [name for name, own in members.items() if own.any() and not own.all()][: len(UNIT_COLOURS)]
    bars: Columns = {column: [] for column in ("from", "to", "outer", "inner", "colour")}
    taken = np.zeros((len(names), len(trains)), bool)
    for name, colour in zip(names, UNIT_COLOURS, strict=False):
        line = int((taken & members[name]).any(axis=1).argmin())
        taken[line] |= members[name]
        edges = (np.flatnonzero(np.diff(members[name], prepend=False, append=False)) - 0.5).tolist()
        outer = -0.5 - (line + 1) * _BAR * len(trains)
        bars["from"] += edges[::2]
        bars["to"] += edges[1::2]
        for column, value in (
            ("outer", outer),
            ("inner", outer + 0.7 * _BAR * len(trains)),
            ("colour", colour),
        ):
            bars[column] += [value] * (len(edges) // 2)
    return names, bars
