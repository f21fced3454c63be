"""Sets of time intervals, in seconds.

A set is its (start, end) rows, disjoint and in order. An edge may be infinite. An interval holds its start
and not its end, unless it is called `closed`: then it holds both, and may have no length.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

Intervals = tuple[tuple[float, float], ...]
"""A set of closed intervals as a value, which can be compared and hashed."""

ALWAYS: Intervals = ((-math.inf, math.inf),)


def union(intervals_s: ArrayLike, *, closed: bool = False) -> Floats:
    """The set that any intervals cover. Those that touch are joined, and those that hold nothing dropped."""
    rows = _rows(intervals_s)
    rows = rows[rows[:, 0] <= rows[:, 1] if closed else rows[:, 0] < rows[:, 1]]
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    rows[:, 1] = np.maximum.accumulate(rows[:, 1])
    is_edge = np.ones(rows.shape, np.bool_)
    is_edge[1:, 0] = is_edge[:-1, 1] = rows[1:, 0] > rows[:-1, 1]
    return _rows(rows[is_edge])


def within(intervals_s: Floats, start_s: float, end_s: float) -> Floats:
    """The parts of any intervals that lie between two times, and have some length."""
    rows = intervals_s.clip(start_s, end_s)
    inside: Floats = rows[rows[:, 0] < rows[:, 1]]
    return inside


def complement(set_s: ArrayLike, start_s: float = -math.inf, end_s: float = math.inf) -> Floats:
    """The time between `start_s` and `end_s` that a set leaves free."""
    edges_s = np.concatenate([[start_s], _rows(set_s).ravel(), [end_s]])
    return within(edges_s.reshape(-1, 2), start_s, end_s)


def contain(set_s: ArrayLike, times_s: Floats, *, closed: bool = False) -> NDArray[np.bool_]:
    """Which times lie in a set."""
    rows = _rows(set_s)
    if closed:
        return np.asarray(rows[:, 0].searchsorted(times_s, "right") > rows[:, 1].searchsorted(times_s))
    return (rows.ravel().searchsorted(times_s, "right") & 1).astype(np.bool_)


def length_s(set_s: Floats) -> float:
    return float((set_s[:, 1] - set_s[:, 0]).sum())


def merged(intervals_s: Iterable[Iterable[float]]) -> Intervals:
    """The union of closed intervals. Anything but pairs of numbers is an error."""
    pairs = [(start_s, end_s) for start_s, end_s in (map(float, own) for own in intervals_s)]
    return _as_value(union(pairs, closed=True))


def between(set_s: Intervals) -> Intervals:
    """All the time that a set leaves free."""
    return _as_value(complement(set_s))


def shared(sets_s: Iterable[Intervals]) -> Intervals:
    """The time that one or more sets all have in common. An edge that is NaN sets no limit."""
    if len(different := set(sets_s)) == 1:
        return different.pop()
    starts_s = sorted(max(-math.inf, start_s) for own in different for start_s, _ in own)
    ends_s = sorted(min(math.inf, end_s) for own in different for _, end_s in own)
    # All of n sets hold a time by which n more intervals have started than ended.
    pairs = zip(starts_s[len(different) - 1 :], ends_s, strict=False)
    return tuple((start_s, end_s) for start_s, end_s in pairs if start_s < end_s)


def _rows(intervals_s: ArrayLike) -> Floats:
    return np.asarray(intervals_s, np.float64).reshape(-1, 2)


def _as_value(set_s: Floats) -> Intervals:
    return tuple(map(tuple, set_s.tolist()))


class IntervalSet:
    """A set that grows, and forgets its first interval when it has more than `capacity`.

    Triggers wait for it. So it bisects lists, which is quicker than a call of numpy for a single time.
    """

    def __init__(self, capacity: int = 100_000) -> None:
        self.end_s = -math.inf
        self._capacity = capacity
        self._starts_s: list[float] = []
        self._ends_s: list[float] = []

    def add(self, start_s: float, end_s: float) -> None:
        """An interval of no length is kept: it holds no time, but overlaps a stretch that surrounds it."""
        touched = slice(bisect_left(self._ends_s, start_s), bisect_right(self._starts_s, end_s))
        self._starts_s[touched] = [min([start_s, *self._starts_s[touched]])]
        self._ends_s[touched] = [max([end_s, *self._ends_s[touched]])]
        self.end_s = self._ends_s[-1]
        if len(self._ends_s) > self._capacity:
            del self._starts_s[0], self._ends_s[0]

    def after(self, since_s: float, before_s: float = math.inf) -> list[tuple[float, float]]:
        """The intervals that end after `since_s` and start before `before_s`."""
        found = slice(bisect_right(self._ends_s, since_s), bisect_left(self._starts_s, before_s))
        return list(zip(self._starts_s[found], self._ends_s[found], strict=True))

    def overlap(self, since_s: float, before_s: float) -> bool:
        first = bisect_right(self._ends_s, since_s)
        return first < len(self._starts_s) and self._starts_s[first] < before_s

    def uncovered(self, start_s: float, end_s: float) -> list[tuple[float, float]]:
        """The parts of this stretch that the set leaves free."""
        parts = []
        for own_start_s, own_end_s in (*self.after(start_s, end_s), (end_s, end_s)):
            if start_s < own_start_s:
                parts.append((start_s, own_start_s))
            start_s = own_end_s
        return parts

    def last_long(self, length_s: float, since_s: float, now_s: float) -> tuple[float, float] | None:
        """The last interval to end after `since_s` that has lasted `length_s` by `now_s`, up to then."""
        for i in reversed(range(bisect_right(self._ends_s, since_s), bisect_left(self._starts_s, now_s))):
            if (end_s := min(self._ends_s[i], now_s)) - self._starts_s[i] >= length_s:
                return self._starts_s[i], end_s
        return None

    def lingers(self, now_s: float, at_most_s: float) -> bool:
        """Whether `now_s` is in an interval, or less than its length and `at_most_s` after it."""
        if not (n := bisect_left(self._starts_s, now_s)):
            return False
        start_s, end_s = self._starts_s[n - 1], self._ends_s[n - 1]
        return now_s < end_s + min(end_s - start_s, at_most_s)

    def contain(self, times_s: Floats) -> NDArray[np.bool_]:
        """For times in ascending order."""
        near = self.after(times_s[0], math.nextafter(times_s[-1], math.inf)) if len(times_s) else []
        return contain(near, times_s)


class WindowLookup:
    """Finds among many windows, which may overlap, the few near some time."""

    def __init__(self, windows_s: Floats) -> None:
        self._order = np.argsort(windows_s[:, 0], kind="stable")
        self._starts_s = windows_s[self._order, 0]
        self._reach_s = np.maximum.accumulate(windows_s[self._order, 1])

    def near(self, first_s: float, last_s: float) -> NDArray[np.int64]:
        """The indices of all that meet the time from `first_s` to `last_s`, and perhaps of a few more."""
        first = self._reach_s.searchsorted(first_s, "right")
        return self._order[first : self._starts_s.searchsorted(last_s, "right")]


class SplicedClock:
    """Counts from 0 inside the intervals of a set, and stands still between them."""

    def __init__(self, set_s: Floats) -> None:
        self._starts_s, self._ends_s = np.ascontiguousarray(set_s.T)
        # A few roundings wide, so that spikes on the two sides of a splice stay two spikes.
        joint_s = 4 * np.spacing(length_s(set_s))
        lengths_s = self._ends_s - self._starts_s
        self._offsets_s = np.append(0.0, np.cumsum(lengths_s[:-1] + joint_s))
        self.length_s = float(self._offsets_s[-1] + lengths_s[-1])

    def read(self, times_s: Floats) -> Floats:
        """The clock's reading at each time."""
        i = (self._starts_s.searchsorted(times_s, "right") - 1).clip(0)
        inside_s: Floats = times_s.clip(self._starts_s[i], self._ends_s[i]) - self._starts_s[i]
        moved_s: Floats = inside_s + self._offsets_s[i]
        return moved_s

    def times_s(self, readings_s: Floats) -> Floats:
        """The time of each reading."""
        i = self._offsets_s.searchsorted(readings_s, "right") - 1 if len(self._offsets_s) > 1 else 0
        times_s: Floats = np.minimum(self._starts_s[i] + (readings_s - self._offsets_s[i]), self._ends_s[i])
        return times_s
