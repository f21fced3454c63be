"""A median that needs no allocation."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._jit import inline


@inline()
def median(values: NDArray[Any]) -> float:
    """Quickselect without branches on the data, which noise would make unpredictable. Reorders `values`."""
    middle = len(values) // 2
    start, end = 0, len(values)
    while end - start > 1:
        pivot = values[(start + end) // 2]
        split = _partition(values, start, end, pivot, False)
        if split == start:
            split = _partition(values, start, end, pivot, True)
            if middle < split:
                break
        if middle < split:
            end = split
        else:
            start = split
    if len(values) % 2:
        return float(values[middle])
    below = values[0]
    for i in range(middle):
        below = max(below, values[i])
    return float(below + values[middle]) / 2


@inline()
def _partition(values: NDArray[Any], start: int, end: int, pivot: float, or_equal: bool) -> int:
    part = values[start:end]
    split = np.uint64(0)
    for i in range(len(part)):
        value = part[i]
        part[i] = part[split]
        part[split] = value
        split += np.uint64(not value > pivot if or_equal else value < pivot)
    return start + int(np.int64(split))
