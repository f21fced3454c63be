"""The moment at which a spike's SPIKE-Synchronization is certain to reach a level."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._input import Floats, Ints, SpikeGate, positive
from ._jit import kernel
from ._sync_log import Columns, SpikeLog, append, count_candidates, is_settled, neighbours

_CROSSING = np.dtype([("spike", np.int64), ("decided_s", np.float64), ("partners", np.int64)])
_ROUNDING = 2.0**-50  # Four units in the last place, relative.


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
    the stream was cut.
    """

    def __init__(self, n_trains: int, level: float, start_s: float = 0.0, max_tau_s: float = 0.01) -> None:
        self._gate = SpikeGate(n_trains, start_s)
        self._max_tau_s = positive("max_tau_s", max_tau_s)
        self.level = level
        self._log = SpikeLog(self._gate.n_trains)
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
        self._needed = partners_needed(self._level, self._gate.n_trains)

    def update(self, times_s: ArrayLike, trains: ArrayLike, until_s: float) -> Crossings:
        """Take the spikes up to the watermark `until_s`, in time order; return what was decided by then."""
        gate, log = self._gate, self._log
        previous_s = gate.until_s
        times, indices = gate.admit(times_s, trains, until_s)
        log.reserve(len(times), previous_s)
        columns = log.columns
        if len(self._found) != len(columns.waiting):
            self._found = np.empty(len(columns.waiting), _CROSSING)
        rule = previous_s, gate.until_s, self._max_tau_s, self._needed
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


def partners_needed(level: float, n_trains: int) -> int:
    # By the division that gives `value`: a product such as 0.28 * 25 can round up past a whole number.
    n_others = max(n_trains - 1, 1)
    return bisect_left(range(n_others + 1), level, key=lambda count: count / n_others)


@kernel()
def _take_crossed(
    log: Columns,
    size: int,
    n_waiting: int,
    times: Floats,
    trains: Ints,
    previous_s: float,
    until_s: float,
    max_tau_s: float,
    needed: int,
    found: NDArray[np.void],
) -> tuple[int, int]:
    """Log the new spikes; move those with `needed` partners to `found`; count those waiting and found."""
    append(log, size, n_waiting, times, trains, max_tau_s)
    size += len(times)
    n_waiting += len(times)
    time_s, span_s = log.time_s, log.span_s
    kept = n_found = 0
    for i in range(n_waiting):
        spike = log.waiting[i]
        if may_cross(time_s, span_s, size, spike, until_s, needed):
            decided_s, partners = crossing(time_s, span_s, size, spike, previous_s, until_s, needed)
            if partners:
                row = found[n_found]
                row["spike"], row["decided_s"], row["partners"] = spike, decided_s, partners
                n_found += 1
                continue
        log.waiting[kept] = spike
        kept += may_still_cross(time_s[spike], span_s[spike], until_s)
    return kept, n_found


@kernel(_nrt=False)
def may_cross(time_s: Floats, span_s: Floats, size: int, spike: int, until_s: float, needed: int) -> bool:
    """Half of the partners lie on one side, so two look-ups rule out nearly every spike."""
    time, span, half = time_s[spike], span_s[spike], (needed + 1) // 2
    return (spike >= half and _is_in_reach(time, span, time_s[spike - half], until_s)) or (
        spike + half < size and _is_in_reach(time, span, time_s[spike + half], until_s)
    )


@kernel()
def may_still_cross(time: float, span: float, until_s: float) -> bool:
    """The farthest partner possible is half a span later, and settles a whole span after that."""
    return until_s - time <= 1.5 * span * (1 + _ROUNDING)


@kernel()
def _is_in_reach(time: float, span: float, other_s: float, until_s: float) -> bool:
    return 2 * abs(time - other_s) < span and is_settled(time, other_s, until_s)


@kernel(_nrt=False)
def crossing(
    time_s: Floats, span_s: Floats, size: int, spike: int, previous_s: float, until_s: float, needed: int
) -> tuple[float, int]:
    """The first moment after `previous_s` at which `spike` gains a partner and has `needed` or more.

    Also its partners at that moment: 0 if there is no such moment up to `until_s`.
    """
    time, span = time_s[spike], span_s[spike]
    first, end = neighbours(time_s, size, spike, span, until_s)
    if end - first <= needed:
        return math.nan, 0
    start, stop = neighbours(time_s, size, spike, span, previous_s)
    partners = count_candidates(time_s, span_s, spike, start, stop) - 1
    needed = max(needed, partners + 1)
    # Widen the range in the order of settling, by as many spikes as are missing, so it never overshoots.
    while partners < needed:
        missing = needed - partners
        if (start - first) + (end - stop) < missing:
            return math.nan, 0
        low, high = max(missing - (end - stop), 0), min(missing, start - first)
        while low < high:  # How many of them are on the earlier side?
            n_earlier = (low + high) // 2
            if _settles_first(time, time_s[start - n_earlier - 1], time_s[stop + missing - n_earlier - 1]):
                low = n_earlier + 1
            else:
                high = n_earlier
        partners += count_candidates(time_s, span_s, spike, start - low, start)
        partners += count_candidates(time_s, span_s, spike, stop, stop + missing - low)
        start, stop = start - low, stop + missing - low
    decided_s = max(_settled_at(time, time_s[start]), _settled_at(time, time_s[stop - 1]))
    first, end = neighbours(time_s, size, spike, span, decided_s)  # Others can settle at the same moment.
    partners += count_candidates(time_s, span_s, spike, first, start)
    return decided_s, partners + count_candidates(time_s, span_s, spike, stop, end)


@kernel()
def _settles_first(time: float, earlier_s: float, later_s: float) -> bool:
    """Whether the spike at `time` settles with its earlier neighbour before it does with its later one."""
    lead_s = 3 * (later_s - time) - 2 * (time - earlier_s)
    if abs(lead_s) > 8 * _ROUNDING * (abs(earlier_s) + abs(later_s)):
        return lead_s > 0
    return _settled_at(time, earlier_s) < _settled_at(time, later_s)


@kernel()
def _settled_at(time_a: float, time_b: float) -> float:
    """The least watermark for which `is_settled` holds. Rounding rules out a formula, so bisect."""
    later_s, wait_s = max(time_a, time_b), 2 * abs(time_a - time_b)
    if wait_s == 0:
        return float(np.nextafter(later_s, np.inf))
    slack_s = _ROUNDING * (abs(later_s) + wait_s)
    low, high = later_s + wait_s - slack_s, later_s + wait_s + slack_s
    while True:
        middle = low + (high - low) / 2
        if middle <= low or middle >= high:
            return high
        low, high = (low, middle) if is_settled(time_a, time_b, middle) else (middle, high)
