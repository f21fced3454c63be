"""The measures of one set of trains, sent as messages."""

from collections.abc import Sized

import numpy as np
from numpy.typing import NDArray

from synchroscope.measures import CausalSpikeDistance, IsiDistance, SpikeDistance, SpikeSync
from synchroscope.stream._layout import Selection
from synchroscope.stream._outbox import Outbox
from synchroscope.stream._settings import MeasureSettings
from synchroscope.stream._spike_queue import Floats, Ints
from synchroscope.stream._wire import TABLES, make_table

MEASURES = ("isi_distance", "spike_distance", "spike_sync")


class Profiles:
    def __init__(
        self,
        subset: str | None,
        selection: Selection,
        start_s: float,
        settings: MeasureSettings,
        outbox: Outbox,
    ) -> None:
        self._prefix = "" if subset is None else f"subset/{subset}/"
        self._selection = selection
        self._outbox = outbox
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

    def update(self, times_s: Floats, trains: Ints, until_s: float) -> None:
        times_s, trains = self._selection.pick(times_s, trains)
        if self._causal:
            self._send_causal(self._causal.update(times_s, trains, until_s))
        for name, measure in self._measures.items():
            self._send_final(name, measure.update(times_s, trains, until_s), float(measure.frontier_s))

    def finish(self, end_s: float) -> None:
        if self._causal:
            self._send_causal(self._causal.finish(end_s))
        for name, measure in self._measures.items():
            self._send_final(name, measure.finish(end_s), end_s)

    def _send_causal(self, rows: Sized) -> None:
        if len(rows):
            self._outbox.send(
                self._prefix + "causal_spike_distance", {}, _table("causal_spike_distance", rows)
            )

    def _send_final(self, name: str, rows: Sized, frontier_s: float) -> None:
        if len(rows) or frontier_s != self._sent_frontier_s[name]:
            self._sent_frontier_s[name] = frontier_s
            table = _table(name, rows)
            if name == "spike_sync" and not self._selection.is_all:
                table["train"] = self._selection.members[table["train"]]
            self._outbox.send(self._prefix + name, {"frontier_s": frontier_s}, table)


def _table(kind: str, rows: Sized) -> NDArray[np.void]:
    return make_table(kind, {name: getattr(rows, name) for name in TABLES[kind].names or ()}, len(rows))
