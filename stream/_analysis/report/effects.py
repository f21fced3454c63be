"""How each measure changed from before a decision to after it, and whether the groups differ."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.enough import SILENCED_SHARE, TOO_FEW
from synchroscope.measures._chance.verdict import SIGNIFICANT
from synchroscope.measures._checks import Floats
from synchroscope.stream._analysis.averages import QUANTITIES
from synchroscope.stream._analysis.report.trials import Trials

RATE = list(QUANTITIES).index("rate_hz")
_MINUS = " minus "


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
    too_few_spikes: bool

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
        reach: Floats = stdtrit(self.freedom, 1 - SIGNIFICANT / 2) * np.sqrt(self.variance)
        return reach

    @property
    def p(self) -> Floats:
        with np.errstate(all="ignore"):
            t = np.where(self.variance > 0, self.value / np.sqrt(self.variance), math.nan)
        p: Floats = 2 * stdtr(self.freedom, -np.abs(t))
        return p


class _Pool(NamedTuple):
    """The windows before (0) or after (1) some trials."""

    trials: list[int]
    side: int


def effects_of(trials: Trials) -> Iterator[Effect]:
    changes = trials.after - trials.before
    for rule, groups in trials.groups.items():
        means = {group: Mean.of(changes[own]) for group, own in groups.items()}
        compared = {group: [(_Pool(own, 0), _Pool(own, 1))] for group, own in groups.items()}
        drawn = {group: own + trials.withheld(rule, group) for group, own in groups.items()}
        for one, other in trials.contrasts(rule):
            group = one + _MINUS + other
            means[group] = Mean.of(changes[drawn[one]]).minus(Mean.of(changes[drawn[other]]))
            compared[group] = [(_Pool(drawn[one], side), _Pool(drawn[other], side)) for side in (0, 1)]
        is_few = {group: any(_lacks(trials, rule, *two) for two in own) for group, own in compared.items()}
        for i, measure in enumerate(QUANTITIES):
            for group, mean in means.items():
                change, reach = float(mean.value[i]), float(mean.reach[i])
                test = change - reach, change + reach, float(mean.p[i])
                is_unjudged = is_few[group] and measure in STANDARD
                yield Effect(rule, measure, group, int(mean.n[i]), change, *test, is_unjudged)


def _lacks(trials: Trials, rule: str, *pools: _Pool) -> bool:
    """Whether one has too few spikes in all, or is silenced beside the other.

    Many trials add up to enough spikes, but the mean of their values keeps the bias of each.
    """
    rates_hz = [float(Mean.of((trials.before, trials.after)[side][own, RATE]).value) for own, side in pools]
    return any(
        trials.has_too_few(rule, own, side)
        or (rate_hz < SILENCED_SHARE * max(rates_hz) and trials.too_few[own, side].mean() > 0.5)
        for (own, side), rate_hz in zip(pools, rates_hz, strict=True)
    )


def caveats_of_effects(effects: Sequence[Effect]) -> Iterator[str]:
    """Where the firing, and not its timing, may have moved the measures."""
    for rule in dict.fromkeys(own.rule for own in effects):
        rows = [own for own in effects if own.rule == rule]
        if few := list(dict.fromkeys(own.group for own in rows if own.too_few_spikes)):
            yield (
                f"For {rule!r}, there are {TOO_FEW} to judge synchrony in {', '.join(map(repr, few))}. "
                "A silence moves all three measures by itself, so read the rate instead."
            )
        rated = [own for own in rows if own.measure not in STANDARD and own.p <= SIGNIFICANT]
        if moved := [own.group for own in rated if _MINUS in own.group and own.group not in few]:
            yield (
                f"For {rule!r}, the rate differs in {', '.join(map(repr, moved))}. All three measures "
                "depend on the rate, so a change in them need not be one of synchrony."
            )
