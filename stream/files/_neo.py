"""Formats whose neo reader already reads in pieces."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from synchroscope.stream.files._sweep import Scale, Stretch, Sweep, uv_per


def scale_of(channels: Any, notes: list[str]) -> Scale:
    """Of rows of neo's `signal_channels`."""
    units = [str(unit) for unit in channels["units"]]
    if other := sorted({unit for unit in units if uv_per(unit) is None}):
        notes.append(f"amplitudes are in {', '.join(filter(None, other)) or 'unknown units'}, not microvolts")
    factors = np.array([uv_per(unit) or 1.0 for unit in units])
    return Scale(np.dtype(channels["dtype"][0]), channels["gain"] * factors, channels["offset"] * factors)


def sweeps_of(reader: Any, columns: Sequence[int], notes: list[str]) -> list[Sweep]:
    """One for each segment of a reader with a single stream."""
    scale = scale_of(reader.header["signal_channels"][list(columns)], notes)
    rate_hz = float(reader.get_signal_sampling_rate(0))
    sweeps = []
    for segment in range(reader.segment_count(0)):
        first_sample = round(reader.get_signal_t_start(0, segment, 0) * rate_hz)
        stretch = Stretch(first_sample, int(reader.get_signal_size(0, segment, 0)))
        read = partial(
            reader.get_analogsignal_chunk, 0, segment, stream_index=0, channel_indexes=list(columns)
        )
        sweeps.append(Sweep(read, [stretch], rate_hz, len(columns), scale))
    return sweeps
