"""The `chance` topic: each measure, and each rule, beside what a delayed copy of the same trains gives."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from synchroscope._intervals import IntervalSet
from synchroscope.stream._config import Config
from synchroscope.stream._core.spike_queue import DelayedCopy, Floats, Ints
from synchroscope.stream._core.train_map import TrainMap
from synchroscope.stream._observers.bands import N_BAND_COLUMNS, NEVER, BySecond
from synchroscope.stream._observers.chance_rates import ChanceRates, ChanceWarnings, PerMinute, rated
from synchroscope.stream._observers.chance_sets import SubsetSets, WellSets
from synchroscope.stream._wire.format import Message, joined
from synchroscope.stream._wire.messages import ChanceHeader, GapHeader, Table, WellFacts
from synchroscope.stream._wire.news import ChanceRatesHeader, News, WellIndex
from synchroscope.stream._wire.well_view import WELL, chance_dtype, chance_of


class ChanceLevel:
    """Steps each well's copy on the whole seconds of its own epoch, so that nothing depends on the cuts."""

    def __init__(
        self, config: Config, train_map: TrainMap, wells: Mapping[str, WellFacts], start_s: float
    ) -> None:
        self._config, self._train_map, self._start_s = config, train_map, start_s
        self._plate: list[str | None] = list(wells)
        self._names = [rule.name for rule in rated(config)]
        self._warnings = ChanceWarnings(config)
        self._cohorts = [_Cohort(config, train_map, wells, self._plate, start_s, self._warnings)]
        self._restarted: dict[str, WellFacts] = {}  # One command can restart many wells, one after another.
        self._by_well: dict[str | None, PerMinute] = {}
        self._highest: PerMinute = dict.fromkeys(self._names)
        self._held: list[News] = []

    def update(self, news: News) -> Iterator[Message]:
        if self._restarted and news.selection and news.from_s == news.until_s:
            self._held.append(news)
        elif self._restarted:
            wells, held, self._restarted, self._held = self._restarted, self._held, {}, []
            self._cohorts += [
                _Cohort(self._config, self._train_map, wells, self._plate, news.from_s, self._warnings)
            ]
            self._cohorts[-1].unread += held
        tables = [table for cohort in self._cohorts for table in cohort.update(news)]
        yield from self._warnings.due(news.until_s - self._start_s, news.is_last)
        if own := news.selection:
            self._restarted[own.well], self._by_well[own.well] = own.facts, {}
            self._cohorts = [cohort for cohort in self._cohorts if cohort.rates]
        if stepped := [cohort for cohort in self._cohorts if cohort.has_new_rates]:
            for cohort in stepped:
                self._by_well |= {name: rates.per_minute for name, rates in cohort.rates.items()}
            self._highest = self._highest_rates()
            by_well = {name: rates for name, rates in self._by_well.items() if name is not None}
            yield ChanceRatesHeader(self._highest, by_well).message()
        if tables:
            yield from self._messages(joined(tables))

    def _highest_rates(self) -> PerMinute:
        rates = self._by_well.values()
        return {
            name: max((rate for own in rates if (rate := own.get(name)) is not None), default=None)
            for name in self._names
        }

    def _messages(self, table: Table) -> Iterator[Message]:
        """With no plate, each row is a message of its own, and its `well` is the place of a subset."""
        timescale_s = self._config.chance.timescale_s
        if self._plate:
            span_s = table["start_s"].min(), table["end_s"].max()
            highest, is_too_few = self._highest, bool(table["too_few_spikes"].all())
            header = ChanceHeader(
                *span_s, None, timescale_s, table["ready_in_s"].min(), highest, too_few_spikes=is_too_few
            )
            yield header.message(table)
            return
        for row in table:
            subset = self._cohorts[0].sets.names[row[WELL]]
            rates: PerMinute | None = dict.fromkeys(self._names) if subset is None else None
            yield chance_of(ChanceHeader(0.0, 0.0, subset, timescale_s, 0.0, rates), row).message()


class _Cohort:
    """The wells whose epochs began together, and so have the same seconds; or a run with no plate."""

    def __init__(
        self,
        config: Config,
        train_map: TrainMap,
        wells: Mapping[str, WellFacts],
        plate: list[str | None],
        start_s: float,
        warnings: ChanceWarnings,
    ) -> None:
        self._wells, n_trains = WellIndex(wells, train_map.n_trains), train_map.n_trains
        self._numbers = np.arange(n_trains)  # Each train's within its well.
        train_maps: dict[str | None, TrainMap | None] = {} if wells else {None: train_map}
        for name, facts in wells.items():
            self._numbers[facts.trains] = np.arange(len(facts.trains))
            train_maps[name] = train_map.among(facts.trains)
        self._copy = DelayedCopy(self._numbers, start_s, config.chance.timescale_s, self._wells.of_train)
        self._start_s = start_s = self._copy.start_s
        self.rates = {
            name: ChanceRates(config, name, own, start_s, warnings) for name, own in train_maps.items()
        }
        self.has_new_rates = False
        members = {name: facts.trains for name, facts in wells.items()}
        self.sets = (
            WellSets(config, members, plate, n_trains, start_s)
            if wells
            else SubsetSets(config, train_map, start_s)
        )
        self._rules = [rule.name for rule in rated(config)]
        self._dtype, self._window = chance_dtype(len(self._rules)), round(config.chance.window_s)
        self._blanked: defaultdict[str | None, IntervalSet] = defaultdict(IntervalSet)
        self._counts = BySecond(n_trains, start_s)
        self._per_minute = BySecond(len(self.sets.names) * len(self._rules), start_s)
        self._second = -math.ceil(config.chance.timescale_s)  # Counted from the copy's start.
        self.unread: list[News] = []
        self._awaits_real = False

    def update(self, news: News) -> list[Table]:
        """Its rows of `chance`. Most news brings no whole second, and only waits."""
        self.unread.append(news)
        self.has_new_rates = False
        leaving = news.selection.well if news.selection and news.selection.well in self.rates else None
        if not (news.is_last or leaving or self._awaits_real or self._now_s + 1 <= news.until_s + 1e-6):
            return []
        news, self.unread, sets, tables = News.joined(self.unread), [], self.sets, []
        self._read(news)
        while self._start_s + (self._second + 1) <= news.until_s:
            self._second += 1
            if self._second > 0:
                self._step(news)
            if self._second < self._window:  # Until the first window, say how long it takes.
                tables.append(self._rows(self._second, 1, np.flatnonzero(sets.bands.next_second < NEVER)))
        if news.is_last and self._second > 0:
            sets.finish_copy(self._now_s)
        if leaving and isinstance(sets, WellSets):
            sets.finish_well(leaving, max(self._now_s, self._start_s))
        tables += self._compare()
        if leaving and isinstance(sets, WellSets):
            sets.drop_well(leaving)
            self._wells.of_train[self._wells.of_train == self._wells.places[leaving]] = -1
            del self.rates[leaving]
        self._awaits_real = sets.bands.awaits_real
        return [table for table in tables if len(table)]

    @property
    def _now_s(self) -> float:
        return self._start_s + self._second

    def _read(self, news: News) -> None:
        own = self._wells.of_train[news.trains] >= 0
        times_s, trains = news.times_s[own], news.trains[own]
        self._copy.push(times_s, trains)
        if (self.sets.bands.next_second < NEVER).any():
            first = times_s.searchsorted(self._start_s)
            self._counts.add(self._counts.second_of(times_s[first:]), trains[first:], 1.0)
        for gap, _ in news.of(GapHeader):
            if gap.cause == "blanked":
                for well in self.rates.keys() & (self.rates if gap.well is None else [gap.well]):
                    self._blanked[well].add(gap.start_s, gap.end_s)
        self.sets.take_real(news.messages)

    def _step(self, news: News) -> None:
        now_s, self.has_new_rates = self._now_s, True
        times_s, trains = self._copy.pop(now_s)
        if blanked := {
            name: found for name, own in self._blanked.items() if (found := own.after(now_s - 1, now_s))
        }:
            kept = ~self._wells.contain(
                {name: np.array(own) for name, own in blanked.items()}, times_s, trains
            )
            times_s, trains = times_s[kept], trains[kept]
        self.sets.take_copy(times_s, trains, now_s)
        if not self._rules:
            return
        order, edges = self._wells.split(trains)
        times_s, trains = times_s[order], self._numbers[trains[order]]
        for name, rates in self.rates.items():
            for stretch in blanked.get(name, ()):
                rates.evidence.blank(*stretch)
            part = slice(edges[place := self._wells.places[name]], edges[place + 1])
            rates.step(times_s[part], trains[part], now_s, news)
        if (self.sets.bands.next_second < NEVER).any():
            known = [own.per_minute if (own := self.rates.get(name)) else {} for name in self.sets.names]
            row = np.array([[own.get(rule) for rule in self._rules] for own in known], np.float64)
            self._per_minute.between(self._second, self._second + 1)[0] = row.ravel()

    def _compare(self) -> Iterator[Table]:
        bands = self.sets.bands
        for second, sets, values in bands.due():
            counts = self._counts.between(second - self._window, second).sum(axis=0)
            table = self._rows(second, self._window, sets, values.reshape(-1, len(sets)))
            table["too_few_spikes"] = ~self.sets.have_enough(counts, self._window)[sets]
            yield table
        for sums in (self._counts, self._per_minute):
            sums.forget_before(int(bands.next_second.min(initial=NEVER)) - self._window)

    def _rows(self, second: int, length: int, sets: Ints, bands: Floats | None = None) -> Table:
        table = np.zeros(len(sets), self._dtype)
        if not len(sets):
            return table
        table[WELL] = self.sets.places[sets]
        table["start_s"], table["end_s"] = self._start_s + (second - length), self._start_s + second
        table["ready_in_s"] = max(0, self._window - second)
        # The bands and the rates are the last columns, and all of one type.
        first = table.itemsize - 8 * (N_BAND_COLUMNS + len(self._rules))
        numbers = np.full((len(sets), N_BAND_COLUMNS + len(self._rules)), np.nan)
        if bands is not None:
            numbers[:, :N_BAND_COLUMNS] = bands.T
        if second > 0 and self._rules:
            rates = self._per_minute.between(second, second + 1).reshape(-1, len(self._rules))
            numbers[:, N_BAND_COLUMNS:] = rates[sets]
        table.view(np.uint8).reshape(len(sets), -1)[:, first:] = numbers.view(np.uint8)
        return table
