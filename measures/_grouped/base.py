"""One measure on many disjoint groups of trains.

Each group has the state that the measure would have on that group alone. One kernel goes through the states,
and calls the measure's own kernels on each. It allocates nothing: at a group that lacks room it returns, and
is called again from there once Python has made some.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from synchroscope._jit import as_int, inline, kernel
from synchroscope._reference import References, by_reference
from synchroscope.measures._catalog import Measure
from synchroscope.measures._checks import Floats, Ints, SpikeGate

State = TypeVar("State")
Table = NDArray[Any]

_LEAST_ROOM, _MOST_KEPT = 4096, 1 << 18
_NO_TIMES, _NO_TRAINS = np.empty(0), np.empty(0, np.int64)


class Spikes(NamedTuple):
    """One call's spikes, group after group. `place` is a train's number within its group."""

    time_s: Floats
    place: Ints
    first: Ints  # Of each group, and after that the end of the last.
    # One entry for each of the caller's trains.
    group_of: Ints  # -1 if its spikes are passed over.
    place_of: Ints


class Batch(NamedTuple):
    """All else that a kernel needs."""

    like: Any  # The states, as in `References`.
    addresses: Ints
    table: Table
    scratch: Any  # Room for as many rows as the table has.
    n_rows: Ints  # Those written, and those for which the kernel wants room.
    # One entry for each group.
    frontiers_s: Floats
    sums: Floats
    weights: Floats


class GroupedMeasure(ABC, Generic[State]):
    """A group's rows are those of the measure on its trains alone, numbered in the order of its list.

    The tables have a first column `group`, and the caller's train numbers. Other trains are passed over.
    """

    _LEAST_TRAINS: ClassVar[int] = 2  # A smaller group has no rows, and needs no state.
    _kernel: Callable[..., int]
    """(batch, spikes, first group, stop, until_s, is_last) gives the group that lacks room, or `stop`."""

    def __init__(
        self, measure: Measure, n_trains: int, groups: Sequence[Sequence[int]], start_s: float
    ) -> None:
        self._gate = gate = SpikeGate(n_trains, start_s)
        self._previous_s = gate.start_s  # The watermark before the present call.
        self._n_groups = n = len(groups)
        self._owner = np.full(gate.n_trains, -1)
        self._states: dict[int, State] = {}
        self._references = states = References(self._new_state(np.arange(2), gate.start_s), n)
        by_train = np.full(gate.n_trains, -1), np.zeros(gate.n_trains, np.int64)
        self._spikes = Spikes(_NO_TIMES, _NO_TRAINS, np.zeros(n + 1, np.int64), *by_train)
        table = np.empty(0, measure.grouped_dtype())
        self._batch = Batch(
            states.like, states.addresses, table, None, np.zeros(2, np.int64), *np.zeros((3, n))
        )
        self._resize_spikes(_LEAST_ROOM)
        self._resize_table(_LEAST_ROOM)
        for group, members in enumerate(groups):
            self._begin(group, self._checked(group, members))
        self.update(_NO_TIMES, _NO_TRAINS, start_s)  # Loads the kernels.

    def update(self, times_s: ArrayLike, trains: ArrayLike, until_s: float) -> Table:
        """Take the spikes up to the watermark `until_s`, in time order; return the rows that became final."""
        self._check_reach("until_s", until_s)
        return self._advance(*self._gate.admit(times_s, trains, until_s), 0, self._n_groups, False)

    def finish(self, end_s: float) -> Table:
        """End the recording at `end_s` and return the remaining rows."""
        self._check_reach("end_s", end_s)
        self._gate.close(end_s)
        return self._advance(_NO_TIMES, _NO_TRAINS, 0, self._n_groups, True)

    def restart(self, group: int, members: Sequence[int], at_s: float) -> Table:
        """Finish one group at `at_s`, which is the watermark from now on, and begin it with these members."""
        if not 0 <= group < self._n_groups:
            raise ValueError(f"there is no group {group}; number the groups from 0 to {self._n_groups - 1}")
        trains = self._checked(group, members)
        self._check_reach("at_s", at_s)
        table = self._advance(*self._gate.admit(_NO_TIMES, _NO_TRAINS, at_s), group, group + 1, True)
        self._begin(group, trains)
        return table

    @property
    def frontiers_s(self) -> Floats:
        """For each group, the time before which all its rows have been returned."""
        return self._batch.frontiers_s.copy()

    @property
    def values(self) -> Floats:
        """For each group, the measure's `value` since the group began; NaN where it has none."""
        sums, weights = self._batch.sums, self._batch.weights
        values: Floats = np.divide(sums, weights, out=np.full(len(sums), math.nan), where=weights > 0)
        return values

    @abstractmethod
    def _new_state(self, members: Ints, start_s: float) -> State: ...

    @abstractmethod
    def _with_room(self, state: State, places: Ints) -> State:
        """With room for one more spike in each of these trains."""

    @abstractmethod
    def _new_scratch(self, n_rows: int) -> Any: ...

    def _check_reach(self, name: str, time_s: float) -> None:
        """Refuse a watermark that would bring too many rows."""

    def _end(self, state: State) -> None:
        """Prepare a state for its last call."""

    def _checked(self, group: int, members: Sequence[int]) -> Ints:
        trains, n_trains = np.array(members, ndmin=1), len(self._owner)
        if trains.size and (trains.ndim != 1 or trains.dtype.kind not in "iu"):
            raise ValueError(f"group {group} holds {trains[0]}; give whole train numbers")
        trains = trains.astype(np.int64).ravel()
        if len(outside := trains[(trains < 0) | (trains >= n_trains)]):
            raise ValueError(
                f"group {group} has train {outside[0]}; number the trains from 0 to {n_trains - 1}"
            )
        owners = self._owner[trains]
        if len(shared := trains[(np.bincount(trains)[trains] > 1) | ((owners >= 0) & (owners != group))]):
            raise ValueError(f"the groups have train {shared[0]} twice; give each train once, in one group")
        return trains

    def _begin(self, group: int, members: Ints) -> None:
        spikes, batch, start_s = self._spikes, self._batch, self._gate.until_s
        former = self._owner == group
        self._owner[former] = spikes.group_of[former] = -1
        self._owner[members] = group
        batch.frontiers_s[group], batch.sums[group], batch.weights[group] = start_s, 0.0, 0.0
        if len(members) < self._LEAST_TRAINS:
            del self._references[group]
            self._states.pop(group, None)
        else:
            spikes.group_of[members], spikes.place_of[members] = group, np.arange(len(members))
            self._states[group] = self._references[group] = self._new_state(members, start_s)

    def _advance(self, times_s: Floats, trains: Ints, group: int, stop: int, is_last: bool) -> Table:
        if not len(times_s) <= len(self._spikes.time_s) <= max(4 * len(times_s), _MOST_KEPT):
            self._resize_spikes(max(2 * len(times_s), _LEAST_ROOM))
        _sort_by_group(self._spikes_reference, times_s, trains)
        if is_last:
            for own in self._states.keys() & range(group, stop):
                self._end(self._states[own])
        until_s, n_rows, run = self._gate.until_s, self._batch.n_rows, type(self)._kernel
        while (group := run(self._reference, self._spikes_reference, group, stop, until_s, is_last)) < stop:
            if n_rows[1] > len(self._batch.table):
                self._resize_table(2 * int(n_rows[1]))
            else:
                places = self._spikes.place[slice(*self._spikes.first[group : group + 2])]
                self._states[group] = self._references[group] = self._with_room(self._states[group], places)
        table = self._batch.table[: n_rows[0]]
        table = np.frombuffer(bytearray(table.tobytes()), table.dtype)  # numpy's copy goes field by field.
        n_rows[0] = n_rows[1] = 0
        self._previous_s = until_s
        if len(self._batch.table) > _MOST_KEPT:
            self._resize_table(_LEAST_ROOM)
        return table

    def _resize_spikes(self, n_spikes: int) -> None:
        self._spikes = self._spikes._replace(time_s=np.empty(n_spikes), place=np.empty(n_spikes, np.int64))
        self._spikes_reference = by_reference(self._spikes)

    def _resize_table(self, n_rows: int) -> None:
        written = self._batch.table[: self._batch.n_rows[0]]
        table = np.empty(n_rows, written.dtype)
        table[: len(written)] = written
        self._batch = self._batch._replace(table=table, scratch=self._new_scratch(n_rows))
        self._reference = by_reference(self._batch)


@kernel(_nrt=False)
def _sort_by_group(spikes: Any, times_s: Floats, trains: Ints) -> None:
    first = spikes.first
    for group in range(len(first)):
        first[group] = 0
    for train in trains:
        if spikes.group_of[train] >= 0:
            first[spikes.group_of[train]] += 1
    for group in range(1, len(first)):
        first[group] += first[group - 1]
    for i in range(len(trains) - 1, -1, -1):  # Each group is filled from its end.
        group = spikes.group_of[trains[i]]
        if group >= 0:
            first[group] = k = first[group] - 1
            spikes.time_s[k], spikes.place[k] = times_s[i], spikes.place_of[trains[i]]


@inline()
def spikes_of(spikes: Spikes, group: int) -> tuple[Floats, Ints]:
    """The times and places of one group's spikes."""
    first, stop = spikes.first[group], spikes.first[group + 1]
    return spikes.time_s[first:stop], spikes.place[first:stop]


@inline()
def has_state(batch: Batch, group: int, until_s: float) -> bool:
    """A group that has none is always done up to the watermark."""
    if not batch.addresses[group]:
        batch.frontiers_s[group] = until_s
    return bool(batch.addresses[group] != 0)


@inline()
def has_rows(batch: Batch, n_rows: int) -> bool:
    """Whether the table has room for so many more. If not, it will have at the next call."""
    batch.n_rows[1] = batch.n_rows[0] + n_rows
    return bool(batch.n_rows[1] <= len(batch.table))


@inline()
def new_row(batch: Batch, group: int) -> int:
    """Begin the table's next row, and return its place."""
    batch.table[batch.n_rows[0]]["group"] = group
    batch.n_rows[0] += 1
    return as_int(batch.n_rows[0] - 1)
