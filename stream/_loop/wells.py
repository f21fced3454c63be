"""The wells of a run: which there are, which of them a command means, and which spikes each gets."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

import numpy as np

from synchroscope.stream._config import Config
from synchroscope.stream._core.errors import UserError, listed, nearest
from synchroscope.stream._core.plate import place_of
from synchroscope.stream._loop.epoch import Batch
from synchroscope.stream._loop.well import Well
from synchroscope.stream._rules.bank import RuleBank
from synchroscope.stream._rules.evidence import Evidence
from synchroscope.stream._wire.messages import ControlHeader

_FEW_STEPPED = 24

MakeWell = Callable[[str | None, Config, Evidence], Well]


class Wells(Mapping[str | None, Well]):
    """By name. A run with no plate has the one well None.

    Where only the data can say which wells a plate has, that well stands in for them until it has come.
    """

    def __init__(self, config: Config, make: MakeWell) -> None:
        self._config, self._make = config, make
        self._wells: dict[str | None, Well] = {}
        self._bank: RuleBank | None = None
        self._banked: list[Well] = []
        self._suspect_since_s: dict[str | None, float] = {}
        self._told_all: dict[tuple[str, str | None], ControlHeader] = {}  # By command and rule, in order.
        if not (config.plate and config.plate.names):
            self._wells[None] = make(None, config.in_well("") if config.plate else config, Evidence())
        self._add(config.stated_wells)

    def __getitem__(self, name: str | None) -> Well:
        return self._wells[name]

    def __iter__(self) -> Iterator[str | None]:
        return iter(self._wells)

    def __len__(self) -> int:
        return len(self._wells)

    def _add(self, names: Iterable[str]) -> None:
        """Each takes over what all wells have been told. One that appears later is disarmed."""
        stand_in = self._wells.get(None)
        for name in (own for own in names if own not in self._wells):
            evidence = copy.deepcopy(stand_in.evidence) if stand_in else Evidence()
            well = self._wells[name] = self._make(name, self._config.in_well(name), evidence)
            for change in *self._told_all.values(), *[ControlHeader("disarm")] * bool(self._bank):
                well.apply(change)
        self._share_out_gates()

    def _share_out_gates(self) -> None:
        """One well tells of the faults of a rule's gates, since they are the same in all."""
        told: set[str] = set()
        for well in self._wells.values():
            gated = (own for own in well.rule_set.rules if own.settings.only_while)
            well.rule_set.gated = [own for own in gated if own.settings.name not in told]
            told.update(own.settings.name for own in well.rule_set.gated)
        self.gated = [well for well in self._wells.values() if well.rule_set.gated]

    def find(self, names: Collection[str]) -> list[str]:
        """The wells that a plate's data has. Returns those that were named before it came, and are not."""
        self._add(names)
        absent = [name for name in self._wells if name not in names] if None in self._wells else []
        for name in absent:
            del self._wells[name]
        self._share_out_gates()
        return list(filter(None, absent))

    def flagged(self, well: str | None) -> list[Well]:
        """Those that a stretch on this well concerns. An engine upstream may have more wells."""
        if well is None:
            return list(self._wells.values())
        if None in self._wells and place_of(well):
            self._add([well])
        return [self._wells[well]] if well in self._wells else []

    def meant(self, rule: str | None, well: str | None) -> list[Well]:
        """Those that a command on a rule and a well is for. None stands for all of either."""
        config = self._config
        if not config.trigger:
            raise UserError("the engine has no trigger rules; add a [[trigger]] table to its config")
        if rule not in (None, *(names := [own.name for own in config.trigger])):
            raise UserError(f"no trigger is named {rule!r}; {nearest(str(rule), names)}")
        if well is None:
            return [own for own in self._wells.values() if own.rules_named(rule)]
        if config.plate is None:
            raise UserError(f"the engine has no [plate], so there is no well {well!r:.40}; name none")
        present = None if None in self._wells else [str(name) for name in self._wells]
        config.plate.check_names([well], "the command", present)
        self._add([well])
        if not self._wells[well].rules_named(rule):
            served = [name for name, own in self._wells.items() if own.rules_named(rule)]
            what = "no trigger serves" if rule is None else f"trigger {rule!r} does not serve"
            raise UserError(f"{what} well {well}; name one of {listed(served)}")
        return [self._wells[well]]

    def apply(self, change: ControlHeader) -> None:
        """An `arm`, a `disarm` or a `level`."""
        for well in self.each(self.meant(change.name, change.well)):
            well.apply(change)
        if change.well is None:
            self._told_all.pop(key := (change.command, change.name), None)
            self._told_all[key] = change

    # At work

    @property
    def are_deciding(self) -> bool:
        """Whether some wells are part of the way through a chunk, as a callback can find them."""
        return bool(self._bank and self._bank.is_updating)

    def begin(self, n_trains: int, start_s: float) -> None:
        """After each has begun an epoch of the plate."""
        self._suspect_since_s = {}
        if self._config.plate:
            self._banked = wells = list(self._wells.values())
            rule_sets, trains = [own.rule_set for own in wells], [own.facts.trains for own in wells]
            self._bank = RuleBank(rule_sets, trains, n_trains, start_s)

    def each(self, wells: Iterable[Well] | None = None) -> Iterator[Well]:
        """These or all, each up to date with the watermark, and free to be changed until the next comes."""
        for well in list(self._wells.values() if wells is None else wells):
            if self._bank is None:
                yield well
                continue
            self._bank.wake(place := self._banked.index(well))
            trains = well.facts.trains
            try:
                yield well
            finally:
                if well.facts.trains is trains:
                    self._bank.renew(place)
                else:
                    self._bank.assign(place, well.facts.trains)
                    self._suspect_since_s.pop(well.name, None)

    def renew(self) -> None:
        """After a change to the schedule, on which it can depend when a rule is due."""
        for _ in self.each():
            pass

    def load_warnings(self) -> list[str]:
        """A rule that takes readings costs Python work for each well and step."""
        rules = (watch.rule.settings for well in self._wells.values() for watch in well.rule_set.watches)
        stepped = [own.name for own in rules if own.level_key and not own.is_instant]
        names = listed([repr(name) for name in dict.fromkeys(stepped)])
        text = (
            f"trigger {names} works on each well in turn, {len(stepped)} times over, so the engine may fall "
            "behind; watch its load, and name fewer in the rule's wells"
        )
        return [text] * (self._bank is not None and len(stepped) > _FEW_STEPPED)

    def suspect_from(self, since_s: Mapping[str | None, float]) -> None:
        """The start of each well's open artifact, for those that have one."""
        if since_s != (before := self._suspect_since_s):
            self._suspect_since_s = dict(since_s)
            changed = (name for name in {*since_s, *before} if since_s.get(name) != before.get(name))
            for well in self.each(self._wells[name] for name in changed):
                well.evidence.suspect_from(since_s.get(well.name, math.inf))

    def decide(self, batch: Batch, until_s: float, rest_s: float) -> tuple[Batch, list[Well]]:
        """Returns the spikes that are neither blanked nor excluded, and the wells that have been at work."""
        if (bank := self._bank) is None:
            well = self._wells[None]
            blanked = well.decide(batch.time_s, batch.train, until_s, rest_s)
            return batch if blanked is None else batch.where(~blanked), [well]
        kept, busy = bank.well_of[batch.train] >= 0, []
        for place, own in bank.update(batch.time_s, batch.train, until_s):
            busy.append(well := self._banked[place])
            blanked = well.decide(batch.time_s[own], bank.number[batch.train[own]], until_s, rest_s)
            if blanked is not None:
                kept[own[blanked]] = False
        return batch if np.count_nonzero(kept) == len(kept) else batch.where(kept), busy
