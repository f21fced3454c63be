import threading
import zlib
from contextlib import closing

import numpy as np
import pytest

from synchroscope._cli import rig
from synchroscope.stream import Simulator, UserError, load_config
from synchroscope.stream._core.items import End, Events, Probe, Signal, Voltage
from synchroscope.stream.sources._kinds import open_source
from synchroscope.stream.sources._played.playback import SimulatorSource
from tests.stream.sources.plugins import only, read_until
from tests.support import free_address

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


def test_the_evoked_story_keeps_its_answers():
    simulator = Simulator(6, story="evoked", seed=3)
    for time_s in np.arange(0.2, 18, 0.37):
        simulator.stimulate(time_s)
        simulator.stimulate(time_s + 0.004)
    assert zlib.crc32(np.stack(simulator.spikes(0, 20 * RATE)).tobytes()) == 340742169


def test_the_hippocampus_bursts_at_rest_and_follows_theta_while_it_runs():
    times_s = Simulator(40, story="hippocampus").spikes(0, 32 * RATE)[0] / RATE
    runs = (times_s > 24) & (times_s < 31)
    at_rest, running = (abs(np.exp(2j * np.pi * 8 * times_s[own]).mean()) for own in (~runs, runs))
    assert running > 0.4 > at_rest
    counts = np.histogram(times_s, np.arange(0, 24, 0.1))[0]
    assert np.median(counts) < 8
    assert 20 <= (counts > 35).sum() <= 40


@pytest.mark.parametrize("chunk_s", [0.033, 4.0])
def test_each_edge_and_speed_comes_once_and_just_ahead_of_its_voltage(chunk_s):
    edges, speeds, waiting = [], [], []
    for item in Simulator(1, 5000, story="hippocampus").items(chunk_s, 33):
        if isinstance(item, Voltage):
            assert all(0 <= round(own * 5000) - item.first_sample < len(item.samples) for own in waiting)
            waiting = []
            continue
        waiting += item.time_s.tolist()
        if isinstance(item, Events):
            edges += zip(item.time_s, item.line, item.state, strict=True)
        elif isinstance(item, Signal) and item.name == "speed":
            speeds += zip(item.time_s, item.value, strict=True)
    assert edges == [(0, 3, 0), (16, 3, 0), (24, 3, 1), (31, 3, 0), (32, 3, 0)]
    times_s, values = np.transpose(speeds)
    np.testing.assert_allclose(times_s, np.arange(1650) / 50)
    assert (
        values[(times_s < 23.8) | (times_s > 31.2)].max()
        < 4
        < values[(times_s > 24.1) & (times_s < 30.9)].min()
    )


def test_the_line_and_the_speed_cross_a_socket(monkeypatch):
    stop, address = threading.Event(), free_address()
    monkeypatch.setattr(rig, "stop_event", lambda _: stop)
    settings = {"n_channels": 1, "sample_rate_hz": 5000, "story": "hippocampus"}
    player = threading.Thread(
        target=rig.play_simulator, args=(settings, 25, rig.RigOptions("zmq", address, 0, 1.0), True, None)
    )
    player.start()
    try:
        with closing(open_source(load_config({"source": {"address": address}}).source)) as source:
            items = read_until(source, lambda items: only(End, items))
    finally:
        stop.set()
        player.join()
    assert [(own.time_s[0], own.state[0]) for own in only(Events, items)] == [(0, 0), (16, 0), (24, 1)]
    sent = only(Signal, list(Simulator(**settings).items(25, 25)))
    received = np.concatenate([own.value for own in only(Signal, items)])
    assert received.tolist() == np.concatenate([own.value for own in sent]).tolist()
    assert len(received) == 1250


def test_a_stimulus_silences_the_hippocampus_for_a_while_and_changes_nothing_else():
    free, stimulated = (Simulator(20, story="hippocampus", firing_rate_hz=100) for _ in range(2))
    stimulated.stimulate(1.0)
    before, after = (set(zip(*own.spikes(0, 2 * RATE), strict=True)) for own in (free, stimulated))
    lost_s = np.array([sample for sample, _ in before - after]) / RATE
    assert after < before
    assert 1.015 <= lost_s.min() < 1.115 < lost_s.max() < 1.215
    assert not len(stimulated.spikes(round(1.015 * RATE), round(1.115 * RATE))[0])
    pieces = [stimulated.spikes(first, first + 300)[0] for first in range(0, 2 * RATE, 300)]
    assert np.concatenate(pieces).tolist() == sorted(sample for sample, _ in after)


def test_the_culture_drifts_and_each_stimulus_evokes_a_spike_in_half_of_the_cells():
    simulator = Simulator(20, story="culture")
    samples = simulator.spikes(0, 640 * RATE)[0]
    rates_hz = np.bincount(samples // (32 * RATE)) / 32 / 20
    assert rates_hz.mean() == pytest.approx(5, rel=0.1)
    assert rates_hz.max() > 1.4 * rates_hz.min()
    for time_s in np.arange(1, 11, 0.1):
        simulator.stimulate(time_s)
    n_evoked = len(simulator.spikes(0, 12 * RATE)[0]) - (samples < 12 * RATE).sum()
    assert n_evoked / 100 / 20 == pytest.approx(0.5, abs=0.05)


def test_the_wells_of_a_plate_burst_at_their_own_times():
    samples, channels = Simulator(96, story="plate").spikes(0, 32 * RATE)
    counts = np.histogram2d(channels // 16, samples, [np.arange(7), np.arange(641) * 1500])[0]
    assert counts[5].sum() == 0 < counts[2].sum() < 50
    bursting = counts[[0, 1, 3, 4]]
    assert ((bursting > 20).sum(axis=1) >= 4).all()
    assert (np.corrcoef(bursting)[np.triu_indices(4, 1)] < 0.3).all()


def test_a_stimulus_reaches_only_the_well_that_the_trigger_names():
    source = SimulatorSource(48, story="plate", channels_per_well=8, columns=3)
    before = set(zip(*source._simulator.spikes(0, RATE), strict=True))
    trigger = {"name": "burst", "time_s": 0.5, "decided_s": 0.5, "value": 1, "sent_unix_s": 0}
    for well in "A2", "B1", "B3", "A4", "left":  # B3 is silent, and the last two are not on the plate.
        source.stimulate(trigger | {"well": well})
    after = set(zip(*source._simulator.spikes(0, RATE), strict=True))
    assert before < after
    assert {channel // 8 for _, channel in after - before} == {1, 3}
