"""Trying a rule out: how many decisions it makes, at any level, on spikes that have been observed."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace
from numpy.typing import NDArray

from synchroscope._intervals import contain, union
from synchroscope.measures._chance.epochs import EpochSpikes, TimeFrame
from synchroscope.measures._chance.shifts import Shifts
from synchroscope.stream._core.items import FLAGS, Artifact, Trains
from synchroscope.stream._core.settings import ChanceSettings, MeasureSettings
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._core.train_map import TrainMap, numbered_trains
from synchroscope.stream._rules.behaviour import Behaviour, OnlyWhile
from synchroscope.stream._rules.evidence import Candidate, Evidence, Subsets
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._rules.level import LevelCrossing, LevelRule, Reading
from synchroscope.stream._rules.rule import Rule
from synchroscope.stream._rules.rule_set import Decision, Failure, Readings, Result, RuleSet
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import (
    EpochHeader,
    GapHeader,
    SpikesHeader,
    Table,
    typed,
)
from synchroscope.stream.recording._folder import UNRECORDED

_SPIKES_A_BLOCK = 5000
_FINEST_GRID_S = 1e-4  # Bins make a rule fire more often by chance, but a rig's samples are too fine to.
_LONGEST_S, _SHORTEST_S = 600, 20  # Of Poisson trains.
_WORK = 1e9  # Spikes times trains: about a second or two.


class ObservedEpoch(Struct, frozen=True):
    """An epoch's spikes, in order, and its stretches that rules must not act on."""

    train_map: TrainMap
    start_s: float
    end_s: float
    times_s: Floats
    trains: Ints
    flagged: list[Artifact] = field(default_factory=list)
    behaviour: Behaviour = field(default_factory=Behaviour)

    @property
    def duration_s(self) -> float:
        return self.end_s - self.start_s

    def last(self, longest_s: float, most_spikes: int) -> "ObservedEpoch":
        start_s = max(self.start_s, self.end_s - longest_s)
        if len(self.times_s) > most_spikes:
            start_s = max(start_s, float(self.times_s[-most_spikes]))
        return self.between(start_s, self.end_s)

    def between(self, start_s: float, end_s: float) -> "ObservedEpoch":
        """Its part between two times. The `duration_s` is not positive if it has none."""
        start_s, end_s = max(start_s, self.start_s), min(end_s, self.end_s)
        part = slice(self.times_s.searchsorted(start_s), self.times_s.searchsorted(end_s, "right"))
        return replace(
            self, start_s=start_s, end_s=end_s, times_s=self.times_s[part], trains=self.trains[part]
        )

    def flagged_for(self, subsets: Subsets) -> Floats:
        """The set of the times that are flagged for a rule on these subsets."""
        return union([(own.start_s, own.end_s) for own in self.flagged if own.subset in (None, *subsets)])

    def without_noise(self, subsets: Subsets) -> "ObservedEpoch":
        """Less the spikes in those times."""
        kept = ~contain(self.flagged_for(subsets), self.times_s)
        return replace(self, times_s=self.times_s[kept], trains=self.trains[kept])

    def shifter(self, timescale_s: float) -> Callable[[np.random.Generator], "ObservedEpoch"]:
        """What draws its surrogates. Each train is delayed, as live, and the flagged stretches stay."""
        frame = TimeFrame.whole(self.train_map.n_trains, self.start_s, self.end_s)
        shifts = Shifts(EpochSpikes(frame, self.times_s, self.trains.astype(np.int64)), _FINEST_GRID_S)

        def surrogate(random: np.random.Generator) -> ObservedEpoch:
            drawn = shifts.draw(timescale_s, random, earliest=0.0)
            return replace(self, times_s=drawn.times_s, trains=drawn.trains)

        return surrogate


def observed_epochs(
    messages: Iterable[Message], settings: MeasureSettings, gates: Collection[OnlyWhile] = ()
) -> Iterator[ObservedEpoch]:
    """From `epoch`, `spikes` and `gap` messages, and for the `gates` also `events` and `signal`.

    A hole in the spikes begins another epoch, as it is no silence.
    """
    train_map, spikes, flagged = None, list[tuple[SpikesHeader, Table]](), list[Artifact]()
    behaviour = Behaviour(gates, reach_s=math.inf)
    for message in messages:
        match typed(message):
            case EpochHeader() as epoch:
                yield from _observed(train_map, spikes, flagged, behaviour)
                spikes, flagged = [], [] if train_map else flagged
                train_map = TrainMap(Trains(epoch.train_channels, epoch.train_labels), settings)
                behaviour = behaviour.continued(epoch.start_s, epoch.cause)
            case SpikesHeader() as header if message.table is not None:
                spikes.append((header, message.table))
            case GapHeader() as gap if gap.cause == UNRECORDED:
                yield from _observed(train_map, spikes, flagged, behaviour)
                spikes, flagged = [], list(flagged)
            case GapHeader() as gap if gap.cause in FLAGS:
                subset = gap.subset if gap.subset in (settings.subsets or ()) else None
                flagged.append(Artifact(gap.start_s, gap.end_s, gap.cause, subset))
            case _:
                behaviour.take_recorded(message, spikes[-1][0].until_s if spikes else -math.inf)
    yield from _observed(train_map, spikes, flagged, behaviour)


def _observed(
    train_map: TrainMap | None,
    spikes: list[tuple[SpikesHeader, Table]],
    flagged: list[Artifact],
    behaviour: Behaviour,
) -> Iterator[ObservedEpoch]:
    if train_map and spikes and (end_s := spikes[-1][0].until_s) > (from_s := spikes[0][0].from_s):
        times_s, trains = train_map.kept.pick(
            np.concatenate([table["time_s"] for _, table in spikes]),
            np.concatenate([table["train"] for _, table in spikes]),
        )
        # A record of the first release gives merged messages the `from_s` of the last.
        start_s = min([from_s, *times_s[:1].tolist()])
        yield ObservedEpoch(train_map, start_s, end_s, times_s, trains, flagged, behaviour)


class DecisionCounter:
    """Counts the decisions on sound evidence, after the rule's own lock-out and before any cap.

    A gate counts as open unless the epoch has its line or signal.
    The readings of a rule on a level are taken once, unless they are given.
    """

    def __init__(
        self,
        rule: RuleSettings,
        limits: MeasureSettings,
        chance: ChanceSettings,
        epoch: ObservedEpoch,
        readings: Sequence[Reading] | None = None,
    ) -> None:
        gates = tuple(filter(epoch.behaviour.has_seen, rule.only_while))
        self._rule = replace(rule.observing(), only_while=gates)
        self._limits, self._chance, self._epoch = limits, chance, epoch
        self.failures: dict[float, str] = {}
        """Why the condition broke, by level. It then decided nothing more."""
        self._rule_set = self._begin(rule.level)
        if readings is None and isinstance(rule, LevelRule):
            results = self._run(self._rule_set)
            readings = [own for each in results if isinstance(each, Readings) for own in each.readings]
        self._readings = np.array(readings or (), np.float64).reshape(-1, len(Reading._fields))

    def count(self, level: float) -> int:
        return len(self.decisions(level))

    def decisions(self, level: float) -> list[Candidate]:
        rule, found = self._rule, []
        for own in self._cross(rule, level) if isinstance(rule, LevelRule) else self._run(self._begin(level)):
            if isinstance(own, Decision) and own.outcome == "disarmed":
                found.append(own.candidate)
            elif isinstance(own, Failure):
                self.failures[level] = own.cause
        return found

    def watches(self, events_s: Floats) -> NDArray[np.bool_]:
        """Which events begin at a time when the rule could decide, and end within the epoch."""
        epoch, evidence, subsets = self._epoch, self._evidence(), self._limits.subsets_of(self._rule.subset)
        evidence.begin(epoch.start_s, -math.inf)
        ready_s = epoch.start_s + self._rule.unwatched_s(self._chance)
        return np.array(
            [
                ready_s <= start_s
                and end_s <= epoch.end_s
                and not evidence.blanked_between(start_s, start_s)
                and evidence.verdict(Candidate(start_s, start_s, start_s, 0.0), subsets, False) == "sound"
                and not epoch.behaviour.closures(self._rule.only_while, start_s, start_s)
                for start_s, end_s in events_s.tolist()
            ],
            np.bool_,
        )

    def scores(self) -> Floats:
        """The usable readings' values, less any reference, with the sign that makes high ones fire."""
        if not isinstance(self._rule, LevelRule):
            return np.empty(0)
        scores = self._excess(self._rule, 0.0)
        return np.compress(np.isfinite(scores) & (Reading(*self._readings.T).is_active > 0), scores)

    def _evidence(self) -> Evidence:
        evidence = Evidence()
        evidence.forget()  # So that an epoch which begins before 0 keeps what is flagged here.
        for stretch in self._epoch.flagged:
            evidence.flag(stretch)
        return evidence

    def _begin(self, level: float) -> RuleSet:
        rule_set = RuleSet((self._rule,), self._limits, self._chance, self._evidence())
        rule_set.rules[0].level = level
        rule_set.begin(self._epoch.train_map, self._epoch.start_s)
        rule_set.behaviour.recall(self._epoch.behaviour)
        return rule_set

    def _run(self, rule_set: RuleSet) -> Iterator[Result]:
        times_s, trains = self._epoch.times_s, self._epoch.trains
        for first in range(0, len(times_s), _SPIKES_A_BLOCK):
            block = slice(first, first + _SPIKES_A_BLOCK)
            yield from rule_set.update(times_s[block], trains[block], float(times_s[block][-1]))
        yield from rule_set.update(times_s[:0], trains[:0], self._epoch.end_s)

    def _excess(self, rule: LevelRule, level: float) -> Floats:
        columns = Reading(*self._readings.T)
        excess = np.asarray(columns.value - rule.level_in_force(level, columns.reference))
        return excess if rule.rises else -excess

    def _cross(self, rule: LevelRule, level: float) -> Iterator[Decision | None]:
        excess = self._excess(rule, level)
        # Short of the level, only a reading on another side than the one before can change anything.
        side = np.select([excess >= 0, excess < -rule.hysteresis], [2, 1], 0)
        matters = (side == 2) | (np.diff(side, prepend=1) != 0)
        for watch in self._rule_set.watches:
            watch.rule = Rule(rule)
            for candidate in LevelCrossing(rule).candidates(self._readings[matters].tolist(), level):
                yield self._rule_set.judge(candidate, watch)


def chance_count(settings: RuleSettings, limits: MeasureSettings, rates_hz: Floats) -> tuple[int, int]:
    """Run the rule on seeded Poisson trains at these rates. Returns (decisions, seconds simulated)."""
    n_trains = len(rates_hz)
    watched_s = math.ceil(np.clip(_WORK / max(1.0, rates_hz.sum() * n_trains), _SHORTEST_S, _LONGEST_S))
    duration_s = watched_s + min(math.floor(settings.unwatched_s(ChanceSettings())), _LONGEST_S)
    rng = np.random.default_rng(0)
    trains = rng.permutation(np.repeat(np.arange(n_trains), rng.poisson(rates_hz * duration_s)))
    times_s = np.unique(duration_s * rng.random(len(trains)))
    train_map = TrainMap(numbered_trains(n_trains), MeasureSettings())
    epoch = ObservedEpoch(train_map, 0.0, duration_s, times_s, trains[: len(times_s)])
    rule = settings.on_all_trains()
    return DecisionCounter(rule, limits, ChanceSettings(), epoch).count(rule.level), watched_s
