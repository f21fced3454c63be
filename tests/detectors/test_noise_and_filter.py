"""The filter against scipy, and the noise level against the signal's own statistics."""

import numpy as np
import pytest
from scipy import signal

from synchroscope.detectors import AdaptiveThreshold, StaticThreshold
from tests.detectors.signals import RATE, add_spike, assert_near, noise, run


def filtered(x, rate=RATE, **options):
    detector = StaticThreshold(x.shape[1], rate, **options)
    detector.tap(range(min(x.shape[1], 8)))
    detector.update(x)
    return detector.take_traces()[1]


def reference_filter(rate, highpass_hz, lowpass_hz, filter_order, notch_hz):
    sections = [[1, 0, 0, 1, 0, 0]]
    order = 2 if filter_order == 2 else 1
    single_pole_hz = highpass_hz
    if filter_order == 3:
        single_pole_hz = rate / np.pi * np.arctan(1.6 * np.tan(np.pi * highpass_hz / rate))
    for corner_hz, side in (single_pole_hz, "highpass"), (lowpass_hz, "lowpass"):
        if corner_hz:
            sections += signal.butter(order, corner_hz, side, fs=rate, output="sos").tolist()
    if filter_order == 3 and highpass_hz:
        pole = 2 * rate * np.tan(np.pi * highpass_hz / rate)
        sections += signal.zpk2sos(
            *signal.bilinear_zpk([0.22j * pole, -0.22j * pole], [-pole / 2] * 2, 1, rate)
        ).tolist()
    if notch_hz:
        sections += signal.tf2sos(*signal.iirnotch(notch_hz, 15, rate)).tolist()
    return np.array(sections, float)


@pytest.mark.parametrize("filter_order", [1, 2, 3])
@pytest.mark.parametrize(
    ("highpass_hz", "lowpass_hz", "notch_hz"),
    [(250, 3000, 0), (300, 0, 60), (0, 6000, 50), (0, 0, 0), (1, 40, 0)],
)
def test_the_filter_is_scipys_started_at_rest(filter_order, highpass_hz, lowpass_hz, notch_hz):
    x = (noise(1, 3, sigma=100) + 2000).astype(np.int16)
    options = {"highpass_hz": highpass_hz, "lowpass_hz": lowpass_hz, "notch_hz": notch_hz}
    sos = reference_filter(RATE, filter_order=filter_order, **options)
    expected, _ = signal.sosfilt(sos, x, axis=0, zi=signal.sosfilt_zi(sos)[..., None] * x[0])
    trace = filtered(x, filter_order=filter_order, uv_per_unit=0.195, **options)
    np.testing.assert_allclose(trace, 0.195 * expected, atol=0.01)


@pytest.mark.parametrize(("reference", "centre"), [("average", np.mean), ("median", np.median)])
@pytest.mark.parametrize("n_channels", [6, 7, 40])
def test_the_reference_is_of_the_healthy_channels(reference, centre, n_channels):
    x = noise(0.1, n_channels) + noise(0.1, 1, sigma=100, seed=1)
    x[:, 1], x[:, 2] = 0, 50 * x[:, 2]
    x[:, 4] = x[:, 3]  # Ties.
    plain = np.hstack([filtered(x[:, i : i + 8]) for i in range(0, n_channels, 8)])
    expected = plain - centre(np.delete(plain, [1, 2], axis=1), axis=1, keepdims=True)
    trace = filtered(x, reference=reference, exclude=[2])
    np.testing.assert_allclose(trace[30:, [0, 3, 5]], expected[30:, [0, 3, 5]], atol=1e-3)


@pytest.mark.parametrize("reference", ["average", "median"])
def test_a_reference_uncovers_spikes_under_common_noise(reference):
    x = noise(0.3, 16) + noise(0.3, 1, sigma=1000, seed=1)
    add_spike(x, 6000, 5)
    assert len(run(AdaptiveThreshold(16, RATE, 6.0), x)) == 0
    spikes = run(AdaptiveThreshold(16, RATE, 6.0, reference=reference), x)
    assert (spikes.channel.tolist(), len(spikes.artifacts)) == ([5], 0)


def true_noise(x, rate=RATE):
    return np.median(np.abs(filtered(x, rate)), axis=0) / 0.6745


@pytest.mark.parametrize("rate", [10_000, 30_000, 50_000])
@pytest.mark.parametrize("estimate", ["median", "std"])
def test_the_noise_level_is_usable_after_50_ms(rate, estimate):
    x, detector = noise(1, 8, rate), AdaptiveThreshold(8, rate, noise=estimate)
    expected = true_noise(x, rate)
    assert not detector.noise.any()
    assert np.isnan(detector.levels(0)).all()
    detector.update(x[: rate // 20])
    np.testing.assert_allclose(detector.noise, expected, rtol=0.2)
    detector.update(x[rate // 20 :])
    np.testing.assert_allclose(detector.noise, expected, rtol=0.04)
    assert detector.levels(3) == pytest.approx((-5 * detector.noise[3], np.nan), rel=1e-3, nan_ok=True)


def test_a_glitch_at_the_start_does_not_spoil_the_first_level():
    x, detector = noise(0.05, 8), AdaptiveThreshold(8, RATE)
    expected = true_noise(x)
    x[5:35] += 5000
    assert len(detector.update(x)) == 0
    np.testing.assert_allclose(detector.noise, expected, rtol=0.25)


@pytest.mark.parametrize("factor", [4, 2, 0.25])
def test_the_noise_level_follows_a_change_within_seconds(factor):
    x, detector = noise(4, 4), AdaptiveThreshold(4, RATE)
    x[RATE:] *= factor
    detector.update(x)
    np.testing.assert_allclose(detector.noise, true_noise(x), rtol=0.05)


def test_a_burst_does_not_drag_the_level_up():
    x, detector = noise(2, 1), AdaptiveThreshold(1, RATE)
    expected = true_noise(x)
    burst = np.arange(RATE, 2 * RATE - 100, RATE // 200)
    for sample in burst:
        add_spike(x, sample, 0, 200)
    assert_near(detector.update(x).sample, burst)
    assert detector.noise < 1.2 * expected < true_noise(x) / 1.2


def test_coarse_steps_of_the_converter_are_not_a_flat_channel():
    x, detector = noise(2, 4, sigma=2), AdaptiveThreshold(4, RATE)
    add_spike(x, RATE, 0, 30)
    assert_near(detector.update(np.round(x).astype(np.int16)).sample, [RATE])
    assert not detector.faults.any()


def troughs(samples, sizes, width_ms, rate=RATE):
    """Gaussian troughs, `width_ms` wide at half their height, in noise of 1."""
    x, offsets = noise(samples[-1] / rate + 0.05, 1, rate, sigma=1), np.arange(-rate // 200, rate // 200)
    for sample, size in zip(samples, np.resize(sizes, len(samples)), strict=True):
        x[sample + offsets, 0] -= size * 0.5 ** ((2000 * offsets / rate / width_ms) ** 2)
    return x


@pytest.mark.parametrize("rate", [10_000, 25_000, 40_000])
@pytest.mark.parametrize("width_ms", [0.1, 0.3, 0.7])
@pytest.mark.parametrize("highpass_hz", [250, 120])
def test_the_tail_of_a_large_spike_is_not_a_second_one(rate, width_ms, highpass_hz):
    samples = np.arange(4, 44) * rate // 40
    x = troughs(samples, [20, 40, 100], width_ms, rate)
    assert_near(
        run(AdaptiveThreshold(1, rate, highpass_hz=highpass_hz), x).sample, samples, 3 * rate / 10_000
    )


def test_small_wide_spikes_are_found():
    samples = np.arange(4, 104) * 750
    assert 90 <= len(run(AdaptiveThreshold(1, RATE), troughs(samples, 8, 0.7))) <= 100


@pytest.mark.parametrize("interval_ms", [2, 3])
def test_a_burst_of_falling_size_is_found_whole(interval_ms):
    samples = (np.arange(2, 22)[:, None] * 1500 + np.arange(4) * 30 * interval_ms).ravel()
    assert_near(run(AdaptiveThreshold(1, RATE), troughs(samples, [40, 28, 20, 14], 0.3)).sample, samples)
