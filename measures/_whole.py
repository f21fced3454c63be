"""One-call functions for whole recordings, on the streaming measures."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from ._distances import IsiDistance, SpikeDistance
from ._held import MeasureName, held_measure, mean_between
from ._input import Floats
from ._recording import Recording, in_seconds, merge
from ._segments import Segments
from ._sync import SpikeSync, SyncRows

Trains = Iterable[Any]
Window = tuple[float, float] | None


def isi_profile(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_silence_s: float = math.inf,
) -> Segments:
    """The multivariate ISI profile. Trains and edges are as for `isi_distance`."""
    return _segments(IsiDistance, merge(trains, start_s, end_s), max_silence_s)


def spike_profile(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_silence_s: float = math.inf,
) -> Segments:
    """The multivariate SPIKE profile. Trains and edges are as for `isi_distance`."""
    return _segments(SpikeDistance, merge(trains, start_s, end_s), max_silence_s)


def spike_sync_profile(
    trains: Trains, start_s: float | None = None, end_s: float | None = None, *, max_tau_s: float = math.inf
) -> SyncRows:
    """Each spike's SPIKE-Synchronization, in time order. Trains and edges are as for `isi_distance`."""
    return _rows(merge(trains, start_s, end_s), max_tau_s)


def isi_distance(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_silence_s: float = math.inf,
    window_s: Window = None,
) -> float:
    """The ISI-distance of two trains or more; NaN if no two are ever active together.

    `trains` holds arrays of seconds in any order, or neo or PySpike spike trains. The edges default to the
    trains' own; for arrays, to 0 (or the first spike, if that is earlier) and the last spike.
    `window_s=(a, b)` averages between those times only, while the spikes around them still count.
    """
    recording = merge(trains, start_s, end_s)
    window_s = _bounds(window_s, recording)
    return _segments(IsiDistance, recording, max_silence_s).mean(*window_s)


def spike_distance(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_silence_s: float = math.inf,
    window_s: Window = None,
) -> float:
    """The SPIKE-distance of two trains or more. The arguments are as for `isi_distance`."""
    recording = merge(trains, start_s, end_s)
    window_s = _bounds(window_s, recording)
    return _segments(SpikeDistance, recording, max_silence_s).mean(*window_s)


def spike_sync(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_tau_s: float = math.inf,
    window_s: Window = None,
) -> float:
    """The SPIKE-Synchronization of two trains or more; 1 without spikes. See `isi_distance` for arguments."""
    recording = merge(trains, start_s, end_s)
    window_s = _bounds(window_s, recording)
    mean = _rows(recording, max_tau_s).mean(*window_s)
    return 1.0 if math.isnan(mean) else mean


def isi_matrix(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_silence_s: float = math.inf,
    window_s: Window = None,
) -> Floats:
    """`isi_distance` for each pair of trains, shape (n_trains, n_trains)."""
    return _matrix("isi_distance", merge(trains, start_s, end_s), window_s, max_silence_s, math.inf)


def spike_matrix(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_silence_s: float = math.inf,
    window_s: Window = None,
) -> Floats:
    """`spike_distance` for each pair of trains, shape (n_trains, n_trains)."""
    return _matrix("spike_distance", merge(trains, start_s, end_s), window_s, max_silence_s, math.inf)


def spike_sync_matrix(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_tau_s: float = math.inf,
    window_s: Window = None,
) -> Floats:
    """`spike_sync` for each pair of trains, shape (n_trains, n_trains)."""
    return _matrix("spike_sync", merge(trains, start_s, end_s), window_s, math.inf, max_tau_s)


def _segments(
    kind: type[IsiDistance | SpikeDistance], recording: Recording, max_silence_s: float
) -> Segments:
    measure = kind(recording.n_trains, recording.start_s, max_silence_s, pairs=False)
    early = measure.update(recording.times_s, recording.trains, recording.end_s)
    return Segments.concatenate([early, measure.finish(recording.end_s)])


def _rows(recording: Recording, max_tau_s: float) -> SyncRows:
    measure = SpikeSync(recording.n_trains, recording.start_s, max_tau_s, pairs=False)
    early = measure.update(recording.times_s, recording.trains, recording.end_s)
    rows = SyncRows.concatenate([early, measure.finish(recording.end_s)])
    order = np.lexsort((rows.train, rows.time_s))
    return SyncRows(rows.time_s[order], rows.train[order], rows.value[order])


def _matrix(
    name: MeasureName, recording: Recording, window_s: Window, max_silence_s: float, max_tau_s: float
) -> Floats:
    from_s, to_s = _bounds(window_s, recording)
    measure = held_measure(name, recording.n_trains, recording.start_s, max_silence_s, max_tau_s)
    measure._hold_at(from_s)
    measure.update(recording.times_s, recording.trains, recording.end_s)
    measure.finish(recording.end_s)
    before = measure._pair_totals()
    measure._hold_at(to_s)
    return mean_between(before, measure._pair_totals(), 1.0 if name == "spike_sync" else math.nan)


def _bounds(window_s: Window, recording: Recording) -> tuple[float, float]:
    """The window as a half-open range. One that reaches the end takes in the spikes right on it."""
    if window_s is None:
        return recording.start_s, math.inf
    times_s = [in_seconds(time) for time in window_s] if np.iterable(window_s) else []
    is_pair = len(times_s) == 2 and all(isinstance(time_s, Real) for time_s in times_s)
    from_s, to_s = map(float, times_s) if is_pair else (math.nan, math.nan)
    if not max(from_s, recording.start_s) < min(to_s, recording.end_s):
        raise ValueError(
            f"window_s is {window_s}; give (start, end) in seconds, in that order, "
            f"overlapping the recording from {recording.start_s} to {recording.end_s} s"
        )
    return from_s, math.inf if to_s >= recording.end_s else to_s
