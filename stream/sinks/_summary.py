"""Recent means of the measures, for people and slow consumers."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._wire import Message

_PROFILES = ("isi_distance", "spike_distance")
_MEASURES = (*_PROFILES, "spike_sync", "causal_spike_distance")


def is_measure(topic: str) -> bool:
    return topic in _MEASURES or topic.startswith("subset/")


class Summary:
    """Each measure's mean over the `window_s` before its own frontier, within the current epoch."""

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self._epoch: int | None = None
        self._rows: defaultdict[str, list[NDArray[np.void]]] = defaultdict(list)
        self._until_s: dict[str, float] = {}

    def update(self, messages: Iterable[Message]) -> dict[str, Any]:
        for message in messages:
            self._add(message)
        summary: dict[str, Any] = {"epoch": self._epoch, "window_s": self._window_s, "subsets": {}}
        for topic, until_s in self._until_s.items():
            prefix, _, measure = topic.rpartition("/")
            place = summary["subsets"].setdefault(prefix.removeprefix("subset/"), {}) if prefix else summary
            place[measure] = {
                "mean": self._mean(topic, measure, until_s - self._window_s),
                "until_s": until_s,
            }
        return summary

    def _add(self, message: Message) -> None:
        if message.header["epoch"] != self._epoch:
            self._epoch = message.header["epoch"]
            self._rows.clear()
            self._until_s.clear()
        table, until_s = message.table, message.header.get("frontier_s")
        if table is None or (until_s is None and not len(table)):
            return
        self._until_s[message.topic] = float(table["time_s"][-1] if until_s is None else until_s)
        self._rows[message.topic].append(table)

    def _mean(self, topic: str, measure: str, from_s: float) -> float | None:
        rows = np.concatenate(self._rows[topic])
        rows = rows[rows["end_s" if measure in _PROFILES else "time_s"] > from_s]
        self._rows[topic] = [rows]
        if measure in _PROFILES:
            rows = rows[rows["end_s"] > rows["start_s"]]
            weights = rows["end_s"] - np.maximum(rows["start_s"], from_s)
            share = weights / (rows["end_s"] - rows["start_s"])
            # A linear piece's mean is its value midway through the part inside the window.
            values = rows["y_end"] + (rows["y_start"] - rows["y_end"]) * share / 2
        else:
            values, weights = rows["value"], np.ones(len(rows))
        defined = np.isfinite(values)
        return float(np.average(values[defined], weights=weights[defined])) if defined.any() else None
