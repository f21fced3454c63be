"""When a value rests on too few spikes: a real plate thinned as by a drug, and recordings as they are."""

from collections import defaultdict
from typing import Any

import numpy as np

from benchmarks._bursting import Trains
from benchmarks._report import DATA, Report
from benchmarks.chance_accuracy import DEMAS, HIPPOCAMPUS, LIVE_LIMITS, MEASURES, PYSPIKE
from synchroscope.measures import chance, population_events
from synchroscope.measures._chance.enough import FEWEST_SPIKES, has_enough_spikes, is_active
from synchroscope.stream import Pipeline, SpikeBlock, load_config
from synchroscope.stream._wire.format import Message
from synchroscope.stream.files import FileOptions, SpikeFile, open_file

PLATE = "axion-plate/plate1_DIV3_spike_list.csv.gz"
SHARES = (0.5, 0.2, 0.1, 0.05, 0.03, 0.02, 0.01, 0.005)
DIRECTIONS = np.array([-1, -1, 1])
RULES = [
    {"name": "isi", "measure": "isi_distance", "below": 0.3},
    {"name": "spike", "measure": "spike_distance", "below": 0.2},
    {"name": "margin", "measure": "isi_distance", "margin": 0.2},
    {"name": "sync", "kind": "average", "max_tau_s": 0.5, "above": 0.55},
    {
        "name": "clamp",
        "kind": "clamp",
        "measure": "isi_distance",
        "target": 0.45,
        "effect": "raises",
        "max_rate_hz": 12,
        "armed": True,
    },
]


def _read(name: str) -> list[tuple[str, Any]]:
    file = open_file(DATA / name, FileOptions(ignore_column=("well",) if name == PLATE else None))
    assert isinstance(file, SpikeFile)
    return [(label, np.unique(file.time_s[file.train == i])) for i, label in enumerate(file.labels)]


def _counts(trains: Trains, start_s: float = -np.inf, end_s: float = np.inf) -> list[int]:
    return [int(np.diff(own.searchsorted([start_s, end_s]))[0]) for own in trains]


def _compared(counts: Any, duration_s: float) -> Any:
    """What the criterion holds against its threshold, in a recording of a minute."""
    active = counts * is_active(counts, duration_s)
    return active.sum(axis=-1) - active.max(axis=-1)


def _tested(trains: Trains, end_s: float, limits: dict[str, Any]) -> Any:
    """For each measure: its excess towards synchrony, the surrogates' range, and whether p <= 0.05."""
    found = chance(trains, 0, end_s, n_surrogates=39, **limits)
    levels = [getattr(found, name) for name in MEASURES]
    excess = DIRECTIONS * [own.value - own.mean for own in levels]
    return np.array([excess, [own.high - own.low for own in levels], [own.p <= 0.05 for own in levels]])


def silenced(report: Report, wells: list[Trains], end_s: float) -> None:
    rng = np.random.default_rng(0)
    draws = (rng.binomial(_counts(own), 0.005, (100_000, len(own))) for own in wells)
    most = np.max([_compared(own, end_s) for own in draws], axis=0)
    for fewest in (30, 40, 50, FEWEST_SPIKES):
        share, is_chosen = 100 * np.mean(most >= fewest), fewest == FEWEST_SPIKES
        name = f"Plates thinned to 0.5 % with a well that reaches {fewest} spikes"
        report.row(name, f"{share:.2g} %", target="under 0.1 %" * is_chosen, met=share < 0.1 or not is_chosen)


def thinned(report: Report, wells: list[Trains], end_s: float, title: str, limits: dict[str, Any]) -> None:
    rng, rows = np.random.default_rng(1), []
    for trains in wells:
        whole = _tested(trains, end_s, limits)
        for share in SHARES * 2:
            kept = [own[rng.random(len(own)) < share] for own in trains]
            excess, spread, is_found = _tested(kept, end_s, limits)
            n = _compared(np.array(_counts(kept)), end_s)
            rows.append((n, is_found[2], (excess - whole[0]).max(), (excess - whole[0] > spread).any()))
    n, is_found, rise, is_beyond = np.array(rows).T
    for low, high in ((0, 30), (30, FEWEST_SPIKES), (FEWEST_SPIKES, 120), (120, np.inf)):
        own = (n >= low) & (n < high)
        text = f"{100 * is_found[own].mean():.0f} % of {own.sum()}, {np.nanmax(rise[own]):+.3f}"
        report.row(f"{title}, {low} to {high} spikes: SPIKE-Sync found, largest rise of an excess", text)
    n_beyond = int(is_beyond[n >= FEWEST_SPIKES].sum())
    name = f"{title}: judged wells whose excess rose by more than the range of chance"
    report.row(name, f"{n_beyond} of {(n >= FEWEST_SPIKES).sum()}", target="0", met=not n_beyond)


def ordinary(report: Report, wells: list[Trains], end_s: float) -> None:
    def row(name: str, judged: list[bool], least: float = 1.0) -> None:
        target = f"{100 * least:g} %" if least else ""
        text = f"{sum(judged)} of {len(judged)}"
        report.row(f"Judged: {name}", text, target=target, met=sum(judged) >= least * len(judged))

    row("the plate's wells", [has_enough_spikes(_counts(own), end_s) for own in wells])
    windows = [_counts(own, at_s, at_s + 10) for own in wells for at_s in range(0, 50, 10)]
    row("their windows of 10 s", [has_enough_spikes(own, 10) for own in windows], 0)
    for name, from_s, to_s in (DEMAS, HIPPOCAMPUS, *PYSPIKE):
        row(name, [has_enough_spikes(_counts([own for _, own in _read(name)]), to_s - from_s)])
    retina = [own for _, own in _read(DEMAS[0])]
    waves = population_events(retina, *DEMAS[1:])
    windows = [_counts(retina, at_s - 5, at_s + 5) for at_s in (waves.start_s + waves.end_s) / 2]
    row("10 s around each wave of the retina", [has_enough_spikes(own, 10) for own in windows], 0)


def rules(report: Report) -> None:
    """Independent trains at 10 Hz, of which a drug leaves a share from 20 s on."""
    rng, config = np.random.default_rng(2), load_config({"trigger": RULES, "chance": {"enabled": False}})
    for n_trains, share in ((8, 0.1), (8, 0.05), (16, 0.05), (8, 0.005)):
        times_s = np.sort(rng.uniform(0, 80, 800 * n_trains))
        times_s = times_s[(times_s < 20) | (rng.random(len(times_s)) < share)]
        messages: list[Message] = []
        with Pipeline(config, messages.append) as pipeline:
            pipeline.update(SpikeBlock(times_s, rng.integers(n_trains, size=len(times_s)), n_trains, 80.0))
        n = sum(own.topic == "decision" and own.header["decided_s"] > 20 for own in messages)
        name = f"Decisions of 4 averages and a clamp in 60 s, {n_trains} trains at {100 * share:g} %"
        report.row(name, str(n), target="0", met=not n)


def main() -> None:
    report = Report("Too few spikes")
    rules(report)
    if not DATA.exists():
        return
    by_well = defaultdict(list)
    for label, times_s in _read(PLATE):
        by_well[label.partition("_")[0]].append(times_s)
    wells = list(by_well.values())
    end_s = max(float(own[-1]) for trains in wells for own in trains)
    silenced(report, wells, end_s)
    thinned(report, wells, end_s, "No limits", {})
    thinned(report, wells, end_s, "Live limits", LIVE_LIMITS)
    ordinary(report, wells, end_s)


if __name__ == "__main__":
    main()
