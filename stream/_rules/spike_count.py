"""The count of spikes in a sliding window, its running mean, and the spikes at which it reaches a level."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import as_int, entry_point, inline, kernel
from synchroscope._reference import Reference, References, at, by_reference
from synchroscope._steps import step
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._rules.evidence import NO_STRETCHES, Evidence, Subsets
from synchroscope.stream._rules.standby import NO_SPIKE, Standby

NO_TRAIN = -1
"""Of an entry that is no spike, and only asks for the value at its time.

It changes nothing. Samples are taken only at a spike, by when all doubts about the time before it are known.
"""
FEWEST_SAMPLES, _KEPT_SAMPLES = 500, 3000
_SILENT_SAMPLES = 1000  # More of one silence would make ordinary firing look like a burst when it returns.
_LEAST_SD = 1.0  # In sparse firing one spike is many standard deviations, and no burst.
_AGAIN_S = 0.01
_ROUNDING = 1e-9
_OFF_GRID_S = 1e-6  # Spikes in bins would otherwise lie on both edges of each sample's window, and in none.

_STATE = np.dtype(
    [
        ("start_s", np.float64),
        ("window_s", np.float64),
        ("step_s", np.float64),  # Between samples of the count; inf where the value is the plain count.
        ("min_trains", np.int64),
        ("first", np.int64),  # The window's spikes lie from here to `stop`.
        ("stop", np.int64),
        ("n_trains", np.int64),  # With a spike in the window.
        ("next_sample", np.int64),
        ("last_sample", np.int64),  # That counts, unless a spike comes.
        ("n_taken", np.int64),
        ("total", np.int64),  # Of the kept samples. Whole numbers gather no rounding over a day.
        ("squares", np.int64),
        ("reached_s", np.float64),
        ("reported_s", np.float64),
    ]
)


class _Memory(NamedTuple):
    state: NDArray[np.void]
    times_s: Floats
    trains: NDArray[np.int32]
    by_train: NDArray[np.int64]
    samples: NDArray[np.int64]
    values: Floats
    """Of each entry of the latest update."""
    reached: Floats


class _Handed(NamedTuple):
    """A `SpikeCount` while a kernel steps it."""

    memory: _Memory
    asked: Floats
    """The level, the shortest lull before a row that is wanted, and how many rows there are."""
    time_s: Floats
    train: NDArray[np.int32]
    unseen_s: Floats


def sample_step_s(window_s: float) -> float:
    """How often the count is sampled for its running mean."""
    return max(0.02, window_s / 10)


class SpikeCount:
    """The *value* is the count in the last `window_s`, or with `evidence` its standard score.

    The score is taken against the latest samples of the count that this evidence casts no doubt on, and is
    NaN until there are enough. With spikes from fewer than `min_trains`, each train counts once, and no level
    is reached.
    """

    def __init__(
        self,
        n_trains: int,
        start_s: float,
        window_s: float,
        min_trains: int,
        evidence: Evidence | None = None,
        subsets: Subsets = (),
    ) -> None:
        start_s -= _OFF_GRID_S
        self._start_s, self._window_s, self._evidence, self._subsets = start_s, window_s, evidence, subsets
        self._step_s = sample_step_s(window_s) if evidence else math.inf
        self._memory = _allocate(n_trains, 0)
        state = self._memory.state
        state["start_s"], state["window_s"], state["step_s"] = start_s, window_s, self._step_s
        state["min_trains"], state["next_sample"], state["last_sample"] = min_trains, 1, _SILENT_SAMPLES
        state["reached_s"] = state["reported_s"] = -math.inf
        self._room, self._next_sample = 0, 1
        self._count = _kernel()
        self._handed: tuple[_Handed, Reference] | None = None
        self._is_handed_over = False

    def reached(self, times_s: Floats, trains: Ints, level: float) -> list[list[float]]:
        """Take spikes. Returns [time_s, value, when it was last reached] at those that reach it.

        Rows are at least 10 ms or a window apart, so that they do not grow with the firing rate.
        """
        earlier = self._take_back() if self._is_handed_over else []
        n_rows = len(times_s) and self._take(times_s, trains, level, times_s)
        return earlier + self._memory.reached[:n_rows].tolist() if n_rows else earlier

    def stand_by(self, level: float, lull_s: float) -> Standby:
        """Rows that come within `lull_s` of the last time that the level was reached are passed over."""
        if self._is_handed_over:
            self._take_back()
        if not self._room:
            self._make_room(1)
        if self._handed is None or self._handed[0].memory.times_s is not self._memory.times_s:
            memory = _Handed(self._memory, np.empty(3), np.empty(1), np.empty(1, np.int32), NO_STRETCHES)
            self._handed = memory, by_reference(memory)
        self._handed[0].asked[:], self._is_handed_over = (level, lull_s, 0), True
        return Standby(_step, self._handed[1], 0 if self._has_doubts else self._room)

    @property
    def _has_doubts(self) -> bool:
        """About a sample that is still to be taken."""
        return bool(self._evidence and len(self._evidence.unseen(self._unsampled_s, math.inf, self._subsets)))

    def _take_back(self) -> list[list[float]]:
        assert self._handed
        self._is_handed_over = False
        self._catch_up()
        return self._memory.reached[:1].tolist() if self._handed[0].asked[2] else []

    def _catch_up(self) -> None:
        """With what a kernel has taken."""
        memory, state = self._memory, self._memory.state[0]
        self._room, self._next_sample = len(memory.times_s) - int(state["stop"]), int(state["next_sample"])

    def values(self, times_s: Floats, trains: Ints) -> Floats:
        """Take one or more entries, and return the value at each."""
        self._take(times_s, trains, math.inf, times_s[trains != NO_TRAIN])
        return self._memory.values[: len(times_s)].copy()

    def _take(self, times_s: Floats, trains: Ints, level: float, spikes_s: Floats) -> int:
        if (n := len(times_s)) > self._room:
            self._make_room(n)
        self._room -= n
        unseen_s = NO_STRETCHES
        if self._evidence and len(spikes_s):
            unseen_s = self._unseen_s(self._evidence, float(spikes_s[-1]))
        entries = np.ascontiguousarray(times_s, np.float64), np.ascontiguousarray(trains, np.int32)
        return self._count(self._memory, *entries, float(level), unseen_s)

    def _make_room(self, n_more: int) -> None:
        old = self._memory
        held = slice(int(old.state["first"][0]), int(old.state["stop"][0]))
        n_held = held.stop - held.start
        size = max(2 * (n_held + n_more), 4096)
        new = old if size <= len(old.times_s) else _allocate(0, 2 * size)
        new.times_s[:n_held], new.trains[:n_held] = old.times_s[held], old.trains[held]
        old.state["first"], old.state["stop"] = 0, n_held
        self._memory = new._replace(state=old.state, by_train=old.by_train, samples=old.samples)
        self._room = len(new.times_s) - n_held

    @property
    def _unsampled_s(self) -> float:
        """No sample to come reaches further back."""
        return self._start_s + (self._next_sample - 1) * self._step_s - self._window_s

    def _unseen_s(self, evidence: Evidence, now_s: float) -> Floats:
        """What is blanked or in doubt within the windows of the samples that have come due."""
        if (next_sample := math.floor((now_s - self._start_s) / self._step_s) + 1) == self._next_sample:
            return NO_STRETCHES
        since_s, self._next_sample = self._unsampled_s, next_sample
        return np.ascontiguousarray(evidence.unseen(since_s, now_s, self._subsets))


class SpikeCounts:
    """The `values` of each well's count, from one kernel while that count has room and no doubts."""

    def __init__(self, n_wells: int) -> None:
        self._counts: dict[int, SpikeCount] = {}
        self._references, self._known = References(_allocate(1, 1), n_wells), dict[int, _Memory]()
        self._is_left = np.ones(n_wells, np.bool_)  # To Python.
        self._kernel = _kernel_of_many() if n_wells > 1 else None

    def __setitem__(self, well: int, count: SpikeCount) -> None:
        self._counts[well] = count
        self.doubt(well)

    def doubt(self, well: int) -> None:
        """Its evidence has changed."""
        self._is_left[well] = True

    def values(self, times_s: Floats, trains: NDArray[np.int32], bounds: NDArray[np.int64]) -> Floats:
        """The entries of a well lie from its bound to the next."""
        values, references = np.empty(len(times_s)), self._references
        if self._kernel:
            wells = references.like, references.addresses, self._is_left, bounds
            self._kernel(*wells, times_s, trains, values, NO_STRETCHES)
        for well in np.flatnonzero(self._is_left & (bounds[:-1] < bounds[1:])).tolist():
            count, own = self._counts[well], slice(bounds[well], bounds[well + 1])
            count._catch_up()
            values[own] = count.values(times_s[own], trains[own])
            if self._kernel and not count._has_doubts:
                if self._known.get(well) is not count._memory:
                    references[well] = self._known[well] = count._memory
                self._is_left[well] = False
        return values


@cache
def _kernel_of_many() -> Callable[..., None]:
    like, numbers, entries = (
        by_reference(_allocate(1, 1)),
        np.empty(0, np.int64),
        (np.empty(0), np.empty(0, np.int32)),
    )
    return entry_point(
        _count_many, like, numbers, np.empty(0, np.bool_), numbers, *entries, np.empty(0), NO_STRETCHES
    )


@kernel(_nrt=False)
def _count_many(
    like: Any,
    addresses: Ints,
    is_left: NDArray[np.bool_],
    bounds: Ints,
    times_s: Floats,
    trains: NDArray[np.int32],
    values: Floats,
    unseen_s: Floats,
) -> None:
    for well in range(len(addresses)):
        if is_left[well]:
            continue
        m, first, stop = at(like, addresses[well]), bounds[well], bounds[well + 1]
        is_left[well] = m.state[0]["stop"] + stop - first > len(m.times_s)
        if not is_left[well]:
            _count(m, times_s[first:stop], trains[first:stop], math.inf, unseen_s)
            for i in range(stop - first):
                values[first + i] = m.values[i]


def _allocate(n_trains: int, size: int) -> _Memory:
    return _Memory(
        np.zeros(1, _STATE),
        np.empty(size),
        np.empty(size, np.int32),
        np.zeros(n_trains, np.int64),
        np.zeros(_KEPT_SAMPLES, np.int64),
        np.empty(size),
        np.empty((size, 3)),
    )


@cache
def _kernel() -> Callable[..., int]:
    return entry_point(_count, _allocate(1, 1), np.empty(0), np.empty(0, np.int32), 0.0, NO_STRETCHES)


@kernel(_nrt=False)
def _count(m: _Memory, times_s: Floats, trains: NDArray[np.int32], level: float, unseen_s: Floats) -> int:
    """Fills `values` and `reached`, and returns the number of rows in that."""
    s, n_rows, doubt = m.state[0], 0, 0
    for i in range(len(times_s)):
        now_s, train = times_s[i], trains[i]
        if train == NO_TRAIN:
            m.values[i] = _peek(m, now_s)
            continue
        due = math.floor((now_s - s["start_s"]) / s["step_s"])
        for sample in range(s["next_sample"], min(due, s["last_sample"]) + 1):
            sample_s = s["start_s"] + sample * s["step_s"]
            while doubt < len(unseen_s) and unseen_s[doubt, 1] <= sample_s - s["window_s"]:
                doubt += 1
            if doubt == len(unseen_s) or unseen_s[doubt, 0] >= sample_s:
                _slide(m, sample_s)
                _take_sample(m)
        s["next_sample"], s["last_sample"] = due + 1, due + _SILENT_SAMPLES
        _slide(m, now_s)
        m.times_s[s["stop"]], m.trains[s["stop"]] = now_s, train
        s["stop"] += 1
        _enter(m, train)
        value = m.values[i] = _value(m, _counted(m))
        if s["n_trains"] >= s["min_trains"] and value >= level - _ROUNDING:
            if now_s - s["reported_s"] >= min(_AGAIN_S, s["window_s"]):
                m.reached[n_rows, 0], m.reached[n_rows, 1] = now_s, value
                m.reached[n_rows, 2], s["reported_s"] = s["reached_s"], now_s
                n_rows += 1
            s["reached_s"] = now_s
    return n_rows


@step
def _step(m: _Handed, time_s: float, train: int) -> int:
    if train == NO_SPIKE:
        return 0
    m.time_s[0], m.train[0] = time_s, train
    n_rows = _count(m.memory, m.time_s, m.train, m.asked[0], m.unseen_s)
    m.asked[2] = is_wanted = n_rows > 0 and time_s - m.memory.reached[0, 2] > m.asked[1]
    return int(is_wanted)


@inline()
def _slide(m: _Memory, now_s: float) -> None:
    """A spike that is a whole window old has left it."""
    s = m.state[0]
    while s["first"] < s["stop"] and now_s - m.times_s[s["first"]] >= s["window_s"] - _ROUNDING:
        train = m.trains[s["first"]]
        m.by_train[train] -= 1
        s["n_trains"] -= m.by_train[train] == 0
        s["first"] += 1


@inline()
def _enter(m: _Memory, train: int) -> None:
    m.state[0]["n_trains"] += m.by_train[train] == 0
    m.by_train[train] += 1


@inline()
def _counted(m: _Memory) -> int:
    s = m.state[0]
    count: int = s["stop"] - s["first"] if s["n_trains"] >= s["min_trains"] else s["n_trains"]
    return count


@inline()
def _peek(m: _Memory, now_s: float) -> float:
    """The value at a later time, with the window put back."""
    s = m.state[0]
    first = s["first"]
    if first == s["stop"] or now_s - m.times_s[s["stop"] - 1] >= s["window_s"]:
        return _value(m, as_int(0))
    _slide(m, now_s)
    value = _value(m, _counted(m))
    for spike in range(first, s["first"]):
        _enter(m, m.trains[spike])
    s["first"] = first
    return value


@inline()
def _take_sample(m: _Memory) -> None:
    s = m.state[0]
    place, count = s["n_taken"] % _KEPT_SAMPLES, s["stop"] - s["first"]
    s["total"] += count - m.samples[place]
    s["squares"] += count * count - m.samples[place] * m.samples[place]
    m.samples[place] = count
    s["n_taken"] += 1


@inline()
def _value(m: _Memory, count: int) -> float:
    s = m.state[0]
    if s["step_s"] == math.inf:
        return float(count)
    n = min(s["n_taken"], _KEPT_SAMPLES)
    if n < FEWEST_SAMPLES:
        return math.nan
    mean: float = s["total"] / n
    variance = s["squares"] / n - mean * mean
    return (count - mean) / (math.sqrt(variance) if variance > _LEAST_SD**2 else _LEAST_SD)
