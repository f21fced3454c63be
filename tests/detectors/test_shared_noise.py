"""Spikes that noise causes are reported at once; those of cells are not."""

from functools import cache

import numpy as np
import pytest

from synchroscope.detectors import DETECTORS, AdaptiveThreshold
from synchroscope.stream import Simulator
from tests.detectors.signals import (
    CASES,
    RATE,
    add_spike,
    assert_same,
    cells,
    count_volleys,
    noise,
    run,
    shared_signal,
    volleys,
    with_gains,
)
from tests.support import data

background = cache(cells)


def watching(n_channels, sets=None, kind="adaptive", rate=RATE, **options):
    detector = DETECTORS[kind](n_channels, rate, **options)
    detector.watch_shared_noise(sets or [list(range(n_channels))])
    return detector


def withheld_share(spikes, index=0):
    _, starts, ends = spikes.shared_noise[spikes.shared_noise[:, 0] == index].T
    return (ends - starts).sum() / spikes.until_sample


@pytest.mark.parametrize(
    ("kind", "size_uv", "reference"),
    [
        ("chewing", 12, "none"),
        ("chewing", 30, "none"),
        ("chewing", 100, "median"),
        ("chewing", 300, "median"),
        ("chewing", 300, "average"),
        ("mains", 500, "median"),
        ("bump", 100, "none"),
        ("bump", 600, "average"),
    ],
)
def test_no_false_volley_is_left_outside_the_rows(kind, size_uv, reference):
    x = background(1.0, 32) + with_gains(shared_signal(kind, size_uv, 1.0), 32)
    spikes = run(watching(32, reference=reference), x)
    assert count_volleys(spikes, range(32), 0.4, heed_rows=False) >= 2
    assert count_volleys(spikes, range(32), 0.4) == 0
    assert spikes.shared_noise[0, 1] >= 0.2 * RATE


@pytest.mark.parametrize("kind", ["adaptive", "static", "energy"])
@pytest.mark.parametrize("n_hit", [4, 8])
def test_a_glitch_on_one_subset_is_reported_for_that_subset_alone(kind, n_hit):
    x = noise(0.6, 32)
    x[:, :n_hit] += with_gains(shared_signal("glitch", 300, 0.6), n_hit)
    spikes = run(watching(32, [list(range(n_hit)), list(range(16, 32))], kind), x)
    assert count_volleys(spikes, range(n_hit), 1.0, heed_rows=False) == 4
    assert spikes.shared_noise[:, 0].tolist() == [0] * 4
    assert count_volleys(spikes, range(n_hit), 0.5) == 0


def test_noise_that_a_reference_puts_on_clean_channels_is_reported():
    x = noise(0.6, 32)
    x[:, :24] += with_gains(shared_signal("bump", 200, 0.6), 24)
    spikes = run(watching(32, [list(range(24, 32))], reference="average"), x)
    assert count_volleys(spikes, range(24, 32), 1.0, heed_rows=False) == 4
    assert count_volleys(spikes, range(24, 32), 0.5) == 0


def test_a_large_set_is_judged_as_a_small_one_is():
    x = volleys(2, 1024, 0.0002)
    x[4800:4860] -= with_gains(100 * np.hanning(60), 1024)
    (row,) = run(watching(1024), x).shared_noise
    assert 4800 < row[1] < 4830


@pytest.mark.parametrize("waveforms", [False, True])
def test_rows_come_with_their_first_spike_whatever_the_cuts_and_the_dtype(waveforms):
    x = np.round(noise(0.32, 8) + with_gains(shared_signal("chewing", 25, 0.32), 8))
    options = {"sets": [list(range(8)), [0, 1, 2, 3]], "waveforms": waveforms}
    expected = run(watching(8, **options), x)
    for form, sizes in (x.astype(np.int16), [7]), ((x + 32768).astype(np.uint16), [0, 31, 1000]):
        assert_same(run(watching(8, **options), form, sizes), expected)
    rows = expected.shared_noise[expected.shared_noise[:, 0] == 0]
    assert 2 <= len(rows) <= 4
    assert rows[-1, 2] > 0.29 * RATE
    detector, until = watching(8, **options), 0
    for i in range(0, len(x), 3):
        part = detector.update(x[i : i + 3].astype(np.float32))
        assert (part.shared_noise[:, 1] >= until).all()
        until = part.until_sample


@pytest.mark.parametrize("reference", ["none", "median", "regression"])
@pytest.mark.parametrize("jitter_s", [0.0002, 0.001])
def test_real_volleys_are_not_reported_and_their_spikes_stay_the_same(reference, jitter_s):
    x = volleys(20, 32, jitter_s)
    spikes = run(watching(32, [list(range(32)), list(range(8))], reference=reference), x)
    assert not len(spikes.shared_noise)
    assert count_volleys(spikes, range(32), 0.7) == 20
    assert_same(spikes, run(AdaptiveThreshold(32, RATE, reference=reference), x))


def test_four_cells_seldom_fire_so_closely_as_to_be_reported():
    assert len(run(watching(4), volleys(200, 4, 0.0002)).shared_noise) <= 6


@pytest.mark.parametrize("reference", ["none", "median"])
def test_a_correlated_background_withholds_next_to_nothing(reference):
    x = background(1.0, 32) + with_gains(noise(1.0, 1, sigma=30, seed=5)[:, 0], 32)
    spikes = run(watching(32, reference=reference), x)
    assert len(spikes) > 500
    assert withheld_share(spikes) < 0.03


def test_one_cell_on_all_wires_of_a_tetrode_is_no_shared_noise_but_chewing_is():
    x = noise(0.5, 4)
    for sample in range(1500, 5500, 400):
        add_spike(x, sample, range(4), np.array([250, 230, 200, 180]))
    spikes = run(watching(4, groups=[[0, 1, 2, 3]]), x + with_gains(shared_signal("chewing", 40, 0.5), 4))
    assert (spikes.sample < 6000).sum() == 10
    assert 6000 < spikes.shared_noise[0, 1] < 6300


def test_cells_on_a_dense_probe_are_no_shared_noise():
    simulator = Simulator(32, story="probe", rate_hz=10)
    sets = [list(range(32)), list(range(16)), list(range(8, 16))]
    detector = watching(32, sets, positions_um=simulator.probe.positions_um)
    spikes = run(detector, next(simulator.chunks(2, 2)).samples)
    assert max(withheld_share(spikes, index) for index in range(3)) < 0.03


@pytest.mark.parametrize("groups", [None, [[0, 1, 2, 3]]])
def test_the_locust_tetrode_is_hardly_ever_withheld(groups):
    x = np.fromfile(data("locust-tetrode") / "locust_trial_01.raw", "<i2").reshape(-1, 4)
    assert withheld_share(run(watching(4, rate=15_000, groups=groups), x)) < 0.01


@pytest.mark.parametrize("name", ["extremum", "intracellular"])
def test_kinds_whose_channels_are_alike_by_nature_are_not_watched(name):
    detector = CASES[name].make()
    detector.watch_shared_noise([[0, 1, 2, 3, 4]])
    spikes = run(detector, np.repeat(CASES[name].signal(1), 5, axis=1))
    assert len(spikes)
    assert not len(spikes.shared_noise)


def test_bad_sets_and_late_calls_are_refused():
    detector = AdaptiveThreshold(4, RATE)
    with pytest.raises(ValueError, match="from 0 to 3"):
        detector.watch_shared_noise([[4]])
    detector.update(noise(0.01, 4))
    with pytest.raises(ValueError, match="before the detector's first chunk"):
        detector.watch_shared_noise([[0, 1]])


@pytest.mark.parametrize("kind", ["adaptive", "static", "energy"])
def test_rows_stay_in_order_and_apart_on_wild_input(kind):
    rng = np.random.default_rng(0)
    x = noise(1.0, 20)
    x[3000:] *= np.repeat(10 ** rng.uniform(-1, 1.5, (90, 1)), 300, axis=0)
    for value in np.nan, np.inf, 1e14, 0, 32767:
        for start in rng.integers(3000, 29_000, 4):
            x[start : start + 50, rng.random(20) < 0.4] = value
    options = {"sets": [list(range(20)), [3], [], *([[0, 1, 2, 3]] * 5)], "kind": kind, "reference": "median"}
    spikes = run(watching(20, **options), x)
    assert_same(run(watching(20, **options), x, [1, 13, 200]), spikes)
    assert withheld_share(spikes) > 0.2
    for index in range(8):
        assert (np.diff(spikes.shared_noise[spikes.shared_noise[:, 0] == index, 1:].ravel()) >= 0).all()
