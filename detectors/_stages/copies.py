"""Whether other channels hold copies of an event's waveform, as they do of a common signal.

A copy is the same but for a gain and the noise of the two channels. One cell leaves copies too, which fade
with distance. So only copies of like size count, on channels too far away to see the same cell. Different
cells have much the same waveform, so a copy may lag only where that waveform is no spike's.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import inline
from synchroscope.detectors._kernel.state import DetectorState, is_healthy, of_channel
from synchroscope.detectors._stages.spike_likeness import Spans, centred, subtracted

ONE_CELL_UM = 80.0
"""Further from its largest channel than this, a cell is much smaller."""
NEEDED_SHARE, NEEDED_MORE = 0.35, 2.5
"""Copies are needed on this share of the channels and so many more, or on all."""
ACTIVE_SHARE = 0.68
"""And on this share of the channels that hold more than noise, as all do in a volley."""
ACTIVE_POWER = 2.5
NOISE_MARGIN, MISFIT = 1.5, 0.04
"""A copy may differ by this many times the power of the noise, and by this share of its own."""
MIN_GAIN = 0.4
"""Of a copy, relative to the spike. Before a reference it is 1, since that lets only a part through."""
GAIN_RATIO = 2.4
"""Between the largest and the smallest of copies that are of like size."""
BACKGROUND_MARGIN = 2.5
SWING_NOISE_MARGIN, SWING_MISFIT, SWING_POWER, SWING_GAIN_RATIO = 1.1, 0.03, 1.5, 2.0
"""The like for a swinging waveform. The choice of a lag makes a fit easier, so they are stricter."""


class _Query(NamedTuple):
    """A spike, and the channels on which its copies are sought."""

    sample: int
    channel: int
    others: NDArray[np.int32]
    unreferenced: bool
    """Whether they are sought in the voltage as it was before the reference."""
    spans: Spans
    positions_um: NDArray[np.float64]
    """Of all channels, or with no columns."""


@inline(forceinline=False)
def has_copies(
    s: DetectorState,
    spans: Spans,
    positions_um: NDArray[np.float64],
    sample: int,
    c: int,
    others: NDArray[np.int32],
) -> bool:
    """Whether most of the `others` hold a copy of a spike, with no lag.

    A reference can hide noise that it lets through, and can put noise on channels that had none.
    """
    for view in range(2 if s.trace.common.shape[1] else 1):
        if _has_copies(s, _Query(sample, c, others, view == 1, spans, positions_um)):
            return True
    return False


@inline()
def swings_alike(
    s: DetectorState, spans: Spans, sample: int, c: int, period: int, other: int, lag: int
) -> bool:
    """Whether the `other` channel had a copy of this third lobe and the two before, `lag` samples earlier."""
    back = spans.lobes + s.plan.reach
    xx = xy = yy = 0.0
    for at in range(sample - back, sample + s.plan.reach + 1):
        x, y = centred(s, at, c), centred(s, at - lag, other)
        xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
    n, gain = back + s.plan.reach + 1, xy / xx
    noise = n * (of_channel(s, "noise", other) ** 2 + (gain * of_channel(s, "noise", c)) ** 2)
    return (
        1 / SWING_GAIN_RATIO <= abs(gain) <= SWING_GAIN_RATIO
        and gain * xy > SWING_POWER * noise
        and yy - gain * xy <= SWING_NOISE_MARGIN * noise + SWING_MISFIT * yy
        # Or the first lobe was only this channel's own noise before a small spike.
        and centred(s, sample - period - lag, other) / (gain * centred(s, sample - period, c)) > 0.5
    )


@inline()
def _other(s: DetectorState, q: _Query, sample: int, c: int) -> float:
    return centred(s, sample, c) + (subtracted(s, sample, c) if q.unreferenced else 0.0)


@inline()
def is_witness(s: DetectorState, positions_um: NDArray[np.float64], c: int, other: int) -> bool:
    """Whether the `other` channel is `c` itself, or is healthy and too far away to see the same cell."""
    if other == c or not is_healthy(s, other):
        return is_healthy(s, other)
    squared = 0.0
    for axis in range(positions_um.shape[1]):
        squared += (positions_um[other, axis] - positions_um[c, axis]) ** 2
    return s.groups.train[other] != s.groups.train[c] and not 0 < squared <= ONE_CELL_UM**2


@inline()
def _compare(s: DetectorState, q: _Query, c: int) -> tuple[float, bool]:
    """The gain of the copy on a channel, or 0 if it holds none; and whether it holds more than noise."""
    xx = xy = yy = 0.0
    for sample in range(q.sample - q.spans.brief, q.sample + s.plan.reach + 1):
        x, y = centred(s, sample, q.channel), _other(s, q, sample, c)
        xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
    n, gain = q.spans.brief + s.plan.reach + 1, xy / xx
    noise, copied_noise = (
        n * of_channel(s, "noise", c) ** 2,
        n * (gain * of_channel(s, "noise", q.channel)) ** 2,
    )
    is_copy = gain * xy > noise and yy - gain * xy <= NOISE_MARGIN * (noise + copied_noise) + MISFIT * yy
    return abs(gain) if is_copy else 0.0, yy > ACTIVE_POWER * noise


@inline()
def _had_earlier_event(s: DetectorState, q: _Query, c: int) -> bool:
    earlier = later = 0.0
    for sample in range(q.sample - q.spans.event, q.sample - q.spans.own):
        earlier = max(earlier, abs(centred(s, sample, c)))
    for sample in range(q.sample - q.spans.own, q.sample + s.plan.reach + 1):
        later = max(later, abs(centred(s, sample, c)))
    return earlier > max(0.7 * later, 4 * of_channel(s, "noise", c))


@inline()
def _follows_reference(s: DetectorState, q: _Query) -> bool:
    """Whether the reference let the spike through. Then it let as much through in the time before.

    Without this, a strong common background would now and then look like a real spike by chance.
    """
    c, mm, my = q.channel, 0.0, 0.0
    for sample in range(q.sample - q.spans.brief, q.sample + s.plan.reach + 1):
        m = subtracted(s, sample, c)
        mm, my = mm + m * m, my + m * centred(s, sample, c)
    gain, misfit, energy = my / mm, 0.0, 0.0
    for sample in range(q.sample - s.plan.history, q.sample - q.spans.brief):
        y = centred(s, sample, c)
        misfit, energy = misfit + (y - gain * subtracted(s, sample, c)) ** 2, energy + y * y
    noise = (s.plan.history - q.spans.brief) * of_channel(s, "noise", c) ** 2
    return misfit <= max(BACKGROUND_MARGIN * noise, energy / 2)


@inline()
def _has_copies(s: DetectorState, q: _Query) -> bool:
    n_witnesses = n_out = 0
    for c in q.others:
        if is_witness(s, q.positions_um, q.channel, c):
            n_witnesses += 1
            n_out += abs(_other(s, q, q.sample, c)) > of_channel(s, "noise", c)
    needed = min(n_witnesses, math.ceil(NEEDED_SHARE * n_witnesses + NEEDED_MORE))
    if n_witnesses < 3 or n_out < needed - 1 or (q.unreferenced and not _follows_reference(s, q)):
        return False
    gains, n, n_active, is_one_hidden = s.scratch, 0, 0, False
    for c in q.others:
        if is_witness(s, q.positions_um, q.channel, c):
            gains[n], is_active = _compare(s, q, c)
            n_active += is_active
            if gains[n] >= (1.0 if q.unreferenced else MIN_GAIN):
                n += 1
            elif needed == n_witnesses > 3:  # Where it takes all, one cell's spike must not hide the noise.
                is_one_hidden |= _had_earlier_event(s, q, c)
    for least in gains[:n]:
        n_alike = 0
        for gain in gains[:n]:
            n_alike += least <= gain <= GAIN_RATIO * least
        if n_alike >= max(needed - is_one_hidden, ACTIVE_SHARE * n_active):
            return True
    return False
