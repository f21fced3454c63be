"""Each train's intervals as the spikes reveal them: edges, silence, and when a profile is final."""

import math
from typing import Any

from synchroscope.measures._checks import Floats, Ints
from synchroscope.measures._distance.arithmetic import greater, inlined, lesser
from synchroscope.measures._distance.state import (
    CurrentIntervals,
    Interval,
    Queue,
    Records,
    Status,
    SweepState,
    append,
    opening_spike_s,
)

_SHORTEST_S = 1e-100  # Keeps the inverse square of an interval finite.


@inlined
def enqueue(sweep: SweepState, times_s: Floats, trains: Ints) -> None:
    """Append spikes, and link each train's latest entry to its next."""
    status, queue = sweep.status[0], sweep.queue
    for k in range(len(times_s)):
        time_s, train, i = times_s[k], sweep.trains[trains[k]], status.size + k
        queue.time_s[i], queue.train[i], queue.next_s[i], queue.hop[i] = time_s, trains[k], math.inf, 0
        latest = train.latest_serial - status.n_dropped
        if latest >= 0:
            queue.next_s[latest], queue.hop[latest] = time_s, i - latest
        train.n_spikes += 1
        train.latest_serial = i + status.n_dropped
        train.latest_interval_s = time_s - train.latest_s
        train.latest_s = time_s
        if status.is_spike:
            append(sweep.padded, trains[k], time_s, train.n_spikes == 2)
    status.size += len(times_s)


@inlined
def pad_ends(sweep: SweepState) -> None:
    """Give each train its closing auxiliary spike, with the watermark as the end of the recording."""
    status = sweep.status[0]
    for n in range(status.n_trains):
        train = sweep.trains[n]
        latest = train.latest_serial - status.n_dropped
        repeated_s = train.latest_s + train.latest_interval_s if train.n_spikes > 1 else -math.inf
        closing_s = greater(status.until_s, repeated_s)
        if latest >= 0:
            sweep.queue.next_s[latest] = closing_s
        if status.is_spike:
            append(sweep.padded, n, closing_s, False)


@inlined
def is_start(status: Status, i: int) -> bool:
    """Whether entry `i` stands for the start of the recording, not for a spike."""
    return bool(i + status.n_dropped < status.n_trains)


@inlined
def interval_from(status: Status, queue: Queue, trains: Records, i: int) -> tuple[bool, Interval]:
    """Whether the interval that entry `i` opens is certain yet, and that interval."""
    time_s, following_s, hop = queue.time_s[i], queue.next_s[i], queue.hop[i]
    previous_s, length_s, base_weight, ramps = time_s, following_s - time_s, 0.0, True
    complete = True

    if hop == 0 or is_start(status, i):
        train = trains[queue.train[i]]
        if hop > 0:
            base_weight, ramps = 1.0, False
        elif not is_start(status, i):
            ramps = False

        if hop > 0 and train.n_spikes > 1:
            second_s = queue.next_s[i + hop]
            previous_s = opening_spike_s(time_s, following_s, second_s)
            length_s = greater(length_s, second_s - following_s)
        elif not status.finished:  # Only a lower bound is known, which can prove silence.
            complete = False
            length_s = greater(length_s, status.until_s - following_s) if hop > 0 else status.until_s - time_s
        elif train.n_spikes > 1:
            length_s = greater(status.until_s - time_s, train.latest_interval_s)
        elif status.max_silence_s < math.inf:
            length_s = math.inf

    too_long = length_s > status.max_silence_s
    if too_long or length_s == 0:  # A lone spike on an edge has no interval beyond it.
        return complete or too_long, Interval(time_s, time_s, 0.0, 0.0, 1.0 * is_start(status, i), 0.0)
    length_s = greater(length_s, _SHORTEST_S)
    inverse_hz = 1 / length_s
    ramp_hz, inverse_hz = inverse_hz * ramps, lesser(inverse_hz, status.inverse_mrts_hz)
    return complete, Interval(previous_s, following_s, length_s, inverse_hz, base_weight, ramp_hz)


@inlined
def group_of(status: Status, n: int) -> int:
    """The group of train `n`."""
    return 1 if n < status.split else 0


@inlined
def partners_of(status: Status, n: int) -> int:
    """The group of the trains that make pairs with train `n`."""
    return 1 if 0 < status.split <= n else 0


@inlined
def write_interval(status: Status, intervals: CurrentIntervals, n: int, interval: Interval) -> None:
    """Set train `n`'s interval at the cursor."""
    group = group_of(status, n)
    intervals.previous_s[n] = interval.previous_s
    intervals.following_s[n] = interval.following_s
    intervals.interval_s[group, n] = interval.interval_s
    intervals.inverse_hz[group, n] = interval.inverse_hz
    intervals.base_weight[n] = interval.base_weight
    intervals.ramp_hz[n] = interval.ramp_hz


@inlined
def hide_interval(status: Status, intervals: CurrentIntervals, n: int) -> None:
    """Make train `n` look silent until its interval is written, since it is no pair with itself."""
    group = group_of(status, n)
    intervals.interval_s[group, n] = intervals.inverse_hz[group, n] = 0.0


@inlined
def is_active(status: Status, intervals: CurrentIntervals, n: int) -> bool:
    """Whether train `n` is not silent at the cursor."""
    return bool(intervals.interval_s[group_of(status, n), n] > 0)


@inlined
def is_final(sweep: SweepState, first: int, stop: int) -> bool:
    """Whether the profile just after these simultaneous entries is certain."""
    status = sweep.status[0]
    for i in range(first, stop):
        certain, new = interval_from(status, sweep.queue, sweep.trains, i)
        if not certain:
            return False
        n = sweep.queue.train[i]
        train, group = sweep.trains[n], sweep.groups[group_of(status, n)]
        train.due_s = new.following_s if new.interval_s > 0 else -math.inf
        if new.interval_s > 0:
            group.last_due_s = greater(group.last_due_s, train.due_s)
            group.first_quiet_s = lesser(group.first_quiet_s, train.latest_s)
    if status.finished or not status.is_spike or _nearest_are_known(status, sweep.groups):
        return True
    _tighten_bounds(sweep.groups[0], sweep.trains[status.split :])
    _tighten_bounds(sweep.groups[1], sweep.trains[: status.split])
    return _nearest_are_known(status, sweep.groups)


@inlined
def _tighten_bounds(group: Any, trains: Records) -> None:
    """Make exact the two bounds of a group, which go slack as trains fire or fall silent."""
    last_due_s, first_quiet_s = -math.inf, math.inf
    for train in trains:
        if train.due_s > -math.inf:
            last_due_s = greater(last_due_s, train.due_s)
            first_quiet_s = lesser(first_quiet_s, train.latest_s)
    group.last_due_s, group.first_quiet_s = last_due_s, first_quiet_s


@inlined
def _nearest_are_known(status: Status, groups: Records) -> bool:
    """Whether, in every pair, no spike to come can be nearer to a following spike than one that came."""
    one, other = groups[0], groups[1]
    if status.split:
        return _nearest_is_known(one, other, status.until_s) and _nearest_is_known(other, one, status.until_s)
    return _nearest_is_known(one, one, status.until_s)


@inlined
def _nearest_is_known(group: Any, partners: Any, until_s: float) -> bool:
    f, b = group.last_due_s, partners.first_quiet_s
    return bool(b >= f or until_s - f >= f - b)
