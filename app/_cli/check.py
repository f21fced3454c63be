"""`check`: what an engine would see with this config. It opens no output, so it never triggers."""

import time
from collections import Counter
from contextlib import closing
from functools import cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from synchroscope._cli.control import which_wells
from synchroscope._cli.terminal import counted, limits, progress, say
from synchroscope.detectors import ChannelState
from synchroscope.stream._config import Config, edits_of, load_config, why_never_armed, with_drawn_seeds
from synchroscope.stream._core.errors import UserError, listed
from synchroscope.stream._core.items import End, SpikeBlock, Voltage
from synchroscope.stream._core.spike_queue import Floats
from synchroscope.stream._loop.loop import Loop
from synchroscope.stream._loop.warm_up import warm_up
from synchroscope.stream._outputs.gate import Gate
from synchroscope.stream._outputs.kinds import output_warnings
from synchroscope.stream._rules.baseline import ObservedEpoch, chance_count, observed_epochs
from synchroscope.stream._rules.calibration import Calibration
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._rules.rule import long_block_warning
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import (
    UNMEASURED,
    EpochHeader,
    GapHeader,
    LoopStatus,
    NoticeHeader,
    SpikesHeader,
    typed,
)
from synchroscope.stream._wire.sockets import check_bind_address
from synchroscope.stream._wire.well_view import WellView
from synchroscope.stream.sources._kinds import check_source, diagnosis, open_source

_PATIENCE_S = 5.0
_MOST_ROWS = 16
_FINEST_PER_MINUTE = 6.0  # What the surrogates resolve well, so that a check stays quick.
_BEFORE_UNITS = (
    "the sorter has yet to learn, so the trains, subsets and figures below hold only until units begin; "
    "set sorter.model to check with units"
)
_NAMES_UNCHECKED = (
    "the config names units that have yet to be learned, so a name may mean another cell, or none; "
    "run `synchroscope learn`, and set sorter.model"
)


class _Listener:
    """Spike rates are totals over the epochs that have the latest one's trains."""

    def __init__(self) -> None:
        self.counts = np.zeros(0, np.int64)
        self.seconds = 0.0
        self.block_sizes: list[int] = []
        self.warnings: Counter[str] = Counter()
        self.messages: list[Message] = []
        self.diagnosis: list[str] = []
        self.mending_config: str | None = None

    def add(self, message: Message) -> None:
        self.messages.append(message)
        match typed(message):
            case EpochHeader(n_trains=n_trains) if n_trains != len(self.counts):
                self.counts, self.seconds = np.zeros(n_trains, np.int64), 0.0
            case SpikesHeader() as spikes if message.table is not None:
                self.counts += np.bincount(message.table["train"], minlength=len(self.counts))
                self.seconds += spikes.until_s - spikes.from_s
            case NoticeHeader(text=text):
                self.warnings[text] += 1
            case GapHeader() as gap if gap.cause not in ("late_start", "break", "blanked", UNMEASURED):
                self.warnings[f"{gap.cause}: {gap.detail}"] += 1


def check_config(path: Path, seconds: float) -> None:
    config = load_config(path)
    try:
        warnings = _validate(config)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
    say(f"{path} is valid; {limits(config.measures.max_silence_s, config.measures.max_tau_s)}")
    if config.plate and (names := config.plate.names):
        say(f"a plate of {counted(len(names), 'well')}: {listed(names)}")
    elif config.plate:
        say("a plate, of which only the data can say how many wells it has")
    for rule in config.trigger:
        say(f"{_title(rule)} is {rule.summary}{_in_wells(rule) if config.plate else ''}")
    for text in warnings:
        say(f"warning: {text}")
    if not seconds:
        return
    heard = _Listener()
    learns = bool(config.sorter and not config.sorter["model"])
    by_channel = config.measures.without_units(config.measures.excluded.units)
    listening = replace(config, sorter=None, measures=by_channel) if learns else config
    description, status = _listen(listening, seconds, heard)
    awaits_units = learns and bool(heard.block_sizes)
    if awaits_units:
        say(f"note: {_BEFORE_UNITS}")
    for text, count in heard.warnings.most_common(_MOST_ROWS):
        say(f"warning: {text}" + (f" ({count} times)" if count > 1 else ""))
    for text in heard.diagnosis:
        say(text)
    if not heard.seconds:
        raise UserError(f"no usable data from {description}; start the rig, or check [source]")
    rates_hz = heard.counts / heard.seconds
    say(f"{description}: {heard.seconds:.1f} s")
    if heard.block_sizes and status.sample_rate_hz:
        _report_voltage(status, status.sample_rate_hz, heard.block_sizes)
        block_s = float(np.median(heard.block_sizes)) / status.sample_rate_hz
        if warning := long_block_warning(config.trigger, block_s):
            say(f"warning: {warning}")
        for rule in config.trigger:
            if caveat := rule.caveat_on_voltage():
                say(f"note: trigger {rule.name!r}: {caveat}")
    say(f"{counted(len(rates_hz), 'train')}; spike rates {_spread(rates_hz)} Hz")
    if silent := [status.train_labels[i] for i in np.flatnonzero(rates_hz == 0)]:
        say(f"silent trains: {listed(silent)}")
    if status.wells:
        wells = {name: rates_hz[own.trains] for name, own in status.wells.items()}
        _report_plate(wells, len(rates_hz))
        _report_rules_by_well(config, heard, wells)
    else:
        _report_rules(config, heard, status.subsets, rates_hz, awaits_units)
    if heard.mending_config:
        say(f"so that each cell counts once, put this into {path} and check again:")
        for line in heard.mending_config.splitlines():
            say(line)


def _validate(config: Config) -> list[str]:
    """Binds nothing and sends nothing. Returns warnings."""
    check_bind_address(config.publish.address, "publish.address")
    check_bind_address(config.control.address, "control.address")
    check_source(config.source, config.plate is not None)
    warnings = output_warnings(config.outputs, config.source, config.blanking, config.plate is not None)
    warnings += [text for rule in config.trigger for text in rule.caveats(config.safety)]
    warnings += filter(None, [why_never_armed(config)])
    if (
        config.sorter
        and not config.sorter["model"]
        and (edits_of(config.sorter) or config.measures.excluded.units)
    ):
        warnings.append(_NAMES_UNCHECKED)
    with progress() as report:
        for share in filter(None, warm_up(config)):
            report(share)
    return warnings


def _title(rule: RuleSettings) -> str:
    return f"trigger {rule.name!r} ({'ARMED' if rule.armed else 'disarmed'})"


def _in_wells(rule: RuleSettings) -> str:
    where = f", in {which_wells(rule.wells)}" if rule.wells else ", in each well"
    return where + (f", with other levels in {which_wells(rule.levels)}" if rule.levels else "")


def _listen(config: Config, seconds: float, heard: _Listener) -> tuple[str, LoopStatus]:
    """The rules only observe, but keep their gates."""
    rules = tuple(replace(rule.observing(), only_while=rule.only_while) for rule in config.trigger)
    config = with_drawn_seeds(replace(config, trigger=rules, features=None))
    with (
        closing(open_source(config.source, config.plate is not None)) as source,
        closing(Loop(config, heard.add, None, Gate(lambda _: 0.0))) as loop,
    ):
        deadline_s, ended = time.monotonic() + max(seconds, _PATIENCE_S), False
        while time.monotonic() < deadline_s and heard.seconds < seconds and not ended:
            for item in source.read(0.1):
                if isinstance(item, Voltage | SpikeBlock) and not heard.seconds:
                    deadline_s = time.monotonic() + seconds + 1.0
                if isinstance(item, Voltage):
                    heard.block_sizes.append(len(item.samples))
                ended |= isinstance(item, End)
                try:
                    loop.update(item)
                except UserError as error:
                    if config.plate and loop.plate.latest is None and isinstance(item, Voltage | SpikeBlock):
                        raise UserError(
                            f"the first data from {source.description} is refused: {error}"
                        ) from None
                    heard.warnings[f"skipped a message: {error}"] += 1
        for rule in next(iter(loop.plate.wells.values())).rule_set.rules if heard.seconds else ():
            for fault in filter(None, (own.fault for own in loop.plate.closures(rule))):
                heard.warnings[rule.cannot_fire(fault.reason)] = 1
        loop.finish()
        detection, heard.diagnosis = loop.voltage.detection, diagnosis(source)
        heard.mending_config = detection.mending_config() if detection else None
        return source.description, loop.status()


def _rounded(value: float, digits: int = 3) -> str:
    return np.format_float_positional(value, digits, unique=False, fractional=False, trim="-")


def _spread(values: Floats) -> str:
    if len(values) <= _MOST_ROWS:
        return ", ".join(map(_rounded, values))
    return (
        f"{_rounded(values.min())} to {_rounded(values.max())}, median {_rounded(float(np.median(values)))}"
    )


def _report_voltage(status: LoopStatus, rate_hz: float, block_sizes: list[int]) -> None:
    usual = int(np.median(block_sizes))
    varying = f", from {min(block_sizes)} to {max(block_sizes)}" if len(set(block_sizes)) > 1 else ""
    say(f"{counted(status.n_channels or 0, 'channel')} at {rate_hz:g} Hz")
    say(f"block size {usual} samples ({1000 * usual / rate_hz:.1f} ms){varying}")
    states = np.array(status.channel_states)
    if (states == ChannelState.OK).any():
        unit = "uV, or counts if the rig sends no scale" if status.uv_per_unit == 1 else "uV"
        say(f"noise {_spread(np.array(status.noise_uv)[states == ChannelState.OK])} {unit}")
    dead = np.flatnonzero((states != ChannelState.OK) & (states != ChannelState.EXCLUDED)).tolist()
    say(f"dead channels: {listed(dead) or 'none'}")


def _report_rules(
    config: Config, heard: _Listener, subsets: dict[str, list[int]], rates_hz: Floats, awaits_units: bool
) -> None:
    epochs = list(observed_epochs(heard.messages, config.measures))
    for rule in (rule for rule in config.trigger if rule.level_key):
        own_hz = rates_hz if rule.subset is None else rates_hz[subsets.get(rule.subset, [])]
        if len(own_hz) < rule.fewest_trains:
            outlook = "until units begin, so there is no estimate" if awaits_units else "and cannot fire"
            few = "no" if rule.fewest_trains < 2 else "fewer than two"
            say(f"warning: {_title(rule)} has {few} trains {outlook}")
            continue
        if rule.has_threshold:
            _report_chance(rule, _tried(rule, config, epochs, own_hz))
        if warning := rule.out_of_reach(own_hz):
            say(f"warning: trigger {rule.name!r}: {warning}")


def _report_plate(wells: dict[str, Floats], n_trains: int) -> None:
    """`wells` has the rates of each one's trains."""
    sizes = sorted({len(own_hz) for own_hz in wells.values()})
    each = f"{sizes[0]}" + f" to {sizes[-1]}" * (len(sizes) > 1)
    totals = _spread(np.array([own_hz.sum() for own_hz in wells.values()]))
    say(f"{counted(len(wells), 'well')} of {each} trains; spikes a second in each well: {totals}")
    if silent := [name for name, own_hz in wells.items() if not own_hz.any()]:
        say(f"no spikes in {which_wells(silent, wells)}")
    if n_outside := n_trains - sum(map(len, wells.values())):
        say(f"note: {counted(n_outside, 'train')} left out, as excluded or in no well")


def _report_rules_by_well(config: Config, heard: _Listener, wells: dict[str, Floats]) -> None:
    messages = [own for own in heard.messages if own.topic in ("epoch", "spikes", "gap")]

    @cache
    def epochs(well: str) -> list[ObservedEpoch]:
        return list(observed_epochs(chain.from_iterable(map(WellView(well).take, messages)), config.measures))

    for rule in (rule for rule in config.trigger if rule.level_key):
        served = [name for name in wells if rule.serves(name)]
        if few := [name for name in served if len(wells[name]) < rule.fewest_trains]:
            say(f"warning: {_title(rule)} has too few trains to fire in {which_wells(few, wells)}")
        own = {name: rule.in_well(name) for name in served if name not in few and wells[name].any()}
        if rule.has_threshold and own:
            _report_trials(rule, {name: _tried(own[name], config, epochs(name), wells[name]) for name in own})
        if far := {name: text for name in own if (text := own[name].out_of_reach(wells[name]))}:
            first = next(iter(far))
            example = f"; in {first}, for one" * (len(far) > 1)
            say(f"warning: trigger {rule.name!r} in {which_wells(far, wells)}{example}: {far[first]}")


class _Trial(NamedTuple):
    """A rule's decisions a minute on what was heard, and its count by chance in so many seconds of what."""

    per_minute: float | None
    chance: tuple[int, float, str] | None
    shortfall: str | None


def _tried(rule: RuleSettings, config: Config, epochs: list[ObservedEpoch], own_hz: Floats) -> _Trial:
    calibration = Calibration(rule, config.measures, config.chance, epochs, _FINEST_PER_MINUTE)
    per_minute = chance = None
    if calibration.duration_s >= 1:
        rates, seconds = calibration.at(rule.level), calibration.duration_s * calibration.n_surrogates
        per_minute, count = rates.per_minute or 0.0, round((rates.chance_per_minute or 0.0) * seconds / 60)
        chance = count, seconds, "the trains that were heard, shifted against each other"
    elif rule.margin_from != "chance" and rule.subset not in (config.measures.between or ()):
        chance = *chance_count(rule, config.measures, own_hz), "Poisson trains at these rates"
    return _Trial(per_minute, chance, calibration.shortfall())


def _report_chance(rule: RuleSettings, trial: _Trial, where: str = "") -> None:
    if trial.chance:
        found = "" if trial.per_minute is None else f"{_rounded(trial.per_minute, 2)} decisions a minute; "
        gates = ", with its gates open" * bool(rule.only_while)
        say(f"{_title(rule)}{gates}{where}: {found}{_by_chance(*trial.chance)}")
    if trial.shortfall:
        say(f"note: trigger {rule.name!r}: too little was heard: {trial.shortfall}, with --seconds")


def _report_trials(rule: RuleSettings, trials: dict[str, _Trial]) -> None:
    """All wells in a line, and in full the one in which chance would fire the rule most often."""
    rates = {name: own.per_minute for name, own in trials.items() if own.per_minute}
    if len(trials) > 1 and any(own.per_minute is not None for own in trials.values()):
        ranked = [f"{name} {_rounded(rates[name], 2)}" for name in sorted(rates, key=lambda own: -rates[own])]
        found = f"; decisions a minute: {listed(ranked)}" * bool(rates)
        say(f"{_title(rule)} decided in {len(rates)} of {len(trials)} wells with spikes{found}")
    by_chance = {name: own.chance[0] / own.chance[1] if own.chance else 0.0 for name, own in trials.items()}
    worst = max(by_chance, key=lambda name: by_chance[name])
    _report_chance(
        rule, trials[worst], f", in {worst}" + ", the well most open to chance" * (len(trials) > 1)
    )


def _by_chance(count: int, seconds: float, trains: str) -> str:
    per_minute = _rounded(60 * max(count, 1) / seconds, 2)
    bound = "about" if count else "under"
    return f"by chance {bound} {per_minute} a minute ({count} in {seconds:.0f} s of {trains})"
