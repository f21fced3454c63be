"""From a raw sample of every channel to filtered, referenced microvolts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._jit import inline
from ._state import Input, Reference

DTYPES = tuple(np.dtype(name) for name in ("int16", "uint16", "float32", "float64"))
INT16, UINT16, FLOAT32, FLOAT64 = range(4)

NON_FINITE_RUN = 1 << 30
"""`Input.longest` of a block with a non-finite sample."""
LARGEST = 1e24
"""Anything larger counts as infinite, since it could overflow the float32 trace."""


@inline()
def _load(inp: Input, raw: NDArray[Any], zero: float, may_be_non_finite: bool) -> None:
    for c in range(len(inp.last)):
        x = np.float64(raw[c]) - zero
        last = inp.last[c]
        bad = may_be_non_finite and not abs(x) < LARGEST
        same = np.int32(x == last)
        run = np.int32((inp.run[c] + 1) & -same)
        inp.last[c] = last if bad else x
        inp.run[c] = run
        inp.repeats[c] += same
        inp.longest[c] = max(inp.longest[c], np.int32(NON_FINITE_RUN) if bad else run)


@inline()
def load(inp: Input, raw: NDArray[np.uint8], dtype: int) -> None:
    """Take one row's bytes. A non-finite sample is replaced by the one before; uint16 has its zero mid-scale."""
    if dtype == INT16:
        _load(inp, raw.view(np.int16), 0.0, False)
    elif dtype == UINT16:
        _load(inp, raw.view(np.uint16), 32768.0, False)
    elif dtype == FLOAT32:
        _load(inp, raw.view(np.float32), 0.0, True)
    else:
        _load(inp, raw.view(np.float64), 0.0, True)


@inline()
def at_rail(inp: Input, c: int) -> bool:
    return bool((inp.last[c] == -32768.0) | (inp.last[c] == 32767.0))


@inline()
def settle(inp: Input, c: int) -> None:
    """Put a channel's filter where it would be if the newest sample had always been there."""
    for k in range(len(inp.sections)):
        inp.z1[k, c] = inp.sections[k]["rest1"] * inp.last[c]
        inp.z2[k, c] = inp.sections[k]["rest2"] * inp.last[c]


@inline()
def _biquad(inp: Input, k: int, source: NDArray[np.float64], target: NDArray[Any]) -> None:
    section, z1, z2 = inp.sections[k], inp.z1[k], inp.z2[k]
    b0, b1, b2, a1, a2 = section["b0"], section["b1"], section["b2"], section["a1"], section["a2"]
    for c in range(len(source)):
        x = source[c]
        y = b0 * x + z1[c]
        z1[c] = b1 * x + z2[c] - a1 * y
        z2[c] = b2 * x - a2 * y
        target[c] = y


@inline()
def band_pass(inp: Input, y: NDArray[np.float32]) -> None:
    final = len(inp.sections) - 1
    source, target, spare = inp.last, inp.row, inp.scratch
    for k in range(final):
        _biquad(inp, k, source, target)
        source, target, spare = target, spare, target
    _biquad(inp, final, source, y)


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


@inline()
def subtract_common(inp: Input, channels: NDArray[np.void], reference: int, y: NDArray[np.float32]) -> float:
    """Subtract the average or the median of the healthy channels, and return it."""
    count, total = 0, 0.0
    for c in range(len(y)):
        if not (channels[c]["state"] or at_rail(inp, c)):
            inp.scratch[count] = y[c]
            total += y[c]
            count += 1
    if count < 2:
        return 0.0
    common = total / count if reference == Reference.AVERAGE.value else median(inp.scratch[:count])
    for c in range(len(y)):
        y[c] -= np.float32(common)
    return common
