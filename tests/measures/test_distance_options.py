"""The adaptive and rate-independent distances, and the distances between two groups."""

import math

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.measures.distance_reference import (
    MEASURES,
    brute_force,
    frontier_by_the_rules,
    grid_trains,
    merged,
    random_calls,
    random_groups,
    run,
    table,
)
from tests.measures.test_distances import average, close, kinds

pytestmark = pytest.mark.usefixtures("both_ways_to_distances")


def random_options(rng, kind, n_trains):
    options = {"mrts_s": rng.choice([0, 0.25, 0.75, 10])}
    if kind == "spike":
        options["rate_independent"] = rng.random() < 0.5
    if rng.random() < 0.6:
        options["between"] = random_groups(rng, n_trains)
    return rng.choice([math.inf, 0.375, 1.0]), options


@pytest.mark.slow
@kinds
def test_every_cut_gives_the_definition_exactly_when_the_rule_holds(kind):
    rng = np.random.default_rng(0)
    for _ in range(100):
        trains, start, end = grid_trains(rng, start=rng.choice([0.0, -3.0, 86_400.0]), most_trains=6)
        limit, options = random_options(rng, kind, len(trains))
        rows, matrix = brute_force(kind, trains, start, end, limit, **options)
        whole, measure = (MEASURES[kind](len(trains), start, limit, **options) for _ in range(2))
        expected = table(run(whole, [(*merged(trains), end)], end))
        close(expected, rows)
        close(whole.matrix(), matrix)
        close(whole.value, average(rows))
        seen, parts = [[] for _ in trains], []
        for times, indices, until in random_calls(rng, trains, start, end, 12):
            parts.append(table(measure.update(times, indices, until)))
            for time, train in zip(times, indices, strict=True):
                seen[train].append(time)
            frontier = frontier_by_the_rules(kind, seen, start, until, limit, options.get("between"))
            assert measure.frontier_s == frontier
            assert sum(map(len, parts)) == np.count_nonzero(expected[:, 0] < frontier)
        assert_array_equal(np.vstack([*parts, table(measure.finish(end))]), expected)
        assert_array_equal(measure.matrix(), whole.matrix())


@pytest.mark.slow
@kinds
def test_no_future_changes_what_is_out(kind):
    rng, n_checked = np.random.default_rng(1), 0
    for _ in range(60):
        past, start, now = grid_trains(rng, n_steps=24, most_trains=4)
        past = [train[train < now] for train in past]
        limit, options = random_options(rng, kind, len(past))
        measure = MEASURES[kind](len(past), start, limit, **options)
        out = table(measure.update(*merged(past), now))
        n_checked += len(out)
        for n_steps, density in [(0, 0.0), (0, 1.0), (4, 0.5), (24, 0.1)]:
            future = now + np.arange(n_steps + 1) / 8
            trains = [np.append(train, future[rng.random(len(future)) < density]) for train in past]
            window = start, measure.frontier_s
            rows, matrix = brute_force(kind, trains, start, future[-1], limit, window, **options)
            close(out, rows)
            close(measure.matrix(), matrix)
    assert n_checked > 200


@kinds
@pytest.mark.parametrize("pairs", [True, False])
def test_between_many_trains_is_the_mean_of_the_block(kind, pairs):
    """More trains than a vector register holds, and enough spikes for the queue to move."""
    rng = np.random.default_rng(2)
    trains = [np.sort(rng.uniform(0, 20, rng.integers(3, 400))) for _ in range(37)]
    groups = range(1, 37, 3), range(0, 37, 3)
    everything = MEASURES[kind](37, mrts_s=0.1)
    measure = MEASURES[kind](37, mrts_s=0.1, between=groups, pairs=pairs)
    for each in (everything, measure):
        run(each, random_calls(rng, trains, 0.0, 20.0, 50), 20.0)
    close(measure.value, everything.matrix()[np.ix_(*groups)].mean(), 1e-11)
