"""SPIKE-Synchronization on a stream."""

import math

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import inline, kernel
from synchroscope.measures._checks import Floats, Ints
from synchroscope.measures._rows import PairTotals, SyncRows
from synchroscope.measures._sync.coincidence import Log, count_candidates, reaches_back, reaches_forward
from synchroscope.measures._sync.final_spikes import CoincidenceMeasure, n_compared, take_final


class SpikeSync(CoincidenceMeasure[SyncRows]):
    """SPIKE-Synchronization of `n_trains` trains, from `start_s` on.

    A spike's row comes out once, in the first call in which no future can change it. The rows of one call
    are in time order, but a later call can bring an earlier spike. `max_tau_s` caps the coincidence window,
    which bounds the delay to three times the cap, and memory with it. `pairs=False` saves the time and
    memory that `matrix` needs. A single train gives no rows.

    `mrts_s`, the minimum relevant time scale, keeps the short intervals of a burst from shrinking the window
    on a spike's other side. `between=(trains_of_a, trains_of_b)` counts only partners in the other group.
    """

    @property
    def value(self) -> float:
        """The mean of all rows so far. NaN without any, but a finished recording with no spikes gives 1."""
        if self._weight:
            return self._sum / self._weight
        return 1.0 if self._finished and self._groups.size > 1 else math.nan

    def matrix(self) -> Floats:
        """`value` for each pair of trains, shape (n_trains, n_trains), with 1 on the diagonal.

        Between two groups, all but their pairs are NaN.
        """
        matrix = self._member_totals().matrix(1.0 if self._finished else math.nan)
        np.fill_diagonal(matrix, 1.0)
        return self._groups.spread(matrix)

    def _pair_totals(self) -> PairTotals:
        """For each pair, over the rows so far: its spikes that coincide, and all its spikes."""
        return PairTotals(*(self._groups.spread(part, 0.0) for part in self._member_totals()))

    def _member_totals(self) -> PairTotals:
        self._check_pairs()
        n_spikes = self._pair_counts.diagonal().astype(np.float64)
        sums = np.add(self._pair_counts, self._pair_counts.T, dtype=np.float64)
        return PairTotals(sums, np.add.outer(n_spikes, n_spikes))

    def _make_pair_tables(self, n_trains: int) -> None:
        # [n, m] counts the final spikes of n with a partner in m, so [n, n] counts them all.
        self._pair_counts = np.zeros((n_trains, n_trains), np.int64)

    def _advance(self, times: Floats, trains: Ints, until_s: float) -> SyncRows:
        log = self._log
        time_s, train, value, n_partners = _take_rows(
            log.columns, log.size, log.n_waiting, times, trains, until_s, self._hold_s, self._pair_counts
        )
        train, weight = self._account(len(times), train, n_partners)
        return SyncRows(time_s, train, value, weight=weight)


@kernel()
def _take_rows(
    log: Log,
    size: int,
    n_waiting: int,
    times: Floats,
    trains: Ints,
    until_s: float,
    hold_s: float,
    pair_counts: Ints,
) -> tuple[Floats, Ints, Floats, int]:
    """Log the new spikes; return the time, train and value of those now final, and all their partners."""
    final = take_final(log, size, n_waiting, times, trains, until_s, hold_s)
    time_s, train, value = np.empty(len(final)), np.empty(len(final), np.int64), np.empty(len(final))
    marks = np.zeros(len(pair_counts), np.uint8)
    return time_s, train, value, _fill_rows(log, final, time_s, train, value, marks, pair_counts)


@inline()
def _fill_rows(
    log: Log,
    final: Ints,
    time_s: Floats,
    train: Ints,
    value: Floats,
    marks: NDArray[np.uint8],
    pair_counts: Ints,
) -> int:
    total = 0
    for k in range(len(final)):
        spike, start, stop = final[k, 0], final[k, 1], final[k, 2]
        n_partners = count_candidates(log, spike, start, stop)
        time_s[k], train[k] = log.time_s[spike], log.train[spike]
        value[k] = n_partners / n_compared(log, train[k])
        total += n_partners
        if len(pair_counts):
            _count_pairs(log, spike, start, stop, marks, pair_counts[train[k]])
    return total


@inline()
def _count_pairs(log: Log, spike: int, start: int, stop: int, marks: NDArray[np.uint8], row: Ints) -> None:
    """Add 1 to `row` for each train with a candidate of `spike`. `marks` is scratch, and all 0."""
    time = log.time_s[spike]
    for i in range(np.uint64(start), np.uint64(spike)):
        marks[log.train[i]] |= reaches_forward(log, i, time)
    for i in range(np.uint64(spike), np.uint64(stop)):
        marks[log.train[i]] |= reaches_back(log, i, time)
    # The row is seldom in the cache, and is fetched much faster in order than at random.
    for train in range(len(row)):
        row[train] += marks[train]
    marks[:] = 0
