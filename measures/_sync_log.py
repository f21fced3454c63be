"""The recent spikes of all trains in time order, from which coincidences are read.

Each spike carries its *span*: the least of its two intervals and twice the cap, an interval that is not
known yet counting as infinite. Two spikes `d` apart are *candidates* while `2d` is under both spans. Spans
only shrink, and once the watermark is more than `2d` past the later spike the pair is *settled*: no spike to
come can part it. So a coincidence is a settled candidate, and a spike's partners are among its neighbours
in the log, which one contiguous loop covers.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._input import Floats, Ints
from ._jit import kernel

_MIN_CAPACITY = 1024


class Columns(NamedTuple):
    # One entry for each spike.
    time_s: Floats
    span_s: Floats
    train: NDArray[np.uint32]
    # One entry for each spike that awaits its verdict, in time order.
    waiting: Ints  # Its place in the log.
    blocker: Ints  # The place of the candidate that it last waited for; at first its own.
    # One entry for each train.
    latest_s: Floats
    latest: Ints  # The place of that spike; -1 if it is not in the log.


class SpikeLog:
    """Owns the columns. A kernel calls `append`, and then drops from `waiting` what it has decided."""

    def __init__(self, n_trains: int) -> None:
        self.size = self.n_waiting = 0
        self.columns = _allocate(0, np.full(n_trains, -np.inf), np.full(n_trains, -1, np.int64))
        self.reserve(1, 0.0)

    def reserve(self, n_spikes: int, until_s: float) -> None:
        """Make room for spikes at or after `until_s`, forgetting those that no longer matter."""
        old = self.columns
        if self.size + n_spikes > len(old.time_s):
            self.size = _compact(old, self.size, self.n_waiting, until_s)
            capacity = max(_MIN_CAPACITY, 2 * self.size + n_spikes + min(n_spikes, _MIN_CAPACITY))
            self.columns = new = _allocate(capacity, old.latest_s, old.latest)
            new.time_s[: self.size] = old.time_s[: self.size]
            new.span_s[: self.size] = old.span_s[: self.size]
            new.train[: self.size] = old.train[: self.size]
            new.waiting[: self.n_waiting] = new.blocker[: self.n_waiting] = old.waiting[: self.n_waiting]


def _allocate(capacity: int, latest_s: Floats, latest: Ints) -> Columns:
    return Columns(
        time_s=np.empty(capacity),
        span_s=np.empty(capacity),
        train=np.empty(capacity, np.uint32),
        waiting=np.empty(capacity, np.int64),
        blocker=np.empty(capacity, np.int64),
        latest_s=latest_s,
        latest=latest,
    )


@kernel()
def _compact(log: Columns, size: int, n_waiting: int, until_s: float) -> int:
    """Keep the spikes that can be a candidate of a waiting spike or of one to come; return how many."""
    kept = passed = 0
    before_s = -np.inf
    for i in range(size):
        time, span, train = log.time_s[i], log.span_s[i], log.train[i]
        after_s = log.time_s[log.waiting[passed]] if passed < n_waiting else until_s
        keep = 2 * min(time - before_s, after_s - time) < span
        if passed < n_waiting and log.waiting[passed] == i:
            log.waiting[passed] = kept
            passed += 1
            before_s = time
        if log.latest[train] == i:
            log.latest[train] = kept if keep else -1
        log.time_s[kept], log.span_s[kept], log.train[kept] = time, span, train
        kept += keep
    return kept


@kernel()
def append(log: Columns, size: int, n_waiting: int, times: Floats, trains: Ints, max_tau_s: float) -> None:
    for i in range(len(times)):
        time, train, place = times[i], trains[i], size + i
        span = min(time - log.latest_s[train], 2 * max_tau_s)
        previous = log.latest[train]
        if previous >= 0:
            log.span_s[previous] = min(log.span_s[previous], span)
        log.time_s[place], log.span_s[place], log.train[place] = time, span, train
        log.latest_s[train], log.latest[train] = time, place
        log.waiting[n_waiting + i] = log.blocker[n_waiting + i] = place


@kernel()
def are_candidates(time_a: float, span_a: float, time_b: float, span_b: float) -> bool:
    return 2 * abs(time_a - time_b) < min(span_a, span_b)


@kernel()
def is_settled(time_a: float, time_b: float, until_s: float) -> bool:
    return until_s - max(time_a, time_b) > 2 * abs(time_a - time_b)


@kernel(_nrt=False)
def count_candidates(time_s: Floats, span_s: Floats, spike: int, start: int, stop: int) -> int:
    """How many spikes from `start` to `stop` are candidates of `spike`, which is one of itself."""
    time, span = time_s[spike], span_s[spike]
    count = 0
    for i in range(np.uint64(start), np.uint64(stop)):  # Unsigned, or the loop is not vectorised.
        count += are_candidates(time, span, time_s[i], span_s[i])
    return count


@kernel(_nrt=False)
def neighbours(time_s: Floats, size: int, spike: int, span: float, until_s: float) -> tuple[int, int]:
    """The range of spikes around `spike` that are within half of `span` and settled with it at `until_s`."""
    time = time_s[spike]
    # Two bisections in step and without branches, so that each runs while the other waits for its load.
    first = last = spike
    step = 1
    while 2 * step < size:
        step *= 2
    while step:
        left, right = max(first - step, 0), min(last + step, size - 1)
        left_s, right_s = time_s[np.uint64(left)], time_s[np.uint64(right)]
        first = left if (2 * (time - left_s) < span) & is_settled(time, left_s, until_s) else first
        last = right if (2 * (right_s - time) < span) & is_settled(time, right_s, until_s) else last
        step //= 2
    return first, last + 1
