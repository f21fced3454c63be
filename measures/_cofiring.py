"""How much more each pair of trains fires together, within one width, than their local rates explain.

Time is cut into blocks of eight widths. A train's spikes in a block are smoothed round a circle and their
mean is removed, which leaves a vector of Fourier coefficients. That is cut to the length of one spike's, so a
burst counts once. The dot product of two such vectors is 1 for simultaneous spikes. If either train is turned
round the circle at random, its mean is 0 and its variance follows from the two power spectra.
"""

import math

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import inline, kernel
from synchroscope.measures._checks import Floats, Ints

Singles = NDArray[np.float32]

WIDTHS_A_BLOCK = 8
_N_HARMONICS = 8
# A Gaussian of the lag, whose full width at half height is about one width.
_GAINS = np.exp(-0.5 * (np.arange(1, _N_HARMONICS + 1) / 3.0) ** 2)
_AMPLITUDES = np.sqrt(_GAINS / _GAINS.sum())


def cofiring(times_s: Floats, trains: Ints, n_trains: int, width_s: float) -> tuple[Singles, Singles]:
    """The coincidences of each pair beyond chance, and their variance by chance, for spikes in time order.

    The diagonal of the first matrix is about the number of blocks in which the train fires.
    """
    # Whole blocks from the first spike to the last: a silence that fills part of one is shared timing.
    span_s = times_s[-1] - times_s[0]
    n_blocks = max(1.0, np.rint(span_s / (WIDTHS_A_BLOCK * width_s)))
    places = (times_s - times_s[0]) * (n_blocks * (1 - 1e-12) / span_s)
    excess, variance = np.zeros((2, n_trains, n_trains), np.float32)
    totals = _add_blocks(places, trains, _AMPLITUDES, excess, variance)
    # A burst across two blocks counts in both, so all bursting trains lean towards the blocks' edges.
    leaning = totals @ totals.T / np.float32(n_blocks)
    return excess + np.tril(excess, -1).T - leaning, variance + np.tril(variance, -1).T


@kernel(fastmath=True)
def _add_blocks(
    places: Floats, trains: Ints, amplitudes: Floats, excess: Singles, variance: Singles
) -> Singles:
    """Fills the lower triangles, and sums each train's vectors. A place is a block's number plus a phase."""
    vectors = np.zeros((len(excess), 2 * _N_HARMONICS), np.float32)
    totals = np.zeros_like(vectors)
    powers = np.zeros((len(excess), _N_HARMONICS), np.float32)
    is_firing, firing = np.zeros(len(excess), np.bool_), np.zeros(len(excess), np.int64)
    for spike in range(len(places)):
        block, train = np.floor(places[spike]), trains[spike]
        angle = 2 * math.pi * (places[spike] - block)
        turn, harmonic = complex(math.cos(angle), math.sin(angle)), 1 + 0j
        for f in range(_N_HARMONICS):
            harmonic *= turn
            vectors[train, 2 * f] += amplitudes[f] * harmonic.real
            vectors[train, 2 * f + 1] += amplitudes[f] * harmonic.imag
        is_firing[train] = True
        if spike + 1 < len(places) and places[spike + 1] < block + 1:
            continue
        n_firing = 0
        for i in range(len(excess)):
            if is_firing[i]:
                firing[n_firing] = i
                n_firing += 1
                _shorten(vectors[i], powers[i])
                for j in firing[:n_firing]:
                    product = shared_power = np.float32(0)
                    for f in range(2 * _N_HARMONICS):
                        product += vectors[i, f] * vectors[j, f]
                    for f in range(_N_HARMONICS):
                        shared_power += powers[i, f] * powers[j, f]
                    excess[i, j] += product
                    variance[i, j] += shared_power / np.float32(2)
        for i in firing[:n_firing]:
            is_firing[i] = False
            for f in range(2 * _N_HARMONICS):
                totals[i, f] += vectors[i, f]
                vectors[i, f] = 0
    return totals


@inline()
def _shorten(vector: Singles, powers: Singles) -> None:
    """Cuts the vector to a length of at most 1, and writes the power of each harmonic."""
    total = 0.0
    for value in vector:
        total += value * value
    scale = 1 / math.sqrt(max(total, 1.0))
    for f in range(_N_HARMONICS):
        vector[2 * f] *= scale
        vector[2 * f + 1] *= scale
        powers[f] = vector[2 * f] ** 2 + vector[2 * f + 1] ** 2
