"""A rule's safety state, which outlives epochs."""

import math
import random
from collections import deque
from collections.abc import Iterable
from typing import Any

from synchroscope.stream._settings import RuleSettings
from synchroscope.stream.triggers._trust import Cue


def long_block_warning(rules: Iterable[RuleSettings], block_s: float) -> str | None:
    """The usual block is no part of the lag, so `max_lag_s` does not guard against it."""
    names = [repr(rule.name) for rule in rules if 1.01 * rule.max_lag_s < block_s < math.inf]
    if not names:
        return None
    return (
        f"the source's blocks are {block_s:.3g} s long, so a trigger can come that late, "
        f"past the max_lag_s of {', '.join(names)}; send shorter blocks"
    )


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

    def judge(self, cue: Cue, elapsed_s: float) -> str | None:
        """The outcome of a cue before delivery, or None during the lock-out or if its excursion had one.

        `elapsed_s` is the sample clock summed over epochs, which never goes back.
        """
        settings = self.settings
        if elapsed_s < self._locked_until_s or cue.excursion.is_spent:
            return None
        cue.excursion.is_spent = True
        self._locked_until_s = elapsed_s + settings.lockout_s
        if not self.armed:
            return "disarmed"
        if settings.max_total is not None and self._spent >= settings.max_total:
            return "limit"
        if len(self._recent_s) == settings.max_per_minute and (
            not self._recent_s or elapsed_s - self._recent_s[0] < 60
        ):
            return "limit"
        if settings.sham_share and self._shams.random() < settings.sham_share:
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
            "max_tau_s": settings.max_tau_s if settings.measure == "spike_sync" else None,
            "window_s": settings.average_s,
            "is_margin": settings.margin is not None,
            "armed": self.armed,
            "fired": self.fired,
            "delay_s": self.delay_s,
        }
