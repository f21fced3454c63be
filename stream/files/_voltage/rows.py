"""Rows of a binary file, read without mapping it: mapped pages would count as resident memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from synchroscope.stream._core.errors import UserError


class Rows:
    """A sample-major array on disk. Calling it reads rows `start` to `stop` of the chosen columns."""

    def __init__(
        self,
        path: Path,
        dtype: DTypeLike,
        width: int = 1,
        offset_bytes: int = 0,
        columns: Sequence[int] | None = None,
    ) -> None:
        self.path = path
        self.dtype = np.dtype(dtype)
        self._width = width
        self._offset_bytes = offset_bytes
        self._columns = None if columns is None or list(columns) == list(range(width)) else np.array(columns)
        size = max(0, path.stat().st_size - offset_bytes)
        self.n_rows, self.spare_bytes = divmod(size, width * self.dtype.itemsize)

    def __call__(self, start: int, stop: int) -> NDArray[Any]:
        rows = np.empty((stop - start, self._width), self.dtype)
        row_bytes = self._width * self.dtype.itemsize
        with self.path.open("rb") as file:
            file.seek(self._offset_bytes + start * row_bytes)
            rows = rows[: file.readinto(rows.view(np.uint8).data) // row_bytes]
        return rows if self._columns is None else rows.take(self._columns, axis=1)

    def note_truncation(self, notes: list[str], stated_rows: int = 0) -> None:
        if self.n_rows < stated_rows:
            notes.append(f"{self.path.name} is truncated: it has {self.n_rows} of {stated_rows} samples")
        elif self.spare_bytes:
            notes.append(f"{self.path.name} is truncated: its last {self.spare_bytes} bytes are left out")


def from_records(
    records: Rows, record_samples: int, unpack: Callable[[NDArray[Any]], NDArray[Any]]
) -> Callable[[int, int], NDArray[Any]]:
    """Read by sample from a file of records. `unpack` lays whole records out as one row a sample."""

    def read(start: int, stop: int) -> NDArray[Any]:
        first, skip = divmod(start, record_samples)
        return unpack(records(first, -(-stop // record_samples))[:, 0])[skip : skip + stop - start]

    return read


def in_blocks(records: Rows) -> Iterator[NDArray[Any]]:
    """Yield all records of a file, about a megabyte at a time."""
    step = max(1, 2**20 // records.dtype.itemsize)
    for start in range(0, records.n_rows, step):
        yield records(start, min(start + step, records.n_rows))[:, 0]


def npy_header(path: Path) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    """Return an .npy file's shape, whether it is column-major, its type, and where its data starts."""
    with path.open("rb") as file:
        first_version = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, column_major, dtype = read(file)
        if dtype.kind not in "iuf":
            raise UserError(f"{path.name} holds {dtype} values; save a plain array of integers or floats")
        return shape, column_major, dtype, file.tell()


def npy_values(path: Path) -> Rows:
    """All values of an .npy file as one column, by the file's size: a crash leaves the header out of date."""
    _, _, dtype, offset = npy_header(path)
    return Rows(path, dtype, 1, offset)


def whole_npy(path: Path) -> Rows:
    """As `npy_values`, for a file that must hold all that its header states."""
    values, stated = npy_values(path), math.prod(npy_header(path)[0])
    if values.n_rows < stated:
        raise UserError(f"{path.name} is truncated: it has {values.n_rows} of {stated} values")
    values.n_rows = stated
    return values


class ChannelFiles:
    """A file of records for each channel. Reads all their `samples`, and checks that `timestamp`s agree."""

    def __init__(self, files: Sequence[Rows], notes: list[str], stamp_tolerance: float = 0) -> None:
        self._files = files
        self._stamp_tolerance = stamp_tolerance
        self.record_samples: int = files[0].dtype["samples"].shape[0]
        self.shortest = min(files, key=lambda file: (file.n_rows, -file.spare_bytes))
        if not self.shortest.n_rows:
            raise UserError(f"{self.shortest.path.name} holds no samples; it is truncated, so move it away")
        longest = max(file.n_rows for file in files)
        if self.shortest.n_rows < longest:
            notes.append(
                f"{self.shortest.path.name} is truncated: it has {self.shortest.n_rows} of {longest} "
                "records, and all channels end there"
            )
        else:
            self.shortest.note_truncation(notes)
        self(0, 1)

    def __call__(self, start: int, stop: int) -> NDArray[Any]:
        first, skip = divmod(start, self.record_samples)
        records = [file(first, -(-stop // self.record_samples))[:, 0] for file in self._files]
        stamps = records[0]["timestamp"].astype(np.int64)
        for file, own in zip(self._files, records, strict=True):
            if (abs(own["timestamp"].astype(np.int64) - stamps) > self._stamp_tolerance).any():
                raise UserError(
                    f"{file.path.name} and {self._files[0].path.name} have different timestamps after record "
                    f"{first}; one is damaged or from another recording, so move it away"
                )
        return np.stack([own["samples"].ravel() for own in records]).T[skip : skip + stop - start]
