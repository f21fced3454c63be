"""Joining voltage chunks into epochs. A missing stretch is never read as silence."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._config import Config
from synchroscope.stream._detection import Detection, format_of
from synchroscope.stream._errors import UserError
from synchroscope.stream._items import Voltage
from synchroscope.stream._timeline import Timeline
from synchroscope.stream._wire import MAX_CHANNELS, MAX_RATE_HZ, MAX_SAMPLE

_MAX_BRIDGE_S = 0.002  # About one spike's width, and less than any cell's refractory period.
_DTYPES = {np.dtype(name) for name in ("int16", "uint16", "float32", "float64")}


class VoltageInput:
    def __init__(self, config: Config, timeline: Timeline, live: bool) -> None:
        self.detection: Detection | None = None
        self.is_open = False
        self.threshold: float | None = None
        """Set while running; it outlives the detector that it was set on."""
        self._config = config
        self._timeline = timeline
        self._live = live
        self._last_row: NDArray[Any] = np.empty(0)

    def prepare(self, voltage: Voltage) -> Detection:
        """Refuse a chunk before it changes anything, or return the stage that it will go through."""
        samples = voltage.samples
        if not isinstance(samples, np.ndarray) or samples.ndim != 2 or samples.dtype not in _DTYPES:
            raise UserError(
                "a chunk must be an int16, uint16, float32 or float64 array of (samples, channels)"
            )
        if not abs(voltage.first_sample) < MAX_SAMPLE:
            raise UserError(f"first_sample is {voltage.first_sample}; the limit is 2**53")
        form = n_channels, rate_hz, uv_per_unit = format_of(voltage)
        if self.detection and self.detection.form == form:
            return self.detection
        if not (
            0 < n_channels <= MAX_CHANNELS and 1 <= rate_hz <= MAX_RATE_HZ and 0 < uv_per_unit < math.inf
        ):
            raise UserError(
                f"a chunk has {n_channels} channels at {rate_hz} Hz and {uv_per_unit} uV a unit; send 1 to "
                f"{MAX_CHANNELS} channels at 1 to {MAX_RATE_HZ:.0f} Hz with a positive scale"
            )
        try:
            return Detection(self._config, form, self._timeline, self._live)
        except ValueError as error:
            raise UserError(
                f"the config does not fit {n_channels} channels at {rate_hz:g} Hz: {error}"
            ) from None

    def update(self, voltage: Voltage, detection: Detection, cause: str) -> None:
        """`cause` names the epoch, should this chunk be the first."""
        if not len(voltage.samples):
            return
        if not (
            self.is_open and detection is self.detection and voltage.first_sample == detection.next_sample
        ):
            self._join(voltage, detection, cause)
        detection.update(voltage.samples)
        self._last_row = voltage.samples[-1].copy()

    def _join(self, voltage: Voltage, detection: Detection, cause: str) -> None:
        old, first_sample = self.detection, int(voltage.first_sample)
        start_s = first_sample / voltage.sample_rate_hz
        if old and self.is_open:
            end_s, missing = old.next_sample / old.form[1], first_sample - old.next_sample
            if old is detection and 0 < missing <= _MAX_BRIDGE_S * old.form[1]:
                self._timeline.board.trust.withhold(end_s, start_s)
                self._timeline.gap(
                    end_s, start_s, "bridged", f"{missing} missing samples were interpolated", missing
                )
                with np.errstate(invalid="ignore", over="ignore"):
                    line = np.linspace(self._last_row, voltage.samples[0], missing + 2, dtype=np.float64)
                old.update(line[1:-1])
                return
            self.finish()
            if old is not detection:
                cause, detail = (
                    "format",
                    "now {} channels at {:g} Hz and {:g} uV a unit".format(*detection.form),
                )
            elif missing > 0:
                cause, detail = "lost", f"{missing} samples never came"
            else:
                cause, detail = (
                    "restart",
                    f"the sample counter went back from {old.next_sample} to {first_sample}",
                )
            self._timeline.gap(end_s, max(end_s, start_s), cause, detail, missing if cause == "lost" else 0)
        if old and old is not detection:
            old.close()
        self.detection, self.is_open = detection, True
        detection.begin(first_sample, cause)
        if self.threshold is not None:
            detection.detector.threshold = self.threshold
        if cause == "start" and first_sample > 0 and self._live:
            self._timeline.gap(
                0.0, start_s, "late_start", f"the stream was at sample {first_sample} when it began here"
            )

    def finish(self, end_s: float | None = None) -> None:
        """Close the epoch. An `end_s` past the data means that the tail was lost."""
        if not (self.detection and self.is_open):
            return
        self.detection.finish()
        self.is_open = False
        rate_hz, stop = self.detection.form[1], self.detection.next_sample
        if end_s is not None and (missing := round(min(max(stop, end_s * rate_hz), MAX_SAMPLE)) - stop) > 0:
            self._timeline.gap(
                stop / rate_hz, end_s, "lost", f"the last {missing} samples never came", missing
            )
