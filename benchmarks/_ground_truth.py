"""Recordings with known spikes from SpikeInterface's generator, its `wobble` matcher, and the scores."""

import warnings
from contextlib import closing
from typing import NamedTuple

import numpy as np
import spikeinterface.core as si
from probeinterface import generate_multi_columns_probe
from scipy.optimize import linear_sum_assignment
from scipy.signal import lfilter
from spikeinterface.core.generate import generate_templates, generate_unit_locations
from spikeinterface.preprocessing import bandpass_filter
from spikeinterface.sortingcomponents.matching import find_spikes_from_templates

from synchroscope.detectors import AdaptiveThreshold
from synchroscope.detectors.sorting import Sorter, learn
from synchroscope.detectors.sorting._collection import VoltageCollection
from synchroscope.detectors.sorting._options import LearningOptions
from synchroscope.measures import chance

RATE_HZ = 30_000.0
NOISE_UV = 5.0
BEFORE_MS, AFTER_MS = 1.0, 3.0
SUBSAMPLES = 8
DRIFT_STEPS = 21
SAME_SPIKE = round(0.4e-3 * RATE_HZ)
WOBBLE_THRESHOLD = 400
"""Of 50 to 800, this kept most synchrony on other seeds. At the default, 50, faint cells match noise."""


class Scene(NamedTuple):
    """Cells fire at `rate_hz` by themselves, and each joins a volley with the probability `joining`."""

    n_channels: int
    n_units: int
    jitter_ms: float = 1.0
    volleys_hz: float = 4.0
    joining: float = 0.9
    rate_hz: float = 4.0
    is_hard: bool = False
    """With bursts that shrink, noise that is correlated in space and time, and 20 µm of drift."""
    baseline_s: float = 30.0
    scored_s: float = 30.0

    @property
    def n_baseline(self):
        return round(self.baseline_s * RATE_HZ)

    @property
    def positions_um(self):
        return generate_multi_columns_probe(2, self.n_channels // 2, 20, 20).contact_positions

    def detector(self):
        place = (
            {"groups": [[0, 1, 2, 3]]}
            if self.n_channels == 4
            else {"positions_um": self.positions_um.tolist()}
        )
        detector = AdaptiveThreshold(self.n_channels, RATE_HZ, waveforms=True, **place)
        detector.keep_filtered()
        return detector


def spike_trains(scene, rng):
    """For each cell, its times in samples and its amplitudes."""
    end_s = scene.baseline_s + scene.scored_s
    volleys_s = np.arange(0.1, end_s, 1 / scene.volleys_hz) if scene.volleys_hz else np.empty(0)
    trains = []
    for _ in range(scene.n_units):
        joined = volleys_s[rng.random(len(volleys_s)) < scene.joining]
        alone = rng.uniform(0, end_s, rng.poisson(scene.rate_hz * end_s))
        if scene.is_hard:
            bursts = alone[: len(alone) // 4]
            alone = np.append(alone, bursts[:, None] + rng.uniform(4e-3, 8e-3, (len(bursts), 3)).cumsum(1))
        times_s = np.sort(np.append(alone, joined + rng.normal(0, scene.jitter_ms / 1e3, len(joined))))
        times_s = times_s[(np.diff(times_s, prepend=0) > 4e-3) & (times_s > 0.05) & (times_s < end_s - 0.01)]
        amplitudes = np.ones(len(times_s))
        if scene.is_hard:
            for i, interval_s in enumerate(np.diff(times_s), 1):
                amplitudes[i] = 1 - (1 - 0.75 * amplitudes[i - 1]) * np.exp(-interval_s / 0.02)
        trains.append((times_s * RATE_HZ, amplitudes))
    return trains


def generate(scene, seed):
    """The voltage in microvolts, and each cell's spikes in samples. Spikes fall between the samples."""
    rng, positions = np.random.default_rng(seed), scene.positions_um
    n_samples = round((scene.baseline_s + scene.scored_s) * RATE_HZ)
    voltage = rng.standard_normal((n_samples, scene.n_channels), np.float32)
    if scene.is_hard:
        distance = np.linalg.norm(positions[:, None] - positions, axis=2)
        slow = lfilter(np.float32([0.6]), np.float32([1, -0.8]), voltage[::-1], axis=0)
        voltage = (voltage + slow @ np.linalg.cholesky(np.exp(-distance / 50)).T.astype(np.float32)) / 2**0.5
    voltage *= NOISE_UV
    with warnings.catch_warnings(action="ignore"):  # Some cells lie closer than it would like.
        places = generate_unit_locations(
            scene.n_units, positions, 10.0, 5.0, 50.0, minimum_distance=20, seed=seed
        )
    shifts_um = np.linspace(0, 20, DRIFT_STEPS) if scene.is_hard else [0.0]
    templates = [
        generate_templates(
            positions,
            places + np.array([0, um - shifts_um[-1] / 2, 0]),
            RATE_HZ,
            BEFORE_MS,
            AFTER_MS,
            seed,
            upsample_factor=SUBSAMPLES,
        )
        for um in shifts_um
    ]
    trains = spike_trains(scene, rng)
    for unit, (times, amplitudes) in enumerate(trains):
        seen = np.flatnonzero(abs(templates[len(templates) // 2][unit]).max((0, 2)) > 0.02)
        seen = slice(None) if scene.n_channels <= 32 else seen
        own = [np.ascontiguousarray(each[unit][:, seen].transpose(2, 0, 1)) for each in templates]
        for time, amplitude in zip(times, amplitudes, strict=True):
            waveform = own[int(time / n_samples * len(own))][int(-time % 1 * SUBSAMPLES)]
            start = int(np.ceil(time)) - round(BEFORE_MS * RATE_HZ / 1e3)
            voltage[start : start + len(waveform), seen] += np.float32(amplitude) * waveform
    return voltage, [times for times, _ in trains]


def _recording(scene, voltage):
    recording = si.NumpyRecording(voltage, RATE_HZ)
    recording.set_dummy_probe_from_locations(scene.positions_um)
    return recording


def _band_passed(scene, voltage):
    return bandpass_filter(_recording(scene, voltage), 300.0, 6000.0, dtype="float32").get_traces()


def wobble(scene, voltage, seed):
    """Offline, after a zero-phase band-pass, with templates from the true spikes of the same cells.

    Those come from a recording without volleys. In this one, each template would hold a share of the cells
    that fire with it, which would cost the peer up to a quarter of the synchrony.
    """
    apart, truth = generate(scene._replace(volleys_hz=0, rate_hz=8), seed)
    apart = _band_passed(scene, apart)
    before, after = (round(ms * RATE_HZ / 1e3) for ms in (BEFORE_MS, AFTER_MS))
    windows = np.arange(-before, after)
    medians = [np.median(apart[np.rint(times).astype(int)[:, None] + windows], axis=0) for times in truth]
    scored = _recording(scene, _band_passed(scene, voltage)[scene.n_baseline :])
    templates = si.Templates(np.array(medians), RATE_HZ, before, is_in_uV=False, probe=scored.get_probe())
    jobs = {"n_jobs": 1, "progress_bar": False}
    options = {"parameters": {"threshold": WOBBLE_THRESHOLD}}
    spikes = find_spikes_from_templates(scored, templates, "wobble", method_kwargs=options, job_kwargs=jobs)
    samples = spikes["sample_index"] + scene.n_baseline
    return [np.unique(samples[spikes["cluster_index"] == unit]) for unit in range(len(truth))]


def learned(scene, voltage, truth=None, **options):
    """A model from the baseline alone; with `truth`, from its true spikes as a lab's sorting."""
    detector = scene.detector()
    chunks = (detector.update(chunk) for chunk in np.array_split(voltage[: scene.n_baseline], 300))
    if truth is None:
        return learn(chunks, detector, **options)
    with closing(VoltageCollection(detector)) as collection:
        for spikes in chunks:
            collection.add(spikes)
        labels = {str(unit): np.rint(times[times < scene.n_baseline]) for unit, times in enumerate(truth)}
        return collection.learn(LearningOptions(**options), labels)


def sorted_live(scene, voltage, model):
    """Each unit's spikes after the baseline, from a detector that starts half a second before its end."""
    detector, start = scene.detector(), scene.n_baseline - round(RATE_HZ / 2)
    sorter = Sorter(model, detector)
    parts = [sorter.update(detector.update(chunk)) for chunk in np.array_split(voltage[start:], 300)]
    parts.append(sorter.update(detector.finish()))
    samples, trains = (np.concatenate([getattr(own, name) for own in parts]) for name in ("sample", "train"))
    return [np.unique(samples[trains == train]) + start for train in range(sorter.n_trains)]


def _hits(true, found):
    if not len(found):
        return 0
    nearest = np.searchsorted((found[1:] + found[:-1]) / 2, true)
    return len(np.unique(nearest[abs(found[nearest] - true) <= SAME_SPIKE]))


def accuracies(truth, found):
    """For each cell, hits over hits, misses and false spikes, with the best one-to-one choice of units."""
    hits = np.array([[_hits(true, own) for own in found] for true in truth]).reshape(len(truth), -1)
    agreement = hits / (np.add.outer([len(t) for t in truth], [len(f) for f in found]) - hits)
    rows, columns = linear_sum_assignment(-agreement)
    return np.bincount(rows, agreement[rows, columns], len(truth))


def synchrony(scene, trains):
    """SPIKE-Synchronization of the scored part, and its mean with each train shifted round by itself."""
    trains = [(times - scene.n_baseline) / RATE_HZ for times in trains if len(times)]
    if len(trains) < 2:
        return 0.0, 0.0
    level = chance(trains, 0, scene.scored_s).spike_sync
    return level.value, level.mean


class Score(NamedTuple):
    kept: float
    """The share of the true synchrony above chance that the found trains have above theirs."""
    accuracy: float
    over_chance: float
    n_units: int


def score(scene, truth, found):
    truth, found = ([times[times >= scene.n_baseline] for times in trains] for trains in (truth, found))
    (true, true_chance), (value, by_chance) = synchrony(scene, truth), synchrony(scene, found)
    kept = (value - by_chance) / (true - true_chance)
    over_chance = value / by_chance if by_chance else np.nan
    return Score(kept, accuracies(truth, found).mean(), over_chance, len(found))
