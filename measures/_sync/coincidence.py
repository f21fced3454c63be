"""The log of all trains' recent spikes in time order, and when two of them coincide.

A spike with the intervals P before and F after it (infinite while not known) has two *spans*:

    forward  = min(F, max(P, mrts_s / 2), 2 * max_tau_s)
    backward = min(P, max(F, mrts_s / 2), 2 * max_tau_s)

Spans only shrink. A spike's partners are among its neighbours in the log, which one contiguous loop covers.

Spikes at a <= b, which are d apart, are *candidates* while 2d is under a's forward and b's backward span.
The pair is *settled* once no spike to come can part it. A coincidence is a settled pair of candidates.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import inline, kernel
from synchroscope.measures._checks import Floats, Ints, positive, time_scale
from synchroscope.measures._groups import Groups

_MIN_CAPACITY = 1024

_FIRST_REACH = 64


class Log(NamedTuple):
    """The log as kernels take it."""

    # One entry for each spike.
    time_s: Floats
    forward_s: Floats
    backward_s: Floats
    train: NDArray[np.uint32]
    # One entry for each spike that awaits its verdict, in time order.
    waiting: Ints  # Its place in the log.
    blocker: Ints  # The place of the candidate that it last waited for; at first its own.
    # One entry for each train.
    latest_s: Floats
    latest: Ints  # The place of that spike; -1 if it is not in the log.
    # What counts as a coincidence.
    max_tau_s: float
    mrts_s: float
    split: int  # As in `Groups`.


class SpikeLog:
    """Owns the log. A kernel calls `append`, and then drops from `waiting` what it has decided.

    Besides its candidates, a waiting spike is sure to find all spikes within `context_s` of it.
    """

    def __init__(self, groups: Groups, max_tau_s: float, mrts_s: float, context_s: float = 0.0) -> None:
        self._context_s = float(context_s)
        self.size = self.n_waiting = 0
        latest_s, latest = np.full(groups.size, -np.inf), np.full(groups.size, -1, np.int64)
        max_tau_s, mrts_s = positive("max_tau_s", max_tau_s), time_scale(mrts_s)
        self.columns = Log(*_allocate(0), latest_s, latest, max_tau_s, mrts_s, groups.split)
        self.reserve(1, 0.0)

    def reserve(self, n_spikes: int, until_s: float) -> None:
        """Make room for spikes at or after `until_s`, forgetting those that no longer matter."""
        old = self.columns
        if self.size + n_spikes > len(old.time_s):
            self.size = _compact(old, self.size, self.n_waiting, until_s, self._context_s)
            capacity = max(_MIN_CAPACITY, 2 * self.size + n_spikes + min(n_spikes, _MIN_CAPACITY))
            self.columns = new = Log(
                *_allocate(capacity), old.latest_s, old.latest, old.max_tau_s, old.mrts_s, old.split
            )
            new.time_s[: self.size] = old.time_s[: self.size]
            new.forward_s[: self.size] = old.forward_s[: self.size]
            new.backward_s[: self.size] = old.backward_s[: self.size]
            new.train[: self.size] = old.train[: self.size]
            new.waiting[: self.n_waiting] = new.blocker[: self.n_waiting] = old.waiting[: self.n_waiting]

    def end(self, duration_s: float) -> None:
        """Limit every span to the length of the recording.

        That parts only pairs that are not settled: a settled one has outlasted its own distance.
        """
        if duration_s > 0:
            for spans_s in (self.columns.forward_s[: self.size], self.columns.backward_s[: self.size]):
                np.minimum(spans_s, duration_s, out=spans_s)

    def frontier_s(self, until_s: float) -> float:
        """The time of the first spike that waits, or else the watermark."""
        return float(self.columns.time_s[self.columns.waiting[0]]) if self.n_waiting else until_s


def _allocate(capacity: int) -> tuple[Floats, Floats, Floats, NDArray[np.uint32], Ints, Ints]:
    time_s, forward_s, backward_s = np.empty((3, capacity))
    waiting, blocker = np.empty((2, capacity), np.int64)
    return time_s, forward_s, backward_s, np.empty(capacity, np.uint32), waiting, blocker


@kernel(_nrt=False)
def _compact(log: Log, size: int, n_waiting: int, until_s: float, context_s: float) -> int:
    """Keep the spikes that can matter to a waiting spike or to one to come; return how many."""
    kept = passed = 0
    before_s = -np.inf
    for i in range(size):
        time, forward, backward, train = log.time_s[i], log.forward_s[i], log.backward_s[i], log.train[i]
        after_s = log.time_s[log.waiting[passed]] if passed < n_waiting else until_s
        keep = (2 * (time - before_s) < backward) | (2 * (after_s - time) < forward)
        keep |= min(time - before_s, after_s - time) <= context_s
        if passed < n_waiting and log.waiting[passed] == i:
            log.waiting[passed] = kept
            passed += 1
            before_s = time
        if log.latest[train] == i:
            log.latest[train] = kept if keep else -1
        log.time_s[kept], log.train[kept] = time, train
        log.forward_s[kept], log.backward_s[kept] = forward, backward
        kept += keep
    return kept


@kernel(_nrt=False)
def append(log: Log, size: int, n_waiting: int, times: Floats, trains: Ints) -> None:
    """Log spikes as waiting, and shorten the spans of the spike before each in its train."""
    for i in range(len(times)):
        time, train, place = times[i], trains[i], size + i
        interval_s = time - log.latest_s[train]
        facing_s = min(interval_s, 2 * log.max_tau_s)
        averted_s = min(max(interval_s, log.mrts_s / 2), 2 * log.max_tau_s)
        previous = log.latest[train]
        if previous >= 0:
            log.forward_s[previous] = min(log.forward_s[previous], facing_s)
            log.backward_s[previous] = min(log.backward_s[previous], averted_s)
        log.time_s[place], log.train[place] = time, train
        log.forward_s[place], log.backward_s[place] = averted_s, facing_s
        log.latest_s[train], log.latest[train] = time, place
        log.waiting[n_waiting + i] = log.blocker[n_waiting + i] = place


@inline()
def are_compared(log: Log, a: int, b: int) -> bool:
    """Whether there are no groups, or the spikes at these two places are in different ones."""
    return bool((log.split == 0) | ((log.train[a] < log.split) != (log.train[b] < log.split)))


@inline()
def reaches_forward(log: Log, other: int, time: float) -> bool:
    """Whether `time` is less than half a forward span after the spike at the place `other`."""
    return bool(2 * (time - log.time_s[other]) < log.forward_s[other])


@inline()
def reaches_back(log: Log, other: int, time: float) -> bool:
    """Whether `time` is less than half a backward span before the spike at the place `other`."""
    return bool(2 * (log.time_s[other] - time) < log.backward_s[other])


@inline()
def reaches(log: Log, other: int, time: float) -> bool:
    """Both of these, for a spike on either side of `time`."""
    return reaches_forward(log, other, time) & reaches_back(log, other, time)


@inline()
def are_candidates(log: Log, a: int, b: int) -> bool:
    """Whether the spikes at these two places coincide, by the spans known so far."""
    return reaches(log, a, log.time_s[b]) & reaches(log, b, log.time_s[a]) & are_compared(log, a, b)


@inline()
def quiet_from(earlier_s: float, later_s: float, mrts_s: float) -> float:
    """The spike after which a pair must wait for 2d. If 4d < `mrts_s`, only facing intervals count."""
    return earlier_s if 4 * (later_s - earlier_s) < mrts_s else later_s


@inline()
def is_settled(earlier_s: float, later_s: float, mrts_s: float, until_s: float) -> bool:
    """Whether the watermark is so far on that no spike to come can part the two."""
    return until_s - quiet_from(earlier_s, later_s, mrts_s) > 2 * (later_s - earlier_s)


@inline()
def are_settled(log: Log, a: int, b: int, until_s: float) -> bool:
    """`is_settled` for two places in the log, in either order."""
    return is_settled(log.time_s[min(a, b)], log.time_s[max(a, b)], log.mrts_s, until_s)


@inline()
def can_come(log: Log, spike: int, silence_s: float, until_s: float) -> bool:
    """Whether a train that has been quiet for `silence_s` can still bring a partner for `spike`."""
    return bool(2 * (until_s - log.time_s[spike]) < min(log.forward_s[spike], silence_s))


@inline()
def count_candidates(log: Log, spike: int, start: int, stop: int) -> int:
    """How many other spikes from `start` to `stop`, all within the spans of `spike`, are its candidates."""
    time = log.time_s[spike]
    count = 0
    if log.split:
        for i in range(np.uint64(start), np.uint64(stop)):  # Unsigned, or the loop is not vectorised.
            count += reaches(log, i, time) & are_compared(log, spike, i)
        return count
    for i in range(np.uint64(start), np.uint64(min(stop, spike))):
        count += reaches_forward(log, i, time)
    for i in range(np.uint64(max(start, spike + 1)), np.uint64(stop)):
        count += reaches_back(log, i, time)
    return count


@inline()
def neighbours(log: Log, size: int, spike: int) -> tuple[int, int]:
    """The range of places around `spike` that lie within half of its spans."""
    time, forward, backward = log.time_s[spike], log.forward_s[spike], log.backward_s[spike]
    # Two bisections in step and without branches, so that each runs while the other waits for its load.
    first = last = spike
    step = _first_step(log, size, spike)
    while step:
        left, right = max(first - step, 0), min(last + step, size - 1)
        first = left if 2 * (time - log.time_s[np.uint64(left)]) < backward else first
        last = right if 2 * (log.time_s[np.uint64(right)] - time) < forward else last
        step //= 2
    return first, last + 1


@inline()
def settled_neighbours(log: Log, size: int, spike: int, until_s: float) -> tuple[int, int]:
    """The part of `neighbours` that is settled with `spike` at `until_s`. It always holds `spike` itself."""
    time, forward, backward = log.time_s[spike], log.forward_s[spike], log.backward_s[spike]
    first = last = spike
    step = _first_step(log, size, spike)
    while step:
        left, right = max(first - step, 0), min(last + step, size - 1)
        left_s, right_s = log.time_s[np.uint64(left)], log.time_s[np.uint64(right)]
        left_is_in = (2 * (time - left_s) < backward) & is_settled(left_s, time, log.mrts_s, until_s)
        right_is_in = (2 * (right_s - time) < forward) & is_settled(time, right_s, log.mrts_s, until_s)
        first, last = left if left_is_in else first, right if right_is_in else last
        step //= 2
    return first, last + 1


@inline()
def _first_step(log: Log, size: int, spike: int) -> int:
    """A power of two, such that all neighbours of `spike` are less than twice as many places away."""
    time, forward, backward = log.time_s[spike], log.forward_s[spike], log.backward_s[spike]
    reach = _FIRST_REACH
    while (spike >= reach and 2 * (time - log.time_s[np.uint64(spike - reach)]) < backward) or (
        spike + reach < size and 2 * (log.time_s[np.uint64(spike + reach)] - time) < forward
    ):
        reach *= 4
    return reach // 2
