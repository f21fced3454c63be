"""Neuralynx .ncs files, with neo's header parser and record layouts. neo's reader maps every file whole."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._core.errors import UserError, listed, require
from synchroscope.stream.files._options import FileOptions, choose_stream, natural
from synchroscope.stream.files._voltage.clock import StampedClock, word_edges
from synchroscope.stream.files._voltage.file import VoltageFile
from synchroscope.stream.files._voltage.rows import ChannelFiles, Rows, in_blocks
from synchroscope.stream.files._voltage.sweep import Scale, Sweep

_HEADER_BYTES = 2**14
_JITTER_SAMPLES = 1.5
_RATE_RECORDS = 256


def open_neuralynx(path: Path, options: FileOptions) -> VoltageFile:
    neo = require("neo.rawio.neuralynxrawio.neuralynxrawio", "files", "Reading Neuralynx files")
    notes: list[str] = []
    folder = path if path.is_dir() else path.parent
    files = sorted(folder.iterdir(), key=lambda file: natural(file.name))
    wanted, unused = options.stream, []
    streams: dict[str, list[tuple[Rows, Any]]] = {}
    for file in (file for file in files if file.suffix.lower() == ".ncs"):
        if file.stat().st_size == _HEADER_BYTES:
            unused.append(file.name)
            continue
        header = neo.NlxHeader(str(file), props_only=True)
        if not {"sampling_rate", "bit_to_microVolt"} <= header.keys():
            raise UserError(f"{file.name} has no Neuralynx header; it is truncated or in another format")
        # Cheetah numbers the files of a continued session: CSC1_0001.ncs.
        part = file.stem[-5:] if file.stem[-5:-3] == "_0" and file.stem[-4:].isdigit() else ""
        name = f"{header['sampling_rate']:g}Hz{part}"
        streams.setdefault(name, []).append(
            (Rows(file, neo.NeuralynxRawIO._ncs_dtype, 1, _HEADER_BYTES), header)
        )
        if file == path:
            wanted = wanted or name
    rates_hz = {name: float(found[0][1]["sampling_rate"]) for name, found in streams.items()}
    fastest = [name for name in streams if rates_hz[name] == max(rates_hz.values())]
    name = list(streams)[choose_stream(list(streams), fastest, wanted, notes)]
    if unused:
        notes.append(f"left out the files with no samples: {listed(unused)}")
    channels, headers = zip(*streams[name], strict=True)
    read = ChannelFiles(channels, notes, stamp_tolerance=1e6 / rates_hz[name])
    rate_hz = _true_rate_hz(read, rates_hz[name], notes)
    blocks = (
        (records["timestamp"] * (rate_hz / 1e6), np.minimum(records["nb_valid"], read.record_samples))
        for records in in_blocks(read.shortest)
    )
    clock = StampedClock(blocks, read.record_samples, _JITTER_SAMPLES)
    stamps_us, words = _ttl_words(
        [Rows(f, neo.nev_dtype, 1, _HEADER_BYTES) for f in files if f.suffix.lower() == ".nev"], notes
    )
    events = word_edges(clock.samples_of(stamps_us * (rate_hz / 1e6)) / rate_hz, words)
    gains = [
        header["bit_to_microVolt"][0] * (-1 if header.get("input_inverted") else 1) for header in headers
    ]
    sweep = Sweep(read, clock.stretches, rate_hz, len(channels), Scale(np.dtype("i2"), gains), events)
    return VoltageFile(str(path), [sweep], [channel.path.stem for channel in channels], notes)


def _true_rate_hz(read: ChannelFiles, stated_hz: float, notes: list[str]) -> float:
    """Older systems round the sampling period to whole microseconds, and state the rate asked for."""
    records = read.shortest(0, min(read.shortest.n_rows, _RATE_RECORDS))[:, 0]
    steps_us = np.diff(records["timestamp"].astype(np.int64))[records["nb_valid"][:-1] == read.record_samples]
    rate_hz = read.record_samples * 1e6 / float(np.median(steps_us)) if (steps_us > 0).any() else stated_hz
    if not 0.5 / read.record_samples < abs(rate_hz / stated_hz - 1) < 0.05:
        return stated_hz
    notes.append(
        f"its timestamps give {rate_hz:.2f} Hz, which is used, where its header states {stated_hz:g} Hz"
    )
    return rate_hz


def _ttl_words(logs: list[Rows], notes: list[str]) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """An entry reads "TTL Input on <board> port 1 value (0x0004).", and holds that port's whole word."""
    ports: dict[bytes, list[tuple[int, int]]] = {}
    for block in (block for log in logs for block in in_blocks(log)):
        for stamp_us, word, text in block[["timestamp", "ttl_input", "event_string"]].tolist():
            if b"TTL" in text:
                ports.setdefault(text.partition(b" value")[0].partition(b"(")[0], []).append((stamp_us, word))
    port = max(ports, key=lambda port: len(ports[port]), default=b"")
    if len(ports) > 1:
        notes.append(f"of {len(ports)} TTL ports, only the busiest is read: {port.decode('latin-1')}")
    stamps_us, words = np.array(sorted(ports.get(port, [])), np.int64).reshape(-1, 2).T
    return stamps_us.astype(np.float64), words
