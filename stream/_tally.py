"""Totals over a pipeline's messages, in memory that does not grow with their number."""

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.measures import Segments, poisson_reference
from synchroscope.stream._profiles import MEASURES
from synchroscope.stream._settings import MeasureSettings
from synchroscope.stream._wire import Message

_ONE_BY_DEFINITION = "so SPIKE-Synchronization is 1 by definition"


def _key_of(topic: str) -> tuple[str | None, str]:
    """Its subset and its measure."""
    return topic.split("/")[1] if "/" in topic else None, topic.rpartition("/")[2]


class _Mean:
    def __init__(self) -> None:
        self._sum = self.weight = 0.0

    def add(self, mean: float, weight: float) -> None:
        if weight > 0 and not math.isnan(mean):
            self._sum += mean * weight
            self.weight += weight

    @property
    def value(self) -> float:
        return self._sum / self.weight if self.weight else math.nan


class Tally:
    """Epochs add up: the distances weighted by time, SPIKE-Synchronization by spikes."""

    def __init__(self, limits: MeasureSettings, window_s: tuple[float, float] | None) -> None:
        self.epochs: list[dict[str, Any]] = []
        self.window_duration_s = 0.0
        self._limits = limits
        self._window_s = window_s or (-math.inf, math.inf)
        self._means: defaultdict[tuple[str | None, str], _Mean] = defaultdict(_Mean)
        self._chance: defaultdict[tuple[str | None, str], _Mean] = defaultdict(_Mean)
        self._counts = self._window_counts = np.zeros(0, np.int64)
        # By label and occurrence, since a file can give two trains one name.
        self._by_label: Counter[tuple[str, int]] = Counter()
        self._layout: dict[str, Any] = {}
        self._listed: dict[str, list[dict[str, Any]]] = {"gap": [], "decision": [], "notice": []}
        self._n_unsorted = 0
        self._measured: set[str | None] = set()
        # Whether a spike right on an edge of the window counts depends on where its epoch ends.
        self._on_edges: list[tuple[str, NDArray[np.void]]] = []

    def add(self, message: Message) -> None:
        topic, header, table = message.topic, message.header, message.table
        if topic in self._listed:
            self._listed[topic].append(
                {k: v for k, v in header.items() if k not in ("v", "seq", "sent_unix_s")}
            )
        elif topic == "epoch":
            self._layout = header
            self._counts, self._window_counts = np.zeros((2, header["n_trains"]), np.int64)
        elif topic == "closed":
            self._close(header["end_s"])
        elif table is None or not len(table):
            return
        elif topic == "spikes":
            self._counts += np.bincount(table["train"], minlength=len(self._counts))
            self._add_spikes(topic, table)
        elif topic == "unsorted":
            self._n_unsorted += len(table)
        elif (key := _key_of(topic))[1] == "spike_sync":
            self._add_spikes(topic, table)
        elif key[1] in MEASURES:
            covered_s = np.clip(table["end_s"], *self._window_s) - np.clip(table["start_s"], *self._window_s)
            segments = Segments(**{name: table[name] for name in table.dtype.names or ()})
            self._means[key].add(segments.mean(*self._window_s), float(covered_s.sum()))

    def _add_spikes(self, topic: str, table: NDArray[np.void]) -> None:
        (from_s, to_s), times_s = self._window_s, table["time_s"]
        self._count(topic, table[(from_s < times_s) & (times_s < to_s)])
        if (on_edge := (times_s == from_s) | (times_s == to_s)).any():
            self._on_edges.append((topic, table[on_edge]))

    def _count(self, topic: str, table: NDArray[np.void]) -> None:
        if topic == "spikes":
            self._window_counts += np.bincount(table["train"], minlength=len(self._counts))
        elif len(table):
            self._means[_key_of(topic)].add(float(table["value"].mean()), len(table))

    def _close(self, end_s: float) -> None:
        # The window is half open, but a spike on the epoch's end belongs to the time before it.
        from_s, to_s = self._window_s
        for topic, table in self._on_edges:
            self._count(topic, table[np.where(table["time_s"] == from_s, from_s < end_s, end_s <= to_s)])
        self._on_edges.clear()
        layout, counts = self._layout, self._window_counts
        facts = {key: layout[key] for key in ("epoch", "cause", "start_s", "n_trains")}
        self.epochs.append({**facts, "end_s": end_s, "n_spikes": int(self._counts.sum())})
        seen: Counter[str] = Counter()
        for label, count in zip(layout["train_labels"], self._counts.tolist(), strict=True):
            self._by_label[label, seen[label]] += count
            seen[label] += 1
        if (duration_s := min(end_s, to_s) - max(layout["start_s"], from_s)) > 0:
            self.window_duration_s += duration_s
            for subset, members in {None: slice(None), **layout["subsets"]}.items():
                rates_hz = counts[members] / duration_s
                if len(rates_hz) > 1:
                    self._measured.add(subset)
                chance = poisson_reference(rates_hz, self._limits.max_silence_s, self._limits.max_tau_s)
                for measure in MEASURES:
                    weight = float(counts[members].sum()) if measure == "spike_sync" else duration_s
                    self._chance[subset, measure].add(getattr(chance, measure), weight)

    def _is_empty(self, subset: str | None) -> bool:
        return subset in self._measured and not self._means[subset, "spike_sync"].weight

    def _values(self, subset: str | None) -> dict[str, Any]:
        values = {measure: self._means[subset, measure].value for measure in MEASURES}
        if self._is_empty(subset):
            values["spike_sync"] = 1.0
        return {**values, "poisson": {measure: self._chance[subset, measure].value for measure in MEASURES}}

    def result(self) -> dict[str, Any]:
        n_trains = max(epoch["n_trains"] for epoch in self.epochs)
        n_spikes = sum(epoch["n_spikes"] for epoch in self.epochs)
        notes = list(dict.fromkeys(notice["text"] for notice in self._listed["notice"]))
        if self._is_empty(None) and not n_spikes:
            notes.insert(
                0, "there are no spikes, so the values mean nothing: empty trains count as identical"
            )
        elif self._is_empty(None):
            notes.insert(0, f"there are no spikes to compare in the window, {_ONE_BY_DEFINITION}")
        else:
            empty = filter(self._is_empty, self._limits.subsets or ())
            notes += [f"subset {name!r} has no spikes to compare, {_ONE_BY_DEFINITION}" for name in empty]
        if self.window_duration_s < 0.999 * (self._window_s[1] - self._window_s[0]) < math.inf:
            notes.append(f"only {self.window_duration_s:g} s of the window hold data")
        return {
            "n_trains": n_trains,
            "n_spikes": n_spikes,
            **self._values(None),
            "max_silence_s": self._limits.max_silence_s,
            "max_tau_s": self._limits.max_tau_s,
            "start_s": self.epochs[0]["start_s"],
            "end_s": self.epochs[-1]["end_s"],
            "duration_s": sum(epoch["end_s"] - epoch["start_s"] for epoch in self.epochs),
            "labels": [label for label, _ in self._by_label],
            "spike_counts": list(self._by_label.values()),
            "n_unsorted": self._n_unsorted,
            "subsets": {name: self._values(name) for name in self._limits.subsets or ()},
            "epochs": self.epochs,
            "gaps": self._listed["gap"],
            "decisions": self._listed["decision"],
            "notes": notes,
        }
