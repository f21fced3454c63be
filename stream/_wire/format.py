"""Wire format, version 1: topic, JSON header, little-endian payload."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, Final

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from synchroscope.measures._catalog import MEASURES
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.limits import MAX_HEADER_BYTES

VERSION: Final = 1
_MAX_FIELDS = 64

VOLTAGE_DTYPES: dict[str, np.dtype[Any]] = {
    "int16": np.dtype("<i2"),
    "uint16": np.dtype("<u2"),
    "float32": np.dtype("<f4"),
}

TABLES: dict[str, np.dtype[np.void]] = {
    "spikes": np.dtype([("time_s", "<f8"), ("train", "<i4"), ("channel", "<i4"), ("amplitude", "<f4")]),
    "unsorted": np.dtype([("time_s", "<f8"), ("channel", "<i4"), ("amplitude", "<f4")]),
    "events": np.dtype([("time_s", "<f8"), ("line", "<i4"), ("state", "<i4")]),
    "signal": np.dtype([("time_s", "<f8"), ("value", "<f8"), ("came_s", "<f8")]),
    **{name: measure.row_dtype for name, measure in MEASURES.items()},
    "rule_value": np.dtype([("time_s", "<f8"), ("value", "<f8")]),
    "features": np.dtype([("count", "<i4"), ("power_uv2", "<f4")]),
    "spike_features": np.dtype([("count", "<i4")]),
    "health": np.dtype(
        [(name, "<f4") for name in ("rate_hz", "baseline_hz", "size_uv", "baseline_uv")]
        + [(name, "<f4") for name in ("short_intervals", "contamination")]
        + [(name, "|u1") for name in ("is_unit", "is_quiet", "is_shrunk", "is_contaminated")]
    ),
    "trace": np.dtype([("uv", "<f4")]),
}


class WireError(UserError):
    """A message that does not follow the format."""


class Message(msgspec.Struct, frozen=True):
    """One result. `table` is a numpy record array, or None for a topic that is all header."""

    topic: str
    header: dict[str, Any]
    table: NDArray[np.void] | None = None


def make_table(kind: str, columns: Mapping[str, ArrayLike], n_rows: int) -> NDArray[np.void]:
    table = np.empty(n_rows, TABLES[kind])
    for name, column in columns.items():
        table[name] = column
    return table


def joined(tables: Sequence[NDArray[np.void]]) -> NDArray[np.void]:
    """As bytes, since numpy compares the fields of record arrays one by one, in Python."""
    return np.frombuffer(b"".join(table.tobytes() for table in tables), tables[0].dtype)


_encode_json = msgspec.json.Encoder().encode
_decode_json = msgspec.json.Decoder(dict[str, Any]).decode


@lru_cache(maxsize=64)
def _fields(dtype: np.dtype[np.void]) -> msgspec.Raw:
    return msgspec.Raw(_encode_json(dtype.descr))


def encode(message: Message) -> tuple[bytes, bytes, bytes]:
    """JSON has no infinity or NaN: both travel as null."""
    header = {"v": VERSION, **message.header}
    if message.table is None:
        return message.topic.encode(), _encode_json(header), b""
    header["fields"] = _fields(message.table.dtype)
    return message.topic.encode(), _encode_json(header), message.table.tobytes()


def decode(frames: Sequence[bytes]) -> Message:
    if len(frames) != 3:
        raise WireError(f"a message has {len(frames)} frames; send three: topic, header, payload")
    topic = frames[0][:256].decode(errors="replace")
    if len(frames[1]) > MAX_HEADER_BYTES:
        raise WireError(f"a header has {len(frames[1])} bytes; the limit is {MAX_HEADER_BYTES}")
    try:
        header = _decode_json(frames[1])
    except (ValueError, RecursionError) as error:
        raise WireError(f"the header of {topic!r} is not a JSON object: {error}") from None
    version = header.get("v")
    if type(version) is not int or version != VERSION:
        raise WireError(f'{topic!r} has version {version!r:.20}; this release reads "v": {VERSION}')
    if "fields" not in header:
        return Message(topic, header)
    dtype = _table_dtype(header["fields"])
    if len(frames[2]) % dtype.itemsize:
        raise WireError(
            f"the payload of {topic!r} has {len(frames[2])} bytes, "
            f"not a whole number of {dtype.itemsize}-byte rows; check its fields"
        )
    return Message(topic, header, np.frombuffer(frames[2], dtype))


def pack(messages: Iterable[Message]) -> bytes:
    """For putting messages aside. Each header lies in another, and so comes back without the wire's keys."""
    wrapped = (Message(own.topic, {"header": own.header}, own.table) for own in messages)
    return msgspec.msgpack.encode(list(map(encode, wrapped)))


def unpack(batch: bytes | memoryview) -> list[Message]:
    wrapped = map(decode, msgspec.msgpack.decode(batch, type=list[tuple[bytes, bytes, bytes]]))
    return [Message(own.topic, own.header["header"], own.table) for own in wrapped]


def _table_dtype(fields: object) -> np.dtype[np.void]:
    try:
        described = msgspec.convert(fields, tuple[_Field, ...])
        if 0 < len(described) <= _MAX_FIELDS:
            dtype = _dtype_of(described)
            if dtype.itemsize > 0:
                return dtype
    except (ValueError, TypeError, OverflowError):
        pass
    raise WireError(f'fields {fields!r:.80} is no table description; send [["time_s", "<f8"], ...]')


class _Field(msgspec.Struct, array_like=True, frozen=True):
    name: str
    code: str
    shape: tuple[int, ...] = ()


@lru_cache(maxsize=64)
def _dtype_of(fields: tuple[_Field, ...]) -> np.dtype[np.void]:
    # Plain codes only: numpy would also parse object pointers and nested descriptions.
    for field in fields:
        code = field.code.lstrip("<>|=")
        if code[:1] not in tuple("biufcSUV") or not code[1:].isdigit():
            raise ValueError(field.code)
    return np.dtype([(field.name, field.code, field.shape) for field in fields])
