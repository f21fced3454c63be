"""Sorting accuracy on simulated tetrodes, against offline MountainSort5 at SpikeInterface's defaults.

Our units are learned from the first half of each recording, through the causal detector. MountainSort5 sees
all of it. Both are scored on the second half only. No setting was tuned on these seeds.
"""

import io
import tempfile
import time
import warnings
from collections import defaultdict
from contextlib import redirect_stderr, redirect_stdout
from itertools import product

import numpy as np
import spikeinterface.core as si
from spikeinterface.comparison import compare_sorter_to_ground_truth
from spikeinterface.sorters import run_sorter
from threadpoolctl import threadpool_limits

from benchmarks._report import Report
from synchroscope.detectors import AdaptiveThreshold
from synchroscope.detectors.sorting import Sorter, learn

SEEDS = range(4)
RATE_HZ = 25_000.0
DURATION_S = 40.0
HALF = int(RATE_HZ * DURATION_S / 2)
MARGIN = 0.05
DEFAULT = ()
CHOICES = list(product(("pca", "haar"), ("superparamagnetic", "em"), ("template", "svm")))


def second_half(samples, units):
    keep = (samples >= HALF) & (units >= 0)
    return si.NumpySorting.from_samples_and_labels([samples[keep]], [units[keep]], RATE_HZ)


def second_half_of(sorting):
    spikes = sorting.to_spike_vector()
    return second_half(spikes["sample_index"], spikes["unit_index"])


def score(truth, found):
    """Each true unit's accuracy, 0 if it has no match, and the number of found units that match none."""
    comparison = compare_sorter_to_ground_truth(truth, found)
    accuracy = comparison.get_performance()["accuracy"].to_numpy(float)
    return accuracy, found.get_num_units() - np.count_nonzero(accuracy)


def mountainsort(recording, voltage):
    in_memory = si.NumpyRecording(voltage, RATE_HZ)
    in_memory.set_dummy_probe_from_locations(recording.get_channel_locations())
    chatter = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(chatter), redirect_stderr(chatter):
        saved = in_memory.save(folder=f"{folder}/recording")
        return second_half_of(run_sorter("mountainsort5", saved, f"{folder}/sorting", whitening_seed=0))


def detect(voltage):
    detector = AdaptiveThreshold(4, RATE_HZ, groups=[[0, 1, 2, 3]], waveforms=True)
    return detector, detector.update(voltage[:HALF]), detector.update(voltage[HALF:])


def call_times_us(model, voltage):
    """Mean time of `Sorter.update` on 1 ms chunks, for those with no spike and with one."""
    detector = AdaptiveThreshold(4, RATE_HZ, groups=[[0, 1, 2, 3]], waveforms=True)
    chunks = [detector.update(chunk) for chunk in np.split(voltage[:250_000], 10_000)]
    sorter = Sorter(model, detector)
    for n_spikes in 0, 1:
        calls = [spikes for spikes in chunks if len(spikes) == n_spikes]
        runs = []
        for _ in range(5):
            start = time.perf_counter()
            for spikes in calls:
                sorter.update(spikes)
            runs.append(time.perf_counter() - start)
        yield 1e6 * min(runs) / len(calls)


def main():
    warnings.filterwarnings("ignore", "generate_unit_locations")  # Some units lie closer than it would like.
    scores, outliers, learning_s = defaultdict(list), [], []
    for seed in SEEDS:
        recording, truth = si.generate_ground_truth_recording([DURATION_S], RATE_HZ, seed=seed)
        voltage, truth = recording.get_traces(), second_half_of(truth)
        with threadpool_limits(1):
            scores["peer"].append(score(truth, mountainsort(recording, voltage)))
        detector, first, second = detect(voltage)
        for choice in *CHOICES, DEFAULT:
            options = dict(zip(("features", "clustering", "labelling"), choice, strict=False))
            start = time.process_time()
            model = learn(first, detector, **options)
            took_s = time.process_time() - start
            units = Sorter(model, detector).update(second).train
            scores[choice].append(score(truth, second_half(second.sample, units)))
            if choice == DEFAULT:
                outliers.append(np.mean(units < 0))
                learning_s.append(took_s)

    accuracy = {key: np.array([row for row, _ in rows]) for key, rows in scores.items()}
    surplus = {key: sum(count for _, count in rows) for key, rows in scores.items()}
    ours, peer = accuracy[DEFAULT], accuracy["peer"]
    both = (ours > 0) & (peer > 0)

    report = Report(f"Sorting: {len(SEEDS)} tetrodes of {ours.shape[1]} units, against MountainSort5")
    met = ours.mean() >= peer.mean() - MARGIN
    report.row("Mean accuracy, defaults", f"{ours.mean():.3f}", f"{peer.mean():.3f}", f"within {MARGIN}", met)
    report.row("By seed", *(" ".join(f"{value:.2f}" for value in side.mean(1)) for side in (ours, peer)))
    report.row(f"Units found, of {ours.size}", *(str(np.count_nonzero(side)) for side in (ours, peer)))
    report.row("Surplus units", str(surplus[DEFAULT]), str(surplus["peer"]))
    report.row(
        f"Accuracy on the {both.sum()} both found", *(f"{side[both].mean():.3f}" for side in (ours, peer))
    )
    report.row("Outliers", f"{np.mean(outliers):.1%}")
    for choice in CHOICES:
        found = f"{np.count_nonzero(accuracy[choice])} found, {surplus[choice]} surplus"
        report.row(", ".join(choice), f"{accuracy[choice].mean():.3f} ({found})", f"{peer.mean():.3f}")
    report.row("Learning one tetrode, CPU", f"{np.mean(learning_s):.1f} s")
    report.row("Labelling call: no spike, one", "{:.1f} µs, {:.1f} µs".format(*call_times_us(model, voltage)))


if __name__ == "__main__":
    main()
