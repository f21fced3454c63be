"""`[plate]`: the wells, and which trains belong to each."""

import math
import re
import string
from collections.abc import Collection, Iterable
from typing import Annotated

from msgspec import Meta, Struct

from synchroscope.stream._core.errors import UserError, listed, nearest
from synchroscope.stream._core.items import Trains
from synchroscope.stream._core.limits import MAX_CHANNELS
from synchroscope.stream._core.settings import Channels, Members, check_name

_ROWS = string.ascii_uppercase
_PLACE = re.compile(r"([A-Z])([1-9]\d?)")
_STANDARD_SHAPES = ((2, 3), (3, 4), (4, 6), (6, 8), (8, 12), (16, 24))
_IN_A_LABEL = re.compile(r"([A-Z]\d\d?)[_\-. ].+")


class PlateSettings(Struct, frozen=True):
    """With neither `wells` nor `channels_per_well`, each train's label begins with its well, as in A1_11."""

    wells: dict[str, Channels] | None = None
    channels_per_well: Annotated[int, Meta(ge=1, le=MAX_CHANNELS)] | None = None
    columns: Annotated[int, Meta(ge=1, le=99)] | None = None
    rows: Annotated[int, Meta(ge=1, le=len(_ROWS))] | None = None

    def __post_init__(self) -> None:
        if self.wells is not None and (self.channels_per_well or self.columns or self.rows):
            raise UserError("plate.wells lists the wells; take out channels_per_well, columns and rows")
        if (self.channels_per_well or self.columns or self.rows) and not (
            self.channels_per_well and self.columns
        ):
            raise UserError("plate.channels_per_well and plate.columns go together; set both")
        if self.wells == {}:
            raise UserError('plate.wells is empty; list the wells, as in { A1 = ["0-15"] }')
        if (self.channels_per_well or 0) * (self.columns or 0) * (self.rows or 0) > MAX_CHANNELS:
            raise UserError(f"[plate] has over {MAX_CHANNELS} channels, more than a rig can send; check it")
        owners: dict[int | str, str] = {}
        for name, members in self._stated().items():
            check_name(name, "the well name")
            if not any(members):
                raise UserError(f"plate.wells.{name} is empty; list its channels")
            own: list[int | str] = [*sorted(members.channels), *sorted(members.units)]
            if other := next((owners[member] for member in own if member in owners), None):
                shared = listed([member for member in own if owners.get(member) == other])
                raise UserError(f"the wells {other} and {name} overlap in {shared}; give each to one well")
            owners |= dict.fromkeys(own, name)

    @property
    def names(self) -> list[str] | None:
        """None where only the data can say how many wells there are."""
        return list(self._stated()) or None

    def check_names(self, names: Iterable[str], where: str, present: Collection[str] | None = None) -> None:
        """Refuse a name that is no well: of those `present` in the data, or else of any that could be."""
        known = present or self.names
        for name in names:
            if known and name not in known:
                advice = f"did you mean {name.upper()}?" if name.upper() in known else None
                advice = advice or (nearest(name, known) if len(known) < 9 else f"it has {listed([*known])}")
                raise UserError(f"{where} names {name!r:.40}, which is no well of the plate; {advice}")
            place = place_of(name)
            if not known and not (place and place[1] < (self.columns or 99)):
                columns = f", up to column {self.columns}" * bool(self.columns)
                raise UserError(f"{where} names {name!r:.40}; wells are named A1, A2, B1 and so on{columns}")

    def check_channels(self, present: Collection[int]) -> None:
        """Refuse a well with a channel that is not among those of the rig."""
        wells, have = self._members(max(present, default=0) + 1), set(present)
        if lacking := {name: absent for name, own in wells.items() if (absent := own.channels - have)}:
            channels = listed(sorted(set().union(*lacking.values())))
            advice = ", or set its rows" * bool(self.channels_per_well and not self.rows)
            raise UserError(
                f"the rig has {len(have)} channels, and lacks {channels} of well {listed([*lacking])}; "
                f"channels count from 0, so correct [plate]{advice}"
            )

    def divide(self, trains: Trains) -> dict[str, list[int]]:
        """The numbers of each well's trains, which may be none. Some trains may be in no well."""
        if self.wells is None and not self.channels_per_well:
            if not (named := wells_by_label(trains.labels)):
                raise UserError(
                    f"no train is named after its well, as A1_11 would be: they are "
                    f"{listed(trains.labels[:3])}; give plate.wells, or channels_per_well and columns"
                )
            return named
        wells = self._members(max((max(own, default=0) for own in trains.channels), default=0) + 1)
        owners = {member: name for name, own in wells.items() for member in (*own.channels, *own.units)}
        found: dict[str, list[int]] = {name: [] for name in wells}
        for number, (label, channels) in enumerate(zip(trains.labels, trains.channels, strict=True)):
            homes = sorted({owners[own] for own in (label, *channels) if own in owners})
            if len(homes) > 1:
                raise UserError(
                    f"the train {label!r:.60} lies in the wells {listed(homes)}; correct [plate], or "
                    "detector.groups"
                )
            if homes:
                found[homes[0]].append(number)
        _refuse_other_wells(found, trains.labels, by_name=owners.keys())
        return found

    def _stated(self) -> dict[str, Members]:
        return self._members(0)

    def _members(self, n_channels: int) -> dict[str, Members]:
        """Without `rows`, there are as many wells as so many channels reach into."""
        if not (self.channels_per_well and self.columns):
            return {name: Members.of(own, f"plate.wells.{name}") for name, own in (self.wells or {}).items()}
        size, columns = self.channels_per_well, self.columns
        n_wells = self.rows * columns if self.rows else -(-n_channels // size)
        if n_wells > len(_ROWS) * columns:
            raise UserError(f"{n_channels} channels make {n_wells} wells, past row Z; raise plate.columns")
        return {
            f"{_ROWS[i // columns]}{i % columns + 1}": Members(frozenset(range(i * size, (i + 1) * size)))
            for i in range(n_wells)
        }


def listed_wells(names: Collection[str]) -> str:
    return f"well{'s' * (len(names) > 1)} {listed([*names])}"


def place_of(name: str) -> tuple[int, int] | None:
    """The row and the column, from 0, of a well with a name such as B3."""
    found = _PLACE.fullmatch(name)
    return (_ROWS.index(found[1]), int(found[2]) - 1) if found else None


def written_place(name: str) -> tuple[int, int] | None:
    """As `place_of`, but many tables write B3 as B03."""
    return place_of(name[:1] + name[1:].removeprefix("0"))


def layout(names: Collection[str]) -> tuple[dict[str, tuple[int, int]], tuple[int, int]]:
    """Each well's row and column in a drawing, and the numbers of rows and columns.

    Wells that fill several whole rows and columns are the plate. Any others lie on the smallest standard
    plate that holds them. Those whose names give no place of their own follow, in rows below it.
    """
    named = {place: name for name in names if (place := written_place(name))}
    shape = (1 + max((own[0] for own in named), default=-1), 1 + max((own[1] for own in named), default=-1))
    if named and (len(named) < math.prod(shape) or min(shape) == 1):
        shape = next((own for own in _STANDARD_SHAPES if own[0] >= shape[0] and own[1] >= shape[1]), shape)
    places = {name: place for place, name in named.items()}
    others = [name for name in names if name not in places]
    n_columns = max(1, shape[1], math.ceil(math.sqrt(1.5 * len(others))))
    places |= {name: divmod(shape[0] * n_columns + i, n_columns) for i, name in enumerate(others)}
    n_rows = shape[0] + math.ceil(len(others) / n_columns)
    return {name: places[name] for name in names}, (n_rows, n_columns)


def wells_by_label(labels: list[str]) -> dict[str, list[int]]:
    """The numbers of the trains whose labels begin with each well."""
    found: dict[str, list[int]] = {}
    for number, label in enumerate(labels):
        if named := _IN_A_LABEL.fullmatch(label):
            found.setdefault(f"{named[1][0]}{int(named[1][1:])}", []).append(number)
    return dict(sorted(found.items(), key=lambda own: (own[0][0], int(own[0][1:]))))


def _refuse_other_wells(found: dict[str, list[int]], labels: list[str], by_name: Collection[object]) -> None:
    """Trains that are named after their wells get numbers in turn, which each silent electrode shifts."""
    stated = {train: well for well, own in wells_by_label(labels).items() if well < "I" for train in own}
    for name, trains in found.items():
        by_well = {stated[own]: labels[own] for own in trains if own in stated and labels[own] not in by_name}
        if len(by_well) > 1 or (by_well and place_of(name) and name not in by_well):
            raise UserError(
                f"by their numbers, [plate] puts {listed([*by_well.values()])} into the well {name}, but the "
                "names of those trains say otherwise; leave [plate] empty, and the names give the wells"
            )


def pooling_notes(labels: list[str]) -> list[str]:
    """For a run with no `[plate]`. Names from row I on, such as T1_2, are more often those of tetrodes."""
    if len(wells := list(wells_by_label(labels))) < 2 or wells[-1] > "I":
        return []
    return [
        f"the trains' names begin with {listed(wells)}; if those are wells, add [plate], or they are pooled"
    ]
