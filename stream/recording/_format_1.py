"""The streams of format 1. They have no checksums, so damage shows only where a message makes no sense."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from synchroscope.stream._wire.format import Message, WireError
from synchroscope.stream._wire.messages import SpikesHeader, typed
from synchroscope.stream.recording._arrow import DAMAGE, next_record, row_type
from synchroscope.stream.recording._folder import Record, VoltageIndex

_BATCH_START = b"\xff\xff\xff\xff"
_END_OF_STREAM = _BATCH_START + bytes(4)
_PADDING_BYTES = 8
_SECTOR_BYTES = 512  # What a disk writes or loses as one.
_BLOCK_BYTES = 2**16
_MAX_METADATA_BYTES = 2**16


def read_records(path: Path, size: int, *, is_closed: bool) -> Iterator[Record | None]:
    """The messages in the first `size` bytes, and None for each damaged stretch, which takes a number."""
    try:
        with pa.OSFile(str(path)) as file:
            schema = (reader := pa.ipc.open_stream(file)).schema
            topic, dtype, start = str(schema.metadata[b"topic"], "utf-8"), row_type(schema), file.tell()
            has_amplitudes = topic == SpikesHeader.topic  # A plug-in's detector may give only zeros.
            number, is_lost = 0, False
            while start < size:
                try:
                    record, end = next_record(reader, topic, dtype, number), file.tell()
                    zeros = _final_zeros(record.message, end)
                    # A table can end in zeros of its own. It is doubted only before damage, or where a loss
                    # could have begun: in an amplitude, or at a sector's edge if the file was not closed.
                    if zeros and end < size:
                        is_doubted = _read_at(file, end, len(_BATCH_START)) != _BATCH_START
                    else:
                        could_be_cut = not is_closed and -zeros.start % _SECTOR_BYTES < len(zeros)
                        is_doubted = bool(zeros) and (has_amplitudes or could_be_cut)
                    if is_doubted or end > size or not is_plausible(record.message):
                        raise ValueError
                except DAMAGE:
                    if _read_at(file, start, len(_END_OF_STREAM) + 1) == _END_OF_STREAM:
                        return
                    if not is_lost:
                        yield None
                    start, number, is_lost = _next_start(file, start + 1, size), number + (not is_lost), True
                    file.seek(0)
                    reader = pa.ipc.open_stream(file)
                    file.seek(start)
                else:
                    yield record
                    start, number, is_lost = end, number + 1, False
                    has_amplitudes &= not zeros
    except DAMAGE:
        yield None


def is_plausible(message: Message) -> bool:
    try:
        header = VoltageIndex.of(message) if message.topic == VoltageIndex.topic else typed(message)
    except WireError:
        return False
    if not isinstance(header, SpikesHeader) or message.table is None:
        return True
    times_s, trains = message.table["time_s"], message.table["train"]
    return not len(times_s) or bool(
        header.start_s <= times_s[0] <= times_s[-1] <= header.until_s
        and (times_s[:-1] <= times_s[1:]).all()
        and 0 <= trains.min() <= trains.max() < header.n_trains
    )


def zeros_from(path: Path, size: int) -> int:
    """Where the zeros begin that a file ends in."""
    with path.open("rb") as file:
        while size:
            file.seek(start := max(0, size - _BLOCK_BYTES))
            if n_bytes := len(file.read(size - start).rstrip(b"\0")):
                return start + n_bytes
            size = start
    return 0


def _read_at(file: Any, start: int, n_bytes: int) -> bytes:
    """Leaves the file's position as it is."""
    position = file.tell()
    file.seek(start)
    data: bytes = file.read(n_bytes)
    file.seek(position)
    return data


def _final_zeros(message: Message, end: int) -> range:
    """Where the zeros lie that a table's last column ends in. They pass for numbers, as a header's do not."""
    if (table := message.table) is None:
        return range(0)
    data = table[(table.dtype.names or ())[-1]].tobytes()
    end -= -len(data) % _PADDING_BYTES
    return range(end - len(data) + len(data.rstrip(b"\0")), end)


def _next_start(file: Any, start: int, size: int) -> int:
    """The next place where a batch could begin: its mark, and then a likely size of its metadata."""
    while start + _PADDING_BYTES <= size:
        start += -start % _PADDING_BYTES
        block = _read_at(file, start, _BLOCK_BYTES)
        marks, sizes = np.frombuffer(block, "<i4", len(block) // 8 * 2).reshape(-1, 2).T
        if len(found := np.flatnonzero((marks == -1) & (sizes > 0) & (sizes < _MAX_METADATA_BYTES))):
            return start + _PADDING_BYTES * int(found[0])
        start += _BLOCK_BYTES
    return size
