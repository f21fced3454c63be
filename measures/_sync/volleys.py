"""The first crossing of each volley, for a trigger."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import as_int, entry_point, kernel
from synchroscope._reference import Reference, by_reference
from synchroscope._steps import step
from synchroscope.measures._checks import Floats, Ints
from synchroscope.measures._groups import Groups
from synchroscope.measures._sync.coincidence import (
    Log,
    SpikeLog,
    append,
    are_settled,
)
from synchroscope.measures._sync.crossing import (
    crossing,
    may_cross,
    may_gain_partners,
    partners_needed,
)

_PROGRESS = np.dtype(
    [
        ("size", np.int64),
        ("n_waiting", np.int64),
        ("until_s", np.float64),
        ("volley_until_s", np.float64),
        ("n_found", np.int64),
        ("needed", np.int64),
        ("wanted_from_s", np.float64),
    ]
)


class _Handed(NamedTuple):
    """A `VolleyWatch` while a kernel steps it."""

    log: Log
    progress: NDArray[np.void]
    found: Floats
    time_s: Floats
    train: NDArray[np.int32]
    width_s: float


class VolleyWatch:
    """The rows of `CoincidenceWatch`, less those of spikes that belong to the volley of an earlier row.

    A volley lasts `width_s` from that row's spike, and at least until its decision. This class is on the
    path from a chunk to its trigger, so it does not check again the spikes that it is given.
    """

    def __init__(
        self,
        n_trains: int,
        level: float,
        start_s: float,
        max_tau_s: float,
        width_s: float,
        mrts_s: float = 0.0,
    ) -> None:
        self._n_trains, self._width_s = n_trains, float(width_s)
        self._until_s, self._volley_until_s = float(start_s), -math.inf
        self._log = SpikeLog(Groups(n_trains), max_tau_s, mrts_s)
        self._take_volleys = _kernel()
        self._found = np.empty((0, 3))
        self._handed: tuple[_Handed, Reference] | None = None
        self._is_handed_over = False
        self.set_level(level)

    def set_level(self, level: float) -> None:
        """Hold the decisions after the watermark to this level."""
        self._needed = partners_needed(level, self._n_trains - 1)

    def update(self, times_s: Floats, trains: NDArray[np.integer], until_s: float) -> list[list[float]]:
        """Returns [decided_s, time_s, value] for each volley."""
        log, n = self._log, len(times_s)
        earlier = self._take_back() if self._is_handed_over else []
        if log.size + n > len(self._found):
            self._make_room(n)
        rule = self._until_s, until_s, self._width_s, self._needed
        spikes = np.ascontiguousarray(times_s, np.float64), np.ascontiguousarray(trains, np.int32)
        log.n_waiting, n_found, self._volley_until_s = self._take_volleys(
            log.columns, log.size, log.n_waiting, *spikes, rule, self._volley_until_s, self._found
        )
        log.size += n
        self._until_s = until_s
        return earlier + self._found[:n_found].tolist() if n_found else earlier

    def hand_over(self, wanted_from_s: float) -> tuple[Reference, int]:
        """The memory for `volley_step`, and how many spikes it has room for.

        Volleys that are decided before `wanted_from_s` may be passed over.
        Call it again after each `update`, which must follow at once on a step that has found a volley.
        """
        if self._is_handed_over:
            self._take_back()
        log = self._log
        if log.size >= len(self._found):
            self._make_room(1)
        if self._handed is None:
            one_spike = np.empty(1), np.empty(1, np.int32)
            memory = _Handed(log.columns, np.zeros(1, _PROGRESS), self._found, *one_spike, self._width_s)
            self._handed = memory, by_reference(memory)
        progress = (
            log.size,
            log.n_waiting,
            self._until_s,
            self._volley_until_s,
            0,
            self._needed,
            wanted_from_s,
        )
        self._handed[0].progress[0], self._is_handed_over = progress, True
        return self._handed[1], len(self._found) - log.size

    def _take_back(self) -> list[list[float]]:
        assert self._handed
        log, progress, self._is_handed_over = self._log, self._handed[0].progress.item(0), False
        log.size, log.n_waiting, self._until_s, self._volley_until_s, n_found, *_ = progress
        return self._found[:n_found].tolist() if n_found else []

    def _make_room(self, n_spikes: int) -> None:
        self._log.reserve(n_spikes, self._until_s)
        self._found, self._handed = np.empty((len(self._log.columns.waiting), 3)), None


@step
def volley_step(m: _Handed, time_s: float, train: int) -> int:
    """Takes one spike, or for a negative `train` only the watermark. Returns how many volleys it found."""
    p, n = m.progress[0], int(train >= 0)
    if n or p["n_waiting"]:
        m.time_s[0], m.train[0] = time_s, train
        rule = p["until_s"], time_s, m.width_s, p["needed"]
        p["n_waiting"], p["n_found"], p["volley_until_s"] = _take_volleys(
            m.log, p["size"], p["n_waiting"], m.time_s[:n], m.train[:n], rule, p["volley_until_s"], m.found
        )
        p["size"] += n
        if p["n_found"] and m.found[p["n_found"] - 1, 0] < p["wanted_from_s"]:
            p["n_found"] = 0
    p["until_s"] = time_s
    return as_int(p["n_found"])


@cache
def _kernel() -> Callable[..., tuple[int, int, float]]:
    log, rule = SpikeLog(Groups(1), 1.0, 0.0).columns, (0.0, 0.0, 0.0, 0)
    return entry_point(
        _take_volleys, log, 0, 0, np.empty(0), np.empty(0, np.int32), rule, 0.0, np.empty((0, 3))
    )


@kernel(_nrt=False)
def _take_volleys(
    log: Log,
    size: int,
    n_waiting: int,
    times: Floats,
    trains: NDArray[Any],
    rule: tuple[float, float, float, int],
    volley_until_s: float,
    found: Floats,
) -> tuple[int, int, float]:
    """Log the new spikes and fill `found`; return the counts waiting and found, and `volley_until_s`."""
    previous_s, until_s, width_s, needed = rule
    append(log, size, n_waiting, times, trains)
    size += len(times)
    waiting = log.waiting[: n_waiting + len(times)]
    n_found = 0
    while True:
        while len(waiting) and log.time_s[waiting[0]] <= volley_until_s:
            waiting = waiting[1:]
        # A sample of the spikes bounds the answer, and under that bound nearly all the others fail at once.
        bound_s = _earliest(log, size, waiting[:: max(1, needed // 8)], previous_s, until_s, needed)[0]
        decided_s, spike, partners = _earliest(log, size, waiting, previous_s, bound_s, needed)
        if not partners:
            break
        for column, entry in enumerate((decided_s, log.time_s[spike], partners / (len(log.latest) - 1))):
            found[n_found, column] = entry
        n_found += 1
        volley_until_s = max(decided_s, log.time_s[spike] + width_s)
    kept = 0
    for spike in waiting:
        log.waiting[kept] = spike
        kept += may_gain_partners(log, spike, until_s)
    return kept, n_found, volley_until_s


@kernel(_nrt=False)
def _earliest(
    log: Log, size: int, spikes: Ints, previous_s: float, until_s: float, needed: int
) -> tuple[float, int, int]:
    """The first crossing among `spikes` as (moment, spike, partners), or (`until_s`, -1, 0)."""
    first, its_partners, left = -1, 0, 0
    for spike in spikes:
        if log.time_s[spike] > until_s:
            break
        if not may_cross(log, size, spike, until_s, needed):
            continue
        # The earliest neighbour settled by `until_s` never moves back, and enough must follow it.
        left = max(left, spike - needed)
        while left < spike and not are_settled(log, left, spike, until_s):
            left += 1
        if left + needed < size and are_settled(log, spike, left + needed, until_s):
            decided_s, partners = crossing(log, size, spike, previous_s, until_s, needed)
            if partners and (first < 0 or decided_s < until_s):
                until_s, first, its_partners = decided_s, spike, partners
    return until_s, first, its_partners
