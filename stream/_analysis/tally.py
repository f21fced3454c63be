"""Each train's spikes in some windows, added up over epochs, to tell which values rest on too few."""

import numpy as np

from synchroscope._intervals import WindowLookup, contain
from synchroscope.measures._chance.enough import Rows, SpikeTally
from synchroscope.measures._chance.epochs import half_open
from synchroscope.measures._checks import Floats, Ints
from synchroscope.stream._analysis.epochs import StoredEpoch, TrainSet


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


class WindowTally(SpikeTally):
    def count(self, epoch: StoredEpoch, trains: TrainSet, rows: Rows, windows_s: Floats) -> None:
        """Add one window to each of these rows."""
        labels = [epoch.header.train_labels[train] for train in trains.members]
        self.add(
            labels, trains.between, rows, spikes_in(epoch, trains, windows_s), epoch.observed_s(windows_s)
        )
