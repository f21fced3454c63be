"""Room on the disk that is claimed at the start of a run, so that a full disk cannot cost a decision.

The file's first block states what is being lost. JSON lines follow, each a copy of a message that the streams
lack, and then zeros. It is overwritten in place, which needs no new room.
"""

import contextlib
import io
import shutil
from pathlib import Path

import msgspec

from synchroscope.stream.recording._checksum import checked_json, is_intact
from synchroscope.stream.recording._folder import RESERVE, Record, encode_json
from synchroscope.stream.recording._format_1 import is_plausible
from synchroscope.stream.recording._lines import line_of, read_lines, record_of

_BYTES = 8 * 2**20  # Some 10,000 triggers, each with its decision and its delivery.
_BLOCK_BYTES = 4096
_MOST_OF_THE_DISK = 0.25


class _Statement(msgspec.Struct):
    loss: str
    n_lines: int


class Reserve:
    """Takes what room it can get, which is less on a disk that is nearly full already."""

    def __init__(self, folder: Path) -> None:
        self._file = io.FileIO(folder / RESERVE, "x")
        wanted = min(_BYTES, int(_MOST_OF_THE_DISK * shutil.disk_usage(folder).free))
        with contextlib.suppress(OSError):
            self._write(0, bytes(wanted))
        self._size = self._file.tell()
        self._used = self._n_lines = 0
        with contextlib.suppress(OSError):
            self.state("")

    @property
    def is_half_full(self) -> bool:
        return 2 * self._used > self._size

    def state(self, loss: str) -> None:
        """Replace the statement of what is being lost."""
        while len(line := checked_json(encode_json(_Statement(loss, self._n_lines)))) > _BLOCK_BYTES:
            loss = loss[: min(_BLOCK_BYTES, len(loss) * 9 // 10)]
        self._write(0, line.rjust(_BLOCK_BYTES))
        self._used = max(self._used, _BLOCK_BYTES if loss else 0)

    def keep(self, record: Record) -> bool:
        """Returns whether there was room for it."""
        line = line_of(record)
        start = max(self._used, _BLOCK_BYTES)
        if start + len(line) > self._size:
            return False
        self._write(start, line)
        self._used = start + len(line)
        self._n_lines += 1
        return True

    def clear(self) -> None:
        """The streams have caught up."""
        if self._used:
            self._write(_BLOCK_BYTES, bytes(self._used - _BLOCK_BYTES))
            self._used = self._n_lines = 0
            self.state("")

    def release(self) -> None:
        """Give back the room that is not in use, for the last writes of a run."""
        self._file.truncate(self._used)
        self._size = self._used

    def close(self, folder: Path) -> None:
        self._file.close()
        if not self._used:
            (folder / RESERVE).unlink(missing_ok=True)

    def _write(self, start: int, data: bytes) -> None:
        self._file.seek(start)
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]


def read_reserve(folder: Path, version: int) -> tuple[str, list[Record], int | None]:
    """The stated loss or "", the intact messages, and how many are lost: None if that cannot be told."""
    try:
        with (folder / RESERVE).open("rb") as file:
            block, rest = file.read(_BLOCK_BYTES).strip(b"\0 "), file.read(_BYTES)
    except OSError:
        return "", [], 0 if version == 1 else None
    if version == 1:
        lines = rest.replace(b"\0", b"\n").split(b"\n")
        found = [record_of(line) for line in lines if line]
        records = [record for record in found if record and is_plausible(record.message)]
        return block.strip().decode(errors="replace"), records, len(found) - len(records)
    records = list(read_lines(folder / RESERVE, _BLOCK_BYTES + len(rest)))
    if not is_intact(block):
        return "", records, None
    statement = msgspec.json.decode(block, type=_Statement)
    return statement.loss, records, max(0, statement.n_lines - len(records))
