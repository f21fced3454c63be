"""Sets of intervals, against the points that they hold. Edges are whole numbers, so that many coincide."""

import itertools
import math

import numpy as np
import pytest

from synchroscope import _intervals as intervals

POINTS_S = np.arange(-2, 23, 0.5)
MIDDLES_S = POINTS_S[1::2]
EDGES_S = [-math.inf, *range(21), math.inf]

pytestmark = pytest.mark.parametrize("seed", range(4))


def draws(seed, edges_s=EDGES_S):
    """Lists of intervals that overlap and touch, some of them infinite, of no length or backwards."""
    random = np.random.default_rng(seed)
    for _ in range(100):
        firsts = random.integers(len(edges_s) - 1, size=random.integers(9))
        lasts = (firsts + random.integers(-1, 6, len(firsts))).clip(1, len(edges_s) - 1)
        yield [(float(edges_s[i]), float(edges_s[j])) for i, j in zip(firsts, lasts, strict=True)]


def held(rows, times_s=POINTS_S, closed=False):
    return np.array([any(a <= t < b or (closed and a <= t == b) for a, b in rows) for t in times_s], bool)


def is_a_set(rows):
    return all(a <= b for a, b in rows) and all(a[1] < b[0] for a, b in itertools.pairwise(rows))


@pytest.mark.parametrize("closed", [False, True])
def test_a_union_holds_what_its_intervals_held(seed, closed):
    for rows in draws(seed):
        found = intervals.union(rows, closed=closed)
        expected = held(rows, closed=closed)
        assert is_a_set(found)
        assert closed or (found[:, 0] < found[:, 1]).all()
        np.testing.assert_array_equal(held(found, closed=closed), expected)
        np.testing.assert_array_equal(intervals.contain(found, POINTS_S, closed=closed), expected)


def test_a_set_and_its_complement_divide_the_time_between_two_edges(seed):
    for rows in draws(seed):
        found, is_between = intervals.union(rows), held([(3, 17)])
        inside, outside = intervals.within(found, 3, 17), intervals.complement(found, 3, 17)
        np.testing.assert_array_equal(held(inside), held(rows) & is_between)
        np.testing.assert_array_equal(held(outside), ~held(rows) & is_between)
        assert intervals.length_s(inside) == held(inside, MIDDLES_S).sum() == 14 - intervals.length_s(outside)


def test_sets_as_values_share_the_time_that_all_hold(seed):
    for first, second in itertools.pairwise(map(intervals.merged, draws(seed))):
        common = intervals.shared([first, second, intervals.ALWAYS])
        assert is_a_set(common)
        assert all(a < b for a, b in common)
        np.testing.assert_array_equal(held(common), held(first) & held(second))
        np.testing.assert_array_equal(held(intervals.between(first)), ~held(first))
        assert intervals.shared([first, first]) == first == intervals.merged(reversed(first))


def test_an_edge_that_is_missing_sets_no_limit(seed):
    for own in map(intervals.merged, draws(seed)):
        assert intervals.shared([own, ((5.5, math.nan),)]) == intervals.shared([own, ((5.5, math.inf),)])
        assert intervals.shared([own, ((math.nan, 5.5),)]) == intervals.shared([own, ((-math.inf, 5.5),)])


@pytest.mark.slow
def test_a_growing_set_answers_as_a_search_of_all_its_intervals_does(seed):
    random = np.random.default_rng(seed)
    for rows in draws(seed, range(21)):
        rows = [(a, b) for a, b in rows if a <= b]
        growing = intervals.IntervalSet()
        for n, row in enumerate(rows):
            fresh = growing.uncovered(*row)
            np.testing.assert_array_equal(held(fresh), held([row]) & ~held(rows[:n]))
            growing.add(*row)
        whole = intervals.merged(rows)
        assert growing.end_s == max((b for _, b in rows), default=-math.inf)
        for since_s, now_s in np.sort(random.choice(POINTS_S, (10, 2))).tolist():
            met = [(a, b) for a, b in whole if b > since_s and a < now_s]
            long = [(a, min(b, now_s)) for a, b in met if min(b, now_s) - a >= 2]
            last = [(a, b) for a, b in whole if a < now_s][-1:]
            times_s = POINTS_S[(since_s < POINTS_S) & (now_s >= POINTS_S)]
            assert growing.after(since_s, now_s) == met
            assert growing.overlap(since_s, now_s) == bool(met)
            assert growing.last_long(2, since_s, now_s) == (long[-1] if long else None)
            assert growing.lingers(now_s, 2) == any(now_s - b < min(b - a, 2) for a, b in last)
            np.testing.assert_array_equal(growing.contain(times_s), held(rows, times_s))


def test_a_full_set_forgets_its_first_intervals(seed):
    growing = intervals.IntervalSet(capacity=3)
    for start_s in np.random.default_rng(seed).permutation(10).tolist():
        growing.add(start_s, start_s + 0.5)
    assert growing.after(-math.inf) == [(7, 7.5), (8, 8.5), (9, 9.5)]


def test_a_spliced_clock_counts_the_time_inside_a_set(seed):
    for rows in draws(seed, range(21)):
        if len(found := intervals.union(rows)):
            clock, is_held = intervals.SplicedClock(found), held(rows)
            readings_s = clock.read(POINTS_S)
            np.testing.assert_allclose(readings_s, (np.cumsum(is_held) - is_held) / 2, atol=1e-12)
            np.testing.assert_allclose(clock.times_s(readings_s[is_held]), POINTS_S[is_held], atol=1e-12)


def test_a_lookup_misses_no_window(seed):
    for rows in draws(seed):
        near = intervals.WindowLookup(np.reshape(rows, (-1, 2))).near(8, 11)
        assert set(near) >= {i for i, (a, b) in enumerate(rows) if b > 8 and a <= 11}
