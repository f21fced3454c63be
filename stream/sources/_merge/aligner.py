"""Putting several engines' times on the clock of the first, by the sync wave that all record."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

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
from synchroscope.stream.sources._merge.peer import Upstream
from synchroscope.stream.sources._merge.sync_wave import ClockFit, Edge, Wave

_KEPT_WAVES = 8
_MAX_ITEMS = 10_000
_SEARCH_S = 2.5
_LOST_AFTER_S = 5.0
_MAX_BATCHES = 100_000


class Aligner:
    """Without a `sync_line`, items pass as they are. `upstreams` has the offsets that are still to apply."""

    def __init__(self, engines: Sequence[Upstream], sync_line: int | None, timeout_s: float) -> None:
        self.upstreams = list(engines)
        self._passed: list[tuple[int, Item]] = []
        self._waves: deque[Wave] = deque(maxlen=_KEPT_WAVES)
        self._first = None if sync_line is None else _SyncInput(sync_line, engines[0].offset_s)
        self._followers: dict[int, _Follower] = {}
        for i, engine in enumerate(engines):
            if i and sync_line is not None:
                own = _SyncInput(sync_line, engine.offset_s)
                self._followers[i] = _Follower(engine.address, own, self._waves, timeout_s)
                self.upstreams[i] = replace(engine, offset_s=0.0)

    def take(self, index: int, item: Item, now_s: float) -> None:
        if index in self._followers and not isinstance(item, Malformed | Notice):
            self._followers[index].take(item, now_s)
            return
        self._passed.append((index, item))
        batch = self._first.take(item, now_s) if self._first and index == 0 else None
        if batch and batch.wave not in self._waves:
            self._waves.append(batch.wave)

    def release(self, now_s: float) -> Iterator[tuple[int, Item]]:
        passed, self._passed = self._passed, []
        yield from passed
        for index, follower in self._followers.items():
            yield from ((index, item) for item in follower.release(now_s))

    def describe(self) -> list[str]:
        return [follower.describe() for follower in self._followers.values()]


class _WaveItems(NamedTuple):
    """Items up to and including a block of spikes, a break or an end."""

    wave: Wave
    items: list[Item]


class _SyncInput:
    """Sorts one engine's items by the clock that they are on.

    Edges come ahead of their block, and only the block tells whether the clock has begun again.
    The waves' times include `offset_s`.
    """

    def __init__(self, line: int, offset_s: float) -> None:
        self.wave: Wave | None = None
        self.offset_s = offset_s
        self.pending: list[Item] = []
        self._line = line
        self._last: SpikeBlock | None = None

    def take(self, item: Item, now_s: float) -> _WaveItems | None:
        self.pending.append(item)
        if isinstance(item, SpikeBlock):
            self._follow(item, now_s)
        elif self.wave and isinstance(item, End | Break):
            self.wave.has_stopped = True
        elif len(self.pending) < _MAX_ITEMS:
            return None
        items, self.pending = self.pending, []
        if self.wave is None:
            return None
        for events in items:
            if isinstance(events, Events):
                own = events.line == self._line
                times_s, rises = events.time_s[own] + self.offset_s, events.state[own] > 0
                self.wave.edges.extend(map(Edge, times_s.tolist(), rises.tolist()))
        return _WaveItems(self.wave, items)

    def _follow(self, block: SpikeBlock, now_s: float) -> None:
        wave, last = self.wave, self._last
        if wave and last and block.until_s < last.until_s:
            is_far_back = block.until_s - block.start_s < last.until_s - block.until_s
            if not (is_far_back or wave.has_stopped or block.start_s != last.start_s):
                return  # A faulty message, which the merge refuses.
            wave.has_stopped, wave = True, None
        if wave is None:
            from_s = block.until_s  # A first block may claim all the time since its clock began.
            wave = self.wave = Wave(self.wave.number + 1 if self.wave else 0, from_s + self.offset_s, now_s)
        wave.until_s, wave.heard_s, wave.has_stopped = block.until_s + self.offset_s, now_s, False
        self._last = block


class _Follower:
    """Holds a block only until the first engine has reached the edges that bear on it, or for `timeout_s`.

    So the result does not depend on which engine's messages came first. `references` are the first engine's
    latest waves. Items leave with the engine's `offset_s` applied.
    """

    def __init__(self, name: str, own: _SyncInput, references: Sequence[Wave], timeout_s: float) -> None:
        self._name, self._input, self._references, self._timeout_s = name, own, references, timeout_s
        self._batches: deque[_WaveItems] = deque()
        self._reference: Wave | None = None
        self._last_reference = -1
        self._begin(None)

    def _begin(self, wave: Wave | None) -> None:
        if self._reference:
            self._last_reference = self._reference.number
        self._wave, self._reference, self._fit = wave, None, ClockFit(self._name)
        self._mapped_until_s = -math.inf
        self._start_s = math.nan, math.nan  # As stated, and as mapped.
        self._waits_since_s: float | None = None
        self._is_warned = False

    def take(self, item: Item, now_s: float) -> None:
        if batch := self._input.take(item, now_s):
            self._batches.append(batch)

    def release(self, now_s: float) -> list[Item]:
        """With `now_s` infinite, nothing is waited for."""
        items: list[Item] = []
        while self._batches:
            wave, held = self._batches[0]
            if wave is not self._wave:
                self._begin(wave)
            block = held[-1]
            until_s = block.until_s + self._input.offset_s if isinstance(block, SpikeBlock) else -math.inf
            if not self._pair_edges(wave, until_s, now_s, items):
                break
            self._batches.popleft()
            items += [*self._warnings(wave, until_s), *map(self._mapped, held)]
            self._mapped_until_s = max(self._mapped_until_s, until_s)
        return items

    def describe(self) -> str:
        if not self._fit.pairs:
            return f"{self._name}: no edge of the sync wave has a partner at the first engine"
        offset_ms = 1000 * (self._fit.pairs[-1][1] + self._input.offset_s)
        return (
            f"{self._name} follows the sync wave: "
            f"offset {offset_ms:+.2f} ms, drift {1e6 * self._fit.drift:+.0f} ppm"
        )

    def _pair_edges(self, wave: Wave, until_s: float, now_s: float, items: list[Item]) -> bool:
        """Returns whether the times up to `until_s` can be mapped."""
        fit = self._fit
        while wave.edges and (self._is_searching or fit.is_due(wave.edges[0], until_s)):
            own_s, is_rise = wave.edges[0]
            reference = self._find_reference(wave, now_s)
            partner_s = reference.nearest(Edge(fit.clock.at(own_s), is_rise)) if reference else None
            if partner_s is None:
                if self._may_wait(now_s, reference):
                    return False
            else:
                self._waits_since_s = None
                if not math.isnan(partner_s):
                    corrections = fit.add(own_s, partner_s, self._mapped_until_s)
                    items += [self._on_clock(item, 0.0) for item in corrections]
                    self._is_warned = False
            wave.edges.popleft()
        if not self._is_searching or wave.has_stopped:
            return True
        from_s = max(wave.from_s, self._reference.from_s if self._reference else -math.inf)
        return wave.until_s > from_s + _SEARCH_S or not self._may_wait(now_s, None)

    @property
    def _is_searching(self) -> bool:
        """Nothing has left yet, so the first pair of edges will apply from the start."""
        return self._mapped_until_s == -math.inf and not self._fit.pairs

    def _find_reference(self, wave: Wave, now_s: float) -> Wave | None:
        """After a restart it is the wave that the first engine began at about the same time."""
        newer = [own for own in self._references if own.number > self._last_reference]
        if self._reference is None and newer:
            recent = [own for own in newer if own.began_s >= wave.began_s - self._timeout_s]
            if recent and wave.number:
                self._reference = recent[0]
            elif not wave.number or now_s - wave.began_s >= self._timeout_s:
                self._reference = newer[-1]
        return self._reference

    def _may_wait(self, now_s: float, awaited: Wave | None) -> bool:
        if self._waits_since_s is None:
            self._waits_since_s = now_s
        since_s = max(self._waits_since_s, awaited.heard_s if awaited else -math.inf)
        return now_s - since_s <= self._timeout_s and len(self._batches) < _MAX_BATCHES

    def _warnings(self, wave: Wave, until_s: float) -> list[Item]:
        pairs = self._fit.pairs
        if self._is_warned or (pairs and until_s < pairs[-1][0] + _LOST_AFTER_S):
            return []
        self._is_warned = True
        if pairs:
            text = f"has had no sync edge in common with the first engine since {pairs[-1][0]:.1f} s"
            return [Notice(f"{self._name} {text}, so its drift is extrapolated; check the sync cable")]
        text = "has no sync edge in common with the first engine, so only its offset_s aligns it"
        return [Notice(f"{self._name} {text}; check source.sync_line and the rig's sync settings")]

    def _mapped(self, item: Item) -> Item:
        return self._on_clock(item, self._input.offset_s)

    def _on_clock(self, item: Item, offset_s: float) -> Item:
        clock = self._fit.clock

        def at(time_s: float | None) -> float | None:
            return None if time_s is None else clock.at(time_s + offset_s)

        if isinstance(item, SpikeBlock):
            if item.start_s != self._start_s[0]:  # The map forgets its distant past.
                self._start_s = item.start_s, clock.at(item.start_s + offset_s)
            times = {"until_s": at(item.until_s), "from_s": at(item.from_s), "start_s": self._start_s[1]}
            return replace(item, time_s=clock.of(item.time_s + offset_s), **times)
        if isinstance(item, Events | Signal):
            return replace(item, time_s=clock.of(item.time_s + offset_s))
        if isinstance(item, Artifact):
            return replace(item, start_s=at(item.start_s), end_s=at(item.end_s))
        if isinstance(item, End):
            return End(at(item.end_s), at(item.from_s))
        return item
