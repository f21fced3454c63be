"""Early decisions with a minimum relevant time scale, and between two groups."""

import math

import numpy as np
import pytest

from synchroscope.measures import CoincidenceWatch
from synchroscope.measures._sync.group_volleys import GroupVolleyWatch
from synchroscope.measures._sync.volleys import VolleyWatch
from tests.measures.coincidence_reference import confirmed_at, n_compared, partners, random_case
from tests.measures.distance_reference import random_groups
from tests.measures.sync_reference import calls, merge, poisson_trains, random_watermarks
from tests.measures.test_watch import feed

AREAS = range(16), range(16, 32)


def confirmations(trains, **options):
    """For each spike: (the moment of confirmation, time, train) of its partners, in order."""
    return {
        (time, n): sorted(
            (confirmed_at(time, other, options["mrts_s"]), other, m) for m, other in found.items()
        )
        for (time, n), found in partners(trains, math.inf, **options).items()
    }


def hard_cuts(rng, ticks, rows):
    """No cut, random ones, and cuts at the very moments of decision and one float before them."""
    moments = sorted(moment for row in rows for moment in (row[0], math.nextafter(row[0], -math.inf)))
    return [ticks[-1]], random_watermarks(rng, ticks), [*moments, ticks[-1]]


def volleys(watch, stream):
    return [row for call in stream for row in watch.update(*call)]


@pytest.mark.slow
def test_adaptive_crossings_and_volleys_match_the_definition_however_the_stream_is_cut():
    rng, total = np.random.default_rng(0), 0
    for _ in range(100):
        trains, ticks, options = random_case(rng, 10, groups=False)
        level, n_others, expected = rng.choice([0.01, 0.25, 0.5, 0.7, 1]), len(trains) - 1, []
        for (time, n), found in confirmations(trains, **options).items():
            bounds = [(moment, sum(each[0] <= moment for each in found) / n_others) for moment, _, _ in found]
            expected += [(w, time, n, bound) for w, bound in bounds if bound >= level and w <= ticks[-1]][:1]
        expected.sort()
        firsts = []
        for moment, time, _, bound in expected:
            if not firsts or time > firsts[-1][0]:
                firsts.append([moment, time, bound])
        total += len(expected)
        for watermarks in hard_cuts(rng, ticks, expected):
            stream = list(calls(trains, watermarks, rng))
            assert feed(CoincidenceWatch(len(trains), level, ticks[0], **options), stream) == expected
            assert volleys(VolleyWatch(len(trains), level, ticks[0], width_s=0, **options), stream) == firsts
    assert total > 600


def expected_volleys(trains, level, end, width_s, leader, **options):
    between, found, reached = options["between"], confirmations(trains, **options), {}
    sizes = [n_compared(n, len(trains), between) for n in range(len(trains))]
    for (time, n), each in found.items():
        enough = [k for k in range(min(2, sizes[n]), len(each) + 1) if k / sizes[n] >= level]
        reached[time, n] = each[enough[0] - 1][0] if enough else math.inf
    pairs = [
        (max(w, reached[a], reached[t, m]), a, (t, m)) for a in found for w, t, m in found[a] if a < (t, m)
    ]
    rows, volley_until = [], -math.inf
    for moment, a, b in sorted(pairs):
        if moment <= end and a[0] > volley_until:
            volley_until = max(moment, a[0] + width_s)
            of_a, of_b = ([time for w, time, _ in found[spike] if w <= moment] for spike in (a, b))
            first, second = (
                [
                    t
                    for t, n in found
                    if n in group and min(of_a + of_b) <= t <= max(of_a + of_b) and abs(t - a[0]) <= width_s
                ]
                for group in between
            )
            lead = np.sign(np.subtract.outer(second, first)).sum() / max(len(first) * len(second), 1)
            if leader is None or (lead, -lead)[leader] >= 0.5:
                rows.append([moment, a[0], min(len(of_a) / sizes[a[1]], len(of_b) / sizes[b[1]])])
    return rows


@pytest.mark.slow
def test_group_volleys_match_the_definition_however_the_stream_is_cut():
    rng, totals = np.random.default_rng(1), dict.fromkeys([None, 0, 1], 0)
    for _ in range(300):
        trains, ticks, options = random_case(rng, 8)
        options["between"] = random_groups(rng, len(trains))
        options["width_s"] = rng.choice([1, 4]) * (ticks[1] - ticks[0])
        options["leader"] = [None, 0, 0, 1, 1][rng.integers(5)]
        level = rng.choice([0.1, 0.5, 0.7])
        expected = expected_volleys(trains, level, ticks[-1], **options)
        totals[options["leader"]] += len(expected)
        for watermarks in hard_cuts(rng, ticks, expected):
            watch = GroupVolleyWatch(len(trains), level, ticks[0], **options)
            assert volleys(watch, calls(trains, watermarks, rng)) == expected
    assert min(totals.values()) >= 10


@pytest.mark.parametrize("level", [0.01, 0.5, 1])
@pytest.mark.parametrize("between", [AREAS, AREAS[::-1], (range(16), [16, 17])])
def test_a_full_volley_and_a_stray_spike_never_fire(level, between):
    for stray_s in (0.995, 1.0, 1.0008, 1.005):
        trains = [np.array([1 + n * 1e-4]) for n in range(16)] + [np.array([stray_s])]
        assert not GroupVolleyWatch(32, level, 0, 0.01, 0.02, between).update(*merge(trains), 2.0)


@pytest.mark.parametrize(("lag_s", "shares"), [(0.004, (1, 1, 0)), (-0.004, (1, 0, 1)), (0.0, (1, 0, 0))])
def test_a_leader_is_told_from_a_follower_among_background_spikes(lag_s, shares):
    rng, centres = np.random.default_rng(2), np.arange(1, 101) / 4
    trains = [
        np.sort(np.append(train, rng.normal(centres + lag_s * (n >= 16), 0.001)))
        for n, train in enumerate(poisson_trains(rng, [5] * 32, 26))
    ]
    stream = list(calls(trains, np.linspace(0, 26, 400)))
    for leader, share in zip((None, 0, 1), shares, strict=True):
        rows = volleys(GroupVolleyWatch(32, 0.6, 0, 0.01, 0.02, AREAS, leader=leader), stream)
        assert rows == GroupVolleyWatch(32, 0.6, 0, 0.01, 0.02, AREAS, leader=leader).update(
            *merge(trains), 26
        )
        assert len(rows) / len(centres) == pytest.approx(share, abs=0.1 if lag_s == 0 or share else 0)


def test_a_new_level_holds_for_later_volleys():
    watch, trains = GroupVolleyWatch(32, 0.9, 0, 0.01, 0.02, AREAS), np.arange(0, 32, 2)
    assert not watch.update(np.full(16, 1.0), trains, 1.001)
    watch.set_level(0.5)
    assert watch.update(np.full(16, 2.0), trains, 3.0) == [[math.nextafter(2, 3), 2, 0.5]]
