"""Spike times as text: tells a table from one train a line, and reads the latter as PySpike does."""

import bisect
import csv
import itertools
import re
from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._errors import UserError
from synchroscope.stream.files._numbers import NUMBER, parse_times
from synchroscope.stream.files._options import FileOptions
from synchroscope.stream.files._spike_header import find_table
from synchroscope.stream.files._spike_table import read_columns, read_table
from synchroscope.stream.files._spikes import SpikeFile, from_trains, ticks_per_second
from synchroscope.stream.files._text import read_text
from synchroscope.stream.recording._trains import EDGES_COMMENT, LABELS_COMMENT

_COMMENT = re.compile(r"(?:^|\s)#(?![A-Z/0]+[!?]|N/A).*")  # But no spreadsheet's error, such as #DIV/0!
_SPREADSHEETS = (".csv", ".tsv")
_FEW_LINES = 8  # So few lines of equal length can well be short trains.
_CHOOSE = (
    "for a table give --time-column and --unit-column (numbers from 1), "
    "or give --layout lines or --layout columns for one train in each"
)


def open_text(path: Path, options: FileOptions) -> SpikeFile:
    notes: list[str] = []
    text = read_text(path, notes)
    if not text or text.isspace():
        raise UserError("it is empty")
    if options.layout is None and (table := find_table(text, options)):
        return read_table(text, table, options, notes)
    if options.epoch is not None or options.time_column or options.unit_column:
        raise UserError(
            "--epoch, --time-column and --unit-column are for a table of one spike a row; leave them out"
        )
    if options.layout == "columns":
        return read_columns(text, options, notes)
    return _read_lines(text, path.suffix.lower() in _SPREADSHEETS, options, notes)


def _read_lines(text: str, is_spreadsheet: bool, options: FileOptions, notes: list[str]) -> SpikeFile:
    lines = [line.strip() for line in text.removesuffix("\n").split("\n")]
    edges, labels = _stated(lines)
    numbered = [
        (n, _COMMENT.sub("", line) if "#" in line else line)
        for n, line in enumerate(lines, 1)
        if not (_COMMENT.match(line) or line.startswith("sep="))
    ]
    separator = _separator([line for _, line in numbered])
    rows = [(n, _cells(line, separator)) for n, line in numbered]
    filled = [row for row in rows if row[1]]
    if labels is not None and len(rows) > len(labels) == len(filled):
        rows = filled
    elif labels is not None:
        while len(rows) > len(labels) and not rows[-1][1]:
            rows.pop()
        if len(rows) != len(labels):
            raise UserError(f"it has {len(rows)} trains for {len(labels)} labels; it is truncated or edited")
    elif not options.keep_empty:
        if filled and any(not cells and n < filled[-1][0] for n, cells in rows):
            notes.append("skipped blank lines, as PySpike does; --keep-empty reads them as silent trains")
        rows = filled
    if options.layout is None and labels is None:
        _refuse_table([cells for _, cells in filled], is_spreadsheet)
    ends = list(itertools.accumulate(len(cells) for _, cells in rows))
    cells = [cell for _, row in rows for cell in row]
    times = parse_times(cells, lambda index: rows[bisect.bisect_right(ends, index)][0], separator)
    trains = [times[start:end] for start, end in itertools.pairwise([0, *ends])]
    if options.layout is None and labels is None:
        _refuse_columns(trains)
    return from_trains(trains, labels, ticks_per_second(options, edges and "s", notes), notes, edges)


def _stated(lines: list[str]) -> tuple[tuple[float, float] | None, list[str] | None]:
    edges = labels = None
    for number, line in enumerate(lines, 1):
        if line.startswith(EDGES_COMMENT):
            cells = line.removeprefix(EDGES_COMMENT).split()
            times = parse_times(cells, ([number] * len(cells)).__getitem__, " ")
            if edges or len(times) != 2 or times[0] > times[1]:
                raise UserError(f"line {number}: state the edges once, as in {EDGES_COMMENT} 0 60")
            edges = (float(times[0]), float(times[1]))
        elif edges and line.startswith(LABELS_COMMENT):
            try:
                labels = msgspec.json.decode(line.removeprefix(LABELS_COMMENT), type=list[str])
            except msgspec.MsgspecError:
                raise UserError(
                    f'line {number}: state the labels as in {LABELS_COMMENT} ["a", "b"]'
                ) from None
    return edges, labels


def _separator(lines: list[str]) -> str:
    """Where white space parts the numbers, a comma is a decimal mark."""
    text = "\n".join(lines)
    if ";" in text:
        return ";"
    if "," in text and not re.search(r"[0-9][ \t]+[-+0-9]", text):
        return ","
    return "\t" if "\t" in text and not re.search(r"[0-9] +[-+0-9]", text) else " "


def _cells(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line.replace("\t", " ") if separator == " " else line], delimiter=separator), [])
    return [cell for cell in map(str.strip, cells) if cell]


def _refuse_table(rows: list[list[str]], is_spreadsheet: bool) -> None:
    """Rows of a table with no header would pass for many very short trains."""
    if rows and not any(NUMBER.fullmatch(cell) for cell in rows[0]) and len(rows) > 1:
        raise UserError(
            f"it starts with {' '.join(rows[0])!r:.60}, which is no train, and no header names a time "
            "and a unit column; start a title with #, give --time-column and --unit-column, or give "
            "--layout columns for one train a column"
        )
    width = len(rows[0]) if rows else 0
    if len(rows) <= (2 if is_spreadsheet else _FEW_LINES) or len(rows) <= width:
        return
    # The last line may be cut.
    if all(len(row) == width for row in rows[:-1]) and (width <= 2 or is_spreadsheet or _has_ids(rows[:-1])):
        raise UserError(f"it has no header and {len(rows)} lines of {width} values; {_CHOOSE}")


def _refuse_columns(trains: list[NDArray[np.float64]]) -> None:
    """Trains ascend. Lines across columns of trains, or across a time and a unit, often do not."""
    n_unsorted = sum(bool((train[1:] < train[:-1]).any()) for train in trains)
    if n_unsorted >= max(2, len(trains) / 4) and len(trains) > max(map(len, trains)):
        raise UserError(
            f"it has no header, and {n_unsorted} of its {len(trains)} short lines do not ascend; {_CHOOSE}"
        )


def _has_ids(rows: list[list[str]]) -> bool:
    return any(2 * len(set(column)) <= len(rows) for column in zip(*rows, strict=True))
