"""From waveforms to the tables of a model. Importing this imports scikit-learn."""

import warnings
from collections.abc import Callable
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import LinearSVC
from threadpoolctl import threadpool_limits

from synchroscope.detectors.sorting._options import Clustering, LearningOptions
from synchroscope.detectors.sorting._waveform_shape import WaveformShape
from synchroscope.detectors.sorting._waveforms.clustering import (
    FEATURES,
    Array,
    Labels,
    Space,
    mixture_clusters,
    superparamagnetic_clusters,
    whitened_space,
    wire_mixing,
)
from synchroscope.detectors.sorting._waveforms.labeller import align_width, aligned
from synchroscope.detectors.sorting._waveforms.tables import N_AXES, Tables

DRIFT_SPIKES = 300
CLUSTERINGS: dict[Clustering, Callable[[Array, int, int], Labels]] = {
    "em": mixture_clusters,
    "superparamagnetic": superparamagnetic_clusters,
}

MIN_SEPARATION = 3.5
"""In deviations. The halves of one Gaussian cloud are 2.7 apart, those of an even smear 3.5."""
HEAP_SPREADS = 1.6
HEAP_SHARE = 0.4
"""A heap of overlaps has a spread over `HEAP_SPREADS` times the usual and this share of its size."""
FRINGE_SHARE = 0.25
FRINGE_SPREADS = 1.2
FRINGE_REACH = 2.0
MEMBER_SPREADS = 2.5
SETTLED_SHARE = 0.9
N_ROUNDS = 3


class NoUnits(Exception):
    """Says why a group stays unsorted."""


def learn_tables(
    layout: WaveformShape, slots: NDArray[np.float32], counts: NDArray[np.int64], options: LearningOptions
) -> tuple[Tables, list[str]]:
    """`slots` and `counts` are a reservoir's contents. The notes say why a group stays unsorted."""
    groups, notes = [], []
    # One thread, because sums that are split over several round differently.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for group, count in enumerate(counts):
            waveforms = slots[:count, layout.first_wire[group] : layout.first_wire[group + 1]]
            try:
                groups.append(_learn_group(waveforms, layout, options))
            except Exception as error:  # One odd group must not cost the others their units.
                why = error if isinstance(error, NoUnits) else f"learning failed ({error!r})"
                notes.append(f"{layout.describe(group)} stays unsorted: {why}")
                groups.append(Tables.unsorted(layout, [layout.groups[group]]))
    return Tables(*map(np.concatenate, zip(*groups, strict=True))), notes


def _learn_group(waveforms: NDArray[np.float32], layout: WaveformShape, options: LearningOptions) -> Tables:
    waveforms = np.ascontiguousarray(waveforms[np.isfinite(waveforms).all((1, 2)) & waveforms.any((1, 2))])
    n, n_wires, n_samples = waveforms.shape
    if n < options.min_spikes:
        raise NoUnits(
            f"{n} spike{'' if n == 1 else 's'} to learn from, and a unit needs {options.min_spikes}"
        )
    centred = aligned(waveforms, layout.peak_index, align_width(layout.sample_rate_hz)).astype(np.float64)
    mixing = wire_mixing(centred, layout.peak_index)
    space = whitened_space((mixing @ centred).reshape(n, -1), options.seed)
    features, clustering = FEATURES[options.features], CLUSTERINGS[options.clustering]
    units = _find_units(
        space,
        lambda part: clustering(features(part, n_samples), options.min_spikes, options.seed),
        options.min_spikes,
    )
    if not units:
        raise NoUnits(f"no {options.min_spikes} of its {n} spikes are alike")
    units.sort(key=lambda members: -abs(np.median(centred[members], axis=0)).max())
    templates, spreads = _templates_and_spreads(units, space)
    points = _padded(space.points)
    pairs = combinations(units, 2) if options.labelling == "svm" else ()
    planes = [_plane(points[first], points[second]) for first, second in pairs]
    return Tables(
        unit_counts=np.array([len(units)], np.int64),
        mixing=_padded(mixing, layout.waveform_shape[0]),
        basis=_padded(space.basis).reshape(n_wires, n_samples, N_AXES),
        scale=_padded(space.scale[None]),
        rest_scale=np.array([space.rest_scale], np.float32),
        templates=_padded(templates),
        spread=spreads.astype(np.float32),
        planes=np.array(planes, np.float32).reshape(-1, N_AXES + 1),
    )


def _plane(first: NDArray[np.float32], second: NDArray[np.float32]) -> Array:
    """A linear SVM's weights and bias, positive on the side of `second`."""
    middle = (first.mean(0) + second.mean(0)) / 2  # The solver penalizes the bias, so make it small.
    sides = np.repeat([0, 1], [len(first), len(second)])
    svm = LinearSVC(C=0.01, dual=False, class_weight="balanced").fit(
        np.vstack((first, second)) - middle, sides
    )
    return np.append(svm.coef_[0], svm.intercept_[0] - svm.coef_[0] @ middle)


def _padded(rows: Array, width: int = N_AXES) -> NDArray[np.float32]:
    return np.ascontiguousarray(np.pad(rows, [(0, 0), (0, width - rows.shape[1])]), np.float32)


def _find_units(space: Space, cluster: Callable[[Space], Labels], min_spikes: int) -> list[Labels]:
    """The indices of each unit's spikes. `cluster` numbers the spikes it is given, with -1 for strays.

    What is no single cell is dropped, and the parts of one are merged. Features chosen for all spikes mostly
    tell the large units apart, so each unit is clustered again on features of its own, until none splits.
    """

    def split(members: Labels) -> list[Labels]:
        own = space._replace(points=space.points[members], rest=space.rest[members])
        clusters = cluster(own)
        parts = [np.flatnonzero(clusters == part) for part in np.unique(clusters[clusters >= 0])]
        parts = [members[part] for part in _refined(parts, own, min_spikes)]
        # One part is worth another look too, once it is rid of the overlaps that swayed the features.
        if len(parts) == 1 and len(parts[0]) > SETTLED_SHARE * len(members):
            return parts
        return [unit for part in parts for unit in (split(part) if len(part) >= 2 * min_spikes else [part])]

    everything = np.arange(len(space.points))
    units = split(everything)
    # Units that the first features could not tell apart look like a heap of overlaps, and were dropped.
    left = np.setdiff1d(everything, np.concatenate([everything[:0], *units]))
    if units and len(left) >= min_spikes:
        units += split(left)
    return _refined(units, space, min_spikes)


def _refined(units: list[Labels], space: Space, min_spikes: int) -> list[Labels]:
    units = _compact(units, space, min_spikes // 2)
    for _ in range(N_ROUNDS):
        if units:
            units = _compact(_merged(_reassigned(units, space), space.points), space, min_spikes)
    return units


def _templates_and_spreads(units: list[Labels], space: Space) -> tuple[Array, Array]:
    templates = np.array([np.median(space.points[members], axis=0) for members in units])
    distances = space.distances(templates)
    spreads = np.array([np.median(distances[members, unit]) for unit, members in enumerate(units)])
    # Noise is about 1 on each axis; only noiseless input is under.
    return templates, np.maximum(spreads, 1.0)


def _compact(units: list[Labels], space: Space, min_spikes: int) -> list[Labels]:
    """Without the clusters that are too small, or are made of overlapping spikes."""
    units = [members for members in units if len(members) >= min_spikes]
    if not units:
        return []
    templates, spreads = _templates_and_spreads(units, space)
    sizes = np.array([len(members) for members in units])
    usual = np.quantile(np.repeat(spreads, sizes), 0.25)
    heap = spreads > np.maximum(HEAP_SPREADS * usual, HEAP_SHARE * np.linalg.norm(templates, axis=1))
    # A fringe is a unit's own spikes, disturbed: far fewer than the unit's, looser, and next to it.
    fringe = (
        (sizes[:, None] < FRINGE_SHARE * sizes)
        & (spreads[:, None] > FRINGE_SPREADS * spreads)
        & (cdist(templates, templates) < FRINGE_REACH * spreads[:, None])
    ).any(1)
    return [units[unit] for unit in np.flatnonzero(~heap & ~fringe)]


def _reassigned(units: list[Labels], space: Space) -> list[Labels]:
    templates, spreads = _templates_and_spreads(units, space)
    distances = space.distances(templates)
    nearest = distances.argmin(1)
    nearest[distances.min(1) > MEMBER_SPREADS * spreads[nearest]] = -1
    return [np.flatnonzero(nearest == unit) for unit in np.unique(nearest[nearest >= 0])]


def _merged(units: list[Labels], points: Array) -> list[Labels]:
    """Join the least separated pair until every pair is apart."""
    parts = dict(enumerate(units))
    gaps = {(a, b): _separation(points[parts[a]], points[parts[b]]) for a, b in combinations(parts, 2)}
    while gaps and min(gaps.values()) < MIN_SEPARATION:
        a, b = min(gaps, key=gaps.__getitem__)
        joined = np.concatenate((parts.pop(a), parts.pop(b)))
        gaps = {pair: gap for pair, gap in gaps.items() if a not in pair and b not in pair}
        gaps |= {(a, other): _separation(points[joined], points[members]) for other, members in parts.items()}
        parts[a] = joined
    return list(parts.values())


def _separation(first: Array, second: Array) -> float:
    """The gap between two clouds along the line through their centres, in robust deviations."""
    line = np.median(second, axis=0) - np.median(first, axis=0)
    (a_low, a, a_high), (b_low, b, b_high) = (
        np.quantile(x @ line, [0.16, 0.5, 0.84]) for x in (first, second)
    )
    deviation = (a_high - a_low + b_high - b_low) / 4
    return float((b - a) / max(deviation, 1e-12))
