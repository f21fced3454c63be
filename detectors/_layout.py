"""Which channels make which train, and which of them compete for a spike."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import _checks as check

MAX_CHANNELS = 16_384
MAX_NEIGHBOURS = 256


class Lists(NamedTuple):
    """List `i` is `items[start[i]:start[i + 1]]`."""

    start: NDArray[np.int64]
    items: NDArray[np.int32]

    @classmethod
    def pack(cls, lists: Sequence[Sequence[int]]) -> "Lists":
        start = np.cumsum([0, *map(len, lists)], dtype=np.int64)
        return cls(start, np.fromiter(chain.from_iterable(lists), np.int32))


class Layout(NamedTuple):
    train: NDArray[np.int32]
    """Each channel's train; -1 if it is excluded."""
    members: Lists
    """Each train's channels."""
    neighbours: Lists
    """For each channel, the channels of other trains that are within the radius."""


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
) -> tuple[list[list[int]], Layout]:
    """The trains' channels (the groups in their order, then every other channel), and the same as arrays."""
    n_channels = check.integer("n_channels", n_channels, 1, MAX_CHANNELS)
    excluded = set(channel_list("exclude", exclude, n_channels))
    if len(excluded) == n_channels:
        raise ValueError("exclude lists every channel; leave at least one in")
    near: list[list[int]] = [[]] * n_channels
    if positions_um is None:
        trains = _listed(() if groups is None else groups, n_channels)
    elif groups is None:
        near = _within(positions_um, check.positive("radius_um", radius_um), n_channels)
        trains = _gathered(near, excluded)
    else:
        raise ValueError("give groups or positions_um, not both")
    trains = [kept for group in trains if (kept := [c for c in group if c not in excluded])]
    train = [-1] * n_channels
    for index, group in enumerate(trains):
        for channel in group:
            train[channel] = index
    others = [[c for c in close if train[c] not in (-1, own)] for own, close in zip(train, near, strict=True)]
    return trains, Layout(np.array(train, np.int32), Lists.pack(trains), Lists.pack(others))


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


def _within(positions_um: Sequence[Sequence[float]], radius_um: float, n_channels: int) -> list[list[int]]:
    from scipy.spatial import KDTree  # Slow to import, and only probes need it.

    problem = f"positions_um must hold 1 to 3 finite coordinates for each of the {n_channels} channels"
    try:
        points = np.array(positions_um, np.float64)
    except (TypeError, ValueError):
        raise ValueError(problem) from None
    if points.shape not in [(n_channels, d) for d in (1, 2, 3)] or not np.isfinite(points).all():
        raise ValueError(problem)
    tree = KDTree(points)
    if tree.count_neighbors(tree, radius_um) > MAX_NEIGHBOURS * n_channels:
        raise ValueError(f"radius_um = {radius_um:g} spans over {MAX_NEIGHBOURS} channels; make it smaller")
    return list(tree.query_ball_point(points, radius_um, return_sorted=True))


def _gathered(near: list[list[int]], excluded: set[int]) -> list[list[int]]:
    """Each free channel in turn takes the free ones near it. Chaining would make a whole shank one train."""
    taken = set(excluded)
    trains = []
    for channel, close in enumerate(near):
        if channel not in taken:
            trains.append([c for c in close if c not in taken])
            taken.update(close)
    return trains
