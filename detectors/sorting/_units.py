"""From clusters to units: drop what is no single cell, and merge the parts of one."""

from itertools import combinations

import numpy as np

from ._space import Array, Labels, Space

MIN_SEPARATION = 3.5
"""In deviations. The halves of one Gaussian cloud are 2.7 apart, those of an even smear 3.5."""
LOOSE = 1.6
LOOSE_SHARE = 0.4
"""A heap of overlaps has a spread over `LOOSE` times the usual and this share of its size."""
MEMBER_SPREADS = 2.5
N_ROUNDS = 3


def units_from(clusters: Labels, space: Space, min_spikes: int) -> list[Labels]:
    """The indices of each unit's spikes. Spikes of cluster -1 may join a unit too."""
    units = [np.flatnonzero(clusters == cluster) for cluster in np.unique(clusters[clusters >= 0])]
    units = _compact(units, space, min_spikes // 2)
    for _ in range(N_ROUNDS):
        if units:
            units = _compact(_merged(_reassigned(units, space), space.points), space, min_spikes)
    return units


def templates_and_spreads(units: list[Labels], space: Space) -> tuple[Array, Array]:
    templates = np.array([np.median(space.points[members], axis=0) for members in units])
    distances = space.distances(templates)
    spreads = np.array([np.median(distances[members, unit]) for unit, members in enumerate(units)])
    return templates, np.maximum(
        spreads, 1.0
    )  # Noise is about 1 on each axis; only noiseless input is under.


def _compact(units: list[Labels], space: Space, min_spikes: int) -> list[Labels]:
    units = [members for members in units if len(members) >= min_spikes]
    if not units:
        return []
    templates, spreads = templates_and_spreads(units, space)
    usual = np.median(np.repeat(spreads, [len(members) for members in units]))
    limits = np.maximum(LOOSE * usual, LOOSE_SHARE * np.linalg.norm(templates, axis=1))
    return [members for members, keep in zip(units, spreads <= limits, strict=True) if keep]


def _reassigned(units: list[Labels], space: Space) -> list[Labels]:
    templates, spreads = templates_and_spreads(units, space)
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
