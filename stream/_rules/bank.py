"""The rules of many wells, taken through a chunk by one kernel as far as they have nothing to decide.

No decision depends on where the stream is cut. So each well's conditions take their spikes here, one by one,
until one has a candidate, or something else is due. Only then does that well's `RuleSet` go on in Python.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import as_int, entry_point, inline, kernel
from synchroscope._reference import by_reference
from synchroscope._steps import address_of, call
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._rules.rule_set import RuleSet
from synchroscope.stream._rules.standby import NO_SPIKE, STEP_SIGNATURE

_WELL = np.dtype(
    [
        ("due_s", np.float64),  # When it needs Python, whatever the spikes do.
        ("blanked_until_s", np.float64),
        ("room", np.int64),  # For spikes.
        ("n_steps", np.int64),
        ("reached_s", np.float64),  # How far its conditions have got.
        ("first_left", np.int64),  # Of the chunk's spikes, where it has stopped; else -1.
    ]
)


class _Memory(NamedTuple):
    wells: NDArray[np.void]
    steps: NDArray[np.int64]
    """By well and condition: the addresses of its step and of its memory."""
    well_of: NDArray[np.int32]
    number: NDArray[np.int32]
    stopped: NDArray[np.int32]


class RuleBank:
    """`trains` has the numbers of each rule set's trains, in its own order. Other trains are passed over.

    To read or change a rule set or its evidence, `wake` it first, and `renew` it afterwards.
    """

    def __init__(
        self, rule_sets: Sequence[RuleSet], trains: Sequence[Sequence[int]], n_trains: int, start_s: float
    ) -> None:
        n_wells, most = len(rule_sets), max((len(own.rules) for own in rule_sets), default=0)
        self._rule_sets, self._until_s = rule_sets, start_s
        self._memory = m = _allocate(n_wells, most, n_trains)
        self.well_of, self.number = m.well_of, m.number
        """For each train: the place of its rule set or -1, and its number there."""
        self._stopped: set[int] = set()  # A user's callback can give a command while these wait their turn.
        self._reference, self._run = by_reference(m), _kernel()
        for place, own in enumerate(trains):
            self.assign(place, own)

    def assign(self, place: int, trains: Sequence[int]) -> None:
        """After that rule set has begun anew."""
        self.well_of[self.well_of == place] = -1
        self.well_of[list(trains)], self.number[list(trains)] = place, np.arange(len(trains))
        self.renew(place)

    @property
    def is_updating(self) -> bool:
        return bool(self._stopped)

    def wake(self, place: int) -> None:
        if place not in self._stopped:
            self._rule_sets[place].clock.until_s = self._until_s

    def renew(self, place: int) -> None:
        if place in self._stopped:
            return
        rule_set, due_s, room = self._rule_sets[place], math.inf, 2**62
        for i, watch in enumerate(rule_set.watches):
            own = watch.stand_by(rule_set.clock)
            self._memory.steps[place, i] = address_of(own.step, own.memory, STEP_SIGNATURE), own.memory
            due_s, room = min(due_s, own.due_s), min(room, own.room)
        blanked_until_s, n_steps = rule_set.evidence.blanked_until_s, len(rule_set.watches)
        self._memory.wells[place] = due_s, blanked_until_s, room, n_steps, self._until_s, -1

    def update(self, times_s: Floats, trains: Ints, until_s: float) -> Iterator[tuple[int, Ints]]:
        """Yields the place of each rule set that must be updated, and which of the spikes it still needs."""
        spikes = np.ascontiguousarray(times_s, np.float64), np.ascontiguousarray(trains, np.int32)
        n_stopped, self._until_s = self._run(self._reference, *spikes, until_s), until_s
        if not n_stopped:
            return
        wells, owners = self._memory.wells, self.well_of[trains]
        self._stopped.update(stopped := self._memory.stopped[:n_stopped].tolist())
        try:
            for place in stopped:
                *_, self._rule_sets[place].clock.until_s, first = wells[place].item()
                yield place, first + np.flatnonzero(owners[first:] == place)
                self._stopped.remove(place)
                self.renew(place)
        finally:  # If a callback raises, the kernel must still learn how much room each has left.
            while self._stopped:
                self.renew(self._stopped.pop())


def _allocate(n_wells: int, n_steps: int, n_trains: int) -> _Memory:
    by_train = np.full((2, n_trains), -1, np.int32)
    steps = np.zeros((n_wells, n_steps, 2), np.int64)
    return _Memory(np.zeros(n_wells, _WELL), steps, by_train[0], by_train[1], np.zeros(n_wells, np.int32))


@cache
def _kernel() -> Callable[..., int]:
    return entry_point(_run, by_reference(_allocate(1, 1, 1)), np.empty(0), np.empty(0, np.int32), 0.0)


@kernel(_nrt=False)
def _run(m: Any, times_s: Floats, trains: NDArray[np.int32], until_s: float) -> int:
    """Returns how many wells are in `stopped`."""
    for well in m.wells:
        well["first_left"] = 0 if well["due_s"] <= until_s else -1
    for i in range(len(times_s)):
        time_s, place = times_s[i], as_int(m.well_of[trains[i]])
        if place < 0 or m.wells[place]["first_left"] >= 0:
            continue
        well = m.wells[place]
        # A decision just before this spike can blank it, so the spike is taken only if there is none.
        if not well["room"] or time_s < well["blanked_until_s"] or _step(m, place, time_s, as_int(NO_SPIKE)):
            well["first_left"] = i
            continue
        well["room"] -= 1
        if _step(m, place, time_s, as_int(m.number[trains[i]])):
            well["first_left"] = i + 1
    n_stopped = 0
    for place in range(len(m.wells)):
        well = m.wells[place]
        if well["first_left"] < 0 and _step(m, place, until_s, as_int(NO_SPIKE)):
            well["first_left"] = len(times_s)
        if well["first_left"] >= 0:
            m.stopped[n_stopped] = place
            n_stopped += 1
    return n_stopped


@inline()
def _step(m: Any, place: int, time_s: float, train: int) -> bool:
    """Whether any of the well's conditions now has a candidate."""
    n_found = 0
    for i in range(m.wells[place]["n_steps"]):
        n_found += call(m.steps[place, i, 0], m.steps[place, i, 1], time_s, train)
    m.wells[place]["reached_s"] = time_s
    return n_found > 0
