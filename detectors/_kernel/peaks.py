"""Decide which marked samples are spikes. Samples are decided in order, so the output is in order."""

import math

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import as_int, inline
from synchroscope.detectors._kernel.filter import is_valid
from synchroscope.detectors._kernel.glitches import TAIL_SIGMAS
from synchroscope.detectors._kernel.simd import to_bits
from synchroscope.detectors._kernel.state import (
    BEYOND,
    DetectorState,
    SampleRings,
    is_beyond,
    lowest,
    of_channel,
    raw_slot,
    slot,
    tile_and_lane,
    voltage,
)
from synchroscope.detectors._kernel.wells import is_in_glitch, well_of
from synchroscope.detectors._setup.groups import Lists
from synchroscope.detectors._setup.plan import Method, Plan

# The high-pass gives a spike a rebound, which can be the larger lobe, and then a third lobe. These are the
# most that each reaches, relative to the lobe before it.
REBOUND = 2.0
THIRD_LOBE = 0.5
FADE = 0.1
"""What is left of the third lobe after half of `Plan.echo` more. A large spike's still passes the level."""
CLEARANCE = 0.6
"""By this share of the level, a second spike must stand out from the third lobe of the first."""


@inline()
def _baseline(s: DetectorState, c: int) -> float:
    """What lies midway between the lower and the upper level."""
    return of_channel(s, "mean", c) if s.plan.relative else 0.0


@inline()
def _size(s: DetectorState, sample: int, c: int) -> float:
    """How far a marked sample is out, in the direction of its level."""
    y = voltage(s.trace, sample, c)
    if s.plan.negative and s.plan.positive:
        return abs(y - _baseline(s, c))
    return y if s.plan.positive else -y


@inline()
def _is_held(s: DetectorState, now: int, c: int) -> bool:
    """Whether the raw signal has stayed at one value for `Plan.held` samples up to `now`."""
    k, lane = tile_and_lane(c)
    for back in range(s.plan.held):
        raw = s.trace.raw[k]
        if raw[raw_slot(s.trace, now - back), lane] != raw[raw_slot(s.trace, now - back - 1), lane]:
            return False
    return True


@inline()
def _is_usable(s: DetectorState, sample: int, c: int) -> bool:
    """False for a channel that is muted, or has shown a fault from `sample` up to the decision on it."""
    (k, lane), now = tile_and_lane(c), sample + s.plan.delay
    if now <= s.clock[0]["final_sample"]:
        is_invalid = to_bits(~is_valid(s, as_int(k), now)) >> as_int(lane) & 1
        if is_invalid or (_is_held(s, now, c) and of_channel(s, "loud", c) < math.inf):
            s.tiles[k]["stuck"][lane] = 1
    return of_channel(s, "stuck", c) == 0 and of_channel(s, "muted", c) == 0


@inline()
def _is_top(s: DetectorState, sample: int, c: int) -> bool:
    """A local extremum away from the levels. Of a plateau, the first sample."""
    y = voltage(s.trace, sample, c)
    before, after = voltage(s.trace, sample - 1, c), voltage(s.trace, sample + 1, c)
    if s.plan.positive and not (s.plan.negative and y < _baseline(s, c)):
        return before < y >= after
    return before > y <= after


@inline()
def _beaten_by(s: DetectorState, sample: int, c: int, rival: int) -> bool:
    """Of equal peaks the earliest wins, then the one on the lowest channel."""
    size, is_trough = _size(s, sample, c), voltage(s.trace, sample, c) < 0
    for other in range(sample - s.plan.reach, sample + s.plan.reach + 1):
        if is_beyond(s.trace, other, rival):
            other_size = _size(s, other, rival)
            if s.plan.echo and other != sample and is_trough != (voltage(s.trace, other, rival) < 0):
                other_size *= REBOUND if other < sample else 1 / REBOUND
            first = other < sample or (other == sample and rival < c)
            if other_size > size or (other_size == size and first):
                return True
    return False


@inline()
def _beaten_among(s: DetectorState, sample: int, c: int, lists: Lists, index: int) -> bool:
    for i in range(lists.start[index], lists.start[index + 1]):
        rival = as_int(lists.items[i])
        if _beaten_by(s, sample, c, rival) and _is_usable(s, sample, rival):
            return True
    return False


@inline()
def _level(s: DetectorState, c: int, y: float) -> float:
    return -of_channel(s, "low", c) if y < 0 else of_channel(s, "high", c)


@inline()
def _rides_a_tail(s: DetectorState, sample: int, c: int) -> bool:
    """Just after a glitch, the rest of its tail could lift noise over the level."""
    end: int = well_of(s, c)["glitch_end"]
    y, margin = voltage(s.trace, sample, c), TAIL_SIGMAS * of_channel(s, "noise", c)
    return end > 0 and sample - end < s.plan.echo // 2 and abs(y) < _level(s, c, y) + margin


@inline()
def _is_echo(s: DetectorState, sample: int, c: int, last: np.void) -> bool:
    """Whether a peak is only a later lobe of the last peak of a train, or of a channel."""
    y, since, lobe = voltage(s.trace, sample, c), sample - last["peak_at"], s.plan.echo // 2
    if since >= 2 * s.plan.echo:
        return False
    if since < lobe and (y < 0) != (last["amplitude"] < 0):
        first_lobe: float = last["amplitude"]
        return abs(y) < REBOUND * abs(first_lobe)
    unexplained = abs(y) - CLEARANCE * _level(s, c, y)
    share, fade = -math.copysign(THIRD_LOBE, y), FADE ** (1 / lobe)
    for age in range(1, s.plan.echo + 1):
        if age > lobe:
            share *= fade
        if unexplained < max(0.0, share * voltage(s.trace, sample - age, c)):
            return True
    return False


@inline()
def _fits_window(plan: Plan, trace: SampleRings, sample: int, c: int) -> bool:
    """The static detector's limits on size, and on the time spent past the level."""
    peak = voltage(trace, sample, c)
    width = 1
    for direction in (-1, 1):
        for step in range(1, max(plan.min_width, plan.max_width) + 1):
            other = sample + direction * step
            if not is_beyond(trace, other, c) or (voltage(trace, other, c) < 0) != (peak < 0):
                break
            width += 1
    narrow = plan.max_width == 0 or width <= plan.max_width
    return narrow and width >= plan.min_width and abs(peak) <= plan.max_size


@inline(forceinline=False)
def _consider(s: DetectorState, sample: int, c: int) -> None:
    plan, trace, channel = s.plan, s.trace, s.channels[c]
    if plan.once_per_excursion:
        if sample - channel["beyond_at"] > plan.quiet:
            channel["armed"] = voltage(trace, sample - 1, c) <= of_channel(s, "high", c)
        channel["beyond_at"] = sample
        if not channel["armed"]:
            return
    index = as_int(s.groups.train[c])
    train = s.trains[index]
    if plan.method != Method.CROSSING.value and not _is_top(s, sample, c):
        return
    if sample <= channel["tail_until"] or _rides_a_tail(s, sample, c) or not _is_usable(s, sample, c):
        return
    members, neighbours = s.groups.members, s.groups.neighbours
    if _beaten_among(s, sample, c, members, index) or _beaten_among(s, sample, c, neighbours, c):
        # The spike may go to another train, and its later lobes must not then count as spikes of this one.
        if well_of(s, c)["has_neighbours"] and not _is_echo(s, sample, c, channel):
            channel["peak_at"], channel["amplitude"] = sample, voltage(trace, sample, c)
        return
    if _is_echo(s, sample, c, train) or _is_echo(s, sample, c, channel):
        return
    # A peak in the dead time or outside the window is remembered too, or its lobes would be taken for spikes.
    train["peak_at"], train["amplitude"], channel["armed"] = sample, voltage(trace, sample, c), False
    if sample - train["spike_at"] >= plan.dead and _fits_window(plan, trace, sample, c):
        train["spike_at"] = sample
        _insert(s, sample, c, index)


@inline()
def _insert(s: DetectorState, sample: int, c: int, train: int) -> None:
    spikes, i = s.output.spikes, s.clock[0]["n_found"]
    s.clock[0]["n_found"] += 1
    while i > 0 and spikes[i - 1]["sample"] == sample and spikes[i - 1]["train"] > train:
        spikes[i] = spikes[i - 1]
        i -= 1
    spike = spikes[i]
    spike["sample"], spike["channel"], spike["train"] = sample, c, train
    spike["amplitude"] = voltage(s.trace, sample, c)


@inline()
def decide(s: DetectorState, sample: int) -> None:
    clock, row = s.clock[0], slot(s.trace, sample)
    if sample < 0 or clock["n_glitching"] == len(s.wells):
        return
    if sample == clock["final_sample"] and s.plan.method != Method.CROSSING.value:
        return  # With nothing after it, it is not known to be a peak.
    for word in range(s.trace.words.shape[2]):
        bits = s.trace.words[row, BEYOND, word]
        while bits:
            c = lowest(word, bits)
            if not is_in_glitch(s, c, sample):
                _consider(s, sample, c)
            bits &= bits - 1


@inline()
def release(s: DetectorState, end: int) -> None:
    """Count as ready the spikes whose waveform, if one is wanted, is in the ring by now."""
    clock, spikes = s.clock[0], s.output.spikes
    while clock["n_ready"] < clock["n_found"] and spikes[clock["n_ready"]]["sample"] + s.plan.after < end:
        if s.plan.after:
            _cut_waveform(s, spikes[clock["n_ready"]], s.output.waveforms[clock["n_ready"]])
        clock["n_ready"] += 1


@inline()
def _cut_waveform(s: DetectorState, spike: np.void, waveform: NDArray[np.float32]) -> None:
    members, first = s.groups.members, spike["sample"] - s.plan.before
    for wire in range(waveform.shape[0]):
        member = members.start[spike["train"]] + wire
        is_there = member < members.start[spike["train"] + 1]
        for i in range(waveform.shape[1]):
            waveform[wire, i] = (
                voltage(s.trace, first + i, as_int(members.items[member])) if is_there else 0.0
            )
