"""How late the data is."""

import math
from collections import deque

_BUCKET_S = 1.0
_BUCKETS = 10


class LagMeter:
    """Arrival time minus sample time, against its recent minimum, so that clock drift does not build up.

    "Recent" is on the sample clock, so a pause does not age the minimum. Nor does a backlog that the loop is
    too busy to clear: that would come to pass for the norm.
    """

    def __init__(self) -> None:
        self.latest_s = 0.0
        self._minima_s: deque[float] = deque(maxlen=_BUCKETS)
        self._floor_s = self._bucket_ends_s = 0.0
        self._sample_s = math.inf
        self._offered = (0.0, 0.0, 0.0)

    def offer(self, sample_s: float, now_s: float, away_s: float) -> None:
        """Data up to `sample_s` has come, after the loop was away from its source for `away_s`.

        It moves the minimum only with `accept`, since it may yet be refused.
        """
        offset_s = now_s - sample_s
        if sample_s < self._sample_s:
            # A new clock has no minimum yet, but the queue that it came through is the same.
            self._offered = sample_s, offset_s, offset_s - max(self.latest_s, away_s)
        else:
            self._offered = sample_s, offset_s, min(offset_s, self._floor_s)

    def lag_s(self, now_s: float) -> float:
        """Of the data last offered, as it stands at `now_s`."""
        return now_s - self._offered[0] - self._offered[2]

    def accept(self, saturated: bool) -> float:
        """Returns the lag on arrival."""
        sample_s, offset_s, self._floor_s = self._offered
        if sample_s < self._sample_s:
            self._minima_s = deque([self._floor_s], _BUCKETS)
            self._bucket_ends_s = sample_s + _BUCKET_S
        elif sample_s >= self._bucket_ends_s and not saturated:
            self._minima_s.append(offset_s)
            self._floor_s, self._bucket_ends_s = min(self._minima_s), sample_s + _BUCKET_S
        elif offset_s < self._minima_s[-1]:
            self._minima_s[-1] = offset_s
        self._sample_s, self.latest_s = sample_s, offset_s - self._floor_s
        return self.latest_s

    def restart(self) -> None:
        """The next data is on a new clock."""
        self._sample_s = math.inf
