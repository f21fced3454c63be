"""The live stand-in for chance shares the grid of the real spikes."""

import numpy as np

from synchroscope.stream._core.spike_queue import DelayedCopy

N, SECONDS, TIMESCALE_S = 4, 20, 5


def copied(times_s, trains, wells, ahead_s):
    """The real spikes are pushed `ahead_s` early."""
    copy, n_pushed, parts = DelayedCopy(np.arange(len(wells)) % N, 0.0, TIMESCALE_S, wells), 0, []
    for now_s in range(TIMESCALE_S + 1, SECONDS):
        new = slice(n_pushed, n_pushed := times_s.searchsorted(now_s + ahead_s))
        copy.push(times_s[new], trains[new])
        parts.append(np.column_stack(copy.pop(now_s)))
    return np.concatenate(parts)


def test_each_wells_copy_lies_on_its_own_grid_wherever_the_cuts_are():
    random, wells = np.random.default_rng(0), np.repeat([0, 1], N)
    frames, trains = np.nonzero(random.random((30 * SECONDS, 2 * N)) < 0.2)
    times_s = np.where(trains < N, (frames / 30).round(3), (frames + random.random(len(frames))) / 30)
    order = times_s.argsort(kind="stable")
    times_s, trains, frames = times_s[order], trains[order], frames[order]
    copy = copied(times_s, trains, wells, 0.0)
    assert np.array_equal(copy, copied(times_s, trains, wells, 2.5))
    assert (np.diff(copy[:, 0]) >= 0).all()
    gaps_s = np.diff(copy[copy[:, 1] < N, 0])  # A rule with a chance_margin copies the copy.
    assert gaps_s[gaps_s > 0].min() > 0.03
    for train in range(2 * N):
        lag_s = TIMESCALE_S * (train % N * (5**0.5 - 1) / 2 % 1)
        real_s = (frames + max(1, round(30 * lag_s))) / 30 if train < N else times_s + lag_s
        expected_s, found_s = (
            own[(own > TIMESCALE_S + 0.01) & (own < SECONDS - 1.01)]
            for own in (real_s[trains == train], copy[copy[:, 1] == train, 0])
        )
        np.testing.assert_allclose(found_s, expected_s, atol=1e-4 if train < N else 1e-12, rtol=0)
