"""The limits of `[safety]`. Rules keep them on the sample clock, and the gate once more on the wall clock."""

import math
from collections import deque

from synchroscope.stream._core.settings import SafetySettings


class PerMinuteCap:
    """At most `most` in any 60 s, or with None any number."""

    def __init__(self, most: int | None) -> None:
        self._most = most
        self._recent_s: deque[float] = deque(maxlen=most or 0)

    @property
    def free_at_s(self) -> float:
        """From when one more is allowed."""
        if len(self._recent_s) != self._most:
            return -math.inf
        return self._recent_s[0] + 60 if self._recent_s else math.inf

    def is_reached(self, now_s: float) -> bool:
        return len(self._recent_s) == self._most and (not self._recent_s or now_s - self._recent_s[0] < 60)

    def count(self, now_s: float) -> None:
        self._recent_s.append(now_s)


class Safety:
    """The lock-out and the trip that all rules of a well share. With no `settings`, it allows everything."""

    def __init__(self, settings: SafetySettings | None = None) -> None:
        self._settings = settings or SafetySettings()
        self.trip = PerMinuteCap(self._settings.trip_per_minute)
        self.locked_until_s = -math.inf

    @property
    def free_at_s(self) -> float:
        """From when both allow a trigger."""
        return max(self.locked_until_s, self.trip.free_at_s)

    def lock_out(self, now_s: float) -> None:
        """All that a sham does."""
        if self._settings.lockout_s:
            self.locked_until_s = now_s + self._settings.lockout_s

    def count(self, now_s: float) -> None:
        """A trigger."""
        self.trip.count(now_s)
        self.lock_out(now_s)
