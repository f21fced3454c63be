"""From contiguous samples to spikes on the stream's clock."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from synchroscope.detectors import Detector, Spikes
from synchroscope.stream._config import Config, check_wells
from synchroscope.stream._core.errors import UserError, listed
from synchroscope.stream._core.items import Notice, Trains
from synchroscope.stream._core.limits import MAX_SAMPLE
from synchroscope.stream._core.settings import Members
from synchroscope.stream._core.train_map import TrainMap, plain
from synchroscope.stream._loop.detector_setup import VoltageFormat, channels_by_well, make_detector, probe_of
from synchroscope.stream._loop.epoch import NO_SPIKES, BandPower, Batch, Opening, Sampling, edge_s, first_edge
from synchroscope.stream._loop.plug_in_detector import PlugInDetector
from synchroscope.stream._loop.signal_health import SignalHealth, artifacts_by_well
from synchroscope.stream._loop.sorting import Sorting
from synchroscope.stream._wire.format import make_table
from synchroscope.stream._wire.messages import GapHeader, Table, TraceHeader

_MAX_TRACES = 8


class Detected(Struct, frozen=True):
    """Spikes up to the watermark `until_s`. With an `opening`, they are the first of a new epoch."""

    batch: Batch
    until_s: float
    opening: Opening | None = None
    unsorted: Batch | None = None


class Detection:
    """Lives as long as the stream keeps its format. The detector begins afresh after each gap."""

    def __init__(self, config: Config, form: VoltageFormat, live: bool) -> None:
        self.form = form
        self.detector = make_detector(config, form)
        self._wells = {} if isinstance(self.detector, PlugInDetector) else self.detector.wells
        self.first_sample = self.next_sample = self.until_sample = 0
        self.failure = ""
        """A plug-in's fault must not end the run. After one, nothing is found until the next `begin`."""
        self.last_row: NDArray[Any] = np.empty(0)
        self.warnings: list[Notice] = []
        """For the caller to take."""
        self.sorting = self._health = None
        if detector := self.built_in:
            self._health = SignalHealth(detector, self._warn)
            if config.sorter:
                self.sorting = Sorting(config.sorter, detector, not live, self._warn)
        elif config.sorter:
            raise UserError("[sorter] needs the waveforms of a built-in detector; take the table out")
        elif config.trigger:
            self._warn("a plug-in's detector does not recognise shared noise, so a rule can fire on it")
        probe = probe_of(config, form)
        if form.probe and not probe:
            self._warn(f"the source's probe does not have {form.n_columns} channels, so it is not used")
        self._positions_um = config.detector.get("positions_um") or (
            probe.positions_um.tolist() if probe else None
        )
        self._shanks, self._adc_groups = (
            config.detector.get(key) or getattr(probe, key, None) for key in ("shanks", "adc_groups")
        )
        self._names = list(map(str, form.by_channel(form.channel_names, ""))) if form.channel_names else None
        self._config = config
        ruled = dict.fromkeys(
            own for rule in config.trigger for own in config.measures.subsets_of(rule.subset)
        )
        # With no rule here, one downstream or on the record may still act on any of them.
        subsets = list(ruled) or [None, *(config.measures.subsets or ())]
        self._watched = [(subset, well) for subset in subsets for well in self._wells or [None]]
        self._train_map = self._map_trains()
        if config.plate:
            check_wells(config, self._train_map.wells)
            self._note_channels_in_no_well()
        self._watched_map: TrainMap | None = None
        self._power: BandPower | None = None
        self._samples_before = 0
        self._tapped: list[int] = []

    @property
    def built_in(self) -> Detector | None:
        """The detector, if it has the noise levels, traces and threshold that a plug-in need not have."""
        return self.detector if isinstance(self.detector, Detector) else None

    def begin(self, first_sample: int, threshold: float | None) -> None:
        if self.next_sample != self.first_sample:
            self._samples_before += self.next_sample - self.first_sample
            self.detector.restart()
        self.first_sample = self.next_sample = self.until_sample = first_sample
        self.failure = ""
        if (detector := self.built_in) is None:
            return
        if threshold is not None:
            detector.threshold = threshold
        if self.sorting:
            self.sorting.follow(detector)
        if self._watched_map is not self._train_map:
            self._watched_map = self._train_map
            detector.watch_shared_noise(
                [self._wells[well] if well else self._channels_of(subset) for subset, well in self._watched]
            )
        if features := self._config.features:
            rate_hz, index = self.form.sample_rate_hz, first_edge(self._time_s(0), features.bin_s)
            edge = round(edge_s(index, features.bin_s) * rate_hz) - first_sample
            detector.measure_power(edge, features.bin_s * rate_hz)
            self._power = BandPower(index, self.form.n_channels)

    def opening(self, first_sample: int, cause: str) -> Opening:
        form = self.form
        units_from = self.sorting.start_sample if self.sorting and self.sorting.sorter else None
        scale = form.sample_rate_hz, form.n_channels, first_sample, form.uv_per_unit
        sampling = Sampling(
            *scale, self._names, self._positions_um, self._shanks, self._adc_groups, units_from
        )
        channels = form.n_columns, form.channel_numbers, form.channel_names, str(self._positions_um)
        return Opening(
            self._train_map, first_sample / form.sample_rate_hz, cause, channels, sampling, self._power
        )

    def detect(self, samples: NDArray[Any] | None) -> Spikes | None:
        """Of samples with a column for each channel. None ends the stretch. Gives None after a failure."""
        if samples is not None:
            self.next_sample += len(samples)
        elif self._health and (detector := self.built_in):
            self._health.review(detector, is_last=True)
        if self.failure:
            return None
        try:
            spikes = self.detector.finish() if samples is None else self.detector.update(samples)
        except (Exception, SystemExit) as error:
            self.failure = f"the detector failed ({type(error).__name__}: {error!s:.200})"
            self._warn(f"{self.failure}; it begins anew within a second or so", "detector")
            return None
        if self._power and samples is not None and spikes.power_uv2 is not None:
            self._power.rows.extend(spikes.power_uv2)
        return spikes

    def flagged(self, spikes: Spikes) -> tuple[list[GapHeader], dict[str | None, float]]:
        """The artifacts that have ended and any shared noise; and by well, the start of an open artifact."""
        gaps: list[GapHeader] = []
        if not (len(spikes.artifacts) or len(spikes.shared_noise) or spikes.artifact_since >= 0):
            return gaps, {}
        names: list[str | None] = [*self._wells] or [None]
        for place, start, end in artifacts_by_well(spikes):
            detail, well = "a glitch or a dropout on many channels at once", names[place]
            gaps.append(GapHeader(self._time_s(start), self._time_s(end), "artifact", detail, well=well))
        for watched, start, end in spikes.shared_noise.tolist():
            detail, (subset, well) = "noise, and not cells, caused the spikes", self._watched[watched]
            gaps.append(
                GapHeader(self._time_s(start), self._time_s(end), "shared_noise", detail, 0, subset, well)
            )
        still_open = spikes.open_artifacts or {0: spikes.artifact_since}
        return gaps, {names[place]: self._time_s(since) for place, since in still_open.items() if since >= 0}

    def blank(self, spikes: Spikes, stretches_s: list[tuple[float, float]]) -> None:
        """Tell a sorter, through these spikes, what it must not learn from."""
        if stretches_s:
            samples = np.array(stretches_s) * self.form.sample_rate_hz - self.first_sample
            spikes.blanked = samples.clip(-MAX_SAMPLE, MAX_SAMPLE).round().astype(np.int64)

    def sort(self, samples: NDArray[Any] | None, spikes: Spikes) -> list[Detected]:
        """The spikes by unit once there is a sorter, and until then as they are."""
        if self.sorting is None:
            return [self._detected(spikes)]
        assert isinstance(self.detector, Detector)
        before, after = self.sorting.update(samples, spikes, self.detector, self._samples_before)
        if before is None:
            return [self._detected(after)]
        self._train_map = self._map_trains()
        opening = self.opening(self.first_sample + before.until_sample, "sorted")
        return [self._detected(before), self._detected(after, opening)]

    def review(self, spikes: Spikes, is_last: bool) -> None:
        """Look for what would mislead a reader. No trigger has to wait for this."""
        if self._health and (detector := self.built_in):
            self._health.follow(spikes, detector, self._samples_before)
            if is_last:
                self._health.count()

    def mending_config(self) -> str | None:
        """Config text that makes a cell count once, if channels have shared spikes."""
        return self._health.mending_config(detector) if self._health and (detector := self.built_in) else None

    def traces(self, channels: list[int]) -> Iterator[tuple[TraceHeader, Table, str]]:
        """The filtered voltage that was tapped since the last call. `channels` are tapped for the next."""
        if (detector := self.built_in) is None:
            return
        if self._tapped:
            first, traces = detector.take_traces()
            for channel, trace in zip(self._tapped, traces.T, strict=True):
                if len(trace):
                    header = TraceHeader(
                        self.first_sample + first, detector.sample_rate_hz, *detector.levels(channel)
                    )
                    yield header, make_table("trace", {"uv": trace}, len(trace)), f"trace/{channel}/"
        channels = [channel for channel in channels if channel < detector.n_channels][:_MAX_TRACES]
        if channels != self._tapped:
            detector.tap(channels)
            self._tapped = channels

    def _warn(self, text: str, kind: str | None = None) -> None:
        self.warnings.append(Notice(text, kind))

    def _note_channels_in_no_well(self) -> None:
        config, form = self._config, self.form
        left_out = config.measures.excluded.channels.union(config.detector.get("exclude") or ())
        present = set(form.channel_numbers or range(form.n_columns))
        if outside := sorted(present.difference(left_out, *self._wells.values())):
            self._warn(f"these channels are in no well, and are left out: {listed(outside)}")

    def _channels_of(self, subset: str | None) -> list[int]:
        """Those of all the detector's trains that the subset touches, or may once its units are learned."""
        wanted, known = None, self._train_map.trains
        if subset is not None:
            members = Members.of((self._config.measures.subsets or {})[subset], subset)
            if members.units.issubset(known.labels):
                named = (known.channels[known.labels.index(label)] for label in members.units)
                wanted = members.channels.union(*named)
        trains = (own for own in self.detector.train_channels if wanted is None or not wanted.isdisjoint(own))
        return [channel for own in trains for channel in own]

    def _map_trains(self) -> TrainMap:
        if self.sorting and (sorter := self.sorting.sorter):
            channels, labels = list(map(list, sorter.train_channels)), list(sorter.train_labels)
        else:
            channels, names = self.detector.train_channels, self._names or range(self.form.n_channels)
            labels = ["+".join(str(names[channel]) for channel in own) for own in channels]
        points_um = np.array(self._positions_um or ())
        places_um = [points_um[own].mean(0).tolist() for own in channels] if len(points_um) else None
        trains = plain(Trains(channels, labels, places_um))
        plate = self._config.plate
        all_wells = channels_by_well(plate, self.form) if plate else ()
        return TrainMap(trains, self._config.measures, plate=plate, all_wells=all_wells)

    def _detected(self, spikes: Spikes, opening: Opening | None = None) -> Detected:
        batch, unsorted = NO_SPIKES, None
        if len(spikes.sample):
            times_s = np.divide(spikes.sample + self.first_sample, self.form.sample_rate_hz)
            batch = Batch(times_s, spikes.train, spikes.channel, spikes.amplitude)
            if self.sorting and (outliers := batch.train < 0).any():
                batch, unsorted = batch.where(~outliers), batch.where(outliers)
        self.until_sample = self.first_sample + max(0, spikes.until_sample)
        return Detected(batch, self.until_sample / self.form.sample_rate_hz, opening, unsorted)

    def _time_s(self, sample: int) -> float:
        """Of one of the detector's own samples."""
        return (self.first_sample + sample) / self.form.sample_rate_hz

    def close(self) -> None:
        if self.sorting:
            self.sorting.close()
