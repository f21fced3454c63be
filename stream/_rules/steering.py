"""How a clamp turns its errors into a rate of stimuli, and how it notices that this does not work.

An error is in seconds: the share by which the measure falls short, times how long. It is positive where more
stimuli are wanted.
"""

import math
from typing import Literal

from synchroscope.stream._rules.meters import Step

_LEAST_SHARE = 0.02  # Of the top rate. Below about this, the rate changes by steps and not by factors.
_TOP = math.log1p(1 / _LEAST_SHARE)
_SPARE_S = 1.5  # Of error beyond either end, so that a burst is made up for in full.
_FORGET_S = 10.0  # After so long at an end, it is no burst, and nothing is kept beyond it.

_ANSWER_SHARE = 0.05  # Of the usual firing. A dead headstage still crosses a threshold now and then.
_USUAL_S = 30.0
_WARY_AFTER = 3, 0.5  # Stimuli, and seconds.
_STOP_AFTER = 10, 4.0
_LISTEN_S = 10.0

_TOLERANCE = 0.05
_NEGLIGIBLE = 0.01
_PERIODS_TO_RECOVER = 3


class Drive:
    """The integral of the error, of which the rate of stimuli is an exponential.

    A share of error thus changes the rate by a factor. The loop's gain is then the measure's elasticity,
    which is near 1 whatever its unit, and however strong a stimulus is.
    """

    def __init__(self, gain_per_s: float, top_hz: float) -> None:
        self._gain, self._top_hz = gain_per_s, top_hz
        self._value = self._kept = self._at_end_s = 0.0

    @property
    def rate_hz(self) -> float:
        return min(self._top_hz * _LEAST_SHARE * math.expm1(self._within), self._top_hz)

    @property
    def _within(self) -> float:
        return min(max(self._value, 0.0), _TOP)

    def add(self, error_s: float, length_s: float, may_rise: bool) -> float:
        """Take the error of a step. Returns the part of it that will never be made up for."""
        self._at_end_s = 0.0 if 0 < self._value < _TOP else self._at_end_s + length_s
        spare = self._gain * _SPARE_S * max(0.0, 1 - self._at_end_s / _FORGET_S)
        wanted = self._value + self._gain * error_s
        self._value = max(min(wanted, _TOP + spare, math.inf if may_rise else self._value), -spare)
        return (wanted - self._value) / self._gain

    def keep(self) -> None:
        """A stimulus went out, so the change that led to it stands."""
        self._kept = self._value

    def undo(self) -> None:
        """Take back the change since the last stimulus."""
        self._value = self._kept

    def limit(self, rate_hz: float = math.inf) -> float:
        """Take back any rise since the last stimulus, or past this rate. Returns the error so given up."""
        before, most = self._value, math.log1p(rate_hz / (self._top_hz * _LEAST_SHARE))
        self._value = self._kept = min(self._value, max(self._kept, 0.0), most, _TOP)
        return (before - self._value) / self._gain

    def settle(self) -> None:
        """Forget the error beyond either end."""
        self._value = self._kept = self._within


class Silence:
    """Whether the trains still answer. To a clamp, a dead headstage is tissue that needs more stimuli.

    So in a silence the rate is first held, and after some more stimuli the clamp stops until firing is back.
    """

    def __init__(self) -> None:
        self.has_stopped = False
        self.first_hz = math.inf
        """The rate of stimuli at the first that had no answer."""
        self._usual_hz = 0.0
        self._n_spikes = self._n_stimuli = 0
        self._seen_s = self._length_s = 0.0

    @property
    def is_wary(self) -> bool:
        return self._has_lasted(*_WARY_AFTER)

    def count_stimulus(self, rate_hz: float) -> None:
        self.first_hz = self.first_hz if self._n_stimuli else rate_hz
        self._n_stimuli += 1

    def add(self, step: Step, length_s: float) -> None:
        self._n_spikes += step.n_spikes
        self._seen_s += step.seen_s
        self._length_s += length_s
        usual = self._usual_hz * (_LISTEN_S if self.has_stopped else self._seen_s)
        if self._n_spikes > _ANSWER_SHARE * usual:
            self._usual_hz += (self._n_spikes - self._usual_hz * self._seen_s) / max(_USUAL_S, self._seen_s)
            self.has_stopped = False
        elif self._has_lasted(0, _LISTEN_S) if self.has_stopped else self._has_lasted(*_STOP_AFTER):
            self.has_stopped = True
        else:
            return
        self._n_spikes = self._n_stimuli = 0
        self._seen_s = self._length_s = 0.0

    def _has_lasted(self, n_stimuli: int, length_s: float) -> bool:
        return self._n_stimuli >= n_stimuli and self._length_s >= length_s


Finding = Literal["too_weak", "held_back", "past", "regained"]


class Reach:
    """Whether the target can be held, by the error that the drive had to give up in each period."""

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._side = self._n_good = 0
        self._pending_s = self._missed = 0.0
        self.mean = math.nan
        """Of the measure, in the last whole period."""
        self.begin_period()

    def begin_period(self) -> None:
        self._total = self._weight = 0.0
        self._length_s = self._measured_s = self._error_s = self._lost_s = self._held_s = 0.0

    def count_stimulus(self, was_held: bool, lost_s: float = 0.0) -> None:
        """One that went out, or that a limit refused. Only that shows that more were really wanted."""
        self._lost_s += self._pending_s + lost_s
        self._held_s += (self._pending_s + lost_s) * was_held
        self._pending_s = 0.0

    def pause(self) -> None:
        """Stimuli were left out on purpose, so the shortfall since the last one proves nothing."""
        self._pending_s = 0.0

    def add(self, step: Step, length_s: float, error_s: float, lost_s: float) -> Finding | None:
        """Take a step. Returns what has changed, if that ends a period."""
        self._pending_s += max(lost_s, 0.0)
        self._lost_s += min(lost_s, 0.0)
        self._error_s += error_s
        self._total += step.total
        self._weight += step.weight
        self._measured_s += step.seen_s
        self._length_s += length_s
        if self._length_s < self._period_s:
            return None
        finding = None
        if self._weight and self._measured_s:
            self.mean, finding = self._total / self._weight, self._judge()
        self.begin_period()
        return finding

    def _judge(self) -> Finding | None:
        """A small shortfall counts once it has added up over periods in a row."""
        missed_s = sorted((self._lost_s, self._error_s, 0.0))[1]  # The smaller, if they have one sign.
        if abs(missed_s) <= _NEGLIGIBLE * self._measured_s:
            self._missed = 0.0
            self._n_good = self._n_good + 1 if abs(self._error_s) < _TOLERANCE * self._measured_s else 0
        else:
            self._missed = missed_s / self._measured_s + self._missed * (self._missed * missed_s > 0)
            self._n_good = 0
        side = (self._missed > _TOLERANCE) - (self._missed < -_TOLERANCE)
        if side and side != self._side:
            self._side = side
            return "past" if side < 0 else "held_back" if 4 * self._held_s > self._lost_s else "too_weak"
        if self._side and self._n_good >= _PERIODS_TO_RECOVER:
            self._side = 0
            return "regained"
        return None
