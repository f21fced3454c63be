"""Which trains an epoch measures, and how they fall into subsets."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence, Set

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from synchroscope.stream._core.errors import UserError, listed
from synchroscope.stream._core.items import Trains
from synchroscope.stream._core.limits import MAX_TRAINS
from synchroscope.stream._core.plate import PlateSettings
from synchroscope.stream._core.settings import MeasureSettings, Members
from synchroscope.stream._core.spike_queue import Floats, Ints

Sides = tuple[NDArray[np.int64], NDArray[np.int64]]


class Units(Trains, frozen=True):
    """Trains that came as spikes with no channels. Each counts as the one channel of its number."""

    @property
    def by_number(self) -> dict[int, str]:
        return {number: label for (number,), label in zip(self.channels, self.labels, strict=True)}


class Selection:
    """Some of the trains, numbered from 0 in their old order.

    With `first_side`, only the pairs between those members and the others count. `sides` then has both
    groups, in the new numbers.
    """

    def __init__(self, members: list[int], n_trains: int, first_side: Collection[int] | None = None) -> None:
        self.members = np.array(members, np.int64)
        self.size = len(members)
        self.is_all = self.size == n_trains
        self.index: NDArray[np.int64] = np.full(n_trains, -1)
        self.index[self.members] = np.arange(self.size)
        self.sides: Sides | None = None
        if first_side is not None:
            is_first = np.isin(self.members, list(first_side))
            self.sides = np.flatnonzero(is_first), np.flatnonzero(~is_first)

    def sample(self, most: int) -> "Selection":
        """At most this many of the members, drawn at random but always the same, and half from each side."""
        draw = np.random.default_rng(0)
        groups = [self.members[side] for side in self.sides or (slice(None),)]
        drawn = [draw.permutation(group)[: most // len(groups)].tolist() for group in groups]
        return Selection(sorted(itertools.chain(*drawn)), len(self.index), self.sides and drawn[0])

    def pick(self, times_s: Floats, trains: Ints) -> tuple[Floats, Ints]:
        if self.is_all or not len(trains):
            return times_s, trains
        renumbered = self.index[trains]
        chosen = renumbered >= 0
        return times_s[chosen], renumbered[chosen]


class TrainMap:
    """`kept` maps the source's trains to the epoch's. `subsets` select among those; None names them all.

    On a plate, `wells` has the epoch's numbers of each well's trains.
    """

    def __init__(
        self,
        trains: Trains,
        settings: MeasureSettings,
        left_out: Members | None = None,
        plate: PlateSettings | None = None,
        all_wells: Iterable[str] = (),
    ) -> None:
        """A train is left out if the settings exclude its name or all its channels, or if `left_out` has it.

        The names lapse if they would leave nothing, since units can begin in the middle of a run.
        `all_wells` are those of the rig's channels, some of which a detector may have left with no train.
        """
        excluded, named = settings.excluded
        kept = [i for i, own in enumerate(trains.channels) if not (own and excluded.issuperset(own))]
        unnamed = [i for i in kept if trains.labels[i] not in named]
        kept = unnamed or kept
        if left_out:
            kept = [i for i in kept if not left_out.has(trains.labels[i], trains.channels[i])]
        wells, outside = plate.divide(trains) if plate else {}, []
        if plate:
            wells = {name: wells.get(name, []) for name in (*all_wells, *wells)}
            inside = set(itertools.chain(*wells.values()))
            kept, outside = [i for i in kept if i in inside], [i for i in kept if i not in inside]
        if not 0 < len(kept) <= MAX_TRAINS:
            raise UserError(
                f"the stream has {len(kept)} trains to measure, and 1 to {MAX_TRAINS} are possible; "
                f"change measures.exclude or {'[plate]' if plate else 'detector.groups'}"
            )
        self.trains = trains
        self.kept = Selection(kept, len(trains.channels))
        self.n_trains = len(kept)
        self.channels = [trains.channels[i] for i in kept]
        self.labels = [trains.labels[i] for i in kept]
        self.subsets: dict[str | None, Selection] = {None: Selection(list(range(len(kept))), len(kept))}
        self.warnings = ["there is only one train, and synchrony takes two"] if len(kept) == 1 else []
        self.wells = {
            name: [i for i in self.kept.index[own].tolist() if i >= 0] for name, own in wells.items()
        }
        if outside:
            labels = listed([trains.labels[i] for i in outside])
            self.warnings.append(f"these trains are in no well, and are left out: {labels}")
        if lonely := [name for name, own in self.wells.items() if len(own) < 2]:
            self.warnings.append(f"synchrony takes two trains, and these wells have fewer: {listed(lonely)}")
        if not unnamed:
            self.warnings.append("measures.exclude names every unit that is left, so they all count")
        if isinstance(trains, Units):
            self.warnings += unmatched_exclusions(excluded, trains.by_number.keys())
            self.warnings += numbering_notes(settings, trains.by_number)
        if partly := [trains.labels[i] for i in kept if not excluded.isdisjoint(trains.channels[i])]:
            self.warnings.append(
                f"measures.exclude lists only some channels of {listed(partly)}, so none of those spikes "
                "are left out; list all of a train's channels"
            )
        present = excluded.union(*trains.channels)
        found = {}
        for name, entries in (settings.subsets or {}).items():
            wanted = Members.of(entries, name)
            members = found[name] = [
                i for i, own in enumerate(self.channels) if wanted.has(self.labels[i], own)
            ]
            if unknown := sorted(wanted.units.difference(trains.labels, named)):
                self.warnings.append(f"subset {name!r} lists units that no train is named: {listed(unknown)}")
            if len(members) < 2:
                self.warnings.append(
                    f"subset {name!r} has fewer than two trains, so it has no profiles or triggers"
                )
                continue
            self.subsets[name] = Selection(members, self.n_trains)
            if absent := sorted(wanted.channels - present):
                self.warnings.append(
                    f"subset {name!r} lists {len(absent)} channels with no train, from {absent[0]}"
                )
        for name, (first, second) in (settings.between or {}).items():
            self._add_between(name, set(found[first]), set(found[second]))

    def among(self, trains: Sequence[int]) -> "TrainMap | None":
        """The map of a stream that has only these of the epoch's trains, if there are any."""
        own = Trains([self.channels[i] for i in trains], [self.labels[i] for i in trains])
        return TrainMap(own, MeasureSettings()) if trains else None

    def members_of(self, well: str, named: Members) -> Members:
        """Those of these channels and units that belong to one well."""
        trains = self.wells.get(well, ())
        channels = named.channels.intersection(channel for i in trains for channel in self.channels[i])
        return Members(channels, named.units.intersection(self.labels[i] for i in trains))

    def n_without(self, left_out: Members) -> int:
        return sum(not left_out.has(*own) for own in zip(self.labels, self.channels, strict=True))

    def _add_between(self, name: str, first: set[int], second: set[int]) -> None:
        if both := sorted(first & second):
            labels = listed([self.labels[i] for i in both])
            self.warnings.append(f"{name!r} leaves out the trains that have channels on both sides: {labels}")
        if first - second and second - first:
            self.subsets[name] = Selection(sorted(first ^ second), self.n_trains, first - second)
        else:
            self.warnings.append(f"{name!r} has no train on one side, so it has no profiles or triggers")


def plain(trains: Trains) -> Trains:
    """With the types that an epoch's header has, whatever a plug-in gave."""
    positions_um = None if trains.positions_um is None else np.array(trains.positions_um, np.float64)
    return replace(
        trains,
        channels=[list(map(int, own)) for own in trains.channels],
        labels=list(map(str, trains.labels)),
        positions_um=None if positions_um is None else positions_um.reshape(len(trains.labels), -1).tolist(),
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
    entries = itertools.chain(settings.exclude, also, *(settings.subsets or {}).values())
    used = Members.of(tuple(entries), "measures").channels
    others = [
        f"{number} is {label!r}"
        for number, label in labels.items()
        if number in used and not (label.isdecimal() and int(label) == number)
    ]
    return [f"the config's numbers are not the file's names: {listed(others)}"] if others else []
