"""A sample counter, and the true sample rate, for a stream that has only timestamps."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._core.limits import MAX_SAMPLE

_BUCKET_S = 0.25
_N_BUCKETS = 16
_WARM_UP_BUCKETS = 8
_WARM_UP_MARGIN_S = 0.05  # Until the stream has shown its own jitter.
_CONFIRM_S = 0.25
_MAX_HELD_S = 10.0
_CLOCK_RESET_S = 1.0
_POINT_S = 0.25
_MIN_POINTS, _MAX_POINTS = 16, 240
_MIN_ERROR = 0.001  # Less adds under 10 ms to the lag, which follows a slow drift by itself.
_AGREEMENT = 0.25


class SampleRange(NamedTuple):
    """The next `n_samples` follow one another from `first_sample`."""

    first_sample: int
    n_samples: int
    after_reset: bool = False


@dataclass
class _Bucket:
    first_sample: int
    low_s: float
    high_s: float


class SampleCounter:
    """Counts samples, and skips the count ahead where the timestamps show a loss.

    A sample's offset is its timestamp less its count over the rate. Jitter and drift keep offsets within
    the spread of the last few seconds, and a stalled sender catches up; only a loss leaves a lasting step.
    So samples past that spread are held until they come back, or have stayed out for a quarter second.
    All others are passed on at once.
    """

    def __init__(self, sample_rate_hz: float, min_gap_s: float = 0.0) -> None:
        self._rate_hz = sample_rate_hz
        self._min_margin_s = max(min_gap_s, 0.6 / sample_rate_hz)
        self._bucket_samples = max(1, round(_BUCKET_S * sample_rate_hz))
        self._buckets: deque[_Bucket] = deque(maxlen=_N_BUCKETS)
        self._held_s: NDArray[np.float64] = np.empty(0)
        self._next_sample = 0

    def update(self, timestamps_s: NDArray[np.float64]) -> list[SampleRange]:
        """Number the samples that can be numbered, oldest first. Timestamps must be finite."""
        self._held_s = np.concatenate([self._held_s, timestamps_s])
        return self._release(final=False)

    def finish(self) -> list[SampleRange]:
        """Number the rest. A step that had no time to come back counts as a loss."""
        return self._release(final=True)

    def _release(self, final: bool) -> list[SampleRange]:
        ranges: list[SampleRange] = []
        after_reset = False
        while len(self._held_s):
            offsets_s = self._held_s - (self._next_sample + np.arange(len(self._held_s))) / self._rate_hz
            floor_s, ceiling_s = self._limits(offsets_s[0])
            inside = (offsets_s >= floor_s) & (offsets_s <= ceiling_s)
            if inside[0]:
                # A bucket at a time, so that the limits follow the drift through a backlog.
                head = inside[: self._bucket_samples]
                n_samples = len(head) if head.all() else int(head.argmin())
            elif offsets_s[0] < floor_s or (offsets_s[0] - ceiling_s) * self._rate_hz > MAX_SAMPLE / 2**10:
                self._buckets.clear()
                self._next_sample, after_reset = 0, True
                continue
            else:
                waited = np.abs(self._held_s - self._held_s[0]) >= _CONFIRM_S
                n_trial = int(waited.argmax()) + 1 if waited.any() else len(waited)
                if (back := offsets_s[:n_trial] <= ceiling_s).any():
                    n_samples = int(back.argmax())
                elif final or waited.any() or n_trial > _MAX_HELD_S * self._rate_hz:
                    usual_s = min(bucket.low_s for bucket in list(self._buckets)[-2:])
                    self._next_sample += round((offsets_s[:n_trial].min() - usual_s) * self._rate_hz)
                    continue
                else:
                    break
            ranges.append(SampleRange(self._next_sample, n_samples, after_reset))
            after_reset = False
            self._accept(offsets_s[:n_samples])
        return ranges

    def _limits(self, first_offset_s: float) -> tuple[float, float]:
        low_s = min((bucket.low_s for bucket in self._buckets), default=first_offset_s)
        high_s = max((bucket.high_s for bucket in self._buckets), default=first_offset_s)
        margin_s = high_s - low_s + self._min_margin_s
        if len(self._buckets) <= _WARM_UP_BUCKETS:
            margin_s = max(margin_s, _WARM_UP_MARGIN_S)
        return low_s - margin_s - _CLOCK_RESET_S, high_s + margin_s

    def _accept(self, offsets_s: NDArray[np.float64]) -> None:
        low_s, high_s = float(offsets_s.min()), float(offsets_s.max())
        if self._buckets and self._next_sample - self._buckets[-1].first_sample < self._bucket_samples:
            bucket = self._buckets[-1]
            bucket.low_s, bucket.high_s = min(bucket.low_s, low_s), max(bucket.high_s, high_s)
        else:
            self._buckets.append(_Bucket(self._next_sample, low_s, high_s))
        self._next_sample += len(offsets_s)
        self._held_s = self._held_s[len(offsets_s) :]


class RateMeter:
    """`rate_hz` changes only when the timestamps have drifted steadily from it, by over a thousandth."""

    def __init__(self, nominal_hz: float) -> None:
        self.rate_hz = nominal_hz
        self._point_samples = max(1, round(_POINT_S * nominal_hz))
        self._points: deque[tuple[int, float]] = deque(maxlen=_MAX_POINTS)  # Sample, and its least offset.

    def restart(self) -> None:
        self._points.clear()

    def update(self, first_sample: int, timestamps_s: NDArray[np.float64]) -> bool:
        """Returns whether the rate has changed."""
        offsets_s = timestamps_s - (first_sample + np.arange(len(timestamps_s))) / self.rate_hz
        least = int(offsets_s.argmin())  # Jitter only ever delays a stamp.
        point, points = (first_sample + least, float(offsets_s[least])), self._points
        if points and points[-1][0] // self._point_samples == point[0] // self._point_samples:
            points[-1] = min(points[-1], point, key=lambda own: own[1])
            return False
        points.append(point)
        if len(points) <= _MIN_POINTS:
            return False
        # A step in the sender's delay shows in one of the slopes, and a wrong rate in all three.
        quarters = [np.median(part, axis=0) for part in np.array_split(np.array(points)[:-1], 4)]
        samples, steps_s = np.diff(quarters, axis=0).T
        errors, error = steps_s / samples * self.rate_hz, steps_s.sum() / samples.sum() * self.rate_hz
        if not (_MIN_ERROR < abs(error) < 0.5 and (np.abs(errors - error) < _AGREEMENT * abs(error)).all()):
            return False
        self.rate_hz = float(self.rate_hz / (1 + error))
        points.clear()
        return True
