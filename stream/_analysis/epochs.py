"""What an analysis keeps of a pass. The spikes wait in a temporary file, so memory stays bounded."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from synchroscope._intervals import SplicedClock, complement, union, within
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.epochs import EpochSpikes, TimeFrame, row_totals
from synchroscope.measures._checks import Floats, Ints
from synchroscope.stream._analysis.health import HealthLog
from synchroscope.stream._analysis.notes import LATE_START
from synchroscope.stream._analysis.result import Coverage, EpochResult, HeaderList
from synchroscope.stream._core.settings import MeasureSettings, Members
from synchroscope.stream._core.train_map import Selection
from synchroscope.stream._observers.health.trains import train_keys
from synchroscope.stream._observers.health.wording import CONTAMINATED, FADED
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import (
    ClosedHeader,
    DecisionHeader,
    EpochHeader,
    EventsHeader,
    GapHeader,
    HealthHeader,
    NoticeHeader,
    SignalHeader,
    Table,
)
from synchroscope.stream.recording._reader import UNOBSERVED

_SPIKE = np.dtype([("time_s", "<f8"), ("train", "<i2")])
_SPIKES_A_BLOCK = 2**14
_GRAVE = ("shared_spikes", "shared_noise", LATE_START)  # With these, the synchrony may not be the cells'.


class TrainSet(NamedTuple):
    """Trains of an epoch that are measured together. `between` holds places among the members."""

    members: list[int]
    between: tuple[list[int], list[int]] | None = None

    @classmethod
    def of_sides(cls, first: list[int], second: list[int]) -> "TrainSet":
        members = sorted(first + second)
        return cls(
            members, (np.searchsorted(members, first).tolist(), np.searchsorted(members, second).tolist())
        )


@dataclass(eq=False)
class StoredEpoch:
    """`totals` has, for each set of trains, the weighted sum and the weight of each published profile."""

    header: EpochHeader
    file: IO[bytes]
    rows: range
    counts: Ints
    end_s: float
    blanked_s: Floats = field(default_factory=lambda: np.empty((0, 2)))
    totals: defaultdict[str | None, Floats] = field(
        default_factory=lambda: defaultdict(partial(np.zeros, (len(STANDARD), 2)))
    )

    @property
    def number(self) -> int:
        return self.header.epoch

    @property
    def start_s(self) -> float:
        return self.header.start_s

    @property
    def all_trains(self) -> TrainSet:
        return TrainSet(list(range(self.header.n_trains)))

    def train_set(self, name: str | None, settings: MeasureSettings, fewest: int = 2) -> TrainSet | None:
        """All trains for None. None if the set has too few trains in this epoch."""
        members = self.all_trains.members if name is None else self.header.subsets.get(name, [])
        if len(members) < fewest:
            return None
        if not (name and settings.subsets and name in (settings.between or ())):
            return TrainSet(members)
        side = Members.of(settings.subsets[str(settings.subsets_of(name)[0])], name)
        labels, channels = self.header.train_labels, self.header.train_channels
        first = [train for train in members if side.has(labels[train], channels[train])]
        return TrainSet.of_sides(first, sorted(set(members) - set(first)))

    def frame(self, trains: TrainSet, windows_s: ArrayLike = (-math.inf, math.inf)) -> TimeFrame:
        windows_s = within(union(windows_s), self.start_s, self.end_s)
        return TimeFrame(
            len(trains.members), self.start_s, self.end_s, self.blanked_s, windows_s, trains.between
        )

    def observed_s(self, windows_s: Floats) -> Floats:
        """How much of each window lies in the epoch and is not blanked."""
        stretches_s = complement(self.blanked_s, self.start_s, self.end_s)
        return (
            np.diff(SplicedClock(stretches_s).read(windows_s))[:, 0]
            if len(stretches_s)
            else np.zeros(len(windows_s))
        )

    def blocks(self, trains: TrainSet, start_s: float, end_s: float) -> Iterator[tuple[Floats, Ints]]:
        """The members' spikes between two times, both included, with the members numbered from 0."""
        selection = Selection(trains.members, self.header.n_trains)
        first, stop = (
            self.rows.start + find(self.rows, time_s, key=lambda row: self._read(row, 1)["time_s"][0])
            for find, time_s in ((bisect_left, start_s), (bisect_right, end_s))
        )
        for row in range(first, stop, _SPIKES_A_BLOCK):
            spikes = self._read(row, min(_SPIKES_A_BLOCK, stop - row))
            times_s, own = selection.pick(spikes["time_s"].copy(), spikes["train"])
            yield times_s, own.astype(np.int64)

    def part(self, trains: TrainSet, frame: TimeFrame) -> EpochSpikes:
        """With all of its spikes in memory."""
        return EpochSpikes.read(frame, partial(self.blocks, trains))

    def _read(self, row: int, n_rows: int) -> Table:
        self.file.seek(row * _SPIKE.itemsize)
        return np.frombuffer(self.file.read(n_rows * _SPIKE.itemsize), _SPIKE)


class Rise(NamedTuple):
    """Of a digital input."""

    epoch: int
    time_s: float
    line: int


class PassLog:
    """Gathers a pipeline's messages. Read it only after the last. `file` is an empty one for the spikes."""

    def __init__(self, file: IO[bytes]) -> None:
        self.epochs: list[StoredEpoch] = []
        self.gaps = HeaderList(GapHeader)
        self.decisions = HeaderList(DecisionHeader)
        self.rises: list[Rise] = []
        self.inputs: set[int | str] = set()  # The lines and the signals that had a value.
        self.health = HealthLog()
        self.notes: list[str] = []
        self.warnings: dict[str, str] = {}  # The latest of each grave kind.
        self._file = file
        self._blanked_s: list[tuple[float, float]] = []
        self._n_unsorted = 0

    def add(self, message: Message) -> None:
        topic = message.topic
        if topic == "epoch":
            self._open(EpochHeader.of(message))
        elif topic == "closed":
            self.close_epoch(ClosedHeader.of(message).end_s)
        elif topic == "gap":
            self.gaps.add(message)
            if (gap := self.gaps[-1]).cause in UNOBSERVED:
                self._blanked_s.append((gap.start_s, gap.end_s))
        elif topic == "decision":
            self.decisions.add(message)
        elif topic == "notice":
            notice = NoticeHeader.of(message)
            if notice.kind not in (FADED, CONTAMINATED):  # `health` joins those.
                self.notes.append(notice.text)
            if notice.kind in _GRAVE:
                self.warnings[notice.kind] = notice.text
        elif message.table is not None and len(message.table):
            self._add_rows(message, message.table)

    def close_epoch(self, end_s: float) -> None:
        epoch = self.epochs[-1]
        epoch.end_s, epoch.blanked_s = end_s, within(union(self._blanked_s), epoch.start_s, end_s)
        self._blanked_s = []

    def coverage(self) -> Coverage:
        by_label: Counter[tuple[str, int]] = Counter()
        for epoch in self.epochs:
            by_label.update(dict(zip(train_keys(epoch.header), epoch.counts.tolist(), strict=True)))
        return Coverage(
            n_trains=max(epoch.header.n_trains for epoch in self.epochs),
            n_spikes=by_label.total(),
            start_s=self.epochs[0].start_s,
            end_s=self.epochs[-1].end_s,
            duration_s=sum(epoch.end_s - epoch.start_s for epoch in self.epochs),
            labels=[label for label, _ in by_label],
            spike_counts=list(by_label.values()),
            n_unsorted=self._n_unsorted,
            epochs=[
                EpochResult(
                    own.number, own.header.cause, own.start_s, own.header.n_trains, own.end_s, len(own.rows)
                )
                for own in self.epochs
            ],
            gaps=self.gaps,
        )

    def _open(self, header: EpochHeader) -> None:
        first = self.epochs[-1].rows.stop if self.epochs else 0
        counts = np.zeros(header.n_trains, np.int64)
        self.epochs.append(StoredEpoch(header, self._file, range(first, first), counts, header.start_s))
        self.health.open(train_keys(header))

    def _add_rows(self, message: Message, table: Table) -> None:
        topic = message.topic
        if topic == "spikes":
            epoch = self.epochs[-1]
            self._file.write(table[["time_s", "train"]].astype(_SPIKE).tobytes())
            epoch.rows = range(epoch.rows.start, epoch.rows.stop + len(table))
            epoch.counts += np.bincount(table["train"], minlength=len(epoch.counts))
        elif topic == "unsorted":
            self._n_unsorted += len(table)
        elif topic == "health":
            self.health.add(HealthHeader.of(message), table)
        elif topic == "signal":
            self.inputs.add(SignalHeader.of(message).name)
        elif topic == "events":
            self.inputs.update(table["line"].tolist())
            number = EventsHeader.of(message).epoch
            self.rises += [
                Rise(number, *edge) for edge in table[table["state"] > 0][["time_s", "line"]].tolist()
            ]
        elif (name := topic.rpartition("/")[2]) in STANDARD:
            totals = self.epochs[-1].totals[topic.split("/")[1] if "/" in topic else None]
            totals[list(STANDARD).index(name)] += row_totals(STANDARD[name], table.view(np.recarray))
