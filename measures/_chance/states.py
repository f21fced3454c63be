"""Where the trains' rates change for long, as when an animal wakes or a drug arrives.

Trains that only change state together look synchronous beside surrogates that mix the states.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._intervals import SplicedClock, complement, contain, length_s
from synchroscope.measures._chance.epochs import EpochSpikes
from synchroscope.measures._checks import Floats, Ints

SHORTEST_STATE_S = 10.0
"""What passes sooner, as a burst or a wave does, is no state. But a shorter stretch can be a step on the way
to the next state, or a state that an edge has cut short."""
_SHORTEST_STEP_S, _SHORTEST_END_S = 2.0, 0.5
_LOOK_BEYOND_S, _LOOK_S = 4.0, 1.0
_SURPRISE = 3.0  # In log-likelihood.


class _Neighbour(NamedTuple):
    """The rate beside a stretch. Where a brief part of that has `own_hz`, the rest of it has `rest_hz`."""

    rate_hz: float

    def allows(self, length_s: Floats, own_hz: Floats, rest_hz: Floats) -> NDArray[np.bool_]:
        return (length_s >= _SHORTEST_STEP_S) & ((own_hz - self.rate_hz) * (rest_hz - own_hz) > 0)


class _Edge(NamedTuple):
    """Likewise the spikes in a short time, a little beyond an edge or as far out as the data goes."""

    n_spikes: int
    observed_s: float

    @classmethod
    def of(cls, part: EpochSpikes, centre_s: float) -> "_Edge":
        frame = part.frame
        start_s = max(frame.start_s, min(centre_s + _LOOK_S / 2, frame.end_s) - _LOOK_S)
        observed_s = complement(frame.blanked_s, start_s, min(start_s + _LOOK_S, frame.end_s))
        return cls(int(contain(observed_s, part.times_s).sum()), length_s(observed_s))

    def allows(self, length_s: Floats, own_hz: Floats, rest_hz: Floats) -> NDArray[np.bool_]:
        """Unless the rate here is clearly that of the rest again."""
        gains = self.n_spikes * np.log(rest_hz / own_hz) - self.observed_s * (rest_hz - own_hz)
        return np.asarray(gains < _SURPRISE)


def changes_of_state(part: EpochSpikes) -> Floats:
    """Their times, in order. Each cuts a stretch where one more set of Poisson rates fits it best."""
    span_s = part.frame.spanned_s
    clock, inside = SplicedClock(span_s), contain(span_s, part.times_s)
    readings_s, trains = clock.read(part.times_s[inside]), part.trains[inside]

    def beside(from_s: float, to_s: float) -> _Neighbour | _Edge:
        if to_s <= 0 or from_s >= clock.length_s:
            return _Edge.of(
                part, span_s[0, 0] - _LOOK_BEYOND_S if to_s <= 0 else span_s[-1, 1] + _LOOK_BEYOND_S
            )
        edges_s = np.clip([from_s, to_s], 0, clock.length_s)
        return _Neighbour(float(np.ptp(readings_s.searchsorted(edges_s)) / np.ptp(edges_s)))

    stretches, cuts_s, dispersion = (
        [(0.0, clock.length_s)],
        [],
        _dispersion(readings_s, trains, clock.length_s),
    )
    while stretches:
        start_s, end_s = stretches.pop()
        own = slice(*readings_s.searchsorted([start_s, end_s]))
        sides = beside(start_s - SHORTEST_STATE_S, start_s), beside(end_s, end_s + SHORTEST_STATE_S)
        if cut_s := _best_cut_s(readings_s[own] - start_s, trains[own], end_s - start_s, sides, dispersion):
            cuts_s.append(start_s + cut_s)
            stretches += [(start_s, cuts_s[-1]), (cuts_s[-1], end_s)]
    return clock.times_s(np.sort(cuts_s))


def _best_cut_s(
    times_s: Floats, trains: Ints, end_s: float, sides: Sequence[_Neighbour | _Edge], dispersion: float
) -> float | None:
    """Of a stretch from 0. None unless the likelihood rises by more than steady trains give."""
    if not (n := len(times_s)) or end_s <= 2 * _SHORTEST_END_S:
        return None
    # The best cut lies right beside a spike, or as near to one as is allowed.
    cuts_s = np.concatenate(
        [times_s, np.nextafter(times_s, math.inf), [SHORTEST_STATE_S, end_s - SHORTEST_STATE_S]]
    )
    n_before = times_s.searchsorted(cuts_s := cuts_s.clip(_SHORTEST_END_S, end_s - _SHORTEST_END_S))
    counts, lengths_s = np.array([n_before, n - n_before]), np.array([cuts_s, end_s - cuts_s])
    gains = _gains_of_counts(trains, dispersion)[n_before] - (counts * np.log(lengths_s / end_s)).sum(axis=0)
    rates_hz = (counts + 0.5) / lengths_s
    for i, side in enumerate(sides):
        is_brief = lengths_s[i] < SHORTEST_STATE_S - 1e-9
        gains[is_brief & ~side.allows(lengths_s[i], rates_hz[i], rates_hz[1 - i])] = 0
    return float(cuts_s[gains.argmax()]) if gains.max() > 0 else None


def _gains_of_counts(trains: Ints, dispersion: float) -> Floats:
    """For each number of spikes before a cut: their part of its gain, less what steady trains seldom pass.

    The trains may each change their rate in a way of their own, or all by one factor, which shows sooner.
    """
    n, counts = len(trains), np.bincount(trains)
    ranks = np.empty(n, np.int64)
    ranks[np.argsort(trains, kind="stable")] = np.arange(n) - np.repeat(counts.cumsum() - counts, counts)
    x_log_x = np.arange(n + 1) * np.log(np.arange(n + 1).clip(1))
    steps = np.diff(x_log_x)
    # Each spike that passes from the later side to the earlier one changes only its own train's terms.
    of_each = np.append(0.0, np.cumsum(steps[ranks] - steps[counts[trains] - ranks - 1]))
    of_all = x_log_x + x_log_x[::-1] - x_log_x[-1]
    n_trains = int(np.count_nonzero(counts))
    gains: Floats = np.maximum(
        of_each - dispersion * _by_chance(n_trains), of_all - dispersion * _by_chance(1)
    )
    return gains


def _dispersion(times_s: Floats, trains: Ints, end_s: float) -> float:
    """How much a train's count varies from one second to the next: 1 if it is Poisson, more if it bursts."""
    if (n_bins := round(end_s)) < 2 or not len(times_s):
        return 1.0
    bins = (times_s * (n_bins / end_s)).astype(np.int64).clip(max=n_bins - 1)
    cells, counts = np.unique(trains.astype(np.int64) * (n_bins + 1) + bins, return_counts=True)
    n_sides = 2 - np.isin(cells % (n_bins + 1), (0, n_bins - 1))
    squares = (n_sides * counts**2).sum() - 2 * (counts[1:] * counts[:-1])[np.diff(cells) == 1].sum()
    return max(1.0, float(squares / (n_sides * counts).sum()))


def _by_chance(n_rates: int) -> float:
    """The gain of one cut is half a chi-square, and this lies far out in its tail."""
    return n_rates / 2 + math.sqrt(n_rates * _SURPRISE) + _SURPRISE
