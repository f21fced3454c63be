"""How each measure changed from before a decision to after it, and whether the groups differ."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from synchroscope.measures._checks import Floats
from synchroscope.stream._analysis.averages import QUANTITIES
from synchroscope.stream._analysis.report.trials import Trials


class Effect(NamedTuple):
    """A mean change with its 95 % confidence interval, and the two-sided p-value of no change."""

    rule: str
    measure: str
    group: str
    n: int
    change: float
    low: float
    high: float
    p: float

    @property
    def title(self) -> str:
        return QUANTITIES[self.measure]


class Mean(NamedTuple):
    """Over the first axis of some samples, less those that are NaN."""

    n: Floats
    value: Floats
    variance: Floats  # Of the mean.
    freedom: Floats

    @classmethod
    def of(cls, samples: Floats) -> "Mean":
        n = (~np.isnan(samples)).sum(axis=0).astype(np.float64)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Too few samples give NaN.
            return cls(n, np.nanmean(samples, axis=0), np.nanvar(samples, axis=0, ddof=1) / n, n - 1)

    def minus(self, other: "Mean") -> "Mean":
        """With Welch's degrees of freedom."""
        variance = self.variance + other.variance
        with np.errstate(all="ignore"):
            freedom = variance**2 / (self.variance**2 / self.freedom + other.variance**2 / other.freedom)
        return Mean(self.n + other.n, self.value - other.value, variance, freedom)

    @property
    def reach(self) -> Floats:
        """Half of the 95 % confidence interval."""
        reach: Floats = stdtrit(self.freedom, 0.975) * np.sqrt(self.variance)
        return reach

    @property
    def p(self) -> Floats:
        with np.errstate(all="ignore"):
            t = np.where(self.variance > 0, self.value / np.sqrt(self.variance), math.nan)
        p: Floats = 2 * stdtr(self.freedom, -np.abs(t))
        return p


def effects_of(trials: Trials) -> Iterator[Effect]:
    changes = trials.after - trials.before
    for rule, groups in trials.groups.items():
        means = {group: Mean.of(changes[own]) for group, own in groups.items()}
        drawn = {group: Mean.of(changes[own + trials.withheld(rule, group)]) for group, own in groups.items()}
        means |= {
            f"{one} minus {other}": drawn[one].minus(drawn[other]) for one, other in trials.contrasts(rule)
        }
        for i, measure in enumerate(QUANTITIES):
            for group, mean in means.items():
                change, reach = float(mean.value[i]), float(mean.reach[i])
                bounds = change - reach, change + reach
                yield Effect(rule, measure, group, int(mean.n[i]), change, *bounds, float(mean.p[i]))
