"""A lab's own events: a table with a row for each, and the columns `start_s` and `end_s`."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.text import read_text
from synchroscope.stream.files._spike_text.lines import MISSING, Row, numbers_in, split_lines
from synchroscope.stream.files._spikes.names import key

_COLUMNS = tuple(re.compile(f"(?:{edge})(?:time)?(?:s|secs?|seconds)?") for edge in ("start", "end|stop"))
_HEADER_AS_COMMENT = re.compile(r"^#\s*(?=start_s\W+end_s\s*$)", re.MULTILINE)  # As numpy writes it.


def read_events(path: Path) -> NDArray[np.float64]:
    """Rows of start and end, in order and apart."""
    text = read_text(path, [])
    try:
        return _events(*split_lines(_HEADER_AS_COMMENT.sub("", text)))
    except UserError as error:
        raise UserError(f"{path}: {str(error).replace('a spike time', 'a time')}") from None


def _events(lines: list[Row], separator: str) -> NDArray[np.float64]:
    rows = [row for row in lines if row[1]]
    first, columns = next(((i, own) for i, row in enumerate(rows) if (own := _columns(row))), (0, None))
    if rows and not columns:
        raise UserError(
            f"it starts with {separator.join(rows[0][1])!r:.60}, and no row names the columns start_s and "
            "end_s; put those names above each event's start and end, in seconds"
        )
    if not columns or not (body := [row for row in rows[first + 1 :] if row[1] != rows[first][1]]):
        raise UserError("it holds no events; write one a row, under the names start_s and end_s")
    edges = [(n, [cells[i] if i < len(cells) else "" for i in columns]) for n, cells in body]
    for (n, cells), (_, times) in zip(body, edges, strict=True):
        if MISSING.intersection(times):
            raise UserError(f"line {n} lacks a start or an end; fill it in, or remove the line")
        if len(cells) > len(rows[first][1]):
            raise UserError(f"line {n} has more cells than the header; name every column")
    events_s = np.array(numbers_in(edges, separator))
    if len(backwards := np.flatnonzero(events_s[:, 1] <= events_s[:, 0])):
        n, (start, end) = edges[backwards[0]]
        raise UserError(
            f"line {n}: the event starts at {start} and ends at {end}; end_s must be the later time, and no "
            "duration, so swap or correct the columns"
        )
    order = np.argsort(events_s[:, 0])
    events_s = events_s[order]
    if len(overlaps := np.flatnonzero(events_s[1:, 0] < events_s[:-1, 1])):
        one, other = sorted(edges[i][0] for i in order[overlaps[0] :][:2])
        raise UserError(f"the events in lines {one} and {other} overlap; join them into one, or remove one")
    return events_s


def _columns(row: Row) -> list[int] | None:
    found = [[i for i, cell in enumerate(row[1]) if name.fullmatch(key(cell))] for name in _COLUMNS]
    if all(found) and max(map(len, found)) > 1:
        raise UserError(f"line {row[0]} names two starts or two ends; keep one column of each")
    return [own[0] for own in found] if all(found) else None
