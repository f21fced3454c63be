"""Blackrock NSx files, with the digital inputs of the .nev file beside them."""

from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from msgspec.structs import replace

from synchroscope.stream._core.errors import UserError, require
from synchroscope.stream.files._formats.neo import sweeps_of
from synchroscope.stream.files._options import FileOptions, choose_stream
from synchroscope.stream.files._voltage.clock import StampedClock, word_edges
from synchroscope.stream.files._voltage.file import VoltageFile
from synchroscope.stream.files._voltage.rows import Rows, from_records, in_blocks
from synchroscope.stream.files._voltage.sweep import Scale, Sweep, uv_per

_MAGIC = (b"NEURALSG", b"NEURALCD", b"BRSMPGRP")
_BASE_RATE_HZ = 30_000
_NANOSECONDS = 10**9


def open_blackrock(path: Path, options: FileOptions) -> VoltageFile:
    neo = require("neo.rawio.blackrockrawio", "files", "Reading Blackrock files")
    with path.open("rb") as file:
        magic = file.read(8)
    if magic not in _MAGIC:
        raise UserError("it does not start as a Blackrock NSx file does; check that it is the right file")
    if magic == _MAGIC[-1] and (stamped := _open_stamped(neo, path, options)):
        return stamped
    notes: list[str] = []
    # neo takes gains from the .nev file for the oldest version alone.
    reader = neo.BlackrockRawIO(str(path), nsx_to_load=int(path.suffix[-1]), load_nev=magic == _MAGIC[0])

    def close() -> None:
        for file in getattr(reader, "_nsx_fids", {}).values():
            file.close()

    try:
        reader.parse_header()
        names, ids, units = (
            reader.header["signal_channels"][key].tolist() for key in ("name", "id", "units")
        )
        columns = _columns(names, ids, units, options, notes)
        sweeps = sweeps_of(reader, columns, notes)
        try:
            sweeps[-1].read(sweeps[-1].stretches[0].n_samples - 1, sweeps[-1].stretches[0].n_samples)
        except ValueError:
            raise UserError("it is truncated: it has fewer samples than its header states") from None
        sweeps = _with_events(sweeps, path, notes)
        return VoltageFile(str(path), sweeps, [names[column] for column in columns], notes, close)
    except BaseException:
        close()
        raise


def _columns(
    names: list[str], ids: list[Any], units: list[str], options: FileOptions, notes: list[str]
) -> list[int]:
    """Analog inputs can be renamed. Their numbers follow those of the electrodes, and they count mV."""
    kinds = [
        "analog"
        if name.lower().startswith(("ainp", "analog")) or (int(number) > 128 and unit == "mV")
        else "electrodes"
        for name, number, unit in zip(names, ids, units, strict=True)
    ]
    streams = sorted(set(kinds), reverse=True)
    stream = streams[choose_stream(streams, streams[:1], options.stream, notes)]
    return [index for index, kind in enumerate(kinds) if kind == stream]


def _open_stamped(neo: ModuleType, path: Path, options: FileOptions) -> VoltageFile | None:
    """Systems on PTP time stamp every sample. neo would load all stamps, so only its layouts are used."""
    header = np.fromfile(path, neo.NSX_BASIC_HEADER_TYPES["3.0"], 1)[0]
    width = int(header["channel_count"])
    packets = Rows(path, neo.NSX_DATA_HEADER_TYPES["3.0-ptp"](width), 1, int(header["bytes_in_headers"]))
    if header["timestamp_resolution"] != _NANOSECONDS or (packets(0, 1)["num_data_points"] != 1).any():
        return None
    notes: list[str] = []
    packets.note_truncation(notes)
    channels = np.fromfile(path, neo.NSX_EXT_HEADER_TYPES["3.0"], width, offset=header.nbytes)
    names = [_text(label) for label in channels["electrode_label"]]
    columns = _columns(
        names, channels["electrode_id"].tolist(), [*map(_text, channels["units"])], options, notes
    )
    channels = channels[columns]
    low, high = (
        channels[f"{end}_analog_val"] * [uv_per(_text(u)) or 1.0 for u in channels["units"]]
        for end in ("min", "max")
    )
    gain = (high - low) / (channels["max_digital_val"].astype(float) - channels["min_digital_val"])
    rate_hz = _BASE_RATE_HZ / int(header["period"])
    blocks = ((p["timestamps"] * (rate_hz / _NANOSECONDS), np.ones(len(p), int)) for p in in_blocks(packets))
    clock = StampedClock(blocks, 1, tolerance=0.9)
    time_s, words = _digital_inputs(path)
    sweep = Sweep(
        from_records(packets, 1, lambda rows: rows["samples"].reshape(-1, width)[:, columns]),
        clock.stretches,
        rate_hz,
        len(columns),
        Scale(np.dtype("i2"), gain, low - gain * channels["min_digital_val"]),
        word_edges(clock.samples_of(time_s * rate_hz) / rate_hz, words),
    )
    return VoltageFile(str(path), [sweep], [names[column] for column in columns], notes)


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode("latin-1")


def _with_events(sweeps: list[Sweep], path: Path, notes: list[str]) -> list[Sweep]:
    time_s, words = _digital_inputs(path)
    # Linked processors restart their clock after a few samples, which then cannot be told from later ones.
    starts = [sweep.stretches[0].first_sample for sweep in sweeps]
    ends = [start + sweep.stretches[0].n_samples for start, sweep in zip(starts, sweeps, strict=True)]
    restarts = [index for index in range(1, len(sweeps)) if starts[index] < ends[index - 1]]
    first = max(restarts, default=0)
    if len(time_s) and sum(ends[:first]) - sum(starts[:first]) > sweeps[0].sample_rate_hz:
        notes.append("its clock restarts, so the digital inputs of the .nev file are left out")
        return sweeps
    events = word_edges(time_s, words)
    return sweeps[:first] + [replace(sweep, events=events) for sweep in sweeps[first:]]


def _digital_inputs(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Scanned in pieces: the .nev file also holds every spike's waveform, which neo would load."""
    nev = path.with_suffix(".nev")
    head: Any = np.fromfile(nev, "<u4", 6) if nev.is_file() else ()
    if len(head) < 6:
        return np.empty(0), np.empty(0, np.uint16)
    major, (header_bytes, packet_bytes, per_second) = head[2] & 0xFF, head[3:].tolist()
    stamp_bytes = 8 if major >= 3 else 4
    layout = {
        "names": ["stamp", "kind", "reason", "word"],
        "formats": [f"<u{stamp_bytes}", "<u2", "u1", "<u2"],
        "offsets": [0, stamp_bytes, stamp_bytes + 2, stamp_bytes + 4],
        "itemsize": packet_bytes,
    }
    packets = Rows(nev, np.dtype(layout), 1, header_bytes)  # type: ignore[call-overload]
    # Kind 0 is an input; bit 0 of its reason says the parallel port changed, and bit 7 the serial port.
    found = [block[(block["kind"] == 0) & (block["reason"] & 0x81 == 1)] for block in in_blocks(packets)]
    inputs = np.concatenate([np.empty(0, packets.dtype), *found])
    return inputs["stamp"] / per_second, inputs["word"]
