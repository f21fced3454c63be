"""The SPIKE profiles of one train, n, with all others, m.

S = (S_n v_m + S_m v_n) * 2 / (v_n + v_m)^2 for intervals v, where S_n runs straight from the distance
of n's previous spike to that of its following spike, each taken to the nearest spike of m.

A distance to a silent train may not be final. It is always finite, and its weight is 0.
"""

import math

from ._input import Floats
from ._intervals import is_start, opening_spike_s
from ._jit import kernel
from ._sweep_state import LINE, Interval, Queue, Sweep, greater, inlined, lesser, plus


@inlined
def spike_jump(sweep: Sweep, i: int, old: Interval, new: Interval) -> tuple[float, float]:
    """How the sum over the pairs and its slope change as entry `i` moves its train from `old` to `new`."""
    _measure_theirs(sweep, i, old, new)
    if new.interval_s > 0:
        hop = sweep.queue.hop[i]
        _measure_own_following(sweep, new.following_s, i + 1, i + hop if hop else sweep.status[0].size)
        if old.interval_s == 0:
            _announce_return(sweep, sweep.queue.train[i])
    if sweep.status[0].keeps_pairs:
        return _exchange_pieces(sweep, i, old, new, True)
    return _exchange_pieces(sweep, i, old, new, False)


@inlined
def spike_share(sweep: Sweep, n: int, own: Interval, time_s: float, open_s: Floats) -> tuple[float, float]:
    """The S_n terms of train `n`'s pairs at `time_s`, and their slope.

    `open_s` gets that term's integral over each unfinished piece.
    """
    status, lanes = sweep.status[0], sweep.lanes
    stop = sweep.trains[n].following_serial - status.n_dropped
    _measure_own_following(sweep, own.following_s, status.cursor, stop)
    previous_s, following_s = sweep.pairs.own_previous_s[n], sweep.pairs.own_following_s
    since_s = greater(own.previous_s, status.start_s)
    progress = own.lead + (time_s - own.previous_s) * own.ramp_hz
    total = total_slope = 0.0
    for m in range(len(open_s)):
        weight = lanes.interval_s[m] * _norm(own.interval_s, lanes.interval_s[m])
        rise_s = following_s[m] - previous_s[m]
        y, slope = weight * (previous_s[m] + rise_s * progress), weight * rise_s * own.ramp_hz
        total, total_slope = plus(total, y), plus(total_slope, slope)
        open_s[m] = _area(y, slope, time_s - greater(since_s, lanes.previous_s[m]))
    return total, total_slope


@inlined
def _norm(own_s: float, their_s: float) -> float:
    """2 / (v_n + v_m)^2, or 0 if either train is silent."""
    total_s = own_s + their_s
    return _pick(their_s > 0, _pick(own_s > 0, 2.0, 0.0) / (total_s * total_s), 0.0)


@inlined
def _area(y_end: float, slope: float, length_s: float) -> float:
    return length_s * (y_end - slope * length_s / 2)


@inlined
def _nearer(time_s: float, one_s: float, other_s: float) -> float:
    return lesser(abs(time_s - one_s), abs(time_s - other_s))


# Pasted into its caller, which so gets one loop for each value of `keeps_pairs`.
@kernel(inline="always")
def _exchange_pieces(
    sweep: Sweep, i: int, old: Interval, new: Interval, keeps_pairs: bool
) -> tuple[float, float]:
    lanes, pairs = sweep.lanes, sweep.pairs
    n, time_s = sweep.queue.train[i], sweep.queue.time_s[i]
    since_s = greater(old.previous_s, sweep.status[0].start_s)
    own_previous_s, own_following_s = pairs.own_previous_s[n], pairs.own_following_s
    their_previous_s, their_following_s = pairs.their_previous_s[n], pairs.their_following_s[n]
    integral_s = pairs.integral_s[n * keeps_pairs]
    jump = slope_jump = 0.0
    for m in range(len(own_previous_s)):
        age_s = time_s - lanes.previous_s[m]
        here_s = lesser(age_s, abs(lanes.following_s[m] - time_s))
        their_rise_s = their_following_s[m] - their_previous_s[m]
        their_slope = their_rise_s * lanes.ramp_hz[m]
        their_s = their_previous_s[m] + their_rise_s * lanes.lead[m] + their_slope * age_s
        v = lanes.interval_s[m]

        norm, own_slope = _norm(old.interval_s, v), (here_s - own_previous_s[m]) * old.ramp_hz
        y_before = norm * (here_s * v + their_s * old.interval_s)
        slope_before = norm * (own_slope * v + their_slope * old.interval_s)

        norm, own_rise_s = _norm(new.interval_s, v), own_following_s[m] - here_s
        y_after = norm * ((here_s + own_rise_s * new.lead) * v + their_s * new.interval_s)
        slope_after = norm * (own_rise_s * new.ramp_hz * v + their_slope * new.interval_s)

        jump, slope_jump = plus(jump, y_after - y_before), plus(slope_jump, slope_after - slope_before)
        own_previous_s[m] = here_s
        if keeps_pairs:
            integral_s[m] += _area(y_before, slope_before, lesser(age_s, time_s - since_s))
    return jump, slope_jump


@inlined
def _measure_own_following(sweep: Sweep, following_s: float, first: int, stop: int) -> None:
    """Distances from `following_s`, given that the entries from `first` to `stop` are those before it.

    A train's intervals tile the stream, so all these walks together take one step for each spike and train.
    """
    lanes, queue, distances_s = sweep.lanes, sweep.queue, sweep.pairs.own_following_s
    for m in range(len(distances_s)):
        distances_s[m] = _nearer(following_s, lanes.previous_s[m], lanes.following_s[m])
    trains, times_s, next_s = queue.train[first:stop], queue.time_s[first:stop], queue.next_s[first:stop]
    for k in range(len(trains)):  # A train's last spike on the way overwrites its earlier ones.
        distances_s[trains[k]] = lesser(following_s - times_s[k], next_s[k] - following_s)


@inlined
def _measure_theirs(sweep: Sweep, i: int, old: Interval, new: Interval) -> None:
    """Distances to entry `i`'s train from the corner spikes of the trains that fired since it last did."""
    lanes, queue = sweep.lanes, sweep.queue
    their_previous_s = sweep.pairs.their_previous_s[queue.train[i]]
    their_following_s = sweep.pairs.their_following_s[queue.train[i]]

    before_s = fresh_from_s = old.previous_s
    after_s = s0 = queue.time_s[i]
    if is_start(sweep, i):
        before_s, after_s, s0, fresh_from_s = new.previous_s, new.following_s, new.previous_s, -math.inf
    elif old.lead > 0:
        fresh_from_s = -math.inf
        if old.interval_s == 0 and queue.hop[i] > 0:  # Unknown at the start, when the train was silent.
            before_s = opening_spike_s(sweep.status[0].start_s, after_s, queue.next_s[i])

    # Nearly all following spikes come before this train's sixth from now.
    s1, j = _step(queue, i)
    s2, j = _step(queue, j)
    s3, j = _step(queue, j)
    s4, j = _step(queue, j)
    s5, j = _step(queue, j)
    s6, j = _step(queue, j)
    beyond = sweep.pairs.beyond
    for m in range(len(their_previous_s)):
        p, f = lanes.previous_s[m], lanes.following_s[m]
        near_s = lesser(
            lesser(abs(f - s0), _nearer(f, s1, s2)), lesser(_nearer(f, s3, s4), _nearer(f, s5, s6))
        )
        fresh = p >= fresh_from_s
        their_previous_s[m] = _pick(fresh, _nearer(p, before_s, after_s), their_previous_s[m])
        their_following_s[m] = _pick(fresh, near_s, their_following_s[m])
        beyond[m] = fresh & (f > s6)

    for line, any_beyond in enumerate(sweep.pairs.beyond_by_line):
        if any_beyond:
            for m in range(LINE * line, LINE * (line + 1)):
                if beyond[m]:
                    their_following_s[m] = _search(queue, lanes.following_s[m], s6, j)


@inlined
def _search(queue: Queue, time_s: float, spike_s: float, i: int) -> float:
    """The distance from `time_s` to the train of entry `i`, whose spike at `spike_s` is earlier."""
    later_s = spike_s
    while later_s < time_s:
        spike_s = later_s
        later_s, i = _step(queue, i)
    return _nearer(time_s, spike_s, later_s)


@inlined
def _pick(condition: bool, a: float, b: float) -> float:
    return a if condition else b


@inlined
def _step(queue: Queue, i: int) -> tuple[float, int]:
    """The time and the entry of the same train's next spike. The entry is -1 past the last."""
    if i < 0:
        return math.inf, -1
    return queue.next_s[i], i + queue.hop[i] if queue.hop[i] else -1


@inlined
def _announce_return(sweep: Sweep, n: int) -> None:
    """Tell the other trains their distance to `n`, which was not known while it was silent."""
    lanes, pairs = sweep.lanes, sweep.pairs
    for m in range(sweep.status[0].n_trains):
        if lanes.interval_s[m] > 0 and lanes.lead[m] == 0:
            pairs.own_previous_s[m, n] = pairs.their_previous_s[n, m]
