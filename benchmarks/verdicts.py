"""What the live page says of the last ten seconds, where there is synchrony and where there is none."""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks._bursting import Trains, bursting
from benchmarks._report import DATA, Report
from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.stretch import Stretch
from synchroscope.dashboard._views.chance import VIEW_BUDGET_S, WHOLE_BUDGET_S, SurrogateTest
from synchroscope.measures import population_events
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.verdict import Verdict
from synchroscope.stream import Simulator, open_file
from synchroscope.stream._wire.messages import EpochHeader, SpikesHeader

Draw = Callable[[np.random.Generator], Trains]
N_TRAINS, END_S, WINDOW_S = 16, 60.0, 10.0
_ROW = np.dtype([("time_s", "f8"), ("train", "i4")])


def looks(trains: Trains, ends_s: list[float], window_s: float = WINDOW_S) -> Iterator[list[Verdict]]:
    """Each measure's verdict, as the spikes up to each of these times have come."""
    history, from_s = PageHistory(), 0.0
    history.add(
        EpochHeader(
            start_s=0.0, n_trains=len(trains), max_silence_s=2.0, max_tau_s=0.5, cause="start"
        ).message()
    )
    rows = np.empty(sum(map(len, trains)), _ROW)
    rows["time_s"], rows["train"] = (
        np.concatenate(trains),
        np.repeat(range(len(trains)), list(map(len, trains))),
    )
    rows.sort(order="time_s")
    for end_s in ends_s:
        own = rows[slice(*rows["time_s"].searchsorted([from_s, end_s]))]
        header = SpikesHeader(n_trains=len(trains), start_s=0.0, from_s=from_s, until_s=end_s)
        history.add(header.message(own))
        from_s, stretch = end_s, Stretch.of(history, "", max(0.0, end_s - window_s), end_s)
        budget_s = VIEW_BUDGET_S if window_s < np.inf else WHOLE_BUDGET_S
        found = SurrogateTest(is_live=True).of(history).run(stretch, budget_s, lambda: None)
        yield [found.verdict(name) for name in STANDARD]


def poisson(rng: np.random.Generator, *rates_hz: float, change_s: float = END_S / 2) -> Trains:
    """At one rate, or at one before `change_s` and another after it."""
    edges_s = [0.0, *[change_s] * (len(rates_hz) - 1), END_S]
    spans = list(zip(rates_hz, edges_s, edges_s[1:], strict=False))
    return [
        np.sort(np.concatenate([rng.uniform(a, b, rng.poisson(hz * (b - a))) for hz, a, b in spans]))
        for _ in range(N_TRAINS)
    ]


def periodic(rng: np.random.Generator, jitter_s: float, is_lockstep: bool = False) -> Trains:
    phases_s = rng.uniform(0, 0.3, 1 if is_lockstep else N_TRAINS) + np.zeros(N_TRAINS)
    return [phase_s + 0.3 * np.arange(200) + rng.normal(0, jitter_s, 200) for phase_s in phases_s]


def _gamma(rng: np.random.Generator, variation: float) -> Trains:
    return [
        np.cumsum(rng.gamma(variation**-2, 0.2 * variation**2, 600)) - 40 - rng.random()
        for _ in range(N_TRAINS)
    ]


def _drifting(rng: np.random.Generator) -> Trains:
    phase = rng.uniform(0, 2 * np.pi)
    return [own[rng.random(len(own)) < 0.55 + 0.45 * np.sin(own / 10 + phase)] for own in poisson(rng, 10)]


def _with_volleys(rng: np.random.Generator, trains: Trains) -> Trains:
    volleys_s = np.arange(0.5, END_S) + rng.uniform(-0.3, 0.3, round(END_S))
    return [np.union1d(own, rng.normal(volleys_s, 0.002)) for own in trains]


def _demo(rng: np.random.Generator) -> Trains:
    samples, channels = Simulator(n_channels=50, seed=int(rng.integers(2**31))).spikes(
        0, round(30_000 * END_S)
    )
    return [np.unique(samples[channels == channel]) / 30_000 for channel in range(50)]


def _row(report: Report, name: str, verdicts: list[list[Verdict]], is_synchronous: bool | None) -> None:
    """Looks with too few spikes are left out, since they would make any test seem cautious."""
    verdicts = [own for own in verdicts if Verdict.TOO_FEW_SPIKES not in own]
    counts = [Counter(own) for own in zip(*verdicts, strict=True)]

    def shares(verdict: Verdict) -> str:
        return ", ".join(f"{100 * own[verdict] / len(verdicts):.1f}" for own in counts) + " %"

    others = (
        f"{own} {shares(own)}"
        for own in (Verdict.SHARED_RATE, Verdict.NO_POWER)
        if any(c[own] for c in counts)
    )
    highest = max(own[Verdict.SYNCHRONOUS] for own in counts) / len(verdicts)
    target, is_met = (
        ("95 % by some measure", highest >= 0.95) if is_synchronous else ("at most 5 %", highest <= 0.05)
    )
    target = "" if is_synchronous is None else target
    report.row(
        f"{name}, {len(verdicts)} looks", shares(Verdict.SYNCHRONOUS), "; ".join(others), target, is_met
    )


def _simulated(
    report: Report,
    name: str,
    draw: Draw,
    is_synchronous: bool,
    n_sets: int,
    ends_s: list[float],
    window_s: float = WINDOW_S,
) -> None:
    sets = (draw(np.random.default_rng([7, 7, seed])) for seed in range(n_sets))
    _row(report, name, [look for own in sets for look in looks(own, ends_s, window_s)], is_synchronous)


def _changing(rng: np.random.Generator, *rates_hz: float) -> Trains:
    return poisson(rng, *rates_hz, change_s=rng.uniform(20, 30))


def _rising(rng: np.random.Generator) -> Trains:
    start_s = rng.uniform(15, 25)
    return [
        own[12 * rng.random(len(own)) < 3 + 0.9 * (own - start_s).clip(0, 10)] for own in poisson(rng, 12)
    ]


def _bursting_more(rng: np.random.Generator) -> Trains:
    change_s, sets = (
        rng.uniform(20, 30),
        [bursting(rng, n_trains=N_TRAINS, duration_s=END_S) for _ in range(3)],
    )
    return [
        np.unique(np.concatenate([always, *(own[own > change_s] for own in later)]))
        for always, *later in zip(*sets, strict=True)
    ]


def _network_bursts(rng: np.random.Generator) -> Trains:
    onsets_s = np.arange(1, END_S - 1, 4) + rng.uniform(-0.5, 0.5, 15)
    return [np.union1d(own, rng.choice(onsets_s, 120) + rng.gamma(2, 0.05, 120)) for own in poisson(rng, 1)]


def _retina(report: Report) -> None:
    file = open_file(DATA / "retina-waves/Demas2003_P9_CTRL_MY1_1A.h5")
    trains = [file.time_s[file.train == i] for i in range(file.n_trains)]
    rng, ends_s = np.random.default_rng(1), np.arange(10.0, 3600, 10).tolist()
    waves = population_events(trains, 0, 3600)
    middles_s = (waves.start_s + waves.end_s) / 2
    _row(report, "The Demas retina, as it comes", list(looks(trains, ends_s)), None)
    _row(
        report, "The same in 20 s around each wave", list(looks(trains, (middles_s + 10).tolist(), 20)), True
    )
    _row(report, "The same, all so far", list(looks(trains, ends_s[11::10], np.inf)), True)
    shifted = ([np.unique((own + rng.uniform(0, 3600)) % 3600) for own in trains] for _ in range(4))
    _row(
        report,
        "The same with its trains shifted",
        [look for own in shifted for look in looks(own, ends_s)],
        False,
    )


def main() -> None:
    report = Report("Looks that read as synchronous: ISI-distance, SPIKE-distance and SPIKE-Synchronization")
    steady: dict[str, Draw] = {
        "Poisson": lambda rng: poisson(rng, 5),
        "Bursting": lambda rng: bursting(rng, n_trains=N_TRAINS, duration_s=END_S),
        "Periodic": lambda rng: periodic(rng, 0),
        "Periodic, with 5 ms of jitter": lambda rng: periodic(rng, 0.005),
        "Regular, with a CV of 0.3": lambda rng: _gamma(rng, 0.3),
    }
    changing: dict[str, Draw] = {
        "From 3 to 12 Hz at once": lambda rng: _changing(rng, 3, 12),
        "From 7 to 5 Hz at once": lambda rng: _changing(rng, 7, 5),
        "From 3 to 12 Hz over 10 s": _rising,
        "Bursting three times as often at once": _bursting_more,
        "A shared drift between 1 and 10 Hz": _drifting,
    }
    for name, draw in (steady | changing).items():
        _simulated(report, name, draw, False, 500, [30.0])
    for name, draw in changing.items():
        _simulated(report, f"{name}, all of 60 s", draw, False, 200, [END_S], np.inf)
    synchronous: dict[str, Draw] = {
        "Periodic, in lockstep": lambda rng: periodic(rng, 0.001, is_lockstep=True),
        "A volley a second, from 3 to 12 Hz": lambda rng: _with_volleys(rng, _changing(rng, 3, 12)),
        "A network burst every 4 s": _network_bursts,
        "The demo": _demo,
    }
    for name, draw in synchronous.items():
        _simulated(report, name, draw, True, 4, np.arange(5, END_S).tolist())
    if DATA.exists():
        _retina(report)


if __name__ == "__main__":
    main()
