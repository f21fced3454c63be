"""The sweep that turns spikes into segments of the multivariate ISI or SPIKE profile.

A pair's profile is a straight piece from one spike of either train to the next, and a sum of straight pieces
is straight. So each piece is worked out once, when it begins, and added to a sum kept by the train whose
following spike will end it. That spike drops the sum and begins new pieces, in one pass over the trains.
No sum outlives an interval, so rounding cannot build up.

The sweep passes a spike only when all it needs there is final, so no result depends on the stream's cuts.
"""

from synchroscope._jit import kernel
from synchroscope.measures._checks import Floats, Ints
from synchroscope.measures._distance.arithmetic import greater, inlined, lesser
from synchroscope.measures._distance.intervals import (
    enqueue,
    group_of,
    hide_interval,
    interval_from,
    is_active,
    is_final,
    is_start,
    pad_ends,
    write_interval,
)
from synchroscope.measures._distance.nearest import add_corner, drop_old_corners
from synchroscope.measures._distance.profiles import add_active_time, begin_isi_pieces, begin_spike_pieces
from synchroscope.measures._distance.state import Interval, SegmentBuffer, Status, SweepState


@kernel(_nrt=False)  # It allocates nothing, and counting references would cost more than a spike does.
def advance(
    sweep: SweepState,
    output: SegmentBuffer,
    times_s: Floats,
    trains: Ints,
    until_s: float,
    finished: bool,
    hold_s: float,
) -> int:
    """Take in spikes, sweep what is final and starts before `hold_s`, and count the segments written."""
    status, queue = sweep.status[0], sweep.queue
    enqueue(sweep, times_s, trains)
    status.until_s = until_s
    if finished and not status.finished:
        status.finished = True
        pad_ends(sweep)

    n_segments = 0
    while status.cursor < status.size and queue.time_s[status.cursor] < lesser(until_s, hold_s):
        first, stop = status.cursor, status.cursor + 1
        time_s = queue.time_s[first]
        while stop < status.size and queue.time_s[stop] == time_s:
            stop += 1
        if not is_final(sweep, first, stop):
            break
        for i in range(first, stop):
            _enter(sweep, i)
        status.cursor = stop
        if status.n_pairs > 0:
            _emit(status, output, n_segments, time_s, queue.time_s[stop] if stop < status.size else until_s)
            n_segments += 1
    status.frontier_s = queue.time_s[status.cursor] if status.cursor < status.size else until_s
    return n_segments


@inlined
def _enter(sweep: SweepState, i: int) -> None:
    """Move entry `i`'s train on to its new interval."""
    status, intervals = sweep.status[0], sweep.intervals
    n, time_s = sweep.queue.train[i], sweep.queue.time_s[i]
    _, new = interval_from(status, sweep.queue, sweep.trains, i)
    was_active = is_active(status, intervals, n)
    if was_active != (new.interval_s > 0):
        _change_activity(sweep, n, time_s, not was_active)

    hide_interval(status, intervals, n)
    sweep.ending.y[n] = sweep.ending.slope[n] = 0.0
    if status.is_spike:
        sweep.padded.spans[n].previous += not is_start(status, i)
    if was_active or new.interval_s > 0:
        if status.is_spike:
            begin_spike_pieces(sweep, i, new, was_active)
        else:
            begin_isi_pieces(sweep, n, time_s, new)
    write_interval(status, intervals, n, new)
    if status.is_spike and new.interval_s > 0 and not len(sweep.remembered):
        _add_corners(sweep, n, time_s, new, was_active)


@inlined
def _change_activity(sweep: SweepState, n: int, time_s: float, becomes_active: bool) -> None:
    status, train, change = sweep.status[0], sweep.trains[n], 1 if becomes_active else -1
    if becomes_active:
        train.active_since_s = time_s
    elif status.keeps_pairs:
        active_s = sweep.pairs.active_s[n]
        add_active_time(sweep, n, time_s, 1.0, active_s)
        active_s[n] -= (time_s - train.active_since_s) / 2  # The diagonal is its own mirror image.
    status.n_active += change
    sweep.groups[group_of(status, n)].n_active += change
    k = sweep.groups[0].n_active
    status.n_pairs = k * sweep.groups[1].n_active if status.split else k * (k - 1) // 2


@inlined
def _add_corners(sweep: SweepState, n: int, time_s: float, new: Interval, was_active: bool) -> None:
    """List the corners of a new interval. If the train was active, the first is there already."""
    status, corners = sweep.status[0], sweep.corners
    if status.n_corners + 2 > len(corners.time_s):
        status.n_corners = drop_old_corners(corners, status.n_corners, sweep.intervals, time_s)
    for k in range(was_active, 2):
        add_corner(corners, status.n_corners, n, new.following_s if k else new.previous_s)
        status.n_corners += 1


@inlined
def _emit(status: Status, output: SegmentBuffer, row: int, start_s: float, end_s: float) -> None:
    length_s = end_s - start_s
    y_start = lesser(greater(status.y / status.n_pairs, 0.0), 1.0)
    status.y += status.slope * length_s
    y_end = lesser(greater(status.y / status.n_pairs, 0.0), 1.0)
    output.start_s[row], output.end_s[row] = start_s, end_s
    output.y_start[row], output.y_end[row] = y_start, y_end
    output.n_active[row] = status.n_active
    status.integral_s += (y_start + y_end) / 2 * length_s
    status.covered_s += length_s
