"""What stands between a candidate and a trigger: a rule's own limits and shams, and the shared limits."""

import itertools
import math
import random
from collections.abc import Iterable, Iterator

from synchroscope.stream._core.safety import PerMinuteCap, Safety
from synchroscope.stream._rules.evidence import Candidate
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._wire.messages import RuleStatus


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
    """A rule's state, which outlives epochs.

    Times are on the run's clock: the sample clock summed over epochs, which never goes back.
    """

    def __init__(self, settings: RuleSettings) -> None:
        self.settings = settings
        self.armed = settings.armed
        self.n_armings = 0
        self.level = settings.level
        self.fired = 0
        self.delay_s: float | None = None
        self._locked_until_s = self._withheld_until_s = -math.inf
        self._spent = 0
        self._cap = PerMinuteCap(settings.max_per_minute)
        self._shams = _sham_trials(settings)

    @property
    def is_spent(self) -> bool:
        return self.settings.max_total is not None and self._spent >= self.settings.max_total

    def set_armed(self, armed: bool) -> None:
        self.n_armings += armed and not self.armed
        self.armed = armed

    def judge(self, candidate: Candidate, now_s: float, mode: str, safety: Safety) -> str | None:
        """The outcome before delivery in a block of this `mode`.

        None during the rule's own lock-out, or if the excursion has had its decision.
        """
        if now_s < self._locked_until_s or candidate._excursion.is_spent:
            return None
        candidate._excursion.is_spent = True
        self._locked_until_s = now_s + self.settings.lockout_s
        if not self.armed or (candidate._delay and candidate._delay.n_armings != self.n_armings):
            return "disarmed"
        if mode == "observe":
            return "observed"
        if now_s < safety.locked_until_s:
            return "locked_out"
        if self.is_spent or self._cap.is_reached(now_s):
            return "limit"
        if mode == "sham" or next(self._shams):
            safety.lock_out(now_s)
            return "sham"
        if safety.trip.is_reached(now_s):
            return "tripped"
        # Counted even if the gate then refuses it, so that later decisions never depend on the wall clock.
        self._spent += 1
        self._cap.count(now_s)
        safety.count(now_s)
        return "fired"

    def withhold(self, candidate: Candidate, now_s: float, reason: str) -> str | None:
        """`reason` as an outcome, as often as the rule could have decided. It locks out no sound evidence."""
        excursion = candidate._excursion
        if (
            now_s < max(self._locked_until_s, self._withheld_until_s)
            or excursion.is_spent
            or excursion.was_withheld
        ):
            return None
        excursion.was_withheld = True
        self._withheld_until_s = now_s + self.settings.lockout_s
        return reason

    def status(self, chance_per_minute: float | None) -> RuleStatus:
        settings, watched = self.settings, self.settings.watched
        return RuleStatus(
            name=settings.name,
            kind=settings.kind_name,
            measure=watched.measure,
            subset=settings.subset,
            leader=watched.leader,
            direction="above" if settings.rises else "below",
            level=self.level,
            max_tau_s=watched.max_tau_s,
            window_s=watched.window_s,
            is_margin=settings.margin_from is not None,
            margin_from=settings.margin_from,
            armed=self.armed,
            fired=self.fired,
            is_spent=self.is_spent,
            delay_s=self.delay_s,
            seed=settings.seed,
            max_chance_per_minute=settings.max_chance_per_minute,
            chance_per_minute=chance_per_minute,
        )


def _sham_trials(rule: RuleSettings) -> Iterator[bool]:
    """Each by chance, or with `sham_balance` exactly the share in each run of that many trials."""
    if not rule.sham_share:
        yield from itertools.repeat(False)
    draw = random.Random(rule.seed)
    while True:
        if rule.sham_balance is None:
            yield draw.random() < rule.sham_share
        else:
            # From `random()` alone, which is all that Python promises to keep from release to release.
            places = sorted(range(rule.sham_balance), key=lambda _: draw.random())
            yield from (place < round(rule.sham_share * rule.sham_balance) for place in places)
