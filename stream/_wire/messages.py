"""The header of each topic as a type. docs/wire.md says what the keys mean.

A sender writes `GapHeader(...).message()`, and a reader `GapHeader.of(message)` or `match typed(message)`.
A key that is UNSET is left out. A key that the first release did not send has a default. JSON has no NaN or
infinity, so a number that can be either is None once it has been on the wire or in a record.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self

import msgspec
import numpy as np
from msgspec import UNSET, Struct, UnsetType, field
from msgspec.structs import replace
from numpy.typing import NDArray

from synchroscope.measures._catalog import MEASURES
from synchroscope.stream._core.settings import UNIT, SessionSettings
from synchroscope.stream._wire.format import Message, WireError

Table = NDArray[np.void]
DeliveryResult = Literal["confirmed", "unconfirmed", "late", "failed"]
Ending = Literal["stopped", "finished", "failed"]


class Header(Struct, frozen=True, kw_only=True):
    """The outbox fills in `epoch` and `seq`. A topic that ends in / goes on with a name."""

    topic: ClassVar[str] = "a message"
    epoch: int = 0
    seq: int | UnsetType = UNSET

    @classmethod
    def of(cls, message: Message) -> Self:
        return cls.parse(message.header)

    @classmethod
    def parse(cls, header: dict[str, Any]) -> Self:
        """Keys that it does not know are passed over, since later releases add some."""
        try:
            return msgspec.convert(header, cls)
        except msgspec.ValidationError as error:
            raise WireError(f"the header of {cls.topic} is wrong: {error}") from None

    def as_dict(self) -> dict[str, Any]:
        """A copy of its own, down to the last list."""
        header: dict[str, Any] = msgspec.to_builtins(self, enc_hook=_plain)
        return header

    def message(self, table: Table | None = None, topic: str | None = None) -> Message:
        return Message(topic or self.topic, self.as_dict(), table)


def _plain(value: np.generic | NDArray[Any]) -> object:
    return value.tolist()


# Triggers


class TriggerHeader(Header, frozen=True):
    topic = "trigger"
    name: str
    time_s: float
    decided_s: float
    value: float | None
    sent_unix_s: float
    treatment: str | None = None
    well: str | None = None


class DecisionHeader(Header, frozen=True):
    topic = "decision"
    name: str
    time_s: float
    decided_s: float
    value: float | None
    sent_unix_s: float | None
    outcome: str
    delay_s: float
    block: str | None = None
    level: float | None = None
    trigger_seq: int | None = None
    treatment: str | None = None
    waited_s: float = 0.0
    well: str | None = None


class ProposalHeader(Header, frozen=True):
    topic = "proposal"
    name: str
    time_s: float
    waited_s: float
    well: str | None = None


class DeliveryHeader(Header, frozen=True):
    topic = "delivery"
    name: str
    trigger_seq: int | None
    time_s: float
    decided_s: float
    output: str
    result: DeliveryResult
    delay_s: float
    detail: str
    well: str | None = None


class VolleyHeader(Header, frozen=True):
    topic = "volley"
    name: str
    time_s: float
    decided_s: float
    value: float
    well: str | None = None


class RuleValueHeader(Header, frozen=True):
    topic = "rule_value"
    name: str
    level: float | None


class BlockHeader(Header, frozen=True):
    topic = "block"
    name: str | None
    mode: str
    index: int
    duration_s: float | None
    time_s: float


class ControlHeader(Header, frozen=True):
    topic = "control"
    command: str
    name: str | None = None
    value: float | None = None
    cause: str = "operator"
    channels: list[int] | UnsetType = UNSET
    units: list[str] | UnsetType = UNSET
    text: str | UnsetType = UNSET
    on_wall_clock: bool | UnsetType = UNSET
    time_s: float | None = None
    sample: int | None = None
    well: str | None = None

    @property
    def selection(self) -> str:
        """What an `exclude` or an `include` names, as it is typed."""
        return ", ".join([*map(str, self.channels or ()), *(UNIT + name for name in self.units or ())])


# Spikes and measures


class SpikesHeader(Header, frozen=True):
    topic = "spikes"
    n_trains: int
    start_s: float
    from_s: float
    until_s: float


class UnsortedHeader(Header, frozen=True):
    topic = "unsorted"


class EventsHeader(Header, frozen=True):
    topic = "events"


class SignalHeader(Header, frozen=True):
    topic = "signal"
    name: str


class ProfileHeader(Header, frozen=True):
    """Of each measure's own topic, and of `subset/<name>/<measure>`."""

    topic = "subset/"
    frontier_s: float | UnsetType = UNSET


class ChanceBand(Struct, frozen=True):
    value: float
    mean: float
    low: float
    high: float
    weight: float
    chance_weight: float


class ChanceHeader(Header, frozen=True):
    topic = "chance"
    start_s: float
    end_s: float
    subset: str | None
    timescale_s: float
    ready_in_s: float
    chance_per_minute: dict[str, float | None] | None
    isi_distance: ChanceBand | None = None
    spike_distance: ChanceBand | None = None
    spike_sync: ChanceBand | None = None
    too_few_spikes: bool = False

    def band(self, measure: str) -> ChanceBand | None:
        band: ChanceBand | None = getattr(self, measure, None)
        return band


class FeaturesHeader(Header, frozen=True):
    topic = "features"
    start_s: float
    end_s: float
    marks: list[str]
    causal_spike_distance: float | UnsetType | None = UNSET
    isi_distance: float | UnsetType | None = UNSET
    spike_distance: float | UnsetType | None = UNSET
    spike_sync: float | UnsetType | None = UNSET
    spike_order: float | UnsetType | None = UNSET
    signals: dict[str, float | None] | UnsetType = UNSET


class HealthHeader(Header, frozen=True):
    topic = "health"
    start_s: float
    end_s: float
    unsorted_share: float | None = None
    new_cell_channels: list[int] = field(default_factory=list)


class TraceHeader(Header, frozen=True):
    topic = "trace/"
    first_sample: int
    sample_rate_hz: float
    low_uv: float | None
    high_uv: float | None


# The stream and the engine


class WellFacts(Struct, frozen=True):
    """The plate's numbers of the trains that a well measures, and the number and start of its own epoch."""

    trains: list[int]
    epoch: int
    start_s: float


class EpochFacts(Header, frozen=True, kw_only=True):
    """What `epoch` and `status` both say of an epoch. Before the first, the status has these empty."""

    start_s: float | None = None
    n_trains: int | None = None
    train_channels: list[list[int]] = field(default_factory=list)
    train_labels: list[str] = field(default_factory=list)
    train_positions_um: list[list[float]] | None = None
    subsets: dict[str, list[int]] = field(default_factory=dict)
    max_silence_s: float | None = None
    max_tau_s: float | None = None
    mrts_s: float = 0.0
    rate_independent: bool = False
    between: dict[str, list[str]] = field(default_factory=dict)
    cause: str | UnsetType = UNSET
    sample_rate_hz: float | None = None
    n_channels: int | None = None
    first_sample: int | None = None
    uv_per_unit: float | None = None
    channel_names: list[str] | None = None
    positions_um: list[list[float]] | None = None
    shanks: list[int] | None = None
    adc_groups: list[int] | None = None
    sorter_start_sample: int | UnsetType | None = UNSET
    wells: dict[str, WellFacts] = field(default_factory=dict)

    def message(self, table: Table | None = None, topic: str | None = None) -> Message:
        """Its lists of lists are shared, since a copy would cost the loop 0.4 ms for a thousand trains."""
        shared = {key: getattr(self, key) for key in ("train_channels", "train_positions_um", "positions_um")}
        return Message(topic or self.topic, replace(self, **dict.fromkeys(shared)).as_dict() | shared, table)


class EpochHeader(EpochFacts, frozen=True, kw_only=True):
    topic = "epoch"
    start_s: float
    n_trains: int
    cause: str


class ClosedHeader(Header, frozen=True):
    topic = "closed"
    end_s: float
    watched_until_s: float | None = None
    wells_watched_until_s: dict[str, float] | UnsetType = UNSET


class SelectionHeader(Header, frozen=True):
    """One well's epoch closes at `start_s`, and its next begins with other trains. The plate's goes on."""

    topic = "selection"
    well: str
    trains: list[int]
    well_epoch: int
    start_s: float
    watched_until_s: float

    @property
    def facts(self) -> WellFacts:
        return WellFacts(self.trains, self.well_epoch, self.start_s)


CLOSING = (ClosedHeader.topic, SelectionHeader.topic)
"""The topics that follow the last profiles of an epoch."""


class GapHeader(Header, frozen=True):
    topic = "gap"
    start_s: float
    end_s: float
    cause: str
    detail: str
    lost_samples: int = 0
    subset: str | None = None
    well: str | None = None


UNMEASURED = "unmeasured"
"""The cause of a gap in what the observers publish. The spikes and the decisions are whole there."""


class NoticeHeader(Header, frozen=True):
    topic = "notice"
    text: str
    kind: str | None = None
    time_s: float | None = None
    well: str | None = None
    wells: list[str] | UnsetType = UNSET

    @classmethod
    def on(cls, text: str, kind: str | None, wells: Sequence[str]) -> Self:
        """One that names no well is the whole plate's."""
        if len(wells) == 1:
            return cls(text, kind, well=wells[0])
        return cls(text, kind, wells=list(wells) or UNSET)

    @property
    def concerned(self) -> list[str]:
        return [self.well] if self.well else self.wells or []


class SubscribersHeader(Header, frozen=True):
    topic = "subscribers"
    change: Literal["joined", "left"]
    count: int
    unix_s: float


class EndHeader(Header, frozen=True):
    topic = "end"
    end_s: float | UnsetType = UNSET
    from_s: float | UnsetType = UNSET


class RuleStatus(Struct, frozen=True, kw_only=True):
    """`measure`, `leader`, `max_tau_s`, `window_s` and `min_trains` are None for a rule that has none.

    `unit` is that of its value and level, in words. The level `is_target` if it is held, and not crossed.
    """

    name: str
    kind: str | None = None
    measure: str | None = None
    subset: str | None = None
    leader: str | None = None
    direction: Literal["above", "below"]
    level: float | None
    max_tau_s: float | None = None
    window_s: float | None = None
    is_margin: bool = False
    margin_from: str | None = None
    armed: bool
    fired: int
    is_spent: bool = False
    delay_s: float | None = None
    seed: int | None = None
    max_chance_per_minute: float | None = None
    chance_per_minute: float | None = None
    only_while: list[str] = field(default_factory=list)
    closed_gates: list[str] = field(default_factory=list)
    gate_fault: str | None = None
    treatments: list[str] = field(default_factory=list)
    stimuli_hz: float | None = None
    unit: str | None = None
    min_trains: int | None = None
    is_target: bool = False

    @property
    def kind_name(self) -> str:
        """The `kind`. The first release had three, and left it to the other keys to tell which."""
        if self.kind:
            return self.kind
        return (
            "average" if self.window_s else "causal" if self.measure == "causal_spike_distance" else "volley"
        )


class RuleInWell(Struct, frozen=True, omit_defaults=True):
    """Those keys of a rule's status that differ between wells."""

    level: float | None
    armed: bool = False
    fired: int = 0
    is_spent: bool = False
    delay_s: float | None = None
    chance_per_minute: float | None = None
    stimuli_hz: float | None = None


class WellState(Struct, frozen=True, omit_defaults=True):
    """Those keys of the status that differ between wells. `rules` has those that serve this one, by name."""

    rules: dict[str, RuleInWell] = {}
    values: dict[str, float | None] = {}
    n_spikes: int = 0
    blanked_spikes: int = 0
    artifacts: int = 0
    shared_noise: int = 0
    tripped: str | None = None
    disarmed_by: str | None = None
    excluded: list[int] = []
    excluded_units: list[str] = []
    too_few_spikes: bool = False


class BlockStatus(Struct, frozen=True):
    name: str
    mode: str
    index: int
    duration_s: float
    n_blocks: int
    left_s: float


class LoopTimes(Struct, frozen=True):
    median: float | None = None
    max: float | None = None


class Health(Struct, frozen=True):
    """`problem` is empty while all is well. `dropped` counts the messages that were never delivered."""

    target: str
    problem: str = ""
    dropped: int = 0


class LoopStatus(EpochFacts, frozen=True, kw_only=True):
    """The part of the status that follows from the data. A record leaves out the long lists of most."""

    topic = "status"
    n_spikes: int = 0
    blanked_spikes: int = 0
    lost_samples: int = 0
    gaps: int = 0
    artifacts: int = 0
    shared_noise: int = 0
    unsorted_spikes: int = 0
    warnings: list[str] = field(default_factory=list)
    warning_wells: list[list[str]] | UnsetType = UNSET
    shared_spikes: str | None = None
    time_s: float | None = None
    sample: int | None = None
    tripped: str | None = None
    disarmed_by: str | None = None
    schedule: Literal["waiting", "running", "finished"] | None = None
    block: BlockStatus | None = None
    until_s: float | None = None
    values: dict[str, float | None] = field(default_factory=dict)
    rules: list[RuleStatus] = field(default_factory=list)
    excluded: list[int] = field(default_factory=list)
    excluded_units: list[str] | UnsetType = UNSET
    session: SessionSettings = SessionSettings()
    loop_s: LoopTimes = LoopTimes()
    detector: str | None = None
    threshold: float | None = None
    threshold_unit: str | None = None
    noise_uv: list[float | None] = field(default_factory=list)
    channel_faults: int = 0
    channel_states: list[int] = field(default_factory=list)
    too_few_spikes: bool = False
    well_states: dict[str, WellState] = field(default_factory=dict)


class Status(LoopStatus, frozen=True, kw_only=True):
    state: Literal["compiling", "waiting", "running", "behind"]
    ended: Ending | UnsetType = UNSET
    compiled: float | None = None
    run: str = ""
    source: str = ""
    lag_s: float = 0.0
    load: float = 0.0
    bad_messages: int = 0
    sinks: dict[str, Health] = field(default_factory=dict)
    publish_address: str = ""
    control_address: str = ""


def _by_topic(*kinds: type[Header]) -> dict[str, type[Header]]:
    return {kind.topic: kind for kind in kinds}


HEADERS: dict[str, type[Header]] = {
    **_by_topic(TriggerHeader, DecisionHeader, DeliveryHeader, VolleyHeader, RuleValueHeader, BlockHeader),
    **_by_topic(ControlHeader, ProposalHeader, SelectionHeader),
    **_by_topic(SpikesHeader, UnsortedHeader, EventsHeader, SignalHeader, HealthHeader),
    **dict.fromkeys(MEASURES, ProfileHeader),
    **_by_topic(ProfileHeader, ChanceHeader, FeaturesHeader, TraceHeader, EpochHeader, ClosedHeader),
    **_by_topic(GapHeader, NoticeHeader, SubscribersHeader, EndHeader, Status),
}
"""All that an engine publishes, by topic."""


def header_type(topic: str) -> type[Header] | None:
    """None for a topic that this release does not publish."""
    first, slash, _ = topic.partition("/")
    return HEADERS.get(first + slash)


def typed(message: Message) -> Header | None:
    kind = header_type(message.topic)
    return kind.of(message) if kind else None
