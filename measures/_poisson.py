"""What independent Poisson trains would give (Mulansky et al. 2015), under the limits in force."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ._input import Floats, positive
from ._poisson_silence import active_share, under_limit

_OF_A_TRAIN_WITH_ITSELF = {"isi_distance": 0.0, "spike_distance": 0.0, "spike_sync": 1.0}
_MAX_GROUPS = 256
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(16)


@dataclass(frozen=True)
class PoissonReference:
    """The expected `value` of each measure; NaN with fewer than two trains that fire."""

    isi_distance: float
    spike_distance: float
    spike_sync: float


def poisson_reference(
    rates_hz: ArrayLike, max_silence_s: float = math.inf, max_tau_s: float = math.inf
) -> PoissonReference:
    """The expected values for independent Poisson trains, one at each rate. Rates of 0 are left out."""
    rates = _checked(rates_hz, max_silence_s, max_tau_s)
    rates = rates[rates > 0]
    n_trains = len(rates)
    if n_trains < 2:
        return PoissonReference(math.nan, math.nan, math.nan)
    rates, sizes = _grouped(rates)
    n_pairs = np.outer(sizes, sizes) - np.diag(sizes)
    time_weights = n_pairs * _time_weights(active_share(rates * max_silence_s), sizes)
    spike_weights = n_pairs * np.add.outer(rates, rates)

    def average(measure: str, weights: Floats) -> float:
        return float(np.average(_expected(measure, rates, max_silence_s, max_tau_s), weights=weights))

    return PoissonReference(
        average("isi_distance", time_weights),
        average("spike_distance", time_weights),
        average("spike_sync", spike_weights),
    )


def poisson_matrix(
    measure: str, rates_hz: ArrayLike, max_silence_s: float = math.inf, max_tau_s: float = math.inf
) -> Floats:
    """The expected `matrix()` of "isi_distance", "spike_distance" or "spike_sync".

    A pair with a rate of 0 is NaN. The diagonal is that of the measure: 0 for a distance, or else 1.
    """
    if measure not in _OF_A_TRAIN_WITH_ITSELF:
        raise ValueError(f"measure is {measure!r}; give one of {', '.join(_OF_A_TRAIN_WITH_ITSELF)}")
    rates = _checked(rates_hz, max_silence_s, max_tau_s)
    dead = rates == 0
    matrix = _expected(measure, np.where(dead, 1.0, rates), max_silence_s, max_tau_s)
    matrix[dead] = matrix[:, dead] = math.nan
    np.fill_diagonal(matrix, _OF_A_TRAIN_WITH_ITSELF[measure])
    return matrix


def _checked(rates_hz: ArrayLike, max_silence_s: float, max_tau_s: float) -> Floats:
    positive("max_silence_s", max_silence_s)
    positive("max_tau_s", max_tau_s)
    rates = np.asarray(rates_hz)
    if rates.ndim != 1 or rates.dtype.kind not in "fiu":
        raise ValueError("rates_hz is not a flat list of numbers; give one rate for each train")
    bad = np.flatnonzero(~(np.isfinite(rates) & (rates >= 0)))
    if bad.size:
        raise ValueError(f"the rate of train {bad[0]} is {rates[bad[0]]}; give a finite rate of 0 Hz or more")
    return rates.astype(np.float64)


def _expected(measure: str, rates: Floats, max_silence_s: float, max_tau_s: float) -> Floats:
    """The expectation for two independent trains, for each combination of two rates."""
    total: Floats = np.add.outer(rates, rates)
    balance: Floats = np.outer(rates, rates) / total**2  # 1 / (r + 2 + 1 / r), for the ratio r.
    if measure == "spike_sync":
        return balance * -np.expm1(-4 * max_tau_s * total)
    if measure == "isi_distance":
        paper = 1 - 2 * balance
    else:
        log_rates = np.log(rates)
        paper = 0.5 - 0.2 * np.exp(np.subtract.outer(log_rates, log_rates) ** 2 / -8)
    return paper if math.isinf(max_silence_s) else under_limit(measure, rates * max_silence_s, paper)


def _grouped(rates: Floats) -> tuple[Floats, Floats]:
    """Distinct rates and how many trains have each. Near ones are merged only if there are very many."""
    distinct, sizes = np.unique(rates, return_counts=True)
    if len(distinct) > _MAX_GROUPS:
        heights = np.log(rates / distinct[0])
        _, group, sizes = np.unique(
            np.round(heights / heights.max() * _MAX_GROUPS), return_inverse=True, return_counts=True
        )
        distinct = np.bincount(group, rates) / sizes
    return distinct, sizes.astype(np.float64)


def _time_weights(shares: Floats, sizes: Floats) -> Floats:
    """The weight of a pair in the time average, up to a factor, given each group's active share.

    While a pair is active with `K` other trains it is one of `(K + 1)(K + 2) / 2` pairs, and
    `1 / ((K + 1)(K + 2))` is the integral of `v (1 - v)^K` from 0 to 1. The mean of `(1 - v)^K` is the
    product of `1 - share * v` over those others.
    """
    reach = 20 / max(float(shares @ sizes), 20)  # The integrand is negligible beyond.
    v = reach * (_NODES + 1) / 2
    factors = 1 - np.outer(shares, v)
    integrand = _NODE_WEIGHTS * v * np.prod(factors ** sizes[:, None], axis=0)
    own = shares[:, None] / factors
    weights: Floats = np.einsum("nv,mv->nm", own * integrand, own)
    return weights
