"""What happened at a moment or over a stretch: decisions, deliveries, TTL edges, gaps, blocks and notes."""

import math
from collections import Counter, defaultdict, deque
from enum import IntEnum
from typing import Any, TypeVar

import numpy as np

from synchroscope._intervals import Floats, union
from synchroscope.dashboard._data.epoch import Epoch
from synchroscope.dashboard._data.row_store import MARKS, Rows, RowStore, Spill

T = TypeVar("T")
MAX_NAMES = 256
UNDELIVERED = ("failed", "late")
_MAX_REMARKS = 10_000


class Mark(IntEnum):
    FIRED = 0
    SHAM = 1
    WITHHELD = 2
    TTL = 3
    GAP = 4
    MISSED = 5  # Spikes that the engine published and this process did not get.
    MISSED_PROFILE = 6
    BLANKED = 7
    SHARED_NOISE = 8
    UNDELIVERED = 9


_GAPS = {
    "bridged": Mark.GAP,
    "artifact": Mark.GAP,
    "blanked": Mark.BLANKED,
    "shared_noise": Mark.SHARED_NOISE,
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
        self.last_deliveries: dict[str, dict[str, Any]] = {}
        """By output."""
        self.blanked_until_s = -math.inf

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

    def add_decision(self, header: dict[str, Any], epoch: Epoch) -> None:
        name, outcome, time_s = str(header["name"]), str(header["outcome"]), header["time_s"] + epoch.offset_s
        self.outcomes[name][outcome] += 1
        kind = {"fired": Mark.FIRED, "sham": Mark.SHAM}.get(outcome, Mark.WITHHELD)
        self.add(kind, time_s, time_s, name, outcome if kind is Mark.WITHHELD else "")

    def add_delivery(self, header: dict[str, Any], epoch: Epoch) -> None:
        name, result, time_s = str(header["name"]), str(header["result"]), header["time_s"] + epoch.offset_s
        self.deliveries[name][result] += 1
        self.last_deliveries[str(header["output"])] = header
        if result in UNDELIVERED:
            self.add(Mark.UNDELIVERED, time_s, time_s, name, result)

    def add_gap(self, header: dict[str, Any], epoch: Epoch) -> None:
        """A gap between epochs shows as the space between them; this marks one inside an epoch."""
        if (kind := _GAPS.get(header["cause"])) is None:
            return
        start_s, end_s = (
            max(header["start_s"] + epoch.offset_s, epoch.start_s),
            header["end_s"] + epoch.offset_s,
        )
        if start_s <= end_s:
            self.add(kind, start_s, end_s, detail=str(header.get("subset") or ""))
            if kind is Mark.BLANKED:
                self.blanked_until_s = max(self.blanked_until_s, end_s)

    def add_rises(self, edges: Rows, epoch: Epoch) -> None:
        rises = edges[(edges["state"] > 0) & (edges["time_s"] + epoch.offset_s >= epoch.start_s)]
        for line in np.unique(rises["line"]):
            times_s = rises["time_s"][rises["line"] == line] + epoch.offset_s
            self.add(Mark.TTL, times_s, times_s, str(line))

    def add_block(self, header: dict[str, Any], epoch: Epoch) -> None:
        words = "schedule ends" if header["name"] is None else f"block {header['name']} ({header['mode']})"
        self.remarks.append((header["time_s"] + epoch.offset_s, words))

    def add_control(self, header: dict[str, Any], epoch: Epoch) -> None:
        command, cause = header["command"], header.get("cause") or "operator"
        if command == "note":
            words = f"note: {header['text']}"
        elif command in ("exclude", "include"):
            words = f"{command} {', '.join(map(str, header['channels']))}"
        elif command == "disarm" and cause != "operator":
            words = f"disarmed ({cause})"
        else:
            return
        time_s = header.get("time_s")
        self.remarks.append((epoch.end_s if time_s is None else time_s + epoch.offset_s, words))

    def spans(self, start_s: float, end_s: float, *kinds: Mark) -> Floats:
        """The set of intervals that marks of these kinds cover, between two times."""
        marks = self.gather(start_s, end_s)
        marks = marks[np.isin(marks["kind"], kinds)]
        return union(np.column_stack([marks["time_s"], marks["end_s"]]).clip(start_s, end_s), closed=True)


def _index(items: list[T], item: T) -> int:
    """An item's place in a list that it joins if there is room; otherwise -1."""
    if item not in items and len(items) < MAX_NAMES:
        items.append(item)
    return items.index(item) if item in items else -1
