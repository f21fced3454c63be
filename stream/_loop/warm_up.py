"""Compiling every kernel that a config needs, and checking its values, before data flows."""

from collections.abc import Callable, Generator, Iterable, Iterator, Set
from contextlib import closing
from functools import partial

import numpy as np
from msgspec.structs import replace

from synchroscope._compile_workers import CacheMiss, Step, compile_together, from_cache_only, run_in_workers
from synchroscope.measures._catalog import Measure
from synchroscope.stream._config import Config, parse_config
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import SpikeBlock, Trains, Voltage
from synchroscope.stream._core.plate import PlateSettings
from synchroscope.stream._core.settings import BlankingSettings, MeasureSettings, Members
from synchroscope.stream._loop.detector_setup import VoltageFormat, make_detector, probe_in
from synchroscope.stream._loop.exclusion import check_exclusions
from synchroscope.stream._loop.loop import Loop
from synchroscope.stream._loop.sorting import saved_labels, warm_up_sorting
from synchroscope.stream._observers.observers import Observers
from synchroscope.stream._observers.profiles import switched_on
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import NoticeHeader

_RATES_HZ = (30_000.0, 200_000.0, 1000.0)

_Rules = tuple[RuleSettings, ...]
_MakeLoop = Callable[[Config, Callable[[Message], None]], Loop]


def warm_up(config: Config) -> Generator[float | None, None, None]:
    """Yields between its steps: the share that is compiled, or None while the cache has all that it needs."""
    _check_names(config)
    try:
        with from_cache_only():
            yield from _rehearse(config)
    except CacheMiss:
        yield from run_in_workers(_independent_steps, replace(config, outputs={}).to_toml())
        for _ in _rehearse(config):
            yield 1.0


def _check_names(config: Config) -> None:
    """Those of a saved model are known before any data, and before anything is compiled."""
    if config.sorter and config.sorter["model"]:
        try:
            labels = saved_labels(config.sorter)
        except ValueError as error:
            raise UserError(f"sorter: {error}") from None
        if _takes_voltage(config):
            check_exclusions(config.measures, labels)


def _rehearse(config: Config) -> Iterator[None]:
    """Calls every kernel that the config can call."""
    yield
    if config.sorter:
        _warm_up_sorter(config)
        yield
    if _takes_voltage(config):
        _warm_up_detector(config, _observed_loop)
        yield
    for step in _grouped_steps(config):
        step()
        yield
    for rules in _one_by_one(config.trigger):
        _warm_up_rules(config, rules, _observed_loop)
        yield


def _independent_steps(config_toml: str) -> list[Step]:
    """The rehearsal in parts that share few kernels, the longest first."""
    config = parse_config(config_toml, "the config")
    takes_voltage = _takes_voltage(config)
    first, *others = _measure_steps(switched_on(config.measures))
    return [
        *[partial(_warm_up_sorter, config)] * bool(config.sorter),
        *[partial(_plausible_format, config)] * takes_voltage,
        *_grouped_steps(config),
        first,
        *(partial(_warm_up_rules, config, (rule,), Loop.for_baseline) for rule in config.trigger),
        *others,
        *[partial(_warm_up_detector, config, Loop.for_baseline)] * takes_voltage,
        partial(_warm_up_rules, config, (), _observed_loop),
    ]


def warm_up_profiles(on_miss: Step) -> None:
    """For an analysis, which always needs these kernels, and compiles any others when it meets them."""
    compile_together(_profile_steps, "", on_miss)


def _profile_steps(_: str) -> list[Step]:
    return _measure_steps(switched_on(MeasureSettings(causal=False)))


def _measure_steps(measures: Iterable[Measure]) -> list[Step]:
    by_module = {own.class_path.partition(":")[0]: own for own in measures}
    return [partial(_warm_up_measure, measure) for measure in by_module.values()]


def _grouped_steps(config: Config) -> list[Step]:
    """For a plate. A measure loads all its kernels when it is built."""
    by_module: dict[str, list[Measure]] = {}
    for own in switched_on(config.measures) if config.plate else ():
        by_module.setdefault(own.grouped_path.partition(":")[0], []).append(own)
    return [partial(_warm_up_grouped, measures) for measures in by_module.values()]


def _warm_up_grouped(measures: list[Measure]) -> None:
    for measure in measures:
        measure.build_grouped(2, [[0, 1]])


def _takes_voltage(config: Config) -> bool:
    return config.source["kind"] != "merge" and config.source.get("data") != "spikes"


def _one_by_one(rules: _Rules) -> list[_Rules]:
    return [(rule,) for rule in rules] or [()]


def _observed_loop(config: Config, emit: Callable[[Message], None]) -> Loop:
    return Loop(config, emit, Observers(config, is_live=False).take)


def _warm_up_measure(measure: Measure) -> None:
    stream = measure.build(2, **MeasureSettings().options)
    stream.update(np.array([0.1, 0.2]), np.array([0, 1], np.int32), 1.0)
    stream.finish(1.0)


def _warm_up_detector(config: Config, make: _MakeLoop) -> None:
    n_channels, rate_hz = _plausible_format(config)[:2]
    config = _with_known_wells(config, n_channels)
    plain = replace(config.measures, exclude=(), subsets=None, between=None)
    rules = tuple(rule.on_all_trains() for rule in config.trigger[:1])
    with closing(make(replace(config, sorter=None, measures=plain, trigger=rules), lambda _: None)) as loop:
        loop.update(Voltage(np.zeros((300, n_channels), np.int16), 0, rate_hz))
        loop.finish()
        loop.status()


def _warm_up_sorter(config: Config) -> None:
    assert config.sorter
    try:
        warm_up_sorting(config.sorter)
    except ValueError as error:
        raise UserError(f"sorter: {error}") from None


def _warm_up_rules(config: Config, rules: _Rules, make: _MakeLoop) -> None:
    """Runs the rules, and the measures of each subset, on two trains of its own."""
    subsets = {name: (2 * i, 2 * i + 1) for i, name in enumerate(config.measures.subsets or ())}
    n_trains = 4 if config.plate else max(2 * len(subsets), 2)
    measures = replace(config.measures, exclude=(), subsets=subsets)
    trains = Trains([[channel] for channel in range(n_trains)], list(map(str, range(n_trains))))
    chance = replace(config.chance, timescale_s=0.5)
    block = SpikeBlock(0.6 + np.arange(n_trains) * 1e-4, np.arange(n_trains), n_trains, 2.1, trains=trains)
    heard: list[Message] = []
    config = replace(config, trigger=rules)
    if config.plate:
        config = _on_plate(config, PlateSettings({"A1": (0, 1), "A2": (2, 3)}))
    with closing(make(replace(config, measures=measures, chance=chance), heard.append)) as loop:
        loop.update(block)
        loop.finish()
    for notice in (NoticeHeader.of(message) for message in heard if message.topic == "notice"):
        if notice.kind == "condition":
            raise UserError(notice.text)


def _plausible_format(config: Config) -> VoltageFormat:
    """One that the detector's options fit. If none does, they are wrong whatever the rig sends."""
    options = config.detector
    named = config.measures.excluded.channels.union(
        options.get("exclude") or (), *options.get("groups") or ()
    )
    places = probe_in(config.probe.file).positions_um if config.probe.file else options.get("positions_um")
    by_channel = (places, options.get("shanks"), options.get("adc_groups"))
    n_channels = next((len(own) for own in by_channel if own is not None), 0) or _enough_channels(
        config, named
    )
    config = _with_known_wells(config, n_channels)
    errors = []
    for rate_hz in _RATES_HZ:
        try:
            make_detector(config, form := VoltageFormat(n_channels, rate_hz, 1.0))
        except ValueError as error:
            errors.append(error)
        else:
            return form
    raise UserError(f"detector: {errors[0]}")


def _enough_channels(config: Config, named: Set[int]) -> int:
    """For those that the detector's options name, and for the wells."""
    plate = config.plate or PlateSettings()
    in_wells = (Members.of(own, name).channels for name, own in (plate.wells or {}).items())
    on_grid = (plate.channels_per_well or 0) * (plate.columns or 0) * (plate.rows or 0)
    return max(on_grid, max(set(named).union(*in_wells), default=0) + 8)


def _with_known_wells(config: Config, n_channels: int) -> Config:
    """Where only the data can say what the wells are, one well stands in for them."""
    if not (plate := config.plate):
        return config
    if not plate.names or any(Members.of(own, name).units for name, own in (plate.wells or {}).items()):
        excluded = config.measures.excluded.channels.union(config.detector.get("exclude") or ())
        plate = PlateSettings({"A1": tuple(sorted(set(range(n_channels)) - excluded)[:16]) or (0,)})
    return _on_plate(config, plate)


def _on_plate(config: Config, plate: PlateSettings) -> Config:
    """With nothing that names a well of the config's own plate."""
    rules = tuple(replace(rule, wells=None, levels=None) for rule in config.trigger)
    return replace(config, plate=plate, trigger=rules, blanking=BlankingSettings(), outputs={})
