"""What the engine has published, on one axis that never runs backwards.

An epoch's rig time plus its `offset_s` is axis time. All times kept here are axis times.
"""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace
from numpy.typing import NDArray

from synchroscope.dashboard._data.blanking import cut_from
from synchroscope.dashboard._data.epoch import AxisEpoch, dtype_of, measured_rows, rule_rows
from synchroscope.dashboard._data.headers import header_of
from synchroscope.dashboard._data.health import HealthReviews
from synchroscope.dashboard._data.marks import Mark, Marks, Notices
from synchroscope.dashboard._data.row_store import Rows, RowStore, Spill
from synchroscope.measures._catalog import MEASURES
from synchroscope.stream._wire.messages import (
    UNMEASURED,
    BlockHeader,
    ChanceHeader,
    ClosedHeader,
    ControlHeader,
    DecisionHeader,
    DeliveryHeader,
    EpochFacts,
    EpochHeader,
    EventsHeader,
    GapHeader,
    Header,
    HealthHeader,
    NoticeHeader,
    ProfileHeader,
    RuleValueHeader,
    SpikesHeader,
    Status,
)
from synchroscope.stream.client import Message

MAX_BYTES = 96 * 2**20
_MAX_EPOCHS = 10_000
_LONGEST_BREAK_S = 30.0  # Longer breaks, and jumps back, are drawn `_SEAM_S` long.
_SEAM_S = 0.25
_ROUTINE_GAPS = ("blanked", "shared_noise", UNMEASURED)  # No data was lost in these.
TOPICS = (
    *("status", "epoch", "closed", "spikes", "events", "decision", "rule_value", "chance", "subset/"),
    *("gap", "delivery", "block", "control", "notice", "health", "selection", *MEASURES),
)
NO_STATUS = Status(state="waiting")


class PageHistory:
    """Holds the latest `max_bytes` of rows, or with a `spill` all of them."""

    well: str | None = None
    """Its name, if this is the history of one well of a plate."""

    def __init__(self, spill: Spill | None = None, max_bytes: int = MAX_BYTES) -> None:
        self.epochs: list[AxisEpoch] = []
        self.status = NO_STATUS
        self.marks = Marks(spill)
        self.notices = Notices()
        self.health = HealthReviews()
        self.n_gaps = self.n_unreadable = 0
        self.whole_since_s = -math.inf
        """No spike after this time was missed."""
        self.chance_timescale_s: float | None = None
        """As the latest `chance` message has it; None if there has been none."""
        self._tables: dict[str, RowStore] = {}
        self._spill = spill
        self.max_bytes = max_bytes
        self._horizon_s = -math.inf
        self._next_seq: dict[str, int] = {}
        self._opened_since_status = False
        self._early: deque[Rows | GapHeader] = deque(maxlen=64)

    @property
    def channels(self) -> list[int] | None:
        """Those of the rig that belong here; None for all."""
        return None

    @property
    def start_s(self) -> float:
        return max(self._horizon_s, self.epochs[0].start_s) if self.epochs else 0.0

    @property
    def end_s(self) -> float:
        return self.epochs[-1].end_s if self.epochs else 0.0

    @property
    def duration_s(self) -> float:
        return sum(epoch.end_s - epoch.start_s for epoch in self.epochs)

    @property
    def most_trains(self) -> int:
        return max((epoch.n_trains for epoch in self.epochs), default=0)

    def epoch_at(self, time_s: float) -> AxisEpoch:
        return self.epochs[self._place_at(time_s)]

    def epochs_between(self, first_s: float, last_s: float) -> list[AxisEpoch]:
        return self.epochs[self._place_at(first_s) : self._place_at(last_s) + 1]

    def _place_at(self, time_s: float) -> int:
        return max(0, bisect_right(self.epochs, time_s, key=lambda epoch: epoch.start_s) - 1)

    def table(self, name: str, dtype: np.dtype[np.void] | None = None) -> RowStore:
        if name not in self._tables:
            self._tables[name] = RowStore(dtype_of(name) if dtype is None else dtype, self._spill)
        return self._tables[name]

    def has(self, name: str) -> bool:
        return name in self._tables and self._tables[name].n_rows > 0

    def add(self, message: Message) -> Header | None:
        """Returns the header, so that nobody need parse it again; None if it is of no use to the page."""
        if not message.topic.startswith((*TOPICS, "trace/")):
            return None
        try:
            header = header_of(message)
        except TypeError:
            self.n_unreadable += 1
            self.notices.add(NoticeHeader(f"left out a {message.topic!r} message whose header is wrong"))
            return None
        if header is not None:
            self._add(message.topic, header, message.table)
        return header

    def _add(self, topic: str, header: Header, rows: Rows | None) -> None:
        epoch = self.epochs[-1] if self.epochs else None
        self.n_gaps += isinstance(header, GapHeader) and header.cause not in _ROUTINE_GAPS
        match header:
            case Status():
                self._add_status(header)
            case EpochHeader():
                self._open(header, header.start_s)
                self._opened_since_status = True
            case NoticeHeader():
                self.notices.add(header)
            case EventsHeader() if rows is not None:
                self._early.append(rows)
                if epoch and epoch.is_open and header.epoch == epoch.number:
                    self._add_early()
            case GapHeader() if epoch is None or header.epoch > epoch.number:
                self._early.append(header)
            case GapHeader() if epoch:
                self.marks.add_gap(header, epoch)
                if header.cause == "unrecorded":  # Decisions may lie in it, after the last spikes.
                    self._extend(epoch, header.end_s + epoch.offset_s)
            case DeliveryHeader():
                self.marks.add_report(header)
            case BlockHeader() if epoch:
                self.marks.add_block(header, epoch)
            case ControlHeader() if epoch:
                self.marks.add_control(header, epoch)
            case ControlHeader(command="note"):  # It has no place on the axis before the data, but is listed.
                self.marks.add_note(header, None)
            case _ if epoch and header.epoch == epoch.number:
                self._add_result(epoch, topic, header, rows)

    def _add_result(self, epoch: AxisEpoch, topic: str, header: Header, rows: Rows | None) -> None:
        match header:
            case DecisionHeader():
                self.marks.add_decision(header, epoch)
            case ClosedHeader():
                self._extend(epoch, header.end_s + epoch.offset_s)
                epoch.is_open = False
            case ChanceHeader():
                self.chance_timescale_s = header.timescale_s
            case HealthHeader() if rows is not None and math.isfinite(header.end_s):
                self.health.add(epoch, header, rows)
            case RuleValueHeader() if rows is not None:
                self._keep(rule_rows(epoch, header, rows))
            case SpikesHeader() if rows is not None:
                self._add_measured(epoch, topic, header, header.until_s, rows)
            case ProfileHeader() if rows is not None and topic.rpartition("/")[2] in MEASURES:
                frontier_s = math.nan if header.frontier_s is UNSET else header.frontier_s
                self._add_measured(epoch, topic, header, frontier_s, rows)

    def _add_status(self, status: Status) -> None:
        restarted = self.status is not NO_STATUS and status.run != self.status.run
        is_known = bool(self.epochs) and self.epochs[-1].number == status.epoch
        if restarted:
            self.marks.forget_counts()
            self.chance_timescale_s = None
        self.marks.add_report(status)
        if restarted and not self._opened_since_status:
            is_known = False
            if self.epochs:
                self.epochs[-1].number = -1  # The new engine counts epochs from 0 again.
        self.status, self._opened_since_status = status, False
        if not is_known and status.n_trains and status.until_s is not None:
            self._open(replace(status, cause="engine restarted" if restarted else "joined"), status.until_s)

    def _open(self, facts: EpochFacts, rig_start_s: float) -> None:
        offset_s = 0.0
        if self.epochs:
            offset_s = self.epochs[-1].offset_s
            if not -1e-6 <= rig_start_s + offset_s - self.end_s <= _LONGEST_BREAK_S:
                offset_s = self.end_s + _SEAM_S - rig_start_s
        start_s = rig_start_s + offset_s
        first_row = self.table("spikes").n_rows
        if self.epochs:
            self.epochs[-1].end_row = first_row
        self.epochs.append(AxisEpoch(facts.epoch, facts, offset_s, start_s, start_s, first_row))
        self._next_seq.clear()
        self._add_early()
        if self._spill is None:
            del self.epochs[:-_MAX_EPOCHS]

    def _add_early(self) -> None:
        """A rig sends an edge or a flag before its data, and so before the epoch that the data opens."""
        while self._early:
            if isinstance(early := self._early.popleft(), GapHeader):
                self.marks.add_gap(early, self.epochs[-1])
            else:
                self.marks.add_rises(early, self.epochs[-1])

    def _add_measured(
        self, epoch: AxisEpoch, topic: str, header: Header, rig_frontier_s: float, rows: Rows
    ) -> None:
        """Where the frontier is NaN, the last row stands for it."""
        seq = header.seq
        skipped = 0 if seq is UNSET else seq - self._next_seq.get(topic, seq)
        if skipped < 0 and self._spill is None:  # A restarted engine, whose status is yet to come.
            epoch.number = -1
            return
        if seq is UNSET:
            self._next_seq.pop(topic, None)
        else:
            self._next_seq[topic] = seq + 1
        tables = dict(measured_rows(epoch, topic, rows))
        last_s = float(tables[topic][self.table(topic).end_field].max(initial=-math.inf))
        before_s = epoch.frontier_s(topic)
        frontier_s = max(before_s, last_s if math.isnan(rig_frontier_s) else rig_frontier_s + epoch.offset_s)
        if skipped > 0 and self._spill is None:
            self.marks.add(Mark.MISSED if topic == "spikes" else Mark.MISSED_PROFILE, before_s, frontier_s)
            if topic == "spikes":
                self.whole_since_s = frontier_s
        epoch.frontiers_s[topic] = frontier_s
        self._extend(epoch, max(frontier_s, last_s))
        if topic != "spikes" and len(tables[topic]) and before_s < self.marks.blanked_until_s:
            blanked = self.marks.spans(before_s, math.inf, Mark.BLANKED)
            tables = {name: cut_from(rows, blanked) for name, rows in tables.items()}
        self._keep(tables.items())

    def _keep(self, tables: Iterable[tuple[str, Rows]]) -> None:
        for name, rows in tables:
            self.keep(name, rows)

    def keep(self, name: str, rows: Rows) -> None:
        table = self.table(name, rows.dtype)
        n_sealed = len(table.sealed)
        table.append(rows)
        if len(table.sealed) > n_sealed and self._spill is None:
            self._forget_oldest()

    @staticmethod
    def _extend(epoch: AxisEpoch, end_s: float) -> None:
        if math.isfinite(end_s):
            epoch.end_s = max(epoch.end_s, end_s)

    def _forget_oldest(self) -> None:
        tables = [self.marks, *self._tables.values()]
        while sum(table.sealed_bytes for table in tables) > self.max_bytes:
            oldest = min((table for table in tables if table.sealed), key=lambda table: table.sealed[0].end_s)
            self._horizon_s = max(self._horizon_s, oldest.sealed.popleft().end_s)
        while len(self.epochs) > 1 and self.epochs[0].end_s < self._horizon_s:
            del self.epochs[0]


class Renumbering:
    """The spikes of any epoch under the train numbers of one, since an `exclude` moves the later trains up.

    Trains are known by their `labels`. One that is not among them gets a number past the last.
    """

    def __init__(self, history: PageHistory, labels: tuple[str, ...]) -> None:
        self._history, self._labels = history, labels
        self._number_of = {label: number for number, label in enumerate(labels)}
        self._numbers: dict[tuple[str, ...], NDArray[np.int64] | None] = {labels: None}

    def apply(self, rows: Rows) -> Rows:
        times_s, renumbered = rows["time_s"], rows
        if not len(rows):
            return rows
        epochs = self._history.epochs_between(times_s.min(), times_s.max())
        for epoch, end_s in zip(epochs, [*(own.start_s for own in epochs[1:]), np.inf], strict=True):
            if (numbers := self._numbers_of(epoch.labels)) is not None:
                renumbered = rows.copy() if renumbered is rows else renumbered
                own = (times_s >= epoch.start_s) & (times_s < end_s)
                renumbered["train"][own] = numbers.take(rows["train"][own], mode="clip")
        return renumbered

    def _numbers_of(self, labels: tuple[str, ...]) -> NDArray[np.int64] | None:
        """None where the labels do not tell, as when sorted units take the place of channels."""
        if labels not in self._numbers:
            tell = len(self._number_of) == len(self._labels) and not self._number_of.keys().isdisjoint(labels)
            numbers = [self._number_of.get(label, len(self._labels)) for label in labels]
            self._numbers[labels] = np.array(numbers) if tell else None
        return self._numbers[labels]
