"""The `health` topic and its warnings: cuts the stream into steps, and leaves out what was not observed."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from synchroscope._intervals import contain, length_s, union, within
from synchroscope.stream._core.items import FLAGS
from synchroscope.stream._observers.health import wording
from synchroscope.stream._observers.health.spells import Bools, QuietWells, rate_of
from synchroscope.stream._observers.health.trains import TrainHealth
from synchroscope.stream._observers.health.unsorted import UnsortedSpikes
from synchroscope.stream._observers.pause import Pause
from synchroscope.stream._wire.format import TABLES, Message, joined
from synchroscope.stream._wire.messages import (
    EpochHeader,
    GapHeader,
    HealthHeader,
    SelectionHeader,
    Table,
    WellFacts,
)
from synchroscope.stream._wire.news import News, WellIndex, notice_on

_STEP_S = 5.0
_STEP_SPIKES = 50
_WAIT_S = 1.0  # For the artifacts of a step, which are published only when they end.
_BEFORE_S, _AFTER_S = 0.002, 0.02  # The edges of a flagged stretch have unsorted spikes too.
_EVOKED_S = 0.1  # For so long an artifact's tail, or the tissue's answer, can pass for a cell.


class HealthMemory:
    """What outlives an epoch: the baselines, the step in progress, and what has been said."""

    def __init__(self) -> None:
        self.trains, self.wells = TrainHealth(), QuietWells()
        self.unsorted: UnsortedSpikes | None = None
        self.step_s, self.clock_s = np.zeros(0), 0.0
        """Observed time: each well's in the present step, and in all."""
        self._pauses = {kind: Pause() for kind in wording.KINDS}

    def begin(self, epoch: EpochHeader, n_wells: int) -> None:
        if not self.trains.begin(epoch) or len(self.step_s) != n_wells:
            self.unsorted, self.step_s = None, np.zeros(n_wells)
        if not (epoch.n_channels and isinstance(epoch.sorter_start_sample, int)):
            self.unsorted = None
        elif self.unsorted is None or len(self.unsorted.told) != epoch.n_channels:
            self.unsorted = UnsortedSpikes(epoch.n_channels)

    def may_warn(self, kind: str) -> bool:
        return self._pauses[kind].may_warn(self.clock_s)


class HealthWatch:
    """Between steps it only keeps the tables that come. All wells of a plate have the same steps."""

    def __init__(
        self, memory: HealthMemory, epoch: EpochHeader, wells: Mapping[str, WellFacts], start_s: float
    ) -> None:
        self._memory, self._epoch, self._facts = memory, epoch, dict(wells)
        self._wells = WellIndex(wells, epoch.n_trains)
        memory.begin(epoch, len(self._wells.names))
        self._begin_wells()
        # The step in which a train is excluded or included does not count for it.
        self._present_since_s = np.where(self._wells.of_train < 0, math.inf, -math.inf)
        memory.trains.set_aside(self._wells.of_train < 0)
        self._origin_s = self._start_s = start_s
        self._longest_s = _STEP_S
        self._tables = {topic: [np.empty(0, TABLES[topic])] for topic in ("spikes", "unsorted")}
        self._flagged: list[GapHeader] = []
        self._n_spikes = 0

    def update(self, news: News) -> Iterator[Message]:
        for message in news.messages:
            if message.topic in self._tables and message.table is not None and len(message.table):
                self._tables[message.topic].append(message.table)
        self._n_spikes += len(news.times_s)
        self._flagged += [gap for gap, _ in news.of(GapHeader) if gap.cause in FLAGS]
        known_s = news.until_s if news.is_last else news.until_s - _WAIT_S
        while self._start_s + _STEP_S <= known_s and (end_s := self._end_s()) < known_s:
            yield from self._step(end_s, is_last=False)
        if news.is_last:
            yield from self._step(news.until_s, is_last=True)
        if news.selection:
            self._select(news.selection)

    def _select(self, selection: SelectionHeader) -> None:
        self._facts[selection.well] = selection.facts
        self._wells.select(selection)
        is_absent = self._wells.of_train < 0
        self._present_since_s = np.where(
            is_absent, math.inf, np.minimum(self._present_since_s, selection.start_s)
        )
        self._memory.trains.set_aside(is_absent)
        self._begin_wells()

    def _begin_wells(self) -> None:
        labels = self._epoch.train_labels
        self._memory.wells.begin(
            [(name, *(labels[i] for i in own.trains)) for name, own in self._facts.items()]
        )

    def _end_s(self) -> float:
        """Sparse spikes make longer steps, or a file of a few spikes over years would take for ever."""
        end_s = self._start_s + self._longest_s
        if self._n_spikes >= _STEP_SPIKES:
            end_s = min(end_s, float(self._joined("spikes")["time_s"][_STEP_SPIKES - 1]))
        on_grid_s = self._origin_s + _STEP_S * math.ceil((end_s - self._origin_s) / _STEP_S - 1e-9)
        return max(on_grid_s, self._start_s + _STEP_S, math.nextafter(self._start_s, math.inf))

    def _joined(self, topic: str) -> Table:
        tables = self._tables[topic]
        if len(tables) > 1:
            tables[:] = [joined(tables)]
        return tables[0]

    def _take(self, topic: str, end_s: float) -> Table:
        rows = self._joined(topic)
        stop = bisect_left(rows["time_s"], end_s)  # numpy would first copy the column.
        self._tables[topic] = [rows[stop:]]
        return rows[:stop]

    def _step(self, end_s: float, is_last: bool) -> Iterator[Message]:
        memory, start_s = self._memory, self._start_s
        spikes, unsorted = (self._take(topic, math.inf if is_last else end_s) for topic in self._tables)
        self._n_spikes -= len(spikes)
        # With a sorter, unsorted spikes can pile up while the units are silent.
        self._start_s, self._longest_s = end_s, _STEP_S if memory.unsorted else 2 * (end_s - start_s)
        # Whether an artifact that ends later is known by now would depend on the chunks.
        stretches: defaultdict[str | None, list[tuple[float, float]]] = defaultdict(list)
        for gap in self._flagged:
            if is_last or gap.cause in ("blanked", "shared_noise") or gap.end_s < end_s + _WAIT_S / 2:
                stretches[gap.well].append((gap.start_s - _BEFORE_S, gap.end_s + _AFTER_S))
        self._flagged = [gap for gap in self._flagged if gap.end_s + _EVOKED_S > end_s]
        flagged_s = union(common := stretches.pop(None, []))
        observed_s = end_s - start_s - length_s(within(flagged_s, start_s, end_s))
        if observed_s > 1e-6:
            if len(flagged_s):
                spikes, unsorted = (own[~contain(flagged_s, own["time_s"])] for own in (spikes, unsorted))
            wells_s = np.full(len(memory.step_s), observed_s)
            by_well = {name: union(own + common) for name, own in stretches.items()}
            for name, own_s in by_well.items():
                wells_s[self._wells.places[name]] = end_s - start_s - length_s(within(own_s, start_s, end_s))
            wells_s[wells_s <= 1e-6] = 0
            trains_s = wells_s[self._wells.of_train] * (self._present_since_s <= start_s)
            if by_well or not trains_s.all():
                is_flagged = self._wells.contain(by_well, spikes["time_s"], spikes["train"])
                spikes = spikes[~is_flagged & (trains_s[spikes["train"]] > 0)]
            memory.trains.add(spikes, trains_s)
            if memory.unsorted:
                wide_s = union(flagged_s + np.array([0, _EVOKED_S - _AFTER_S]))
                by_chance = 1 - (end_s - start_s - length_s(within(wide_s, start_s, end_s))) / observed_s
                evoked = contain(wide_s, unsorted["time_s"]).astype(np.float64) - by_chance
                memory.unsorted.add(unsorted, len(spikes), observed_s, evoked)
            memory.step_s += wells_s
            memory.clock_s += observed_s
        yield from self._review(start_s, end_s, is_last)

    def _review(self, start_s: float, end_s: float, is_last: bool) -> Iterator[Message]:
        """A step with little observed time, as in a short sweep or in noise, is judged with the next."""
        memory, trains, unsorted = self._memory, self._memory.trains, self._memory.unsorted
        wells, step_s = self._wells.of_train, memory.step_s * (memory.step_s >= _STEP_S / 2)
        is_whole, is_present = bool(step_s.any()), self._present_since_s <= start_s
        trains_s = step_s[wells] * is_present
        if self._wells.is_plate:
            counts = np.bincount(wells[is_present], trains.present("recent_n")[is_present], len(step_s))
            memory.wells.judge(counts.astype(np.float64), step_s)
        activity = trains.judge(trains_s, wells)
        table = trains.table(wells)
        if unsorted and is_whole:
            sizes_uv = table["size_uv"][np.isfinite(table["size_uv"])]
            unsorted.judge(activity, float(np.median(sizes_uv)) if len(sizes_uv) else math.inf)
        new_cells = np.flatnonzero(unsorted.has_new_cell).tolist() if unsorted else []
        yield HealthHeader(start_s, end_s, unsorted.share if unsorted else None, new_cells).message(table)
        yield from self._warnings(table, is_last)
        memory.step_s[step_s > 0] = 0.0
        trains.advance(trains_s > 0)
        if unsorted and is_whole:
            unsorted.advance()

    def _warnings(self, table: Table, is_last: bool) -> Iterator[Message]:
        memory, labels = self._memory, self._epoch.train_labels

        def due(kind: str, is_so: Bools, told: Bools) -> list[int]:
            """Those to name now. One is named again only after it has been well."""
            told &= is_so
            fresh: list[int] = np.flatnonzero(is_so & ~told).tolist()
            fresh = fresh if fresh and (memory.may_warn(kind) or is_last) else []
            told[fresh] = True
            return fresh

        for kind, is_so, word in (
            (wording.FADED, table["is_quiet"] | table["is_shrunk"], wording.faded),
            (wording.CONTAMINATED, table["is_contaminated"], wording.contaminated),
        ):
            if fresh := due(kind, is_so > 0, memory.trains.state["told"][kind]):
                wells = self._wells.named(self._wells.of_train[fresh].tolist())
                text = word([labels[i] for i in fresh], table[fresh])
                yield notice_on(text.replace(":", f"{wording.in_wells(wells)}:", 1), kind, wells)
        state = memory.wells.state
        is_ready = state["told"] | memory.wells.are_gathered | is_last
        if fresh := due(wording.QUIET_WELL, state["is_quiet"] & is_ready, state["told"]):
            wells = self._wells.named(fresh)
            rates_hz = rate_of(state["baseline"][fresh]), rate_of(state["spell"][fresh])
            yield notice_on(wording.quiet_wells(wells, *rates_hz), wording.QUIET_WELL, wells)
        unsorted = memory.unsorted
        if unsorted and (channels := due(wording.NEW_CELL, unsorted.has_new_cell, unsorted.told)):
            rates = unsorted.rate_hz, unsorted.baseline_hz
            places = [wording.place(self._epoch, own, *(hz[own] for hz in rates)) for own in channels]
            yield notice_on(wording.new_cell(places), wording.NEW_CELL, [])
