import zlib

import numpy as np
import pytest

from synchroscope.stream import Simulator, UserError
from synchroscope.stream._core.items import Probe
from synchroscope.stream.sources._played.playback import SimulatorSource

RATE = 30_000


def microvolts(simulator, duration_s):
    chunk = next(simulator.chunks(duration_s, duration_s))
    return chunk.samples * chunk.uv_per_unit


@pytest.mark.parametrize(
    ("story", "checksum"), [("paper", 138730015), ("volleys", 645647587), ("poisson", 3668461854)]
)
def test_the_released_stories_keep_their_spikes(story, checksum):
    assert zlib.crc32(np.stack(Simulator(6, story=story, seed=3).spikes(0, 20 * RATE)).tobytes()) == checksum


def test_an_unknown_story_names_the_nearest():
    with pytest.raises(UserError, match="did you mean bursts"):
        Simulator(story="burst")


def test_shared_noise_takes_the_place_of_the_volleys():
    simulator = Simulator(4, 10_000, story="shared_noise", rate_hz=0)
    seconds = np.unique(simulator.spikes(0, 160_000)[0] // 10_000)
    assert seconds.tolist() == [0, 1, 2, 13, 14, 15]
    slopes = np.diff(microvolts(simulator, 3.6), axis=0)
    assert np.corrcoef(slopes[34_000:34_790].T).min() > 0.95
    assert abs(np.corrcoef(slopes[34_810:35_990].T)[0, 1]) < 0.1


def test_a_stimulus_evokes_a_volley_in_the_samples_and_the_truth():
    source = SimulatorSource(8, story="evoked", rate_hz=0, chunk_s=0.4, speed=0)
    source.stimulate({"name": "volley", "time_s": 0.098, "decided_s": 0.1, "value": 1, "sent_unix_s": 0})
    (chunk,) = source.read(1.0)
    troughs = (chunk.samples[10:] - chunk.samples[:-10]).argmin(axis=0) / RATE
    np.testing.assert_allclose(troughs, 0.232, atol=0.004)


def test_a_late_stimulus_is_answered_in_samples_still_to_come():
    simulator = Simulator(8, story="evoked", rate_hz=0)
    next(simulator.chunks(0.3))
    simulator.stimulate(0.0)
    simulator.stimulate(0.001)
    samples, channels = simulator.spikes(0, round(0.4 * RATE))
    assert sorted(channels) == list(range(8))
    assert samples.min() > 0.3 * RATE


def test_other_stories_ignore_stimuli():
    simulator = Simulator(8, story="poisson", rate_hz=0)
    simulator.stimulate(0.1)
    assert not len(simulator.spikes(0, RATE)[0])


def test_bursting_cells_have_short_intervals_and_unequal_rates():
    samples, channels = Simulator(50, story="bursts").spikes(0, 64 * RATE)
    counts = np.bincount(channels)
    assert counts.max() > 8 * counts.min()
    intervals_s = np.concatenate([np.diff(samples[channels == c]) for c in range(50)]) / RATE
    assert 0.5 < (intervals_s < 0.0125).mean() < 0.7


def test_the_wave_keeps_its_stated_delays_and_the_areas_also_fire_alone():
    simulator = Simulator(10, story="wave", rate_hz=0)
    samples, channels = simulator.spikes(0, round(0.3 * RATE))
    np.testing.assert_allclose(samples / RATE - 0.2, simulator.wave_delays_s[channels], atol=0.0004)
    assert sorted(channels[:5]) == [0, 1, 2, 3, 4] != channels[:5].tolist()
    assert sorted(simulator.spikes(round(0.7 * RATE), RATE)[1]) == [0, 1, 2, 3, 4]
    assert sorted(simulator.spikes(round(1.7 * RATE), 2 * RATE)[1]) == [5, 6, 7, 8, 9]


def test_a_cell_on_the_probe_is_seen_on_several_channels():
    (probe,) = SimulatorSource(32, story="probe", speed=0).read(1.0)
    assert isinstance(probe, Probe)
    assert probe.positions_um.shape == (32, 2)
    simulator = Simulator(32, story="probe", rate_hz=20)
    voltage = microvolts(simulator, 2.0)
    samples, units = simulator.unit_spikes(30, 59_000)
    assert np.unique(units).tolist() == list(range(16))
    depths = (voltage[samples[units == 8] - 20] - voltage[samples[units == 8]]).mean(axis=0)
    assert depths.argmax() == simulator.spikes(30, 59_000)[1][units == 8][0]
    assert 4 <= (depths > 50).sum() <= 16
