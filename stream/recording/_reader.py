"""A recorded run, finished or not, whole or damaged: its messages, its tables, and its spikes as trains."""

import os
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope._intervals import complement, union
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._wire.format import TABLES, Message
from synchroscope.stream._wire.messages import EpochHeader, GapHeader
from synchroscope.stream.recording import _folder
from synchroscope.stream.recording._folder import UNRECORDED, Record, epoch_of, in_order, unrecorded
from synchroscope.stream.recording._repair import REPAIRED, Repair
from synchroscope.stream.recording._tables import COLUMNS, whole_table

# Above exported trains. PySpike skips both lines as comments.
EDGES_COMMENT = "# edges_s:"
LABELS_COMMENT = "# labels:"

UNOBSERVED = (UNRECORDED, "blanked")  # The causes of gaps within an epoch whose spikes are not in the record.
_MAX_STRETCHES_NOTED = 10


class RecordedEpoch(EpochHeader, frozen=True, kw_only=True):
    """An entry of `Recording.epochs`."""

    end_s: float

    @property
    def labels(self) -> list[str]:
        return self.train_labels or [str(train) for train in range(self.n_trains)]


class Recording:
    """A recorded run, as it was when opened. Damage costs only the messages that it touches.

    Lost spikes are a `gap` with the cause `unrecorded`, so they never pass for silence.
    """

    def __init__(self, path: Path) -> None:
        from synchroscope.stream.recording._stored import StoredRun  # Loads pyarrow.

        self.path = path
        self._stored = StoredRun(path)
        self.product_version = self._stored.manifest.product_version
        self.started = self._stored.manifest.started
        self.config_toml = self._stored.config_toml

    @property
    def complete(self) -> bool:
        """Whether the engine closed the run, and nothing is missing or damaged."""
        return not self.notes

    @property
    def notes(self) -> list[str]:
        """What is missing or damaged. Finding that out takes one pass over the files."""
        return self._notes + self._stored.late_notes

    @cached_property
    def topics(self) -> list[str]:
        """Those that have messages."""
        others = _folder.COPIED - self._stored.streams.keys()
        return sorted([*self._stored.streams, *(topic for topic in others if any(self._records(topic)))])

    @cached_property
    def epochs(self) -> list[dict[str, Any]]:
        """Each epoch's header, with `end_s`: where it was closed, or else the last time known of it."""
        ends_s = self._repair.ends_s
        return [message.header | {"end_s": ends_s[epoch_of(message)]} for message in self.messages(["epoch"])]

    def messages(self, topics: Iterable[str] | None = None) -> Iterator[Message]:
        """Replay the run in order, in bounded memory.

        A table may stand for several of its topic, with the first one's `from_s` and the last one's header.
        """
        if topics is None:
            topics = [topic for topic in self.topics if topic != "voltage"]
        streams = [self._records(topic) for topic in ({topics} if isinstance(topics, str) else set(topics))]
        for record in in_order(streams):
            yield record.message

    def table(self, topic: str) -> NDArray[np.void]:
        """All of a topic as a record array with an `epoch` column; one row a message if it is all header.

        What a header says about the rows of its table, such as a rule's `name`, is repeated in each row.
        """
        if topic not in {*TABLES, *COLUMNS} and topic not in self.topics:
            raise UserError(f"{self.path} has no topic {topic!r}; it has {', '.join(self.topics) or 'none'}")
        return whole_table(topic, list(self.messages([topic])), TABLES.get(topic.rpartition("/")[2]))

    def _records(self, topic: str) -> Iterator[Record]:
        added = self._repair.added[topic] if topic in REPAIRED else []
        return in_order([self._stored.records(topic), added])

    @cached_property
    def _notes(self) -> list[str]:
        if not (notes := self._stored.notes()):
            return []
        stretches = unrecorded(self.messages(["gap"]))
        if (n_more := len(stretches) - _MAX_STRETCHES_NOTED) > 1:
            stretches[-n_more:] = [f"{n_more} further stretches have no record; the topic gap lists them"]
        return [*notes, *self._repair.notes, *stretches]

    @cached_property
    def _repair(self) -> Repair:
        return Repair(self._stored)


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


def give_up_config(recording: Recording, error: UserError) -> None:
    """Without a checksum, damage may show only in that the config is refused. With one, this raises."""
    if recording._stored.manifest.config_crc32 is not None:
        raise error
    recording._stored.late_notes.append(f"{_folder.CONFIG} is damaged, and is not used ({error})")
    recording.config_toml = ""


def no_data(notes: list[str]) -> str:
    """The words for a run that is empty, which its `notes` may explain."""
    return "holds no data" + f" ({'; '.join(notes)})" * bool(notes)


def epochs_of(recording: Recording) -> list[RecordedEpoch]:
    return [RecordedEpoch.parse(header) for header in recording.epochs]


def intact_samples(recording: Recording, entry: _folder.VoltageIndex) -> int:
    return recording._stored.intact_samples(entry)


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
