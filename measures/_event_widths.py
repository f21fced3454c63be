"""The time scales at which trains fire together, from the summed cross-correlogram of different trains."""

import math

import numpy as np

from synchroscope._jit import kernel
from synchroscope.measures._checks import Floats
from synchroscope.measures._merged_trains import MergedTrains

NARROWEST_S, WIDEST_S = 0.001, 5.0  # Anything slower may be a drift of the rate.
_WIDTHS_A_RECORDING = 20  # And so may anything that takes much of a short recording.
_OCTAVE = 2  # Steps of lag.
_LAGS_S = NARROWEST_S * 2 ** (np.arange(16 * _OCTAVE + 1) / _OCTAVE)
_CLEAR_Z = 3.0


def time_scales_s(recording: MergedTrains) -> tuple[list[float], float]:
    """Half-widths of the correlogram's central peak, the likeliest first; and the least that may be a drift.

    After that of the whole peak comes that of what it stands on, since spikes that two electrodes share make
    a needle on top of the waves. If the whole peak may be a drift, a small peak on it comes last.
    """
    duration_s = recording.end_s - recording.start_s
    if (duration_s / 2 >= _LAGS_S).sum() <= 2 * _OCTAVE or not len(recording.times_s):
        return [], math.inf
    correlogram, widths_s, first = _Correlogram(recording), [], 0
    while (width_s := correlogram.half_width_s(first)) < math.inf:
        widths_s.append(width_s)
        first = int(correlogram.lags_s.searchsorted(4 * width_s))
    widest_s = min(WIDEST_S, duration_s / _WIDTHS_A_RECORDING)
    drift_s = min((own_s for own_s in widths_s if own_s > widest_s), default=math.inf)
    is_all_slow = min(widths_s, default=math.inf) > widest_s
    return widths_s + (correlogram.small_peak_s(widest_s) if is_all_slow else []), drift_s


class _Correlogram:
    """`pairs` counts the pairs of spikes within each lag that are of two trains, and `own` those of one."""

    def __init__(self, recording: MergedTrains) -> None:
        duration_s, trains = recording.end_s - recording.start_s, recording.split()
        self.n_spikes = len(recording.times_s)
        self.lags_s = lags_s = _LAGS_S[duration_s / 2 >= _LAGS_S]
        self.room_s = lags_s * (1 - lags_s / (2 * duration_s))  # Long lags fit into a recording less often.
        self.own = _pairs_within(np.concatenate(trains), np.cumsum([len(own) for own in trains]), lags_s)
        self.pairs = _pairs_within(recording.times_s, np.array([self.n_spikes]), lags_s) - self.own

    def half_width_s(self, first: int) -> float:
        """From the lag `first` on, where it has fallen halfway to its floor; infinity if it is flat."""
        lags_s, room_s, pairs = (own[first:] for own in (self.lags_s, self.room_s, self.pairs))
        if len(lags_s) <= 2 * _OCTAVE:
            return math.inf
        if first:
            room_s, pairs = room_s - self.room_s[first - 1], pairs - self.pairs[first - 1]
        density = (pairs[_OCTAVE:] - pairs[:-_OCTAVE]) / (room_s[_OCTAVE:] - room_s[:-_OCTAVE])
        floors = np.minimum.accumulate(density[::-1])[::-1]
        noise = (self._burstiness()[first:] * np.sqrt(pairs + 1) / room_s)[:-_OCTAVE]
        tops = (pairs / room_s)[:-_OCTAVE]
        top = int((tops - _CLEAR_Z * noise).argmax())
        if tops[top] - _CLEAR_Z * noise[top] <= floors[top]:
            return math.inf
        width_s = NARROWEST_S
        for i in range(
            top, len(tops)
        ):  # The top is the mean out to half of the width, and not a needle on it.
            if i > top and (lags_s[i] > width_s / 2 or tops[i] <= floors[i]):
                break
            heights, middles_s = np.append(tops[i], density[i:]), np.append(lags_s[i] / 2, 1.5 * lags_s[i:])
            half = (tops[i] + floors[i]) / 2
            fall = int((heights < half).argmax()) - np.array([0, 1])
            width_s = max(width_s, float(np.interp(half, heights[fall], middles_s[fall])))
        return width_s

    def small_peak_s(self, widest_s: float) -> list[float]:
        """The lag within which pairs are most clearly denser than within four times that lag."""
        near, far = slice(None, -2 * _OCTAVE), slice(2 * _OCTAVE, None)
        expected = self.pairs[far] * self.room_s[near] / self.room_s[far]
        z = (self.pairs[near] - expected) / (self._burstiness()[near] * np.sqrt(expected + 1))
        # A drift makes `z` rise with the lag, and only a peak makes it fall again.
        z = z[self.lags_s[near] <= widest_s]
        falls = z - np.minimum.accumulate(z[::-1])[::-1].clip(0)
        return [float(self.lags_s[falls.argmax()])] if falls.max(initial=0) > 0 else []

    def _burstiness(self) -> Floats:
        """The spikes of its own train that a spike comes with, within each lag, beyond an even rate."""
        even = self.own[-1] * self.room_s / self.room_s[-1]
        burstiness: Floats = 1 + 2 * (self.own - even).clip(0) / self.n_spikes
        return burstiness


@kernel()
def _pairs_within(times_s: Floats, stops: np.typing.NDArray[np.int64], lags_s: Floats) -> Floats:
    """The pairs of spikes at most each lag apart, within runs of ascending times that end at `stops`."""
    counts = np.zeros(len(lags_s))
    for k, lag_s in enumerate(lags_s):
        start = n_pairs = 0
        for stop in stops:
            first = start
            for i in range(start, stop):
                while times_s[i] - times_s[first] > lag_s:
                    first += 1
                n_pairs += i - first
            start = stop
        counts[k] = n_pairs
    return counts
