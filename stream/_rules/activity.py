"""Whether there is enough firing for a distance or an average to mean something."""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import kernel
from synchroscope.measures._chance.enough import SILENCED_SHARE, has_enough_spikes
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._rules.kind import RuleContext

_SMOOTHING = 0.2
_STRAGGLERS = 0.05
_LATELY_S = 2.0
_RATE_TAKES_S = 1.0
_USUAL_TAKES_S = 10.0  # The mean rate of a shorter time may be that of one burst.
_SPIKE = np.dtype([("time_s", np.float64), ("train", np.int64)])
_COUNT = np.dtype([("in_window", np.int64), ("so_far", np.int64)])
_TRAIN = np.dtype(
    [
        ("latest_s", np.float64),
        ("before_s", np.float64),  # The latest spike before this step.
        ("count", np.int64),  # In this step.
        ("usual_s", np.float64),
        ("due_s", np.float64),
    ]
)


class Activity:
    """Follows the trains in steps on a fixed grid, so that it does not depend on the chunks."""

    def __init__(self, context: RuleContext, min_rate_hz: float, min_active_share: float) -> None:
        n_trains, self._evidence = context.n_trains, context._evidence
        self._subsets = context._subsets
        self.quiet_at_s = -math.inf
        """The latest step at which too few trains had fired within `1 / min_rate_hz`."""
        self._recovered_s = -math.inf
        self._needed = max(2, math.ceil(min_active_share * n_trains - 1e-9))
        self._longest_s = 1 / min_rate_hz
        self._trains = np.full(n_trains, np.array((-np.inf, -np.inf, 0, np.nan, -np.inf), _TRAIN))
        self._latest_s = self._trains["latest_s"]
        _step(self._trains, np.empty(0), np.empty(0, np.int64), 0.0, 0.0)  # Loads the kernel.

    def step(self, times_s: Floats, trains: Ints, now_s: float) -> bool:
        """Whether enough trains have fired within their own usual interval.

        A distance falls from the moment firing stops, long before any rate over a window would show it.
        """
        n_recent, n_on_time = _step(self._trains, times_s, trains, now_s, self._longest_s)
        if n_recent < self._needed:
            self.quiet_at_s = now_s
        return n_on_time >= self._needed

    def is_recovering(self, now_s: float) -> bool:
        """Whether many trains are still in an interval that spans a long blanking or an artifact.

        To a distance that is a silence which all trains share, and it looks like synchrony.
        """
        pause = self._evidence.last_pause(
            max(self._recovered_s, now_s - self._longest_s), now_s, self._subsets
        )
        if pause is None:
            return False
        start_s, end_s = pause
        active = self._latest_s >= start_s - self._longest_s
        if (
            end_s < now_s
            and np.count_nonzero(active & (self._latest_s < end_s)) <= _STRAGGLERS * active.sum()
        ):
            self._recovered_s = end_s
            return False
        return True


class WindowCounts:
    """Each train's spikes in a window that moves on. Between two subsets, each side counts as one train."""

    def __init__(self, context: RuleContext, window_s: float) -> None:
        self._counted_as = np.arange(context.n_trains)
        for side, trains in enumerate(context._sides or ()):
            self._counted_as[trains] = side
        self._counts = np.zeros(context.n_trains, _COUNT)
        self._spikes = np.empty(0, _SPIKE)
        self._left = self._entered = self._end = 0  # Places among the spikes.
        self._start_s, self._window_s = context.start_s, window_s
        self._length_s = self._n_compared = self._usual_hz = self._highest_hz = 0.0
        self.step(np.empty(0), np.empty(0, np.int64), self._start_s)  # Loads the kernel.

    @classmethod
    def lately(cls, context: RuleContext, min_rate_hz: float) -> Self:
        """For the time just past. A distance falls as firing does, even for a while before it."""
        return cls(context, max(_LATELY_S, 1 / min_rate_hz))

    def step(self, times_s: Floats, trains: Ints, until_s: float) -> None:
        """Take the next spikes, which may lie after the window's end."""
        if self._end + len(trains) > len(self._spikes):
            held = self._spikes[self._left : self._end]
            self._spikes = np.append(held, np.empty(len(held) + len(trains) + 1024, _SPIKE))
            self._left, self._entered, self._end = 0, self._entered - self._left, len(held)
        self._left, self._entered, self._n_compared, n_so_far = _move(
            self._spikes,
            (self._left, self._entered, self._end),
            self._counts,
            self._counted_as,
            times_s,
            trains,
            (until_s - self._window_s, until_s),
        )
        self._end += len(trains)
        if (run_s := until_s - self._start_s) > 0:
            self._length_s = min(run_s, self._window_s)
            self._usual_hz = max(self._highest_hz, n_so_far / run_s)
            self._highest_hz = self._usual_hz * (run_s >= _USUAL_TAKES_S)

    @property
    def has_too_few(self) -> bool:
        """Until the window is full, whether it will have at this rate."""
        scale = self._window_s / max(self._length_s, min(self._window_s, _RATE_TAKES_S))
        return not has_enough_spikes(scale * self._counts["in_window"], self._window_s)

    @property
    def is_silenced(self) -> bool:
        """Whether they are too few, and far fewer than at the highest that the mean rate so far has been.

        Sparse trains scatter so widely that they pass a level which was chosen for their usual firing.
        """
        return self._n_compared < SILENCED_SHARE * self._usual_hz * self._length_s and self.has_too_few


@kernel()
def _move(
    spikes: NDArray[np.void],
    places: tuple[int, int, int],
    counts: NDArray[np.void],
    counted_as: Ints,
    times_s: Floats,
    trains: Ints,
    window_s: tuple[float, float],
) -> tuple[int, int, int, int]:
    """The window's new places, and the spikes besides the busiest train's, in the window and so far."""
    left, entered, end = places
    for i in range(len(trains)):
        spikes[end + i]["time_s"], spikes[end + i]["train"] = times_s[i], counted_as[trains[i]]
    while entered < end + len(trains) and spikes[entered]["time_s"] <= window_s[1]:
        counts[spikes[entered]["train"]]["in_window"] += 1
        counts[spikes[entered]["train"]]["so_far"] += 1
        entered += 1
    while left < entered and spikes[left]["time_s"] <= window_s[0]:
        counts[spikes[left]["train"]]["in_window"] -= 1
        left += 1
    most_in_window = most_so_far = n_so_far = 0
    for own in counts:
        most_in_window, most_so_far = max(most_in_window, own["in_window"]), max(most_so_far, own["so_far"])
        n_so_far += own["so_far"]
    return left, entered, entered - left - most_in_window, n_so_far - most_so_far


@kernel()
def _step(
    state: NDArray[np.void], times_s: Floats, trains: Ints, now_s: float, longest_s: float
) -> tuple[int, int]:
    """How many trains have fired within `longest_s`, and how many within their usual interval."""
    for i in range(len(trains)):
        state[trains[i]]["latest_s"] = times_s[i]
        state[trains[i]]["count"] += 1
    n_recent = n_on_time = 0
    for own in state:
        if own["count"]:
            usual_s = min((own["latest_s"] - own["before_s"]) / own["count"], longest_s)
            if not math.isnan(own["usual_s"]):
                usual_s = own["usual_s"] + _SMOOTHING * (usual_s - own["usual_s"])
            if math.isfinite(own["before_s"]):
                own["usual_s"] = usual_s
            own["due_s"], own["before_s"], own["count"] = own["latest_s"] + usual_s, own["latest_s"], 0
        n_recent += own["latest_s"] >= now_s - longest_s
        n_on_time += own["due_s"] >= now_s
    return n_recent, n_on_time
