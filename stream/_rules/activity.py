"""Whether there is enough firing for a distance or an average to mean something."""

import math

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import kernel
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._rules.kind import RuleContext

_SMOOTHING = 0.2
_STRAGGLERS = 0.05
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
