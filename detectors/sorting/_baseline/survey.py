"""One pass over the residual: the features of the units' spikes, and of the peaks that no unit explains."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from synchroscope.detectors.sorting._baseline.draft import (
    Baseline,
    Times,
    Unit,
    find_peaks,
    project,
    residuals,
)
from synchroscope.detectors.sorting._baseline.noise import matched_filter
from synchroscope.detectors.sorting._baseline.setup import table
from synchroscope.detectors.sorting._matching.units import Whitening, whiten
from synchroscope.detectors.sorting._matching.vectors import Floats, Ints

PEAK_SIGMAS = 4.5
SPREAD_UM = 25.0
"""Peaks are sought on single channels, and on sums over this distance, where a weak cell shows better."""
MISFIT_SHARE = 0.25
"""A peak with less than this share of the energy that was subtracted there may be only a bad fit."""
MAX_POINTS = 1500
"""The most spikes that are clustered together."""


class Peaks(NamedTuple):
    """Those of all channels that have the same near channels, as the wires of a tetrode do."""

    channel: Ints
    time: Times
    points: Floats


class Survey(NamedTuple):
    channels: dict[Unit, Ints]
    residuals: dict[Unit, Floats]
    """`(spikes, channels, components)`, and NaN for a spike that was not looked at."""
    peaks: list[Peaks]


def evenly(n: int, at_most: int) -> Ints:
    return np.linspace(0, n, min(n, at_most), endpoint=False).astype(np.int64)


def survey(baseline: Baseline, units: list[Unit], basis: Floats, blocks: range, seeks_peaks: bool) -> Survey:
    timing, components = baseline.setup.timing, baseline.shapes.components
    near = [np.sort(channels) for channels in baseline.places.near]
    near_table, main = table(near, -1), np.array([unit.main_channel for unit in units], np.int64)
    counts = [len(unit.time) for unit in units]
    features = np.full((sum(counts), near_table.shape[1], len(components)), np.nan, np.float32)
    finder, found = _PeakFinder(baseline), []
    for block, (origin, voltage, spikes) in zip(
        blocks, residuals(baseline, units, basis, blocks), strict=True
    ):
        start = spikes.time - origin - timing.before
        features[spikes.place] = project(voltage, near_table[main[spikes.unit]], start, components)
        if seeks_peaks:
            channel, time = finder.find(voltage)
            where = near_table[channel], time - timing.before, components
            points = project(voltage, *where)
            whole = project(baseline.blocks.white(block, baseline.margin), *where) if units else points
            clear = (points**2).sum((1, 2)) > MISFIT_SHARE * ((whole - points) ** 2).sum((1, 2))
            found.append(Peaks(channel[clear], time[clear] + origin, points[clear]))
    parts = np.split(features, np.cumsum(counts)[:-1])
    channels = {unit: near[channel] for unit, channel in zip(units, main, strict=True)}
    left = {unit: part[:, : len(channels[unit])] for unit, part in zip(units, parts, strict=False)}
    return Survey(channels, left, _pooled(found, near) if found else [])


def _pooled(found: list[Peaks], near: list[Ints]) -> list[Peaks]:
    channel, time, points = map(np.concatenate, zip(*found, strict=True))
    pools = defaultdict(list)
    for c, channels in enumerate(near):
        pools[tuple(channels)].append(c)
    pooled = []
    for shared, members in pools.items():
        rows = np.flatnonzero(np.isin(channel, members))
        if len(rows := rows[evenly(len(rows), MAX_POINTS)]):
            pooled.append(
                Peaks(channel[rows], time[rows], points[rows, : len(shared)].reshape(len(rows), -1))
            )
    return pooled


class _PeakFinder:
    """Filters with the usual shape of a spike, which finds cells too weak for a threshold on the voltage."""

    def __init__(self, baseline: Baseline) -> None:
        places, none = baseline.places, Whitening.none(baseline.setup.n_channels)
        weights = [np.exp(-0.5 * (um / SPREAD_UM) ** 2).astype(np.float32) for um in places.near_um]
        self._in_time = matched_filter(none, baseline.shapes.usual)
        self._across = Whitening(
            table(places.near), table([w / np.linalg.norm(w) for w in weights]), none.taps
        )
        self._near = table(places.near, -1)
        self._baseline = baseline
        self._rows = np.empty((3, 0, 0), np.float32)

    def find(self, voltage: Floats) -> tuple[Ints, Times]:
        timing, signs, margin = self._baseline.setup.timing, self._baseline.setup.signs, self._baseline.margin
        if self._rows.shape[1:] != voltage.shape:
            self._rows = np.zeros((3, *voltage.shape), np.float32)
        (size, single, summed), end = self._rows, voltage.shape[1] - margin
        whiten(self._in_time, voltage, size, single, margin, end)
        whiten(self._across, single, size, summed, margin, end)
        # The usual shape is a negative spike's, so such a spike gives a positive response.
        if len(signs) == 2:
            np.maximum(abs(single), abs(summed), out=size)
        elif signs[0] < 0:
            np.maximum(single, summed, out=size)
        else:
            np.negative(np.minimum(single, summed, out=size), out=size)
        reach = timing.before if len(signs) == 2 else timing.trough
        channel, time = find_peaks(
            size, summed, self._near, PEAK_SIGMAS, reach, timing.compared, margin + timing.compared
        )
        return channel, time - (timing.after - 1)
