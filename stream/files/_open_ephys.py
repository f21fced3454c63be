"""Open Ephys binary. neo reads only a stream's first sample number, so it would hide the gaps."""

from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._items import Events
from synchroscope.stream._lists import listed
from synchroscope.stream.files._clock import counted_stretches
from synchroscope.stream.files._options import FileOptions, choose_stream, natural
from synchroscope.stream.files._rows import Rows, npy_values
from synchroscope.stream.files._sweep import Scale, Stretch, Sweep, uv_per
from synchroscope.stream.files._text import read_text
from synchroscope.stream.files._voltage import VoltageFile

_STRUCTURE = "structure.oebin"
_LEVELS = ("", "recording*/", "experiment*/recording*/", "Record*/experiment*/recording*/")


class _Channel(msgspec.Struct):
    channel_name: str
    bit_volts: float
    units: str = ""
    type: int | str = 0

    @property
    def is_electrode(self) -> bool:
        return self.type not in (1, 2) and not any(
            k in self.channel_name.upper() for k in ("AUX", "ADC", "SYNC")
        )


class _Stream(msgspec.Struct):
    folder_name: str
    sample_rate: float
    channels: list[_Channel]


class _Structure(msgspec.Struct):
    continuous: list[_Stream]


def open_binary(path: Path, options: FileOptions) -> VoltageFile:
    notes: list[str] = []
    wanted = options.stream
    folder = path.absolute() if path.is_dir() else path.absolute().parent
    if path.name == "continuous.dat":
        wanted, folder = wanted or folder.name, folder.parent.parent
    files = sorted(
        (f for level in _LEVELS for f in folder.glob(level + _STRUCTURE)), key=lambda f: natural(str(f))
    )
    nodes = {file.parent.parent.parent for file in files}
    streams: dict[str, list[tuple[Path, _Stream]]] = {}
    for file in files:
        node = f"{file.parent.parent.parent.name}/" if len(nodes) > 1 else ""
        for stream in msgspec.json.decode(read_text(file, notes=[]), type=_Structure).continuous:
            streams.setdefault(node + stream.folder_name.strip("/"), []).append((file.parent, stream))
    ranks = {name: _rank(name, found[0][1]) for name, found in streams.items()}
    obvious = [name for name in streams if ranks[name] == max(ranks.values())]
    chosen = list(streams.values())[choose_stream(list(streams), obvious, wanted, notes)]
    channels = chosen[0][1].channels
    if left_out := [
        channel.channel_name for i, channel in enumerate(channels) if i not in _columns(channels)
    ]:
        notes.append(f"left out the sync and auxiliary channels {listed(left_out)}")
    sweeps = [_sweep(recording, stream, notes) for recording, stream in chosen]
    return VoltageFile(str(path), sweeps, [channels[i].channel_name for i in _columns(channels)], notes)


def _rank(name: str, stream: _Stream) -> tuple[bool, bool]:
    has_electrodes = any(channel.is_electrode for channel in stream.channels) and "NI-DAQ" not in name
    return has_electrodes, stream.sample_rate > 5000


def _columns(channels: list[_Channel]) -> list[int]:
    return [i for i, channel in enumerate(channels) if channel.is_electrode] or list(range(len(channels)))


def _sweep(recording: Path, stream: _Stream, notes: list[str]) -> Sweep:
    folder = recording / "continuous" / stream.folder_name
    columns = _columns(stream.channels)
    rows = Rows(folder / "continuous.dat", "<i2", len(stream.channels), columns=columns)
    numbers = _sample_numbers(folder)
    rows.note_truncation(notes, numbers.n_rows if numbers else 0)
    if numbers and numbers.n_rows and rows.n_rows:
        stretches = counted_stretches(numbers, min(numbers.n_rows, rows.n_rows))
        last = stretches[-1]
        stretches[-1] = Stretch(last.first_sample, rows.n_rows - last.offset, last.offset)
    else:
        stretches = [Stretch(0, rows.n_rows)]
    if not numbers or numbers.n_rows < rows.n_rows:
        notes.append(f"{recording.name} lacks some or all sample numbers, so gaps there cannot be seen")
    channels = [stream.channels[column] for column in columns]
    gains = [c.bit_volts * (uv_per(c.units) or (1.0 if c.is_electrode else 1e6)) for c in channels]
    events = (
        _events(recording / "events" / stream.folder_name, stream.sample_rate, notes) if numbers else None
    )
    return Sweep(rows, stretches, stream.sample_rate, len(columns), Scale(rows.dtype, gains), events)


def _sample_numbers(folder: Path) -> Rows | None:
    # Before version 0.6 of the GUI, the sample numbers were called timestamps.
    for name in ("sample_numbers.npy", "timestamps.npy"):
        if _has_data(folder / name) and (numbers := npy_values(folder / name)).dtype.kind in "iu":
            return numbers
    return None


def _has_data(file: Path) -> bool:
    return file.is_file() and file.stat().st_size > 0


def _events(folder: Path, rate_hz: float, notes: list[str]) -> Events | None:
    samples: list[NDArray[np.int64]] = []
    states: list[NDArray[np.int64]] = []
    for source in sorted(folder.glob("TTL*")):
        file = next(filter(_has_data, (source / "states.npy", source / "channel_states.npy")), None)
        if file and (numbers := _sample_numbers(source)):
            values = npy_values(file)
            if count := min(values.n_rows, numbers.n_rows):
                samples.append(numbers(0, count).ravel())
                states.append(values(0, count).ravel().astype(np.int64))
    if not samples:
        return None
    if len(samples) > 1:
        notes.append(f"{len(samples)} sources of TTL events share their line numbers")
    state = np.concatenate(states)
    return Events(np.concatenate(samples) / rate_hz, abs(state) - 1, (state > 0).astype(np.int32))
