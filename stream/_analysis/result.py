"""The result of an analysis as a type. docs/analysis.md says what the keys of its JSON mean."""

import math
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar

import numpy as np
from msgspec import Struct, field
from msgspec.structs import astuple, replace
from numpy.typing import NDArray

from synchroscope.measures._chance.epochs import MeasureOptions
from synchroscope.measures._chance.levels import Level
from synchroscope.measures._chance.verdict import Verdict, verdict_of
from synchroscope.measures._checks import Floats
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import DecisionHeader, DeliveryHeader, GapHeader, Header
from synchroscope.stream._wire.stimuli import Deliveries

H = TypeVar("H", bound=Header)
ByMeasure = dict[str, float]

_OF_THE_SENDING = ("v", "seq", "sent_unix_s")


class HeaderList(list[H], Generic[H]):
    """`written` has each header with the keys that its release gave it, less those of when it was sent."""

    def __init__(self, kind: type[H]) -> None:
        self.written: list[dict[str, Any]] = []
        self._kind = kind

    def add(self, message: Message) -> None:
        self.append(self._kind.of(message))
        self.written.append({key: own for key, own in message.header.items() if key not in _OF_THE_SENDING})


class _Result(Struct, frozen=True):
    """As a dict, an `inline` field gives way to its own keys, and an `optional` one is left out if None."""

    inline: ClassVar[tuple[str, ...]] = ()
    optional: ClassVar[tuple[str, ...]] = ()

    def as_dict(self) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for key, value in zip(self.__struct_encode_fields__, astuple(self), strict=True):
            if key in self.inline:
                entries |= _plain(value)
            elif value is not None or key not in self.optional:
                entries[key] = _plain(value)
        return entries


def _plain(value: object) -> Any:
    match value:
        case _Result():
            return value.as_dict()
        case HeaderList():
            return value.written
        case Verdict():
            return value.value
        case MeasureOptions():
            return vars(value)
        case np.ndarray():
            return value.tolist()
        case list():
            return list(map(_plain, value))
        case dict():
            return {key: _plain(own) for key, own in value.items()}
    return value


class ChanceResult(_Result, frozen=True):
    """The data's `value` against the surrogates' `mean`, and their middle 95 % from `low` to `high`."""

    optional = ("p_within_states", "verdict")
    value: float
    mean: float
    low: float
    high: float
    p: float
    p_within_states: float | None = None
    verdict: Verdict | None = None

    @classmethod
    def of(cls, level: Level) -> Self:
        return cls(level.value, level.mean, level.low, level.high, level.p)

    @classmethod
    def judged(cls, level: Level, too_few_spikes: bool) -> Self:
        again = None if math.isnan(level.p_within_states) else level.p_within_states
        return replace(cls.of(level), p_within_states=again, verdict=verdict_of(level, too_few_spikes))


class SetSurrogates(_Result, frozen=True):
    """They were made of `n_trains` of the set's trains, over a share of its time."""

    n: int
    timescale_s: float
    seed: int
    n_trains: int
    of_trains: int
    time_share: float


class WindowResult(_Result, frozen=True):
    inline = ("values",)
    epoch: int | None
    event_s: float | None
    start_s: float
    end_s: float
    values: ByMeasure
    too_few_spikes: bool


class FilterResult(_Result, frozen=True):
    threshold: float
    n_spikes: int
    of_spikes: int
    labels: list[str]
    epochs: list[int]
    spike_counts: list[int]


class Ranking(_Result, frozen=True):
    """The trains from leader to follower. The arrays are in the order of the labels."""

    synfire_indicator: float
    sorted_synfire_indicator: float
    leader_order: list[int]
    leaders: list[str]
    delays_s: Floats
    order_matrix: Floats
    latency_matrix_s: Floats


class Lead(_Result, frozen=True):
    """Of the first of two sides over the second."""

    lead: float
    latency_s: float


class OrderSurrogates(_Result, frozen=True):
    n: int
    n_trains: int
    n_stretches: int


class OrderResult(_Result, frozen=True):
    """`timescale_s` is the median of the spikes' coincidence windows."""

    inline = ("finding",)
    labels: list[str]
    epochs: list[int]
    finding: Ranking | Lead
    chance: ChanceResult | None
    surrogates: OrderSurrogates | None
    timescale_s: float
    too_few_spikes: bool


class SetResult(_Result, frozen=True):
    """Of all trains, of a subset, or of the pairs between two subsets. What was not asked for is None."""

    inline = ("values",)
    optional = ("windows",)
    values: ByMeasure
    too_few_spikes: bool
    poisson: ByMeasure
    windows: list[WindowResult] | None
    chance: dict[str, ChanceResult] | None
    surrogates: SetSurrogates | None
    filtered: FilterResult | None
    order: OrderResult | None

    def excess(self, measure: str) -> float | None:
        """The value less its chance level, both from the data that was tested. None with too few spikes."""
        level = None if self.too_few_spikes else (self.chance or {}).get(measure)
        return None if level is None or math.isnan(level.mean) else level.value - level.mean

    @property
    def ranking(self) -> Ranking | None:
        return self.order.finding if self.order and isinstance(self.order.finding, Ranking) else None


class PairMatrices(_Result, frozen=True):
    """Without surrogates there is only the `value`."""

    optional = ("mean", "p", "q")
    value: Floats
    mean: Floats | None = None
    p: Floats | None = None
    q: Floats | None = None


class PairsResult(_Result, frozen=True):
    inline = ("measures",)
    labels: list[str]
    epochs: list[int]
    n_surrogates: int
    measures: dict[str, PairMatrices]
    too_few_spikes: NDArray[np.bool_]


class EventResult(_Result, frozen=True):
    start_s: float
    end_s: float
    epoch: int
    n_trains: int
    n_spikes: int


class EventsResult(_Result, frozen=True):
    """Population events. `leaders` has the labels from first to last, if the events share an order."""

    count: int
    per_minute: float
    median_duration_s: float
    width_s: float
    lag_s: dict[str, float]
    leaders: list[str] | None
    order_p: float
    each: list[EventResult]


class AssemblyResult(_Result, frozen=True):
    """`members` are labels, and `subset` selects the same trains in a config."""

    name: str
    members: list[str]
    subset: list[int | str]
    width_s: float
    strength: float
    is_population: bool


class EpochResult(_Result, frozen=True):
    epoch: int
    cause: str
    start_s: float
    n_trains: int
    end_s: float
    n_spikes: int


class Coverage(_Result, frozen=True):
    """The trains, and the time that they cover."""

    n_trains: int
    n_spikes: int
    start_s: float
    end_s: float
    duration_s: float
    labels: list[str]
    spike_counts: list[int]
    n_unsorted: int
    epochs: list[EpochResult]
    gaps: HeaderList[GapHeader]


class TrainResult(_Result, frozen=True):
    """A train's health at the end. `faded_s` and `recovered_s` are of its latest fade."""

    label: str
    is_unit: bool
    rate_hz: float | None
    baseline_hz: float | None
    size_uv: float | None
    baseline_uv: float | None
    short_intervals: float | None
    contamination: float | None
    is_contaminated: bool
    faded_s: float | None
    recovered_s: float | None


class HealthResult(_Result, frozen=True):
    trains: list[TrainResult]
    unsorted_share: float | None
    new_cell_channels: list[int]


class DecisionsResult(_Result, frozen=True):
    """`shown` are those of `source`. Only a recorded run has `recorded`, and all from `deliveries` on."""

    shown: HeaderList[DecisionHeader] = field(name="decisions")
    source: Literal["recorded", "recomputed"] = field(name="decisions_source")
    recorded: HeaderList[DecisionHeader] | None = field(name="recorded_decisions")
    recomputed: HeaderList[DecisionHeader] = field(name="recomputed_decisions")
    deliveries: HeaderList[DeliveryHeader] | None
    outputs: list[str] | None
    recorded_fates: list[str] | None

    @property
    def are_recorded(self) -> bool:
        return self.source == "recorded"

    @property
    def shown_fates(self) -> list[str]:
        """Nothing that was recomputed was sent, so there these are the outcomes."""
        return (self.are_recorded and self.recorded_fates) or [own.outcome for own in self.shown]

    def delivered(self) -> Deliveries:
        """For the recorded decisions."""
        return Deliveries(self.deliveries or (), self.outputs or ())


class AnalysisResult(_Result, frozen=True):
    """`as_dict` gives what `analyze` returns."""

    inline = ("coverage", "all_trains", "options", "decisions")
    file: str
    read: str
    coverage: Coverage
    all_trains: SetResult
    options: MeasureOptions
    window_s: tuple[float, float] | None
    around: str | list[float] | None
    subsets: dict[str, SetResult]
    between: dict[str, list[str]]
    pairs: PairsResult | None
    events: EventsResult | None
    assemblies: list[AssemblyResult] | None
    decisions: DecisionsResult
    health: HealthResult
    warnings: list[str]
    notes: list[str]
