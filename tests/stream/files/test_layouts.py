"""Known trains in many layouts, with extra columns, give the right trains or a question."""

import gzip
import re

import numpy as np
import pytest
from scipy.io import savemat

from synchroscope.stream._core.errors import UserError
from synchroscope.stream.files import FileOptions, open_file
from tests.stream.files.reading import cells, trains

N_SEEDS = 60
PARTS = ["trial", "Trial No", "sweep_id", "session", "Well", "animal", "mouse_id", "prep", "foo", "contrast"]


def drawn(rng):
    """Trains of distinct times in whole milliseconds."""
    lengths = rng.integers(3, rng.choice([6, 40]), rng.integers(2, 12))
    return [(np.sort(rng.choice(np.arange(1, 9000), n, replace=False)) / 1000).tolist() for n in lengths]


def write(rng, folder, rows):
    separator, suffix = [(",", "csv"), ("\t", "tsv"), (";", "csv"), (",", "txt")][rng.integers(4)]
    text = "".join(separator.join(map(str, row)) + "\n" for row in rows).encode()
    path = folder / f"a.{suffix}{'.gz' * (rng.random() < 0.2)}"
    path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)
    return path


def spike_rows(rng, folder, known):
    """The known trains are the first part of the file, and other parts hold others."""
    by_site = rng.random() < 0.3
    n_parts, part_name = rng.choice([1, 2, 3]), str(rng.choice(PARTS))
    values = {"Well": ["A1", "A2", "B1"], "contrast": [0.25, 0.5, 0.75]}.get(part_name, [1, 2, 3])
    first_unit = rng.choice([0, 100])  # Units may be numbered through all parts.
    spikes = [
        (part, unit, time)
        for part in range(n_parts)
        for unit, train in enumerate(drawn(rng) if part else known)
        for time in train
    ]
    part, unit, time = np.array(sorted(spikes, key=lambda s: s[2]) if rng.random() < 0.5 else spikes).T
    part, unit = part.astype(int), unit.astype(int)
    columns = {"time": time, part_name: np.array(values)[part], "unit": 1 + unit + first_unit * part}
    if by_site:
        columns |= {str(rng.choice(["tetrode", "channel", "wire"])): 1 + unit // 3, "unit": 1 + unit % 3}
    extras = {
        "amplitude": rng.integers(50, 54, len(time)),
        "q7": rng.normal(size=len(time)).round(4),
        "": np.arange(len(time)),
        "region": np.array(["CA1", "CA3"])[unit % 2],
        "lab": np.full(len(time), "x"),
    }
    columns |= {name: own for name, own in extras.items() if rng.random() < 0.4}
    names = rng.permutation(list(columns)).tolist()
    rows = list(zip(*(columns[name].tolist() for name in names), strict=True))
    identity = ",".join(str(names.index(n) + 1) for n in names if n in ("unit", "tetrode", "channel", "wire"))
    answer = {"time_column": str(names.index("time") + 1), "unit_column": identity}
    has_header = rng.random() < 0.75
    answer["select"] = (f"{part_name if has_header else names.index(part_name) + 1}={values[0]}",)
    answer["ignore_column"] = tuple(str(names.index(name) + 1) for name in names if name in extras)
    partial = {key: answer[key] for key in ("time_column",)} | {"unit_column": str(names.index("unit") + 1)}
    # With a header, --unit-column is the user's own word that the column alone names the units.
    guesses = [{}, *([] if has_header else [partial])]
    return write(rng, folder, [names] * has_header + rows), guesses, answer, n_parts == 1


def padded(rng, known, fills):
    fill, width = fills[rng.integers(len(fills))], max(map(len, known)) + rng.integers(2)
    return [[*train, *[fill] * (width - len(train))] for train in known]


def grid(rng, folder, known):
    rows = padded(rng, known, ["", "nan", 0, -1])
    names = [None, [f"u{i}" for i in range(len(rows))], range(len(rows)), range(11, 99, 7)][rng.integers(4)]
    has_counter, layout = rng.random() < 0.3, str(rng.choice(["lines", "columns"]))
    if has_counter:
        rows.insert(0, list(range(len(rows[0]))))
    if names:
        rows = [[name, *row] for name, row in zip([""] * has_counter + list(names), rows, strict=False)]
    sides = ["column", "row"] if layout == "lines" else ["row", "column"]
    headers = [side for side, has in zip(sides, (names, has_counter), strict=True) if has]
    answer = {"layout": layout, "header": "both" if len(headers) == 2 else [*headers, "none"][0]}
    path = write(rng, folder, rows if layout == "lines" else zip(*rows, strict=True))
    return path, [{}, {"layout": layout}], answer, True


def matlab(rng, folder, known):
    kind, answer, is_whole = rng.integers(6), {}, True
    if kind == 0:
        variables = {"spikes": cells(known), "fs": 30000.0}
    elif kind == 1:
        answer = {"layout": str(rng.choice(["lines", "columns"]))}
        matrix = np.array(padded(rng, known, [np.nan, 0]))
        variables = {"data": matrix if answer["layout"] == "lines" else matrix.T}
    elif kind == 2:
        variables = {f"sig{i:03}a": train for i, train in enumerate(known)} | {"Event001": [1.0, 2.0]}
    elif kind == 3:
        rows = [(unit, time) for unit, train in enumerate(known) for time in train]
        variables = {"result": sorted(rows, key=lambda row: row[1]) if rng.random() < 0.5 else rows}
        answer = {"time_column": "2", "unit_column": "1"}
    elif kind == 4:
        variables = {"spikes": cells(known + [[t + 0.1 for t in train] for train in known], (2, -1))}
        answer, is_whole = {"unit_column": "2", "epoch": 1}, False
    else:
        raster = np.array([np.isin(np.arange(9000), np.rint(np.multiply(own, 1000))) for own in known])
        variables, answer = {"spikes": raster}, {"bin_width_s": 0.001}
    savemat(folder / "a.mat", variables)
    return folder / "a.mat", [{}], answer, is_whole


@pytest.mark.slow
@pytest.mark.parametrize("layout", [spike_rows, grid, matlab])
def test_the_right_trains_or_a_question(tmp_path, layout):
    n_read = 0
    for seed in range(N_SEEDS):
        rng = np.random.default_rng(seed)
        known = drawn(rng)
        path, guesses, answer, is_whole = layout(rng, tmp_path, known)
        assert sorted(trains(open_file(path, FileOptions(**answer))).values()) == sorted(known), seed
        for options in guesses:
            try:
                found = sorted(trains(open_file(path, FileOptions(**options))).values())
            except UserError as error:
                found = str(error)
            if isinstance(found, str):
                assert re.search("--[a-z]", found), (seed, found)
            else:
                assert is_whole, seed
                assert found == sorted(known), seed
                n_read += 1
    assert n_read > N_SEEDS / 10  # Asking about everything is no solution.
