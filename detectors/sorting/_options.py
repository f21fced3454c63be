"""The choices that shape learning, checked once."""

import math
from dataclasses import dataclass
from importlib.util import find_spec
from numbers import Integral, Real
from typing import Literal, get_args

Features = Literal["pca", "haar"]
Clustering = Literal["em", "superparamagnetic"]
Labelling = Literal["matching", "template", "svm"]


@dataclass(frozen=True)
class LearningOptions:
    """See `Trainer` for the meanings."""

    features: Features = "pca"
    clustering: Clustering = "superparamagnetic"
    labelling: Labelling = "matching"
    seed: int = 0
    min_spikes: int = 20
    max_spikes: int = 3000
    outlier_factor: float = 6.0
    drift_spikes: int | None = None

    def __post_init__(self) -> None:
        for name, choices in ("features", Features), ("clustering", Clustering), ("labelling", Labelling):
            if (value := getattr(self, name)) not in get_args(choices):
                raise ValueError(f"{name} is {value!r}; use {' or '.join(map(repr, get_args(choices)))}")
        self._require_whole("seed", 0, 2**32 - 1)
        self._require_whole("min_spikes", 10, 100_000)
        self._require_whole("max_spikes", self.min_spikes, 100_000)
        if self.drift_spikes is not None:
            self._require_whole("drift_spikes", 0, 2**32 - 1)
        if 0 < self.drift_or(0) < 10:
            raise ValueError(f"drift_spikes is {self.drift_spikes}; use 10 or more, or 0 for fixed templates")
        require_above("outlier_factor", self.outlier_factor, 1)
        for module in ("sklearn", "pywt") if self.features == "haar" else ("sklearn",):
            if find_spec(module) is None:
                raise ValueError(
                    f"learning units needs {module}; install the sorting extra: "
                    'pip install ".[sorting]" in the Synchroscope folder'
                )

    def drift_or(self, default: int) -> int:
        return default if self.drift_spikes is None else int(self.drift_spikes)

    def _require_whole(self, name: str, low: int, high: int) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
            raise ValueError(f"{name} is {value!r}; use a whole number from {low} to {high}")


def require_above(name: str, value: object, low: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < math.inf:
        raise ValueError(f"{name} is {value!r}; use a finite number above {low}")
