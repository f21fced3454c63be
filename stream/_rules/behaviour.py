"""Digital lines and signals on the sample clock, and the gates of `only_while` that they open and close."""

import copy
import itertools
import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from synchroscope.stream._core.errors import listed, nearest
from synchroscope.stream._core.items import Events
from synchroscope.stream._core.settings import Index, Limit, check_name
from synchroscope.stream._core.spike_queue import Floats
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import SignalHeader

_MAX_AGE_S = 1.0
_ROUNDING_S = 1e-9
_MOST_VALUES = 2**20  # Of one input. More can wait only where their times lie far ahead of the data.
_FAR_AHEAD_S, _FAR_AHEAD_TIMES = 60.0, 100.0  # Of the watermark. Milliseconds give 1000, and samples more.
_WRONG_CLOCK = math.inf  # In place of values that came with such times.
_SAME_DATA = ("selection", "sorted")  # Causes of an epoch.
_SAME_CLOCK = ("lost", "unrecorded")

Input = int | str
"""The number of a line, or the name of a signal."""


def input_title(key: Input) -> str:
    return f"line {key}" if isinstance(key, int) else f"signal {key!r}"


class OnlyWhile(Struct, frozen=True):
    """A gate: a `line` in a `state`, or a `signal` that is `above` or `below` a level, or between two."""

    line: Index | None = None
    state: Literal[0, 1] | None = None
    signal: str | None = None
    above: float | None = None
    below: float | None = None
    max_age_s: Limit | None = None

    @property
    def input(self) -> Input:
        return (self.line or 0) if self.signal is None else self.signal

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and the highest value at which it is open."""
        if self.state is not None:
            return self.state, self.state
        return -math.inf if self.above is None else self.above, math.inf if self.below is None else self.below

    @property
    def lasts_s(self) -> float:
        """For how long a value holds."""
        return math.inf if self.signal is None else self.max_age_s or _MAX_AGE_S

    def fault(self) -> str | None:
        given = {key for key in self.__struct_fields__ if getattr(self, key) is not None}
        if given == {"line", "state"}:
            return None
        if self.signal is None or given & {"line", "state"} or not given & {"above", "below"}:
            return (
                f"an entry of only_while has {listed(sorted(given)) or 'no keys'}; write "
                '{ line = 3, state = 0 } or { signal = "speed", below = 4.0 }'
            )
        check_name(self.signal, "the signal name")
        if not self.bounds[0] <= self.bounds[1]:
            return f"no value of {self.signal!r} can open its gate; give numbers, with above less than below"
        return None

    @property
    def what(self) -> str:
        return input_title(self.input)

    def __str__(self) -> str:
        if self.signal is None:
            return f"line {self.line} is {'high' if self.state else 'low'}"
        levels = (("at least", self.above), ("at most", self.below))
        limits = " and ".join(f"{words} {level:g}" for words, level in levels if level is not None)
        return f"{self.signal!r} is {limits}"


def fault_of_gates(gates: Sequence[OnlyWhile]) -> str | None:
    for gate in gates:
        if fault := gate.fault():
            return fault
    for one, other in itertools.permutations(gates, 2):
        if one.input == other.input and one.bounds[1] < other.bounds[0]:
            return f"only_while asks that {one} and that {other}, which cannot both hold; take one out"
    return None


class GateFault(NamedTuple):
    """Why the state of a gate's input is not known."""

    cause: Literal["unseen", "quiet", "nan", "clock"]
    reason: str


class Closure(NamedTuple):
    """A gate that is closed: by the state of its input, or else by a `fault`."""

    gate: OnlyWhile
    fault: GateFault | None = None


class _History:
    """One input's values, in the order in which they take effect."""

    def __init__(self) -> None:
        self.from_s: list[float] = []
        self.time_s: list[float] = []
        self.value: list[float] = []
        self._came_s, self._is_far_ahead = -math.inf, False  # Of the latest values.

    def add(self, time_s: Floats, value: Floats, came_s: Floats | float) -> None:
        """A value takes effect at its time, but never on data that had been judged when it came.

        One that a newer value has overtaken by then has no effect. The result does not depend on how the
        values were grouped into messages.
        """
        came_s = np.broadcast_to(came_s, time_s.shape)
        is_wrong = self._are_far_ahead(time_s, came_s)
        time_s = np.where(is_wrong, came_s, time_s)
        value = np.where(is_wrong, _WRONG_CLOCK, np.where(np.isfinite(value), value, math.nan))
        from_s = np.maximum(time_s, np.nextafter(came_s, math.inf))
        first = max(0, self.place(from_s.min()))
        columns = self.from_s, self.time_s, self.value
        rows = np.hstack([[own[first:] for own in columns], [from_s, time_s, value]])
        rows = rows[:, np.argsort(rows[0], kind="stable")]
        rows = rows[:, rows[1] >= np.maximum.accumulate(rows[1])][:, : _MOST_VALUES - first]
        for column, row in zip(columns, rows.tolist(), strict=True):
            column[first:] = row

    def _are_far_ahead(self, time_s: Floats, came_s: Floats) -> NDArray[np.bool_]:
        """The first value to come at a watermark speaks for all that do, so a long batch is in order."""
        is_first = came_s != np.append(self._came_s, came_s[:-1])
        is_far = time_s > np.maximum(came_s + _FAR_AHEAD_S, came_s * _FAR_AHEAD_TIMES)
        verdicts = np.append(self._is_far_ahead, (is_far & np.isfinite(came_s))[is_first])[is_first.cumsum()]
        self._came_s, self._is_far_ahead = came_s[-1], verdicts[-1]
        return np.asarray(verdicts)

    def place(self, time_s: float) -> int:
        """Of the value in force, or -1."""
        return bisect_right(self.from_s, time_s) - 1

    def forget(self, n_values: int) -> None:
        for column in (self.from_s, self.time_s, self.value):
            del column[: max(0, n_values)]


class Behaviour:
    """What the lines and signals were at each recent moment, back to `reach_s` before the watermark."""

    def __init__(self, gates: Iterable[OnlyWhile] = (), reach_s: float = 0.0) -> None:
        self._lasts_s = {own.input: own.lasts_s for own in sorted(gates, key=lambda own: own.lasts_s)}
        self._gated_lines = {key for key in self._lasts_s if isinstance(key, int)}
        self._reach_s = reach_s
        self._inputs: dict[Input, _History] = {}
        self._seen_lines: set[int] = set()
        self._early: dict[Input, _History] | None = {}  # None while an epoch is open.

    def begin(self, start_s: float, cause: str) -> None:
        """An epoch begins. Edges may be lost with samples, while a signal's age shows by itself."""
        if cause in _SAME_CLOCK:
            for history in (own for key, own in self._inputs.items() if isinstance(key, int)):
                history.forget(history.place(math.nextafter(start_s, -math.inf)) + 1)
        elif cause not in _SAME_DATA:
            self._inputs.clear()
        early, self._early = self._early or {}, None
        for key, own in early.items():
            self.take(key, np.array(own.time_s), np.array(own.value), -math.inf, -math.inf)

    def end(self) -> None:
        """What comes from here on is on the next epoch's clock."""
        self._early = {}

    def take_edges(self, events: Events, until_s: float) -> None:
        if self._gated_lines:
            self._seen_lines.update(np.unique(events.line).tolist())
        for line in self._gated_lines & self._seen_lines:
            own = np.flatnonzero(events.line == line)
            own = own[np.argsort(events.time_s[own], kind="stable")]
            self.take(line, events.time_s[own], (events.state[own] > 0).astype(np.float64), until_s, until_s)

    def take(self, key: Input, time_s: Floats, value: Floats, came_s: Floats | float, until_s: float) -> None:
        """`came_s` is the watermark at which the values first came, and `until_s` the present one."""
        if len(time_s) and self._early is not None:
            self._early.setdefault(key, _History()).add(time_s, value, -math.inf)
        elif len(time_s):
            history = self._inputs.setdefault(key, _History())
            history.forget(history.place(until_s - self._reach_s))
            history.add(time_s, value, came_s)

    def take_recorded(self, message: Message, until_s: float) -> None:
        """The edges, or the values of a signal that a gate needs, in a message that came at `until_s`."""
        if (table := message.table) is None:
            return
        if message.topic == "events":
            self.take_edges(Events(table["time_s"], table["line"], table["state"]), until_s)
        elif message.topic == "signal" and (name := SignalHeader.of(message).name) in self._lasts_s:
            self.take(name, table["time_s"], table["value"], table["came_s"], until_s)

    def has_seen(self, gate: OnlyWhile) -> bool:
        return gate.line in self._seen_lines or gate.signal in self._inputs

    def continued(self, start_s: float, cause: str) -> "Behaviour":
        """That of the next epoch, where this one must keep its own past."""
        later = copy.deepcopy(self)
        later.begin(start_s, cause)
        for history in later._inputs.values():
            history.forget(history.place(start_s))
        return later

    def recall(self, past: "Behaviour") -> None:
        """Know an epoch that is over, so as to judge it again."""
        self._inputs = past._inputs

    def signals_at(self, time_s: float) -> dict[str, float | None]:
        """By name. None for one that has gone quiet."""
        found: dict[str, float | None] = {}
        for name, own in self._inputs.items():
            if isinstance(name, str) and (place := own.place(time_s)) >= 0:
                is_fresh = time_s - own.time_s[place] <= self._lasts_s.get(name, _MAX_AGE_S) + _ROUNDING_S
                found[name] = own.value[place] if is_fresh and math.isfinite(own.value[place]) else None
        return found

    def closures(self, gates: Sequence[OnlyWhile], since_s: float, now_s: float) -> list[Closure]:
        """Of the gates that were not open all the time from `since_s` to `now_s`."""
        return [closure for gate in gates if (closure := self._closure(gate, since_s, now_s))]

    def _closure(self, gate: OnlyWhile, since_s: float, now_s: float) -> Closure | None:
        history = self._inputs.get(gate.input) or _History()
        first, last = history.place(since_s), history.place(now_s)
        if first < 0:
            return Closure(gate, GateFault("unseen", self._why_unknown(gate, history, now_s)))
        lowest, highest = gate.bounds
        for place in range(first, last + 1):
            until_s, value = history.from_s[place + 1] if place < last else now_s, history.value[place]
            if until_s == history.from_s[place] and place < last:  # It never held.
                continue
            if value == _WRONG_CLOCK:
                return Closure(gate, GateFault("clock", _far_ahead(gate)))
            if until_s - history.time_s[place] > gate.lasts_s + _ROUNDING_S:
                reason = (
                    f"{gate.what} has gone quiet: it has had no value for over {gate.lasts_s:g} s; check "
                    "what sends it and that its times are on the sample clock, or raise max_age_s"
                )
                return Closure(gate, GateFault("quiet", reason))
            if math.isnan(value):
                return Closure(
                    gate, GateFault("nan", f"signal {gate.signal!r} is {value}; check what sends it")
                )
            if not lowest <= value <= highest:
                return Closure(gate)
        return None

    def _why_unknown(self, gate: OnlyWhile, history: _History, now_s: float) -> str:
        what = gate.what
        if history.from_s and history.from_s[0] > now_s + _FAR_AHEAD_S:
            return _far_ahead(gate)
        if gate.signal is not None:
            names = [name for name in self._inputs if isinstance(name, str) and name != gate.signal]
            advice = nearest(gate.signal, names) if names else "send it from the rig or with Control.signal"
            return f"{what} has not been seen; {advice}"
        if gate.line in self._seen_lines:
            return f"{what} has not been seen since the data broke off; switch it once"
        others = f"; edges came on {listed(sorted(self._seen_lines))}" * bool(self._seen_lines)
        return f"{what} has not been seen; switch it once, and check its number, which counts from 0{others}"


def _far_ahead(gate: OnlyWhile) -> str:
    return f"the times of {gate.what} lie far ahead of the data; they must be seconds on the sample clock"
