"""From contiguous samples to the spikes of an epoch."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.detectors import DETECTORS, Detector, Spikes
from synchroscope.stream._config import Config
from synchroscope.stream._epoch import NO_SPIKES, Batch
from synchroscope.stream._items import Trains, Voltage
from synchroscope.stream._layout import Layout
from synchroscope.stream._settings import channel_set
from synchroscope.stream._signal_health import SignalHealth
from synchroscope.stream._sorting import Sorting, spikes_where
from synchroscope.stream._timeline import Timeline
from synchroscope.stream._wire import make_table

Format = tuple[int, float, float]
_MAX_TRACES = 8


def format_of(voltage: Voltage) -> Format:
    return voltage.samples.shape[1], voltage.sample_rate_hz, voltage.uv_per_unit


def make_detector(config: Config, form: Format) -> Detector:
    n_channels, sample_rate_hz, uv_per_unit = form
    options = dict(config.detector)
    excluded = channel_set(config.measures.exclude, "measures.exclude").union(options["exclude"] or ())
    options |= {
        "exclude": sorted(excluded),
        "uv_per_unit": uv_per_unit,
        "waveforms": config.sorter is not None,
    }
    kind: Callable[..., Detector] = DETECTORS[options.pop("kind")]
    return kind(n_channels, sample_rate_hz, **options)


class Detection:
    """Lives as long as the stream keeps its format. Each stretch between gaps gets a fresh detector."""

    def __init__(self, config: Config, form: Format, timeline: Timeline, live: bool) -> None:
        self.form = form
        self.detector = make_detector(config, form)
        self.sorting = (
            Sorting(config.sorter, self.detector, not live, timeline.warn) if config.sorter else None
        )
        self.first_sample = self.next_sample = 0
        self._config = config
        self._timeline = timeline
        self._health = SignalHealth(self.detector, timeline.warn)
        self._layout = self._lay_out()
        self._rate_hz = form[1]
        self._samples_before = 0
        self._tapped: list[int] = []

    def _lay_out(self) -> Layout:
        if self.sorting and (sorter := self.sorting.sorter):
            units = Trains(list(map(list, sorter.train_channels)), list(sorter.train_labels))
            return Layout(units, self._config.measures)
        channels = self.detector.train_channels
        return Layout(Trains(channels, ["+".join(map(str, own)) for own in channels]), self._config.measures)

    def begin(self, first_sample: int, cause: str) -> None:
        if self.next_sample != self.first_sample:
            self._samples_before += self.next_sample - self.first_sample
            self.detector, self._tapped = make_detector(self._config, self.form), []
        self.first_sample = self.next_sample = first_sample
        self._open(first_sample, cause)

    def _open(self, first_sample: int, cause: str) -> None:
        n_channels, sample_rate_hz, uv_per_unit = self.form
        self._epoch = self._timeline.open(
            self._layout,
            first_sample / sample_rate_hz,
            cause,
            sample_rate_hz=sample_rate_hz,
            n_channels=n_channels,
            first_sample=first_sample,
            uv_per_unit=uv_per_unit,
            sorter_start_sample=self.sorting.start_sample if self.sorting and self.sorting.sorter else None,
        )

    def update(self, samples: NDArray[Any]) -> None:
        spikes = self.detector.update(samples)
        self.next_sample += len(samples)
        self._pass_on(spikes, watched=True)

    def finish(self) -> None:
        self._health.review(self.detector)
        self._pass_on(self.detector.finish(), watched=False)
        self._health.count()
        self._timeline.close(self.next_sample / self._rate_hz)

    def _pass_on(self, spikes: Spikes, watched: bool) -> None:
        timeline, board = self._timeline, self._timeline.board
        if len(spikes.artifacts):
            for start_s, end_s in ((spikes.artifacts + self.first_sample) / self._rate_hz).tolist():
                board.trust.withhold(start_s, end_s)
                timeline.gap(start_s, end_s, "artifact", "a glitch or a dropout on many channels at once")
        since = spikes.artifact_since
        board.trust.suspect_since_s = math.inf if since < 0 else (self.first_sample + since) / self._rate_hz
        if not watched:
            timeline.stop_triggers()
        if self.sorting is None:
            self._measure(self._batch(spikes), spikes.until_sample)
        else:
            self._sort(self.sorting, spikes, watched)
        self._health.follow(spikes, self.detector, self._samples_before)

    def _sort(self, sorting: Sorting, spikes: Spikes, may_begin: bool) -> None:
        units_from = sorting.follow(spikes, self.detector, self._samples_before, may_begin)
        if units_from is not None:
            early = spikes.sample < units_from
            self._measure(self._batch(spikes_where(spikes, early, units_from)), units_from)
            suspect_since_s = self._timeline.board.trust.suspect_since_s
            self._timeline.close(self._epoch.until_s)
            self._layout = self._lay_out()
            self._open(self.first_sample + units_from, "sorted")
            self._timeline.board.trust.suspect_since_s = suspect_since_s
            spikes = spikes_where(spikes, ~early, spikes.until_sample)
        if sorting.sorter is None or not len(spikes):
            return self._measure(self._batch(spikes), spikes.until_sample)
        batch = self._batch(sorting.sorter.update(spikes))
        outliers = batch.train < 0
        if not outliers.any():
            return self._measure(batch, spikes.until_sample)
        self._measure(batch.where(~outliers), spikes.until_sample)
        columns = batch.where(outliers)._asdict()
        n_outliers = len(columns.pop("train"))
        self._timeline.counts["unsorted_spikes"] += n_outliers
        return self._timeline.outbox.send("unsorted", {}, make_table("unsorted", columns, n_outliers))

    def _batch(self, spikes: Spikes) -> Batch:
        if not len(spikes.sample):
            return NO_SPIKES
        times_s = np.divide(spikes.sample + self.first_sample, self._rate_hz)
        return Batch(times_s, spikes.train, spikes.channel, spikes.amplitude)

    def _measure(self, batch: Batch, until_sample: int) -> None:
        self._epoch.update(batch, (self.first_sample + max(0, until_sample)) / self._rate_hz)

    def send_traces(self, channels: list[int]) -> None:
        detector = self.detector
        if self._tapped:
            first, traces = detector.take_traces()
            for channel, trace in zip(self._tapped, traces.T, strict=True):
                if len(trace):
                    low_uv, high_uv = detector.levels(channel)
                    header = {"first_sample": self.first_sample + first, "sample_rate_hz": self._rate_hz}
                    header |= {"low_uv": low_uv, "high_uv": high_uv}
                    table = make_table("trace", {"uv": trace}, len(trace))
                    self._timeline.outbox.send(f"trace/{channel}/", header, table)
        channels = [channel for channel in channels if channel < detector.n_channels][:_MAX_TRACES]
        if channels != self._tapped:
            detector.tap(channels)
            self._tapped = channels

    def close(self) -> None:
        if self.sorting:
            self.sorting.close()
