"""What a source hands to the pipeline."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray


class Voltage(Struct, frozen=True):
    """Samples, shaped (samples, channels): int16, uint16, float32 or float64.

    `channel_numbers` has the rig's own number for each column, where those do not count up from 0.
    """

    samples: NDArray[Any]
    first_sample: int
    sample_rate_hz: float
    uv_per_unit: float = 1.0
    channel_numbers: tuple[int, ...] | None = None
    channel_names: tuple[str, ...] | None = None


class Probe(Struct, frozen=True, eq=False):
    """Where the channels of the voltage that follows lie, with one row or entry for each of its columns.

    Channels of one of the `adc_groups` are sampled at the same instant.
    """

    positions_um: NDArray[np.float64]
    shanks: list[int] | None = None
    adc_groups: list[int] | None = None


class Trains(Struct, frozen=True):
    """What each train is: its channels, which subsets and exclusions refer to, and a name for people."""

    channels: list[list[int]]
    labels: list[str]
    positions_um: list[list[float]] | None = None


class SpikeBlock(Struct, frozen=True):
    """Spikes in time order, with the watermark `until_s`. Another `start_s` begins a new epoch.

    `from_s` is the watermark of the block before. Where it is given, a lost block shows as a gap.
    """

    time_s: NDArray[np.float64]
    train: NDArray[np.integer]
    n_trains: int
    until_s: float
    start_s: float = 0.0
    from_s: float | None = None
    trains: Trains | None = None


class Events(Struct, frozen=True):
    """TTL edges on the sample clock. Lines count from 0; state 1 is a rise."""

    time_s: NDArray[np.float64]
    line: NDArray[np.integer]
    state: NDArray[np.integer]


class Signal(Struct, frozen=True):
    """Values of something that changes during an experiment, such as speed, on the sample clock."""

    name: str
    time_s: NDArray[np.float64]
    value: NDArray[np.float64]


class Break(Struct, frozen=True):
    """What follows belongs to a new epoch, whatever its counter says: a new sweep, a restarted rig.

    `changes_channels` says that it may come from other electrodes, though it has the same format.
    """

    cause: str
    changes_channels: bool = False


FLAGS = ("artifact", "bridged", "blanked", "shared_noise")
"""The causes of the gaps that lie within an epoch."""


class Artifact(Struct, frozen=True):
    """A stretch in which nothing may trigger. With a `cause`, one of `FLAGS`, it is also reported as a gap.

    Shared noise can lie on one `subset` alone, and on a plate any stretch on one `well`.
    """

    start_s: float
    end_s: float
    cause: str
    subset: str | None = None
    well: str | None = None


class End(Struct, frozen=True):
    """The stream is over, at `end_s` or else where its data stopped. `from_s` is as in `SpikeBlock`."""

    end_s: float | None = None
    from_s: float | None = None


class Malformed(Struct, frozen=True):
    """A message that was skipped. The engine counts it, and logs the cause at a limited rate."""

    cause: str


class Notice(Struct, frozen=True):
    """A warning for the log, the status and the record. A few have a `kind`, by which programs know them."""

    text: str
    kind: str | None = None


Item = Voltage | Probe | SpikeBlock | Events | Signal | Break | Artifact | End | Malformed | Notice


class Source(Protocol):
    """A source's keyword arguments are its keys under `[source]`."""

    @property
    def description(self) -> str:
        """Its kind and address, for people."""

    def read(self, timeout_s: float) -> list[Item]:
        """Return as soon as there is something, or empty after the timeout. Bad data never raises."""

    def close(self) -> None: ...


@runtime_checkable
class Holding(Protocol):
    """A source that can hold data back after it has read it."""

    def finish(self) -> list[Item]:
        """Nothing more will be read: return what is held, or a notice of it."""
