"""A stretch of the stream with no break in it."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._lane import Lane
from synchroscope.stream._layout import Layout
from synchroscope.stream._profiles import Profiles
from synchroscope.stream._settings import MeasureSettings
from synchroscope.stream._spike_queue import Floats, Ints
from synchroscope.stream._wire import Message, make_table
from synchroscope.stream.triggers._board import Board

_LONGEST_WAIT_S = 0.02 - 1e-9


class Batch(NamedTuple):
    """Spikes as the columns of the `spikes` table. Train -1 is unsorted."""

    time_s: Floats
    train: Ints
    channel: Ints
    amplitude: NDArray[np.float32]

    def where(self, chosen: NDArray[np.bool_]) -> "Batch":
        return Batch(self.time_s[chosen], self.train[chosen], self.channel[chosen], self.amplitude[chosen])


NO_SPIKES = Batch(np.empty(0), np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))


class Epoch:
    """Shows each spike to the triggers at once, and to the measures and subscribers at the next `flush`."""

    def __init__(
        self,
        layout: Layout,
        start_s: float,
        facts: dict[str, Any],
        settings: MeasureSettings,
        board: Board,
        lane: Lane,
    ) -> None:
        self.start_s = self.until_s = self._flushed_s = start_s
        self.n_spikes = self.n_blanked = self._n_flushed = 0
        self.facts = {
            "start_s": start_s,
            "n_trains": layout.n_trains,
            "train_channels": layout.channels,
            "train_labels": layout.labels,
            "subsets": {
                name: own.members.tolist() for name, own in layout.subsets.items() if name is not None
            },
            "max_silence_s": settings.max_silence_s,
            "max_tau_s": settings.max_tau_s,
            **facts,
        }
        self._layout = layout
        self._board = board
        self._lane = lane
        self._outbox = lane.outbox
        self._interval_s = settings.interval_s - 1e-9
        self._waiting: list[Batch] = []
        self._profiles = [Profiles(name, own, start_s, settings) for name, own in layout.subsets.items()]
        board.begin(layout, start_s)
        self.values = self._profiles[0].values()
        self._outbox.send("epoch", dict(self.facts))

    def update(self, batch: Batch, until_s: float) -> None:
        if len(batch.time_s) and not self._layout.kept.is_all:
            batch = batch._replace(train=self._layout.kept.index[batch.train])
            batch = batch.where(batch.train >= 0)
        keep = self._board.update(batch.time_s, batch.train, until_s)
        if keep is not None:
            self.n_blanked += len(keep) - int(keep.sum())
            batch = batch.where(keep)
        if len(batch.time_s):
            self._waiting.append(batch)
        self.until_s = until_s

    @property
    def is_due(self) -> bool:
        """While a volley builds, the measures wait one more interval: they would compete with its trigger."""
        gathered_s = self.until_s - self._flushed_s
        if gathered_s < self._interval_s:
            return False
        in_volley = sum(len(batch.time_s) for batch in self._waiting) > 2 * self._n_flushed + 8
        return not (in_volley and self._board.rules) or gathered_s >= min(
            2 * self._interval_s, _LONGEST_WAIT_S
        )

    def flush(self) -> None:
        if not self._waiting and self.until_s == self._flushed_s:
            return
        batch = Batch(*map(np.concatenate, zip(NO_SPIKES, *self._waiting, strict=True)))
        header = {
            "n_trains": self._layout.n_trains,
            "start_s": self.start_s,
            "from_s": self._flushed_s,
            "until_s": self.until_s,
        }
        self._waiting, self._flushed_s = [], self.until_s
        self._n_flushed = len(batch.time_s)
        self.n_spikes += self._n_flushed
        self._outbox.send("spikes", header, make_table("spikes", batch._asdict(), len(batch.time_s)))
        spikes = batch.time_s, batch.train, self.until_s
        self._lane.submit(lambda: self._measure(lambda profiles: profiles.update(*spikes)))

    def _measure(self, step: Callable[[Profiles], Iterable[Message]]) -> list[Message]:
        """Only the lane touches the measures; others read `values`."""
        messages = [message for profiles in self._profiles for message in step(profiles)]
        self.values = self._profiles[0].values()
        return messages

    def close(self, end_s: float) -> None:
        """Finalize with the edge rules. Triggers do not see the tail, which only the end made known."""
        watched_until_s = min(self.until_s, self._board.trust.suspect_since_s)
        self.until_s = end_s
        self.flush()
        self._lane.submit(lambda: self._measure(lambda profiles: profiles.finish(end_s)))
        self._lane.collect(most_pending=0)
        self._outbox.send("closed", {"end_s": end_s, "watched_until_s": watched_until_s})
