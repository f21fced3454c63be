"""The stages that a detector's options call for, such as the notch and two more ways to mark samples."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._steps import step
from synchroscope.detectors._kernel.entry import Kernel
from synchroscope.detectors._kernel.filter import step as filter_step
from synchroscope.detectors._kernel.simd import get, multiply_add, put, spread, to_bits
from synchroscope.detectors._kernel.state import BEYOND, DetectorState, Place, aligned, slot
from synchroscope.detectors._setup.plan import Method, Referencing
from synchroscope.detectors._stages.reference import (
    allocate_regression,
    regress_out,
    subtract_average,
    subtract_median,
)
from synchroscope.detectors._stages.well_reference import allocate_well_reference, subtract_by_well


def install_planned_stages(kernel: Kernel, reference_groups: list[list[int]], has_wells: bool) -> None:
    s = kernel.state
    if s.filter.notched:
        kernel.install(Place.NOTCH, _notch, s)

    if has_wells and s.plan.reference in (Referencing.AVERAGE, Referencing.MEDIAN):
        kernel.install(Place.REFERENCE, subtract_by_well, allocate_well_reference(s))
    elif s.plan.reference == Referencing.AVERAGE:
        kernel.install(Place.REFERENCE, subtract_average, s)
    elif s.plan.reference == Referencing.MEDIAN:
        kernel.install(Place.REFERENCE, subtract_median, s)
    elif s.plan.reference == Referencing.REGRESSION:
        r = allocate_regression(s, reference_groups)
        kernel.install(Place.REFERENCE, regress_out, r, remembers=[r.groups, r.scores])

    if s.plan.method == Method.CROSSING:
        kernel.install(Place.MARKS, _mark_crossings, s)
    elif s.plan.method == Method.ENERGY:
        energy = _allocate_energy(s)
        kernel.install(Place.MARKS, _mark_energy, energy, remembers=[energy.psi])


@step
def _notch(s: DetectorState, start: int, end: int) -> None:
    """Against the mains."""
    if start == 0:  # The first sample comes from `settle`, which includes the notch.
        return
    for k in range(len(s.tiles)):
        tile, y = s.tiles[k], s.trace.y[k]
        band, low = get(tile["band3"]), get(tile["low3"])
        for now in range(start, end):
            x, band, low = filter_step(s.filter.notch, get(y[slot(s.trace, now)]), band, low)
            put(y[slot(s.trace, now)], x)
        put(tile["band3"], band)
        put(tile["low3"], low)


@step
def _mark_crossings(s: DetectorState, start: int, end: int) -> None:
    """The samples on which the signal crosses a level."""
    for k in range(len(s.tiles)):
        trace, ring = s.trace, s.trace.y[k]
        low, high = get(s.tiles[k]["low"]), get(s.tiles[k]["high"])
        for now in range(start, end):
            previous, y = get(ring[slot(trace, now - 1)]), get(ring[slot(trace, now)])
            crossed = ((previous >= low) & (y < low)) | ((previous < high) & (y >= high))
            trace.marks[slot(trace, now), BEYOND, k] = to_bits(crossed & (now > 0))


class _Energy(NamedTuple):
    state: DetectorState
    psi: NDArray[np.float32]
    """A ring like `SampleRings.y`."""


def _allocate_energy(s: DetectorState) -> _Energy:
    return _Energy(s, aligned(s.trace.y.shape, np.float32))


@step
def _mark_energy(energy: _Energy, start: int, end: int) -> None:
    """psi(t) = y(t)^2 - y(t - lag) y(t + lag), under a triangle of one lag either way: two lags late."""
    s = energy.state
    trace, lag = s.trace, s.plan.energy_lag
    for k in range(len(s.tiles)):
        ring, psi, low, high = trace.y[k], energy.psi[k], get(s.tiles[k]["low"]), get(s.tiles[k]["high"])
        for now in range(start, end):
            t = now - 2 * lag
            y, middle = get(ring[slot(trace, t)]), get(ring[slot(trace, t + lag)])
            put(psi[slot(trace, t + lag)], middle * middle - y * get(ring[slot(trace, now)]))
            total = spread(0.0)
            for offset in range(-lag, lag + 1):
                total = multiply_add(lag + 1 - abs(offset), get(psi[slot(trace, t + offset)]), total)
            smoothed = total * (1 / ((lag + 1) * (lag + 1)))
            beyond = ((y < 0) & (smoothed > low * low)) | ((y > 0) & (smoothed > high * high))
            trace.marks[slot(trace, t), BEYOND, k] = to_bits(beyond)
