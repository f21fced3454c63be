"""The first crossing of each volley in two groups of trains together, for a trigger."""

import math

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import inline, kernel
from synchroscope.measures._checks import Floats, Ints
from synchroscope.measures._groups import Between, Groups
from synchroscope.measures._sync.coincidence import (
    Log,
    SpikeLog,
    append,
    are_candidates,
    are_settled,
    count_candidates,
    neighbours,
    settled_neighbours,
)
from synchroscope.measures._sync.crossing import (
    crossing,
    may_cross,
    may_gain_partners,
    partners_needed,
    settled_at,
)
from synchroscope.measures._sync.final_spikes import n_compared

_LEAST_LEAD = 0.5  # Three of four pairs of spikes in order. Simultaneous volleys give 0, give or take.


class GroupVolleyWatch:
    """Reports a volley at the first moment when `level` is certain in both directions.

    That takes two coincident spikes, one of each group, that each have confirmed partners in `level` of
    the other group's trains, and in two at least unless it has only one. With `leader`, 0 or 1, the volley
    is reported only if, from the first of those partners to the last, that group's spikes clearly come
    first. Volleys end as those of `VolleyWatch` do, and likewise the spikes are not checked again.
    """

    def __init__(
        self,
        n_trains: int,
        level: float,
        start_s: float,
        max_tau_s: float,
        width_s: float,
        between: Between,
        mrts_s: float = 0.0,
        leader: int | None = None,
    ) -> None:
        if leader not in (None, 0, 1):
            raise ValueError(f"leader is {leader!r}; give 0 for the first group, 1 for the second, or None")
        self._groups = Groups(n_trains, between)
        self._log = SpikeLog(self._groups, max_tau_s, mrts_s, width_s)
        self._width_s, self._leader = float(width_s), leader
        self._until_s, self._volley_until_s = float(start_s), -math.inf
        self._make_room(0)
        self.set_level(level)
        self.update(np.empty(0), np.empty(0, np.int64), start_s)  # Loads the kernel.

    def set_level(self, level: float) -> None:
        """Hold the decisions after the watermark to this level."""
        sizes = self._groups.size - self._groups.split, self._groups.split
        first, second = (max(partners_needed(level, size), min(size, 2)) for size in sizes)
        self._needed = first, second

    def update(self, times_s: Floats, trains: NDArray[np.integer], until_s: float) -> list[list[float]]:
        """Returns [decided_s, time_s, value] for each volley: of the earlier spike, and the lesser share."""
        log = self._log
        times, members = self._groups.pick(np.asarray(times_s, np.float64), trains)
        if log.size + len(times) > len(self._found):
            self._make_room(len(times))
        rule = self._until_s, float(until_s), self._width_s, *self._needed
        log.n_waiting, n_found, self._volley_until_s = _take_group_volleys(
            log.columns,
            log.size,
            log.n_waiting,
            times,
            members,
            rule,
            self._volley_until_s,
            self._reached_s,
            self._found,
        )
        log.size += len(times)
        self._until_s = float(until_s)
        rows = self._found[:n_found].tolist()
        return [
            row for *row, lead in rows if self._leader is None or (lead, -lead)[self._leader] >= _LEAST_LEAD
        ]

    def _make_room(self, n_spikes: int) -> None:
        self._log.reserve(n_spikes, self._until_s)
        capacity = len(self._log.columns.waiting)
        self._reached_s, self._found = np.empty(capacity), np.empty((capacity, 4))


@kernel(_nrt=False)
def _take_group_volleys(
    log: Log,
    size: int,
    n_waiting: int,
    times: Floats,
    trains: Ints,
    rule: tuple[float, float, float, int, int],
    volley_until_s: float,
    reached_s: Floats,
    found: Floats,
) -> tuple[int, int, float]:
    """Log the new spikes and fill `found`; return the counts waiting and found, and `volley_until_s`.

    `reached_s` is scratch: for each waiting spike, the moment at which it reached the level, or inf.
    """
    previous_s, until_s, width_s, needed_by_first, needed_by_second = rule
    append(log, size, n_waiting, times, trains)
    size += len(times)
    n_waiting += len(times)
    for i in range(n_waiting):
        spike, reached_s[i] = log.waiting[i], math.inf
        needed = needed_by_first if log.train[spike] < log.split else needed_by_second
        if log.time_s[spike] > volley_until_s and may_cross(log, size, spike, until_s, needed):
            moment_s, partners = crossing(log, size, spike, -math.inf, until_s, needed)
            reached_s[i] = moment_s if partners else math.inf

    first = n_found = 0
    while True:
        while first < n_waiting and log.time_s[log.waiting[first]] <= volley_until_s:
            first += 1
        waiting = log.waiting[first:n_waiting]
        decided_s, a, b = _earliest_pair(log, waiting, reached_s[first:n_waiting], previous_s, until_s)
        if a < 0:
            break
        a_share, a_first_s, a_last_s = _confirmed(log, size, a, decided_s)
        b_share, b_first_s, b_last_s = _confirmed(log, size, b, decided_s)
        row = found[n_found]
        row[0], row[1], row[2] = decided_s, log.time_s[a], min(a_share, b_share)
        row[3] = _lead(log, size, a, min(a_first_s, b_first_s), max(a_last_s, b_last_s), width_s)
        n_found += 1
        volley_until_s = max(decided_s, log.time_s[a] + width_s)

    kept = 0
    for i in range(first, n_waiting):
        spike = log.waiting[kept] = log.waiting[i]
        has_reached = reached_s[i] < math.inf
        kept += may_gain_partners(log, spike, until_s) or (has_reached and _awaits(log, size, spike, until_s))
    return kept, n_found, volley_until_s


@inline()
def _earliest_pair(
    log: Log, spikes: Ints, reached_s: Floats, previous_s: float, until_s: float
) -> tuple[float, int, int]:
    """The first moment after `previous_s` at which two coincident spikes have both reached the level.

    Also the earlier and the later of them; -1 if there are none by `until_s`.
    """
    first = second = -1
    for i, a in enumerate(spikes):
        if log.time_s[a] > until_s:
            break
        for j in range(i + 1, len(spikes)):
            b = spikes[j]
            if reached_s[i] > until_s or 2 * (log.time_s[b] - log.time_s[a]) >= log.forward_s[a]:
                break
            if reached_s[j] <= until_s and are_candidates(log, a, b) and are_settled(log, a, b, until_s):
                moment_s = max(reached_s[i], reached_s[j])
                if not are_settled(log, a, b, moment_s):
                    moment_s = settled_at(log.time_s[a], log.time_s[b], log.mrts_s)
                if moment_s > previous_s and (first < 0 or moment_s < until_s):
                    until_s, first, second = moment_s, a, b
    return until_s, first, second


@inline()
def _confirmed(log: Log, size: int, spike: int, until_s: float) -> tuple[float, float, float]:
    """The share of its trains in which `spike` has confirmed partners, and the first and last one's time."""
    start, stop = settled_neighbours(log, size, spike, until_s)
    share = count_candidates(log, spike, start, stop) / n_compared(log, log.train[spike])
    while not are_candidates(log, spike, start):
        start += 1
    while not are_candidates(log, spike, stop - 1):
        stop -= 1
    return share, log.time_s[start], log.time_s[stop - 1]


@inline()
def _lead(log: Log, size: int, spike: int, from_s: float, to_s: float, width_s: float) -> float:
    """The mean sign of the lag from each spike of the first group to each of the second, between two times.

    Both groups get the same stretch, which holds `spike` and reaches at most `width_s` from it. The partners
    of two spikes alone would not do: they cluster around those two, and so show a lead where there is none.
    """
    time_s, i = log.time_s, spike
    while i > 0 and time_s[i - 1] >= from_s and time_s[spike] - time_s[i - 1] <= width_s:
        i -= 1
    n_first = n_second = total = 0
    while i < size and time_s[i] <= to_s and time_s[i] - time_s[spike] <= width_s:
        time, more_first, more_second = time_s[i], 0, 0
        while i < size and time_s[i] == time:
            more_first += log.train[i] < log.split
            more_second += log.train[i] >= log.split
            i += 1
        total += n_first * more_second - n_second * more_first
        n_first, n_second = n_first + more_first, n_second + more_second
    return total / max(n_first * n_second, 1)


@inline()
def _awaits(log: Log, size: int, spike: int, until_s: float) -> bool:
    """Whether a candidate of `spike` may still reach the level."""
    start, stop = neighbours(log, size, spike)
    for i in range(stop - 1, start - 1, -1):
        if are_candidates(log, spike, i) and may_gain_partners(log, i, until_s):
            return True
    return False
