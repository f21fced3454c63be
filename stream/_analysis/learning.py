"""A sorter's model from a file, learned from scratch or from a lab's own sorting of that file."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import fields
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from synchroscope.detectors import Detector, Spikes
from synchroscope.detectors.sorting import Sorter, SorterModel
from synchroscope.detectors.sorting._baseline.spool import capacity
from synchroscope.detectors.sorting._collection import VoltageCollection, collection_for
from synchroscope.detectors.sorting._options import LearningOptions
from synchroscope.stream._config import Config, load_config
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Probe, Voltage
from synchroscope.stream._core.spike_queue import Floats
from synchroscope.stream._loop.detection import Detection
from synchroscope.stream._loop.inputs import VoltageInput
from synchroscope.stream.files import FileOptions, SpikeFile, VoltageFile, open_file
from synchroscope.stream.files._guard import optional
from synchroscope.stream.files._probe import POSITIONS, phy_probe

Progress = Callable[[float], None]

_NEAR_S = 0.0015
_CONTROL_SHIFT_S = 0.037
_TRIED_SPIKES = 100
_MIN_AGREEMENT = 1.5  # Times what the same spikes reach when they are shifted.
_CHUNK_S = 0.1
_SAME_SPIKE_S = 0.0015  # Sorters differ in the point of a waveform that they call its time.
_TRIED_VALUES = 120_000_000
"""The model is tried on this many samples times channels, which is 10 s of a Neuropixels probe."""
REFRACTORY_S = 0.002


class UnitReport(NamedTuple):
    """What a train holds when the model sorts the start of its own baseline."""

    label: str
    channels: tuple[int, ...]
    rate_hz: float
    amplitude_uv: float
    violations: float
    agreement: float | None
    """With the lab's unit of that name."""


class LearnedModel(NamedTuple):
    model: SorterModel
    baseline_s: float
    units: list[UnitReport]
    notes: list[str]


def open_labels(path: Path, file: VoltageFile, clusters: str | None) -> SpikeFile:
    """Times in samples are taken to be at the voltage's rate, unless the sorting states its own."""
    options = FileOptions(clusters=clusters)
    try:
        labels = open_file(path, options)
    except UserError as error:
        if "--sample-rate" not in str(error):
            raise
        labels = open_file(path, replace(options, sample_rate_hz=file.sample_rate_hz))
    if isinstance(labels, VoltageFile):
        labels.close()
        raise UserError(f"{path} holds voltage; give --labels the folder that the sorter wrote")
    return labels


def take_positions(file: VoltageFile, config: Config, labels_path: Path) -> None:
    """Where nothing else says how the channels lie, a sorter's own map of the probe does."""
    is_known = file.probe or config.probe.file or any(map(config.detector.get, ("positions_um", "groups")))
    if not is_known and (labels_path / POSITIONS).is_file():
        with optional("the positions", file.notes):
            file.probe = phy_probe(labels_path, file.n_channels)
            file.notes.append(f"the channels' positions are those of {labels_path}")


def learn_from(
    file: VoltageFile,
    config: Config,
    labels: SpikeFile | None,
    edges_s: tuple[float, float],
    progress: Progress,
) -> LearnedModel:
    """With the detector and the sorter's options of `config`, from what lies between the edges."""
    sorter: dict[str, Any] = (config.sorter or load_config({"sorter": {}}).sorter or {}) | {"model": None}
    config = replace(config, sorter=sorter, trigger=(), features=None)
    try:
        options = LearningOptions(**{field.name: sorter[field.name] for field in fields(LearningOptions)})
    except ValueError as error:
        raise UserError(f"sorter: {error}") from None
    baseline = _DetectorPass(file, config, edges_s, capacity(file.n_channels, file.sample_rate_hz))
    chunks = baseline.detected(lambda share: progress(0.2 * share))
    first, placed = next(chunks), None
    with closing(collection_for(first, baseline.detector, options)) as collection:
        if labels and not isinstance(collection, VoltageCollection):
            raise UserError(
                '--labels needs sorter.labelling = "matching", and spikes sampled at 7,500 Hz or more'
            )
        for spikes in chain([first], chunks):
            collection.add(spikes)
            baseline.clock.note_peaks(spikes)
        if isinstance(collection, VoltageCollection):
            placed = baseline.clock.placed(labels) if labels else None
            model = collection.learn(options, placed, lambda share: progress(0.2 + 0.7 * share))
        else:
            model = collection.learn(options)
    trial = _DetectorPass(
        file, config, edges_s, min(_TRIED_VALUES // file.n_channels, baseline.clock.n_samples)
    )
    units = _tried(model, trial, placed, lambda share: progress(0.9 + 0.1 * share)) if model.n_units else []
    return LearnedModel(
        model, baseline.clock.n_samples / file.sample_rate_hz, units, baseline.notes + model.notes
    )


class _DetectorPass:
    """Through the detector that an engine would have, for at most about `n_samples`."""

    def __init__(
        self, file: VoltageFile, config: Config, edges_s: tuple[float, float], n_samples: int
    ) -> None:
        first = next(item for item in file.items(_CHUNK_S) if isinstance(item, Voltage))
        self.clock = _BaselineClock(int(first.first_sample), file.sample_rate_hz)
        self.notes: list[str] = []
        self._items = file.items(_CHUNK_S, *edges_s)
        self._input = VoltageInput(config, live=False)
        self._n_samples = min(n_samples, math.ceil(file.duration_s * file.sample_rate_hz))

    @property
    def detector(self) -> Detector:
        assert self._input.detection
        assert self._input.detection.built_in
        return self._input.detection.built_in

    def detected(self, progress: Progress) -> Iterator[Spikes]:
        clock = self.clock
        for item in self._items:
            if isinstance(item, Probe):
                self._input.take_probe(item)
            if not isinstance(item, Voltage):
                continue
            detection = self._input.check(item)
            if clock.n_samples >= self._n_samples or self._input.detection not in (None, detection):
                used_s = clock.n_samples / clock.rate_hz
                self.notes.append(f"learned from the first {used_s:.0f} s; --start chooses another stretch")
                break
            if not clock.n_samples or item.first_sample != detection.next_sample:
                self._input.begin(detection, int(item.first_sample))
                clock.begin(int(item.first_sample))
            spikes = _reviewed(detection, detection.form.by_channel(item.samples))
            clock.n_samples += len(item.samples)
            progress(min(clock.n_samples / self._n_samples, 1.0))
            yield spikes
        if not (last := self._input.detection):
            raise UserError("no sample lies between --start and --end; both are on the file's own clock")
        _reviewed(last, None)
        self.notes += [notice.text for notice in last.warnings]


def _reviewed(detection: Detection, samples: NDArray[Any] | None) -> Spikes:
    if (spikes := detection.detect(samples)) is None:
        raise UserError(f"{detection.failure}; mend it, or choose another detector.kind")
    detection.review(spikes, is_last=samples is None)
    return spikes


def _tried(
    model: SorterModel, trial: _DetectorPass, labels: Mapping[str, Floats] | None, progress: Progress
) -> list[UnitReport]:
    chunks, clock, parts = trial.detected(progress), trial.clock, []
    first = next(chunks)
    sorter = Sorter(model, trial.detector)
    for spikes in map(sorter.update, chain([first], chunks)):
        parts.append((clock.in_baseline(spikes), spikes.train, spikes.amplitude))
    sample, train, amplitude = map(np.concatenate, zip(*parts, strict=True))
    reports = []
    for index, (label, channels) in enumerate(zip(sorter.train_labels, sorter.train_channels, strict=True)):
        times_s, sizes_uv = sample[train == index] / clock.rate_hz, amplitude[train == index]
        theirs_s = labels[label][labels[label] < clock.n_samples] / clock.rate_hz if labels else None
        reports.append(
            UnitReport(
                label,
                channels,
                len(times_s) / clock.n_samples * clock.rate_hz,
                float(np.median(sizes_uv)) if len(sizes_uv) else math.nan,
                refractory_violations(times_s),
                None if theirs_s is None else accuracy(theirs_s, times_s, _SAME_SPIKE_S),
            )
        )
    return reports


class _BaselineClock:
    """Where the spikes of a lab's sorting lie in a baseline: the file's stretches, laid end to end.

    A sorter counts the rows of the file, while a table of units is on the recording's clock. These differ
    when the clock does not start at 0, or has gaps. The reading that puts the spikes on the detector's peaks
    is taken.
    """

    def __init__(self, first_in_file: int, rate_hz: float) -> None:
        self.n_samples = 0
        self._first_in_file = first_in_file
        self.rate_hz = rate_hz
        self._on_clock: list[int] = []
        self._in_baseline: list[int] = []
        """Where each stretch begins."""
        self._peaks: list[tuple[NDArray[np.int64], NDArray[np.int32]]] = []

    def begin(self, first_sample: int) -> None:
        self._on_clock.append(first_sample)
        self._in_baseline.append(self.n_samples)

    def in_baseline(self, spikes: Spikes) -> NDArray[np.int64]:
        """The samples of spikes from the latest stretch."""
        return spikes.sample + self._in_baseline[-1]

    def note_peaks(self, spikes: Spikes) -> None:
        self._peaks.append((self.in_baseline(spikes), spikes.channel))

    def placed(self, labels: SpikeFile) -> dict[str, Floats]:
        """Each unit's spikes that lie in the baseline, in its samples."""
        sample, channel = map(np.concatenate, zip(*self._peaks, strict=True))
        trains = [labels.time_s[labels.train == train] * self.rate_hz for train in range(labels.n_trains)]
        readings = (
            [own[(own >= 0) & (own < self.n_samples)] for own in trains],
            [self._from_clock(own) for own in trains],
            [self._from_clock(own + self._first_in_file) for own in trains],
        )

        def agreement(reading: list[Floats], shift_s: float = 0.0) -> float:
            shift, near = shift_s * self.rate_hz, _NEAR_S * self.rate_hz
            return sum(_on_one_channel(own + shift, sample, channel, near) for own in reading)

        best = max(readings, key=agreement)
        if not agreement(best) > _MIN_AGREEMENT * agreement(best, _CONTROL_SHIFT_S):
            raise UserError(
                "the sorting's spikes do not lie on this voltage's peaks; give the file that was sorted, "
                "with the same sampling rate"
            )
        return dict(zip(labels.labels, best, strict=True))

    def _from_clock(self, samples: Floats) -> Floats:
        ends = [*self._in_baseline[1:], self.n_samples]
        parts = [
            samples[slice(*np.searchsorted(samples, (first, first + end - start)))] - first + start
            for first, start, end in zip(self._on_clock, self._in_baseline, ends, strict=True)
        ]
        return np.concatenate(parts)


def _on_one_channel(
    times: Floats, sample: NDArray[np.int64], channel: NDArray[np.int32], near: float
) -> float:
    """About how many of the times have a peak near them, on the channel where the most do."""
    step = len(times) // _TRIED_SPIKES + 1
    edges = np.searchsorted(sample, times[::step, None] + (-near, near))
    channels = np.concatenate([channel[:0], *(channel[first:end] for first, end in edges)])
    return float(step * np.bincount(channels).max(initial=0))


def refractory_violations(times_s: Floats) -> float:
    """The share of the intervals that are too short for one cell."""
    return float(np.mean(np.diff(times_s) < REFRACTORY_S)) if len(times_s) > 1 else math.nan


def accuracy(true_s: Floats, found_s: Floats, tolerance_s: float) -> float:
    """Hits over hits, misses and false spikes, for times in order."""
    if not (len(true_s) and len(found_s)):
        return 0.0 if len(true_s) or len(found_s) else math.nan
    nearest = np.searchsorted((found_s[1:] + found_s[:-1]) / 2, true_s)
    hits = len(np.unique(nearest[abs(found_s[nearest] - true_s) <= tolerance_s]))
    return hits / (len(true_s) + len(found_s) - hits)
