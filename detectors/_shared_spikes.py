"""Notice one cell that is seen by several trains, and find the detector's options that make it count once."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from synchroscope._jit import inline, kernel
from synchroscope.detectors._detector import Detector
from synchroscope.detectors._setup import checks as check
from synchroscope.detectors._setup.groups import MAX_CHANNELS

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
_NO_OVERLAPS = np.zeros((0, 0))

BIN_S = 0.01
"""Two spikes in one bin of this length are a coincidence."""

COUNTER = np.dtype([("at", np.int64), ("count", np.int64)])
COINCIDENCES = np.dtype([("zero", np.int64), ("near", np.int64)])

MAX_GROUP = 8
"""A longer chain of trains that share spikes is a probe, and as one train it would hold too many cells."""
MAX_CELL_TRAINS = 24
MAX_PLACED = 2048
CELL_UM = 115.0
"""Trains that share next to no spikes are placed this far apart: the width of a cell on a probe."""


class SharedSpikes:
    """Finds trains that fire within 0.1 ms of each other far more often than within the next 0.4 ms.

    That is one cell on several wires, which every measure would read as synchrony. `wells` has a number
    from 0 for each train, and trains with different numbers are never compared.
    """

    def __init__(self, n_trains: int, sample_rate_hz: float, wells: Sequence[int] | None = None) -> None:
        self.n_trains = check.integer("n_trains", n_trains, 1, MAX_CHANNELS)
        rate_hz = check.positive("sample_rate_hz", sample_rate_hz)
        self._zero_lag = int(ZERO_LAG_S * rate_hz)
        self._flank = int(FLANK_S * rate_hz)
        self._wells = np.zeros(self.n_trains, np.int64)
        if wells is not None:
            if len(wells) != self.n_trains:
                raise ValueError(f"wells must hold a number for each of the {self.n_trains} trains")
            self._wells[:] = [check.integer("each of wells", own, 0, MAX_CHANNELS) for own in wells]
        sizes = np.bincount(self._wells)
        self._recent = np.zeros((len(sizes), CROWD * -(-sizes.max() // 2048)), SEEN)
        self._totals = np.zeros(self.n_trains, np.int64)
        self._pairs = np.zeros((self.n_trains, min(self.n_trains - 1, SPAN)), PAIR)
        self._suspects = np.zeros(self.n_trains, np.bool_)
        self._n_seen, self._latest = np.zeros(len(sizes), np.int64), -math.inf
        self._all_pairs = _ZeroLag(self._wells, rate_hz, self._zero_lag)
        zero_bins, flank_bins = MIN_CONTRAST * (2 * self._zero_lag + 1), 2 * (self._flank - self._zero_lag)
        self._chance = zero_bins / (zero_bins + flank_bins)  # 1 at the rates of EEG, which cannot tell.

        nothing = np.empty(0, np.int64)
        self.update(nothing, nothing)
        self._leaders(_NO_OVERLAPS)

    def update(self, sample: ArrayLike, train: ArrayLike) -> None:
        """Count spikes, which come in order of sample from call to call."""
        samples, trains = np.array(sample, np.int64), np.array(train, np.int64)
        if samples.ndim != 1 or samples.shape != trains.shape:
            raise ValueError("sample and train must be one-dimensional and equally long")
        if len(samples):
            if trains.min() < 0 or trains.max() >= self.n_trains:
                raise ValueError(f"train must be from 0 to {self.n_trains - 1}")
            if samples[0] < self._latest or (samples[1:] < samples[:-1]).any():
                raise ValueError("sample must not go backwards; make a new SharedSpikes for a new epoch")
            self._latest = samples[-1]
        _count_pairs(
            samples,
            trains,
            self._wells,
            self._n_seen,
            self._recent,
            self._totals,
            self._pairs,
            self._suspects,
            self._zero_lag,
            self._flank,
            self._chance,
        )
        self._all_pairs.update(samples, trains)

    def suggested_groups(self) -> list[list[int]]:
        """Sets of two or more trains that share spikes, in ascending order."""
        leader = self._leaders(_NO_OVERLAPS)
        leaders = np.flatnonzero(np.bincount(leader) > 1)
        return [np.flatnonzero(leader == first).tolist() for first in leaders]

    def zero_lag_share(self) -> float:
        """Of all trains' coincidences within 10 ms that exceed chance, the share that is within 0.1 ms.

        Of several wells, those count in which trains share spikes, if any do.
        """
        sharing = self._wells[[chain[0] for chain in self.suggested_groups()]]
        return self._all_pairs.share(self._totals, np.unique(sharing if len(sharing) else self._wells))

    def overlaps(self) -> NDArray[np.float64]:
        """`(trains, trains)`: the share of two trains' spikes that both have; 0 unless they share spikes."""
        overlaps = np.zeros((self.n_trains, self.n_trains))
        self._leaders(overlaps)
        return np.minimum(overlaps, 1.0)

    def _leaders(self, overlaps: NDArray[np.float64]) -> NDArray[np.int64]:
        leader = np.arange(self.n_trains, dtype=np.int64)
        _link(self._totals, self._pairs, self._suspects, self._chance, leader, overlaps)
        return leader


@inline()
def _are_sharing(pair: np.void, fewest: int, chance: float) -> bool:
    zero, flank = float(pair["zero"]), float(pair["flank"])
    expected = chance * (zero + flank)
    if zero <= expected or zero < MIN_SHARE * fewest:
        return False
    surprise = zero * np.log(zero / expected)  # Chernoff's bound on the binomial tail.
    if flank:
        surprise += flank * np.log(flank / (zero + flank - expected))
    return bool(surprise >= MIN_SURPRISE)


@kernel(_nrt=False)
def _count_pairs(
    samples: NDArray[np.int64],
    trains: NDArray[np.int64],
    wells: NDArray[np.int64],
    n_seen: NDArray[np.int64],
    recent_by_well: NDArray[np.void],
    totals: NDArray[np.int64],
    pairs: NDArray[np.void],
    suspects: NDArray[np.bool_],
    zero_lag: int,
    flank: int,
    chance: float,
) -> None:
    """Only a coincidence at zero lag can make a pair share, so its lower train is marked a suspect then."""
    for i in range(len(samples)):
        recent, newest = recent_by_well[wells[trains[i]]], n_seen[wells[trains[i]]]
        n_seen[wells[trains[i]]] += 1
        oldest = recent[newest % len(recent)]
        crowded = newest >= len(recent) and samples[i] - oldest["sample"] <= flank
        for back in range(1, 0 if crowded else min(newest, len(recent)) + 1):
            other = recent[(newest - back) % len(recent)]
            lag, apart = samples[i] - other["sample"], abs(trains[i] - other["train"])
            if lag > flank:
                break
            if 0 < apart <= pairs.shape[1]:
                lower = min(trains[i], other["train"])
                pair = pairs[lower, apart - 1]
                pair["zero"] += lag <= zero_lag
                pair["flank"] += lag > zero_lag
                if lag <= zero_lag and _are_sharing(pair, min(totals[lower], totals[lower + apart]), chance):
                    suspects[lower] = True
        oldest["sample"], oldest["train"] = samples[i], trains[i]
        totals[trains[i]] += 1


@kernel()
def _link(
    totals: NDArray[np.int64],
    pairs: NDArray[np.void],
    suspects: NDArray[np.bool_],
    chance: float,
    leader: NDArray[np.int64],
    overlaps: NDArray[np.float64],
) -> None:
    """Point every train at the lowest one that a chain of sharing pairs joins it to.

    If `overlaps` is not empty, it gets the share of each such pair's spikes that are at zero lag.
    """
    for a in range(len(totals)):
        for b in range(a + 1, min(a + 1 + pairs.shape[1], len(totals)) if suspects[a] else 0):
            if _are_sharing(pairs[a, b - a - 1], min(totals[a], totals[b]), chance):
                first, second = a, b
                while leader[first] != first:
                    first = leader[first]
                while leader[second] != second:
                    second = leader[second]
                leader[max(first, second)] = leader[a] = leader[b] = min(first, second)
                if len(overlaps):
                    overlaps[a, b] = overlaps[b, a] = (
                        2 * pairs[a, b - a - 1]["zero"] / (totals[a] + totals[b])
                    )
    for a in range(len(totals)):
        leader[a] = leader[leader[a]]


class _ZeroLag:
    """How much of the synchrony between all trains of a well is at zero lag."""

    def __init__(self, wells: NDArray[np.int64], sample_rate_hz: float, zero_lag_samples: int) -> None:
        self._bin_samples = max(round(BIN_S * sample_rate_hz), 1)
        self._wells, n_wells = wells, wells.max() + 1
        self._found = np.zeros(n_wells, COINCIDENCES)
        self._all_in_bin = np.zeros(n_wells, COUNTER)
        self._trains_in_bin = np.zeros(len(wells), COUNTER)
        self._latest = np.zeros((n_wells, zero_lag_samples + 1), COUNTER)
        self._first: int | None = None

    def update(self, samples: NDArray[np.int64], trains: NDArray[np.int64]) -> None:
        if self._first is None and len(samples):
            self._first = int(samples[0])
        counters = self._all_in_bin, self._trains_in_bin, self._latest
        _count_coincidences(samples, trains, self._wells, *counters, self._bin_samples, self._found)

    def share(self, counts: NDArray[np.int64], wells: NDArray[np.int64]) -> float:
        """Of the coincidences beyond what Poisson trains with these `counts` give, the share at zero lag."""
        if self._first is None:
            return 0.0
        n_pairs = np.bincount(self._wells, counts) ** 2 - np.bincount(
            self._wells, np.square(counts, dtype=float)
        )
        pairs_a_lag = n_pairs[wells].sum() / 2 / (self._latest["at"].max() - self._first + self._bin_samples)
        zero = self._found["zero"][wells].sum() - pairs_a_lag * (2 * self._latest.shape[1] - 1)
        near = self._found["near"][wells].sum() - pairs_a_lag * self._bin_samples
        return float(zero / max(near, zero)) if zero > 0 else 0.0


@kernel()
def _count_coincidences(
    samples: NDArray[np.int64],
    trains: NDArray[np.int64],
    wells: NDArray[np.int64],
    all_in_bin: NDArray[np.void],
    trains_in_bin: NDArray[np.void],
    latest: NDArray[np.void],
    bin_samples: int,
    found: NDArray[np.void],
) -> None:
    """The pairs of any two trains at zero lag, and those within one bin, at a fixed cost for each spike."""
    n_lags = latest.shape[1]
    for i in range(len(samples)):
        sample, well, bin_ = samples[i], wells[trains[i]], samples[i] // bin_samples
        for lag in range(n_lags):
            found[well]["zero"] += latest[well, lag]["count"] * (sample - latest[well, lag]["at"] < n_lags)
        _add_one(latest[well, sample % n_lags], sample)
        found[well]["near"] += _add_one(all_in_bin[well], bin_) - _add_one(trains_in_bin[trains[i]], bin_)


@inline()
def _add_one(counter: np.void, at: int) -> int:
    counter["count"] = counter["count"] * (counter["at"] == at) + 1
    counter["at"] = at
    return int(counter["count"])


def mending_key(shared: SharedSpikes, detector: Detector) -> str:
    """The option that fits. Some trains must share spikes."""
    largest = max(shared.suggested_groups(), key=len)
    if len(largest) > MAX_GROUP and shared.n_trains <= MAX_PLACED:
        overlaps = shared.overlaps()[np.ix_(largest, largest)][np.triu_indices(len(largest), 1)]
        low, high = np.quantile(overlaps, [0.1, 0.9])
        # A cell fades with distance, so what all channels share alike, or very many share at all, is noise.
        if low > high / 2 or (low > 0 and len(largest) > MAX_CELL_TRAINS):
            return "reference"
    if detector.positions_um is not None:
        return "radius_um"
    return "groups" if len(largest) <= MAX_GROUP else "positions_um"


def mend(shared: SharedSpikes, detector: Detector) -> str | None:
    """Config text, or None if no trains share spikes."""
    if not (chains := shared.suggested_groups()):
        return None
    key = mending_key(shared, detector)
    lines = ["[detector]"]
    if key == "reference":
        value = '"regression"'
    elif key == "radius_um":
        value = str(math.ceil(1.5 * detector.radius_um))
    elif key == "groups":
        value = str(joined_groups(chains, detector))
    elif shared.n_trains > MAX_PLACED:
        return '[probe]\nfile = "probe.json"  # The positions of the channels.'
    else:
        lines += ["# Estimated from the shared spikes, in place of any groups. A [probe] file is better."]
        value = str(_positions_um(chains, shared.overlaps(), detector))
    return "\n".join([*lines, *textwrap.wrap(f"{key} = {value}", 100, subsequent_indent="    ")])


def joined_groups(chains: list[list[int]], detector: Detector) -> list[list[int]]:
    """The channels of each chain of trains, and the detector's other groups."""
    own, chained = detector.train_channels, {train for chain in chains for train in chain}
    kept = [channels for train, channels in enumerate(own) if len(channels) > 1 and train not in chained]
    return sorted([sorted(channel for train in chain for channel in own[train]) for chain in chains] + kept)


def _positions_um(
    chains: list[list[int]], overlaps: NDArray[np.float64], detector: Detector
) -> list[list[int]]:
    """Channels that share no spikes, and each chain of those that do, lie far from all others."""
    positions_um = np.zeros((detector.n_channels, 2))
    positions_um[:, 1] = -2 * CELL_UM * (1 + np.arange(detector.n_channels))
    for channels in detector.train_channels:
        positions_um[channels] = positions_um[channels[0]]
    top_um = 0.0
    for chain in chains:
        points_um = CELL_UM * _embedded(overlaps[np.ix_(chain, chain)])
        points_um += [0, top_um] - points_um.min(axis=0)
        top_um = points_um[:, 1].max() + 2 * CELL_UM
        for train, point_um in zip(chain, points_um, strict=True):
            positions_um[detector.train_channels[train]] = point_um
    return positions_um.round().astype(int).tolist()  # type: ignore[no-any-return]


def _embedded(overlaps: NDArray[np.float64]) -> NDArray[np.float64]:
    """Points in a plane, by Isomap (Tenenbaum et al. 2000), with the longer axis second.

    If cells lie evenly along a shank, 1 - overlap is the distance between two channels in cell widths.
    """
    from scipy.sparse.csgraph import shortest_path  # Slow to import.

    squared = shortest_path(np.where(overlaps > 0, 1.001 - overlaps, 0), directed=False) ** 2
    centred = squared - squared.mean(axis=0) - squared.mean(axis=1)[:, None] + squared.mean()
    values, vectors = np.linalg.eigh(-centred / 2)
    return np.asarray(vectors[:, -2:] * np.sqrt(values[-2:].clip(0)))
