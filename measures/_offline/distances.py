"""The ISI-distance and the SPIKE-distance of whole recordings."""

import math
from typing import Any, cast

from synchroscope.measures._checks import Floats
from synchroscope.measures._groups import Between
from synchroscope.measures._merged_trains import MergedTrains, TimeScale, Trains, merge
from synchroscope.measures._offline import runs
from synchroscope.measures._offline.runs import Events, Window, instants_of, windows_of
from synchroscope.measures._rows import Segments


def isi_distance(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_silence_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    between: Between | None = None,
    window_s: Window = None,
    events_s: Events = None,
) -> float:
    """The ISI-distance of two trains or more; NaN if no two are ever active together.

    `trains` holds arrays of seconds in any order, or neo or PySpike spike trains. The edges default to the
    trains' own; for arrays, to 0 (or the first spike, if that is earlier) and the last spike. The limit,
    `mrts_s` and `between` are as for `IsiDistance`, and `mrts_s` may also be "auto".

    `window_s=(a, b)`, or a list of such windows, averages over those times only, while the spikes around
    them still count. With `events_s` the window lies around each event. Events with no window give the
    mean of the profile at those instants.
    """
    recording = merge(trains, start_s, end_s)
    return _value(
        "isi_distance",
        recording,
        window_s,
        events_s,
        max_silence_s=max_silence_s,
        mrts_s=mrts_s,
        between=between,
    )


def spike_distance(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_silence_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    rate_independent: bool = False,
    between: Between | None = None,
    window_s: Window = None,
    events_s: Events = None,
) -> float:
    """The SPIKE-distance of two trains or more. See `isi_distance` and `SpikeDistance` for the arguments."""
    recording = merge(trains, start_s, end_s)
    return _value(
        "spike_distance",
        recording,
        window_s,
        events_s,
        max_silence_s=max_silence_s,
        mrts_s=mrts_s,
        rate_independent=rate_independent,
        between=between,
    )


def isi_distance_matrix(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_silence_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    between: Between | None = None,
    window_s: Window = None,
    events_s: Events = None,
) -> Floats:
    """`isi_distance` for each pair of trains, shape (n_trains, n_trains)."""
    recording = merge(trains, start_s, end_s)
    return _matrix(
        "isi_distance",
        recording,
        window_s,
        events_s,
        max_silence_s=max_silence_s,
        mrts_s=mrts_s,
        between=between,
    )


def spike_distance_matrix(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_silence_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    rate_independent: bool = False,
    between: Between | None = None,
    window_s: Window = None,
    events_s: Events = None,
) -> Floats:
    """`spike_distance` for each pair of trains, shape (n_trains, n_trains)."""
    recording = merge(trains, start_s, end_s)
    return _matrix(
        "spike_distance",
        recording,
        window_s,
        events_s,
        max_silence_s=max_silence_s,
        mrts_s=mrts_s,
        rate_independent=rate_independent,
        between=between,
    )


def isi_distance_profile(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_silence_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    between: Between | None = None,
) -> Segments:
    """The multivariate ISI profile. The arguments are as for `isi_distance`."""
    recording = merge(trains, start_s, end_s)
    segments: Segments = runs.profile(
        "isi_distance", recording, max_silence_s=max_silence_s, mrts_s=mrts_s, between=between
    )
    return segments


def spike_distance_profile(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_silence_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    rate_independent: bool = False,
    between: Between | None = None,
) -> Segments:
    """The multivariate SPIKE profile. The arguments are as for `spike_distance`."""
    recording = merge(trains, start_s, end_s)
    segments: Segments = runs.profile(
        "spike_distance",
        recording,
        max_silence_s=max_silence_s,
        mrts_s=mrts_s,
        rate_independent=rate_independent,
        between=between,
    )
    return segments


# Their names in the first release.
isi_matrix, isi_profile = isi_distance_matrix, isi_distance_profile
spike_matrix, spike_profile = spike_distance_matrix, spike_distance_profile


def _value(name: str, recording: MergedTrains, window_s: Window, events_s: Events, **options: Any) -> float:
    if window_s is None and events_s is not None:
        instants_s = instants_of(recording, events_s)
        return runs.mean_at(runs.profile(name, recording, **options), instants_s)
    return runs.mean(name, recording, windows_of(recording, window_s, events_s), **options)


def _matrix(name: str, recording: MergedTrains, window_s: Window, events_s: Events, **options: Any) -> Floats:
    if window_s is None and events_s is not None:
        return runs.matrix_at(name, recording, instants_of(recording, events_s), **options)
    windows_s = windows_of(recording, window_s, events_s)
    return cast(Floats, runs.pair_totals(name, recording, windows_s, **options).matrix())
