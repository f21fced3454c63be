"""Detection on SpikeInterface's simulated tetrodes, beside its offline `detect_peaks`."""

import warnings

import numpy as np
import spikeinterface as si
from spikeinterface.preprocessing import bandpass_filter
from spikeinterface.sortingcomponents.peak_detection import detect_peaks

from benchmarks._report import Report
from synchroscope.detectors import DETECTORS

RATE_HZ = 30_000
SECONDS = 20
SEEDS = range(100, 106)
"""The defaults were chosen on other seeds."""
TOLERANCE = 12
"""Samples between a true spike and its detection: 0.4 ms."""
MAX_COST = 0.03

VARIANTS = {
    "default": {},
    "`filter_order = 2`": {"filter_order": 2},
    "`filter_order = 1`": {"filter_order": 1},
    '`sign = "both"`': {"sign": "both"},
    '`noise = "std"`': {"noise": "std"},
    '`kind = "energy"`': {"kind": "energy"},
}


def score(truth: np.ndarray, found: np.ndarray) -> tuple[float, float, float]:
    """Precision, recall and F1. A detection accounts for one true spike at most."""
    i = j = hits = 0
    while i < len(truth) and j < len(found):
        lag = found[j] - truth[i]
        hits += abs(lag) <= TOLERANCE
        i += lag >= -TOLERANCE
        j += lag <= TOLERANCE
    return hits / max(len(found), 1), hits / len(truth), 2 * hits / (len(found) + len(truth))


def interference(seed: int, slope: int) -> np.ndarray:
    """Microvolts on all wires: a field potential of 300 RMS, and mains of 100 at 50 or 60 Hz.

    The field's power is flat up to 8 Hz, and then falls as frequency to the minus `slope`, up to 150 Hz.
    """
    n = SECONDS * RATE_HZ
    hz = np.fft.rfftfreq(n, 1 / RATE_HZ)
    spectrum = (1 + (hz / 8) ** 2) ** (-slope / 4) / np.hypot(1, (hz / 150) ** 2)
    field = np.fft.irfft(spectrum * np.exp(2j * np.pi * np.random.default_rng(seed).random(len(hz))), n)
    mains = 100 * np.sin(2 * np.pi * (50, 60)[seed % 2] * np.arange(n) / RATE_HZ)
    return (300 * field / field.std() + mains).astype(np.float32)[:, None]


def ours(x: np.ndarray, kind: str = "adaptive", **options: object) -> np.ndarray:
    detector = DETECTORS[kind](4, RATE_HZ, groups=[[0, 1, 2, 3]], **options)
    return np.append(detector.update(x).sample, detector.finish().sample)


def offline(x: np.ndarray, template: si.BaseRecording, band_pass: bool, sweep_ms: float) -> np.ndarray:
    recording = si.NumpyRecording(x, RATE_HZ)
    recording.set_dummy_probe_from_locations(template.get_channel_locations())
    if band_pass:
        recording = bandpass_filter(recording, 300, 6000)
    jobs = {"n_jobs": 1, "progress_bar": False}
    noise = si.get_noise_levels(recording, return_in_uV=False, random_slices_kwargs={"seed": 0}, **jobs)
    options = {"detect_threshold": 5, "radius_um": 100, "exclude_sweep_ms": sweep_ms, "noise_levels": noise}
    return detect_peaks(recording, method="locally_exclusive", method_kwargs=options, job_kwargs=jobs)[
        "sample_index"
    ]


def ringing(filter_order: int) -> tuple[float, float, float]:
    """What is left of a biphasic spike's trough, and its second and third lobe relative to that."""
    ms = np.arange(-60, 300) * 1000 / RATE_HZ
    spike = 0.3 * np.exp(-0.5 * ((ms - 0.55) / 0.25) ** 2) - np.exp(-0.5 * (ms / 0.12) ** 2)
    detector = DETECTORS["static"](1, RATE_HZ, filter_order=filter_order)
    detector.tap([0])
    detector.update(spike[:, None])
    y = detector.take_traces()[1][:, 0]
    return y.min() / spike.min(), -y.max() / y.min(), y[y.argmax() :].min() / y.min()


def main() -> None:
    scores: dict[tuple[str, str], list[tuple[float, float, float]]] = {}
    for seed in SEEDS:
        with warnings.catch_warnings(action="ignore"):  # About how it places the units.
            recording, sorting = si.generate_ground_truth_recording(
                durations=[float(SECONDS)], sampling_frequency=float(RATE_HZ), num_channels=4, seed=seed
            )
        x, truth = recording.get_traces(), sorting.to_spike_vector()["sample_index"]
        signals = {"clean": x, "strong": x + interference(seed, 4), "broadband": x + interference(seed, 2)}
        for condition, voltage in signals.items():
            found = {name: ours(voltage, **options) for name, options in VARIANTS.items()}
            found["`detect_peaks`, band-passed"] = offline(voltage, recording, True, 0.5)
            if condition == "clean":
                found["`detect_peaks`, unfiltered"] = offline(voltage, recording, False, 0.5)
                found["`detect_peaks`, band-passed, 0.1 ms sweep"] = offline(voltage, recording, True, 0.1)
                found["`detect_peaks`, band-passed, 1 ms sweep"] = offline(voltage, recording, True, 1.0)
            for name, samples in found.items():
                scores.setdefault((name, condition), []).append(score(truth, samples))
    means = {key: np.mean(values, axis=0) for key, values in scores.items()}

    report = Report(f"Detection at 5 sigma on {len(SEEDS)} simulated tetrodes of 10 units and {SECONDS} s")
    f1, cost = means["default", "clean"][2], means["default", "clean"][2] - means["default", "strong"][2]
    best = max(mean[2] for (name, _), mean in means.items() if "detect_peaks" in name)
    report.row("F1", f"{f1:.3f}", f"detect_peaks at its best {best:.3f}", "no lower", f1 >= best)
    report.row(
        "F1 lost to strong field potential and mains",
        f"{cost:.3f}",
        "",
        f"{MAX_COST} at most",
        cost <= MAX_COST,
    )

    print("\n| Detector | Precision | Recall | F1 | F1, strong field | F1, broadband field |")
    print("|---" * 6 + "|")
    for name in dict.fromkeys(name for name, _ in means):
        disturbed = [
            f"{means[name, c][2]:.3f}" if (name, c) in means else "" for c in ("strong", "broadband")
        ]
        print("|", " | ".join([name, *(f"{value:.3f}" for value in means[name, "clean"]), *disturbed]), "|")

    print("\n| `filter_order` | Trough left | Rebound | Third lobe |\n|---|---|---|---|")
    for order in 1, 2, 3:
        print(f"| {order} |", " | ".join(f"{share:.2f}" for share in ringing(order)), "|")


if __name__ == "__main__":
    main()
