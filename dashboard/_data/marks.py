"""What happened at a moment or over a stretch: decisions, TTL edges, gaps, blocks, notes and warnings."""

import math
from collections import Counter, defaultdict, deque
from enum import IntEnum
from typing import Any, TypeVar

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
)

T = TypeVar("T")
_MAX_NAMES = 256
UNDELIVERED = ("failed", "late")
_MAX_REMARKS = 10_000
_MAX_TEXTS = 20


class Mark(IntEnum):
    FIRED = 0
    SHAM = 1
    WITHHELD = 2
    TTL = 3
    GAP = 4
    MISSED = 5  # Spikes that the engine published and this process did not get.
    MISSED_PROFILE = 6  # Likewise, or because the engine did not measure that stretch.
    BLANKED = 7
    SHARED_NOISE = 8
    UNDELIVERED = 9


_GAPS = {
    "bridged": Mark.GAP,
    "artifact": Mark.GAP,
    "blanked": Mark.BLANKED,
    "shared_noise": Mark.SHARED_NOISE,
    UNMEASURED: Mark.MISSED_PROFILE,
}


class Marks(RowStore):
    """A row's `name` indexes `names`. Its `detail` indexes `details`: an outcome, or a gap's subset."""

    def __init__(self, spill: Spill | None) -> None:
        super().__init__(MARKS, spill)
        self.names: list[tuple[Mark, str]] = []
        """The rules and TTL lines that have marks, with the kind of mark."""
        self.details: list[str] = [""]
        self.remarks: deque[tuple[float, str]] = deque(maxlen=_MAX_REMARKS)
        """Blocks, notes and automatic disarms, as a time and words."""
        self.outcomes: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.deliveries: defaultdict[str, Counter[str]] = defaultdict(Counter)
        """Both are counted by rule, since the engine started or this process joined it."""
        self.last_deliveries: dict[str, DeliveryHeader] = {}
        """By output."""
        self.blanked_until_s = -math.inf
        self.has_unmeasured = False

    def forget_counts(self) -> None:
        for counts in (self.outcomes, self.deliveries, self.last_deliveries):
            counts.clear()

    def add(self, kind: Mark, start_s: Any, end_s: Any, name: str | None = None, detail: str = "") -> None:
        """The times are numbers, or arrays for several marks."""
        rows = np.empty(np.size(start_s), MARKS)
        rows["time_s"], rows["end_s"], rows["kind"] = start_s, end_s, kind
        rows["name"] = -1 if name is None else _index(self.names, (kind, name))
        rows["detail"] = max(0, _index(self.details, detail))
        self.append(rows)

    def add_decision(self, decision: DecisionHeader, epoch: AxisEpoch) -> None:
        name, outcome, time_s = decision.name, decision.outcome, decision.time_s + epoch.offset_s
        self.outcomes[name][outcome] += 1
        kind = {"fired": Mark.FIRED, "sham": Mark.SHAM}.get(outcome, Mark.WITHHELD)
        self.add(kind, time_s, time_s, name, outcome if kind is Mark.WITHHELD else "")

    def add_delivery(self, delivery: DeliveryHeader, epoch: AxisEpoch) -> None:
        self.deliveries[delivery.name][delivery.result] += 1
        self.last_deliveries[delivery.output] = delivery
        if delivery.result in UNDELIVERED:
            time_s = delivery.time_s + epoch.offset_s
            self.add(Mark.UNDELIVERED, time_s, time_s, delivery.name, delivery.result)

    def add_gap(self, gap: GapHeader, epoch: AxisEpoch) -> None:
        """A gap between epochs shows as the space between them; this marks one inside an epoch."""
        start_s, end_s = max(gap.start_s + epoch.offset_s, epoch.start_s), gap.end_s + epoch.offset_s
        if (kind := _GAPS.get(gap.cause)) is not None and start_s <= end_s:
            self.add(kind, start_s, end_s, detail=gap.subset or "")
            self.has_unmeasured |= gap.cause == UNMEASURED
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
        elif command in ("exclude", "include"):
            words = f"{command} {', '.join(map(str, control.channels or ()))}"
        elif command == "disarm" and control.cause != "operator":
            words = f"disarmed ({control.cause})"
        else:
            return
        self.remarks.append((epoch.end_s if time_s is None else time_s + epoch.offset_s, words))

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
