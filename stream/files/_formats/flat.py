"""Flat binary and .npy arrays."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.limits import MAX_CHANNELS
from synchroscope.stream.files._guard import optional
from synchroscope.stream.files._options import FileOptions
from synchroscope.stream.files._probe import POSITIONS, phy_probe
from synchroscope.stream.files._voltage.file import VoltageFile
from synchroscope.stream.files._voltage.rows import Rows, npy_header, whole_npy
from synchroscope.stream.files._voltage.sidecar import Sidecar, sidecar_of
from synchroscope.stream.files._voltage.sweep import NO_GAIN, Read, Scale, Stretch, Sweep, refuse_spikes

_DTYPES = ("int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64")


def open_flat(path: Path, options: FileOptions) -> VoltageFile:
    sidecar = sidecar_of(path)
    rate_hz = options.sample_rate_hz or sidecar.sample_rate_hz
    n_channels = options.n_channels or sidecar.n_channels
    if not rate_hz or not n_channels:
        flags = " and ".join(
            flag for flag, known in (("--sample-rate", rate_hz), ("--channels", n_channels)) if not known
        )
        raise UserError(f"flat binary does not describe itself; give {flags}, and --dtype unless it is int16")
    if sidecar.time_axis or sidecar.offset_bytes < 0 or n_channels < 0:
        raise UserError(f"{sidecar.name} describes no sample-major file; save it as samples by channels")
    dtype = _dtype(options.dtype or sidecar.dtype or "int16")
    notes = (
        [] if options.dtype or sidecar.dtype else ["samples are taken as int16; --dtype sets another type"]
    )
    rows = Rows(path, dtype, n_channels, sidecar.offset_bytes)
    if rows.spare_bytes:
        raise UserError(
            f"its size is no whole number of samples of {n_channels} {dtype.name} channels "
            f"({rows.spare_bytes} bytes over); it is truncated, or --channels or --dtype is wrong"
        )
    return _file(path, rows, (rows.n_rows, n_channels), dtype, rate_hz, options, sidecar, notes)


def open_npy(path: Path, options: FileOptions) -> VoltageFile:
    shape, column_major, dtype, offset = npy_header(path)
    if len(shape) not in (1, 2) or 0 in shape:
        raise UserError(f"its array has the shape {shape}; give one of samples by channels")
    values = whole_npy(path)
    sidecar = sidecar_of(path)
    rate_hz = options.sample_rate_hz or sidecar.sample_rate_hz
    if not rate_hz:
        raise UserError(
            "an .npy array does not say what it holds; give --sample-rate for voltage, "
            "--time-unit for spike times, or --bin-width for a raster"
        )
    n_rows, n_columns = (*shape, 1)[:2]
    n_channels = options.n_channels or min(n_rows, n_columns)
    if n_channels not in (n_rows, n_columns) or n_channels > MAX_CHANNELS:
        raise UserError(f"its array has the shape {shape}, which does not fit --channels {n_channels}")
    transposed = n_channels != n_columns
    n_samples = n_columns if transposed else n_rows
    notes = []
    if transposed and not options.n_channels:
        notes.append(f"its {n_rows} rows are taken as channels; --channels {n_columns} takes the columns")

    def by_channel(start: int, stop: int) -> NDArray[Any]:
        return np.hstack([values(c * n_samples + start, c * n_samples + stop) for c in range(n_channels)])

    read = Rows(path, dtype, n_channels, offset) if transposed == column_major else by_channel
    if not (options.uv_per_unit or sidecar.uv_per_unit):
        refuse_spikes(read, n_samples)
    return _file(path, read, (n_samples, n_channels), dtype, rate_hz, options, sidecar, notes)


def _file(
    path: Path,
    read: Read,
    shape: tuple[int, int],
    dtype: np.dtype[Any],
    rate_hz: float,
    options: FileOptions,
    sidecar: Sidecar,
    notes: list[str],
) -> VoltageFile:
    gain_uv = options.uv_per_unit or sidecar.uv_per_unit
    if isinstance(gain_uv, list) and len(gain_uv) != shape[1]:
        raise UserError(
            f"{sidecar.name} has {len(gain_uv)} gains for {shape[1]} channels; give --uv-per-unit"
        )
    if sidecar.name:
        notes.append(f"read as {shape[1]} {dtype.name} channels at {rate_hz:g} Hz, using {sidecar.name}")
    if not gain_uv:
        notes.append(NO_GAIN)
    sweep = Sweep(read, [Stretch(0, shape[0])], float(rate_hz), shape[1], Scale(dtype, gain_uv or 1.0))
    probe = None
    # A sorter's map fits only the file that it sorted.
    if path.with_name(POSITIONS).is_file() and sidecar.name == "params.py":
        with optional("the positions", notes):
            probe = phy_probe(path.parent, shape[1])
    return VoltageFile(str(path), [sweep], None, notes, probe=probe)


def _dtype(name: str) -> np.dtype[Any]:
    try:
        dtype = np.dtype(name.strip().lower())
    except (TypeError, ValueError, SyntaxError):
        dtype = None
    if dtype is None or dtype.name not in _DTYPES:
        raise UserError(f"the sample type {name!r} is unknown; give --dtype one of {', '.join(_DTYPES)}")
    return dtype
