"""Messages that are all header, as lines of JSON: the copies, and the reserve."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from synchroscope.stream._wire.format import Message
from synchroscope.stream.recording._checksum import checked_json, pieces
from synchroscope.stream.recording._folder import Record, encode_json


class _Line(msgspec.Struct):
    topic: str
    order: float
    header: dict[str, Any]
    number: int = 0


_decode = msgspec.json.Decoder(_Line).decode


def line_of(record: Record) -> bytes:
    message = record.message
    return checked_json(encode_json(_Line(message.topic, record.order, message.header, record.number)))


def record_of(text: bytes) -> Record | None:
    try:
        line = _decode(text)
    except (ValueError, RecursionError):
        return None
    return Record(line.order, Message(line.topic, line.header), line.number)


def read_lines(path: Path, size: int, topic: str | None = None) -> Iterator[Record]:
    """The intact lines in the first `size` bytes of a file, or those of one topic."""
    start = b'{"topic":' + (encode_json(topic) if topic else b"")
    for piece in pieces(path, size):
        if piece and piece[0].startswith(start) and (record := record_of(piece[0])):
            yield record
