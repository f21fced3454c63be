"""Converts a recording to CSV, PySpike text or NWB."""

import json
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from synchroscope.stream._csv import write_csv
from synchroscope.stream._errors import UserError
from synchroscope.stream._wire import TABLES
from synchroscope.stream.recording._headers import COLUMNS, header_table
from synchroscope.stream.recording._nwb import write_nwb
from synchroscope.stream.recording._reader import Recording, open_recording
from synchroscope.stream.recording._trains import (
    EDGES_COMMENT,
    LABELS_COMMENT,
    labels_of,
    spans_of,
    trains_of,
)

_ALWAYS = ("spikes", "trigger", "gap")


def export(
    recording: Recording | str | os.PathLike[str], destination: str | os.PathLike[str], format: str
) -> Path:
    """Write a new folder of "csv" or "pyspike" files, or a new "nwb" file, and return its path.

    Nothing is overwritten, and an export that fails leaves nothing behind.
    """
    if format not in _WRITERS:
        raise UserError(f"the export format {format!r} is unknown; choose one of {', '.join(_WRITERS)}")
    if not isinstance(recording, Recording):
        recording = open_recording(recording)
    if not recording.epochs:
        raise UserError(f"{recording.path} has nothing to export: the run received no data")
    path = Path(destination).expanduser()
    if format == "nwb" and path.suffix != ".nwb":
        path = path.with_name(f"{path.name}.nwb")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if format == "nwb":
            path.touch(exist_ok=False)
        else:
            path.mkdir()
        try:
            _WRITERS[format](recording, path)
        except BaseException:
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
            raise
    except FileExistsError as error:
        raise UserError(
            f"{error.filename} exists, and is never overwritten; choose a new destination"
        ) from None
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror or error}") from None
    return path


def _write_tables(recording: Recording, folder: Path) -> None:
    for topic in dict.fromkeys([*_ALWAYS, *recording.topics]):
        if topic in TABLES:
            names = ["epoch", *(TABLES[topic].names or ())]
            if topic == "spikes":
                labels = {epoch["epoch"]: labels_of(epoch) for epoch in recording.epochs}
                rows = ((*row, labels[row[0]][row[2]]) for row in _rows(recording, topic))
                write_csv(folder / "spikes.csv", [*names, "label"], rows)
            else:
                write_csv(folder / f"{topic}.csv", names, _rows(recording, topic))
        elif topic in COLUMNS:
            table = header_table(topic, recording.epochs) if topic == "epoch" else recording.table(topic)
            write_csv(
                folder / f"{topic}.csv", table.dtype.names or (), (map(_flat, row) for row in table.tolist())
            )
    for measure, dtype in TABLES.items():
        topics = [
            topic
            for topic in recording.topics
            if topic.startswith("subset/") and topic.endswith(f"/{measure}")
        ]
        if topics:
            rows = ((topic.split("/")[1], *row) for topic in topics for row in _rows(recording, topic))
            write_csv(folder / f"subset_{measure}.csv", ["subset", "epoch", *(dtype.names or ())], rows)


def _rows(recording: Recording, topic: str) -> Iterator[tuple[Any, ...]]:
    names = list(TABLES[topic.rpartition("/")[2]].names or ())
    for message in recording.messages([topic]):
        if message.table is not None:
            yield from ((message.header["epoch"], *row) for row in message.table[names].tolist())


def _flat(value: object) -> object:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value


def _write_trains(recording: Recording, folder: Path) -> None:
    for epoch, trains in trains_of(recording):
        spans = spans_of(recording, epoch)
        for part, (start_s, end_s) in enumerate(spans, 1):
            name = f"epoch-{epoch['epoch']}" + (f"-part-{part}" if len(spans) > 1 else "")
            with (folder / f"{name}.txt").open("x", encoding="ascii", newline="\n") as file:
                file.write(f"{EDGES_COMMENT} {start_s!r} {end_s!r}\n")
                # ASCII, since PySpike opens the file in the machine's own encoding.
                file.write(f"{LABELS_COMMENT} {json.dumps(labels_of(epoch))}\n")
                for train in trains:
                    file.write(
                        " ".join(map(repr, train[(start_s <= train) & (train <= end_s)].tolist())) + "\n"
                    )


_WRITERS: dict[str, Callable[[Recording, Path], None]] = {
    "csv": _write_tables,
    "pyspike": _write_trains,
    "nwb": write_nwb,
}
