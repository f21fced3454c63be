"""Spike times from any format, tidied into one form."""

import math

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from synchroscope.stream._core.errors import UserError
from synchroscope.stream.files._options import counted


class SpikeFile(Struct, frozen=True, eq=False):
    """Spikes in time order. `train` indexes `labels`, the file's own names for its units.

    `start_s` and `end_s` are None unless the file states them. `notes` says what was tidied or assumed.
    `channels` lists the numbers by which a config selects each train, for a recorded run or a trial that
    lacks some units. `positions_um` has a row of x and y for each train. `unobserved_s` lists the stretches,
    in order, that are no silence because nobody was looking. `origin` says where in the file the times and
    the trains were found.
    """

    time_s: NDArray[np.float64]
    train: NDArray[np.int32]
    labels: list[str]
    start_s: float | None
    end_s: float | None
    notes: list[str]
    channels: list[list[int]] | None = None
    positions_um: NDArray[np.float64] | None = None
    unobserved_s: tuple[tuple[float, float], ...] = ()
    origin: str = ""

    @property
    def n_trains(self) -> int:
        return len(self.labels)

    @property
    def description(self) -> str:
        """What was read, in one line."""
        counts = f"{counted(self.n_trains, 'train')} with {counted(len(self.time_s), 'spike')}"
        return " ".join(f"{counts}, from {self.origin}".split()) if self.origin else counts

    def observed(self, start_s: float, end_s: float) -> list[tuple[float, float]]:
        """The stretches between two edges that were observed. Each is an epoch."""
        edges_s = [-math.inf, *(edge_s for gap in self.unobserved_s for edge_s in gap), math.inf]
        spans = [(max(a, start_s), min(b, end_s)) for a, b in zip(edges_s[::2], edges_s[1::2], strict=True)]
        if self.unobserved_s and not (spans := [(a, b) for a, b in spans if a < b]):
            raise UserError(f"nothing was observed from {start_s:g} s to {end_s:g} s; move --start or --end")
        return spans
