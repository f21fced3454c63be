"""Reading and checking a configuration."""

import inspect
import re
import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from synchroscope.detectors import DETECTORS
from synchroscope.detectors.sorting import Trainer
from synchroscope.stream._errors import UserError
from synchroscope.stream._options import arguments, check_table, choice, convert, nearest
from synchroscope.stream._settings import (
    BlankingSettings,
    ControlSettings,
    DashboardSettings,
    Index,
    MeasureSettings,
    PublishSettings,
    RecordSettings,
    RuleSettings,
    Span,
    channel_list,
)
from synchroscope.stream.files._text import read_text
from synchroscope.stream.sinks._table import SINKS
from synchroscope.stream.sources._table import SOURCES

_VERSION = 1
_FROM_THE_STREAM = ("n_channels", "sample_rate_hz", "uv_per_unit", "waveforms")


class SorterSettings(Struct, frozen=True):
    """The keys of `[sorter]` that say when units begin. The others are the trainer's arguments."""

    model: str | None = None
    learn_s: Span = 10.0
    start_sample: Index | None = None


class Config(Struct, frozen=True):
    """A checked configuration with every default filled in. Make one with `load_config`."""

    source: dict[str, Any]
    detector: dict[str, Any]
    sorter: dict[str, Any] | None
    measures: MeasureSettings
    publish: PublishSettings
    control: ControlSettings
    dashboard: DashboardSettings
    record: RecordSettings
    blanking: BlankingSettings
    ttl: dict[str, Any] | None
    mqtt: dict[str, Any] | None
    trigger: tuple[RuleSettings, ...]

    def to_toml(self) -> str:
        return msgspec.toml.encode({"version": _VERSION, **_without_none(msgspec.to_builtins(self))}).decode()


def load_config(config: str | PathLike[str] | Mapping[str, Any] | None = None) -> Config:
    """Check a TOML file, or the same tables as a dict. With no argument, give the defaults."""
    if config is None or isinstance(config, Mapping):
        return _build(config or {})
    return parse_config(read_text(Path(config)), str(config))


def parse_config(text: str, origin: str) -> Config:
    try:
        return _build(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{origin}: {error}; {_syntax_advice(text, str(error))}") from None
    except UserError as error:
        raise UserError(f"{origin}: {error}") from None


def _syntax_advice(text: str, error: str) -> str:
    place = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if not line.partition("#")[0].isascii():
        return "use plain quotes, spaces and minus signs there"
    if "\\" in line:
        return "put a Windows path in 'single quotes'"
    if re.search(r"= *-?\d+,\d", line):
        return "write decimals with a point"
    return 'write TOML: key = value, with text in "quotes", and true or false in lower case'


def _build(tables: Mapping[str, Any]) -> Config:
    version = tables.get("version", _VERSION)
    if version != _VERSION:
        raise UserError(f"version is {version!r}, and this release reads {_VERSION}; upgrade Synchroscope")
    check_table(tables, ["version", *Config.__struct_fields__], "")

    def settings(cls: type, name: str) -> Any:
        return cls(**arguments(cls, tables.get(name, {}), name))

    config = Config(
        source=choice(SOURCES, tables.get("source", {}), "source", "zmq"),
        detector=choice(
            DETECTORS, _with_ranges(tables.get("detector", {})), "detector", "adaptive", _FROM_THE_STREAM
        ),
        sorter=_optional(tables, "sorter", SorterSettings, Trainer),
        measures=settings(MeasureSettings, "measures"),
        publish=settings(PublishSettings, "publish"),
        control=settings(ControlSettings, "control"),
        dashboard=settings(DashboardSettings, "dashboard"),
        record=settings(RecordSettings, "record"),
        blanking=settings(BlankingSettings, "blanking"),
        ttl=_optional(tables, "ttl", SINKS["ttl"]),
        mqtt=_optional(tables, "mqtt", SINKS["mqtt"]),
        trigger=_rules(tables.get("trigger", [])),
    )
    _check_references(config)
    return config


def _with_ranges(detector: object) -> object:
    """Spell out ranges such as "8-15", since detectors take numbers. Whatever else is wrong stays so."""
    if not isinstance(detector, Mapping):
        return detector
    table = dict(detector)
    if "exclude" in table:
        table["exclude"] = _spelled_out(table["exclude"], "detector.exclude")
    if isinstance(table.get("groups"), list | tuple):
        table["groups"] = [_spelled_out(group, "detector.groups") for group in table["groups"]]
    return table


def _spelled_out(channels: object, where: str) -> object:
    entries = [channels] if isinstance(channels, str) else channels
    if isinstance(entries, list | tuple) and all(isinstance(entry, int | str) for entry in entries):
        return channel_list(entries, where)
    return channels


def _optional(tables: Mapping[str, Any], name: str, *classes: type) -> dict[str, Any] | None:
    """A part that is on where its table is there, unless that says `enabled = false`."""
    if name not in tables:
        return None
    keys = [list(inspect.signature(cls).parameters) for cls in classes]
    table = check_table(tables[name], ["enabled", *(key for own in keys for key in own)], name)
    values: dict[str, Any] = {}
    for cls, own in zip(classes, keys, strict=True):
        values |= arguments(cls, {key: table[key] for key in own if key in table}, name)
    return values if convert(table.get("enabled", True), bool, f"{name}.enabled") else None


def _rules(tables: object) -> tuple[RuleSettings, ...]:
    if not isinstance(tables, list | tuple):
        raise UserError("each trigger is a table in double brackets; write [[trigger]]")
    return tuple(RuleSettings(**arguments(RuleSettings, table, "trigger")) for table in tables)


def _check_references(config: Config) -> None:
    names = [rule.name for rule in config.trigger]
    subsets = config.measures.subsets or {}
    for rule in config.trigger:
        if names.count(rule.name) > 1:
            raise UserError(f"two triggers are named {rule.name!r}; rename one")
        if rule.subset is not None and rule.subset not in subsets:
            raise UserError(
                f"trigger {rule.name!r}: {rule.subset!r} is not in measures.subsets; "
                f"{nearest(rule.subset, subsets)}"
            )
    for name in (config.ttl or {}).get("lines") or ():
        if name not in names:
            raise UserError(f"ttl.lines names {name!r}, which is no trigger; {nearest(name, names)}")
    if config.source.get("address") == config.publish.address:
        raise UserError(f"source.address and publish.address are both {config.publish.address}; change one")


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return [_without_none(item) for item in value] if isinstance(value, list | tuple) else value
