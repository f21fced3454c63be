"""The trainer, its child process and the model's file."""

import json
import subprocess
import sys

import msgspec
import numpy as np
import psutil
import pytest

from synchroscope.detectors.sorting import Sorter, SorterModel, Trainer, learn
from synchroscope.detectors.sorting._waveform_shape import WaveformShape
from synchroscope.detectors.sorting._waveforms.reservoir import Reservoir
from tests.detectors.test_sorting import detector_for, file_contents, part, three_units
from tests.support import ROOT, wait_for


def learners(parent=None):
    def is_learner(process):
        try:
            return process.cmdline()[-1:] == ["synchroscope.detectors.sorting._child"]
        except psutil.Error:
            return False

    return list(filter(is_learner, psutil.Process(parent).children(recursive=True)))


@pytest.fixture
def started():
    detector, trainer = detector_for(), Trainer()
    trainer.collect(three_units(detector, 3000)[0], detector)
    trainer.start()
    yield trainer
    trainer.close()


@pytest.fixture(scope="module")
def model():
    detector = detector_for()
    return learn(three_units(detector)[0], detector, labelling="svm")


@pytest.mark.slow
def test_the_child_learns_what_learn_does_for_any_chunking(tmp_path):
    detectors = detector_for(5), detector_for(5)
    spikes, _ = three_units(detectors[0], 600, trains=np.arange(600) % 100 == 0)
    options = {"max_spikes": 200, "seed": np.int64(3), "labelling": "svm"}
    trainer = Trainer(**options)
    for index, rows in enumerate(np.split(np.arange(600), [0, 1, 8, 8, 333])):
        trainer.collect(part(spikes, rows), detectors[index // 3])
    assert trainer.poll() is None
    trainer.start()
    model = wait_for(trainer.poll, 200)
    assert trainer.wait() is model
    assert not learners()
    trainer.close()
    assert (model.n_units, len(model.notes)) == (3, 1)
    assert file_contents(model, tmp_path) == file_contents(learn(spikes, detectors[0], **options), tmp_path)


@pytest.mark.slow
def test_the_child_copes_with_no_spikes():
    detector, trainer = detector_for(), Trainer()
    trainer.collect(detector.finish(), detector)
    trainer.start()
    assert "0 spikes to learn from" in trainer.wait().notes[0]


def test_the_sample_is_bounded_and_even():
    detector = detector_for()
    spikes, _ = three_units(detector, 5000)
    spikes.waveform[:, 0, 0] = np.arange(5000)
    reservoir = Reservoir(WaveformShape.of(detector), 500, seed=0)
    reservoir.add(spikes)
    kept = reservoir.contents()[0][:, 0, 0]
    assert len(set(kept)) == len(kept) == 500
    assert abs(np.histogram(kept, 5, (0, 5000))[0] - 100).max() < 30


@pytest.mark.slow
def test_a_killed_child_leaves_the_stream_unsorted(started):
    wait_for(learners)[0].kill()
    model = started.wait()
    assert "learning failed (its process ended with status" in model.notes[0]
    assert Sorter(model, detector_for()).train_labels == ("g0",)


@pytest.mark.slow
def test_a_child_that_cannot_start_leaves_the_stream_unsorted(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "gone"))
    detector, trainer = detector_for(), Trainer()
    trainer.collect(detector.finish(), detector)
    trainer.start()
    assert "learning failed" in trainer.wait().notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("running", [False, True])
def test_close_leaves_no_child(started, running):
    if running:
        child = wait_for(learners)[0]
        child.suspend()
        assert started.poll() is None
        assert child.environ()["OMP_NUM_THREADS"] == "1"
    started.close()
    assert not learners()
    with pytest.raises(ValueError, match="closed"):
        started.wait()


PARENT = """
import sys
import numpy as np
from synchroscope.detectors import AdaptiveThreshold, Spikes
from synchroscope.detectors.sorting import Sorter, SorterModel, Trainer
from synchroscope.detectors.sorting._waveforms import labeller, reservoir

trainer = Trainer(clustering="em")
kernels = labeller.label, reservoir._keep
signatures = [list(kernel.signatures) for kernel in kernels]
detector = AdaptiveThreshold(4, 30_000.0, groups=[[0, 1, 2, 3]], waveforms=True)
spikes = detector.finish()
trainer.collect(spikes, detector)
Sorter(SorterModel.load(sys.argv[1]), detector).update(spikes)
assert signatures == [kernel.signatures for kernel in kernels], "compiled late"

# Noise on so many channels takes minutes to learn from.
trainer, detector = Trainer(), AdaptiveThreshold(200, 30_000.0, waveforms=True)
spikes.waveform = np.random.default_rng(0).random((3000, 1, spikes.waveform.shape[2]), np.float32)
for channel in range(200):
    spikes.train = np.full(3000, channel)
    trainer.collect(spikes, detector)
trainer.start()
assert not {"sklearn", "pywt"} & set(sys.modules), "imported early"
print("started", flush=True)
sys.stdin.read()
"""


@pytest.mark.slow
def test_the_parent_stays_light_and_its_child_dies_with_it(model, tmp_path):
    model.save(tmp_path / "model")
    command = [sys.executable, "-c", PARENT, tmp_path / "model"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=ROOT) as parent:
        assert parent.stdout.readline().strip() == b"started"
        child = wait_for(lambda: learners(parent.pid))[0]
        wait_for(lambda: child.num_threads() > 1, 200)  # It has its data, and watches the parent.
        parent.kill()

    def ended():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(ended)


@pytest.mark.slow
def test_calls_out_of_order_are_refused(started):
    detector, trainer = detector_for(), Trainer()
    with pytest.raises(ValueError, match="call collect"):
        trainer.start()
    with pytest.raises(ValueError, match="call start"):
        trainer.wait()
    trainer.collect(detector.finish(), detector)
    with pytest.raises(ValueError, match="20000 Hz"):
        trainer.collect(detector.finish(), detector_for(rate_hz=20_000.0))
    with pytest.raises(ValueError, match="has started"):
        started.collect(detector.finish(), detector)
    with pytest.raises(ValueError, match="has started"):
        started.start()


@pytest.mark.parametrize(
    ("name", "values"),
    {
        "train_s": [0, -1.0, np.nan, np.inf, "5"],
        "features": ["wavelet"],
        "clustering": ["spc", None],
        "labelling": ["SVM"],
        "seed": [-1, 2**32, 0.5, True],
        "min_spikes": [1],
        "max_spikes": [19, 10**9],
        "outlier_factor": [1.0, np.nan],
        "drift_spikes": [-1, 1],
    }.items(),
)
def test_bad_options_are_refused_by_name(name, values):
    for value in values:
        with pytest.raises(ValueError, match=f"^{name} is .*; use "):
            Trainer(**{name: value})


def test_the_hints_accept_the_defaults_as_toml_values():
    hints = [hint for name, hint in Trainer.__init__.__annotations__.items() if name != "return"]
    defaults = Trainer.__init__.__defaults__
    assert tuple(map(msgspec.convert, defaults, hints)) == defaults


@pytest.mark.parametrize("module", ["sklearn", "pywt"])
def test_a_missing_extra_is_named(monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ValueError, match=rf"{module}.*sorting extra"):
        Trainer(features="haar")


@pytest.mark.slow
def test_a_saved_model_labels_alike(model, tmp_path):
    model.save(str(tmp_path / "units"))
    loaded, detector = SorterModel.load(tmp_path / "units"), detector_for()
    spikes, truth = three_units(detector, seed=5)
    assert np.array_equal(Sorter(loaded, detector).update(spikes).train, truth)
    assert file_contents(loaded, tmp_path) == file_contents(model, tmp_path)


@pytest.mark.slow
def test_save_overwrites_only_when_told(model, tmp_path):
    path = tmp_path / "units"
    path.write_text("precious")
    with pytest.raises(ValueError, match="exists"):
        model.save(path)
    assert path.read_text() == "precious"
    model.save(path, overwrite=True)
    assert SorterModel.load(path).n_units == 3
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(ValueError, match="cannot be written"):
        model.save(tmp_path / "nowhere" / "units")


@pytest.mark.slow
def test_missing_foreign_and_damaged_files_are_refused(model, tmp_path):
    path = tmp_path / "units.npz"
    with pytest.raises(ValueError, match="cannot be read"):
        SorterModel.load(path)
    model.save(path)
    good = path.read_bytes()
    np.savez(path, other=np.zeros(3))
    flipped = good[:5000] + bytes([good[5000] ^ 1]) + good[5001:]
    for content in path.read_bytes(), b"", b"1 2 3\n", good[:100], good[: len(good) // 2], good[:-1], flipped:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"units\.npz is not a sorter model"):
            SorterModel.load(path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"version": 3}, {}, "version 3 model, newer than 2"),
        ({"format": "other"}, {}, "not a sorter model"),
        ({"drift_spikes": -1}, {}, "damaged"),
        ({}, {"unit_counts": np.array([4])}, "damaged"),
        ({}, {"planes": np.zeros((1, 33), np.float32)}, "damaged"),
        ({}, {"spread": np.full(3, np.nan, np.float32)}, "damaged"),
        ({}, {"spread": np.array([1, 2, None])}, "damaged"),
    ],
)
def test_newer_and_inconsistent_files_are_refused(model, tmp_path, header, arrays, message):
    path = tmp_path / "units.npz"
    model.save(path)
    with np.load(path) as archive:
        fields = dict(archive)
    text = json.dumps(json.loads(fields["header"].tobytes()) | header)
    np.savez(path, **fields | arrays | {"header": np.frombuffer(text.encode(), np.uint8)})
    with pytest.raises(ValueError, match=message):
        SorterModel.load(path)
