"""The engine's `chance` windows, pooled over longer times and laid out as a band; and what is judged."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope.dashboard._data.epoch import CHANCE, chance_table, topic_of
from synchroscope.dashboard._data.history import PageHistory, Renumbering
from synchroscope.dashboard._data.pixel_columns import Columns, Floats, Grid
from synchroscope.dashboard._data.row_store import Rows
from synchroscope.measures._chance.enough import has_enough_spikes

_STANDS_S = 10.0  # For how long after its window a chance level is shown, if no later one has come.
_BAND_PX = 3
_MOST_STEPS = 40  # Of a band in a long view. One is then about as long as the running mean that it judges.


class Comparison(NamedTuple):
    """A measure's value over some windows, and the mean and range that chance gives there."""

    start_s: float
    end_s: float
    value: float
    mean: float
    low: float
    high: float

    def exceeds_chance(self, direction: int) -> bool:
        return self.value > self.high if direction > 0 else self.value < self.low


def windows_in(history: PageHistory, measure: str, subset: str, start_s: float, end_s: float) -> Rows:
    """The `chance` windows between two times, or the latest one if none fits."""
    windows = history.table(chance_table(measure, subset)).gather(min(start_s, end_s - _STANDS_S), end_s)
    windows = windows[(windows["end_s"] <= end_s) & (windows["end_s"] > history.start_s)]
    inside = windows[windows["time_s"] >= start_s]
    return inside if len(inside) else windows[-1:][windows["end_s"][-1:] > history.epoch_at(end_s).start_s]


def pooled(windows: Rows) -> Comparison | None:
    """Several windows as one; None if they hold nothing."""
    if not len(windows):
        return None
    found = Comparison(*_pooled_runs(windows, np.array([0]))[0].item()[: len(Comparison._fields)])
    return found if np.isfinite(found).all() else None


def has_too_few_spikes(history: PageHistory, subset: str, start_s: float, end_s: float) -> bool:
    """Whether a set's values between two times cannot be judged. It stops counting once there are enough."""
    epoch = history.epoch_at(end_s)
    sides = [epoch.subsets.get(side, []) for side in epoch.sides(subset)] or None
    return not any(has_enough_spikes(*own, sides) for own in spike_counts(history, subset, start_s, end_s))


def spike_counts(
    history: PageHistory, subset: str, start_s: float, end_s: float
) -> Iterator[tuple[NDArray[np.int64], float]]:
    """Growing counts for the last epoch's trains, each time with the length of all the epochs in that span.

    SPIKE-Synchronization has a row for each spike of the set, so other sets' spikes are never read.
    """
    epochs, start_s = history.epochs_between(start_s, end_s), max(start_s, history.start_s)
    duration_s = sum(max(0.0, min(end_s, own.end_s) - max(start_s, own.start_s)) for own in epochs)
    renumbering, counts = Renumbering(history, epochs[-1].labels), np.zeros(epochs[-1].n_trains, np.int64)
    for rows in history.table(topic_of("spike_sync", subset)).select(start_s, end_s):
        trains = renumbering.apply(rows)["train"]
        counts += np.bincount(trains[trains >= 0], minlength=len(counts))[: len(counts)]
        yield counts, duration_s


def band(history: PageHistory, table: str, view: Grid) -> tuple[Columns, Columns]:
    """The range and the mean. Each moment has those of the first window that holds it, or of the latest."""
    grid, step_s = view.coarser(_BAND_PX), view.n * view.step_s / _MOST_STEPS
    windows = history.table(table).gather(grid.start_s - _STANDS_S - step_s, grid.end_s)
    edges_s, centres_s = grid.edges_s(), grid.centres_s()
    shown = np.full(grid.n, -1)
    if len(windows):
        last_s = min(windows["end_s"][-1] + _STANDS_S, history.epoch_at(windows["time_s"][-1]).end_s)
        windows = _pooled_runs(windows, np.flatnonzero(np.diff(windows["end_s"] // step_s, prepend=-np.inf)))
        ends_s = np.append(windows["end_s"][:-1], last_s)
        at = np.searchsorted(ends_s, centres_s).clip(max=len(windows) - 1)
        holds = (windows["time_s"][at] <= centres_s) & (centres_s <= ends_s[at])
        shown = np.where(holds & np.isfinite(windows["mean"][at]), at, -1)
    changes = np.flatnonzero(np.diff(shown, prepend=-2, append=-2))
    is_drawn = shown[changes[:-1]] >= 0
    drawn = windows[shown[changes[:-1]][is_drawn]]
    x0, x1 = edges_s[changes[:-1]][is_drawn], edges_s[changes[1:]][is_drawn]
    mean = {"x": np.c_[x0, x1, x1].ravel(), "y": np.outer(drawn["mean"], [1, 1, np.nan]).ravel()}
    return {"x0": x0, "x1": x1, "low": drawn["low"].copy(), "high": drawn["high"].copy()}, mean


def _pooled_runs(windows: Rows, firsts: NDArray[np.int64]) -> Rows:
    """Each run of windows as one. Its range narrows with the number that do not overlap."""

    def total(values: Any) -> Floats:
        return np.add.reduceat(np.where(np.isnan(values), 0, values), firsts, dtype=np.float64)

    runs = np.zeros(len(firsts), CHANCE)
    runs["time_s"], runs["end_s"] = windows["time_s"][firsts], np.maximum.reduceat(windows["end_s"], firsts)
    for field, weight in (("value", "weight"), ("mean", "chance_weight")):
        held = total(windows[weight] * np.isfinite(windows[field]))
        runs[weight] = np.where(held > 0, held, np.nan)
        runs[field] = total(windows[weight] * windows[field]) / runs[weight]
    overlap = (total(windows["end_s"] - windows["time_s"]) / (runs["end_s"] - runs["time_s"])).clip(min=1)
    for edge, sign in (("low", -1), ("high", 1)):
        squares = total((windows["chance_weight"] * (windows[edge] - windows["mean"])) ** 2)
        runs[edge] = runs["mean"] + sign * np.sqrt(overlap * squares) / runs["chance_weight"]
    return runs
