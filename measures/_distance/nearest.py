"""The distance from a train's corners (its previous and following spike) to the nearest spike of another.

With many trains, nothing is remembered for a pair. Most corners lie among the few spikes of the other train
around the cursor, and are compared with all of those at once. The far ones end the list of corners.
A distance to a train that is silent, or of the same group, may not be final. It is finite, and weighs 0.

With few trains, a table of all pairs stays in the processor's cache. At its spike, a train finds the
distances of its two corners to all others. They hold until its next spike, so the others look them up. Only
a train that was silent then has to measure them, once, when it returns.
"""

import numpy as np
from numpy.typing import NDArray

from synchroscope.measures._checks import Floats
from synchroscope.measures._distance.arithmetic import count_below, inlined, lesser, pick
from synchroscope.measures._distance.intervals import is_start
from synchroscope.measures._distance.state import Corners, CurrentIntervals, Remembered, SweepState

Trains = NDArray[np.uint16]
Nearby = tuple[float, float, float, float, float]


@inlined
def _distance_to(spikes_s: Floats, time_s: float) -> float:
    place = count_below(spikes_s, time_s)
    return lesser(abs(time_s - _at(spikes_s, place - 1)), abs(_at(spikes_s, place) - time_s))


@inlined
def find_own_distances(sweep: SweepState, i: int, following_s: float) -> None:
    """From entry `i`, and from its train's following spike, to each train.

    The trains that fire in between are found by a walk along the queue. A train's intervals tile the stream,
    so all these walks together take one step for each spike and train.
    """
    queue, intervals = sweep.queue, sweep.intervals
    to_previous_s, to_following_s = sweep.distances.own_previous_s, sweep.distances.own_following_s
    time_s = queue.time_s[i]
    for m in range(len(to_previous_s)):
        p, f = intervals.previous_s[m], intervals.following_s[m]
        to_previous_s[m], to_following_s[m] = (
            lesser(time_s - p, f - time_s),
            lesser(following_s - p, f - following_s),
        )
    between = slice(i + 1, i + queue.hop[i] if queue.hop[i] else sweep.status[0].size)
    trains, times_s, next_s = queue.train[between], queue.time_s[between], queue.next_s[between]
    for k in range(len(trains)):  # A train's last spike on the way overwrites its earlier ones.
        to_following_s[trains[k]] = lesser(following_s - times_s[k], next_s[k] - following_s)


@inlined
def seek_around(sweep: SweepState, i: int) -> None:
    """From each train's corners to entry `i`'s train."""
    status, intervals, found = sweep.status[0], sweep.intervals, sweep.distances
    previous_s, following_s = found.their_previous_s, found.their_following_s
    far_previous_s, far_following_s = found.far_previous_s, found.far_following_s
    span = sweep.padded.spans[sweep.queue.train[i]]
    spikes_s, place = sweep.padded.time_s[span.first : span.stop], span.previous - span.first
    earlier, later = (
        _nearby_spikes(spikes_s, place + is_start(status, i) - 4),
        _nearby_spikes(spikes_s, place),
    )

    corners_s, trains = sweep.corners.time_s[: status.n_corners], sweep.corners.train
    n_early, first_late = 0, len(corners_s)
    while n_early < len(corners_s) and corners_s[n_early] < earlier[0]:
        n_early += 1
    _seek_each(corners_s[:n_early], trains, spikes_s, place - 7, far_previous_s)
    while first_late and corners_s[first_late - 1] > later[-1]:
        first_late -= 1
    _seek_each(corners_s[first_late:], trains[first_late:], spikes_s, place + 6, far_following_s)

    for m in range(len(previous_s)):
        p, f = intervals.previous_s[m], intervals.following_s[m]
        previous_s[m] = pick(p < earlier[0], far_previous_s[m], _distance_among(earlier, p))
        following_s[m] = pick(f > later[-1], far_following_s[m], _distance_among(later, f))


@inlined
def seek_all(sweep: SweepState, n: int) -> None:
    """From each active train's corners to train `n`, between two entries."""
    status, span, (previous_s, following_s) = sweep.status[0], sweep.padded.spans[n], sweep.distances[2:4]
    spikes_s = sweep.padded.time_s[span.first : span.stop]
    corners_s, trains = sweep.corners.time_s[: status.n_corners], sweep.corners.train
    split = count_below(corners_s, status.frontier_s)
    _seek_each(corners_s[:split], trains, spikes_s, split, previous_s)
    _seek_each(corners_s[split:], trains[split:], spikes_s, split, following_s)


@inlined
def _nearby_spikes(spikes_s: Floats, first: int) -> Nearby:
    """Five spikes from the place `first` on. Beyond either end of the train, the outermost is repeated."""
    return (
        _at(spikes_s, first),
        _at(spikes_s, first + 1),
        _at(spikes_s, first + 2),
        _at(spikes_s, first + 3),
        _at(spikes_s, first + 4),
    )


@inlined
def _distance_among(nearby: Nearby, time_s: float) -> float:
    """The distance to the nearest of those spikes from a time between the first and the last."""
    a, b, c, d, e = nearby
    left_s, middle_s, right_s = pick(time_s < c, a, c), pick(time_s < c, b, d), pick(time_s < c, c, e)
    is_left = time_s < middle_s
    return lesser(time_s - pick(is_left, left_s, middle_s), pick(is_left, middle_s, right_s) - time_s)


@inlined
def _seek_each(times_s: Floats, trains: Trains, spikes_s: Floats, guess: int, out_s: Floats) -> None:
    """Set the entry of each corner's train to its distance from `spikes_s`. A later corner overwrites."""
    place, before_s, after_s = guess, -np.inf, -np.inf
    for k in range(len(times_s)):
        if times_s[k] > after_s:
            place = _count_below_near(spikes_s, times_s[k], place)
            before_s = pick(place > 0, _at(spikes_s, place - 1), -np.inf)
            after_s = pick(place < len(spikes_s), _at(spikes_s, place), np.inf)
        out_s[trains[k]] = lesser(times_s[k] - before_s, after_s - times_s[k])


@inlined
def add_corner(corners: Corners, size: int, n: int, time_s: float) -> None:
    """Put a corner of train `n` in its place among the first `size`."""
    place = count_below(corners.time_s[:size], time_s)
    times_s, trains = corners.time_s[place : size + 1], corners.train[place : size + 1]
    for k in range(size - place, 0, -1):
        times_s[np.uint64(k)] = times_s[np.uint64(k - 1)]
    for k in range(size - place, 0, -1):
        trains[np.uint64(k)] = trains[np.uint64(k - 1)]
    times_s[0], trains[0] = time_s, n


@inlined
def drop_old_corners(corners: Corners, size: int, intervals: CurrentIntervals, now_s: float) -> int:
    """Keep the corners of the present intervals; return how many."""
    kept = 0
    for k in range(size):
        time_s, n = corners.time_s[k], corners.train[k]
        corners.time_s[np.uint64(kept)], corners.train[np.uint64(kept)] = time_s, n
        kept += (time_s >= intervals.previous_s[n]) & (intervals.following_s[n] >= now_s)
    return kept


@inlined
def _count_below_near(spikes_s: Floats, time_s: float, guess: int) -> int:
    """`count_below`, which is quicker if the answer is near `guess`."""
    first = guess - 3
    if (
        first < 0
        or first + 8 > len(spikes_s)
        or not _at(spikes_s, first) < time_s <= _at(spikes_s, first + 7)
    ):
        return count_below(spikes_s, time_s)
    count = first
    for k in range(8):
        count += spikes_s[np.uint64(first + k)] < time_s
    return count


@inlined
def _at(spikes_s: Floats, place: int) -> float:
    return float(spikes_s[np.uint64(min(max(place, 0), len(spikes_s) - 1))])


@inlined
def recall(table: Remembered, n: int, previous_s: Floats, following_s: Floats) -> None:
    """The distances from each train's corners to train `n`."""
    first, second = np.uint64(2 * n), np.uint64(2 * n + 1)  # Unsigned, or the loop is not vectorised.
    for m in range(len(table)):
        previous_s[m], following_s[m] = table[m, first], table[m, second]


@inlined
def remember(table: Remembered, n: int, previous_s: Floats, following_s: Floats) -> None:
    """The distances from train `n`'s corners to each train."""
    for m in range(len(previous_s)):
        table[n, 2 * m], table[n, 2 * m + 1] = previous_s[m], following_s[m]
    table[n, 2 * n] = table[n, 2 * n + 1] = 0.0


@inlined
def measure_anew(table: Remembered, n: int, spikes_s: Floats, intervals: CurrentIntervals) -> None:
    """For train `n`, which has these spikes."""
    for m in range(len(table)):
        table[m, 2 * n] = _distance_to(spikes_s, intervals.previous_s[m])
        table[m, 2 * n + 1] = _distance_to(spikes_s, intervals.following_s[m])
