"""What the measures give: segments of a profile, rows for spikes, and the totals of pairs."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np

from synchroscope.measures._checks import Floats, Ints

# Totals of a pair that did nothing between two moments can still differ in their last bits.
_NOISE = 8 * np.finfo(np.float64).eps


@dataclass(frozen=True, eq=False)
class Segments:
    """Straight pieces of a multivariate profile in time order, as columns of equal length.

    Each runs from `y_start` at `start_s` to `y_end` at `end_s`, and averages the pairs of `n_active` trains.
    """

    start_s: Floats
    end_s: Floats
    y_start: Floats
    y_end: Floats
    n_active: Ints

    def __len__(self) -> int:
        return len(self.start_s)

    def mean(self, start_s: float = -math.inf, end_s: float = math.inf) -> float:
        """The average over the time between `start_s` and `end_s` that has segments; NaN if none has."""
        if not start_s <= end_s:
            raise ValueError(f"the window runs from {start_s} to {end_s} s; give start_s <= end_s")
        integral_s, length_s = self._totals(start_s, end_s)
        return integral_s / length_s if length_s else math.nan

    def _totals(self, start_s: float, end_s: float) -> tuple[float, float]:
        """The integral between two times, and how much of that time has segments."""
        inside = (self.end_s > start_s) & (self.start_s < end_s)
        left_s, right_s = self.start_s[inside], self.end_s[inside]
        from_s = np.maximum(left_s, start_s)
        length_s = np.minimum(right_s, end_s) - from_s
        middle = (from_s - left_s + length_s / 2) / (right_s - left_s)
        y = self.y_start[inside] * (1 - middle) + self.y_end[inside] * middle
        return float((y * length_s).sum()), float(length_s.sum())

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """The results of successive calls as one."""
        if not parts:
            return cls(np.empty(0), np.empty(0), np.empty(0), np.empty(0), np.empty(0, np.int64))
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@dataclass(frozen=True, eq=False)
class SpikeRows:
    """One row for each spike. Between two groups, `weight` is the size of the other group; or else None."""

    time_s: Floats
    train: Ints
    value: Floats
    weight: Floats | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.time_s)

    def mean(self, start_s: float = -math.inf, end_s: float = math.inf) -> float:
        """The measure's value over the rows with `start_s <= time_s < end_s`; NaN if there is none."""
        if not start_s <= end_s:
            raise ValueError(f"the window runs from {start_s} to {end_s} s; give start_s <= end_s")
        total, weight = self._totals(start_s, end_s)
        return total / weight if weight else math.nan

    @classmethod
    def concatenate(cls, parts: Iterable[Self]) -> Self:
        """The rows of all parts, in the order given."""
        if not (parts := list(parts)):
            names = [column.name for column in fields(cls) if column.name != "weight"]
            empty: dict[str, Any] = {name: np.empty(0, "i8" if name == "train" else "f8") for name in names}
            return cls(**empty)
        names = [column.name for column in fields(cls) if getattr(parts[-1], column.name) is not None]
        return cls(
            **{
                name: np.concatenate(
                    [getattr(part, name) for part in parts if len(part)] or [getattr(parts[-1], name)]
                )
                for name in names
            }
        )

    @property
    def _averaged(self) -> Floats:
        return self.value

    def _totals(self, start_s: float, end_s: float) -> tuple[float, float]:
        """The weighted sum of the rows between two times, and their weight."""
        inside = (self.time_s >= start_s) & (self.time_s < end_s)
        values = self._averaged[inside]
        if self.weight is None:
            return float(values.sum()), len(values)
        return float((values * self.weight[inside]).sum()), float(self.weight[inside].sum())


@dataclass(frozen=True, eq=False)
class SyncRows(SpikeRows):
    """One row for each spike: `value` is the share of the other trains in which it has a partner."""


@dataclass(frozen=True, eq=False)
class OrderRows(SpikeRows):
    """One row for each spike, with two values from -1 to 1. `mean` averages the second.

    `value` is the SPIKE-Order: the share of the other trains that the spike leads, less the share that it
    follows. `train_order` is the Spike Train Order, which is positive where lower numbers, or the trains of
    the first group, fire first.
    """

    train_order: Floats

    @property
    def _averaged(self) -> Floats:
        return self.train_order


class PairTotals(NamedTuple):
    """Each pair's sum and weight: an integral and a time, or coincident spikes and all spikes.

    A window is the difference of the totals at its two ends.
    """

    sums: Floats
    weights: Floats

    def since(self, earlier: Self) -> Self:
        """What has been added after `earlier`."""
        weights = self.weights - earlier.weights
        is_real = weights > _NOISE * self.weights
        return type(self)((self.sums - earlier.sums) * is_real, weights * is_real)

    def plus(self, other: Self) -> Self:
        """The totals of both stretches."""
        return type(self)(self.sums + other.sums, self.weights + other.weights)

    def matrix(self, if_empty: float = math.nan) -> Floats:
        """Each pair's mean."""
        means = np.full_like(self.weights, if_empty)
        np.divide(self.sums, self.weights, out=means, where=self.weights > 0)
        return means.clip(0.0, 1.0, out=means)
