"""SPIKE-Synchronization with its options, SPIKE-Order, latency and the filter, on a stream."""

import math

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from synchroscope.measures import (
    OrderRows,
    SlidingMatrix,
    SlidingMean,
    SpikeOrder,
    SpikeSync,
    SyncFilter,
    SyncRows,
)
from tests.measures.coincidence_reference import (
    expected_matrices,
    expected_rows,
    n_compared,
    random_case,
    verdicts,
)
from tests.measures.distance_reference import compared
from tests.measures.sync_reference import calls, merge, poisson_trains, random_watermarks
from tests.measures.test_distances import close


def by_spike(sync, order):
    assert_array_equal([sync.time_s, sync.train], [order.time_s, order.train])
    spikes = zip(sync.time_s, sync.train, strict=True)
    rows = dict(zip(spikes, zip(sync.value, order.value, order.train_order, strict=True), strict=True))
    assert len(rows) == len(sync), "a row came twice"
    return rows


def run(trains, start, watermarks, rng=None, **options):
    """Both measures, each with all its rows."""
    stream = list(calls(trains, watermarks, rng))
    for kind, rows in ((SpikeSync, SyncRows), (SpikeOrder, OrderRows)):
        measure = kind(len(trains), start, **options)
        yield measure
        yield rows.concatenate([*(measure.update(*call) for call in stream), measure.finish(watermarks[-1])])


@pytest.mark.slow
def test_rows_values_and_matrices_match_the_definition_however_the_stream_is_cut():
    rng = np.random.default_rng(0)
    for _ in range(250):
        trains, ticks, options = random_case(rng)
        duration, between = ticks[-1] - ticks[0], options.get("between")
        watermarks = random_watermarks(rng, ticks[:: rng.integers(1, 9)] if len(ticks) > 16 else ticks)
        sync, sync_rows, order, order_rows = run(trains, ticks[0], [*watermarks, ticks[-1]], rng, **options)
        expected = expected_rows(trains, duration, **options)
        assert by_spike(sync_rows, order_rows) == expected
        matches, spikes, leads, latency = expected_matrices(trains, duration, **options)
        mask = compared(len(trains), between)
        close(sync.matrix(), np.where(mask, np.where(spikes > 0, matches / spikes.clip(1), 1), math.nan))
        close(order.matrix(), np.where(mask & (spikes > 0), 2 * leads / spikes.clip(1), math.nan))
        close(order.order_matrix(), leads)
        close(order.latency_matrix()[mask], latency[mask])
        if expected:
            weights = [n_compared(n, len(trains), between) for _, n in expected]
            means = np.average(list(expected.values()), axis=0, weights=weights)
            close([sync.value, sync_rows.mean(), order.value, order_rows.mean()], means[[0, 0, 2, 2]])
        else:
            assert (sync.value, math.isnan(order.value)) == (1, True)


@pytest.mark.slow
def test_rows_and_kept_spikes_come_in_the_first_call_that_their_rules_allow():
    rng = np.random.default_rng(1)
    for _ in range(120):
        trains, ticks, options = random_case(rng, 4, 24)
        threshold = rng.choice([0, 1 / 3, 0.5, 0.9, 1])
        window = {key: options[key] for key in ("max_tau_s", "mrts_s")}
        sync, order = (kind(len(trains), ticks[0], **options) for kind in (SpikeSync, SpikeOrder))
        sync_filter = SyncFilter(len(trains), threshold, ticks[0], **window)
        seen, out, kept, least = [[] for _ in trains], set(), [], threshold * (len(trains) - 1)
        for times, indices, until in calls(trains, random_watermarks(rng, ticks), rng):
            out |= by_spike(sync.update(times, indices, until), order.update(times, indices, until)).keys()
            for time, n in zip(times, indices, strict=True):
                seen[n].append(time)
            counts = verdicts(seen, until, **options)
            assert out == {spike for spike, (_, n_open) in counts.items() if not n_open}
            assert order.frontier_s == min((time for time, _ in counts.keys() - out), default=until)
            n_caps = 2 if options["mrts_s"] >= 4 * options["max_tau_s"] else 3
            assert until - sync.frontier_s <= n_caps * options["max_tau_s"] + 1e-9

            passed = sync_filter.update(times, indices, until)
            kept += zip(passed.times_s, passed.trains, strict=True)
            counts = verdicts(seen, until, **window)
            undecided = [spike for spike, (low, more) in counts.items() if low <= least < low + more]
            first = min(undecided, default=(until, math.inf))
            assert kept == [spike for spike, (low, _) in counts.items() if low > least and spike < first]
            assert passed.until_s == first[0]


def test_no_future_changes_a_row_or_the_filter():
    rng, n_checked = np.random.default_rng(2), 0
    for _ in range(150):
        trains, ticks, options = random_case(rng, 4, 30)
        window = {key: options[key] for key in ("max_tau_s", "mrts_s")}
        cut = rng.integers(1, len(ticks))
        past = [train[train < ticks[cut]] for train in trains]
        call = *merge(past), ticks[cut]
        out = by_spike(
            *(kind(len(past), ticks[0], **options).update(*call) for kind in (SpikeSync, SpikeOrder))
        )
        passed = SyncFilter(len(past), 0.4, ticks[0], **window).update(*call)
        kept = {spike for spike in zip(*passed[:2], strict=True) if spike[0] < passed.until_s}
        n_checked += len(out)
        for density in (0, 0.2, 1):
            future = ticks[cut : rng.integers(cut, len(ticks)) + 1]
            whole = [np.r_[train, future[rng.random(len(future)) < density]] for train in past]
            assert out.items() <= expected_rows(whole, future[-1] - ticks[0], **options).items()
            final = expected_rows(whole, future[-1] - ticks[0], **window)
            assert kept == {
                spike for spike, row in final.items() if row[0] > 0.4 and spike[0] < passed.until_s
            }
    assert n_checked > 500


@pytest.mark.parametrize("between", [None, ([6, 0, 3], [1, 5, 4])])
def test_a_stream_long_enough_for_the_log_to_forget(between):
    trains = poisson_trains(np.random.default_rng(3), [0, 0.05, 0.3, 2, 10, 30, 30], 50)
    trains = [np.unique(np.round(train, 3)) for train in trains]
    watermarks = np.linspace(0, 50, 300)
    _, sync_rows, _, order_rows = run(trains, 0, watermarks, mrts_s=0.1, between=between)
    expected = expected_rows(trains, 50, mrts_s=0.1, between=between)
    assert by_spike(sync_rows, order_rows) == expected
    if between is None:
        sync_filter, after = SyncFilter(7, 0.2, mrts_s=0.1), SpikeSync(7)
        for call in calls(trains, watermarks):
            passed = sync_filter.update(*call)
            after.update(*passed)  # Refuses anything but a stream.
            for spike in zip(*passed[:2], strict=True):
                assert expected.pop(spike)[0] > 0.2
        last = set(zip(*sync_filter.finish(50)[:2], strict=True))
        assert last == {spike for spike, row in expected.items() if row[0] > 0.2}


def test_sliding_order_and_latency_cover_their_span():
    trains = poisson_trains(np.random.default_rng(4), [0, 4, 6, 8], 12)
    options = {"max_tau_s": 0.2, "mrts_s": 0.3}
    sliding = SlidingMatrix("spike_order", 4, 4.0, **options)
    for call in calls(trains, np.linspace(1, 12, 9)):
        sliding.update(*call)
        a, b = sliding.span_s
        _, _, leads, latency = expected_matrices(trains, 12, lambda t, a=a, b=b: a <= t < b, **options)
        close(sliding.order_matrix(), leads)
        close(sliding.latency_matrix(), latency)
    assert sliding.span_s[0] > 7
    assert np.isnan(sliding.delays()).tolist() == [True, False, False, False]
    with pytest.raises(ValueError, match="spike_order"):
        SlidingMatrix("spike_sync", 4, 4.0).order_matrix()


@pytest.mark.parametrize("kind", [SpikeSync, SpikeOrder])
def test_a_sliding_mean_weights_the_rows_between_groups(kind):
    trains = poisson_trains(np.random.default_rng(5), [20, 4, 6, 8], 20)
    measure, sliding, parts, means = kind(4, between=([0], [1, 2, 3])), SlidingMean(3.0), [], []
    for call in calls(trains, np.linspace(2, 20, 19)):
        parts.append(measure.update(*call))
        means.append(sliding.update(parts[-1], measure.frontier_s))
        close(means[-1], type(parts[0]).concatenate(parts).mean(measure.frontier_s - 3, measure.frontier_s))
    assert (min(means) < 0) == (kind is SpikeOrder)
