"""Clusters among one group's spikes: a whitened space, a few features in it, and two methods."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.special import ndtr
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import kneighbors_graph
from sklearn.utils.extmath import randomized_svd

from synchroscope._jit import kernel
from synchroscope.detectors.sorting._options import Features
from synchroscope.detectors.sorting._waveforms.tables import N_AXES

Array = NDArray[np.float64]
Labels = NDArray[np.intp]

ROUGH_CLUSTERS = 16
SHRINKAGE = 0.1
"""This share of the mean noise variance is added on every axis, so that no quiet one is blown up."""

N_FEATURES = 10
HAAR_LEVELS = 4

SIZES = (1, 2, 3, 4, 6, 8, 11, 14, 18, 23, 29, 36, 45)
"""Steps may be coarse, since surplus components are merged or dropped afterwards."""
PATIENCE = 2

N_NEIGHBOURS = 11
N_STATES = 20
N_SWEEPS = 100
N_SETTLING_SWEEPS = 10
TEMPERATURES = np.arange(1, 41) * 0.005


class Space(NamedTuple):
    """The whitened space in which one group's spikes are compared."""

    basis: Array
    """`(wires * samples, axes)`, orthonormal."""
    scale: Array
    rest_scale: float
    points: Array
    """`(spikes, axes)`"""
    rest: Array
    """Each spike's squared whitened length outside the axes."""

    def distances(self, templates: Array) -> Array:
        """`(spikes, templates)`"""
        squared = (self.points**2).sum(1) + self.rest
        squared = squared[:, None] - 2 * self.points @ templates.T + (templates**2).sum(1)
        return np.asarray(np.sqrt(np.maximum(squared, 0)))


def wire_mixing(waveforms: Array, peak_index: int) -> Array:
    """The matrix that decorrelates the wires of `(spikes, wires, samples)`, judged well before the peak."""
    baseline = waveforms[:, :, : max(1, peak_index // 2)]
    baseline = baseline - baseline.mean(0)
    variance, rotation = np.linalg.eigh(np.einsum("nat,nbt->ab", baseline, baseline) / baseline[:, 0].size)
    floor = SHRINKAGE * variance.mean() + 1e-6 * (waveforms**2).mean()
    return np.asarray(rotation / np.sqrt(variance + floor) @ rotation.T)


def whitened_space(waveforms: Array, seed: int) -> Space:
    """Reduce aligned, flattened waveforms to their main axes, and make the noise equal along all of them.

    The noise is what is left around rough clusters. That includes overlapping spikes, so the directions
    in which neighbours disturb a spike most count least.
    """
    basis = randomized_svd(waveforms, min(N_AXES, *waveforms.shape), random_state=seed)[2].T
    reduced = waveforms @ basis
    rest = ((waveforms - reduced @ basis.T) ** 2).sum(1)
    n_clusters = int(np.clip(len(waveforms) // 40, 1, ROUGH_CLUSTERS))
    rough = KMeans(n_clusters, n_init=1, random_state=seed).fit_predict(reduced[:, :10])
    residuals = reduced.copy()
    for cluster in np.unique(rough):
        residuals[rough == cluster] -= np.median(reduced[rough == cluster], axis=0)
    variance, rotation = np.linalg.eigh(residuals.T @ residuals / len(residuals))
    # The second term keeps distances above float32 rounding when the waveforms have no noise at all.
    floor = SHRINKAGE * variance.mean() + 1e-6 * (reduced**2).sum(1).mean()
    scale = (variance + floor) ** -0.5
    rest_scale = float((variance.mean() + floor) ** -0.5)
    return Space(basis @ rotation, scale, rest_scale, reduced @ rotation * scale, rest * rest_scale**2)


def principal_components(space: Space, n_samples: int) -> Array:
    centred = space.points - space.points.mean(0)
    return np.asarray(centred @ np.linalg.svd(centred, full_matrices=False)[2][:N_FEATURES].T)


def haar_coefficients(space: Space, n_samples: int) -> Array:
    """The least normal coefficients of the whitened waveforms (Quian Quiroga et al. 2004)."""
    import pywt

    waveforms = (space.points @ space.basis.T).reshape(len(space.points), -1, n_samples)
    padded = np.pad(waveforms, [(0, 0), (0, 0), (0, -n_samples % 2**HAAR_LEVELS)])
    coefficients = np.concatenate(pywt.wavedec(padded, "haar", level=HAAR_LEVELS), axis=-1)
    coefficients = coefficients.reshape(len(waveforms), -1)
    # Padding and dead wires leave coefficients that are only rounding, which is far from normal.
    deviation = coefficients.std(0)
    coefficients = coefficients[:, deviation >= 1e-3 * deviation.max()]
    departures = np.array([_departure_from_normal(column) for column in coefficients.T])
    return np.asarray(coefficients[:, np.argsort(-departures, kind="stable")[:N_FEATURES]])


def _departure_from_normal(values: Array) -> float:
    """Lilliefors' statistic, within three deviations so that it finds modes and not a few overlaps."""
    values = np.sort(values[abs(values - values.mean()) <= 3 * values.std()])
    if len(values) == 0 or values[0] == values[-1]:
        return 0.0
    normal = ndtr((values - values.mean()) / values.std())
    return float(abs(normal - (np.arange(len(values)) + 0.5) / len(values)).max() + 0.5 / len(values))


FEATURES: dict[Features, Callable[[Space, int], Array]] = {
    "pca": principal_components,
    "haar": haar_coefficients,
}


def mixture_clusters(features: Array, min_spikes: int, seed: int) -> Labels:
    """Components of the Gaussian mixture with the best Akaike information criterion."""
    labels, least, worse = np.zeros(len(features), np.intp), math.inf, 0
    for size in SIZES:
        if worse == PATIENCE or size * min_spikes > len(features):
            break
        mixture = GaussianMixture(size, reg_covar=0.05, tol=1e-2, random_state=seed).fit(features)
        if (criterion := mixture.aic(features)) < least:
            labels, least, worse = mixture.predict(features), criterion, 0
        else:
            worse += 1
    return labels


def superparamagnetic_clusters(features: Array, min_spikes: int, seed: int) -> Labels:
    """The clusters that melt without splitting again, each as it was when it split off; -1 for the rest.

    After Blatt, Wiseman and Domany 1996. Each spike is a Potts spin, coupled to its neighbours the more
    strongly the nearer they are. As the temperature rises, sparse regions lose their order first, and each
    dense one stays aligned within itself.
    """
    n = len(features)
    edges, coupling = _couplings(features)
    rng = np.random.default_rng(seed)
    spins = np.zeros(n, np.int64)
    labels = np.zeros(n, np.intp)
    for temperature in TEMPERATURES:
        together = _correlations(edges, -np.expm1(-coupling / temperature), spins, rng)
        linked = edges[together > 0.5]
        parts = connected_components(coo_array((np.ones(len(linked)), linked.T), (n, n)), directed=False)[1]
        for cluster in np.unique(labels[labels >= 0]):
            members = labels == cluster
            large = np.flatnonzero(np.bincount(parts[members]) >= min_spikes)
            if len(large) > 1:
                labels[members] = np.where(
                    np.isin(parts[members], large), labels.max() + 1 + parts[members], -1
                )
    return labels


def _couplings(features: Array) -> tuple[NDArray[np.int64], Array]:
    """Edges `(n, 2)` between mutual neighbours, with a spanning forest so that no spike is alone."""
    near = kneighbors_graph(features, min(N_NEIGHBOURS, len(features) - 1), mode="distance")
    near.data += 1e-9  # A sparse graph takes a distance of zero for no edge.
    forest = minimum_spanning_tree(near)
    graph = near.minimum(near.T).maximum(forest).maximum(forest.T).tocoo()
    once = graph.row < graph.col
    length = graph.data[once]
    mean_degree = 2 * len(length) / len(features)
    edges = np.column_stack((graph.row[once], graph.col[once])).astype(np.int64)
    return edges, np.exp(-0.5 * (length / length.mean()) ** 2) / mean_degree


@kernel()
def _root(parent: NDArray[np.int64], node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@kernel()
def _correlations(
    edges: NDArray[np.int64], freezing: Array, spins: NDArray[np.int64], rng: np.random.Generator
) -> Array:
    """Swendsen-Wang sweeps over `spins`; returns how often each edge's two spins are equal."""
    together = np.zeros(len(edges))
    parent = np.empty(len(spins), np.int64)
    for sweep in range(N_SETTLING_SWEEPS + N_SWEEPS):
        for node in range(len(spins)):
            parent[node] = node
        for edge in range(len(edges)):
            i, j = edges[edge, 0], edges[edge, 1]
            if spins[i] == spins[j]:
                if sweep >= N_SETTLING_SWEEPS:
                    together[edge] += 1 / N_SWEEPS
                if rng.random() < freezing[edge]:
                    i, j = _root(parent, i), _root(parent, j)
                    parent[max(i, j)] = min(i, j)
        # A parent is never above its child, so it has its new spin first.
        for node in range(len(spins)):
            spins[node] = int(rng.random() * N_STATES) if parent[node] == node else spins[parent[node]]
    return together
