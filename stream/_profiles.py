"""The measures of one set of trains, as messages."""

from collections.abc import Iterator, Sized

import numpy as np
from numpy.typing import NDArray

from synchroscope.measures import CausalSpikeDistance, IsiDistance, SpikeDistance, SpikeSync
from synchroscope.stream._layout import Selection
from synchroscope.stream._settings import MeasureSettings
from synchroscope.stream._spike_queue import Floats, Ints
from synchroscope.stream._wire import TABLES, Message, make_table

MEASURES = ("isi_distance", "spike_distance", "spike_sync")
_CAUSAL = "causal_spike_distance"


class Profiles:
    def __init__(
        self, subset: str | None, selection: Selection, start_s: float, settings: MeasureSettings
    ) -> None:
        self._prefix = "" if subset is None else f"subset/{subset}/"
        self._selection = selection
        n_trains, max_silence_s = selection.size, settings.max_silence_s
        self._measures: dict[str, IsiDistance | SpikeDistance | SpikeSync] = {
            "isi_distance": IsiDistance(n_trains, start_s, max_silence_s, pairs=False),
            "spike_distance": SpikeDistance(n_trains, start_s, max_silence_s, pairs=False),
            "spike_sync": SpikeSync(n_trains, start_s, settings.max_tau_s, pairs=False),
        }
        self._causal = CausalSpikeDistance(n_trains, start_s, max_silence_s) if settings.causal else None
        self._sent_frontier_s = dict.fromkeys(MEASURES, start_s)

    def values(self) -> dict[str, float]:
        return {name: float(measure.value) for name, measure in self._measures.items()}

    def update(self, times_s: Floats, trains: Ints, until_s: float) -> Iterator[Message]:
        times_s, trains = self._selection.pick(times_s, trains)
        if self._causal and len(rows := self._causal.update(times_s, trains, until_s)):
            yield Message(self._prefix + _CAUSAL, {}, _table(_CAUSAL, rows))
        for name, measure in self._measures.items():
            yield from self._news(name, measure.update(times_s, trains, until_s), float(measure.frontier_s))

    def finish(self, end_s: float) -> Iterator[Message]:
        if self._causal and len(rows := self._causal.finish(end_s)):
            yield Message(self._prefix + _CAUSAL, {}, _table(_CAUSAL, rows))
        for name, measure in self._measures.items():
            yield from self._news(name, measure.finish(end_s), end_s)

    def _news(self, name: str, rows: Sized, frontier_s: float) -> Iterator[Message]:
        if len(rows) or frontier_s != self._sent_frontier_s[name]:
            self._sent_frontier_s[name] = frontier_s
            table = _table(name, rows)
            if name == "spike_sync" and not self._selection.is_all:
                table["train"] = self._selection.members[table["train"]]
            yield Message(self._prefix + name, {"frontier_s": frontier_s}, table)


def _table(kind: str, rows: Sized) -> NDArray[np.void]:
    return make_table(kind, {name: getattr(rows, name) for name in TABLES[kind].names or ()}, len(rows))
