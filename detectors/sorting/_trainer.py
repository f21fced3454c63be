"""Collects waveforms on the loop and has them learned elsewhere."""

from collections.abc import Iterable
from typing import Any

from .._detector import Detector
from .._spikes import Spikes
from ._job import Job
from ._layout import Layout
from ._model import SorterModel
from ._options import Clustering, Features, Labelling, Options, require_above
from ._reservoir import Reservoir
from ._sorter import warm_up


class Trainer:
    """`collect` a stretch of spikes, `start`, then `poll` or `wait` for the model, and `close`.

    The same spikes and options give the same model, however they were chunked.

    Args:
        train_s: How many seconds of spikes the caller should collect. The trainer has no clock.
        features: Principal components, or the least normal Haar wavelet coefficients; ten of either.
        clustering: A Gaussian mixture fitted by expectation maximization, or superparamagnetic clustering.
        labelling: The nearest template, or a support vector machine.
        seed: For sampling the waveforms and for clustering.
        min_spikes: The fewest kept spikes that make a unit.
        max_spikes: The most waveforms kept for a group, drawn evenly from the whole stretch.
        outlier_factor: A spike is an outlier beyond this many times its unit's median distance.
        drift_spikes: A template averages about this many of its latest spikes; 0 holds it fixed.
    """

    def __init__(
        self,
        train_s: float = 30.0,
        features: Features = Options.features,
        clustering: Clustering = Options.clustering,
        labelling: Labelling = Options.labelling,
        seed: int = Options.seed,
        min_spikes: int = Options.min_spikes,
        max_spikes: int = Options.max_spikes,
        outlier_factor: float = Options.outlier_factor,
        drift_spikes: int = Options.drift_spikes,
    ) -> None:
        require_above("train_s", train_s, 0)
        self.train_s = float(train_s)
        self._options = Options(
            features, clustering, labelling, seed, min_spikes, max_spikes, outlier_factor, drift_spikes
        )
        self._reservoir: Reservoir | None = None
        self._detector: Detector | None = None
        self._job: Job | None = None
        self._closed = False
        warm_up()

    def collect(self, spikes: Spikes, detector: Detector) -> None:
        """Keep a bounded sample of the waveforms. A new detector must have the same groups and rate."""
        self._require_collecting()
        reservoir = self._reservoir or Reservoir(
            Layout.of(detector), self._options.max_spikes, self._options.seed
        )
        if detector is not self._detector:
            reservoir.layout.require_same(Layout.of(detector), "the stretch collected for sorting")
        reservoir.add(spikes)
        self._reservoir, self._detector = reservoir, detector

    def start(self) -> None:
        """Begin learning in a child process, and return at once."""
        self._require_collecting()
        if self._reservoir is None:
            raise ValueError(
                "the trainer has seen no detector; call collect before start, even with no spikes"
            )
        self._job = Job(self._reservoir, self._options)
        self._reservoir = self._detector = None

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
        self._reservoir = self._detector = None
        if self._job:
            self._job.cancel()

    def _require_collecting(self) -> None:
        if self._job or self._closed:
            raise ValueError(f"this trainer has {'closed' if self._closed else 'started'}; make a new one")


def learn(spikes: Spikes | Iterable[Spikes], detector: Detector, **options: Any) -> SorterModel:
    """Learn in this process, from all of `spikes`, the model that a `Trainer` would.

    `options` are those of `Trainer`, except `train_s`.
    """
    checked = Options(**options)
    reservoir = Reservoir(Layout.of(detector), checked.max_spikes, checked.seed)
    for chunk in [spikes] if isinstance(spikes, Spikes) else spikes:
        reservoir.add(chunk)

    from ._learn import learn_model  # Late, since it imports scikit-learn.

    return learn_model(reservoir.layout, *reservoir.contents(), checked)
