"""Template matching on cells whose spikes overlap in volleys."""

import numpy as np
import pytest
from scipy.signal import butter, find_peaks, sosfiltfilt

from synchroscope.detectors import AdaptiveThreshold
from synchroscope.detectors.sorting import Sorter, SorterModel, learn
from tests.detectors.signals import RATE, add_spike, assert_same, join, noise
from tests.support import data

pytestmark = pytest.mark.xdist_group("sorting")
CELLS = np.array([[200, 90, 40, 20], [40, 170, 110, 30], [30, 50, 90, 160]])
COLUMNS = "sample", "channel", "train", "amplitude"


def tetrode(**options):
    detector = AdaptiveThreshold(4, RATE, groups=[[0, 1, 2, 3]], waveforms=True, **options)
    detector.keep_filtered()
    return detector


def volleys(seconds, seed, sizes=lambda share: CELLS):
    """Ten volleys a second with 0.4 ms of jitter, and half as many lone spikes of each cell."""
    rng, voltage = np.random.default_rng(seed), noise(seconds, 4, sigma=6, seed=seed)
    centres = np.arange(RATE // 2, len(voltage) - 3000, 3000)
    truth = []
    for cell in range(len(CELLS)):
        together = centres + np.rint(rng.normal(0, 12, len(centres))).astype(int)
        truth.append(np.sort(np.append(together, centres[::2] + 700 * (cell + 1))))
        for sample in truth[-1]:
            add_spike(voltage, sample, range(4), sizes(sample / len(voltage))[cell])
    return voltage, truth


def matched(model, voltage, size=3000):
    detector = tetrode()
    sorter = Sorter(model, detector)
    parts = [sorter.update(detector.update(voltage[i : i + size])) for i in range(0, len(voltage), size)]
    return join([*parts, sorter.update(detector.finish())])


def accuracies(spikes, truth):
    found = [spikes.sample[spikes.train == train] for train in range(len(truth))]
    hits = [(abs(own[:, None] - true) <= 4).any(0).sum() for own, true in zip(found, truth, strict=True)]
    return [n / (len(own) + len(true) - n) for n, own, true in zip(hits, found, truth, strict=True)]


@pytest.fixture(scope="module")
def model():
    detector = tetrode()
    return learn(detector.update(volleys(8, 0)[0]), detector)


@pytest.mark.slow
def test_units_learned_from_volleys_take_new_volleys_apart(model):
    voltage, truth = volleys(5, 1)
    assert (model.labelling, model.n_units) == ("matching", 3)
    assert min(accuracies(matched(model, voltage), truth)) > 0.97
    assert len(tetrode().update(voltage)) < 0.8 * sum(map(len, truth))


@pytest.mark.slow
@pytest.mark.parametrize("size", [7, 30, 451, 60_000])
def test_the_cuts_do_not_matter(model, size):
    voltage, _ = volleys(2, 2)
    assert_same(matched(model, voltage, size), matched(model, voltage), COLUMNS)


def test_a_spike_is_out_within_4_ms_and_never_behind_the_watermark(model):
    detector, until, n_found = tetrode(), 0, 0
    sorter = Sorter(model, detector)
    for i, chunk in enumerate(volleys(1, 3)[0].reshape(-1, 10, 4), 1):
        spikes = sorter.update(detector.update(chunk))
        assert (spikes.sample >= until).all()
        until, n_found = spikes.until_sample, n_found + len(spikes)
        assert 10 * i - until <= 0.004 * RATE
    assert n_found >= 15


@pytest.mark.slow
def test_templates_follow_drift(model):
    moved = 0.45 * CELLS + 0.55 * np.roll(CELLS, 1, axis=1)
    voltage, truth = volleys(30, 4, lambda share: CELLS + share * (moved - CELLS))
    late = [own[own > 25 * RATE] for own in truth]
    followed = matched(model, voltage)
    followed.train[followed.sample <= 25 * RATE] = -1
    assert min(accuracies(followed, late)) > 0.9
    cut = 24 * RATE
    assert min(accuracies(matched(model, voltage[cut:]), [own - cut for own in late])) < 0.7


def taking_turns(seconds, seed, cells):
    voltage = noise(seconds, 4, sigma=6, seed=seed)
    truth = [np.arange(RATE // 2 + offset, len(voltage) - 3000, 3000) for offset in (0, 1500)]
    for sizes, samples in zip(cells, truth, strict=True):
        for sample in samples:
            add_spike(voltage, sample, range(4), sizes)
    return voltage, truth


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.5, 1.0])
def test_a_cell_that_drifts_towards_a_smaller_one_does_not_go_on_firing_it(share):
    large, small = np.array([[300, 150, 40, 20], [0, 20, 60, 50]])
    detector = tetrode()
    model = learn(detector.update(taking_turns(8, 0, [large, small])[0]), detector)
    voltage, truth = taking_turns(15, 1, [large + share * small, small])
    spikes = matched(model, voltage)
    spikes.train[spikes.sample <= 10 * RATE] = -1
    assert accuracies(spikes, [own[own > 10 * RATE] for own in truth]) == [1, 1]


def test_a_spike_that_no_unit_explains_is_unsorted(model):
    voltage, strangers = noise(2, 4, sigma=6), np.arange(20_000, 59_000, 4000)
    for sample in strangers:
        add_spike(voltage, sample, range(4), np.array([150, -150, 0, 150]))
    spikes = matched(model, voltage)
    assert (spikes.train == -1).all()
    assert (abs(spikes.sample[:, None] - strangers) < 15).any(0).all()


def test_a_saved_model_matches_alike_and_refuses_another_filter(model, tmp_path):
    model.save(tmp_path / "units.npz")
    loaded, voltage = SorterModel.load(tmp_path / "units.npz"), volleys(2, 5)[0]
    assert_same(matched(loaded, voltage), matched(model, voltage), COLUMNS)
    with pytest.raises(ValueError, match="another filter or reference"):
        Sorter(loaded, tetrode(reference="average"))


def test_voltage_that_skips_is_refused(model):
    detector = tetrode()
    sorter, chunks = Sorter(model, detector), noise(0.3, 4).reshape(3, -1, 4)
    first, _, third = map(detector.update, chunks)
    sorter.update(first)
    with pytest.raises(ValueError, match="begins at sample 6000, not 3000"):
        sorter.update(third)


@pytest.mark.slow
def test_the_locusts_large_units_are_single_cells():
    """Each of these two cells stands clear of all others by one peak on one wire."""
    voltage = np.fromfile(data("locust-tetrode/locust_trial_01.raw"), "<i2").reshape(-1, 4)
    detector = AdaptiveThreshold(4, 15_000.0, groups=[[0, 1, 2, 3]], waveforms=True)
    detector.keep_filtered()
    detected = detector.update(voltage)
    spikes = Sorter(learn(detected, detector), detector).update(detected)
    offline = sosfiltfilt(butter(2, [300, 5000], "band", fs=15_000, output="sos"), voltage, axis=0)
    clear = find_peaks(offline[:, 1], 480)[0], find_peaks(-offline[:, 0], 700)[0]
    for unit, peaks in enumerate(clear):  # The smaller units hold several cells each.
        samples = spikes.sample[spikes.train == unit]
        n_hits = (abs(samples[:, None] - peaks) < 15).any(0).sum()
        assert n_hits >= 0.95 * len(peaks) > 25
        assert n_hits >= 0.75 * len(samples)
        assert np.mean(np.diff(samples) < 30) < 0.01
