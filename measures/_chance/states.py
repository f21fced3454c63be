"""Where the trains' rates change for long, as when an animal wakes or a drug arrives.

Trains that only change state together look synchronous beside surrogates that mix the states.
"""

import math

import numpy as np

from synchroscope._intervals import SplicedClock, contain
from synchroscope.measures._chance.epochs import EpochSpikes
from synchroscope.measures._checks import Floats, Ints

SHORTEST_STATE_S = 10.0
"""What passes sooner, as a burst or a wave does, is no state. The first and the last may be cut short."""
_SHORTEST_END_S = 0.5
_SURPRISE = 3.0


def changes_of_state(part: EpochSpikes) -> Floats:
    """Their times, in order. Each cuts a stretch where one more set of Poisson rates fits it best."""
    span_s = part.frame.spanned_s
    clock, inside = SplicedClock(span_s), contain(span_s, part.times_s)
    readings_s, trains = clock.read(part.times_s[inside]), part.trains[inside]
    stretches, cuts_s = [(0.0, clock.length_s)], []
    while stretches:
        start_s, end_s = stretches.pop()
        earliest_s = start_s + (SHORTEST_STATE_S if start_s > 0 else _SHORTEST_END_S)
        latest_s = end_s - (SHORTEST_STATE_S if end_s < clock.length_s else _SHORTEST_END_S)
        own = slice(*readings_s.searchsorted([start_s, end_s]))
        if earliest_s < latest_s and own.start < own.stop:
            cut_s = _best_cut_s(readings_s[own], trains[own], (start_s, end_s), (earliest_s, latest_s))
            if cut_s is not None:
                cuts_s.append(cut_s)
                stretches += [(start_s, cut_s), (cut_s, end_s)]
    return clock.times_s(np.sort(cuts_s))


def _best_cut_s(
    times_s: Floats, trains: Ints, edges_s: tuple[float, float], allowed_s: tuple[float, float]
) -> float | None:
    """None unless the likelihood rises by more than steady trains give.

    The trains may each change their rate in a way of their own, or all by one factor, which shows sooner.
    """
    n, counts = len(times_s), np.bincount(trains)
    ranks = np.empty(n, np.int64)
    ranks[np.argsort(trains, kind="stable")] = np.arange(n) - np.repeat(counts.cumsum() - counts, counts)
    x_log_x = np.arange(n + 1) * np.log(np.arange(n + 1).clip(1))
    steps = np.diff(x_log_x)
    # Each spike that passes from the later side to the earlier one changes only its own train's terms.
    of_each = np.append(0.0, np.cumsum(steps[ranks] - steps[counts[trains] - ranks - 1]))
    of_all = x_log_x + x_log_x[::-1] - x_log_x[-1]
    # The best cut lies right beside a spike, or as far out as is allowed.
    cuts_s = np.concatenate([times_s, np.nextafter(times_s, math.inf)]).clip(*allowed_s)
    n_before = times_s.searchsorted(cuts_s)
    shares = (cuts_s - edges_s[0]) / (edges_s[1] - edges_s[0])
    of_time = n_before * np.log(shares) + (n - n_before) * np.log1p(-shares)
    gains = (
        np.maximum(of_each - _by_chance(int(np.count_nonzero(counts))), of_all - _by_chance(1))[n_before]
        - of_time
    )
    return float(cuts_s[gains.argmax()]) if gains.max() > 0 else None


def _by_chance(n_rates: int) -> float:
    """A gain in log-likelihood that steady trains seldom give. That of one cut is half a chi-square."""
    return n_rates / 2 + math.sqrt(n_rates * _SURPRISE) + _SURPRISE
