"""How late the data is, and how busy the loop."""

import math
import time
from collections import deque

_BUCKET_S = 1.0
_BUCKETS = 10
_CATCHING_UP_S = 0.05  # Gained within one bucket: far more than any clock drifts.
_ON_TIME_S = 0.02
UNKNOWN_LAG_S = 10.0
_SETTLING_S = 0.015  # The most that a rig may gain while it shows that it is in step.
_DRIFT = 0.01
_SIGN_EVERY_S = 0.14  # Of data. Three signs take less than an epoch's warm-up.
_SIGNS_IN_STEP, _SIGNS_LIVE = 3, 11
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
        sample_s, offset_s, floor_s = self._offered
        usual_s = self.block_s if sample_s >= self._sample_s and self.block_s < math.inf else 0.0
        lag_s = now_s - sample_s - floor_s + max(0.0, depth_s - usual_s)
        is_known = self.pace.allows(offset_s, is_new_clock=sample_s < self._sample_s)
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
        self.pace.follow(length_s, offset_s, self._floor_s, saturated)
        return self.latest_s

    def restart(self) -> None:
        """The next data is on a new clock."""
        self._sample_s = math.inf


class _Pace:
    """Whether a rig's lag can be known.

    Data that comes faster than real time is a backlog whose end has not come yet, so nothing tells how old it
    is. A new clock may begin with one. A chunk that is about as prompt as the promptest, but gains no time on
    it, is a sign that the rig is in step. It takes three, since a backlog can give two around a pause. What
    comes between them does not matter, so a rig may send unevenly. Only a first stream that has never long
    kept step is taken for a file that is played fast, and trusted.
    """

    def __init__(self, is_rig: bool) -> None:
        self.unknown_s = 0.0
        """The length of the data since its lag was last known."""
        self._is_rig = is_rig
        self._has_begun = self._must_keep_step = False
        self._n_signs = 0
        self._promptest_s = self._since_sign_s = 0.0

    def allows(self, offset_s: float, is_new_clock: bool) -> bool:
        """For data that has yet to be followed."""
        if is_new_clock:
            return not (self._is_rig and self._has_begun)
        return not self._must_keep_step or (self._n_signs >= _SIGNS_IN_STEP and not self._is_ahead(offset_s))

    def follow(self, length_s: float, offset_s: float, floor_s: float, saturated: bool) -> None:
        """A new clock has a negative length. A `saturated` loop may clear a backlog at just real time."""
        if length_s < 0 or self._is_ahead(offset_s):
            self._n_signs, self._promptest_s, self._since_sign_s = 0, offset_s, math.inf
        else:
            self._promptest_s = max(floor_s, self._promptest_s - _DRIFT * length_s)
            self._since_sign_s += length_s
        is_prompt = offset_s - self._promptest_s <= _CATCHING_UP_S
        if is_prompt and self._since_sign_s >= _SIGN_EVERY_S and not saturated:
            self._n_signs, self._since_sign_s = self._n_signs + 1, 0.0
        is_restart = length_s < 0 and self._has_begun
        self._must_keep_step |= self._is_rig and (is_restart or self._n_signs >= _SIGNS_LIVE)
        self._has_begun = True
        is_unknown = self._must_keep_step and self._n_signs < _SIGNS_IN_STEP
        self.unknown_s = self.unknown_s + max(0.0, length_s) if is_unknown else 0.0

    def _is_ahead(self, offset_s: float) -> bool:
        allowed_s = _CATCHING_UP_S if self._n_signs >= _SIGNS_IN_STEP else _SETTLING_S
        return self._promptest_s - offset_s > allowed_s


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
