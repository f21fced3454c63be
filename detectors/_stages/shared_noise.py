"""Report the stretches in which a signal that is common to a set of channels causes spikes on them.

Each spike is judged as it is decided. So nothing is delayed, and noise that causes no spikes is let be.

A spike is shared noise if most of the set's channels hold a copy of its waveform. A copy is the same at zero
lag, but for a gain and the noise of the two channels. Cells that fire a tenth of a millisecond apart are no
copies of each other. One cell does leave copies, which fade with distance. So a brief waveform counts only by
copies of like size, on channels too far away to see the same cell. One that has lasted longer than a spike
counts by any copies.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import as_int, inline
from synchroscope.detectors._kernel.stages import stage
from synchroscope.detectors._kernel.state import (
    LONG_AGO,
    DetectorState,
    is_healthy,
    of_channel,
    slot,
    voltage,
)
from synchroscope.detectors._setup.groups import Geometry, Lists

MAX_WITNESSES = 32
"""So many evenly spaced channels stand for a larger set, which bounds the cost of a spike."""
OWN_S, BRIEF_S, LASTING_S = 0.00045, 0.0007, 0.003
HOLD_S, FIRST_ROW_S, FURTHER_ROW_S = 0.015, 0.025, 0.05

ONE_CELL_UM = 80.0
"""Further from its largest channel than this, a cell is much smaller."""
NEEDED_SHARE, NEEDED_MORE = 0.35, 2.5
"""Copies are needed on this share of the channels and so many more, or on all."""
ACTIVE_SHARE = 0.68
"""And on this share of the channels that hold more than noise, as all do in a volley."""
ACTIVE_POWER = 2.5
NOISE_MARGIN = 1.5
"""A copy may differ by this many times the power of the noise, and by a `MISFIT` share of its own."""
MISFIT, LASTING_MISFIT = 0.04, 0.03
MIN_GAIN = 0.4
"""Of a copy, relative to the spike. Before a reference it is 1, since that lets only a part through."""
GAIN_RATIO = 2.4
"""Between the largest and the smallest of copies that are of like size."""
LASTING_SHARE, LASTING_SIGMAS = 0.15, 1.5
"""The least RMS before a lasting waveform's peak: of the peak in each third, and of the noise overall."""
BACKGROUND_MARGIN = 2.5


class SearchWindows(NamedTuple):
    """How many samples each reaches back from a spike's peak."""

    own: int
    """A peak before this one belongs to another event."""
    brief: int
    lasting: int
    background: int


class Search(NamedTuple):
    """A spike, and the channels on which its copies are sought."""

    sample: int
    channel: int
    others: NDArray[np.int32]
    unreferenced: bool
    """Whether they are sought in the voltage as it was before the reference."""
    windows: SearchWindows
    positions_um: NDArray[np.float64]
    """Of all channels, or with no columns."""


class SharedNoiseWatch(NamedTuple):
    """Durations are in samples."""

    state: DetectorState
    windows: SearchWindows
    hold: int
    """The least that a row lasts beyond a spike that is shared noise."""
    first_row: int
    further_row: int
    witnesses: Lists
    """The channels that stand for each set. A last list stands for the whole recording."""
    sets_of: Lists
    """The sets that each channel is in."""
    positions_um: NDArray[np.float64]
    ends: NDArray[np.int64]
    """Of each set's last row."""
    rows: NDArray[np.int64]
    """This call's `(set, start, end)`."""


def allocate_watch(
    s: DetectorState, sets: list[list[int]], geometry: Geometry, rate_hz: float
) -> SharedNoiseWatch:
    everything = set(np.flatnonzero(s.groups.train >= 0).tolist())
    used = [everything.intersection(channels) for channels in sets]
    sets_of: list[list[int]] = [[] for _ in range(len(s.channels))]
    for index, channels in enumerate(used):
        for channel in channels:
            sets_of[channel].append(index)
    # Every spike is judged against the whole recording, so a set of all channels needs no witnesses.
    witnesses = [[] if channels == everything else _evenly(channels) for channels in used]
    return SharedNoiseWatch(
        s,
        SearchWindows(
            round(OWN_S * rate_hz), round(BRIEF_S * rate_hz), round(LASTING_S * rate_hz), s.plan.history
        ),
        round(HOLD_S * rate_hz),
        round(FIRST_ROW_S * rate_hz),
        round(FURTHER_ROW_S * rate_hz),
        Lists.pack([*witnesses, _evenly(everything)]),
        Lists.pack(sets_of),
        np.zeros((0, 0)) if geometry.positions_um is None else geometry.positions_um,
        np.full(len(sets), LONG_AGO, np.int64),
        np.zeros((16 * len(sets), 3), np.int64),
    )


def _evenly(channels: set[int]) -> list[int]:
    ordered, n = sorted(channels), min(len(channels), MAX_WITNESSES)
    return [ordered[i * len(ordered) // n] for i in range(n)]


@inline(forceinline=False)
def _is_shared(w: SharedNoiseWatch, sample: int, c: int, index: int) -> bool:
    """A reference can hide noise that it lets through, and can put noise on channels that had none."""
    for view in range(2 if w.state.trace.common.shape[1] else 1):
        others = w.witnesses.items[w.witnesses.start[index] : w.witnesses.start[index + 1]]
        if _has_copies(w.state, Search(sample, c, others, view == 1, w.windows, w.positions_um)):
            return True
    return False


@inline()
def _judge(w: SharedNoiseWatch, sample: int, c: int) -> None:
    """Add a row for each set in which this spike is shared noise."""
    clock, is_judged, is_everywhere = w.state.clock[0], False, False
    for i in range(w.sets_of.start[c], w.sets_of.start[c + 1]):
        index = as_int(w.sets_of.items[i])
        end = w.ends[index]
        if sample + w.hold <= end:
            continue
        if not is_judged:
            is_judged, is_everywhere = True, _is_shared(w, sample, c, len(w.ends))
        if is_everywhere or _is_shared(w, sample, c, index):
            row, goes_on = w.rows[clock["n_shared_noise"]], sample < end + w.first_row
            row[0], row[1] = index, max(sample, end)
            row[2] = w.ends[index] = row[1] + (w.further_row if goes_on else w.first_row)
            clock["n_shared_noise"] += 1


@stage
def judge_spikes(w: SharedNoiseWatch, start: int, _: int) -> None:
    """Those that were found in this segment, in which a set gives at most one row."""
    s, clock = w.state, w.state.clock[0]
    spikes, first = s.output.spikes, clock["n_found"]
    while first and spikes[first - 1]["sample"] + s.plan.delay >= start:
        first -= 1
    for i in range(first, clock["n_found"]):
        _judge(w, spikes[i]["sample"], as_int(spikes[i]["channel"]))
    clock["stage_is_full"] |= clock["n_shared_noise"] + len(w.ends) > len(w.rows)


@inline()
def _subtracted(s: DetectorState, sample: int, c: int) -> float:
    """What the reference took from a channel."""
    channel = s.channels[c]
    return np.float64(channel["gain"] * s.trace.common[slot(s.trace, sample), channel["reference_group"]])


@inline()
def _own(s: DetectorState, sample: int, c: int) -> float:
    return voltage(s.trace, sample, c) - of_channel(s, "mean", c)


@inline()
def _other(s: DetectorState, q: Search, sample: int, c: int) -> float:
    return _own(s, sample, c) + (_subtracted(s, sample, c) if q.unreferenced else 0.0)


@inline()
def _is_witness(s: DetectorState, q: Search, c: int, must_be_far: bool) -> bool:
    """Whether a channel has a say. The spike's own counts as far."""
    if not must_be_far or c == q.channel or not is_healthy(s, c):
        return is_healthy(s, c)
    squared = 0.0
    for axis in range(q.positions_um.shape[1]):
        squared += (q.positions_um[c, axis] - q.positions_um[q.channel, axis]) ** 2
    return s.groups.train[c] != s.groups.train[q.channel] and not 0 < squared <= ONE_CELL_UM**2


@inline()
def _compare(s: DetectorState, q: Search, c: int, back: int, misfit: float) -> tuple[float, bool]:
    """The gain of the copy on a channel, or 0 if it holds none; and whether it holds more than noise."""
    xx = xy = yy = 0.0
    for sample in range(q.sample - back, q.sample + s.plan.reach + 1):
        x, y = _own(s, sample, q.channel), _other(s, q, sample, c)
        xx, xy, yy = xx + x * x, xy + x * y, yy + y * y
    n, gain = back + s.plan.reach + 1, xy / xx
    noise, copied_noise = (
        n * of_channel(s, "noise", c) ** 2,
        n * (gain * of_channel(s, "noise", q.channel)) ** 2,
    )
    is_copy = gain * xy > noise and yy - gain * xy <= NOISE_MARGIN * (noise + copied_noise) + misfit * yy
    return abs(gain) if is_copy else 0.0, yy > ACTIVE_POWER * noise


@inline()
def _had_earlier_event(s: DetectorState, q: Search, c: int) -> bool:
    earlier = later = 0.0
    for sample in range(q.sample - q.windows.lasting, q.sample - q.windows.own):
        earlier = max(earlier, abs(_own(s, sample, c)))
    for sample in range(q.sample - q.windows.own, q.sample + s.plan.reach + 1):
        later = max(later, abs(_own(s, sample, c)))
    return earlier > max(0.7 * later, 4 * of_channel(s, "noise", c))


@inline()
def _has_brief_copies(s: DetectorState, q: Search, n_witnesses: int, needed: int) -> bool:
    gains, n, n_active, is_one_hidden = s.scratch, 0, 0, False
    for c in q.others:
        if _is_witness(s, q, c, True):
            gains[n], is_active = _compare(s, q, c, q.windows.brief, MISFIT)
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


@inline()
def _has_lasted(s: DetectorState, q: Search) -> bool:
    """Whether the channel was active throughout the time before the spike, unlike before a cell's."""
    third, total = (q.windows.lasting - q.windows.brief) // 3, 0.0
    for part in range(3):
        energy, first = 0.0, q.sample - q.windows.lasting + part * third
        for sample in range(first, first + third):
            energy += _own(s, sample, q.channel) ** 2
        if energy < third * (LASTING_SHARE * _own(s, q.sample, q.channel)) ** 2:
            return False
        total += energy
    return total > 3 * third * (LASTING_SIGMAS * of_channel(s, "noise", q.channel)) ** 2


@inline()
def _follows_reference(s: DetectorState, q: Search) -> bool:
    """Whether the reference let the spike through. Then it let as much through in the time before.

    Without this, a strong common background would now and then look like a real spike by chance.
    """
    c, mm, my = q.channel, 0.0, 0.0
    for sample in range(q.sample - q.windows.brief, q.sample + s.plan.reach + 1):
        m = _subtracted(s, sample, c)
        mm, my = mm + m * m, my + m * _own(s, sample, c)
    gain, misfit, energy = my / mm, 0.0, 0.0
    for sample in range(q.sample - q.windows.background, q.sample - q.windows.brief):
        y = _own(s, sample, c)
        misfit, energy = misfit + (y - gain * _subtracted(s, sample, c)) ** 2, energy + y * y
    noise = (q.windows.background - q.windows.brief) * of_channel(s, "noise", c) ** 2
    return misfit <= max(BACKGROUND_MARGIN * noise, energy / 2)


@inline()
def _has_copies(s: DetectorState, q: Search) -> bool:
    n_far = 0
    for c in q.others:
        n_far += _is_witness(s, q, c, True)
    is_wide = n_far > 2
    n_witnesses = n_out = 0
    for c in q.others:
        if _is_witness(s, q, c, is_wide):
            n_witnesses += 1
            n_out += abs(_other(s, q, q.sample, c)) > of_channel(s, "noise", c)
    needed = min(n_witnesses, math.ceil(NEEDED_SHARE * n_witnesses + NEEDED_MORE)) if is_wide else n_witnesses
    if n_witnesses < 2 or n_out < needed - 1 or (q.unreferenced and not _follows_reference(s, q)):
        return False
    if is_wide and _has_brief_copies(s, q, n_witnesses, needed):
        return True
    if not _has_lasted(s, q):
        return False
    n_copies = 0
    for c in q.others:
        n_copies += (
            _is_witness(s, q, c, is_wide) and _compare(s, q, c, q.windows.lasting, LASTING_MISFIT)[0] > 0
        )
    return n_copies >= needed
