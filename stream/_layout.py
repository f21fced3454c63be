"""Which trains an epoch measures, and how they fall into subsets."""

import itertools
from collections.abc import Mapping, Set

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._errors import UserError
from synchroscope.stream._items import Trains
from synchroscope.stream._lists import listed
from synchroscope.stream._settings import MeasureSettings, channel_set
from synchroscope.stream._spike_queue import Floats, Ints
from synchroscope.stream._wire import MAX_TRAINS


class Units(Trains, frozen=True):
    """Trains that came as spikes with no channels. Each counts as the one channel of its number."""

    @property
    def by_number(self) -> dict[int, str]:
        return {number: label for (number,), label in zip(self.channels, self.labels, strict=True)}


class Selection:
    """Some of the trains, numbered from 0 in their old order."""

    def __init__(self, members: list[int], n_trains: int) -> None:
        self.members = np.array(members, np.int64)
        self.size = len(members)
        self.is_all = self.size == n_trains
        self.index: NDArray[np.int64] = np.full(n_trains, -1)
        self.index[self.members] = np.arange(self.size)

    def pick(self, times_s: Floats, trains: Ints) -> tuple[Floats, Ints]:
        if self.is_all or not len(trains):
            return times_s, trains
        renumbered = self.index[trains]
        chosen = renumbered >= 0
        return times_s[chosen], renumbered[chosen]


class Layout:
    """`kept` maps the source's trains to the epoch's. `subsets` select among those; None names them all."""

    def __init__(self, trains: Trains, settings: MeasureSettings) -> None:
        excluded = channel_set(settings.exclude, "measures.exclude")
        kept = [i for i, own in enumerate(trains.channels) if not (own and excluded.issuperset(own))]
        if not 0 < len(kept) <= MAX_TRAINS:
            raise UserError(
                f"the stream has {len(kept)} trains to measure, and 1 to {MAX_TRAINS} are possible; "
                "change measures.exclude or detector.groups"
            )
        self.kept = Selection(kept, len(trains.channels))
        self.n_trains = len(kept)
        self.channels = [trains.channels[i] for i in kept]
        self.labels = [trains.labels[i] for i in kept]
        self.subsets: dict[str | None, Selection] = {None: Selection(list(range(len(kept))), len(kept))}
        self.warnings = ["there is only one train, and synchrony takes two"] if len(kept) == 1 else []
        if isinstance(trains, Units):
            self.warnings += unmatched_exclusions(excluded, trains.by_number.keys())
            self.warnings += numbering_notes(settings, trains.by_number)
        if partly := [trains.labels[i] for i in kept if not excluded.isdisjoint(trains.channels[i])]:
            self.warnings.append(
                f"measures.exclude lists only some channels of {listed(partly)}, so none of those spikes "
                "are left out; list all of a train's channels"
            )
        present = excluded.union(*trains.channels)
        for name, channels in (settings.subsets or {}).items():
            wanted = channel_set(channels, name)
            members = [i for i, own in enumerate(self.channels) if not wanted.isdisjoint(own)]
            if len(members) < 2:
                self.warnings.append(
                    f"subset {name!r} has fewer than two trains, so it has no profiles or triggers"
                )
                continue
            self.subsets[name] = Selection(members, self.n_trains)
            if absent := sorted(wanted - present):
                self.warnings.append(
                    f"subset {name!r} lists {len(absent)} channels with no train, from {absent[0]}"
                )


def numbered_trains(n_trains: int) -> Units:
    return Units([[i] for i in range(n_trains)], [str(i) for i in range(n_trains)])


def named_units(labels: list[str]) -> Units:
    """A label that is a number is that number. The others count on from the highest, or from 0."""
    spare = itertools.count(max((int(label) for label in labels if label.isdecimal()), default=-1) + 1)
    return Units([[int(label) if label.isdecimal() else next(spare)] for label in labels], labels)


def unmatched_exclusions(excluded: Set[int], present: Set[int]) -> list[str]:
    absent = sorted(excluded - present)
    return [f"measures.exclude lists {listed(absent)}, which no train has; correct it"] if absent else []


def numbering_notes(
    settings: MeasureSettings, labels: Mapping[int, str], also: Set[int] = frozenset()
) -> list[str]:
    """Says what the numbers in the settings, and `also` those, select where they are not the labels."""
    used = channel_set(
        itertools.chain(settings.exclude, also, *(settings.subsets or {}).values()), "measures"
    )
    others = [
        f"{number} is {label!r}"
        for number, label in labels.items()
        if number in used and not (label.isdecimal() and int(label) == number)
    ]
    return [f"the config's numbers are not the file's names: {listed(others)}"] if others else []
