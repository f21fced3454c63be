"""The ISI and SPIKE profiles of one train, n, with all others, m, and each pair's totals for a matrix.

For intervals v with the sum V:

    I = |v_n - v_m| / max(v_n, v_m, mrts_s)
    S = (S_n v_m + S_m v_n) * 2 / (V * max(V, 2 * mrts_s))

S_n runs straight from the distance of n's previous spike to that of its following spike, each taken to the
nearest spike of m. The rate-independent form weights both S_n and S_m by V / 2.
"""

from synchroscope._jit import as_int, kernel
from synchroscope.measures._checks import Floats
from synchroscope.measures._distance.arithmetic import greater, inlined, lesser, pick, plus
from synchroscope.measures._distance.intervals import group_of, is_active, partners_of
from synchroscope.measures._distance.nearest import (
    find_own_distances,
    measure_anew,
    recall,
    remember,
    seek_all,
    seek_around,
)
from synchroscope.measures._distance.state import Interval, SweepState


@inlined
def begin_isi_pieces(sweep: SweepState, n: int, time_s: float, own: Interval) -> None:
    """Begin a piece for each pair of train `n`, whose interval from `time_s` on is `own`, and sum up all."""
    if sweep.status[0].keeps_pairs:  # Each call compiles to a loop with no branch in it.
        _begin_isi_pieces(sweep, n, time_s, own, True)
    else:
        _begin_isi_pieces(sweep, n, time_s, own, False)


@inlined
def _begin_isi_pieces(sweep: SweepState, n: int, time_s: float, own: Interval, keeps_pairs: bool) -> None:
    status, intervals, ending = sweep.status[0], sweep.intervals, sweep.ending
    partners = partners_of(status, n)
    their_s, their_hz = intervals.interval_s[partners], intervals.inverse_hz[partners]
    own_y = others_y = 0.0
    for m in range(len(their_s)):
        y = _isi_profile(own.interval_s, own.inverse_hz, their_s[m], their_hz[m])
        following_s = intervals.following_s[m]
        theirs = pick(following_s < own.following_s, y, 0.0)
        ending.y[m] = ending_y = ending.y[m] + theirs
        own_y, others_y = plus(own_y, y - theirs), plus(others_y, ending_y)
        if keeps_pairs:
            sweep.pairs.integral_s[n, m] += y * (lesser(following_s, own.following_s) - time_s)
    ending.y[n], status.y = own_y, own_y + others_y


@inlined
def _isi_shares(sweep: SweepState, n: int, y: Floats) -> None:
    """Half of the profile of each pair of train `n`."""
    intervals, group, partners = (
        sweep.intervals,
        group_of(sweep.status[0], n),
        partners_of(sweep.status[0], n),
    )
    own_s, own_hz = intervals.interval_s[group, n], intervals.inverse_hz[group, n]
    their_s, their_hz = intervals.interval_s[partners], intervals.inverse_hz[partners]
    for m in range(len(y)):
        y[m] = _isi_profile(own_s, own_hz, their_s[m], their_hz[m]) / 2


@inlined
def _isi_profile(own_s: float, own_hz: float, their_s: float, their_hz: float) -> float:
    """One pair's profile; 0 if either train is silent, since its inverse is."""
    return abs(own_s - their_s) * lesser(own_hz, their_hz)


@inlined
def begin_spike_pieces(sweep: SweepState, i: int, own: Interval, was_active: bool) -> None:
    """Begin a piece for each pair of entry `i`'s train, whose interval from there is `own`; sum up all."""
    status, intervals, ending, found = sweep.status[0], sweep.intervals, sweep.ending, sweep.distances
    n, time_s = as_int(sweep.queue.train[i]), sweep.queue.time_s[i]
    if own.interval_s > 0:
        _find_distances(sweep, i, own, was_active)

    their_s = intervals.interval_s[partners_of(status, n)]
    mrts_s, rate_independent = status.mrts_s, status.rate_independent
    y, slope = found.their_previous_s, found.their_following_s  # Each entry is read before it is replaced.
    for m in range(len(their_s)):
        p = intervals.previous_s[m]
        s_n, slope_n = _ramp(found.own_previous_s[m], found.own_following_s[m], own.base_weight, own.ramp_hz)
        s_m, slope_m = _ramp(
            y[m],
            slope[m],
            intervals.base_weight[m] + (time_s - p) * intervals.ramp_hz[m],
            intervals.ramp_hz[m],
        )
        norm, w_n, w_m = _weights(own.interval_s, their_s[m], mrts_s, rate_independent)
        y[m], slope[m] = (s_n * w_n + s_m * w_m) * norm, (slope_n * w_n + slope_m * w_m) * norm

    # A loop of its own, so that the sums do not wait for each division.
    own_y = own_slope = others_y = others_slope = 0.0
    for m in range(len(their_s)):
        y_m, slope_m, f = y[m], slope[m], intervals.following_s[m]
        theirs = pick(f < own.following_s, 1.0, 0.0)
        ending.y[m] = ending_y = ending.y[m] + theirs * (y_m + slope_m * (f - time_s))
        ending.slope[m] = ending_slope = ending.slope[m] + theirs * slope_m
        others_y = plus(others_y, ending_y - ending_slope * (f - time_s))
        others_slope = plus(others_slope, ending_slope)
        own_y, own_slope = plus(own_y, y_m - theirs * y_m), plus(own_slope, slope_m - theirs * slope_m)
    ending.y[n], ending.slope[n] = own_y + own_slope * (own.following_s - time_s), own_slope
    status.y, status.slope = own_y + others_y, own_slope + others_slope
    if status.keeps_pairs:
        integral_s = sweep.pairs.integral_s[n]
        for m in range(len(y)):
            integral_s[m] += _area(y[m], slope[m], lesser(intervals.following_s[m], own.following_s) - time_s)


@inlined
def _spike_shares(sweep: SweepState, n: int, time_s: float, y: Floats, slope: Floats) -> None:
    """The S_m term of each pair of train `n` at `time_s`, and its slope."""
    status, intervals = sweep.status[0], sweep.intervals
    previous_s, following_s = sweep.distances.their_previous_s, sweep.distances.their_following_s
    if len(sweep.remembered):
        recall(sweep.remembered, n, previous_s, following_s)
    else:
        seek_all(sweep, n)
    own_s, their_s = (
        intervals.interval_s[group_of(status, n), n],
        intervals.interval_s[partners_of(status, n)],
    )
    mrts_s, rate_independent = status.mrts_s, status.rate_independent
    for m in range(len(y)):
        progress = intervals.base_weight[m] + (time_s - intervals.previous_s[m]) * intervals.ramp_hz[m]
        s_m, slope_m = _ramp(previous_s[m], following_s[m], progress, intervals.ramp_hz[m])
        norm, _, w_m = _weights(own_s, their_s[m], mrts_s, rate_independent)
        y[m], slope[m] = s_m * w_m * norm, slope_m * w_m * norm


@inlined
def _find_distances(sweep: SweepState, i: int, own: Interval, was_active: bool) -> None:
    """Fill `sweep.distances` for entry `i`'s train."""
    n, table, found = as_int(sweep.queue.train[i]), sweep.remembered, sweep.distances
    find_own_distances(sweep, i, own.following_s)
    if not len(table):
        seek_around(sweep, i)
        return
    if not was_active:
        span = sweep.padded.spans[n]
        measure_anew(table, n, sweep.padded.time_s[span.first : span.stop], sweep.intervals)
    recall(table, n, found.their_previous_s, found.their_following_s)
    remember(table, n, found.own_previous_s, found.own_following_s)


@inlined
def _area(y: float, slope: float, length_s: float) -> float:
    """The integral of a straight piece that starts at `y`."""
    return length_s * (y + slope * length_s / 2)


@inlined
def _ramp(previous_s: float, following_s: float, progress: float, ramp_hz: float) -> tuple[float, float]:
    """S_n or S_m between the distances of two corners, and its slope. One that weighs 0 leaves no trace."""
    return previous_s * (1 - progress) + following_s * progress, (following_s - previous_s) * ramp_hz


@inlined
def _weights(
    own_s: float, their_s: float, mrts_s: float, rate_independent: bool
) -> tuple[float, float, float]:
    """The factor of the whole, which is 0 if either train is silent, and the weights of S_n and of S_m."""
    total_s = own_s + their_s
    norm = pick(their_s > 0, pick(own_s > 0, 2.0, 0.0) / (total_s * greater(total_s, 2 * mrts_s)), 0.0)
    mix = 0.5 * rate_independent  # A product, since a choice would have the loop compiled twice.
    return norm, their_s * (1 - mix) + own_s * mix, own_s * (1 - mix) + their_s * mix


@kernel(_nrt=False)
def fill_pairs(sweep: SweepState, time_s: float, integrates: bool, sums: Floats, weights: Floats) -> None:
    """Each pair's integral and active time up to `time_s`; or else its profile there, and 1 if it has one.

    `time_s` lies in the last stretch swept, and both matrices come filled with 0. A pair's numbers are split
    between its entries (n, m) and (m, n).
    """
    status, intervals, pairs = sweep.status[0], sweep.intervals, sweep.pairs
    for n in range(len(sums)):
        y, slope = sums[n], weights[n]  # Until they are turned into the results.
        if is_active(status, intervals, n):
            if status.is_spike:
                _spike_shares(sweep, n, time_s, y, slope)
            else:
                _isi_shares(sweep, n, y)
        if integrates:  # The pieces were added whole, so take off what is still to come.
            following_s = intervals.following_s[n]
            for m in range(len(y)):
                to_come = _area(y[m], slope[m], lesser(intervals.following_s[m], following_s) - time_s)
                sums[n, m], weights[n, m] = pairs.integral_s[n, m] - to_come, pairs.active_s[n, m]
            if is_active(status, intervals, n):
                add_active_time(sweep, n, time_s, 0.5, weights[n])
        else:
            for m in range(len(sums)):
                weights[n, m] = 0.5 * (is_active(status, intervals, n) & is_active(status, intervals, m))


@inlined
def add_active_time(sweep: SweepState, n: int, time_s: float, share: float, active_s: Floats) -> None:
    """Add a share of the time for which `n` has now been active along with each train that it pairs with."""
    trains, their_s = sweep.trains, sweep.intervals.interval_s[partners_of(sweep.status[0], n)]
    for m in range(len(trains)):
        if their_s[m] > 0:
            active_s[m] += share * (time_s - greater(trains[n].active_since_s, trains[m].active_since_s))
