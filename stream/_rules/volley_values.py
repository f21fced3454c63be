"""The topics `rule_value` and `volley` of a volley rule, from a SPIKE-Synchronization under its own cap."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._rules.values import PEAKS_A_SECOND, RuleWells
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import DecisionHeader, VolleyHeader
from synchroscope.stream._wire.news import News


class VolleyValues:
    """Between two subsets, the value is that of the side which reaches less.

    On a plate the `measure` is grouped by well. A volley's evidence reaches back `reach_s`, and its decision
    comes within `kept_s`.
    """

    def __init__(self, wells: RuleWells, measure: Any, reach_s: float, kept_s: float) -> None:
        self._wells, self._measure, self._reach_s, self._kept_s = wells, measure, reach_s, kept_s
        self._side = np.zeros(wells.trains.size, np.int64)
        if sides := wells.trains.sides:
            self._side[sides[1]] = 1
        self._n_sides = self._side.max() + 1
        self._rows = np.empty((4, 0))  # Well, time, side and value of the recent spikes.
        self._next_peak = np.full(len(wells.names), -math.inf)
        self._volleys: defaultdict[int, deque[DecisionHeader]] = defaultdict(deque)

    def update(self, news: News) -> Iterator[Message]:
        wells = self._wells
        for decision, _ in news.of(DecisionHeader):
            if decision.name == wells.name:
                self._volleys[wells.places[decision.well]].append(decision)
        columns, frontiers_s = self._measure_wells(news) if wells.is_plate else self._measure_alone(news)
        well, time_s, side, value = self._rows = np.concatenate([self._rows, *columns], axis=1)
        well = well.astype(np.int64)

        for place, volleys in list(self._volleys.items()):
            while volleys and (span_s := self._span_s(volleys[0]))[1] < frontiers_s[place]:
                volley = volleys.popleft()
                own = np.flatnonzero((time_s >= span_s[0]) & (time_s <= span_s[1]) & (well == place))
                (peak,) = self._peaks(np.zeros(len(own), np.int64), side[own], value[own], 1)
                reached = max(volley.value or 0.0, float(peak))
                yield VolleyHeader(
                    wells.name, volley.time_s, volley.decided_s, reached, volley.well
                ).message()
            if not volleys:
                del self._volleys[place]

        steps, stops = np.floor(time_s * PEAKS_A_SECOND), np.floor(frontiers_s * PEAKS_A_SECOND)
        if (due := (steps >= self._next_peak[well]) & (steps < stops[well])).any():
            keys, places = np.unique(
                steps[due].astype(np.int64) * len(stops) + well[due], return_inverse=True
            )
            found, in_wells = np.divmod(keys, len(stops))
            peaks = self._peaks(places, side[due], value[due], len(keys))
            yield wells.message(news, in_wells, (found + 0.5) / PEAKS_A_SECOND, peaks)
        self._next_peak = np.where(stops < math.inf, stops, -math.inf)
        self._rows = self._rows[:, time_s >= frontiers_s[well] - self._kept_s]

    def _measure_alone(self, news: News) -> tuple[list[Any], Floats]:
        """The columns of the new rows, and the frontier, which is inf where an epoch ends."""
        final = [self._measure.update(*self._wells.trains.pick(news.times_s, news.trains), news.until_s)]
        final += [self._measure.finish(news.until_s)] if news.is_last else []
        columns = [[np.zeros(len(rows)), rows.time_s, self._side[rows.train], rows.value] for rows in final]
        return columns, np.array([math.inf if news.is_last else self._measure.frontier_s])

    def _measure_wells(self, news: News) -> tuple[list[Any], Floats]:
        wells, final = self._wells, [self._measure.update(news.times_s, news.trains, news.until_s)]
        frontiers_s = np.array(self._measure.frontiers_s)
        if news.is_last:
            final.append(self._measure.finish(news.until_s))
            frontiers_s[:] = math.inf
        elif selection := news.selection:
            wells.select(selection)
            frontiers_s[place := wells.places[selection.well]] = math.inf
            final.append(self._measure.restart(place, wells.groups[place], selection.start_s))
        return [
            [rows["group"], rows["time_s"], np.zeros(len(rows)), rows["value"]] for rows in final
        ], frontiers_s

    def _span_s(self, volley: DecisionHeader) -> tuple[float, float]:
        """A volley lasts twice as long after its deciding spike as its evidence reaches back."""
        since_s = volley.time_s - self._reach_s
        return since_s, volley.time_s + 2 * (volley.time_s - since_s)

    def _peaks(self, place: Ints, side: Floats, value: Floats, n_places: int) -> Floats:
        highest = np.zeros(self._n_sides * n_places)
        np.maximum.at(highest, side.astype(np.int64) * n_places + place, value)
        return np.asarray(highest.reshape(self._n_sides, n_places).min(axis=0))
