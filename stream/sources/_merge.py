"""The spikes of several engines as one stream, merged by watermark."""

import math
import time
from collections.abc import Sequence
from typing import Annotated

import numpy as np
import zmq
from msgspec import Meta

from synchroscope.stream._errors import UserError
from synchroscope.stream._items import (
    Break,
    End,
    Item,
    Notice,
    SpikeBlock,
    Trains,
)
from synchroscope.stream.sources._merge_peer import Peer, Stretch, Upstream

_MAX_WAITING_SPIKES = 5_000_000
_READS_A_TURN = 200


class MergeSource:
    """Trains are numbered through, in the order of `engines`. An epoch is a stretch that all members cover.

    An engine that holds the others back is reported, and left out after `timeout_s` until it has caught up.
    """

    def __init__(self, engines: Sequence[Upstream], timeout_s: Annotated[float, Meta(gt=0)] = 5.0) -> None:
        if not engines or len({upstream.address for upstream in engines}) < len(engines):
            raise UserError(
                'source.engines must list each engine once, as {address = "tcp://127.0.0.1:5571"}'
            )
        self.description = f"merge of {', '.join(upstream.address for upstream in engines)}"
        self._timeout_s = timeout_s
        self._peers = [Peer(upstream) for upstream in engines]
        self._poller = zmq.Poller()
        for peer in self._peers:
            self._poller.register(peer.source.socket, zmq.POLLIN)
        self._members: dict[int, Stretch] = {}
        self._start_s = self._position_s = -math.inf
        self._trains = Trains([], [])

    def read(self, timeout_s: float) -> list[Item]:
        items: list[Item] = []
        self._poller.poll(round(1000 * timeout_s))
        for peer in self._peers:
            for _ in range(_READS_A_TURN):
                is_last = not peer.source.socket.poll(0)  # An idle read is what redials.
                for item in peer.source.read(0):
                    items += peer.take(item)
                if is_last:
                    break
        while self._advance(items):
            pass
        return items

    def _advance(self, items: list[Item]) -> bool:
        heads = [peer.ahead_of(self._position_s) for peer in self._peers]
        ahead = {i: head for i, head in enumerate(heads) if head}
        if not ahead:
            return self._rest(items)
        waiting = sum(len(stretch.spikes) for peer in self._peers for stretch in peer.stretches)
        held = [
            self._holds_back(peer, head, waiting, items)
            for peer, head in zip(self._peers, heads, strict=True)
        ]
        if any(held):
            return False
        if self._members.keys() & ahead.keys():  # One that returns joins where its data begins.
            ahead = {i: h for i, h in ahead.items() if i in self._members or h.start_s <= self._position_s}
        if ahead != self._members:
            start_s = max(self._position_s, *(head.start_s for head in ahead.values()))
            if start_s > self._position_s:  # Skip what not all of them cover.
                if any(max(head.start_s, self._position_s) < start_s for head in ahead.values()):
                    items.append(Notice(f"merging from {start_s:.3f} s, where all engines have data"))
                self._position_s = start_s
                return True
            self._regroup(ahead)
        self._position_s = min(head.until_s for head in ahead.values())
        items.append(self._block())
        return True

    def _holds_back(self, peer: Peer, head: Stretch | None, waiting: int, items: list[Item]) -> bool:
        if head:
            if peer.is_left_out:
                items.append(Notice(f"{peer.address} has caught up and is merged again"))
            peer.holds_back_since_s, peer.is_left_out, peer.was_reported = None, False, False
        if head or peer.is_left_out or peer.has_ended:
            return False
        peer.holds_back_since_s = peer.holds_back_since_s or time.monotonic()
        stalled_s = time.monotonic() - peer.holds_back_since_s
        if stalled_s > self._timeout_s or waiting > _MAX_WAITING_SPIKES:
            peer.is_left_out = True
            items.append(Notice(f"{peer.address} has stalled and is left out; check it and its offset_s"))
            return False
        if stalled_s > min(1.0, self._timeout_s / 2) and not peer.was_reported:
            peer.was_reported = True
            items.append(Notice(f"{peer.address} has stalled and holds back the others"))
        return True

    def _rest(self, items: list[Item]) -> bool:
        """Nothing reaches past the position: wait, end, or follow clocks that all began again."""
        present = [peer for peer in self._peers if peer.stretches or not (peer.has_ended or peer.is_left_out)]
        if not self._members:
            return False
        if present and not all(p.stretches and p.stretches[0].until_s < self._position_s for p in present):
            return False
        items.append(Break("the engines' clocks began again") if present else End())
        self._members, self._position_s = {}, -math.inf
        for peer in self._peers:
            peer.has_ended = peer.is_left_out = False
        return True

    def _regroup(self, members: dict[int, Stretch]) -> None:
        self._members, self._start_s = members, self._position_s
        # Channel numbers stay those of the whole set, so subsets keep their meaning if one is left out.
        self._trains = Trains([], [])
        first: int | None = 0
        for i, peer in enumerate(self._peers):
            n_trains = members[i].gate.n_trains if i in members else peer.n_trains
            if i in members:
                members[i].spikes.pop(math.nextafter(self._start_s, -math.inf))
                self._trains.channels.extend(
                    [] if first is None else [first + k] for k in range(n_trains or 0)
                )
                self._trains.labels.extend(f"{i}:{k}" for k in range(n_trains or 0))
            first = None if first is None or n_trains is None else first + n_trains

    def _block(self) -> SpikeBlock:
        times, trains, first = [], [], 0
        for stretch in self._members.values():
            own_times_s, own_trains = stretch.spikes.pop(self._position_s)
            times.append(own_times_s)
            trains.append(own_trains + first)
            first += stretch.gate.n_trains
        times_s = np.concatenate(times)
        order = np.argsort(times_s, kind="stable")
        merged = times_s[order], np.concatenate(trains)[order]
        return SpikeBlock(*merged, first, self._position_s, self._start_s, trains=self._trains)

    def close(self) -> None:
        for peer in self._peers:
            peer.source.close()
