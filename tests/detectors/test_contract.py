"""What every detector promises."""

import inspect
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from typing import get_type_hints

import msgspec
import numpy as np
import pytest
from numba.core.event import install_recorder

from synchroscope.detectors import DETECTORS, ChannelState
from tests.detectors.signals import CASES, assert_same, join, run


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def troubled(case, n_channels):
    """A recording with a glitch, saturation on one and on all channels, a NaN and a dropout."""
    x = case.signal(n_channels).astype(np.float32)
    step = len(x) // 20
    x[5 * step : 5 * step + case.rate // 1000 + 1] += 20_000
    x[8 * step : 9 * step, 1] = -32768
    x[10 * step, 2] = np.nan
    x[12 * step : 13 * step] = 32767
    x[15 * step : 16 * step, 3] = 0
    return x


def test_every_kind_has_a_case():
    assert {case.kind for case in CASES.values()} == set(DETECTORS)


@pytest.mark.slow
@pytest.mark.parametrize("n_channels", [5, 35])
def test_any_chunking_gives_the_same_output(case, n_channels):
    x = troubled(case, n_channels)
    options = {"groups": [[4, 0]], "waveforms": True}
    if n_channels > 5 and case.kind != "intracellular":
        options["reference"] = "median" if case.is_eeg else "average"
    whole = case.make(n_channels, **options)
    expected = run(whole, x)
    assert len(expected) > 10
    assert len(expected.artifacts)
    for sizes in [1], [7], [300], [0, 31, 1, 1000, 64]:
        detector = case.make(n_channels, **options)
        assert_same(run(detector, x, sizes), expected)
        np.testing.assert_array_equal(detector.noise, whole.noise)


@pytest.mark.slow
@pytest.mark.parametrize("waveforms", [False, True])
def test_the_watermark_is_true_and_the_delay_short(case, waveforms):
    x, detector = troubled(case, 5), case.make(waveforms=waveforms)
    parts = [detector.update(x[i : i + 1]) for i in range(len(x))]
    until, announced = 0, set()
    for newest, part in enumerate(parts):
        assert until <= part.until_sample <= newest + 1
        if len(part):
            assert until <= part.sample[0] <= part.sample[-1] <= part.until_sample
            assert newest - part.sample[0] == detector.delay_samples
        starts = {*part.artifacts[:, 0].tolist(), part.artifact_since} - {-1}
        assert all(start >= until for start in starts - announced)
        until, announced = part.until_sample, announced | starts
    assert detector.delay_samples / case.rate <= (0.016 if case.is_eeg else 0.0015)

    spikes = join([*parts, detector.finish()])
    assert spikes.until_sample == len(x)
    assert (np.diff(spikes.sample * detector.n_trains + spikes.train) > 0).all()
    assert (np.diff(spikes.artifacts.ravel()) >= 0).all()
    assert not any(
        ((spikes.sample >= start) & (spikes.sample < end)).any() for start, end in spikes.artifacts
    )


def test_waveforms_are_the_tapped_trace_and_change_no_spike(case):
    x, groups = case.signal(), [[3, 1]]
    detector = case.make(groups=groups, waveforms=True)
    detector.tap(range(5))
    parts, traces = [], []
    for chunk in np.array_split(x, 40):
        parts.append(detector.update(chunk))
        first, trace = detector.take_traces()
        assert first == sum(map(len, traces))
        traces.append(trace)
    spikes, plain = join([*parts, detector.finish()]), run(case.make(groups=groups), x)
    assert plain.waveform is None
    assert_same(spikes, plain, ["sample", "channel", "train", "amplitude"])

    trace, width = np.concatenate(traces), spikes.waveform.shape[2]
    np.testing.assert_array_equal(trace[spikes.sample, spikes.channel], spikes.amplitude)
    padded = np.pad(trace, ((detector.peak_index, width), (0, 0)))
    for sample, train, waveform in zip(spikes.sample, spikes.train, spikes.waveform, strict=True):
        channels = detector.train_channels[train]
        np.testing.assert_array_equal(waveform[: len(channels)], padded[sample : sample + width, channels].T)
        assert not waveform[len(channels) :].any()


def test_dtype_offset_and_memory_layout_do_not_matter(case):
    x = case.signal()
    expected = run(case.make(), x)
    forms = [
        (x.astype(np.int32) + 32768).astype(np.uint16),
        x.astype(np.float32),
        x.astype(np.float64),
        np.asfortranarray(x),
        np.repeat(x, 2, axis=1)[:, ::2],
        np.frombuffer(b"\0" + x.tobytes(), np.int16, offset=1).reshape(x.shape),
    ]
    if case.kind != "intracellular":  # Its level is absolute.
        forms += [x + np.int16(2048), (x + 2048).astype(np.uint16)]
    with install_recorder("numba:compile") as compiled:
        for form in forms:
            assert_same(run(case.make(), form, [300]), expected)
    assert not compiled.buffer
    assert case.is_eeg or expected.sample[0] > len(x) // 5


@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_scale_does_not_matter(case, scale):
    x = case.signal()
    expected = run(case.make(), x)
    uv_per_unit = case.options.get("uv_per_unit", 1.0) / scale
    spikes = run(case.make(uv_per_unit=uv_per_unit), x * scale)
    assert_same(spikes, expected, ["sample", "channel"])
    np.testing.assert_allclose(spikes.amplitude, expected.amplitude, rtol=1e-4, atol=1e-3)
    if case.kind not in ("static", "intracellular"):
        assert_same(run(case.make(), (x * scale).astype(np.float32)), expected, ["sample", "channel"])


@pytest.mark.parametrize("dead", ["zeros", "constant", "last bit"])
def test_a_dead_channel_is_flagged_and_recovers(case, dead):
    x = np.concatenate([case.signal(), case.signal(seed=1)])
    expected, half = run(case.make(), x), len(x) // 2
    last_bit = np.random.default_rng(0).choice([0, 1, -1], half, p=[0.7, 0.15, 0.15])
    x[:half, 2] = {"zeros": 0, "constant": 700, "last bit": last_bit}[dead]
    detector = case.make()
    early = detector.update(x[:half])
    if (case.kind, dead) != ("intracellular", "last bit"):  # That can be a quiet resting potential.
        assert detector.flags.tolist() == [0, 0, ChannelState.FLAT, 0, 0]
    assert 2 not in early.channel

    spikes = join([early, run(detector, x[half:])])
    assert not detector.flags.any()
    np.testing.assert_array_equal(spikes.sample[spikes.channel != 2], expected.sample[expected.channel != 2])
    late, wanted = (s.sample[(s.channel == 2) & (s.sample > 1.3 * half)] for s in (spikes, expected))
    assert len(wanted) > 5
    assert len(np.setxor1d(late, wanted)) <= 0.05 * len(wanted)


@pytest.mark.parametrize(
    ("value", "seconds", "state"),
    [
        (-32768, 0.05, ChannelState.SATURATED),
        (32767, 0.05, ChannelState.SATURATED),
        (np.nan, 0, ChannelState.NON_FINITE),
        (-np.inf, 0.05, ChannelState.NON_FINITE),
        (1e300, 0, ChannelState.NON_FINITE),
    ],
)
def test_a_fault_is_one_flagged_stretch_without_spikes(case, value, seconds, state):
    x = case.signal().astype(np.float64)
    expected = run(case.make(), x)
    start = len(x) // 2 - 3
    end = start + max(round(seconds * case.rate), 1)
    x[start:end, 1] = value
    detector, parts, flags = case.make(), [], set()
    for i in range(0, len(x), 10):
        parts.append(detector.update(x[i : i + 10]))
        flags.add(detector.flags[1])
    assert flags == {ChannelState.OK, state}
    assert detector.faults.tolist() == [0, 1, 0, 0, 0]
    assert not detector.flags.any()

    spikes = join([*parts, detector.finish()])
    own, clean = spikes.sample[spikes.channel == 1], expected.sample[expected.channel == 1]
    assert not len(spikes.artifacts)
    assert not ((own >= start) & (own < end)).any()
    if not case.is_eeg:
        assert set(own) <= set(clean)
    np.testing.assert_array_equal(own[-3:], clean[-3:])
    np.testing.assert_array_equal(spikes.sample[spikes.channel != 1], expected.sample[expected.channel != 1])


def test_saturation_of_all_channels_is_an_artifact_until_the_finish(case):
    x, detector = case.signal(), case.make()
    x[len(x) // 2 :] = 32767
    spikes = detector.update(x)
    assert spikes.artifact_since == pytest.approx(len(x) // 2, abs=0.02 * case.rate)
    assert spikes.sample.max() < len(x) // 2
    last = detector.finish()
    assert (last.artifacts.tolist(), last.artifact_since) == ([[spikes.artifact_since, len(x)]], -1)


def test_groups_and_exclusions_make_the_trains(case):
    x = case.signal()
    x[:, 0] = x[:, 3]
    detector = case.make(groups=[[3, 0, 4]], exclude=[4, 1])
    assert (detector.n_trains, detector.train_channels) == (2, [[3, 0], [2]])
    spikes, alone = run(detector, x), run(case.make(exclude=[1, 3, 4]), x)
    assert_same(spikes, alone)  # The same event twice is one, on the lower channel.
    assert set(spikes.channel) == {0, 2}
    assert detector.flags.tolist() == [0, ChannelState.EXCLUDED, 0, 0, ChannelState.EXCLUDED]


def test_a_new_threshold_holds_from_the_next_sample(case):
    x = case.signal()
    expected = run(case.make(), x)
    kept = expected.sample[len(expected) // 2]
    detector = case.make(artifacts=False)
    cut = kept + (5 if case.kind == "energy" else 1)  # A sample's energy is complete two lags later.
    early = detector.update(x[:cut])
    detector.threshold = level = 1e6 if case.kind == "energy" else 800.0
    assert detector.threshold == level
    spikes = join([early, run(detector, x[cut:])])
    np.testing.assert_array_equal(spikes.sample, expected.sample[expected.sample <= kept])


def test_a_refused_call_changes_nothing(case):
    x, detector = case.signal(), case.make()
    first, threshold = detector.update(x[:1000]), detector.threshold
    for bad in x[:, :4], x[:, 0], x[None], x.astype(np.int64), x.astype(">i2"), "text", None:
        with pytest.raises(ValueError, match="a chunk must"):
            detector.update(bad)
    for bad in np.nan, np.inf, "5", None, True:
        with pytest.raises(ValueError, match="threshold"):
            detector.threshold = bad
    for bad in [5], [-1], [0] * 9:
        with pytest.raises(ValueError, match="tap"):
            detector.tap(bad)
    assert detector.threshold == threshold
    assert_same(join([first, run(detector, x[1000:])]), run(case.make(), x))
    with pytest.raises(ValueError, match="has finished"):
        detector.update(x)
    again = detector.finish()
    assert (len(again), again.until_sample) == (0, len(x))


def test_no_input_gives_no_spikes(case):
    spikes = run(case.make(waveforms=True), np.empty((0, 5), np.int16), [0])
    assert (len(spikes), spikes.until_sample, spikes.waveform.shape[:2]) == (0, 0, (0, 1))


def test_memory_is_bounded(case):
    x, detector = case.signal(), case.make(waveforms=True)
    detector.tap([0])
    tracemalloc.start()
    try:
        for _ in range(50):
            detector.update(x)
        assert tracemalloc.get_traced_memory()[0] < 100_000
    finally:
        tracemalloc.stop()
    first, trace = detector.take_traces()
    assert (first, trace.shape) == (50 * len(x) - case.rate, (case.rate, 1))


def test_two_threads_do_not_disturb_each_other(case):
    x = case.signal()
    with ThreadPoolExecutor(2) as pool:
        for spikes in pool.map(lambda _: run(case.make(), x, [100]), range(4)):
            assert_same(spikes, run(case.make(), x))


def test_every_option_can_come_from_a_config_file(case):
    kind = DETECTORS[case.kind]
    hints = get_type_hints(kind.__init__)
    options = list(inspect.signature(kind).parameters.values())[2:]
    defaults = {option.name: msgspec.convert(option.default, hints[option.name]) for option in options}
    x = case.signal()
    assert_same(run(kind(5, case.rate, **defaults), x), run(kind(5, case.rate), x))
