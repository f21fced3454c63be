"""What a clamp measures, step by step, on the sound data alone."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from synchroscope._intervals import contain, length_s
from synchroscope.stream._core.spike_queue import Floats, Ints, SpikeQueue
from synchroscope.stream._rules.activity import Activity, WindowCounts
from synchroscope.stream._rules.kind import RuleContext

_MOST_FOR_A_SPIKE_S = 0.1  # So that in sparse firing a few spikes cannot make the rate of stimuli leap.
_LONG_S = 0.2  # A stimulus's own artifact is shorter.


class Step(NamedTuple):
    """The measure's mean was `total / weight`. Of the step, `seen_s` were sound and held `n_spikes`."""

    total: float
    weight: float
    seen_s: float
    n_spikes: int


class Meter:
    """Of the rate, in spikes a second and train. Blanked and doubtful time counts for nothing."""

    def __init__(self, context: RuleContext, window_s: float) -> None:
        self.value = math.nan
        """Over the window."""
        self.is_lacking = False
        """Whether there is too little firing for the measure."""
        self.queue = SpikeQueue()
        self._context, self._window_s = context, window_s
        self._sums = deque([(context.start_s, 0.0, 0.0, 0.0)])  # Up to each step: total, weight, seen_s.
        self._weight = self._seen_s = 0.0

    def step(self, since_s: float, now_s: float) -> Step:
        times_s, trains = self.queue.pop(now_s)
        n_spikes, seen_s = len(times_s), now_s - since_s
        if len(unseen_s := self._unseen_s(since_s, math.nextafter(now_s, math.inf))):
            n_spikes -= int(contain(unseen_s, times_s).sum())
            seen_s = max(0.0, seen_s - length_s(unseen_s))
        step = Step(*self._measure(times_s, trains, now_s, n_spikes, seen_s), seen_s, n_spikes)
        _, total, weight, seen_s = self._sums[-1]
        self._sums.append((now_s, total + step.total, weight + step.weight, seen_s + step.seen_s))
        while self._sums[1][0] <= now_s - self._window_s:
            self._sums.popleft()
        _, total, self._weight, self._seen_s = (
            last - first for first, last in zip(self._sums[0], self._sums[-1], strict=True)
        )
        self.value = total / self._weight if self._weight > 0 else math.nan
        return step

    @property
    def seconds_per_weight(self) -> float:
        """For how much time a weight of 1 stands."""
        return 1.0

    def _measure(
        self, times_s: Floats, trains: Ints, now_s: float, n_spikes: int, seen_s: float
    ) -> tuple[float, float]:
        """The total and the weight of a step."""
        return n_spikes / self._context.n_trains, seen_s

    def _unseen_s(self, since_s: float, before_s: float) -> Floats:
        return self._context._evidence.unseen(since_s, before_s, self._context._subsets)


class _SynchronyMeter(Meter):
    def __init__(self, context: RuleContext, window_s: float, measure: Any) -> None:
        super().__init__(context, window_s)
        self._profile = measure
        self._counts = WindowCounts(context, window_s)

    def _rows(self, times_s: Floats, trains: Ints, now_s: float) -> Any:
        """Those of the profile that are now final. Sets `is_lacking`."""
        self._counts.step(times_s, trains, now_s)
        self.is_lacking = self._counts.has_too_few
        return self._profile.update(times_s, trains, now_s)


class SyncMeter(_SynchronyMeter):
    """Of SPIKE-Synchronization, in which each spike weighs the same."""

    @property
    def seconds_per_weight(self) -> float:
        return min(self._seen_s / self._weight, _MOST_FOR_A_SPIKE_S)

    def _measure(
        self, times_s: Floats, trains: Ints, now_s: float, n_spikes: int, seen_s: float
    ) -> tuple[float, float]:
        if not len(rows := self._rows(times_s, trains, now_s)):
            return 0.0, 0.0
        weights = 1.0 - contain(self._unseen_s(rows.time_s.min(), now_s), rows.time_s)
        if sides := self._context._sides:  # Each weighs the size of the other side. The least counts as 1.
            weights *= rows.weight / min(map(len, sides))
        return float((weights * rows.value).sum()), float(weights.sum())


class DistanceMeter(_SynchronyMeter):
    """Of a distance, to which any pause that all trains share looks like synchrony."""

    def __init__(
        self, context: RuleContext, window_s: float, measure: Any, min_rate_hz: float, min_active_share: float
    ) -> None:
        super().__init__(context, window_s, measure)
        self._activity = Activity(context, min_rate_hz, min_active_share)
        self._longest_s = 1 / min_rate_hz
        self._lately = WindowCounts.lately(context, min_rate_hz)
        self._sound_since_s = context.start_s

    def _measure(
        self, times_s: Floats, trains: Ints, now_s: float, n_spikes: int, seen_s: float
    ) -> tuple[float, float]:
        context, found = self._context, self._rows(times_s, trains, now_s)
        self._activity.step(times_s, trains, now_s)
        is_quiet = self._activity.quiet_at_s == now_s
        self._lately.step(times_s, trains, now_s)
        self.is_lacking |= is_quiet or self._lately.is_silenced
        if is_quiet or context._evidence.doubt(now_s, context._subsets, _LONG_S):
            # Until then, an interval can reach back into the pause.
            self._sound_since_s = now_s + self._longest_s
        if not len(found):
            return 0.0, 0.0
        is_unseen = contain(self._unseen_s(found.start_s[0], now_s), (found.start_s + found.end_s) / 2)
        lengths_s = np.where(
            is_unseen | (found.start_s < self._sound_since_s), 0, found.end_s - found.start_s
        )
        return float((lengths_s * (found.y_start + found.y_end)).sum()) / 2, float(lengths_s.sum())
