"""SPIKE-Synchronization on a stream."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._input import Floats, Ints, SpikeGate, positive
from ._jit import kernel
from ._sync_log import Columns, SpikeLog, append, are_candidates, count_candidates, is_settled, neighbours


@dataclass(frozen=True, eq=False)
class SyncRows:
    """One row for each spike: `value` is the share of the other trains in which it has a partner."""

    time_s: Floats
    train: Ints
    value: Floats

    def __len__(self) -> int:
        return len(self.time_s)

    def mean(self, start_s: float = -math.inf, end_s: float = math.inf) -> float:
        """The mean of the rows with `start_s <= time_s < end_s`; NaN if there is none."""
        if not start_s <= end_s:
            raise ValueError(f"the window runs from {start_s} to {end_s} s; give start_s <= end_s")
        inside = self.value[(self.time_s >= start_s) & (self.time_s < end_s)]
        return float(inside.mean()) if len(inside) else math.nan

    @classmethod
    def concatenate(cls, parts: Iterable["SyncRows"]) -> "SyncRows":
        """The rows of all parts, in the order given."""
        rows = [cls(np.empty(0), np.empty(0, np.int64), np.empty(0)), *parts]
        return cls(
            np.concatenate([part.time_s for part in rows]),
            np.concatenate([part.train for part in rows]),
            np.concatenate([part.value for part in rows]),
        )


class SpikeSync:
    """SPIKE-Synchronization of `n_trains` trains, from `start_s` on.

    A spike's row comes out once, in the first call in which no future can change it. The rows of one call
    are in time order, but a later call can bring an earlier spike. `max_tau_s` caps the coincidence window,
    which bounds the delay to three times the cap, and memory with it. `pairs=False` saves the time and
    memory that `matrix` needs. A single train gives no rows.
    """

    def __init__(
        self, n_trains: int, start_s: float = 0.0, max_tau_s: float = math.inf, *, pairs: bool = True
    ) -> None:
        self._gate = SpikeGate(n_trains, start_s)
        self._max_tau_s = positive("max_tau_s", max_tau_s)
        self._log = SpikeLog(self._gate.n_trains)
        # [n, m] counts the final spikes of n with a partner in m, so [n, n] counts them all.
        self._pair_counts = np.zeros((self._gate.n_trains,) * 2 if pairs else (0, 0), np.int64)
        self._n_rows = self._n_partners = 0
        self._finished = False
        self.update([], [], start_s)  # Loads the kernels.

    def update(self, times_s: ArrayLike, trains: ArrayLike, until_s: float) -> SyncRows:
        """Take the spikes up to the watermark `until_s`, in time order; return the rows that became final."""
        previous_s = self._gate.until_s
        times, indices = self._gate.admit(times_s, trains, until_s)
        if self._gate.n_trains == 1:
            times, indices = times[:0], indices[:0]
        self._log.reserve(len(times), previous_s)
        return self._advance(times, indices, self._gate.until_s)

    def finish(self, end_s: float) -> SyncRows:
        """End the recording at `end_s` and return the remaining rows."""
        duration_s = self._gate.close(end_s) - self._gate.start_s
        self._finished = True
        # The duration limits only pairs that are not settled: a settled one has outlasted its own distance.
        if duration_s > 0:
            spans = self._log.columns.span_s[: self._log.size]
            np.minimum(spans, duration_s, out=spans)
        return self._advance(np.empty(0), np.empty(0, np.int64), math.inf)

    @property
    def value(self) -> float:
        """The mean of all rows so far. NaN without any, but a finished recording with no spikes gives 1."""
        n_others = self._gate.n_trains - 1
        if self._n_rows:
            return self._n_partners / (self._n_rows * n_others)
        return 1.0 if self._finished and n_others else math.nan

    @property
    def frontier_s(self) -> float:
        """Every spike before this time has had its row."""
        columns = self._log.columns
        return float(columns.time_s[columns.waiting[0]]) if self._log.n_waiting else self._gate.until_s

    def matrix(self) -> Floats:
        """`value` for each pair of trains, shape (n_trains, n_trains), with 1 on the diagonal."""
        sums, weights = self._pair_totals()
        matrix = np.full_like(sums, 1.0 if self._finished else math.nan)
        np.divide(sums, weights, out=matrix, where=weights > 0)
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def _pair_totals(self) -> tuple[Floats, Floats]:
        """For each pair, over the rows so far: its spikes that coincide, and all its spikes."""
        if not self._pair_counts.size:
            raise ValueError("this measure keeps no pairs; make it with pairs=True to get a matrix")
        n_spikes = self._pair_counts.diagonal().astype(np.float64)
        sums = np.add(self._pair_counts, self._pair_counts.T, dtype=np.float64)
        return sums, np.add.outer(n_spikes, n_spikes)

    def _advance(self, times: Floats, trains: Ints, until_s: float) -> SyncRows:
        log = self._log
        time_s, train, partners = _take_final(
            log.columns, log.size, log.n_waiting, times, trains, until_s, self._max_tau_s, self._pair_counts
        )
        log.size += len(times)
        log.n_waiting += len(times) - len(time_s)
        self._n_rows += len(time_s)
        self._n_partners += int(partners.sum())
        return SyncRows(time_s, train, partners / (self._gate.n_trains - 1))


@kernel()
def _take_final(
    log: Columns,
    size: int,
    n_waiting: int,
    times: Floats,
    trains: Ints,
    until_s: float,
    max_tau_s: float,
    pair_counts: Ints,
) -> tuple[Floats, Ints, Ints]:
    """Log the new spikes; return the time, train and partner count of each spike that is now final."""
    append(log, size, n_waiting, times, trains, max_tau_s)
    size += len(times)
    n_waiting += len(times)
    time_s, span_s = log.time_s, log.span_s
    # A spike still to come has at most this interval behind it.
    longest_silence_s = 0.0
    for latest_s in log.latest_s:
        longest_silence_s = max(longest_silence_s, until_s - latest_s)

    final, partners = np.empty(n_waiting, np.int64), np.empty(n_waiting, np.int64)
    marks = np.zeros(len(pair_counts), np.uint8)
    n_final = 0
    for i in range(n_waiting):
        spike, blocker = log.waiting[i], log.blocker[i]
        time, span = time_s[spike], span_s[spike]
        partner_can_come = are_candidates(time, span, until_s, longest_silence_s)
        if not (partner_can_come or _is_open(time, span, time_s[blocker], span_s[blocker], until_s)):
            start, stop = neighbours(time_s, size, spike, span, np.inf)
            blocker = _find_blocker(time_s, span_s, spike, start, stop, until_s)
            if blocker < 0:
                final[n_final] = spike
                partners[n_final] = count_candidates(time_s, span_s, spike, start, stop) - 1
                if len(pair_counts):
                    _tally_pairs(log, spike, start, stop, marks, pair_counts[log.train[spike]])
                n_final += 1
                continue
        log.waiting[i - n_final], log.blocker[i - n_final] = spike, blocker

    final_s, final_train = np.empty(n_final), np.empty(n_final, np.int64)
    for i in range(n_final):
        final_s[i], final_train[i] = time_s[final[i]], log.train[final[i]]
    return final_s, final_train, partners[:n_final]


@kernel()
def _is_open(time_a: float, span_a: float, time_b: float, span_b: float, until_s: float) -> bool:
    return are_candidates(time_a, span_a, time_b, span_b) and not is_settled(time_a, time_b, until_s)


@kernel()
def _find_blocker(time_s: Floats, span_s: Floats, spike: int, start: int, stop: int, until_s: float) -> int:
    """A candidate of `spike` that is not settled, or -1. The farthest settle last, so search inwards."""
    time, span = time_s[spike], span_s[spike]
    for other, inwards in ((stop - 1, -1), (start, 1)):
        while other != spike and not is_settled(time, time_s[other], until_s):
            if are_candidates(time, span, time_s[other], span_s[other]):
                return other
            other += inwards
    return -1


@kernel()
def _tally_pairs(
    log: Columns, spike: int, start: int, stop: int, marks: NDArray[np.uint8], row: Ints
) -> None:
    """Add 1 to `row` for each train with a candidate of `spike`. `marks` is scratch, and all 0."""
    time, span = log.time_s[spike], log.span_s[spike]
    for i in range(np.uint64(start), np.uint64(stop)):
        marks[log.train[i]] |= are_candidates(time, span, log.time_s[i], log.span_s[i])
    # The row is seldom in the cache, and is fetched much faster in order than at random.
    for train in range(len(row)):
        row[train] += marks[train]
    marks[:] = 0
