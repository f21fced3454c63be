"""The one place that answers: may this evidence trigger?"""

import math
from collections import defaultdict
from typing import Literal

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray

from synchroscope._intervals import IntervalSet, union, within
from synchroscope.stream._core.items import Artifact
from synchroscope.stream._core.spike_queue import Floats
from synchroscope.stream._rules.treatments import Draw

WARM_UP_S = 0.5
_SETTLE_S = 0.005
_HOLD_OFF_S = 0.05  # Amplifiers ring, and tissue answers, for a while after an artifact.
LONG_PAUSE_S = 0.0501

Subsets = tuple[str | None, ...]
Verdict = Literal["sound", "void", "artifact", "shared_noise", "gated"]
Doubt = Literal["warm_up", "artifact", "shared_noise"]
NO_STRETCHES: Floats = np.empty((0, 2))


class Excursion(Struct):
    """One volley, or one stay past a level. It gives one decision, however many candidates."""

    is_spent: bool = False
    was_withheld: bool = False


class Delay(Struct, frozen=True):
    """When a delayed stimulus began to wait, and how often its rule had been armed by then."""

    since_s: float
    n_armings: int


class Candidate(Struct, frozen=True):
    """A rule's condition held at `time_s`, with this `value`.

    That became certain at `decided_s`, from the spikes between `since_s` and then.
    """

    decided_s: float
    time_s: float
    since_s: float
    value: float
    _excursion: Excursion = field(default_factory=Excursion)
    _delay: Delay | None = None
    _draw: Draw | None = None  # Where it waits for its treatment's delay.
    _is_proposed: bool = False


class Evidence:
    """The stretches of the sample clock that rules may not act on.

    They are the warm-up, gaps, artifacts, blanking, and shared noise on all trains (None) or on a subset.
    """

    def __init__(self) -> None:
        self._start_s = 0.0
        self._suspect_since_s = self._watched_until_s = math.inf
        self._suspect = IntervalSet()
        self._blanked = IntervalSet()
        self._noisy: defaultdict[str | None, IntervalSet] = defaultdict(IntervalSet)
        self._has_forgotten = False

    def begin(self, start_s: float, last_until_s: float) -> None:
        """An epoch begins. If time goes back, the old stretches are on another clock."""
        if start_s < last_until_s and not self._has_forgotten:
            self.forget()
        self._start_s, self._has_forgotten = start_s, False
        self._suspect_since_s = self._watched_until_s = math.inf

    def forget(self) -> None:
        """The stream has ended. Whatever is noted from here on is on the next epoch's clock."""
        self._suspect, self._blanked, self._has_forgotten = IntervalSet(), IntervalSet(), True
        self._noisy.clear()

    def flag(self, stretch: Artifact) -> None:
        """Note a stretch by its cause. Any but blanking and shared noise counts as an artifact."""
        if stretch.cause == "blanked":
            self._blanked.add(stretch.start_s, stretch.end_s)
        elif stretch.cause == "shared_noise":
            self._noisy[stretch.subset].add(stretch.start_s, stretch.end_s)
        else:
            self._suspect.add(stretch.start_s, stretch.end_s + _SETTLE_S)

    def suspect_from(self, since_s: float) -> None:
        """Note the start of a suspect stretch whose end is not known, or inf for none."""
        self._suspect_since_s = since_s

    def watch_until(self, time_s: float) -> None:
        """What follows in this epoch came to light only through its end, and is too late to act on."""
        self._watched_until_s = time_s

    def blank(self, start_s: float, end_s: float) -> list[tuple[float, float]]:
        """Returns the parts that were not blanked yet."""
        fresh = self._blanked.uncovered(start_s, end_s)
        self._blanked.add(start_s, end_s)
        return fresh

    @property
    def blanked_until_s(self) -> float:
        return self._blanked.end_s

    def blanked_after(self, time_s: float) -> list[tuple[float, float]]:
        return [(max(start_s, time_s), end_s) for start_s, end_s in self._blanked.after(time_s)]

    def blanked_between(self, since_s: float, before_s: float) -> list[tuple[float, float]]:
        """Whole stretches."""
        return self._blanked.after(since_s, before_s)

    def is_blanked(self, times_s: Floats) -> NDArray[np.bool_] | None:
        """For times in ascending order. None stands for all False."""
        if not len(times_s) or self._blanked.end_s <= times_s[0]:
            return None
        return self._blanked.contain(times_s)

    def watched_until_s(self, until_s: float) -> float:
        """Up to where rules could fire, at this watermark."""
        return min(until_s, self._suspect_since_s, self._watched_until_s)

    def marks(self, start_s: float, end_s: float) -> list[str]:
        """What touches this stretch, in the words of a `features` message."""
        found = {
            "warm_up": start_s < self._start_s + WARM_UP_S,
            "artifact": self._suspect_since_s < end_s or self._suspect.overlap(start_s, end_s),
            "blanked": self._blanked.overlap(start_s, end_s),
            "shared_noise": any(own.overlap(start_s, end_s) for own in self._noisy.values()),
        }
        return [mark for mark, touches in found.items() if touches]

    def last_pause(self, since_s: float, now_s: float, subsets: Subsets) -> tuple[float, float] | None:
        """The long stretch that ended last, after `since_s`. One still open ends at `now_s`."""
        if now_s - self._suspect_since_s >= LONG_PAUSE_S:
            return self._suspect_since_s, now_s
        kinds = self._suspect, self._blanked, *self._noise_on(subsets)
        found = (own.last_long(LONG_PAUSE_S, since_s, now_s) for own in kinds)
        return max(filter(None, found), key=lambda pause: pause[1], default=None)

    def unseen(self, since_s: float, before_s: float, subsets: Subsets) -> Floats:
        """The set of the times in this stretch that are blanked or in any doubt."""
        kinds = self._suspect, self._blanked, *self._noise_on(subsets)
        found = [stretch for own in kinds for stretch in own.after(since_s, before_s)]
        if since_s < self._start_s + WARM_UP_S:
            found.append((-math.inf, self._start_s + WARM_UP_S))
        if (watched_s := self.watched_until_s(before_s)) < before_s:
            found.append((watched_s, math.inf))
        return within(union(found), since_s, before_s) if found else NO_STRETCHES

    def doubt(self, now_s: float, subsets: Subsets, length_s: float = 0.0) -> Doubt | None:
        """What is wrong with the data at this moment, and has been for `length_s`. Blanking is no doubt."""
        since_s, after_s = now_s - length_s, math.nextafter(now_s, math.inf)

        def lasts(stretches: IntervalSet) -> bool:
            return any(start_s <= since_s for start_s, _ in stretches.after(now_s, after_s))

        if now_s < self._start_s + WARM_UP_S:
            return "warm_up"
        if self.watched_until_s(after_s) <= since_s or lasts(self._suspect):
            return "artifact"
        return "shared_noise" if any(map(lasts, self._noise_on(subsets))) else None

    def verdict(self, candidate: Candidate, subsets: Subsets, falls_in_silence: bool) -> Verdict:
        """On a candidate of a rule on these `subsets`. What is `void` rests on no real spikes.

        A value that `falls_in_silence` is spoilt by any blanking, however short, and as long again.
        """
        since_s, decided_s = candidate.since_s, candidate.decided_s
        if (
            candidate.time_s < self._start_s + WARM_UP_S
            or self.watched_until_s(decided_s) < decided_s
            or self._suspect.overlap(since_s, decided_s)
            or (falls_in_silence and self._blanked.lingers(decided_s, LONG_PAUSE_S))
        ):
            return "void"
        if any(own.overlap(since_s, math.nextafter(decided_s, math.inf)) for own in self._noise_on(subsets)):
            return "shared_noise"
        return "artifact" if self._suspect.overlap(since_s - _HOLD_OFF_S, decided_s) else "sound"

    def _noise_on(self, subsets: Subsets) -> list[IntervalSet]:
        return [own for subset, own in self._noisy.items() if subset is None or subset in subsets]
