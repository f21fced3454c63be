"""A warning of a train that fires so fast that it outweighs the others."""

from collections.abc import Iterator

import numpy as np

from synchroscope.stream._core.errors import listed
from synchroscope.stream._core.spike_queue import Floats
from synchroscope.stream._core.train_map import TrainMap
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import NoticeHeader
from synchroscope.stream._wire.news import News

_WINDOW_S = 2.0
_LEAST_HZ = 100.0
_TIMES_THE_MEDIAN = 5.0


class RunawayTrains:
    """Names each train once, until it has calmed down."""

    def __init__(self, train_map: TrainMap, start_s: float) -> None:
        self._train_map = train_map
        self._end_s = start_s + _WINDOW_S
        self._counts = np.zeros(train_map.n_trains, np.int64)
        self._named = np.zeros(train_map.n_trains, np.bool_)

    def update(self, news: News) -> Iterator[Message]:
        times_s, trains, first = news.times_s, news.trains, 0
        while True:
            stop = int(times_s.searchsorted(self._end_s))
            self._counts += np.bincount(trains[first:stop], minlength=len(self._counts))
            if news.until_s < self._end_s:
                return
            yield from self._review(self._counts / _WINDOW_S)
            self._counts[:], first = 0, stop
            next_s = times_s[stop] if stop < len(times_s) else news.until_s
            self._end_s += _WINDOW_S * ((next_s - self._end_s) // _WINDOW_S + 1)

    def _review(self, rates_hz: Floats) -> Iterator[Message]:
        self._named &= rates_hz >= _LEAST_HZ / 2
        if rates_hz.max() < _LEAST_HZ:
            return
        usual_hz = np.sort(rates_hz)[(len(rates_hz) - 1) // 2]
        fresh = np.flatnonzero((rates_hz >= max(_LEAST_HZ, _TIMES_THE_MEDIAN * usual_hz)) & ~self._named)
        if len(fresh):
            self._named[fresh] = True
            labels = [self._train_map.labels[train] for train in fresh]
            channels = [channel for train in fresh for channel in self._train_map.channels[train]]
            text = (
                f"train {listed(labels)} fires at up to {rates_hz[fresh].max():.0f} Hz against a median of "
                f"{usual_hz:.0f} Hz, which pulls SPIKE-Synchronization down; if that is noise, "
                f"exclude channel {listed(channels)}"
            )
            yield NoticeHeader(text, "runaway").message()
