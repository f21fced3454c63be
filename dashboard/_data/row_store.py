"""Append-only rows in blocks, so that readers need no copy and old rows leave cheaply."""

import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.void]
BLOCK_ROWS = 16_384

SPIKES = np.dtype([("time_s", "f8"), ("train", "i2"), ("channel", "i2")])
SEGMENTS = np.dtype([("time_s", "f8"), ("end_s", "f8"), ("y_start", "f4"), ("y_end", "f4")])
POINTS = np.dtype([("time_s", "f8"), ("value", "f4"), ("train", "i2"), ("weight", "f2")])
MARKS = np.dtype([("time_s", "f8"), ("end_s", "f8"), ("kind", "i2"), ("name", "i2"), ("detail", "i2")])


class Block(NamedTuple):
    """Rows `first_row` up to `end_row`, all within `start_s` to `end_s`. Any thread may call `read`."""

    first_row: int
    end_row: int
    start_s: float
    end_s: float
    read: Callable[[], Rows]


class Spill:
    """A temporary file that holds a recording's blocks in place of memory."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `close`)
        self._lock = threading.Lock()

    def store(self, rows: Rows) -> Callable[[], Rows]:
        dtype, n_bytes = rows.dtype, rows.nbytes
        with self._lock:
            position = self._file.seek(0, 2)
            self._file.write(rows.tobytes())

        def read() -> Rows:
            with self._lock:
                self._file.seek(position)
                return np.frombuffer(self._file.read(n_bytes), dtype)

        return read

    def close(self) -> None:
        with self._lock:
            self._file.close()


class RowStore:
    """Rows in order of arrival, which is nearly time order. A row never changes once appended."""

    def __init__(self, dtype: np.dtype[Any], spill: Spill | None = None) -> None:
        self.n_rows = 0
        self.sealed: deque[Block] = deque()
        self._spill = spill
        self.end_field = "end_s" if "end_s" in (dtype.names or ()) else "time_s"
        self._open = np.empty(BLOCK_ROWS, dtype)

    @property
    def sealed_bytes(self) -> int:
        return len(self.sealed) * self._open.nbytes

    def append(self, rows: Rows) -> None:
        while len(rows):
            filled = self.n_rows % BLOCK_ROWS
            taken = min(len(rows), BLOCK_ROWS - filled)
            self._open[filled : filled + taken] = rows[:taken]
            self.n_rows += taken
            rows = rows[taken:]
            if filled + taken == BLOCK_ROWS:
                block = self._newest(self._open)
                self.sealed.append(
                    block._replace(read=self._spill.store(self._open)) if self._spill else block
                )
                self._open = np.empty_like(self._open)

    def _newest(self, rows: Rows) -> Block:
        start_s, end_s = float(rows["time_s"].min()), float(rows[self.end_field].max())
        return Block(self.n_rows - len(rows), self.n_rows, start_s, end_s, lambda: rows)

    def select(self, start_s: float, end_s: float, from_row: int = 0) -> Iterator[Rows]:
        """The rows from `from_row` on that touch a closed interval, block by block.

        Rows appended after this call are not included, and any thread may consume the result.
        """
        return self.snapshot(from_row)(start_s, end_s)

    def snapshot(
        self, from_row: int = 0, end_row: int | None = None
    ) -> Callable[[float, float], Iterator[Rows]]:
        """`select` for these rows as they are now, which can be called again and again."""
        blocks = [block for block in self.sealed if block.end_row > from_row]
        if n_open := min(self.n_rows % BLOCK_ROWS, self.n_rows - from_row):
            filled = self.n_rows % BLOCK_ROWS
            blocks.append(self._newest(self._open[filled - n_open : filled]))
        return partial(self._read, blocks, range(from_row, self.n_rows if end_row is None else end_row))

    def gather(self, start_s: float, end_s: float) -> Rows:
        """What `select` gives, in one array. For tables of few rows."""
        return np.concatenate([self._open[:0], *self.select(start_s, end_s)])

    def _read(self, blocks: list[Block], wanted: range, start_s: float, end_s: float) -> Iterator[Rows]:
        for block in blocks:
            if block.end_s < start_s or block.start_s > end_s or block.first_row >= wanted.stop:
                continue
            rows = block.read()[max(0, wanted.start - block.first_row) : wanted.stop - block.first_row]
            if block.start_s < start_s or block.end_s > end_s:
                rows = rows[(rows[self.end_field] >= start_s) & (rows["time_s"] <= end_s)]
            if len(rows):
                yield rows
