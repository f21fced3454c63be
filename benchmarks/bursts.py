"""How well each kind of rule catches a real hippocampus's bursts, and whether noise and stimuli pass for one.

The scores are those of `synchroscope calibrate --events`. The events are made here from the summed rate,
by a usual recipe that the product does not use.
"""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from typer.testing import CliRunner

from benchmarks._report import DATA, Report
from benchmarks.detector_shared_noise import EVENTS_S, SECONDS, triggers
from synchroscope._cli.commands import app
from synchroscope.stream import Simulator
from synchroscope.stream.files import open_file
from tests.detectors.disturbances import MUSCLES, add_muscle, add_network_bursts, firing_cells
from tests.detectors.signals import RATE
from tests.live import write_config
from tests.stream.piped import whole

_SPIKES = DATA / "hippocampus-linear-track" / "spikes.mat"
_REST_S = 5400.0, 6365.0
_HALVES_S = {"first": (5400.0, 5882.5), "second": (5882.5, 6365.0)}
_WINDOWS_S = (0.01, 0.015, 0.02, 0.025, 0.03, 0.04)
_SPARSE = {"min_rate_hz": 0.1, "min_active_share": 0.1}
_RULES = {
    "4 spikes in 20 ms": {"kind": "rate", "window_s": 0.02, "above": 4},
    "3 SD in 20 ms": {"kind": "rate", "window_s": 0.02, "above_sd": 3},
    "4 spikes in 20 ms, from 3 trains": {"kind": "rate", "window_s": 0.02, "above": 4, "min_trains": 3},
    "Volley at 0.1, for one a minute by chance": {"kind": "volley", "above": 0.1},
}
_TUNED = {
    "Volley": {"kind": "volley", "above": 0.1},
    "Average of SPIKE-Sync over 0.1 s": {"kind": "average", "window_s": 0.1, "above": 0.1, **_SPARSE},
    "Causal": {"kind": "causal", "measure": "causal_spike_distance", "below": 0.2, **_SPARSE},
}
_DELAYS_S = (0.0, 0.002, 0.005)


def _events_s() -> np.ndarray:
    """Where the rate, smoothed over 15 ms, is above its mean for 50 to 750 ms and reaches 3 SD."""
    edges_s = np.arange(_REST_S[0], _REST_S[1] + 1e-4, 0.001)
    rate = gaussian_filter1d(np.histogram(open_file(_SPIKES).time_s, edges_s)[0].astype(float), 15)
    runs = np.flatnonzero(np.diff(rate > rate.mean(), prepend=False, append=False)).reshape(-1, 2)
    high = rate.mean() + 3 * rate.std()
    return edges_s[[(a, b) for a, b in runs if 50 <= b - a <= 750 and rate[a:b].max() >= high]]


def _scored(
    folder: Path, events_s: Any, rules: dict[str, Any], span_s: tuple[float, float]
) -> dict[str, Any]:
    np.savetxt(folder / "events.csv", events_s, "%.3f", ",", header="start_s,end_s")
    tables = [rule | {"name": f"rule{i}", "lockout_s": 0.25} for i, rule in enumerate(rules.values())]
    flags = {"config": write_config(folder, {"trigger": tables}), "events": folder / "events.csv"}
    flags |= {"start": span_s[0], "end": span_s[1]}
    arguments = ["calibrate", str(_SPIKES), "--json", *(f"--{key}={value}" for key, value in flags.items())]
    result = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)
    return dict(zip(rules, result["rules"].values(), strict=True))


def _in_words(own: dict[str, Any]) -> str:
    if own["latency_s"] is None:
        return "no hit"
    shares = f"precision {own['precision']:.2f}, recall {own['recall']:.2f}, F1 {own['f1']:.3f}"
    return f"{shares}, {1000 * own['latency_s']:.1f} ms; {own['chance_per_minute']:.1f} a minute by chance"


def _hippocampus(folder: Path) -> None:
    events_s = _events_s()
    report = Report(f"The {len(events_s)} bursts of a hippocampus at rest, with a lock-out of 0.25 s")
    for title, own in _scored(folder, events_s, _RULES | _TUNED, _REST_S).items():
        if title in _RULES:
            report.row(title, _in_words(own["present"]))
        else:
            report.row(f"{title}, at its best level of {own['level']}", _in_words(own))
    file, plain = (
        open_file(_SPIKES),
        {"Spikes in 20 ms": _RULES["4 spikes in 20 ms"], "Volley": _TUNED["Volley"]},
    )
    wide_s = [own for own in events_s if len(set(file.train[slice(*file.time_s.searchsorted(own))])) >= 5]
    for title, own in _scored(folder, wide_s, plain, _REST_S).items():
        report.row(
            f"{title}, at its best level of {own['level']:g}, on the {len(wide_s)} with five units",
            _in_words(own),
        )
    windows = {window_s: {"kind": "rate", "window_s": window_s, "above": 4} for window_s in _WINDOWS_S}
    for tuned, tested in (_HALVES_S, reversed(_HALVES_S)):
        window_s, best = max(
            _scored(folder, events_s, windows, _HALVES_S[tuned]).items(), key=lambda own: own[1]["f1"]
        )
        rule = windows[window_s] | {"above": best["level"]}
        own = _scored(folder, events_s, {"held out": rule}, _HALVES_S[tested])["held out"]["present"]
        report.row(
            f"{best['level']:g} spikes in {1000 * window_s:g} ms, tuned on the {tuned} half, on the {tested}",
            _in_words(own),
            f"F1 {best['f1']:.3f} where it was tuned",
            "F1 0.9, 50 ms",
            own["f1"] >= 0.9 and own["latency_s"] <= 0.05,
        )


def _counts(above: int) -> list[dict[str, Any]]:
    rule = {"kind": "rate", "above": above}
    return [rule | {"name": f"{1000 * delay_s:g} ms", "stimulus_delay_s": delay_s} for delay_s in _DELAYS_S]


def _row(report: Report, figure: str, runs: list[dict[str, np.ndarray]], spans_s: np.ndarray) -> None:
    """How many of the spans have a trigger, for each delay."""
    counts = {
        name: sum(np.count_nonzero(np.diff(run[name].searchsorted(spans_s))) for run in runs)
        for name in runs[0]
        if name != "flagged"
    }
    measured = ", ".join(f"{count} with {name}" for name, count in counts.items())
    report.row(figure, f"{measured}, of {len(runs) * len(spans_s)}")


def _voltage() -> None:
    report = Report("Triggers of 12 spikes in 20 ms on 32 channels, by stimulus_delay_s")
    rng, spans_s = np.random.default_rng(9400), EVENTS_S[:, None] + [0, 0.2]
    for rise_s in 0, 0.01, 0.04:
        runs = []
        for kind in MUSCLES:
            x, _ = firing_cells(rng, SECONDS, 32, rate_hz=3)
            add_muscle(rng, x, EVENTS_S, kind, rise_s=rise_s)
            runs.append(triggers(x, _counts(12)))
        _row(report, f"Muscle noise that grows over {1000 * rise_s:g} ms", runs, spans_s)
    x = 0.195 * whole(Simulator(32, story="shared_noise", firing_rate_hz=3, seed=9400), 32)
    chews_s = np.add.outer([3, 19], 0.2 * np.arange(50)).reshape(-1, 1) + np.array([0, 0.2])
    _row(report, "The story shared_noise", [triggers(x.astype(np.float32), _counts(12))], chews_s)
    x, waveforms = firing_cells(rng, SECONDS, 32, rate_hz=3)
    add_network_bursts(rng, x, waveforms, EVENTS_S + 0.1)
    _row(report, "True network bursts", [triggers(x, _counts(12))], spans_s)
    ms = 1000 * np.arange(round(0.03 * RATE)) / RATE
    pulse = np.select([ms < 0.2, ms < 0.4], [-1.0, 1.0], 0.3 * np.exp(-ms / 3) * np.cos(3 * ms))
    for size_uv in 200, 1000, 5000:
        x, _ = firing_cells(rng, SECONDS, 32, rate_hz=3)
        for start_s in EVENTS_S:
            x[round(start_s * RATE) :][: len(pulse)] += np.outer(pulse, size_uv * rng.uniform(0.3, 1, 32))
        title = f"Ringing stimulus artifacts of up to {size_uv} uV, with no blanking"
        _row(report, title, [triggers(x, _counts(12))], spans_s - 0.001)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _hippocampus(Path(folder))
    _voltage()


if __name__ == "__main__":
    main()
