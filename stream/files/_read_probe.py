"""Reads a probe's geometry from the file that a user names."""

import csv
import math
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Probe
from synchroscope.stream._core.text import read_text
from synchroscope.stream.files._guard import quiet, reading
from synchroscope.stream.files._open import open_file
from synchroscope.stream.files._probe import (
    POSITIONS,
    channel_map_probe,
    from_probeinterface,
    open_ephys_probe,
    phy_probe,
    probe_of,
    spikeglx_probe,
)
from synchroscope.stream.files._voltage.file import VoltageFile


def read_probe(path: str | os.PathLike[str]) -> Probe:
    """The positions, shanks and ADC groups that a file states. Row `i` is channel `i`.

    Nothing is executed or downloaded. Whatever is wrong with the file raises UserError.
    """
    path = Path(path).expanduser()
    with reading(str(path), "a probe"), quiet():
        if not path.exists():
            raise UserError(f"{path} does not exist; check the path")
        folder = path.parent if path.name == POSITIONS else path
        if (folder / POSITIONS).is_file():
            return phy_probe(folder)
        if (probe := _READERS.get(path.suffix.lower(), _of_recording)(path)) is None:
            raise UserError(f"it states no positions; give one of {' '.join(_READERS)} that does")
    return probe


def _of_recording(path: Path) -> Probe | None:
    if not isinstance(file := open_file(path), VoltageFile):
        return None
    with file:
        return file.probe


def _json(path: Path) -> Probe:
    fields = msgspec.json.decode(read_text(path, notes=[]), type=dict[str, Any])
    if "probes" not in fields:
        return channel_map_probe(fields)
    from probeinterface import ProbeGroup

    return from_probeinterface(ProbeGroup.from_dict(fields).probes)


def _prb(path: Path) -> Probe:
    from probeinterface import read_prb

    try:
        return from_probeinterface(read_prb(path).probes)
    except UserError:
        raise
    except ValueError:
        raise UserError("it has no channel_groups of plain numbers, and code in it is never run") from None


def _matlab(path: Path) -> Probe:
    from scipy.io import loadmat

    return channel_map_probe(loadmat(str(path)))


def _table(path: Path) -> Probe:
    """Columns named x and y, and perhaps channel and shank; with no names, just x and y."""
    lines = [line.strip(" ") for line in read_text(path, notes=[]).split("\n") if line.strip(" \t,;")]
    lines = [line for line in lines if not line.startswith(("#", "sep="))]
    separator = next((mark for mark in "\t;," if mark in "".join(lines[-1:])), " ")
    rows = [
        [cell.strip() for cell in row]
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)
    ]
    keys = [
        [re.sub(r"^rel|(?:[uμµ]m|ids?)$", "", re.sub(r"[\W_]", "", c.lower())) for c in row] for row in rows
    ]
    start = next((index + 1 for index, names in enumerate(keys) if {"x", "y"} <= set(names)), 0)
    names = keys[start - 1] if start else ["x", "y"]
    if any(len(row) < len(names) or any(row[len(names) :]) for row in rows[start:]):
        raise UserError("give each channel one row, under a header such as channel,x,y,shank")
    columns = {name: [row[index] for row in rows[start:]] for index, name in enumerate(names)}
    numbers = {
        name: np.array([_number(cell, name) for cell in columns[name]])
        for name in ("x", "y", "channel")
        if name in columns
    }
    if "channel" in numbers and numbers["channel"].min(initial=1) > 0:
        raise UserError("it has no channel 0; count the channels from 0")
    if unknown := [name for name in names if name not in ("x", "y", "channel", "shank", "")]:
        raise UserError(f"its column {unknown[0]} is unknown; keep only channel, x, y and shank")
    positions = np.column_stack([numbers["x"], numbers["y"]])
    return probe_of(positions, columns.get("shank"), numbers.get("channel"))


def _number(cell: str, column: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(cell.replace(",", ".").replace("\u2212", "-"))):
            return value
    raise UserError(f"its column {column} holds {cell!r}; write a number there, or remove that row")


_READERS: dict[str, Callable[[Path], Probe | None]] = {
    ".json": _json,
    ".prb": _prb,
    ".mat": _matlab,
    ".meta": lambda path: spikeglx_probe(read_text(path, notes=[])),
    ".xml": open_ephys_probe,
    ".npy": lambda path: probe_of(np.load(path)),
    ".csv": _table,
    ".tsv": _table,
}
