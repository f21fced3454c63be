"""Slow twins of SPIKE-Synchronization and the causal SPIKE-distance, written from the definitions."""

import math

import numpy as np


def grid_trains(rng, max_trains=5, max_ticks=60):
    """Small trains on a sample grid, so that ties abound: (trains, every time on the grid)."""
    rate = rng.choice([1.0, 8.0, 10.0, 30_000.0])
    first = rng.choice([0, 0, -7, -1000, 86_400 * int(rate)])
    ticks = (first + np.arange(rng.integers(2, max_ticks))) / rate
    shared = rng.random(len(ticks)) < rng.choice([0, 0.1])
    trains = []
    for _ in range(rng.integers(2, max_trains + 1)):
        own = rng.random(len(ticks)) < rng.choice([0.02, 0.1, 0.2, 0.5])
        trains.append(ticks[own | np.roll(shared, rng.integers(0, 3))])
    return trains, ticks


def random_limit(rng, ticks):
    return float(rng.choice([math.inf, math.inf, 1, 2, 3.5, 8]) * (ticks[1] - ticks[0]))


def poisson_trains(rng, rates_hz, duration_s):
    return [np.sort(rng.uniform(0, duration_s, rng.poisson(rate * duration_s))) for rate in rates_hz]


def merge(trains):
    times = np.concatenate(trains)
    order = np.argsort(times, kind="stable")
    return times[order], np.repeat(np.arange(len(trains)), [len(train) for train in trains])[order]


def calls(trains, watermarks, rng=None):
    """Arguments for `update`. With `rng`, spikes at a watermark fall on either side of it, but the last."""
    times, indices = merge(trains)
    sent = 0
    for i, until in enumerate(watermarks):
        stop = np.searchsorted(times, until, "right")
        if rng is not None and i < len(watermarks) - 1:
            stop = rng.integers(max(sent, np.searchsorted(times, until)), stop + 1)
        yield times[sent:stop], indices[sent:stop], until
        sent = stop


def random_watermarks(rng, ticks):
    return [*np.sort(rng.choice(ticks, rng.integers(0, 2 * len(ticks)))), ticks[-1]]


def intervals_around(train, i):
    return [train[k + 1] - train[k] for k in (i - 1, i) if 0 <= k < len(train) - 1]


def partners(trains, duration, cap):
    """For each spike (time, train): the (time, train) of its partners."""
    found = {}
    for n, train in enumerate(trains):
        for i, time in enumerate(train):
            found[time, n] = []
            for m, other in enumerate(trains):
                if m != n and len(other):
                    j = np.argmin(np.abs(other - time))
                    tau = min(*intervals_around(train, i), *intervals_around(other, j), duration, 2 * cap) / 2
                    if abs(other[j] - time) < tau:
                        found[time, n].append((other[j], m))
    return found


def sync_values(trains, duration, cap):
    return {spike: len(found) / (len(trains) - 1) for spike, found in partners(trains, duration, cap).items()}


def is_final(seen, n, i, until, cap):
    """Whether spike `i` of train `n` is decided against every train, given the spikes `seen` by `until`."""
    time = seen[n][i]
    limit = min([*intervals_around(seen[n], i), 2 * cap])
    for other in seen[:n] + seen[n + 1 :]:
        for j, partner in enumerate(other):
            twice_d = 2 * abs(partner - time)
            possible = twice_d < min([limit, *intervals_around(other, j)])
            if possible and not (until - time > twice_d and until - partner > twice_d):
                return False
        if 2 * (until - time) < min(limit, until - other[-1] if len(other) else math.inf):
            return False
    return True


def causal_value(trains, start, time, max_silence):
    """(value, n_active) at one time."""
    past = [np.r_[start, train[train <= time]] for train in trains]
    active = [p for p in past if math.isinf(max_silence) or (len(p) > 1 and time - p[-1] <= max_silence)]
    values = []
    for n, one in enumerate(active):
        for other in active[:n]:
            distances = np.abs(other - one[-1]).min() + np.abs(one - other[-1]).min()
            values.append(distances and distances / (2 * ((time - one[-1]) + (time - other[-1]))))
    return (np.mean(values) if values else math.nan), len(active)
