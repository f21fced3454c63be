"""The `merge` source: the spikes of several engines, merged by watermark."""

import math
import time
from collections.abc import Sequence
from typing import Annotated

import numpy as np
import zmq
from msgspec import Meta

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Break, End, Item, SpikeBlock, Trains
from synchroscope.stream.sources._merge.aligner import Aligner
from synchroscope.stream.sources._merge.peer import Clock, Peer, PeerEpoch, Standing, Start, Supply, Upstream
from synchroscope.stream.sources._zmq import ZmqSource

_READS_A_TURN = 200
_MAX_WAITING_SPIKES = 5_000_000


class MergeSource:
    """Trains are numbered through, in the order of `engines`.

    An engine that holds the others back is reported, and left out after `timeout_s` until it has caught up.
    With `sync_line`, the edges on that TTL line put every engine on the clock of the first.
    """

    def __init__(
        self,
        engines: Sequence[Upstream],
        timeout_s: Annotated[float, Meta(gt=0)] = 5.0,
        sync_line: Annotated[int, Meta(ge=0)] | None = None,
    ) -> None:
        if not engines or len({upstream.address for upstream in engines}) < len(engines):
            raise UserError(
                'source.engines must list each engine once, as {address = "tcp://127.0.0.1:5571"}'
            )
        self.description = f"merge of {', '.join(upstream.address for upstream in engines)}"
        self._aligner = Aligner(engines, sync_line, timeout_s)
        self._merger = Merger(self._aligner.upstreams, timeout_s)
        self._sources = [ZmqSource(upstream.address, data="spikes") for upstream in engines]
        self._poller = zmq.Poller()
        for source in self._sources:
            self._poller.register(source.socket, zmq.POLLIN)

    def read(self, timeout_s: float) -> list[Item]:
        self._poller.poll(round(1000 * timeout_s))
        now_s = time.perf_counter()
        for index, source in enumerate(self._sources):
            for _ in range(_READS_A_TURN):
                is_last = not source.socket.poll(0)  # An idle read is what reconnects.
                for item in source.read(0):
                    self._aligner.take(index, item, now_s)
                if is_last:
                    break
        self._pass_on(now_s)
        return self._merger.update(now_s)

    def _pass_on(self, now_s: float) -> None:
        for index, item in self._aligner.release(now_s):
            self._merger.peers[index].take(item, now_s)

    def diagnosis(self) -> list[str]:
        return self._aligner.describe()

    def finish(self) -> list[Item]:
        self._pass_on(math.inf)
        return self._merger.finish()

    def close(self) -> None:
        for source in self._sources:
            source.close()


class Merger:
    """Follows one clock at a time, up to a position, and the next once no engine is left on it.

    An epoch is a stretch that all its members cover. It knows no sockets, and `now_s` is wall time, which
    only the timeout uses.
    """

    def __init__(self, engines: Sequence[Upstream], timeout_s: float) -> None:
        self._items: list[Item] = []
        self.peers = [Peer(upstream, self._items.append) for upstream in engines]
        self._timeout_s = timeout_s
        self._members: dict[int, PeerEpoch] = {}
        self._start_s = self._position_s = self._left_off_s = -math.inf
        self._follows_loss = False
        self._trains = Trains([], [])

    def update(self, now_s: float) -> list[Item]:
        """Merge what the peers have taken."""
        while self._step(now_s):
            pass
        return self._hand_over()

    def finish(self) -> list[Item]:
        """Report the spikes that still wait."""
        for peer in self.peers:
            peer.drop_all()
        return self._hand_over()

    def _hand_over(self) -> list[Item]:
        items = self._items.copy()
        self._items.clear()
        return items

    def _step(self, now_s: float) -> bool:
        self._pass_on_artifacts()
        ahead = {i: head for i, peer in enumerate(self.peers) if (head := peer.head(self._position_s))}
        if self._position_s == -math.inf and self._shed_old_clock(ahead):
            return True
        has_data = bool(ahead) or any(peer.supply is not Supply.NOTHING for peer in self.peers)
        is_wanted = has_data or any(peer.ended for peer in self.peers)
        is_held = False
        for i, peer in enumerate(self.peers):
            has_moved_on = peer.supply is Supply.NEXT_CLOCK or (
                peer.supply is Supply.OTHER_CLOCK and not ahead
            )
            is_gone = peer.standing is Standing.LEFT_OUT or peer.ended or has_moved_on
            if is_wanted and not (i in ahead or is_gone):
                is_held |= self._holds_back(peer, now_s, has_data)
            elif i in ahead or self._position_s > -math.inf:
                peer.time_stall_from(None)
        if is_held or not is_wanted:
            return False
        if all(self.peers[i].ended for i in ahead):
            self._leave_clock(now_s)
        else:
            self._advance(ahead, now_s)
        return True

    def _pass_on_artifacts(self) -> None:
        for member in self._members.values():
            self._items += member.artifacts
            member.artifacts.clear()

    def _shed_old_clock(self, ahead: dict[int, PeerEpoch]) -> bool:
        """Where one engine begins again, what another goes on with from before cannot be merged with it."""
        if not any(
            head.clock is Clock.CURRENT
            and (head.start is Start.BACK_IN_TIME or head.from_s < self._left_off_s)
            for head in ahead.values()
        ):
            return False
        old = [peer for peer in self.peers if peer.stretches and peer.stretches[0].clock is Clock.EARLIER]
        for peer in old:
            peer.set_on_other_clock()
        return bool(old)

    def _is_overdue(self, waited_s: float) -> bool:
        n_waiting = sum(len(stretch.spikes) for peer in self.peers for stretch in peer.stretches)
        return waited_s > self._timeout_s or n_waiting > _MAX_WAITING_SPIKES

    def _holds_back(self, peer: Peer, now_s: float, has_data: bool) -> bool:
        if peer.holds_back_since_s is None:
            peer.holds_back_since_s = now_s
        stalled_s = now_s - peer.holds_back_since_s
        if self._is_overdue(stalled_s):
            peer.standing = Standing.LEFT_OUT
            peer.warn("has stalled and is left out; check it and its offset_s")
            return False
        if has_data and stalled_s > min(1.0, self._timeout_s / 2) and peer.standing is Standing.AWAITED:
            peer.standing = Standing.STALLED
            peer.warn("has stalled and holds back the others")
        return True

    def _leave_clock(self, now_s: float) -> None:
        """Every engine has ended, begun again or been left out."""
        for peer in self.peers:
            peer.report_dropped()
        if self._position_s > -math.inf:
            tails_s = [peer.ended.lost_until_s for peer in self.peers if peer.ended]
            if tails_s and not any(peer.has_restarted and not peer.ended for peer in self.peers):
                self._items.append(End(from_s=max(self._position_s, *tails_s)))
            else:
                self._items.append(Break("the engines' clocks began again"))
            self._left_off_s = self._position_s
        self._members, self._position_s, self._follows_loss = {}, -math.inf, False
        self._await_next_clock(now_s)

    def _await_next_clock(self, now_s: float) -> None:
        first = [peer for peer in self.peers if peer.supply is Supply.NEXT_CLOCK]
        # The wait for the others counts from when the next data came, or a dead one would add up delay.
        since_s = max((peer.stretches[0].came_s for peer in first), default=None)
        # Where nobody else delivers, another clock will do, and the others have had their time.
        adopted = [peer for peer in self.peers if peer.supply is Supply.OTHER_CLOCK and not first]
        waits_again = not adopted and (since_s is None or not self._is_overdue(now_s - since_s))
        for peer in self.peers:
            stays = peer.stretches and peer not in first and peer.stretches[0].clock is not Clock.OTHER
            if stays or peer in adopted:
                peer.stretches[0].clock = Clock.EARLIER
            if waits_again or peer in first or peer in adopted:
                peer.standing = Standing.AWAITED
            peer.time_stall_from(since_s)
            peer.leave_clock()

    def _advance(self, ahead: dict[int, PeerEpoch], now_s: float) -> None:
        members, position_s = ahead, self._position_s
        if staying := {i for i in ahead if i in self._members and not self.peers[i].ended}:
            # One that returns joins where its data begins.
            members = {i: head for i, head in ahead.items() if i in staying or head.from_s <= position_s}
        latest = max(members.values(), key=lambda head: head.from_s)
        if latest.from_s > position_s:  # Skip what not all of them cover.
            self._position_s = latest.from_s
            self._follows_loss |= latest.start is Start.AFTER_LOSS and bool(self._members)
            return
        if members != self._members:
            self._regroup(members)
            if any(member.artifacts for member in members.values()):
                self._items.append(self._block(position_s))  # Opens the epoch that they belong to.
                self._pass_on_artifacts()
        until_s = min(head.until_s if i in members else head.from_s for i, head in ahead.items())
        self._items.append(self._block(until_s))
        for i, peer in enumerate(self.peers):
            if i not in ahead:
                self._go_on_without(peer, now_s)

    def _go_on_without(self, peer: Peer, now_s: float) -> None:
        if peer.supply is Supply.NEXT_CLOCK:
            if peer.alone_since_s is None:
                peer.alone_since_s = now_s
                if peer.has_restarted:
                    peer.warn("has begun again, and is left out until the others do")
            if self._is_overdue(now_s - peer.alone_since_s):
                peer.give_up()
        peer.drop_other_clock()

    def _regroup(self, members: dict[int, PeerEpoch]) -> None:
        if not self._follows_loss:  # With the same start, the pipeline reports the jump as a loss.
            self._start_s = self._position_s
        self._members, self._follows_loss = members, False
        # Channel numbers stay those of the whole set, so subsets keep their meaning if one is left out.
        self._trains = Trains([], [])
        first: int | None = 0
        for i, peer in enumerate(self.peers):
            n_trains = members[i].gate.n_trains if i in members else peer.n_trains
            if i in members:
                peer.ended = None
                peer.report_dropped()
                self._trains.channels.extend(
                    [] if first is None else [first + k] for k in range(n_trains or 0)
                )
                self._trains.labels.extend(f"{i}:{k}" for k in range(n_trains or 0))
            first = None if first is None or n_trains is None else first + n_trains

    def _block(self, until_s: float) -> SpikeBlock:
        times, trains, first = [], [], 0
        for stretch in self._members.values():
            own_times_s, own_trains = stretch.spikes.pop(until_s)
            stretch.from_s = until_s
            times.append(own_times_s)
            trains.append(own_trains + first)
            first += stretch.gate.n_trains
        times_s = np.concatenate(times)
        order = np.argsort(times_s, kind="stable")
        from_s, self._position_s = self._position_s, until_s
        merged = times_s[order], np.concatenate(trains)[order]
        return SpikeBlock(*merged, first, until_s, self._start_s, from_s, self._trains)
