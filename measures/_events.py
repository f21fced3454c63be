"""Population events: the stretches in which several trains fire together, and the trains' order in them.

The activity at a spike is the sum of the spikes within one width of it, with each train's n spikes counting
as the root of n. An event is a stretch in which that lies above the mean of the time on either side, and
whose peak is one that trains shifted against each other seldom reach.
"""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from synchroscope._jit import kernel
from synchroscope.measures._chance.epochs import EpochSpikes, TimeFrame
from synchroscope.measures._chance.shifts import Shifts
from synchroscope.measures._checks import Floats, Ints, finite, positive
from synchroscope.measures._event_widths import time_scales_s
from synchroscope.measures._merged_trains import MergedTrains, Trains, in_seconds, merge

FEWEST_TRAINS = 3
# For the network bursts of all wells, whose counts compare only at one width. At 20 ms a long burst falls
# into pieces as its rate drops, so that a calming drug would seem to add bursts.
WELL_EVENT_WIDTH_S = 0.05
# A spike's background is the mean of a side. Long sides give a steady one, and short ones follow a drift.
_SIDE_WIDTHS, _USUAL_SIDE_S, _SIDES_A_DRIFT = 100, 10.0, 4
_SURE = 0.02  # Peaks by chance for each one in the data.
_FEWEST_SURROGATES, _MOST_SURROGATES = 8, 50
_MORE_SPIKES = 5  # A later candidate for the width wins if its events hold this many times the spikes.
# Slow events differ from a drift of the rate in that they soon end, and stand far out of the time around.
LONGEST_EVENT_S, SLOW_CONTRAST, _FLANK_WIDTHS = 60.0, 5, 4
ORDER_LEVEL = 0.01
FEWEST_FOR_ORDER = math.ceil(math.log2(2 / ORDER_LEVEL))  # Fewer events too often all run one way by chance.
_N_REVERSALS, _MOST_TESTED_LAGS = 999, 100_000
_FEWEST_LAGS = 5
_LEAST_EVENT_SHARE = 0.1  # Of an event's spikes, beyond the background.


class PopulationEvents(NamedTuple):
    """One entry an event, from its first spike to its last, with the trains and spikes that it holds.

    `width_s` is the time scale at which they were sought; NaN if there are no events and none was given.
    `drift_s` is the width of a shared change of rate that was too slow or shallow to count, or else NaN.
    """

    start_s: Floats
    end_s: Floats
    n_trains: Ints
    n_spikes: Ints
    width_s: float
    drift_s: float


def population_events(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    width_s: float | Literal["auto"] = "auto",
) -> PopulationEvents:
    """The bursts, waves or volleys that at least three trains share, or both of two.

    "auto" takes the half-width of the summed cross-correlogram between different trains. Spikes beyond the
    edges are left out.
    """
    return find_events(merge(trains, start_s, end_s, crop=True), width_s)


def find_events(
    recording: MergedTrains, width_s: float | Literal["auto"] = "auto", breaks: ArrayLike = ()
) -> PopulationEvents:
    """`population_events` for spikes in time order. No event runs on into the spikes numbered in `breaks`."""
    widths_s, drift_s = time_scales_s(recording)
    if not isinstance(width_s, str):
        widths_s = [positive("width_s", finite("width_s", in_seconds(width_s)))]
    elif width_s != "auto":
        raise ValueError(f'width_s is {width_s!r}; give a number of seconds, or "auto"')
    found_s, bounds, most = math.nan if width_s == "auto" else widths_s[0], np.empty((0, 2), np.int64), 0
    passed_over_s = math.nan
    for own_s in widths_s:
        if _MORE_SPIKES * most >= len(recording.times_s):
            break
        side_s = max(_SIDE_WIDTHS * own_s, min(_USUAL_SIDE_S, drift_s / _SIDES_A_DRIFT))
        own = _beyond_chance(recording, own_s, side_s, recording.times_s[np.asarray(breaks, np.int64)])
        if (n_spikes := int(np.diff(own).sum()) + len(own)) <= _MORE_SPIKES * most:
            continue
        if width_s == "auto" and own_s >= drift_s and not _stand_out(recording, own, own_s):
            passed_over_s = own_s
        else:
            found_s, bounds, most = own_s, own, n_spikes
    first, last = bounds.T
    n_trains = _count_trains(recording.trains, recording.n_trains, bounds)
    return PopulationEvents(
        recording.times_s[first], recording.times_s[last], n_trains, last - first + 1, found_s, passed_over_s
    )


def _stand_out(recording: MergedTrains, bounds: Ints, width_s: float) -> bool:
    """Whether most are short enough, and have many times the rate of the time before and of that after."""
    times_s, reach_s = recording.times_s, _FLANK_WIDTHS * width_s
    starts_s, ends_s = times_s[bounds.T]
    before_s = np.maximum(starts_s - reach_s, np.append(recording.start_s, ends_s[:-1]))
    after_s = np.minimum(ends_s + reach_s, np.append(starts_s[1:], recording.end_s))
    n_spikes, lengths_s = np.diff(bounds)[:, 0] + 1, ends_s - starts_s
    is_clear = lengths_s <= LONGEST_EVENT_S
    for from_s, to_s in ((before_s, starts_s), (ends_s, after_s)):
        n_beside = (times_s.searchsorted(to_s) - times_s.searchsorted(from_s, "right")).clip(1)
        is_clear &= n_spikes * (to_s - from_s) > SLOW_CONTRAST * n_beside * lengths_s
    return bool(is_clear.mean() > 0.5)


def _beyond_chance(recording: MergedTrains, width_s: float, side_s: float, breaks_s: Floats) -> Ints:
    """Each event's first and last spike."""
    n_trains, times_s, trains, start_s, end_s = recording
    side_s = min(side_s, end_s - start_s)

    def stretches(part: EpochSpikes) -> tuple[Ints, Floats]:
        weights = _weights(part.times_s, part.trains, n_trains, width_s)
        activity, background = _activity(part.times_s, weights, start_s, end_s, width_s, side_s)
        scores = activity * np.log(activity / background) - (activity - background)  # A log likelihood ratio.
        pieces = breaks_s.searchsorted(part.times_s, "right")
        bounds, peaks = _stretches(part.times_s, part.trains, n_trains, scores, pieces, width_s)
        _trim(bounds, part.times_s, weights, activity, background, width_s)
        is_shared = _count_trains(part.trains, n_trains, bounds) >= min(FEWEST_TRAINS, n_trains)
        return bounds[is_shared], peaks[is_shared]

    data = EpochSpikes(TimeFrame.whole(n_trains, start_s, end_s), times_s, trains)
    bounds, peaks = stretches(data)
    if not len(peaks):
        return bounds
    # Shifts by no more than a side keep the slow changes of rate that the trains share.
    shifts, random = Shifts(data), np.random.default_rng(0)
    by_chance = (stretches(shifts.draw(2 * side_s, random))[1] for _ in range(_MOST_SURROGATES))
    return bounds[peaks >= _threshold(peaks, by_chance)]


def _threshold(peaks: Floats, by_chance: Iterable[Floats]) -> float:
    """The lowest peak of an event, or infinity. It takes only as many surrogates' peaks as it needs.

    There are events only if the surrogates almost never reach some level that the data does. The threshold
    then goes down for as long as the peaks that it lets in are over twice as many as chance would give.
    """
    levels = np.sort(peaks)
    n_above, n_false = len(levels) - levels.searchsorted(levels), np.zeros(len(levels))
    for n_drawn, false in enumerate(by_chance, 1):
        n_false += len(false) - np.sort(false).searchsorted(levels)
        lowest = ((n_false + 1) / n_above).min()
        if lowest > _SURE * _MOST_SURROGATES:
            break
        if lowest <= _SURE * n_drawn and n_drawn >= _FEWEST_SURROGATES:
            expected = n_false / n_drawn
            gains = n_above - 2 * (expected + np.sqrt(expected))
            return float(levels[::-1][gains[::-1].argmax()])
    return math.inf


@kernel()
def _weights(times_s: Floats, trains: Ints, n_trains: int, width_s: float) -> Floats:
    """Of each spike: one over the root of its own train's spikes within one width."""
    weights, counts = np.empty(len(times_s)), np.zeros(n_trains, np.int64)
    first = stop = 0
    for i in range(len(times_s)):
        while stop < len(times_s) and times_s[stop] <= times_s[i] + width_s:
            counts[trains[stop]] += 1
            stop += 1
        while times_s[first] < times_s[i] - width_s:
            counts[trains[first]] -= 1
            first += 1
        weights[i] = 1 / math.sqrt(counts[trains[i]])
    return weights


@kernel()
def _sums(times_s: Floats, totals: Floats, from_s: Floats, length_s: float) -> Floats:
    """The weight in stretches of one length, whose starts ascend. `totals` has that before each spike."""
    sums = np.empty(len(from_s))
    first = stop = 0
    for i in range(len(from_s)):
        while stop < len(times_s) and times_s[stop] <= from_s[i] + length_s:
            stop += 1
        while first < stop and times_s[first] < from_s[i]:
            first += 1
        sums[i] = totals[stop] - totals[first]
    return sums


def _activity(
    times_s: Floats, weights: Floats, start_s: float, end_s: float, width_s: float, side_s: float
) -> tuple[Floats, Floats]:
    """The activity at each spike, raised to its background if it is lower, and that background.

    The background is that of the busier side, so that a step in the rate is no event.
    """
    totals = np.append(0.0, np.cumsum(weights))
    activity = _sums(times_s, totals, times_s - width_s, 2 * width_s)
    before, after = (
        _sums(times_s, totals, np.maximum(np.minimum(from_s, end_s - side_s), start_s), side_s)
        for from_s in (times_s + width_s - side_s, times_s - width_s)
    )
    background = np.maximum(np.maximum(before, after), weights) * (2 * width_s / side_s)
    return np.maximum(activity, background), background


@kernel()
def _stretches(
    times_s: Floats, trains: Ints, n_trains: int, scores: Floats, pieces: Ints, width_s: float
) -> tuple[Ints, Floats]:
    """The first and last spike and the highest score of each run of spikes that score and have company."""
    bounds, peaks = np.empty((len(times_s), 2), np.int64), np.empty(len(times_s))
    counts = np.zeros(n_trains, np.int64)
    first = stop = last = n_near = n = 0
    for i in range(len(times_s)):
        while stop < len(times_s) and times_s[stop] <= times_s[i] + width_s:
            n_near += counts[trains[stop]] == 0
            counts[trains[stop]] += 1
            stop += 1
        while times_s[first] < times_s[i] - width_s:
            counts[trains[first]] -= 1
            n_near -= counts[trains[first]] == 0
            first += 1
        if scores[i] <= 0 or n_near < 2:
            continue
        # A gap of two widths ends a run, and so does one of a single width that holds other spikes.
        gap_s = (2 if last == i - 1 else 1) * width_s
        if n == 0 or times_s[i] - times_s[last] > gap_s or pieces[i] != pieces[last]:
            bounds[n, 0], peaks[n] = i, 0.0
            n += 1
        bounds[n - 1, 1] = last = i
        if n_near >= min(FEWEST_TRAINS, n_trains):
            peaks[n - 1] = max(peaks[n - 1], scores[i])
    has_peak = peaks[:n] > 0
    return bounds[:n][has_peak], peaks[:n][has_peak]


@kernel()
def _trim(
    bounds: Ints, times_s: Floats, weights: Floats, activity: Floats, background: Floats, width_s: float
) -> None:
    """Narrows each stretch to the part that exceeds a rate most, which leaves out stray spikes.

    That rate is twice the background, or a quarter of the way up to the peak if that is less.
    """
    for own in bounds:
        start, stop = own[0], own[1] + 1
        peak = start + activity[start:stop].argmax()
        edge_hz = min(2 * background[peak], (3 * background[peak] + activity[peak]) / 4) / (2 * width_s)
        first, excess, most = start, 0.0, 0.0
        for i in range(start, stop):
            if i > start:
                excess -= edge_hz * (times_s[i] - times_s[i - 1])
            if excess <= 0:
                first, excess = i, 0.0
            excess += weights[i]
            if excess > most:
                own[0], own[1], most = first, i, excess


@kernel()
def _count_trains(trains: Ints, n_trains: int, bounds: Ints) -> Ints:
    counts, latest = np.zeros(len(bounds), np.int64), np.full(n_trains, -1)
    for event in range(len(bounds)):
        for train in trains[bounds[event, 0] : bounds[event, 1] + 1]:
            counts[event] += latest[train] != event
            latest[train] = event
    return counts


class EventOrder(NamedTuple):
    """For each train, its `lag_s` in the events, NaN if it is in too few, and the `n_events` that it is in.

    `p` is the chance of so consistent an order if each event were as likely to run backwards.
    """

    lag_s: Floats
    n_events: Ints
    p: float

    @property
    def leaders(self) -> list[int] | None:
        """The trains that have a lag, from first to last; None unless the events share an order."""
        if not self.p <= ORDER_LEVEL:
            return None
        return [
            int(train) for train in np.argsort(self.lag_s, kind="stable")[: np.isfinite(self.lag_s).sum()]
        ]


def event_order(
    times_s: Floats,
    trains: Ints,
    n_trains: int,
    start_s: ArrayLike,
    end_s: ArrayLike,
    chosen: NDArray[np.bool_] | None = None,
) -> EventOrder:
    """Of spikes in time order, in events that are in order, do not overlap, and hold both of their edges.

    A train's lag in one event is its median spike time less the median of all trains' medians. Its lag over
    all events is the mean of those. With `chosen`, only those events count.
    """
    starts_s, ends_s = np.asarray(start_s, np.float64), np.asarray(end_s, np.float64)
    events = starts_s.searchsorted(times_s, "right") - 1
    inside = events == ends_s.searchsorted(times_s)
    chosen = np.ones(len(starts_s), np.bool_) if chosen is None else chosen
    counted = inside & np.append(chosen, False)[events]
    if not counted.any():
        return EventOrder(np.full(n_trains, math.nan), np.zeros(n_trains, np.int64), 1.0)
    outside_s = times_s[-1] - times_s[0] - (ends_s - starts_s).sum()
    background_hz = np.bincount(trains[~inside], minlength=n_trains) / (
        outside_s if outside_s > 0 else math.inf
    )
    times_s, events = times_s[counted], events[counted]
    pairs, pair = np.unique(events * n_trains + trains[counted], return_inverse=True)
    event, train = np.divmod(pairs, n_trains)  # Of each train's part in an event.
    medians_s = _medians(times_s, pair, len(pairs))
    lags_s = medians_s - _medians(medians_s, event, len(starts_s))[event]
    n_events = np.bincount(train[np.bincount(event)[event] > 1], minlength=n_trains)
    has_lag = n_events >= np.clip(chosen.sum() / 2, 1, _FEWEST_LAGS)
    lag_s = np.bincount(train, lags_s, n_trains) / np.where(has_lag, n_events, math.nan)

    # The test takes each part's mean rank among its event's spikes, from -0.5 to 0.5. Without order it is 0
    # on average, whatever the train's rate and the event's shape; a median time is not.
    counts, sizes = np.bincount(pair), np.bincount(events)[event]
    ranks = (times_s.searchsorted(times_s) + times_s.searchsorted(times_s, "right")) / 2
    places = (np.bincount(pair, ranks) / counts - events.searchsorted(event)) / sizes - 0.5
    # But background spikes fall evenly, so they make a train seem late in an event that peaks early.
    lengths_s = (ends_s - starts_s)[event]
    skews_s = (starts_s + ends_s)[event] / 2 - np.bincount(events, times_s)[event] / sizes
    expected = sizes * np.bincount(train, counts)[train] / len(times_s)
    share, own_share = background_hz.sum() * lengths_s / sizes, background_hz[train] * lengths_s / expected
    drag = (own_share.clip(max=1) - share) / (1 - share).clip(_LEAST_EVENT_SHARE)
    drag *= skews_s / np.where(lengths_s > 0, lengths_s, math.inf)
    # That is only roughly so, and of the sizes that it may have the one that explains most is taken off.
    by_drag, by_place = (
        np.bincount(train, own) / np.sqrt(np.bincount(train).clip(1)) for own in (drag, places)
    )
    places -= drag * np.clip(by_drag @ by_place / (by_drag @ by_drag or 1.0), 0.5, 1.5)
    return EventOrder(lag_s, n_events, _p_of_order(places, event, train))


def _medians(values: Floats, groups: Ints, n_groups: int) -> Floats:
    """NaN for an empty group."""
    ordered = np.append(values[np.lexsort((values, groups))], math.nan)
    sizes = np.bincount(groups, minlength=n_groups)
    first = sizes.cumsum() - sizes
    return np.where(
        sizes > 0, (ordered[first + (sizes - 1) // 2] + ordered[first + sizes // 2]) / 2, math.nan
    )


def _p_of_order(places: Floats, events: Ints, trains: Ints) -> float:
    """Reverses events at random. Of very many, evenly spread ones are taken."""
    is_taken = events % math.ceil(max(len(places), 1) / _MOST_TESTED_LAGS) == 0
    places, trains = places[is_taken], trains[is_taken]
    events = np.unique(events[is_taken], return_inverse=True)[1]
    if not places.any():
        return 1.0
    scaled = places / np.sqrt(np.bincount(trains, places**2).clip(1e-12))[trains]
    signs = (
        2 * np.random.default_rng(0).integers(2, size=(events.max() + 1, _N_REVERSALS + 1), dtype=np.int8) - 1
    )
    signs[:, 0] = 1
    agreement = np.square(_signed_sums(scaled, events, trains.astype(np.int64), signs)).sum(axis=0)
    return float(np.mean(agreement >= agreement[0] * (1 - 1e-9)))


@kernel()
def _signed_sums(values: Floats, events: Ints, trains: Ints, signs: NDArray[np.int8]) -> Floats:
    sums = np.zeros((trains.max() + 1, signs.shape[1]))
    for i in range(len(values)):
        value, own, sign = values[i], sums[trains[i]], signs[events[i]]
        for draw in range(len(own)):
            own[draw] += value * sign[draw]
    return sums
