"""When a sorter learns, and the sample at which its units become the trains."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.detectors import Detector, Spikes
from synchroscope.detectors.sorting import Sorter, SorterModel, Trainer


def spikes_where(spikes: Spikes, chosen: NDArray[np.bool_], until_sample: int) -> Spikes:
    waveform = None if spikes.waveform is None else spikes.waveform[chosen]
    columns = spikes.sample[chosen], spikes.channel[chosen], spikes.train[chosen], spikes.amplitude[chosen]
    return Spikes(*columns, until_sample, waveform)


class Sorting:
    """Counts samples over all the detectors it has followed, so that gaps do not set it back.

    With `wait`, as for a file, it blocks for the model; a live loop goes on unsorted until that is ready.
    """

    def __init__(
        self, options: dict[str, Any], detector: Detector, wait: bool, warn: Callable[[str], None]
    ) -> None:
        options = dict(options)
        path, learn_s, self.start_sample = (options.pop(key) for key in ("model", "learn_s", "start_sample"))
        self.model = SorterModel.load(path) if path else None
        self.sorter = Sorter(self.model, detector) if self.model else None
        self._trainer = None if self.model else Trainer(**options)
        self._trained_at = round(options["train_s"] * detector.sample_rate_hz)
        if self.sorter:
            self.start_sample = 0
        elif self.start_sample is None:
            self.start_sample = self._trained_at + round(learn_s * detector.sample_rate_hz)
        self._wait = wait
        self._warn = warn
        self._learning = False
        self._seen = 0

    def follow(self, spikes: Spikes, detector: Detector, offset: int, may_begin: bool) -> int | None:
        """Learn from a detector that began `offset` samples in. Returns its sample at which units begin."""
        if self._trainer is None:
            return None
        seen, self._seen = self._seen, offset + spikes.until_sample
        if not self._learning:
            if self._seen < self._trained_at:
                self._trainer.collect(spikes, detector)
                return None
            early = spikes_where(spikes, spikes.sample < self._trained_at - offset, spikes.until_sample)
            self._trainer.collect(early, detector)
            self._trainer.start()
            self._learning = True
        # A spike at the last watermark may be out already.
        start_sample = max(self.start_sample, self._trained_at, seen + 1 if seen >= self.start_sample else 0)
        if self._seen < start_sample or not may_begin:
            return None
        self.model = self._trainer.wait() if self._wait else self._trainer.poll()
        if self.model is None:
            return None
        self.close()
        for note in self.model.notes:
            self._warn(f"sorter: {note}")
        if not self.model.n_units:
            return None
        self.sorter, self.start_sample = Sorter(self.model, detector), start_sample
        return int(start_sample - offset)

    def close(self) -> None:
        if self._trainer:
            self._trainer.close()
            self._trainer = None
