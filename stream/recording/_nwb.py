"""A recording as an NWB file. It states only what the run recorded: no people, subject or device."""

import uuid
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from synchroscope.stream._errors import require
from synchroscope.stream._wire import TABLES
from synchroscope.stream.recording._headers import COLUMNS
from synchroscope.stream.recording._layout import CONFIG
from synchroscope.stream.recording._reader import Recording
from synchroscope.stream.recording._trains import labels_of, spans_of, trains_of

_TABLES = {
    "isi_distance": "ISI-distance profile: constant on each segment",
    "spike_distance": "SPIKE-distance profile: linear on each segment",
    "spike_sync": "SPIKE-Synchronization of each spike",
    "causal_spike_distance": "Causal SPIKE-distance, which uses past spikes only",
    "unsorted": "Spikes that the sorter gave to no unit",
    "events": "TTL edges",
    "trigger": "Triggers that fired",
    "decision": "Every decision of a trigger rule, with its outcome",
    "gap": "Stretches that were lost, bridged, flagged or not recorded",
    "control": "Changes made while running",
}
_MEANINGS = {
    "epoch": "Number of the epoch, a stretch with no break in the stream",
    "y_start": "Value at the segment's start",
    "y_end": "Value at the segment's end",
    "n_active": "Number of trains that count",
    "train": "Index of the train within its epoch",
    "amplitude": "Peak in microvolts, NaN if unknown",
    "decided_s": "When the decision was certain, in seconds",
    "offset_s": "Seconds added to the rig's clock in this epoch, where that clock jumped back",
}
_NWB_NAMES = {"start_s": "start_time", "end_s": "stop_time", "name": "rule"}
_ON_THE_CLOCK = ("start_s", "end_s", "time_s", "decided_s")
_CHUNK_ROWS = 2**14


def write_nwb(recording: Recording, path: Path) -> None:
    pynwb = require("pynwb", "nwb", "Exporting to NWB")
    offsets_s = _offsets_s(recording)
    if recording.started:
        started = datetime.fromisoformat(recording.started)
    else:
        started = datetime.fromtimestamp((recording.path / CONFIG).stat().st_mtime).astimezone()
    nwb = pynwb.NWBFile(
        session_description=f"Synchroscope run {recording.path.name}",
        identifier=str(uuid.uuid4()),
        session_start_time=started,
        data_collection=recording.config_toml,
        notes="; ".join(
            ["Times are on the rig's clock; the start time is when recording began", *recording.notes]
        ),
        was_generated_by=[["synchroscope", recording.product_version]],
    )
    nwb.add_epoch_column("offset_s", _MEANINGS["offset_s"])
    nwb.add_epoch_column("cause", "Why the epoch began")
    for epoch in recording.epochs:
        offset_s = offsets_s[epoch["epoch"]]
        span = (float(epoch["start_s"] + offset_s), float(epoch["end_s"] + offset_s))
        nwb.add_epoch(*span, id=epoch["epoch"], offset_s=offset_s, cause=str(epoch.get("cause", "")))
    nwb.units = _units(pynwb, recording, offsets_s)
    module = nwb.create_processing_module("synchrony", "Spike-train synchrony, and what was decided from it")
    growing = {}
    subsets: dict[str, int] = {}
    for topic in recording.topics:
        prefix, _, kind = topic.rpartition("/")
        if kind not in _TABLES:
            continue
        name, description = kind, _TABLES[kind]
        if prefix:  # A subset's name is the user's text, and a table's name is a path in the file.
            name = f"subset{subsets.setdefault(prefix, len(subsets))}_{kind}"
            description += f", for the subset {prefix.partition('/')[2]}"
        if kind in TABLES:
            # Profiles have a row for each spike, so they are appended to the file in pieces.
            empty = np.empty(0, [("id", "<i8"), ("epoch", "<i4"), *TABLES[kind].descr])
            growing[topic] = name
            columns = {
                field: pynwb.H5DataIO(empty[field], maxshape=(None,), chunks=(_CHUNK_ROWS,))
                for field in empty.dtype.names or ()
            }
        elif len(table := recording.table(topic)):
            shift = np.array([offsets_s.get(epoch, 0.0) for epoch in table["epoch"]])
            columns = {"id": np.arange(len(table))}
            for field in ("epoch", *COLUMNS[kind]):
                values = table[field] + shift if field in _ON_THE_CLOCK else table[field]
                columns[field] = [str(value) for value in values] if values.dtype.kind in "UO" else values
        else:
            continue
        module.add(_table(pynwb, name, description, columns))
    with pynwb.NWBHDF5IO(str(path), "w") as io:
        io.write(nwb)
    with require("h5py", "nwb", "Exporting to NWB").File(path, "r+") as file:
        for topic, name in growing.items():
            _append(recording, topic, file[f"processing/{module.name}/{name}"], offsets_s)


def _offsets_s(recording: Recording) -> dict[int, float]:
    """NWB has one time axis, so an epoch whose clock jumped back is moved behind the one before it."""
    offsets_s = {}
    offset_s, end_s = 0.0, -np.inf
    for epoch in recording.epochs:
        offset_s = offsets_s[epoch["epoch"]] = float(max(offset_s, np.ceil(end_s - epoch["start_s"])))
        end_s = epoch["end_s"] + offset_s
    return offsets_s


def _table(pynwb: Any, name: str, description: str, columns: dict[str, Any]) -> Any:
    kind = pynwb.epoch.TimeIntervals if "start_s" in columns else pynwb.core.DynamicTable
    data = [
        pynwb.core.VectorData(
            name=_NWB_NAMES.get(field, field), description=_MEANINGS.get(field, field), data=values
        )
        for field, values in columns.items()
        if field != "id"
    ]
    ids = pynwb.core.ElementIdentifiers(name="id", data=columns["id"])
    return kind(name=name, description=description, id=ids, columns=data)


def _append(recording: Recording, topic: str, group: Any, offsets_s: dict[int, float]) -> None:
    fields = ("id", "epoch", *(TABLES[topic.rpartition("/")[2]].names or ()))
    datasets = {field: group[_NWB_NAMES.get(field, field)] for field in fields}
    for message in recording.messages([topic]):
        if message.table is None or not len(message.table):
            continue
        epoch, start = message.header["epoch"], len(datasets["id"])
        stop = start + len(message.table)
        added = {"id": np.arange(start, stop), "epoch": epoch}
        for field, dataset in datasets.items():
            values = added[field] if field in added else message.table[field]
            dataset.resize((stop,))
            dataset[start:] = values + offsets_s.get(epoch, 0.0) if field in _ON_THE_CLOCK else values


def _units(pynwb: Any, recording: Recording, offsets_s: dict[int, float]) -> Any:
    """A row for each train of each epoch, since a train's index may mean another cell in the next one."""
    ragged: dict[str, list[Any]] = {"spike_times": [], "obs_intervals": []}
    plain: dict[str, list[Any]] = {"epoch": [], "train": [], "unit_name": []}
    for epoch, trains in trains_of(recording):
        offset_s = offsets_s[epoch["epoch"]]
        ragged["spike_times"] += [train + offset_s for train in trains]
        ragged["obs_intervals"] += [np.array(spans_of(recording, epoch), float) + offset_s] * len(trains)
        plain["epoch"] += [epoch["epoch"]] * len(trains)
        plain["train"] += range(len(trains))
        plain["unit_name"] += labels_of(epoch)
    if not plain["train"]:
        return None
    columns = []
    for name, parts in ragged.items():
        values = pynwb.core.VectorData(
            name=name, description=f"{name}, in seconds", data=np.concatenate(parts)
        )
        ends = np.cumsum([len(part) for part in parts], dtype=np.uint64)
        columns += [values, pynwb.core.VectorIndex(name=f"{name}_index", data=ends, target=values)]
    columns += [
        pynwb.core.VectorData(name=name, description=_MEANINGS.get(name, name), data=values)
        for name, values in plain.items()
    ]
    description = "Trains as detected: channels, groups of channels or sorted units"
    return pynwb.misc.Units(name="units", description=description, columns=columns)
