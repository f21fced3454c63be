"""A recording as an NWB file. It states only what the run recorded."""

import json
import math
import re
import tomllib
import uuid
from collections.abc import Collection, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.measures._catalog import MEASURES
from synchroscope.stream._core.errors import require
from synchroscope.stream.recording._deliveries import decisions_with_fates
from synchroscope.stream.recording._folder import epoch_of
from synchroscope.stream.recording._reader import (
    UNOBSERVED,
    Recording,
    epochs_of,
    is_plate,
    named_messages,
    trains_of,
    well_spans_of,
    wells_and_spans_of,
)
from synchroscope.stream.recording._tables import TopicColumns, columns_of, header_cells

# Every other topic is a table of the module. These have a place of their own, or are about the engine itself.
_NOT_TABLES = frozenset({"spikes", "epoch", "closed", "end", "block", "status", "subscribers", "voltage"})
_ROUNDING_S = 1e-6  # No more than one sample at any rate.
_SAMPLE_OF_SPIKE_INPUT_S = 1 / 30_000  # It states no rate, so the usual one stands in.
# How NWB says "not known", where it asks for a value.
_ANY_AGE, _UNKNOWN_SEX = "P0D/", "U"
_DESCRIPTIONS = {
    **{name: measure.description for name, measure in MEASURES.items()},
    "unsorted": "Spikes that the sorter gave to no unit",
    "events": "TTL edges",
    "signal": "Values of signals such as speed, each under its name",
    "proposal": "Stimuli that another program proposed",
    "trigger": "Triggers that fired",
    "decision": "Every decision of a trigger rule, with its outcome",
    "delivery": "What each output reported for each trigger",
    "volley": "The value that the volley of each decision finally reached",
    "rule_value": "The value that each rule compares with its level",
    "gap": "Stretches that were lost, bridged, flagged, blanked or not recorded",
    "control": "Changes made while running",
    "selection": "Changes of one well's trains, by exclude or include",
    "notice": "Warnings",
    "chance": "Each measure beside the level that chance gives",
    "health": "The rate, size and contamination of each train, every few seconds",
    "features": "Time bins, each with a value for each train",
}
_MEANINGS = {
    "epoch": "Number of the epoch, a stretch with no break in the stream",
    "y_start": "Value at the segment's start",
    "y_end": "Value at the segment's end",
    "n_active": "Number of trains that count",
    "train": "Index of the train within its epoch",
    "well": "Name of the well; empty for the whole plate, or with no plate",
    "amplitude": "Peak in microvolts, NaN if unknown",
    "decided_s": "When the decision was certain, in seconds",
    "came_s": "How far the data had been judged when the value came, in seconds",
    "fate": "What the outputs reported of a trigger, or else the decision's outcome",
    "stimulated": "Whether a trigger left in time through every output",
    "offset_s": "Seconds added to the rig's clock in this epoch, where that clock jumped back",
}
_NWB_NAMES = {"start_s": "start_time", "end_s": "stop_time", "name": "rule"}
_ON_THE_CLOCK = ("start_s", "end_s", "time_s", "decided_s", "came_s")
_CHUNK_ROWS = 2**14

_Offsets = Mapping[int, float]
"""Seconds to add to the times of each epoch."""


def write_nwb(recording: Recording, path: Path) -> None:
    pynwb = require("pynwb", "nwb", "Exporting to NWB")
    offsets_s = _offsets_s(recording)
    if recording.started:
        started = datetime.fromisoformat(recording.started)
    else:
        started = datetime.fromtimestamp(
            min(file.stat().st_mtime for file in recording.path.iterdir())
        ).astimezone()
    nwb = pynwb.NWBFile(
        **_session_fields(pynwb, recording),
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
    for epoch in epochs_of(recording):
        offset_s = offsets_s[epoch.epoch]
        span = (epoch.start_s + offset_s, epoch.end_s + offset_s)
        nwb.add_epoch(*span, id=epoch.epoch, offset_s=offset_s, cause=epoch.cause)
    nwb.units = _units(pynwb, recording, offsets_s)
    module = nwb.create_processing_module("synchrony", "Spike-train synchrony, and what was decided from it")
    tables = _topic_tables(recording, offsets_s)
    for table in tables:
        if (built := table.build(pynwb)) is not None:
            module.add(built)
    _add_experiment(pynwb, nwb, recording, offsets_s)
    with pynwb.NWBHDF5IO(str(path), "w") as io:
        io.write(nwb)
    with require("h5py", "nwb", "Exporting to NWB").File(path, "r+") as file:
        for table in tables:
            table.append(file[f"processing/{module.name}"])


def _topic_tables(recording: Recording, offsets_s: _Offsets) -> "list[_TopicTable]":
    tables = []
    subsets: dict[str, int] = {}
    for topic in recording.topics:
        prefix, _, name = topic.rpartition("/")
        if topic not in _NOT_TABLES and name.isidentifier():
            if prefix:  # A subset's name is the user's text, and a table's name is a path in the file.
                name = f"subset{subsets.setdefault(prefix, len(subsets))}_{name}"
            tables.append(_TopicTable(recording, topic, name, offsets_s))
    return tables


def _offsets_s(recording: Recording) -> _Offsets:
    """NWB has one time axis, so an epoch whose clock jumped back is moved behind the one before it."""
    offsets_s = {}
    offset_s, end_s = 0.0, -math.inf
    for epoch in epochs_of(recording):
        offset_s += math.ceil(max(0.0, end_s - epoch.start_s - _ROUNDING_S))
        offsets_s[epoch.epoch], end_s = offset_s, epoch.end_s
    return offsets_s


def _units(pynwb: Any, recording: Recording, offsets_s: _Offsets) -> Any:
    """A row for each train of each epoch, since a train's index may mean another cell in the next one."""
    ragged: dict[str, list[Any]] = {"spike_times": [], "obs_intervals": []}
    plain: dict[str, list[Any]] = {"epoch": [], "train": [], "unit_name": []}
    plain |= {"well": []} if is_plate(recording) else {}
    for epoch, trains in trains_of(recording):
        offset_s = offsets_s[epoch.epoch]
        ragged["spike_times"] += [train + offset_s for train in trains]
        wells, spans_s = wells_and_spans_of(recording, epoch)
        ragged["obs_intervals"] += [np.array(own, float).reshape(-1, 2) + offset_s for own in spans_s]
        plain.get("well", []).extend(_storable(np.array(wells, object)))
        plain["epoch"] += [epoch.epoch] * len(trains)
        plain["train"] += range(len(trains))
        plain["unit_name"] += epoch.labels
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
    rates_hz = [epoch.sample_rate_hz for epoch in epochs_of(recording)]
    resolution_s = 1 / min(filter(None, rates_hz)) if any(rates_hz) else None  # Spike input states no rate.
    return pynwb.misc.Units(name="units", description=description, columns=columns, resolution=resolution_s)


def _session_fields(pynwb: Any, recording: Recording) -> dict[str, Any]:
    """The arguments of the file that follow from `[session]`. Nothing that it leaves out is made up."""
    session = tomllib.loads(recording.config_toml).get("session", {})
    subject = None
    if session.get("subject"):
        subject = pynwb.file.Subject(
            subject_id=session["subject"],
            species=session.get("species") or None,
            sex=session.get("sex") or _UNKNOWN_SEX,
            age=session.get("age") or _ANY_AGE,
        )
    return {
        "session_description": session.get("description") or f"Synchroscope run {recording.path.name}",
        "experiment_description": session.get("description") or None,
        "experimenter": session.get("experimenter") or None,
        "institution": session.get("institution") or None,
        "subject": subject,
    }


def _add_experiment(pynwb: Any, nwb: Any, recording: Recording, offsets_s: _Offsets) -> None:
    def rows(topic: str, column: str = "", among: tuple[str, ...] = ()) -> dict[str, NDArray[Any]]:
        table = recording.table(topic)
        table = table[np.isin(table[column], among)] if column else table
        return _on_one_axis({name: table[name] for name in table.dtype.names or ()}, offsets_s)

    if len((decisions := rows("decision"))["epoch"]):
        description = "One for each decision of a rule, from its cause to the moment it was certain"
        trials = _trials(recording, decisions, rows("delivery"))
        nwb.trials = _make_table(pynwb, "trials", description, trials)
    last = epochs_of(recording)[-1]
    if len((blocks := _blocks(rows("block"), last.end_s + offsets_s[last.epoch]))["block"]):
        nwb.add_time_intervals(
            _make_table(pynwb, "blocks", "The blocks of the schedule, as they ran", blocks)
        )
    gaps = rows("gap", "cause", UNOBSERVED)
    if (is_of_all := gaps.get("well", np.full(len(gaps["epoch"]), "")) == "").any():
        columns = {name: gaps[name][is_of_all] for name in ("start_s", "end_s", "cause")}
        nwb.invalid_times = _make_table(
            pynwb, "invalid_times", "Time that is unobserved, not silent", columns
        )
    if observed := sorted(
        (start_s + offsets_s[epoch.epoch], end_s + offsets_s[epoch.epoch], epoch.epoch, own.well)
        for epoch in epochs_of(recording)
        for own in well_spans_of(recording, epoch)
        for start_s, end_s in own.spans_s
    ):
        columns = dict(
            zip(
                ("start_s", "end_s", "epoch", "well"), map(np.array, zip(*observed, strict=True)), strict=True
            )
        )
        nwb.add_time_intervals(_make_table(pynwb, "wells", "When each well was observed", columns))
    if len((notes := rows("control", "command", ("note",)))["epoch"]):
        columns = {name: notes[name] for name in ("epoch", "time_s", "text")}
        nwb.processing["synchrony"].add(_make_table(pynwb, "notes", "The operator's notes", columns))


def _trials(
    recording: Recording, decisions: dict[str, NDArray[Any]], deliveries: dict[str, NDArray[Any]]
) -> dict[str, NDArray[Any]]:
    results: dict[int, list[str]] = {}
    for seq, output, result in zip(
        *(deliveries[key] for key in ("trigger_seq", "output", "result")), strict=True
    ):
        results.setdefault(int(seq), []).append(f"{output}: {result}")
    seqs = decisions.get("trigger_seq", np.full(len(decisions["epoch"]), np.nan)).tolist()
    fates = [message.header for message in decisions_with_fates(recording)]
    samples_s = {own.epoch: 1 / own.sample_rate_hz for own in epochs_of(recording) if own.sample_rate_hz}
    shortest_s = [samples_s.get(epoch, _SAMPLE_OF_SPIKE_INPUT_S) for epoch in decisions["epoch"].tolist()]
    columns: dict[str, NDArray[Any]] = {
        "start_s": decisions["time_s"],
        "end_s": np.maximum(decisions["decided_s"], np.nextafter(decisions["time_s"] + shortest_s, math.inf)),
        **{name: decisions[name] for name in ("epoch", "name", "outcome", "block", "level", "value")},
        "delivery": np.array([", ".join(results.get(seq, ())) for seq in seqs]),
        **{name: np.array([own[name] for own in fates]) for name in ("fate", "stimulated")},
        **{name: decisions[name] for name in ("treatment", "waited_s") if name in decisions},
        **({"well": decisions["well"]} if is_plate(recording) else {}),
    }
    order = np.argsort(columns["start_s"], kind="stable")
    return {name: values[order] for name, values in columns.items()}


def _blocks(changes: dict[str, NDArray[Any]], end_s: float) -> dict[str, NDArray[Any]]:
    """Each lasts until the next change, or until the data ends."""
    ends_s = np.append(changes["time_s"], end_s)[1:]
    columns = {
        "start_s": changes["time_s"],
        "end_s": ends_s,
        "block": changes["name"],
        "mode": changes["mode"],
    }
    return {name: values[changes["name"] != ""] for name, values in columns.items()}


def _on_one_axis(columns: Mapping[str, NDArray[Any]], offsets_s: _Offsets) -> dict[str, NDArray[Any]]:
    shift = np.array([offsets_s.get(epoch, 0.0) for epoch in columns["epoch"].tolist()])
    return {name: values + shift if name in _ON_THE_CLOCK else values for name, values in columns.items()}


def _make_table(
    pynwb: Any, name: str, description: str, columns: Mapping[str, Any], ragged: list[Any] | None = None
) -> Any:
    """Time intervals if the rows have a start and an end. A column `id` is optional."""
    names = _column_names(columns)
    data = [
        pynwb.core.VectorData(
            name=names[field],
            description=_MEANINGS.get(field, field).replace("\0", ""),
            data=_storable(values),
        )
        for field, values in columns.items()
        if field != "id"
    ]
    ids = pynwb.core.ElementIdentifiers(name="id", data=columns.get("id", np.arange(len(data[0]))))
    kind = pynwb.epoch.TimeIntervals if {"start_s", "end_s"} <= set(columns) else pynwb.core.DynamicTable
    return kind(name=name, description=description, id=ids, columns=[*data, *(ragged or ())])


def _column_names(fields: Collection[str]) -> dict[str, str]:
    """A field can end in a rule's name, which is the user's text. Its column's description keeps that.

    NWB reads some characters as parts of a path, and `x_index` as the index of the column `x`.
    """
    names: dict[str, str] = {}
    for field in fields:
        name = re.sub(r"[/:\\\0]", "_", _NWB_NAMES.get(field, field))
        while name.endswith("_index") or name in names.values() or (name != field and name in fields):
            name += "_"
        names[field] = name
    return names


def _storable(values: Any) -> Any:
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "UO":
        return values
    texts = [value if isinstance(value, str | None) else json.dumps(value) for value in values.tolist()]
    return [(text or "").replace("\0", "") for text in texts]  # HDF5 ends a text at a zero byte.


class _TopicTable:
    """Tables with a row for each spike or train are too large for memory: `append` fills them in later."""

    def __init__(self, recording: Recording, topic: str, name: str, offsets_s: _Offsets) -> None:
        self.name = name
        self._recording, self._topic, self._offsets_s = recording, topic, offsets_s
        self._layout: TopicColumns = columns_of(topic, named_messages(recording, topic))
        fields = self._layout.fields
        self._late: dict[str, np.dtype[Any]] = {}
        if self._layout.is_by_train:
            self._late = {field: kind for field, kind in fields.items() if field != "train"}
        elif fields and not self._layout.keys:
            self._late = {"id": np.dtype("<i8"), "epoch": np.dtype("<i4"), **fields}

    def build(self, pynwb: Any) -> Any:
        """None for a topic with no rows."""
        prefix, _, kind = self._topic.rpartition("/")
        description = _DESCRIPTIONS.get(kind, f"The topic {kind}")
        description += f", for the subset {prefix.partition('/')[2]}" if prefix else ""
        empty = {
            field: pynwb.H5DataIO(np.empty(0, dtype), maxshape=(None,), chunks=(_CHUNK_ROWS,))
            for field, dtype in self._late.items()
        }
        if self._layout.is_by_train:
            return _make_table(pynwb, self.name, description, *self._by_message(pynwb, empty))
        if empty:
            return _make_table(pynwb, self.name, description, empty)
        table = self._recording.table(self._topic)
        columns = _on_one_axis({name: table[name] for name in table.dtype.names or ()}, self._offsets_s)
        return _make_table(pynwb, self.name, description, columns) if len(table) else None

    def _by_message(self, pynwb: Any, empty: dict[str, Any]) -> tuple[dict[str, Any], list[Any]]:
        """A row for each message, in which each field is a list with an entry for each train."""
        rows, epochs, lengths = [], [], []
        for message in named_messages(self._recording, self._topic):
            rows.append(header_cells(message))
            epochs.append(epoch_of(message))
            lengths.append(0 if message.table is None else len(message.table))
        ragged = []
        for field, data in empty.items():
            values = pynwb.core.VectorData(name=field, description=f"{field} of each train", data=data)
            ends = np.cumsum(lengths, dtype=np.uint64)
            ragged += [values, pynwb.core.VectorIndex(name=f"{field}_index", data=ends, target=values)]
        columns = {"epoch": np.array(epochs), **self._layout.header_columns(rows)}
        return _on_one_axis(columns, self._offsets_s), ragged

    def append(self, module: Any) -> None:
        """To the h5py group of the module that holds the table."""
        datasets = {field: module[self.name][_NWB_NAMES.get(field, field)] for field in self._late}
        start = 0
        for message in named_messages(self._recording, self._topic) if datasets else ():
            if message.table is None or not len(message.table):
                continue
            epoch, stop = epoch_of(message), start + len(message.table)
            added: dict[str, Any] = {"id": np.arange(start, stop), "epoch": epoch}
            for field, dataset in datasets.items():
                values = added[field] if field in added else self._layout.field(message.table, field)
                values = values.astype(object) if field == "well" else values
                dataset.resize((stop,))
                dataset[start:] = (
                    values + self._offsets_s.get(epoch, 0.0) if field in _ON_THE_CLOCK else values
                )
            start = stop
