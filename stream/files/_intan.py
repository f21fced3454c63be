"""Intan RHD and RHS, with neo's header parser. neo's reader loads every timestamp and refuses gaps."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured
from numpy.typing import NDArray

from synchroscope.stream._errors import UserError, require
from synchroscope.stream.files._clock import counted_stretches
from synchroscope.stream.files._options import FileOptions
from synchroscope.stream.files._rows import Rows, from_records
from synchroscope.stream.files._sweep import Read, Scale, Sweep
from synchroscope.stream.files._voltage import VoltageFile

_MAGIC = {bytes.fromhex("022791c6"): "read_rhd", bytes.fromhex("ac2791d6"): "read_rhs"}
_DIGITAL_IN = "USB board digital input channel"
_AMPLIFIER = 0


def open_intan(path: Path, options: FileOptions) -> VoltageFile:
    neo = require("neo.rawio.intanrawio", "files", "Reading Intan files")
    with path.open("rb") as file:
        parser = _MAGIC.get(file.read(4))
    if parser is None:
        raise UserError("it does not start as an Intan file does; check that it is the right file")
    header, channels, layout, header_bytes, block_samples, _ = getattr(neo, parser)(path, "header-attached")
    amplifiers = [channel for channel in channels if channel["signal_type"] == _AMPLIFIER]
    if not amplifiers:
        raise UserError("it has no amplifier channels")
    notes = []
    if len(channels) > len(amplifiers):
        notes.append(f"left out {len(channels) - len(amplifiers)} channels that are not amplifier inputs")
    names = [channel["native_channel_name"] for channel in amplifiers]
    records = Rows(path, layout, 1, header_bytes)
    words: Read | None = None
    if not records.n_rows and path.with_name("time.dat").is_file():
        read, numbers, words, n_samples = _separate_files(path.parent, names, notes)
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
    rate_hz = float(header["sampling_rate"])
    sweep = Sweep(read, counted_stretches(numbers, n_samples), rate_hz, len(names), scale, words=words)
    return VoltageFile(str(path), [sweep], [channel["custom_channel_name"] for channel in amplifiers], notes)


def _separate_files(folder: Path, names: list[str], notes: list[str]) -> tuple[Read, Read, Read | None, int]:
    """One file for each type of signal, or for each channel."""
    numbers = Rows(folder / "time.dat", "<i4")
    if (folder / "amplifier.dat").is_file():
        signals = [Rows(folder / "amplifier.dat", "<i2", len(names))]
    else:
        signals = [Rows(folder / f"amp-{name}.dat", "<i2") for name in names]
    lines = dict(enumerate(Rows(file, "<u2") for file in folder.glob("digitalin.dat")))
    # The recording controller numbers its inputs from 1; the older interface board, from 0.
    per_line = {int(file.stem[-2:]): Rows(file, "<u2") for file in folder.glob("board-DI*N-[0-9][0-9].dat")}
    lines |= {number - ("DIGITAL" in rows.path.name): rows for number, rows in per_line.items()}
    files = [numbers, *signals, *lines.values()]
    shortest = min(files, key=lambda rows: rows.n_rows)
    shortest.note_truncation(notes, max(rows.n_rows for rows in files))

    def read(start: int, stop: int) -> NDArray[Any]:
        return np.hstack([signal(start, stop) for signal in signals])

    def words(start: int, stop: int) -> NDArray[Any]:
        return np.asarray(np.bitwise_or.reduce([rows(start, stop) << bit for bit, rows in lines.items()]))

    return read, numbers, words if lines else None, shortest.n_rows
