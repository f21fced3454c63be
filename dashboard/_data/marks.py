"""What happened at a moment or over a stretch: decisions, TTL edges, gaps, blocks, notes and warnings."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from enum import IntEnum
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np

from synchroscope._intervals import Floats, union
from synchroscope.dashboard._data.epoch import AxisEpoch
from synchroscope.dashboard._data.row_store import MARKS, Rows, RowStore, Spill
from synchroscope.stream._wire.messages import (
    UNMEASURED,
    BlockHeader,
    ControlHeader,
    DecisionHeader,
    DeliveryHeader,
    GapHeader,
    NoticeHeader,
    Status,
)
from synchroscope.stream._wire.stimuli import FAILED, FATES, STIMULATED, Deliveries

T = TypeVar("T")
_MAX_NAMES = 256
_MAX_RECENT = 1024  # Far more triggers than can wait for an output.
_MAX_REMARKS = 10_000
_MAX_TEXTS = 20


class Mark(IntEnum):
    FIRED = 0  # And left.
    SHAM = 1
    WITHHELD = 2
    TTL = 3
    GAP = 4
    MISSED = 5  # Spikes that the engine published and this process did not get, or that a record lacks.
    MISSED_PROFILE = 6  # Likewise, or because the engine did not measure that stretch.
    BLANKED = 7
    SHARED_NOISE = 8
    UNDELIVERED = 9
    DOUBTFUL = 10  # A trigger that did not leave cleanly, or has no report yet.


GAP_MARKS = {
    "bridged": Mark.GAP,
    "artifact": Mark.GAP,
    "blanked": Mark.BLANKED,
    "shared_noise": Mark.SHARED_NOISE,
    UNMEASURED: Mark.MISSED_PROFILE,
    "unrecorded": Mark.MISSED,
}


_OF_FATE = dict.fromkeys(FATES, Mark.DOUBTFUL) | {
    STIMULATED: Mark.FIRED,
    FAILED: Mark.UNDELIVERED,
    "sham": Mark.SHAM,
}


class MarkName(NamedTuple):
    """`source` is a rule or a TTL line. Only a stimulus or a sham has a `treatment` here."""

    kind: Mark
    source: str
    treatment: str = ""


class KeptNote(NamedTuple):
    """The operator's. `run` counts the engine's restarts before it. One before any data has no times."""

    run: int
    text: str
    rig_time_s: float | None = None
    time_s: float | None = None


class _MarkedDecision(NamedTuple):
    decision: DecisionHeader
    time_s: float
    fate: str
    row: tuple[float, float, int, int, int]


class Marks(RowStore):
    """A row's `name` indexes `names`. Its `detail` indexes `details`: a fate, a treatment, or a gap's subset.

    A trigger's mark changes with each delivery. So the recent ones are kept apart, and stored only later.
    """

    def __init__(self, spill: Spill | None) -> None:
        super().__init__(MARKS, spill)
        self.names: list[MarkName] = []
        self.details: list[str] = [""]
        self.remarks: deque[tuple[float, str]] = deque(maxlen=_MAX_REMARKS)
        """Blocks, notes and automatic disarms, as a time and words."""
        self.notes: deque[KeptNote] = deque(maxlen=_MAX_REMARKS)
        self.run = 0
        self.names_in_run: set[int] = set()
        self.fates: defaultdict[str, Counter[str]] = defaultdict(Counter)
        """Counted by rule, since the engine started or this process joined it."""
        self.treatments: defaultdict[str, Counter[str]] = defaultdict(Counter)
        """Likewise, for the decisions that fired or were shams."""
        self.deliveries = Deliveries()
        self.last_deliveries: dict[str, DeliveryHeader] = {}
        """By output."""
        self.blanked_until_s = -math.inf
        self.has_missed = False
        self._recent: dict[int, _MarkedDecision] = {}
        self._recent_rows: Rows | None = None

    @property
    def may_change_from_s(self) -> float:
        return next((own.time_s for own in self._recent.values()), math.inf)

    def select(self, start_s: float, end_s: float, from_row: int = 0) -> Iterator[Rows]:
        if self._recent_rows is None:
            self._recent_rows = np.array([own.row for own in self._recent.values()], MARKS)
        times_s = self._recent_rows["time_s"]
        recent = self._recent_rows[(start_s <= times_s) & (times_s <= end_s)]
        return chain(super().select(start_s, end_s, from_row), [recent] if len(recent) else [])

    def forget_counts(self) -> None:
        """Another run has begun, which numbers its triggers from 0 again."""
        for seq in list(self._recent):
            self._store(seq)
        self.run += 1
        self.names_in_run.clear()
        self.fates.clear()
        self.treatments.clear()
        self.last_deliveries.clear()
        self.deliveries = Deliveries()

    def add(self, kind: Mark, start_s: Any, end_s: Any, name: str | None = None, detail: str = "") -> None:
        """The times are numbers, or arrays for several marks."""
        rows = np.empty(np.size(start_s), MARKS)
        rows["time_s"], rows["end_s"], rows["kind"] = start_s, end_s, kind
        rows["name"] = -1 if name is None else self._number(MarkName(kind, name))
        rows["detail"] = max(0, _index(self.details, detail))
        self.append(rows)

    def _number(self, name: MarkName) -> int:
        if (number := _index(self.names, name)) >= 0:
            self.names_in_run.add(number)
        return number

    def add_decision(self, decision: DecisionHeader, epoch: AxisEpoch) -> None:
        """The mark of a late treatment lies at the end of its wait, where its stimulus does."""
        time_s = decision.time_s + decision.waited_s + epoch.offset_s
        marked, seq = self._marked(decision, time_s), decision.trigger_seq
        if decision.treatment and decision.outcome in ("fired", "sham"):
            self.treatments[decision.name][decision.treatment] += 1
        if seq is None or seq in self._recent:
            self.append(np.array([marked.row], MARKS))
            return
        self._recent[seq], self._recent_rows = marked, None
        if len(self._recent) > _MAX_RECENT:
            self._store(next(iter(self._recent)))

    def add_report(self, report: DeliveryHeader | Status) -> None:
        """Take what an output says of a trigger, or a status of the outputs."""
        n_outputs = len(self.deliveries.outputs)
        self.deliveries.add(report)
        if isinstance(report, DeliveryHeader):
            self.last_deliveries[report.output] = report
            if report.trigger_seq is not None and report.trigger_seq in self._recent:
                self._revise(report.trigger_seq)
        for seq in self._recent if len(self.deliveries.outputs) > n_outputs else ():
            self._revise(seq)

    def _revise(self, seq: int) -> None:
        old = self._recent[seq]
        self.fates[old.decision.name] -= Counter([old.fate])
        self._recent[seq], self._recent_rows = self._marked(old.decision, old.time_s), None

    def _store(self, seq: int) -> None:
        marked, self._recent_rows = self._recent.pop(seq), None
        self.deliveries.forget(marked.decision)
        self.append(np.array([marked.row], MARKS))

    def _marked(self, decision: DecisionHeader, time_s: float) -> _MarkedDecision:
        """Counts it, by what is known now. The word beside a stimulus or a sham is its treatment."""
        fate = self.deliveries.fate(decision)
        self.fates[decision.name][fate] += 1
        kind = _OF_FATE.get(fate, Mark.WITHHELD)
        is_trial = kind in (Mark.FIRED, Mark.SHAM)
        treatment = (decision.treatment or "") * is_trial
        name = self._number(MarkName(kind, decision.name, treatment))
        detail = max(0, _index(self.details, treatment if is_trial else fate))
        return _MarkedDecision(decision, time_s, fate, (time_s, time_s, kind, name, detail))

    def add_gap(self, gap: GapHeader, epoch: AxisEpoch) -> None:
        """A gap between epochs shows as the space between them; this marks one inside an epoch."""
        start_s, end_s = max(gap.start_s + epoch.offset_s, epoch.start_s), gap.end_s + epoch.offset_s
        if (kind := GAP_MARKS.get(gap.cause)) is not None and start_s <= end_s:
            self.add(kind, start_s, end_s, detail=gap.subset or "")
            self.has_missed |= kind in (Mark.MISSED, Mark.MISSED_PROFILE)
            if kind is Mark.BLANKED:
                self.blanked_until_s = max(self.blanked_until_s, end_s)

    def add_rises(self, edges: Rows, epoch: AxisEpoch) -> None:
        rises = edges[(edges["state"] > 0) & (edges["time_s"] + epoch.offset_s >= epoch.start_s)]
        for line in np.unique(rises["line"]):
            times_s = rises["time_s"][rises["line"] == line] + epoch.offset_s
            self.add(Mark.TTL, times_s, times_s, str(line))

    def add_block(self, block: BlockHeader, epoch: AxisEpoch) -> None:
        words = "schedule ends" if block.name is None else f"block {block.name} ({block.mode})"
        self.remarks.append((block.time_s + epoch.offset_s, words))

    def add_control(self, control: ControlHeader, epoch: AxisEpoch) -> None:
        command, time_s = control.command, control.time_s
        if command == "note":
            words = f"note: {control.text or ''}"
            self.add_note(control, epoch)
        elif command in ("exclude", "include"):
            words = f"{command} {control.selection}"
        elif command == "disarm" and control.cause != "operator":
            words = f"disarmed ({control.cause})"
        else:
            return
        self.remarks.append((epoch.end_s if time_s is None else time_s + epoch.offset_s, words))

    def add_note(self, note: ControlHeader, epoch: AxisEpoch | None) -> None:
        time_s = None if epoch is None or note.time_s is None else note.time_s + epoch.offset_s
        self.notes.append(KeptNote(self.run, note.text or "", note.time_s, time_s))

    def spans(self, start_s: float, end_s: float, *kinds: Mark) -> Floats:
        """The set of intervals that marks of these kinds cover, between two times."""
        marks = self.gather(start_s, end_s)
        marks = marks[np.isin(marks["kind"], kinds)]
        return union(np.column_stack([marks["time_s"], marks["end_s"]]).clip(start_s, end_s), closed=True)


class Notices:
    """`texts` are the first few warnings. `shared_spikes` is the latest one that channels share spikes."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self.shared_spikes = ""
        self._times_s: dict[str, float | None] = {}

    def add(self, notice: NoticeHeader) -> None:
        text = notice.text
        if notice.kind == "shared_spikes":
            self.shared_spikes = text
        elif len(self.texts) < _MAX_TEXTS and text not in self.texts:
            self.texts.append(text)
        others = [(other, time_s) for other, time_s in self._times_s.items() if other != text]
        self._times_s = dict(others[-_MAX_TEXTS:]) | {text: notice.time_s}

    def dated(self, text: str) -> str:
        """With the time at which it was last given, if known, so that it is not taken for the present."""
        return text if (time_s := self._times_s.get(text)) is None else f"At {time_s:.0f} s: {text}"


def _index(items: list[T], item: T) -> int:
    """An item's place in a list that it joins if there is room; otherwise -1."""
    if item not in items and len(items) < _MAX_NAMES:
        items.append(item)
    return items.index(item) if item in items else -1
