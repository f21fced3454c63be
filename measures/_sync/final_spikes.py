"""What SPIKE-Synchronization and SPIKE-Order share: finding the spikes whose partners are all certain."""

import math
from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from synchroscope._jit import inline, kernel
from synchroscope.measures._checks import Floats, Ints, SpikeGate
from synchroscope.measures._groups import Between, Groups
from synchroscope.measures._sync.coincidence import (
    Log,
    SpikeLog,
    append,
    are_candidates,
    are_settled,
    can_come,
    neighbours,
)

Rows = TypeVar("Rows")

_NO_TIMES, _NO_TRAINS = np.empty(0), np.empty(0, np.int64)


class CoincidenceMeasure(ABC, Generic[Rows]):
    """A measure that gives each spike its row once, in the first call in which no future can change it."""

    def __init__(
        self,
        n_trains: int,
        start_s: float = 0.0,
        max_tau_s: float = math.inf,
        *,
        pairs: bool = True,
        mrts_s: float = 0.0,
        between: Between | None = None,
    ) -> None:
        self._gate = SpikeGate(n_trains, start_s)
        self._groups = Groups(self._gate.n_trains, between)
        self._log = SpikeLog(self._groups, max_tau_s, mrts_s)
        self._keeps_pairs = bool(pairs)
        self._make_pair_tables(self._groups.size if pairs else 0)
        self._sum = self._weight = 0  # Over the rows so far, in partners and in trains compared.
        self._finished = False
        self._hold_s = math.inf
        self.update(_NO_TIMES, _NO_TRAINS, start_s)  # Loads the kernels.

    def update(self, times_s: ArrayLike, trains: ArrayLike, until_s: float) -> Rows:
        """Take the spikes up to the watermark `until_s`, in time order; return the rows that became final."""
        previous_s = self._gate.until_s
        times, indices = self._groups.pick(*self._gate.admit(times_s, trains, until_s))
        if self._groups.size == 1:
            times, indices = _NO_TIMES, _NO_TRAINS
        self._log.reserve(len(times), previous_s)
        return self._advance(times, indices, self._gate.until_s)

    def finish(self, end_s: float) -> Rows:
        """End the recording at `end_s` and return the remaining rows."""
        self._log.end(self._gate.close(end_s) - self._gate.start_s)
        self._finished = True
        return self._advance(_NO_TIMES, _NO_TRAINS, math.inf)

    @property
    def frontier_s(self) -> float:
        """Every spike before this time has had its row."""
        return self._log.frontier_s(self._gate.until_s)

    def _hold_at(self, time_s: float) -> None:
        """Let the pair totals go on to `time_s` and no further. The rows on the way are dropped."""
        self._hold_s = time_s
        self._advance(_NO_TIMES, _NO_TRAINS, math.inf if self._finished else self._gate.until_s)

    def _check_pairs(self) -> None:
        if not self._keeps_pairs:
            raise ValueError("this measure keeps no pairs; make it with pairs=True to get a matrix")

    def _account(self, n_new: int, train: Ints, total: int) -> tuple[Ints, Floats | None]:
        """Count in one call's rows; return their trains as the caller numbers them, and their weights."""
        log, groups = self._log, self._groups
        log.size += n_new
        log.n_waiting += n_new - len(train)
        self._sum += total
        if not groups.split:
            self._weight += len(train) * (groups.size - 1)
            return train, None
        weight = np.where(train < groups.split, float(groups.size - groups.split), float(groups.split))
        self._weight += int(weight.sum())
        return groups.members[train], weight

    @abstractmethod
    def _make_pair_tables(self, n_trains: int) -> None: ...

    @abstractmethod
    def _advance(self, times: Floats, trains: Ints, until_s: float) -> Rows: ...


@kernel()
def take_final(
    log: Log, size: int, n_waiting: int, times: Floats, trains: Ints, until_s: float, hold_s: float
) -> Ints:
    """Log the new spikes, and stop waiting for those before `hold_s` that are final.

    Returns a row for each of those: its place, and the start and stop of its neighbours.
    """
    append(log, size, n_waiting, times, trains)
    final = np.empty((n_waiting + len(times), 3), np.int64)
    return final[: find_final(log, size + len(times), until_s, hold_s, final)]


@inline()
def n_compared(log: Log, train: int) -> int:
    """The number of trains in which a spike of `train` could have a partner."""
    if log.split:
        return len(log.latest) - log.split if train < log.split else log.split
    return len(log.latest) - 1


@inline()
def find_final(log: Log, size: int, until_s: float, hold_s: float, final: Ints) -> int:
    """`final` has a row for each spike that waits. Fill one for each that no longer must; return how many."""
    # A spike still to come has at most the longest silence of its group behind it.
    upper_s = _longest_silence(log.latest_s[log.split :], until_s)
    lower_s = _longest_silence(log.latest_s[: log.split], until_s) if log.split else upper_s
    n_final = 0
    for i in range(len(final)):
        spike, blocker = log.waiting[i], log.blocker[i]
        silence_s = upper_s if log.train[spike] < log.split else lower_s
        must_wait = log.time_s[spike] >= hold_s or can_come(log, spike, silence_s, until_s)
        if not (must_wait or _is_open(log, spike, blocker, until_s)):
            start, stop = neighbours(log, size, spike)
            blocker = _find_blocker(log, spike, start, stop, until_s)
            if blocker < 0:
                final[n_final, 0], final[n_final, 1], final[n_final, 2] = spike, start, stop
                n_final += 1
                continue
        log.waiting[i - n_final], log.blocker[i - n_final] = spike, blocker
    return n_final


@inline()
def _longest_silence(latest_s: Floats, until_s: float) -> float:
    earliest_s = math.inf
    for time in latest_s:
        earliest_s = time if time < earliest_s else earliest_s
    return until_s - earliest_s


@inline()
def _is_open(log: Log, a: int, b: int, until_s: float) -> bool:
    return not are_settled(log, a, b, until_s) and are_candidates(log, a, b)


@inline()
def _find_blocker(log: Log, spike: int, start: int, stop: int, until_s: float) -> int:
    """A candidate of `spike` that is not settled, or -1. The farthest settle last, so search inwards."""
    for other, inwards in ((stop - 1, -1), (start, 1)):
        while other != spike and not are_settled(log, spike, other, until_s):
            if are_candidates(log, spike, other):
                return other
            other += inwards
    return -1
