"""What a plate has published: enough for the grid of wells, and each well's own history on demand."""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from synchroscope.dashboard._data.epoch import AxisEpoch
from synchroscope.dashboard._data.history import MAX_BYTES, TOPICS, PageHistory
from synchroscope.dashboard._data.marks import GAP_MARKS, Mark
from synchroscope.dashboard._data.plate_log import PlateLog
from synchroscope.dashboard._data.row_store import Rows, Spill
from synchroscope.measures._catalog import MEASURES
from synchroscope.stream._core.settings import UNIT, Members
from synchroscope.stream._wire.messages import (
    ControlHeader,
    DecisionHeader,
    EpochFacts,
    GapHeader,
    Header,
    SelectionHeader,
)
from synchroscope.stream._wire.well_view import WELL, WellView
from synchroscope.stream.client import Message, UserError

WELL_MARKS = np.dtype([("time_s", "f8"), ("end_s", "f8"), ("kind", "i2"), (WELL, "i2"), ("rule", "i2")])
ALL_WELLS = -1
TRIP = -1
"""The one `kind` of a well's mark that is no `Mark`."""
_SHARE_BYTES = MAX_BYTES // 3  # For the plate's spikes, and for each well that is open.
_ONLY_BY_WELL = frozenset({"health", "rule_value", *MEASURES})


class WellTrains(NamedTuple):
    """A well's trains from the axis time `from_s` on. All of them have been watched `since_s`."""

    from_s: float
    trains: list[int]
    since_s: float


class WellHistory(PageHistory):
    """That of a run with this well alone."""

    def __init__(self, name: str, past: Iterator[Message], is_whole: bool) -> None:
        self.spill = Spill() if is_whole else None
        super().__init__(self.spill, _SHARE_BYTES)
        self.well, self._channels, self._labels = name, set[int](), set[str]()
        self.is_caught_up = False
        self._view, self._past = WellView(name), past
        self._waiting: deque[Message] = deque()

    @property
    def channels(self) -> list[int]:
        return sorted(self._channels.union(self.status.excluded))

    def check_own(self, typed: str) -> None:
        """Refuse channels and units of other wells, such as a 3 that was meant as this well's fourth."""
        parts = filter(None, map(str.strip, typed.split(",")))
        named = Members.of(tuple(int(part) if part.isdecimal() else part for part in parts), "the list")
        units = (UNIT + name for name in sorted(named.units - self._labels))
        if others := [*sorted(named.channels.difference(channels := self.channels)), *units]:
            span = f"; its channels lie from {channels[0]} to {channels[-1]}" if channels else ""
            raise UserError(f"Not sent: well {self.well} does not have {others[0]}{span}")

    def catch_up(self) -> Iterator[None]:
        """Yields after each message, when the caller may do other work."""
        for message in self._past:
            self._take(message)
            yield
        while self._waiting:
            self._take(self._waiting.popleft())
            yield
        self.is_caught_up = True

    def follow(self, message: Message) -> None:
        (self._take if self.is_caught_up else self._waiting.append)(message)

    def _take(self, message: Message) -> None:
        try:
            for own in self._view.take(message):
                if isinstance(header := self.add(own), EpochFacts):
                    self._channels.update(*header.train_channels)
                    self._labels.update(header.train_labels, self.status.excluded_units or ())
        except (LookupError, TypeError, ValueError, UserError):
            self.n_unreadable += 1


class PlateHistory:
    """Takes every message of a feed. Without a plate it only passes them on to `history`.

    With one, `history` has the status, spikes and decisions of all wells, and no measure. A well's number
    here is its place in `wells`, which lists all that this run has had.
    """

    def __init__(self, spill: Spill | None = None, max_bytes: int = MAX_BYTES) -> None:
        self.history = PageHistory(spill, max_bytes)
        self._spill, self._max_bytes = spill, max_bytes
        self._followers = set[WellHistory]()
        self._begin(is_plate=False)

    def _begin(self, is_plate: bool) -> None:
        self.log = PlateLog(self._spill, self._max_bytes) if is_plate else None
        self.history.max_bytes = min(self._max_bytes, _SHARE_BYTES) if is_plate else self._max_bytes
        self.wells: dict[str, int] = {}
        self.rules: dict[str, int] = {}
        self.last_fired_s: dict[str, float] = {}
        self._trains: dict[str, list[WellTrains]] = {}
        self._epoch: AxisEpoch | None = None
        self._followers.clear()

    def open(self, name: str) -> WellHistory:
        """It follows the plate until it is closed, and is to be caught up before it is looked at."""
        well = WellHistory(name, self.log.messages() if self.log else iter(()), self._spill is not None)
        self._followers.add(well)
        return well

    def close(self, well: WellHistory) -> None:
        self._followers.discard(well)
        if well.spill is not None:
            well.spill.close()

    def is_followed_by(self, well: WellHistory) -> bool:
        return well in self._followers

    def trains_at(self, name: str, time_s: float) -> WellTrains:
        changes = self._trains.get(name) or [WellTrains(time_s, [], time_s)]
        return changes[max(0, bisect_right(changes, time_s, key=lambda own: own.from_s) - 1)]

    def add(self, message: Message) -> Header | None:
        """As `PageHistory.add`."""
        if (topic := message.topic) in ("epoch", "status"):
            self._tell_kind(message)
        if self.log is None or not topic.startswith(TOPICS):
            return self.history.add(message)
        if topic == "status" and "well_states" not in message.header:  # A record shortens most of them.
            return None
        self.log.add(message)
        for well in self._followers:
            well.follow(message)
        if topic in _ONLY_BY_WELL:
            return None
        self._note(header := self.history.add(message))
        return header

    def _tell_kind(self, message: Message) -> None:
        """Before the first data a status may list no wells, so only that of another run ends a plate."""
        header = message.header
        has_wells = bool(header.get("wells") or header.get("well_states"))
        is_other_run = self._spill is None and header.get("run", "") != self.history.status.run
        if has_wells != (self.log is not None) and (has_wells or message.topic == "epoch" or is_other_run):
            self._begin(has_wells)

    def _note(self, header: Header | None) -> None:
        if not self.history.epochs or not (epoch := self.history.epochs[-1]).facts.wells:
            return
        if epoch is not self._epoch:
            self._begin_epoch(epoch)
        match header:
            case SelectionHeader():
                self._select(header.well, header.trains, header.start_s + epoch.offset_s)
            case GapHeader() if (kind := GAP_MARKS.get(header.cause)) and header.cause != "bridged":
                self._mark(kind, header.well, header.start_s + epoch.offset_s, header.end_s + epoch.offset_s)
            case ControlHeader(command="disarm", cause="trip", time_s=float(time_s)):
                self._mark(TRIP, header.well, time_s + epoch.offset_s, time_s + epoch.offset_s)
            case DecisionHeader(outcome="fired", well=str(well)):
                self.last_fired_s[well] = time_s = header.time_s + header.waited_s + epoch.offset_s
                rule = self.rules.setdefault(header.name, len(self.rules))
                self._mark(Mark.FIRED, well, time_s, time_s, rule)

    def _begin_epoch(self, epoch: AxisEpoch) -> None:
        is_same = self._epoch is not None and self._epoch.labels == epoch.labels
        self._epoch, wells = epoch, epoch.facts.wells
        for name in wells:
            self.wells.setdefault(name, len(self.wells))
        for name in self.wells:
            self._select(name, wells[name].trains if name in wells else [], epoch.start_s, is_same)

    def _select(self, name: str, trains: list[int], from_s: float, are_same_numbers: bool = True) -> None:
        changes = self._trains.setdefault(name, [])
        if not (changes and are_same_numbers and set(trains) <= set(changes[-1].trains)):
            changes.append(WellTrains(from_s, trains, from_s))
        elif trains != changes[-1].trains:
            changes.append(WellTrains(from_s, trains, changes[-1].since_s))

    def _mark(self, kind: int, well: str | None, start_s: float, end_s: float, rule: int = -1) -> None:
        number = ALL_WELLS if well is None else self.wells.get(well)
        if number is not None and math.isfinite(start_s + end_s):
            self.history.keep("well_marks", np.array([(start_s, end_s, kind, number, rule)], WELL_MARKS))

    def marks(self, start_s: float, end_s: float) -> Iterator[Rows]:
        return self.history.table("well_marks", WELL_MARKS).select(start_s, end_s)
