"""What was learned, and its file."""

import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._layout import Layout

FORMAT = "synchroscope-sorter"
VERSION = 1
N_AXES = 32
"""Spikes are compared along this many axes; a group with fewer has zeros for the rest."""


class Tables(NamedTuple):
    """The arrays of one group, or of several laid end to end. Distances are in whitened space."""

    unit_counts: NDArray[np.int64]
    """`(groups,)`"""
    mixing: NDArray[np.float32]
    """`(wires, widest group)`: weights that take the noise shared by a group's wires out of each."""
    basis: NDArray[np.float32]
    """`(wires, samples, axes)`, orthonormal within a group."""
    scale: NDArray[np.float32]
    """`(groups, axes)`: one over the noise along each axis."""
    rest_scale: NDArray[np.float32]
    """`(groups,)`: the same for whatever lies outside the axes."""
    templates: NDArray[np.float32]
    """`(units, axes)`"""
    spread: NDArray[np.float32]
    """`(units,)`: the median distance of a unit's spikes from its template."""
    planes: NDArray[np.float32]
    """`(pairs, axes + 1)`: SVM weights and bias for each pair of a group's units; empty without an SVM."""

    @classmethod
    def unsorted(cls, layout: Layout, groups: Sequence[Sequence[int]]) -> "Tables":
        """For some or all of the layout's groups."""
        floats = (np.zeros(shape, np.float32) for shape in _shapes(layout, groups, 0, 0))
        return cls(np.zeros(len(groups), np.int64), *floats)


@dataclass(frozen=True, eq=False, repr=False)
class SorterModel:
    """The units of every group. Get one from a `Trainer`, from `learn` or from `SorterModel.load`."""

    _layout: Layout
    _tables: Tables
    _outlier_factor: float
    _drift_spikes: int
    notes: list[str]
    """Why each group without units has none."""

    @property
    def n_units(self) -> int:
        """Units found, not counting the groups left unsorted."""
        return len(self._tables.templates)

    def __repr__(self) -> str:
        return f"<SorterModel: {self.n_units} units on {len(self._layout.groups)} groups>"

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an npz archive to exactly `path`. An existing file is refused unless `overwrite`."""
        path = Path(path)
        # A failed write must neither damage the old model nor leave half a new one.
        target = path.with_name(f"{path.name}.{os.urandom(4).hex()}.part") if overwrite else path
        try:
            file = target.open("xb")
            try:
                with file:
                    write_model(self, file)
                if overwrite:
                    target.replace(path)
            except BaseException:
                target.unlink()
                raise
        except FileExistsError:
            raise ValueError(f"{path} exists; choose another name or remove it") from None
        except OSError as error:
            raise ValueError(f"{path} cannot be written: {error.strerror}; choose another place") from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "SorterModel":
        """Read a file written by `save`. Nothing in it is executed."""
        try:
            with open(path, "rb") as file:
                return read_model(file, str(path))
        except OSError as error:
            raise ValueError(f"{path} cannot be read: {error.strerror}; check the path") from None


def write_model(model: SorterModel, file: IO[bytes]) -> None:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "layout": asdict(model._layout),
        "outlier_factor": float(model._outlier_factor),
        "drift_spikes": int(model._drift_spikes),
        "notes": model.notes,
    }
    np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **model._tables._asdict())


def read_model(file: IO[bytes], name: str) -> SorterModel:
    try:
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            header = json.loads(bytes(archive["header"].data))
            if header["format"] != FORMAT or header["version"] < 1:
                raise ValueError
            if header["version"] <= VERSION:
                return _checked(header, [archive[field] for field in Tables._fields])
    except (
        *(ValueError, TypeError, LookupError, AttributeError, OverflowError, MemoryError),
        *(OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error),
    ):
        raise ValueError(
            f"{name} is not a sorter model, or is damaged; use a file saved by the sorter"
        ) from None
    raise ValueError(
        f"{name} is a version {header['version']} model, newer than {VERSION}; upgrade synchroscope"
    )


def read_layout(fields: dict[str, Any]) -> Layout:
    groups = tuple(tuple(map(int, channels)) for channels in fields["groups"])
    return Layout(
        groups, float(fields["sample_rate_hz"]), int(fields["peak_index"]), int(fields["n_samples"])
    )


def _checked(header: dict[str, Any], arrays: list[NDArray[Any]]) -> SorterModel:
    """The kernel trusts these shapes, so a file that breaks one must never reach it."""
    layout = read_layout(header["layout"])
    counts = arrays[0].astype(np.int64, casting="equiv")
    floats = [array.astype(np.float32, order="C", casting="equiv") for array in arrays[1:]]
    tables = Tables(counts, *floats)
    n_pairs = sum(n * (n - 1) // 2 for n in counts.tolist()) if len(tables.planes) else 0
    shapes = _shapes(layout, layout.groups, sum(counts.tolist()), n_pairs)
    outlier_factor, drift_spikes = float(header["outlier_factor"]), int(header["drift_spikes"])
    if not (
        counts.shape == (len(layout.groups),)
        and counts.min() >= 0
        and [array.shape for array in floats] == shapes
        and all(np.isfinite(array).all() for array in floats)
        and outlier_factor > 1
        and drift_spikes >= 0
    ):
        raise ValueError
    return SorterModel(layout, tables, outlier_factor, drift_spikes, [str(note) for note in header["notes"]])


def _shapes(
    layout: Layout, groups: Sequence[Sequence[int]], n_units: int, n_pairs: int
) -> list[tuple[int, ...]]:
    """Of the tables after `unit_counts`."""
    n_wires, (widest, n_samples) = sum(map(len, groups)), layout.waveform_shape
    spaces = [(n_wires, widest), (n_wires, n_samples, N_AXES), (len(groups), N_AXES), (len(groups),)]
    return [*spaces, (n_units, N_AXES), (n_units,), (n_pairs, N_AXES + 1)]
