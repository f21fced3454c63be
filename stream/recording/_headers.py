"""Header-only messages as a table."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_TRIGGER = {"name": str, "time_s": float, "decided_s": float, "value": float, "sent_unix_s": float}
# These columns are there even in a run that has no such message.
COLUMNS: dict[str, dict[str, type]] = {
    "epoch": {"start_s": float, "cause": str, "n_trains": int},
    "closed": {"end_s": float},
    "end": {"end_s": float},
    "gap": {"start_s": float, "end_s": float, "cause": str, "detail": str, "lost_samples": int},
    "trigger": _TRIGGER,
    "decision": _TRIGGER | {"outcome": str, "delay_s": float},
    "control": {"command": str, "name": str, "value": float, "time_s": float, "sample": int},
    "notice": {"text": str, "time_s": float},
    "subscribers": {"change": str, "count": int, "unix_s": float},
    "status": {"state": str},
}


def header_table(topic: str, headers: Sequence[dict[str, Any]]) -> NDArray[np.void]:
    """One row a header. Null is NaN among numbers and empty among text; lists stay Python objects."""
    kinds = {"epoch": int} | COLUMNS.get(topic, {})
    names = dict.fromkeys([*kinds, *(key for header in headers for key in header if key not in ("v", "seq"))])
    columns = {name: _column([header.get(name) for header in headers], kinds.get(name)) for name in names}
    table = np.empty(len(headers), [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        table[name] = column
    return table


def _column(values: list[Any], usual: type | None) -> NDArray[Any]:
    kinds = {type(value) for value in values if value is not None} or {usual or float}
    if kinds == {str}:
        return np.array([value or "" for value in values], str)
    if kinds in ({int}, {bool}) and usual is not float and None not in values:
        return np.array(values, np.int64 if int in kinds else np.bool_)
    if kinds <= {int, float, bool}:
        return np.array([math.nan if value is None else value for value in values], np.float64)
    return np.fromiter(values, object, len(values))
