"""NumPy's files."""

from pathlib import Path
from typing import Any

import numpy as np

from synchroscope.stream._core.errors import UserError
from synchroscope.stream.files._formats.flat import open_npy
from synchroscope.stream.files._formats.matlab import of_variables
from synchroscope.stream.files._formats.spikeinterface import of_npz
from synchroscope.stream.files._options import FileOptions
from synchroscope.stream.files._spikes.matrix import of_array
from synchroscope.stream.files._spikes.train_table import TrainTable
from synchroscope.stream.files._voltage.file import VoltageFile


def open_array(path: Path, options: FileOptions) -> VoltageFile | TrainTable:
    """Voltage, unless it is a table of records or a flag says that it holds spikes."""
    with path.open("rb") as file:
        is_table = b"'descr': [" in file.read(64)
    if is_table or options.time_unit or options.bin_width_s or options.layout or options.time_column:
        return of_array(_plain(lambda: np.load(path)), "the array", 0, options, [])
    return open_npy(path, options)


def open_npz(path: Path, options: FileOptions) -> TrainTable:
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise UserError("it does not start as an .npz file does; check that it is the right file")
        file.seek(0)
        arrays = _plain(lambda: dict(np.load(file)))
    if "spike_indexes_seg0" in arrays:
        return of_npz(arrays)
    return of_variables(arrays, 0, options)


def _plain(load: Any) -> Any:
    try:
        return load()
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise UserError(
            "it holds pickled objects, which are never loaded; save plain arrays of numbers"
        ) from None
