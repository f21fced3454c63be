"""One epoch on the page's time axis, and how its messages become rows of the history's tables."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from synchroscope.dashboard._data.pixel_columns import Floats
from synchroscope.dashboard._data.row_store import POINTS, SEGMENTS, SPIKES, Rows
from synchroscope.measures._catalog import MEASURES
from synchroscope.stream._wire.messages import EpochFacts, RuleValueHeader


@dataclass
class AxisEpoch:
    """`start_s` to `end_s` is what was received, which starts late for a subscriber that joined late.

    Its spikes are the history's rows from `first_row`, and up to `end_row` once another epoch has begun.
    """

    number: int
    facts: EpochFacts
    offset_s: float
    start_s: float
    end_s: float
    first_row: int = 0
    end_row: int | None = None
    is_open: bool = True
    frontiers_s: dict[str, float] = field(default_factory=dict)

    @property
    def n_trains(self) -> int:
        return self.facts.n_trains or 0

    @property
    def subsets(self) -> dict[str, list[int]]:
        """The trains of each subset, and of both sides of each set between two subsets."""
        return self.facts.subsets

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that the engine's measures were built with."""
        return {
            "max_silence_s": self.facts.max_silence_s or math.inf,
            "max_tau_s": self.facts.max_tau_s or math.inf,
            "mrts_s": self.facts.mrts_s,
            "rate_independent": self.facts.rate_independent,
        }

    def worded_options(self) -> list[str]:
        """Those that are not off."""
        return [
            name if value is True else f"{name} {value:g}" for name, value in self.options.items() if value
        ]

    def sides(self, subset: str) -> list[str]:
        """The two subsets that this set lies between; none for any other set."""
        return self.facts.between.get(subset, [])

    def trains(self, subset: str) -> list[int]:
        """By number, and in a set between two subsets one side after the other."""
        sides = [train for side in self.sides(subset) for train in self.subsets.get(side, ())]
        return sides or list(self.subsets.get(subset) or range(self.n_trains))

    def label(self, train: int) -> str:
        labels = self.facts.train_labels
        return labels[train] if train < len(labels) else str(train)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(self.label, range(self.n_trains)))

    def frontier_s(self, topic: str) -> float:
        return self.frontiers_s.get(topic, self.start_s) if self.is_open else self.end_s


def as_positions(rows_um: list[list[float]] | None) -> Floats | None:
    """Rows of x and y, with NaN where one is unknown; None if all are."""
    positions_um = np.array([row[:2] or (math.nan, math.nan) for row in rows_um or ()], np.float64)
    return positions_um if np.isfinite(positions_um).any() else None


def topic_of(measure: str, subset: str) -> str:
    return f"subset/{subset}/{measure}" if subset else measure


def colour_table(measure: str, subset: str) -> str:
    """Each spike's own value, where the measure's profile is of another field."""
    return topic_of(measure, subset) + ("" if MEASURES[measure].averaged == "value" else "/own")


def rule_tables(name: str) -> tuple[str, str]:
    """A rule's values, and its level."""
    return f"rule/{name}/value", f"rule/{name}/level"


def dtype_of(table: str) -> np.dtype[np.void]:
    kind = table.rpartition("/")[2]
    if kind in MEASURES and MEASURES[kind].weighting == "time":
        return SEGMENTS
    return SPIKES if kind == "spikes" else POINTS


def measured_rows(epoch: AxisEpoch, topic: str, rows: Rows) -> Iterator[tuple[str, Rows]]:
    """The tables and rows for a message of spikes or of a measure.

    Rows that became final after a late join can lie before it, where another epoch may be drawn.
    """
    offset_s, measure = epoch.offset_s, MEASURES.get(topic.rpartition("/")[2])
    if measure is None:
        rows = rows[rows["time_s"] + offset_s >= epoch.start_s]
        yield topic, _filled(SPIKES, rows, time_s=rows["time_s"] + offset_s)
    elif measure.weighting == "time":
        start_s, end_s = rows["start_s"] + offset_s, rows["end_s"] + offset_s
        segments = _filled(SEGMENTS, rows, time_s=start_s, end_s=end_s)
        yield topic, segments[(start_s >= epoch.start_s) & (end_s > start_s)]
    else:
        yield topic, _points(epoch, rows, measure.averaged)
        if measure.averaged != "value":
            yield f"{topic}/own", _points(epoch, rows, "value")


def rule_rows(epoch: AxisEpoch, rule: RuleValueHeader, rows: Rows) -> Iterator[tuple[str, Rows]]:
    values, levels = rule_tables(rule.name)
    points = _points(epoch, rows, "value")
    yield values, points
    if rule.level is not None:
        yield levels, _filled(POINTS, points, value=rule.level)


def _points(epoch: AxisEpoch, rows: Rows, field: str) -> Rows:
    rows = rows[(rows["time_s"] + epoch.offset_s >= epoch.start_s) & np.isfinite(rows[field])]
    weight = rows["weight"] if "weight" in (rows.dtype.names or ()) else 1
    return _filled(POINTS, rows, time_s=rows["time_s"] + epoch.offset_s, value=rows[field], weight=weight)


def _filled(dtype: np.dtype[np.void], rows: Rows, **columns: Any) -> Rows:
    """Rows of `dtype` with these columns, and for the rest those of `rows` that have the same names."""
    filled = np.zeros(len(rows), dtype)
    for name in dtype.names or ():
        if name in columns or name in (rows.dtype.names or ()):
            filled[name] = columns[name] if name in columns else rows[name]
    return filled
