"""The coincidence filter: a stream of only those spikes that have enough partners."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from synchroscope._jit import inline, kernel
from synchroscope.measures._checks import Floats, Ints, SpikeGate
from synchroscope.measures._groups import Groups
from synchroscope.measures._sync.coincidence import (
    Log,
    SpikeLog,
    append,
    can_come,
    count_candidates,
    neighbours,
    reaches,
    settled_neighbours,
)


class KeptSpikes(NamedTuple):
    """A stretch of the filtered stream: the three arguments of any measure's `update`."""

    times_s: Floats
    trains: Ints
    until_s: float


class SyncFilter:
    """Passes on the spikes whose SPIKE-Synchronization, in the unfiltered trains, is above `threshold`.

    A spike is kept once its confirmed partners are enough, and dropped once they cannot become enough. The
    filtered stream stays in time order, so its watermark is the oldest spike that is undecided.
    """

    def __init__(
        self,
        n_trains: int,
        threshold: float,
        start_s: float = 0.0,
        max_tau_s: float = math.inf,
        *,
        mrts_s: float = 0.0,
    ) -> None:
        self._gate = SpikeGate(n_trains, start_s)
        if isinstance(threshold, bool) or not (isinstance(threshold, (float, Real)) and 0 <= threshold <= 1):
            raise ValueError(f"threshold is {threshold!r}; give a share from 0 to 1")
        self._needed = math.floor(float(threshold) * (self._gate.n_trains - 1)) + 1
        self._log = SpikeLog(Groups(self._gate.n_trains), max_tau_s, mrts_s)
        self.update([], [], start_s)  # Loads the kernels.

    def update(self, times_s: ArrayLike, trains: ArrayLike, until_s: float) -> KeptSpikes:
        """Take the spikes up to the watermark `until_s`, in time order; return those now passed on."""
        previous_s = self._gate.until_s
        times, indices = self._gate.admit(times_s, trains, until_s)
        self._log.reserve(len(times), previous_s)
        return self._advance(times, indices, self._gate.until_s)

    def finish(self, end_s: float) -> KeptSpikes:
        """End the recording at `end_s` and return the last spikes that are kept."""
        self._log.end(self._gate.close(end_s) - self._gate.start_s)
        return self._advance(np.empty(0), np.empty(0, np.int64), math.inf)

    def _advance(self, times: Floats, trains: Ints, until_s: float) -> KeptSpikes:
        log, columns = self._log, self._log.columns
        kept = np.empty(log.n_waiting + len(times), np.int64)
        log.n_waiting, n_kept = _take_kept(
            columns, log.size, log.n_waiting, times, trains, until_s, self._needed, kept
        )
        log.size += len(times)
        kept = kept[:n_kept]
        frontier_s = log.frontier_s(self._gate.until_s)
        return KeptSpikes(columns.time_s[kept], columns.train[kept].astype(np.int64), frontier_s)


@kernel(_nrt=False)
def _take_kept(
    log: Log, size: int, n_waiting: int, times: Floats, trains: Ints, until_s: float, needed: int, kept: Ints
) -> tuple[int, int]:
    """Log the new spikes, and judge them up to the first that is undecided; count those waiting and kept."""
    append(log, size, n_waiting, times, trains)
    size += len(times)
    n_waiting += len(times)
    n_decided = n_kept = 0
    for spike in log.waiting[:n_waiting]:
        start, stop = settled_neighbours(log, size, spike, until_s)
        n_confirmed = count_candidates(log, spike, start, stop)
        if n_confirmed >= needed:
            kept[n_kept] = spike
            n_kept += 1
        elif not _is_past(log, spike, until_s) and _most_partners(log, size, spike, until_s) >= needed:
            break
        n_decided += 1
    for i in range(n_decided, n_waiting):
        log.waiting[i - n_decided] = log.waiting[i]
    return n_waiting - n_decided, n_kept


@inline()
def _is_past(log: Log, spike: int, until_s: float) -> bool:
    """A quick test that all is settled, which spares most spikes a second count."""
    return bool(until_s - log.time_s[spike] > 2 * max(log.forward_s[spike], log.backward_s[spike]))


@inline()
def _most_partners(log: Log, size: int, spike: int, until_s: float) -> int:
    """The trains that hold a candidate of `spike`, or can still bring one."""
    start, stop = neighbours(log, size, spike)
    count = 0
    for latest_s in log.latest_s:
        count += can_come(log, spike, until_s - latest_s, until_s)
    for i in range(start, stop):
        is_counted = can_come(log, spike, until_s - log.latest_s[log.train[i]], until_s)
        count += (i != spike) & reaches(log, i, log.time_s[spike]) & (not is_counted)
    return count
