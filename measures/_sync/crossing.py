"""The moment at which a spike has so many confirmed partners that it is certain to reach a level."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from synchroscope._jit import inline, kernel
from synchroscope.measures._checks import Floats, Ints, SpikeGate
from synchroscope.measures._groups import Groups
from synchroscope.measures._sync.coincidence import (
    Log,
    SpikeLog,
    append,
    count_candidates,
    is_settled,
    quiet_from,
    settled_neighbours,
)

_ROUNDING = 2.0**-50  # Four units in the last place, relative.


_CROSSING = np.dtype([("spike", np.int64), ("decided_s", np.float64), ("partners", np.int64)])


@dataclass(frozen=True, eq=False)
class Crossings:
    """Spikes that reached the level, in order of `decided_s`; `value` is the lower bound at that moment."""

    time_s: Floats
    train: Ints
    decided_s: Floats
    value: Floats

    def __len__(self) -> int:
        return len(self.time_s)


_NO_CROSSINGS = Crossings(np.empty(0), np.empty(0, np.int64), np.empty(0), np.empty(0))


class CoincidenceWatch:
    """Reports each spike as soon as its confirmed partners, over `n_trains - 1`, are at or above `level`.

    That share is a lower bound on the spike's SPIKE-Synchronization that only rises. Two spikes `d` apart
    are confirmed once the watermark is more than `2d` past the later one, so a decision comes at most
    three times `max_tau_s` after its spike. `decided_s` is the first watermark that allows it, wherever
    the stream was cut. With `mrts_s` over `4d`, the wait of `2d` counts from the earlier spike.
    """

    def __init__(
        self,
        n_trains: int,
        level: float,
        start_s: float = 0.0,
        max_tau_s: float = 0.01,
        *,
        mrts_s: float = 0.0,
    ) -> None:
        self._gate = SpikeGate(n_trains, start_s)
        self.level = level
        self._log = SpikeLog(Groups(self._gate.n_trains), max_tau_s, mrts_s)
        self._found = np.empty(0, _CROSSING)
        self.update([], [], start_s)  # Loads the kernels.

    @property
    def level(self) -> float:
        """A new level is checked whenever a spike not yet reported gains a partner after the watermark."""
        return self._level

    @level.setter
    def level(self, level: float) -> None:
        if isinstance(level, bool) or not (isinstance(level, (float, Real)) and 0 < level <= 1):
            raise ValueError(f"level is {level!r}; give a share above 0 and at most 1")
        self._level = float(level)
        self._needed = partners_needed(self._level, self._gate.n_trains - 1)

    def update(self, times_s: ArrayLike, trains: ArrayLike, until_s: float) -> Crossings:
        """Take the spikes up to the watermark `until_s`, in time order; return what was decided by then."""
        gate, log = self._gate, self._log
        previous_s = gate.until_s
        times, indices = gate.admit(times_s, trains, until_s)
        log.reserve(len(times), previous_s)
        columns = log.columns
        if len(self._found) != len(columns.waiting):
            self._found = np.empty(len(columns.waiting), _CROSSING)
        rule = previous_s, gate.until_s, self._needed
        log.n_waiting, n_found = _take_crossed(
            columns, log.size, log.n_waiting, times, indices, *rule, self._found
        )
        log.size += len(times)
        if not n_found:
            return _NO_CROSSINGS
        found = self._found[np.argsort(self._found["decided_s"][:n_found], kind="stable")]
        return Crossings(
            columns.time_s[found["spike"]],
            columns.train[found["spike"]].astype(np.int64),
            found["decided_s"].copy(),
            found["partners"] / (gate.n_trains - 1),
        )


@kernel(_nrt=False)
def _take_crossed(
    log: Log,
    size: int,
    n_waiting: int,
    times: Floats,
    trains: Ints,
    previous_s: float,
    until_s: float,
    needed: int,
    found: NDArray[np.void],
) -> tuple[int, int]:
    """Log the new spikes; move those with `needed` partners to `found`; count those waiting and found."""
    append(log, size, n_waiting, times, trains)
    size += len(times)
    kept = n_found = 0
    for spike in log.waiting[: n_waiting + len(times)]:
        if may_cross(log, size, spike, until_s, needed):
            decided_s, partners = crossing(log, size, spike, previous_s, until_s, needed)
            if partners:
                row = found[n_found]
                row["spike"], row["decided_s"], row["partners"] = spike, decided_s, partners
                n_found += 1
                continue
        log.waiting[kept] = spike
        kept += may_gain_partners(log, spike, until_s)
    return kept, n_found


def partners_needed(level: float, n_others: int) -> int:
    """The fewest partners, among `n_others` trains, whose share is at or above `level`."""
    # By the division that gives `value`: a product such as 0.28 * 25 can round up past a whole number.
    n_others = max(n_others, 1)
    return bisect_left(range(n_others + 1), level, key=lambda count: count / n_others)


@inline()
def may_cross(log: Log, size: int, spike: int, until_s: float, needed: int) -> bool:
    """Whether `spike` may have `needed` partners. Half lie on one side, so two look-ups rule out most."""
    time, half = log.time_s[spike], (needed + 1) // 2
    if spike >= half:
        earlier_s = log.time_s[spike - half]
        if 2 * (time - earlier_s) < log.backward_s[spike] and is_settled(
            earlier_s, time, log.mrts_s, until_s
        ):
            return True
    if spike + half >= size:
        return False
    later_s = log.time_s[spike + half]
    return bool(2 * (later_s - time) < log.forward_s[spike]) and is_settled(
        time, later_s, log.mrts_s, until_s
    )


@inline()
def may_gain_partners(log: Log, spike: int, until_s: float) -> bool:
    """Whether a partner of `spike` may yet be confirmed.

    The farthest possible is half a span away, and settles at most a whole span after the later of the two.
    """
    wait_s = max(1.5 * log.forward_s[spike], log.backward_s[spike])
    return bool(until_s - log.time_s[spike] <= wait_s * (1 + _ROUNDING))


@kernel(_nrt=False)
def crossing(
    log: Log, size: int, spike: int, previous_s: float, until_s: float, needed: int
) -> tuple[float, int]:
    """The first moment after `previous_s` at which `spike` gains a partner and has `needed` or more.

    Also its partners at that moment: 0 if there is no such moment up to `until_s`.
    """
    time_s, time, mrts_s = log.time_s, log.time_s[spike], log.mrts_s
    first, end = settled_neighbours(log, size, spike, until_s)
    if end - first <= needed:
        return math.nan, 0
    start, stop = settled_neighbours(log, size, spike, previous_s)
    partners = count_candidates(log, spike, start, stop)
    needed = max(needed, partners + 1)
    # Widen the range in the order of settling, by as many spikes as are missing, so it never overshoots.
    while partners < needed:
        missing = needed - partners
        if (start - first) + (end - stop) < missing:
            return math.nan, 0
        low, high = max(missing - (end - stop), 0), min(missing, start - first)
        while low < high:  # How many of them are on the earlier side?
            n_earlier = (low + high) // 2
            earlier_s, later_s = time_s[start - n_earlier - 1], time_s[stop + missing - n_earlier - 1]
            if _settles_first(earlier_s, time, later_s, mrts_s):
                low = n_earlier + 1
            else:
                high = n_earlier
        partners += count_candidates(log, spike, start - low, start) + count_candidates(
            log, spike, stop, stop + missing - low
        )
        start, stop = start - low, stop + missing - low
    decided_s = max(settled_at(time_s[start], time, mrts_s), settled_at(time, time_s[stop - 1], mrts_s))
    first, end = settled_neighbours(log, size, spike, decided_s)  # Others can settle at the same moment.
    return decided_s, partners + count_candidates(log, spike, first, start) + count_candidates(
        log, spike, stop, end
    )


@kernel(_nrt=False)
def settled_at(earlier_s: float, later_s: float, mrts_s: float) -> float:
    """The least watermark for which `is_settled` holds. Rounding rules out a formula, so bisect."""
    from_s, wait_s = quiet_from(earlier_s, later_s, mrts_s), 2 * (later_s - earlier_s)
    if wait_s == 0:
        return float(np.nextafter(later_s, np.inf))
    slack_s = _ROUNDING * (abs(from_s) + wait_s)
    low, high = from_s + wait_s - slack_s, from_s + wait_s + slack_s
    while True:
        middle = low + (high - low) / 2
        if middle <= low or middle >= high:
            return high
        low, high = (low, middle) if is_settled(earlier_s, later_s, mrts_s, middle) else (middle, high)


@inline()
def _settles_first(earlier_s: float, time: float, later_s: float, mrts_s: float) -> bool:
    """Whether the spike at `time` settles with its earlier neighbour before it does with its later one."""
    ahead_s = quiet_from(time, later_s, mrts_s) - quiet_from(earlier_s, time, mrts_s)
    ahead_s += 2 * ((later_s - time) - (time - earlier_s))
    if abs(ahead_s) > 8 * _ROUNDING * (abs(earlier_s) + abs(later_s)):
        return ahead_s > 0
    return settled_at(earlier_s, time, mrts_s) < settled_at(time, later_s, mrts_s)
