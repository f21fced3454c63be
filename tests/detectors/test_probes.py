"""One cell on many channels counts once with positions, and is warned of without them."""

import tomllib

import numpy as np
import pytest

from synchroscope.detectors import AdaptiveThreshold, SharedSpikes
from synchroscope.stream import Simulator
from synchroscope.stream._loop.signal_health import SignalHealth
from synchroscope.stream.sources._played.stories import Story, background, cells_along_a_probe
from tests.detectors.signals import RATE, add_spike, cells, noise, run, shared_signal, with_gains


@pytest.fixture(scope="module")
def probe():
    """Independent cells: the voltage, the positions, and the number of true spikes after the warm-up."""
    simulator = Simulator(32, story=Story(background, cells=cells_along_a_probe), rate_hz=8)
    return (
        next(simulator.chunks(3, 3)).samples,
        simulator.probe.positions_um,
        len(simulator.spikes(1200, 3 * RATE)[0]),
    )


def reviewed(x, **options):
    """The warnings by kind, and the options that are said to mend them."""
    detector, warnings = AdaptiveThreshold(x.shape[1], RATE, **options), []
    detector.watch_shared_noise([list(range(x.shape[1]))])
    health = SignalHealth(detector, lambda text, kind=None: warnings.append((kind, text)))
    for chunk in np.array_split(x, 30):
        health.follow(detector.update(chunk), detector, 0)
    health.review(detector)
    return dict(warnings), tomllib.loads(health.mending_config(detector) or "").get("detector")


def test_with_positions_a_cell_counts_once(probe):
    x, positions_um, n_true = probe
    assert len(run(AdaptiveThreshold(32, RATE), x)) > 10 * n_true
    assert len(run(AdaptiveThreshold(32, RATE, positions_um=positions_um), x)) == pytest.approx(
        n_true, rel=0.025
    )
    assert reviewed(x, positions_um=positions_um) == ({}, None)


def test_channels_of_two_shanks_are_never_neighbours():
    x = noise(0.1, 4)
    add_spike(x, 2000, range(4), np.array([200, 150, 120, 180]))
    detector = AdaptiveThreshold(4, RATE, positions_um=[[0, 0], [0, 20]] * 2, shanks=[5, 5, 2, 2])
    assert run(detector, x).channel.tolist() in ([0, 3], [3, 0])
    assert detector.train_channels == [[0, 1], [2, 3]]


def test_without_positions_the_warning_gives_a_share_and_its_config_mends_it(probe):
    x, _, n_true = probe
    x = x[:, np.random.default_rng(0).permutation(32)]
    warnings, options = reviewed(x)
    assert int(warnings["shared_spikes"].partition("% of the coincidences")[0].split()[-1]) > 85
    mended = AdaptiveThreshold(32, RATE, **options)
    assert len(run(mended, x)) == pytest.approx(n_true, rel=0.1)
    assert mended.n_trains >= 3


def test_too_small_a_radius_is_mended(probe):
    x, positions_um, _ = probe
    assert reviewed(x, positions_um=positions_um, radius_um=24)[1] == {"radius_um": 36}


def test_the_mending_groups_include_those_that_are_there():
    x = cells(2.0, 6)
    x[:, 1] += x[:, 0] / 2
    assert reviewed(x, groups=[[4, 5]])[1] == {"groups": [[0, 1], [4, 5]]}


def test_frequent_shared_noise_is_named_and_a_single_glitch_is_not():
    x = cells(4.0, 32, rate_hz=5)
    warnings, options = reviewed(x + with_gains(shared_signal("glitch", 200, 4.0), 32) * (np.arange(32) < 20))
    assert "shared noise" in warnings["shared_noise"]
    assert options == {"reference": "regression"}
    x[9000:9030] += 5000
    assert reviewed(x) == ({}, None)


def test_the_zero_lag_share_is_that_of_the_coincidences_beyond_chance():
    rng = np.random.default_rng(0)
    copied, together = rng.integers(0, 200 * RATE, (2, 2000))
    trains = [np.concatenate([copied, together]), np.concatenate([copied, together + 15])]
    trains.append(rng.integers(0, 200 * RATE, 4000))
    samples = np.concatenate(trains)
    shared = SharedSpikes(3, RATE)
    assert shared.zero_lag_share() == 0
    for part in np.array_split(np.argsort(samples), 7):
        shared.update(samples[part], part // 4000)
    assert shared.zero_lag_share() == pytest.approx(0.5, abs=0.04)
