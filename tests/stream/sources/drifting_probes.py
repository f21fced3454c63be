"""Two probes with clocks of their own, which record one sync wave, and their merge with no sockets."""

import numpy as np

from synchroscope.stream._core.items import End, Events, Malformed, Notice, SpikeBlock
from synchroscope.stream.sources._merge.aligner import Aligner
from synchroscope.stream.sources._merge.peer import Upstream
from synchroscope.stream.sources._merge.source import Merger
from tests.stream.sources.plugins import only

RATE_HZ = 30_000
_END = End()


def probe(spikes_s, duration_s, clock=lambda true_s: true_s, block_s=0.5, edges_s=None, line=6):
    """Each block's true end and items. `clock` gives the probe's own time, which it knows to a sample."""

    def own(true_s):
        return np.ceil(clock(true_s) * RATE_HZ) / RATE_HZ

    true_edges_s = np.arange(0.3, duration_s, 0.5)
    states = np.arange(len(true_edges_s)) % 2
    kept = np.ones(len(states), bool) if edges_s is None else edges_s(true_edges_s)
    own_edges_s, states, own_spikes_s = own(true_edges_s[kept]), states[kept], own(spikes_s)
    ends_s = np.append(np.arange(block_s, duration_s - 1e-9, block_s), duration_s)
    bounds_s = np.append(0.0, own(ends_s))
    edge_at, spike_at = (
        own_edges_s.searchsorted(bounds_s, "right"),
        own_spikes_s.searchsorted(bounds_s, "right"),
    )
    for i, end_s in enumerate(ends_s):
        part, times_s = slice(*edge_at[i : i + 2]), own_spikes_s[slice(*spike_at[i : i + 2])]
        events = Events(own_edges_s[part], np.full(len(states[part]), line), states[part])
        block = SpikeBlock(times_s, np.zeros(len(times_s), int), 1, bounds_s[i + 1], 0.0, bounds_s[i])
        yield end_s, [events, block] if len(events.time_s) else [block]


class Bench:
    def __init__(self, sync_line=6, offset_s=0.0):
        self.aligner = Aligner([Upstream("A"), Upstream("B", offset_s)], sync_line, 5.0)
        self.merger, self.items, self.now_s = Merger(self.aligner.upstreams, 5.0), [], 0.0

    def play(self, first, second, delays_s=(0, 0), last=_END):
        """In the order of arrival."""
        arrivals = []
        for index, (blocks, delay_s) in enumerate(zip((list(first), list(second)), delays_s, strict=True)):
            blocks.append((blocks[-1][0], [last]))
            arrivals += [(self.now_s + end_s + delay_s, index, items) for end_s, items in blocks]
        for self.now_s, index, items in sorted(arrivals, key=lambda arrival: arrival[0]):
            for item in items:
                self.aligner.take(index, item, self.now_s)
            for own, item in self.aligner.release(self.now_s):
                self.merger.peers[own].take(item, self.now_s)
            self.items += self.merger.update(self.now_s)
        assert not only(Malformed, self.items)
        return self

    def trains(self):
        blocks = only(SpikeBlock, self.items)
        times_s, trains = (np.concatenate([getattr(b, key) for b in blocks]) for key in ("time_s", "train"))
        return times_s[trains == 0], times_s[trains == 1]

    def errors_s(self):
        first, second = self.trains()
        return np.abs(first - second)

    def notices(self):
        return [notice.text for notice in only(Notice, self.items)]


def volleys(duration_s):
    return np.arange(0.2, duration_s - 0.2, 0.37)
