"""Intan RHD and RHS, with neo's header parser. neo's reader loads every timestamp and refuses gaps."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.lib.recfunctions import structured_to_unstructured
from numpy.typing import NDArray

from synchroscope.stream._core.errors import UserError, listed, require
from synchroscope.stream.files._options import FileOptions
from synchroscope.stream.files._voltage.clock import counted_stretches
from synchroscope.stream.files._voltage.file import VoltageFile
from synchroscope.stream.files._voltage.rows import Rows, from_records
from synchroscope.stream.files._voltage.sweep import Read, Scale, Sweep

_MAGIC = {bytes.fromhex("022791c6"): "read_rhd", bytes.fromhex("ac2791d6"): "read_rhs"}
_DIGITAL_IN = "USB board digital input channel"
_AMPLIFIER, _AUXILIARY = 0, 1
_DIGITAL_NAME = re.compile(r"(?:DIGITAL-IN|DIN)-[0-9]+")
_PART = re.compile(r"(.*)_[0-9]{6}_[0-9]{6}")  # A session's name, then the date and time of this file.


class _IntanFile(Struct, frozen=True):
    read: Read
    numbers: Read
    words: Read | None
    n_samples: int
    rate_hz: float
    names: list[str]
    scale: Scale


def session_of(file: Path) -> str | None:
    return (part := _PART.fullmatch(file.stem)) and part[1] + file.suffix


def open_intan(path: Path, options: FileOptions) -> VoltageFile:
    """A folder stands for all the files that one session was split into."""
    notes: list[str] = []
    folder = path if path.is_dir() else path.parent
    files = sorted(file for file in folder.iterdir() if file.suffix.lower() in (".rhd", ".rhs"))
    if not path.is_dir():
        if others := [
            f.name for f in files if f != path and session_of(path) and session_of(f) == session_of(path)
        ]:
            notes.append(
                f"its session has further parts ({listed(others)}); give their folder to read them all"
            )
        files = [path]
    parts = [_part(file, notes) for file in files]
    if any((part.names, part.rate_hz) != (parts[0].names, parts[0].rate_hz) for part in parts):
        raise UserError("its files differ in their channels or rates; give one of them")
    runs: list[list[_IntanFile]] = []
    for part in (part for part in parts if part.n_samples):
        last = runs[-1][-1] if runs else None
        if last and part.numbers(0, 1).item() > last.numbers(last.n_samples - 1, last.n_samples).item():
            runs[-1].append(part)
        else:
            runs.append([part])
    return VoltageFile(str(path), [_sweep(run) for run in runs], parts[0].names, list(dict.fromkeys(notes)))


def _sweep(parts: Sequence[_IntanFile]) -> Sweep:
    edges = [0, *itertools.accumulate(part.n_samples for part in parts)]

    def joined(reads: Sequence[Read]) -> Read:
        def read(start: int, stop: int) -> NDArray[Any]:
            spans = zip(reads, itertools.pairwise(edges), strict=True)
            return np.concatenate(
                [own(max(start, a) - a, min(stop, b) - a) for own, (a, b) in spans if a < stop and start < b]
            )

        return read

    words = [part.words for part in parts if part.words]
    return Sweep(
        joined([part.read for part in parts]),
        counted_stretches(joined([part.numbers for part in parts]), edges[-1]),
        parts[0].rate_hz,
        len(parts[0].names),
        parts[0].scale,
        words=joined(words) if len(words) == len(parts) else None,
    )


def _part(path: Path, notes: list[str]) -> _IntanFile:
    neo = require("neo.rawio.intanrawio", "files", "Reading Intan files")
    with path.open("rb") as file:
        parser = _MAGIC.get(file.read(4))
    if parser is None:
        raise UserError("it does not start as an Intan file does; check that it is the right file")
    header, channels, layout, header_bytes, block_samples, _ = getattr(neo, parser)(path, "header-attached")
    amplifiers = [channel for channel in channels if channel["signal_type"] == _AMPLIFIER]
    if not amplifiers:
        raise UserError("it has no amplifier channels")
    if len(channels) > len(amplifiers):
        notes.append(f"left out {len(channels) - len(amplifiers)} channels that are not amplifier inputs")
    names = [channel["native_channel_name"] for channel in amplifiers]
    records = Rows(path, layout, 1, header_bytes)
    words: Read | None = None
    if not records.n_rows and path.with_name("time.dat").is_file():
        read, numbers, words, n_samples = _separate_files(path.parent, names, channels, notes)
        scale = Scale(np.dtype("i2"), amplifiers[0]["gain"])
    else:
        records.note_truncation(notes)

        def by_sample(blocks: NDArray[Any]) -> NDArray[Any]:
            values = structured_to_unstructured(blocks[names]).reshape(-1, len(names), block_samples)
            return values.transpose(0, 2, 1).reshape(-1, len(names))

        read = from_records(records, block_samples, by_sample)
        numbers = from_records(records, block_samples, lambda blocks: blocks["timestamp"].ravel())
        if _DIGITAL_IN in (records.dtype.names or ()):
            words = from_records(records, block_samples, lambda blocks: blocks[_DIGITAL_IN].ravel())
        n_samples = records.n_rows * block_samples
        scale = Scale(np.dtype("u2"), amplifiers[0]["gain"], amplifiers[0]["offset"])
    shown = [channel["custom_channel_name"] for channel in amplifiers]
    return _IntanFile(read, numbers, words, n_samples, float(header["sampling_rate"]), shown, scale)


def _separate_files(
    folder: Path, names: list[str], channels: list[Any], notes: list[str]
) -> tuple[Read, Read, Read | None, int]:
    """One file for each type of signal, or for each channel."""
    numbers = Rows(folder / "time.dat", "<i4")
    if (folder / "amplifier.dat").is_file():
        # The accelerometers can be saved in the same file, after the amplifiers. The header does not say.
        n_auxiliary = sum(channel["signal_type"] == _AUXILIARY for channel in channels)
        widths = [len(names), len(names) + n_auxiliary * (not (folder / "auxiliary.dat").is_file())]
        n_values = Rows(folder / "amplifier.dat", "<i2").n_rows
        width = min(widths, key=lambda width: abs(width * numbers.n_rows - n_values))
        signals = [Rows(folder / "amplifier.dat", "<i2", width, columns=range(len(names)))]
    else:
        signals = [Rows(folder / f"amp-{name}.dat", "<i2") for name in names]
    lines = dict(enumerate(Rows(file, "<u2") for file in folder.glob("digitalin.dat")))
    for channel in channels:
        name = channel["native_channel_name"]
        if _DIGITAL_NAME.fullmatch(name) and (file := folder / f"board-{name}.dat").is_file():
            lines[int(channel["native_order"])] = Rows(file, "<u2")
    files = [numbers, *signals, *lines.values()]
    shortest = min(files, key=lambda rows: rows.n_rows)
    shortest.note_truncation(notes, max(rows.n_rows for rows in files))

    def read(start: int, stop: int) -> NDArray[Any]:
        return np.hstack([signal(start, stop) for signal in signals])

    def words(start: int, stop: int) -> NDArray[Any]:
        return np.asarray(np.bitwise_or.reduce([rows(start, stop) << bit for bit, rows in lines.items()]))

    return read, numbers, words if lines else None, shortest.n_rows
