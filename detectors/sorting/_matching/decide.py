"""Judge the spikes that are due against the voltage that they leave, and let each template follow its cell.

When a template falls behind, the fit makes up the difference with a spike of a smaller unit. That is false
synchrony, and it hides the difference, so the template would never catch up. Such a *shadow* shows by
coming with most of the unit's spikes at one lag, and is then counted as a part of them.
"""

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import inline
from synchroscope.detectors._kernel.simd import LANES
from synchroscope.detectors.sorting._matching.overlaps import EARLIEST_LAG, refresh
from synchroscope.detectors.sorting._matching.state import MatcherState
from synchroscope.detectors.sorting._matching.units import MARGIN, N_BASIS, shift_basis, subtract
from synchroscope.detectors.sorting._matching.vectors import add, add_rows, blend, clear, dot, spline

AMPLITUDES = (0.45, 1.8)
JUDGED_CHANNELS = 12
USUAL_POWER = 2.0
"""Noise alone seldom has more than this mean square under a spike."""
UNEXPLAINED_SHARE = 0.5
"""A detector's peak is unsorted if the residual keeps this share of its energy."""

SMALLEST = 0.8
"""Smaller spikes do not move a template, or it would sink into a crowd of smaller cells."""
DWARFING = 8.0
"""Nor does a spike beside one of this many times its energy, or it would take on that one's errors."""
CLEAR_ENERGY = 200.0
"""A fainter template moves more slowly in proportion, or it would follow the noise."""
BATCH = 8
"""A template moves once in this many spikes, since its overlaps must then be computed anew."""
FAINT_SHADOW = 0.6
"""A spike of less than this amplitude is taken for a shadow at once."""
SURE_VOTES, MOST_VOTES = 3, 6
"""A spike with the suspected shadow is a vote for it, and one without is a vote against."""


@inline(forceinline=False)
def decide(s: MatcherState, n: int, peaks: NDArray[np.void], first: int) -> None:
    """Report the due ones among the window's `n` spikes, and the `peaks` that they leave unexplained.

    The window begins at column `first`. Later spikes are subtracted only while these are judged. A refused
    spike goes back into the residual, but stays out of the scores, or it would be found again.
    """
    spikes, residual, due = s.window.spikes[:n], s.traces.residual, MARGIN + s.timing.hop - 0.5
    for spike in spikes:
        spike["subtracted"] = _is_needed(s, spike, n, peaks, due)
        if spike["subtracted"]:
            subtract(
                s.templates, s.shifter, residual, spike["unit"], first + spike["time"], spike["amplitude"]
            )
            _note_spike(s, spike["unit"], first + spike["time"], spike["amplitude"])
    for spike in spikes:
        if spike["time"] < due:
            _remove_from_scores(s, spike, first)
            spike["accepted"] = _judge_spike(s, spike, first)
    for spike in spikes:
        if spike["time"] < due and not spike["accepted"]:
            _put_back(s, spike, first)
    for peak in peaks:
        _judge_peak(s, peak)
    for spike in spikes:
        if spike["time"] >= due and spike["subtracted"]:
            _put_back(s, spike, first)
    for spike in spikes:
        _move_if_due(s, spike["unit"])


@inline()
def _report(s: MatcherState, column: int, unit: int, channel: int, uv: float) -> np.void:
    clock = s.clock[0]
    found = s.found[clock["n_found"]]
    clock["n_found"] += 1
    found["sample"], found["unit"], found["channel"], found["uv"] = (
        clock["origin"] + column,
        unit,
        channel,
        uv,
    )
    return found  # type: ignore[no-any-return]


@inline()
def _is_observed(s: MatcherState, channel: int, column: int) -> bool:
    """False near a sample that the detector left out."""
    total = 0.0
    for x in range(column - s.timing.before, column + 2 * s.timing.trough):
        total += s.traces.filtered[channel, x]
    return total == total


@inline()
def _fits(s: MatcherState, u: int, start: int, amplitude: float) -> bool:
    """Whether the residual is small where the template, whose basis is shifted to `start`, is large."""
    weight = squared_weight = power = 0.0
    for i in range(min(s.templates.sizes[u], JUDGED_CHANNELS)):
        channel = s.templates.channels[u, i]
        if _is_observed(s, channel, start + s.timing.before):
            clear(s.waveform)
            add_rows(s.waveform, s.shifter.shifted, s.templates.weights[u, i], 1.0)
            residual = s.traces.residual[channel, start:]
            for x in range(s.timing.compared):
                own = s.waveform[x] ** 2
                weight, squared_weight = weight + own, squared_weight + own**2
                power += own * residual[x] ** 2
    excess = (power - USUAL_POWER * weight) * weight / squared_weight
    return bool(excess <= s.max_misfit * amplitude**2 * s.overlaps.energy[u])


@inline(forceinline=False)
def _judge_spike(s: MatcherState, spike: np.void, first: int) -> bool:
    u, time, amplitude = spike["unit"], first + spike["time"], spike["amplitude"]
    channel, column = s.templates.channels[u, 0], first + max(round(spike["time"]), MARGIN)
    start = shift_basis(s.shifter, time)
    if not (
        AMPLITUDES[0] <= amplitude <= AMPLITUDES[1]
        and spike["time"] + s.timing.trough >= s.window.fit.opens[u]
        and _is_observed(s, channel, column)
        and _fits(s, u, start, amplitude)
    ):
        return False
    uv = 0.0
    for x in range(column - 1, column + 2):
        if abs(s.traces.filtered[channel, x]) > abs(uv):
            uv = s.traces.filtered[channel, x]
    found = _report(s, column, u, channel, uv)
    found["time"], found["amplitude"] = time - column, amplitude
    s.window.fit.opens[u] = column - first + s.timing.refractory
    _follow(s, u, time, amplitude)
    return True


@inline()
def _judge_peak(s: MatcherState, peak: np.void) -> None:
    column, channel = peak["sample"] - s.clock[0]["origin"], peak["channel"]
    start, n = column - s.timing.trough, 2 * s.timing.trough + 1
    white, residual = s.traces.white[channel, start:], s.traces.residual[channel, start:]
    left, whole = dot(residual, residual, n), dot(white, white, n)
    if left >= UNEXPLAINED_SHARE * whole and left >= min(whole, USUAL_POWER * n):
        _report(s, column, -1, channel, peak["uv"])


@inline()
def _remove_from_scores(s: MatcherState, spike: np.void, first: int) -> None:
    o, u = s.overlaps, spike["unit"]
    column, taps, _ = spline(first + spike["time"])
    for v in o.neighbours[u, : o.n_neighbours[u]]:
        row, scores = o.whole[o.pair[u, v]], s.traces.scores[v, column:]
        for lag in range(0, s.timing.length + MARGIN, LANES):
            add(scores, lag, -spike["amplitude"] * blend(row, EARLIEST_LAG + lag, -1, taps))
        earlier = s.traces.scores[v, column - LANES :]
        add(earlier, 0, -spike["amplitude"] * blend(row, EARLIEST_LAG - LANES, -1, taps))


@inline()
def _is_needed(s: MatcherState, spike: np.void, n: int, peaks: NDArray[np.void], due: float) -> bool:
    """Whether a spike lies on the channels of a spike or a peak that is due."""
    for other in s.window.spikes[:n]:
        if other["time"] < due and s.overlaps.pair[spike["unit"], other["unit"]]:
            return True
    for peak in peaks:  # noqa: SIM110 (numba has no generators)
        if s.overlaps.slot[spike["unit"], peak["channel"]] >= 0:
            return True
    return False


@inline()
def _put_back(s: MatcherState, spike: np.void, first: int) -> None:
    u, column = spike["unit"], first + spike["time"]
    subtract(s.templates, s.shifter, s.traces.residual, u, column, -spike["amplitude"])
    _note_spike(s, u, column, 0.0)


@inline()
def _note_spike(s: MatcherState, unit: int, column: float, amplitude: float) -> None:
    """That a spike is out of the residual, or with an amplitude of 0 that it is back."""
    own = s.drift.units[unit]
    own["time"], own["amplitude"] = s.clock[0]["origin"] + column, amplitude


@inline()
def _is_dwarfed(s: MatcherState, u: int, column: float) -> bool:
    o, time = s.overlaps, s.clock[0]["origin"] + column
    for v in o.neighbours[u, 1 : o.n_rivals[u]]:
        other = s.drift.units[v]
        is_close = other["amplitude"] != 0 and time - other["time"] < s.timing.length
        if is_close and o.energy[v] > DWARFING * o.energy[u]:
            return True
    return False


@inline()
def _shadow(s: MatcherState, u: int, column: float) -> int:
    """Its unit, or -1. This is Boyer and Moore's majority vote, among the smaller units' spikes close by."""
    o, own, time = s.overlaps, s.drift.units[u], s.clock[0]["origin"] + column
    nearest, nearest_lag = -1, float(s.timing.before)
    for v in o.neighbours[u, 1 : o.n_rivals[u]]:
        lag, amplitude = s.drift.units[v]["time"] - time, s.drift.units[v]["amplitude"]
        if amplitude and o.energy[v] < o.energy[u] and abs(lag) < s.timing.before:
            if amplitude < FAINT_SHADOW:
                return int(v)
            if own["votes"] and v == own["shadow"] and abs(lag - own["lag"]) <= s.timing.trough / 4:
                own["votes"] = min(own["votes"] + 1, MOST_VOTES)
                own["lag"] += (lag - own["lag"]) / own["votes"]
                return int(v) if own["votes"] >= SURE_VOTES else -1
            if abs(lag) < abs(nearest_lag):
                nearest, nearest_lag = v, lag
    if own["votes"]:
        own["votes"] -= 1
    elif nearest >= 0:
        own["shadow"], own["lag"], own["votes"] = nearest, nearest_lag, 1
    return -1


@inline()
def _add_latest(s: MatcherState, v: int, sign: float) -> None:
    column = s.drift.units[v]["time"] - s.clock[0]["origin"]
    subtract(s.templates, s.shifter, s.traces.residual, v, column, -sign * s.drift.units[v]["amplitude"])


@inline(forceinline=False)
def _follow(s: MatcherState, u: int, column: float, amplitude: float) -> None:
    """Note how a spike differs from its template."""
    if not s.drift.rate or amplitude < SMALLEST or _is_dwarfed(s, u, column):
        return
    shadow = _shadow(s, u, column)
    if shadow >= 0:
        _add_latest(s, shadow, 1.0)
    templates, change, start = s.templates, s.drift.change[u], shift_basis(s.shifter, column)
    for i in range(templates.sizes[u]):
        channel = templates.channels[u, i]
        if s.traces.filtered[channel, start] == s.traces.filtered[channel, start]:
            residual = s.traces.residual[channel, start:]
            for k in range(N_BASIS):
                change[i, k] += dot(residual, s.shifter.shifted[k], s.timing.compared)
                change[i, k] += (amplitude - 1) * templates.weights[u, i, k]
    s.drift.units[u]["n_spikes"] += 1
    if shadow >= 0:
        _add_latest(s, shadow, -1.0)


@inline()
def _take_out_shift(s: MatcherState, u: int) -> None:
    """A template that slides in time fits as well as before, so nothing else would hold it in its window."""
    change, slope, along, length = s.drift.change[u], s.drift.slope, 0.0, 1e-9
    for i in range(s.templates.sizes[u]):
        clear(slope[i])
        for m in range(N_BASIS):
            for k in range(N_BASIS):
                slope[i, k] += s.templates.weights[u, i, m] * s.drift.differences[m, k]
        for k in range(N_BASIS):
            along, length = along + change[i, k] * slope[i, k], length + slope[i, k] ** 2
    for i in range(s.templates.sizes[u]):
        for k in range(N_BASIS):
            change[i, k] -= along / length * slope[i, k]


@inline()
def _move_if_due(s: MatcherState, u: int) -> None:
    """Just after the unit's own spike, when its scores from the old template matter least."""
    own = s.drift.units[u]
    if own["n_spikes"] >= BATCH:
        _take_out_shift(s, u)
        rate = min(s.drift.rate, 1 / own["n_spikes"]) * min(s.overlaps.energy[u] / CLEAR_ENERGY, 1.0)
        for i in range(s.templates.sizes[u]):
            for k in range(N_BASIS):
                s.templates.weights[u, i, k] += rate * s.drift.change[u, i, k]
            clear(s.drift.change[u, i])
        own["n_spikes"] = 0
        refresh(s.overlaps, s.templates, u, 0)
