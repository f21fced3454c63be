"""The trains' names beside the raster and the pair matrices. What tells long ones apart stays."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise, zip_longest
from string import digits

import numpy as np

from synchroscope.dashboard._data.epoch import AxisEpoch
from synchroscope.dashboard._data.pixel_columns import Columns

_MAX_STRIPED_TRAINS = 64
_MAX_TICKS = 64
_ROOM_PX = 52  # A wider name would push its plot out of line with those below it.
# At a size of 10 px, in the widest common font.
_WIDTHS_PX = dict.fromkeys(".,:;-/·fijlrtI ", 4.0) | dict.fromkeys("+%@MWmw…", 10.0) | {"_": 5.0}
_PARTS = re.compile(r"[^\W\d_]+\d*|\d+")


def train_sources(epoch: AxisEpoch, trains: list[int], raster_px: int) -> dict[str, Columns]:
    """The names of the raster's rows, and the blank stripes that set few rows apart."""
    n, labels, short = len(trains), epoch.labels, short_names(epoch.labels)
    borders = np.arange(n + 1 if n <= min(_MAX_STRIPED_TRAINS, raster_px // 10) else 0) - 0.5
    return {
        "trains": {
            "name": [epoch.label(train) for train in trains],
            "short": [short[train] if train < len(labels) else str(train) for train in trains],
        },
        "stripes": {"y0": borders - 0.12, "y1": borders + 0.12},
    }


def train_ticks(epoch: AxisEpoch, trains: list[int]) -> Columns:
    """More than may fit. The axis leaves out those that would overlap."""
    stride = next(s for s in (1, 2, 5, 10, 20, 50, 100, 1000) if len(trains) <= s * _MAX_TICKS)
    rows, short = range(0, len(trains), stride), short_names(epoch.labels)
    return {"at": list(rows), "text": [short[trains[row]] for row in rows]}


@lru_cache(maxsize=16)
def short_names(names: tuple[str, ...]) -> list[str]:
    """The fullest form that fits and keeps them distinct. Names that fit as they are stay whole."""
    long = sorted({name for name in names if not _fits(name)})
    whole = set(names).difference(long)
    short: list[str] = []
    for short in _forms(long, sorted(set(names))) if long else ():
        if all(map(_fits, short)) and len(whole.union(short)) == len(whole) + len(long):
            break
    form = {name: _cut(own) for name, own in zip(long, short, strict=True)}
    return [form.get(name, name) for name in names]


def _forms(long: list[str], names: list[str]) -> Iterator[list[str]]:
    """Ever shorter forms of the long ones among the sorted names."""
    parts = [_PARTS.findall(name) for name in long]
    columns = [{*column} for column in zip_longest(*parts)]
    varying = [[i for i in range(len(own)) if len(columns[i]) > 1] for own in parts]
    for places in (varying, _forks(parts)):
        for n in (12, 8, 6, 5, 4, 3, 2, 1, 0):
            yield [
                "·".join(_abbreviated(own[i], n) for i in kept) or f"{name[: max(1, n)]}…"
                for name, own, kept in zip(long, parts, places, strict=True)
            ]
    forks = dict(zip(names, _forks(names), strict=True))
    yield [f"…{name[max(forks[name], default=0) :]}" for name in long]
    yield ["".join(name[i] for i in forks[name]) + "…" for name in long]


def _abbreviated(part: str, n_letters: int) -> str:
    """A number stays whole."""
    word = part.rstrip(digits)
    return word[:n_letters] + part[len(word) :] or word[0]


def _forks(names: Sequence[Sequence[str]]) -> list[list[int]]:
    """For each, the places at which it parts from another that is the same until there."""
    forks = set()
    for a, b in pairwise(sorted(map(tuple, names))):
        forks.add(a[: next((i for i, (x, y) in enumerate(zip_longest(a, b)) if x != y), len(a))])
    depths = sorted({len(fork) for fork in forks})
    return [[i for i in depths if i < len(name) and tuple(name[:i]) in forks] for name in names]


def _fits(name: str) -> bool:
    widths_px = (_WIDTHS_PX.get(c, 10 if c > "\u2e7f" else 7.5 if c.isupper() else 6.4) for c in name[:20])
    return sum(widths_px) <= _ROOM_PX


def _cut(name: str) -> str:
    """The end of it, where numbers usually differ."""
    return next(own for own in (name, *(f"…{name[-n:]}" for n in range(10, 0, -1))) if _fits(own))
