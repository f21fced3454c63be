"""Collects a baseline on the loop and has it learned elsewhere."""

import io
import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import asdict
from itertools import chain
from typing import IO, Any

from synchroscope.detectors._detector import Detector
from synchroscope.detectors._spikes import Spikes
from synchroscope.detectors.sorting._collection import Collection, collection_for
from synchroscope.detectors.sorting._model import SorterModel, read_model, unsorted_model
from synchroscope.detectors.sorting._options import (
    Clustering,
    Features,
    Labelling,
    LearningOptions,
    require_above,
)
from synchroscope.detectors.sorting._waveforms.labeller import warm_up

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class Trainer:
    """`collect` a stretch of spikes, `start`, then `poll` or `wait` for the model, and `close`.

    The same spikes and options give the same model, however they were chunked.

    Args:
        baseline_s: How many seconds the caller should collect. The trainer has no clock.
        features: Principal components, or the least normal Haar wavelet coefficients; ten of either.
        clustering: A Gaussian mixture fitted by expectation maximization, or superparamagnetic clustering.
        labelling: Templates matched against the voltage, the nearest template, or a support vector machine.
            Matching needs `detector.keep_filtered()`; without that, the nearest template is used.
            `features`, `clustering`, `seed` and `max_spikes` have no effect on matching.
        seed: For sampling the waveforms and for clustering.
        min_spikes: The fewest kept spikes that make a unit.
        max_spikes: The most waveforms kept for a group, drawn evenly from the whole stretch.
        outlier_factor: How far from a template a spike may lie and still belong to its unit. For the two
            waveform methods it is a multiple of the unit's median distance.
        drift_spikes: A template averages about this many of its latest spikes; 0 holds it fixed.
            By default 12 for matching, and otherwise 300.
        train_s: The former name of `baseline_s`.
    """

    def __init__(
        self,
        train_s: float | None = None,
        features: Features = LearningOptions.features,
        clustering: Clustering = LearningOptions.clustering,
        labelling: Labelling = LearningOptions.labelling,
        seed: int = LearningOptions.seed,
        min_spikes: int = LearningOptions.min_spikes,
        max_spikes: int = LearningOptions.max_spikes,
        outlier_factor: float = LearningOptions.outlier_factor,
        drift_spikes: int | None = LearningOptions.drift_spikes,
        *,
        baseline_s: float = 30.0,
    ) -> None:
        name, seconds = ("baseline_s", baseline_s) if train_s is None else ("train_s", train_s)
        require_above(name, seconds, 0)
        self.baseline_s = self.train_s = float(seconds)
        self._options = LearningOptions(
            features, clustering, labelling, seed, min_spikes, max_spikes, outlier_factor, drift_spikes
        )
        self._collection: Collection | None = None
        self._detector: Detector | None = None
        self._job: LearningProcess | None = None
        self._closed = False
        warm_up()

    def collect(self, spikes: Spikes, detector: Detector) -> None:
        """Keep the voltage, or a sample of the waveforms. A new detector must be like the last."""
        self._require_collecting()
        if self._collection is None:
            self._collection = collection_for(spikes, detector, self._options)
        elif detector is not self._detector:
            self._collection.require_same(detector)
        self._detector = detector
        self._collection.add(spikes)

    def start(self) -> None:
        """Begin learning in a child process, and return at once."""
        self._require_collecting()
        if self._collection is None:
            raise ValueError(
                "the trainer has seen no detector; call collect before start, even with no spikes"
            )
        self._job = LearningProcess(self._collection, self._options)
        self._collection = self._detector = None

    def poll(self) -> SorterModel | None:
        """The model, or None while there is none yet. Never blocks."""
        return self._job.model if self._job else None

    def wait(self) -> SorterModel:
        """Block until the model is there. If learning failed, its `notes` say why."""
        if self._job is None:
            raise ValueError("learning has not begun; call start before wait")
        return self._job.wait()

    def close(self) -> None:
        """End the child process, if there is one. Safe to repeat."""
        self._closed = True
        if self._collection:
            self._collection.close()
        self._collection = self._detector = None
        if self._job:
            self._job.cancel()

    def _require_collecting(self) -> None:
        if self._job or self._closed:
            raise ValueError(f"this trainer has {'closed' if self._closed else 'started'}; make a new one")


def learn(spikes: Spikes | Iterable[Spikes], detector: Detector, **options: Any) -> SorterModel:
    """Learn in this process, from all of `spikes`, the model that a `Trainer` would.

    `options` are those of `Trainer`, except `baseline_s`.
    """
    checked = LearningOptions(**options)
    chunks = iter([spikes] if isinstance(spikes, Spikes) else spikes)
    first = next(chunks, None)
    with closing(collection_for(first, detector, checked)) as collection:
        for chunk in () if first is None else chain([first], chunks):
            collection.add(chunk)
        return collection.learn(checked)


class LearningProcess:
    """Learning in a child process, so that it never holds this one's GIL.

    The child reads a line of JSON and the baseline from its standard input, and writes a model file to its
    standard output. Its input stays open for as long as the model is wanted: that is how it sees its parent
    die. A thread starts the child and waits on its pipes, so no call here but `wait` and `cancel` blocks.
    """

    def __init__(self, collection: Collection, options: LearningOptions) -> None:
        self.model: SorterModel | None = None
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None
        self._cancelled = False
        self._done = threading.Event()
        threading.Thread(target=self._run, args=(collection, options), name="sorter", daemon=True).start()

    def wait(self) -> SorterModel:
        while not self._done.wait(0.2):  # On Windows, Ctrl-C does not end a wait that has no timeout.
            pass
        if self.model is None:
            raise ValueError("the trainer was closed before it had a model; call wait before close")
        return self.model

    def cancel(self) -> None:
        with self._lock:
            self._cancelled = True
            if self._child:
                self._child.kill()
        self._done.wait()

    def _run(self, collection: Collection, options: LearningOptions) -> None:
        try:
            self.model = self._learn(collection, options)
        except Exception as error:  # Whatever went wrong, the stream runs on unsorted.
            if not self._cancelled:
                note = f"every group stays unsorted: learning failed ({error})"
                self.model = unsorted_model(collection.layout, options, [note])
        finally:
            collection.close()
            self._done.set()

    def _learn(self, collection: Collection, options: LearningOptions) -> SorterModel | None:
        request = collection.describe() | {"options": asdict(options)}
        line = json.dumps(request, default=lambda number: number.item()).encode() + b"\n"
        with tempfile.TemporaryFile() as errors:
            with self._lock:
                if self._cancelled:
                    return None
                self._child = child = _spawn(errors)
            # A broken pipe means that the child died, and its status says more.
            answer = b""
            with suppress(OSError), child:
                assert child.stdin
                assert child.stdout
                child.stdin.write(line)
                collection.send(child.stdin)
                child.stdin.flush()
                answer = child.stdout.read()
            if child.wait() != 0:
                errors.seek(0)
                last_words = errors.read().decode(errors="replace").strip().splitlines()[-1:]
                raise RuntimeError(
                    ": ".join([f"its process ended with status {child.returncode}", *last_words])
                )
        return read_model(io.BytesIO(answer), "its answer")


def _spawn(errors: IO[bytes]) -> subprocess.Popen[bytes]:
    """In a process group of its own, so that Ctrl-C reaches only the parent, which decides."""
    flags = 0
    if sys.platform == "win32":
        flags = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.BELOW_NORMAL_PRIORITY_CLASS
    child = subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}._child"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=errors,
        env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        creationflags=flags,
        process_group=None if sys.platform == "win32" else 0,
    )
    if sys.platform != "win32":
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, child.pid, max(10, os.getpriority(os.PRIO_PROCESS, 0)))
    return child
