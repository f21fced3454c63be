"""Notice one cell that is seen by several trains."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _checks as check
from ._jit import kernel
from ._layout import MAX_CHANNELS

ZERO_LAG_S = 0.0001
FLANK_S = 0.0005
CROWD = 64
"""So many spikes within the flank, from up to 2,048 trains, are a volley. They are costly and left out."""
SPAN = 1024
"""Trains whose numbers are further apart than this are not compared, which bounds the memory."""

MIN_SHARE = 0.1
"""Of the sparser train's spikes."""
MIN_CONTRAST = 2.0
"""Zero lag must stand this far above its flanks. A volley raises both alike."""
MIN_SURPRISE = 20.0
"""Chance passes less often than e to the minus this, so rarely even among a million pairs."""

SEEN = np.dtype([("sample", np.int64), ("train", np.int64)])
PAIR = np.dtype([("zero", np.uint32), ("flank", np.uint32)])


@kernel()
def _count(
    samples: NDArray[np.int64],
    trains: NDArray[np.int64],
    n_seen: int,
    recent: NDArray[np.void],
    totals: NDArray[np.int64],
    pairs: NDArray[np.void],
    zero_lag: int,
    flank: int,
) -> None:
    for i in range(len(samples)):
        newest = n_seen + i
        oldest = recent[newest % len(recent)]
        crowded = newest >= len(recent) and samples[i] - oldest["sample"] <= flank
        for back in range(1, 0 if crowded else min(newest, len(recent)) + 1):
            other = recent[(newest - back) % len(recent)]
            lag, apart = samples[i] - other["sample"], abs(trains[i] - other["train"])
            if lag > flank:
                break
            if 0 < apart <= pairs.shape[1]:
                pair = pairs[min(trains[i], other["train"]), apart - 1]
                pair["zero"] += lag <= zero_lag
                pair["flank"] += lag > zero_lag
        oldest["sample"], oldest["train"] = samples[i], trains[i]
        totals[trains[i]] += 1


@kernel()
def _link(
    totals: NDArray[np.int64], pairs: NDArray[np.void], chance: float, leader: NDArray[np.int64]
) -> None:
    """Point every train at the lowest one that a chain of sharing pairs joins it to."""
    for a in range(len(totals)):
        for b in range(a + 1, min(a + 1 + pairs.shape[1], len(totals))):
            zero, flank = float(pairs[a, b - a - 1]["zero"]), float(pairs[a, b - a - 1]["flank"])
            expected = chance * (zero + flank)
            if zero <= expected or zero < MIN_SHARE * min(totals[a], totals[b]):
                continue
            # Chernoff's bound on the binomial tail.
            surprise = zero * np.log(zero / expected)
            if flank:
                surprise += flank * np.log(flank / (zero + flank - expected))
            if surprise >= MIN_SURPRISE:
                first, second = a, b
                while leader[first] != first:
                    first = leader[first]
                while leader[second] != second:
                    second = leader[second]
                leader[max(first, second)] = leader[a] = leader[b] = min(first, second)
    for a in range(len(totals)):
        leader[a] = leader[leader[a]]


class SharedSpikes:
    """Finds trains that fire within 0.1 ms of each other far more often than within the next 0.4 ms.

    That is one cell on several wires, which every measure would read as synchrony.
    """

    def __init__(self, n_trains: int, sample_rate_hz: float) -> None:
        self.n_trains = check.integer("n_trains", n_trains, 1, MAX_CHANNELS)
        rate_hz = check.positive("sample_rate_hz", sample_rate_hz)
        self._zero_lag = int(ZERO_LAG_S * rate_hz)
        self._flank = int(FLANK_S * rate_hz)
        self._recent = np.zeros(CROWD * -(-self.n_trains // 2048), SEEN)
        self._totals = np.zeros(self.n_trains, np.int64)
        self._pairs = np.zeros((self.n_trains, min(self.n_trains - 1, SPAN)), PAIR)
        self._n_seen = 0
        zero_bins, flank_bins = MIN_CONTRAST * (2 * self._zero_lag + 1), 2 * (self._flank - self._zero_lag)
        self._chance = zero_bins / (zero_bins + flank_bins)  # 1 at the rates of EEG, which cannot tell.

        nothing = np.empty(0, np.int64)
        self.update(nothing, nothing)
        _link(nothing, self._pairs, self._chance, nothing)

    def update(self, sample: ArrayLike, train: ArrayLike) -> None:
        """Count spikes, which come in order of sample from call to call."""
        samples, trains = np.array(sample, np.int64), np.array(train, np.int64)
        if samples.ndim != 1 or samples.shape != trains.shape:
            raise ValueError("sample and train must be one-dimensional and equally long")
        if len(samples):
            if trains.min() < 0 or trains.max() >= self.n_trains:
                raise ValueError(f"train must be from 0 to {self.n_trains - 1}")
            earlier = (
                self._n_seen and samples[0] < self._recent["sample"][(self._n_seen - 1) % len(self._recent)]
            )
            if earlier or (samples[1:] < samples[:-1]).any():
                raise ValueError("sample must not go backwards; make a new SharedSpikes for a new epoch")
        _count(
            samples,
            trains,
            self._n_seen,
            self._recent,
            self._totals,
            self._pairs,
            self._zero_lag,
            self._flank,
        )
        self._n_seen += len(samples)

    def suggested_groups(self) -> list[list[int]]:
        """Sets of two or more trains that share spikes, in ascending order."""
        leader = np.arange(self.n_trains, dtype=np.int64)
        _link(self._totals, self._pairs, self._chance, leader)
        leaders = np.flatnonzero(np.bincount(leader) > 1)
        return [np.flatnonzero(leader == first).tolist() for first in leaders]
