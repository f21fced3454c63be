"""What independent Poisson trains would give (Mulansky et al. 2015), under the limits in force."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from synchroscope.measures._checks import Floats, positive, switch, time_scale
from synchroscope.measures._groups import Between, Groups

_OF_A_TRAIN_WITH_ITSELF = {"isi_distance": 0.0, "spike_distance": 0.0, "spike_sync": 1.0}
_MAX_GROUPS = 256
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(16)

# Of `rate * W`, for a silence limit W. Beyond either end of this range the table no longer changes.
_LOG_PRODUCTS = np.linspace(np.log(0.02), np.log(2000), 47)
# In units of W. Midpoints of equal steps in the logarithm, with W on the border of a step.
_LOG_STEP = 1 / 6
_INTERVALS = np.exp((np.arange(-72, 24) + 0.5) * _LOG_STEP)


@dataclass(frozen=True)
class PoissonReference:
    """The expected `value` of each measure; NaN with no pair of trains that fire, or where none is known."""

    isi_distance: float
    spike_distance: float
    spike_sync: float


@dataclass(frozen=True)
class _Options:
    max_silence_s: float
    max_tau_s: float
    mrts_s: float
    rate_independent: bool

    def __post_init__(self) -> None:
        positive("max_silence_s", self.max_silence_s)
        positive("max_tau_s", self.max_tau_s)
        time_scale(self.mrts_s)
        switch("rate_independent", self.rate_independent)


def poisson_reference(
    rates_hz: ArrayLike,
    max_silence_s: float = math.inf,
    max_tau_s: float = math.inf,
    *,
    mrts_s: float = 0.0,
    rate_independent: bool = False,
    between: Between | None = None,
) -> PoissonReference:
    """The expected values for independent Poisson trains, one at each rate. Rates of 0 are left out.

    None is known for a distance with `mrts_s`, or for the rate-independent SPIKE-distance: those are NaN.
    """
    options, rates = _Options(max_silence_s, max_tau_s, mrts_s, rate_independent), _checked(rates_hz)
    groups = Groups(len(rates), between)
    sides = np.split(rates[groups.members], [groups.split] if groups.split else [])
    sides = [side[side > 0] for side in sides]
    if not all(map(len, sides)) or sum(map(len, sides)) < 2:
        return PoissonReference(math.nan, math.nan, math.nan)
    distinct, sizes = zip(*map(_grouped, sides), strict=True)
    shares = [_active_share(side * max_silence_s) for side in distinct]
    n_pairs = np.outer(sizes[0], sizes[-1])
    if groups.split:
        time_weights = np.outer(*map(_time_weights_in_a_group, shares, sizes))
    else:
        n_pairs -= np.diag(sizes[0])
        time_weights = _time_weights(shares[0], sizes[0])
    spike_weights = np.add.outer(distinct[0], distinct[-1])

    def average(measure: str, weights: Floats) -> float:
        expected = _expected(measure, np.concatenate(distinct), options)
        return float(np.average(expected[: len(weights), -weights.shape[1] :], weights=n_pairs * weights))

    return PoissonReference(
        average("isi_distance", time_weights),
        average("spike_distance", time_weights),
        average("spike_sync", spike_weights),
    )


def poisson_matrix(
    measure: str,
    rates_hz: ArrayLike,
    max_silence_s: float = math.inf,
    max_tau_s: float = math.inf,
    *,
    mrts_s: float = 0.0,
    rate_independent: bool = False,
) -> Floats:
    """The expected `matrix()` of "isi_distance", "spike_distance" or "spike_sync".

    A pair with a rate of 0 is NaN, and so is any for which `poisson_reference` knows no value. The diagonal
    is that of the measure: 0 for a distance, or else 1.
    """
    if measure not in _OF_A_TRAIN_WITH_ITSELF:
        raise ValueError(f"measure is {measure!r}; give one of {', '.join(_OF_A_TRAIN_WITH_ITSELF)}")
    options, rates = _Options(max_silence_s, max_tau_s, mrts_s, rate_independent), _checked(rates_hz)
    dead = rates == 0
    matrix = _expected(measure, np.where(dead, 1.0, rates), options)
    matrix[dead] = matrix[:, dead] = math.nan
    np.fill_diagonal(matrix, _OF_A_TRAIN_WITH_ITSELF[measure])
    return matrix


def _checked(rates_hz: ArrayLike) -> Floats:
    rates = np.asarray(rates_hz)
    if rates.ndim != 1 or rates.dtype.kind not in "fiu":
        raise ValueError("rates_hz is not a flat list of numbers; give one rate for each train")
    bad = np.flatnonzero(~(np.isfinite(rates) & (rates >= 0)))
    if bad.size:
        raise ValueError(f"the rate of train {bad[0]} is {rates[bad[0]]}; give a finite rate of 0 Hz or more")
    return rates.astype(np.float64)


def _expected(measure: str, rates: Floats, options: _Options) -> Floats:
    """The expectation for two independent trains, for each combination of two rates."""
    total: Floats = np.add.outer(rates, rates)
    balance: Floats = np.outer(rates, rates) / total**2  # 1 / (r + 2 + 1 / r), for the ratio r.
    if measure == "spike_sync":
        near_s = min(options.mrts_s / 4, options.max_tau_s)  # Closer spikes need only their facing intervals.
        near = -2 * np.expm1(-2 * near_s * total)
        sync: Floats = balance * (
            near + np.expm1(-4 * near_s * total) - np.expm1(-4 * options.max_tau_s * total)
        )
        return sync
    if options.mrts_s > 0 or (options.rate_independent and measure == "spike_distance"):
        return np.full_like(total, math.nan)
    if measure == "isi_distance":
        paper = 1 - 2 * balance
    else:
        log_rates = np.log(rates)
        paper = 0.5 - 0.2 * np.exp(np.subtract.outer(log_rates, log_rates) ** 2 / -8)
    max_silence_s = options.max_silence_s
    return paper if math.isinf(max_silence_s) else _under_limit(measure, rates * max_silence_s, paper)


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
    v, own, integrand = _quadrature(shares, sizes)
    weights: Floats = np.einsum("nv,mv->nm", own * v * integrand, own)
    return weights


def _time_weights_in_a_group(shares: Floats, sizes: Floats) -> Floats:
    """A train's factor in the weight of its pairs between two groups.

    While it is active with `K` others of its group, it has `1 / (K + 1)` of the pairs, and that is the
    integral of `(1 - v)^K` from 0 to 1.
    """
    _, own, integrand = _quadrature(shares, sizes)
    return own @ integrand


def _quadrature(shares: Floats, sizes: Floats) -> tuple[Floats, Floats, Floats]:
    """Nodes v; each rate's share over its own factor; and the weighted product of all trains' factors."""
    reach = 20 / max(float(shares @ sizes), 20)  # The integrand is negligible beyond.
    v = reach * (_NODES + 1) / 2
    factors = 1 - np.outer(shares, v)
    return v, shares[:, None] / factors, _NODE_WEIGHTS * np.prod(factors ** sizes[:, None], axis=0)


def _active_share(products: Floats) -> Floats:
    """The share of the time in which a train is not silent, from its `rate * W`."""
    x = np.clip(products, 1e-6, 1e3)
    return -np.expm1(-x) - x * np.exp(-x)


def _under_limit(measure: str, products: Floats, unlimited: Floats) -> Floats:
    """The expectations of all pairs while both trains are active, from those with no limit.

    The interval around a moment has the density `rate^2 * v * exp(-rate * v)`, and a silence limit `W` keeps
    the moments with `v <= W` in both trains. Given the two intervals, either profile has an expectation in
    closed form. What remains is a sum over two intervals, made once for a grid of the products `rate * W`.
    """
    place = np.interp(np.log(products), _LOG_PRODUCTS, np.arange(len(_LOG_PRODUCTS)))
    below = np.minimum(place.astype(np.int64), len(_LOG_PRODUCTS) - 2)
    beyond = (place - below)[:, None]
    remainder = _remainders()[measure]
    for _ in range(2):  # Interpolate along each axis in turn.
        remainder = (remainder[below] * (1 - beyond) + remainder[below + 1] * beyond).T
    share = _active_share(products)
    return np.outer(share, share) * unlimited + remainder


@cache
def _remainders() -> dict[str, Floats]:
    """For each measure: its expectation under the limit, less the unlimited one times both active shares.

    This falls to 0 where the limit no longer bites, so the result joins the paper's formulas smoothly.
    """
    products = np.exp(_LOG_PRODUCTS)
    scaled = np.outer(products, _INTERVALS)
    anytime = scaled**2 * np.exp(-scaled)
    active = anytime * (_INTERVALS < 1)
    anytime *= (_active_share(products) / anytime.sum(axis=1))[:, None]
    active /= active.sum(axis=1, keepdims=True)

    own, other = _INTERVALS[:, None], _INTERVALS[None, :]
    # Either profile is one train's half plus the other's. Axes: the other's rate, own interval, the other's.
    halves = {
        # The second term makes up for what a sum over midpoints misses at the kink.
        "isi_distance": (np.maximum(1 - other / own, 0) + (own == other) * _LOG_STEP / 12)[None],
        "spike_distance": _spike_halves(own, other, products),
    }
    remainders = {}
    for measure, half in halves.items():
        limited, unlimited = (np.einsum("mab,mb->ma", half, odds) @ odds.T for odds in (active, anytime))
        remainders[measure] = (limited - unlimited) + (limited - unlimited).T
    return remainders


def _spike_halves(own: Floats, other: Floats, other_rates: Floats) -> Floats:
    """The expectation of `2 * S_1 * v_2 / (v_1 + v_2)^2`, given the intervals `v_1` (own) and `v_2`.

    The moment is uniform in both intervals. A corner spike inside the other's interval is nearest to one of
    its ends. One outside it by `g` is on average `(1 - exp(-2 * rate * g)) / (2 * rate)` from a spike.
    """
    excess = np.maximum(own - other, 0)
    inside = (own * other) ** 2 / 8 - (own**4 - 2 * np.maximum(own - other / 2, 0) ** 4 + excess**4) / 24
    scale = 4 / (own * (own + other)) ** 2
    halves = np.empty((len(other_rates), *scale.shape))
    for half, decay in zip(halves, 2 * other_rates, strict=True):
        outside = (_exp_tail(decay * own) - _exp_tail(decay * excess)) / decay**4
        half[:] = scale * (inside + outside)
    return halves


def _exp_tail(z: Floats) -> Floats:
    """`exp(-z)` less the first four terms of its series, without cancellation near 0."""
    square = z * z
    return np.where(z < 0.01, square * square * (5 - z) / 120, np.expm1(-z) + z + square * (z - 3) / 6)
