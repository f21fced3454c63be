"""The averages of one set of trains, and their Poisson reference.

Epochs add up: the distances weighted by time, SPIKE-Synchronization by spikes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from synchroscope._intervals import contain, length_s
from synchroscope.measures import poisson_reference
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.epochs import (
    Averages,
    EpochSpikes,
    MeasureOptions,
    TimeFrame,
    half_open,
    ratio,
)
from synchroscope.measures._checks import Floats, Ints
from synchroscope.stream._analysis.epochs import Epoch, TrainSet
from synchroscope.stream._analysis.request import Request
from synchroscope.stream._analysis.windows import Windows
from synchroscope.stream._core.errors import listed
from synchroscope.stream._core.settings import MeasureSettings


class Member(NamedTuple):
    """A set of trains in one epoch in which it has some time to average."""

    epoch: Epoch
    trains: TrainSet
    frame: TimeFrame

    @property
    def labels(self) -> list[str]:
        return [self.epoch.header["train_labels"][train] for train in self.trains.members]

    @property
    def counts(self) -> Ints:
        return self.epoch.counts[self.trains.members]

    def part(self) -> EpochSpikes:
        return self.epoch.part(self.trains, self.frame)


def members_of(
    name: str | None, epochs: Sequence[Epoch], windows: Windows, settings: MeasureSettings
) -> list[Member]:
    found = (
        Member(epoch, trains, epoch.frame(trains, windows.of(epoch)))
        for epoch in epochs
        if (trains := epoch.train_set(name, settings))
    )
    return [member for member in found if len(member.frame.averaged_s)]


def whole_members(epochs: Sequence[Epoch], settings: MeasureSettings) -> list[Member]:
    """All trains, over all of each epoch."""
    return members_of(None, epochs, Windows(Request(), (), ()), settings)


def with_same_trains(members: list[Member]) -> list[Member]:
    """Those with the most common trains, by spikes. A matrix can only add up over these."""
    groups: dict[tuple[str, ...], list[Member]] = {}
    for member in members:
        groups.setdefault(tuple(member.labels), []).append(member)
    return max(groups.values(), key=lambda group: sum(int(own.counts.sum()) for own in group), default=[])


def epochs_left_out(members: list[Member]) -> str | None:
    """A note, if `with_same_trains` does not keep them all."""
    kept = [own.epoch.header["epoch"] for own in with_same_trains(members)]
    if len(kept) == len(members):
        return None
    return (
        f"the trains change, so what concerns single pairs is of epoch{'s' * (len(kept) > 1)} {listed(kept)}"
    )


def values(
    name: str | None, members: list[Member], windows: Windows, options: MeasureOptions
) -> dict[str, Any]:
    """Each measure's average and `poisson`, and with several windows each one's own averages."""
    totals, poisson = np.zeros((2, len(STANDARD), 2))
    each = np.zeros((len(STANDARD), 2, len(windows.bounds_s)))
    for member in members:
        if windows.is_whole and not len(member.frame.blanked_s):
            own, counts = member.epoch.totals[name], member.counts
        else:
            indices = windows.indices(member.epoch)
            own, of_windows, counts = _measure_again(member, windows.bounds_s[indices], options)
            each[:, :, indices] += of_windows
        totals += own
        poisson += _poisson_totals(member.frame, counts, own[:, 1], options)
    result: dict[str, Any] = {**_by_name(totals), "poisson": _by_name(poisson)}
    if windows.are_listed:
        result["windows"] = [windows.describe(i) | _by_name(each[:, :, i]) for i in range(each.shape[2])]
    return result


def _by_name(totals: Floats) -> dict[str, float]:
    return dict(zip(STANDARD, ratio(*totals.T).tolist(), strict=True))


def _measure_again(member: Member, windows_s: Floats, options: MeasureOptions) -> tuple[Floats, Floats, Ints]:
    """The totals over the windows' union and over each of them, and each train's spikes in the union."""
    frame, n_pieces = member.frame, len(member.frame.windows_s)
    windows_s = windows_s.clip(frame.start_s, frame.end_s)
    averages = Averages(replace(frame, windows_s=np.concatenate([frame.windows_s, windows_s])), options)
    counted_s, counts = half_open(frame.averaged_s, frame.end_s), np.zeros(frame.n_trains, np.int64)
    for times_s, trains in member.epoch.blocks(member.trains, frame.start_s, frame.end_s):
        averages.update(times_s, trains)
        counts += np.bincount(trains[contain(counted_s, times_s)], minlength=frame.n_trains)
    totals = averages.finish()
    return totals[:, :, :n_pieces].sum(axis=2), totals[:, :, n_pieces:], counts


def _poisson_totals(frame: TimeFrame, counts: Ints, weights: Floats, options: MeasureOptions) -> Floats:
    duration_s = length_s(frame.averaged_s)
    reference = poisson_reference(counts / duration_s, between=frame.between, **vars(options))
    means = np.array([getattr(reference, name) for name in STANDARD])
    weights = np.where([measure.weighting == "time" for measure in STANDARD.values()], duration_s, weights)
    return np.where(np.isnan(means)[:, None], 0.0, np.column_stack([means * weights, weights]))
