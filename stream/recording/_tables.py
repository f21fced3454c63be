"""The messages of one topic as one table, whatever the topic."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, get_args

import msgspec
import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import HEADERS
from synchroscope.stream._wire.well_view import WELL
from synchroscope.stream.recording._folder import epoch_of


def _types(topic: str, *names: str) -> dict[str, type]:
    """The type of each of these keys of a topic's header, or else of each key that it must have."""
    fields = {field.name: field for field in msgspec.structs.fields(HEADERS[topic])}
    types = {}
    for name in names or [name for name, field in fields.items() if field.required]:
        first = (*get_args(fields[name].type), fields[name].type)[0]  # Of a union, or of a Literal.
        types[name] = first if isinstance(first, type) else type(first)
    return types


# These columns come first, and are there even in a run that has no such message. A topic needs no entry.
COLUMNS = {
    **{topic: _types(topic) for topic in ("closed", "volley", "subscribers", "status")},
    "epoch": _types("epoch", "start_s", "cause", "n_trains"),
    "end": _types("end", "end_s"),
    "gap": _types("gap") | _types("gap", "lost_samples"),
    "trigger": _types("trigger") | _types("trigger", "seq"),
    "decision": _types("decision") | _types("decision", "level", "block"),
    "proposal": _types("proposal"),
    "delivery": _types("delivery", "name", "trigger_seq", "time_s", "output", "result"),
    "block": _types("block", "name", "mode", "time_s", "duration_s"),
    "chance": _types("chance", "start_s", "end_s", "subset"),
    "control": _types("control", "command", "name", "value", "time_s", "sample"),
    "notice": _types("notice", "text", "time_s"),
}

_TEXT: dict[str, type] = {"treatment": str, WELL: str}  # Also in a run that has none.
_ENVELOPE = frozenset({"v", "seq", "fields"})
_PROGRESS = _ENVELOPE | {"epoch", "from_s", "until_s", "frontier_s"}
_REPEATS_ITS_EPOCH = "spikes"
_KEYED_BY_USERS = ("epoch", "closed", "status")  # Their nested keys are names of subsets, wells and outputs.
_LAST = (WELL, "wells", "well_states")  # So that the columns of earlier releases keep their places.


def own_header(message: Message) -> dict[str, Any]:
    """What the header of a table says about its rows, as the name of the rule whose values they are."""
    if message.topic == _REPEATS_ITS_EPOCH:
        return {}
    return {key: value for key, value in message.header.items() if key not in _PROGRESS}


def header_cells(message: Message) -> dict[str, Any]:
    """The header's part of a row. A nested value such as `spike_sync.mean` becomes `spike_sync_mean`."""
    if message.table is not None:
        return _flattened(own_header(message))
    known = COLUMNS.get(message.topic, ())
    cells = {key: value for key, value in message.header.items() if key in known or key not in _ENVELOPE}
    return cells if message.topic in _KEYED_BY_USERS else _flattened(cells)


def _flattened(header: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    cells = {}
    for key, value in header.items():
        cells.update(
            _flattened(value, f"{prefix}{key}_") if isinstance(value, dict) else {prefix + key: value}
        )
    return cells


class TopicColumns(NamedTuple):
    """The columns of a topic: the `fields` of its tables, which may be none, and the `keys` of its headers.

    A table with no time of its own has a row for each train, and so `is_by_train`.
    """

    fields: dict[str, np.dtype[Any]]
    keys: dict[str, type | None]
    is_by_train: bool

    def field(self, table: NDArray[np.void], name: str) -> NDArray[Any]:
        """Missing in this table, as after a change from voltage to spikes, it is NaN."""
        if name in (table.dtype.names or ()):
            return table[name]
        if name == "train" and self.is_by_train:
            return np.arange(len(table), dtype=self.fields[name])
        return np.full(len(table), math.nan, self.fields[name])

    def header_columns(self, rows: Sequence[Mapping[str, Any]]) -> dict[str, NDArray[Any]]:
        """Null is NaN among numbers and empty among text; lists stay Python objects."""
        return {key: _column([row.get(key) for row in rows], usual) for key, usual in self.keys.items()}


def columns_of(
    topic: str, messages: Iterable[Message], usual: np.dtype[np.void] | None = None
) -> TopicColumns:
    """`usual` is the row type to assume if there is no message."""
    dtypes: dict[np.dtype[np.void], None] = {}
    keys: dict[str, None] = {}
    nested: set[str] = set()
    for message in messages:
        cells = header_cells(message)
        keys.update(dict.fromkeys(cells))
        nested.update(key for key in message.header if key not in cells)
        if message.table is not None:
            dtypes[message.table.dtype] = None
    if usual is not None and not dtypes:
        dtypes[usual] = None
    fields = {name: dtype[name] for dtype in dtypes for name in dtype.names or ()}
    for name, kind in fields.items():
        if any(name not in (dtype.names or ()) for dtype in dtypes):
            fields[name] = np.promote_types(kind, np.float32)
    is_by_train = bool(fields) and not {"time_s", "start_s", "train"} & set(fields)
    if is_by_train:
        fields = {"train": np.dtype("<i4"), **fields}
    known = {} if fields else {"epoch": int} | COLUMNS.get(topic, {})
    # A key that is null in one header and nested in the next has only its nested columns.
    found = {
        key: _TEXT.get(key)
        for key in sorted(keys, key=_LAST.__contains__)
        if key not in known and key not in nested and key not in fields
    }
    return TopicColumns(fields, {**known, **found}, is_by_train)


def whole_table(topic: str, messages: Sequence[Message], usual: np.dtype[np.void] | None) -> NDArray[np.void]:
    """A row for each row of the messages' tables, or for each message if the topic is all header."""
    layout = columns_of(topic, messages, usual)
    columns = layout.header_columns([header_cells(message) for message in messages])
    if layout.fields:
        tables = [message.table for message in messages if message.table is not None]
        lengths = np.array([len(table) for table in tables], np.int64)
        epochs = np.array([epoch_of(message) for message in messages], "<i4")
        columns = {
            "epoch": epochs.repeat(lengths),
            **{
                name: np.concatenate([np.empty(0, kind), *(layout.field(table, name) for table in tables)])
                for name, kind in layout.fields.items()
            },
            **{key: column.repeat(lengths) for key, column in columns.items()},
        }
    table = np.empty(len(columns["epoch"]), [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        table[name] = column
    return table


def _column(values: list[Any], usual: type | None) -> NDArray[Any]:
    kinds = {type(value) for value in values if value is not None} or {usual or float}
    if kinds == {str}:
        return np.array([value or "" for value in values], str)
    if kinds in ({int}, {bool}) and usual is not float and None not in values:
        return np.array(values, np.int64 if int in kinds else np.bool_)
    if kinds <= {int, float, bool}:
        return np.array([math.nan if value is None else value for value in values], np.float64)
    return np.fromiter(values, object, len(values))
