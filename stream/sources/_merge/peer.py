"""One of the engines in a merge, with the spikes of its that wait for the others."""

import math
from collections import deque
from collections.abc import Callable
from enum import Enum, auto
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from synchroscope.stream._core.items import (
    Artifact,
    Break,
    End,
    Events,
    Item,
    Malformed,
    Notice,
    Signal,
    SpikeBlock,
)
from synchroscope.stream._core.spike_queue import SpikeQueue
from synchroscope.stream._core.spike_stream import SpikeStream

_NEAR_S = 0.1  # An engine that is always a block later than the others has caught up too.
_MAX_EARLY_ARTIFACTS = 10_000


class Start(Enum):
    """How an epoch follows on from that engine's last."""

    ONWARD = auto()
    AFTER_LOSS = auto()
    BACK_IN_TIME = auto()


class Phase(Enum):
    OPEN = auto()
    CLOSED = auto()  # No more of it will come.
    ENDED = auto()  # And its engine's stream is over.


class Clock(Enum):
    """Whether an epoch's times can be compared with the merge's."""

    CURRENT = auto()
    EARLIER = auto()  # It began before the merge's last end or restart.
    OTHER = auto()  # It is known to be on another clock.


class PeerEpoch(SpikeStream):
    """What one engine sent with no break.

    `spikes` holds what is not used yet, from `from_s` to `until_s`. All three include the offset.
    """

    def __init__(self, first: SpikeBlock, offset_s: float, before: "PeerEpoch | None", came_s: float) -> None:
        super().__init__(first)
        self.from_s = self.until_s = self.gate.start_s + offset_s
        self.spikes = SpikeQueue()
        self.artifacts: list[Artifact] = []
        """Those that wait until it is merged, since their times mean nothing on another clock."""
        self.came_s = came_s
        self.start, self.phase, self.clock = self._start_after(before, first), Phase.OPEN, Clock.CURRENT
        self.lost_until_s = self.from_s
        """Where its tail ended, if that never came."""

    def _start_after(self, before: "PeerEpoch | None", first: SpikeBlock) -> Start:
        if before is None:
            return Start.ONWARD
        is_open = before.phase is Phase.OPEN
        # A sender that comes back on the same clock claims the time since its start, in one block.
        back_to_s = first.until_s if is_open else self.gate.start_s
        if self.from_s < before.until_s and back_to_s <= before.gate.until_s:
            return Start.BACK_IN_TIME
        change = before.break_before(first) if is_open else None
        return Start.AFTER_LOSS if change and change[0] == "lost" else Start.ONWARD

    def close(self) -> None:
        if self.phase is Phase.OPEN:
            self.phase = Phase.CLOSED

    @property
    def has_data(self) -> bool:
        return self.until_s > self.from_s

    def continues_with(self, block: SpikeBlock) -> bool:
        return self.phase is Phase.OPEN and not self.break_before(block)


class Upstream(Struct, frozen=True, forbid_unknown_fields=True):
    """`offset_s` is added to this engine's times."""

    address: str
    offset_s: Annotated[float, Meta(ge=-1e10, le=1e10)] = 0.0


class Standing(Enum):
    """Whether the merge waits for an engine."""

    AWAITED = auto()
    STALLED = auto()  # Still awaited, but reported for holding the others back.
    LEFT_OUT = auto()


class Supply(Enum):
    """What an engine has to offer when it has nothing past the merge's position on the merge's clock."""

    NOTHING = auto()
    NEXT_CLOCK = auto()  # Data that may be the start of the merge's next clock.
    OTHER_CLOCK = auto()


class Peer:
    """Each spike leaves its queue either into the merge or through `_drop`, which counts it for a warning."""

    def __init__(self, upstream: Upstream, emit: Callable[[Item], None]) -> None:
        self._address, self._offset_s, self._emit = upstream.address, upstream.offset_s, emit
        self.stretches: deque[PeerEpoch] = deque()
        self.n_trains: int | None = None
        self.standing = Standing.AWAITED
        self.holds_back_since_s: float | None = None
        self._last: PeerEpoch | None = None
        self._early_artifacts: deque[Artifact] = deque(maxlen=_MAX_EARLY_ARTIFACTS)
        self._n_dropped, self._dropped_from_s, self._dropped_until_s = 0, 0.0, 0.0
        self.leave_clock()

    def leave_clock(self) -> None:
        """Whatever it sends next may share the merge's clock, even if it goes back."""
        self._entered: PeerEpoch | None = None
        self.ended: PeerEpoch | None = None
        """The stretch with which it ended, once the merge has passed that."""
        self.alone_since_s: float | None = None

    def warn(self, text: str) -> None:
        self._emit(Notice(f"{self._address} {text}"))

    def take(self, item: Item, now_s: float) -> None:
        """Keep spikes, and pass on the rest."""
        offset_s = self._offset_s
        if isinstance(item, End | Break) and self._last:
            self._last.artifacts += self._early_artifacts
            self._early_artifacts.clear()
        if isinstance(item, SpikeBlock):
            self._take_spikes(item, now_s)
        elif isinstance(item, End):
            self._take_end(item)
        elif isinstance(item, Break) and self._last:
            self._last.close()
            if item.changes_channels:  # At once, so that the rules are disarmed before its spikes come.
                self._emit(item)
        elif isinstance(item, Events | Signal):
            self._emit(replace(item, time_s=item.time_s + offset_s))
        elif isinstance(item, Artifact):
            # That engine's subsets are not the merge's, so its gap goes for all trains.
            self._take_artifact(
                Artifact(item.start_s + offset_s, item.end_s + offset_s, item.cause, well=item.well)
            )
        elif isinstance(item, Malformed):
            self._emit(Malformed(f"{self._address}: {item.cause}"))
        elif isinstance(item, Notice):
            self._emit(item)

    def _take_artifact(self, artifact: Artifact) -> None:
        """It comes ahead of its block, which may begin another epoch."""
        last = self._last
        if last and last.phase is Phase.OPEN and artifact.end_s >= last.until_s - _NEAR_S:
            last.artifacts.append(artifact)
        else:
            self._early_artifacts.append(artifact)

    def _take_spikes(self, block: SpikeBlock, now_s: float) -> None:
        last, offset_s = self._last, self._offset_s
        try:
            stretch = last if last and last.continues_with(block) else PeerEpoch(block, offset_s, last, now_s)
            times_s, trains = stretch.gate.admit(block.time_s, block.train, block.until_s)
        except ValueError as error:
            self._emit(Malformed(f"{self._address}: spikes refused: {error}"))
            return
        if stretch is not last:
            if last:
                last.close()
                if stretch.start is not Start.BACK_IN_TIME:  # In case the last one is never merged.
                    stretch.artifacts += [own for own in last.artifacts if own.end_s > stretch.from_s]
                if stretch.start is Start.AFTER_LOSS:
                    self._warn_of_loss(last.until_s, stretch.from_s)
            self.stretches.append(stretch)
        stretch.artifacts += self._early_artifacts
        self._early_artifacts.clear()
        stretch.spikes.push(times_s + offset_s, trains)
        stretch.until_s = block.until_s + offset_s
        self._last, self.n_trains = stretch, block.n_trains

    def _take_end(self, end: End) -> None:
        if (last := self._last) is None:
            return
        if last.phase is Phase.OPEN:
            if end.from_s is not None and end.from_s > last.gate.until_s:
                last.lost_until_s = end.from_s + self._offset_s
                self._warn_of_loss(last.until_s, last.lost_until_s)
            elif end.end_s is not None:
                last.until_s = max(last.until_s, end.end_s + self._offset_s)
        last.phase = Phase.ENDED
        if self._entered and not self.stretches:
            self.ended = last

    def _warn_of_loss(self, from_s: float, until_s: float) -> None:
        self.warn(f"sent spike messages from {from_s:.3f} s to {until_s:.3f} s that never came")

    def head(self, position_s: float) -> PeerEpoch | None:
        """The stretch on the merge's clock that reaches past the position, if it has come."""
        while self.stretches:
            first = self.stretches[0]
            if first.has_data and first.clock is Clock.OTHER:
                if len(self.stretches) == 1:
                    return None
            elif first.has_data:
                if first is not self._entered:
                    goes_back = first.start is Start.BACK_IN_TIME
                    if goes_back if self._entered else first.until_s <= position_s - _NEAR_S:
                        return None
                    self._entered, self.alone_since_s = first, None
                if self.standing is Standing.LEFT_OUT and first.until_s > position_s - _NEAR_S:
                    self.standing = Standing.AWAITED
                    self.warn("has caught up and is merged again")
                if first.from_s < position_s:
                    self.ended = None
                    self._drop(first, position_s)
                if first.has_data:
                    return first
            if first.phase is Phase.OPEN:
                return None
            self._drop(self.stretches.popleft())
            self.report_dropped()
            self.ended = first if first.phase is Phase.ENDED and self._entered else None
        return None

    @property
    def supply(self) -> Supply:
        """Only meaningful while it has no `head`."""
        if not (self.stretches and self.stretches[0].has_data):
            return Supply.NOTHING
        return Supply.OTHER_CLOCK if self.stretches[0].clock is Clock.OTHER else Supply.NEXT_CLOCK

    @property
    def has_restarted(self) -> bool:
        return self.supply is Supply.NEXT_CLOCK and self._entered is not None

    def time_stall_from(self, since_s: float | None) -> None:
        """Begin to time a stall anew, or with None end it."""
        self.holds_back_since_s = since_s
        if self.standing is Standing.STALLED:
            self.standing = Standing.AWAITED

    def give_up(self) -> None:
        """The others have not followed it to the next clock: it is on a clock of its own, or just late."""
        if self._entered:
            self.set_on_other_clock()
            self.standing = Standing.LEFT_OUT
        else:
            self._entered, self.alone_since_s = self.stretches[0], None

    def set_on_other_clock(self) -> None:
        self.stretches[0].clock = Clock.OTHER
        self.leave_clock()

    def drop_other_clock(self) -> None:
        if self.supply is Supply.OTHER_CLOCK:
            if not self._n_dropped and len(self.stretches[0].spikes):
                self.warn("is on another clock than the others, and is left out; restart all rigs together")
            self._drop(self.stretches[0])

    def drop_all(self) -> None:
        for stretch in self.stretches:
            self._drop(stretch)
            self.report_dropped()

    def _drop(self, stretch: PeerEpoch, before_s: float = math.inf) -> None:
        n_spikes = len(stretch.spikes.pop(math.nextafter(before_s, -math.inf))[0])
        stretch.artifacts = [own for own in stretch.artifacts if own.end_s > min(before_s, stretch.until_s)]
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
