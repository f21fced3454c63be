"""Each train's spikes in some windows, added up over epochs, to tell which values rest on too few."""

from collections.abc import Sequence

import numpy as np

from synchroscope._intervals import WindowLookup, contain
from synchroscope.measures._chance.enough import has_enough_spikes
from synchroscope.measures._chance.epochs import half_open
from synchroscope.measures._checks import Floats, Ints
from synchroscope.stream._analysis.epochs import StoredEpoch, TrainSet
from synchroscope.stream._observers.health.trains import train_keys

Rows = Sequence[int] | Ints


def spikes_in(epoch: StoredEpoch, trains: TrainSet, windows_s: Floats) -> Ints:
    """Shape (windows, trains), less those in blanked time. The windows may overlap."""
    windows_s = half_open(windows_s.clip(epoch.start_s, epoch.end_s), epoch.end_s)
    counts = np.zeros((len(windows_s), len(trains.members)), np.int64)
    if not len(windows_s):
        return counts
    lookup = WindowLookup(windows_s)
    for times_s, own in epoch.blocks(trains, windows_s.min(), windows_s.max()):
        is_seen = ~contain(epoch.blanked_s, times_s)
        if len(times_s := times_s[is_seen]):
            own, near = own[is_seen], lookup.near(times_s[0], times_s[-1])
            for row, (first, stop) in zip(near, times_s.searchsorted(windows_s[near]), strict=True):
                counts[row] += np.bincount(own[first:stop], minlength=counts.shape[1])
    return counts


class SpikeTally:
    """Of one set of trains, with a row for each value. A train is known across epochs by its label."""

    def __init__(self, n_rows: int = 1) -> None:
        self._counts = np.zeros((n_rows, 0), np.int32)
        self._observed_s = np.zeros(n_rows)
        self._columns: dict[tuple[str, int], int] = {}
        self._sides: dict[int, set[int]] = {}

    def add(self, epoch: StoredEpoch, trains: TrainSet, rows: Rows, counts: Ints, observed_s: Floats) -> None:
        """`counts` has the shape (rows, trains)."""
        keys = train_keys(epoch.header)
        columns = [self._columns.setdefault(keys[train], len(self._columns)) for train in trains.members]
        for side, places in enumerate(trains.between or ()):
            self._sides.setdefault(side, set()).update(columns[place] for place in places)
        if n_new := len(self._columns) - self._counts.shape[1]:
            self._counts = np.pad(self._counts, ((0, 0), (0, n_new)))
        self._counts[np.asarray(rows, np.intp)[:, None], columns] += counts
        self._observed_s[rows] += observed_s

    def count(self, epoch: StoredEpoch, trains: TrainSet, rows: Rows, windows_s: Floats) -> None:
        """Add one window to each of these rows."""
        self.add(epoch, trains, rows, spikes_in(epoch, trains, windows_s), epoch.observed_s(windows_s))

    def has_too_few(self, rows: Rows = (0,)) -> bool:
        """For a value that is averaged over these rows."""
        chosen, sides = np.asarray(rows, np.intp), [list(own) for own in self._sides.values()] or None
        return not has_enough_spikes(self._counts[chosen].sum(axis=0), self._observed_s[chosen].sum(), sides)
