"""The two distances straight from their definitions, and the streams that they are tested on."""

import math
from bisect import bisect_right
from itertools import combinations, pairwise, product
from statistics import fmean

import numpy as np

from synchroscope.measures import IsiDistance, Segments, SpikeDistance

MEASURES = {"isi": IsiDistance, "spike": SpikeDistance}
COLUMNS = ("start_s", "end_s", "y_start", "y_end", "n_active")


class Padded:
    def __init__(self, train, start, end):
        self.n_spikes = len(train)
        self.real = real = [float(t) for t in train] or [start, end]
        if len(real) == 1:
            self.spikes = [start, *real, end]
        else:
            before, after = real[0] - (real[1] - real[0]), real[-1] + (real[-1] - real[-2])
            self.spikes = [min(start, before), *real, max(end, after)]

    def corners(self, t):
        i = bisect_right(self.spikes, t)
        return self.spikes[i - 1], self.spikes[i]

    def is_active(self, t, limit):
        p, f = self.corners(t)
        return limit == math.inf or (self.n_spikes > 1 and f - p <= limit)

    def distance(self, spike, other):
        spike = min(max(spike, self.real[0]), self.real[-1])
        after = bisect_right(other.spikes, spike)
        return min(abs(near - spike) for near in other.spikes[max(after - 1, 0) : after + 1])


def pair_piece(kind, one, two, a, b, mrts_s=0.0, rate_independent=False):
    """A pair's profile at both ends of a stretch without spikes."""
    (p1, f1), (p2, f2) = one.corners(a), two.corners(a)
    v1, v2 = f1 - p1, f2 - p2
    if kind == "isi":
        return [abs(v1 - v2) / max(v1, v2, mrts_s)] * 2
    dp1, df1 = one.distance(p1, two), one.distance(f1, two)
    dp2, df2 = two.distance(p2, one), two.distance(f2, one)
    v = (v1 + v2) / 2

    def at(t):
        s1, s2 = (dp1 * (f1 - t) + df1 * (t - p1)) / v1, (dp2 * (f2 - t) + df2 * (t - p2)) / v2
        return (s1 + s2 if rate_independent else (s1 * v2 + s2 * v1) / v) / (2 * max(v, mrts_s))

    return [at(a), at(b)]


def compared(n_trains, between):
    """Whether each pair of trains counts."""
    mask = np.full((n_trains, n_trains), between is None)
    if between is not None:
        mask[np.ix_(*between)] = True
    return mask | mask.T


def random_groups(rng, n_trains):
    """Two groups in no order, which may leave trains out."""
    order = rng.permutation(n_trains).tolist()
    split, stop = np.sort(rng.choice(np.arange(1, n_trains + 1), 2, replace=False))
    return order[:split], order[split:stop]


def brute_force(kind, trains, start, end, limit=math.inf, window=(-math.inf, math.inf), between=None, **form):
    """The segments as a table of `COLUMNS`, and the matrix, within the window."""
    padded = [Padded(train, float(start), float(end)) for train in trains]
    mask = compared(len(trains), between)
    members = np.flatnonzero(mask.any(axis=0)).tolist()
    borders = np.unique(np.clip(np.concatenate([[start, end], *(trains[n] for n in members)]), *window))
    integral, time = np.zeros((2, len(trains), len(trains)))
    rows = []
    for a, b in pairwise(borders.tolist()):
        active = [n for n in members if padded[n].is_active(a, limit)]
        for pair in product(active, active):
            time[pair] += b - a
        pieces = {
            (n, m): pair_piece(kind, padded[n], padded[m], a, b, **form)
            for n, m in combinations(active, 2)
            if mask[n, m]
        }
        for pair, piece in pieces.items():
            integral[pair] += sum(piece) / 2 * (b - a)
        if pieces:
            rows.append([a, b, *(fmean(ends) for ends in zip(*pieces.values(), strict=True)), len(active)])
    with np.errstate(invalid="ignore"):
        return np.reshape(rows, (-1, 5)), (integral + integral.T) / (time * mask)


def frontier_by_the_rules(kind, trains, start, w, limit, between=None):
    """The first time whose value the spikes so far leave open."""
    mask, start, w = compared(len(trains), between).tolist(), float(start), float(w)
    members = {n: train for n, train in enumerate(trains) if any(mask[n])}
    known_of = {n: [*train, w, w] for n, train in members.items()}  # Spikes to come are at w or beyond.
    for t in sorted({start}.union(*members.values())):
        active = []
        for n, train in members.items():
            known, i = known_of[n], bisect_right(train, t)
            least = known[i] - known[i - 1] if i else max(known[0] - start, known[1] - known[0])
            if least <= limit:
                if i == len(train) or len(train) < 2:
                    return t
                active.append((n, train[i], train[-1]))
        if kind == "spike" and not all(
            b >= f or w - f >= f - b for n, f, _ in active for m, _, b in active if mask[n][m]
        ):
            return t
    return w


def grid_trains(rng, start=0.0, n_steps=48, most_trains=5):
    """Trains on a grid of eighths, so with many exact ties; some empty, sparse, bursting or on an edge."""
    grid = start + np.arange(n_steps + 1) / 8
    trains = []
    for _ in range(rng.integers(2, most_trains + 1)):
        density = rng.choice([0.0, 0.03, 0.1, 0.3, 0.5, 0.9], p=[0.05, 0.15, 0.2, 0.3, 0.15, 0.15])
        keep = rng.random(len(grid)) < density
        if rng.random() < 0.4:
            keep[slice(*np.sort(rng.integers(0, len(grid), 2)))] = False
        trains.append(grid[keep])
    return trains, start, grid[-1]


def merged(trains):
    times = np.concatenate(trains)
    order = np.argsort(times, kind="stable")
    return times[order], np.repeat(np.arange(len(trains)), [len(train) for train in trains])[order]


def random_calls(rng, trains, start, end, n_calls):
    """Arguments for `update`. Cuts fall on spikes, between them and between simultaneous ones."""
    times, indices = merged(trains)
    done = 0
    for until in np.sort(start + rng.integers(0, 16 * (end - start) + 1, n_calls) / 16):
        stop = max(
            done, rng.integers(np.searchsorted(times, until), np.searchsorted(times, until, "right") + 1)
        )
        yield times[done:stop], indices[done:stop], until
        done = stop
    yield times[done:], indices[done:], end


def run(measure, calls, end):
    return Segments.concatenate([*(measure.update(*call) for call in calls), measure.finish(end)])


def table(segments):
    return np.column_stack([getattr(segments, name) for name in COLUMNS])
