"""One preparation: its evidence and blanking, its rules and their safety, and its epochs."""

import math
import time
from collections import deque
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from synchroscope.stream._config import Config
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Artifact, Signal
from synchroscope.stream._core.safety import Safety
from synchroscope.stream._core.settings import Members
from synchroscope.stream._core.spike_queue import Floats
from synchroscope.stream._core.train_map import TrainMap
from synchroscope.stream._loop.epoch import NO_SPIKES, Batch, Epoch, FeatureGrid, Opening
from synchroscope.stream._loop.exclusion import (
    UNKNOWN_UNIT,
    after_exclude,
    after_include,
    awaits_units,
    unknown_exclusions,
)
from synchroscope.stream._loop.outbox import Outbox
from synchroscope.stream._outputs.gate import Gate
from synchroscope.stream._rules.evidence import Evidence
from synchroscope.stream._rules.level import READING
from synchroscope.stream._rules.rule import WAITING, Rule
from synchroscope.stream._rules.rule_set import Decision, Failure, Remark, Result, RuleSet
from synchroscope.stream._rules.schedule import Schedule
from synchroscope.stream._rules.treatments import Draw
from synchroscope.stream._wire.format import make_table
from synchroscope.stream._wire.messages import (
    ClosedHeader,
    ControlHeader,
    DecisionHeader,
    GapHeader,
    ProposalHeader,
    SignalHeader,
    TriggerHeader,
)
from synchroscope.stream._wire.news import ReadingsHeader

REASONS_TO_DISARM = {
    "trip": "one more trigger would have passed safety.trip_per_minute",
    "restart": "the source began again",
    "channels": "the channels changed, or units took their place, so a rule could now act on other cells",
    "stall": "the engine stalled, and may have missed a disarm",
    "recording": "the run could not be recorded",
    "condition": "its condition failed",
    "detector": "the detector failed",
}
_RESTARTS = ("start", "restart", "break", "format")
_UNSENT_MATTERS_S = 60.0
_NEW_FEATURES = (
    "the features now have {} rows, for other trains than the {} before; "
    "a decoder must find its rows by the train_labels of the epoch"
)

_Outcomes = list[tuple[Decision, str]]
"""Decisions, with what the output gate made of each."""


class Well:
    """Takes spikes, and sends decisions. With other wells it would share only the schedule.

    Spikes that have gathered go out before any message that changes their meaning, so that a record replays
    in the order in which it happened. Only live data has a `gate`.
    """

    def __init__(self, config: Config, schedule: Schedule, outbox: Outbox, gate: Gate | None) -> None:
        self.gate = gate
        self.evidence = Evidence()
        self.safety = Safety(config.safety)
        self.rule_set = RuleSet(
            config.trigger, config.measures, config.chance, self.evidence, self.safety, schedule
        )
        self.epoch: Epoch | None = None
        self.latest: Epoch | None = None
        """The open epoch, or else the last one."""
        self.excluded = Members()
        """What the operator has left out. A train is left out whole if any of its channels is."""
        self.disarmed_by: str | None = None
        """The cause of the engine's own last disarm, until the operator arms again."""
        self.n_spikes = self.n_blanked_spikes = 0
        self._config, self._outbox = config, outbox
        self._channels: Hashable = None
        self._unsent: deque[tuple[float, Rule]] = deque(maxlen=1000)  # Refused by the output gate.

    # Epochs

    def open(self, opening: Opening) -> list[str]:
        """Begin an epoch, after closing any that is open at that time. Returns the warnings that it gave."""
        if self.epoch:
            self.close(opening.start_s)
        number = self.latest.header.epoch + 1 if self.latest else 0
        train_map = self.selected(opening.train_map)
        self.rule_set.begin(train_map, opening.start_s, opening.cause)
        before, bins, warnings = self.latest.train_map if self.latest else train_map, None, []
        if features := self._config.features:
            has_new_trains = (before.labels, before.channels) != (train_map.labels, train_map.channels)
            bins = FeatureGrid(
                features.bin_s, opening, self.evidence, self.rule_set.behaviour, has_new_trains
            )
            warnings += [_NEW_FEATURES.format(train_map.n_trains, before.n_trains)] * has_new_trains
        self.epoch = self.latest = Epoch(number, opening, train_map, self._config, bins)
        self._outbox.send(self.epoch.header)
        self._publish_blanked(self.evidence.blanked_after(opening.start_s) if number else [], "it goes on")
        warnings += (text for text in dict.fromkeys(train_map.warnings) if text not in self._outbox.warnings)
        for text in warnings:
            self._outbox.warn(text)
        return warnings

    def close(self, end_s: float) -> None:
        """Rules do not see the tail, which only the end made known."""
        epoch = self.epoch
        assert epoch
        watched_until_s = self.evidence.watched_until_s(epoch.until_s)
        for decision in self.rule_set.cancel_delayed(end_s, self.rule_set.watches):
            self._publish_decision(decision)
        self.pass_unwatched(end_s)
        if epoch.bins and (last_bin := epoch.bins.close(end_s)):
            self._outbox.send(*last_bin)
        self._outbox.send(ClosedHeader(end_s, watched_until_s))
        self.rule_set.behaviour.end()
        self.epoch = None

    def pass_unwatched(self, until_s: float) -> None:
        """Move the watermark through an epoch's tail."""
        assert self.epoch
        self.evidence.watch_until(self.evidence.watched_until_s(self.epoch.until_s))
        self._gather(self.epoch, NO_SPIKES, until_s)
        self.flush()

    def selected(self, whole: TrainMap) -> TrainMap:
        """Less what the operator has excluded, which lapses if in this stream it would leave nothing."""
        if any(self.excluded) and not whole.n_without(self.excluded):
            self.excluded = Members()
            whole.warnings.append("the excluded trains are all that is left, so they count again")
        return TrainMap(whole.trains, self._config.measures, self.excluded) if any(self.excluded) else whole

    def select(self, command: str, named: Members) -> list[str]:
        """`exclude` or `include` some channels and units, in a new epoch. Returns the warnings on that."""
        assert self.latest
        opening = self.latest.opening
        if command == "include":
            self.excluded = after_include(self.excluded, named, opening.train_map)
        else:
            units_are_due = awaits_units(self._config, opening)
            self.excluded = after_exclude(self.excluded, named, opening.train_map, units_are_due)
        self.change(
            ControlHeader(command, channels=sorted(named.channels), units=sorted(named.units) or UNSET)
        )
        return self.open(opening.moved_to(self.epoch.until_s, "selection")) if self.epoch else []

    def check_names(self, opening: Opening) -> None:
        """Say which of the units that the config excludes are not among these trains."""
        if not awaits_units(self._config, opening):
            for text in unknown_exclusions(self._config.measures, opening.train_map.trains.labels):
                if text not in self._outbox.warnings:
                    self._outbox.warn(text, UNKNOWN_UNIT)

    # Decisions

    def flag(self, gap: GapHeader) -> None:
        """Take note of a stretch that rules must not act on. With no cause, it is not published."""
        if gap.cause == "blanked":
            self._publish_blanked(self.evidence.blank(gap.start_s, gap.end_s), gap.detail)
        else:
            self.evidence.flag(Artifact(gap.start_s, gap.end_s, gap.cause, gap.subset))
            self.publish_gap(gap if gap.cause else None)

    def take_signal(self, signal: Signal, came_s: Floats | None = None) -> None:
        """It is recorded with the watermark at which it came, which a replay gives as `came_s`."""
        until_s = self.epoch.until_s if self.epoch else -math.inf
        columns = {
            "time_s": signal.time_s,
            "value": signal.value,
            "came_s": until_s if came_s is None else came_s,
        }
        table = make_table("signal", columns, len(signal.time_s))
        self.rule_set.behaviour.take(signal.name, signal.time_s, signal.value, table["came_s"], until_s)
        self._outbox.send(SignalHeader(signal.name), table)

    def decide(self, batch: Batch, until_s: float, rest_s: float = 0.0) -> None:
        """For a piece of an item, `rest_s` is how much newer data has come with it."""
        epoch = self.epoch
        assert epoch
        batch = epoch.renumbered(batch)
        results = self.rule_set.update(batch.time_s, batch.train, until_s)
        outcomes = self._publish(epoch, results, until_s + rest_s) if results else []
        for remark in self.rule_set.review_gates():
            self._outbox.warn(remark.text, remark.kind)
        for block in self.rule_set.block_changes():
            self._outbox.send(block)
        if (blanked := self.evidence.is_blanked(batch.time_s)) is not None:
            self.n_blanked_spikes += int(blanked.sum())
            batch = batch.where(~blanked)
        self._gather(epoch, batch, until_s)
        self._heed_trip(outcomes)  # After the spikes, on which a replay must still decide as an armed rule.

    def propose(self, name: str, waited_s: float = 0.0) -> str:
        """Decide at the watermark on a proposal that was `waited_s` on its way. Returns the outcome."""
        if (epoch := self.latest) is None:
            raise UserError(f"no data has come yet, so trigger {name!r} cannot fire; start the rig")
        decisions = self.rule_set.propose(name, waited_s if self.epoch else math.inf)
        outcomes = self._publish(epoch, decisions, epoch.until_s, waited_s)
        self.flush()
        self._outbox.send(ProposalHeader(name, epoch.until_s, waited_s))
        self._heed_trip(outcomes)
        return outcomes[0][1] if outcomes else WAITING

    def _publish(
        self, epoch: Epoch, results: Sequence[Result], newest_s: float, waited_s: float = 0.0
    ) -> _Outcomes:
        """The decisions go first."""
        begun_s = time.perf_counter()
        outcomes = [
            (own, self._publish_decision(own, newest_s - own.candidate.decided_s, begun_s, waited_s))
            for own in results
            if isinstance(own, Decision)
        ]
        for result in results:
            name = result.rule.settings.name
            if isinstance(result, Failure):
                self._outbox.warn(f"the condition of trigger {name!r} failed: {result.cause}", "condition")
                self.disarm("condition", name)
            elif isinstance(result, Decision):
                epoch.has_fresh_decision = True
                self._publish_blanked(result.blanked, f"after trigger {name!r}")
            elif isinstance(result, Remark):
                self._outbox.warn(result.text + self._unsent_of(result.rule), result.kind)
            else:
                epoch.readings[name] += result.readings
        return outcomes

    def _unsent_of(self, rule: Rule) -> str:
        """A condition with feedback takes these triggers for sent, so its own advice can be wrong."""
        since_s = self.rule_set.elapsed_s() - _UNSENT_MATTERS_S
        n_unsent = sum(own is rule and time_s > since_s for time_s, own in self._unsent)
        text = f". But first mend why {n_unsent} of its recent triggers were not sent, such as late data"
        return text * bool(n_unsent and rule.feedback)

    def _heed_trip(self, outcomes: _Outcomes) -> None:
        for decision, outcome in outcomes:
            if outcome == "tripped":
                self.disarm("trip", on_wall_clock=decision.outcome != "tripped")
                return

    def _publish_decision(
        self, decision: Decision, depth_s: float = 0.0, begun_s: float = 0.0, waited_s: float = 0.0
    ) -> str:
        """Returns its outcome past the output gate. The trigger goes first."""
        rule, candidate, outcome = decision.rule, decision.candidate, decision.outcome
        if self.gate and outcome in ("fired", "sham"):
            outcome = self.gate.admit(outcome, depth_s, rule.settings.max_lag_s - waited_s, begun_s)
            if outcome not in ("fired", "sham"):
                self._unsent.append((self.rule_set.elapsed_s(), rule))
        cause = rule.settings.name, candidate.time_s, candidate.decided_s, candidate.value
        treatment, delay_s, _ = decision.draw or Draw()
        sent_unix_s = seq = None
        if outcome == "fired":
            trigger = self._outbox.send_trigger(TriggerHeader(*cause, sent_unix_s := time.time(), treatment))
            if self.gate:
                self.gate.send(trigger)
            seq = trigger.header["seq"]
            rule.fired += 1
        rule.delay_s = candidate.decided_s - candidate.time_s
        level = rule.level if rule.settings.level_key else None
        self._outbox.send(
            DecisionHeader(
                *cause, sent_unix_s, outcome, rule.delay_s, decision.block, level, seq, treatment, delay_s
            )
        )
        return outcome

    # Arming, and other changes

    @property
    def is_armed(self) -> bool:
        return any(rule.armed for rule in self.rule_set.rules)

    def change(self, change: ControlHeader) -> None:
        """Make a change to the rules, if it is one, and publish it. A replay comes this way too."""
        if change.command in ("arm", "disarm"):
            for rule in self.rule_set.named(change.name):
                rule.set_armed(change.command == "arm")
            if self.gate and change.command == "disarm":
                self.gate.disarm(change.name)
            if change.command == "arm" or change.cause != "operator":
                self.disarmed_by = None if change.command == "arm" else change.cause
        elif change.command == "level" and change.value is not None:
            self.rule_set.named(change.name)[0].level = change.value
        elif change.command == "start":
            self.rule_set.start_schedule()
        self.flush()
        time_s, sample = self._outbox.position()
        self._outbox.send(replace(change, time_s=time_s, sample=sample, seq=UNSET))

    def disarm(self, cause: str, name: str | None = None, on_wall_clock: bool = False) -> None:
        """For one of the engine's own `REASONS_TO_DISARM`."""
        self.change(ControlHeader("disarm", name, cause=cause, on_wall_clock=on_wall_clock or UNSET))
        alarm = "TRIPPED: " if cause == "trip" else ""
        what = "all rules are" if name is None else f"trigger {name!r} is"
        text = f"{alarm}{what} DISARMED because {REASONS_TO_DISARM[cause]}; check the set-up, then arm again"
        self._outbox.warn(text, "disarmed")

    def check_source(self, opening: Opening) -> None:
        """Disarm if the data from here on may come from other tissue or other cells, or from a new start."""
        before = self._channels
        self._channels = opening.channels, opening.sampling and tuple(opening.train_map.labels)
        if before is None or not self.is_armed:
            return
        if before != self._channels:
            self.disarm("channels")
        elif self._config.safety.disarm_on_restart and opening.cause in _RESTARTS:
            self.disarm("restart")

    def arming_warnings(self, name: str | None = None) -> list[str]:
        """On the rules that are armed, or on one of them."""
        found = []
        armed = [rule for rule in self.rule_set.rules if rule.armed and name in (None, rule.settings.name)]
        for rule in armed:
            settings = rule.settings
            caps = self._config.safety.trip_per_minute, settings.max_per_minute, settings.max_total
            if all(cap is None for cap in caps):
                found.append(
                    f"trigger {settings.name!r} is armed with no cap on how often it fires; "
                    "set safety.trip_per_minute"
                )
            found += (
                rule.cannot_fire(own.fault.reason)
                for own in self.rule_set.closures(rule)
                if own.fault and self.epoch and self.epoch.until_s > self.epoch.start_s
            )
            if rule.is_spent:
                found.append(f"trigger {settings.name!r} has used up its max_total, so it sends nothing")
            if settings.name in self.rule_set.failed:
                found.append(
                    f"the condition of trigger {settings.name!r} has failed, so it decides nothing until the "
                    "next epoch; mend the plug-in, and start a new run"
                )
        is_at_trip = self.gate and self.gate.safety.trip.is_reached(time.perf_counter())
        if armed and (is_at_trip or self.safety.trip.is_reached(self.rule_set.elapsed_s())):
            found.append(
                "the last minute is still at safety.trip_per_minute, so a trigger now would trip again"
            )
        return found

    # Spikes on their way out

    def flush(self) -> None:
        """Send the spikes that have gathered, after what the rules read from them."""
        if not ((epoch := self.epoch) and (taken := epoch.take())):
            return
        header, batch = taken
        self.n_spikes += len(batch.time_s)
        while epoch.readings:
            name, readings = epoch.readings.popitem()
            self._outbox.send(ReadingsHeader(name), np.array(readings, READING))
        self._outbox.send(header, make_table("spikes", batch._asdict(), len(batch.time_s)))

    def publish_gap(self, gap: GapHeader | None) -> None:
        if gap:
            self.flush()
            self._outbox.send(gap)

    def _gather(self, epoch: Epoch, batch: Batch, until_s: float) -> None:
        """The measures stop at each edge of a bin of features, so that what they know there is fixed."""
        while epoch.bins and (end_s := epoch.bins.end_s) <= until_s:
            early = batch.time_s < end_s
            epoch.add(batch.where(early), end_s)
            batch = batch.where(~early)
            if whole_bin := epoch.bins.close(end_s):
                self._outbox.send(*whole_bin)
            self.flush()
        epoch.add(batch, until_s)

    def _publish_blanked(self, stretches: Iterable[tuple[float, float]], detail: str) -> None:
        """Spikes before the watermark are out, so blanking that is asked for late begins there."""
        for start_s, end_s in stretches:
            if end_s > (start_s := max(start_s, self.epoch.until_s if self.epoch else start_s)):
                self.publish_gap(GapHeader(start_s, end_s, "blanked", detail))
