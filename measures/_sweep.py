"""The sweep that turns spikes into segments of the multivariate ISI or SPIKE profile.

A spike changes only its own train's pairs, and a sum of straight pieces is straight. So the sweep keeps
the sum over the pairs and its slope, and corrects both in one pass over the trains for each spike.
It passes a spike only when all it needs there is final, so no result depends on how the stream was cut.
"""

import math
import sys

from ._input import Floats, Ints
from ._intervals import enqueue, interval_from, pad_ends, read_lane, write_lane
from ._isi_pairs import isi_jump, isi_share
from ._spike_pairs import spike_jump, spike_share
from ._sweep_state import Interval, Output, Sweep, entry, greater, inlined, lesser

_ROUNDING = sys.float_info.epsilon / 2
# The sums are rebuilt before a profile value could be off by this much, were every rounding to go one way.
_TOLERANCE = 2e-11


@entry
def advance(
    sweep: Sweep, output: Output, times_s: Floats, trains: Ints, until_s: float, finished: bool, hold_s: float
) -> int:
    """Take in spikes, sweep what is final and starts before `hold_s`, and count the segments written."""
    status, queue = sweep.status[0], sweep.queue
    enqueue(sweep, times_s, trains)
    status.until_s, status.finished = until_s, finished
    if finished:
        pad_ends(sweep)

    n_segments = 0
    while status.cursor < status.size and queue.time_s[status.cursor] < min(until_s, hold_s):
        first, stop = status.cursor, status.cursor + 1
        time_s = queue.time_s[first]
        while stop < status.size and queue.time_s[stop] == time_s:
            stop += 1
        if not _is_final(sweep, first, stop):
            break
        # Of simultaneous spikes, those that open a silence go first. Otherwise a pair could exist for
        # no time at all, with distances that are not final, and leave its rounding in the sums.
        for turn in range(2):
            for i in range(first, stop):
                _, new = interval_from(sweep, i)
                if (new.interval_s > 0) == turn:
                    _enter(sweep, i, new)
        status.cursor = stop
        if status.n_active > 1:
            _emit(sweep, output, n_segments, time_s, queue.time_s[stop] if stop < status.size else until_s)
            n_segments += 1
    status.frontier_s = queue.time_s[status.cursor] if status.cursor < status.size else until_s
    return n_segments


@entry
def pair_totals(sweep: Sweep, time_s: float, integral_s: Floats, active_s: Floats) -> None:
    """Each pair's integral and active time up to `time_s`, which lies in the last stretch swept.

    A pair's total is split between its entries (n, m) and (m, n).
    """
    trains, lanes, pairs = sweep.trains, sweep.lanes, sweep.pairs
    for n in range(len(trains)):
        if lanes.interval_s[n] > 0:
            _share(sweep, n, time_s, integral_s[n])
            _add_active_time(sweep, n, time_s, 0.5, active_s[n])
        for m in range(len(trains)):
            integral_s[n, m] += pairs.integral_s[n, m]
            active_s[n, m] += pairs.active_s[n, m]


@inlined
def _is_final(sweep: Sweep, first: int, stop: int) -> bool:
    """Whether the profile just after these simultaneous entries is certain."""
    status = sweep.status[0]
    for i in range(first, stop):
        certain, new = interval_from(sweep, i)
        if not certain:
            return False
        train = sweep.trains[sweep.queue.train[i]]
        train.due_s = new.following_s if new.interval_s > 0 else -math.inf
        if new.interval_s > 0:
            status.last_due_s = greater(status.last_due_s, train.due_s)
            status.first_quiet_s = lesser(status.first_quiet_s, train.latest_s)
    if status.finished or not status.is_spike or _nearest_are_known(sweep):
        return True

    # The two bounds may have gone slack.
    last_due_s, first_quiet_s = -math.inf, math.inf
    for n in range(status.n_trains):
        train = sweep.trains[n]
        if train.due_s > -math.inf:
            last_due_s, first_quiet_s = (
                greater(last_due_s, train.due_s),
                lesser(first_quiet_s, train.latest_s),
            )
    status.last_due_s, status.first_quiet_s = last_due_s, first_quiet_s
    return _nearest_are_known(sweep)


@inlined
def _nearest_are_known(sweep: Sweep) -> bool:
    """No spike to come can be nearer to a following spike than one that came, even in the worst pair."""
    status = sweep.status[0]
    f, b = status.last_due_s, status.first_quiet_s
    return bool(b >= f or status.until_s - f >= f - b)


@inlined
def _enter(sweep: Sweep, i: int, new: Interval) -> None:
    """Move entry `i`'s train on to its new interval."""
    status, queue, lanes = sweep.status[0], sweep.queue, sweep.lanes
    n, time_s = queue.train[i], queue.time_s[i]
    train, old = sweep.trains[n], read_lane(lanes, n)
    if old.interval_s > 0 and new.interval_s == 0:
        if status.keeps_pairs:
            active_s = sweep.pairs.active_s[n]
            _add_active_time(sweep, n, time_s, 1.0, active_s)
            active_s[n] -= (time_s - train.active_since_s) / 2  # The diagonal is its own mirror image.
        status.n_active -= 1
    elif old.interval_s == 0 and new.interval_s > 0:
        train.active_since_s = time_s
        status.n_active += 1

    if old.interval_s > 0 or new.interval_s > 0:
        lanes.interval_s[n] = lanes.inverse_hz[n] = 0.0  # A train makes no pair with itself.
        if status.is_spike:
            jump, slope_jump = spike_jump(sweep, i, old, new)
            # No pair is steeper than 2 over either of its intervals.
            status.slope_error += _ROUNDING * (abs(status.slope) + 2 * status.n_active * old.inverse_hz)
            status.slope += slope_jump
        else:
            jump = isi_jump(sweep, i, old, new)
        status.y_error += _ROUNDING * (abs(status.y) + status.n_active)
        status.y += jump
    write_lane(lanes, n, new)
    train.following_serial = (i + queue.hop[i] if queue.hop[i] else status.size) + status.n_dropped
    if status.n_active < 2:
        status.y = status.slope = status.y_error = status.slope_error = 0.0


@inlined
def _emit(sweep: Sweep, output: Output, row: int, start_s: float, end_s: float) -> None:
    status = sweep.status[0]
    length_s, n_pairs = end_s - start_s, status.n_active * (status.n_active - 1) / 2
    status.y_error += status.slope_error * length_s
    if status.y_error > _TOLERANCE * n_pairs:
        _rebuild(sweep, start_s)
    y_start = status.y / n_pairs
    status.y += status.slope * length_s
    y_start, y_end = lesser(greater(y_start, 0.0), 1.0), lesser(greater(status.y / n_pairs, 0.0), 1.0)
    output.start_s[row], output.end_s[row] = start_s, end_s
    output.y_start[row], output.y_end[row] = y_start, y_end
    output.n_active[row] = status.n_active
    status.integral_s += (y_start + y_end) / 2 * length_s
    status.covered_s += length_s


@inlined
def _rebuild(sweep: Sweep, time_s: float) -> None:
    status = sweep.status[0]
    status.y = status.slope = status.y_error = status.slope_error = 0.0
    for n in range(status.n_trains):
        if sweep.lanes.interval_s[n] > 0:
            y, slope = _share(sweep, n, time_s, sweep.pairs.unused_s)
            status.y += y
            status.slope += slope


@inlined
def _share(sweep: Sweep, n: int, time_s: float, open_s: Floats) -> tuple[float, float]:
    """Train `n`'s share of the sum over the pairs and of its slope, worked out afresh."""
    lanes = sweep.lanes
    own = read_lane(lanes, n)
    lanes.interval_s[n] = 0.0
    if sweep.status[0].is_spike:
        y, slope = spike_share(sweep, n, own, time_s, open_s)
    else:
        lanes.inverse_hz[n] = 0.0
        y, slope = isi_share(sweep, own, time_s, open_s), 0.0
    write_lane(lanes, n, own)
    return y, slope


@inlined
def _add_active_time(sweep: Sweep, n: int, time_s: float, share: float, active_s: Floats) -> None:
    """Add a share of the time for which `n` has now been active along with each other train."""
    trains = sweep.trains
    for m in range(len(trains)):
        if sweep.lanes.interval_s[m] > 0:
            active_s[m] += share * (time_s - greater(trains[n].active_since_s, trains[m].active_since_s))
