"""What the coincidences of each pair add up to, and the order and latency that follow from that."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from synchroscope._jit import inline, kernel
from synchroscope.measures._checks import Floats, Ints

_N_RESTARTS = 20
# Multiples of these two spread evenly over the unit square.
_STRIDES = 0.7548776662, 0.5698402910
_LARGEST_ENTRY = 2**30


class OrderTotals(NamedTuple):
    """Entry [n, m] sums over the spikes of n that have a partner in m.

    A lag is the partner's time less the spike's. A window may hold just one spike of a coincidence, so each
    result pools [n, m] with [m, n].
    """

    matches: NDArray[np.int32]  # A spike matches itself, so [n, n] counts all spikes of n.
    signs: NDArray[np.int32]
    lags_s: Floats

    def since(self, earlier: Self) -> Self:
        """What has been added after `earlier`."""
        return type(self)(
            self.matches - earlier.matches, self.signs - earlier.signs, self.lags_s - earlier.lags_s
        )

    def plus(self, other: Self) -> Self:
        """The totals of both stretches."""
        return type(self)(self.matches + other.matches, self.signs + other.signs, self.lags_s + other.lags_s)

    def matrix(self, if_empty: float = math.nan) -> Floats:
        """The lead of the row's train over the column's, from -1 to 1."""
        n_spikes = self.matches.diagonal()
        return _ratio(2 * self.order_matrix(), np.add.outer(n_spikes, n_spikes), if_empty)

    def order_matrix(self) -> Floats:
        """The coincidences in which the row's train leads, less those in which it follows."""
        return np.subtract(self.signs, self.signs.T, dtype=np.float64) / 2

    def latency_matrix(self) -> Floats:
        """The mean lag in seconds; NaN for a pair with no coincidence."""
        return _ratio(self.lags_s - self.lags_s.T, self.matches + self.matches.T, math.nan)

    def leaders(self, weight: int | None = None) -> tuple[Ints, float]:
        """The trains from leader to follower, and their Synfire Indicator in that order.

        `weight` sums, over the spikes, the trains that each is compared with: by default all others.
        """
        matrix = self.order_matrix()
        order = leader_order(matrix)
        if weight is None:
            weight = (len(order) - 1) * int(self.matches.trace())
        return order, 2 * order_score(matrix, order) / weight if weight else math.nan

    def delays(self) -> Floats:
        """The delays s, with a mean of 0, for which `s[m] - s[n]` fits all lags best in least squares.

        Only trains that a chain of coincidences joins can be compared. All but the largest such set are NaN.
        """
        counts = np.add(self.matches, self.matches.T, dtype=np.float64)
        np.fill_diagonal(counts, 0)
        delays_s = np.full(len(counts), math.nan)
        if len(joined := _largest_component(counts > 0)) > 1:
            counts = counts[np.ix_(joined, joined)]
            # The Laplacian leaves a common delay free. Adding a constant to it pins their sum to 0.
            laplacian = np.diag(counts.sum(axis=1)) - counts + counts.mean()
            lag_sums_s = self.lags_s.sum(axis=0) - self.lags_s.sum(axis=1)
            delays_s[joined] = np.linalg.solve(laplacian, lag_sums_s[joined])
        return delays_s


def _ratio(sums: Floats, weights: NDArray[np.int32], if_empty: float) -> Floats:
    ratios: Floats = np.divide(sums, weights, out=np.full(sums.shape, if_empty), where=weights > 0)
    return ratios


def _largest_component(are_joined: NDArray[np.bool_]) -> Ints:
    """The largest set of trains that are joined, however indirectly; of equal ones, the first."""
    largest, unseen = np.empty(0, np.int64), np.ones(len(are_joined), np.bool_)
    while unseen.sum() > len(largest):
        layers = [np.flatnonzero(unseen)[:1]]
        while len(layers[-1]):
            unseen[layers[-1]] = False
            layers.append(np.flatnonzero(are_joined[layers[-1]].any(axis=0) & unseen))
        largest = max(largest, np.concatenate(layers), key=len)
    return largest


def leader_order(matrix: ArrayLike) -> Ints:
    """The train numbers, leader first, from an `order_matrix`. NaN entries count as 0."""
    # The best order has the highest `order_score`. Finding it is hard in general, so this is a local search
    # with restarts. It draws no random numbers, and works on integers.
    leads = _as_integers(matrix)
    order = np.argsort(-leads.sum(axis=1), kind="stable")
    if len(order) > 1:
        _improve(leads, order, np.empty_like(order))
    return order


def order_score(matrix: Floats, order: Ints) -> float:
    """The sum of an order matrix above its diagonal, with the trains in that order."""
    return float(np.triu(matrix[np.ix_(order, order)], 1).sum())


def _as_integers(matrix: ArrayLike) -> Ints:
    """The matrix in whole numbers, so that no rounding can make the search go round in circles."""
    given = np.asarray(matrix)
    if (
        given.dtype.kind not in "fiu"
        or given.ndim != 2
        or len(given) != given.shape[1]
        or np.isinf(given).any()
    ):
        raise ValueError("the matrix is not a square of finite numbers; give the result of order_matrix")
    leads = np.nan_to_num(given.astype(np.float64))
    largest = np.abs(leads).max(initial=0.0)
    if np.abs(leads + leads.T).max(initial=0.0) > 1e-6 * largest:
        raise ValueError("the matrix is not antisymmetric; give the result of order_matrix")
    # A power of two keeps counts, and so their ties, exact.
    scaled = np.ldexp(leads - leads.T, _LARGEST_ENTRY.bit_length() - int(np.frexp(largest)[1]))
    return np.ascontiguousarray(np.rint(scaled), np.int64)


@kernel(_nrt=False)
def _improve(leads: Ints, order: Ints, trial: Ints) -> None:
    """Polish `order`. Then reverse stretches of it, polish again, and keep whatever scores higher."""
    n_trains, best = len(order), _polish(leads, order)
    for k in range(1, _N_RESTARTS + 1):
        one, other = int(n_trains * (k * _STRIDES[0] % 1)), int(n_trains * (k * _STRIDES[1] % 1))
        low, high = min(one, other), max(one, other)
        for place in range(n_trains):
            trial[place] = order[low + high - place if low <= place <= high else place]
        score = _polish(leads, trial)
        if score > best:
            best = score
            for place in range(n_trains):
                order[place] = trial[place]


@kernel(_nrt=False)
def _polish(leads: Ints, order: Ints) -> int:
    """Move each train in turn to its best place, until none moves; return the score."""
    n_unmoved = n = 0
    while n_unmoved < len(order):
        n_unmoved = 1 if _move(leads[n], order, n) else n_unmoved + 1
        n = (n + 1) % len(order)
    score = 0
    for place in range(len(order)):
        row = leads[order[place]]
        for later in range(place + 1, len(order)):
            score += row[order[later]]
    return score


@inline()
def _move(leads: Ints, order: Ints, n: int) -> bool:
    """Put train `n` in the first of its cheapest places, if that is cheaper than its own.

    A place costs the sum of its `leads` over the trains before it.
    """
    cost = least = own_cost = own = cheapest = 0
    for place in range(len(order)):  # Its lead over itself is 0, so it need not be taken out first.
        m = order[place]
        cost += leads[np.uint64(m)]
        if m == n:
            own, own_cost = place, cost
        if cost < least:
            least, cheapest = cost, place + 1
    if least == own_cost:
        return False
    target = cheapest - 1 if cheapest > own else cheapest
    for place in range(own, target):
        order[place] = order[place + 1]
    for place in range(own, target, -1):
        order[place] = order[place - 1]
    order[target] = n
    return True
