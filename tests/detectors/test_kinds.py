"""What each kind of detector finds."""

import numpy as np
import pytest

from synchroscope.detectors import (
    ActionPotential,
    AdaptiveThreshold,
    ChannelState,
    EnergyOperator,
    StaticThreshold,
    ZeroCrossing,
)
from tests.detectors.signals import RATE, add_spike, assert_near, noise, run

SPIKE_KINDS = [AdaptiveThreshold, StaticThreshold, EnergyOperator]


@pytest.mark.parametrize("kind", SPIKE_KINDS)
@pytest.mark.parametrize("rate", [10_000, 20_000, 30_000, 50_000])
@pytest.mark.parametrize(("sign", "flip"), [("negative", 1), ("positive", -1), ("both", 1), ("both", -1)])
def test_a_biphasic_spike_of_any_size_is_one_event_on_its_peak(kind, rate, sign, flip):
    x = noise(0.3, 1, rate)
    samples = np.arange(2, 6) * rate // 20
    for sample, size in zip(samples, [150, 300, 1000, 3000], strict=True):
        add_spike(x, sample, 0, size, rate, rebound=0.5)
    spikes = run(kind(1, rate, sign=sign), flip * x)
    assert_near(spikes.sample, samples, tolerance=rate // 10_000)
    assert (flip * spikes.amplitude < 0).all()


def test_a_trough_at_any_place_around_a_chunk_border_is_the_same_spike():
    x = noise(0.15, 1)
    add_spike(x, 3000, 0)
    expected = run(AdaptiveThreshold(1, RATE, waveforms=True), x)
    assert len(expected) == 1
    for border in range(2970, 3045):
        spikes = run(AdaptiveThreshold(1, RATE, waveforms=True), x, [border])
        assert spikes.sample == expected.sample
        np.testing.assert_array_equal(spikes.waveform, expected.waveform)


def test_a_spike_just_before_the_end_comes_with_the_finish():
    x, detector = noise(0.15, 1), AdaptiveThreshold(1, RATE)
    add_spike(x, 3000, 0)
    assert len(detector.update(x[:3004])) == 0
    assert_near(detector.finish().sample, [3000])


def test_overlapping_spikes_come_in_order():
    x = noise(0.15, 3)
    for sample, channel in (2996, 2), (3004, 0), (3012, 1):
        add_spike(x, sample, channel)
    assert run(AdaptiveThreshold(3, RATE), x, [3000]).channel.tolist() == [2, 0, 1]


def test_dead_time_is_per_train():
    x = noise(0.15, 2)
    for sample, channel in (3000, 0), (3030, 1), (3060, 0), (3120, 0):
        add_spike(x, sample, channel)
    assert_near(run(AdaptiveThreshold(2, RATE), x).sample, [3000, 3030, 3060, 3120])
    assert_near(run(AdaptiveThreshold(2, RATE, dead_time_s=0.003), x).sample, [3000, 3030, 3120])


def test_a_noisy_or_saturated_wire_does_not_silence_its_group():
    x = noise(0.15, 3) * [1, 30, 1]
    x[2995:, 2] = -32768
    add_spike(x, 3000, 0, 150)
    assert run(AdaptiveThreshold(3, RATE, groups=[[0, 1, 2]]), x).channel.tolist() == [0]


def test_saturation_is_recognised_at_any_level_and_brief_clipping_is_not():
    x, detector = noise(0.2, 2), AdaptiveThreshold(2, RATE)
    add_spike(x, 3000, 0, 2500)
    x[4000:, 1] = -2048
    spikes = detector.update(x.clip(-2048, 2047) * 0.195)
    assert_near(spikes.sample, [3000])
    assert detector.flags.tolist() == [ChannelState.OK, ChannelState.SATURATED]


def test_positions_make_groups_and_a_cell_on_a_border_fires_once():
    detector = AdaptiveThreshold(
        8, RATE, positions_um=[[0, 20 * i] for i in range(8)], radius_um=45, exclude=[7]
    )
    assert detector.train_channels == [[0, 1, 2], [3, 4, 5], [6]]
    x = noise(0.15, 8)
    add_spike(x, 3000, [1, 2, 3, 4, 6], [100, 200, 300, 150, 200])
    assert sorted(run(detector, x).channel) == [3, 6]


def test_the_most_channels_work():
    x = np.tile(noise(0.07, 16, 10_000), 1024).astype(np.float32)
    add_spike(x, 600, 16_383, rate=10_000)
    assert run(AdaptiveThreshold(16_384, 10_000, waveforms=True), x).train.tolist() == [16_383]


@pytest.mark.parametrize(
    ("options", "found"),
    [
        ({}, [1, 2, 3, 4]),
        ({"max_amplitude_uv": 200.0}, [1, 3, 4]),
        ({"min_width_s": 0.0005}, [1, 2, 4]),
        ({"max_width_s": 0.0005}, [1, 2, 3]),
        ({"min_width_s": 0.0005, "max_width_s": 0.0005, "max_amplitude_uv": 200.0}, [1]),
    ],
)
def test_a_static_window_limits_size_and_width(options, found):
    x = np.zeros((3000, 1))
    for i, (size, width) in enumerate([(40, 15), (100, 15), (300, 15), (100, 14), (100, 16)]):
        x[300 * i + 300 :][:width] = -size
    detector = StaticThreshold(1, RATE, 50.0, highpass_hz=0, lowpass_hz=0, **options)
    assert (run(detector, x).sample // 300 - 1).tolist() == found
    assert detector.levels(0) == pytest.approx((-50, np.nan), nan_ok=True)


def test_the_energy_operator_follows_its_formula():
    x, detector = noise(1, 1), EnergyOperator(1, RATE)
    samples = np.arange(3000, RATE - 300, 300)
    for sample, size in zip(samples, np.linspace(15, 70, len(samples)), strict=True):
        add_spike(x, sample, 0, size, rebound=0)
    detector.tap([0])
    found = run(detector, x).sample
    y = detector.take_traces()[1][:, 0]
    psi = y**2 - np.roll(y, 3) * np.roll(y, -3)
    energy = np.convolve(psi, np.bartlett(9) / 4, "same") / detector.noise[0] ** 2
    peak = energy[samples - 6 + y[samples[:, None] + np.arange(-6, 7)].argmin(axis=1)]
    is_found = np.abs(samples[:, None] - found).min(axis=1) <= 6
    assert 20 < is_found.sum() < 70
    assert is_found[peak > 1.15 * detector.threshold].all()
    assert (energy[found] > detector.threshold / 1.15).all()


def test_a_long_noisy_action_potential_is_one_spike():
    t = np.arange(20_000)
    mv = noise(1, 2, 20_000, sigma=1.0) - 65
    mv += (95 * np.exp(-0.5 * ((t - 5000) / 8) ** 2) + 70 * np.exp(-0.5 * ((t - 12_000) / 300) ** 2))[:, None]
    spikes = run(ActionPotential(2, 20_000, uv_per_unit=1000), mv)
    assert np.bincount(spikes.channel).tolist() == [2, 2]  # Together on all channels, and still no artifact.
    assert_near(spikes.sample[:2], [5000, 5000])
    assert_near(spikes.amplitude[:2], [30_000, 30_000], tolerance=3000)


def test_a_flood_of_events_in_one_chunk_loses_none():
    x = np.abs(noise(4, 40, 500)) * np.where(np.arange(2000) % 2, 1, -1)[:, None]
    options = {"direction": "both", "highpass_hz": 0, "lowpass_hz": 0, "waveforms": True}
    spikes = run(ZeroCrossing(40, 500, **options), x)
    np.testing.assert_array_equal(spikes.sample, np.repeat(np.arange(400, 2000), 40))
    np.testing.assert_allclose(spikes.waveform[:, 0, 8], x[400:].ravel(), atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "options", "named"),
    [
        (AdaptiveThreshold, {"n_channels": 0}, "n_channels"),
        (AdaptiveThreshold, {"n_channels": 10**9}, "16384"),
        (AdaptiveThreshold, {"sample_rate_hz": 500}, "sample_rate_hz"),
        (AdaptiveThreshold, {"sample_rate_hz": np.nan}, "sample_rate_hz"),
        (AdaptiveThreshold, {"threshold": -5}, "threshold must be above 0"),
        (AdaptiveThreshold, {"artifact_threshold": 5}, "artifact_threshold"),
        (AdaptiveThreshold, {"artifact_threshold": 4}, "artifact_threshold"),
        (EnergyOperator, {"artifact_threshold": 4}, "artifact_threshold"),
        (AdaptiveThreshold, {"sign": "neg"}, "'negative'"),
        (AdaptiveThreshold, {"noise": "mad"}, "'median'"),
        (AdaptiveThreshold, {"reference": "car"}, "'average'"),
        (AdaptiveThreshold, {"reference": "median", "exclude": [0, 1]}, "at least 3 channels"),
        (AdaptiveThreshold, {"highpass_hz": 0}, "needs a high-pass"),
        (AdaptiveThreshold, {"highpass_hz": 5000}, "below lowpass_hz"),
        (AdaptiveThreshold, {"lowpass_hz": 15_000}, "lowpass_hz"),
        (AdaptiveThreshold, {"filter_order": 4}, "filter_order"),
        (AdaptiveThreshold, {"dead_time_s": -1}, "dead_time_s"),
        (AdaptiveThreshold, {"uv_per_unit": 0}, "uv_per_unit"),
        (AdaptiveThreshold, {"groups": [0, 1]}, "list of channels"),
        (AdaptiveThreshold, {"groups": [[0, 4]]}, "from 0 to 3"),
        (AdaptiveThreshold, {"groups": [[0, 1], [1]]}, "channel 1 is in groups twice"),
        (AdaptiveThreshold, {"groups": [[]]}, "empty group"),
        (AdaptiveThreshold, {"exclude": range(4)}, "every channel"),
        (AdaptiveThreshold, {"positions_um": [[0, 0], [1]]}, "positions_um"),
        (AdaptiveThreshold, {"positions_um": [[0]] * 4, "groups": [[0]]}, "not both"),
        (AdaptiveThreshold, {"n_channels": 5000, "positions_um": [[0]] * 5000}, "radius_um"),
        (StaticThreshold, {"max_amplitude_uv": 50}, "below max_amplitude_uv"),
        (StaticThreshold, {"min_width_s": 0.001, "max_width_s": 0.0005}, "max_width_s"),
        (ZeroCrossing, {"direction": "left"}, "'up'"),
    ],
)
def test_a_bad_option_is_refused_by_name(kind, options, named):
    with pytest.raises(ValueError, match=named) as error:
        kind(**{"n_channels": 4, "sample_rate_hz": RATE} | options)
    assert "\n" not in str(error.value)
