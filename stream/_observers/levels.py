"""The rules' levels, as the observers follow them."""

from collections.abc import Sequence

from msgspec import Struct

from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._wire.messages import ControlHeader


class Levels(Struct, frozen=True):
    """By the rule's name: its level, and the wells in which it has another."""

    common: dict[str, float]
    by_well: dict[str, dict[str, float]]

    @classmethod
    def of(cls, rules: Sequence[RuleSettings]) -> "Levels":
        return cls(
            {rule.name: rule.level for rule in rules},
            {rule.name: {well: rule.in_well(well).level for well in rule.levels or ()} for rule in rules},
        )

    def after(self, control: ControlHeader) -> "Levels":
        """A level that names no well is for all."""
        name, level = control.name, control.value
        if control.command != "level" or not name or level is None:
            return self
        if control.well is None:
            return Levels(self.common | {name: level}, self.by_well | {name: {}})
        return Levels(self.common, self.by_well | {name: self.by_well.get(name, {}) | {control.well: level}})
