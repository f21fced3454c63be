"""The profiles of all wells of a plate, as one message for each measure."""

import math
from collections.abc import Mapping
from functools import reduce

import numpy as np
from msgspec import UNSET

from synchroscope.stream._core.settings import MeasureSettings
from synchroscope.stream._observers.profiles import switched_on
from synchroscope.stream._wire.format import Message, joined
from synchroscope.stream._wire.messages import ProfileHeader, Table, WellFacts
from synchroscope.stream._wire.news import News, ValuesHeader
from synchroscope.stream._wire.well_view import WELL

_FRONTIER = np.dtype([("frontier_s", np.float64)])
_VALUES_S = 0.5  # The wells' values are only for the status, so they may be this old.


class WellMeasures:
    """Every measure that is switched on, with each well as a group. The plate itself has no value."""

    def __init__(
        self, settings: MeasureSettings, n_trains: int, wells: Mapping[str, WellFacts], start_s: float
    ) -> None:
        self._wells = list(wells)
        groups = [own.trains for own in wells.values()]
        self._streams = [
            (own, own.build_grouped(n_trains, groups, start_s, **settings.options), own.grouped_dtype(WELL))
            for own in sorted(switched_on(settings), key=lambda own: own.has_frontier)  # No delay first.
        ]
        self._sent_frontier_s = {own.name: start_s for own, _, _ in self._streams if own.has_frontier}
        self._by_well: dict[str, dict[str, float]] = {}
        self._values_due_s = -math.inf

    def update(self, news: News) -> list[Message]:
        messages = []
        for measure, stream, dtype in self._streams:
            if news.is_last:
                table = stream.finish(news.until_s)
            else:
                table = stream.update(news.times_s, news.trains, news.until_s)
            if own := news.selection:
                table = joined([table, stream.restart(self._wells.index(own.well), own.trains, own.start_s)])
            frontier_s = float(stream.frontiers_s.min()) if measure.has_frontier else None
            if len(table) or frontier_s != self._sent_frontier_s.get(measure.name):
                if frontier_s is not None:
                    self._sent_frontier_s[measure.name] = frontier_s
                header = ProfileHeader(UNSET if frontier_s is None else frontier_s)
                messages.append(header.message(table.view(dtype), measure.name))
        return [*messages, self._values(news)]

    def _frontiers(self) -> Table:
        """Each well's, so that a silent one holds up no other's chance level."""
        each_s = [stream.frontiers_s for own, stream, _ in self._streams if own.has_frontier]
        table: Table = reduce(np.minimum, each_s).view(_FRONTIER)
        return table

    def _values(self, news: News) -> Message:
        frontiers_s = self._sent_frontier_s
        if news.is_last or news.selection or news.until_s >= self._values_due_s:
            self._values_due_s = news.until_s + _VALUES_S
            columns = [stream.values.tolist() for own, stream, _ in self._streams if own.has_frontier]
            self._by_well = {
                well: dict(zip(frontiers_s, row, strict=True))
                for well, *row in zip(self._wells, *columns, strict=True)
            }
        message = ValuesHeader(dict.fromkeys(frontiers_s, math.nan), min(frontiers_s.values())).message(
            self._frontiers()
        )
        message.header["by_well"] = self._by_well  # Shared, since a copy would be work for each well.
        return message
