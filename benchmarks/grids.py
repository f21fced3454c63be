"""Whether `calibrate` and the engine state the true rate by chance where spike times lie on a grid.

`calibrate` chooses a level on one baseline of independent trains. The engine's pipeline then runs the rule on
fresh trains, where every decision is one by chance. Words on the command line pick the rows that hold them.
"""

import math
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks._report import DATA, Report
from synchroscope._cli.calibrate import Aim, find_levels
from synchroscope._cli.calibrate_baseline import baseline_of_file
from synchroscope.stream import Message, Pipeline, load_config, open_file
from synchroscope.stream._core.items import End
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import blocks

Spikes = tuple[np.ndarray, np.ndarray]
Grid = Callable[[np.ndarray], np.ndarray]
Source = Callable[[np.random.Generator, float], Spikes]

_BUDGET = 4.0
_BASELINE_S, _FRESH_S = 600.0, 1830.0
_LONG_S = 7230.0  # A volley's levels are few, so the chosen one can fire far less often than the budget.
_N_TRAINS, _RATE_HZ = 12, 4.0
_MEMORY_S = 300  # Of the engine's rate by chance.
_MOST_RATIO, _MOST_SD = 1.5, 3


def _bins(step_s: float, offset_s: float = 0.0, decimals: int = 9) -> Grid:
    return lambda times_s: np.round(np.floor(times_s / step_s) * step_s + offset_s, decimals)


_GRIDS: dict[str, Grid] = {
    "no grid": lambda times_s: times_s,
    "30 kHz": _bins(1 / 30_000),
    "10 kHz": _bins(1e-4),
    "1 ms": _bins(0.001),
    "10 ms": _bins(0.01),
    "40 ms": _bins(0.04),
    "100 ms": _bins(0.1),
    "40 ms, centres": _bins(0.04, 0.02),
    "40 ms, offset 13.7 ms": _bins(0.04, 0.0137),
    "40 ms, float32": lambda times_s: _bins(0.04)(times_s).astype(np.float32).astype(float),
    "30 frames, 3 decimals": _bins(1 / 30, decimals=3),
    "30 frames, 4 decimals": _bins(1 / 30, decimals=4),
    "29.97 frames, 2 decimals": _bins(1 / 29.97, decimals=2),
}
_AVERAGE = {"kind": "average", "window_s": 0.5, "min_active_share": 0.2}
_RULES: dict[str, dict[str, Any]] = {
    "volley": {"kind": "volley", "above": 0.7},
    "count": {"kind": "rate", "above": 5},
    "count in SD": {"kind": "rate", "above_sd": 3},
    "causal": {"kind": "causal", "measure": "causal_spike_distance", "below": 0.1},
    "average Sync": _AVERAGE | {"measure": "spike_sync", "above": 0.5},
    "average SPIKE": _AVERAGE | {"measure": "spike_distance", "below": 0.1},
    "average ISI": _AVERAGE | {"measure": "isi_distance", "below": 0.1},
    "margin": _AVERAGE | {"measure": "spike_sync", "margin": 0.1},
    "chance_margin": _AVERAGE | {"measure": "spike_sync", "chance_margin": 0.1},
}
_FOR_SLOW_RULES = ("no grid", "40 ms", "100 ms", "30 frames, 3 decimals")
_RECORDINGS = {
    "hippocampus": ("hippocampus-linear-track/spikes.mat", 4400),
    "retina": ("retina-waves/Demas2003_P9_CTRL_MY1_1A.h5", 0),
}


def _poisson(random: np.random.Generator, duration_s: float) -> Spikes:
    n = random.poisson(_N_TRAINS * _RATE_HZ * duration_s)
    return random.uniform(0, duration_s, n), random.integers(_N_TRAINS, size=n)


def _shifted(name: str, random: np.random.Generator, duration_s: float) -> Spikes:
    """A real recording, with each train moved round by any lag before it is put on a grid."""
    path, start_s = _RECORDINGS[name]
    file = open_file(DATA / path)
    is_inside = (file.time_s >= start_s) & (file.time_s < start_s + duration_s)
    trains = file.train[is_inside]
    return (
        file.time_s[is_inside] + random.uniform(0, duration_s, file.n_trains)[trains]
    ) % duration_s, trains


def _items(source: Source, grids: list[Grid], by_well: bool, seed: int, duration_s: float) -> list[Any]:
    """Each grid is that of an epoch, or of a well."""
    random, parts = np.random.default_rng(seed), []
    length_s = duration_s if by_well else duration_s / len(grids)
    for place, grid in enumerate(grids):
        times_s, trains = source(random, length_s - 0.1)
        parts.append(np.column_stack([grid(times_s), trains + by_well * place * _N_TRAINS]))
    items = []
    for part in [np.concatenate(parts)] if by_well else parts:
        times_s, trains = np.unique(part, axis=0).T
        items += [*blocks((times_s, trains.astype(int)), int(trains.max()) + 1, length_s, 5.0), End()]
    return items


def _check(
    report: Report, title: str, rule: dict[str, Any], source: Source, *grids: Grid, **plate: Any
) -> None:
    """Of a plate, the last well counts."""
    if not all(word in title for word in sys.argv[1:]):
        return
    well = list(plate)[-1] if plate else None
    tables = {"measures": {"causal": False}} | ({"plate": {"wells": plate}} if plate else {})
    rule = rule | {"name": "rule"} | ({"wells": [well]} if well else {})
    make = partial(_items, source, list(grids), bool(plate))
    with tempfile.TemporaryDirectory() as folder:
        steps = make(1, _BASELINE_S if source is _poisson else _FRESH_S)
        baseline = baseline_of_file(recorded(Path(folder), tables | {"trigger": [rule]}, steps), {}, None)
        aim = Aim(_BUDGET, None, None, None, (-math.inf, math.inf), None)
        found = find_levels(baseline.in_well(well) if well else baseline, aim).rules["rule"]
    if found.level is None:
        report.row(title, "no level keeps within the budget")
        return
    rule |= {baseline.config.trigger[0].level_key: found.level}
    n_decisions, live = 0, []
    fresh_s = _LONG_S if rule["kind"] == "volley" and source is _poisson else _FRESH_S

    def hear(message: Message) -> None:
        nonlocal n_decisions
        n_decisions += message.topic == "decision"
        if message.topic == "chance" and (message.header["end_s"] - 30) % _MEMORY_S == 0:
            live.append(message.header["chance_per_minute"]["rule"])

    with Pipeline(load_config(tables | {"trigger": [rule]}), hear) as pipeline:
        for item in make(2, fresh_s):
            pipeline.update(item)
    minutes = fresh_s / 60
    stated = found.chance_per_minute, float(np.mean([rate for rate in live if rate is not None]))
    agree = all(_agree(n_decisions, rate * minutes) for rate in stated)
    figures = f"calibrate {stated[0]:.2f}, engine {stated[1]:.2f}"
    report.row(f"{title}, at {found.level:g}", figures, f"fired {n_decisions / minutes:.2f}", "agree", agree)


def _agree(first: float, second: float) -> bool:
    low, high = sorted((first, second))
    return high <= _MOST_RATIO * low or high - low <= _MOST_SD * math.sqrt(high + low)


def main() -> None:
    report = Report(f"Decisions a minute by chance, at the level for a budget of {_BUDGET:g}")
    for name, rule in _RULES.items():
        for title in _GRIDS if rule["kind"] in ("volley", "rate") else _FOR_SLOW_RULES:
            _check(report, f"{name}; {title}", rule, _poisson, _GRIDS[title])
    advised = _RULES["volley"] | {"max_tau_s": 0.015}  # The default is one whole step, of which a note warns.
    _check(report, "volley; 10 ms, with max_tau_s as advised", advised, _poisson, _GRIDS["10 ms"])
    mixed = [_GRIDS[title] for title in ("no grid", "40 ms, centres", "30 frames, 3 decimals")]
    wells = {f"A{i + 1}": [f"{i * _N_TRAINS}-{(i + 1) * _N_TRAINS - 1}"] for i in range(len(mixed))}
    for name in ("volley", "count"):
        _check(report, f"{name}; three epochs, each with its own grid", _RULES[name], _poisson, *mixed)
        _check(
            report, f"{name}; three wells, each with its own grid", _RULES[name], _poisson, *mixed, **wells
        )
        for recording, (path, _) in _RECORDINGS.items():
            for title in _FOR_SLOW_RULES if (DATA / path).exists() else ():
                source = partial(_shifted, recording)
                _check(report, f"{name}; {recording}; {title}", _RULES[name], source, _GRIDS[title])


if __name__ == "__main__":
    main()
