"""The kinds of detector: three for extracellular spikes, one for a membrane potential, and two for EEG."""

import math
from collections.abc import Sequence
from typing import Literal

from synchroscope.detectors._detector import Detector
from synchroscope.detectors._setup import checks as check
from synchroscope.detectors._setup.groups import Wells, arrange
from synchroscope.detectors._setup.plan import EEG, SPIKES, CommonReference, Method, Sign

MAX_WIDTH_S = 0.02

MAX_LAG_S = 0.0003

UV_PER_MV = 1000.0
PEAK_REACH_S = 0.001

SIGN_OF_DIRECTION: dict[str, Sign] = {"up": "positive", "down": "negative", "both": "both"}


class AdaptiveThreshold(Detector):
    """Peaks beyond `threshold` times each channel's running noise level.

    `noise` is `"median"`, the median of |y| over 0.6745 (Quian Quiroga et al. 2004), which spikes hardly
    move, or `"std"`, the standard deviation of everything. The other options are in docs/detectors.md.
    """

    threshold_unit = "noise levels"

    def __init__(
        self,
        n_channels: int,
        sample_rate_hz: float,
        threshold: float = 5.0,
        sign: Sign = "negative",
        groups: Sequence[Sequence[int]] | None = None,
        *,
        noise: Literal["median", "std"] = "median",
        dead_time_s: float = 0.0004,
        noise_window_s: float = 0.5,
        highpass_hz: float = 250.0,
        lowpass_hz: float | None = None,
        filter_order: int = 3,
        notch_hz: float = 0.0,
        reference: CommonReference = "none",
        artifacts: bool = True,
        artifact_threshold: float = 80.0,
        exclude: Sequence[int] = (),
        positions_um: Sequence[Sequence[float]] | None = None,
        radius_um: float = 50.0,
        shanks: Sequence[int] | None = None,
        adc_groups: Sequence[int] | None = None,
        uv_per_unit: float = 1.0,
        waveforms: bool = False,
        wells: Wells | None = None,
    ) -> None:
        plan = SPIKES.plan(
            sample_rate_hz,
            sign,
            dead_time_s,
            noise_window_s,
            reference,
            artifacts,
            artifact_threshold,
            highpass_hz,
        )
        filter_ = SPIKES.filter(sample_rate_hz, highpass_hz, lowpass_hz, filter_order, notch_hz, uv_per_unit)
        check.choice("noise", noise, ("median", "std"))
        if noise == "median" and highpass_hz == 0:
            raise ValueError('the median noise level needs a high-pass; set highpass_hz, or noise = "std"')
        plan = plan._replace(median=noise == "median")
        trains = arrange(n_channels, groups, exclude, positions_um, radius_um, shanks, adc_groups, wells)
        super().__init__(sample_rate_hz, plan, filter_, trains, threshold, waveforms)


class StaticThreshold(Detector):
    """Peaks of the filtered signal whose size exceeds `threshold` microvolts, in the direction of `sign`.

    With `max_amplitude_uv` the size must stay within a window. `min_width_s` and `max_width_s` limit the time
    spent beyond `threshold`; the report waits that long after the peak, where this exceeds the usual delay.
    """

    threshold_unit = "µV"

    def __init__(
        self,
        n_channels: int,
        sample_rate_hz: float,
        threshold: float = 50.0,
        sign: Sign = "negative",
        groups: Sequence[Sequence[int]] | None = None,
        *,
        max_amplitude_uv: float | None = None,
        min_width_s: float = 0.0,
        max_width_s: float | None = None,
        dead_time_s: float = 0.0004,
        noise_window_s: float = 0.5,
        highpass_hz: float = 250.0,
        lowpass_hz: float | None = None,
        filter_order: int = 3,
        notch_hz: float = 0.0,
        reference: CommonReference = "none",
        artifacts: bool = True,
        artifact_threshold: float = 80.0,
        exclude: Sequence[int] = (),
        positions_um: Sequence[Sequence[float]] | None = None,
        radius_um: float = 50.0,
        shanks: Sequence[int] | None = None,
        adc_groups: Sequence[int] | None = None,
        uv_per_unit: float = 1.0,
        waveforms: bool = False,
        wells: Wells | None = None,
    ) -> None:
        plan = SPIKES.plan(
            sample_rate_hz,
            sign,
            dead_time_s,
            noise_window_s,
            reference,
            artifacts,
            artifact_threshold,
            highpass_hz,
        )
        filter_ = SPIKES.filter(sample_rate_hz, highpass_hz, lowpass_hz, filter_order, notch_hz, uv_per_unit)
        min_width = round(check.number("min_width_s", min_width_s, 0, MAX_WIDTH_S) * sample_rate_hz)
        max_width = 0
        if max_width_s is not None:
            shortest_s = max(min_width_s, 1 / sample_rate_hz)
            max_width = round(
                check.number("max_width_s", max_width_s, shortest_s, MAX_WIDTH_S) * sample_rate_hz
            )
        plan = plan._replace(
            relative=False,
            median=highpass_hz > 0,
            delay=max(plan.delay, min_width, max_width),
            min_width=min_width,
            max_width=max_width,
            max_size=math.inf
            if max_amplitude_uv is None
            else check.positive("max_amplitude_uv", max_amplitude_uv),
        )
        trains = arrange(n_channels, groups, exclude, positions_um, radius_um, shanks, adc_groups, wells)
        super().__init__(sample_rate_hz, plan, filter_, trains, threshold, waveforms)

    def _checked_threshold(self, value: float) -> float:
        value, limit = super()._checked_threshold(value), self._state.plan.max_size
        if value >= limit:
            raise ValueError(f"threshold ({value:g}) must be below max_amplitude_uv ({limit:g})")
        return value


class EnergyOperator(Detector):
    """Peaks where the smoothed energy exceeds `threshold` times the variance of the noise.

    The energy is y(t)^2 - y(t - lag) y(t + lag) (Kaiser 1990), averaged under a triangle that reaches one lag
    to either side. The noise level is the median-based one. A spike is placed on the signal's own peak.
    """

    threshold_unit = "noise variances"

    def __init__(
        self,
        n_channels: int,
        sample_rate_hz: float,
        threshold: float = 16.0,
        sign: Sign = "negative",
        groups: Sequence[Sequence[int]] | None = None,
        *,
        lag_s: float = 0.0001,
        dead_time_s: float = 0.0004,
        noise_window_s: float = 0.5,
        highpass_hz: float = 250.0,
        lowpass_hz: float | None = None,
        filter_order: int = 3,
        notch_hz: float = 0.0,
        reference: CommonReference = "none",
        artifacts: bool = True,
        artifact_threshold: float = 80.0,
        exclude: Sequence[int] = (),
        positions_um: Sequence[Sequence[float]] | None = None,
        radius_um: float = 50.0,
        shanks: Sequence[int] | None = None,
        adc_groups: Sequence[int] | None = None,
        uv_per_unit: float = 1.0,
        waveforms: bool = False,
        wells: Wells | None = None,
    ) -> None:
        plan = SPIKES.plan(
            sample_rate_hz,
            sign,
            dead_time_s,
            noise_window_s,
            reference,
            artifacts,
            artifact_threshold,
            highpass_hz,
        )
        filter_ = SPIKES.filter(sample_rate_hz, highpass_hz, lowpass_hz, filter_order, notch_hz, uv_per_unit)
        check.positive("highpass_hz", highpass_hz)
        lag = max(round(check.number("lag_s", lag_s, 0, MAX_LAG_S) * sample_rate_hz), 1)
        plan = plan._replace(method=Method.ENERGY, energy_lag=lag, delay=plan.reach + 2 * lag)
        trains = arrange(n_channels, groups, exclude, positions_um, radius_um, shanks, adc_groups, wells)
        super().__init__(sample_rate_hz, plan, filter_, trains, threshold, waveforms)


class ActionPotential(Detector):
    """One spike for each excursion above `threshold_mv`, on its peak, reported 1 ms later.

    There is no high-pass, so the level is absolute; uint16 has its zero at 32768. Cells that fire together
    are huge on all channels at once, so only saturation counts as an artifact.
    """

    threshold_unit = "mV"

    def __init__(
        self,
        n_channels: int,
        sample_rate_hz: float,
        threshold_mv: float = -20.0,
        groups: Sequence[Sequence[int]] | None = None,
        *,
        dead_time_s: float = 0.001,
        lowpass_hz: float = 0.0,
        notch_hz: float = 0.0,
        artifacts: bool = True,
        exclude: Sequence[int] = (),
        positions_um: Sequence[Sequence[float]] | None = None,
        radius_um: float = 50.0,
        uv_per_unit: float = 1.0,
        waveforms: bool = False,
        wells: Wells | None = None,
    ) -> None:
        plan = SPIKES.plan(sample_rate_hz, "positive", dead_time_s, 1.0, "none", artifacts, 1.0)
        filter_ = SPIKES.filter(sample_rate_hz, 0.0, lowpass_hz, 2, notch_hz, uv_per_unit)
        reach = max(int(PEAK_REACH_S * sample_rate_hz), 1)
        plan = plan._replace(
            relative=False,
            level_unit=UV_PER_MV,
            median=False,
            flat_share=0.9,  # A resting potential can be as quiet as the converter's step.
            reach=reach,
            delay=reach,
            artifact_level=math.inf,
            onset=0,
            echo=0,
            history=0,
            once_per_excursion=True,
        )
        trains = arrange(n_channels, groups, exclude, positions_um, radius_um, wells=wells)
        super().__init__(sample_rate_hz, plan, filter_, trains, threshold_mv, waveforms)

    def _checked_threshold(self, value: float) -> float:
        return check.number("threshold_mv", value)


class ZeroCrossing(Detector):
    """The first sample after the filtered signal crosses `threshold` microvolts in `direction`.

    A sample equal to the level counts as above it. Reported 16 ms later, to tell a crossing from a glitch.
    """

    threshold_unit = "µV"

    def __init__(
        self,
        n_channels: int,
        sample_rate_hz: float,
        threshold: float = 0.0,
        direction: Literal["up", "down", "both"] = "up",
        groups: Sequence[Sequence[int]] | None = None,
        *,
        dead_time_s: float = 0.0,
        noise_window_s: float = 10.0,
        highpass_hz: float = 1.0,
        lowpass_hz: float | None = None,
        filter_order: int = 2,
        notch_hz: float = 0.0,
        reference: CommonReference = "none",
        artifacts: bool = True,
        artifact_threshold: float = 20.0,
        exclude: Sequence[int] = (),
        positions_um: Sequence[Sequence[float]] | None = None,
        radius_um: float = 50.0,
        uv_per_unit: float = 1.0,
        waveforms: bool = False,
        wells: Wells | None = None,
    ) -> None:
        check.choice("direction", direction, SIGN_OF_DIRECTION)
        sign = SIGN_OF_DIRECTION[direction]
        plan = EEG.plan(
            sample_rate_hz, sign, dead_time_s, noise_window_s, reference, artifacts, artifact_threshold
        )
        filter_ = EEG.filter(sample_rate_hz, highpass_hz, lowpass_hz, filter_order, notch_hz, uv_per_unit)
        plan = plan._replace(method=Method.CROSSING, relative=False, reach=0)
        trains = arrange(n_channels, groups, exclude, positions_um, radius_um, wells=wells)
        super().__init__(sample_rate_hz, plan, filter_, trains, threshold, waveforms)

    def _checked_threshold(self, value: float) -> float:
        return check.number("threshold", value)


class Extremum(Detector):
    """Local maxima or minima more than `threshold` running standard deviations from the running mean.

    Reported 16 ms later, to tell a peak from a glitch.
    """

    threshold_unit = "standard deviations"

    def __init__(
        self,
        n_channels: int,
        sample_rate_hz: float,
        threshold: float = 1.0,
        sign: Sign = "positive",
        groups: Sequence[Sequence[int]] | None = None,
        *,
        dead_time_s: float = 0.0,
        noise_window_s: float = 10.0,
        highpass_hz: float = 1.0,
        lowpass_hz: float | None = None,
        filter_order: int = 2,
        notch_hz: float = 0.0,
        reference: CommonReference = "none",
        artifacts: bool = True,
        artifact_threshold: float = 20.0,
        exclude: Sequence[int] = (),
        positions_um: Sequence[Sequence[float]] | None = None,
        radius_um: float = 50.0,
        uv_per_unit: float = 1.0,
        waveforms: bool = False,
        wells: Wells | None = None,
    ) -> None:
        plan = EEG.plan(
            sample_rate_hz, sign, dead_time_s, noise_window_s, reference, artifacts, artifact_threshold
        )
        filter_ = EEG.filter(sample_rate_hz, highpass_hz, lowpass_hz, filter_order, notch_hz, uv_per_unit)
        trains = arrange(n_channels, groups, exclude, positions_um, radius_um, wells=wells)
        super().__init__(sample_rate_hz, plan, filter_, trains, threshold, waveforms)
