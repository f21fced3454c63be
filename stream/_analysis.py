"""The pipeline at full speed on a file or a recorded run."""

import math
import os
from collections.abc import Callable, Iterator
from os import PathLike
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from synchroscope.stream._config import Config, load_config
from synchroscope.stream._config_notes import (
    config_of,
    notes_on_recorded_spikes,
    notes_on_spike_input,
    notes_on_unrepeated_changes,
)
from synchroscope.stream._errors import UserError
from synchroscope.stream._items import Item, Notice, Voltage
from synchroscope.stream._layout import numbering_notes
from synchroscope.stream._options import convert
from synchroscope.stream._pipeline import Pipeline
from synchroscope.stream._playback import spike_blocks, spike_edges
from synchroscope.stream._replay import Replay
from synchroscope.stream._settings import Limit
from synchroscope.stream._tally import Tally
from synchroscope.stream._wire import Message
from synchroscope.stream.files import FileOptions, SpikeFile, VoltageFile, open_file
from synchroscope.stream.files._open import RUN, unused_flags
from synchroscope.stream.recording import Recording, open_recording
from synchroscope.stream.recording._layout import is_recording

_VALUES_A_CHUNK = 2**21
_SPIKES_A_BLOCK = 10_000
_LONGEST_BLOCK_S = 1000.0
_SPIKE_RATE_HZ = 4000  # The least that the default detector takes.
_RESTING_UV = (-120_000, -20_000)
_NEVER_SORTED = "no units were sorted; they begin after sorter.train_s plus sorter.learn_s, if any are found"
_USE_CONFIG = "run `synchroscope config {0} > {0}.toml` and give --config {0}.toml"


def analyze(
    path: str | PathLike[str],
    config: Config | None = None,
    *,
    start_s: float | None = None,
    end_s: float | None = None,
    window_s: tuple[float, float] | None = None,
    max_silence_s: float | None = None,
    max_tau_s: float | None = None,
    options: FileOptions | None = None,
    on_message: Callable[[Message], None] | None = None,
    on_progress: Callable[[float], None] | None = None,
) -> dict[str, Any]:
    """What `synchroscope analyze --json` prints.

    The limits are those given, or else the config's, or else a recorded run's own, or else none.
    `start_s` and `end_s` are the recording's edges; `window_s` only narrows the averages.
    `on_message` gets what a live engine would publish, and `on_progress` the share that is done.
    """
    options = options or FileOptions()
    recording = open_recording(path) if is_recording(path) else None
    in_force = _config_for(config, recording, {"max_silence_s": max_silence_s, "max_tau_s": max_tau_s})
    if on_message is None:
        in_force = replace(in_force, measures=replace(in_force.measures, causal=False))
    if window_s and not window_s[0] < window_s[1]:
        raise UserError(f"the window runs from {window_s[0]} s to {window_s[1]} s; give a later end")
    tally = Tally(in_force.measures, window_s)
    progress = _Progress(on_progress)

    channel_names: list[str] = []

    def emit(message: Message) -> None:
        if message.topic == "epoch" and channel_names:
            message = _named(message, channel_names)
        tally.add(message)
        progress.add(message)
        if on_message:
            on_message(message)

    if recording and _replays(options, has_edges=start_s is not None or end_s is not None):
        replay = Replay(recording, emit, options.epoch)
        progress.total_s = sum(epoch["end_s"] - epoch["start_s"] for epoch in replay.epochs)
        notes = recording.notes + unused_flags(options, RUN)
        notes += notes_on_recorded_spikes(config, recording) if config else []
        replay.run(in_force, notes, with_changes=config is None)
    else:
        with Pipeline(in_force, emit) as pipeline:
            file = open_file(path, options)
            file.notes.extend(_config_notes(config, recording, file))
            if isinstance(file, SpikeFile):
                _feed(pipeline, file.notes, _spike_items(file, start_s, end_s, progress))
            else:
                with file:
                    if file.channel_names != [str(number) for number in range(file.n_channels)]:
                        channel_names += file.channel_names
                    if config is None and recording is None:
                        _check_extracellular(path, file)
                    _feed(pipeline, file.notes, _voltage_items(file, start_s, end_s, progress))
                learns = in_force.sorter and not in_force.sorter["model"]
                if learns and not any(epoch["cause"] == "sorted" for epoch in tally.epochs):
                    pipeline.update(Notice(_NEVER_SORTED))
    if not tally.epochs:
        raise UserError(f"{path} holds no data to analyze")
    if window_s and not tally.window_duration_s > 0:
        raise UserError(
            f"{path} runs from {tally.epochs[0]['start_s']:g} s to {tally.epochs[-1]['end_s']:g} s "
            "and has no data in the window; move --window"
        )
    return {"file": as_text(path), **tally.result(), "window_s": window_s}


def as_text(path: str | PathLike[str]) -> str:
    """A name from another code page holds bytes that JSON, CSV and HTML cannot."""
    return os.fspath(path).encode(errors="surrogateescape").decode(errors="backslashreplace")


def _replays(options: FileOptions, has_edges: bool) -> bool:
    """Whether a run is computed again as it happened, rather than read as a file."""
    if has_edges and options.stream is None and options.epoch is None:
        raise UserError("a recorded run keeps its own edges; narrow the averages with --window")
    return not has_edges and (options.stream or "").casefold() in "spikes"  # A part of a name will do.


def _config_notes(
    config: Config | None, recording: Recording | None, file: SpikeFile | VoltageFile
) -> list[str]:
    if config is None:
        return notes_on_unrepeated_changes(recording) if recording else []
    if isinstance(file, SpikeFile):
        return notes_on_recorded_spikes(config, recording) if recording else notes_on_spike_input(config)
    detected = set(config.detector["exclude"] or ()).union(*config.detector["groups"] or ())
    return numbering_notes(config.measures, dict(enumerate(file.channel_names)), also=detected)


def _config_for(
    config: Config | None, recording: Recording | None, limits: dict[str, float | None]
) -> Config:
    if config is None and recording:
        config = config_of(recording)
        starts = [
            epoch.get("sorter_start_sample") for epoch in recording.epochs if epoch["cause"] == "sorted"
        ]
        if config.sorter and starts:
            config = replace(config, sorter={**config.sorter, "start_sample": starts[0]})
    config = config or load_config({"measures": dict.fromkeys(limits, math.inf)})
    given = {name: convert(value, Limit, name) for name, value in limits.items() if value is not None}
    return replace(config, measures=replace(config.measures, **given))


def _named(epoch: Message, channel_names: list[str]) -> Message:
    """Put the file's names for its channels in place of their numbers. A sorted unit keeps its suffix."""
    labels = []
    for label, channels in zip(epoch.header["train_labels"], epoch.header["train_channels"], strict=True):
        if max(channels) < len(channel_names):  # A later sweep can have more channels than the first.
            unit = "".join(label.partition(".")[1:])
            label = "+".join(channel_names[channel] for channel in channels) + unit
        labels.append(label)
    return Message(epoch.topic, epoch.header | {"train_labels": labels})


def _check_extracellular(path: str | PathLike[str], file: VoltageFile) -> None:
    """With no config the detector is for extracellular spikes, and would miscount anything else."""
    if file.sample_rate_hz < _SPIKE_RATE_HZ:
        raise UserError(
            f"{path}: {file.sample_rate_hz:g} Hz is too slow for spikes; for EEG or field potentials, "
            + _USE_CONFIG.format("eeg")
        )
    first = _first_chunk(file)
    levels_uv = np.median(np.nan_to_num(first.samples), axis=0) * first.uv_per_unit
    if ((_RESTING_UV[0] < levels_uv) & (levels_uv < _RESTING_UV[1])).any():
        file.notes.append(
            "this looks like a membrane potential, which the default detector miscounts; "
            + _USE_CONFIG.format("intracellular")
        )


def _first_chunk(file: VoltageFile) -> Voltage:
    return next(item for item in file.items(0.01) if isinstance(item, Voltage))


class _Progress:
    def __init__(self, report: Callable[[float], None] | None) -> None:
        self.total_s = math.inf
        self._report = report
        self._done_s = 0.0

    def add(self, message: Message) -> None:
        if self._report and message.topic == "spikes" and self.total_s > 0:
            self._done_s += message.header["until_s"] - message.header["from_s"]
            self._report(min(1.0, self._done_s / self.total_s))


def _feed(pipeline: Pipeline, notes: list[str], items: Iterator[Item]) -> None:
    for item in items:
        pipeline.update(item)
    for note in notes:  # Last, since reading can add to them.
        pipeline.update(Notice(note))
    pipeline.finish()


def _spike_items(
    file: SpikeFile, start_s: float | None, end_s: float | None, progress: _Progress
) -> Iterator[Item]:
    first_s, last_s = spike_edges(file, start_s, end_s)
    times_s, progress.total_s = file.time_s, last_s - first_s
    if outside := int(((times_s < first_s) | (times_s > last_s)).sum()):
        yield Notice(f"left out {outside} spikes outside {first_s:g} s to {last_s:g} s")
    if end_s is None and file.end_s is None:
        yield Notice("the recording is taken to end at its last spike; --end sets that edge")
    if start_s is None and file.start_s is None and _starts_late(times_s, first_s, last_s):
        yield Notice(
            "the recording is taken to start at 0, long before its first spike; --start sets that edge"
        )
    block_s = progress.total_s * _SPIKES_A_BLOCK / max(_SPIKES_A_BLOCK, len(times_s))
    yield from spike_blocks(
        file, first_s, last_s, min(block_s, max(_LONGEST_BLOCK_S, progress.total_s / 1000))
    )


def _starts_late(times_s: NDArray[np.float64], start_s: float, end_s: float) -> bool:
    mean_step_s = (times_s[-1] - times_s[0]) / len(times_s)
    return bool(times_s[0] - start_s > max(0.2 * (end_s - start_s), 10 * mean_step_s))


def _voltage_items(
    file: VoltageFile, start_s: float | None, end_s: float | None, progress: _Progress
) -> Iterator[Item]:
    edges_s = -math.inf if start_s is None else start_s, math.inf if end_s is None else end_s
    progress.total_s = min(file.duration_s, edges_s[1] - max(0.0, edges_s[0]))
    chunk_s = min(
        _VALUES_A_CHUNK / (file.n_channels * file.sample_rate_hz), max(1.0, 3e4 / file.sample_rate_hz)
    )
    has_voltage = False
    for item in file.items(chunk_s, *edges_s):
        has_voltage |= isinstance(item, Voltage)
        yield item
    if not has_voltage:
        first = _first_chunk(file)
        raise UserError(
            f"no sample lies between --start and --end; the file's clock starts at "
            f"{first.first_sample / first.sample_rate_hz:g} s, and it holds {file.duration_s:g} s"
        )
