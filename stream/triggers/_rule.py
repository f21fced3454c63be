"""A rule's safety state, which outlives epochs."""

import math
import random
from collections import deque
from typing import Any

from synchroscope.stream._settings import RuleSettings


class Rule:
    def __init__(self, settings: RuleSettings) -> None:
        self.settings = settings
        self.armed = settings.armed
        self.level = settings.level
        self.fired = 0
        self.delay_s: float | None = None
        self._locked_until_s = -math.inf
        self._spent = 0
        self._recent_s: deque[float] = deque(maxlen=settings.max_per_minute or 0)
        self._shams = random.Random(settings.seed)

    def judge(self, elapsed_s: float) -> str | None:
        """The outcome of a cue before delivery, or None during the lock-out.

        `elapsed_s` is the sample clock summed over epochs, which never goes back.
        """
        settings = self.settings
        if elapsed_s < self._locked_until_s:
            return None
        self._locked_until_s = elapsed_s + settings.lockout_s
        if not self.armed:
            return "disarmed"
        if settings.max_total is not None and self._spent >= settings.max_total:
            return "limit"
        if len(self._recent_s) == settings.max_per_minute and (
            not self._recent_s or elapsed_s - self._recent_s[0] < 60
        ):
            return "limit"
        if self._shams.random() < settings.sham_share:
            return "sham"
        # Counted even if it then proves stale, so that later decisions never depend on the lag.
        self._spent += 1
        self._recent_s.append(elapsed_s)
        return "fired"

    def describe(self) -> dict[str, Any]:
        settings = self.settings
        return {
            "name": settings.name,
            "measure": settings.measure,
            "subset": settings.subset,
            "direction": "above" if settings.rises else "below",
            "level": self.level,
            "is_margin": settings.margin is not None,
            "armed": self.armed,
            "fired": self.fired,
            "delay_s": self.delay_s,
        }
