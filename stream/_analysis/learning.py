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
from synchroscope.stream._analysis.baseline_clock import BaselineClock
from synchroscope.stream._analysis.unit_spikes import UnitSpikes, WaveformSample
from synchroscope.stream._config import Config, edits_of, load_config
from synchroscope.stream._core.contamination import Contamination, contamination, short_share
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Events, Probe, Voltage
from synchroscope.stream._core.spike_queue import Floats
from synchroscope.stream._loop.detection import Detection
from synchroscope.stream._loop.exclusion import unknown_exclusions
from synchroscope.stream._loop.inputs import VoltageInput, blanked_by
from synchroscope.stream.files import FileOptions, SpikeFile, VoltageFile, open_file
from synchroscope.stream.files._guard import optional
from synchroscope.stream.files._probe import POSITIONS, phy_probe

Progress = Callable[[float], None]

_CHUNK_S = 0.1
_SAME_SPIKE_S = 0.0015  # Sorters differ in the point of a waveform that they call its time.
_TRIED_VALUES = 120_000_000
"""Without sheets, the model is tried on this many samples times channels: 10 s of a Neuropixels probe."""


class UnitReport(NamedTuple):
    """What a train holds when the model sorts its own baseline, or the start of that."""

    label: str
    channels: tuple[int, ...]
    rate_hz: float
    amplitude_uv: float
    short_intervals: float
    contamination: Contamination
    agreement: float | None
    """With the lab's unit of that name."""


class LearnedModel(NamedTuple):
    model: SorterModel
    baseline_s: float
    units: list[UnitReport]
    spikes: list[UnitSpikes]
    """Of each of those units."""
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
    for_sheets: bool = False,
) -> LearnedModel:
    """With the detector and the sorter's options of `config`, from what lies between the edges.

    `for_sheets` tries the model on the whole baseline, and keeps waveforms.
    """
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
    n_samples, notes = baseline.clock.n_samples, baseline.notes + model.notes
    if not model.n_units:
        return LearnedModel(model, n_samples / file.sample_rate_hz, [], [], notes)
    n_tried = n_samples if for_sheets else min(_TRIED_VALUES // file.n_channels, n_samples)
    trial = _DetectorPass(file, config, edges_s, n_tried)
    units, found = _tried(model, trial, placed, for_sheets, lambda share: progress(0.9 + 0.1 * share))
    notes += _notes_on_names(config, model.train_labels)
    return LearnedModel(model, n_samples / file.sample_rate_hz, units, found, notes)


def _notes_on_names(config: Config, labels: tuple[str, ...]) -> Iterator[str]:
    """The model is never edited, since the config that uses it would then name units that it lacks."""
    if config.sorter and (edits := edits_of(config.sorter)):
        if possible := edits.possible(labels):
            yield (
                f"all units are shown and saved as learned; in a run with this config, {possible}; "
                "check that those names still mean the same cells"
            )
        for problem in edits.problems(labels):
            yield f"correct the config before a run; sorter: {problem}"
    for problem in unknown_exclusions(config.measures, labels):
        yield f"correct the config before a run; {problem}"


class _DetectorPass:
    """Through the detector that an engine would have, for at most about `n_samples`."""

    def __init__(
        self, file: VoltageFile, config: Config, edges_s: tuple[float, float], n_samples: int
    ) -> None:
        first = next(item for item in file.items(_CHUNK_S) if isinstance(item, Voltage))
        self.clock = BaselineClock(int(first.first_sample), file.sample_rate_hz)
        self.notes: list[str] = []
        self._items = file.items(_CHUNK_S, *edges_s)
        self._input, self._blanking = VoltageInput(config, live=False), config.blanking
        self._n_samples = min(n_samples, math.ceil(file.duration_s * file.sample_rate_hz))

    @property
    def detector(self) -> Detector:
        assert self._input.detection
        assert self._input.detection.built_in
        return self._input.detection.built_in

    @property
    def positions_um(self) -> list[list[float]] | None:
        assert self._input.detection
        sampling = self._input.detection.opening(0, "start").sampling
        return sampling.positions_um if sampling else None

    def detected(self, progress: Progress) -> Iterator[Spikes]:
        clock = self.clock
        blanked_s: list[tuple[float, float]] = []
        for item in self._items:
            if isinstance(item, Probe):
                self._input.take_probe(item)
            elif isinstance(item, Events):
                blanked_s += (own[1:] for own in blanked_by(item, self._blanking))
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
            detection.blank(spikes, blanked_s)
            blanked_s = []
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
    model: SorterModel,
    trial: _DetectorPass,
    labels: Mapping[str, Floats] | None,
    keeps_waveforms: bool,
    progress: Progress,
) -> tuple[list[UnitReport], list[UnitSpikes]]:
    chunks, clock, parts = trial.detected(progress), trial.clock, []
    first = next(chunks)
    sorter = Sorter(model, trial.detector)
    drawn = WaveformSample(sorter.train_channels, trial.positions_um, clock.rate_hz)
    if keeps_waveforms:
        trial.detector.keep_filtered()
    for spikes in map(sorter.update, chain([first], chunks)):
        parts.append((clock.in_baseline(spikes), spikes.train, spikes.amplitude))
        if keeps_waveforms:
            drawn.add(spikes, trial.detector.noise)
    sample, train, amplitude = map(np.concatenate, zip(*parts, strict=True))
    reports, found, waveforms = [], [], drawn.waveforms()
    for index, (label, channels) in enumerate(zip(sorter.train_labels, sorter.train_channels, strict=True)):
        times_s, sizes_uv = sample[train == index] / clock.rate_hz, amplitude[train == index]
        theirs_s = labels[label][labels[label] < clock.n_samples] / clock.rate_hz if labels else None
        found.append(UnitSpikes(times_s, sizes_uv, waveforms[index]))
        reports.append(
            UnitReport(
                label,
                channels,
                len(times_s) / clock.n_samples * clock.rate_hz,
                float(np.median(sizes_uv)) if len(sizes_uv) else math.nan,
                short_share(times_s),
                contamination(times_s, clock.n_samples / clock.rate_hz),
                None if theirs_s is None else accuracy(theirs_s, times_s, _SAME_SPIKE_S),
            )
        )
    return reports, found


def accuracy(true_s: Floats, found_s: Floats, tolerance_s: float) -> float:
    """Hits over hits, misses and false spikes, for times in order."""
    if not (len(true_s) and len(found_s)):
        return 0.0 if len(true_s) or len(found_s) else math.nan
    nearest = np.searchsorted((found_s[1:] + found_s[:-1]) / 2, true_s)
    hits = len(np.unique(nearest[abs(found_s[nearest] - true_s) <= tolerance_s]))
    return hits / (len(true_s) + len(found_s) - hits)
