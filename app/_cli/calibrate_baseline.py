"""The baseline that `calibrate` works on: from a file, a run or an engine, whole or by well."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from itertools import chain, groupby
from pathlib import Path
from typing import Any, NamedTuple, Self

from msgspec.structs import replace

from synchroscope._cli.terminal import counted
from synchroscope.stream._analysis.record import check_recorded_names
from synchroscope.stream._config import Config, load_config, parse_config
from synchroscope.stream._core.errors import UserError, listed
from synchroscope.stream._loop.exclusion import check_exclusions
from synchroscope.stream._loop.loop import Loop
from synchroscope.stream._rules.baseline import ObservedEpoch
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import NoticeHeader, Status
from synchroscope.stream._wire.well_view import WellView
from synchroscope.stream.client import Control
from synchroscope.stream.files import FileOptions, SpikeFile, open_file
from synchroscope.stream.files._spike_file import Extent
from synchroscope.stream.recording import open_recording
from synchroscope.stream.recording._folder import is_recording
from synchroscope.stream.recording._plate import well_maps, wells_in
from synchroscope.stream.recording._reader import is_plate
from synchroscope.stream.sources._played.plate_run import open_played
from synchroscope.stream.sources._played.playback import file_items

_CHUNK_S, _SPIKES_CHUNK_S = 0.2, 5.0
_TOPICS = ("epoch", "selection", "spikes", "gap", "events", "signal")
_LATE_START = "the {:.0f} s before the first spike do not count as baseline"


class Baseline(NamedTuple):
    """`messages` gives those of one of a plate's `wells`, or for None all."""

    config: Config
    messages: Callable[[str | None], Iterable[Message]]
    wells: list[str]
    notes: list[str]
    well: str | None = None
    begins_s: Mapping[float, float] = {}
    """On a plate, for each late start of an epoch, when the first spike came in any well."""
    silent: Sequence[str] = ()
    """The further wells that a file of spikes names, and has no spike of."""

    @classmethod
    def of(
        cls,
        config: Config,
        messages: Callable[[str | None], Iterable[Message]],
        wells: list[str],
        notes: list[str],
    ) -> Self:
        _require_rules(config)
        if not wells:
            return cls(config, messages, wells, notes)
        begins_s = dict(_late_starts(messages(None)))
        notes += [_LATE_START.format(first_s - start_s) for start_s, first_s in begins_s.items()]
        return cls(config, messages, wells, notes, None, begins_s)

    def in_well(self, well: str) -> Self:
        """Without the plate's notes."""
        if well not in self.wells:
            has = f"it has {listed(self.wells)}" if self.wells else "it is of no plate; leave out --well"
            raise UserError(f"the baseline has no well {well!r:.40}; {has}")
        if not (config := self.config.in_well(well)).trigger:
            raise UserError(f"no rule serves the well {well}; add it to the wells of a [[trigger]]")
        return self._replace(config=config, wells=[], notes=[], well=well)


def baseline_of_file(path: Path, options: dict[str, Any], config_path: Path | None) -> Baseline:
    config = load_config(config_path) if config_path else None
    run = open_recording(path) if is_recording(path) else None
    has_options = any(value is not None for value in options.values())
    if run and is_plate(run) and not (config and config.plate) and has_options:
        raise UserError("this is a run of a plate; to read it as a file, give a --config with its [plate]")
    is_divided_anew = run and config and config.plate and not run.wells
    if run and not is_divided_anew and not has_options:
        config = config or parse_config(run.config_toml, f"the config of {path}", for_replay=True)
        check_recorded_names(config, run)
        notes = run.notes + _evoked(sum(1 for _ in run.messages(["trigger"])))
        return Baseline.of(
            config, lambda well: (run.well(well) if well else run).messages(_TOPICS), run.wells, notes
        )
    if config is None:
        raise UserError("give --config, whose [[trigger]] tables are the rules to calibrate")
    _require_rules(config)
    heard: list[Message] = []
    chosen = FileOptions(**options)
    file, flagged = open_played(path, chosen) if config.plate else (open_file(path, chosen), [])
    with closing(Loop.for_baseline(config, heard.append)) as loop:
        chunk_s = _SPIKES_CHUNK_S if isinstance(file, SpikeFile) else _CHUNK_S
        for item in file_items(file, chunk_s, flagged=flagged):
            loop.update(item)
        loop.finish()
    notices = (NoticeHeader.of(message) for message in heard if message.topic == "notice")
    baseline = _of_messages(config, heard, file.notes + [notice.text for notice in notices])
    if (
        baseline.wells
        and isinstance(file, SpikeFile)
        and file.plate
        and not (config.plate and config.plate.names)
    ):
        return baseline._replace(silent=[well for well in file.plate.wells if well not in baseline.wells])
    return baseline


def baseline_of_engine(client: Control, config_path: Path | None) -> Baseline:
    config_toml, messages = client.history()
    status = Status.parse(client.status())
    notes = _evoked(sum(own.fired for own in status.rules))
    config = parse_config(config_toml, "the engine's config", for_replay=True)
    if config_path:
        given = load_config(config_path)
        if given.plate and not config.plate:
            raise UserError(
                f"{config_path} has a [plate], and the engine has none; start it with that config"
            )
        gone = config.measures.excluded.units.union(status.excluded_units or ())
        check_exclusions(given.measures.without_units(gone), status.train_labels)
        return _of_messages(given, messages, notes)
    return _of_messages(
        replace(config, trigger=tuple(_as_now(own, status) for own in config.trigger)), messages, notes
    )


def _as_now(rule: RuleSettings, status: Status) -> RuleSettings:
    if not rule.level_key:
        return rule
    if not status.well_states:
        return replace(
            rule, **{rule.level_key: next(own.level for own in status.rules if own.name == rule.name)}
        )
    states = ((well, own.rules.get(rule.name)) for well, own in status.well_states.items())
    return replace(rule, levels={well: own.level for well, own in states if own and own.level is not None})


def _of_messages(config: Config, messages: list[Message], notes: list[str]) -> Baseline:
    messages = [own for own in messages if own.topic in _TOPICS]

    def of_well(well: str | None) -> Iterable[Message]:
        return messages if well is None else chain.from_iterable(map(WellView(well).take, messages))

    return Baseline.of(config, of_well, wells_in(well_maps(messages)), notes)


def _late_starts(messages: Iterable[Message]) -> Iterator[tuple[float, float]]:
    """Of a plate's epochs, each with its first spike. One well that begins to fire late was only silent."""
    spikes = (own for own in messages if own.topic == "spikes")
    for _, group in groupby(spikes, lambda own: own.header["epoch"]):
        start_s, first_s, last_s, n_spikes = math.inf, math.inf, -math.inf, 0
        for message in group:
            start_s, end_s = min(start_s, message.header["from_s"]), message.header["until_s"]
            if message.table is not None and len(times_s := message.table["time_s"]):
                first_s, last_s, n_spikes = min(first_s, times_s[0]), times_s[-1], n_spikes + len(times_s)
        if n_spikes > 1 and Extent(first_s, last_s, n_spikes).starts_late(start_s, end_s):
            yield start_s, float(first_s)


def without_late_start(epoch: ObservedEpoch, notes: list[str]) -> ObservedEpoch:
    """Spike times often keep a rig's clock. The time before they begin would dilute every rate."""
    times_s = epoch.times_s
    if len(times_s) < 2 or not Extent.of(times_s).starts_late(epoch.start_s, epoch.end_s):
        return epoch
    notes.append(_LATE_START.format(times_s[0] - epoch.start_s))
    return replace(epoch, start_s=float(times_s[0]))


def _evoked(n_triggers: int) -> list[str]:
    text = f"the run sent {counted(n_triggers, 'trigger')}, so what those evoked may be in this baseline"
    return [text] if n_triggers else []


def _require_rules(config: Config) -> None:
    if not config.trigger:
        raise UserError("the config has no rules to calibrate; add a [[trigger]] table")
