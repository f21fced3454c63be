"""One of the engines in a merge, with the spikes of its that wait for the others."""

import math
from collections import deque
from typing import Annotated

from msgspec import Meta, Struct

from synchroscope.stream._items import (
    Artifact,
    End,
    Events,
    Item,
    Malformed,
    Notice,
    SpikeBlock,
)
from synchroscope.stream._spike_queue import SpikeQueue
from synchroscope.stream._spike_stream import SpikeStream
from synchroscope.stream.sources._zmq import ZmqSource


class Upstream(Struct, frozen=True, forbid_unknown_fields=True):
    """`offset_s` is added to this engine's times."""

    address: str
    offset_s: Annotated[float, Meta(ge=-1e10, le=1e10)] = 0.0


class Stretch(SpikeStream):
    """What one engine sent with no break. `start_s`, `until_s` and `spikes` are on the common clock."""

    def __init__(self, first: SpikeBlock, offset_s: float) -> None:
        super().__init__(first)
        self.start_s = self.until_s = self.gate.start_s + offset_s
        self.spikes = SpikeQueue()
        self.is_closed = False

    def continues_with(self, block: SpikeBlock) -> bool:
        return not (self.is_closed or self.break_before(block))


class Peer:
    def __init__(self, upstream: Upstream) -> None:
        self.address, self._offset_s = upstream.address, upstream.offset_s
        self.source = ZmqSource(upstream.address, data="spikes")
        self.stretches: deque[Stretch] = deque()
        self.n_trains: int | None = None
        self.has_ended = self.is_left_out = self.was_reported = False
        self.holds_back_since_s: float | None = None

    def take(self, item: Item) -> list[Item]:
        """Keep spikes; return what passes straight through."""
        offset_s = self._offset_s
        if isinstance(item, SpikeBlock):
            last = self.stretches[-1] if self.stretches else None
            try:
                stretch = last if last and last.continues_with(item) else Stretch(item, offset_s)
                times_s, trains = stretch.gate.admit(item.time_s, item.train, item.until_s)
            except ValueError as error:
                return [Malformed(f"{self.address}: spikes refused: {error}")]
            if stretch is not last:
                self._close()
                self.stretches.append(stretch)
            stretch.spikes.push(times_s + offset_s, trains)
            stretch.until_s = item.until_s + offset_s
            self.n_trains, self.has_ended = item.n_trains, False
        elif isinstance(item, End):
            self._close()
            self.has_ended = True
        elif isinstance(item, Events):
            return [Events(item.time_s + offset_s, item.line, item.state)]
        elif isinstance(item, Artifact):
            return [Artifact(item.start_s + offset_s, item.end_s + offset_s, item.cause)]
        elif isinstance(item, Malformed):
            return [Malformed(f"{self.address}: {item.cause}")]
        elif isinstance(item, Notice):
            return [item]
        return []

    def _close(self) -> None:
        if self.stretches:
            self.stretches[-1].is_closed = True

    def ahead_of(self, position_s: float) -> Stretch | None:
        """The stretch that reaches past the position, if it has come."""
        while self.stretches and self.stretches[0].is_closed and self.stretches[0].until_s <= position_s:
            self.stretches.popleft()
        if self.stretches and self.stretches[0].until_s > position_s:
            return self.stretches[0]
        if self.stretches and self.is_left_out:
            self.stretches[0].spikes.pop(math.nextafter(position_s, -math.inf))
        return None
