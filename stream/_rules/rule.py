"""What stands between a candidate and a trigger: a rule's limits and treatments, and the shared limits."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

from synchroscope.stream._core.safety import PerMinuteCap, Safety
from synchroscope.stream._rules.behaviour import Closure, OnlyWhile
from synchroscope.stream._rules.evidence import Candidate
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._rules.level import Reading
from synchroscope.stream._rules.treatments import Draw
from synchroscope.stream._wire.messages import RuleStatus

WAITING = "waiting"
"""In place of an outcome, for a stimulus that will be judged when its delay is over."""
_REMIND_S = 10.0  # A signal that comes and goes must not fill the log.

_Fault = tuple[OnlyWhile, str]


def long_block_warning(rules: Iterable[RuleSettings], block_s: float) -> str | None:
    """The usual block is no part of the lag, so `max_lag_s` does not guard against it."""
    names = [repr(rule.name) for rule in rules if 1.01 * rule.max_lag_s < block_s < math.inf]
    if not names:
        return None
    return (
        f"the source's blocks are {block_s:.3g} s long, so a trigger can come that late, "
        f"past the max_lag_s of {', '.join(names)}; send shorter blocks"
    )


class Turn(NamedTuple):
    """What a condition with feedback proposes, has read, and warns of."""

    candidate: Candidate | None
    readings: list[Reading]
    warnings: list[str]


class Feedback(ABC):
    """A condition that hears what became of its candidates. Its `update` only takes the spikes.

    It proposes in turns, at times of its own choice. The stream is cut at each, so that by then it has had
    every spike, and heard every outcome, up to that time and none after it, however the data came.
    """

    next_turn_s: float

    def due_s(self, until_s: float) -> float:
        return self.next_turn_s

    @abstractmethod
    def follow(self, earlier: Self) -> None:
        """Take over from the condition of the rule's last epoch."""

    @abstractmethod
    def take_turn(self, rule: "Rule", free_at_s: float) -> Turn:
        """At `next_turn_s`, which it moves on. The lock-outs on the rule end at `free_at_s`."""

    @abstractmethod
    def hear(self, candidate: Candidate, outcome: str) -> None:
        """The outcome on the sample clock. Nothing that the wall clock decides comes back."""

    @property
    @abstractmethod
    def stimuli_hz(self) -> float:
        """How often it has fired of late."""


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
        self.feedback: Feedback | None = None  # Its latest condition, if that is of this sort.
        self._locked_until_s = self._withheld_until_s = -math.inf
        self._spent = 0
        self._cap = PerMinuteCap(settings.max_per_minute)
        # By the block's mode, so that the trials of each are balanced.
        self._draws: defaultdict[str, Iterator[Draw]] = defaultdict(settings.draws)
        self._told: set[_Fault] = set()
        self._quiet_until_s: dict[_Fault, float] = {}

    @property
    def is_spent(self) -> bool:
        return self.settings.max_total is not None and self._spent >= self.settings.max_total

    @property
    def stimuli_hz(self) -> float | None:
        return self.feedback.stimuli_hz * self.armed if self.feedback else None

    def take_feedback(self, condition: Feedback) -> None:
        """That of a new epoch."""
        if self.feedback:
            condition.follow(self.feedback)
        self.feedback = condition

    @property
    def ignores_until_s(self) -> float:
        """A candidate before then comes to nothing, since it is judged within the rule's own lock-out."""
        return self._locked_until_s - self.settings.stimulus_delay_s

    def free_at_s(self, safety: Safety) -> float:
        """When both its own and the shared lock-out are over."""
        return max(self._locked_until_s, safety.locked_until_s)

    def set_armed(self, armed: bool) -> None:
        self.n_armings += armed and not self.armed
        self.armed = armed

    def judge(
        self, candidate: Candidate, now_s: float, mode: str, safety: Safety
    ) -> tuple[str | None, Draw | None]:
        """The outcome before delivery in a block of this `mode`, and the trial's treatment if it drew one.

        There is no outcome during the rule's own lock-out, or if the excursion has had its decision. That
        lock-out also covers a treatment's delay, so one trial is over before the next begins.
        """
        draw = candidate._draw
        if not draw:
            if now_s < self._locked_until_s or candidate._excursion.is_spent:
                return None, None
            candidate._excursion.is_spent = True
            self._locked_until_s = now_s + self.settings.lockout_s
        if refusal := self._refusal(candidate, now_s, mode, safety):
            return refusal, draw
        if not draw and (draw := next(self._draws[mode])).delay_s:
            self._locked_until_s = math.nextafter(now_s + draw.delay_s + self.settings.lockout_s, math.inf)
            return WAITING, draw
        return self._treat(mode == "sham" or draw.is_sham, now_s, safety), draw

    def _refusal(self, candidate: Candidate, now_s: float, mode: str, safety: Safety) -> str | None:
        if not self.armed or (candidate._delay and candidate._delay.n_armings != self.n_armings):
            return "disarmed"
        if mode == "observe":
            return "observed"
        if now_s < safety.locked_until_s:
            return "locked_out"
        return "limit" if self.is_spent or self._cap.is_reached(now_s) else None

    def _treat(self, is_sham: bool, now_s: float, safety: Safety) -> str:
        if is_sham:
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
        if not candidate._draw and (
            now_s < max(self._locked_until_s, self._withheld_until_s)
            or excursion.is_spent
            or excursion.was_withheld
        ):
            return None
        excursion.was_withheld = True
        self._withheld_until_s = now_s + self.settings.lockout_s
        return reason

    def new_faults(self, closures: Iterable[Closure], now_s: float) -> list[str]:
        """A warning for each fault of a gate, as it begins."""
        faults = {(own.gate, own.fault.cause): own.fault.reason for own in closures if own.fault}
        self._told &= faults.keys()
        fresh = [
            key for key in faults if key not in self._told and now_s >= self._quiet_until_s.get(key, now_s)
        ]
        self._told.update(fresh)
        self._quiet_until_s |= dict.fromkeys(fresh, now_s + _REMIND_S)
        return [self.cannot_fire(faults[key]) for key in fresh]

    def cannot_fire(self, reason: str) -> str:
        return f"trigger {self.settings.name!r} cannot fire, since {reason}"

    def status(self, chance_per_minute: float | None, closures: Sequence[Closure]) -> RuleStatus:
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
            only_while=list(map(str, settings.only_while)),
            closed_gates=[str(own.gate) for own in closures],
            gate_fault="; ".join(own.fault.reason for own in closures if own.fault) or None,
            stimuli_hz=self.stimuli_hz,
            treatments=[own.name for own in settings.treatments],
            unit=watched.unit,
            min_trains=watched.min_trains,
            is_target=not settings.has_threshold,
        )
