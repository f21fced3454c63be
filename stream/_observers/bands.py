"""For many sets of trains at once: each measure's mean in a window, and the band that a copy gives it."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from synchroscope.measures._catalog import STANDARD
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._core.train_map import Selection
from synchroscope.stream._wire.format import joined
from synchroscope.stream._wire.messages import ChanceBand, Table

REAL, COPY = 0, 1
NEVER = 2**62
N_BAND_COLUMNS = len(STANDARD) * len(ChanceBand.__struct_fields__)

_SPREAD_S = 60  # The copy's scatter is taken from this many seconds, or the window if that is longer.
_MEASURES = list(STANDARD.values())
_IS_OF_SPIKES = np.array([[own.weighting == "spikes"] for own in _MEASURES])
_LOWEST, _HIGHEST = np.array([own.range for own in _MEASURES]).T[..., None]
_GRAIN = 2.0**26


class BySecond:
    """Sums in `n_cells` for each whole second from `start_s`, until those seconds are forgotten."""

    def __init__(self, n_cells: int, start_s: float) -> None:
        self._start_s, self._first = start_s, 0
        self._sums = np.zeros((0, n_cells))

    def second_of(self, times_s: Floats) -> NDArray[np.int64]:
        """Each second begins at exactly `start_s` plus its number, however the difference rounds."""
        seconds = np.rint(times_s - self._start_s)
        found: NDArray[np.int64] = seconds.astype(np.int64) - (times_s < self._start_s + seconds)
        return found

    def add(self, seconds: Ints, cells: Ints, values: Floats | float) -> None:
        if len(seconds):
            self._reach(int(seconds.max()) + 1)
            np.add.at(self._sums.reshape(-1), (seconds - self._first) * self._sums.shape[1] + cells, values)

    def between(self, first: int, stop: int) -> Floats:
        self._reach(stop)
        return self._sums[max(first, 0) - self._first : stop - self._first]

    def forget_before(self, second: int) -> None:
        if second > self._first:
            self._sums, self._first = self._sums[second - self._first :], second

    def _reach(self, stop: int) -> None:
        if (n_seconds := stop - self._first) > len(old := self._sums):
            self._sums = np.zeros((n_seconds + n_seconds // 2 + 8, old.shape[1]))
            self._sums[: len(old)] = old


class Bands:
    """A set's window is due once it is final for the trains and for their copy. No bit depends on the cuts.

    `sampled` has the trains of each set that the copy is measured on.
    """

    def __init__(self, sampled: Sequence[Selection], start_s: float, window: int) -> None:
        self.final_s = np.full((2, len(STANDARD), len(sampled)), start_s)
        """Up to where all rows have been added, by REAL or COPY, measure and set. The caller moves it."""
        self.next_second = np.full(len(sampled), window)
        """Where each set's next window ends; NEVER for one that is over."""
        self._start_s, self._window, self._spread = start_s, window, max(_SPREAD_S, window)
        # What one coincidence adds to a sum.
        self._one_coincidence = np.array([2.0 if own.sides else 2 / (own.size - 1) for own in sampled])
        self._cells = np.arange(self.final_s.size).reshape(self.final_s.shape)
        self._sums = BySecond(3 * self.final_s.size, start_s)  # A sum in two parts, and its weight.
        self._tables: defaultdict[tuple[int, int, int | None], list[Table]] = defaultdict(list)

    def add(self, side: int, measure: int, table: Table, of_set: int | None = None) -> None:
        """Rows of a profile. Unless they are all `of_set`, their first column has the set."""
        if len(table):
            self._tables[side, measure, of_set].append(table)

    @property
    def awaits_real(self) -> bool:
        """Whether some window is final for the copy."""
        return bool(self._are_final(self.final_s[COPY]).any())

    def _are_final(self, final_s: Floats) -> NDArray[np.bool_]:
        are_final: NDArray[np.bool_] = final_s.min(axis=0) >= self._start_s + self.next_second
        return are_final

    def due(self) -> Iterator[tuple[int, Ints, Floats]]:
        """A window's last second, some sets, and the fields of `ChanceBand` by measure, field and set."""
        self._sum_up()
        final_s = self.final_s.min(axis=0)
        while (is_due := self._are_final(final_s)).any():
            second = int(self.next_second[is_due].min())
            sets = np.flatnonzero(is_due & (self.next_second == second))
            self.next_second[sets] += 1
            yield second, sets, self._compare(second, sets)
        self._sums.forget_before(int(self.next_second.min(initial=NEVER)) - self._spread)

    def _sum_up(self) -> None:
        segments, spikes = [], []
        for (side, place, of_set), tables in self._tables.items():
            table, measure = joined(tables), _MEASURES[place]
            names = table.dtype.names or ()
            cells = self._cells[
                side, place, table[names[0]] if of_set is None else np.full(len(table), of_set)
            ]
            if measure.weighting == "time":
                segments.append([cells, *(table[key] for key in ("start_s", "end_s", "y_start", "y_end"))])
            else:
                weights = table["weight"] if "weight" in names else np.ones(len(table))
                spikes.append([cells, table["time_s"], table[measure.averaged], weights])
        self._tables.clear()
        for rows, add in ((segments, self._add_segments), (spikes, self._add_spikes)):
            if rows:
                add(*map(np.concatenate, zip(*rows, strict=True)))

    def _add_segments(
        self, cells: Ints, start_s: Floats, end_s: Floats, y_start: Floats, y_end: Floats
    ) -> None:
        """Each is cut at the whole seconds. A set's come in order, so they are always added in one order."""
        first = np.maximum(self._sums.second_of(start_s), 0)
        n_pieces = np.maximum(self._sums.second_of(np.nextafter(end_s, -math.inf)) + 1 - first, 0)
        own = np.repeat(np.arange(len(cells)), n_pieces * (end_s > start_s))
        seconds = first[own] + np.arange(len(own)) - own.searchsorted(own)
        start_s, end_s, y_start, cells = start_s[own], end_s[own], y_start[own], 3 * cells[own]
        from_s = np.maximum(start_s, self._start_s + seconds)
        length_s = np.minimum(end_s, self._start_s + (seconds + 1)) - from_s
        share = ((from_s - start_s) + length_s / 2) / (end_s - start_s)
        self._sums.add(seconds, cells, (y_start + share * (y_end[own] - y_start)) * length_s)
        self._sums.add(seconds, cells + 2, length_s)

    def _add_spikes(self, cells: Ints, times_s: Floats, values: Floats, weights: Floats) -> None:
        """Their order depends on the cuts. So each part is on a grid, on which sums do not round."""
        own = (times_s >= self._start_s) & ~np.isnan(values)
        seconds, cells, sums = self._sums.second_of(times_s[own]), 3 * cells[own], (values * weights)[own]
        coarse = _on_grid(sums, _GRAIN)
        self._sums.add(seconds, cells, coarse)
        self._sums.add(seconds, cells + 1, _on_grid(sums - coarse, _GRAIN**2))
        self._sums.add(seconds, cells + 2, weights[own])

    def _compare(self, second: int, sets: Ints) -> Floats:
        cells = self._sums.between(second - self._spread, second).reshape(-1, *self.final_s.shape, 3)
        # With the seconds last and contiguous, a set's sums do not depend on which other sets are due.
        parts = np.ascontiguousarray(cells[:, :, :, sets].transpose(4, 1, 2, 3, 0))
        sums, weights = parts[0] + parts[1], parts[2]
        (total, copy_total), (weight, copy_weight) = (
            own[..., -self._window :].sum(axis=-1) for own in (sums, weights)
        )
        sums, weights = sums[COPY], weights[COPY]
        with np.errstate(divide="ignore", invalid="ignore"):
            all_weight = weights.sum(axis=-1)
            residuals = sums - weights * (sums.sum(axis=-1) / all_weight)[..., None]
            lagged = (residuals[..., 1:] * residuals[..., :-1]).sum(axis=-1)
            scatter = (residuals**2).sum(axis=-1) + 2 * np.maximum(0.0, lagged)
            # A copy that happens to hold no coincidence could have held one.
            scatter += _IS_OF_SPIKES * self._one_coincidence[sets] ** 2
            freedom = np.maximum(1, (weights != 0).sum(axis=-1) - 1)
            # Of the difference between two windows, since the copy's mean is as uncertain as the value.
            variance = scatter / all_weight * (freedom + 1) / freedom
            variance *= 1 / np.minimum(weight, copy_weight) + 1 / copy_weight
            student = 1.96 + 2.4 / freedom + 8 / freedom**3  # The 97.5 % point of Student's t, to 4 %.
            mean, reach = copy_total / copy_weight, student * np.sqrt(variance)
            low, high = np.maximum(mean - reach, _LOWEST), np.minimum(mean + reach, _HIGHEST)
            bands = np.stack([total / weight, mean, low, high, weight, copy_weight], axis=1)
        return np.where(((weight > 0) & (copy_weight > 0))[:, None], bands, math.nan)


def _on_grid(values: Floats, n_steps: float) -> Floats:
    rounded: Floats = np.rint(values * n_steps) / n_steps
    return rounded
