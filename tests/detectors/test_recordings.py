"""Public recordings, against known counts and plain offline computations."""

import tomllib

import numpy as np
import pyedflib
import pytest
from neo.rawio import AxonRawIO
from scipy import signal

from synchroscope.detectors import DETECTORS, AdaptiveThreshold, Extremum, SharedSpikes, ZeroCrossing
from tests.detectors.signals import run
from tests.support import ROOT, data


def shipped(name, n_channels, rate, **options):
    table = tomllib.loads((ROOT / "configs" / name).read_text())["detector"]
    return DETECTORS[table.pop("kind")](n_channels, rate, **table, **options)


def test_the_locust_tetrode_gives_its_known_counts_and_suggests_a_group():
    x = np.fromfile(data("locust-tetrode") / "locust_trial_01.raw", "<i2").reshape(-1, 4)
    spikes = run(AdaptiveThreshold(4, 15_000), x)
    assert np.bincount(spikes.channel) == pytest.approx([390, 366, 326, 7], rel=0.2, abs=10)
    assert not len(spikes.artifacts)
    shared = SharedSpikes(4, 15_000)
    shared.update(spikes.sample, spikes.train)
    assert shared.suggested_groups() == [[0, 1, 2]]  # The fourth wire has hardly any spikes.


@pytest.mark.parametrize(("name", "count"), [("17o05027_ic_ramp.abf", 15), ("171116sh_0018.abf", 117)])
def test_every_action_potential_is_found_on_its_peak(name, count):
    reader = AxonRawIO(str(data("abf-intracellular") / name))
    reader.parse_header()
    uv_per_unit, total = 1000 * reader.header["signal_channels"]["gain"][0], 0
    for sweep in range(reader.segment_count(0)):
        x = reader.get_analogsignal_chunk(seg_index=sweep, stream_index=0)[:, :1]
        spikes = run(shipped("intracellular.toml", 1, 20_000, uv_per_unit=uv_per_unit), x, [20])
        peaks, _ = signal.find_peaks(x[:, 0] * uv_per_unit, height=-20_000, prominence=10_000, distance=20)
        np.testing.assert_array_equal(x[spikes.sample], x[peaks])
        assert not len(spikes.artifacts)
        total += len(spikes)
    assert total == count


@pytest.fixture(scope="module")
def eeg():
    """The recording in microvolts, and the same after scipy's band-pass."""
    with pyedflib.EdfReader(str(data("eeg-edf") / "Subject00_1.edf")) as reader:
        x = np.column_stack([reader.readSignal(channel) for channel in range(20)])
    x = x[: 180 * 500]  # The file ends in padding.
    sos = np.vstack(
        [signal.butter(2, hz, side, fs=500, output="sos") for hz, side in [(1, "high"), (40, "low")]]
    )
    return x, signal.sosfilt(sos, x - x[0], axis=0)


def events(spikes, shape):
    found = np.zeros(shape, bool)
    found[spikes.sample, spikes.channel] = True
    return found


@pytest.mark.parametrize(("direction", "steps"), [("up", [1]), ("down", [-1]), ("both", [1, -1])])
def test_zero_crossings_match_an_offline_computation(eeg, direction, steps):
    x, y = eeg
    expected = np.isin(np.diff((y >= 0).astype(int), axis=0, prepend=1), steps)
    found = events(run(ZeroCrossing(20, 500, direction=direction), x), x.shape)
    clear = (np.abs(y) > 1e-3) & (np.abs(np.roll(y, 1, axis=0)) > 1e-3)  # Not a matter of rounding.
    clear[:400] = False  # The warm-up.
    assert expected[clear].sum() > 0.99 * expected.sum() > 10_000
    np.testing.assert_array_equal(found[clear], expected[clear])


@pytest.mark.slow
@pytest.mark.parametrize(("sign", "flip"), [("positive", 1), ("negative", -1)])
def test_extrema_match_an_offline_computation(eeg, sign, flip):
    x, y = eeg[0], flip * eeg[1]
    level, moments = np.full(y.shape, np.inf), np.zeros((2, 20))
    for age, block in enumerate(y.reshape(-1, 10, 20), start=1):
        moments += (np.mean([block, block**2], axis=1) - moments) / min(age, 500)
        if age >= 40:
            level[10 * age : 10 * age + 10] = moments[0] + np.sqrt(moments[1] - moments[0] ** 2)
    margin = np.minimum.reduce([y - level, y - np.roll(y, 1, axis=0), y - np.roll(y, -1, axis=0)])
    margin[-1] = -1
    found, clear = events(run(Extremum(20, 500, sign=sign), x), x.shape), np.abs(margin) > 1e-3
    assert found[clear].sum() > 0.99 * found.sum() > 10_000
    np.testing.assert_array_equal(found[clear], margin[clear] > 0)


def test_the_shipped_eeg_config_finds_events_on_every_channel(eeg):
    spikes = run(shipped("eeg.toml", 20, 500), eeg[0])
    assert np.bincount(spikes.channel, minlength=20).min() > 180
