"""What all detectors have in common."""

import math
from collections.abc import Sequence
from typing import Any, get_type_hints

import numpy as np
from numpy.typing import NDArray

from . import _checks as check
from ._design import Filter
from ._input import DTYPES
from ._kernel import FINISH, SET_LEVELS, bind
from ._layout import Layout, channel_list
from ._plan import LEARNING_BLOCKS, Plan, Reference, Rule
from ._spikes import Spikes
from ._state import MAX_TAPS, allocate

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
    """

    def __init__(
        self,
        sample_rate_hz: float,
        plan: Plan,
        filter_: Filter,
        trains: tuple[list[list[int]], Layout],
        threshold: float,
        waveforms: bool,
    ) -> None:
        self.sample_rate_hz = float(sample_rate_hz)
        self.train_channels, layout = trains
        self.n_channels = len(layout.train)
        self.n_trains = len(self.train_channels)
        if plan.reference != Reference.NONE and len(layout.members.items) < 3:
            raise ValueError('a common reference needs at least 3 channels; set reference = "none"')
        self.peak_index = plan.before
        if not waveforms:
            plan = plan._replace(before=0, after=0)
        # One set of field types, whatever the caller passed, keeps the kernel at one signature.
        plan = Plan._make(kind(value) for kind, value in zip(_PLAN_TYPES.values(), plan, strict=True))
        self.delay_samples = max(plan.delay, plan.after)
        self.warmup_samples = LEARNING_BLOCKS * plan.block

        self._state = allocate(plan, filter_, layout, self.sample_rate_hz)
        self._handle, self._advance = bind(self._state)
        self._clock = self._state.clock[0]
        output = self._state.output
        self._columns = [output.spikes[name] for name in ("sample", "channel", "train", "amplitude")]
        self._no_spikes = [column[:0].copy() for column in self._columns]
        self._no_waveforms = output.waveforms[:0].copy() if waveforms else None
        self._no_artifacts = output.artifacts[:0].copy()
        self._n_samples = self._traces_from = 0
        self._finished = False
        self.threshold = threshold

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
        for name in ("sample", "channel", "train", "amplitude", "waveform", "artifacts"):
            if getattr(spikes, name) is not None:
                setattr(spikes, name, np.concatenate([getattr(part, name) for part in parts]))
        return spikes

    def _batch(self, rows: NDArray[np.uint8], dtype: int, until: int) -> tuple[int, Spikes]:
        used, n, n_artifacts, since = self._advance(self._handle, rows, dtype)
        artifacts = self._state.output.artifacts[:n_artifacts].copy() if n_artifacts else self._no_artifacts
        waveform = self._no_waveforms
        if n:
            sample, channel, train, amplitude = self._columns
            sample, channel = sample[:n].copy(), channel[:n].copy()
            train, amplitude = train[:n].copy(), amplitude[:n].copy()
            if waveform is not None:
                waveform = self._state.output.waveforms[:n].copy()
        else:
            sample, channel, train, amplitude = self._no_spikes
        return used, Spikes(sample, channel, train, amplitude, until, waveform, artifacts, since)

    @property
    def threshold(self) -> float:
        """The main level, in the unit of the option that sets it. A new value holds from the next sample."""
        return float(self._clock["threshold"])

    @threshold.setter
    def threshold(self, value: float) -> None:
        self._clock["threshold"] = self._checked_threshold(value)
        self._advance(self._handle, np.empty((0, 0), np.uint8), SET_LEVELS)

    def _checked_threshold(self, value: float) -> float:
        plan = self._state.plan
        value = check.positive("threshold", value)
        sigmas = math.sqrt(value) if plan.rule == Rule.ENERGY else value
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
        if self._state.plan.rule == Rule.ENERGY:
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
