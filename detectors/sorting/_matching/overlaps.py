"""How much each template resembles each other one, at every lag.

A unit's score at a time is the product of the voltage with the compared part of its template there. These
tables say what one spike adds to every score, so a fit can be tried and undone without the voltage.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import inline, kernel
from synchroscope.detectors.sorting._matching.units import MARGIN, N_BASIS, Templates, Timing, rounded_up
from synchroscope.detectors.sorting._matching.vectors import STRIDE, Floats, Ints, add_rows, clear

MIN_EFFECT = 1.0
"""Units are neighbours if a spike of one can move the other's score by this many deviations of the noise."""
MAX_RIVALS = 16
MIN_LIKENESS = 0.1
CLOSE_LIKENESS = 0.6
"""Likeness is the cosine between two units' sizes on the channels."""
EARLIEST_LAG = 32


class Overlaps(NamedTuple):
    pair: NDArray[np.int32]
    """`[u, v]`: the row in both tables for a spike of `u` and the score of `v`. Row 0 is all zeros."""
    compared: Floats
    """Of the compared part of the spike's template. Lag 0 is in column `centre`."""
    whole: Floats
    """Of the whole template. Lag 0 is in column `EARLIEST_LAG`."""
    centre: int
    neighbours: Ints
    """Each unit's neighbours, itself first and then by likeness."""
    n_neighbours: Ints
    n_rivals: Ints
    """So many of the first neighbours are fitted together with the unit."""
    n_close: Ints
    """So many are alike enough to need no fit of their own after that."""
    energy: NDArray[np.float64]
    """The score that a unit's own spike gives."""
    slot: NDArray[np.int16]
    """`[u, channel]`: where the channel is among the unit's, or -1."""
    basis_compared: Floats
    basis_whole: Floats
    """The same two tables for each pair of basis waveforms."""
    products: Floats


def lagged_products(first: Floats, second: Floats, earliest: int, n_lags: int) -> Floats:
    """`(rows of first * rows of second, lags)`, with `second` later by the lags from `earliest` on."""
    padded = np.pad(first, [(0, 0), (-earliest, n_lags + second.shape[1])])
    windows = np.lib.stride_tricks.sliding_window_view(padded, second.shape[1], axis=1)[:, :n_lags]
    return np.ascontiguousarray((windows @ second.T).transpose(0, 2, 1).reshape(-1, n_lags), np.float32)


def find_overlaps(templates: Templates, timing: Timing, n_channels: int) -> Overlaps:
    n_units = len(templates.sizes)
    slot = np.full((n_units, n_channels), -1, np.int16)
    size = np.zeros((n_units, n_channels))
    for u, n in enumerate(templates.sizes):
        slot[u, templates.channels[u, :n]] = np.arange(n)
        size[u, templates.channels[u, :n]] = np.linalg.norm(templates.weights[u, :n], axis=1)
    norm = np.maximum(np.linalg.norm(size, axis=1), 1e-9)
    likeness = (size @ size.T) / np.outer(norm, norm)
    likeness = (likeness + likeness.T) / 2
    np.fill_diagonal(likeness, np.inf)
    near = likeness * np.maximum.outer(norm, norm) >= MIN_EFFECT
    likeness[~near] = 0
    n_neighbours = near.sum(1)
    order = np.argsort(-likeness, axis=1, kind="stable")[:, : n_neighbours.max(initial=0)]

    centre = timing.window + MARGIN
    part = templates.basis[:, : timing.compared]
    basis_compared = lagged_products(part, part, -centre, rounded_up(2 * centre + 1, STRIDE))
    n_lags = rounded_up(EARLIEST_LAG + timing.length + 2 * MARGIN, STRIDE)
    overlaps = Overlaps(
        pair=(near.cumsum().reshape(near.shape) * near).astype(np.int32),
        compared=np.zeros((near.sum() + 1, basis_compared.shape[1]), np.float32),
        whole=np.zeros((near.sum() + 1, n_lags), np.float32),
        centre=centre,
        neighbours=np.ascontiguousarray(order, np.int64),
        n_neighbours=n_neighbours.astype(np.int64),
        n_rivals=np.minimum((likeness >= MIN_LIKENESS).sum(1), MAX_RIVALS).astype(np.int64),
        n_close=(likeness >= CLOSE_LIKENESS).sum(1).astype(np.int64),
        energy=np.zeros(n_units),
        slot=slot,
        basis_compared=basis_compared,
        basis_whole=lagged_products(templates.basis, part, -EARLIEST_LAG, n_lags),
        products=np.zeros((2, N_BASIS**2), np.float32),
    )
    _fill(overlaps, templates)
    return overlaps


@inline(forceinline=False)
def _fill_pair(o: Overlaps, templates: Templates, u: int, v: int) -> None:
    forward, backward = o.products[0], o.products[1]
    clear(forward)
    for i in range(templates.sizes[u]):
        j = o.slot[v, templates.channels[u, i]]
        if j >= 0:
            ours, theirs = templates.weights[u, i], templates.weights[v, j]
            for k in range(N_BASIS):
                for m in range(N_BASIS):
                    forward[k * N_BASIS + m] += ours[k] * theirs[m]
    for k in range(N_BASIS):
        for m in range(N_BASIS):
            backward[m * N_BASIS + k] = forward[k * N_BASIS + m]
    there, back = o.pair[u, v], o.pair[v, u]
    clear(o.compared[there])
    add_rows(o.compared[there], o.basis_compared, forward, 1.0)
    for x in range(2 * o.centre + 1):
        o.compared[back, 2 * o.centre - x] = o.compared[there, x]
    for pair, products in (there, forward), (back, backward):
        clear(o.whole[pair])
        add_rows(o.whole[pair], o.basis_whole, products, 1.0)


@inline()
def refresh(o: Overlaps, templates: Templates, u: int, lowest: int) -> None:
    """Compute the rows that `u` shares with its neighbours from number `lowest` up."""
    for v in o.neighbours[u, : o.n_neighbours[u]]:
        if v >= lowest:
            _fill_pair(o, templates, u, v)
    o.energy[u] = o.compared[o.pair[u, u], o.centre]


@kernel()
def _fill(o: Overlaps, templates: Templates) -> None:
    for u in range(len(o.energy)):
        refresh(o, templates, u, u)
