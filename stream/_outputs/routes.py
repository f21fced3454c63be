"""Which line, channel, key or text of an output a trigger takes: by its rule, and on a plate by its well."""

import json
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, Generic, TypeVar

from synchroscope.stream._core.errors import UserError, listed, nearest
from synchroscope.stream._outputs.base import BaseOutput, DeliveryError

_T = TypeVar("_T")
_Table = Mapping[str, Any]


class Routes(Generic[_T]):
    """`table` goes by the names of rules, and `default` serves the others.

    On a plate it goes by the names of wells, and an entry may itself be a table by rule. `parse` checks each
    value.
    """

    def __init__(self, default: object, table: _Table | None, parse: Callable[[Any], _T]) -> None:
        self._default = None if default is None else parse(default)
        self._table = {place: parse(value) for place, value in _flat(table or {}).items()}

    @property
    def all(self) -> list[_T]:
        return list(dict.fromkeys(own for own in (self._default, *self._table.values()) if own is not None))

    def go_by_well(self, where: str) -> None:
        """The default then is nobody's, so the output leaves it alone."""
        self._default = None
        owners: dict[_T, str] = {}
        for (well, _), value in self._table.items():
            if owners.setdefault(value, well) != well:
                raise UserError(
                    f"{where} is the same for the wells {owners[value]} and {well}, so a trigger of one "
                    "would stimulate the other; give each its own"
                )

    def of(self, rule: str, well: str | None = None) -> _T:
        if well is None:
            found = self._table.get((rule, None), self._default)
        else:
            found = self._table.get((well, rule), self._table.get((well, None)))
        if found is None:  # The config's checks leave none out.
            raise DeliveryError(f"not sent: the output has no entry for trigger {rule!r} in well {well}")
        return found


class RoutedOutput(BaseOutput):
    """One that drives a device. The messages of any other output name the well themselves."""

    routes_key: str
    """The config key of its table by rule or by well."""
    routes: Routes[Any]


def _flat(table: _Table) -> dict[tuple[str, str | None], object]:
    return {
        (name, rule): value
        for name, entry in table.items()
        for rule, value in (entry.items() if isinstance(entry, Mapping) else [(None, entry)])
    }


def check_by_rule(table: _Table, where: str, rules: Collection[str]) -> None:
    for name, entry in table.items():
        if name not in rules:
            raise UserError(f"{where} names {name!r}, which is no trigger; {nearest(name, rules)}")
        if isinstance(entry, Mapping):
            raise UserError(f"{where}.{name} is a table, as only a well's entry can be; give one value")


def check_by_well(table: _Table, where: str, served: Mapping[str, Collection[str] | None]) -> None:
    """`served` has the wells of each rule, or None where only the data can say."""
    entries, key = _flat(table), where.partition(".")[2]
    for well, entry in table.items():
        if isinstance(entry, Mapping):
            check_by_rule(entry, f"{where}.{well}", served)
    for rule, wells in served.items():
        lacking = [own for own in wells or () if not ((own, None) in entries or (own, rule) in entries)]
        if lacking or not entries:
            name = _as_key(lacking[0] if lacking else "A1")
            whose = f"well {listed(lacking)}" if lacking else "the wells"
            raise UserError(
                f"{where} has no entry for {whose}, which trigger {rule!r} serves; on a plate it goes by "
                f"well, so write {key} = {{ {name} = ..., ... }}, or {name} = {{ {_as_key(rule)} = ... }} "
                "for one rule, or name fewer `wells` in the trigger"
            )


def _as_key(name: str) -> str:
    return name if re.fullmatch(r"[-\w]+", name, re.ASCII) else json.dumps(name, ensure_ascii=False)
