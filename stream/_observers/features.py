"""The `features` topic: one message a bin, for a decoder."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from msgspec import UNSET

from synchroscope.measures._catalog import MEASURES, Measure
from synchroscope.stream._core.train_map import TrainMap
from synchroscope.stream._observers.profiles import sum_and_weight
from synchroscope.stream._wire.format import Message, joined, make_table
from synchroscope.stream._wire.messages import FeaturesHeader, ProfileHeader, Table
from synchroscope.stream._wire.news import BinHeader, News


class Features:
    def __init__(self, train_map: TrainMap, names: Sequence[str], window_s: float, start_s: float) -> None:
        self._start_s = start_s
        self._counts = np.zeros(train_map.n_trains, np.int64)
        self._values = {name: _KnownValue(MEASURES[name], window_s) for name in names}
        self._n_channels = np.array([len(own) for own in train_map.channels])
        self._channels = np.array([channel for own in train_map.channels for channel in own], np.int64)
        self._owners = np.repeat(np.arange(train_map.n_trains), self._n_channels)

    def update(self, news: News, profiles: Sequence[Message]) -> Iterator[Message]:
        """`profiles` are those that the news has made final."""
        self._counts += np.bincount(news.trains, minlength=len(self._counts))
        for message in profiles:
            if value := self._values.get(message.topic):
                value.add(message)
        return (self._close(*bin_) for bin_ in news.of(BinHeader))

    def _close(self, bin_: BinHeader, power: Table | None) -> Message:
        n_trains = len(self._counts)
        if power is None:
            table = make_table("spike_features", {"count": self._counts}, n_trains)
        else:  # A train's power is the mean of its channels'.
            power_uv2 = np.bincount(self._owners, power["uv2"][self._channels], n_trains) / self._n_channels
            table = make_table("features", {"count": self._counts, "power_uv2": power_uv2}, n_trains)
        self._counts[:] = 0
        marks = ["gap"] * (bin_.start_s < self._start_s and "gap" not in bin_.marks) + bin_.marks
        values: dict[str, Any] = {name: value.at(bin_.end_s) for name, value in self._values.items()}
        return FeaturesHeader(
            bin_.start_s, bin_.end_s, marks, **values, signals=bin_.signals or UNSET
        ).message(table)


class _KnownValue:
    """The mean of the rows that became final in the latest bins, back to `window_s` before the frontier."""

    def __init__(self, measure: Measure, window_s: float) -> None:
        self._measure = measure
        self._window_s = window_s
        self._tables: list[Table] = []
        self._frontier_s = -math.inf
        self._frontiers_s: deque[float] = deque()
        self._sums: deque[float] = deque()
        self._weights: deque[float] = deque()

    def add(self, message: Message) -> None:
        if message.table is not None and len(message.table):
            self._tables.append(message.table)
        if (frontier_s := ProfileHeader.of(message).frontier_s) is not UNSET:
            self._frontier_s = frontier_s

    def at(self, end_s: float) -> float | None:
        frontier_s = self._frontier_s if self._measure.has_frontier else end_s
        if self._tables:
            total, weight = sum_and_weight(self._measure, joined(self._tables))
            self._tables = []
            self._frontiers_s.append(frontier_s)
            self._sums.append(total)
            self._weights.append(weight)
        while self._frontiers_s and self._frontiers_s[0] <= frontier_s - self._window_s:
            for column in (self._frontiers_s, self._sums, self._weights):
                column.popleft()
        weight = sum(self._weights)
        return sum(self._sums) / weight if weight else None
