"""A recorded run, finished or not, whole or damaged: its messages, its tables, and its spikes as trains."""

import os
import tomllib
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from synchroscope._intervals import complement, union
from synchroscope.stream._core.errors import UserError, listed
from synchroscope.stream._wire.format import TABLES, Message
from synchroscope.stream._wire.messages import EpochHeader, GapHeader
from synchroscope.stream._wire.well_view import WellView
from synchroscope.stream.recording import _folder
from synchroscope.stream.recording._folder import UNRECORDED, Record, epoch_of, in_order, unrecorded
from synchroscope.stream.recording._plate import WellMap, well_maps, wells_in, with_named_wells
from synchroscope.stream.recording._repair import REPAIRED, Repair
from synchroscope.stream.recording._shelf import Shelf
from synchroscope.stream.recording._tables import COLUMNS, whole_table

# Above exported trains. PySpike skips both lines as comments.
EDGES_COMMENT = "# edges_s:"
LABELS_COMMENT = "# labels:"

UNOBSERVED = (UNRECORDED, "blanked")  # The causes of gaps within an epoch whose spikes are not in the record.
_MAX_STRETCHES_NOTED = 10
_OUTLAST_AN_EPOCH = ("control", "block")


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

    well_name: str | None = None
    """Of a recording that `well` gave."""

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

    @cached_property
    def wells(self) -> list[str]:
        """The names of a plate's wells that had trains. With no plate there are none."""
        return wells_in(self._maps)

    def well(self, name: str) -> "Recording":
        """One well of a plate, as a run with that well alone. `config_toml` and `notes` stay the plate's."""
        if name not in self.wells:
            has = f"its wells are {listed(self.wells)}" if self.wells else "it is no run of a plate"
            advice = f"did you mean {name.upper()}?" if name.upper() in self.wells else has
            raise UserError(f"{self.path} has no well {name!r:.40}; {advice}")
        return _WellRecording(self, name)

    def messages(self, topics: Iterable[str] | None = None) -> Iterator[Message]:
        """Replay the run in order, in bounded memory.

        A table may stand for several of its topic, with the first one's `from_s` and the last one's header.
        """
        if topics is None:
            topics = [topic for topic in self.topics if topic != "voltage"]
        return self._messages({topics} if isinstance(topics, str) else set(topics))

    def table(self, topic: str) -> NDArray[np.void]:
        """All of a topic as a record array with an `epoch` column; one row a message if it is all header.

        What a header says about the rows of its table, such as a rule's `name`, is repeated in each row.
        On a plate, the column `well` has each row's well by name.
        """
        if topic not in {*TABLES, *COLUMNS} and topic not in self.topics:
            raise UserError(f"{self.path} has no topic {topic!r}; it has {', '.join(self.topics) or 'none'}")
        return whole_table(topic, list(named_messages(self, topic)), TABLES.get(topic.rpartition("/")[2]))

    def _messages(self, topics: set[str]) -> Iterator[Message]:
        return (record.message for record in in_order(map(self._records, topics)))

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

    @cached_property
    def _maps(self) -> dict[int, WellMap]:
        return well_maps(self.messages(["epoch", "selection"]))

    @cached_property
    def _shelf(self) -> Shelf:
        return Shelf(self._records, self._maps)


class _WellRecording(Recording):
    well_name: str

    def __init__(self, plate: Recording, name: str) -> None:
        self.path, self.product_version, self.started = plate.path, plate.product_version, plate.started
        self.config_toml, self._stored = plate.config_toml, plate._stored
        self.well_name, self._plate = name, plate

    @property
    def notes(self) -> list[str]:
        return self._plate.notes

    @cached_property
    def topics(self) -> list[str]:
        """Of some, this well may have no message."""
        return [topic for topic in self._plate.topics if topic not in ("voltage", "selection")]

    @cached_property
    def epochs(self) -> list[dict[str, Any]]:
        epochs: list[dict[str, Any]] = []
        for number, message in self._viewed({"epoch", "closed"}):
            if message.topic == "epoch":
                epochs.append(message.header | {"end_s": self._plate._repair.ends_s[number]})
            else:
                epochs[-1]["end_s"] = message.header["end_s"]
        return epochs

    def _messages(self, topics: set[str]) -> Iterator[Message]:
        return (message for _, message in self._viewed(topics & set(self.topics)))

    def _viewed(self, topics: set[str]) -> Iterator[tuple[int, Message]]:
        """Each with the number of the plate's epoch."""
        name, plate, hole = self.well_name, self._plate, None
        view, is_known = WellView(name, self._rules), True
        for record in in_order(plate._shelf.records(own, name) for own in topics | {"epoch", "selection"}):
            messages = [message := record.message]
            if message.topic == "epoch":
                is_known, hole = record.epoch in plate._maps, None
            elif not (is_known or message.topic in _OUTLAST_AN_EPOCH):  # Damage has cost the epoch its wells.
                continue
            elif message.topic == "gap" and message.header["cause"] == UNRECORDED:
                hole = GapHeader.of(message)
            elif (
                message.topic == "selection" and hole and hole.end_s > (start_s := message.header["start_s"])
            ):
                messages.append(replace(hole, start_s=start_s).message())  # It reaches into the next epoch.
            for own in chain.from_iterable(map(view.take, messages)):
                if own.topic in topics:
                    yield record.epoch, own

    @cached_property
    def _rules(self) -> list[str] | None:
        """The names of those that serve it. None if the config is lost."""
        rules, name = tomllib.loads(self.config_toml).get("trigger", ()), self.well_name
        return (
            [own["name"] for own in rules if name in own.get("wells", [name])] if self.config_toml else None
        )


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


def named_messages(recording: Recording, topic: str) -> Iterator[Message]:
    """As they go into a table, which has a plate's wells by name."""
    messages = recording.messages([topic])
    return with_named_wells(messages, recording._maps) if is_plate(recording) else messages


def is_plate(recording: Recording) -> bool:
    """Also if no data came, or damage has cost it its wells."""
    is_stated = recording._stored.version == _folder.PLATE_VERSION and recording.well_name is None
    return is_stated or bool(recording.wells)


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
    spans_s = _spans_s(recording, epoch.epoch, None, epoch.start_s, epoch.end_s)
    return spans_s or [(epoch.start_s, epoch.start_s)]


class WellSpans(NamedTuple):
    """When a well was observed with these trains, which have the plate's numbers."""

    well: str
    trains: list[int]
    spans_s: list[tuple[float, float]]


def well_spans_of(recording: Recording, epoch: RecordedEpoch) -> Iterator[WellSpans]:
    """For each well of a plate's epoch, and again after each change of its trains."""
    for well, selections in wells.selections.items() if (wells := recording._maps.get(epoch.epoch)) else ():
        ends_s = [*(own.start_s for own in selections[1:]), epoch.end_s]
        for own, end_s in zip(selections, ends_s, strict=True):
            if own.trains:
                yield WellSpans(well, own.trains, _spans_s(recording, epoch.epoch, well, own.start_s, end_s))


def wells_and_spans_of(
    recording: Recording, epoch: RecordedEpoch
) -> tuple[list[str], list[list[tuple[float, float]]]]:
    """Each train's well, which is empty if it has none, and when it was observed."""
    wells = [""] * epoch.n_trains
    if not epoch.wells:
        return wells, [spans_of(recording, epoch)] * epoch.n_trains
    spans_s: list[list[tuple[float, float]]] = [[] for _ in wells]
    for own in well_spans_of(recording, epoch):
        for train in own.trains:
            wells[train] = own.well
            spans_s[train] += own.spans_s
    return wells, spans_s


def _spans_s(
    recording: Recording, epoch: int, well: str | None, start_s: float, end_s: float
) -> list[tuple[float, float]]:
    """With no `well`, what only one well has lost counts as observed."""
    gaps_s = [gap for own in {None, well} for gap in _unobserved(recording).get((epoch, own), ())]
    return [(first, last) for first, last in complement(union(gaps_s, closed=True), start_s, end_s).tolist()]


@lru_cache(maxsize=1)
def _unobserved(recording: Recording) -> dict[tuple[int, str | None], list[tuple[float, float]]]:
    """By epoch and well. They may overlap."""
    gaps_s: dict[tuple[int, str | None], list[tuple[float, float]]] = {}
    for gap in map(GapHeader.of, recording.messages(["gap"])):
        if gap.cause in UNOBSERVED:
            gaps_s.setdefault((gap.epoch, gap.well), []).append((gap.start_s, gap.end_s))
    return gaps_s
