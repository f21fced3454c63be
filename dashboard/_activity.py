"""Firing rates, and the synchrony that independent Poisson trains would show at those rates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from synchroscope.dashboard._history import MEASURES, Epoch, History, Mark
from synchroscope.dashboard._layers import Floats
from synchroscope.dashboard._table import Rows
from synchroscope.measures import poisson_reference

RATE_WINDOW_S = 30.0


class Activity(NamedTuple):
    """`channel_hz` is by train for a spike source. `n_active` trains spiked within `quiet_s`."""

    channel_hz: Floats
    chance: dict[str, float]
    n_trains: int
    n_active: int
    quiet_s: float


class ActivityJob:
    """Rates up to `end_s`, and quiet trains at `now_s`. Made on the loop; called on any thread."""

    def __init__(self, history: History, subset: str, end_s: float, now_s: float) -> None:
        self._epoch: Epoch = history.epoch_at(end_s)
        self._end_s = min(end_s, self._epoch.end_s)
        start_s = max(self._end_s - RATE_WINDOW_S, self._epoch.start_s, history.start_s)
        self._duration_s = self._end_s - start_s
        for marks in history.marks.select(start_s, self._end_s):
            missed = marks[marks["kind"] == Mark.MISSED]
            self._duration_s -= np.sum(
                missed["end_s"].clip(max=self._end_s) - missed["time_s"].clip(min=start_s)
            )
        self._spikes: Iterator[Rows] = history.table("spikes").select(start_s, self._end_s)
        self._trains = self._epoch.trains(subset)
        present = history.epoch_at(now_s)
        self._n_present = present.n_trains
        self._quiet_s = min(present.limit_s("max_silence_s"), RATE_WINDOW_S)
        self._recent = history.table("spikes").select(max(present.start_s, now_s - self._quiet_s), now_s)

    def __call__(self) -> Activity:
        epoch, n_channels = self._epoch, self._epoch.facts.get("n_channels")
        by_train, by_channel = np.zeros(epoch.n_trains), np.zeros(n_channels or epoch.n_trains)
        for rows in self._spikes:
            rows = rows[rows["train"] < epoch.n_trains]
            by_train += np.bincount(rows["train"], minlength=len(by_train))
            channels = rows["channel" if n_channels else "train"]
            by_channel += np.bincount(channels[channels >= 0], minlength=len(by_channel))[: len(by_channel)]
        duration_s = max(self._duration_s, 1e-3)
        rates_hz, chance = by_train[self._trains] / duration_s, {}
        if np.count_nonzero(rates_hz) >= 2:
            expected = poisson_reference(rates_hz, epoch.limit_s("max_silence_s"), epoch.limit_s("max_tau_s"))
            chance = {name: round(float(getattr(expected, name)), 3) for name in MEASURES}
        n_active = len({train for rows in self._recent for train in np.unique(rows["train"]).tolist()})
        return Activity(by_channel / duration_s, chance, self._n_present, n_active, self._quiet_s)
