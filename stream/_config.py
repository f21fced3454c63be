"""Reading and checking a configuration."""

import re
import secrets
import tomllib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from synchroscope.detectors import DETECTORS
from synchroscope.detectors.sorting import Trainer
from synchroscope.detectors.sorting._edits import Edits
from synchroscope.stream._core.arguments import Kinds, arguments, check_table, choice, convert, keywords
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.plate import PlateSettings
from synchroscope.stream._core.settings import (
    BlankingSettings,
    BlockSettings,
    ChanceSettings,
    ControlSettings,
    DashboardSettings,
    FeatureSettings,
    Index,
    MeasureSettings,
    ProbeSettings,
    PublishSettings,
    RecordSettings,
    SafetySettings,
    ScheduleSettings,
    SessionSettings,
    Span,
    channel_list,
)
from synchroscope.stream._core.text import read_text
from synchroscope.stream._outputs.kinds import OUTPUT_KINDS, route_tables
from synchroscope.stream._outputs.routes import check_by_rule, check_by_well
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._rules.kinds import check_rules, rule_of
from synchroscope.stream._rules.schedule import blocks_in_order
from synchroscope.stream.sources._kinds import SOURCE_KINDS

DETECTOR_KINDS = Kinds("synchroscope.detectors", DETECTORS)

_VERSION = 1
_FORMER_SORTER_KEYS = {"train_s": "baseline_s", "learn_s": "start_delay_s"}
_FROM_THE_STREAM = ("n_channels", "sample_rate_hz", "uv_per_unit", "waveforms", "wells")
_INSTEAD = {
    "exclude": "leave trains out with measures.exclude",
    "groups": "each train stays apart",
    "positions_um": "each train stays apart",
}


class SorterSettings(Struct, frozen=True):
    """The keys of `[sorter]` that say which units begin, and when. The others are the trainer's arguments."""

    model: str | None = None
    drop: tuple[str, ...] = ()
    merge: tuple[tuple[str, ...], ...] = ()
    start_delay_s: Span = 10.0
    start_sample: Index | None = None
    learn_s: Span | None = None


@dataclass(frozen=True)
class Named:
    """The tables and keys that a config wrote out, such as "measures.order". No comparison heeds them."""

    keys: frozenset[str] = field(default=frozenset(), compare=False)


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
    trigger: tuple[RuleSettings, ...]
    safety: SafetySettings
    block: tuple[BlockSettings, ...]
    schedule: ScheduleSettings
    chance: ChanceSettings
    features: FeatureSettings | None
    probe: ProbeSettings
    session: SessionSettings
    outputs: dict[str, dict[str, Any]]
    """The table of each output that is on, by its name."""
    plate: PlateSettings | None = None
    _named: Named = Named()

    def names(self, key: str) -> bool:
        """Whether a table, or a key of `[measures]` as in "measures.order", was written out."""
        return key in self._named.keys

    @property
    def ttl(self) -> dict[str, Any] | None:
        return self.outputs.get("ttl")

    @property
    def mqtt(self) -> dict[str, Any] | None:
        return self.outputs.get("mqtt")

    @property
    def stated_wells(self) -> list[str]:
        """Those that it names. A plate can have more, if only its data says how many."""
        named = (name for _, names in _named_wells(self) for name in names)
        return (self.plate and self.plate.names) or list(dict.fromkeys(named))

    def in_well(self, well: str) -> "Config":
        """What applies to one well, as the config of a run that has only its trains, and no outputs."""
        rules = tuple(rule.in_well(well) for rule in self.trigger if rule.serves(well))
        return replace(self, plate=None, trigger=rules, blanking=self.blanking.in_well(well), outputs={})

    def to_toml(self) -> str:
        tables = _without_none(msgspec.to_builtins(self))
        outputs, _ = tables.pop("outputs"), tables.pop("_named")
        for rule in tables["trigger"]:
            rule |= {key: value for key, value in rule.pop("unused") if value is not None}
        return msgspec.toml.encode({"version": _VERSION, **tables, **outputs}).decode()


_OWN_TABLES = ("version", *(name for name in Config.__struct_fields__ if name not in ("outputs", "_named")))


def load_config(config: str | PathLike[str] | Mapping[str, Any] | None = None) -> Config:
    """Check a TOML file, or the same tables as a dict. With no argument, give the defaults."""
    if config is None or isinstance(config, Mapping):
        return _build(config or {})
    return parse_config(read_text(Path(config)), str(config))


def with_drawn_seeds(config: Config) -> Config:
    """With a fresh seed wherever shams, treatments or a shuffle need one and none is stated."""
    rules = (replace(own, seed=secrets.randbits(31)) if own.needs_seed else own for own in config.trigger)
    schedule = config.schedule
    if schedule.shuffle and schedule.seed is None:
        schedule = replace(schedule, seed=secrets.randbits(31))
    return replace(config, trigger=tuple(rules), schedule=schedule)


def parse_config(text: str, origin: str, for_replay: bool = False) -> Config:
    """A replay opens no source or output, so it passes over their tables: they may be those of plug-ins.

    Nor does it need the plug-in of a detector or a condition to read what they gave.
    """
    try:
        tables = tomllib.loads(text)
        if for_replay:
            tables = {name: tables[name] for name in _OWN_TABLES if name in tables and name != "source"}
        return _build(tables, for_replay)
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


def _build(tables: Mapping[str, Any], for_replay: bool = False) -> Config:
    version = tables.get("version", _VERSION)
    if isinstance(version, str):
        raise UserError(f'version is the text "{version:.20}"; write version = {_VERSION}, without quotes')
    if version != _VERSION:
        raise UserError(f"version is {version!r}, and this release reads {_VERSION}; upgrade Synchroscope")
    outputs = [name for name in tables if name not in _OWN_TABLES]
    if not all(name in OUTPUT_KINDS for name in outputs):
        check_table(tables, [*_OWN_TABLES, *OUTPUT_KINDS], "")

    def settings(cls: type, name: str) -> Any:
        return cls(**arguments(cls, tables.get(name, {}), name))

    config = Config(
        source=choice(SOURCE_KINDS, tables.get("source", {}), "source", "zmq"),
        detector=_detector(tables.get("detector", {}), for_replay),
        sorter=_sorter(tables),
        measures=settings(MeasureSettings, "measures"),
        publish=settings(PublishSettings, "publish"),
        control=settings(ControlSettings, "control"),
        dashboard=settings(DashboardSettings, "dashboard"),
        record=settings(RecordSettings, "record"),
        blanking=settings(BlankingSettings, "blanking"),
        trigger=tuple(rule_of(table, for_replay) for table in _listed(tables, "trigger")),
        safety=settings(SafetySettings, "safety"),
        block=tuple(
            BlockSettings(**arguments(BlockSettings, table, "block")) for table in _listed(tables, "block")
        ),
        schedule=settings(ScheduleSettings, "schedule"),
        chance=settings(ChanceSettings, "chance"),
        features=FeatureSettings(**features)
        if (features := _optional(tables, "features", FeatureSettings))
        else None,
        probe=settings(ProbeSettings, "probe"),
        session=settings(SessionSettings, "session"),
        plate=settings(PlateSettings, "plate") if "plate" in tables else None,
        outputs={
            name: options
            for name in outputs
            if (options := _optional(tables, name, OUTPUT_KINDS[name])) is not None
        },
    )
    _check_references(config)
    return replace(
        config, _named=Named(frozenset([*tables, *(f"measures.{key}" for key in tables.get("measures", ()))]))
    )


def _detector(table: object, for_replay: bool) -> dict[str, Any]:
    if for_replay and isinstance(table, dict) and str(table.get("kind", "adaptive")) not in DETECTOR_KINDS:
        return table
    return choice(DETECTOR_KINDS, _with_ranges(table), "detector", "adaptive", _FROM_THE_STREAM)


def _sorter(tables: Mapping[str, Any]) -> dict[str, Any] | None:
    """A key that is given by its former name keeps that, and the new name gets no default."""
    sorter = _optional(tables, "sorter", SorterSettings, Trainer)
    for old, new in _FORMER_SORTER_KEYS.items():
        if sorter and sorter[old] is not None:
            if new in tables["sorter"]:
                raise UserError(f"sorter.{old} is the former name of sorter.{new}; keep only {new}")
            sorter[new] = None
    if sorter:
        edits_of(sorter)
    return sorter


def edits_of(sorter: Mapping[str, Any]) -> Edits:
    try:
        return Edits.of(sorter["drop"], sorter["merge"])
    except ValueError as error:
        raise UserError(f"sorter: {error}") from None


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
    keys = [list(keywords(cls)) for cls in classes]
    table = check_table(tables[name], ["enabled", *(key for own in keys for key in own)], name)
    values: dict[str, Any] = {}
    for cls, own in zip(classes, keys, strict=True):
        values |= arguments(cls, {key: table[key] for key in own if key in table}, name)
    return values if convert(table.get("enabled", True), bool, f"{name}.enabled") else None


def _listed(tables: Mapping[str, Any], name: str) -> Sequence[object]:
    if not isinstance(found := tables.get(name, []), list | tuple):
        raise UserError(f"each {name} is a table in double brackets; write [[{name}]]")
    return found


def _check_references(config: Config) -> None:
    check_rules(config.trigger, config.measures)
    if not blocks_in_order(config.block, config.schedule) and config.schedule != ScheduleSettings():
        raise UserError("[schedule] has no blocks to run; add [[block]] tables")
    _check_plate(config)
    if config.source.get("address") == config.publish.address:
        raise UserError(f"source.address and publish.address are both {config.publish.address}; change one")


def _check_plate(config: Config) -> None:
    if config.plate is None:
        for where, _ in _named_wells(config):
            raise UserError(f"{where} names wells, and there are none; add a [plate] table")
        for where, table in route_tables(config.outputs):
            check_by_rule(table, where, [rule.name for rule in config.trigger])
        if "spikeglx" in config.outputs and config.outputs["spikeglx"]["line"] is None:
            raise UserError("spikeglx.line is missing; add it")
        return
    across_wells = {
        "measures.subsets": config.measures.subsets,
        "[sorter]": config.sorter,
        "[features]": config.features,
    }
    for name, is_set in across_wells.items():
        if is_set:
            raise UserError(
                f"{name} cannot go with [plate]; take it out, or run one well with no [plate], and the "
                "channels of the others in measures.exclude"
            )
    check_wells(config, config.plate.names)


def check_wells(config: Config, present: Collection[str] | None) -> None:
    """When a config is read, and again with the wells that are `present` in the data."""
    assert config.plate
    for where, names in _named_wells(config):
        config.plate.check_names(names, where, present)
    for where, table in route_tables(config.outputs):
        check_by_well(table, where, {rule.name: rule.wells or present for rule in config.trigger})
        config.plate.check_names(table, where)  # A spare entry does no harm if the data lacks its well.


def _named_wells(config: Config) -> Iterator[tuple[str, Collection[str]]]:
    named = {f"trigger {rule.name!r}": [*(rule.wells or ()), *(rule.levels or ())] for rule in config.trigger}
    named["blanking.wells"] = list(config.blanking.wells or ())
    return ((where, names) for where, names in named.items() if names)


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return [_without_none(item) for item in value] if isinstance(value, list | tuple) else value


def why_never_armed(config: Config) -> str:
    """Or "" if its rules can be armed."""
    if config.safety.disarm_on_record_failure and not config.record.enabled:
        return (
            "no rule can be armed, since recording is off, and safety.disarm_on_record_failure is set; "
            "start a run that records, or take that key out"
        )
    return ""


def notes_on_spike_input(config: Config) -> list[str]:
    """On the parts of the config that then have no effect."""
    notes = [
        f"detector.{key} has no effect on spike times; {instead}"
        for key, instead in _INSTEAD.items()
        if config.detector.get(key)
    ]
    return notes + ["[sorter] has no effect on spike times, which have no waveforms"] * bool(config.sorter)
