"""The running sum of a profile, and its weight. A mean over any time follows from them at its two ends."""

import math

import numpy as np

from synchroscope.measures._checks import Floats


def segments_before(
    start_s: Floats, end_s: Floats, y_start: Floats, y_end: Floats, times_s: Floats
) -> Floats:
    """The area and the length of linear segments up to each time, shape (2, *times_s.shape).

    The segments are in order, and there is at least one.
    """
    lengths_s = end_s - start_s
    i = (start_s.searchsorted(times_s, "right") - 1).clip(0)
    part_s = (times_s - start_s[i]).clip(0, lengths_s[i])
    rise = (y_end[i] - y_start[i]) * part_s / np.where(part_s > 0, lengths_s[i], 1)
    begun = np.array([part_s * (y_start[i] + rise / 2), part_s])
    totals: Floats = _running(lengths_s * (y_start + y_end) / 2, lengths_s)[:, i] + begun
    return totals


def points_before(points_s: Floats, values: Floats, weights: Floats, times_s: Floats) -> Floats:
    """Likewise the weighted sum and the weight of points, which may come in any order."""
    order = np.argsort(points_s, kind="stable")
    weights = weights[order].astype(np.float64)
    return _running(values[order] * weights, weights)[:, points_s[order].searchsorted(times_s)]


def ratio(sums: Floats, weights: Floats, least_weight: float = 0.0) -> Floats:
    """NaN where there is no weight."""
    means = np.full(np.shape(sums), math.nan)
    np.divide(sums, weights, out=means, where=weights > least_weight)
    return means


def _running(sums: Floats, weights: Floats) -> Floats:
    before = np.zeros((2, len(sums) + 1))
    np.cumsum([sums, weights], axis=1, out=before[:, 1:])
    return before
