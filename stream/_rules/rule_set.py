"""All rules of a well together: from spikes to decisions, and the blanking that follows them."""

import copy
import math
from bisect import insort
from collections.abc import Sequence
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.safety import Safety
from synchroscope.stream._core.settings import ChanceSettings, MeasureSettings, ScheduleSettings
from synchroscope.stream._core.spike_queue import NO_TIMES, NO_TRAINS, Floats, Ints
from synchroscope.stream._core.train_map import Selection, TrainMap
from synchroscope.stream._rules.behaviour import Behaviour, Closure
from synchroscope.stream._rules.evidence import LONG_PAUSE_S, WARM_UP_S, Candidate, Delay, Evidence, Verdict
from synchroscope.stream._rules.kind import ConditionError, RuleContext, RuleSettings
from synchroscope.stream._rules.level import LevelCondition, Reading
from synchroscope.stream._rules.rule import WAITING, Feedback, Rule
from synchroscope.stream._rules.schedule import RunClock, Schedule
from synchroscope.stream._rules.standby import Backlog, Standby
from synchroscope.stream._rules.treatments import Draw

# A decision's blanking opens this much later, so within any shorter slice of spikes none can blank another.
# No stimulus comes sooner: the detector's watermark trails the newest sample by more.
_BLANK_DELAY_S = 0.0005
_REVIEW_S = 0.1
_MARGIN_S = 1e-6
_ROUNDING_S = 1e-9  # Between the epoch's clock and the run's.


class Decision(Struct, frozen=True):
    """What a rule made of a candidate, on the sample clock alone. The gate may still refuse it.

    `blanked` has the stretches that it added to the blanking.
    """

    rule: Rule
    candidate: Candidate
    outcome: str
    block: str | None
    blanked: list[tuple[float, float]]
    draw: Draw | None = None


class Readings(Struct, frozen=True):
    """The values that a rule compared with its level."""

    rule: Rule
    readings: list[Reading]


class Failure(Struct, frozen=True):
    """A rule whose condition broke, and which decides nothing more in this epoch."""

    rule: Rule
    cause: str


class Remark(Struct, frozen=True):
    """A warning about a rule. `kind` is that of its notice."""

    rule: Rule
    text: str
    kind: str


Result = Decision | Readings | Failure | Remark


class Watch:
    """One rule's condition at work in one epoch."""

    def __init__(self, rule: Rule, trains: Selection, context: RuleContext, behaviour: Behaviour) -> None:
        self.rule, self._trains, self._context, self._behaviour = rule, trains, context, behaviour
        self._condition = rule.settings.make_condition(context)
        self.delayed: list[Candidate] = []
        self._backlog: Backlog | None = None
        if isinstance(self._condition, Feedback):
            rule.take_feedback(self._condition)

    @property
    def readings(self) -> list[Reading]:
        """Those of the latest update, for a rule on a level."""
        return self._condition.readings if isinstance(self._condition, LevelCondition) else []

    def update(self, times_s: Floats, trains: Ints, until_s: float) -> Sequence[Candidate]:
        """The new candidates, and the delayed ones that are due."""
        if self._backlog:
            times_s, trains = self._backlog.before(times_s, trains)
        found = self._condition.update(*self._trains.pick(times_s, trains), until_s, self.rule.level)
        return [*found, *self.take_due(until_s)] if self.delayed else found

    def stand_by(self, clock: RunClock) -> Standby:
        """A condition with no step of its own is updated when its `due_s` says, or else at every chunk."""
        if own_step := getattr(self._condition, "stand_by", None):
            standby: Standby = own_step(self.rule.level, clock.time_s(self.rule.ignores_until_s) - _MARGIN_S)
        else:
            self._backlog = self._backlog or Backlog()
            due_s = getattr(self._condition, "due_s", None)
            standby = self._backlog.stand_by(due_s(clock.until_s) if due_s else -math.inf)
        return (
            standby._replace(due_s=min(standby.due_s, self.delayed[0].decided_s)) if self.delayed else standby
        )

    def postpone(self, candidate: Candidate, delay_s: float, draw: Draw | None) -> None:
        """It waits, to be judged again when the delay is over."""
        delay = candidate._delay or Delay(candidate.decided_s, self.rule.n_armings)
        waiting = replace(candidate, decided_s=candidate.decided_s + delay_s, _delay=delay, _draw=draw)
        insort(self.delayed, waiting, key=lambda own: own.decided_s)

    def take_due(self, until_s: float) -> list[Candidate]:
        due = []
        while self.delayed and self.delayed[0].decided_s <= until_s:
            due.append(self.delayed.pop(0))
        return due

    def verdict(self, candidate: Candidate) -> Verdict:
        """A stimulus that was already due, or is whatever the spikes do, is never void: it goes on record."""
        settings, context = self.rule.settings, self._context
        verdict = context._evidence.verdict(candidate, context._subsets, settings.falls_in_silence)
        if verdict == "void" and (settings.is_due_regardless or candidate._delay):
            return "artifact"
        if verdict != "sound" or not settings.only_while:
            return verdict
        since_s = candidate._delay.since_s if candidate._delay else candidate.decided_s
        if candidate._is_proposed:  # Unlike a spike at the watermark, it follows the values that came there.
            since_s = math.nextafter(since_s, math.inf)
        closures = self._behaviour.closures(settings.only_while, since_s, max(since_s, candidate.decided_s))
        return "gated" if closures else verdict


class Shared(NamedTuple):
    """What all wells of a run have in common. Whoever gives it keeps it up to date."""

    schedule: Schedule
    behaviour: Behaviour
    clock: RunClock


def behaviour_for(rules: Sequence[RuleSettings]) -> Behaviour:
    gates = (gate for rule in rules for gate in rule.only_while)
    return Behaviour(gates, max((rule.longest_wait_s for rule in rules), default=0.0))


class RuleSet:
    """With no `safety` and nothing `shared`, as when rules are tried out, each has only its own limits."""

    def __init__(
        self,
        rules: Sequence[RuleSettings],
        limits: MeasureSettings,
        chance: ChanceSettings,
        evidence: Evidence,
        safety: Safety | None = None,
        shared: Shared | None = None,
    ) -> None:
        self.rules = [Rule(settings) for settings in rules]
        shared = shared or Shared(Schedule((), ScheduleSettings()), behaviour_for(rules), RunClock())
        self._schedule, self.behaviour = shared.schedule, shared.behaviour
        self.clock = copy.copy(shared.clock)  # With other epochs than the run's, it is rounded otherwise.
        self.gated: list[Rule] = []
        """The rules of whose gates it tells the faults."""
        self.evidence = evidence
        self._safety = safety or Safety()
        self.watches: list[Watch] = []
        self._in_turns: list[tuple[Feedback, Watch]] = []
        self.idle: set[str] = set()  # The names of rules that can be armed and changed, but watch nothing.
        self.failed: set[str] = set()  # Those whose condition has broken in this epoch.
        self._limits, self._chance = limits, chance
        self._rules_blank = self._blanks_hide_levels = False
        self._review_at_s = 0.0

    def begin(self, train_map: TrainMap | None, start_s: float) -> None:
        """With no trains, it watches nothing."""
        self.evidence.begin(start_s, self.clock.until_s)
        self.clock.begin(start_s)
        self._review_at_s = start_s + WARM_UP_S
        self.watches, self.failed = [], set()
        for rule in self.rules:
            settings = rule.settings
            trains = train_map and settings.trains_in(train_map)
            if trains and settings.name not in self.idle:
                shared = self._limits, self._chance, self.evidence, trains.sides, self._schedule_start_s
                context = RuleContext(trains.size, start_s, settings.rises, settings, *shared)
                self.watches.append(Watch(rule, trains, context, self.behaviour))
        self._in_turns = [(own.rule.feedback, own) for own in self.watches if own.rule.feedback]
        # The stream is cut at a turn anyway, so the blanking that follows one needs no short slices.
        self._rules_blank = any(
            rule.settings.blank_s and (not rule.feedback or rule.settings.longest_wait_s)
            for rule in self.rules
        )
        self._blanks_hide_levels = self._rules_blank and not all(
            own.settings.is_instant for own in self.rules
        )

    def _schedule_start_s(self) -> float | None:
        return None if self._schedule.origin_s is None else self.clock.time_s(self._schedule.origin_s)

    def update(self, times_s: Floats, trains: Ints, until_s: float) -> list[Result]:
        """Decide up to the watermark, on the spikes that are not blanked."""
        if not self._in_turns:
            return self._advance(times_s, trains, until_s)
        results: list[Result] = []
        while True:
            feedback, watch = min(self._in_turns, key=lambda own: own[0].next_turn_s)
            if (turn_s := feedback.next_turn_s) >= until_s:  # At the watermark a spike may still come.
                return results + self._advance(times_s, trains, until_s)
            n = times_s.searchsorted(turn_s, "right")
            results += self._advance(times_s[:n], trains[:n], turn_s)
            results += self._give_turn(feedback, watch)
            times_s, trains = times_s[n:], trains[n:]

    def _give_turn(self, feedback: Feedback, watch: Watch) -> list[Result]:
        rule = watch.rule
        turn = feedback.take_turn(rule, self.clock.time_s(rule.free_at_s(self._safety)) + _ROUNDING_S)
        results: list[Result] = [Remark(rule, text, rule.settings.kind_name) for text in turn.warnings]
        if turn.readings:
            results.append(Readings(rule, turn.readings))
        if turn.candidate and (decision := self.judge(turn.candidate, watch)):
            results.append(decision)
        return results

    def _advance(self, times_s: Floats, trains: Ints, until_s: float) -> list[Result]:
        if not len(times_s):
            return self._wait(until_s)
        if not self._rules_blank and self.evidence.is_blanked(times_s) is None:
            return self._decide(times_s, trains, until_s)
        results = []
        first = 0
        while first < len(times_s):
            results += self._wait(float(times_s[first]))
            reach_s = times_s[first] + _BLANK_DELAY_S if self._rules_blank else math.inf
            part = slice(first, max(first + 1, int(times_s.searchsorted(reach_s))))
            blanked = self.evidence.is_blanked(times_s[part])
            kept = slice(None) if blanked is None else ~blanked
            first = part.stop
            results += self._decide(times_s[part][kept], trains[part][kept], float(times_s[first - 1]))
        return results + self._wait(until_s)

    def _wait(self, until_s: float) -> list[Result]:
        """Go on with no spike. Conditions must hear of a decision's blanking before it has become long."""
        results = []
        while self._blanks_hide_levels and (step_s := self.clock.until_s + LONG_PAUSE_S) < until_s:
            results += self._decide(NO_TIMES, NO_TRAINS, step_s)
        return results + self._decide(NO_TIMES, NO_TRAINS, until_s)

    def _decide(self, times_s: Floats, trains: Ints, until_s: float) -> list[Result]:
        self.clock.until_s = until_s
        results: list[Result] = []
        proposed = []
        for watch in self.watches:
            try:
                for candidate in watch.update(times_s, trains, until_s):
                    proposed.append((candidate, watch))
            except ConditionError as error:
                self.watches = [other for other in self.watches if other is not watch]
                self.failed.add(watch.rule.settings.name)
                results += [Failure(watch.rule, str(error)), *self.cancel_delayed(until_s, [watch])]
            if readings := watch.readings:
                results.append(Readings(watch.rule, readings))
        if len(proposed) > 1:
            proposed.sort(key=self._turn)
        for candidate, watch in proposed:  # A delay that ends by `until_s` adds to those still ahead.
            if decision := self.judge(candidate, watch):
                results.append(decision)
                if decision.outcome == "gated" and watch.rule in self.gated:
                    results += self._faults_of_gates(watch.rule, candidate.decided_s)
            for due in watch.take_due(until_s):
                insort(proposed, (due, watch), key=self._turn)
        return results

    def propose(self, name: str, waited_s: float) -> list[Decision]:
        """Judge another program's proposal at the watermark. There is no decision yet if it is delayed."""
        (rule,) = (own for own in self.rules if own.settings.name == name)
        candidate = rule.settings.proposed(self.clock.until_s)
        watch = next((own for own in self.watches if own.rule is rule), None)
        if watch is None:
            raise UserError(f"trigger {name!r} has no trains left, so it cannot fire; include some")
        if waited_s >= rule.settings.max_lag_s:
            block, _ = self._schedule.over(self.clock.elapsed_s(), self.clock.elapsed_s())
            return [Decision(rule, candidate, "stale", block, [])]
        return list(filter(None, [self.judge(candidate, watch)]))

    def review_gates(self, until_s: float) -> list[Remark]:
        """Now and then, so that a fault is told before it costs a decision."""
        if until_s < self._review_at_s:
            return []
        self._review_at_s = until_s + _REVIEW_S
        return [own for rule in self.gated for own in self._faults_of_gates(rule, until_s)]

    def closures(self, rule: Rule, time_s: float | None = None) -> list[Closure]:
        """Its gates that are closed at this time, or else from the watermark on."""
        time_s = math.nextafter(self.clock.until_s, math.inf) if time_s is None else time_s
        return self.behaviour.closures(rule.settings.only_while, time_s, time_s)

    def _faults_of_gates(self, rule: Rule, time_s: float) -> list[Remark]:
        texts = rule.new_faults(self.closures(rule, time_s), self.clock.elapsed_s(time_s))
        return [Remark(rule, text, "gate") for text in texts]

    def _turn(self, proposal: tuple[Candidate, Watch]) -> tuple[float, int, bool]:
        candidate, watch = proposal
        return candidate.decided_s, self.rules.index(watch.rule), candidate._delay is not None

    def cancel_delayed(self, end_s: float, watches: Sequence[Watch]) -> list[Decision]:
        """A stimulus that is still waiting when its watch ends is not sent, and goes on record there."""
        block, _ = self._schedule.over(self.clock.elapsed_s(end_s), self.clock.elapsed_s(end_s))
        cancelled = []
        for watch in watches:
            for own in watch.delayed:
                if watch.rule.withhold(own, self.clock.elapsed_s(own.decided_s), "cancelled"):
                    draw = own._draw and own._draw._replace(delay_s=own._draw.delay_s - own.decided_s + end_s)
                    cancelled.append(
                        Decision(watch.rule, replace(own, decided_s=end_s), "cancelled", block, [], draw)
                    )
        return cancelled

    def judge(self, candidate: Candidate, watch: Watch) -> Decision | None:
        """Call it only once all earlier candidates have been judged, since their blanking can spoil this one.

        `stimulus_delay_s` puts off the whole decision, and a treatment's delay then the stimulus.
        """
        rule, now_s = watch.rule, self.clock.elapsed_s(candidate.decided_s)
        if (verdict := watch.verdict(candidate)) == "void":
            return None
        if verdict == "sound" and rule.settings.stimulus_delay_s and not candidate._delay:
            watch.postpone(candidate, rule.settings.stimulus_delay_s, None)
            return None
        since_s = self.clock.elapsed_s(candidate._delay.since_s) if candidate._delay else now_s
        block, mode = self._schedule.over(since_s, now_s)
        if verdict == "sound":
            outcome, draw = rule.judge(candidate, now_s, mode, self._safety)
        else:
            outcome, draw = rule.withhold(candidate, now_s, verdict), candidate._draw
        if outcome == WAITING and draw:
            watch.postpone(candidate, draw.delay_s, draw)
            return None
        if outcome is None and rule.settings.is_due_regardless:
            outcome = "locked_out" if verdict == "sound" else verdict
        blanked = []
        if outcome in ("fired", "sham") and rule.settings.blank_s:  # Shams too, to stay comparable.
            opens_s = candidate.decided_s + _BLANK_DELAY_S
            blanked = self.evidence.blank(opens_s, opens_s + rule.settings.blank_s)
        elif outcome == "tripped":
            for each in self.rules:
                each.armed = False
        if outcome and rule.feedback:
            rule.feedback.hear(candidate, outcome)
        return Decision(rule, candidate, outcome, block, blanked, draw) if outcome else None
