"""What a kind of rule is: the keys that every `[[trigger]]` has, and all that others may ask of its kind."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, Protocol, Self

from msgspec import Meta, Struct
from msgspec.structs import replace

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.settings import (
    ChanceSettings,
    Index,
    Limit,
    MeasureSettings,
    PerMinute,
    SafetySettings,
    Share,
    Span,
    check_name,
)
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._core.train_map import Selection, Sides, TrainMap
from synchroscope.stream._rules.behaviour import OnlyWhile, fault_of_gates
from synchroscope.stream._rules.evidence import WARM_UP_S, Candidate, Evidence, Subsets
from synchroscope.stream._rules.treatments import (
    LONGEST_DELAY_S,
    Draw,
    Treatment,
    fault_of,
    sham_draws,
    treatment_draws,
)
from synchroscope.stream._rules.values import RuleWells
from synchroscope.stream._wire.news import Observer


class Watched(NamedTuple):
    """What the status says that a rule looks at. The page words and draws a rule from this alone."""

    measure: str | None = None
    max_tau_s: float | None = None
    window_s: float | None = None
    leader: str | None = None
    unit: str | None = None
    min_trains: int | None = None


class RuleSettings(Struct, frozen=True, kw_only=True):
    """A kind of rule is a subclass. Its fields are its own keys, and it overrides what sets it apart."""

    title: ClassVar[str] = ""
    """Its `kind` in a config."""
    level_keys: ClassVar[tuple[str, ...]] = ()
    """The keys that can give its level. A rule has exactly one of them."""
    ignores: ClassVar[tuple[str, ...]] = ()
    """Keys of other kinds that it keeps in `unused`, because released configs have them."""
    advice: ClassVar[Mapping[str, str]] = {}
    """What to say of a key of another kind."""
    has_threshold: ClassVar[bool] = True
    """Whether its level, if it has one, is something to cross, and not a target to hold."""
    is_instant: ClassVar[bool] = False
    """Whether it decides only at a spike, and so has no work in a silence."""
    is_due_regardless: ClassVar[bool] = False
    """Whether its stimuli are due whatever the spikes do, so that each goes on record."""
    falls_in_silence: ClassVar[bool] = False
    """Whether any blanking, however short, spoils its value."""

    name: str
    kind: str | None = None
    subset: str | None = None
    armed: bool = False
    lockout_s: Span = 0.1
    max_per_minute: PerMinute | None = None
    max_total: Index | None = None
    max_chance_per_minute: Limit | None = None
    max_lag_s: Limit = 0.1
    blank_s: Span = 0.0
    stimulus_delay_s: Annotated[float, Meta(ge=0, le=LONGEST_DELAY_S)] = 0.0
    sham_share: Share = 0.0
    sham_balance: Annotated[int, Meta(ge=2, le=1000)] | None = None
    only_while: tuple[OnlyWhile, ...] = ()
    treatments: tuple[Treatment, ...] = ()
    seed: Index | None = None
    wells: tuple[str, ...] | None = None
    levels: dict[str, float] | None = None
    unused: tuple[tuple[str, Any], ...] = ()

    def __post_init__(self) -> None:
        check_name(self.name, "the trigger name")
        if self.level_keys and sum(getattr(self, key) is not None for key in self.level_keys) != 1:
            raise UserError(f"trigger {self.name!r} needs {self._level_choice}")
        if fault := self.fault() or self._fault_of_treatments() or fault_of_gates(self.only_while):
            raise UserError(f"trigger {self.name!r}: {fault}")
        if self.level_key:
            self.check_level(self.level)
        if self.wells == ():
            raise UserError(f"trigger {self.name!r}: wells is empty; name some, or take it out to serve all")
        for well, level in (self.levels or {}).items():
            fault = self.fault_of_level(level) if self.serves(well) else "that is not one of its wells"
            if fault:
                raise UserError(f"trigger {self.name!r}, levels.{well}: {fault}")

    if not TYPE_CHECKING:

        def __getattr__(self, key):
            """Programs read any key of any rule in a `Config`. Our own code may not, so mypy is not told."""
            if key in (unused := dict(self.unused)):
                return unused[key]
            raise AttributeError(key)

    # Its keys

    @classmethod
    def is_implied(cls, table: Mapping[str, Any]) -> bool:
        """Whether a table with no `kind` is of this one."""
        return False

    @property
    def kind_name(self) -> str:
        return self.kind or self.title

    def fault(self) -> str | None:
        """What is wrong with its own keys."""
        return None

    def misfit(self, measures: MeasureSettings) -> str | None:
        """Why it cannot go with `[measures]`."""
        return None

    def checked(self) -> Self:
        """With its `options` checked and filled in."""
        return self

    def check_at_hand(self) -> None:
        """Raises UserError if it needs something that is not on this computer."""

    def caveats(self, safety: SafetySettings) -> list[str]:
        """What the experimenter must know before it runs, as far as that does not depend on the data."""
        return []

    def on_all_trains(self) -> Self:
        return replace(self, subset=None)

    def observing(self) -> Self:
        """The rule as it decides on the spikes alone, when it cannot stimulate."""
        return replace(self, armed=False, blank_s=0.0, stimulus_delay_s=0.0, only_while=(), treatments=())

    # Its wells

    def serves(self, well: str | None) -> bool:
        return self.wells is None or well is None or well in self.wells

    def in_well(self, well: str) -> Self:
        """The rule of a run with that well alone."""
        levels, key = self.levels or {}, self.level_key
        level = {key: levels[well]} if key and well in levels else {}
        return replace(self, wells=None, levels=None, **level)

    # Its treatments

    @property
    def needs_seed(self) -> bool:
        return self.seed is None and bool(self.sham_share or self.treatments)

    @property
    def longest_wait_s(self) -> float:
        """From the moment at which its condition holds to the stimulus."""
        return self.stimulus_delay_s + max((own.range_s[1] for own in self.treatments), default=0.0)

    def draws(self) -> Iterator[Draw]:
        """Of one trial after another."""
        if self.treatments:
            return treatment_draws(self.treatments, self.seed)
        return sham_draws(self.sham_share, self.sham_balance, self.seed)

    def _fault_of_treatments(self) -> str | None:
        if self.treatments and (self.sham_share or self.sham_balance):
            return "treatments take the place of sham_share and sham_balance; list one with sham = true"
        n_shams = self.sham_share * (self.sham_balance or 0)
        if self.sham_balance and (n_shams == 0 or abs(n_shams - round(n_shams)) > 0.02):
            return (
                f"a sham_share of {self.sham_share:g} makes {n_shams:g} of {self.sham_balance} trials; "
                "choose it and sham_balance to make a whole number"
            )
        return fault_of(self.treatments)

    # Its level

    @property
    def level_key(self) -> str | None:
        return next((key for key in self.level_keys if getattr(self, key) is not None), None)

    @property
    def _level_choice(self) -> str:
        return f"exactly one level: {' or '.join(self.level_keys)}"

    @property
    def level(self) -> float:
        """NaN for a rule that has none."""
        return float(getattr(self, self.level_key)) if self.level_key else math.nan

    @property
    def rises(self) -> bool:
        """Whether it fires on high values."""
        return self.level_key != "below"

    @property
    def margin_from(self) -> str | None:
        """What the level is counted from, if it is a margin."""
        return None

    def check_level(self, level: float) -> None:
        if fault := self.fault_of_level(level):
            raise UserError(f"trigger {self.name!r}: {fault}")

    def fault_of_level(self, level: float) -> str | None:
        if not self.level_key:
            return "it has no level"
        return None if math.isfinite(level) else f"{level} is no level to cross; give a number"

    def levels_to_try(self, trains: Selection, real: Floats, by_chance: Floats) -> list[float] | None:
        """From the strictest to the most sensitive, given the scores of a baseline and of its surrogates.

        With None, `calibrate` finds them by running the rule.
        """
        return None

    # At work

    @property
    def fewest_trains(self) -> int:
        return 2

    def trains_in(self, train_map: TrainMap) -> Selection | None:
        """None where it has too few."""
        trains = train_map.subsets.get(self.subset)
        return trains if trains and trains.size >= self.fewest_trains else None

    def watches(self, well: str, n_trains: int) -> bool:
        """Whether it is at work in a well that has so many trains."""
        return self.serves(well) and n_trains >= self.fewest_trains

    def proposed(self, now_s: float) -> Candidate:
        """What another program's proposal stands for."""
        raise UserError(f'trigger {self.name!r} takes no proposals; add a rule with kind = "external"')

    def make_condition(self, context: "RuleContext") -> "Condition":
        raise NotImplementedError

    def make_observer(self, measures: MeasureSettings, wells: RuleWells, start_s: float) -> Observer | None:
        """What publishes the values that it saw."""
        return None

    def unwatched_s(self, chance: ChanceSettings) -> float:
        """How long after an epoch's start it cannot decide."""
        return WARM_UP_S

    @property
    def guard_s(self) -> float:
        """How far the event that made a decision reaches. In a report it belongs neither before nor after."""
        return 0.0

    # In words

    @property
    def summary(self) -> str:
        return f"a rule of the kind {self.kind_name}"

    @property
    def watched(self) -> Watched:
        return Watched()

    def stated_keys(self) -> dict[str, object]:
        """Those of its own keys that a paper's methods must state, besides the level."""
        return {}

    def change_of_trains(self, level: float, old: Selection | None, new: Selection) -> str | None:
        """What it means for the level that the rule now has other trains."""
        if not self.level_key:
            return None
        return (
            f"keeps its level and now has {new.size} trains; with fewer, its value strays further by chance"
        )

    def caveat_on_voltage(self) -> str | None:
        """What the experimenter must know if its spikes are detected from voltage."""
        return None

    def out_of_reach(self, rates_hz: Floats) -> str | None:
        """Why trains that fire at these rates cannot satisfy it."""
        return None


class RuleContext(Struct, frozen=True):
    """What a condition is told when an epoch begins.

    The rule has `n_trains` trains, numbered from 0, and the epoch begins at `start_s`. `rises` is whether
    the level was given as `above`. The fields that begin with `_` are for the built-in conditions.
    """

    n_trains: int
    start_s: float
    rises: bool
    _rule: RuleSettings
    _limits: MeasureSettings
    _chance: ChanceSettings
    _evidence: Evidence
    _sides: Sides | None = None
    _schedule_start_s: Callable[[], float | None] = lambda: None  # On the epoch's clock, once known.

    @property
    def _subsets(self) -> Subsets:
        return self._limits.subsets_of(self._rule.subset)


class Condition(Protocol):
    """A class that is made anew for each epoch, from a `RuleContext` and the rule's `options` as keywords.

    It only proposes. The rule applies arming, lock-outs, caps, shams and every other reason to withhold.
    """

    def update(self, times_s: Floats, trains: Ints, until_s: float, level: float) -> Sequence[Candidate]:
        """Take the spikes up to the watermark `until_s`, and return what became certain by then.

        `level` is the rule's level now. The result must not depend on where the stream was cut.
        """


class ConditionError(Exception):
    """A condition broke. Its rule decides nothing more in this epoch, and the run goes on."""
