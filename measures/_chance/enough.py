"""Which trains are active, and whether a value of synchrony rests on enough spikes to be judged.

Each function takes the trains' counts of spikes in the observed time, and the length of that time. In the
same time, one more spike never turns enough into too few.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np
from numpy.typing import ArrayLike, NDArray

Rows = Sequence[int] | NDArray[np.integer]
TOO_FEW = "too few spikes"
ACTIVE_PER_MINUTE = 5
FEWEST_SPIKES = 60
"""Besides those of the busiest train, which has only these to be compared with."""
FEWEST_ACTIVE = 2
"""Of a well's trains."""
WHAT_IS_ENOUGH = f"{FEWEST_SPIKES} spikes besides those of the busiest train"
SILENCED_SHARE = 0.25
"""Short windows often have too few spikes each, and can still be compared with others like them. They cannot
once the firing is under this share of the others'."""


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
    counted, busiest = _counted(counts, np.broadcast_to(duration_s, n_sets)[sets]), np.zeros(n_sets)
    np.maximum.at(busiest, sets, counted)
    return np.bincount(sets, counted, n_sets) - busiest >= FEWEST_SPIKES


def has_enough_spikes(counts: ArrayLike, duration_s: float, sides: Sequence[ArrayLike] | None = None) -> bool:
    """For one set. With two `sides`, as places in `counts`, each side stands for one train."""
    counted = _counted(counts, duration_s)
    if sides is not None:
        counted = np.array([counted[np.asarray(side, np.intp)].sum() for side in sides])
    return bool(counted.sum() - counted.max(initial=0) >= FEWEST_SPIKES)


def well_has_enough_spikes(counts: ArrayLike, duration_s: float) -> bool:
    """Wells are compared with each other, and in a long recording even a silenced one gathers enough."""
    return has_enough_spikes(counts, duration_s) and int(is_active(counts, duration_s).sum()) >= FEWEST_ACTIVE


def pairs_have_enough_spikes(counts: ArrayLike, duration_s: float) -> NDArray[np.bool_]:
    """For each pair of trains as a set of its own, as a matrix."""
    counted = _counted(counts, duration_s)
    return np.minimum.outer(counted, counted) >= FEWEST_SPIKES


def _counted(counts: ArrayLike, duration_s: ArrayLike) -> NDArray[np.float64]:
    """Stray spikes do not add up. A slow train counts once it has as many as an active one in a minute."""
    counts = np.asarray(counts, np.float64)
    return np.where(is_active(counts, duration_s) | (counts >= ACTIVE_PER_MINUTE), counts, 0.0)


def with_occurrences(labels: Sequence[str]) -> list[tuple[str, int]]:
    """Each train's label and its occurrence, since a file can give two trains one name."""
    occurrences: defaultdict[str, Iterator[int]] = defaultdict(count)
    return [(label, next(occurrences[label])) for label in labels]


class SpikeTally:
    """Of one set of trains, with a row for each value. A train is known across epochs by its label."""

    def __init__(self, n_rows: int = 1) -> None:
        self._counts = np.zeros((n_rows, 0), np.int32)
        self._observed_s = np.zeros(n_rows)
        self._columns: dict[tuple[str, int], int] = {}
        self._sides: dict[int, set[int]] = {}

    def add(
        self,
        labels: Sequence[str],
        between: Sequence[Sequence[int]] | None,
        rows: Rows,
        counts: NDArray[np.integer],
        observed_s: NDArray[np.float64],
    ) -> None:
        """One epoch's `counts`, in the shape (rows, trains). `between` has places among the trains."""
        columns = [self._columns.setdefault(key, len(self._columns)) for key in with_occurrences(labels)]
        for side, places in enumerate(between or ()):
            self._sides.setdefault(side, set()).update(columns[place] for place in places)
        if n_new := len(self._columns) - self._counts.shape[1]:
            self._counts = np.pad(self._counts, ((0, 0), (0, n_new)))
        self._counts[np.asarray(rows, np.intp)[:, None], columns] += counts
        self._observed_s[rows] += observed_s

    def has_too_few(self, rows: Rows = (0,)) -> bool:
        """For a value that is averaged over these rows."""
        chosen, sides = np.asarray(rows, np.intp), [list(own) for own in self._sides.values()] or None
        return not has_enough_spikes(self._counts[chosen].sum(axis=0), self._observed_s[chosen].sum(), sides)
