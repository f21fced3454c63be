"""Delimited tables of spikes: a row a spike, or a column a train."""

from typing import Any, NamedTuple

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


class _Labels(NamedTuple):
    """A column of names: row `i` holds `names[codes[i]]`."""

    names: list[str]
    codes: NDArray[np.integer]

    def tidied(self) -> "_Labels":
        names, place = numbered([label_of(name) for name in self.names])
        return _Labels(names, place[self.codes])


_Columns = tuple[NDArray[np.float64], dict[int, _Labels]]


def read_table(text: str, table: Table, options: FileOptions, notes: list[str]) -> SpikeFile:
    body = "".join(text.split("\n", table.n_lines_above)[table.n_lines_above :])
    times, columns = _read_clean(body, table) or _read_any(body, table)
    columns = {index: column.tidied() for index, column in columns.items()}
    labels, train = columns[table.unit]
    if (
        len(train)
        and labels[train[-1]].casefold().rstrip(":") in _SUMMARIES
        and (train == train[-1]).sum() == 1
    ):
        raise UserError(f"its last row, {labels[train[-1]]}, is a summary and no spike; remove it")
    doubtful = [label for label in labels if label.casefold() in _NO_UNIT]
    labels, train = _units_by_site(columns, table, options, notes)
    if len({label.casefold() for label in labels}) < len(set(labels)):
        notes.append("some unit names differ only in letter case; they are kept as separate trains")
    if table.epoch is not None:
        epochs = columns[table.epoch]
        keep = epochs.codes == choose_epoch(epochs.names, options.epoch)
        if not keep.all():
            times, (used, train) = times[keep], np.unique(train[keep], return_inverse=True)
            labels = [labels[index] for index in used]
    elif options.epoch is not None:
        raise UserError("it has no epoch column; leave --epoch out")
    if doubtful:
        notes.append(
            f"the unit {listed(doubtful)} counts as a train; if it marks unsorted spikes, remove them"
        )
    if table.ignores_channels:
        notes.append(f"the column {table.names[table.unit]} tells trains apart, and the channel does not")
    return tidy(times / ticks_per_second(options, table.time_unit, notes), train, labels, notes)


def _units_by_site(
    columns: dict[int, _Labels], table: Table, options: FileOptions, notes: list[str]
) -> _Labels:
    """Where a unit's name recurs on several tetrodes, each is a train: 2_1 is unit 1 of tetrode 2."""
    units = columns[table.unit]
    sites = [site for site in table.sites if _splits(columns[site], units)]
    if not sites:
        return units
    unit_name, site_names = table.names[table.unit], listed([table.names[site] for site in sites])
    if options.unit_column:
        notes.append(f"--unit-column pools the spikes of one {unit_name} from more than one {site_names}")
        return units
    parts = [columns[site] for site in sites] + [units]
    if blank := [table.names[site] for site in sites if "" in columns[site].names]:
        raise UserError(
            f"some rows have no {blank[0]}, which tells its units apart; fill them in, "
            f"or give --unit-column {table.unit + 1} to go by {unit_name} alone"
        )
    codes = np.zeros(len(units.codes), np.intp)
    for part in parts:
        _, rows, codes = np.unique(
            codes * len(part.names) + part.codes, return_index=True, return_inverse=True
        )
    names = ["_".join(part.names[part.codes[row]] for part in parts) for row in rows]
    notes.append(
        f"trains are told apart by {site_names} and {unit_name}, as in {names[0]}; "
        f"--unit-column {table.unit + 1} goes by {unit_name} alone"
    )
    return _Labels(names, codes)


def _splits(site: _Labels, units: _Labels) -> bool:
    """Whether any unit is found at two sites."""
    site_of = np.zeros(len(units.names), np.intp)
    site_of[units.codes] = site.codes
    return bool((site_of[units.codes] != site.codes).any())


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
    time = str(table.time)
    types = dict.fromkeys(map(str, table.labelled), pa.dictionary(pa.int32(), pa.string())) | {
        time: pa.string()
    }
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
    arrays = {index: read[str(index)].combine_chunks() for index in table.labelled}
    columns = {
        index: _Labels(own.dictionary.to_pylist(), _view(own.indices)) for index, own in arrays.items()
    }
    is_odd = any('"' in name or "\n" in name for column in columns.values() for name in column.names)
    if is_odd or not np.isfinite(times).all() or not all(map(str.strip, columns[table.unit].names)):
        return None
    return times, columns


def _view(array: Any) -> NDArray[Any]:
    return np.from_dlpack(array)  # to_numpy would import pandas where it is installed.


def _read_any(body: str, table: Table) -> _Columns:
    lines, cells = [], []
    columns: dict[int, tuple[dict[str, int], list[int]]] = {index: ({}, []) for index in table.labelled}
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
        for index, (names, codes) in columns.items():
            codes.append(names.setdefault(row[index] if index < len(row) else "", len(names)))
    times = parse_times(cells, lines.__getitem__, table.separator)
    return times, {i: _Labels(list(names), np.array(codes, np.intp)) for i, (names, codes) in columns.items()}
