"""Which trains are active, and whether a value of synchrony rests on enough spikes to be judged.

Each function takes the trains' counts of spikes in the observed time, and the length of that time.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

TOO_FEW = "too few spikes"
ACTIVE_PER_MINUTE = 5
FEWEST_SPIKES = 75
"""In the active trains, less the busiest, whose spikes have only the others' to be compared with."""


def is_active(counts: ArrayLike, duration_s: ArrayLike) -> NDArray[np.bool_]:
    """For each train, whether it has at least five spikes a minute."""
    counts = np.asarray(counts)
    found: NDArray[np.bool_] = (counts > 0) & (60 * counts >= ACTIVE_PER_MINUTE * np.asarray(duration_s))
    return found


def have_enough_spikes(
    counts: ArrayLike, duration_s: ArrayLike, sets: ArrayLike, n_sets: int
) -> NDArray[np.bool_]:
    """For each of many sets, such as wells. `sets` has each train's; `duration_s` is one, or one a set."""
    sets = np.asarray(sets, np.intp)
    counted = np.where(is_active(counts, np.broadcast_to(duration_s, n_sets)[sets]), counts, 0.0)
    busiest = np.zeros(n_sets)
    np.maximum.at(busiest, sets, counted)
    return np.bincount(sets, counted, n_sets) - busiest >= FEWEST_SPIKES


def has_enough_spikes(counts: ArrayLike, duration_s: float, sides: Sequence[ArrayLike] | None = None) -> bool:
    """For one set. With two `sides`, as places in `counts`, only the pairs between them count."""
    counts = np.where(is_active(counts, duration_s), counts, 0)
    if sides is not None:
        counts = np.array([counts[np.asarray(side, np.intp)].sum() for side in sides])
    return bool(have_enough_spikes(counts, duration_s, np.zeros(len(counts)), 1)[0])
