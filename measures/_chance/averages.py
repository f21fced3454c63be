"""The measures' averages over the windows of one epoch."""

import math
from typing import Any

import numpy as np

from synchroscope._intervals import WindowLookup
from synchroscope.measures._catalog import STANDARD, Measure
from synchroscope.measures._chance.parts import Frame, Options, View
from synchroscope.measures._checks import Floats, Ints


def _totals_before(measure: Measure, rows: Any, times_s: Floats) -> Floats:
    """The rows' weighted sum and their weight up to each time, shape (2, *times_s.shape)."""
    if measure.weighting == "time":
        lengths_s = rows.end_s - rows.start_s
        terms = np.array([lengths_s * (rows.y_start + rows.y_end) / 2, lengths_s])
        i = (rows.start_s.searchsorted(times_s, "right") - 1).clip(0)
        part_s = (times_s - rows.start_s[i]).clip(0, lengths_s[i])
        rise = (rows.y_end[i] - rows.y_start[i]) * part_s / np.where(part_s > 0, lengths_s[i], 1)
        begun = np.array([part_s * (rows.y_start[i] + rise / 2), part_s])
    else:
        order = np.argsort(rows.time_s, kind="stable")
        weights = getattr(rows, "weight", None)
        weights = np.ones(len(rows)) if weights is None else weights[order]
        terms = np.array([getattr(rows, measure.averaged)[order] * weights, weights])
        i, begun = rows.time_s[order].searchsorted(times_s), np.zeros(1)
    before = np.zeros((2, len(rows) + 1))
    np.cumsum(terms, axis=1, out=before[:, 1:])
    totals: Floats = before[:, i] + begun
    return totals


def row_totals(measure: Measure, rows: Any) -> tuple[float, float]:
    """The weighted sum of all the rows, and their weight."""
    if measure.weighting == "time":
        lengths_s = rows.end_s - rows.start_s
        return float((lengths_s * (rows.y_start + rows.y_end)).sum() / 2), float(lengths_s.sum())
    values, weights = getattr(rows, measure.averaged), getattr(rows, "weight", None)
    if weights is None:
        return float(values.sum()), float(len(values))
    return float((values * weights).sum()), float(weights.sum())


class Averages:
    """Takes an epoch's spikes in time order, and gives each standard measure's totals in each window."""

    def __init__(self, frame: Frame, options: Options) -> None:
        self._views = [View(frame, measure) for measure in STANDARD.values()]
        self._streams = [
            measure.build(frame.n_trains, start_s=view.start_s, between=frame.between, **vars(options))
            for measure, view in zip(STANDARD.values(), self._views, strict=True)
        ]
        self._lookups = [] if frame.is_whole else [WindowLookup(view.windows_s) for view in self._views]
        self._totals = np.zeros((len(STANDARD), 2, len(frame.windows_s)))

    def update(self, times_s: Floats, trains: Ints) -> None:
        for i, (view, stream) in enumerate(zip(self._views, self._streams, strict=True)):
            own_s, own_trains = view.spikes(times_s, trains)
            if len(own_s):
                self._add(i, stream.update(own_s, own_trains, own_s[-1]))

    def finish(self) -> Floats:
        """Weighted sums and weights, shape (measures, 2, windows)."""
        for i, (view, stream) in enumerate(zip(self._views, self._streams, strict=True)):
            self._add(i, stream.finish(view.end_s))
        return self._totals

    def _add(self, i: int, rows: Any) -> None:
        measure = list(STANDARD.values())[i]
        if not self._lookups:
            self._totals[i, :, 0] += row_totals(measure, rows)
        elif len(rows):
            firsts_s, lasts_s = (
                (rows.start_s, rows.end_s) if measure.weighting == "time" else [rows.time_s] * 2
            )
            near = self._lookups[i].near(firsts_s.min(), lasts_s.max())
            before = _totals_before(measure, rows, self._views[i].windows_s[near])
            self._totals[i][:, near] += before[..., 1] - before[..., 0]


def ratio(sums: Floats, weights: Floats) -> Floats:
    """NaN where there is no weight."""
    means = np.full(np.shape(sums), math.nan)
    np.divide(sums, weights, out=means, where=weights > 0)
    return means
