"""One of the engines in a merge, with the spikes of its that wait for the others."""

import math
from collections import deque
from collections.abc import Callable
from typing import Annotated

from msgspec import Meta, Struct

from synchroscope.stream._items import Artifact, Break, End, Events, Item, Malformed, Notice, SpikeBlock
from synchroscope.stream.sources._merge_stretch import Stretch

_NEAR_S = 0.1  # An engine that is always a block later than the others has caught up too.


class Upstream(Struct, frozen=True, forbid_unknown_fields=True):
    """`offset_s` is added to this engine's times."""

    address: str
    offset_s: Annotated[float, Meta(ge=-1e10, le=1e10)] = 0.0


class Peer:
    """Each spike leaves its queue either into the merge or through `_drop`, which counts it for a warning."""

    def __init__(self, upstream: Upstream, emit: Callable[[Item], None]) -> None:
        self._address, self._offset_s, self._emit = upstream.address, upstream.offset_s, emit
        self.stretches: deque[Stretch] = deque()
        self.n_trains: int | None = None
        self.is_left_out = self.was_reported = False
        self.holds_back_since_s: float | None = None
        self._last: Stretch | None = None
        self._n_dropped, self._dropped_from_s, self._dropped_until_s = 0, 0.0, 0.0
        self.leave_clock()

    def leave_clock(self) -> None:
        """Whatever it sends next may share the merge's clock, even if it goes back."""
        self._entered: Stretch | None = None
        self.ended: Stretch | None = None
        """The stretch with which it ended, once the merge has passed that."""
        self.apart_since_s: float | None = None

    def warn(self, text: str) -> None:
        self._emit(Notice(f"{self._address} {text}"))

    def take(self, item: Item, now_s: float) -> None:
        """Keep spikes, and pass on the rest."""
        offset_s = self._offset_s
        if isinstance(item, SpikeBlock):
            self._take_spikes(item, now_s)
        elif isinstance(item, End):
            self._take_end(item)
        elif isinstance(item, Break) and self._last:
            self._last.is_closed = True
        elif isinstance(item, Events):
            self._emit(Events(item.time_s + offset_s, item.line, item.state))
        elif isinstance(item, Artifact):
            self._emit(Artifact(item.start_s + offset_s, item.end_s + offset_s, item.cause))
        elif isinstance(item, Malformed):
            self._emit(Malformed(f"{self._address}: {item.cause}"))
        elif isinstance(item, Notice):
            self._emit(item)

    def _take_spikes(self, block: SpikeBlock, now_s: float) -> None:
        last, offset_s = self._last, self._offset_s
        try:
            stretch = last if last and last.continues_with(block) else Stretch(block, offset_s, last, now_s)
            times_s, trains = stretch.gate.admit(block.time_s, block.train, block.until_s)
        except ValueError as error:
            self._emit(Malformed(f"{self._address}: spikes refused: {error}"))
            return
        if stretch is not last:
            if last:
                last.is_closed = True
                if stretch.follows_loss:
                    self._warn_of_loss(last.until_s, stretch.from_s)
            self.stretches.append(stretch)
        stretch.spikes.push(times_s + offset_s, trains)
        stretch.until_s = block.until_s + offset_s
        self._last, self.n_trains = stretch, block.n_trains

    def _take_end(self, end: End) -> None:
        if (last := self._last) is None:
            return
        if not last.is_closed:
            if end.from_s is not None and end.from_s > last.gate.until_s:
                last.lost_until_s = end.from_s + self._offset_s
                self._warn_of_loss(last.until_s, last.lost_until_s)
            elif end.end_s is not None:
                last.until_s = max(last.until_s, end.end_s + self._offset_s)
        last.is_closed = last.has_ended = True
        if self._entered and not self.stretches:
            self.ended = last

    def _warn_of_loss(self, from_s: float, until_s: float) -> None:
        self.warn(f"sent spike messages from {from_s:.3f} s to {until_s:.3f} s that never came")

    def head(self, position_s: float) -> Stretch | None:
        """The stretch on the merge's clock that reaches past the position, if it has come."""
        while self.stretches:
            first = self.stretches[0]
            if first.has_data and first.is_astray:
                if len(self.stretches) == 1:
                    return None
            elif first.has_data:
                if first is not self._entered:
                    if first.goes_back if self._entered else first.until_s <= position_s - _NEAR_S:
                        return None
                    self._entered, self.apart_since_s = first, None
                if self.is_left_out and first.until_s > position_s - _NEAR_S:
                    self.is_left_out = False
                    self.warn("has caught up and is merged again")
                if first.from_s < position_s:
                    self.ended = None
                    self._drop(first, position_s)
                if first.has_data:
                    return first
            if not first.is_closed:
                return None
            self._drop(self.stretches.popleft())
            self.report_dropped()
            self.ended = first if first.has_ended and self._entered else None
        return None

    @property
    def is_apart(self) -> bool:
        """Where it has no head: whether it has data that may be the start of the merge's next clock."""
        return bool(self.stretches) and self.stretches[0].has_data and not self.stretches[0].is_astray

    @property
    def has_restarted(self) -> bool:
        return self.is_apart and self._entered is not None

    @property
    def has_stray_data(self) -> bool:
        return bool(self.stretches) and self.stretches[0].has_data and self.stretches[0].is_astray

    def give_up(self) -> None:
        """It is apart, and the others have not followed: it is either on a clock of its own, or just late."""
        if self._entered:
            self.go_astray()
            self.is_left_out = True
        else:
            self._entered, self.apart_since_s = self.stretches[0], None

    def go_astray(self) -> None:
        self.stretches[0].is_astray = True
        self.leave_clock()

    def drop_stray_data(self) -> None:
        if self.has_stray_data:
            if not self._n_dropped and len(self.stretches[0].spikes):
                self.warn("is on another clock than the others, and is left out; restart all rigs together")
            self._drop(self.stretches[0])

    def drop_all(self) -> None:
        for stretch in self.stretches:
            self._drop(stretch)
            self.report_dropped()

    def _drop(self, stretch: Stretch, before_s: float = math.inf) -> None:
        n_spikes = len(stretch.spikes.pop(math.nextafter(before_s, -math.inf))[0])
        if not self._n_dropped:
            self._dropped_from_s = stretch.from_s
        self._n_dropped += n_spikes
        self._dropped_until_s = stretch.from_s = min(before_s, stretch.until_s)

    def report_dropped(self) -> None:
        """One warning for a whole stretch, so call it when that is over."""
        if self._n_dropped:
            span = f"from {self._dropped_from_s:.3f} s to {self._dropped_until_s:.3f} s"
            self.warn(f"was not merged {span}, which leaves out {self._n_dropped} of its spikes")
            self._n_dropped = 0
