"""Cutting a live item into pieces that each take some tens of milliseconds at most.

No result depends on where items are cut, so the loop can answer a disarm between any two pieces.
"""

import math
from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

from synchroscope.stream._core.settings import FeatureSettings
from synchroscope.stream._loop.epoch import Batch

_LONGEST_S = 10.0  # A rule on a level is read up to 100 times a second.
_MOST_BINS = 200
_MOST_VALUES = 2**22  # Of voltage.
_MOST_SPIKES = 2000
_MOST_SPIKES_TIMES_TRAINS = 2**22  # A rule passes over all trains for each spike.
MOST_EDGES = 500


class Pieces:
    """Items that are not live stay whole."""

    def __init__(self, features: FeatureSettings | None, is_live: bool) -> None:
        self._longest_s = min(_LONGEST_S, _MOST_BINS * features.bin_s if features else math.inf)
        self._is_live = is_live

    def of_voltage(self, samples: NDArray[Any], rate_hz: float) -> Iterator[tuple[NDArray[Any], float]]:
        """Each with the length of what is still to come after it."""
        n_samples, n_channels = samples.shape
        most = min(_MOST_VALUES // n_channels, math.ceil(self._longest_s * rate_hz))
        first = 0
        while self._is_live and n_samples - first > most:
            yield samples[first : (first := first + most)], (n_samples - first) / rate_hz
        yield samples[first:], 0.0

    def of_spikes(
        self, batch: Batch, n_trains: int, from_s: float, until_s: float
    ) -> Iterator[tuple[Batch, float]]:
        """Each with its watermark."""
        most = min(_MOST_SPIKES, _MOST_SPIKES_TIMES_TRAINS // n_trains)
        while self._is_live and (until_s - from_s > self._longest_s or len(batch.time_s) > most):
            from_s += self._longest_s
            if (stop := int(batch.time_s.searchsorted(from_s))) > most:
                stop, from_s = most, float(batch.time_s[most])
            yield batch.where(slice(stop)), from_s
            batch = batch.where(slice(stop, None))
        yield batch, until_s
