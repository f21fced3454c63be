"""The profiles of a set of trains as messages, and sums over them that do not depend on the cuts."""

import math
from collections.abc import Iterator, Sized

import numpy as np
from msgspec import UNSET

from synchroscope.measures._catalog import MEASURES, Measure
from synchroscope.stream._core.settings import MeasureSettings
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._core.train_map import Selection
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import ProfileHeader, Table


def topic_prefix(subset: str | None) -> str:
    return "" if subset is None else f"subset/{subset}/"


def switched_on(settings: MeasureSettings) -> list[Measure]:
    return [own for own in MEASURES.values() if own.switch is None or getattr(settings, own.switch)]


class MeasureSet:
    """Every measure of the catalogue that is switched on, for all trains or for one subset."""

    def __init__(
        self, subset: str | None, selection: Selection, start_s: float, settings: MeasureSettings
    ) -> None:
        self._prefix = topic_prefix(subset)
        self._selection = selection
        self._streams = {
            measure: measure.build(
                selection.size, start_s=start_s, between=selection.sides, **settings.options
            )
            for measure in sorted(switched_on(settings), key=lambda own: own.has_frontier)  # No delay first.
            if selection.sides is None or "between" in measure.options
        }
        self._sent_frontier_s = {own.name: start_s for own in self._streams if own.has_frontier}

    @property
    def names(self) -> list[str]:
        return [measure.name for measure in self._streams]

    @property
    def frontier_s(self) -> float:
        """All its profiles are out up to here."""
        return min(self._sent_frontier_s.values())

    def values(self) -> dict[str, float | None]:
        return {own.name: float(stream.value) for own, stream in self._streams.items() if own.has_frontier}

    def update(self, times_s: Floats, trains: Ints, until_s: float) -> Iterator[Message]:
        times_s, trains = self._selection.pick(times_s, trains)
        for measure, stream in self._streams.items():
            rows = stream.update(times_s, trains, until_s)
            yield from self._fresh(measure, rows, float(stream.frontier_s) if measure.has_frontier else None)

    def finish(self, end_s: float) -> Iterator[Message]:
        for measure, stream in self._streams.items():
            yield from self._fresh(measure, stream.finish(end_s), end_s if measure.has_frontier else None)

    def _fresh(self, measure: Measure, rows: Sized, frontier_s: float | None) -> Iterator[Message]:
        if not len(rows) and frontier_s == self._sent_frontier_s.get(measure.name):
            return
        if frontier_s is not None:
            self._sent_frontier_s[measure.name] = frontier_s
        table = measure.table(rows)
        if measure.weighting == "spikes" and not self._selection.is_all:
            table["train"] = self._selection.members[table["train"]]
        yield ProfileHeader(UNSET if frontier_s is None else frontier_s).message(
            table, self._prefix + measure.name
        )


def sum_and_weight(
    measure: Measure, table: Table, start_s: float = -math.inf, end_s: float = math.inf
) -> tuple[float, float]:
    """Their ratio is the measure's mean from `start_s` up to `end_s`, to the last bit for any cuts."""
    if measure.weighting == "time":
        table = table[table["end_s"].searchsorted(start_s, "right") : table["start_s"].searchsorted(end_s)]
        from_s, to_s = np.maximum(table["start_s"], start_s), np.minimum(table["end_s"], end_s)
        share = ((from_s - table["start_s"]) + (to_s - from_s) / 2) / (table["end_s"] - table["start_s"])
        middle = table["y_start"] + share * (table["y_end"] - table["y_start"])
        return float(np.sum(middle * (to_s - from_s))), float(np.sum(to_s - from_s))
    values = table[measure.averaged]
    chosen = (table["time_s"] >= start_s) & (table["time_s"] < end_s) & ~np.isnan(values)
    weights = table["weight"][chosen] if "weight" in (table.dtype.names or ()) else np.ones(chosen.sum())
    return float(np.sort(values[chosen] * weights).sum()), float(weights.sum())
