"""A warning of a train that keeps firing so fast that it outweighs the others, which no burst does."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._core.errors import listed
from synchroscope.stream._core.settings import UNIT
from synchroscope.stream._observers.health.trains import are_units, train_keys
from synchroscope.stream._observers.health.wording import in_wells
from synchroscope.stream._observers.pause import Pause
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import EpochHeader, WellFacts
from synchroscope.stream._wire.news import News, WellIndex, notice_on

_N_SECONDS, _N_FAST = 10, 7  # A train must be fast in so many of the last seconds.
_LEAST_HZ = 100.0
_TIMES_THE_MEDIAN = 5.0
_CALM_S = 300.0


class RunawayMemory:
    """What outlives an epoch, so that many short ones neither hide a train nor name it again and again."""

    def __init__(self) -> None:
        self.keys: list[tuple[str, int]] = []
        self.counts = np.zeros((_N_SECONDS, 0), np.int64)
        self.has_fired = np.zeros(0, np.bool_)
        self.second = 0
        self.fast_at: dict[tuple[str, int], int] = {}
        """The last second in which each named train was fast."""
        self.pause = Pause()

    def begin(self, keys: list[tuple[str, int]]) -> None:
        if keys != self.keys:
            self.keys, self.counts = keys, np.zeros((_N_SECONDS, len(keys)), np.int64)
            self.has_fired = np.zeros(len(keys), np.bool_)
        self.counts[self.second % _N_SECONDS] = 0

    def advance(self, n_seconds: int) -> None:
        self.counts[(self.second + 1 + np.arange(min(n_seconds, _N_SECONDS))) % _N_SECONDS] = 0
        self.second += n_seconds


class RunawayTrains:
    """Compares a train with those of its own well, and names it once, until it has long been calm."""

    def __init__(
        self, memory: RunawayMemory, epoch: EpochHeader, wells: Mapping[str, WellFacts], start_s: float
    ) -> None:
        memory.begin(train_keys(epoch))
        self._memory, self._epoch, self._wells = memory, epoch, WellIndex(wells, epoch.n_trains)
        self._end_s = start_s + 1
        self._untold: dict[int, tuple[float, float, int]] = {}  # A train's rate, its well's, and its well.

    def update(self, news: News) -> Iterator[Message]:
        memory, times_s, trains, first = self._memory, news.times_s, news.trains, 0
        while True:
            stop = int(times_s.searchsorted(self._end_s))
            counts = memory.counts[memory.second % _N_SECONDS]
            counts += np.bincount(trains[first:stop], minlength=len(counts))
            if news.until_s < self._end_s:
                break
            memory.has_fired |= counts > 0
            self._review()
            if self._untold and memory.pause.may_warn(memory.second):
                yield self._notice()
            next_s, first = times_s[stop] if stop < len(times_s) else news.until_s, stop
            memory.advance(n_seconds := int(next_s - self._end_s) + 1)
            self._end_s += n_seconds
        if news.selection:
            self._wells.select(news.selection)
            self._untold = {i: own for i, own in self._untold.items() if self._wells.of_train[i] >= 0}
        if self._untold and news.is_last:
            yield self._notice()

    def _review(self) -> None:
        memory, wells = self._memory, self._wells.of_train
        if memory.counts.max() < _LEAST_HZ / 2:
            return
        kept_up_hz = np.sort(memory.counts, axis=0)[-_N_FAST]
        rates_hz = memory.counts.sum(axis=0) / min(memory.second + 1, _N_SECONDS)
        for train in np.flatnonzero((kept_up_hz >= _LEAST_HZ / 2) & (wells >= 0)).tolist():
            key = memory.keys[train]
            if memory.second - memory.fast_at.get(key, -np.inf) < _CALM_S:
                memory.fast_at[key] = memory.second
            elif kept_up_hz[train] >= _LEAST_HZ and (is_beside := wells == wells[train]).sum() > 1:
                # Dead electrodes say nothing of whether the network is in a long burst.
                usual_hz = _lower_median(rates_hz[is_beside & memory.has_fired])
                if kept_up_hz[train] >= _TIMES_THE_MEDIAN * usual_hz:
                    memory.fast_at[key] = memory.second
                    self._untold[train] = float(np.median(memory.counts[:, train])), usual_hz, wells[train]

    def _notice(self) -> Message:
        untold, self._untold = dict(sorted(self._untold.items())), {}
        rate_hz, usual_hz, _ = max(untold.values())
        wells = self._wells.named(well for _, _, well in untold.values())
        text = (
            f"train {listed([self._epoch.train_labels[i] for i in untold])}{in_wells(wells)} keeps firing at "
            f"up to {rate_hz:.0f} Hz against a median of {usual_hz:.0f} Hz, which pulls "
            f"SPIKE-Synchronization down; if that is noise, exclude {_as_excluded(self._epoch, [*untold])}"
        )
        return notice_on(text, "runaway", wells)


def _lower_median(rates_hz: NDArray[np.float64]) -> float:
    """0 for a train that fires alone."""
    return float(np.sort(rates_hz)[(len(rates_hz) - 1) // 2]) if len(rates_hz) > 1 else 0.0


def _as_excluded(epoch: EpochHeader, trains: list[int]) -> str:
    """A sorted unit shares its channels with others, and a name in a file has no number that a user knows."""
    is_unit, n_named = are_units(epoch), Counter(epoch.train_labels)
    channels, names = list[int](), list[str]()
    for train in trains:
        label = epoch.train_labels[train]
        if n_named[label] == 1 and (is_unit[train] if epoch.n_channels else not label.isdecimal()):
            names.append(UNIT + label)
        else:
            channels += epoch.train_channels[train]
    return " and ".join(filter(None, [f"channel {listed(channels)}" * bool(channels), listed(names)]))
