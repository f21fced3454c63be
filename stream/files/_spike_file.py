"""Spike times from any format, tidied into one form."""

import math
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Trains
from synchroscope.stream._core.settings import UNIT, Members
from synchroscope.stream._core.train_map import named_units
from synchroscope.stream.files._options import counted


class Extent(NamedTuple):
    """The first and the last of some spikes, from which follow the edges that nobody states."""

    first_s: float
    last_s: float
    n_spikes: int

    @classmethod
    def of(cls, times_s: NDArray[np.float64]) -> "Extent":
        """For times in order. With none, it runs from infinity to minus infinity."""
        first_s, last_s = times_s[:1].min(initial=math.inf), times_s[-1:].max(initial=-math.inf)
        return cls(float(first_s), float(last_s), len(times_s))

    def starts_late(self, start_s: float, end_s: float) -> bool:
        """Whether the wait for the first spike is so long that it may not have been recorded."""
        if not self.n_spikes:
            return False
        mean_step_s = (self.last_s - self.first_s) / self.n_spikes
        return self.first_s - start_s > max(0.2 * (end_s - start_s), 10 * mean_step_s)


class InPlate(Struct, frozen=True):
    """Where the trains of a SpikeFile stand among those of a whole plate.

    `trains` are the plate's, with the numbers and labels that a config goes by, such as B2_12. `names` are
    the file's own for them, such as 12. `members` has the place among them of each of the SpikeFile's trains.
    `wells` are all that the file knows, also silent ones.
    """

    trains: Trains
    names: list[str]
    members: list[int]
    wells: list[str]
    extent: Extent

    def left_out(self, excluded: Members) -> set[int]:
        """The places of the trains that an exclusion means."""
        for number in sorted(excluded.channels):
            if len(alike := [i for i, name in enumerate(self.names) if name == str(number)]) > 1:
                raise UserError(
                    f"measures.exclude lists {number}, which {len(alike)} wells have; write "
                    f'"{UNIT}{self.trains.labels[alike[0]]}" for one, or "{UNIT}{number}" for all of them'
                )
        trains = enumerate(zip(self.names, self.trains.labels, self.trains.channels, strict=True))
        return {
            i
            for i, (name, label, channels) in trains
            if name in excluded.units or excluded.has(label, channels)
        }


class SpikeFile(Struct, frozen=True, eq=False):
    """Spikes in time order. `train` indexes `labels`, the file's own names for its units.

    `start_s` and `end_s` are None unless the file states them. `notes` says what was tidied or assumed.
    `channels` lists the numbers by which a config selects each train, for a recorded run or a trial that
    lacks some units. `positions_um` has a row of x and y for each train. `unobserved_s` lists the stretches,
    in order, that are no silence because nobody was looking. `origin` says where in the file the times and
    the trains were found. `plate` is set where these are some or all of the wells of a plate.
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
    plate: InPlate | None = None

    @property
    def n_trains(self) -> int:
        return len(self.labels)

    @property
    def trains(self) -> Trains:
        """With the numbers by which a config selects them."""
        return named_units(self.labels) if self.channels is None else Trains(self.channels, self.labels)

    @property
    def extent(self) -> Extent:
        """All wells of a plate share one."""
        return self.plate.extent if self.plate else Extent.of(self.time_s)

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
