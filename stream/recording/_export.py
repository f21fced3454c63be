"""A recorded run in other programs' formats. `analyze --save` writes its CSV tables from here too."""

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.new_files import whole_or_not_at_all
from synchroscope.stream._core.text import write_csv
from synchroscope.stream._wire.format import TABLES, Message
from synchroscope.stream.recording._deliveries import decisions_with_fates
from synchroscope.stream.recording._folder import epoch_of
from synchroscope.stream.recording._nwb import write_nwb
from synchroscope.stream.recording._reader import (
    EDGES_COMMENT,
    LABELS_COMMENT,
    Recording,
    epochs_of,
    is_plate,
    named_messages,
    no_data,
    open_recording,
    spans_of,
    trains_of,
    well_spans_of,
)
from synchroscope.stream.recording._tables import TopicColumns, columns_of, header_cells

_Labels = Mapping[int, Sequence[str]]
"""Each epoch's train labels."""

_ALWAYS = ("spikes", "trigger", "gap")
_UNFIT_FOR_A_FILE = re.compile(r"[^A-Za-z0-9_-]")


def export(
    recording: Recording | str | os.PathLike[str], destination: str | os.PathLike[str], format: str
) -> Path:
    """Write a new folder of "csv" or "pyspike" files, or a new "nwb" file, and return its path.

    Nothing is overwritten, and the export appears under its name only when it is whole.
    """
    if format not in _WRITERS:
        raise UserError(f"the export format {format!r} is unknown; choose one of {', '.join(_WRITERS)}")
    if not isinstance(recording, Recording):
        recording = open_recording(recording)
    if not recording.epochs:
        raise UserError(f"{recording.path} has nothing to export: it {no_data(recording.notes)}")
    path = Path(destination).expanduser()
    if format == "nwb" and path.suffix != ".nwb":
        path = path.with_name(f"{path.name}.nwb")
    with whole_or_not_at_all(path) as partial_path:
        if format != "nwb":
            partial_path.mkdir()
        _WRITERS[format](recording, partial_path)
    return path


def write_topic(path: Path, messages: Callable[[], Iterable[Message]], labels: _Labels) -> None:
    """Write one topic's messages, which are gone through twice. A subset's name is the last column."""
    topic = next(iter(messages())).topic
    layout, subset = columns_of(topic, messages()), topic.split("/")[1:-1]
    rows = ([*row, *subset] for row in _rows(layout, messages(), labels))
    write_csv(path, [*_names(layout), *["subset"] * len(subset)], rows)


def _write_tables(recording: Recording, folder: Path) -> None:
    """A file for each topic, one for each measure of all subsets, and one of the observed stretches."""
    labels = {epoch.epoch: epoch.labels for epoch in epochs_of(recording)}
    sources: dict[str, Callable[[], Iterable[Message]]] = {
        topic: partial(named_messages, recording, topic) for topic in (*_ALWAYS, *recording.topics)
    }
    sources["epoch"] = lambda: (Message("epoch", header) for header in recording.epochs)
    if "decision" in sources:
        sources["decision"] = partial(decisions_with_fates, recording)
    subsets: dict[str, list[str]] = {}
    for topic, messages in sources.items():
        if topic.startswith("subset/"):
            subsets.setdefault(topic.rpartition("/")[2], []).append(topic)
        elif topic.isidentifier() and topic != "voltage":  # A damaged file may name any topic, even a path.
            layout = columns_of(topic, messages(), TABLES.get(topic))
            write_csv(folder / f"{topic}.csv", _names(layout), _rows(layout, messages(), labels))
    for measure, topics in subsets.items():
        layout = columns_of(measure, recording.messages(topics))
        rows = (
            [topic.split("/")[1], *row] for topic in topics for row in _rows(layout, sources[topic](), labels)
        )
        if measure.isidentifier():
            write_csv(folder / f"subset_{measure}.csv", ["subset", *_names(layout)], rows)
    columns = ["epoch", "start_s", "end_s", *["well"] * is_plate(recording)]
    write_csv(folder / "observed.csv", columns, _observed(recording))
    if recording.notes:
        write_csv(folder / "incomplete.csv", ["note"], ([note] for note in recording.notes))


def _observed(recording: Recording) -> Iterator[Sequence[object]]:
    for epoch in epochs_of(recording):
        if is_plate(recording):
            for own in well_spans_of(recording, epoch):
                yield from ((epoch.epoch, *span, own.well) for span in own.spans_s)
        else:
            yield from ((epoch.epoch, *span) for span in spans_of(recording, epoch))


def _names(layout: TopicColumns) -> list[str]:
    late = _late_fields(layout)
    fields = [name for name in layout.fields if name not in late]
    return [*["epoch"] * bool(fields), *fields, *["label"] * ("train" in fields), *layout.keys, *late]


def _late_fields(layout: TopicColumns) -> list[str]:
    """Those that only a plate's tables have. They come last, so that the others keep their places."""
    return [name for name in ("level", "well") if name in layout.fields]


def _rows(layout: TopicColumns, messages: Iterable[Message], labels: _Labels) -> Iterator[Sequence[object]]:
    for message in messages:
        found = header_cells(message)
        cells = [_flat(found.get(key)) for key in layout.keys]
        if message.table is None:
            yield cells
            continue
        epoch = epoch_of(message)
        columns = {name: layout.field(message.table, name).tolist() for name in layout.fields}
        if "train" in columns:
            known = labels.get(epoch, ())  # A damaged run can have lost them.
            columns["label"] = [
                known[train] if 0 <= train < len(known) else None for train in columns["train"]
            ]
        late = [columns.pop(name) for name in _late_fields(layout)]
        repeated = ([cell] * len(message.table) for cell in cells)
        yield from zip([epoch] * len(message.table), *columns.values(), *repeated, *late, strict=True)


def _flat(value: object) -> object:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value


def _write_wells(recording: Recording, folder: Path) -> None:
    if not is_plate(recording):
        _write_trains(recording, folder)
    for well, name in file_names(recording.wells).items():
        (own := folder / f"well-{name}").mkdir()
        _write_trains(recording.well(well), own)


def file_names(wells: Iterable[str]) -> dict[str, str]:
    """For each well, a part of a file's name that any system takes, and keeps apart from the others."""
    names: dict[str, str] = {}
    for well in wells:
        name = _UNFIT_FOR_A_FILE.sub("_", well)[:40]
        while name.lower() in map(str.lower, names.values()):
            name += f"_{len(names) + 1}"
        names[well] = name
    return names


def _write_trains(recording: Recording, folder: Path) -> None:
    """A file for each stretch that was observed without a break, since the format knows only two edges."""
    for epoch, trains in trains_of(recording):
        spans = spans_of(recording, epoch)
        for part, (start_s, end_s) in enumerate(spans, 1):
            name = f"epoch-{epoch.epoch}" + (f"-part-{part}" if len(spans) > 1 else "")
            with (folder / f"{name}.txt").open("x", encoding="ascii", newline="\n") as file:
                file.write(f"{EDGES_COMMENT} {start_s!r} {end_s!r}\n")
                # ASCII, since PySpike opens the file in the machine's own encoding.
                file.write(f"{LABELS_COMMENT} {json.dumps(epoch.labels)}\n")
                if recording.well_name:
                    file.write(f"# well: {json.dumps(recording.well_name)}\n")
                if recording.notes:
                    file.write(f"# incomplete: {json.dumps(recording.notes)}\n")
                for train in trains:
                    within = train[train.searchsorted(start_s) : train.searchsorted(end_s, "right")]
                    file.write(" ".join(map(repr, within.tolist())) + "\n")


_WRITERS: dict[str, Callable[[Recording, Path], None]] = {
    "csv": _write_tables,
    "pyspike": _write_wells,
    "nwb": write_nwb,
}
