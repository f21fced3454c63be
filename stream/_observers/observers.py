"""All observers of a run: from the loop's messages to theirs. One that fails costs only its own output."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

from msgspec.structs import replace

from synchroscope.stream._config import Config
from synchroscope.stream._core.items import Trains
from synchroscope.stream._core.spike_queue import NO_TIMES, NO_TRAINS, Floats, Ints
from synchroscope.stream._core.train_map import TrainMap
from synchroscope.stream._observers.chance import ChanceLevel
from synchroscope.stream._observers.features import Features
from synchroscope.stream._observers.health.watch import HealthMemory, HealthWatch
from synchroscope.stream._observers.levels import Levels
from synchroscope.stream._observers.profiles import MeasureSet
from synchroscope.stream._observers.runaway import RunawayMemory, RunawayTrains
from synchroscope.stream._observers.well_profiles import WellMeasures
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._rules.values import RuleWells
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import (
    UNMEASURED,
    ClosedHeader,
    ControlHeader,
    EpochHeader,
    GapHeader,
    NoticeHeader,
    SelectionHeader,
    SpikesHeader,
)
from synchroscope.stream._wire.news import BinHeader, News, Observer, ReadingsHeader, ValuesHeader

OBSERVED = frozenset(
    {
        "epoch",
        "spikes",
        "unsorted",
        "closed",
        "selection",
        "gap",
        "decision",
        "control",
        BinHeader.topic,
        ReadingsHeader.topic,
    }
)

_REVIEW_S = 0.1 - 1e-9
_FIRST_REST_S, _LONGEST_REST_S = 1.0, 60.0


class Observers:
    """Takes the messages of the topics in `OBSERVED`, in order.

    It returns each `closed` and `selection` after its last word on the epoch that ends there.

    Where `is_live`, an observer's exception is reported and its output has a gap. A file can be analyzed
    again, so there it is raised.
    """

    def __init__(self, config: Config, is_live: bool, levels: Levels | None = None) -> None:
        self._config, self._is_live = config, is_live
        self._levels = levels or Levels.of(config.trigger)
        self._epoch: _EpochObservers | None = None
        self._others: list[Message] = []
        self._health, self._runaway = HealthMemory(), RunawayMemory()

    def take(self, message: Message) -> Iterator[Message]:
        if message.topic == "epoch":
            early = [] if self._epoch else self._others  # Blanking can precede the first.
            self._epoch = _EpochObservers(
                self._config, EpochHeader.of(message), self._health, self._runaway, self._is_live
            )
            self._others = list(filter(self._epoch.concerns, early))
        elif message.topic == "control":
            self._levels = self._levels.after(ControlHeader.of(message))
        elif message.topic == "spikes" and (table := message.table) is not None:
            until_s = SpikesHeader.of(message).until_s
            self._others.append(message)  # For the spikes' sizes.
            yield from self._observe(table["time_s"].copy(), table["train"].copy(), until_s, False)
        elif message.topic == "closed":
            yield from self._observe(NO_TIMES, NO_TRAINS, ClosedHeader.of(message).end_s, True)
            yield message
        elif message.topic == "selection":
            selection = SelectionHeader.of(message)
            yield from self._observe(NO_TIMES, NO_TRAINS, selection.start_s, False, selection)
            yield message
        elif not self._epoch or self._epoch.concerns(message):
            self._others.append(message)

    def _observe(
        self,
        times_s: Floats,
        trains: Ints,
        until_s: float,
        is_last: bool,
        selection: SelectionHeader | None = None,
    ) -> Iterator[Message]:
        epoch, others, self._others = self._epoch, self._others, []
        levels, by_well = self._levels.common, self._levels.by_well
        assert epoch
        for message in epoch.update(
            News(times_s, trains, epoch.until_s, until_s, levels, others, is_last, by_well, selection)
        ):
            message.header["epoch"] = epoch.number
            yield message


class _EpochObservers:
    """The measures see all news at once. The others are in no hurry, and get it with the profiles in it."""

    def __init__(
        self, config: Config, epoch: EpochHeader, health: HealthMemory, runaway: RunawayMemory, is_live: bool
    ) -> None:
        self.number = epoch.epoch
        self.until_s = self._frontier_s = epoch.start_s
        self._unreviewed: list[News] = []
        self._wells = dict(epoch.wells)  # As they are now, for an observer that is made anew.
        trains = Trains(epoch.train_channels, epoch.train_labels)
        train_map = cache(partial(TrainMap, trains, config.measures))

        def rule_values(rule: RuleSettings, start_s: float) -> Observer | None:
            if not (own := rule.trains_in(train_map())):
                return None
            wells = RuleWells(rule.name, own, self._wells, rule.watches)
            return rule.make_observer(config.measures, wells, start_s)

        def measures(start_s: float) -> Observer:
            if self._wells:
                return WellMeasures(config.measures, len(trains.labels), self._wells, start_s)
            return _Measures(config, train_map(), start_s)

        guard = partial(_Guarded, is_live=is_live)
        self._measures = guard("the measures", measures)
        self._reviews = [
            *(
                guard(f"the values of trigger {own.name!r}", partial(rule_values, own))
                for own in config.trigger
            ),
            guard("the watch for runaway trains", partial(RunawayTrains, runaway, epoch, self._wells)),
            guard("the health of the trains", partial(HealthWatch, health, epoch, self._wells)),
        ]
        if config.chance.enabled:
            self._reviews += [
                guard(
                    "the chance level", lambda start_s: ChanceLevel(config, train_map(), self._wells, start_s)
                )
            ]

    def concerns(self, message: Message) -> bool:
        """A gap can be in a well that only another epoch has."""
        return (well := message.header.get("well")) is None or well in self._wells

    def update(self, news: News) -> Iterator[Message]:
        self.until_s, frontier_s = news.until_s, self._frontier_s
        yield from (measured := self._measures.update(news, frontier_s))
        if measured and measured[-1].topic == ValuesHeader.topic:
            self._frontier_s = ValuesHeader.frontier_of(measured[-1])
        self._unreviewed.append(replace(news, messages=[*news.messages, *measured]))
        if news.is_last or news.selection or news.until_s - self._unreviewed[0].from_s >= _REVIEW_S:
            news, self._unreviewed = News.joined(self._unreviewed), []
            for review in self._reviews:
                yield from review.update(news, min(frontier_s, news.from_s))
        if news.selection:
            self._wells[news.selection.well] = news.selection.facts


class _Measures:
    """The profiles of all trains and of each subset, after the features of a bin that ends here."""

    def __init__(self, config: Config, train_map: TrainMap, start_s: float) -> None:
        self._sets = [
            MeasureSet(name, own, start_s, config.measures) for name, own in train_map.subsets.items()
        ]
        self._features = config.features and Features(
            train_map, self._sets[0].names, config.features.window_s, start_s
        )

    def update(self, news: News) -> Iterable[Message]:
        if news.is_last:
            profiles = [message for own in self._sets for message in own.finish(news.until_s)]
        else:
            spikes = news.times_s, news.trains, news.until_s
            profiles = [message for own in self._sets for message in own.update(*spikes)]
        # What only the epoch's end made final was not known in its last bin.
        features = self._features.update(news, () if news.is_last else profiles) if self._features else ()
        values = ValuesHeader(self._sets[0].values(), min(own.frontier_s for own in self._sets))
        return [*features, *profiles, values.message()]


class _Guarded:
    """Makes an observer when news comes. After a failure it makes another, each time after a longer rest."""

    def __init__(self, title: str, make: Callable[[float], Observer | None], is_live: bool) -> None:
        self._title, self._make, self._is_live = title, make, is_live
        self._observer: Observer | None = None
        self._due_s, self._rest_s = -math.inf, _FIRST_REST_S
        self._gap: GapHeader | None = None

    def update(self, news: News, frontier_s: float) -> list[Message]:
        """Its output is whole up to `frontier_s`, unless it is resting."""
        messages = []
        try:
            if news.from_s >= self._due_s:
                messages += self._end_gap(news.from_s)
                frontier_s = news.from_s if messages else frontier_s
                self._observer, self._due_s = self._make(news.from_s), math.inf
            messages += list(self._observer.update(news)) if self._observer else []
        except Exception as error:
            if not self._is_live:
                raise
            cause = f"{self._title} failed ({type(error).__name__}: {error!s:.200})"
            self._observer, self._gap = None, GapHeader(frontier_s, math.inf, UNMEASURED, cause)
            self._due_s, self._rest_s = news.until_s + self._rest_s, min(2 * self._rest_s, _LONGEST_REST_S)
            text = f"{cause}; the spikes and the triggers go on"
            messages.append(NoticeHeader(text, "observer").message())
        return messages + (self._end_gap(news.until_s) if news.is_last else [])

    def _end_gap(self, end_s: float) -> list[Message]:
        gap, self._gap = self._gap, None
        return [replace(gap, end_s=end_s).message()] if gap else []
