"""How much more each pair of trains fires together, within one width, than their local rates explain.

Time is cut into blocks of eight widths. A train's spikes in a block are smoothed round a circle and their
mean is removed, which leaves a vector of Fourier coefficients. That is cut to a full length, which counts as
1: either one spike's, so that a burst counts once, or the train's fifth longest, so that bursts weigh more
and yet no one block decides. The dot product of two full vectors is 1 for simultaneous firing. If either
train is turned round the circle at random, its mean is 0 and its variance follows from the two power spectra.
"""

import math

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import inline, kernel
from synchroscope.measures._checks import Floats, Ints

Singles = NDArray[np.float32]

WIDTHS_A_BLOCK = 8
_N_HARMONICS = 8
_N_FULL_BLOCKS = 5
# A Gaussian of the lag, whose full width at half height is about one width.
_GAINS = np.exp(-0.5 * (np.arange(1, _N_HARMONICS + 1) / 3.0) ** 2)
_AMPLITUDES = np.sqrt(_GAINS / _GAINS.sum())


def cofiring(
    times_s: Floats, trains: Ints, n_trains: int, width_s: float, weigh_bursts: bool
) -> tuple[Singles, Singles]:
    """The coincidences of each pair beyond chance, and their variance by chance, for spikes in time order.

    The diagonal of the first matrix is the sum of the train's squared lengths.
    """
    # Whole blocks from the first spike to the last: a silence that fills part of one is shared timing.
    span_s = times_s[-1] - times_s[0]
    n_blocks = max(1.0, np.rint(span_s / (WIDTHS_A_BLOCK * width_s)))
    places = (times_s - times_s[0]) * (n_blocks * (1 - 1e-12) / span_s)
    excess, variance = np.zeros((2, n_trains, n_trains), np.float32)
    longest = np.ones((n_trains, _N_FULL_BLOCKS))
    if weigh_bursts:
        _find_longest(places, trains, longest)
    totals = _add_blocks(places, trains, longest.min(axis=1), excess, variance)
    # A burst across two blocks counts in both, so all bursting trains lean towards the blocks' edges.
    leaning = totals @ totals.T / np.float32(n_blocks)
    return excess + np.tril(excess, -1).T - leaning, variance + np.tril(variance, -1).T


@kernel(fastmath=True)
def _find_longest(places: Floats, trains: Ints, longest: Floats) -> None:
    """Raises each train's row to the greatest squared lengths of its vectors."""
    vectors = np.zeros((len(longest), 2 * _N_HARMONICS), np.float32)
    first = 0
    while first < len(places):
        end = _read_block(places, trains, first, vectors)
        for i in trains[first:end]:
            power = _power(vectors[i])
            if power > 1 and power > longest[i].min():
                longest[i, longest[i].argmin()] = power
            vectors[i] = 0
        first = end


@kernel(fastmath=True)
def _add_blocks(
    places: Floats, trains: Ints, full_powers: Floats, excess: Singles, variance: Singles
) -> Singles:
    """Fills the lower triangles, and sums each train's vectors. A place is a block's number plus a phase."""
    vectors = np.zeros((len(excess), 2 * _N_HARMONICS), np.float32)
    totals = np.zeros_like(vectors)
    powers = np.zeros((len(excess), _N_HARMONICS), np.float32)
    is_firing, firing = np.zeros(len(excess), np.bool_), np.zeros(len(excess), np.int64)
    first = 0
    while first < len(places):
        end = _read_block(places, trains, first, vectors)
        for i in trains[first:end]:
            is_firing[i] = True
        first = end
        n_firing = 0
        for i in range(len(excess)):
            if is_firing[i]:
                firing[n_firing] = i
                n_firing += 1
                _shorten(vectors[i], full_powers[i], powers[i])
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
def _read_block(places: Floats, trains: Ints, first: int, vectors: Singles) -> int:
    """Adds the spikes of the block that begins at `first` to their trains' vectors, and gives its end."""
    block, spike = np.floor(places[first]), first
    while spike == first or (spike < len(places) and places[spike] < block + 1):
        angle = 2 * math.pi * (places[spike] - block)
        turn, harmonic = complex(math.cos(angle), math.sin(angle)), 1 + 0j
        for f in range(_N_HARMONICS):
            harmonic *= turn
            vectors[trains[spike], 2 * f] += _AMPLITUDES[f] * harmonic.real
            vectors[trains[spike], 2 * f + 1] += _AMPLITUDES[f] * harmonic.imag
        spike += 1
    return spike


@inline()
def _power(vector: Singles) -> float:
    total = 0.0
    for value in vector:
        total += value * value
    return total


@inline()
def _shorten(vector: Singles, full_power: float, powers: Singles) -> None:
    """Makes the length 1 at `full_power` and beyond, and writes the power of each harmonic."""
    scale = 1 / math.sqrt(max(_power(vector), full_power))
    for f in range(_N_HARMONICS):
        vector[2 * f] *= scale
        vector[2 * f + 1] *= scale
        powers[f] = vector[2 * f] ** 2 + vector[2 * f + 1] ** 2
