"""The topic `rule_value`: what a rule saw in each of its wells, which the profiles need not show."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace

from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._core.train_map import Selection
from synchroscope.stream._wire.format import TABLES, Message, joined, make_table
from synchroscope.stream._wire.messages import RuleValueHeader, SelectionHeader, WellFacts
from synchroscope.stream._wire.news import News, ReadingsHeader, WellIndex
from synchroscope.stream._wire.well_view import WELL

PEAKS_A_SECOND = 50
_ON_A_PLATE = np.dtype([(WELL, "<i4"), *TABLES["rule_value"].descr, ("level", "<f8")])


class RuleWells(WellIndex):
    """The wells that a rule watches. With no plate there is one, which has the rule's own `trains`.

    `groups` has each well's trains, in the numbers that `trains.pick` gives, or none if it is not watched.
    """

    def __init__(
        self,
        name: str,
        trains: Selection,
        wells: Mapping[str, WellFacts],
        watches: Callable[[str, int], bool],
    ) -> None:
        """`watches` says whether it does so in a well with so many trains."""
        self.name, self.trains, self._watches = name, trains, watches
        wells = {well: replace(own, trains=self._watched(well, own.trains)) for well, own in wells.items()}
        super().__init__(wells, trains.size)
        self.groups = [own.trains for own in wells.values()] or [list(range(trains.size))]
        self._known_levels: tuple[object, object, Floats] = None, None, np.empty(0)

    def _watched(self, well: str, trains: list[int]) -> list[int]:
        return trains if self._watches(well, len(trains)) else []

    def select(self, selection: SelectionHeader) -> None:
        trains = self.groups[self.places[selection.well]] = self._watched(selection.well, selection.trains)
        super().select(replace(selection, trains=trains))

    def levels(self, news: News) -> Floats:
        """Each well's."""
        common, own, levels = self._known_levels
        if common is not news.levels or own is not news.well_levels:
            levels = np.array([news.level_in(well, self.name) for well in self.names])
            self._known_levels = news.levels, news.well_levels, levels
        return levels

    def message(
        self, news: News, wells: Ints, times_s: Floats, values: Floats, levels: Floats | None = None
    ) -> Message:
        """`levels` has each row's, where that is not just its well's."""
        if not self.is_plate:
            table = make_table("rule_value", {"time_s": times_s, "value": values}, len(times_s))
            return RuleValueHeader(
                self.name, news.levels[self.name] if levels is None else levels[-1]
            ).message(table)
        table = np.empty(len(wells), _ON_A_PLATE)
        table[WELL], table["time_s"], table["value"] = wells, times_s, values
        table["level"] = self.levels(news)[wells] if levels is None else levels
        is_shared = (table["level"] == table["level"][0]).all()
        return RuleValueHeader(self.name, table["level"][0] if is_shared else None).message(table)


class ReadingValues:
    """Publishes a rule's readings. `in_force` gives the levels on their scale, given their references."""

    def __init__(
        self, wells: RuleWells, in_force: Callable[[Any, Any], Any] = lambda level, _: level
    ) -> None:
        self._wells, self._in_force = wells, in_force

    def update(self, news: News) -> Iterator[Message]:
        own = self._wells
        found = [
            (own.places[header.well], table)
            for header, table in news.of(ReadingsHeader)
            if header.name == own.name and table is not None
        ]
        if found:
            places, tables = zip(*found, strict=True)
            wells, readings = np.repeat(places, list(map(len, tables))), joined(tables)
            levels = self._in_force(own.levels(news)[wells], readings["reference"])
            yield own.message(news, wells, readings["time_s"], readings["value"], levels)
