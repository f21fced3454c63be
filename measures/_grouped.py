"""One measure on many disjoint groups of trains."""

from typing import Any

import numpy as np


class GroupedMeasure:
    """Each group's rows are those of the measure on that group alone."""

    def __init__(self, measure: Any, n_trains: int, groups: Any, start_s: float, **options: Any) -> None:
        self._measure, self._options, self._until_s = measure, options, start_s
        self._group_of, self._place = np.full(n_trains, -1), np.zeros(n_trains, np.int64)
        self._streams: dict[int, Any] = {}
        self._n_groups = len(groups)
        for group, members in enumerate(groups):
            self._begin(group, members, start_s)

    def _begin(self, group: int, members: Any, start_s: float) -> None:
        self._group_of[self._group_of == group] = -1
        self._group_of[members], self._place[members] = group, np.arange(len(members))
        self._streams.pop(group, None)
        if len(members):
            stream = self._measure.build(len(members), start_s=start_s, **self._options)
            self._streams[group] = stream, np.array(members)

    def _table(self, parts: dict[int, Any]) -> Any:
        table = np.empty(sum(map(len, parts.values())), self._measure.grouped_dtype())
        table["group"] = np.repeat(list(parts), list(map(len, parts.values()))) if parts else 0
        for group, rows in parts.items():
            for key in self._measure.row_dtype.names:
                column = getattr(rows, key)
                table[key][table["group"] == group] = (
                    self._streams[group][1][column] if key == "train" else column
                )
        return table

    def update(self, times_s: Any, trains: Any, until_s: float) -> Any:
        self._until_s, parts = until_s, {}
        for group, (stream, _) in sorted(self._streams.items()):
            own = self._group_of[trains] == group
            parts[group] = stream.update(times_s[own], self._place[trains[own]], until_s)
        return self._table(parts)

    def finish(self, end_s: float) -> Any:
        self._until_s = end_s
        return self._table({group: own.finish(end_s) for group, (own, _) in sorted(self._streams.items())})

    def restart(self, group: int, members: Any, at_s: float) -> Any:
        table = self._table({group: self._streams[group][0].finish(at_s)} if group in self._streams else {})
        self._begin(group, members, at_s)
        return table

    def _each(self, name: str, otherwise: float) -> Any:
        streams = [self._streams.get(group, [None])[0] for group in range(self._n_groups)]
        return np.array([getattr(stream, name, otherwise) for stream in streams])

    @property
    def frontiers_s(self) -> Any:
        return self._each("frontier_s", self._until_s)

    @property
    def values(self) -> Any:
        return self._each("value", np.nan)
