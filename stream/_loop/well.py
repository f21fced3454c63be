"""One preparation: its evidence and blanking, and its rules with their safety. It sends their decisions."""

import math
import time
from collections import deque
from collections.abc import Sequence
from functools import partial

import numpy as np
from msgspec import UNSET
from numpy.typing import NDArray

from synchroscope.stream._config import Config
from synchroscope.stream._core.safety import Safety
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._core.train_map import TrainMap
from synchroscope.stream._loop.timeline import Timeline
from synchroscope.stream._outputs.gate import Gate
from synchroscope.stream._rules.evidence import Evidence
from synchroscope.stream._rules.rule import WAITING, Rule
from synchroscope.stream._rules.rule_set import Decision, Failure, Remark, Result, RuleSet, Shared
from synchroscope.stream._rules.treatments import Draw
from synchroscope.stream._wire.messages import (
    ControlHeader,
    DecisionHeader,
    ProposalHeader,
    TriggerHeader,
    WellFacts,
)

REASONS_TO_DISARM = {
    "trip": "one more trigger would have passed safety.trip_per_minute",
    "restart": "the source began again",
    "channels": "the channels changed, or units took their place, so a rule could now act on other cells",
    "stall": "the engine stalled, and may have missed a disarm",
    "recording": "the run could not be recorded",
    "condition": "its condition failed",
    "detector": "the detector failed",
}
_UNSENT_MATTERS_S = 60.0


def disarmed_because(cause: str, name: str | None = None) -> str:
    alarm = "TRIPPED: " if cause == "trip" else ""
    what = "all rules are" if name is None else f"trigger {name!r} is"
    return f"{alarm}{what} DISARMED because {REASONS_TO_DISARM[cause]}; check the set-up, then arm again"


class Well:
    """`config` is its own, and its `name` is None where there is no plate. Only live data has a `gate`."""

    def __init__(
        self,
        name: str | None,
        config: Config,
        evidence: Evidence,
        shared: Shared,
        timeline: Timeline,
        gate: Gate | None,
    ) -> None:
        self.name, self.config, self.evidence = name, config, evidence
        self.safety = Safety(config.safety)
        self.rule_set = RuleSet(config.trigger, config.measures, config.chance, evidence, self.safety, shared)
        self.train_map: TrainMap | None = None
        """Of its latest epoch, in its own numbers. None if that has no trains."""
        self.facts = WellFacts([], -1, 0.0)
        self.disarmed_by: str | None = None
        """The cause of the engine's own last disarm, until the operator arms again."""
        self.n_blanked_spikes = self._n_earlier_spikes = 0
        self.trip: Decision | None = None
        """What has tripped it, until `heed_trip`."""
        self._timeline, self._outbox, self._gate = timeline, timeline.outbox, gate
        self._unsent: deque[tuple[float, Rule]] = deque(maxlen=1000)  # Refused by the output gate.

    # Epochs

    def begin(self, trains: list[int], train_map: TrainMap | None, start_s: float) -> None:
        """`trains` are the plate's numbers of those in `train_map`."""
        self._n_earlier_spikes = self.n_spikes
        self.train_map, self.facts = train_map, WellFacts(trains, self.facts.epoch + 1, start_s)
        self.rule_set.begin(train_map, start_s)

    @property
    def n_spikes(self) -> int:
        """Those that have gone out. It is counted only on a plate."""
        epoch = self._timeline.latest
        return self._n_earlier_spikes + (int(epoch.counts[self.facts.trains].sum()) if epoch else 0)

    def end(self, until_s: float, end_s: float) -> float:
        """Rules do not see the tail after the watermark. Returns up to where they could fire."""
        watched_until_s = self.evidence.watched_until_s(until_s)
        for decision in self.rule_set.cancel_delayed(end_s, self.rule_set.watches):
            self._publish_decision(decision)
        return watched_until_s

    # Decisions

    def decide(
        self, times_s: Floats, trains: Ints, until_s: float, rest_s: float
    ) -> NDArray[np.bool_] | None:
        """Returns which of the spikes are blanked, or None. `rest_s` of newer data have come with them."""
        if results := self.rule_set.update(times_s, trains, until_s):
            self._publish(results, until_s + rest_s)
        if (blanked := self.evidence.is_blanked(times_s)) is not None:
            self.n_blanked_spikes += int(blanked.sum())
        return blanked

    def propose(self, name: str, until_s: float, waited_s: float) -> str:
        """Decide at the watermark on a proposal that was `waited_s` on its way. Returns the outcome."""
        decisions = self.rule_set.propose(name, waited_s if self._timeline.epoch else math.inf)
        outcomes = self._publish(decisions, until_s, waited_s)
        self._timeline.flush()
        self._outbox.send(ProposalHeader(name, until_s, waited_s, self.name))
        self.heed_trip()
        return outcomes[0] if outcomes else WAITING

    def heed_trip(self) -> None:
        if decision := self.trip:
            self.trip = None
            self._disarm("trip", on_wall_clock=decision.outcome != "tripped")
            self.trip = None  # The gate may have held a second.

    def _publish(self, results: Sequence[Result], newest_s: float, waited_s: float = 0.0) -> list[str]:
        """The decisions go first. Returns what the output gate made of each."""
        begun_s, timeline = time.perf_counter(), self._timeline
        outcomes = [
            self._publish_decision(own, newest_s - own.candidate.decided_s, begun_s, waited_s)
            for own in results
            if isinstance(own, Decision)
        ]
        assert timeline.latest
        for result in results:
            name = result.rule.settings.name
            if isinstance(result, Failure):
                text = f"the condition of trigger {name!r} failed: {result.cause}"
                timeline.warn(text, "condition", self.name)
                self._disarm("condition", name)
            elif isinstance(result, Decision):
                timeline.latest.has_fresh_decision = True
                timeline.publish_blanked(result.blanked, f"after trigger {name!r}", self.name)
            elif isinstance(result, Remark):
                well = None if result.kind == "gate" else self.name  # All wells have the same behaviour.
                timeline.warn(result.text + self._unsent_of(result.rule), result.kind, well)
            else:
                timeline.latest.readings[name, self.name] += result.readings
        return outcomes

    def _unsent_of(self, rule: Rule) -> str:
        """A condition with feedback takes these triggers for sent, so its own advice can be wrong."""
        since_s = self.rule_set.clock.elapsed_s() - _UNSENT_MATTERS_S
        n_unsent = sum(own is rule and time_s > since_s for time_s, own in self._unsent)
        text = f". But first mend why {n_unsent} of its recent triggers were not sent, such as late data"
        return text * bool(n_unsent and rule.feedback)

    def _publish_decision(
        self, decision: Decision, depth_s: float = 0.0, begun_s: float = 0.0, waited_s: float = 0.0
    ) -> str:
        """Returns its outcome past the output gate, which on a plate may keep it for a moment."""
        settings, outcome = decision.rule.settings, decision.outcome
        if gate := self._gate:
            max_lag_s, settle = settings.max_lag_s - waited_s, partial(self._send_decision, decision)
            if self.name and gate.hold(settings.name, outcome, depth_s, max_lag_s, self.name, settle):
                return WAITING
            if outcome in ("fired", "sham"):
                outcome = gate.admit(outcome, depth_s, max_lag_s, begun_s, self.name)
        return self._send_decision(decision, outcome)

    def _send_decision(self, decision: Decision, outcome: str) -> str:
        """The trigger goes first."""
        rule, candidate = decision.rule, decision.candidate
        if decision.outcome in ("fired", "sham") and outcome != decision.outcome:
            self._unsent.append((self.rule_set.clock.elapsed_s(), rule))
        cause = rule.settings.name, candidate.time_s, candidate.decided_s, candidate.value
        treatment, delay_s, _ = decision.draw or Draw()
        sent_unix_s: float | None = None
        seq: int | None = None
        if outcome == "fired":
            sent_unix_s = time.time()
            trigger = self._outbox.send_trigger(TriggerHeader(*cause, sent_unix_s, treatment, self.name))
            if self._gate:
                self._gate.send(trigger)
            seq = trigger.header["seq"]
            rule.fired += 1
        elif outcome == "tripped":
            self.trip = self.trip or decision
        rule.delay_s = candidate.decided_s - candidate.time_s
        level = rule.level if rule.settings.level_key else None
        head = *cause, sent_unix_s, outcome, rule.delay_s
        self._outbox.send(DecisionHeader(*head, decision.block, level, seq, treatment, delay_s, self.name))
        return outcome

    # Arming

    @property
    def is_armed(self) -> bool:
        return any(rule.armed for rule in self.rule_set.rules)

    def rules_named(self, name: str | None) -> list[Rule]:
        """That rule if it serves this well, or all for None."""
        return [rule for rule in self.rule_set.rules if name in (None, rule.settings.name)]

    def apply(self, change: ControlHeader) -> None:
        """An `arm`, a `disarm` or a `level`."""
        if change.command == "arm":
            self.disarmed_by = None
        elif change.command == "disarm" and change.cause != "operator":
            is_untouched = change.well != self.name and not self.is_armed  # Only other wells were armed.
            self.disarmed_by = self.disarmed_by if is_untouched else change.cause
        for rule in self.rules_named(change.name):
            if change.command != "level":
                rule.set_armed(change.command == "arm")
            elif change.value is not None:
                rule.level = change.value

    def _disarm(self, cause: str, name: str | None = None, on_wall_clock: bool = False) -> None:
        change = ControlHeader(
            "disarm", name, cause=cause, on_wall_clock=on_wall_clock or UNSET, well=self.name
        )
        self.apply(change)
        if self._gate:
            self._gate.disarm(name, self.name)
        self._timeline.publish_change(change)
        self._timeline.warn(disarmed_because(cause, name), "disarmed", self.name)

    def arming_warnings(self, name: str | None = None) -> list[str]:
        """On the rules that are armed, or on one of them."""
        found, epoch = [], self._timeline.epoch
        armed = [rule for rule in self.rules_named(name) if rule.armed]
        for rule in armed:
            settings = rule.settings
            caps = self.config.safety.trip_per_minute, settings.max_per_minute, settings.max_total
            if all(cap is None for cap in caps):
                found.append(
                    f"trigger {settings.name!r} is armed with no cap on how often it fires; "
                    "set safety.trip_per_minute"
                )
            found += (
                rule.cannot_fire(own.fault.reason)
                for own in self.rule_set.closures(rule)
                if own.fault and epoch and epoch.until_s > epoch.start_s
            )
            if rule.is_spent:
                found.append(f"trigger {settings.name!r} has used up its max_total, so it sends nothing")
            if settings.name in self.rule_set.failed:
                found.append(
                    f"the condition of trigger {settings.name!r} has failed, so it decides nothing until the "
                    "next epoch; mend the plug-in, and start a new run"
                )
        is_at_trip = self._gate and self._gate.safety_of(self.name).trip.is_reached(time.perf_counter())
        if armed and (is_at_trip or self.safety.trip.is_reached(self.rule_set.clock.elapsed_s())):
            found.append(
                "the last minute is still at safety.trip_per_minute, so a trigger now would trip again"
            )
        return found
