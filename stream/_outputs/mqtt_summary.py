"""The recent means of the measures, which `[mqtt]` publishes for slow consumers."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from msgspec import UNSET
from numpy.typing import NDArray

from synchroscope._intervals import complement, union
from synchroscope.measures._catalog import MEASURES, Measure
from synchroscope.measures._chance.enough import have_enough_spikes
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import EpochHeader, GapHeader, SelectionHeader, Table, typed
from synchroscope.stream._wire.well_view import WELL

_Floats = NDArray[np.float64]


class RecentMeans:
    """Each measure's mean over the `window_s` before its own frontier, within the current epoch.

    Stretches that were blanked, or held shared noise, are left out. Each well of a plate has means of its
    own; a run with no plate is reckoned as one well.
    """

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self._epoch: int | None = None
        self._wells: list[str] = []
        self._rows: defaultdict[str, list[Table]] = defaultdict(list)
        self._frontiers_s: dict[str, float] = {}
        self._gaps: list[GapHeader] = []

    def update(self, messages: Iterable[Message]) -> dict[str, Any]:
        for message in messages:
            self._add(message)
        summary: dict[str, Any] = {"epoch": self._epoch, "window_s": self._window_s, "subsets": {}}
        if self._wells:
            summary["wells"] = {name: {} for name in self._wells}
        observed: dict[str | None, _Floats] = {}
        needed_from_s = []
        for topic, frontier_s in self._frontiers_s.items():
            prefix, _, name = topic.rpartition("/")
            subset = prefix.removeprefix("subset/") if prefix else None
            measure, rows = MEASURES[name], np.concatenate(self._rows[topic])
            ends_s = rows["end_s" if measure.weighting == "time" else "time_s"]
            until_s = np.full(len(self._wells) or 1, frontier_s)  # A plate's is that of its slowest well.
            np.maximum.at(until_s, _places(rows), ends_s)
            from_s = until_s - self._window_s
            self._rows[topic] = [rows := rows[ends_s > from_s[_places(rows)]]]
            needed_from_s.append(from_s[np.isfinite(from_s)].min(initial=math.inf))
            if subset not in observed:
                observed[subset] = self._observed(subset)
            means = _means(measure, rows, np.maximum(observed[subset], from_s[:, None, None]))
            own = summary if subset is None else summary["subsets"].setdefault(subset, {})
            places = summary["wells"].values() if self._wells else [own]
            for place, mean, end_s in zip(places, means, until_s.tolist(), strict=True):
                if end_s > -math.inf:
                    place[name] = {"mean": mean, "until_s": end_s}
            if name == "spike_sync":  # It has a row for each spike.
                _, firsts, counts = np.unique(rows["train"], return_index=True, return_counts=True)
                enough = have_enough_spikes(counts, self._window_s, _places(rows)[firsts], len(until_s))
                for place, has_enough in zip(places, enough.tolist(), strict=True):
                    place["too_few_spikes"] = not has_enough
        self._gaps = [gap for gap in self._gaps if gap.end_s > min(needed_from_s, default=-math.inf)]
        return summary

    def _add(self, message: Message) -> None:
        header = typed(message)
        assert header
        if header.epoch != self._epoch or isinstance(header, EpochHeader):
            self._epoch = header.epoch
            self._rows.clear()
            self._frontiers_s.clear()
            self._gaps.clear()
        if isinstance(header, EpochHeader):
            self._wells = list(header.wells)
        elif isinstance(header, GapHeader):
            self._gaps.append(header)
        elif isinstance(header, SelectionHeader):
            place = self._wells.index(header.well)
            for tables in self._rows.values():
                tables[:] = [rows[rows[WELL] != place] for rows in tables]
        elif (table := message.table) is not None and _places(table).max(initial=0) < (len(self._wells) or 1):
            frontier_s = getattr(header, "frontier_s", UNSET)
            if frontier_s is not UNSET or len(table):
                self._frontiers_s[message.topic] = -math.inf if frontier_s is UNSET else frontier_s
                self._rows[message.topic].append(table)

    def _observed(self, subset: str | None) -> _Floats:
        """Each well's stretches between its gaps, filled up with empty ones, as (well, stretch, edge).

        One subset's gap also touches the value of all trains.
        """
        gaps_s: defaultdict[str | None, list[tuple[float, float]]] = defaultdict(list)
        for gap in self._gaps:
            if subset is None or gap.subset in (None, subset):
                gaps_s[gap.well].append((gap.start_s, gap.end_s))
        shared_s = gaps_s.pop(None, [])
        shared = complement(union(shared_s), -math.inf)
        own = {well: complement(union(shared_s + more_s), -math.inf) for well, more_s in gaps_s.items()}
        wells = [own.get(name, shared) for name in self._wells] or [shared]
        observed = np.zeros((len(wells), max(map(len, wells)), 2))
        for row, stretches in zip(observed, wells, strict=True):
            row[: len(stretches)] = stretches
        return observed


def _places(rows: Table) -> NDArray[np.int32]:
    return rows[WELL] if WELL in (rows.dtype.names or ()) else np.zeros(len(rows), np.int32)


def _means(measure: Measure, rows: Table, stretches: _Floats) -> list[float | None]:
    if measure.weighting == "time":
        rows = rows[np.isfinite(rows["y_start"] + rows["y_end"]) & (rows["end_s"] > rows["start_s"])]
    else:
        rows = rows[np.isfinite(rows[measure.averaged])]
    places, (totals, weights) = _places(rows), np.zeros((2, len(stretches)))
    for edges_s in stretches.swapaxes(0, 1):
        from_s, until_s = edges_s[places].T
        if measure.weighting == "time":  # A straight piece has its mean in its middle.
            start_s, end_s = rows["start_s"], rows["end_s"]
            low_s, high_s = from_s.clip(start_s, end_s), until_s.clip(start_s, end_s)
            share = ((low_s + high_s) / 2 - start_s) / (end_s - start_s)
            values, own = rows["y_start"] + share * (rows["y_end"] - rows["y_start"]), high_s - low_s
        else:
            values, own = rows[measure.averaged], (rows["time_s"] > from_s) & (rows["time_s"] < until_s)
            own = own * rows["weight"] if "weight" in (rows.dtype.names or ()) else own
        totals += np.bincount(places, values * own, len(totals))
        weights += np.bincount(places, own, len(totals))
    return [
        total / weight if weight else None
        for total, weight in zip(totals.tolist(), weights.tolist(), strict=True)
    ]
