"""Delimited tables of spikes: a row a spike, or a column a train."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._errors import UserError
from synchroscope.stream._lists import listed
from synchroscope.stream.files._numbers import NUMBER, has_grouping_points, label_of, parse_times
from synchroscope.stream.files._options import FileOptions, choose_epoch
from synchroscope.stream.files._spike_header import SEPARATORS, Table, first_line, rows_of
from synchroscope.stream.files._spikes import SpikeFile, from_trains, numbered, ticks_per_second, tidy

_SUMMARIES = {"total", "totals", "sum", "mean", "average", "count"}
_NO_UNIT = {"-1", "nan", "na", "n/a", "#n/a", "<na>", "none", "null", "noise", "unsorted"}

_Columns = tuple[NDArray[np.float64], list[str], NDArray[np.integer], list[str], NDArray[np.integer]]


def read_table(text: str, table: Table, options: FileOptions, notes: list[str]) -> SpikeFile:
    body = "".join(text.split("\n", table.n_lines_above)[table.n_lines_above :])
    times, names, codes, epochs, epoch_codes = _read_clean(body, table) or _read_any(body, table)
    labels, place = numbered([label_of(name) for name in names])
    train = place[codes]
    if (
        len(train)
        and labels[train[-1]].casefold().rstrip(":") in _SUMMARIES
        and (train == train[-1]).sum() == 1
    ):
        raise UserError(f"its last row, {labels[train[-1]]}, is a summary and no spike; remove it")
    if len({label.casefold() for label in labels}) < len(labels):
        notes.append("some unit names differ only in letter case; they are kept as separate trains")
    if table.epoch is not None:
        epochs, place = numbered([label_of(epoch) for epoch in epochs])
        keep = place[epoch_codes] == choose_epoch(epochs, options.epoch)
        if not keep.all():
            times, (used, train) = times[keep], np.unique(train[keep], return_inverse=True)
            labels = [labels[index] for index in used]
    elif options.epoch is not None:
        raise UserError("it has no epoch column; leave --epoch out")
    if doubtful := [label for label in labels if label.casefold() in _NO_UNIT]:
        notes.append(
            f"the unit {listed(doubtful)} counts as a train; if it marks unsorted spikes, remove them"
        )
    if table.ignores_channels:
        notes.append(f"trains are told apart by the column {table.names[table.unit]} alone, not by channel")
    return tidy(times / ticks_per_second(options, table.time_unit, notes), train, labels, notes)


def read_columns(text: str, options: FileOptions, notes: list[str]) -> SpikeFile:
    """One train a column, under an optional row of names. Shorter trains end in empty cells."""
    first = first_line(text)
    separator = next((separator for separator in SEPARATORS if separator in first), ",")
    rows = list(rows_of(text, separator, 0))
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
    from pyarrow import compute
    from pyarrow import csv as arrow_csv

    if body.startswith("#") or "\n#" in body:
        return None
    # Spreadsheets leave rows of empty cells at the end.
    if (end := body.find("\n", len(body.rstrip(table.separator + " \n")))) > 0:
        body = body[:end]
    time, unit, epoch = map(str, (table.time, table.unit, table.unit if table.epoch is None else table.epoch))
    types = dict.fromkeys((unit, epoch), pa.dictionary(pa.int32(), pa.string())) | {time: pa.string()}
    try:
        read = arrow_csv.read_csv(
            pa.BufferReader(body.encode()),
            arrow_csv.ReadOptions(column_names=[str(i) for i in range(len(table.names))], use_threads=False),
            arrow_csv.ParseOptions(delimiter=table.separator),
            arrow_csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
            ),
        ).unify_dictionaries()
        cells = compute.ascii_trim_whitespace(read[time])
        if has_grouping_points(cells[:1000].to_pylist()):
            return None
        if table.separator == ";" and not compute.any(compute.match_substring(cells, ".")).as_py():
            cells = compute.replace_substring(cells, ",", ".")
        times = _view(compute.cast(cells, pa.float64()).combine_chunks())
    except pa.ArrowException:
        return None
    units, epochs = read[unit].combine_chunks(), read[epoch].combine_chunks()
    names = units.dictionary.to_pylist()
    if not np.isfinite(times).all() or any(not name.strip() or '"' in name or "\n" in name for name in names):
        return None
    return (
        times,
        names,
        _view(units.indices),
        epochs.dictionary.to_pylist(),
        _view(epochs.indices),
    )


def _view(array: Any) -> NDArray[Any]:
    return np.from_dlpack(array)  # to_numpy would import pandas where it is installed.


def _read_any(body: str, table: Table) -> _Columns:
    lines, cells, unit_codes, epoch_codes = [], [], [], []
    units: dict[str, int] = {}
    epochs: dict[str, int] = {}
    n_needed = max(table.time, table.unit, table.epoch or 0) + 1
    for line, row in rows_of(body, table.separator, table.n_lines_above):
        if table.has_header and row == table.names:  # Tables joined end to end repeat their header.
            continue
        if len(row) < n_needed or not row[table.unit] or not row[table.time]:
            raise UserError(
                f"line {line}, {table.separator.join(row)!r:.60}, lacks a time or a unit; mend or remove it"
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
