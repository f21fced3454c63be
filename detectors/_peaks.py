"""Decide which marked samples are spikes. Samples are decided in order, so the output is in order."""

import math

import numpy as np

from ._glitch import TAIL_SIGMAS
from ._jit import inline
from ._lanes import LANES
from ._layout import Lists
from ._plan import MIN_HELD, Plan, Rule
from ._state import BEYOND, INVALID, REPEAT, State, Trace
from ._trace import lowest, marked, slot, voltage

# The high-pass gives a spike a rebound, which can be the larger lobe, and then a third lobe. These are the
# most that each reaches, relative to the lobe before it.
REBOUND = 2.0
THIRD_LOBE = 0.5
FADE = 0.1
"""What is left of the third lobe after half of `Plan.echo` more. A large spike's still passes the level."""
CLEARANCE = 0.6
"""By this share of the level, a second spike must stand out from the third lobe of the first."""


@inline()
def _size(s: State, sample: int, c: int) -> float:
    """How far a marked sample is out, in the direction of its level."""
    plan, y = s.plan, voltage(s.trace, sample, c)
    if plan.negative and plan.positive:
        return abs(y - float(s.tiles[c // LANES]["mean"][c % LANES]) if plan.relative else y)
    return y if plan.positive else -y


@inline()
def _usable(s: State, sample: int, c: int) -> bool:
    """False for a channel that is muted, or has shown a fault from `sample` up to the decision on it."""
    tile, lane, now = s.tiles[c // LANES], c % LANES, sample + s.plan.delay
    run, held = 0, max(min(s.plan.delay, s.plan.block), MIN_HELD)
    while run < held and marked(s.trace, REPEAT, now - run, c):
        run += 1
    if marked(s.trace, INVALID, now, c) or (run == held and tile["loud"][lane] < math.inf):
        tile["stuck"][lane] = 1
    return not (tile["stuck"][lane] or tile["muted"][lane])


@inline()
def _is_top(s: State, sample: int, c: int) -> bool:
    """A local extremum away from the levels. Of a plateau, the first sample."""
    y, before, after = (
        voltage(s.trace, sample, c),
        voltage(s.trace, sample - 1, c),
        voltage(s.trace, sample + 1, c),
    )
    if s.plan.positive and not (
        s.plan.negative and y < s.tiles[c // LANES]["mean"][c % LANES] * s.plan.relative
    ):
        return before < y >= after
    return before > y <= after


@inline()
def _beaten_by(s: State, sample: int, c: int, rival: int) -> bool:
    """Of equal peaks the earliest wins, then the one on the lowest channel."""
    size, is_trough = _size(s, sample, c), voltage(s.trace, sample, c) < 0
    for other in range(sample - s.plan.reach, sample + s.plan.reach + 1):
        if marked(s.trace, BEYOND, other, rival):
            other_size = _size(s, other, rival)
            if s.plan.echo and other != sample and is_trough != (voltage(s.trace, other, rival) < 0):
                other_size *= REBOUND if other < sample else 1 / REBOUND
            first = other < sample or (other == sample and rival < c)
            if other_size > size or (other_size == size and first):
                return True
    return False


@inline()
def _beaten_among(s: State, sample: int, c: int, lists: Lists, index: int) -> bool:
    for i in range(lists.start[index], lists.start[index + 1]):
        rival = lists.items[i]
        if _beaten_by(s, sample, c, rival) and _usable(s, sample, rival):
            return True
    return False


@inline()
def _level(s: State, c: int, y: float) -> float:
    tile = s.tiles[c // LANES]
    return float(-tile["low"][c % LANES] if y < 0 else tile["high"][c % LANES])


@inline()
def _rides_a_tail(s: State, sample: int, c: int) -> bool:
    """Just after a glitch, the rest of its tail could lift noise over the level."""
    end, y = s.clock[0]["glitch_end"], voltage(s.trace, sample, c)
    margin = TAIL_SIGMAS * s.tiles[c // LANES]["noise"][c % LANES]
    return bool(end > 0 and sample - end < s.plan.echo // 2 and abs(y) < _level(s, c, y) + margin)


@inline()
def _is_echo(s: State, sample: int, c: int, train: np.void) -> bool:
    """Whether a peak is only a later lobe of the train's last peak."""
    y, since, lobe = voltage(s.trace, sample, c), sample - train["peak_at"], s.plan.echo // 2
    if since >= 2 * s.plan.echo:
        return False
    if since < lobe and (y < 0) != (train["amplitude"] < 0):
        return bool(abs(y) < REBOUND * abs(train["amplitude"]))
    unexplained = abs(y) - CLEARANCE * _level(s, c, y)
    share, fade = -math.copysign(THIRD_LOBE, y), FADE ** (1 / lobe)
    for age in range(1, s.plan.echo + 1):
        if age > lobe:
            share *= fade
        if unexplained < max(0.0, share * voltage(s.trace, sample - age, c)):
            return True
    return False


@inline()
def _fits_window(plan: Plan, trace: Trace, sample: int, c: int) -> bool:
    """The static detector's limits on size, and on the time spent past the level."""
    peak = voltage(trace, sample, c)
    width = 1
    for direction in (-1, 1):
        for step in range(1, max(plan.min_width, plan.max_width) + 1):
            other = sample + direction * step
            if not marked(trace, BEYOND, other, c) or (voltage(trace, other, c) < 0) != (peak < 0):
                break
            width += 1
    narrow = plan.max_width == 0 or width <= plan.max_width
    return bool(narrow and width >= plan.min_width and abs(peak) <= plan.max_size)


@inline()
def _consider(s: State, sample: int, c: int) -> None:
    plan, trace, channel = s.plan, s.trace, s.channels[c]
    if plan.once_per_excursion:
        if sample - channel["beyond_at"] > plan.quiet:
            channel["armed"] = voltage(trace, sample - 1, c) <= s.tiles[c // LANES]["high"][c % LANES]
        channel["beyond_at"] = sample
        if not channel["armed"]:
            return
    index = s.layout.train[c]
    train = s.trains[index]
    if plan.rule != Rule.CROSSING.value and not _is_top(s, sample, c):
        return
    if sample <= channel["tail_until"] or _rides_a_tail(s, sample, c) or not _usable(s, sample, c):
        return
    if _beaten_among(s, sample, c, s.layout.members, index) or _beaten_among(
        s, sample, c, s.layout.neighbours, c
    ):
        return
    if _is_echo(s, sample, c, train):
        return
    # A peak in the dead time or outside the window is remembered too, or its lobes would be taken for spikes.
    train["peak_at"], train["amplitude"], channel["armed"] = sample, voltage(trace, sample, c), False
    if sample - train["spike_at"] >= plan.dead and _fits_window(plan, trace, sample, c):
        train["spike_at"] = sample
        _insert(s, sample, c, index)


@inline()
def _insert(s: State, sample: int, c: int, train: int) -> None:
    spikes, i = s.output.spikes, s.clock[0]["n_found"]
    s.clock[0]["n_found"] += 1
    while i > 0 and spikes[i - 1]["sample"] == sample and spikes[i - 1]["train"] > train:
        spikes[i] = spikes[i - 1]
        i -= 1
    spike = spikes[i]
    spike["sample"], spike["channel"], spike["train"] = sample, c, train
    spike["amplitude"] = voltage(s.trace, sample, c)


@inline()
def decide(s: State, sample: int) -> None:
    clock, row = s.clock[0], slot(s.trace, sample)
    if sample < clock["glitch_end"] or clock["glitch_since"] >= 0:
        return
    if sample == clock["final_sample"] and s.plan.rule != Rule.CROSSING.value:
        return  # With nothing after it, it is not known to be a peak.
    for word in range(s.trace.words.shape[2]):
        bits = s.trace.words[row, BEYOND, word]
        while bits:
            _consider(s, sample, lowest(word, bits))
            bits &= bits - 1


@inline()
def complete(s: State, now: int) -> None:
    """Release the spikes whose waveform, if one is wanted, is in the ring by now."""
    plan, clock, members = s.plan, s.clock[0], s.layout.members
    while clock["n_ready"] < clock["n_found"]:
        spike = s.output.spikes[clock["n_ready"]]
        if spike["sample"] + plan.after > now:
            return
        if plan.after:
            waveform = s.output.waveforms[clock["n_ready"]]
            channels = members.items[members.start[spike["train"]] : members.start[spike["train"] + 1]]
            first = spike["sample"] - plan.before
            for wire in range(waveform.shape[0]):
                for i in range(waveform.shape[1]):
                    waveform[wire, i] = (
                        voltage(s.trace, first + i, channels[wire]) if wire < len(channels) else 0
                    )
        clock["n_ready"] += 1
