"""The topic `rule_value` of a rate rule: the highest value in each 20 ms, from a count of its own."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._core.items import FLAGS, Artifact
from synchroscope.stream._core.spike_queue import NO_TIMES, NO_TRAINS, Floats
from synchroscope.stream._rules.evidence import Evidence
from synchroscope.stream._rules.spike_count import NO_TRAIN, SpikeCount, SpikeCounts
from synchroscope.stream._rules.values import PEAKS_A_SECOND, RuleWells
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import GapHeader
from synchroscope.stream._wire.news import News


class RateValues:
    """Each well's steps are counted from the start of its own epoch."""

    def __init__(
        self, wells: RuleWells, make_count: Callable[[int, float, Evidence], SpikeCount], start_s: float
    ) -> None:
        self._wells, self._make_count = wells, make_count
        self._counts, self._evidence = SpikeCounts(len(wells.names)), dict[int, Evidence]()
        self._starts_s, self._n_steps = np.zeros(len(wells.names)), np.zeros(len(wells.names), np.int64)
        self._numbers = np.zeros(wells.trains.size, np.int32)  # Each train's within its well.
        self._is_watched = np.zeros(len(wells.names), np.bool_)
        self._times_s, self._trains = NO_TIMES, NO_TRAINS
        for place in range(len(wells.names)):
            self._begin(place, start_s)

    def _begin(self, place: int, start_s: float) -> None:
        trains = self._wells.groups[place]
        self._starts_s[place], self._n_steps[place], self._is_watched[place] = start_s, 0, bool(trains)
        evidence = self._evidence[place] = Evidence()
        evidence.begin(start_s, start_s)
        if trains:
            self._numbers[trains] = np.arange(len(trains))
            self._counts[place] = self._make_count(len(trains), start_s, evidence)

    def update(self, news: News) -> Iterator[Message]:
        wells = self._wells
        for gap, _ in news.of(GapHeader):
            if gap.cause in FLAGS:
                for place in wells.places.values() if gap.well is None else [wells.places[gap.well]]:
                    self._evidence[place].flag(Artifact(gap.start_s, gap.end_s, gap.cause, gap.subset))
                    self._counts.doubt(place)
        times_s, trains = wells.trains.pick(news.times_s, news.trains)
        self._times_s = np.concatenate([self._times_s, times_s])
        self._trains = np.concatenate([self._trains, trains])
        yield from self._publish(news)
        if selection := news.selection:
            kept = wells.of_train[self._trains] != (place := wells.places[selection.well])
            self._times_s, self._trains = self._times_s[kept], self._trains[kept]
            wells.select(selection)
            self._begin(place, selection.start_s)

    def _publish(self, news: News) -> Iterator[Message]:
        times_s, trains = self._times_s, self._trains
        if self._wells.is_plate:
            order, edges = self._wells.split(trains)
            times_s, trains = times_s[order[edges[0] :]], trains[order[edges[0] :]]
        own = self._wells.of_train[trains]
        stops = _step_of(news.until_s, self._starts_s) * self._is_watched
        steps, n_new = _step_of(times_s, self._starts_s[own]), stops - self._n_steps
        is_due = steps < stops[own]
        self._times_s, self._trains = times_s[~is_due], trains[~is_due]
        if not n_new.any():
            return
        # The new steps of all wells are laid end to end. Each begins with an entry that is no spike.
        wells, ends = np.arange(len(stops)).repeat(n_new), n_new.cumsum()
        rows, shifts = np.arange(len(wells)), stops - ends
        starts_s = self._starts_s[wells] + (rows + shifts[wells]) / PEAKS_A_SECOND
        spikes = (steps - shifts[own])[is_due]
        firsts = spikes.searchsorted(np.arange(len(rows) + 1)) + np.arange(len(rows) + 1)
        spikes += np.arange(1, len(spikes) + 1)
        entries_s, entries = np.empty(firsts[-1]), np.full(firsts[-1], NO_TRAIN, np.int32)
        entries_s[firsts[:-1]], entries_s[spikes] = starts_s, times_s[is_due]
        entries[spikes] = self._numbers[trains[is_due]]
        values = self._counts.values(entries_s, entries, firsts[np.concatenate([[0], ends])])
        self._n_steps, peaks = stops, np.fmax.reduceat(values, firsts[:-1])
        yield self._wells.message(news, wells, starts_s + 0.5 / PEAKS_A_SECOND, peaks)


def _step_of(times_s: Floats | float, starts_s: Floats) -> NDArray[np.int64]:
    steps = np.rint((times_s - starts_s) * PEAKS_A_SECOND)
    found: NDArray[np.int64] = steps.astype(np.int64) - (times_s < starts_s + steps / PEAKS_A_SECOND)
    return found
