"""Report the stretches in which noise, and not cells, causes the spikes on a set of channels.

Each event is judged as its spike is decided, so nothing is delayed. Noise that causes no spikes is let be.
One event proves little, so each set keeps a fading tally of its recent ones.

Noise that has lasted a few milliseconds is known by its background: that has risen, and most spikes do not
stand out from it. Before then, it is known by events that are no spikes: their first lobes have the wrong
sign, the reference made them, they swing on alike, they begin all at once, or they are copies of one another.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import as_int, inline
from synchroscope._steps import step
from synchroscope.detectors._kernel.state import (
    LONG_AGO,
    LOUD,
    DetectorState,
    is_healthy,
    lowest,
    of_channel,
    slot,
)
from synchroscope.detectors._kernel.wells import is_in_glitch
from synchroscope.detectors._setup.groups import Geometry, Lists
from synchroscope.detectors._stages.copies import has_copies, is_witness, swings_alike
from synchroscope.detectors._stages.spike_likeness import (
    SPIKE_SIGMAS,
    Spans,
    background_exceeds,
    centred,
    is_first_lobe,
    is_peak,
    share_before_reference,
    swing_period,
    usual_noise,
)

MAX_WITNESSES = 32
"""So many evenly spaced channels stand for a larger set, which bounds the cost of an event."""
ONSET_ROW_S, RISE_ROW_S, LASTING_ROW_S = 0.012, 0.025, 0.05
"""A row for events that are no spikes; for a risen background; and for one that follows another row."""
HOLD_S = 0.015
"""The least that a row lasts beyond a spike from a risen background."""
SPIKES_FADE_S, HABIT_FADE_S = 0.005, 20.0

RISE, RISE_MARGIN, WEAK_SHARE = 1.47, 0.6, 0.55
"""Of the background of half the channels, with a margin over the root of their number. A network burst can
add a third."""
LOCAL_RISE, LOCAL_SHARE, LOCAL_WEAK_SHARE, LOCAL_WEAK = 2.2, 0.125, 0.75, 2.5
"""The like for noise on a smaller share of the channels."""
WRONG_SIGMAS = (3.5, 6.5)
"""A first lobe of the wrong sign counts for nothing at the one size, and in full at the other."""
HABIT_MARGIN = 1.3
WRONG_SHARE, WRONG_BY_ROOT = 0.2, 0.45
"""They must make this share of the first lobes, and this many times the root of the number of channels."""
OWN_SHARE = 0.4
"""The reference made a peak of which the channel itself had less."""
MADE_SHARE, MADE_BY_CHANNEL, LEAST_MADE = 0.33, 0.15, 2.5
LEAST_SWINGING = 4
AT_ONCE_SHARE, AT_ONCE_MORE, AT_ONCE_TRAINS = 0.8, 1, 8
"""This share of the channels and so many more must begin at once, and chance can do it to fewer trains."""
SPIKES_BY_TRAIN, MOST_SPIKES = 0.16, 2.5
"""Real rigs have small common clicks. One is let be until it causes so many spikes a train, or in all."""
INVOLVED_SHARE = 0.25
"""With first lobes on this share of its channels, a set has a part in what happens to the whole recording."""

TALLY = np.dtype(
    [
        ("n_channels", np.float64),
        ("well", np.int64),
        ("end", np.int64),  # Of the set's last row.
        ("odd_at", np.int64),  # Its events were no spikes.
        ("swung_at", np.int64),  # Several channels swung on alike.
        ("faded_at", np.int64),
        ("spikes", np.float64),
        ("weak", np.float64),  # Of those, the ones that did not stand out from their background.
        ("made", np.float64),  # And the ones that the reference made.
        ("first_lobes", np.float64),
        ("wrong", np.float64),  # Of those, the ones with the wrong sign.
    ]
)
HISTORY = np.dtype(
    [
        ("loud_since", np.int64),
        ("loud_at", np.int64),
        ("swung_at", np.int64),
        ("habit", np.float64),  # The size of the first lobes with the wrong sign that its cells make.
        ("habit_at", np.int64),
    ]
)


class SharedNoiseWatch(NamedTuple):
    """After the sets comes one more for each well, or for the whole recording. Those give no rows."""

    state: DetectorState
    rate_hz: float
    spans: Spans
    members: Lists
    witnesses: Lists
    sets_of: Lists
    """The sets that each channel is in."""
    positions_um: NDArray[np.float64]
    tallies: NDArray[np.void]
    channels: NDArray[np.void]
    rows: NDArray[np.int64]
    """This call's `(set, start, end)`."""


def allocate_watch(
    s: DetectorState, sets: list[list[int]], geometry: Geometry, rate_hz: float
) -> SharedNoiseWatch:
    everything = set(np.flatnonzero(s.groups.train >= 0).tolist())
    members = [sorted(everything.intersection(channels)) for channels in (*sets, *s.groups.wells.unpack())]
    wells = [set(s.channels["well"][channels].tolist()) for channels in members]
    if any(len(own) > 1 for own in wells):
        raise ValueError("a watched set has channels of several wells; watch each well apart")
    sets_of: list[list[int]] = [[] for _ in range(len(s.channels))]
    for index, channels in enumerate(members):
        for channel in channels:
            sets_of[channel].append(index)
    tallies, histories = np.zeros(len(members), TALLY), np.zeros(len(s.channels), HISTORY)
    tallies["n_channels"], tallies["well"] = list(map(len, members)), [min(own, default=0) for own in wells]
    tallies["end"] = tallies["odd_at"] = tallies["swung_at"] = LONG_AGO
    histories["loud_since"] = histories["loud_at"] = histories["swung_at"] = LONG_AGO
    return SharedNoiseWatch(
        s,
        rate_hz,
        Spans.at(rate_hz),
        Lists.pack(members),
        Lists.pack(list(map(_evenly, members))),
        Lists.pack(sets_of),
        np.zeros((0, 0)) if geometry.positions_um is None else geometry.positions_um,
        tallies,
        histories,
        np.zeros((16 * len(members), 3), np.int64),
    )


def _evenly(channels: list[int]) -> list[int]:
    n = min(len(channels), MAX_WITNESSES)
    return [channels[i * len(channels) // n] for i in range(n)]


@step
def judge_spikes(w: SharedNoiseWatch, now: int, _: int) -> None:
    """One sample at a time, after the detector's decision on it. A glitch is reported as an artifact."""
    s, clock = w.state, w.state.clock[0]
    sample = now - s.plan.delay
    if sample < 0 or clock["n_glitching"] == len(s.wells):
        return
    newest, decided = s.trace.words[slot(s.trace, now), LOUD], s.trace.words[slot(s.trace, sample), LOUD]
    for word in range(len(newest)):
        bits = newest[word]
        while bits:
            c = lowest(word, bits)
            if not is_in_glitch(s, c, sample):
                _follow_loudness(w, now, c)
            bits &= bits - 1
    for word in range(len(decided)):
        bits = decided[word]
        while bits:
            c = lowest(word, bits)
            if is_peak(s, sample, c) and not is_in_glitch(s, c, sample):
                _take_peak(w, sample, c)
            bits &= bits - 1
    spikes, i = s.output.spikes, clock["n_found"] - 1
    while i >= 0 and spikes[i]["sample"] == sample:
        _take_spike(w, sample, as_int(spikes[i]["channel"]))
        i -= 1


# Events


@inline()
def _follow_loudness(w: SharedNoiseWatch, now: int, c: int) -> None:
    """A reference would make the first spike of a volley the beginning on every channel."""
    s, history = w.state, w.channels[c]
    if not s.trace.common.shape[1] or (
        abs(centred(s, now, c) * share_before_reference(s, now, c)) > of_channel(s, "loud", c)
    ):
        if now - history["loud_at"] > w.spans.lobes:
            history["loud_since"] = now
        history["loud_at"] = now


@inline()
def _fade(w: SharedNoiseWatch, tally: np.void, sample: int) -> None:
    elapsed = sample - tally["faded_at"]
    if elapsed > 0:
        slow, fast = math.exp(-elapsed / (SPIKES_FADE_S * w.rate_hz)), math.exp(-elapsed / w.spans.event)
        tally["faded_at"] = sample
        tally["spikes"] *= slow
        tally["weak"] *= slow
        tally["made"] *= slow
        tally["first_lobes"] *= fast
        tally["wrong"] *= fast


@inline(forceinline=False)
def _take_spike(w: SharedNoiseWatch, sample: int, c: int) -> None:
    s = w.state
    sigma = abs(centred(s, sample, c)) / SPIKE_SIGMAS
    is_weak = background_exceeds(s, c, sample - s.plan.history, sample, sigma)
    is_made = share_before_reference(s, sample, c) < OWN_SHARE
    for index in w.sets_of.items[w.sets_of.start[c] : w.sets_of.start[c + 1]]:
        tally = w.tallies[index]
        _fade(w, tally, sample)
        tally["spikes"] += 1
        tally["weak"] += is_weak
        tally["made"] += is_made
    _judge(w, sample, c, True, is_weak)


@inline(forceinline=False)
def _take_peak(w: SharedNoiseWatch, sample: int, c: int) -> None:
    """Any loud one, of either sign."""
    s, history = w.state, w.channels[c]
    is_own = share_before_reference(s, sample, c) > OWN_SHARE
    sets = w.sets_of.items[w.sets_of.start[c] : w.sets_of.start[c + 1]]
    if is_first_lobe(s, w.spans, sample, c):
        is_wrong = is_own and (centred(s, sample, c) > 0) == s.plan.negative
        weight = _beyond_habit(w, sample, c, sets) if is_wrong else 0.0
        for index in sets:
            _fade(w, w.tallies[index], sample)
            w.tallies[index]["first_lobes"] += 1
            w.tallies[index]["wrong"] += weight
    else:
        is_due = is_own and sample - history["swung_at"] > w.spans.event
        period = swing_period(s, w.spans, sample, c) if is_due else 0
        if not (period and share_before_reference(s, sample - period, c) > OWN_SHARE):
            return
        history["swung_at"] = sample
        for index in sets:
            tally = w.tallies[index]
            _fade(w, tally, sample)
            if sample - tally["swung_at"] > w.spans.lobes and _swing_on(w, sample, c, period, as_int(index)):
                tally["swung_at"] = sample
    _judge(w, sample, c, False, False)


@inline()
def _beyond_habit(w: SharedNoiseWatch, sample: int, c: int, sets: NDArray[np.int32]) -> float:
    """How much a first lobe of the wrong sign counts, from 0 to 1. Some cells begin so, which is learnt."""
    history, size = w.channels[c], abs(centred(w.state, sample, c)) / usual_noise(w.state, c)
    habit = history["habit"] * math.exp((history["habit_at"] - sample) / (HABIT_FADE_S * w.rate_hz))
    is_calm = True
    for index in sets:
        is_calm &= w.tallies[index]["end"] < sample
    if is_calm and size > habit:
        history["habit"], history["habit_at"] = size, sample
    excess: float = size - max(WRONG_SIGMAS[0], HABIT_MARGIN * habit)
    return min(max(excess / (WRONG_SIGMAS[1] - WRONG_SIGMAS[0]), 0.0), 1.0)


# Verdicts on a set


@inline(forceinline=False)
def _judge(w: SharedNoiseWatch, sample: int, c: int, is_spike: bool, is_weak: bool) -> None:
    """Add a row for each of the channel's sets that is noisy, unless its last row still reaches far."""
    for i in range(w.sets_of.start[c], w.sets_of.start[c + 1] - 1):
        index = as_int(w.sets_of.items[i])
        left_s = (w.tallies[index]["end"] - sample) / w.rate_hz
        if left_s < HOLD_S and is_weak and _has_risen(w, sample, index):
            _unlearn_habits(w, sample, index)
            _add_row(w, sample, index, LASTING_ROW_S if left_s > -RISE_ROW_S else RISE_ROW_S)
        elif left_s < ONSET_ROW_S / 2 and _has_set_in(w, sample, c, is_spike, index):
            _add_row(w, sample, index, ONSET_ROW_S)


@inline()
def _whole(w: SharedNoiseWatch, index: int) -> int:
    """The set of all channels of this set's well."""
    well: int = w.tallies[index]["well"]
    return len(w.tallies) - len(w.state.wells) + well


@inline()
def _has_set_in(w: SharedNoiseWatch, sample: int, c: int, is_spike: bool, index: int) -> bool:
    """Whether noise that has only just begun causes spikes. Its signs can come before the first of them."""
    whole, tally = _whole(w, index), w.tallies[index]
    is_part = tally["n_channels"] < w.tallies[whole]["n_channels"]
    is_involved = is_part and tally["first_lobes"] >= max(1.5, INVOLVED_SHARE * tally["n_channels"])
    if _are_no_spikes(w, sample, index) or (is_involved and _are_no_spikes(w, sample, whole)):
        tally["odd_at"] = sample
    if sample - tally["odd_at"] <= w.spans.event and tally["spikes"] >= 0.5:
        return True
    n_trains = w.state.wells[tally["well"]]["n_trains"]
    if tally["spikes"] < min(SPIKES_BY_TRAIN * min(tally["n_channels"], n_trains), MOST_SPIKES):
        return False
    return (
        sample - tally["swung_at"] <= w.spans.event
        or (is_involved and sample - w.tallies[whole]["swung_at"] <= w.spans.event)
        or (is_spike and (_is_copied(w, sample, c, index) or (is_part and _is_copied(w, sample, c, whole))))
    )


@inline()
def _add_row(w: SharedNoiseWatch, sample: int, index: int, length_s: float) -> None:
    """A set gives at most two in a segment."""
    clock, tally = w.state.clock[0], w.tallies[index]
    row = w.rows[clock["n_shared_noise"]]
    row[0], row[1] = index, max(sample, tally["end"])
    row[2] = tally["end"] = row[1] + round(length_s * w.rate_hz)
    clock["n_shared_noise"] += 1
    clock["stage_is_full"] |= clock["n_shared_noise"] + 2 * len(w.tallies) > len(w.rows)


@inline()
def _unlearn_habits(w: SharedNoiseWatch, sample: int, index: int) -> None:
    """Those that the noise itself taught before it was known."""
    for c in w.members.items[w.members.start[index] : w.members.start[index + 1]]:
        if sample - w.channels[c]["habit_at"] < LASTING_ROW_S * w.rate_hz:
            w.channels[c]["habit"] = 0


@inline()
def _has_risen(w: SharedNoiseWatch, sample: int, index: int) -> bool:
    s, tally = w.state, w.tallies[index]
    if tally["weak"] < WEAK_SHARE * tally["spikes"]:
        return False
    witnesses = w.witnesses.items[w.witnesses.start[index] : w.witnesses.start[index + 1]]
    margin, start = RISE_MARGIN / math.sqrt(len(witnesses)), sample - s.plan.history
    rise, rising = (
        RISE + margin,
        RISE + 3 * margin,
    )  # The latter over a quarter of the time, for a steep ramp.
    n_healthy = n_risen = n_far_risen = n_rising = 0
    for witness in witnesses:
        c = as_int(witness)
        if is_healthy(s, c):
            before_event = w.channels[c]["loud_since"] - 2 * s.plan.onset
            end = min(before_event, sample) if sample - before_event < w.spans.event else sample
            n_healthy += 1
            n_rising += background_exceeds(s, c, end - w.spans.lobes, end, rising * usual_noise(s, c))
            if background_exceeds(s, c, start, end, rise * usual_noise(s, c)):
                n_risen += 1
                n_far_risen += background_exceeds(s, c, start, end, LOCAL_RISE * usual_noise(s, c))
    is_dominated: bool = tally["weak"] >= max(LOCAL_WEAK, LOCAL_WEAK_SHARE * tally["spikes"])
    return 2 * max(n_risen, n_rising) > n_healthy or (
        is_dominated and n_far_risen >= max(2.0, LOCAL_SHARE * n_healthy)
    )


@inline(forceinline=False)
def _are_no_spikes(w: SharedNoiseWatch, sample: int, index: int) -> bool:
    """Of the set's latest events."""
    tally = w.tallies[index]
    n_channels = tally["n_channels"]
    return (
        tally["wrong"] >= max(WRONG_BY_ROOT * math.sqrt(n_channels), WRONG_SHARE * tally["first_lobes"])
        or tally["made"] >= max(LEAST_MADE, MADE_BY_CHANNEL * n_channels, MADE_SHARE * tally["spikes"])
        or _begins_at_once(w, sample, index)
    )


@inline()
def _begins_at_once(w: SharedNoiseWatch, sample: int, index: int) -> bool:
    """It takes twice as many trains on a probe, where one cell reaches several; and in a part of the
    recording, which has the whole to go by."""
    s, ages, n_healthy, n = w.state, w.state.scratch, 0, 0
    for c in w.witnesses.items[w.witnesses.start[index] : w.witnesses.start[index + 1]]:
        if is_healthy(s, c):
            ages[n] = sample - w.channels[c]["loud_since"]
            n_healthy, n = n_healthy + 1, n + (ages[n] <= w.spans.lobes)
    needed = min(n_healthy, AT_ONCE_SHARE * n_healthy + AT_ONCE_MORE)
    is_part = w.tallies[index]["n_channels"] < w.tallies[_whole(w, index)]["n_channels"]
    well = s.wells[w.tallies[index]["well"]]
    fewest = AT_ONCE_TRAINS * (2 if is_part or well["has_neighbours"] else 1)
    if n < needed or min(n_healthy, well["n_trains"]) < fewest:
        return False
    for least in ages[:n]:
        n_at_once = 0
        for age in ages[:n]:
            n_at_once += least <= age <= least + w.spans.at_once
        if n_at_once >= needed:
            return True
    return False


@inline(forceinline=False)
def _swing_on(w: SharedNoiseWatch, sample: int, c: int, period: int, index: int) -> bool:
    """Whether several channels have swung as this one, at any lag. Overlapping spikes differ on each.

    Where it takes all the channels, as on a tetrode, those that see the same cells count too.
    """
    s, n_alike, takes_all = w.state, 0, w.tallies[index]["n_channels"] <= LEAST_SWINGING
    for witness in w.witnesses.items[w.witnesses.start[index] : w.witnesses.start[index + 1]]:
        other, lag = as_int(witness), sample - w.channels[witness]["swung_at"]
        if lag <= w.spans.event and (takes_all or is_witness(s, w.positions_um, c, other)):
            n_alike += swings_alike(s, w.spans, sample, c, period, other, lag)
    return n_alike >= LEAST_SWINGING


@inline()
def _is_copied(w: SharedNoiseWatch, sample: int, c: int, index: int) -> bool:
    witnesses = w.witnesses.items[w.witnesses.start[index] : w.witnesses.start[index + 1]]
    return has_copies(w.state, w.spans, w.positions_um, sample, c, witnesses)
