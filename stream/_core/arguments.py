"""Finding the class that a config table names, and checking the table against that class's arguments."""

import inspect
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin, get_type_hints

import msgspec

from synchroscope.stream._core.errors import UserError, nearest


def check_table(table: object, known: Collection[str], where: str) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        raise UserError(f"{where} must be a table; write it as [{where}]")
    for key in table:
        if key not in known:
            raise UserError(f"{where}{'.' * bool(where)}{key} is unknown; {nearest(str(key), known)}")
    return table


def keywords(cls: type) -> dict[str, inspect.Parameter]:
    """The arguments of a class that have a name of their own."""
    parameters = inspect.signature(cls).parameters.values()
    return {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def arguments(cls: type, table: object, where: str, supplied: Collection[str] = ()) -> dict[str, Any]:
    """The table's values, converted, with the defaults filled in. The engine passes those `supplied`."""
    target: Callable[..., Any] = cls if issubclass(cls, msgspec.Struct) else cls.__init__
    hints = get_type_hints(target, include_extras=True)
    parameters = {name: p for name, p in keywords(cls).items() if name not in supplied}
    given = check_table(table, parameters, where)
    values = {}
    for name, parameter in parameters.items():
        if name in given:
            values[name] = convert(given[name], hints.get(name, Any), f"{where}.{name}")
        elif parameter.default is inspect.Parameter.empty:
            raise UserError(f"{where}.{name} is missing; add it")
        else:
            values[name] = parameter.default
    return values


def choice(
    kinds: Mapping[str, type], table: object, where: str, default: str, supplied: Collection[str] = ()
) -> dict[str, Any]:
    """As `arguments`, for a table whose `kind` picks the class."""
    if not isinstance(table, Mapping):
        raise UserError(f"{where} must be a table; write it as [{where}]")
    options = dict(table)
    kind = str(options.pop("kind", default))
    if kind not in kinds:
        raise UserError(f"{where}.kind {kind!r} is unknown; {nearest(kind, kinds)}")
    check_table(options, ["kind", *(p for p in keywords(kinds[kind]) if p not in supplied)], where)
    return {"kind": kind, **arguments(kinds[kind], options, where, supplied)}


def convert(value: object, hint: Any, where: str) -> Any:
    for inner in get_args(hint):  # A table, or a list of tables, within a table.
        if isinstance(inner, type) and issubclass(inner, msgspec.Struct):
            if get_origin(hint) in (list, tuple) and not (
                isinstance(value, list | tuple) and all(isinstance(own, Mapping | inner) for own in value)
            ):
                example = f"[{{ {inner.__struct_fields__[0]} = ... }}, ...]"
                raise UserError(f"{where} must be a list of tables; write it as {example}")
            for table in value if isinstance(value, list | tuple) else [value]:
                if not isinstance(table, inner):
                    check_table(table, inner.__struct_fields__, where)
    try:
        return msgspec.convert(value, hint)
    except msgspec.ValidationError as error:
        if get_origin(hint) is Literal:
            advice = nearest(str(value), [str(option) for option in get_args(hint)])
        else:
            advice = re.sub(r" \| null|`|\$", "", str(error)).replace("Expected", "expected")
        raise UserError(f"{where} cannot be {value!r:.60}; {advice}") from None


if TYPE_CHECKING:
    from importlib.metadata import EntryPoints


class Kinds(Mapping[str, type[Any]]):
    """The classes in `built_in`, and then those that are entry points in `group`.

    A plug-in cannot replace a built-in kind, and is imported only when it is asked for by name.
    """

    def __init__(self, group: str, built_in: Mapping[str, type[Any]]) -> None:
        self._group = group
        self._built_in = built_in
        self._loaded: dict[str, type[Any]] = {}

    def __contains__(self, name: object) -> bool:
        return name in self._built_in or name in self._offered().names

    def __getitem__(self, name: str) -> type[Any]:
        if name in self._built_in:
            return self._built_in[name]
        if name not in self._loaded:
            self._loaded[name] = self._load(name)
        return self._loaded[name]

    def needed(self, name: str) -> type[Any]:
        """For a name from a recorded run, whose plug-in may not be on this machine."""
        if name not in self:
            raise UserError(f"the plug-in {name!r} is not installed here; install the package that offers it")
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter({**self._built_in, **dict.fromkeys(sorted(self._offered().names))})

    def __len__(self) -> int:
        return len(list(iter(self)))

    def _offered(self) -> "EntryPoints":
        from importlib.metadata import entry_points

        return entry_points(group=self._group)

    def _load(self, name: str) -> type[Any]:
        offers = {offer.value: offer for offer in self._offered().select(name=name)}
        if not offers:
            raise KeyError(name)
        if len(offers) > 1:
            raise UserError(f"the plug-ins {' and '.join(offers)} are both named {name!r}; uninstall one")
        ((target, offer),) = offers.items()
        try:
            kind = offer.load()
        except Exception as error:
            raise UserError(f"the plug-in {name!r} ({target}) cannot be loaded: {error}; mend it") from error
        if not isinstance(kind, type):
            raise UserError(f"the plug-in {name!r} ({target}) is no class; name one in its entry point")
        return kind
