"""NWB: a series of voltage, or the table of sorted units."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope._intervals import ALWAYS
from synchroscope.stream._core.errors import UserError, require
from synchroscope.stream.files._formats.nwb_units import of_units, valid_times
from synchroscope.stream.files._guard import optional
from synchroscope.stream.files._options import FileOptions, choose_stream
from synchroscope.stream.files._probe.nwb import nwb_probe
from synchroscope.stream.files._spikes.train_table import TrainTable
from synchroscope.stream.files._voltage.clock import rate_of, stamped_stretches, within
from synchroscope.stream.files._voltage.file import VoltageFile
from synchroscope.stream.files._voltage.sweep import SPIKE_BAND_HZ, Scale, Stretch, Sweep


def open_nwb(path: Path, options: FileOptions) -> VoltageFile | TrainTable:
    pynwb = require("pynwb", "nwb", "Reading NWB files")
    io = pynwb.NWBHDF5IO(str(path), "r")
    try:
        opened = _open(pynwb, io.read(), path, options, io.close)
    except BaseException:
        io.close()
        raise
    if isinstance(opened, TrainTable):
        io.close()
    return opened


def _open(
    pynwb: Any, nwb: Any, path: Path, options: FileOptions, close: Callable[[], None]
) -> VoltageFile | TrainTable:
    notes: list[str] = []
    kinds = (pynwb.ecephys.ElectricalSeries, pynwb.icephys.CurrentClampSeries)
    found = [
        item
        for item in nwb.objects.values()
        if isinstance(item, kinds) and not isinstance(item, pynwb.ecephys.SpikeEventSeries)
    ]
    streams = {_path(series): series for series in sorted(found, key=_path)}
    fast = [name for name, series in streams.items() if _rate_hz(series) > SPIKE_BAND_HZ]
    obvious = [name for name in fast if name in nwb.acquisition] or fast
    tables = [
        t for t in nwb.objects.values() if isinstance(t, pynwb.misc.Units) and "spike_times" in t.colnames
    ]
    units = {_path(table): table for table in sorted(tables, key=_path)}
    streams |= units
    obvious += ["units"] if "units" in units else list(units)
    name = list(streams)[choose_stream(list(streams), obvious, options.stream, notes)]
    if name in units:
        return of_units(nwb, units[name], name, notes)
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
        stretches = stamped_stretches(series.timestamps, rate_hz, n_samples)
    if (valid := valid_times(nwb)) != ALWAYS:
        notes.append("the times that it marks as invalid are left out")
        stretches = [stretch for span in valid for stretch in within(stretches, rate_hz, *span)]
    scale = Scale(series.data.dtype, _gain_uv(series, notes), 1e6 * float(series.offset))
    sweep = Sweep(
        lambda start, stop: series.data[start:stop].reshape(-1, n_channels),
        stretches,
        rate_hz,
        n_channels,
        scale,
    )
    names = probe = None
    if electrodes is not None and len(electrodes) == n_channels:
        names = [str(name) for name in electrodes.table.id[:][electrodes.data[:]]]
        with optional("the positions", notes):
            probe = nwb_probe(electrodes.table, electrodes.data[:])
    return VoltageFile(str(path), [sweep], names, notes, close, probe)


def _path(item: Any) -> str:
    return str(item.name) if item.parent.parent is None else f"{_path(item.parent)}/{item.name}"


def _rate_hz(series: Any) -> float:
    return float(series.rate) if series.timestamps is None else rate_of(series.timestamps)


def _gain_uv(series: Any, notes: list[str]) -> NDArray[np.float64]:
    per_channel, common = getattr(series, "channel_conversion", None), float(series.conversion)
    gains = np.ones(1) if per_channel is None else np.array(per_channel, float)
    # Open Ephys writes its gain into both, and no rig has steps as small as their product.
    if common < 1e-3 and np.isclose(gains, common, rtol=1e-3, atol=0).any():
        notes.append("its gain stands in both conversion and channel_conversion, and is applied once")
        common = 1.0
    return np.asarray(1e6 * common * gains)
