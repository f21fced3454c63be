"""Spike times in HDF5 and MATLAB files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from synchroscope.stream._errors import UserError, require
from synchroscope.stream._lists import listed
from synchroscope.stream.files._options import FileOptions, choose_stream
from synchroscope.stream.files._spikes import SpikeFile, from_trains, ticks_per_second

_TIME_FIELDS = ("time", "times", "spike_times", "spiketimes")


def open_hdf5(path: Path, options: FileOptions) -> SpikeFile:
    """The layout of the retinal wave repository: all `spikes` in one array, and `sCount` for each train."""
    h5py = require("h5py", "nwb", "Reading HDF5 files")
    notes: list[str] = []
    with h5py.File(path, "r") as file:
        if not {"spikes", "sCount"} <= file.keys():
            raise UserError(
                f"it holds {listed(list(file)) or 'nothing'}, but not the datasets spikes and sCount; "
                "if it is NWB, name it .nwb"
            )
        times, counts = file["spikes"][:].ravel(), file["sCount"][:].ravel().astype(int)
        names = file["names"][:].ravel() if "names" in file else []
    if counts.sum() != len(times) or (counts < 0).any():
        raise UserError(f"sCount adds up to {counts.sum()}, but there are {len(times)} spikes")
    labels = [name.decode(errors="replace") if isinstance(name, bytes) else str(name) for name in names]
    trains = np.split(times, np.cumsum(counts)[:-1])
    return from_trains(
        trains, labels if len(labels) == len(trains) else None, ticks_per_second(options, "s", notes), notes
    )


def open_matlab(path: Path, options: FileOptions) -> SpikeFile:
    """A cell array of vectors, or cells of structs with a `time` field, nested to any depth."""
    from scipy.io import loadmat

    try:
        variables = loadmat(str(path), squeeze_me=False, struct_as_record=False)
    except NotImplementedError:
        raise UserError("it is in MATLAB's 7.3 format; save it again with -v7") from None
    notes: list[str] = []
    found = {
        name: trains
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype == object and (trains := dict(_trains(value, ())))
    }
    if not found:
        raise UserError("it has no cell array of spike times; save one vector for each train in a cell array")
    obvious = [name for name in found if "spike" in name.lower()]
    trains = list(found.values())[choose_stream(list(found), obvious, options.stream, notes)]
    if any(len(place) > 1 for place in trains):
        # Nested cells are indexed by day, tetrode and so on, and an empty one is a slot without a unit.
        trains = {place: times for place, times in trains.items() if times.size}
        notes.append("each nested cell that has spikes is one train, named by its indices")
    labels = [".".join(map(str, place or (1,))) for place in trains]
    return from_trains(list(trains.values()), labels, ticks_per_second(options, None, notes), notes)


def _trains(value: Any, place: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Any]]:
    if not isinstance(value, np.ndarray):
        for name in getattr(value, "_fieldnames", ()):
            if name.lower() in _TIME_FIELDS:
                yield from _trains(getattr(value, name), place)
                return
    elif value.dtype == object:
        for index, item in enumerate(value.ravel("F"), 1):
            yield from _trains(item, (*place, index) if value.size > 1 else place)
    elif value.dtype.kind in "iuf" and value.size in (0, max(value.shape)):
        yield place, value
