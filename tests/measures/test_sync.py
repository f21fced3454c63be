import math
import pickle

import numpy as np
import pyspike
import pytest

from synchroscope.measures import SpikeSync, SyncRows
from tests.measures.sync_reference import (
    calls,
    grid_trains,
    is_final,
    merge,
    partners,
    poisson_trains,
    random_limit,
    random_watermarks,
    sync_values,
)
from tests.support import data


def run(trains, start, end, watermarks=None, rng=None, **options):
    sync = SpikeSync(len(trains), start, **options)
    parts = [sync.update(*call) for call in calls(trains, [end] if watermarks is None else watermarks, rng)]
    return sync, SyncRows.concatenate([*parts, sync.finish(end)])


def by_spike(rows):
    values = dict(zip(zip(rows.time_s, rows.train, strict=True), rows.value, strict=True))
    assert len(values) == len(rows), "a row came twice"
    return values


@pytest.mark.slow
@pytest.mark.parametrize("pairs", [True, False])
def test_rows_match_the_definition_however_the_stream_is_cut(pairs):
    rng = np.random.default_rng(pairs)
    for _ in range(300):
        trains, ticks = grid_trains(rng)
        cap = random_limit(rng, ticks)
        expected = sync_values(trains, ticks[-1] - ticks[0], cap)
        for watermarks in (None, random_watermarks(rng, ticks)):
            _, rows = run(trains, ticks[0], ticks[-1], watermarks, rng, max_tau_s=cap, pairs=pairs)
            assert by_spike(rows) == expected


@pytest.mark.slow
def test_value_and_matrix_match_pyspike():
    rng = np.random.default_rng(2)
    for _ in range(300):
        trains, ticks = grid_trains(rng)
        sync, _ = run(trains, ticks[0], ticks[-1], random_watermarks(rng, ticks), rng)
        theirs = [pyspike.SpikeTrain(train, (ticks[0], ticks[-1])) for train in trains]
        assert sync.value == pytest.approx(pyspike.spike_sync_profile(theirs).avrg(), abs=1e-12)
        np.testing.assert_allclose(sync.matrix(), pyspike.spike_sync_matrix(theirs), rtol=0, atol=1e-12)


def test_each_row_comes_in_the_first_call_that_its_rule_allows():
    rng = np.random.default_rng(3)
    for _ in range(150):
        trains, ticks = grid_trains(rng, 4, 30)
        cap = random_limit(rng, ticks)
        sync, seen, out = SpikeSync(len(trains), ticks[0], cap), [[] for _ in trains], set()
        for times, indices, until in calls(trains, random_watermarks(rng, ticks), rng):
            out |= by_spike(sync.update(times, indices, until)).keys()
            for time, n in zip(times, indices, strict=True):
                seen[n].append(time)
            spikes = {(time, n): i for n, train in enumerate(seen) for i, time in enumerate(train)}
            assert out == {(time, n) for (time, n), i in spikes.items() if is_final(seen, n, i, until, cap)}
            assert sync.frontier_s == min((time for time, _ in spikes.keys() - out), default=until)
            assert until - sync.frontier_s <= 3 * cap + 1e-9


def test_no_future_changes_a_row():
    rng = np.random.default_rng(4)
    for _ in range(150):
        trains, ticks = grid_trains(rng, 4, 40)
        cap, cut = random_limit(rng, ticks), rng.integers(1, len(ticks))
        past = [train[train < ticks[cut]] for train in trains]
        out = by_spike(SpikeSync(len(trains), ticks[0], cap).update(*merge(past), ticks[cut]))
        for density in (0, 0.1, 0.5, 1):
            future = ticks[cut : rng.integers(cut, len(ticks)) + 1]
            whole = [np.r_[train, future[rng.random(len(future)) < density]] for train in past]
            assert out.items() <= sync_values(whole, future[-1] - ticks[0], cap).items()


@pytest.mark.slow
@pytest.mark.parametrize("cap", [math.inf, 0.05])
def test_a_long_stream_with_dead_and_slow_trains_matches_the_definition(cap):
    trains = poisson_trains(np.random.default_rng(5), [0, 0.05, 0.3, 2, 10, 30, 30], 80)
    trains = [np.unique(np.round(train, 3)) for train in [*trains, trains[4][:5]]]
    _, rows = run(trains, 0, 80, np.linspace(0, 80, 700), max_tau_s=cap)
    assert by_spike(rows) == sync_values(trains, 80, cap)


def test_totals_cover_exactly_the_rows_that_are_out():
    trains = poisson_trains(np.random.default_rng(6), [0, 0, 3, 5, 9], 10)
    found = partners(trains, 10, math.inf)
    sync, counts, values = SpikeSync(5), np.zeros((5, 5)), []
    for call in calls(trains, np.linspace(2, 10, 9)):
        for (time, n), value in by_spike(sync.update(*call)).items():
            counts[n, [n, *(m for _, m in found[time, n])]] += 1
            values.append(value)
        sums, weights = sync._pair_totals()
        assert np.array_equal(sums, counts + counts.T)
        assert np.array_equal(weights, np.add.outer(counts.diagonal(), counts.diagonal()))
        assert sync.value == pytest.approx(np.mean(values))
        assert math.isnan(sync.matrix()[0, 1])


@pytest.mark.parametrize(
    ("name", "expected"),
    [("PySpike_testdata.txt", 0.7183531505298066), ("SPIKE_Sync_Test.txt", 0.46674614863127384)],
)
def test_pyspikes_files(name, expected):
    loaded = pyspike.load_spike_trains_from_txt(data(f"pyspike/{name}"), (0, 4000))
    sync, rows = run([train.spikes for train in loaded], 0, 4000, np.linspace(0, 4000, 41))
    assert sync.value == pytest.approx(expected, abs=1e-12)
    assert rows.mean() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("trains", "cap", "expected"),
    [
        ([[], []], math.inf, 1),
        ([[4], [1, 2]], math.inf, 0),
        ([[0, 4], [0, 2, 4]], math.inf, 0.8),
        ([[4], [4]], math.inf, 1),
        ([[1, 2, 3], [1.1, 2.5]], math.inf, 0.4),
        ([[1, 2, 3], [1.1, 2.1, 3.1]], 0.05, 0),
        ([[1], [3]], math.inf, 0),  # Exactly half the recording apart.
        ([[1], [2.9]], math.inf, 1),
    ],
)
def test_small_cases(trains, cap, expected):
    sync, _ = run(trains, 0, 4, max_tau_s=cap)
    assert sync.value == expected
    assert sync.matrix().tolist() == [[1, expected], [expected, 1]]


def test_empty_trains_give_a_finite_matrix():
    assert run([[], [], [1, 2]], 0, 4)[0].matrix().tolist() == [[1, 1, 0], [1, 1, 0], [0, 0, 1]]


def test_equal_times_coincide_in_a_recording_of_no_length():
    assert run([[2], [2]], 2, 2)[0].value == 1


def test_one_train_has_no_rows():
    sync, rows = run([[1, 2]], 0, 4)
    assert (len(rows), sync.frontier_s, sync.matrix().tolist()) == (0, 4, [[1]])
    assert math.isnan(sync.value)


def test_windows_are_half_open():
    _, rows = run([[0, 4], [0, 2, 4]], 0, 4)
    assert (rows.mean(0, 2), rows.mean(2, 4), rows.mean(2)) == (1, 0, 2 / 3)
    assert math.isnan(rows.mean(1, 2))
    assert math.isnan(SyncRows.concatenate([]).mean())
    with pytest.raises(ValueError, match="start_s <= end_s"):
        rows.mean(3, 1)


def test_refusals_change_nothing():
    sync = SpikeSync(2, pairs=False)
    first = sync.update([1], [0], 1)
    for times in ([2, 2], [3, 2], [2, math.nan], [0.5, 2]):
        with pytest.raises(ValueError, match="spike"):
            sync.update(times, [0, 0], 3)
    with pytest.raises(ValueError, match="end_s"):
        sync.finish(0.5)
    with pytest.raises(ValueError, match="pairs=True"):
        sync.matrix()
    with pytest.raises(ValueError, match="max_tau_s"):
        SpikeSync(2, max_tau_s=0)
    rest = sync.update([1.1, 2, 2.5, 3], [1, 0, 1, 0], 4)
    assert SyncRows.concatenate([first, rest, sync.finish(4)]).mean() == 0.4


@pytest.mark.parametrize("cap", [math.inf, 0.5])
def test_memory_is_flat_beside_a_train_that_died(cap):
    rng = np.random.default_rng(7)
    sync, sizes = SpikeSync(6, max_tau_s=cap), []
    sync.update([0], [5], 0)
    for start in range(0, 3000, 10):
        times, indices = merge(poisson_trains(rng, [10] * 5, 10))
        sync.update(start + times, indices, start + 10)
        sizes.append(len(pickle.dumps(sync)))
    assert max(sizes[150:]) < 1.2 * max(sizes[:30])
