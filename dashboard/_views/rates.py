"""Firing rates, and the synchrony that independent Poisson trains would show at those rates."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from synchroscope._intervals import length_s
from synchroscope.dashboard._data.grid import Floats
from synchroscope.dashboard._data.history import History
from synchroscope.dashboard._data.marks import Mark
from synchroscope.dashboard._data.row_store import Rows
from synchroscope.measures import poisson_reference
from synchroscope.measures._catalog import STANDARD

RATE_WINDOW_S = 30.0


class Rates(NamedTuple):
    """`channel_hz` is by train for a spike source. `n_active` trains spiked in `quiet_s` of observed time.

    `poisson` has only the measures for which that reference holds.
    """

    channel_hz: Floats
    poisson: dict[str, float]
    n_trains: int
    n_active: int
    quiet_s: float


class RatesJob:
    """Rates up to `end_s`, and quiet trains at `now_s`. Made on the loop; called on any thread."""

    def __init__(self, history: History, subset: str, end_s: float, now_s: float) -> None:
        self._epoch, self._subset = history.epoch_at(end_s), subset
        end_s = min(end_s, self._epoch.end_s)
        start_s = min(end_s, max(end_s - RATE_WINDOW_S, self._epoch.start_s, history.start_s))
        self._duration_s = (
            end_s - start_s - length_s(history.marks.spans(start_s, end_s, Mark.MISSED, Mark.BLANKED))
        )
        self._spikes: Iterator[Rows] = history.table("spikes").select(start_s, end_s)
        present = history.epoch_at(now_s)
        self._n_present = present.n_trains
        self._quiet_s = min(present.facts.max_silence_s or math.inf, RATE_WINDOW_S)
        since_s = now_s - self._quiet_s
        unobserved = history.marks.spans(now_s - 10 * RATE_WINDOW_S, now_s, Mark.MISSED, Mark.BLANKED)
        for from_s, to_s in unobserved[::-1]:
            since_s -= (to_s - from_s) * (to_s > since_s)
        self._recent = history.table("spikes").select(max(present.start_s, since_s), now_s)

    def __call__(self) -> Rates:
        epoch, n_channels = self._epoch, self._epoch.facts.n_channels
        by_train, by_channel = np.zeros(epoch.n_trains), np.zeros(n_channels or epoch.n_trains)
        for rows in self._spikes:
            rows = rows[rows["train"] < epoch.n_trains]
            by_train += np.bincount(rows["train"], minlength=len(by_train))
            channels = rows["channel" if n_channels else "train"]
            by_channel += np.bincount(channels[channels >= 0], minlength=len(by_channel))[: len(by_channel)]
        duration_s = max(self._duration_s, 1e-3)
        n_active = len({train for rows in self._recent for train in np.unique(rows["train"]).tolist()})
        poisson = self._poisson(by_train / duration_s)
        return Rates(by_channel / duration_s, poisson, self._n_present, n_active, self._quiet_s)

    def _poisson(self, train_hz: Floats) -> dict[str, float]:
        epoch = self._epoch
        rates_hz = train_hz[epoch.trains(self._subset)]
        if np.count_nonzero(rates_hz) < 2:
            return {}
        between = None
        if sides := epoch.sides(self._subset):
            n_first = len(epoch.subsets[sides[0]])
            between = range(n_first), range(n_first, len(rates_hz))
        expected = poisson_reference(rates_hz, **epoch.options, between=between)
        values = {name: float(getattr(expected, name, math.nan)) for name in STANDARD}
        return {name: round(value, 3) for name, value in values.items() if math.isfinite(value)}
