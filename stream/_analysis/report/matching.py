"""The same time left out of stimulated trials and of their controls.

A real stimulus leaves an artifact, or a TTL edge that blanks, and a sham leaves neither. Losing spikes moves
every measure, so without this a stimulus that does nothing to the cells would still differ from a sham.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from synchroscope._intervals import union, within
from synchroscope.measures._checks import Floats
from synchroscope.stream._analysis.epochs import Epoch
from synchroscope.stream._analysis.record import Facts

_SPOILT = ("artifact", "bridged", "shared_noise")


def lost_in(epoch: Epoch, gaps: Iterable[Facts], subsets: Sequence[str | None]) -> Floats:
    """The stretches in which the spikes of these subsets are missing, or are not the cells' own."""
    spoilt_s = [
        (gap["start_s"], gap["end_s"])
        for gap in gaps
        if gap["cause"] in _SPOILT
        and gap["epoch"] == epoch.header["epoch"]
        and gap.get("subset") in (None, *subsets)
    ]
    return within(union([*epoch.blanked_s, *spoilt_s]), epoch.start_s, epoch.end_s)


def lost_after(decisions: Sequence[Facts], lost_s: dict[int, Floats], window_s: float) -> list[Floats]:
    """For decisions in order, what each lost within the window and before the next, counted from itself."""
    found = []
    for own, following in zip(decisions, [*decisions[1:], None], strict=False):
        end_s = own["decided_s"] + window_s
        if following and following["epoch"] == own["epoch"]:
            end_s = min(end_s, following["decided_s"])
        stretches_s = lost_s.get(own["epoch"], np.empty((0, 2)))
        first, stop = stretches_s.ravel().searchsorted([own["decided_s"], end_s]) // 2
        found.append(within(stretches_s[first : stop + 1], own["decided_s"], end_s) - own["decided_s"])
    return found


def partners(ones: Sequence[int], others: Sequence[int]) -> dict[int, int]:
    """For each trial of two groups, the one that stands as far along in the other group."""
    return {
        trial: theirs[place * len(theirs) // len(ours)]
        for ours, theirs in ((ones, others), (others, ones))
        for place, trial in enumerate(ours)
        if theirs
    }
