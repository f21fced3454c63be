"""Assemblies: groups of trains that fire together, and that may overlap.

A group whose members i and j take part with the weights w_i and w_j adds w_i * w_j to the excess
coincidences of that pair, and has such weights at each scale. Groups add up. So they are found one by
one: the most surprising set of trains in what the known groups leave unexplained becomes a new group, and the
groups that it touches are fitted again.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from synchroscope.measures._checks import Floats, Ints, finite, positive
from synchroscope.measures._cofiring import WIDTHS_A_BLOCK, Singles, cofiring
from synchroscope.measures._merged_trains import TimeScale, Trains, in_seconds, merge

# Each is a width, and whether a burst weighs more than a spike. That shows members which raise their rates,
# and hides the single spikes of members which also burst on their own.
_SCALES = (
    *((width_s, False) for width_s in (0.003, 0.006, 0.012, 0.025, 0.05, 0.1)),
    *((width_s, True) for width_s in (0.025, 0.05, 0.1, 0.25)),
)
_MAX_CANDIDATES = 200
_MAX_TRAINS = 4096  # The matrices of pairs then take about 3 GB.
_MIN_SPIKES = 5
_MISFIT = 0.2  # No real group is exactly a product of weights; this share of a pair's excess may be off.
_MIN_VARIANCE = 0.05  # What about one block with both trains gives.
_SURE_Z = 4.5
_OWN = 0.4  # Of the excess of a group's pairs, it must itself explain this share.
_SAME = 0.75  # Groups that share this much of their joint members are one.
_POPULATION = 0.8


@dataclass(frozen=True)
class Assembly:
    """Trains that fire together within about `width_s`. `members` are their numbers, in rising order.

    `strength` is how far their coincidences lie above chance, in standard deviations. `is_population` says
    that they are at least 80 % of the trains that fire, as in population bursts, and so no group apart.
    """

    members: tuple[int, ...]
    width_s: float
    strength: float
    is_population: bool


def assemblies(
    trains: Trains, start_s: float | None = None, end_s: float | None = None, *, width_s: TimeScale = "auto"
) -> list[Assembly]:
    """The groups of trains that fire together more than their rates explain, strongest first.

    Groups may overlap. With `width_s="auto"` each has the width from 3 to 250 ms that shows it best. Rate
    changes much slower than eight widths do not count, and nor do trains with fewer than five spikes.
    """
    recording = merge(trains, start_s, end_s, crop=True)
    scales = _scales(width_s, recording.end_s - recording.start_s)
    is_firing = np.bincount(recording.trains, minlength=recording.n_trains) >= _MIN_SPIKES
    firing, kept = np.flatnonzero(is_firing), is_firing[recording.trains]
    if len(firing) < 2:
        return []
    if len(firing) > _MAX_TRAINS:
        raise ValueError(f"{len(firing)} trains fire; look for assemblies in at most {_MAX_TRAINS} at a time")
    times_s, numbers = recording.times_s[kept], (is_firing.cumsum() - 1)[recording.trains[kept]]
    model = _Model([_Pairs(times_s, numbers, *scale) for scale in scales])
    for _ in range(_MAX_CANDIDATES):
        if not model.grow():
            break
    return [
        Assembly(
            tuple(firing[group.members].tolist()),
            scales[group.scale][0],
            group.strength,
            len(group.members) >= _POPULATION * len(firing),
        )
        for group in model.distinct()
        if not _may_line_up(len(group.members), len(firing), scales[group.scale][0] / np.ptp(times_s))
    ]


def _may_line_up(size: int, n_trains: int, share: float) -> bool:
    """Trains with one pattern of bursts line up at some lags. Among very many sets, those lags may be 0.

    `share` is the width over the length of the recording.
    """
    return math.log(2 * math.comb(n_trains, size)) + (size - 1) * math.log(share) > 0


def _scales(width_s: TimeScale, duration_s: float) -> tuple[tuple[float, bool], ...]:
    if isinstance(width_s, str):
        if width_s != "auto":
            raise ValueError(f'width_s is {width_s!r}; give a number of seconds, or "auto"')
        return _SCALES
    seconds = positive("width_s", finite("width_s", in_seconds(width_s)))
    if not 1e-6 <= seconds <= duration_s / WIDTHS_A_BLOCK:
        raise ValueError(
            f"width_s is {seconds}; give seconds, from a microsecond to an eighth of the recording's "
            f"{duration_s:g} s"
        )
    return (seconds, False), (seconds, True)


class _Candidate(NamedTuple):
    surprise: float  # In nats, less what the search among all sets of this size would give by chance.
    members: Ints


class _Group(NamedTuple):
    members: Ints
    weights: Floats  # A row for each scale.
    scale: int  # The number of the scale that shows it best.
    strength: float


class _Pairs:
    """All pairs at one scale, and how much of their excess the groups explain."""

    def __init__(self, times_s: Floats, trains: Ints, width_s: float, weigh_bursts: bool) -> None:
        excess, variance = cofiring(times_s, trains, int(trains.max()) + 1, width_s, weigh_bursts)
        # What a large chance coincidence adds, and the nats that a set must pass; both set on surrogates.
        self._step, self._bar = (0.65, 2.2) if weigh_bursts else (1.0, 4.8)
        self.excess, self._variance = excess, variance + np.float32(_MIN_VARIANCE)
        self._norms = np.sqrt(excess.diagonal().clip(1))
        self._explained = np.zeros_like(excess)
        self._z = np.zeros_like(excess)
        self.rescore(np.arange(len(excess)))

    def explain(self, members: Ints, amounts: Floats) -> None:
        self._explained[np.ix_(members, members)] += amounts

    def unexplained(self, rows: Ints, columns: Ints) -> tuple[Singles, Singles]:
        """The excess that is left, and one over its variance, which is 0 for a train with itself."""
        pairs = np.ix_(rows, columns)
        explained = self._explained[pairs].clip(0)
        variance = self._variance[pairs] + explained + (_MISFIT * explained) ** 2
        return self.excess[pairs] - explained, (rows[:, None] != columns) / variance

    def correlations(self, members: Ints, excess: Singles) -> Singles:
        matrix: Singles = excess[np.ix_(members, members)] / np.outer(*[self._norms[members]] * 2)
        np.fill_diagonal(matrix, 1)
        return matrix

    def rescore(self, members: Ints) -> None:
        """Bennett's bound as a normal deviate, so that a few coincidences of sparse trains count as few."""
        left, precision = self.unexplained(members, members)
        z = left * np.sqrt(precision)
        u = (self._step * left * precision).clip(1e-2)
        self._z[np.ix_(members, members)] = z * np.sqrt(2 * ((1 + u) * np.log1p(u) - u)) / u

    def dismiss(self, members: Ints) -> None:
        pairs = np.ix_(members, members)
        self._z[pairs] = self._z[pairs].clip(max=0)

    def best_candidate(self) -> _Candidate:
        """A small group shows in its best pair, and a large weak one in the leading positive direction."""
        z = self._z
        best_pair = np.array(divmod(int(z.argmax()), len(z)))
        starts = [z[best_pair].sum(axis=0) + z.max() * np.isin(np.arange(len(z)), best_pair)]
        for direction in (starts[0].clip(0), np.ones(len(z), np.float32)):
            for _ in range(20):
                direction = (z @ direction + direction).clip(0)
                direction /= direction.max() or 1
            starts.append(direction)
        return max(map(self._climb, starts), key=lambda candidate: candidate.surprise)

    def _climb(self, scores: Singles) -> _Candidate:
        best = self._best_first(scores)
        for _ in range(5):
            n_partners = len(best.members) - np.isin(np.arange(len(scores)), best.members)
            better = self._best_first(self._z[best.members].sum(axis=0) / n_partners)
            if better.surprise <= best.surprise:
                break
            best = better
        return best

    def _best_first(self, scores: Singles) -> _Candidate:
        """The most surprising of the sets that hold the trains with the highest scores."""
        order = np.argsort(-scores, kind="stable")[: max(2, np.count_nonzero(scores > 0.2 * scores.max()))]
        sizes = np.arange(1, len(order) + 1)
        sums = np.tril(self._z[np.ix_(order, order)]).sum(axis=1).cumsum(dtype=float)
        # The variance of the set's summed activity, where 1 is that of independent trains.
        known, seen = (
            2 * np.tril(self.correlations(order, excess)).sum(axis=1).cumsum(dtype=float) / sizes - 1
            for excess in (self._explained, self.excess)
        )
        n_pairs, gain = (sizes * (sizes - 1) / 2).clip(1), (seen / known - 1).clip(1e-3)
        # Known groups share their chance coincidences too; and correlation has a log determinant's tail.
        others = (sizes - 1).clip(1)
        r = (gain / others).clip(max=0.95)
        tail = -(np.log1p(others * r) + others * np.log1p(-r)) / (others * sizes * r**2)
        nats = (sums.clip(0) / known) ** 2 / n_pairs * tail.clip(max=0.5)
        # Sets that share most of their trains are no separate chances; the factor was set on surrogates.
        log_n_sets = np.log((len(scores) + 1 - sizes) / sizes).cumsum() * (0.75 + 0.5 / sizes)
        surprises = (nats - log_n_sets - np.log(sizes - 1 + 1e-9))[1:]
        return _Candidate(float(surprises.max()) - self._bar, np.sort(order[: surprises.argmax() + 2]))


class _Model:
    """The groups found so far."""

    def __init__(self, scales: list[_Pairs]) -> None:
        self._scales = scales
        self._groups: list[_Group] = []

    def grow(self) -> bool:
        """Tries the best candidate for a further group. False if there is none beyond chance."""
        candidates = [pairs.best_candidate() for pairs in self._scales]
        scale = int(np.argmax([candidate.surprise for candidate in candidates]))
        surprise, members = candidates[scale]
        if surprise < 0:
            return False
        fitted = self._fit(members, np.ones(len(members)), scale)
        if fitted is not None:
            self._explain(fitted, 1)
            self._groups.append(fitted)
            self._refit_around(fitted.members)
        self._scales[scale].dismiss(members)
        return True

    def distinct(self) -> list[_Group]:
        """Strongest first, without those that only refine the others."""
        kept: list[_Group] = []
        for group in sorted(self._groups, key=lambda group: -group.strength):
            left, precision = self._scales[group.scale].unexplained(group.members, group.members)
            own = np.outer(*[group.weights[group.scale]] * 2)
            whole = self._scales[group.scale].excess[np.ix_(group.members, group.members)] - left
            is_own = (precision * own).sum() >= _OWN * (precision * whole).sum()
            if is_own and all(_overlap(group.members, other.members) < _SAME for other in kept):
                kept.append(group)
        return kept

    def _explain(self, group: _Group, sign: int) -> None:
        for pairs, weights in zip(self._scales, group.weights, strict=True):
            pairs.explain(group.members, sign * np.outer(weights, weights))

    def _refit_around(self, members: Ints) -> None:
        """A group that was found first may have stood for two that overlap."""
        overlaps = np.array([_overlap(members, group.members) for group in self._groups])
        nearest = [i for i in np.argsort(-overlaps, kind="stable")[:6] if overlaps[i]][::-1]
        groups: dict[int, _Group | None] = dict(enumerate(self._groups))
        changed = members
        for regroup in (False, False, False, True) * 2:  # Weights settle before members are judged by them.
            for i in nearest:
                if (old := groups[i]) is None:
                    continue
                self._explain(old, -1)
                groups[i] = new = self._fit(old.members, old.weights[old.scale], old.scale, regroup)
                changed = np.union1d(changed, old.members)
                if new is not None:
                    self._explain(new, 1)
                    changed = np.union1d(changed, new.members)
        self._groups = [group for group in groups.values() if group is not None]
        for pairs in self._scales:
            pairs.rescore(changed)

    def _fit(self, members: Ints, weights: Floats, scale: int, regroup: bool = True) -> _Group | None:
        """The group near this one that best explains what the others leave, if there is any."""
        pairs = self._scales[scale]
        if regroup:
            for _ in range(3):
                members, weights = _members(pairs, members, weights)
                if len(members) < 2:
                    return None
            members = _one_clique(pairs, members, weights)
        weights = _weights(*pairs.unexplained(members, members))
        products = np.outer(weights, weights)
        gains, strengths = np.zeros((2, len(self._scales)))
        for i, pairs in enumerate(self._scales):
            left, precision = pairs.unexplained(members, members)
            information = (precision * products**2).sum()
            gains[i] = max(0, (precision * products * left).sum() / information)
            strengths[i] = gains[i] * math.sqrt(information / 2)
        scale = int(strengths.argmax())
        # One volley, or one artefact, gives each of its pairs a single coincidence, at every scale
        # that shows it well.
        if gains[strengths >= 0.75 * strengths[scale]].max() * np.median(weights) ** 2 < 1.5:
            return None
        # A member's share depends on the scale. Where the group hardly shows, a fit would only follow noise.
        rows = np.outer(np.sqrt(gains), weights)
        for i in np.flatnonzero(strengths > 0.4 * strengths[scale]).tolist():
            rows[i] = _weights(*self._scales[i].unexplained(members, members))
        return _Group(members, rows, scale, float(strengths[scale]))


def _members(pairs: _Pairs, members: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """Tests each train against the members other than itself, and weighs those that pass."""
    left, precision = pairs.unexplained(np.arange(len(pairs.excess)), members)
    evidence, terms = (left * precision) @ weights, np.sqrt(precision) * weights
    z = evidence / np.sqrt(((terms @ pairs.correlations(members, pairs.excess).clip(0)) * terms).sum(axis=1))
    # Where a typical member is as likely as a stranger, given how many there are of each.
    typical = max(float(np.median(z[members])), 1.0)
    odds = max(len(z) / len(members) - 1, 1)
    passed = np.flatnonzero(z > min(typical / 2 + math.log(odds) / typical, _SURE_Z))
    return passed, _weights(*pairs.unexplained(passed, passed))


def _weights(left: Singles, precision: Singles) -> Floats:
    """Positive weights whose products fit the excess, by least squares."""
    weights, weighted, precisions = (
        np.ones(len(left)),
        (left * precision).astype(float),
        precision.astype(float),
    )
    for _ in range(8 if len(left) > 1 else 0):  # Half steps, since whole ones swing for ever.
        weights = np.sqrt(weights * (weighted @ weights / (precisions @ weights**2)).clip(1e-3))
    return weights


def _one_clique(pairs: _Pairs, members: Ints, weights: Floats) -> Ints:
    """Groups that overlap first look like one, with two sides that do not fire together. Drops the lesser."""
    while len(members) > 2:
        left, precision = pairs.unexplained(members, members)
        fit = np.outer(weights, weights)
        # The log odds of no excess against the fitted one, which has a variance of its own. That is less
        # than a count's, since the pairs share their events.
        apart = precision / (1 + precision * (fit / 3 + (_MISFIT * fit) ** 2)) * fit * (fit / 2 - left)
        near = np.arange(len(members)) == np.square(apart.clip(0)).sum(axis=1).argmax()
        for _ in range(3):
            far = (near @ apart > 0) & ~near
            near = (far @ apart > 0) & ~far
        n_choices = math.comb(len(members), int(near.sum())) * math.comb(int((~near).sum()), int(far.sum()))
        if near @ apart @ far <= 0.6 * math.log(n_choices) + 1:
            break
        members = members[~min(near, far, key=lambda side: weights[side].sum())]
        weights = _weights(*pairs.unexplained(members, members))
    return members


def _overlap(some: Ints, others: Ints) -> float:
    n_shared = len(np.intersect1d(some, others, assume_unique=True))
    return n_shared / (len(some) + len(others) - n_shared)
