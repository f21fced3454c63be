"""What `population_events` finds in real tissue, among planted events, and where there is nothing to find."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from benchmarks._bursting import Trains, bursting
from benchmarks._report import DATA, Report
from synchroscope.measures import PopulationEvents, population_events
from synchroscope.measures._events import event_order
from synchroscope.measures._merged_trains import merge
from synchroscope.stream.files import SpikeFile, open_file

Floats = NDArray[np.float64]
Draw = Callable[[np.random.Generator], Trains]

DURATION_S = 200.0
REST_S = (5400.0, 6365.0)


def _poisson(rng: np.random.Generator, n_trains: int = 20, gain: Floats | None = None) -> Trains:
    """At log-normal rates around 3 Hz, which `gain` scales from the start to the end."""
    gain = np.ones(2) if gain is None else gain
    trains = []
    for rate_hz in rng.lognormal(np.log(3), 0.8, n_trains):
        times_s = rng.uniform(0, DURATION_S, rng.poisson(rate_hz * gain.max() * DURATION_S))
        own = np.interp(times_s, np.linspace(0, DURATION_S, len(gain)), gain)
        trains.append(np.sort(times_s[rng.uniform(0, gain.max(), len(times_s)) < own]))
    return trains


def _runaway(rng: np.random.Generator) -> Trains:
    bursts_s = rng.uniform(0, DURATION_S - 1, (30, 1)) + rng.uniform(0, 0.3, (30, 100))
    return [*_poisson(rng), bursts_s.ravel()]


def _wandering(rng: np.random.Generator) -> Trains:
    walk = ndimage.gaussian_filter1d(rng.normal(size=2000), 100, mode="wrap")
    return _poisson(rng, gain=np.exp(0.5 * walk / walk.std()))


def _shifted(trains: Trains, start_s: float, end_s: float, rng: np.random.Generator) -> Trains:
    return [
        np.unique((own - start_s + rng.uniform(0, end_s - start_s)) % (end_s - start_s)) for own in trains
    ]


def _planted(
    rng: np.random.Generator, spread_s: float, n_spikes: float, n_events: int, gain: Floats | None = None
) -> tuple[Trains, Floats]:
    """Events that rise at once and decay, to which each train gives spikes at a rate of its own."""
    onsets_s = (np.arange(n_events) + rng.uniform(0.2, 0.6, n_events)) * DURATION_S / n_events
    trains = []
    for own in _poisson(rng, gain=gain):
        counts = rng.poisson(n_spikes * rng.lognormal(0, 0.7), n_events)
        added_s = np.repeat(onsets_s, counts) + rng.exponential(spread_s, counts.sum())
        trains.append(np.union1d(own, added_s[added_s < DURATION_S]))
    return trains, np.column_stack([onsets_s, onsets_s + 2 * spread_s])


def _either_way(rng: np.random.Generator) -> Trains:
    """Waves that cross the trains in 0.2 s, from one end or from the other."""
    onsets_s, ways = np.arange(3, DURATION_S, 5), rng.choice([-0.1, 0.1], (40, 1))
    return [
        np.union1d(own, onsets_s[:, None] + ways * place + rng.normal(0, 0.02, (40, 4)))
        for own, place in zip(_poisson(rng), np.linspace(-1, 1, 20), strict=True)
    ]


def _overlaps(events: PopulationEvents, known_s: Floats) -> NDArray[np.bool_]:
    return (events.start_s[:, None] <= known_s[:, 1]) & (events.end_s[:, None] >= known_s[:, 0])


def _read(name: str) -> Trains:
    file = open_file(DATA / name)
    assert isinstance(file, SpikeFile)
    return [file.time_s[file.train == train] for train in range(len(file.labels))]


def _bursts_by_rate(trains: Trains, reference: Trains) -> Floats:
    """Stretches of 50 to 750 ms with a smoothed rate above the reference's mean, which reaches 3 SD."""
    edges_s = np.arange(REST_S[0], REST_S[1] + 0.0005, 0.001)
    rate, usual = (
        ndimage.gaussian_filter1d(np.histogram(np.concatenate(own), edges_s)[0].astype(float), 15)
        for own in (trains, reference)
    )
    runs = [run for (run,) in ndimage.find_objects(ndimage.label(rate > usual.mean())[0])]
    level = usual.mean() + 3 * usual.std()
    return edges_s[
        [[r.start, r.stop] for r in runs if rate[r].max() > level and 50 <= r.stop - r.start <= 750]
    ]


def _nothing_to_find(report: Report, rest: Trains, retina: Trains) -> None:
    times_s = np.linspace(0, DURATION_S, 2000)
    swing = 1 + 0.8 * np.sin(2 * np.pi * times_s / 30)
    cases: dict[str, tuple[Draw, float]] = {
        "Poisson trains": (_poisson, DURATION_S),
        "Two Poisson trains": (partial(_poisson, n_trains=2), DURATION_S),
        "Poisson trains in bins of 40 ms": (
            lambda rng: [np.unique(own // 0.04) * 0.04 for own in _poisson(rng)],
            DURATION_S,
        ),
        "Trains that burst independently": (
            partial(bursting, n_trains=20, duration_s=DURATION_S),
            DURATION_S,
        ),
        "One runaway train": (_runaway, DURATION_S),
        "All rates swing by 80 % twice a minute": (partial(_poisson, gain=swing), DURATION_S),
        "The same in 200 trains": (partial(_poisson, n_trains=200, gain=swing), DURATION_S),
        "All rates rise tenfold": (partial(_poisson, gain=np.array([0.2, 2])), DURATION_S),
        "All rates step up fivefold": (partial(_poisson, gain=np.where(times_s < 90, 0.4, 2)), DURATION_S),
        "All rates wander": (_wandering, DURATION_S),
        "The hippocampus at rest, shifted": (partial(_shifted, rest, *REST_S), REST_S[1] - REST_S[0]),
        "The Demas retina, shifted": (partial(_shifted, retina, 0, 3600), 3600),
    }
    for name, (draw, end_s) in cases.items():
        counts = [
            len(population_events(draw(np.random.default_rng(n)), 0, end_s).start_s) for n in range(100)
        ]
        text = f"events in {np.count_nonzero(counts)} of 100 recordings, {sum(counts)} in all"
        report.row(name, text, target="at most 10 recordings", met=np.count_nonzero(counts) <= 10)


def _planted_events(report: Report) -> None:
    cases = {
        "50 volleys of 1 ms": (0.001, 0.6, 50, None),
        "5 volleys of 1 ms": (0.001, 0.8, 5, None),
        "20 volleys of 1 ms while rates rise tenfold": (0.001, 0.8, 20, np.array([0.2, 2])),
        "50 bursts of 50 ms": (0.05, 2, 50, None),
        "10 bursts of 1 s": (1.0, 20, 10, None),
    }
    for name, (spread_s, n_spikes, n_events, gain) in cases.items():
        n_found = n_given = 0
        for seed in range(20):
            trains, known_s = _planted(np.random.default_rng(seed), spread_s, n_spikes, n_events, gain)
            overlaps = _overlaps(population_events(trains, 0, DURATION_S), known_s)
            n_found, n_given = n_found + overlaps.any(axis=0).sum(), n_given + len(overlaps)
        _report_finds(report, name, n_found / (20 * n_events), n_found / max(n_given, 1))


def _slow_events(report: Report) -> None:
    """Each train fires at 25 times its rate, after a lag that rises from the first train to the last."""
    cases = {
        "8 waves of 10 s": (720, 8, 8, 2),
        "8 bursts of 40 s": (1600, 8, 0, 40),
        "3 waves of 2.5 s in 20 s": (20, 3, 2, 0.5),
    }
    for name, (end_s, n_events, sweep_s, burst_s) in cases.items():
        n_found = n_given = 0
        for seed in range(20):
            rng = np.random.default_rng(seed)
            onsets_s = (np.arange(n_events) + rng.uniform(0.2, 0.4, n_events)) * end_s / n_events
            trains = [
                np.union1d(
                    rng.uniform(0, end_s, rng.poisson(0.5 * end_s)),
                    onsets_s + lag_s + rng.uniform(0, burst_s, (round(12 * burst_s), n_events)),
                )
                for lag_s in np.linspace(0, sweep_s, 20)
            ]
            known_s = np.column_stack([onsets_s, onsets_s + sweep_s + burst_s])
            overlaps = _overlaps(population_events(trains, 0, end_s), known_s)
            n_found, n_given = n_found + overlaps.any(axis=0).sum(), n_given + len(overlaps)
        _report_finds(report, name, n_found / (20 * n_events), n_found / max(n_given, 1))


def _report_finds(report: Report, name: str, recall: float, precision: float) -> None:
    text = f"recall {recall:.2f}, precision {precision:.2f}"
    report.row(name, text, target="0.9 each", met=min(recall, precision) >= 0.9)


def _no_shared_order(report: Report) -> None:
    cases: dict[str, Draw] = {
        "Skewed bursts of trains that differ in rate": lambda rng: _planted(rng, 0.05, 2, 100)[0],
        "Skewed volleys of such trains": lambda rng: _planted(rng, 0.001, 0.6, 200)[0],
        "Slow skewed bursts of such trains": lambda rng: _planted(rng, 0.5, 10, 30)[0],
        "Waves that run either way": _either_way,
    }
    for name, draw in cases.items():
        n_named = 0
        for seed in range(200):
            trains = draw(np.random.default_rng(seed))
            events, spikes = population_events(trains, 0, DURATION_S), merge(trains, 0, DURATION_S)
            order = event_order(spikes.times_s, spikes.trains, spikes.n_trains, events.start_s, events.end_s)
            n_named += order.leaders is not None
        report.row(name, f"leaders named in {n_named} of 200", target="at most 10", met=n_named <= 10)


def _real(report: Report, hippocampus: Trains, rest: Trains) -> None:
    known_s = _bursts_by_rate(rest, rest)
    shifted = [own + REST_S[0] for own in _shifted(rest, *REST_S, np.random.default_rng(0))]
    by_rate = f"{len(known_s)} by the rate, and {len(_bursts_by_rate(shifted, rest))} in shifted trains"
    is_shared = np.array([sum(((own >= a) & (own <= b)).any() for own in rest) >= 5 for a, b in known_s])
    for name, trains, edges_s in (("at rest", rest, REST_S), ("whole", hippocampus, (4397, 6366))):
        events = population_events(trains, *edges_s)
        overlaps = _overlaps(events, known_s)[events.start_s >= REST_S[0]]
        text = (
            f"{len(events.start_s)} events at a width of {1000 * events.width_s:.0f} ms, "
            f"{len(overlaps)} at rest; "
            f"precision {overlaps.any(axis=1).mean():.2f}, recall {overlaps.any(axis=0).mean():.2f}, "
            f"and {overlaps.any(axis=0)[is_shared].mean():.2f} of the {is_shared.sum()} with five units"
        )
        report.row(f"Hippocampus, {name}", text, by_rate)
    for path in sorted((DATA / "retina-waves").glob("*.h5")):
        trains, before_s = _read(f"retina-waves/{path.name}"), time.process_time()
        events = population_events(trains)
        text = f"{len(events.start_s)} events at a width of {events.width_s:.1f} s"
        report.row(
            f"Retina, {len(trains):,} trains", f"{text}, in {time.process_time() - before_s:.2f} s of CPU"
        )


def main() -> None:
    report = Report("Population events")
    hippocampus = _read("hippocampus-linear-track")
    rest = [own[(own >= REST_S[0]) & (own <= REST_S[1])] for own in hippocampus]
    _real(report, hippocampus, rest)
    _planted_events(report)
    _slow_events(report)
    _nothing_to_find(report, rest, _read("retina-waves/Demas2003_P9_CTRL_MY1_1A.h5"))
    _no_shared_order(report)


if __name__ == "__main__":
    main()
