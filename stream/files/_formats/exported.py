"""The folder that `export` writes as CSV."""

import csv
import io
from pathlib import Path

import msgspec
import numpy as np

from synchroscope._intervals import Intervals, between, merged, shared
from synchroscope.stream._core.text import read_text
from synchroscope.stream.files._options import FileOptions
from synchroscope.stream.files._spike_text.file import of_text
from synchroscope.stream.files._spikes.names import Role
from synchroscope.stream.files._spikes.train_table import Column, TrainTable, distinct
from synchroscope.stream.recording._trains import UNOBSERVED


def open_exported(folder: Path, options: FileOptions) -> TrainTable:
    """spikes.csv alone lacks the edges and the silent trains, which the other tables have."""
    text, found = read_text(folder / "spikes.csv"), {}
    if "\n" in text.strip():
        spikes = of_text(text, True, FileOptions(time_column="time_s", unit_column="epoch,train"), [])
        found = dict(zip(spikes.labels, spikes.times, strict=True))
    gaps = [gap for gap in _rows(folder / "gap.csv") if gap["cause"] in UNOBSERVED]
    numbers = Column("epoch", Role.TRIAL, [])
    observed_s: list[Intervals] = []
    table = TrainTable([], [], 1.0, "an exported run", [], [numbers], observed_s)
    for epoch in _rows(folder / "epoch.csv"):
        trains = range(int(epoch["n_trains"]))
        labels = msgspec.json.decode(epoch.get("train_labels") or "null") or trains
        holes = merged(_span(gap) for gap in gaps if gap["epoch"] == epoch["epoch"])
        table.times += [found.get(f"{epoch['epoch']}_{train}", np.empty(0)) for train in trains]
        table.labels += distinct([str(label) for label in labels])
        numbers.values.extend([epoch["epoch"]] * len(trains))
        observed_s += [shared([(_span(epoch),), between(holes)])] * len(trains)
    return table


def _span(row: dict[str, str]) -> tuple[float, float]:
    return float(row["start_s"]), float(row["end_s"])


def _rows(file: Path) -> list[dict[str, str]]:
    text = read_text(file)
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # One cell lists all trains.
    return list(csv.DictReader(io.StringIO(text)))
