"""The sets of trains that have a chance level, which are subsets or wells, and the profiles of their copy."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace
from numpy.typing import NDArray

from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.enough import has_enough_spikes, have_enough_spikes
from synchroscope.stream._config import Config
from synchroscope.stream._core.spike_queue import MOST_SAMPLED, Floats, Ints
from synchroscope.stream._core.train_map import Selection, TrainMap
from synchroscope.stream._observers.bands import COPY, NEVER, REAL, Bands
from synchroscope.stream._observers.profiles import MeasureSet, topic_prefix
from synchroscope.stream._wire.format import Message, joined
from synchroscope.stream._wire.messages import ProfileHeader
from synchroscope.stream._wire.news import ValuesHeader
from synchroscope.stream._wire.well_view import WELL

_PLACES = {name: place for place, name in enumerate(STANDARD)}


class SubsetSets:
    """All trains, and each subset, of a run with no plate. They can overlap."""

    def __init__(self, config: Config, train_map: TrainMap, start_s: float) -> None:
        subsets = {name: own for name, own in train_map.subsets.items() if own.size > 1}
        self.names, self._subsets = list(subsets), list(subsets.values())
        self.places = np.arange(len(subsets))
        sampled = [own.sample(MOST_SAMPLED) for own in self._subsets]
        self.bands = Bands(sampled, start_s, round(config.chance.window_s))
        settings = replace(config.measures, causal=False, order=False)
        self._copies = [
            MeasureSet(name, own, start_s, settings) for name, own in zip(subsets, sampled, strict=True)
        ]
        self._topics = {
            topic_prefix(subset) + name: (measure, of_set)
            for of_set, subset in enumerate(subsets)
            for name, measure in _PLACES.items()
        }

    def take_real(self, messages: Iterable[Message]) -> None:
        self._take(REAL, messages)

    def take_copy(self, times_s: Floats, trains: Ints, now_s: float) -> None:
        for copy in self._copies:
            self._take(COPY, copy.update(times_s, trains, now_s))

    def finish_copy(self, end_s: float) -> None:
        for copy in self._copies:
            self._take(COPY, copy.finish(end_s))

    def have_enough(self, counts: Floats, duration_s: float) -> NDArray[np.bool_]:
        return np.array(
            [has_enough_spikes(counts[own.members], duration_s, own.sides) for own in self._subsets]
        )

    def _take(self, side: int, messages: Iterable[Message]) -> None:
        for message in messages:
            if (place := self._topics.get(message.topic)) and message.table is not None:
                self.bands.add(side, place[0], message.table, place[1])
                if (frontier_s := ProfileHeader.of(message).frontier_s) is not UNSET:
                    self.bands.final_s[side, *place] = frontier_s


class WellSets:
    """Some wells of a plate. `wells` has their trains, and `plate` the names of all, in order."""

    def __init__(
        self,
        config: Config,
        wells: Mapping[str, list[int]],
        plate: Sequence[str | None],
        n_trains: int,
        start_s: float,
    ) -> None:
        wells = {name: own for name, own in wells.items() if len(own) > 1}
        self.names: list[str | None] = list(wells)
        self.places = np.array([plate.index(name) for name in wells], np.int64)
        self._of_well, self._of_train = np.full(len(plate), -1), np.full(n_trains, -1)
        self._of_well[self.places] = np.arange(len(wells))
        sampled = []
        for of_set, own in enumerate(wells.values()):
            self._of_train[own], whole = of_set, Selection(own, n_trains)
            sampled.append(whole if whole.size <= MOST_SAMPLED else whole.sample(MOST_SAMPLED))
        self.bands = Bands(sampled, start_s, round(config.chance.window_s))
        groups, options = [own.members.tolist() for own in sampled], config.measures.options
        self._copies = [
            own.build_grouped(n_trains, groups, start_s, **options) for own in STANDARD.values() if groups
        ]

    def take_real(self, messages: Sequence[Message]) -> None:
        for name, measure in _PLACES.items():
            if tables := [own.table for own in messages if own.topic == name and own.table is not None]:
                sets = self._of_well[(table := joined(tables))[WELL]]
                table = table.take(np.flatnonzero(sets >= 0))
                table[WELL] = sets[sets >= 0]
                self.bands.add(REAL, measure, table)
        latest = next((own for own in reversed(messages) if own.topic == ValuesHeader.topic), None)
        if latest and latest.table is not None:
            self.bands.final_s[REAL] = latest.table["frontier_s"][self.places]

    def take_copy(self, times_s: Floats, trains: Ints, now_s: float) -> None:
        for measure, copy in enumerate(self._copies):
            self.bands.add(COPY, measure, copy.update(times_s, trains, now_s))
            self.bands.final_s[COPY, measure] = copy.frontiers_s

    def finish_copy(self, end_s: float) -> None:
        for measure, copy in enumerate(self._copies):
            self.bands.add(COPY, measure, copy.finish(end_s))
        self.bands.final_s[COPY] = end_s

    def finish_well(self, name: str, end_s: float) -> None:
        """Its copy ends there, so that its last windows come due."""
        if name in self.names:
            of_set = self.names.index(name)
            for measure, copy in enumerate(self._copies):
                self.bands.add(COPY, measure, copy.restart(of_set, [], end_s))
            self.bands.final_s[COPY, :, of_set] = end_s

    def drop_well(self, name: str) -> None:
        if name in self.names:
            of_set = self.names.index(name)
            self._of_well[self.places[of_set]], self.bands.next_second[of_set] = -1, NEVER

    def have_enough(self, counts: Floats, duration_s: float) -> NDArray[np.bool_]:
        own = self._of_train >= 0
        return have_enough_spikes(counts[own], duration_s, self._of_train[own], len(self.names))
