"""Delimited tables of spikes: a row a spike, or a column a train."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from synchroscope.stream._errors import UserError
from synchroscope.stream.files._numbers import NUMBER, parse_times
from synchroscope.stream.files._options import FileOptions, listed
from synchroscope.stream.files._spikes import SpikeFile, from_trains, numbered, ticks_per_second, tidy

_SEPARATORS = ("\t", ";", ",", "|", " ")
_HEAD_LINES = 200
_TIME_UNITS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|milliseconds?",
    "us": "us|μs|usecs?|microseconds?",
    "samples": "samples?|frames?|ticks?|index",
}
# Matched against names without case, spaces or punctuation. An earlier pattern wins over a later one.
_TIME = (
    rf"(?:spike|peak)?(?:t|times?|timestamps?)(?:in)?(?:{'|'.join(_TIME_UNITS.values())})?",
    r"(?:spike|peak)?(?:seconds|samples?|frames?)(?:index|number|num)?",
)
_UNIT = tuple(
    rf"(?:spike)?(?:{kind})s?(?:ids?|index|idx|number|num|no|name|label)?"
    for kind in ("unit", "cluster", "neuron|cell", "train", "channel|chan|ch|electrode", "id|label|sender")
)
_WHOLE = re.compile(r"(-?[0-9]+)[.,]0*")

_Columns = tuple[NDArray[np.float64], list[str], NDArray[np.integer], list[str], NDArray[np.integer]]


class Table(Struct, frozen=True):
    """Where the rows start, and which columns matter, counted from 0."""

    separator: str
    n_lines_above: int
    names: list[str]
    has_header: bool
    time: int
    unit: int
    epoch: int | None


def find_table(text: str, options: FileOptions) -> Table | None:
    """Look for a header, under any title. With both columns given by number, none is needed."""
    wanted = (options.time_column, options.unit_column)
    by_number = all(column and column.isdecimal() for column in wanted)
    for number, line in enumerate(_head(text)):
        is_comment = line.lstrip().startswith("#")
        for separator in _SEPARATORS:
            names = _split(line.lstrip("# ") if is_comment else line, separator)
            has_header = not any(NUMBER.fullmatch(name) for name in names)
            if is_comment and (by_number or separator == " " and len(names) != 2):
                continue
            time = _matches(names, options.time_column, _TIME)
            unit = _matches(names, options.unit_column, _UNIT)
            if not (time and unit) or not (has_header or by_number):
                continue
            if not has_header and not NUMBER.fullmatch(names[time[0]]):
                continue
            if not _fits(text, number, separator, time[0]):
                continue
            for flag, found in (("--time-column", time), ("--unit-column", unit)):
                if len(found) > 1:
                    choices = listed([f"{index + 1} ({names[index]})" for index in found])
                    raise UserError(f"several columns could be meant; give {flag} one of {choices}")
            if time == unit:
                raise UserError("--time-column and --unit-column name the same column; give two")
            epoch = next(iter(_matches(names, None, ("epoch|trial|sweep",))), None) if has_header else None
            return Table(separator, number + has_header, names, has_header, time[0], unit[0], epoch)
    if any(wanted):
        first = next((line for line in _head(text) if line.strip() and not line.startswith("#")), "")
        raise UserError(
            f"the columns were not found in a table that starts with {first!r:.80}; "
            "give --time-column and --unit-column, by name or by number from 1"
        )
    return None


def read_table(text: str, table: Table, options: FileOptions, notes: list[str]) -> SpikeFile:
    body = "".join(text.split("\n", table.n_lines_above)[table.n_lines_above :])
    times, names, codes, epochs, epoch_codes = _read_clean(body, table) or _read_any(body, table)
    labels, place = numbered([_label(name) for name in names])
    train = place[codes]
    if len({label.casefold() for label in labels}) < len(labels):
        notes.append("some unit names differ only in letter case; they are kept as separate trains")
    if table.epoch is not None:
        epochs, place = numbered([_label(epoch) for epoch in epochs])
        if str(options.epoch) in epochs:
            keep = place[epoch_codes] == epochs.index(str(options.epoch))
            times, (used, train) = times[keep], np.unique(train[keep], return_inverse=True)
            labels = [labels[index] for index in used]
        elif len(epochs) > 1 or options.epoch is not None:
            raise UserError(
                f"choose one value of its column {table.names[table.epoch]} with --epoch: {listed(epochs)}"
            )
    elif options.epoch is not None:
        raise UserError("it has no epoch column; leave --epoch out")
    if table.has_header and _matches(table.names, None, _UNIT[4:5]) not in ([], [table.unit]):
        _note_shared_numbers(table, notes)
    stated = _time_unit(table.names[table.time]) if table.has_header else None
    return tidy(times / ticks_per_second(options, stated, notes), train, labels, notes)


def _note_shared_numbers(table: Table, notes: list[str]) -> None:
    if _key(table.names[table.unit]) != "train":
        notes.append(f"trains are told apart by the column {table.names[table.unit]} alone, not by channel")


def read_columns(text: str, options: FileOptions, notes: list[str]) -> SpikeFile:
    """One train a column, under an optional row of names. Shorter trains end in empty cells."""
    first = next((line for line in _head(text) if line.strip() and not line.startswith("#")), "")
    separator = next((separator for separator in _SEPARATORS if separator in first), ",")
    rows = list(_rows(text, separator, 0))
    labels = None
    if rows and not all(NUMBER.fullmatch(cell) for cell in rows[0][1] if cell):
        labels = rows.pop(0)[1]
        while not labels[-1]:
            labels.pop()
    cells = [
        (n, column, cell)
        for n, row in rows
        for column, cell in enumerate(row)
        if cell.lower() not in ("", "nan")
    ]
    if separator == " " and len({len(row) for _, row in rows}) > 1:
        raise UserError(
            "its columns differ in length and are parted by spaces; part them with tabs or commas"
        )
    times = parse_times([cell for _, _, cell in cells], lambda index: cells[index][0], separator)
    train = np.array([column for _, column, _ in cells], int)
    width = int(train.max(initial=-1)) + 1
    if labels and width > len(labels):
        raise UserError(
            f"line {cells[int(train.argmax())][0]} has more cells than the header; name every column"
        )
    trains = [times[train == column] for column in range(len(labels) if labels else width)]
    return from_trains(trains, labels, ticks_per_second(options, None, notes), notes)


def _read_clean(body: str, table: Table) -> _Columns | None:
    """The fast way, for a regular table. Anything else is left to `_read_any`, which knows line numbers."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    if "#" in body or (table.separator == " " and "  " in body):
        return None
    time, unit, epoch = (str(column) for column in (table.time, table.unit, table.epoch or table.unit))
    if table.epoch is not None:
        epoch = str(table.epoch)
    types = dict.fromkeys((unit, epoch), pa.dictionary(pa.int32(), pa.string())) | {time: pa.float64()}
    try:
        read = arrow_csv.read_csv(
            pa.BufferReader(body.encode()),
            arrow_csv.ReadOptions(column_names=[str(i) for i in range(len(table.names))], use_threads=False),
            arrow_csv.ParseOptions(delimiter=table.separator),
            arrow_csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[],
                decimal_point="," if table.separator == ";" and "." not in body else ".",
            ),
        ).unify_dictionaries()
    except pa.ArrowException:
        return None
    times = np.from_dlpack(read[time].combine_chunks())
    units, epochs = read[unit].combine_chunks(), read[epoch].combine_chunks()
    names = units.dictionary.to_pylist()
    if not np.isfinite(times).all() or any(not name.strip() or '"' in name or "\n" in name for name in names):
        return None
    return (
        times,
        names,
        np.from_dlpack(units.indices),
        epochs.dictionary.to_pylist(),
        np.from_dlpack(epochs.indices),
    )


def _read_any(body: str, table: Table) -> _Columns:
    lines, cells, unit_codes, epoch_codes = [], [], [], []
    units: dict[str, int] = {}
    epochs: dict[str, int] = {}
    n_needed = max(table.time, table.unit, table.epoch or 0) + 1
    for line, row in _rows(body, table.separator, table.n_lines_above):
        if table.has_header and row == table.names:  # Tables joined end to end repeat their header.
            continue
        if len(row) < n_needed or not row[table.unit] or not row[table.time]:
            raise UserError(
                f"line {line}, {table.separator.join(row)!r:.60}, lacks a time or a unit; complete or remove it"
            )
        if any(row[len(table.names) :]):
            raise UserError(
                f"line {line} has {len(row)} cells under {len(table.names)} columns; "
                "if its commas are decimal marks, separate the cells with semicolons"
            )
        lines.append(line)
        cells.append(row[table.time])
        unit_codes.append(units.setdefault(row[table.unit], len(units)))
        epoch_codes.append(epochs.setdefault("" if table.epoch is None else row[table.epoch], len(epochs)))
    times = parse_times(cells, lines.__getitem__, table.separator)
    return times, list(units), np.array(unit_codes, np.intp), list(epochs), np.array(epoch_codes, np.intp)


def _rows(body: str, separator: str, n_lines_above: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and trimmed cells of each row that is neither empty nor a comment."""
    lines = (line.strip() if separator == " " else line for line in io.StringIO(body))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        # A unit may be called #3.
        is_comment = bool(cells) and cells[0].startswith("#") and not re.fullmatch(r"#[\w/!?]+", cells[0])
        if any(cells) and not is_comment:
            yield n_lines_above + reader.line_num, cells


def _head(text: str) -> list[str]:
    return text[: 2**18].split("\n")[:_HEAD_LINES]


def _split(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    cells = next(csv.reader([line[: 2**16]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _fits(text: str, number: int, separator: str, time: int) -> bool:
    """Whether a line is a header rather than a title with the same words: numbers follow, or nothing does."""
    below = [cells for _, cells in _rows("\n".join(_head(text)[number + 1 : number + 20]), separator, 0)]
    return not below or any(
        character.isdigit() for character in "".join(below[0][time : time + 1] or below[0])
    )


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _matches(names: list[str], wanted: str | None, patterns: tuple[str, ...]) -> list[int]:
    if wanted is not None and wanted.isdecimal():
        return [int(wanted) - 1] if 0 < int(wanted) <= len(names) else []
    keys = [_key(name) for name in names[:256]]
    for pattern in patterns if wanted is None else (re.escape(_key(wanted)),):
        if found := [index for index, key in enumerate(keys) if re.fullmatch(pattern, key)]:
            return found
    return []


def _time_unit(name: str) -> str | None:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    words = re.findall(r"[^\W_]+", spaced.casefold())
    units = (unit for word in words for unit, pattern in _TIME_UNITS.items() if re.fullmatch(pattern, word))
    return next(units, None)


def _label(name: str) -> str:
    """Unit 3 is one unit, also where a program wrote 3.0 or 3.000e+00."""
    name = unicodedata.normalize("NFC", name.strip())
    if re.fullmatch(r"-?[0-9]\.[0-9]+e\+[0-9]{2}", name) and float(name).is_integer():
        return str(int(float(name)))
    return whole[1] if (whole := _WHOLE.fullmatch(name)) else name
