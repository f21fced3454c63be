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
N_SETS = 10
BINS_IN_JITTERS = np.array([3, 4, 6])
BINS_IN_BURSTS = np.array([0.5, 1, 2])
RECORDINGS = {
    "Hippocampus": ("hippocampus-linear-track", {}, 100),
    "Demas retina": ("retina-waves/Demas2003_P9_CTRL_MY1_1A.h5", {}, 100),
    "Axion plate": ("axion-plate/plate1_DIV3_spike_list.csv.gz", {"ignore_column": ("well",)}, 100),
    "Neuropixels units": ("neuropixels-sorted", {"sample_rate_hz": 30000.0}, 100),
    "Maccione retina": ("retina-waves/Maccione2014_P11_m1r2_Spkts_bursts_filtered.h5", {}, 10),
}


@dataclass(frozen=True)
class Case:
    """Groups that each fire `events_hz` times a second, with one spike of each member or with a burst."""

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
    rate_hz: float = 3.0
    duration_s: float = DURATION_S
    burst_s: float = 0.0  # A member's spikes in one event are spread evenly over this long.
    burst_spikes: int = 0
    is_poisson: bool = False  # Then `burst_spikes` is a mean: the member raises its rate.

    def draw(self, rng: np.random.Generator) -> tuple[Trains, Groups]:
        if self.bursts:
            trains = bursting(rng, self.n_trains, self.duration_s, self.slow_hz)
        else:
            rates_hz = self.rate_hz * rng.lognormal(0, self.rate_spread, self.n_trains)
            trains = [rng.uniform(0, self.duration_s, n) for n in rng.poisson(rates_hz * self.duration_s)]

        def plant(members: np.ndarray, rate_hz: float, participation: float, jitter_s: float) -> None:
            events_s = rng.uniform(1, self.duration_s - 1, round(rate_hz * self.duration_s))
            for i in members:
                joined_s = events_s[rng.random(len(events_s)) < participation]
                if self.burst_s:
                    mean = self.burst_spikes
                    n = rng.poisson(mean, len(joined_s)) if self.is_poisson else mean
                    spikes_s = rng.uniform(joined_s.repeat(n), joined_s.repeat(n) + self.burst_s)
                else:
                    spikes_s = rng.normal(joined_s, jitter_s)
                trains[i] = np.union1d(trains[i], spikes_s)

        order, first, groups = rng.permutation(self.n_trains), 0, []
        for size in self.sizes:
            plant(members := order[first : first + size], self.events_hz, self.participation, self.jitter_s)
            groups.append(set(members.tolist()))
            first += size - self.n_shared
        if self.population_hz:
            plant(order, self.population_hz, 0.8, 0.03)
        return trains, groups


_BURSTS = partial(Case, sizes=(6, 6, 6), n_trains=30, n_shared=2, events_hz=0.1)
_RAISED = partial(_BURSTS, is_poisson=True, participation=1.0, burst_s=0.1, burst_spikes=3)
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
    "4 spikes in 100 ms, 15 events": _BURSTS(burst_spikes=4, burst_s=0.1, events_hz=0.05),
    "4 spikes in 25 ms, over 8 Hz": _BURSTS(burst_spikes=4, burst_s=0.025, rate_hz=8),
    "3 spikes in 300 ms": _BURSTS(burst_spikes=3, burst_s=0.3, rate_hz=2),
    "3 spikes in 20 ms, 6 events": _BURSTS(burst_spikes=3, burst_s=0.02, events_hz=0.02, participation=1.0),
    "40 Hz more for 50 ms": _RAISED(burst_spikes=2, burst_s=0.05),
    "15 Hz more for 200 ms": _RAISED(burst_s=0.2),
    "10 Hz more for 500 ms": _RAISED(burst_spikes=5, burst_s=0.5),
    "4 Hz more for 500 ms": _RAISED(burst_spikes=2, burst_s=0.5),
    "30 Hz more for 100 ms, unequal rates": _RAISED(rate_spread=1.0),
    "30 Hz more, in bursting cells": _RAISED(bursts=True, events_hz=0.2),
    "30 Hz more, 12 events in one minute": _RAISED(duration_s=60, events_hz=0.2),
    "30 Hz more, two groups of 4 in 10": _RAISED(
        sizes=(4, 4), n_trains=10, n_shared=1, duration_s=120, events_hz=0.15
    ),
    "30 Hz more, six groups of 10 in 100": _RAISED(
        sizes=(10,) * 6, n_trains=100, duration_s=120, events_hz=0.15
    ),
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
    for bin_s in BINS_IN_BURSTS * case.burst_s if case.burst_s else BINS_IN_JITTERS * case.jitter_s:
        patterns = pca_ica(trains, case.duration_s, bin_s)
        if case.population_hz:  # Neither method is charged for the population.
            patterns = np.delete(patterns, patterns.sum(axis=1).argmax(), axis=0)
        for threshold in THRESHOLDS:
            found = [set(np.flatnonzero(weights > threshold(weights)).tolist()) for weights in patterns]
            yield score([members for members in found if len(members) > 1], groups)


def planted(n_sets: int = N_SETS) -> None:
    """The peer gets, for each case, the best of three bins around the true one and of three thresholds."""
    report = Report(f"Planted groups: the F1 of their members, over {n_sets} sets")
    for name, case in CASES.items():
        ours, peers = [], []
        for seed in range(n_sets):
            trains, groups = case.draw(np.random.default_rng([2013, seed]))
            found = [
                set(each.members) for each in assemblies(trains, 0, case.duration_s) if not each.is_population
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
        "10 Poisson trains": Case((), n_trains=10),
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
    for name in RECORDINGS:
        trains, end_s = recording(name)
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
