"""NWB: a series of voltage, or the table of sorted units."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._errors import UserError, require
from synchroscope.stream.files._clock import StampedClock
from synchroscope.stream.files._options import FileOptions, choose_epoch, choose_stream
from synchroscope.stream.files._spikes import SpikeFile, from_trains
from synchroscope.stream.files._sweep import Scale, Stretch, Sweep
from synchroscope.stream.files._voltage import VoltageFile

_UNITS = "units"
_SPIKE_BAND_HZ = 5000
_BLOCK_STAMPS = 2**17


def open_nwb(path: Path, options: FileOptions) -> VoltageFile | SpikeFile:
    pynwb = require("pynwb", "nwb", "Reading NWB files")
    io = pynwb.NWBHDF5IO(str(path), "r")
    try:
        opened = _open(pynwb, io.read(), path, options, io.close)
    except BaseException:
        io.close()
        raise
    if isinstance(opened, SpikeFile):
        io.close()
    return opened


def _open(
    pynwb: Any, nwb: Any, path: Path, options: FileOptions, close: Callable[[], None]
) -> VoltageFile | SpikeFile:
    notes: list[str] = []
    kinds = (pynwb.ecephys.ElectricalSeries, pynwb.icephys.CurrentClampSeries)
    found = [
        item
        for item in nwb.objects.values()
        if isinstance(item, kinds) and not isinstance(item, pynwb.ecephys.SpikeEventSeries)
    ]
    streams = {_path(series): series for series in sorted(found, key=_path)}
    fast = [name for name, series in streams.items() if _rate_hz(series) > _SPIKE_BAND_HZ]
    obvious = [name for name in fast if name in nwb.acquisition] or fast
    if nwb.units is not None and "spike_times" in nwb.units.colnames:
        streams[_UNITS] = nwb.units
        obvious.append(_UNITS)
    name = list(streams)[choose_stream(list(streams), obvious, options.stream, notes)]
    if name == _UNITS:
        return _units(nwb.units, options, notes)
    series = streams[name]
    if series.data.ndim > 2:
        raise UserError(f"{name} has the shape {series.data.shape}; give a series of samples by channels")
    n_samples, n_channels = (*series.data.shape, 1)[:2]
    electrodes = getattr(series, "electrodes", None)
    if electrodes is not None and n_samples == len(electrodes) != n_channels:
        raise UserError(f"{name} is stored as channels by samples; NWB requires time as the first axis")
    rate_hz = _rate_hz(series)
    if series.timestamps is None:
        stretches = [Stretch(round(series.starting_time * rate_hz), n_samples)]
    else:
        stretches = StampedClock(_stamps(series.timestamps, rate_hz, n_samples), 1, tolerance=0.6).stretches
    per_channel = getattr(series, "channel_conversion", None)
    gain_uv = 1e6 * float(series.conversion) * (1.0 if per_channel is None else np.array(per_channel, float))
    scale = Scale(series.data.dtype, gain_uv, 1e6 * float(series.offset))
    sweep = Sweep(
        lambda start, stop: series.data[start:stop].reshape(-1, n_channels),
        stretches,
        rate_hz,
        n_channels,
        scale,
    )
    names = None
    if electrodes is not None and len(electrodes) == n_channels:
        names = [str(name) for name in electrodes.table.id[:][electrodes.data[:]]]
    return VoltageFile(str(path), [sweep], names, notes, close)


def _path(item: Any) -> str:
    return str(item.name) if item.parent.parent is None else f"{_path(item.parent)}/{item.name}"


def _rate_hz(series: Any) -> float:
    if series.timestamps is None:
        return float(series.rate)
    steps = np.diff(series.timestamps[:_BLOCK_STAMPS])
    if not len(steps) or not (usual := np.median(steps)) > 0:
        return 0.0
    return float(f"{1 / steps[abs(steps - usual) < usual / 2].mean():.9g}")


def _stamps(
    timestamps: Any, rate_hz: float, n_samples: int
) -> Iterator[tuple[NDArray[np.float64], NDArray[Any]]]:
    for start in range(0, min(n_samples, len(timestamps)), _BLOCK_STAMPS):
        block = timestamps[start : min(n_samples, start + _BLOCK_STAMPS)].astype(np.float64)
        yield block * rate_hz, np.ones(len(block), int)


def _units(units: Any, options: FileOptions, notes: list[str]) -> SpikeFile:
    rows = list(range(len(units)))
    if "epoch" in units.colnames and rows:
        of_row = [str(epoch) for epoch in units["epoch"][:]]
        epochs = list(dict.fromkeys(of_row))
        epoch = epochs[choose_epoch(epochs, options.epoch)]
        rows = [row for row in rows if of_row[row] == epoch]
    names = (units["unit_name"] if "unit_name" in units.colnames else units.id)[:]
    edges = None
    if "obs_intervals" in units.colnames:
        observed = {tuple(np.ravel(units["obs_intervals"][row]).tolist()) for row in rows}
        if len(observed) == 1 and len(times := observed.pop()) == 2:
            edges = (times[0], times[1])
        else:
            notes.append("its units were not all observed throughout, and the time between counts as silence")
    trains = [units["spike_times"][row] for row in rows]
    if edges and any(len(train) and (min(train) < edges[0] or max(train) > edges[1]) for train in trains):
        notes.append("spikes lie outside its observation interval, which is therefore ignored")
        edges = None
    return from_trains(trains, [str(names[row]) for row in rows], 1.0, notes, edges)
