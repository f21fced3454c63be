"""The sync wave as one engine saw it, and the fit of one engine's edges to another's."""

import math
from bisect import bisect_right
from collections import deque
from typing import NamedTuple

import numpy as np

from synchroscope.stream._core.items import Artifact, Item, Notice
from synchroscope.stream._core.spike_queue import Floats

_REACH_S = 0.5  # Half the period of SpikeGLX's wave: a partner further off could be the wrong one.
_MAX_EDGES = 8192
_FITTED_EDGES = 20
_MIN_FITTED_S = 2.0  # An edge is known to a sample, so a shorter stretch gives a wrong drift.
_MAX_DRIFT = 1e-3
_JUMP_S = 0.001
_EFFECT_AFTER_S = 0.1  # By then the other engine's edge has come too, so no spike waits for it.
_MAX_PIECES = 4096
_MIN_SLEW_S = 0.1


class Edge(NamedTuple):
    time_s: float
    is_rise: bool


class Wave:
    """The edges on one clock, which has been heard from `from_s` to `until_s`.

    `began_s` and `heard_s` are the wall times of its first and its latest data.
    """

    def __init__(self, number: int, from_s: float, now_s: float) -> None:
        self.number = number
        self.edges: deque[Edge] = deque(maxlen=_MAX_EDGES)
        self.from_s = self.until_s = from_s
        self.began_s = self.heard_s = now_s
        self.has_stopped = False

    def nearest(self, edge: Edge) -> float | None:
        """The time of its nearest like edge. NaN if none is in reach, and None while that could change."""
        best_s, distance_s = math.nan, _REACH_S
        for own in reversed(self.edges):
            if own.time_s < edge.time_s - _REACH_S:
                break
            if own.is_rise == edge.is_rise and abs(own.time_s - edge.time_s) < distance_s:
                best_s, distance_s = own.time_s, abs(own.time_s - edge.time_s)
        return best_s if self.has_stopped or self.until_s >= edge.time_s + distance_s else None


class ClockFit:
    """A straight line through the latest pairs of edges, which `clock` follows."""

    def __init__(self, name: str) -> None:
        self.clock = _ClockMap()
        self.pairs: deque[tuple[float, float]] = deque(maxlen=_FITTED_EDGES)  # Own time, and offset.
        self.drift = 0.0
        self._name = name
        self._outlier_s = math.nan

    def is_due(self, edge: Edge, until_s: float) -> bool:
        """Whether this edge bears on the times up to `until_s`."""
        return edge.time_s + _EFFECT_AFTER_S < until_s

    def add(self, own_s: float, partner_s: float, mapped_until_s: float) -> list[Item]:
        """Take a pair of edges. Times up to `mapped_until_s` have been used, and stay as they are."""
        offset_s, error_s = partner_s - own_s, partner_s - self.clock.at(own_s)
        if mapped_until_s == -math.inf and not self.pairs:
            self.clock = _ClockMap(offset_s)
            self.pairs.append((own_s, offset_s))
            return []
        has_jumped = abs(error_s) > _JUMP_S
        if self.pairs:
            last_s, last_offset_s = self.pairs[-1]
            has_jumped = abs(offset_s - last_offset_s - self.drift * (own_s - last_s)) > _JUMP_S
            # One odd edge may be a glitch on the line.
            if has_jumped and not abs(offset_s - self._outlier_s) < _JUMP_S:
                self._outlier_s = offset_s
                return []
        self._outlier_s = math.nan
        if has_jumped:
            self.pairs.clear()
        self.pairs.append((own_s, offset_s))
        from_s = max(own_s + _EFFECT_AFTER_S, mapped_until_s)
        reached_s = self.clock.steer(from_s, self._fitted_offset_s(from_s), self.drift)
        if not has_jumped:
            return []
        text = f"{self._name} was {1000 * error_s:+.1f} ms off the sync wave at {own_s:.3f} s; corrected"
        return [Notice(text), Artifact(from_s, reached_s, "artifact")]  # Its intervals are stretched there.

    def _fitted_offset_s(self, at_s: float) -> float:
        own_s, offsets_s = np.array(self.pairs).T
        spread_s = own_s - own_s.mean()
        if own_s[-1] - own_s[0] >= _MIN_FITTED_S:
            slope = spread_s @ (offsets_s - offsets_s.mean()) / (spread_s @ spread_s)
            self.drift = float(np.clip(slope, -_MAX_DRIFT, _MAX_DRIFT))
        return float(offsets_s.mean() + self.drift * (at_s - own_s.mean()))


class _ClockMap:
    """A rising, continuous map made of straight pieces. A time that has been mapped never moves.

    So spikes keep their order and watermarks their promise, however the map is corrected.
    """

    def __init__(self, offset_s: float = 0.0) -> None:
        self._own_s, self._mapped_s, self._rates = [0.0], [offset_s], [1.0]

    def at(self, time_s: float) -> float:
        i = self._piece(time_s)
        return self._mapped_s[i] + (time_s - self._own_s[i]) * self._rates[i]

    def of(self, times_s: Floats) -> Floats:
        if not (len(times_s) and np.isfinite(times_s).all()):
            return times_s
        pieces = slice(self._piece(times_s.min()), self._piece(times_s.max()) + 1)
        own_s, mapped_s, rates = (
            np.array(part[pieces]) for part in (self._own_s, self._mapped_s, self._rates)
        )
        i = own_s[1:].searchsorted(times_s, "right")
        result: Floats = mapped_s[i] + (times_s - own_s[i]) * rates[i]
        return result

    def steer(self, from_s: float, offset_s: float, drift: float) -> float:
        """Head for the line that has this offset at `from_s`, and return when it is reached."""
        mapped_s = self.at(from_s)
        error_s = from_s + offset_s - mapped_s
        slew_s = max(_MIN_SLEW_S, 2 * abs(error_s))
        n_kept = max(1, bisect_right(self._own_s, from_s))
        for part in (self._own_s, self._mapped_s, self._rates):
            del part[n_kept:], part[:-_MAX_PIECES]
        if from_s < self._own_s[0]:  # The first piece reaches back without end.
            self._own_s[0], self._mapped_s[0] = from_s, mapped_s
        self._append(from_s, mapped_s, 1 + drift + error_s / slew_s)
        self._append(from_s + slew_s, self.at(from_s + slew_s), 1 + drift)
        return from_s + slew_s

    def _append(self, own_s: float, mapped_s: float, rate: float) -> None:
        self._own_s.append(own_s)
        self._mapped_s.append(mapped_s)
        self._rates.append(rate)

    def _piece(self, time_s: float) -> int:
        return max(0, bisect_right(self._own_s, time_s) - 1)
