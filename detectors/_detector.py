"""What all detectors have in common."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, get_type_hints

import numpy as np
from numpy.typing import NDArray

from synchroscope.detectors._kernel.entry import FINISH, SET_LEVELS, Kernel
from synchroscope.detectors._kernel.filter import DTYPES
from synchroscope.detectors._kernel.state import MAX_TAPS, Place, allocate
from synchroscope.detectors._setup import checks as check
from synchroscope.detectors._setup.filter_design import Filter
from synchroscope.detectors._setup.groups import Arrangement, channel_list, reference_groups
from synchroscope.detectors._setup.plan import LEARNING_BLOCKS, MIN_HELD, Method, Plan
from synchroscope.detectors._spikes import Spikes
from synchroscope.detectors._stages.extra_output import (
    Filtered,
    Power,
    add_power,
    allocate_filtered,
    allocate_power,
    begin_power,
    keep_filtered,
)
from synchroscope.detectors._stages.planned import install_planned_stages
from synchroscope.detectors._stages.shared_noise import allocate_watch, judge_spikes

_DTYPE_CODES = {dtype: code for code, dtype in enumerate(DTYPES)}
_BYTE = np.dtype(np.uint8)
_PLAN_TYPES = get_type_hints(Plan)


class Detector:
    """Turns chunks of voltage into spikes. The output does not depend on where the chunks were cut.

    Attributes:
        n_trains: The number of groups plus that of the other channels which are not excluded.
        train_channels: Each train's channels: the groups in their order, then the other channels.
        delay_samples: A spike is returned by the call that brings the sample this long after its own.
        warmup_samples: How long the noise level takes to learn. Most kinds find nothing before that.
        peak_index: Where a spike's own sample lies in its waveform.
        positions_um: The channels' positions, with the shanks moved far apart; or None.
        radius_um: With positions, channels this close compete for a spike.
        wells: The channels of each well, which is detected as if it were alone; empty with no plate.
        threshold_unit: What `threshold` is counted in, such as "µV" or "noise levels".
    """

    threshold_unit: ClassVar[str]

    def __init__(
        self,
        sample_rate_hz: float,
        plan: Plan,
        filter_: Filter,
        trains: Arrangement,
        threshold: float,
        waveforms: bool,
    ) -> None:
        self.sample_rate_hz = float(sample_rate_hz)
        self.train_channels, groups, self._geometry, names = trains
        self.wells = dict(zip(names, groups.wells.unpack(), strict=False))
        self.positions_um, self.radius_um = self._geometry.positions_um, self._geometry.radius_um
        self.n_channels = len(groups.train)
        self.n_trains = len(self.train_channels)
        self.peak_index = plan.before
        if not waveforms:
            plan = plan._replace(before=0, after=0)
        plan = plan._replace(held=max(min(plan.delay, plan.block), MIN_HELD))
        # One set of field types, whatever the caller passed, keeps the kernel at one signature.
        plan = Plan._make(kind(value) for kind, value in zip(_PLAN_TYPES.values(), plan, strict=True))
        self.delay_samples = max(plan.delay, plan.after)
        self.warmup_samples = LEARNING_BLOCKS * plan.block

        referenced = reference_groups(plan.reference, trains)
        self._state = allocate(plan, filter_, groups, referenced, self.sample_rate_hz)
        self._kernel = Kernel(self._state)
        install_planned_stages(self._kernel, referenced, bool(self.wells))
        self._advance = self._kernel.advance
        self._power: Power | None = None
        self._filtered: Filtered | None = None
        self._clock = self._state.clock[0]
        output = self._state.output
        self._columns = [output.spikes[name] for name in ("sample", "channel", "train", "amplitude")]
        self._no_spikes = [column[:0].copy() for column in self._columns]
        self._no_waveforms = output.waveforms[:0].copy() if waveforms else None
        self._no_artifacts = output.artifacts[:0, :2].copy()
        self._no_wells = np.empty(0, np.int64) if self.wells else None
        self._no_shared_noise = self._shared_noise = np.empty((0, 3), np.int64)
        self._n_samples = self._traces_from = 0
        self._finished = False
        self.threshold = threshold

    def watch_shared_noise(self, channel_sets: Sequence[Sequence[int]]) -> None:
        """Report, in `Spikes.shared_noise`, when noise and not cells causes the spikes on one of these sets.

        Call it before the first chunk. It has no effect on the EEG and intracellular kinds, whose channels
        are alike by nature, or with `artifacts=False`.
        """
        self._check_unused("watch_shared_noise")
        sets = [channel_list("a watched set", channels, self.n_channels) for channels in channel_sets]
        if self._state.plan.artifacts and self._state.plan.history:
            watch = allocate_watch(self._state, sets, self._geometry, self.sample_rate_hz)
            self._kernel.install(
                Place.SHARED_NOISE, judge_spikes, watch, remembers=[watch.tallies, watch.channels]
            )
            self._shared_noise = watch.rows

    def measure_power(self, first_edge: int, bin_samples: float) -> None:
        """Return the filtered voltage's mean square in bins, in `Spikes.power_uv2`.

        Bin k begins at sample `first_edge + round(k * bin_samples)`. Call it before the first chunk.
        """
        self._check_unused("measure_power")
        bin_samples = check.number("bin_samples", bin_samples, 1, 2**40)
        first_edge = check.integer("first_edge", first_edge, 1 - round(bin_samples), 2**50)
        if self._power is None:
            self._power = allocate_power(self._state)
            self._kernel.install(Place.POWER, add_power, self._power, remembers=[self._power.sums])
        begin_power(self._power, first_edge, bin_samples)

    def keep_filtered(self) -> None:
        """Return each further chunk, filtered and referenced, in `Spikes.filtered`."""
        if self._filtered is None:
            self._filtered = allocate_filtered(self._state)
            self._kernel.install(Place.FILTERED, keep_filtered, self._filtered)

    def restart(self) -> None:
        """Forget all samples, as after a gap, in far less time than a new detector takes to make.

        The next sample is number 0, and the noise is learnt again. The threshold, the taps and all that the
        three methods above have turned on stay as they are.
        """
        threshold, n_taps = self.threshold, self._clock["n_taps"]
        self._kernel.restart()
        self._n_samples = self._traces_from = 0
        self._finished = False
        self.threshold, self._clock["n_taps"] = threshold, n_taps
        if self._power:
            begin_power(self._power, *self._power.grid[0].item()[:2])

    def _check_unused(self, method: str) -> None:
        if self._n_samples or self._finished:
            raise ValueError(f"call {method} before the detector's first chunk")

    def update(self, chunk: NDArray[Any]) -> Spikes:
        """Take `(samples, channels)` of int16, uint16, float32 or float64; return the spikes now certain."""
        chunk = np.asarray(chunk, order="C")
        dtype = _DTYPE_CODES.get(chunk.dtype)
        if dtype is None:
            raise ValueError(
                f"a chunk must be int16, uint16, float32 or float64, not {chunk.dtype}; convert it"
            )
        if chunk.shape[1:] != (self.n_channels,):
            raise ValueError(f"a chunk must have the shape (samples, {self.n_channels}), not {chunk.shape}")
        if self._finished:
            raise ValueError("this detector has finished; make a new one for more samples")
        self._n_samples += len(chunk)
        return self._feed(chunk.view(_BYTE), dtype, max(self._n_samples - self.delay_samples, 0))

    def finish(self) -> Spikes:
        """Return the remaining spikes, with their waveforms zero-padded, and close an open artifact."""
        n_rows = 0 if self._finished else self.delay_samples
        self._finished = True
        self._clock["final_sample"] = self._n_samples - 1
        return self._feed(np.empty((n_rows, 0), np.uint8), FINISH, self._n_samples)

    def _feed(self, rows: NDArray[np.uint8], dtype: int, until: int) -> Spikes:
        used, spikes = self._batch(rows, dtype, until)
        if used == len(rows):
            return spikes
        parts = [spikes]
        while len(rows := rows[used:]):
            used, spikes = self._batch(rows, dtype, until)
            parts.append(spikes)
        for name in Spikes.__slots__:
            if isinstance(getattr(spikes, name), np.ndarray):
                setattr(spikes, name, np.concatenate([getattr(part, name) for part in parts]))
        if spikes.filtered is not None:
            spikes.filtered_start = self._n_samples - len(spikes.filtered)
        return spikes

    def _batch(self, rows: NDArray[np.uint8], dtype: int, until: int) -> tuple[int, Spikes]:
        used, n, n_artifacts, n_noisy, n_open = self._advance(rows, dtype)
        waveform = self._no_waveforms
        if n:
            sample, channel, train, amplitude = self._columns
            sample, channel = sample[:n].copy(), channel[:n].copy()
            train, amplitude = train[:n].copy(), amplitude[:n].copy()
            if waveform is not None:
                waveform = self._state.output.waveforms[:n].copy()
        else:
            sample, channel, train, amplitude = self._no_spikes
        noisy = self._shared_noise[:n_noisy].copy() if n_noisy else self._no_shared_noise
        spikes = Spikes(sample, channel, train, amplitude, until, waveform, self._no_artifacts, -1, noisy)
        spikes.artifact_wells = self._no_wells
        if n_artifacts or n_open:
            self._add_artifacts(spikes, self._state.output.artifacts[:n_artifacts])
        if self._power:
            spikes.power_uv2 = self._by_channel(self._power.bins, self._clock["n_bins"])
        if self._filtered:
            spikes.filtered = self._by_channel(self._filtered.rows, self._clock["n_filtered"])
            spikes.filtered_start = self._n_samples - len(spikes.filtered)
        return used, spikes

    def _add_artifacts(self, spikes: Spikes, ended: NDArray[np.int64]) -> None:
        since = self._state.wells["glitch_since"]
        still_open = {place: int(since[place]) for place in (since >= 0).nonzero()[0].tolist()}
        spikes.artifacts, spikes.artifact_since = ended[:, :2].copy(), min(still_open.values(), default=-1)
        if self.wells:
            spikes.artifact_wells, spikes.open_artifacts = ended[:, 2].copy(), still_open

    def _by_channel(self, tiled: NDArray[np.float32], n_rows: int) -> NDArray[np.float32]:
        return tiled.reshape(len(tiled), -1)[:n_rows, : self.n_channels].copy()

    @property
    def threshold(self) -> float:
        """The main level, in the unit of the option that sets it. A new value holds from the next sample."""
        return float(self._clock["threshold"])

    @threshold.setter
    def threshold(self, value: float) -> None:
        self._clock["threshold"] = self._checked_threshold(value)
        self._advance(np.empty((0, 0), np.uint8), SET_LEVELS)

    def _checked_threshold(self, value: float) -> float:
        plan = self._state.plan
        value = check.positive("threshold", value)
        sigmas = math.sqrt(value) if plan.method == Method.ENERGY else value
        if plan.relative and plan.artifacts and sigmas >= plan.artifact_level:
            raise ValueError(
                f"artifact_threshold ({plan.artifact_level:g}) must be above the threshold "
                f"({sigmas:g} times the noise); raise the first or lower the second"
            )
        return value

    @property
    def noise(self) -> NDArray[np.float64]:
        """Each channel's noise level in microvolts; 0 while it is unknown."""
        return np.where(self._column("age") >= LEARNING_BLOCKS, self._column("noise"), 0).astype(np.float64)

    @property
    def flags(self) -> NDArray[np.uint8]:
        """Each channel's `ChannelState`."""
        return self._column("state").astype(np.uint8)

    @property
    def faults(self) -> NDArray[np.int64]:
        """How many flagged stretches each channel has had, including those too short to catch in `flags`."""
        return self._column("faults").astype(np.int64)

    def _column(self, name: str) -> NDArray[Any]:
        return self._state.tiles[name].ravel()[: self.n_channels]

    def levels(self, channel: int) -> tuple[float, float]:
        """The lower and upper level on the filtered trace in microvolts; NaN where there is none."""
        c = check.integer("channel", channel, 0, self.n_channels - 1)
        if self._state.plan.method == Method.ENERGY:
            return math.nan, math.nan
        low, high = float(self._column("low")[c]), float(self._column("high")[c])
        return low if math.isfinite(low) else math.nan, high if math.isfinite(high) else math.nan

    def tap(self, channels: Sequence[int]) -> None:
        """Keep the filtered trace of up to 8 channels from the next sample on, for `take_traces`."""
        taps = channel_list("the tap", channels, self.n_channels)
        if len(taps) > MAX_TAPS:
            raise ValueError(f"at most {MAX_TAPS} channels can be tapped, not {len(taps)}")
        if taps != self._state.output.taps[: self._clock["n_taps"]].tolist():
            self._state.output.taps[: len(taps)] = taps
            self._clock["n_taps"] = len(taps)
            self._traces_from = self._n_samples

    def take_traces(self) -> tuple[int, NDArray[np.float32]]:
        """The first sample's number and `(samples, taps)` microvolts since the last take, up to a second."""
        end, n_taps = self._n_samples, self._clock["n_taps"]
        first = max(self._traces_from, end - int(self.sample_rate_hz)) if n_taps else end
        self._traces_from = end
        ring = self._state.output.traces
        return first, ring[np.arange(first, end) % len(ring), :n_taps]
