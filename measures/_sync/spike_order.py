"""SPIKE-Order and Spike Train Order on a stream (Kreuz et al. 2017)."""

import math

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import inline, kernel
from synchroscope.measures._checks import Floats, Ints
from synchroscope.measures._rows import OrderRows
from synchroscope.measures._sync.coincidence import Log, are_compared, reaches
from synchroscope.measures._sync.final_spikes import CoincidenceMeasure, n_compared, take_final
from synchroscope.measures._sync.leaders import OrderTotals

Tables = tuple[NDArray[np.int32], NDArray[np.int32], Floats]


class SpikeOrder(CoincidenceMeasure[OrderRows]):
    """Whether each spike leads or follows its partners, and so which trains lead, and by how long.

    The arguments, the coincidences and the call in which a row comes out are those of `SpikeSync`. The
    matrices, of shape (n_trains, n_trains), cover the rows so far, and are positive where the row's train
    fires first.
    """

    @property
    def value(self) -> float:
        """The Synfire Indicator so far, or between groups the first's lead; -1 to 1, or NaN with no rows."""
        return self._sum / self._weight if self._weight else math.nan

    def matrix(self) -> Floats:
        """`value` for each pair of trains; NaN for a pair with no spikes, or one that is not compared."""
        return self._groups.spread(self._member_totals().matrix())

    def order_matrix(self) -> Floats:
        """For each pair, the coincidences in which the row's train leads, less those in which it follows."""
        return self._pair_totals().order_matrix()

    def latency_matrix(self) -> Floats:
        """For each pair, the mean seconds from the row's spike to its partner; NaN with no partners."""
        return self._pair_totals().latency_matrix()

    def delays(self) -> Floats:
        """Each train's delay in seconds, as best fits the latencies; NaN where it cannot be compared."""
        return self._pair_totals().delays()

    def leaders(self) -> tuple[Ints, float]:
        """The trains from leader to follower, and the Synfire Indicator that they have in that order."""
        return self._pair_totals().leaders(self._weight)

    def _pair_totals(self) -> OrderTotals:
        totals = self._member_totals()
        if not self._groups.split:
            return OrderTotals(totals.matches.copy(), totals.signs.copy(), totals.lags_s.copy())
        matches, signs, lags_s = (self._groups.spread(table.astype(np.float64), 0.0) for table in totals)
        matches[self._groups.members, self._groups.members] = totals.matches.diagonal()
        return OrderTotals(matches.astype(np.int32), signs.astype(np.int32), lags_s)

    def _member_totals(self) -> OrderTotals:
        self._check_pairs()
        return OrderTotals(*self._tables)

    def _make_pair_tables(self, n_trains: int) -> None:
        shape = n_trains, n_trains
        self._tables = np.zeros(shape, np.int32), np.zeros(shape, np.int32), np.zeros(shape)

    def _advance(self, times: Floats, trains: Ints, until_s: float) -> OrderRows:
        log = self._log
        time_s, train, value, train_order, total = _take_rows(
            log.columns, log.size, log.n_waiting, times, trains, until_s, self._hold_s, self._tables
        )
        train, weight = self._account(len(times), train, total)
        return OrderRows(time_s, train, value, train_order, weight=weight)


@kernel()
def _take_rows(
    log: Log,
    size: int,
    n_waiting: int,
    times: Floats,
    trains: Ints,
    until_s: float,
    hold_s: float,
    tables: Tables,
) -> tuple[Floats, Ints, Floats, Floats, int]:
    """Log the new spikes; return the columns of those now final, and the sum of their train orders' signs."""
    final = take_final(log, size, n_waiting, times, trains, until_s, hold_s)
    n = len(final)
    time_s, train, value, train_order = np.empty(n), np.empty(n, np.int64), np.empty(n), np.empty(n)
    return (
        time_s,
        train,
        value,
        train_order,
        _fill_rows(log, final, time_s, train, value, train_order, tables),
    )


@inline()
def _fill_rows(
    log: Log, final: Ints, time_s: Floats, train: Ints, value: Floats, train_order: Floats, tables: Tables
) -> int:
    total = 0
    for k in range(len(final)):
        spike, start, stop = final[k, 0], final[k, 1], final[k, 2]
        time_s[k], train[k] = log.time_s[spike], log.train[spike]
        signs, train_signs = sum_signs(log, spike, start, stop)
        n_others = n_compared(log, train[k])
        value[k], train_order[k] = signs / n_others, train_signs / n_others
        total += train_signs
        if len(tables[0]):
            _count_pairs(log, spike, start, stop, tables)
    return total


@inline()
def sum_signs(log: Log, spike: int, start: int, stop: int) -> tuple[int, int]:
    """Over the partners of `spike`, the sums of sign(lag) and of sign(lag) * sign(m - n)."""
    time, n = log.time_s[spike], log.train[spike]
    signs = train_signs = 0
    for i in range(np.uint64(start), np.uint64(stop)):  # Unsigned, or the loop is not vectorised.
        sign = _sign(log.time_s[i] - time) if reaches(log, i, time) & are_compared(log, spike, i) else 0
        signs += sign
        train_signs += sign if log.train[i] > n else -sign
    return signs, train_signs


@inline()
def _count_pairs(log: Log, spike: int, start: int, stop: int, tables: Tables) -> None:
    time, n = log.time_s[spike], log.train[spike]
    matches, signs, lags_s = tables[0][n], tables[1][n], tables[2][n]
    for i in range(np.uint64(start), np.uint64(stop)):
        is_partner = reaches(log, i, time)  # A branch on it would be mispredicted.
        m, lag_s = log.train[i], (log.time_s[i] - time) * is_partner
        matches[m] += is_partner
        signs[m] += _sign(lag_s)
        lags_s[m] += lag_s


@inline()
def _sign(lag_s: float) -> int:
    return int(lag_s > 0) - int(lag_s < 0)
