"""A set of trains in one epoch, whose spikes are read only when they are needed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from synchroscope.measures._chance.epochs import Blocks, EpochSpikes, MeasureOptions, TimeFrame
from synchroscope.measures._checks import Floats, Ints


class StoredSpikes(NamedTuple):
    """`counts` has each train's spikes between the frame's edges."""

    frame: TimeFrame
    blocks: Blocks
    counts: Ints

    @classmethod
    def of(cls, frame: TimeFrame, blocks: Blocks, options: MeasureOptions) -> "StoredSpikes":
        """Only as much of the epoch as can change a value in its windows."""
        frame = frame.within_reach(options)
        counts = np.zeros(frame.n_trains, np.int64)
        for _, trains in blocks(frame.start_s, frame.end_s):
            counts += np.bincount(trains, minlength=frame.n_trains)
        return cls(frame, blocks, counts)

    @classmethod
    def held(cls, part: EpochSpikes) -> "StoredSpikes":
        """Of spikes that are in memory."""
        return cls(part.frame, part.blocks, np.bincount(part.trains, minlength=part.frame.n_trains))

    def part(self) -> EpochSpikes:
        return EpochSpikes.read(self.frame, self.blocks)

    def sample(self, n_trains: int, seed: int) -> "StoredSpikes":
        """A random choice of the trains, whose pairs estimate the mean over all. Two sides get half each."""
        if n_trains >= self.frame.n_trains:
            return self
        random, sides = np.random.default_rng(seed), self.frame.between or [range(self.frame.n_trains)]
        sizes = [n_trains]
        if len(sides) == 2:
            n_first = min(len(sides[0]), max(n_trains // 2, n_trains - len(sides[1])))
            sizes = [n_first, n_trains - n_first]
        drawn = [np.sort(random.permutation(side)[:n]) for side, n in zip(sides, sizes, strict=True)]
        members, places = np.sort(np.concatenate(drawn)), np.full(self.frame.n_trains, -1)
        places[members] = np.arange(len(members))

        def blocks(start_s: float, end_s: float) -> Iterator[tuple[Floats, Ints]]:
            for times_s, trains in self.blocks(start_s, end_s):
                own = places[trains]
                yield times_s[own >= 0], own[own >= 0]

        between = (places[drawn[0]].tolist(), places[drawn[1]].tolist()) if self.frame.between else None
        frame = replace(self.frame, n_trains=len(members), between=between)
        return StoredSpikes(frame, blocks, self.counts[members])
