"""Where one engine's run ends and the next begins, on a time axis that holds both."""

import math
from bisect import bisect_right
from itertools import pairwise

from synchroscope.dashboard._data.history import PageHistory


def run_span_s(history: PageHistory, time_s: float = math.inf) -> tuple[float, float]:
    """The axis times of the run that holds this one, or of the latest run. Its open ends are infinite.

    Within a run the epochs' numbers rise. The history marks the last of a run that is over with -1.
    """
    if not history.status.run:  # Other programs' messages need not number their epochs.
        return -math.inf, math.inf
    epochs = history.epochs
    starts_s = [
        after.start_s
        for before, after in pairwise(epochs)
        if before.number < 0 or after.facts.epoch <= before.facts.epoch
    ]
    starts_s += [math.nextafter(epochs[-1].end_s, math.inf)] if epochs and epochs[-1].number < 0 else []
    edges_s, place = [-math.inf, *starts_s, math.inf], bisect_right(starts_s, time_s)
    return edges_s[place], edges_s[place + 1]
