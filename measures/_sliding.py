"""A profile's mean, and the pair matrix, over a window that follows the frontier."""

import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from synchroscope._jit import kernel
from synchroscope.measures._catalog import MEASURES
from synchroscope.measures._checks import Floats, finite, positive
from synchroscope.measures._rows import OrderRows, Segments, SpikeRows
from synchroscope.measures._sync.leaders import OrderTotals

# A segment weighs its length, and a row is a piece of no length that weighs `row_weight`.
_PIECE = np.dtype(
    [(name, "f8") for name in ("start_s", "end_s", "y_start", "y_end", "row_weight", "sum", "weight")]
)
_SMALLEST_BUFFER = 256

_STEPS = 8  # To a window. Each costs two matrices of memory.
_SHORTEST_WINDOW_S = 0.001  # A step must outweigh the rounding of any time.


class SlidingMean:
    """The mean of one measure's results over the last `window_s` before its frontier."""

    def __init__(self, window_s: float) -> None:
        self._window_s = positive("window_s", finite("window_s", window_s))
        self._frontier_s = -math.inf
        # In time order, with running totals in `sum` and `weight`. The first precedes every window.
        self._pieces = np.zeros(1, _PIECE)
        self._pieces["start_s"] = self._pieces["end_s"] = -math.inf
        self._size = 1
        _slide(self._pieces, 1, self._pieces[:0], 0.0, 0.0)  # Loads the kernel.

    def update(self, result: Segments | SpikeRows, frontier_s: float) -> float:
        """Take one call's result, and the measure's `frontier_s` after that call.

        Returns what `.mean(frontier_s - window_s, frontier_s)` would on all results so far: NaN where the
        window holds nothing.
        """
        frontier_s = finite("frontier_s", frontier_s)
        if frontier_s < self._frontier_s:
            raise ValueError(f"frontier_s went back from {self._frontier_s} to {frontier_s}; it must not")
        new = np.empty(len(result), _PIECE)
        if isinstance(result, Segments):
            new["start_s"], new["end_s"] = result.start_s, result.end_s
            new["y_start"], new["y_end"] = result.y_start, result.y_end
        else:
            order = np.argsort(result.time_s, kind="stable")
            new["start_s"] = new["end_s"] = result.time_s[order]
            new["y_start"] = new["y_end"] = result._averaged[order]
            new["row_weight"] = 1.0 if result.weight is None else result.weight[order]
        if self._size + len(new) > len(self._pieces):
            self._make_room(len(new))
        mean = _slide(self._pieces, self._size, new, frontier_s - self._window_s, frontier_s)
        self._size += len(new)
        self._frontier_s = frontier_s
        least = -1.0 if isinstance(result, OrderRows) else 0.0
        return min(max(mean, least), 1.0)  # Rounding can leave the range. NaN passes, as the first argument.

    def _make_room(self, n_more: int) -> None:
        """Forget what the window has left, and restart the totals so that they keep their digits."""
        old = self._pieces[1 : self._size]
        kept = old[np.searchsorted(old["end_s"], self._frontier_s - self._window_s) :]
        pieces = np.empty(2 * (len(kept) + n_more) + _SMALLEST_BUFFER, _PIECE)
        pieces[0] = self._pieces[0]
        _slide(pieces, 1, kept, 0.0, 0.0)
        self._pieces, self._size = pieces, 1 + len(kept)


@kernel()
def _slide(pieces: NDArray[Any], size: int, new: NDArray[Any], start_s: float, end_s: float) -> float:
    """Merge `new` into the first `size` pieces, and return the mean from `start_s` to `end_s`."""
    old = size - 1
    for k in range(len(new) - 1, -1, -1):
        while pieces[old].start_s > new[k].start_s:
            pieces[old + k + 1] = pieces[old]
            old -= 1
        pieces[old + k + 1] = new[k]
    size += len(new)
    total, weight = pieces[old].sum, pieces[old].weight
    for piece in pieces[old + 1 : size]:
        own_weight = piece.end_s - piece.start_s if piece.end_s > piece.start_s else piece.row_weight
        total += own_weight * (piece.y_start + piece.y_end) / 2
        weight += own_weight
        piece.sum, piece.weight = total, weight

    first, first_sum, first_weight = _cut(pieces[:size], start_s)
    last, last_sum, last_weight = _cut(pieces[:size], end_s)
    total = (pieces[last].sum - pieces[first].sum) + (first_sum - last_sum)
    weight = (pieces[last].weight - pieces[first].weight) + (first_weight - last_weight)
    return float(total / weight) if weight > 0 else math.nan


@kernel()
def _cut(pieces: NDArray[Any], time_s: float) -> tuple[int, float, float]:
    """The last piece that starts before `time_s`, and the sum and weight of its part after that time."""
    i = int(np.searchsorted(pieces["start_s"], time_s)) - 1
    piece = pieces[i]
    if piece.end_s <= time_s:
        return i, 0.0, 0.0
    length_s = piece.end_s - time_s
    fall = (piece.y_start - piece.y_end) * length_s / (piece.end_s - piece.start_s)
    return i, length_s * (piece.y_end + fall / 2), length_s


class SlidingMatrix:
    """The pair matrix of "isi_distance", "spike_distance", "spike_sync" or "spike_order" in a moving window.

    The window moves in steps of an eighth of `window_s`, counted from `start_s`, as the frontier passes
    them. It is shorter at first, and after `finish` it is stretched to the end of the recording. The measure
    takes those limits and options that apply to it.
    """

    def __init__(
        self,
        measure: str,
        n_trains: int,
        window_s: float,
        start_s: float = 0.0,
        max_silence_s: float = math.inf,
        max_tau_s: float = math.inf,
        *,
        mrts_s: float = 0.0,
        rate_independent: bool = False,
    ) -> None:
        if measure not in (names := [name for name, entry in MEASURES.items() if "pairs" in entry.options]):
            raise ValueError(f"measure is {measure!r}; give one of {', '.join(names)}")
        if finite("window_s", window_s) < _SHORTEST_WINDOW_S:
            raise ValueError(f"window_s is {window_s}; give at least {_SHORTEST_WINDOW_S} s")
        self._step_s = float(window_s) / _STEPS
        self._measure = MEASURES[measure].build(
            n_trains,
            start_s=start_s,
            max_silence_s=positive("max_silence_s", max_silence_s),
            max_tau_s=positive("max_tau_s", max_tau_s),
            mrts_s=mrts_s,
            rate_independent=rate_independent,
            pairs=True,
        )
        self._start_s = float(start_s)
        self._totals = deque([(self._start_s, self._measure._pair_totals())], _STEPS + 1)
        self._hold_at_step(1)

    def update(self, times_s: ArrayLike, trains: ArrayLike, until_s: float) -> None:
        """Take in spikes, as the measure's own `update` does."""
        self._measure.update(times_s, trains, until_s)
        self._slide()

    def finish(self, end_s: float) -> None:
        """End the recording at `end_s`."""
        self._measure.finish(end_s)
        self._slide()
        self._measure._hold_at(math.inf)
        self._totals = deque([self._totals[0], (float(end_s), self._measure._pair_totals())])

    @property
    def span_s(self) -> tuple[float, float]:
        """The start and end of the time that `matrix` covers."""
        return self._totals[0][0], self._totals[-1][0]

    def matrix(self) -> Floats:
        """Each pair's mean over `span_s`, shape (n_trains, n_trains); NaN for a pair with nothing there."""
        matrix: Floats = self._in_window().matrix()
        return matrix

    def order_matrix(self) -> Floats:
        """For "spike_order": `SpikeOrder.order_matrix` over `span_s`."""
        return self._order_totals().order_matrix()

    def latency_matrix(self) -> Floats:
        """For "spike_order": `SpikeOrder.latency_matrix` over `span_s`."""
        return self._order_totals().latency_matrix()

    def delays(self) -> Floats:
        """For "spike_order": `SpikeOrder.delays` over `span_s`."""
        return self._order_totals().delays()

    def _in_window(self) -> Any:
        return self._totals[-1][1].since(self._totals[0][1])

    def _order_totals(self) -> OrderTotals:
        if not isinstance(totals := self._in_window(), OrderTotals):
            raise ValueError('this measure knows no order or latency; make the matrix with "spike_order"')
        return totals

    def _slide(self) -> None:
        while (frontier_s := self._measure.frontier_s) >= self._hold_s:
            self._totals.append((self._hold_s, self._measure._pair_totals()))
            # After a long stretch with no spikes, only the steps of the last window are worth taking.
            steps_passed = math.floor((frontier_s - self._start_s) / self._step_s)
            self._hold_at_step(max(self._step + 1, steps_passed - _STEPS - 1))

    def _hold_at_step(self, step: int) -> None:
        self._step, self._hold_s = step, self._start_s + step * self._step_s
        self._measure._hold_at(self._hold_s)
