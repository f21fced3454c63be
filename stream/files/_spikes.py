"""Spike times from any format, tidied into one form."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike, NDArray

from synchroscope.stream._errors import UserError
from synchroscope.stream._lists import listed
from synchroscope.stream._wire import MAX_TRAINS
from synchroscope.stream.files._options import FileOptions, natural

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6}


class SpikeFile(Struct, frozen=True, eq=False):
    """Spikes in time order. `train` indexes `labels`, the file's own names for its units.

    `start_s` and `end_s` are None unless the file states them. `notes` says what was tidied or assumed.
    `channels` lists each train's channels, for a recorded run.
    """

    time_s: NDArray[np.float64]
    train: NDArray[np.int32]
    labels: list[str]
    start_s: float | None
    end_s: float | None
    notes: list[str]
    channels: list[list[int]] | None = None

    @property
    def n_trains(self) -> int:
        return len(self.labels)


def ticks_per_second(options: FileOptions, stated_unit: str | None, notes: list[str]) -> float:
    unit = options.time_unit or stated_unit
    if unit is None and options.sample_rate_hz:
        raise UserError("--rate applies to times in samples; add --time-unit samples, or leave --rate out")
    if unit is None:
        notes.append("times are taken as seconds; --time-unit sets another unit")
    if unit != "samples":
        if options.sample_rate_hz:
            notes.append(f"--rate has no effect on times in {unit}; --time-unit samples overrides that unit")
        return _PER_SECOND[unit or "s"]
    if options.sample_rate_hz is None:
        raise UserError("its times are sample numbers, and it states no sample rate; give --rate")
    return options.sample_rate_hz


def from_trains(
    trains: Sequence[ArrayLike],
    labels: Sequence[str] | None,
    per_second: float,
    notes: list[str],
    edges: tuple[float, float] | None = None,
) -> SpikeFile:
    arrays = [np.asarray(train, np.float64).ravel() for train in trains]
    train = np.repeat(np.arange(len(arrays)), [len(array) for array in arrays])
    labels = [str(label) for label in labels or range(len(arrays))]
    edges_s = edges and (edges[0] / per_second, edges[1] / per_second)
    return tidy(np.concatenate([np.empty(0), *arrays]) / per_second, train, labels, notes, edges_s)


def numbered(names: Sequence[str]) -> tuple[list[str], NDArray[np.intp]]:
    """Return the distinct names in natural order (2 before 10), and the place of each name among them."""
    labels = sorted(set(names), key=natural)
    place = {label: index for index, label in enumerate(labels)}
    return labels, np.array([place[name] for name in names], np.intp)


def tidy(
    time_s: NDArray[np.float64],
    train: NDArray[np.integer],
    labels: list[str],
    notes: list[str],
    edges_s: tuple[float, float] | None = None,
) -> SpikeFile:
    """Sort, and drop repeats within a train, with a note of each."""
    if not labels or (not len(time_s) and edges_s is None):
        raise UserError("it holds no spikes")
    if len(labels) > MAX_TRAINS:
        raise UserError(f"it has {len(labels)} trains, and the limit is {MAX_TRAINS}; check its layout")
    if len(bad := np.flatnonzero(~np.isfinite(time_s))):
        raise UserError(f"train {labels[train[bad[0]]]} has the time {time_s[bad[0]]}; remove or correct it")
    if edges_s and len(outside := np.flatnonzero((time_s < edges_s[0]) | (time_s > edges_s[1]))):
        raise UserError(
            f"train {labels[train[outside[0]]]} has a spike at {time_s[outside[0]]} s, outside the stated "
            f"edges {edges_s[0]} s and {edges_s[1]} s; correct the edges"
        )
    order = np.argsort(train.astype(np.int16), kind="stable")  # numpy sorts 16-bit keys in linear time.
    time_s, train = time_s[order], train[order].astype(np.int32)
    backwards = (time_s[1:] < time_s[:-1]) & (train[1:] == train[:-1])
    if backwards.any():
        notes.append(f"sorted the times of {_trains(train[1:][backwards], labels)}")
    order = np.argsort(time_s, kind="stable")
    time_s, train = time_s[order], train[order]
    repeats = np.flatnonzero((time_s[1:] == time_s[:-1]) & (train[1:] == train[:-1]))
    if len(repeats):
        count = "1 repeated spike" if len(repeats) == 1 else f"{len(repeats)} repeated spikes"
        notes.append(f"left out {count} of {_trains(train[repeats], labels)}")
        time_s, train = np.delete(time_s, repeats), np.delete(train, repeats)
    if len(empty := np.flatnonzero(np.bincount(train, minlength=len(labels)) == 0)):
        notes.append(f"kept {_trains(empty, labels)}, with no spikes")
    start_s, end_s = edges_s or (None, None)
    return SpikeFile(time_s, train, labels, start_s, end_s, notes)


def _trains(indices: NDArray[np.integer], labels: list[str]) -> str:
    names = [labels[index] for index in np.unique(indices)]
    return f"train{'s' * (len(names) > 1)} {listed(names)}"
