"""The common references. The average and the median take the same signal from every channel.

The regression gives each channel its own gain. Channel c of a reference group holds y_c = g_c m + its own
signal. On each sample the common signal m is the median of y_c / g_c, and g_c m is subtracted. Once a block
the gains move towards their least-squares fit.

A volley moves the median too, but leaves the channels far from g_c m. On such a sample, no more is subtracted
than the common signal's size just before can account for, and nothing is learnt.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import inline
from synchroscope._steps import step
from synchroscope.detectors._kernel.filter import is_valid
from synchroscope.detectors._kernel.noise import LOUD_SIGMAS, MEAN_ABS, TINY
from synchroscope.detectors._kernel.simd import (
    LANES,
    MOST_SORTED,
    Mask,
    add_up,
    count_bits,
    get,
    larger,
    median,
    put,
    smaller,
    sort_lanes,
    sorted_median,
    spread,
    to_bits,
    where,
)
from synchroscope.detectors._kernel.state import (
    DetectorState,
    aligned,
    is_healthy,
    of_channel,
    slot,
    tile_and_lane,
    voltage,
)
from synchroscope.detectors._setup.groups import Lists
from synchroscope.detectors._setup.plan import LEARNING_BLOCKS

ORDINARY_SPREAD = 1.4 * MEAN_ABS
"""In noise levels: the most that noise alone leaves of |y_c / g_c - m|, on average over a group."""
DOMINANCE = 3.0
"""A common signal this many times the spread around it is no volley."""
VOLLEY_LIMIT = 3.0
"""In a volley, m is cut to this many times its RMS over the last `RECENT_BLOCKS`."""
RECENT_BLOCKS = 5
LEARNING_SIGMAS = (1.5, 20.0)
"""A smaller common signal tells nothing of the gains. A larger one counts as if it were this large."""
MEMORY_BLOCKS = 250
"""Of samples that were learnt from, so that the gains outlast any quiet stretch."""
PRIOR = 100.0
"""The first gains of 1 weigh as much as a common signal with this sum of squares, in noise levels."""
MIN_VOTING_GAIN, MAX_GAIN = 0.3, 8.0

GROUP = np.dtype(
    [
        ("n_voters", np.int64),
        ("noise", np.float64),  # The mean of noise / gain over its voters; 0 while that is unknown.
        ("power", np.float64),  # The recent mean square of m, outside volleys.
        ("volley", np.float64),  # The largest spread of a volley, which fades within a block or so.
        ("weight", np.float64),  # The fading weighted sum of m^2, over the samples that were learnt from.
        ("has_learnt", np.bool_),  # In this block.
    ],
    align=True,
)

VOTER = np.dtype([("channel", np.uint32), ("inverse_gain", np.float32)])
"""A channel that has a say in the median."""


@step
def subtract_average(s: DetectorState, start: int, end: int) -> None:
    for now in range(start, end):
        count, total = 0, spread(0.0)
        for k in range(len(s.tiles)):
            healthy = counts_in_reference(s, k, now)
            total = total + where(healthy, get(s.trace.y[k, slot(s.trace, now)]), 0.0)
            count += count_bits(to_bits(healthy))
        _subtract(s, now, add_up(total, s.scratch) / count if count > 1 else 0.0)


@step
def subtract_median(s: DetectorState, start: int, end: int) -> None:
    for now in range(start, end):
        count, values = 0, s.scratch
        for k in range(len(s.tiles)):
            y, bits = s.trace.y[k, slot(s.trace, now)], to_bits(counts_in_reference(s, k, now))
            for lane in range(LANES):
                values[count] = y[lane]
                count += bits >> lane & 1
        _subtract(s, now, median(values[:count]) if count > 1 else 0.0)


@inline()
def counts_in_reference(s: DetectorState, k: int, now: int) -> Mask:
    return (get(s.tiles[k]["state"]) == 0) & is_valid(s, k, now)


@inline()
def _subtract(s: DetectorState, now: int, common: float) -> None:
    row, y = slot(s.trace, now), s.trace.y
    s.trace.common[row, 0] = common
    for k in range(len(s.tiles)):
        put(y[k, row], get(y[k, row]) - common)


class Regression(NamedTuple):
    """The gains are in `DetectorState.channels`, and m is in `SampleRings.common`."""

    state: DetectorState
    members: Lists
    voters: NDArray[np.void]
    """Each group's come first in its part of this array, which is divided as `members.items` is."""
    groups: NDArray[np.void]
    scores: NDArray[np.float32]
    """Each channel's weighted sum of m (y - g m) in this block."""
    votes: NDArray[np.float32]
    """`(voters, samples)`: y / g of a small group, on as many samples as there are lanes."""
    medians: NDArray[np.float64]
    spreads: NDArray[np.float32]
    """Of one group on those samples. The latter are sums over its voters."""


def allocate_regression(s: DetectorState, members: list[list[int]]) -> Regression:
    lists = Lists.pack(members)
    voters, groups = np.zeros(len(lists.items), VOTER), np.zeros(len(members), GROUP)
    scores, votes = np.zeros(len(s.channels), np.float32), aligned((MOST_SORTED, LANES), np.float32)
    return Regression(s, lists, voters, groups, scores, votes, np.zeros(LANES), np.zeros(LANES, np.float32))


@inline()
def _learn(r: Regression, index: int, now: int, m: float) -> None:
    s, group = r.state, r.groups[index]
    noise = group["noise"]
    weighted = m * min(1.0, (LEARNING_SIGMAS[1] * noise / m) ** 2)
    limit = 3 * noise + abs(m)  # So that a spike cannot pull its channel's gain far.
    for c in r.members.items[r.members.start[index] : r.members.start[index + 1]]:
        rest = voltage(s.trace, now, c) - s.channels[c]["gain"] * m
        r.scores[c] += weighted * min(max(rest, -limit), limit)
    group["weight"] += weighted * m - group["weight"] / (MEMORY_BLOCKS * s.plan.block)
    group["has_learnt"] = True


@inline(fastmath={"reassoc", "nnan", "nsz"})
def _spread(values: NDArray[np.float32], middle: float, limit: float) -> float:
    """The sum of the distances from `middle`, to which a spike on one channel adds at most `limit`."""
    total = np.float32(0)
    for i in range(len(values)):
        total += min(abs(values[i] - np.float32(middle)), np.float32(limit))
    return float(total)


@inline()
def _vote_in_turn(r: Regression, voters: NDArray[np.void], loud: float, first: int, n: int) -> None:
    """Find `medians` and `spreads` of `n` samples."""
    s, values = r.state, r.state.scratch[: len(voters)]
    for i in range(n):
        for row in range(len(voters)):
            k, lane = tile_and_lane(voters[row]["channel"])
            values[row] = s.trace.y[k, slot(s.trace, first + i), lane] * voters[row]["inverse_gain"]
        m = r.medians[i] = median(values)
        r.spreads[i] = _spread(values, m, max(loud, abs(m)))


@inline()
def _vote_at_once(r: Regression, voters: NDArray[np.void], loud: float, first: int, n: int) -> None:
    """The same for a small group, with a sample in each lane."""
    s, votes = r.state, r.votes[: len(voters)]
    for row in range(len(voters)):
        (k, lane), inverse_gain = tile_and_lane(voters[row]["channel"]), voters[row]["inverse_gain"]
        for i in range(n):
            votes[row, i] = s.trace.y[k, slot(s.trace, first + i), lane] * inverse_gain
    sort_lanes(votes)
    for i in range(LANES):
        r.spreads[i] = r.medians[i] = sorted_median(votes, i, len(votes))
    m, total = get(r.spreads), spread(0.0)
    for row in range(len(votes)):
        total = total + smaller(abs(get(votes[row]) - m), larger(abs(m), loud))
    put(r.spreads, total)


@inline()
def _common(r: Regression, index: int, now: int, m: float, spread: float) -> float:
    s, group = r.state, r.groups[index]
    noise = group["noise"]
    is_volley = noise > 0 and spread > max(ORDINARY_SPREAD * noise, abs(m) / DOMINANCE)
    # The rebounds of a volley's spikes are slow, and so alike enough to pass for a common signal.
    group["volley"] = max(group["volley"] * (1 - 1 / s.plan.block) + TINY, spread * is_volley)
    if is_volley or group["volley"] > max(ORDINARY_SPREAD * noise, abs(m) / DOMINANCE):
        limit = VOLLEY_LIMIT * math.sqrt(group["power"])
        return min(max(m, -limit), limit)
    group["power"] += (m * m + TINY - group["power"]) / (RECENT_BLOCKS * s.plan.block)
    if abs(m) > LEARNING_SIGMAS[0] * noise > 0:
        _learn(r, index, now, m)
    return m


@inline()
def _move_gains(r: Regression, index: int) -> None:
    """The healthy channels' gains keep a mean size of 1, which fixes the scale of m."""
    s, group, n_healthy, total = r.state, r.groups[index], 0, 0.0
    for c in r.members.items[r.members.start[index] : r.members.start[index + 1]]:
        channel = s.channels[c]
        if is_healthy(s, c):
            change = r.scores[c] / (group["weight"] + PRIOR * group["noise"] ** 2)
            channel["gain"] = min(max(channel["gain"] + change, -MAX_GAIN), MAX_GAIN)
            n_healthy, total = n_healthy + 1, total + abs(channel["gain"])
        r.scores[c] = 0
    for c in r.members.items[r.members.start[index] : r.members.start[index + 1]]:
        if is_healthy(s, c) and total:
            s.channels[c]["gain"] *= n_healthy / total
    group["has_learnt"] = False


@inline()
def _choose_voters(r: Regression, index: int) -> None:
    s, group, n_voters, n_known, total_noise = r.state, r.groups[index], 0, 0, 0.0
    for c in r.members.items[r.members.start[index] : r.members.start[index + 1]]:
        gain = s.channels[c]["gain"]
        if is_healthy(s, c) and gain > MIN_VOTING_GAIN:
            voter = r.voters[r.members.start[index] + n_voters]
            voter["channel"], voter["inverse_gain"] = c, 1 / gain
            n_voters += 1
            if of_channel(s, "age", c) >= LEARNING_BLOCKS:
                n_known, total_noise = n_known + 1, total_noise + of_channel(s, "noise", c) / gain
    group["n_voters"], group["noise"] = n_voters, total_noise / max(n_known, 1)


@inline()
def _find_common(r: Regression, index: int, first: int, n: int) -> None:
    trace, group, start = r.state.trace, r.groups[index], r.members.start[index]
    voters = r.voters[start : start + group["n_voters"]]
    if len(voters) > MOST_SORTED:
        _vote_in_turn(r, voters, LOUD_SIGMAS * group["noise"], first, n)
    elif len(voters) >= 3:
        _vote_at_once(r, voters, LOUD_SIGMAS * group["noise"], first, n)
    for i in range(n):
        now, spread = first + i, r.spreads[i] / len(voters)
        common = _common(r, index, now, r.medians[i], spread) if len(voters) >= 3 else 0.0
        trace.common[slot(trace, now), index] = common


@step
def regress_out(r: Regression, start: int, end: int) -> None:
    s = r.state
    if start % s.plan.block == 0:
        for index in range(len(r.groups)):
            if r.groups[index]["has_learnt"]:
                _move_gains(r, index)
            _choose_voters(r, index)
    for index in range(len(r.groups)):
        for first in range(start, end, LANES):
            _find_common(r, index, first, min(LANES, end - first))
    for now in range(start, end):
        row = slot(s.trace, now)
        common = s.trace.common[row]
        for c in range(len(s.channels)):
            s.scratch[c] = s.channels[c]["gain"] * common[s.channels[c]["reference_group"]]
        for k in range(len(s.tiles)):
            put(s.trace.y[k, row], get(s.trace.y[k, row]) - get(s.scratch[k * LANES :]))
