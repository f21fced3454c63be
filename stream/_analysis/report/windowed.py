"""The measures and the firing rate in many short windows, with unobserved time left out."""

import math
from dataclasses import replace

import numpy as np

from synchroscope._intervals import WindowLookup, contain
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.epochs import Averages, MeasureOptions, ratio
from synchroscope.measures._checks import Floats
from synchroscope.stream._analysis.epochs import Epoch, TrainSet

QUANTITIES = {name: measure.title for name, measure in STANDARD.items()} | {"rate_hz": "Rate of a train (Hz)"}


def totals_in(epoch: Epoch, trains: TrainSet, windows_s: Floats, options: MeasureOptions) -> Floats:
    """Each quantity's sum and weight, shape (quantities, 2, windows). The rate's weight is observed time."""
    frame, windows_s = epoch.frame(trains), windows_s.clip(epoch.start_s, epoch.end_s)
    if not len(frame.averaged_s):
        return np.zeros((len(QUANTITIES), 2, len(windows_s)))
    averages, counts = Averages(replace(frame, windows_s=windows_s), options), np.zeros(len(windows_s))
    lookup = WindowLookup(windows_s)
    for times_s, own in epoch.blocks(trains, epoch.start_s, epoch.end_s):
        averages.update(times_s, own)
        if len(times_s := times_s[~contain(epoch.blanked_s, times_s)]):
            near = lookup.near(times_s[0], times_s[-1])
            counts[near] += np.diff(times_s.searchsorted(windows_s[near]))[:, 0]
    return np.concatenate([averages.finish(), [[counts / frame.n_trains, epoch.observed_s(windows_s)]]])


def means_of(totals: Floats, length_s: float | Floats) -> Floats:
    """Shape (quantities, windows); NaN for a window of that length if under a tenth of it was observed."""
    return np.where(totals[-1, 1] >= 0.1 * length_s, ratio(totals[:, 0], totals[:, 1]), math.nan)
