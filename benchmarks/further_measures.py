"""The adaptive, between-group and order measures: speed against PySpike, and what they recover."""

from collections.abc import Callable
from functools import partial
from typing import Any

import h5py
import numpy as np
import pyspike

from benchmarks._report import Report
from benchmarks.measures import RETINA, Trains, best_s, blocks, poisson
from synchroscope import measures
from synchroscope.measures._sync.group_volleys import GroupVolleyWatch
from synchroscope.measures._sync.leaders import order_score

N_TRAINS, DURATION_S, MRTS_S = 100, 30, 0.05
HALVES = range(N_TRAINS // 2), range(N_TRAINS // 2, N_TRAINS)


def between_halves(profile: Callable[..., Any], trains: list[Any]) -> Any:
    """PySpike has no groups, so add up its profiles of the pairs, two at a time as it does itself."""
    profiles = [profile(trains[n], trains[m]) for n in HALVES[0] for m in HALVES[1]]
    while len(profiles) > 1:
        for one, other in zip(profiles[::2], profiles[1::2], strict=False):
            one.add(other)
        profiles = profiles[::2]
    return profiles[0]


def speed(report: Report) -> None:
    trains = poisson(N_TRAINS, 20, DURATION_S)
    theirs = [pyspike.SpikeTrain(train, (0, DURATION_S)) for train in trains]
    m, p = measures, pyspike
    cases: list[tuple[str, Callable[..., Any], Callable[..., Any]]] = [
        (
            "Adaptive ISI profile",
            partial(m.isi_distance_profile, mrts_s=MRTS_S),
            partial(p.isi_profile, MRTS=MRTS_S),
        ),
        (
            "Adaptive SPIKE profile",
            partial(m.spike_distance_profile, mrts_s=MRTS_S),
            partial(p.spike_profile, MRTS=MRTS_S),
        ),
        (
            "Rate-independent SPIKE profile",
            partial(m.spike_distance_profile, rate_independent=True),
            partial(p.spike_profile, RI=True),
        ),
        (
            "Adaptive SPIKE-Sync profile",
            partial(m.spike_sync_profile, mrts_s=MRTS_S),
            partial(p.spike_sync_profile, MRTS=MRTS_S),
        ),
        (
            "ISI profile between halves",
            partial(m.isi_distance_profile, between=HALVES),
            partial(between_halves, p.isi_profile),
        ),
        (
            "SPIKE profile between halves",
            partial(m.spike_distance_profile, between=HALVES),
            partial(between_halves, p.spike_profile),
        ),
        (
            "SPIKE-Sync profile between halves",
            partial(m.spike_sync_profile, between=HALVES),
            partial(between_halves, p.spike_sync_profile),
        ),
        ("SPIKE-Order of each spike", m.spike_order_profile, p.spike_directionality_values),
        ("Spike Train Order profile", m.spike_order_profile, p.spike_train_order_profile),
        ("Synfire Indicator", m.synfire_indicator, p.spike_train_order),
        ("Order matrix", m.order_matrix, partial(p.spike_directionality_matrix, normalize=False)),
        (
            "Order matrix and sorting",
            lambda *recording: m.leader_order(m.order_matrix(*recording)),
            p.optimal_spike_train_sorting,
        ),
        (
            "Coincidence filter",
            lambda trains, *edges: m.filter_by_sync(trains, 0.3, *edges),
            partial(p.filter_by_spike_sync, threshold=0.3),
        ),
    ]
    for name, ours, peer in cases:
        ours_s, peer_s = best_s(partial(ours, trains, 0, DURATION_S), 7), best_s(partial(peer, theirs), 2)
        report.row(
            f"{name}, {N_TRAINS} trains of 20 Hz for {DURATION_S} s",
            f"{1e3 * ours_s:.1f} ms, {peer_s / ours_s:.0f} times faster",
            f"PySpike {1e3 * peer_s:.0f} ms",
            "at least 15 times",
            peer_s >= 15 * ours_s,
        )


def noisy_wave(n_trains: int, seed: int) -> Trains:
    """A wave of 20 ms each second, with 10 ms of jitter, among as many background spikes."""
    rng = np.random.default_rng(seed)
    return [
        np.unique(np.append(train, rng.normal(np.arange(1, DURATION_S) + rng.uniform(0, 0.02), 0.01)))
        for train in poisson(n_trains, 1, DURATION_S, seed)
    ]


def sorting(report: Report) -> None:
    sets = {
        "independent trains": [poisson(N_TRAINS, 5, DURATION_S, seed) for seed in range(5)],
        "a noisy wave": [noisy_wave(N_TRAINS, seed) for seed in range(5)],
    }
    if RETINA.exists():
        with h5py.File(RETINA) as file:
            cells = np.split(file["spikes"][:], np.cumsum(file["sCount"][:])[:-1])
        sets["retina"] = [cells[first::11][:N_TRAINS] for first in range(5)]
    for name, recordings in sets.items():
        ratios = []
        for trains in recordings:
            end_s = max(train.max(initial=DURATION_S) for train in trains)
            matrix = measures.order_matrix(trains, 0, end_s)
            theirs, _ = pyspike.optimal_spike_train_sorting(
                [pyspike.SpikeTrain(t, (0, end_s)) for t in trains]
            )
            ratios.append(order_score(matrix, measures.leader_order(matrix)) / order_score(matrix, theirs))
        report.row(
            f"Score of the leader order, 5 sets of {N_TRAINS} trains, {name}",
            f"{min(ratios):.2f} to {max(ratios):.2f} times as high",
            "PySpike's annealing",
            "at least as high",
            min(ratios) >= 1,
        )


def leading_group(report: Report) -> None:
    """How often a rule that asks for a leader fires, on volleys with 1 ms of jitter in 5 Hz of noise."""
    rng, centres_s, end_s = np.random.default_rng(0), np.arange(1, 1001) / 4, 251
    for size, level in ((4, 0.6), (16, 0.3), (16, 0.6), (64, 0.6)):
        groups, shares = (range(size), range(size, 2 * size)), []
        for lead_s in (-0.004, 0, 0.001, 0.002, 0.004):
            trains = [
                np.sort(np.append(train, rng.normal(centres_s + lead_s * (n >= size), 0.001)))
                for n, train in enumerate(poisson(2 * size, 5, end_s))
            ]
            watch = GroupVolleyWatch(2 * size, level, 0, 0.01, 0.02, groups, leader=0)
            n_fired = sum(len(watch.update(*call)) for call in blocks(trains, 0, end_s, 1.0))
            shares.append(f"{100 * n_fired / len(centres_s):.1f}")
        figure = f"Volleys that fire at a lead of -4, 0, 1, 2 and 4 ms, groups of {size}, level {level}"
        report.row(figure, f"{', '.join(shares)} %")


def main() -> None:
    report = Report("Further measures")
    speed(report)
    sorting(report)
    leading_group(report)


if __name__ == "__main__":
    main()
