"""The share of a unit's spikes that are not its cell's, from the intervals too short for one cell.

Hill et al. 2011 and Llobet et al. 2022: if a share c of the spikes comes from independent sources, a train
has 1 - (1 - c)² times the refractory violations of a Poisson train at its rate.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from synchroscope.stream._core.spike_queue import Floats

REFRACTORY_S = 0.002
CENSORED_S = 0.0008
"""Shorter intervals say nothing: the matcher gives none, and in other sorters they are double counts."""

_BURST_S = 0.0015  # Pyramidal cells have intervals of their own down to here.
_WINDOWS_S = np.array([REFRACTORY_S, _BURST_S]) - CENSORED_S
_ROUNDING_S = 1e-7  # An interval of whole samples can lie on an edge.
_CLEAN, _CONTAMINATED = 0.05, 0.1
_SURE_SD, _LIKELY_SD = 3.7, 1.645
_FEWEST_VIOLATIONS = 5
_WIDEST_ERROR = 0.15


class Contamination(NamedTuple):
    """`share` is NaN with too few spikes. `at_most` is its upper limit at 95 %, which there always is."""

    share: Floats
    at_most: Floats
    is_contaminated: NDArray[np.bool_]

    def __str__(self) -> str:
        """Of one unit."""
        if np.isfinite(self.share):
            return f"{100 * self.share:.0f} %"
        return f"at most {100 * self.at_most:.0f} %" if self.at_most < 1 else "unknown"


def contamination(times_s: Floats, duration_s: float) -> Contamination:
    """Of one unit at a steady rate, with its times in order. Each field is then a scalar."""
    return estimate(violations(np.diff(times_s)).sum(axis=0), by_chance(len(times_s), duration_s))


def short_share(times_s: Floats) -> float:
    """Of the intervals, those that are too short for one cell."""
    return float(is_short(np.diff(times_s)).mean()) if len(times_s) > 1 else np.nan


def is_short(intervals_s: Floats, limit_s: float = REFRACTORY_S) -> NDArray[np.bool_]:
    return intervals_s < limit_s - _ROUNDING_S


def violations(intervals_s: Floats) -> NDArray[np.bool_]:
    """For each interval: whether it violates the refractory period, and whether even that of a burst."""
    is_inside = np.stack([is_short(intervals_s), is_short(intervals_s, _BURST_S)], axis=-1)
    return is_inside & ~is_short(intervals_s, CENSORED_S)[:, None]


def by_chance(n_spikes: ArrayLike, duration_s: float | Floats) -> Floats:
    """The violations of the refractory period that Poisson trains with these spikes would have."""
    n = np.asarray(n_spikes, np.float64)
    expected: Floats = n * (n - 1) / duration_s * _WINDOWS_S[0]
    return expected


def estimate(n_violations: Floats, n_by_chance: Floats) -> Contamination:
    """From sums of `violations` and of `by_chance`."""
    n_expected = np.maximum(n_by_chance, 1e-12)[..., None] * _WINDOWS_S / _WINDOWS_S[0]
    n, poisson = n_violations[..., 0], n_expected[..., 0]
    n_at_most = (n + 1) * (1 - 1 / (9 * (n + 1)) + _LIKELY_SD / (3 * np.sqrt(n + 1))) ** 3  # Byar's limit.
    share, at_most = _share(n / poisson), _share(n_at_most / poisson)
    excess = excess_sd(n_violations, (1 - (1 - _CLEAN) ** 2) * n_expected)
    is_contaminated = (
        (share >= _CONTAMINATED)
        & (n >= _FEWEST_VIOLATIONS)
        & (excess[..., 0] > _SURE_SD)
        & (excess[..., 1] > _LIKELY_SD)
        & (n_violations[..., 1] >= n / 3)
    )
    is_supported = is_contaminated | ((at_most < 1) & (at_most - share <= _WIDEST_ERROR))
    return Contamination(np.where(is_supported, share, np.nan)[()], at_most, is_contaminated)


def excess_sd(n: ArrayLike, n_expected: ArrayLike) -> Floats:
    """How far a Poisson count lies above its mean, in normal deviations: the signed root of the deviance."""
    n, mean = np.maximum(n, 1e-12), np.maximum(n_expected, 1e-12)
    excess: Floats = np.sign(n - mean) * np.sqrt(np.abs(2 * (n * np.log(n / mean) - n + mean)))
    return excess


def _share(of_poisson: Floats) -> Floats:
    share: Floats = 1 - np.sqrt(1 - np.minimum(of_poisson, 1))
    return share
