"""The streams: one Arrow IPC stream a topic, one record batch a message.

A batch carries its header, its place in the run, its topic, its type of row and a checksum. So it is read
with no help from the rest of its file, and the spikes are never separated from their watermark.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from synchroscope.stream._wire.format import Message
from synchroscope.stream.recording._checksum import BLANK, fill_in, pieces
from synchroscope.stream.recording._folder import Record, encode_json

DAMAGE = (pa.ArrowException, OSError, EOFError, ValueError, LookupError, TypeError, MemoryError)
_Fields = tuple[tuple[str, str], ...]
_Batch = tuple[tuple[str, _Fields | None], int, bytes]
"""Its topic and type of row, its number within the topic, and its bytes."""

_BLOCK_BYTES = 2**18
_NUMPY_TYPES = {pa.from_numpy_dtype(np.dtype(code)): code for code in "?bhiqBHIQefd"}
_decode_json = msgspec.json.Decoder(dict[str, Any]).decode
_decode_label = msgspec.json.Decoder(tuple[str, int, _Fields | None]).decode


def encode(topic: str, records: Sequence[Record], *, with_schema: bool) -> memoryview:
    """Return the bytes to append to the topic's stream. It has no end mark, which Arrow allows."""
    table = records[0].message.table
    fields = (
        None if table is None else tuple((name, table.dtype[name].str) for name in table.dtype.names or ())
    )
    schema, serialized = _schema(topic, fields)
    sink, edges = pa.BufferOutputStream(), [0, len(serialized)]
    with pa.ipc.new_stream(sink, schema) as writer:
        for record in records:
            batch, metadata = _batch(record, schema)
            metadata["checksum"] = BLANK + encode_json((topic, record.number, fields))
            writer.write_batch(batch, custom_metadata=metadata)
            edges.append(sink.tell())
    data, edges = bytearray(sink.getvalue()), edges[not with_schema :]
    view = memoryview(data)
    for start, end in itertools.pairwise(edges):
        fill_in(view[start:end], data.index(BLANK, start) - start)
    return view[edges[0] : edges[-1]]


@lru_cache(maxsize=256)
def _schema(topic: str, fields: _Fields | None) -> tuple[Any, bytes]:
    """Also as the bytes that begin a stream."""
    own = [(name, pa.from_numpy_dtype(np.dtype(code))) for name, code in fields or ()]
    columns = [("epoch", pa.int32()), *(own if fields is not None else [("header", pa.string())])]
    schema = pa.schema(columns, {"topic": topic, "checksum": BLANK})
    return schema, schema.serialize().to_pybytes()


def _batch(record: Record, schema: Any) -> tuple[Any, dict[str, Any]]:
    table = record.message.table
    header = encode_json(record.message.header)
    metadata: dict[str, Any] = {"order": str(record.order)}
    columns = [_column(np.full(1 if table is None else len(table), record.epoch, "<i4"))]
    if table is None:
        offsets = pa.py_buffer(np.array([0, len(header)], "<i4"))
        columns.append(pa.Array.from_buffers(pa.string(), 1, [None, offsets, pa.py_buffer(header)]))
    else:
        metadata["header"] = header
        columns += [_column(table[name]) for name in table.dtype.names or ()]
    return pa.RecordBatch.from_arrays(columns, schema=schema), metadata


def _column(values: NDArray[Any]) -> Any:
    # pa.array would import pandas where it is installed, holding up the loop for a good part of a second.
    data = np.packbits(values, bitorder="little") if values.dtype == bool else values.copy()
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(data)])


def read_records(path: Path, size: int) -> Iterator[Record | None]:
    """The intact messages in the first `size` bytes of a stream, and None for each damaged stretch."""
    for kind, group in itertools.groupby(_labelled(path, size), key=lambda own: own[0] if own else None):
        if kind is None:
            yield None
            continue
        try:
            schema, serialized = _schema(*kind)
            dtype = row_type(schema)
            for batches in _in_blocks(filter(None, group)):
                reader = pa.ipc.open_stream(b"".join([serialized, *(data for _, _, data in batches)]))
                yield from (next_record(reader, kind[0], dtype, number) for _, number, _ in batches)
        except DAMAGE:
            yield None


def row_type(schema: Any) -> np.dtype[np.void] | None:
    """None for a topic that is all header."""
    fields = list(schema)[1:]
    if fields[0].type == pa.string():
        return None
    return np.dtype([(field.name, _NUMPY_TYPES[field.type]) for field in fields])


def next_record(reader: Any, topic: str, dtype: np.dtype[np.void] | None, number: int) -> Record:
    """Raises one of `DAMAGE`."""
    try:
        batch, metadata = reader.read_next_batch_with_custom_metadata()
    except StopIteration:
        raise EOFError from None
    batch.validate(full=True)
    order, columns = int(metadata[b"order"]), batch.columns[1:]
    if dtype is None:
        return Record(order, Message(topic, _decode_json(columns[0][0].as_py())), number)
    table = np.empty(batch.num_rows, dtype)
    for name, column in zip(dtype.names or (), columns, strict=True):
        table[name] = column.to_pylist() if dtype[name].kind == "b" else np.from_dlpack(column)
    return Record(order, Message(topic, _decode_json(metadata[b"header"]), table), number)


def _labelled(path: Path, size: int) -> Iterator[_Batch | None]:
    for piece in pieces(path, size):
        if piece is None:
            yield None
            continue
        data, at = piece
        try:
            if label := data[at : data.index(0, at)]:  # The schema has none.
                topic, number, fields = _decode_label(label)
                yield (topic, fields), number, data
        except ValueError:
            yield None


def _in_blocks(batches: Iterable[_Batch]) -> Iterator[list[_Batch]]:
    """Opening a stream costs as much as reading a batch. The first comes alone, since it may be enough."""
    block, room = [], 0
    for batch in batches:
        block.append(batch)
        if (room := room - len(batch[2])) < 0:
            yield block
            block, room = [], _BLOCK_BYTES
    if block:
        yield block
