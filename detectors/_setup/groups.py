"""Which channels make which train, which compete for a spike, and which share a reference."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope.detectors._setup import checks as check
from synchroscope.detectors._setup.plan import Referencing

MAX_CHANNELS = 16_384
MAX_NEIGHBOURS = 256
SHANKS_APART_UM = 10_000.0

MIN_SHANK, MIN_ADC_GROUP = 8, 12
"""The median of fewer channels would hold too much of their own spikes and noise."""


class Lists(NamedTuple):
    """List `i` is `items[start[i]:start[i + 1]]`."""

    start: NDArray[np.int64]
    items: NDArray[np.int32]

    @classmethod
    def pack(cls, lists: Sequence[Sequence[int]]) -> "Lists":
        start = np.cumsum([0, *map(len, lists)], dtype=np.int64)
        return cls(start, np.fromiter(chain.from_iterable(lists), np.int32))

    def unpack(self) -> list[list[int]]:
        return [own.tolist() for own in np.split(self.items, self.start[1:-1])]


Wells = Mapping[str, Sequence[int]]
"""The channels of each well, by its name."""


class ChannelGroups(NamedTuple):
    train: NDArray[np.int32]
    """Each channel's train; -1 if it is excluded."""
    members: Lists
    """Each train's channels."""
    neighbours: Lists
    """For each channel, the channels of other trains that are within the radius."""
    wells: Lists
    """Each well's channels, in ascending order and with the excluded ones. With no wells, one has all."""


class Geometry(NamedTuple):
    """What is known of where the channels lie."""

    positions_um: NDArray[np.float64] | None
    """With the shanks moved far apart."""
    radius_um: float
    shanks: NDArray[np.intp]
    adc_groups: NDArray[np.intp]


class Arrangement(NamedTuple):
    train_channels: list[list[int]]
    groups: ChannelGroups
    geometry: Geometry
    well_names: list[str]
    """Empty with no wells."""


def channel_list(name: str, channels: Iterable[int], n_channels: int) -> list[int]:
    if not isinstance(channels, Iterable):
        raise ValueError(f"{name} must be a list of channels, not {channels!r}")
    return [check.integer(f"a channel in {name}", channel, 0, n_channels - 1) for channel in channels]


def arrange(
    n_channels: int,
    groups: Sequence[Sequence[int]] | None,
    exclude: Sequence[int],
    positions_um: Sequence[Sequence[float]] | None,
    radius_um: float,
    shanks: Sequence[int] | None = None,
    adc_groups: Sequence[int] | None = None,
    wells: Wells | None = None,
) -> Arrangement:
    """The trains are the groups in their order, and then every other channel."""
    n_channels = check.integer("n_channels", n_channels, 1, MAX_CHANNELS)
    excluded = set(channel_list("exclude", exclude, n_channels))
    if len(excluded) == n_channels:
        raise ValueError("exclude lists every channel; leave at least one in")
    in_wells = [list(range(n_channels))] if wells is None else _divided(wells, n_channels)
    excluded |= set(range(n_channels)).difference(*in_wells)
    if len(excluded) == n_channels:
        raise ValueError("exclude lists every channel of the wells; leave at least one in")
    near: list[list[int]] = [[]] * n_channels
    shank, points = _numbered("shanks", shanks, n_channels), None
    if positions_um is None:
        trains = _listed(() if groups is None else groups, n_channels)
    elif groups is None:
        check.positive("radius_um", radius_um)
        points = _points(positions_um, n_channels)
        for own in filter(None, in_wells):
            points[own, 0] += _shank_offsets(points[own, 0], shank[own], radius_um)
            for channel, close in _within(points, radius_um, [c for c in own if c not in excluded]):
                near[channel] = close
        trains = _gathered(near, excluded)
    else:
        raise ValueError("give groups or positions_um, not both")
    trains = [kept for group in trains if (kept := [c for c in group if c not in excluded])]
    if wells is not None:
        check_groups(trains, wells)
    train = [-1] * n_channels
    for index, group in enumerate(trains):
        for channel in group:
            train[channel] = index
    others = [[c for c in close if train[c] not in (-1, own)] for own, close in zip(train, near, strict=True)]
    return Arrangement(
        trains,
        ChannelGroups(
            np.array(train, np.int32), Lists.pack(trains), Lists.pack(others), Lists.pack(in_wells)
        ),
        Geometry(points, radius_um, shank, _numbered("adc_groups", adc_groups, n_channels)),
        list(wells or ()),
    )


def _divided(wells: Wells, n_channels: int) -> list[list[int]]:
    if not isinstance(wells, Mapping) or not wells:
        raise ValueError(f"wells must give the channels of each well by its name, not {wells!r:.60}")
    owners: dict[int, str] = {}
    divided = [sorted(set(channel_list(f"well {name}", own, n_channels))) for name, own in wells.items()]
    for name, channels in zip(wells, divided, strict=True):
        for channel in channels:
            if owners.setdefault(channel, name) != name:
                raise ValueError(
                    f"channel {channel} is in the wells {owners[channel]} and {name}; choose one"
                )
    return divided


def check_groups(trains: list[list[int]], wells: Wells) -> None:
    owners = {channel: name for name, own in wells.items() for channel in own}
    for group in trains:
        if len(names := dict.fromkeys(owners[channel] for channel in group if channel in owners)) > 1:
            raise ValueError(
                f"groups has {group!s:.60}, which lies in the wells {', '.join(names):.60}; split it"
            )


def _numbered(name: str, labels: Sequence[int] | None, n_channels: int) -> NDArray[np.intp]:
    """Each channel's label, renumbered from 0."""
    if labels is None:
        return np.zeros(n_channels, np.intp)
    if not isinstance(labels, Sized) or len(labels) != n_channels:
        raise ValueError(f"{name} must hold a whole number for each of the {n_channels} channels")
    checked = [check.integer(f"each of {name}", label, -(2**31), 2**31) for label in labels]
    return np.unique(checked, return_inverse=True)[1]


def _listed(groups: Sequence[Sequence[int]], n_channels: int) -> list[list[int]]:
    if not isinstance(groups, Iterable):
        raise ValueError(f"groups must be a list of lists of channels, not {groups!r}")
    trains = [channel_list("each of groups", group, n_channels) for group in groups]
    if not all(trains):
        raise ValueError("groups holds an empty group; remove it")
    seen: set[int] = set()
    for channel in chain.from_iterable(trains):
        if channel in seen:
            raise ValueError(f"channel {channel} is in groups twice; a channel belongs to one group")
        seen.add(channel)
    return trains + [[channel] for channel in range(n_channels) if channel not in seen]


def _points(positions_um: Sequence[Sequence[float]], n_channels: int) -> NDArray[np.float64]:
    problem = f"positions_um must hold 1 to 3 finite coordinates for each of the {n_channels} channels"
    try:
        points = np.array(positions_um, np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError(problem) from None
    if points.shape not in [(n_channels, d) for d in (1, 2, 3)] or not np.isfinite(points).all():
        raise ValueError(problem)
    return points


def _shank_offsets(
    x_um: NDArray[np.float64], shanks: NDArray[np.intp], radius_um: float
) -> NDArray[np.float64]:
    """Some files give each shank's positions from its own tip, so the shanks are moved apart."""
    rank = np.unique(shanks, return_inverse=True)[1]
    return np.asarray(rank * (np.ptp(x_um) + SHANKS_APART_UM + 4 * radius_um))


def _within(
    points: NDArray[np.float64], radius_um: float, used: list[int]
) -> Iterator[tuple[int, list[int]]]:
    """Excluded channels have no neighbours, since those that a rig does not send have no true position."""
    from scipy.spatial import KDTree  # Slow to import, and only probes need it.

    tree = KDTree(points[used])
    if tree.count_neighbors(tree, radius_um) > MAX_NEIGHBOURS * len(used):
        raise ValueError(f"radius_um = {radius_um:g} spans over {MAX_NEIGHBOURS} channels; make it smaller")
    for channel, close in zip(
        used, tree.query_ball_point(points[used], radius_um, return_sorted=True), strict=True
    ):
        yield channel, [used[i] for i in close]


def _gathered(near: list[list[int]], excluded: set[int]) -> list[list[int]]:
    """Each free channel in turn takes the free ones near it. Chaining would make a whole shank one train."""
    taken = set(excluded)
    trains = []
    for channel, close in enumerate(near):
        if channel not in taken:
            trains.append([c for c in close if c not in taken])
            taken.update(close)
    return trains


def reference_groups(reference: int, trains: Arrangement) -> list[list[int]]:
    """For the regression each shank of a well, and within it each ADC group. Otherwise each well is one."""
    if reference == Referencing.NONE:
        return []
    least, geometry = MIN_SHANK if reference == Referencing.REGRESSION else 3, trains.geometry
    wells = [np.array(own, np.intp)[trains.groups.train[own] >= 0] for own in trains.groups.wells.unpack()]
    if small := [index for index, used in enumerate(wells) if 0 < len(used) < least]:
        names, first = trains.well_names, small[0]
        where = f", and well {names[first]} has {len(wells[first])}" if names else ""
        raise ValueError(f'this reference needs at least {least} channels{where}; set reference = "none"')
    if reference != Referencing.REGRESSION:
        return [used.tolist() for used in wells if len(used)]
    return [
        part.tolist()
        for used in wells
        if len(used)
        for shank in _split(used, geometry.shanks, MIN_SHANK)
        for part in _split(shank, geometry.adc_groups, MIN_ADC_GROUP)
    ]


def _split(channels: NDArray[np.intp], labels: NDArray[np.intp], least: int) -> list[NDArray[np.intp]]:
    """Parts that are too small are pooled. If the pool is still too small, it joins the smallest part."""
    parts = sorted((channels[labels[channels] == label] for label in np.unique(labels[channels])), key=len)
    n_pooled = sum(len(part) < least for part in parts)
    if sum(map(len, parts[:n_pooled])) < least:
        n_pooled += 1
    return [np.sort(np.concatenate(parts[:n_pooled])), *parts[n_pooled:]]
