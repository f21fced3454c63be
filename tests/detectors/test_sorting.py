"""Learning and labelling, on waveforms whose units are known."""

import dataclasses

import numpy as np
import pytest
from scipy.stats import kstest

from synchroscope.detectors import AdaptiveThreshold, Spikes
from synchroscope.detectors.sorting import Sorter, learn
from synchroscope.detectors.sorting._waveforms import clustering as _clustering
from synchroscope.detectors.sorting._waveforms import learn as _learn
from synchroscope.detectors.sorting._waveforms.clustering import Space
from tests.support import data

RATE_HZ = 30_000.0
TETRODE = [[0, 1, 2, 3]]
GAINS_UV = np.array([[200, 90, 40, 20], [30, 150, 100, 30], [20, 40, 60, 100]], float)


def detector_for(n_channels=4, groups=TETRODE, rate_hz=RATE_HZ, waveforms=True):
    return AdaptiveThreshold(n_channels, rate_hz, groups=groups, waveforms=waveforms)


def shape(time_ms):
    return 0.3 * np.exp(-(((time_ms - 0.4) / 0.25) ** 2)) - np.exp(-((time_ms / 0.15) ** 2))


def spikes_of(detector, gains_uv, trains=0, noise_uv=5.0, jitter=0.5, seed=0):
    """One spike for each row of `gains_uv`, up to `jitter` samples off centre."""
    rng = np.random.default_rng(seed)
    n, (_, width, n_samples) = (
        len(gains_uv),
        detector.update(np.empty((0, detector.n_channels))).waveform.shape,
    )
    samples = np.arange(n_samples) - detector.peak_index + rng.uniform(-jitter, jitter, (n, 1, 1))
    waveform = gains_uv[:, :width, None] * shape(1e3 * samples / detector.sample_rate_hz)
    waveform = (waveform + rng.normal(0, noise_uv, waveform.shape)).astype(np.float32)
    train = np.broadcast_to(trains, n).astype(np.int32)
    return Spikes(100 * np.arange(n), np.zeros(n, np.int32), train, np.ones(n, np.float32), 100 * n, waveform)


def three_units(detector, n=240, **options):
    truth = np.arange(n) % 3
    return spikes_of(detector, GAINS_UV[truth], **options), truth


def part(spikes, rows):
    names = "sample", "channel", "train", "amplitude", "waveform"
    return dataclasses.replace(spikes, **{name: getattr(spikes, name)[rows] for name in names})


def file_contents(model, folder):
    model.save(folder / "contents", overwrite=True)
    with np.load(folder / "contents") as archive:
        return {name: archive[name].tobytes() for name in archive}


@pytest.fixture(scope="module")
def detector():
    return detector_for()


@pytest.fixture(scope="module")
def model(detector):
    return learn(three_units(detector)[0], detector)


@pytest.mark.slow
@pytest.mark.parametrize("labelling", ["template", "svm"])
@pytest.mark.parametrize("clustering", ["em", "superparamagnetic"])
@pytest.mark.parametrize("features", ["pca", "haar"])
def test_every_method_finds_the_units_largest_first(detector, features, clustering, labelling):
    options = {"features": features, "clustering": clustering, "labelling": labelling}
    model = learn(three_units(detector)[0], detector, **options)
    fresh, truth = three_units(detector, seed=1)
    assert (model.n_units, model.notes) == (3, [])
    assert np.array_equal(Sorter(model, detector).update(fresh).train, truth)


def test_the_svm_decides_when_chosen(detector):
    spikes, truth = three_units(detector)
    model = learn(spikes, detector, labelling="svm", outlier_factor=100.0, drift_spikes=0)
    model._tables.planes[0] *= -1  # The plane between units 0 and 1.
    assert not np.any(Sorter(model, detector).update(spikes).train[truth == 0] == 0)


@pytest.mark.parametrize("clustering", ["em", "superparamagnetic"])
@pytest.mark.parametrize(("rate_hz", "sign"), [(15_000.0, 1), (30_000.0, -1)])
def test_one_cell_stays_one_unit_despite_sampling_and_size(clustering, rate_hz, sign):
    detector = detector_for(rate_hz=rate_hz)
    sizes = sign * np.random.default_rng(0).normal(2, 0.1, (200, 1))
    spikes = spikes_of(detector, sizes * GAINS_UV[0])
    late = spikes.waveform[::2]
    late[:] = np.roll(late, 1, axis=2)
    assert learn(spikes, detector, clustering=clustering).n_units == 1


def test_units_hidden_in_noise_common_to_all_wires_are_told_apart(detector):
    truth = np.arange(600) % 2
    gains = np.array([[118, 100, 100, 100], [100, 100, 100, 112]], float)[truth]
    spikes = spikes_of(detector, gains, noise_uv=3.0)
    spikes.waveform += np.random.default_rng(1).normal(0, 15, spikes.waveform[:, :1].shape)
    train = Sorter(learn(spikes, detector), detector).update(spikes).train
    assert max(np.mean(train == truth), np.mean(train == 1 - truth)) > 0.97


@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_the_scale_does_not_matter(detector, scale):
    spikes, truth = three_units(detector)
    spikes.waveform *= scale
    assert np.array_equal(Sorter(learn(spikes, detector), detector).update(spikes).train, truth)


@pytest.mark.slow
@pytest.mark.parametrize("features", ["pca", "haar"])
@pytest.mark.parametrize("clustering", ["em", "superparamagnetic"])
def test_noiseless_waveforms_with_a_dead_wire_and_a_nan(detector, features, clustering):
    spikes, truth = three_units(detector, noise_uv=0.0, jitter=0.0)
    spikes.waveform[:, 2] = 0
    spikes.waveform[0, 0, 3], truth[0] = np.nan, -1
    model = learn(spikes, detector, features=features, clustering=clustering)
    assert np.array_equal(Sorter(model, detector).update(spikes).train, truth)


@pytest.mark.parametrize("n", [0, 1, 3])
def test_too_few_spikes_stay_unsorted_and_say_why(detector, n):
    model = learn(three_units(detector, n)[0], detector)
    sorter = Sorter(model, detector)
    assert model.n_units == 0
    assert len(model.notes) == 1
    assert f"stays unsorted: {n} spike" in model.notes[0]
    assert (sorter.n_trains, sorter.train_labels) == (1, ("g0",))
    assert np.array_equal(sorter.update(three_units(detector, 9)[0]).train, np.zeros(9))


@pytest.mark.slow
@pytest.mark.parametrize("labelling", ["template", "svm"])
def test_trains_run_over_groups_of_different_widths(labelling):
    detector = detector_for(6)
    gains = np.vstack((GAINS_UV, [[90, 0, 0, 0], [160, 0, 0, 0], [70, 0, 0, 0]]))
    truth = np.arange(480) % 6
    spikes = spikes_of(detector, gains[truth], np.array([0, 0, 0, 1, 2, 2])[truth])
    model = learn(part(spikes, truth != 3), detector, labelling=labelling)
    sorter = Sorter(model, detector)
    assert (model.n_units, sorter.n_trains) == (5, 6)
    assert sorter.train_labels == ("g0.u0", "g0.u1", "g0.u2", "ch4", "ch5.u0", "ch5.u1")
    assert sorter.train_channels == ((0, 1, 2, 3),) * 3 + ((4,), (5,), (5,))
    assert [note.split(":")[0] for note in model.notes] == ["channel 4 stays unsorted"]
    assert np.array_equal(sorter.update(spikes).train, truth)


def test_a_group_that_fails_leaves_the_others_sorted(monkeypatch):
    def fail_on_one_wire(space, n_samples):
        if len(space.basis) == n_samples:
            raise np.linalg.LinAlgError("no convergence")
        return _clustering.principal_components(space, n_samples)

    monkeypatch.setitem(_learn.FEATURES, "pca", fail_on_one_wire)
    detector = detector_for(5)
    model = learn([three_units(detector, trains=train)[0] for train in (0, 1)], detector)
    assert model.n_units == 3
    assert model.notes == ["channel 4 stays unsorted: learning failed (LinAlgError('no convergence'))"]


def test_outliers_stay_unsorted_and_move_no_template(detector, model):
    odd = spikes_of(detector, np.array([[0, 0, 0, 900], [9, 9, 9, 9], *GAINS_UV] * 100, float))
    odd.waveform[2::5, 0, 0], odd.waveform[3::5, 1, 20], odd.waveform[4::5] = np.nan, np.inf, 1e30
    sorter = Sorter(model, detector)
    fresh, truth = three_units(detector, seed=2)
    assert np.all(sorter.update(odd).train == -1)
    assert np.array_equal(sorter.update(fresh).train, truth)


@pytest.mark.slow
@pytest.mark.parametrize("labelling", ["template", "svm"])
def test_templates_follow_drift_alike_for_any_chunking(detector, labelling, tmp_path):
    """The first unit ends up where the second began."""
    start = np.array([[150, 60, 40, 20], [100, 60, 40, 20]], float)
    truth = np.arange(8000) % 2
    learning = spikes_of(detector, start[truth[:200]])
    drifting = spikes_of(detector, start[truth] - np.linspace(0, 50, 8000)[:, None] * [1, 0, 0, 0], seed=1)
    fixed, following = (learn(learning, detector, labelling=labelling, drift_spikes=n) for n in (0, 300))
    before = file_contents(following, tmp_path)

    whole = Sorter(following, detector).update(drifting).train
    assert np.mean(whole == truth) > 0.99
    assert np.mean(Sorter(fixed, detector).update(drifting).train == truth) < 0.85

    sorter = Sorter(following, detector)
    chunks = np.split(np.arange(8000), np.sort(np.random.default_rng(0).integers(0, 8000, 2000)))
    assert np.array_equal(np.concatenate([sorter.update(part(drifting, c)).train for c in chunks]), whole)
    assert file_contents(following, tmp_path) == before


def test_update_changes_only_the_train(detector, model):
    spikes, truth = three_units(detector)
    spikes.artifact_since = 7
    spikes.waveform.flags.writeable = spikes.train.flags.writeable = False
    result = Sorter(model, detector).update(spikes)
    assert np.array_equal(result.train, truth)
    assert not spikes.train.any()
    for field in dataclasses.fields(Spikes):
        assert field.name == "train" or getattr(result, field.name) is getattr(spikes, field.name)


def test_a_refused_update_changes_nothing(detector, model):
    sorter, (spikes, _) = Sorter(model, detector), three_units(detector)
    before = [array.tobytes() for array in sorter._labeller._state]
    for change, message in [
        ({"waveform": None}, "waveforms=True"),
        ({"waveform": spikes.waveform[:, :2]}, "shape"),
        ({"waveform": spikes.waveform[1:]}, "shape"),
        ({"train": np.append(spikes.train[1:], 1)}, "not one of the detector's"),
        ({"train": np.append(spikes.train[1:], -1)}, "not one of the detector's"),
    ]:
        with pytest.raises(ValueError, match=message):
            sorter.update(dataclasses.replace(spikes, **change))
    assert [array.tobytes() for array in sorter._labeller._state] == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": None}, "1 channel group.* has 4"),
        ({"groups": [[0, 1, 2, 3, 4]], "n_channels": 5}, r"\[0, 1, 2, 3\].*\[0, 1, 2, 3, 4\]"),
        ({"rate_hz": 20_000.0}, "30000 Hz.*20000 Hz"),
        ({"waveforms": False}, "waveforms=True"),
    ],
)
def test_a_model_must_fit_the_detector(model, options, message):
    with pytest.raises(ValueError, match=message):
        Sorter(model, detector_for(**options))


def test_a_calibrated_rate_fits(model):
    assert Sorter(model, detector_for(rate_hz=30_000.4)).n_trains == 3


def test_haar_features_are_the_ten_least_normal_of_four_levels():
    rng = np.random.default_rng(0)
    waveforms = rng.uniform(-1, 1, (300, 32)) + rng.choice([-1, 1], (300, 1)) * rng.normal(0, 1, 32)
    smooth, columns = waveforms, []
    for _ in range(4):
        even, odd = smooth[:, ::2], smooth[:, 1::2]
        smooth = (even + odd) / np.sqrt(2)
        columns += list(((even - odd) / np.sqrt(2)).T)
    columns += list(smooth.T)
    columns.sort(key=lambda x: -kstest((x - x.mean()) / x.std(), "norm").statistic)
    found = _clustering.haar_coefficients(Space(np.eye(32), np.ones(32), 1.0, waveforms, np.zeros(300)), 32)
    assert np.allclose(found, np.transpose(columns[:10]))


def test_units_from_voltage_through_the_detector():
    rng = np.random.default_rng(0)
    voltage = rng.normal(0, 5, (180_000, 4))
    truth = rng.integers(0, 3, 580)
    for index, unit in enumerate(truth):
        window = 5000 + 300 * index + np.arange(-30, 60)
        voltage[window] += shape((np.arange(-30, 60) + rng.random()) / 30)[:, None] * GAINS_UV[unit]
    detector = detector_for()
    sorter = Sorter(learn(detector.update(voltage[:90_000]), detector), detector)
    later = sorter.update(detector.update(voltage[90_000:]))
    assert len(later) >= 296
    assert np.mean(later.train == truth[np.rint((later.sample - 5000) / 300).astype(int)]) > 0.99


@pytest.mark.slow
def test_locust_units_keep_a_refractory_period():
    voltage = np.fromfile(data("locust-tetrode/locust_trial_01.raw"), "<i2").reshape(-1, 4)
    detector = detector_for(rate_hz=15_000.0)
    spikes = detector.update(voltage)
    model = learn(spikes, detector)
    train = Sorter(model, detector).update(spikes).train

    def within_5_ms(samples):
        return np.count_nonzero(np.diff(samples) < 75)

    assert 4 <= model.n_units <= 10
    assert np.mean(train < 0) < 0.02
    violations = sum(within_5_ms(spikes.sample[train == unit]) for unit in range(model.n_units))
    assert violations < within_5_ms(spikes.sample) / 20
