"""Cutting a live item into pieces that each take some tens of milliseconds at most.

No result depends on where items are cut, so the loop can answer a disarm between any two pieces.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

from numpy.typing import NDArray

from synchroscope.detectors.sorting._matching.units import PROBATION_S
from synchroscope.stream._config import Config
from synchroscope.stream._core.items import Events
from synchroscope.stream._loop.epoch import Batch

_LONGEST_S = 10.0  # A rule on a level is read up to 100 times a second.
_LONGEST_ON_A_PLATE_S = 0.1  # There it is read in each well.
_MOST_BINS = 200
_MOST_VALUES = 2**22  # Of voltage.
_MOST_SPIKES = 2000
_MOST_SPIKES_TIMES_TRAINS = 2**22  # A rule passes over all trains for each spike.
_MOST_EDGES = 500


class Pieces:
    """`pause` is called between one piece and the next. With None, items stay whole where they can."""

    def __init__(self, config: Config, pause: Callable[[], None] | None) -> None:
        features = config.features
        # A sorter must hear of a decision's blanking before it learns from that time.
        self._sorts_and_blanks = bool(config.sorter) and any(rule.blank_s for rule in config.trigger)
        self._longest_s = min(_LONGEST_S, _MOST_BINS * features.bin_s if features else math.inf)
        if config.plate and not all(rule.is_instant for rule in config.trigger):
            self._longest_s = _LONGEST_ON_A_PLATE_S
        self._pause = pause

    def of_voltage(self, samples: NDArray[Any], rate_hz: float) -> Iterator[tuple[NDArray[Any], float]]:
        """Each with the length of what is still to come after it."""
        longest_s = PROBATION_S / 2 if self._sorts_and_blanks else self._longest_s
        most = min(_MOST_VALUES // samples.shape[1], math.ceil(longest_s * rate_hz))
        while (self._pause or self._sorts_and_blanks) and len(samples) > most:
            piece, samples = samples[:most], samples[most:]
            yield piece, len(samples) / rate_hz
            if self._pause:
                self._pause()
        yield samples, 0.0

    def of_spikes(
        self, batch: Batch, n_trains: int, from_s: float, until_s: float
    ) -> Iterator[tuple[Batch, float]]:
        """Each with its watermark."""
        most = min(_MOST_SPIKES, _MOST_SPIKES_TIMES_TRAINS // n_trains)
        while self._pause and (until_s - from_s > self._longest_s or len(batch.time_s) > most):
            from_s += self._longest_s
            if (stop := int(batch.time_s.searchsorted(from_s))) > most:
                stop, from_s = most, float(batch.time_s[most])
            yield batch.where(slice(stop)), from_s
            batch = batch.where(slice(stop, None))
            self._pause()
        yield batch, until_s

    def of_edges(self, events: Events) -> Iterator[Events]:
        time_s, line, state = events.time_s, events.line, events.state
        while self._pause and len(time_s) > _MOST_EDGES:
            yield Events(time_s[:_MOST_EDGES], line[:_MOST_EDGES], state[:_MOST_EDGES])
            time_s, line, state = time_s[_MOST_EDGES:], line[_MOST_EDGES:], state[_MOST_EDGES:]
            self._pause()
        yield Events(time_s, line, state)
