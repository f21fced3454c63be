"""A set of time stretches."""

import math
from bisect import bisect_left, bisect_right

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._spike_queue import Floats

_MAX_STRETCHES = 100_000


class Stretches:
    """Disjoint `[start, end)` stretches in order."""

    def __init__(self) -> None:
        self.end_s = -math.inf
        self._starts_s: list[float] = []
        self._ends_s: list[float] = []

    def add(self, start_s: float, end_s: float) -> None:
        touched = slice(bisect_left(self._ends_s, start_s), bisect_right(self._starts_s, end_s))
        self._starts_s[touched] = [min([start_s, *self._starts_s[touched]])]
        self._ends_s[touched] = [max([end_s, *self._ends_s[touched]])]
        self.end_s = self._ends_s[-1]
        if len(self._ends_s) > _MAX_STRETCHES:
            del self._starts_s[0], self._ends_s[0]

    def overlap(self, since_s: float, before_s: float) -> bool:
        first = bisect_right(self._ends_s, since_s)
        return first < len(self._starts_s) and self._starts_s[first] < before_s

    def longest_s(self, since_s: float, before_s: float) -> float:
        """The length of the longest stretch, as far as it lies between the two."""
        inside = range(bisect_right(self._ends_s, since_s), bisect_left(self._starts_s, before_s))
        return max(
            (min(self._ends_s[i], before_s) - max(self._starts_s[i], since_s) for i in inside), default=0
        )

    def contain(self, times_s: Floats) -> NDArray[np.bool_]:
        """For times in ascending order."""
        inside = np.zeros(len(times_s), np.bool_)
        if len(times_s):
            for i in range(bisect_right(self._ends_s, times_s[0]), bisect_right(self._starts_s, times_s[-1])):
                inside[times_s.searchsorted(self._starts_s[i]) : times_s.searchsorted(self._ends_s[i])] = True
        return inside
