"""What one channel's voltage says about whether an event on it is a spike.

A spike rises out of a quiet background. Its first large lobe has the detector's sign, a rebound follows, and
little else. Noise is as large before a peak as after it, begins with either sign, and goes on swinging.
"""

import math
from typing import NamedTuple

import numpy as np

from synchroscope._jit import inline
from synchroscope.detectors._kernel.noise import MEDIAN_ABS
from synchroscope.detectors._kernel.peaks import REBOUND
from synchroscope.detectors._kernel.state import DetectorState, of_channel, slot, voltage

SPIKE_SIGMAS = 5.0
"""A spike is at least this many times its background."""
LEAST_SWING, MOST_SWING, SWING_SIGMAS = 0.3, 1.6, 2.0
"""The lobes before a third one, relative to it and to the noise. A spike's first is twice its third."""


class Spans(NamedTuple):
    """In samples."""

    own: int
    """A peak further back than this belongs to another event."""
    brief: int
    """A spike's rise to its peak."""
    lobes: int
    """From a spike's first lobe to its third."""
    event: int
    """A spike with its tail."""
    at_once: int
    """No volley brings nearly all cells together within this."""

    @classmethod
    def at(cls, rate_hz: float) -> "Spans":
        return cls(*(round(seconds * rate_hz) for seconds in (0.00045, 0.0007, 0.0015, 0.003, 0.00034)))


@inline()
def centred(s: DetectorState, sample: int, c: int) -> float:
    return voltage(s.trace, sample, c) - of_channel(s, "mean", c)


@inline()
def subtracted(s: DetectorState, sample: int, c: int) -> float:
    """What the reference took from a channel."""
    if not s.trace.common.shape[1]:
        return 0.0
    channel = s.channels[c]
    return np.float64(channel["gain"] * s.trace.common[slot(s.trace, sample), channel["reference_group"]])


@inline()
def share_before_reference(s: DetectorState, sample: int, c: int) -> float:
    """How much of a sample the channel had itself. It is near 0 where the reference put it there."""
    return 1 + subtracted(s, sample, c) / centred(s, sample, c)


@inline()
def usual_noise(s: DetectorState, c: int) -> float:
    """The noise that the channel's level suits. A fixed level does not get used to more."""
    suited = min(-of_channel(s, "low", c), of_channel(s, "high", c)) / SPIKE_SIGMAS
    return max(suited, of_channel(s, "noise", c)) if s.plan.relative else suited


@inline(forceinline=False)
def background_exceeds(s: DetectorState, c: int, start: int, end: int, sigma: float) -> bool:
    """By the median of |y|, which a spike or two hardly move."""
    balance = 0
    for sample in range(start, end, s.plan.onset):
        balance += 1 if abs(centred(s, sample, c)) > MEDIAN_ABS * sigma else -1
    return balance > 0


@inline()
def is_peak(s: DetectorState, sample: int, c: int) -> bool:
    """Of either sign."""
    y = centred(s, sample, c)
    return y * centred(s, sample - 1, c) < y * y >= y * centred(s, sample + 1, c)


@inline()
def is_first_lobe(s: DetectorState, spans: Spans, sample: int, c: int) -> bool:
    """Whether a peak is neither the rebound of an earlier one, nor the small herald of a later one."""
    y = centred(s, sample, c)
    sign, size = math.copysign(1.0, y), abs(y)
    for other in range(sample - 1, sample - spans.lobes, -1):
        if not -size / REBOUND <= sign * centred(s, other, c) < size:
            return False
    for other in range(sample + 1, sample + s.plan.reach + 1):
        if not -size * REBOUND <= sign * centred(s, other, c) <= size:
            return False
    return True


@inline()
def swing_period(s: DetectorState, spans: Spans, sample: int, c: int) -> int:
    """If a peak is a third lobe too large for a spike, the samples since the first lobe; or else 0."""
    y = centred(s, sample, c)
    sign, size = math.copysign(1.0, y), abs(y)
    has_swung, first_lobe, period = False, 0.0, 0
    for other in range(sample + s.plan.reach, sample - spans.lobes, -1):
        x = sign * centred(s, other, c)
        has_swung |= other < sample and -x >= LEAST_SWING * size
        if not has_swung and x > size:
            return 0
        if has_swung and x > first_lobe:
            first_lobe, period = x, sample - other
    least = max(LEAST_SWING * size, SWING_SIGMAS * of_channel(s, "noise", c))
    return period if least <= first_lobe <= MOST_SWING * size else 0
