"""What the engine has published, on one axis that never runs backwards.

An epoch's rig time plus its `offset_s` is axis time. All times kept here are axis times.
"""

import math
from bisect import bisect_right
from collections import deque
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from synchroscope.dashboard._table import MARKS, POINTS, SEGMENTS, SPIKES, Rows, Spill, Table
from synchroscope.stream.client import Message

MEASURES = ("isi_distance", "spike_distance", "spike_sync")
CAUSAL = "causal_spike_distance"
PROFILES = (*MEASURES, CAUSAL)
MAX_BYTES = 96 * 2**20
MAX_EPOCHS = 10_000
MAX_NAMES = 256
_LONGEST_BREAK_S = 30.0  # Longer breaks, and jumps back, are drawn `_SEAM_S` long.
_SEAM_S = 0.25


class Mark(IntEnum):
    FIRED = 0
    SHAM = 1
    WITHHELD = 2
    TTL = 3
    GAP = 4
    MISSED = 5  # Spikes that the engine published and this process did not get.
    MISSED_PROFILE = 6


@dataclass
class Epoch:
    """`start_s` to `end_s` is what was received, which starts late for a subscriber that joined late."""

    number: int
    facts: dict[str, Any]
    offset_s: float
    start_s: float
    end_s: float
    is_open: bool = True
    frontiers_s: dict[str, float] = field(default_factory=dict)

    @property
    def n_trains(self) -> int:
        return int(self.facts["n_trains"])

    def limit_s(self, name: str) -> float:
        return float(self.facts.get(name) or math.inf)

    def trains(self, subset: str) -> list[int]:
        return list((self.facts.get("subsets") or {}).get(subset) or range(self.n_trains))

    def label(self, train: int) -> str:
        labels = self.facts.get("train_labels") or ()
        return str(labels[train] if train < len(labels) else train)

    def frontier_s(self, topic: str) -> float:
        return self.frontiers_s.get(topic, self.start_s) if self.is_open else self.end_s


def topic_of(measure: str, subset: str) -> str:
    return f"subset/{subset}/{measure}" if subset else measure


class History:
    """Holds the latest `max_bytes` of rows, or with a `spill` all of them."""

    def __init__(self, spill: Spill | None = None, max_bytes: int = MAX_BYTES) -> None:
        self.epochs: list[Epoch] = []
        self.status: dict[str, Any] = {}
        self.marks = Table(MARKS, spill)
        self.names: list[tuple[Mark, str]] = []
        """What the `name` of a trigger's or a TTL line's mark stands for."""
        self.whole_since_s = -math.inf
        """No spike after this time was missed."""
        self._tables: dict[str, Table] = {}
        self._spill = spill
        self._max_bytes = max_bytes
        self._horizon_s = -math.inf
        self._next_seq: dict[str, int] = {}
        self._opened_since_status = False
        self._early_events: deque[Rows] = deque(maxlen=64)

    @property
    def start_s(self) -> float:
        return max(self._horizon_s, self.epochs[0].start_s) if self.epochs else 0.0

    @property
    def end_s(self) -> float:
        return self.epochs[-1].end_s if self.epochs else 0.0

    def epoch_at(self, time_s: float) -> Epoch:
        return self.epochs[max(0, bisect_right(self.epochs, time_s, key=lambda epoch: epoch.start_s) - 1)]

    def table(self, topic: str) -> Table:
        if topic not in self._tables:
            kind = topic.rpartition("/")[2]
            dtype = SPIKES if kind == "spikes" else POINTS if kind in ("spike_sync", CAUSAL) else SEGMENTS
            self._tables[topic] = Table(dtype, self._spill)
        return self._tables[topic]

    def add(self, message: Message) -> None:
        topic, header = message.topic, message.header
        if topic == "status":
            self._add_status(header)
        elif topic == "epoch":
            self._open(header, header["start_s"])
            self._opened_since_status = True
        elif topic == "events" and message.table is not None:
            self._early_events.append(message.table)
            if self.epochs and self.epochs[-1].is_open and header.get("epoch", 0) == self.epochs[-1].number:
                self._add_events()
        elif topic == "gap" and self.epochs:
            self._add_gap(header)
        elif self.epochs and header.get("epoch", 0) == (epoch := self.epochs[-1]).number:
            if topic == "decision":
                kind = {"fired": Mark.FIRED, "sham": Mark.SHAM}.get(header["outcome"], Mark.WITHHELD)
                self._add_named(kind, str(header["name"]), np.array([header["time_s"] + epoch.offset_s]))
            elif topic == "closed":
                self._extend(epoch, header["end_s"] + epoch.offset_s)
                epoch.is_open = False
            elif message.table is not None:
                self._add_rows(epoch, topic, header, message.table)

    def _add_status(self, status: dict[str, Any]) -> None:
        restarted = bool(self.status) and status.get("run") != self.status.get("run")
        is_known = bool(self.epochs) and self.epochs[-1].number == status.get("epoch")
        if restarted and not self._opened_since_status:
            is_known = False
            if self.epochs:
                self.epochs[-1].number = -1  # The new engine counts epochs from 0 again.
        self.status, self._opened_since_status = status, False
        if not is_known and status.get("n_trains") and status.get("until_s") is not None:
            self._open({**status, "cause": "engine restarted" if restarted else "joined"}, status["until_s"])

    def _open(self, facts: dict[str, Any], rig_start_s: float) -> None:
        offset_s = 0.0
        if self.epochs:
            offset_s = self.epochs[-1].offset_s
            if not -1e-6 <= rig_start_s + offset_s - self.end_s <= _LONGEST_BREAK_S:
                offset_s = self.end_s + _SEAM_S - rig_start_s
        start_s = rig_start_s + offset_s
        self.epochs.append(Epoch(facts.get("epoch", 0), facts, offset_s, start_s, start_s))
        self._next_seq.clear()
        self._add_events()
        if self._spill is None:
            del self.epochs[:-MAX_EPOCHS]

    def _add_events(self) -> None:
        """A rig sends an edge before the data that holds it, and so before the epoch that the data opens."""
        epoch = self.epochs[-1]
        while self._early_events:
            edges = self._early_events.popleft()
            rises = edges[(edges["state"] > 0) & (edges["time_s"] + epoch.offset_s >= epoch.start_s)]
            for line in np.unique(rises["line"]):
                self._add_named(Mark.TTL, str(line), rises["time_s"][rises["line"] == line] + epoch.offset_s)

    def _add_gap(self, header: dict[str, Any]) -> None:
        # A gap between epochs shows as the space between them; this marks one inside an epoch.
        epoch = self.epochs[-1]
        start_s, end_s = header["start_s"] + epoch.offset_s, header["end_s"] + epoch.offset_s
        if header["cause"] in ("bridged", "artifact") and epoch.start_s <= start_s <= end_s:
            self.marks.append({"time_s": start_s, "end_s": end_s, "kind": Mark.GAP, "name": -1}, 1)

    def _add_named(self, kind: Mark, name: str, times_s: Any) -> None:
        if (kind, name) not in self.names and len(self.names) < MAX_NAMES:
            self.names.append((kind, name))
        index = self.names.index((kind, name)) if (kind, name) in self.names else -1
        self.marks.append({"time_s": times_s, "end_s": times_s, "kind": kind, "name": index}, len(times_s))

    def _add_rows(self, epoch: Epoch, topic: str, header: dict[str, Any], rows: Rows) -> None:
        kind = topic.rpartition("/")[2]
        if topic != "spikes" and kind not in PROFILES:
            return
        seq = header.get("seq")
        skipped = 0 if seq is None else seq - self._next_seq.get(topic, seq)
        if skipped < 0 and self._spill is None:  # A restarted engine, whose status is yet to come.
            epoch.number = -1
            return
        if seq is not None:
            self._next_seq[topic] = seq + 1
        columns = self._columns(epoch, kind, rows)
        last_s = float(columns.get("end_s", columns["time_s"]).max(initial=-math.inf))
        rig_frontier_s = header.get("until_s" if topic == "spikes" else "frontier_s")
        before_s = epoch.frontier_s(topic)
        frontier_s = max(before_s, last_s if rig_frontier_s is None else rig_frontier_s + epoch.offset_s)
        if skipped > 0 and self._spill is None:
            missed = Mark.MISSED if topic == "spikes" else Mark.MISSED_PROFILE
            self.marks.append({"time_s": before_s, "end_s": frontier_s, "kind": missed, "name": -1}, 1)
            if topic == "spikes":
                self.whole_since_s = frontier_s
        epoch.frontiers_s[topic] = frontier_s
        self._extend(epoch, max(frontier_s, last_s))
        table = self.table(topic)
        n_sealed = len(table.sealed)
        table.append(columns, len(columns["time_s"]))
        if len(table.sealed) > n_sealed and self._spill is None:
            self._forget_oldest()

    @staticmethod
    def _extend(epoch: Epoch, end_s: float) -> None:
        if math.isfinite(end_s):
            epoch.end_s = max(epoch.end_s, end_s)

    @staticmethod
    def _columns(epoch: Epoch, kind: str, rows: Rows) -> dict[str, Any]:
        """Rows that became final after a late join can lie before it, where another epoch may be drawn."""
        offset_s = epoch.offset_s
        if kind in ("isi_distance", "spike_distance"):
            rows = rows[(rows["start_s"] + offset_s >= epoch.start_s) & (rows["end_s"] > rows["start_s"])]
            times_s = {"time_s": rows["start_s"] + offset_s, "end_s": rows["end_s"] + offset_s}
            return {**times_s, "y_start": rows["y_start"], "y_end": rows["y_end"]}
        keep = rows["time_s"] + offset_s >= epoch.start_s
        rows = rows[keep if kind == "spikes" else keep & np.isfinite(rows["value"])]
        columns = {
            name: rows[name] for name in ("train", "channel", "value") if name in (rows.dtype.names or ())
        }
        return {**columns, "time_s": rows["time_s"] + offset_s}

    def _forget_oldest(self) -> None:
        tables = [self.marks, *self._tables.values()]
        while sum(table.sealed_bytes for table in tables) > self._max_bytes:
            oldest = min((table for table in tables if table.sealed), key=lambda table: table.sealed[0].end_s)
            self._horizon_s = max(self._horizon_s, oldest.sealed.popleft().end_s)
        while len(self.epochs) > 1 and self.epochs[0].end_s < self._horizon_s:
            del self.epochs[0]
