"""Leaving the same time out of all the groups of trials that are compared.

A real stimulus leaves an artifact, or a TTL edge that blanks. A sham leaves neither, and a late stimulus
leaves them at another time. Losing spikes moves every measure, so without this a stimulus that does nothing
to the cells would still differ from its controls.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from synchroscope._intervals import length_s, union, within
from synchroscope.measures._checks import Floats
from synchroscope.stream._analysis.epochs import PassLog, StoredEpoch
from synchroscope.stream._wire.messages import GapHeader

_SPOILT = ("blanked", "artifact", "bridged", "shared_noise")


class Onset(NamedTuple):
    """The moment on which a trial is aligned."""

    epoch: int
    time_s: float


class LostTime:
    """What the trials of some groups lost within `reach_s` of their onsets, in these subsets."""

    def __init__(
        self,
        log: PassLog,
        subsets: Sequence[str | None],
        groups: Mapping[str, Sequence[Onset]],
        reach_s: float,
    ) -> None:
        self._epochs, self._groups = log.epochs, groups
        self._lost_s = {own.number: lost_in(own, log.gaps, subsets) for own in log.epochs}
        onsets = sorted(itertools.chain(*groups.values()))
        self._after_s = dict(zip(onsets, _lost_after(onsets, self._lost_s, reach_s), strict=True))

    def mean_s(self, group: str) -> float:
        """What a trial of the group lost of its own."""
        return float(np.mean([length_s(self._after_s[onset]) for onset in self._groups[group]]))

    def matched_epochs(self) -> Iterator[StoredEpoch]:
        """The epochs less what was lost, and less what each trial's partner in each other group lost.

        A trial's partner is the one that stands as far along in its own group.
        """
        borrowed_s = defaultdict(list)
        for ours, theirs in itertools.permutations(self._groups.values(), 2):
            for place, onset in enumerate(ours):
                partner = theirs[place * len(theirs) // len(ours)]
                borrowed_s[onset.epoch].append(onset.time_s + self._after_s[partner])
        for epoch in self._epochs:
            number = epoch.number
            blanked_s = union(np.concatenate([epoch.blanked_s, self._lost_s[number], *borrowed_s[number]]))
            yield replace(epoch, blanked_s=within(blanked_s, epoch.start_s, epoch.end_s))


def lost_in(epoch: StoredEpoch, gaps: Iterable[GapHeader], subsets: Sequence[str | None]) -> Floats:
    """The stretches in which the spikes of these subsets are blanked, or are not the cells' own.

    A hole in the record is not among them: no stimulus causes it, so it costs no partner anything.
    """
    spoilt_s = [
        (gap.start_s, gap.end_s)
        for gap in gaps
        if gap.cause in _SPOILT and gap.epoch == epoch.number and gap.subset in (None, *subsets)
    ]
    return within(union(spoilt_s), epoch.start_s, epoch.end_s)


def _lost_after(onsets: Sequence[Onset], lost_s: dict[int, Floats], reach_s: float) -> Iterator[Floats]:
    """For onsets in order, what each lost within reach and before the next, counted from itself."""
    for own, following in zip(onsets, [*onsets[1:], None], strict=False):
        end_s = own.time_s + reach_s
        if following and following.epoch == own.epoch:
            end_s = min(end_s, following.time_s)
        stretches_s = lost_s.get(own.epoch, np.empty((0, 2)))
        first, stop = stretches_s.ravel().searchsorted([own.time_s, end_s]) // 2
        yield within(stretches_s[first : stop + 1], own.time_s, end_s) - own.time_s
