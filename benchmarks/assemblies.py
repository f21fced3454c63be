"""Planted groups, found by `assemblies` and by PCA with ICA; and how often either finds one in nothing."""

import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.decomposition import FastICA
from sklearn.exceptions import ConvergenceWarning

from benchmarks._bursting import Trains, bursting
from benchmarks._report import DATA, Report
from synchroscope.measures import assemblies
from synchroscope.stream.files import FileOptions, SpikeFile, open_file

Groups = list[set[int]]

DURATION_S = 300.0
N_SETS = 20
BINS_IN_JITTERS = (3, 4, 6)
RECORDINGS = {
    "Hippocampus": ("hippocampus-linear-track", {}, 100),
    "Demas retina": ("retina-waves/Demas2003_P9_CTRL_MY1_1A.h5", {}, 100),
    "Axion plate": ("axion-plate/plate1_DIV3_spike_list.csv.gz", {"ignore_column": ("well",)}, 100),
    "Neuropixels units": ("neuropixels-sorted", {"sample_rate_hz": 30000.0}, 100),
    "Maccione retina": ("retina-waves/Maccione2014_P11_m1r2_Spkts_bursts_filtered.h5", {}, 20),
}


@dataclass(frozen=True)
class Case:
    """Groups that each fire `events_hz` times a second, over a background of 3 spikes a second."""

    sizes: tuple[int, ...] = (8, 8, 8)
    n_trains: int = 50
    n_shared: int = 0  # By each group and the next.
    participation: float = 0.8
    jitter_s: float = 0.005
    events_hz: float = 0.5
    rate_spread: float = 0.0  # The standard deviation of the rates' logarithm.
    bursts: bool = False
    slow_hz: float = 0.0
    population_hz: float = 0.0

    def draw(self, rng: np.random.Generator) -> tuple[Trains, Groups]:
        if self.bursts:
            trains = bursting(rng, self.n_trains, DURATION_S, self.slow_hz)
        else:
            rates_hz = 3 * rng.lognormal(0, self.rate_spread, self.n_trains)
            trains = [rng.uniform(0, DURATION_S, n) for n in rng.poisson(rates_hz * DURATION_S)]

        def plant(members: np.ndarray, rate_hz: float, participation: float, jitter_s: float) -> None:
            events_s = rng.uniform(1, DURATION_S - 1, round(rate_hz * DURATION_S))
            for i in members:
                joined_s = events_s[rng.random(len(events_s)) < participation]
                trains[i] = np.union1d(trains[i], rng.normal(joined_s, jitter_s))

        order, first, groups = rng.permutation(self.n_trains), 0, []
        for size in self.sizes:
            plant(members := order[first : first + size], self.events_hz, self.participation, self.jitter_s)
            groups.append(set(members.tolist()))
            first += size - self.n_shared
        if self.population_hz:
            plant(order, self.population_hz, 0.8, 0.03)
        return trains, groups


CASES = {
    "Three groups of 8 in 50 trains": Case(),
    "Each shares 3 with the next": Case(n_shared=3),
    "Each shares 5 with the next": Case(n_shared=5),
    "Members join 40 % of events": Case(participation=0.4),
    "Members join 25 % of events": Case(participation=0.25),
    "Sharing 3, and joining 40 %": Case(n_shared=3, participation=0.4),
    "15 events for each group": Case(events_hz=0.05, participation=1.0),
    "Unequal rates": Case(rate_spread=1.2, participation=0.6),
    "Bursting cells": Case(bursts=True, participation=0.6),
    "Jitter of 1 ms": Case(jitter_s=0.001, participation=0.4),
    "Jitter of 10 ms": Case(jitter_s=0.01, participation=0.6),
    "Jitter of 25 ms": Case(jitter_s=0.025),
    "Jitter of 25 ms, joining 50 %": Case(jitter_s=0.025, participation=0.5),
    "Groups of 2, 3 and 4": Case(sizes=(2, 3, 4)),
    "Groups of 40, 30 and 5 in 100": Case(sizes=(40, 30, 5), n_trains=100, participation=0.5),
    "Two groups of 40 in 200, joining 20 %": Case(sizes=(40, 40), n_trains=200, participation=0.2),
    "Ten groups of 10 in 80, sharing 3": Case(sizes=(10,) * 10, n_trains=80, n_shared=3),
    "A shared rate that swings every 20 s": Case(bursts=True, slow_hz=0.05),
    "Population bursts": Case(population_hz=0.5),
}


def pca_ica(trains: Trains, end_s: float, bin_s: float) -> np.ndarray:
    """Each pattern's weights, with the largest positive (Lopes-dos-Santos, Ribeiro and Tort 2013)."""
    n_bins = int(end_s / bin_s) + 1
    counts = np.array([np.bincount((train / bin_s).astype(int), minlength=n_bins) for train in trains], float)
    z = (counts - counts.mean(axis=1, keepdims=True)) / counts.std(axis=1, keepdims=True).clip(1e-12)
    values, vectors = np.linalg.eigh(z @ z.T / n_bins)
    space = vectors[:, values > (1 + np.sqrt(len(z) / n_bins)) ** 2]
    if not space.size:
        return space.T
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        patterns = FastICA(random_state=0).fit(z.T @ space).components_ @ space.T
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True)
    return patterns * np.sign(patterns.max(axis=1) + patterns.min(axis=1))[:, None]


def _otsu(weights: np.ndarray) -> float:
    rising = np.sort(weights)
    spreads = [i * rising[:i].var() + (len(rising) - i) * rising[i:].var() for i in range(1, len(rising))]
    return float(rising[np.argmin(spreads)])


THRESHOLDS: tuple[Callable[[np.ndarray], float], ...] = (
    lambda weights: weights.mean() + 2 * weights.std(),
    lambda weights: len(weights) ** -0.5,
    _otsu,
)


def score(found: Groups, planted: Groups) -> float:
    """The mean F1 of the members, with groups matched one to one. A missing or a surplus group scores 0."""
    f1 = np.array([[2 * len(a & b) / (len(a) + len(b)) for a in found] for b in planted])
    return float(f1[linear_sum_assignment(-f1)].sum() / max(f1.shape))


def _peer_scores(trains: Trains, groups: Groups, case: Case) -> Iterator[float]:
    for n_jitters in BINS_IN_JITTERS:
        patterns = pca_ica(trains, DURATION_S, n_jitters * case.jitter_s)
        if case.population_hz:  # Neither method is charged for the population.
            patterns = np.delete(patterns, patterns.sum(axis=1).argmax(), axis=0)
        for threshold in THRESHOLDS:
            found = [set(np.flatnonzero(weights > threshold(weights)).tolist()) for weights in patterns]
            yield score([members for members in found if len(members) > 1], groups)


def planted(n_sets: int = N_SETS) -> None:
    """The peer gets, for each case, the best of three bins around the jitter and of three thresholds."""
    report = Report(f"Planted groups: the F1 of their members, over {n_sets} sets of 5 minutes")
    for name, case in CASES.items():
        ours, peers = [], []
        for seed in range(n_sets):
            trains, groups = case.draw(np.random.default_rng([2013, seed]))
            found = [
                set(each.members) for each in assemblies(trains, 0, DURATION_S) if not each.is_population
            ]
            ours.append(score(found, groups))
            peers.append(list(_peer_scores(trains, groups, case)))
        mean, peer = round(np.mean(ours), 2), round(np.mean(peers, axis=0).max(), 2)
        report.row(name, f"{mean:.2f}", f"{peer:.2f}", "the peer's", mean >= peer)


def recording(name: str) -> tuple[Trains, float]:
    """Its trains, from the first spike on, and its length."""
    path, options, _ = RECORDINGS[name]
    file = open_file(DATA / path, FileOptions(**options))
    assert isinstance(file, SpikeFile)
    times_s = file.time_s - file.time_s.min()
    return [np.unique(times_s[file.train == i]) for i in range(file.n_trains)], float(times_s.max())


def _shifted(trains: Trains, end_s: float, rng: np.random.Generator) -> Trains:
    return [np.unique((train + rng.uniform(0, end_s)) % end_s) for train in trains]


def _unplanted(case: Case, rng: np.random.Generator) -> Trains:
    return case.draw(rng)[0]


def nothing() -> None:
    report = Report("Sets without groups in which none is found; the peer has bins of 20 ms")
    simulated = {
        "50 Poisson trains": Case(()),
        "50 bursting trains": Case((), bursts=True),
        "The same, with a shared rate that swings every 20 s": Case((), bursts=True, slow_hz=0.05),
    }
    draws = [(name, partial(_unplanted, case), DURATION_S, 100) for name, case in simulated.items()]
    for name in RECORDINGS if DATA.exists() else ():
        trains, end_s = recording(name)
        draws.append((f"{name}, shifted", partial(_shifted, trains, end_s), end_s, RECORDINGS[name][2]))
    for name, draw, end_s, n_sets in draws:
        rngs = [np.random.default_rng([2026, seed]) for seed in range(n_sets)]
        empty = np.mean([not assemblies(draw(rng), 0, end_s) for rng in rngs])
        peer = ""
        if name in simulated:
            sets = (draw(np.random.default_rng([2026, seed])) for seed in range(len(rngs)))
            peer = f"{np.mean([not pca_ica(trains, end_s, 0.02).size for trains in sets]):.1%}"
        report.row(f"{name}, {len(rngs)} sets", f"{empty:.1%}", peer, "95 %", empty >= 0.95)


def whole() -> None:
    report = Report("Whole recordings")
    rng = np.random.default_rng(0)
    dense = [np.unique(rng.uniform(0, 1800, 9000)) for _ in range(1152)], 1800.0
    for name in (*RECORDINGS, "Poisson at 5 Hz"):
        trains, end_s = recording(name) if name in RECORDINGS else dense
        began_s = time.process_time()
        tracemalloc.start()
        found = assemblies(trains, 0, end_s)
        peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        sizes = ", ".join(str(len(each.members)) for each in found[:12])
        report.row(
            f"{name}, {len(trains)} trains for {end_s:.0f} s",
            f"{len(found)} groups ({sizes}); {time.process_time() - began_s:.1f} s of CPU, {peak_mb:.0f} MB",
        )


def main() -> None:
    planted()
    nothing()
    if DATA.exists():
        whole()


if __name__ == "__main__":
    main()
