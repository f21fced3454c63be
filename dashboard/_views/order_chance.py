"""Whether the order of leaders in a window is more consistent than sorting makes of noise."""

import math
from typing import Any

import numpy as np

from synchroscope.measures._chance.epochs import EpochSpikes, MeasureOptions, TimeFrame
from synchroscope.measures._chance.order import order_level
from synchroscope.measures._checks import Floats, Ints

_MOST_TRAINS = 64  # Each surrogate is sorted anew.
_N_SURROGATES = 99
_SIGNIFICANT_P = 0.05


class OrderTest:
    """Holds the spikes of a window that only moves forward, for a fixed random sample of the trains."""

    def __init__(self, n_trains: int, options: dict[str, Any]) -> None:
        self._places = np.random.default_rng(0).permutation(n_trains)
        self._n_trains = min(n_trains, _MOST_TRAINS)
        self._options = MeasureOptions(**options)
        self._spikes: list[tuple[Floats, Ints]] = [(np.empty(0), np.empty(0, np.int64))]

    def add(self, times_s: Floats, trains: Ints) -> None:
        is_drawn = self._places[trains] < self._n_trains
        self._spikes.append((times_s[is_drawn], self._places[trains[is_drawn]]))

    def verdict(self, start_s: float, end_s: float) -> str:
        """The Synfire Indicator in the best order, beside its chance level; or "" if there is none."""
        times_s, trains = map(np.concatenate, zip(*self._spikes, strict=True))
        first, stop = times_s.searchsorted([start_s, end_s])
        self._spikes = [(times_s[first:], trains[first:])]
        if first == stop:
            return ""
        frame = TimeFrame(self._n_trains, start_s, end_s, np.empty((0, 2)), np.array([[start_s, end_s]]))
        part = EpochSpikes(frame, times_s[first:stop], trains[first:stop])
        level, _ = order_level([part], self._options, _N_SURROGATES, seed=0)
        if math.isnan(level.p):
            return ""
        sample = f" of {self._n_trains} trains" * (self._n_trains < len(self._places))
        finding = "above" if level.p <= _SIGNIFICANT_P else "within"
        return f"Synfire Indicator{sample} {level.value:.2f}, {finding} chance ({level.mean:.2f})"
