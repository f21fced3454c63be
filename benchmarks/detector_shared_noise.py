"""Whether noise fires rules and true volleys still do, through the pipeline; and a dense probe's cells.

No constant of the detector was chosen on these seeds. To compare with another commit, put its package on
PYTHONPATH. The decision times are on the sample clock, so they repeat exactly.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import spikeinterface.core as si
from neo.rawio import IntanRawIO, OpenEphysRawIO

from benchmarks._report import DATA, Report
from synchroscope.detectors import AdaptiveThreshold
from synchroscope.stream import Pipeline, Simulator, Voltage, load_config
from tests.detectors.disturbances import (
    MUSCLES,
    add_floating,
    add_muscle,
    add_network_bursts,
    add_volleys,
    firing_cells,
)
from tests.detectors.signals import RATE, run, shared_signal, with_gains

SEED = 9300
REFERENCES = ("none", "average", "median", "regression")
VOLLEY = {"name": "volley", "above": 0.7}
VOLLEYS = [VOLLEY, VOLLEY | {"name": "delayed", "stimulus_delay_s": 0.01}]
RULES = [
    *VOLLEYS,
    {"name": "causal", "measure": "causal_spike_distance", "below": 0.2},
    {"name": "average", "measure": "spike_sync", "window_s": 0.2, "above": 0.35},
]
EVENTS_S = 0.7 + 0.4 * np.arange(25)
SECONDS = 10.7
Decisions = dict[str, np.ndarray]


def triggers(x: np.ndarray, rules: list[dict[str, Any]], rate: float = RATE, **tables: Any) -> Decisions:
    """Each rule's decision times less its delay, and under "flagged" the lengths of the noisy stretches."""
    waits_s = {rule["name"]: rule.get("stimulus_delay_s", 0.0) for rule in rules}
    found: dict[str, list[float]] = {rule["name"]: [] for rule in rules} | {"flagged": []}

    def emit(message: Any) -> None:
        header = message.header
        if message.topic == "trigger":
            found[header["name"]].append(header["decided_s"] - waits_s[header["name"]])
        elif message.topic == "gap" and header["cause"] == "shared_noise":
            found["flagged"].append(header["end_s"] - header["start_s"])

    armed = [rule | {"armed": True, "lockout_s": 0.05} for rule in rules]
    with Pipeline(load_config({"trigger": armed} | tables), emit) as pipeline:
        for first in range(0, len(x), 6000):
            pipeline.update(Voltage(x[first : first + 6000], first, float(rate), 1.0))
    return {name: np.array(own) for name, own in found.items()}


def delays_ms(decided_s: np.ndarray, volleys_s: np.ndarray) -> np.ndarray:
    """From the middle of each volley that fired to its decision."""
    delays_s = np.append(decided_s, np.inf)[decided_s.searchsorted(volleys_s - 0.005)] - volleys_s
    return 1000 * delays_s[delays_s < 0.02]


def hits_ms(x: np.ndarray, volleys_s: np.ndarray, rate: float, detector: dict[str, Any]) -> list[np.ndarray]:
    """Of the plain rule, the delayed rule, and the same detector with no test for noise or glitches."""
    own, peer = (triggers(x, VOLLEYS, rate, detector=detector | more) for more in ({}, {"artifacts": False}))
    return [delays_ms(found, volleys_s) for found in (own["volley"], own["delayed"], peer["volley"])]


def report_hits(report: Report, figure: str, found_ms: list[np.ndarray]) -> None:
    own, delayed, unguarded = found_ms
    measured, peer = (f"{len(ms)}, {np.median(ms):.2f} ms" for ms in (own, unguarded))
    met = len(own) >= 0.95 * len(unguarded)
    report.row(figure, f"{measured}; delayed {len(delayed)}", f"unguarded {peer}", "95 % of the peer", met)


def report_false(report: Report, figure: str, runs: list[Decisions], n_rises: int) -> None:
    counts = {name: sum(len(own[name]) for own in runs) for name in runs[0] if name != "flagged"}
    measured = ", ".join(f"{name} {count}" for name, count in counts.items())
    report.row(figure, f"{measured}, in {n_rises} rises", target="none", met=not any(counts.values()))


def muscle_noise(report: Report, rng: np.random.Generator) -> None:
    cases = [(32, kind, {}, REFERENCES) for kind in MUSCLES]
    cases += [(32, kind, {"rise_s": 0.01}, REFERENCES[::2]) for kind in MUSCLES]
    cases += [(32, "lagged", {"lag_s": 0.001}, ("none",))]
    for n_channels, kind, options, references in cases:
        x, _ = firing_cells(rng, SECONDS, n_channels)
        add_muscle(rng, x, EVENTS_S, kind, **options)
        runs = [triggers(x, RULES, detector={"reference": own}) for own in references]
        said = [f"{key} = {value}" for key, value in options.items()]
        figure = f"Triggers from muscle noise, {', '.join([kind, *said])}, {' or '.join(references)}"
        report_false(report, figure, runs, len(runs) * len(EVENTS_S))
    for rise_s, n_channels in product((0, 0.01), (16, 8, 4)):
        runs = []
        for kind in MUSCLES:
            x, _ = firing_cells(rng, SECONDS, n_channels, rate_hz=1)
            add_muscle(rng, x, EVENTS_S, kind, rise_s=rise_s)
            runs.append(triggers(x, VOLLEYS))
        figure = f"Triggers from all these kinds, {n_channels} channels, rise_s = {rise_s}"
        report_false(report, figure, runs, 5 * len(EVENTS_S))


def other_noise(report: Report, rng: np.random.Generator) -> None:
    for kind in "adaptive", "static", "energy":
        runs = []
        for size_uv, rise_s in (30, 0), (40, 0), (80, 0), (30, 0.05), (80, 1.0), (80, 4.0):
            x, _ = firing_cells(rng, 9, 32)
            add_floating(rng, x, 1, 6, size_uv, rise_s)
            runs.append(triggers(x, RULES, detector={"kind": kind}))
        report_false(report, f"Triggers from inputs that float for 5 s, {kind} detector", runs, len(runs))
    runs = []
    for kind, size_uv in ("mains", 500), ("mains", 2000), ("bump", 100), ("bump", 300), ("glitch", 100):
        x = firing_cells(rng, 3, 32)[0] + with_gains(shared_signal(kind, size_uv, 3), 32, SEED)
        runs += [triggers(x, [VOLLEY], detector={"reference": own}) for own in REFERENCES]
    report_false(report, "Triggers from mains, bumps or glitches for 3 s, each reference", runs, len(runs))


def true_volleys(report: Report, rng: np.random.Generator) -> None:
    volleys_s = 0.7 + 0.2 * np.arange(100)
    cases = [(32, jitter_s, False, own) for jitter_s in (0.0002, 0.001) for own in REFERENCES[::2]]
    cases += [(n_channels, 0.001, True, "none") for n_channels in (32, 8, 4)]
    for n_channels, jitter_s, in_bursts, reference in cases:
        x, waveforms = firing_cells(rng, 20.7, n_channels)
        add_volleys(rng, x, waveforms, volleys_s, jitter_s)
        add_network_bursts(rng, x, waveforms, volleys_s if in_bursts else [])
        figure = f"Volleys that fire, {n_channels} channels, {1000 * jitter_s:g} ms of jitter, {reference}"
        report_hits(
            report, figure + ", in bursts" * in_bursts, hits_ms(x, volleys_s, RATE, {"reference": reference})
        )
    probe = Simulator(64, story="probe", seed=SEED)
    x, positions_um = next(probe.chunks(16, 16)).samples, probe.probe.positions_um.tolist()
    for reference in REFERENCES[::2]:
        detector = {"positions_um": positions_um, "reference": reference}
        figure = f"Volleys that fire, dense probe of 64 channels, {reference}"
        report_hits(report, figure, hits_ms(x, np.arange(0.625, 16, 0.25), RATE, detector))


def minutes(report: Report, rng: np.random.Generator) -> None:
    found = triggers(firing_cells(rng, 60, 32)[0], RULES)
    report.row("Noise flagged in a quiet minute", f"{found['flagged'].sum():.3f} s")
    report_false(report, "Triggers in it", [found], 0)
    x, waveforms = firing_cells(rng, 121, 32)
    volleys_s = np.arange(1, 121) + 0.7
    add_volleys(rng, x, waveforms, volleys_s)
    for start_s in range(1, 121):
        rise_s = rng.choice([0, 0.01, 0.05])
        if (kind := rng.choice([*MUSCLES, "floating"])) == "floating":
            add_floating(rng, x, start_s, start_s + 0.2, rng.uniform(30, 80), rise_s)
        else:
            add_muscle(rng, x, [start_s], kind, rise_s=rise_s)
    found = triggers(x, VOLLEYS)
    for name in "volley", "delayed":
        hits = delays_ms(found[name], volleys_s)
        report.row(
            f"Two minutes with a rise of any kind and a volley each second, {name}",
            f"{len(hits)} of 120 volleys, {np.median(hits):.2f} ms; {len(found[name]) - len(hits)} false",
            target="95 %, and none",
            met=len(found[name]) == len(hits) >= 114,
        )


def recordings() -> Iterator[tuple[str, np.ndarray, float]]:
    locust = np.fromfile(DATA / "locust-tetrode" / "locust_trial_01.raw", "<i2").reshape(-1, 4)
    yield "locust tetrode", locust.astype(np.float32), 15_000
    for name, reader, end in (
        ("Open Ephys, 16 channels", OpenEphysRawIO(DATA / "openephys-legacy-16ch"), -905),
        ("Intan, 64 channels", IntanRawIO(DATA / "intan-rhd" / "sampledata_v3.0.rhd"), None),
    ):
        reader.parse_header()
        x = reader.rescale_signal_raw_to_float(reader.get_analogsignal_chunk(stream_index=0), stream_index=0)
        yield name, x[:end], reader.get_signal_sampling_rate(0)


def real_voltage(report: Report, rng: np.random.Generator) -> None:
    """Each channel's planted cell is one of the recording's own large spikes, at 8 to 20 noise levels."""
    for name, real, rate in recordings():
        detector, ms = AdaptiveThreshold(real.shape[1], rate), round(rate / 1000)
        spikes = run(detector, real)
        seconds, noise = len(real) / rate, np.median(detector.noise)
        share = triggers(real, [VOLLEY], rate)["flagged"].sum() / seconds
        report.row(f"Share of the time that is flagged, {name}", f"{share:.1%}")

        sizes = -spikes.amplitude / detector.noise[spikes.channel]
        large = np.flatnonzero((sizes > np.median(sizes)) & (spikes.sample < len(real) - 3 * ms))
        taper = np.minimum(1, np.minimum(np.arange(3 * ms), np.arange(3 * ms)[::-1]) / (0.4 * ms))
        n_passes = int(np.ceil(20 / seconds))
        hits, runs, n_rises = [], [], 0
        for _ in range(n_passes):
            waveforms = []
            for channel, i in enumerate(rng.choice(large, real.shape[1])):
                cut = real[spikes.sample[i] - ms : spikes.sample[i] + 2 * ms, spikes.channel[i]]
                scale = rng.uniform(8, 20) * detector.noise[channel] / -spikes.amplitude[i]
                waveforms.append(scale * taper * (cut - np.linspace(cut[0], cut[-1], len(cut))))
            x, volleys_s = real.copy(), np.arange(rng.uniform(0.53, 0.6), seconds - 0.03, 0.11)
            add_volleys(rng, x, waveforms, volleys_s, rate=rate)
            hits.append(hits_ms(x, volleys_s, rate, {}))
            x, starts_s = real.copy(), np.arange(0.55, seconds - 0.15, 0.4)
            for start_s in starts_s:  # 60 to 150 µV are so many times the filtered noise of the cases above.
                add_muscle(rng, x, [start_s], rng.choice(MUSCLES), (15 * noise, 40 * noise), rate)
            found, n_rises = triggers(x, VOLLEYS, rate), n_rises + len(starts_s)
            after_s = {rule: found[rule][:, None] - starts_s for rule in ("volley", "delayed")}
            runs.append({rule: starts_s[((s > 0) & (s < 0.15)).any(axis=0)] for rule, s in after_s.items()})
        report_hits(
            report, f"Planted volleys that fire, {name}", [*map(np.concatenate, zip(*hits, strict=True))]
        )
        report_false(report, f"Bursts of muscle noise that fire, {name}", runs, n_rises)


def spikes_for_each_true_one(seed: int) -> tuple[float, float]:
    """Without and with positions, for units that are all well above the threshold."""
    recording, sorting = si.generate_ground_truth_recording(
        [10.0],
        float(RATE),
        num_channels=64,
        num_units=12,
        seed=seed,
        generate_probe_kwargs={"num_columns": 2, "xpitch": 32, "ypitch": 20},
        generate_templates_kwargs={"unit_params": {"alpha": (300.0, 800.0)}},
    )
    x, n_true = recording.get_traces(), len(sorting.to_spike_vector())
    positions_um = recording.get_channel_locations().tolist()
    without, placed = (len(run(AdaptiveThreshold(64, RATE, positions_um=p), x)) for p in (None, positions_um))
    return without / n_true, placed / n_true


def main() -> None:
    report = Report("Noise that passes for spikes, and one cell on many channels")
    for index, part in enumerate((muscle_noise, other_noise, true_volleys, minutes, real_voltage)):
        part(report, np.random.default_rng([SEED, index]))
    without, placed = np.mean([spikes_for_each_true_one(seed) for seed in range(100, 103)], axis=0)
    measured = f"{placed:.2f} with positions, {without:.1f} without"
    report.row(
        "Spikes for each true one, 64-channel probe",
        measured,
        target="1, within 5 %",
        met=abs(placed - 1) < 0.05,
    )


if __name__ == "__main__":
    main()
