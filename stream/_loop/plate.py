"""All that a run's wells share: the epochs of the stream, the clock and schedule, and the behaviour."""

import math
from collections.abc import Hashable, Iterable, Iterator

from msgspec import UNSET

from synchroscope.stream._config import Config
from synchroscope.stream._core.errors import UserError, listed
from synchroscope.stream._core.items import Artifact, Events, Signal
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
from synchroscope.stream._loop.inputs import blanked_by
from synchroscope.stream._loop.outbox import Outbox
from synchroscope.stream._loop.timeline import Timeline, merged
from synchroscope.stream._loop.well import Well, disarmed_because
from synchroscope.stream._loop.wells import Wells
from synchroscope.stream._outputs.gate import Gate
from synchroscope.stream._rules.behaviour import Closure
from synchroscope.stream._rules.rule import Rule
from synchroscope.stream._rules.rule_set import Shared, behaviour_for
from synchroscope.stream._rules.schedule import RunClock, Schedule
from synchroscope.stream._wire.format import make_table
from synchroscope.stream._wire.messages import (
    ClosedHeader,
    ControlHeader,
    GapHeader,
    SelectionHeader,
    SignalHeader,
)

_RESTARTS = ("start", "restart", "break", "format")
_NEW_FEATURES = (
    "the features now have {} rows, for other trains than the {} before; "
    "a decoder must find its rows by the train_labels of the epoch"
)


class Plate(Timeline):
    """Takes spikes, and passes each to its well. A run with no `[plate]` has one, with all the trains."""

    def __init__(self, config: Config, outbox: Outbox, gate: Gate | None) -> None:
        super().__init__(outbox)
        self.clock, self.schedule = RunClock(), Schedule(config.block, config.schedule)
        self._behaviour = behaviour_for(config.trigger)
        shared = Shared(self.schedule, self._behaviour, self.clock)
        self.wells = Wells(config, lambda name, own, evidence: Well(name, own, evidence, shared, self, gate))
        self.excluded = Members()
        """What the operator has left out. A train is left out whole if any of its channels is."""
        self._config, self._gate = config, gate
        self._channels: Hashable = None

    # Epochs

    def open(self, opening: Opening) -> list[str]:
        """Begin an epoch, after closing any that is open at that time. Returns the warnings that it gave."""
        if self.epoch:
            self.close(opening.start_s)
        config, start_s, is_first = self._config, opening.start_s, self.latest is None
        number = self.latest.header.epoch + 1 if self.latest else 0
        self.clock.begin(start_s)
        if is_first:
            self.schedule.learn_clock(start_s)
        self._behaviour.begin(start_s, opening.cause)
        train_map = opening.train_map
        if config.plate and (absent := self.wells.find(train_map.wells)):
            text = (
                f"well {listed(absent)} was named before the data came, and is not in it; check what is armed"
            )
            self.outbox.warn(text)
        for well in self.wells.values():
            well.begin(*self._trains_of(well, train_map), start_s)
        if not config.plate:  # A plate's trains keep their numbers, whatever the operator leaves out.
            train_map = self.wells[None].train_map or train_map
        self.wells.begin(train_map.n_trains, start_s)
        before, bins, warnings = self.latest.train_map if self.latest else train_map, None, []
        if features := config.features:
            has_new_trains = (before.labels, before.channels) != (train_map.labels, train_map.channels)
            evidence = self.wells[None].evidence
            bins = FeatureGrid(features.bin_s, opening, evidence, self._behaviour, has_new_trains)
            warnings += [_NEW_FEATURES.format(train_map.n_trains, before.n_trains)] * has_new_trains
        facts = {name: self.wells[name].facts for name in train_map.wells}
        self.epoch = self.latest = Epoch(number, opening, train_map, config, bins, facts)
        self.outbox.send(self.epoch.header)
        self._publish_lasting_blanking(() if is_first else self.wells.values())
        warnings += (text for text in dict.fromkeys(train_map.warnings) if text not in self.outbox.warnings)
        for text in warnings:
            self.outbox.warn(text)
        return warnings

    def _trains_of(self, well: Well, whole: TrainMap) -> tuple[list[int], TrainMap | None]:
        """What the operator has left of its trains: their numbers on a plate, and their map."""
        if well.name is None:
            return [], self._selected(whole)
        trains = whole.wells.get(well.name, [])
        trains = [i for i in trains if not self.excluded.has(whole.labels[i], whole.channels[i])]
        return trains, whole.among(trains)

    def trains_to_come(self, well: Well) -> TrainMap | None:
        """Those that it would have in a new epoch of the latest stream."""
        return self._trains_of(well, self.latest.opening.train_map)[1] if self.latest else None

    def _publish_lasting_blanking(self, wells: Iterable[Well]) -> None:
        for well in wells:
            self.publish_blanked(well.evidence.blanked_after(well.facts.start_s), "it goes on", well.name)

    def close(self, end_s: float) -> None:
        """Rules do not see the tail, which only the end made known."""
        epoch = self.epoch
        assert epoch
        self.release(wait=True)
        watched_s = {well.name or "": well.end(epoch.until_s, end_s) for well in self.wells.each()}
        self.pass_unwatched(end_s)
        if epoch.bins and (last_bin := epoch.bins.close(end_s)):
            self.outbox.send(*last_bin)
        self.tell()
        latest_s = max(watched_s.values())
        earlier_s = {name: own for name, own in watched_s.items() if own < latest_s}
        self.outbox.send(ClosedHeader(end_s, latest_s, earlier_s or UNSET))
        self._behaviour.end()
        self.epoch = None

    def stop_watching(self) -> None:
        """What follows the watermark in this epoch is too late to act on."""
        assert self.epoch
        for well in self.wells.each():
            well.evidence.watch_until(well.evidence.watched_until_s(self.epoch.until_s))

    def pass_unwatched(self, until_s: float) -> None:
        """Move the watermark through an epoch's tail."""
        self.stop_watching()
        self.gather(NO_SPIKES, until_s)
        self.flush()

    def forget_evidence(self) -> None:
        """The stream has ended. Whatever is flagged from here on is on the next epoch's clock."""
        for well in self.wells.values():
            well.evidence.forget()

    def _selected(self, whole: TrainMap) -> TrainMap:
        """Less what the operator has excluded, which lapses if in this stream it would leave nothing."""
        if any(self.excluded) and not whole.n_without(self.excluded):
            self.excluded = Members()
            whole.warnings.append("the excluded trains are all that is left, so they count again")
        return TrainMap(whole.trains, self._config.measures, self.excluded) if any(self.excluded) else whole

    def select(self, command: str, named: Members) -> list[str]:
        """`exclude` or `include` channels and units, in a new epoch of their wells. Returns its warnings."""
        assert self.latest
        if self.wells.are_deciding:
            raise UserError(f"on a plate, a callback cannot {command}; do that once `update` has returned")
        self.release(wait=True)
        opening = self.latest.opening
        if command == "include":
            self.excluded = after_include(self.excluded, named, opening.train_map)
        else:
            units_are_due = awaits_units(self._config, opening)
            self.excluded = after_exclude(self.excluded, named, opening.train_map, units_are_due)
        for well, own in self._by_well(named, opening.train_map):
            units = sorted(own.units) or UNSET
            self.publish_change(ControlHeader(command, channels=sorted(own.channels), units=units, well=well))
            if well is not None:
                self._restart_well(well)
        if self._config.plate or not self.epoch:
            return []
        return self.open(opening.moved_to(self.epoch.until_s, "selection"))

    def _by_well(self, named: Members, whole: TrainMap) -> Iterator[tuple[str | None, Members]]:
        if not whole.wells:
            yield None, named
        for name in whole.wells:
            if any(own := whole.members_of(name, named)):
                yield name, own

    def _restart_well(self, name: str) -> None:
        if (epoch := self.epoch) is None:
            return
        for well in self.wells.each([self.wells[name]]):
            watched_until_s = well.end(epoch.until_s, epoch.until_s)
            well.begin(*self._trains_of(well, epoch.train_map), epoch.until_s)
            epoch.counts[epoch.train_map.wells[name]] = 0
            trains, number, start_s = well.facts.trains, well.facts.epoch, well.facts.start_s
            self.outbox.send(SelectionHeader(name, trains, number, start_s, watched_until_s))
            self._publish_lasting_blanking([well])

    def check_names(self, opening: Opening) -> None:
        """Say which of the units that the config excludes are not among these trains."""
        if not awaits_units(self._config, opening):
            for text in unknown_exclusions(self._config.measures, opening.train_map.trains.labels):
                if text not in self.outbox.warnings:
                    self.outbox.warn(text, UNKNOWN_UNIT)

    # Decisions

    def flag(self, gap: GapHeader) -> None:
        """Take note of a stretch that rules must not act on. With no cause, it is not published."""
        if not (wells := self.wells.flagged(gap.well)):
            return
        if gap.cause == "blanked":
            self._blank(wells, gap.start_s, gap.end_s, gap.detail)
        else:
            for well in self.wells.each(wells):
                well.evidence.flag(Artifact(gap.start_s, gap.end_s, gap.cause, gap.subset))
            self.publish_gap(gap if gap.cause else None)

    def _blank(self, wells: list[Well], start_s: float, end_s: float, detail: str) -> None:
        fresh = {well.name: well.evidence.blank(start_s, end_s) for well in self.wells.each(wells)}
        if len(fresh) == len(self.wells) > 1:  # One gap for all, though some wells may be blanked already.
            fresh = {None: [(start_s, end_s)]}
        for name, stretches in fresh.items():
            self.publish_blanked(stretches, detail, name)

    def take_edges(self, events: Events) -> None:
        """They blank, they move the gates, and one may start the schedule."""
        for line, start_s, end_s in blanked_by(events, self._config.blanking):
            if wells := [own for own in self.wells.values() if own.config.blanking.heeds(line)]:
                self._blank(wells, start_s, end_s, "after a TTL edge")
        self._behaviour.take_edges(events, self.clock.until_s)
        if self.schedule.take_edges(events, self.clock):
            self.wells.renew()

    def take_signal(self, signal: Signal, came_s: Floats | None = None) -> None:
        """It is recorded with the watermark at which it came, which a replay gives as `came_s`."""
        until_s = self.epoch.until_s if self.epoch else -math.inf
        columns = {
            "time_s": signal.time_s,
            "value": signal.value,
            "came_s": until_s if came_s is None else came_s,
        }
        table = make_table("signal", columns, len(signal.time_s))
        self._behaviour.take(signal.name, signal.time_s, signal.value, table["came_s"], until_s)
        self.outbox.send(SignalHeader(signal.name), table)

    def decide(self, batch: Batch, until_s: float, rest_s: float = 0.0) -> None:
        """For a piece of an item, `rest_s` is how much newer data has come with it."""
        assert self.epoch
        self.release()
        batch, busy = self.wells.decide(self.epoch.renumbered(batch), until_s, rest_s)
        self.clock.until_s = until_s
        for well in self.wells.gated:
            for remark in well.rule_set.review_gates(until_s):
                self.outbox.warn(remark.text, remark.kind)
        for block in self.schedule.changes(self.clock):
            self.outbox.send(block)
        self.gather(batch, until_s)
        for well in busy:  # After the spikes, on which a replay must still decide as an armed rule.
            well.heed_trip()
        if self._untold:
            self.tell(self.clock.elapsed_s())

    def release(self, wait: bool = False) -> None:
        """Send the decisions that the gate has kept, as far as they are due, or with `wait` all."""
        if self._gate and self._gate.is_holding:
            self._gate.release(wait)
            self._heed_held_trips()

    def _heed_held_trips(self) -> None:
        for well in self.wells.each(own for own in self.wells.values() if own.trip):
            well.heed_trip()
            self.tell(self.clock.elapsed_s())

    def closures(self, rule: Rule) -> list[Closure]:
        """Its gates that are closed from the watermark on."""
        time_s = math.nextafter(self.clock.until_s, math.inf)
        return self._behaviour.closures(rule.settings.only_while, time_s, time_s)

    def propose(self, name: str, waited_s: float = 0.0, well: str | None = None) -> str:
        """Decide at the watermark on a proposal that was `waited_s` on its way. Returns the outcome."""
        if (epoch := self.latest) is None:
            raise UserError(f"no data has come yet, so trigger {name!r} cannot fire; start the rig")
        if len(wells := self.wells.meant(name := str(name), well)) > 1:
            raise UserError(f"trigger {name!r} serves {len(wells)} wells; name the well to stimulate")
        (outcome,) = (own.propose(name, epoch.until_s, waited_s) for own in self.wells.each(wells))
        self.tell()
        return outcome

    # Arming, and other changes

    @property
    def is_armed(self) -> bool:
        return any(well.is_armed for well in self.wells.values())

    def change(self, change: ControlHeader) -> None:
        """Make a change to the rules, if it is one, and publish it. A replay comes this way too."""
        was_holding = self._gate and self._gate.is_holding
        if change.command in ("arm", "disarm", "level"):
            self.wells.apply(change)
            if self._gate and change.command == "disarm":
                self._gate.disarm(change.name, change.well)
        elif change.command == "start":
            self.schedule.start(self.clock)
            self.wells.renew()
        self.publish_change(change)
        if was_holding:
            self._heed_held_trips()

    def disarm(self, cause: str) -> None:
        """All wells, for one of the engine's own `REASONS_TO_DISARM`."""
        self.change(ControlHeader("disarm", cause=cause))
        self.outbox.warn(disarmed_because(cause), "disarmed")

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

    def arming_warnings(self, name: str | None = None, well: str | None = None) -> list[str]:
        """On the rules that are armed, or on one of them, in all wells or in one."""
        wells = self.wells.meant(name, well) if self._config.trigger else []
        remarks = [(own.name, text) for own in self.wells.each(wells) for text in own.arming_warnings(name)]
        return merged(remarks, len(wells))
