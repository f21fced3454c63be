"""Any measure of the catalogue, run over merged trains and averaged over windows or instants.

`options` are those of `Measure.build`.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from functools import reduce
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from synchroscope._intervals import union
from synchroscope.measures._catalog import MEASURES
from synchroscope.measures._checks import Floats
from synchroscope.measures._merged_trains import MergedTrains, as_seconds, in_seconds, resolved
from synchroscope.measures._rows import PairTotals, Segments, SpikeRows

Rows = TypeVar("Rows", Segments, SpikeRows)

Window = Any  # (start, end) in seconds, or a list of such pairs; None for the whole recording.
Events = Any  # Times in seconds, or None.


def windows_of(recording: MergedTrains, window_s: Window, events_s: Events) -> Floats:
    """The union of the windows, around each event if there are any, as ascending rows (from, to).

    They are half-open, but one that reaches the end of the recording takes in the spikes right on it.
    """
    if window_s is None:
        if events_s is not None:
            raise ValueError("events_s needs window_s; give (start, end) in seconds from each event")
        return np.array([[recording.start_s, math.inf]])
    windows_s = given_s = _pairs(window_s)
    if events_s is not None:
        events_s = _times(events_s)
        windows_s = (events_s[:, None, None] + given_s).reshape(-1, 2)
    from_s, to_s = windows_s.T
    misses = ~(np.maximum(from_s, recording.start_s) < np.minimum(to_s, recording.end_s))
    if misses.any():
        event, pair = divmod(int(misses.argmax()), len(given_s))
        around = "" if events_s is None else f" around the event at {events_s[event]} s"
        raise ValueError(
            f"window_s is {tuple(given_s[pair].tolist())}{around}; give (start, end) in seconds, in that "
            f"order, overlapping the recording from {recording.start_s} to {recording.end_s} s"
        )
    to_s[to_s >= recording.end_s] = math.inf
    return union(windows_s)


def instants_of(recording: MergedTrains, events_s: Events) -> Floats:
    """The events in ascending order."""
    times_s = np.sort(_times(events_s))
    if len(outside_s := times_s[(times_s < recording.start_s) | (times_s > recording.end_s)]):
        raise ValueError(
            f"events_s has {outside_s[0]} s, outside the edges {recording.start_s} and "
            f"{recording.end_s} s; drop it"
        )
    return times_s


def profile(name: str, recording: MergedTrains, **options: Any) -> Any:
    """All rows of the measure, in time order."""
    parts = list(_results(_build(name, recording, False, options), recording))
    rows = type(parts[0]).concatenate(parts)
    return rows if isinstance(rows, Segments) else _take(rows, np.lexsort((rows.train, rows.time_s)))


def mean(name: str, recording: MergedTrains, windows_s: Floats, **options: Any) -> float:
    """The measure's value over disjoint ascending windows; NaN if they hold nothing."""
    total = weight = 0.0
    for rows in _results(_build(name, recording, False, options), recording):
        sums, weights = _window_sums(rows, windows_s)
        total, weight = total + float(sums.sum()), weight + float(weights.sum())
    return total / weight if weight else math.nan


def window_totals(name: str, recording: MergedTrains, windows_s: Floats, **options: Any) -> Iterator[Any]:
    """The `PairTotals`, or for the order the `OrderTotals`, of each disjoint ascending window in turn."""
    measure = _build(name, recording, True, options)
    totals = (measure._pair_totals() for _ in _holds(measure, recording, windows_s.ravel().tolist()))
    for before in totals:
        yield next(totals).since(before)


def pair_totals(name: str, recording: MergedTrains, windows_s: Floats, **options: Any) -> Any:
    """The sum of `window_totals`."""
    return reduce(lambda total, part: total.plus(part), window_totals(name, recording, windows_s, **options))


def mean_at(segments: Segments, instants_s: Floats) -> float:
    """The mean of a profile at the instants where it has a value. At a jump that is both sides' mean."""
    sums, n_sides = np.zeros((2, len(instants_s)))
    after = np.searchsorted(segments.end_s, instants_s, "right")
    before = np.searchsorted(segments.start_s, instants_s) - 1
    for places in (before, after) if len(segments) else ():
        side = _take(segments, places.clip(0, len(segments) - 1))
        exists = (
            (places >= 0)
            & (places < len(segments))
            & (side.start_s <= instants_s)
            & (instants_s <= side.end_s)
        )
        progress = (instants_s - side.start_s) / (side.end_s - side.start_s)
        sums += exists * (side.y_start + (side.y_end - side.y_start) * progress)
        n_sides += exists
    return float(np.mean(sums[n_sides > 0] / n_sides[n_sides > 0])) if n_sides.any() else math.nan


def matrix_at(name: str, recording: MergedTrains, instants_s: Floats, **options: Any) -> Floats:
    """`mean_at` for each pair of trains, given a distance and ascending instants."""
    measure = _build(name, recording, True, options)
    distinct_s, counts = np.unique(instants_s, return_counts=True)
    sides_s = np.column_stack([distinct_s, np.nextafter(distinct_s, math.inf)])
    holds = _holds(measure, recording, sides_s.ravel().tolist())
    sums, weights = np.zeros((2, recording.n_trains, recording.n_trains))
    for time_s, count in zip(distinct_s.tolist(), counts, strict=True):
        before, after = (measure._pair_values(time_s) for _, _ in zip(range(2), holds, strict=False))
        both = before.plus(after)
        sums += count * both.matrix(0.0)
        weights += count * (both.weights > 0)
    return PairTotals(sums, weights).matrix()


def _window_sums(rows: Segments | SpikeRows, windows_s: Floats) -> tuple[Floats, Floats]:
    """The sum and the weight of the rows in each of some disjoint, ascending windows (from, to)."""
    sums, weights = np.zeros((2, len(windows_s)))
    if isinstance(rows, Segments):
        firsts = np.searchsorted(rows.end_s, windows_s[:, 0], "right")
        stops = np.searchsorted(rows.start_s, windows_s[:, 1])
        for k in np.flatnonzero(firsts < stops):
            sums[k], weights[k] = _take(rows, slice(firsts[k], stops[k]))._totals(*windows_s[k])
        return sums, weights
    # An odd number of edges has passed inside a window.
    edges_passed = np.searchsorted(windows_s.ravel(), rows.time_s, "right")
    own_weights = np.ones(len(rows)) if rows.weight is None else rows.weight
    sums += np.bincount(edges_passed, rows._averaged * own_weights, windows_s.size + 1)[1::2]
    weights += np.bincount(edges_passed, own_weights, windows_s.size + 1)[1::2]
    return sums, weights


def _build(name: str, recording: MergedTrains, pairs: bool, options: dict[str, Any]) -> Any:
    options = {**options, "mrts_s": resolved(options.get("mrts_s", 0.0), recording)}
    return MEASURES[name].build(recording.n_trains, start_s=recording.start_s, pairs=pairs, **options)


def _results(measure: Any, recording: MergedTrains) -> Iterator[Any]:
    for call in recording.calls():
        yield measure.update(*call)
    yield measure.finish(recording.end_s)


def _holds(measure: Any, recording: MergedTrains, times_s: Iterable[float]) -> Iterator[None]:
    """Run the measure up to each of the ascending times, and pause there."""
    results = _results(measure, recording)
    for time_s in times_s:
        measure._hold_at(time_s)
        while measure.frontier_s < time_s and next(results, None) is not None:
            pass
        yield


def _take(rows: Rows, places: Any) -> Rows:
    columns = {field.name: getattr(rows, field.name) for field in fields(rows)}
    return replace(rows, **{name: column[places] for name, column in columns.items() if column is not None})


def _pairs(window_s: Window) -> Floats:
    items = list(window_s) if np.iterable(window_s) else []
    pairs = items if items and all(np.iterable(item) for item in items) else [items]
    times_s = [[in_seconds(time) for time in pair] for pair in pairs]
    if not all(len(pair) == 2 and all(isinstance(time_s, Real) for time_s in pair) for pair in times_s):
        shown = " ".join(str(window_s).split())[:80]
        raise ValueError(f"window_s is {shown}; give (start, end) in seconds, or a list of such pairs")
    return np.array(times_s, np.float64)


def _times(events_s: Events) -> Floats:
    try:
        times_s = np.atleast_1d(as_seconds(events_s))
    except (TypeError, ValueError) as error:
        raise ValueError(f"events_s does not hold times ({error}); give an array of seconds") from error
    if times_s.ndim != 1 or not times_s.size or not np.isfinite(times_s).all():
        raise ValueError("events_s is empty, not flat or not finite; give an array of one or more times")
    return times_s
