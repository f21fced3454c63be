"""SPIKE-Synchronization, its filter, and leaders, followers and latencies, for whole recordings.

For the arguments see `isi_distance`.
"""

import math
from collections.abc import Sequence

import numpy as np

from synchroscope.measures._checks import Floats, Ints
from synchroscope.measures._groups import Between, Groups
from synchroscope.measures._merged_trains import MergedTrains, TimeScale, Trains, merge, resolved
from synchroscope.measures._offline import runs
from synchroscope.measures._offline.runs import Events, Window, windows_of
from synchroscope.measures._rows import OrderRows, SyncRows
from synchroscope.measures._sync.leaders import OrderTotals
from synchroscope.measures._sync.sync_filter import SyncFilter


def spike_sync(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_tau_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    between: Between | None = None,
    window_s: Window = None,
    events_s: Events = None,
) -> float:
    """The SPIKE-Synchronization of two trains or more; 1 without spikes. See `isi_distance` for arguments."""
    recording = merge(trains, start_s, end_s)
    windows_s = windows_of(recording, window_s, events_s)
    mean = runs.mean("spike_sync", recording, windows_s, max_tau_s=max_tau_s, mrts_s=mrts_s, between=between)
    return 1.0 if math.isnan(mean) else mean


def spike_sync_matrix(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_tau_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    between: Between | None = None,
    window_s: Window = None,
    events_s: Events = None,
) -> Floats:
    """`spike_sync` for each pair of trains, shape (n_trains, n_trains)."""
    recording = merge(trains, start_s, end_s)
    windows_s = windows_of(recording, window_s, events_s)
    totals = runs.pair_totals(
        "spike_sync", recording, windows_s, max_tau_s=max_tau_s, mrts_s=mrts_s, between=between
    )
    groups = Groups(recording.n_trains, between)
    return groups.spread(totals.matrix(1.0)[np.ix_(groups.members, groups.members)])


def spike_sync_profile(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_tau_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    between: Between | None = None,
) -> SyncRows:
    """Each spike's SPIKE-Synchronization, in time order. The arguments are as for `spike_sync`."""
    recording = merge(trains, start_s, end_s)
    rows: SyncRows = runs.profile(
        "spike_sync", recording, max_tau_s=max_tau_s, mrts_s=mrts_s, between=between
    )
    return rows


def filter_by_sync(
    trains: Trains,
    threshold: float,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_tau_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
) -> list[Floats]:
    """The times, for each train, of the spikes whose SPIKE-Synchronization is strictly above `threshold`."""
    recording = merge(trains, start_s, end_s)
    sync_filter = SyncFilter(
        recording.n_trains, threshold, recording.start_s, max_tau_s, mrts_s=resolved(mrts_s, recording)
    )
    parts = [*(sync_filter.update(*call) for call in recording.calls()), sync_filter.finish(recording.end_s)]
    times_s, indices, _ = zip(*parts, strict=True)
    return recording._replace(times_s=np.concatenate(times_s), trains=np.concatenate(indices)).split()


def synfire_indicator(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    max_tau_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    *,
    between: Between | None = None,
    window_s: Window = None,
    events_s: Events = None,
) -> float:
    """How consistently the trains fire in the order given, from 1 to -1 (in reverse); NaN with no spikes.

    With `between` it is the lead of the first group over the second.
    """
    recording = merge(trains, start_s, end_s)
    windows_s = windows_of(recording, window_s, events_s)
    return runs.mean("spike_order", recording, windows_s, max_tau_s=max_tau_s, mrts_s=mrts_s, between=between)


def order_matrix(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    max_tau_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    *,
    window_s: Window = None,
    events_s: Events = None,
) -> Floats:
    """For each pair, the coincidences in which the row's train leads, less those in which it follows."""
    recording = merge(trains, start_s, end_s)
    windows_s = windows_of(recording, window_s, events_s)
    return _totals(recording, windows_s, max_tau_s, mrts_s).order_matrix()


def latency_matrix(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    max_tau_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    *,
    window_s: Window = None,
    events_s: Events = None,
) -> Floats:
    """For each pair, the mean time in seconds from the row's spike to its partner; NaN with no partners."""
    recording = merge(trains, start_s, end_s)
    windows_s = windows_of(recording, window_s, events_s)
    return _totals(recording, windows_s, max_tau_s, mrts_s).latency_matrix()


def spike_order_profile(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    max_tau_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    *,
    between: Between | None = None,
) -> OrderRows:
    """Each spike's SPIKE-Order and Spike Train Order, in time order."""
    recording = merge(trains, start_s, end_s)
    rows: OrderRows = runs.profile(
        "spike_order", recording, max_tau_s=max_tau_s, mrts_s=mrts_s, between=between
    )
    return rows


def train_delays(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    max_tau_s: float = math.inf,
    mrts_s: TimeScale = 0.0,
    *,
    wave_order: Sequence[int] | Ints | None = None,
) -> Floats:
    """Each train's delay in seconds, with a mean of 0; NaN for a train that cannot be compared with most.

    The delays that best fit the latencies are taken off the trains, which are then matched and fitted again.
    If a wave lasts over half the time between waves, distant trains match the wrong wave. Then give
    `wave_order`, the trains in the order in which they fire, and the first fit uses only neighbours in it.
    """
    recording = merge(trains, start_s, end_s)
    return fit_delays(recording, max_tau_s, mrts_s, wave_order)


def fit_delays(
    recording: MergedTrains,
    max_tau_s: float,
    mrts_s: TimeScale,
    wave_order: Sequence[int] | Ints | None = None,
) -> Floats:
    """`train_delays` for merged trains."""
    mrts_s, everything_s = resolved(mrts_s, recording), np.array([[-math.inf, math.inf]])
    totals = _totals(recording, everything_s, max_tau_s, mrts_s)
    if wave_order is not None:
        totals = _between_neighbours(totals, wave_order)
    first_s = totals.delays()
    if not (is_placed := ~np.isnan(first_s)).any():
        return first_s
    # The other trains are left out, since they have no place among the shifted ones.
    trains = [times_s for times_s, placed in zip(recording.split(), is_placed, strict=True) if placed]
    shifts_s = first_s[is_placed]
    shifted = [np.unique(times_s - shift_s) for times_s, shift_s in zip(trains, shifts_s, strict=True)]
    aligned = merge(shifted, recording.start_s - shifts_s.max(), recording.end_s - shifts_s.min())
    first_s[is_placed] += np.nan_to_num(_totals(aligned, everything_s, max_tau_s, mrts_s).delays())
    return first_s


def _totals(recording: MergedTrains, windows_s: Floats, max_tau_s: float, mrts_s: TimeScale) -> OrderTotals:
    totals: OrderTotals = runs.pair_totals(
        "spike_order", recording, windows_s, max_tau_s=max_tau_s, mrts_s=mrts_s
    )
    return totals


def _between_neighbours(totals: OrderTotals, wave_order: Sequence[int] | Ints) -> OrderTotals:
    order, n_trains = np.asarray(wave_order), len(totals.matches)
    if order.dtype.kind not in "iu" or order.ndim != 1 or not np.array_equal(np.sort(order), range(n_trains)):
        raise ValueError(
            f"wave_order is no order of the trains; give each number from 0 to {n_trains - 1} once"
        )
    places = np.argsort(order)
    are_next = np.abs(np.subtract.outer(places, places)) == 1
    return OrderTotals(totals.matches * are_next, totals.signs * are_next, totals.lags_s * are_next)
