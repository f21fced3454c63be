"""A recorded run, finished or not: its messages, its tables, and its spikes as trains."""

import heapq
import os
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from synchroscope._intervals import complement, union
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._wire.format import TABLES, Message
from synchroscope.stream._wire.messages import ClosedHeader, EpochHeader, GapHeader, SpikesHeader
from synchroscope.stream.recording import _folder
from synchroscope.stream.recording._folder import UNRECORDED, Record, epoch_of, unrecorded
from synchroscope.stream.recording._reserve import read_reserve
from synchroscope.stream.recording._tables import COLUMNS, whole_table

# Above exported trains. PySpike skips both lines as comments.
EDGES_COMMENT = "# edges_s:"
LABELS_COMMENT = "# labels:"

UNOBSERVED = (UNRECORDED, "blanked")  # The causes of gaps within an epoch whose spikes are not in the record.
_OUTSIDE_EPOCHS = _folder.DECISIONS | {"status", "subscribers", "notice", "end", "voltage"}


class RecordedEpoch(EpochHeader, frozen=True, kw_only=True):
    """An entry of `Recording.epochs`."""

    end_s: float

    @property
    def labels(self) -> list[str]:
        return self.train_labels or [str(train) for train in range(self.n_trains)]


class Recording:
    """A recorded run.

    `complete` says that the engine closed it and nothing is missing; if not, `notes` says what is.
    `topics` lists those that have messages.
    """

    def __init__(self, path: Path) -> None:
        from synchroscope.stream.recording._arrow import read_topic  # Loads pyarrow.

        self.path = path
        self.notes: list[str] = []
        manifest = self._read_manifest()
        self.product_version = manifest.product_version
        self.started = manifest.started
        try:
            self.config_toml = (path / _folder.CONFIG).read_text("utf-8")
        except (OSError, ValueError):
            raise UserError(
                f"{path / _folder.CONFIG} is missing or damaged; restore it from a copy"
            ) from None
        loss, self._reserved = read_reserve(path)
        self._whole = self._check_closing(loss)
        streams = sorted(path.glob(f"*{_folder.STREAM_SUFFIX}"))
        topics = {file: read_topic(file) for file in streams}
        self._files: dict[str, list[Path]] = {}
        for file, topic in topics.items():
            if topic is None:
                self.notes.append(f"{file.name} is unreadable")
            else:
                self._files.setdefault(topic, []).append(file)
        self.topics = sorted({*self._files, *(record.message.topic for record in self._reserved)})
        if self.notes:
            self.notes += unrecorded(record.message for record in self._stored("gap"))
        self.complete = not self.notes

    @cached_property
    def epochs(self) -> list[dict[str, Any]]:
        """Each epoch's header, with `end_s`: where it was closed, or else its last stored watermark."""
        ends = {record.epoch: ClosedHeader.of(record.message).end_s for record in self._records("closed")}
        epochs = []
        for record in self._stored("epoch"):
            end_s = ends[record.epoch] if record.epoch in ends else self._reach[0][record.epoch]
            epochs.append(record.message.header | {"end_s": end_s})
        return epochs

    def messages(self, topics: Iterable[str] | None = None) -> Iterator[Message]:
        """Replay the run in order, in bounded memory.

        A table may stand for several of its topic, with the first one's `from_s` and the last one's header.
        """
        if topics is None:
            topics = [topic for topic in self.topics if topic != "voltage"]
        streams = [self._records(topic) for topic in ({topics} if isinstance(topics, str) else set(topics))]
        for record in heapq.merge(*streams, key=lambda record: record.order):
            yield record.message

    def table(self, topic: str) -> NDArray[np.void]:
        """All of a topic as a record array with an `epoch` column; one row a message if it is all header.

        What a header says about the rows of its table, such as a rule's `name`, is repeated in each row.
        """
        if topic not in {*self.topics, *TABLES, *COLUMNS}:
            raise UserError(f"{self.path} has no topic {topic!r}; it has {', '.join(self.topics) or 'none'}")
        return whole_table(topic, list(self.messages([topic])), TABLES.get(topic.rpartition("/")[2]))

    def _stored(self, topic: str) -> Iterator[Record]:
        from synchroscope.stream.recording._arrow import read_records

        files, order = self._files.get(topic, ()), -1
        streams = [read_records(file, topic, whole=file.name in self._whole) for file in files]
        for record in heapq.merge(*streams, key=lambda record: record.order):
            order = record.order
            yield record
        # A stream that has gone past a copy in the reserve holds that message itself.
        yield from (kept for kept in self._reserved if kept.message.topic == topic and kept.order > order)

    def _records(self, topic: str) -> Iterator[Record]:
        """Files are cut at different points: vouch for no time whose spikes or epoch header are missing."""
        if self.complete:
            yield from self._stored(topic)
            return
        epochs = {record.epoch for record in self._stored("epoch")}
        spikes_are_whole = {file.name in self._whole for file in self._files.get("spikes", ())} == {True}
        for record in self._stored(topic):
            if record.epoch not in epochs:
                if topic in _OUTSIDE_EPOCHS:
                    yield record
            elif topic in ("closed", "end") and not spikes_are_whole and record.order > self._reach[1]:
                header = record.message.header | {"end_s": self._reach[0][record.epoch]}
                yield Record(record.order, Message(topic, header))
            else:
                yield record

    @cached_property
    def _reach(self) -> tuple[dict[int, float], int]:
        """Each epoch's last watermark, and the place of the last spikes in the run."""
        until_s = {record.epoch: EpochHeader.of(record.message).start_s for record in self._stored("epoch")}
        order = -1
        for record in self._stored("spikes"):
            until_s[record.epoch], order = SpikesHeader.of(record.message).until_s, record.order
        return until_s, order

    def _read_manifest(self) -> _folder.Manifest:
        file = self.path / _folder.MANIFEST
        try:
            fields = msgspec.json.decode(file.read_bytes(), type=dict[str, Any])
            # The version is checked alone, since a later one may change every other field.
            if (version := fields["format_version"]) > _folder.FORMAT_VERSION:
                raise UserError(
                    f"{self.path} has recording format {version}, and this release reads up to "
                    f"{_folder.FORMAT_VERSION}; upgrade Synchroscope"
                )
            return msgspec.convert(fields, _folder.Manifest)
        except (OSError, msgspec.MsgspecError, UnicodeError, KeyError, TypeError):
            self.notes.append(
                f"{file.name} is missing or damaged; format {_folder.FORMAT_VERSION} is assumed"
            )
            return _folder.Manifest(_folder.FORMAT, _folder.FORMAT_VERSION)

    def _check_closing(self, loss: str) -> set[str]:
        """Return the files that have the size they were closed with."""
        try:
            closing = msgspec.json.decode((self.path / _folder.CLOSING).read_bytes(), type=_folder.Closing)
        except (OSError, ValueError):
            self.notes.append(
                f"recording failed and did not resume: {loss}"
                if loss
                else "the run was not closed: it is still going, or its last second may be missing"
            )
            return set()
        if closing.dropped:
            self.notes.append(f"{closing.dropped} messages could not be recorded")
        sizes = {file.name: file.stat().st_size for file in self.path.iterdir() if file.is_file()}
        whole = {name for name, size in closing.sizes.items() if sizes.get(name) == size}
        self.notes += [
            f"{name} is truncated or changed: it has {sizes[name]} of {size} bytes"
            if name in sizes
            else f"{name} is missing"
            for name, size in closing.sizes.items()
            if name not in whole
        ]
        return whole


def open_recording(path: str | os.PathLike[str]) -> Recording:
    """Open a run's folder, or a folder that holds exactly one run."""
    path = Path(path).expanduser()
    runs = _folder.runs_in(path)
    if not runs:
        cause = f"it has no {_folder.MANIFEST} of a run" if path.exists() else "it does not exist"
        raise UserError(f"{path} is not a recording: {cause}; give the folder that `run` wrote")
    if len(runs) > 1:
        raise UserError(f"{path} holds {len(runs)} runs; give one of them, such as the latest, {runs[-1]}")
    return Recording(runs[0])


def epochs_of(recording: Recording) -> list[RecordedEpoch]:
    return [RecordedEpoch.parse(header) for header in recording.epochs]


def trains_of(recording: Recording) -> Iterator[tuple[RecordedEpoch, list[NDArray[np.float64]]]]:
    """Yield each epoch and its trains. One epoch's spike times are in memory at a time."""
    messages = recording.messages(["spikes"])
    message = next(messages, None)
    for epoch in epochs_of(recording):
        times, trains = [np.empty(0)], [np.empty(0, np.int16)]
        while message is not None and epoch_of(message) <= epoch.epoch:
            if message.table is not None and epoch_of(message) == epoch.epoch:
                times.append(message.table["time_s"].copy())
                trains.append(message.table["train"].astype(np.int16))
            message = next(messages, None)
        train = np.concatenate(trains)
        ends = np.cumsum(np.bincount(train, minlength=epoch.n_trains))
        yield epoch, np.split(np.concatenate(times)[np.argsort(train, kind="stable")], ends)[:-1]


def spans_of(recording: Recording, epoch: RecordedEpoch) -> list[tuple[float, float]]:
    """Return the parts of an epoch between the stretches that were blanked or not recorded."""
    gaps_s = union(_unobserved(recording).get(epoch.epoch, ()), closed=True)
    spans_s = complement(gaps_s, epoch.start_s, epoch.end_s).tolist()
    return [(start_s, end_s) for start_s, end_s in spans_s] or [(epoch.start_s, epoch.start_s)]


@lru_cache(maxsize=1)
def _unobserved(recording: Recording) -> dict[int, list[tuple[float, float]]]:
    """By epoch. They may overlap."""
    gaps_s: dict[int, list[tuple[float, float]]] = {}
    for gap in map(GapHeader.of, recording.messages(["gap"])):
        if gap.cause in UNOBSERVED:
            gaps_s.setdefault(gap.epoch, []).append((gap.start_s, gap.end_s))
    return gaps_s
