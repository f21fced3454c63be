"""A stretch of the stream with no break in it: its header, its spikes on their way out, and its bins."""

import math
from collections import defaultdict, deque
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import asdict, replace
from numpy.typing import NDArray

from synchroscope.stream._config import Config
from synchroscope.stream._core.settings import MeasureSettings
from synchroscope.stream._core.spike_queue import NO_TIMES, NO_TRAINS, Floats, Ints
from synchroscope.stream._core.train_map import TrainMap
from synchroscope.stream._rules.behaviour import Behaviour
from synchroscope.stream._rules.evidence import Evidence
from synchroscope.stream._rules.level import Reading
from synchroscope.stream._wire.messages import EpochFacts, EpochHeader, SpikesHeader, Table, WellFacts
from synchroscope.stream._wire.news import BinHeader

_LONGEST_WAIT_S = 0.02 - 1e-9
_POWER = np.dtype([("uv2", np.float64)])


class Batch(NamedTuple):
    """Spikes as the columns of the `spikes` table. Train -1 is unsorted."""

    time_s: Floats
    train: Ints
    channel: Ints
    amplitude: NDArray[np.float32]

    def where(self, chosen: NDArray[np.bool_] | slice) -> "Batch":
        return Batch(self.time_s[chosen], self.train[chosen], self.channel[chosen], self.amplitude[chosen])


NO_SPIKES = Batch(NO_TIMES, NO_TRAINS, NO_TRAINS, np.empty(0, np.float32))


class Sampling(Struct, frozen=True):
    """An epoch header's keys on the voltage."""

    sample_rate_hz: float
    n_channels: int
    first_sample: int
    uv_per_unit: float
    channel_names: list[str] | None
    positions_um: list[list[float]] | None
    shanks: list[int] | None
    adc_groups: list[int] | None
    sorter_start_sample: int | None


class Opening(Struct, frozen=True):
    """What an input knows of an epoch that begins.

    `channels` is equal for two epochs only if they come from the same channels.
    """

    train_map: TrainMap
    start_s: float
    cause: str
    channels: Hashable
    sampling: Sampling | None = None
    power: "BandPower | None" = None

    def moved_to(self, start_s: float, cause: str) -> "Opening":
        """The same stream from a later time."""
        sampling = self.sampling
        sampling = sampling and replace(sampling, first_sample=round(start_s * sampling.sample_rate_hz))
        return replace(self, start_s=start_s, cause=cause, sampling=sampling)


def facts_before_data(settings: MeasureSettings) -> EpochFacts:
    return EpochFacts(**_options(settings))


def _options(settings: MeasureSettings) -> dict[str, Any]:
    return settings.options | {"between": {name: list(own) for name, own in (settings.between or {}).items()}}


class Epoch:
    """Gathers spikes that the rules have seen, until the observers and subscribers are due to get them."""

    def __init__(
        self,
        number: int,
        opening: Opening,
        train_map: TrainMap,
        config: Config,
        bins: "FeatureGrid | None",
        wells: dict[str, WellFacts],
    ) -> None:
        """`train_map` is the opening's, and with no plate less what the operator has excluded."""
        self.opening, self.train_map = opening, train_map
        self.start_s = self.until_s = self._taken_s = start_s = opening.start_s
        positions_um = train_map.trains.positions_um
        self.header = EpochHeader(
            epoch=number,
            start_s=start_s,
            cause=opening.cause,
            n_trains=train_map.n_trains,
            train_channels=train_map.channels,
            train_labels=train_map.labels,
            train_positions_um=positions_um and [positions_um[i] for i in train_map.kept.members],
            subsets={
                name: own.members.tolist() for name, own in train_map.subsets.items() if name is not None
            },
            wells=wells,
            **_options(config.measures),
            **asdict(opening.sampling) if opening.sampling else {},
        )
        self.bins = bins
        self.counts = np.zeros(train_map.n_trains, np.int64)
        """Each train's spikes that have gone out, since its well's epoch began."""
        # Since the spikes were last taken:
        self.readings: defaultdict[tuple[str, str | None], list[Reading]] = defaultdict(list)  # Rule, well.
        self.has_fresh_decision = False
        self._has_rules = bool(config.trigger)
        self._interval_s = config.measures.interval_s - 1e-9
        self._waiting: list[Batch] = []
        self._n_waiting = self._n_taken = 0

    def renumbered(self, batch: Batch) -> Batch:
        """The source's spikes in the epoch's own trains, less those that are excluded."""
        if self.train_map.kept.is_all or not len(batch.time_s):
            return batch
        batch = batch._replace(train=self.train_map.kept.index[batch.train])
        return batch.where(batch.train >= 0)

    def add(self, batch: Batch, until_s: float) -> None:
        if len(batch.time_s):
            self._waiting.append(batch)
            self._n_waiting += len(batch.time_s)
        self.until_s = until_s

    @property
    def is_due(self) -> bool:
        """While a volley builds, the measures wait one more interval: they would compete with its trigger."""
        gathered_s = self.until_s - self._taken_s
        if gathered_s < self._interval_s:
            return False
        is_held = self._in_volley and self._has_rules
        return not is_held or gathered_s >= min(2 * self._interval_s, _LONGEST_WAIT_S)

    @property
    def expects_decision(self) -> bool:
        """Whether a volley is building, on which no rule has decided yet."""
        return self._in_volley and not self.has_fresh_decision

    @property
    def _in_volley(self) -> bool:
        return self._n_waiting > 2 * self._n_taken + 8

    def take(self) -> tuple[SpikesHeader, Batch] | None:
        """What has gathered, or None if the watermark has not moved."""
        if not self._waiting and self.until_s == self._taken_s:
            return None
        batch = Batch(*map(np.concatenate, zip(NO_SPIKES, *self._waiting, strict=True)))
        self.counts += np.bincount(batch.train, minlength=len(self.counts))
        header = SpikesHeader(self.train_map.n_trains, self.start_s, self._taken_s, self.until_s)
        self._waiting, self._taken_s, self.has_fresh_decision = [], self.until_s, False
        self._n_waiting, self._n_taken = 0, self._n_waiting
        return header, batch


def edge_s(index: int, bin_s: float) -> float:
    """Rounded, so that an edge is the very number that a spike on it has for its time."""
    return round(index * bin_s, 9)


def first_edge(time_s: float, bin_s: float) -> int:
    """The index of the first edge at or after this time."""
    index = math.floor(time_s / bin_s) - 1
    while edge_s(index, bin_s) < time_s:
        index += 1
    return index


class BandPower:
    """A detector's power in each bin from `first_index` on, which it knows before the bin's spikes."""

    def __init__(self, first_index: int, n_channels: int) -> None:
        self.rows: deque[NDArray[np.floating]] = deque()
        self._index = first_index
        self._unknown = np.full(n_channels, np.nan)

    def of(self, index: int) -> NDArray[np.floating]:
        """NaN for a bin that the detector has not seen whole. Earlier bins are forgotten."""
        while self.rows and self._index < index:
            self.rows.popleft()
            self._index += 1
        return self.rows[0] if self.rows and self._index == index else self._unknown


class FeatureGrid:
    """The bins of the features: multiples of `bin_s` on the stream's clock. `end_s` is the present one's."""

    def __init__(
        self, bin_s: float, opening: Opening, evidence: Evidence, behaviour: Behaviour, has_new_trains: bool
    ) -> None:
        self._bin_s, self._epoch_start_s, self._power = bin_s, opening.start_s, opening.power
        self._evidence, self._behaviour = evidence, behaviour
        self._first_marks = ["new_trains"] * has_new_trains
        self._index = first_edge(math.nextafter(opening.start_s, math.inf), bin_s) - 1
        self.end_s = edge_s(self._index + 1, bin_s)

    def close(self, until_s: float) -> tuple[BinHeader, Table | None] | None:
        """The bin in progress, whole or cut short by the epoch's end; None if it has not begun."""
        start_s, end_s = edge_s(self._index, self._bin_s), self.end_s
        if until_s <= max(start_s, self._epoch_start_s):
            return None
        marks = ["gap"] if start_s < self._epoch_start_s or until_s < end_s else []
        power = self._power.of(self._index).astype(np.float64).view(_POWER) if self._power else None
        self._index += 1
        self.end_s = edge_s(self._index + 1, self._bin_s)
        marks += self._evidence.marks(start_s, end_s) + self._first_marks
        self._first_marks = []
        return BinHeader(start_s, end_s, marks, self._behaviour.signals_at(min(end_s, until_s))), power
