"""How late the data is, and how busy the loop."""

import math
import time
from collections import deque

_BUCKET_S = 1.0
_BUCKETS = 10
_CATCHING_UP_S = 0.05  # Gained within one bucket: far more than any clock drifts.
_ON_TIME_S = 0.02
UNKNOWN_LAG_S = 10.0
# Lengths of data:
_STEADY_S = 0.3  # Less than an epoch's warm-up, so that a rig that is on time loses no trigger.
_UNSTEADY_S = 3.0
_LIVE_S = 1.5
_LOAD_SPAN_S = 0.5
_SATURATED = 0.9


class LagMeter:
    """Arrival time minus sample time, against its recent minimum, so that clock drift does not build up.

    "Recent" is on the sample clock, so a pause does not age the minimum. Nor does a backlog, whether it is
    draining or the loop is too busy to clear it: that would come to pass for the norm.
    """

    def __init__(self, is_rig: bool = True) -> None:
        self.pace = _Pace(is_rig)
        self.latest_s = 0.0
        self.block_s = math.inf
        """The source's usual block, once known: the shorter of the last two that came on time."""
        self._last_block_s = math.inf
        self._minima_s: deque[float] = deque(maxlen=_BUCKETS)
        self._floor_s = self._bucket_ends_s = self._bucket_offset_s = self._queued_s = 0.0
        self._sample_s = math.inf
        self._offered = (0.0, 0.0, 0.0)

    def away(self, away_s: float) -> None:
        """The loop did not look at its source for this long, so whatever comes next may have waited."""
        self._queued_s = max(self._queued_s, away_s)

    def idle(self) -> None:
        """The source's queue is empty."""
        self._queued_s = 0.0

    def offer(self, sample_s: float, now_s: float) -> None:
        """Data up to `sample_s` has come. It may be refused, so only `accept` moves the minimum."""
        offset_s = now_s - sample_s
        if sample_s < self._sample_s:
            # A new clock has no minimum yet, but the queue that it came through is the same.
            self._offered = sample_s, offset_s, offset_s - self._queued_s
        else:
            self._offered = sample_s, offset_s, min(offset_s, self._floor_s)

    def lag_s(self, now_s: float, depth_s: float) -> float:
        """Of what lies `depth_s` before the end of the data last offered, as it stands at `now_s`.

        A backlog can come as one long block whose end is on time, so depth beyond the usual block counts,
        and all of it while no block is usual yet.
        """
        sample_s, _, floor_s = self._offered
        usual_s = self.block_s if sample_s >= self._sample_s and self.block_s < math.inf else 0.0
        lag_s = now_s - sample_s - floor_s + max(0.0, depth_s - usual_s)
        is_known = self.pace.allows(floor_s, is_new_clock=sample_s < self._sample_s)
        return lag_s if is_known else max(lag_s, UNKNOWN_LAG_S)

    def accept(self, saturated: bool) -> float:
        """Returns the lag on arrival."""
        sample_s, offset_s, self._floor_s = self._offered
        length_s = sample_s - self._sample_s
        if length_s < 0:
            self._minima_s = deque([self._floor_s], _BUCKETS)
            self._bucket_ends_s, self._bucket_offset_s = sample_s + _BUCKET_S, offset_s
            self.block_s = self._last_block_s = math.inf
        elif sample_s >= self._bucket_ends_s:
            if not saturated and offset_s > self._bucket_offset_s - _CATCHING_UP_S:
                self._minima_s.append(offset_s)
                self._floor_s = min(self._minima_s)
            self._bucket_ends_s, self._bucket_offset_s = sample_s + _BUCKET_S, offset_s
        if offset_s < self._minima_s[-1]:
            self._minima_s[-1] = offset_s
        self._sample_s = sample_s
        self.latest_s = self._queued_s = offset_s - self._floor_s
        if length_s > 0 and self.latest_s < _ON_TIME_S:
            self.block_s, self._last_block_s = min(length_s, self._last_block_s), length_s
        self.pace.follow(sample_s, offset_s, self._floor_s, length_s < 0, saturated)
        return self.latest_s

    def restart(self) -> None:
        """The next data is on a new clock."""
        self._sample_s = math.inf


class _Pace:
    """Whether a rig's lag can be known.

    Data that comes faster than real time is a backlog whose end has not come yet, so nothing tells how old it
    is. A new clock may begin with one. The rig is in step once the lag is steady, or, for one that sends
    unevenly, once it has long gained no time. Only a first stream that has never kept step is taken for a
    file that is played fast, and trusted.
    """

    def __init__(self, is_rig: bool) -> None:
        self.backlog_s = 0.0
        """How far the data has run ahead since it was last in step."""
        self._is_rig = is_rig
        self._has_begun = self._must_keep_step = self._is_in_step = False
        self._floor_s = self._floor_from_s = self._steady_offset_s = self._steady_from_s = 0.0

    def allows(self, floor_s: float, is_new_clock: bool) -> bool:
        """For data that has yet to be followed."""
        if is_new_clock:
            return not (self._is_rig and self._has_begun)
        return not self._must_keep_step or (self._is_in_step and self._floor_s - floor_s <= _CATCHING_UP_S)

    def follow(
        self, sample_s: float, offset_s: float, floor_s: float, is_new_clock: bool, saturated: bool
    ) -> None:
        """A loop that is `saturated` may be clearing a backlog no faster than real time."""
        gained_s = 0.0 if is_new_clock else self._floor_s - floor_s
        is_ahead = is_new_clock or gained_s > _CATCHING_UP_S
        if is_ahead or abs(offset_s - self._steady_offset_s) > _CATCHING_UP_S:
            self._steady_offset_s, self._steady_from_s = offset_s, sample_s
        steady_s, settled_s = sample_s - self._steady_from_s, sample_s - self._floor_from_s
        self._must_keep_step |= self._is_rig and ((is_new_clock and self._has_begun) or steady_s >= _LIVE_S)
        self._has_begun = True
        if is_ahead:
            self._is_in_step = False
            self.backlog_s += gained_s if self._must_keep_step else 0.0
        elif not saturated and (steady_s >= _STEADY_S or settled_s >= _UNSTEADY_S):
            self._is_in_step, self.backlog_s = True, 0.0
        if is_ahead or (self._is_in_step and settled_s >= _STEADY_S):  # So that drift does not build up.
            self._floor_s, self._floor_from_s = floor_s, sample_s


class LoadMeter:
    """For the loop's own thread.

    Its processor time misses what it waits for between reads, and its time between reads misses the
    source's decoding. The load is the larger share of the two.
    """

    def __init__(self) -> None:
        self.load = 0.0
        self._begin(time.perf_counter())

    @property
    def is_saturated(self) -> bool:
        return self.load > _SATURATED

    def _begin(self, now_s: float) -> None:
        self._since_s, self._cpu_s, self._busy_s = now_s, time.thread_time(), 0.0

    def turn_ends(self, read_at_s: float) -> None:
        now_s = time.perf_counter()
        self._busy_s += now_s - read_at_s
        if now_s - self._since_s >= _LOAD_SPAN_S:
            self.load = min(
                1.0, max(self._busy_s, time.thread_time() - self._cpu_s) / (now_s - self._since_s)
            )
            self._begin(now_s)
