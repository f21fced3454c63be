"""Any of neo's raw readers, for voltage and for sorted spikes."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope._intervals import Intervals
from synchroscope.stream._core.errors import UserError, require
from synchroscope.stream.files._options import FileOptions, choose_stream
from synchroscope.stream.files._spikes.names import Role
from synchroscope.stream.files._spikes.train_table import Column, TrainTable, distinct
from synchroscope.stream.files._voltage.file import VoltageFile
from synchroscope.stream.files._voltage.sweep import SPIKE_BAND_HZ, Scale, Stretch, Sweep, no_gaps, uv_per

_SPIKES = "spikes"
_RATINGS = {"0": "unsorted", "255": "noise"}  # By the number after the channel, as in ch4#0.


def open_with_neo(path: Path, options: FileOptions, reader_name: str) -> VoltageFile | TrainTable:
    rawio = require("neo.rawio", "files", f"Reading {path.suffix} files")
    arguments = {"progress_bar": False} if reader_name == "PlexonRawIO" else {}
    reader = getattr(rawio, reader_name)(str(path), **arguments)
    close = getattr(reader, "__del__", None)  # neo closes its files only there, and it may run twice.
    opened = None
    try:
        opened = of_reader(reader, str(path), options, close)
    finally:
        if close and not isinstance(opened, VoltageFile):
            close()
    return opened


def of_reader(
    reader: Any, name: str, options: FileOptions, close: Callable[[], None] | None = None
) -> VoltageFile | TrainTable:
    if not reader.is_header_parsed:
        reader.parse_header()
    notes: list[str] = []
    streams, channels = _streams(reader), reader.header["signal_channels"]
    # An electrode is the fastest, in the finest unit; a channel in volts beside it is a trigger or a monitor.
    firsts = {stream: channels[rows[0]] for stream, rows in streams.items()}
    ranks = {s: (c["sampling_rate"], -uv) for s, c in firsts.items() if (uv := uv_per(str(c["units"])))}
    obvious = [stream for stream in ranks if ranks[stream] == max(ranks.values())]
    names = list(streams)
    if reader.spike_channels_count():
        names.append(_SPIKES)
        obvious = [*(stream for stream in obvious if ranks[stream][0] > SPIKE_BAND_HZ), _SPIKES]
    stream = names[choose_stream(names, obvious, options.stream, notes)]
    if stream == _SPIKES:
        return _sorted_spikes(reader, notes)
    if type(reader).__name__ not in ("AxonRawIO", "AxonIO"):  # An ABF sweep has none.
        notes.append(no_gaps("neo"))
    rows = streams[stream]
    return VoltageFile(name, sweeps_of(reader, rows, notes), channels["name"][rows].tolist(), notes, close)


def sweeps_of(reader: Any, rows: Sequence[int], notes: list[str]) -> list[Sweep]:
    """One for each segment, of these rows of `signal_channels`, which share a rate and a length."""
    channels, ids = reader.header["signal_channels"], reader.header["signal_streams"]["id"].tolist()
    wanted: dict[int, list[int]] = {}
    for row in rows:
        own = channels["stream_id"][row]
        wanted.setdefault(ids.index(own), []).append(int((channels["stream_id"][:row] == own).sum()))

    def read(block: int, segment: int, start: int, stop: int) -> NDArray[Any]:
        parts = [reader.get_analogsignal_chunk(block, segment, start, stop, *own) for own in wanted.items()]
        return np.asarray(parts[0]) if len(parts) == 1 else np.hstack(parts)

    stream = next(iter(wanted))
    scale, rate_hz = _scale(channels[list(rows)], notes), float(reader.get_signal_sampling_rate(stream))
    sweeps = []
    for segment in _segments(reader):
        first_sample = round(reader.get_signal_t_start(*segment, stream) * rate_hz)
        stretch = Stretch(first_sample, int(reader.get_signal_size(*segment, stream)))
        sweeps.append(Sweep(partial(read, *segment), [stretch], rate_hz, len(rows), scale))
    return sweeps


def _segments(reader: Any) -> list[tuple[int, int]]:
    return [
        (block, own) for block in range(reader.block_count()) for own in range(reader.segment_count(block))
    ]


def _streams(reader: Any) -> dict[str, list[int]]:
    """The rows of `signal_channels` with one unit and clock. Some readers make each a stream."""
    channels, listed = reader.header["signal_channels"], reader.header["signal_streams"]
    groups: dict[tuple[Any, ...], list[int]] = {}
    for stream, (name, own_id) in enumerate(listed[["name", "id"]].tolist()):
        rows = np.flatnonzero(channels["stream_id"] == own_id).tolist()
        clock = [
            (reader.get_signal_t_start(*segment, stream), reader.get_signal_size(*segment, stream))
            for segment in _segments(reader)
        ]
        for row in rows:
            shown = (
                "" if len(listed) == 1 else name if len(rows) > 1 else f"{channels['sampling_rate'][row]:g}Hz"
            )
            own = (f"{shown} {channels['units'][row]}".strip(), channels["dtype"][row], *clock)
            groups.setdefault(own, []).append(row)
    return dict(zip(distinct([own[0] for own in groups]), groups.values(), strict=True))


def _scale(channels: Any, notes: list[str]) -> Scale:
    units = [str(unit) for unit in channels["units"]]
    if other := sorted({unit for unit in units if uv_per(unit) is None}):
        notes.append(f"amplitudes are in {', '.join(filter(None, other)) or 'unknown units'}, not microvolts")
    factors = np.array([uv_per(unit) or 1.0 for unit in units])
    return Scale(np.dtype(channels["dtype"][0]), channels["gain"] * factors, channels["offset"] * factors)


def _sorted_spikes(reader: Any, notes: list[str]) -> TrainTable:
    names, ids = (reader.header["spike_channels"][field].tolist() for field in ("name", "id"))
    # NeuroExplorer keeps a unit's waveforms, with its times again, in a second variable.
    units = [
        i
        for i, name in enumerate(names)
        if not name.endswith(("_wf", "_template")) or name.rpartition("_")[0] not in names
    ]
    labels = distinct([(names if len(set(names)) == len(names) else ids)[unit] for unit in units])
    segments = _segments(reader)
    times = []
    observed: list[Intervals] = []
    for segment in segments:
        own = [
            np.asarray(reader.rescale_spike_timestamp(reader.get_spike_timestamps(*segment, unit), "float64"))
            for unit in units
        ]
        every = np.concatenate(own)
        start_s = float(every.min(initial=reader.segment_t_start(*segment)))
        end_s = float(every.max(initial=reader.segment_t_stop(*segment)))
        times += own
        observed += [((start_s, end_s),)] * len(units)
    if not any(map(len, times)):
        raise UserError("it holds no spikes")
    columns = [Column("segment", Role.TRIAL, [str(n) for n in range(len(segments)) for _ in units])]
    if all("#" in label for label in labels):
        ratings = [_RATINGS.get(label.rpartition("#")[2], "good") for label in labels]
        columns.append(Column("its unit number", Role.QUALITY, ratings * len(segments)))
        if "unsorted" in ratings:
            notes.append("unit 0 of a channel holds its unsorted spikes; --clusters good leaves those out")
    origin = f"the units that neo's {type(reader).__name__} lists"
    return TrainTable(times, labels * len(segments), 1.0, origin, notes, columns, observed)
