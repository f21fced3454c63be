"""The tables that the history keeps, and how a message's rows become theirs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec.structs import astuple

from synchroscope.dashboard._data.epoch import Epoch, topic_of
from synchroscope.dashboard._data.row_store import POINTS, SEGMENTS, SPIKES, Rows
from synchroscope.measures._catalog import MEASURES, STANDARD
from synchroscope.stream._wire.messages import ChanceBand, ChanceHeader, RuleValueHeader

_EMPTY_BAND = ChanceBand(math.nan, math.nan, math.nan, math.nan, weight=1, chance_weight=1)
CHANCE = np.dtype(
    [("time_s", "f8"), ("end_s", "f8"), *((name, "f4") for name in ChanceBand.__struct_fields__)]
)


def chance_table(measure: str, subset: str) -> str:
    return f"{topic_of(measure, subset)}/chance"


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
    return {"spikes": SPIKES, "chance": CHANCE}.get(kind, POINTS)


def measured_rows(epoch: Epoch, topic: str, rows: Rows) -> Iterator[tuple[str, Rows]]:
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


def rule_rows(epoch: Epoch, rule: RuleValueHeader, rows: Rows) -> Iterator[tuple[str, Rows]]:
    values, levels = rule_tables(rule.name)
    points = _points(epoch, rows, "value")
    yield values, points
    if rule.level is not None:
        yield levels, _filled(POINTS, points, value=rule.level)


def chance_rows(epoch: Epoch, window: ChanceHeader) -> Iterator[tuple[str, Rows]]:
    """A window with nothing in it is kept too, as NaN, so that the band does not reach across it."""
    span_s = window.start_s + epoch.offset_s, window.end_s + epoch.offset_s
    for name in STANDARD:
        values = astuple(window.band(name) or _EMPTY_BAND)
        yield chance_table(name, window.subset or ""), np.array([(*span_s, *values)], CHANCE)


def _points(epoch: Epoch, rows: Rows, field: str) -> Rows:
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
