"""A recorded run as a file: its raw voltage, or the spikes of one epoch."""

from pathlib import Path
from typing import Any

from msgspec.structs import replace

from synchroscope.stream._errors import UserError
from synchroscope.stream._items import Events
from synchroscope.stream._wire import VOLTAGE_DTYPES
from synchroscope.stream.files._options import FileOptions, choose_epoch, choose_stream
from synchroscope.stream.files._rows import Rows
from synchroscope.stream.files._spikes import SpikeFile, from_trains
from synchroscope.stream.files._sweep import Scale, Stretch, Sweep
from synchroscope.stream.files._voltage import VoltageFile
from synchroscope.stream.recording import Recording, open_recording
from synchroscope.stream.recording._layout import VOLTAGE
from synchroscope.stream.recording._trains import labels_of, spans_of, trains_of

_FORMAT_KEYS = ("sample_rate_hz", "n_channels", "dtype", "uv_per_unit")


def open_run(path: Path, options: FileOptions) -> VoltageFile | SpikeFile:
    recording = open_recording(path)
    notes = list(recording.notes)
    streams = ["voltage", "spikes"] if "voltage" in recording.topics else ["spikes"]
    if options.stream == "voltage" and "voltage" not in streams:
        raise UserError("this run has no raw voltage; set raw = true under [record] to keep it")
    if streams[choose_stream(streams, streams[:1], options.stream, notes)] == "voltage":
        return _voltage(recording, options.epoch, notes)
    if not recording.epochs:
        raise UserError("this run received no data")
    epoch = recording.epochs[choose_epoch([str(epoch["epoch"]) for epoch in recording.epochs], options.epoch)]
    spans = spans_of(recording, epoch)
    start_s, end_s = max(spans, key=lambda span: span[1] - span[0])
    if len(spans) > 1:
        notes.append(f"read the longest stretch that was recorded whole, {start_s:.3f} s to {end_s:.3f} s")
    trains = next(trains for own, trains in trains_of(recording) if own is epoch)
    trains = [train[(start_s <= train) & (train <= end_s)] for train in trains]
    file = from_trains(trains, labels_of(epoch), 1.0, notes, (start_s, end_s))
    return replace(file, channels=epoch.get("train_channels"))


def _voltage(recording: Recording, wanted: int | None, notes: list[str]) -> VoltageFile:
    groups: list[list[dict[str, Any]]] = []
    for message in recording.messages(["voltage"]):
        if groups and _continues(groups[-1][-1], message.header):
            groups[-1].append(message.header)
        else:
            groups.append([message.header])
    if wanted is not None:
        choose_epoch(list(dict.fromkeys(str(entry["epoch"]) for group in groups for entry in group)), wanted)
        groups = [
            kept for group in groups if (kept := [entry for entry in group if entry["epoch"] == wanted])
        ]
    return VoltageFile(str(recording.path), [_sweep(recording, group) for group in groups], None, notes)


def _continues(before: dict[str, Any], after: dict[str, Any]) -> bool:
    """A forward gap stays a gap, so that the pipeline makes of it what the engine did."""
    same_clock = (
        before["epoch"] == after["epoch"]
        or after["first_sample"] > before["first_sample"] + before["n_samples"]
    )
    return bool(same_clock) and all(before[key] == after[key] for key in _FORMAT_KEYS)


def _sweep(recording: Recording, index: list[dict[str, Any]]) -> Sweep:
    rate_hz, n_channels, dtype, uv_per_unit = (index[0][key] for key in _FORMAT_KEYS)
    rows = Rows(recording.path / VOLTAGE, VOLTAGE_DTYPES[dtype], n_channels, index[0]["offset_bytes"])
    stretches: list[Stretch] = []
    for entry in index:
        offset = (entry["offset_bytes"] - index[0]["offset_bytes"]) // (n_channels * rows.dtype.itemsize)
        stretch = Stretch(
            entry["first_sample"], max(0, min(entry["n_samples"], rows.n_rows - offset)), offset
        )
        if stretches and stretches[-1].first_sample + stretches[-1].n_samples == stretch.first_sample:
            last = stretches.pop()
            stretch = Stretch(last.first_sample, last.n_samples + stretch.n_samples, last.offset)
        stretches.append(stretch)
    scale = Scale(rows.dtype)
    scale.uv_per_unit = uv_per_unit  # Floats too come back as they were sent.
    edges = recording.table("events")
    edges = edges[(index[0]["epoch"] <= edges["epoch"]) & (edges["epoch"] <= index[-1]["epoch"])]
    return Sweep(
        rows,
        stretches,
        float(rate_hz),
        n_channels,
        scale,
        Events(edges["time_s"], edges["line"], edges["state"]),
    )
