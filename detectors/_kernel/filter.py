"""From raw samples to filtered microvolts."""

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import inline
from synchroscope.detectors._kernel.simd import (
    LANES,
    Lanes,
    Mask,
    get,
    multiply_add,
    put,
    read,
    spread,
    where,
)
from synchroscope.detectors._kernel.state import DetectorState, raw_slot, slot
from synchroscope.detectors._setup.filter_design import Filter, FilterSection

DTYPES = tuple(np.dtype(name) for name in ("int16", "uint16", "float32", "float64"))
INT16, UINT16, FLOAT32, FLOAT64 = range(4)

LARGEST = 1e15
"""Anything larger counts as infinite, since its square would overflow."""


@inline()
def at_rail(x: Lanes) -> Mask:
    """Of lanes, or of one number."""
    return (x == -32768.0) | (x == 32767.0)


@inline()
def is_valid(s: DetectorState, k: int, sample: int) -> Mask:
    """Neither at the converter's rail, nor in the rest of a block after a non-finite sample."""
    is_spoilt = get(s.tiles[k]["n_non_finite"]) >= s.clock[0]["segment_end"] - sample
    return ~(is_spoilt | at_rail(get(s.trace.raw[k, raw_slot(s.trace, sample)])))


@inline()
def settle(filter_: Filter, tile: np.void, which: Mask) -> Lanes:
    """Put the filter where it would be if the newest sample had always been there; return its output."""
    last = get(tile["last"])
    origin = where(filter_.blocks_dc, last, 0.0)
    low1 = last - origin
    low2 = low1 * filter_.first.of_low
    low3 = low2 * filter_.second.of_low * filter_.gain
    for field, at_rest in (
        (tile["origin"], origin),
        (tile["low1"], low1),
        (tile["low2"], low2),
        (tile["low3"], low3),
    ):
        put(field, where(which, at_rest, get(field)))
    for band in tile["band1"], tile["band2"], tile["band3"]:
        put(band, where(which, 0.0, get(band)))
    return low3 * filter_.notch.of_low


@inline()
def step(f: FilterSection, x: Lanes, band: Lanes, low: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """One section's output, and its two integrators after that."""
    e = x - low
    y = multiply_add(f.of_band, band, multiply_add(f.of_low, low, e))
    return y, multiply_add(f.push, e, f.keep * band), low + multiply_add(f.follow, e, band)


@inline()
def _read_tile(s: DetectorState, k: int, dtype: type, size: int, zero: float, start: int, end: int) -> None:
    """From `DetectorState.staged` into `SampleRings.raw`. A non-finite sample counts as the one before."""
    tile, raw = s.tiles[k], s.trace.raw[k]
    last, repeats, n_non_finite = get(tile["last"]), get(tile["repeats"]), get(tile["n_non_finite"])
    for now in range(start, end):
        x = read(s.staged, (now - start) * s.staged.shape[1] + k * LANES * size, dtype) - zero
        repeats = repeats + where(x == last, 1.0, 0.0)
        if size > 2:
            is_finite = abs(x) < LARGEST
            x = where(is_finite, x, last)
            n_non_finite = n_non_finite + where(is_finite & (n_non_finite == 0), 0.0, 1.0)
        last = x
        put(raw[raw_slot(s.trace, now)], x)
    put(tile["last"], last)
    put(tile["repeats"], repeats)
    put(tile["n_non_finite"], n_non_finite)


@inline()
def _filter_tile(s: DetectorState, k: int, start: int, end: int) -> None:
    f, tile, raw, y = s.filter, s.tiles[k], s.trace.raw[k], s.trace.y[k]
    band1, low1, band2, low2 = get(tile["band1"]), get(tile["low1"]), get(tile["band2"]), get(tile["low2"])
    origin = get(tile["origin"])
    for now in range(start, end):
        x, band1, low1 = step(f.first, get(raw[raw_slot(s.trace, now)]) - origin, band1, low1)
        x, band2, low2 = step(f.second, x, band2, low2)
        put(y[slot(s.trace, now)], x * f.gain)
    put(tile["band1"], band1)
    put(tile["low1"], low1)
    put(tile["band2"], band2)
    put(tile["low2"], low2)


@inline(forceinline=False)
def band_pass(s: DetectorState, rows: NDArray[np.uint8], dtype: int, start: int, end: int) -> None:
    """`rows` begins with sample `start`. uint16 has its zero mid-scale."""
    # A tile strides through the rows, which is slow until they are cached, and a partly filled one reads
    # past a row's end. A copy cures both.
    for row in range(end - start):
        original, copy = rows[row], s.staged[row]
        for i in range(len(original)):
            copy[i] = original[i]
    s.clock[0]["segment_end"] = end
    for k in range(len(s.tiles)):
        if dtype == INT16:
            _read_tile(s, k, np.int16, 2, 0.0, start, end)
        elif dtype == UINT16:
            _read_tile(s, k, np.uint16, 2, 32768.0, start, end)
        elif dtype == FLOAT32:
            _read_tile(s, k, np.float32, 4, 0.0, start, end)
        else:
            _read_tile(s, k, np.float64, 8, 0.0, start, end)
        if start == 0:  # As if the first sample had always been there, so that an offset makes no step.
            put(s.trace.y[k, 0], settle(s.filter, s.tiles[k], spread(0.0) == 0))
        else:
            _filter_tile(s, k, start, end)
