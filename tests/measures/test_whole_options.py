"""The one-call functions with their options, and the order functions, against PySpike and known values."""

import math
from itertools import permutations

import numpy as np
import pyspike
import pytest
import quantities

from synchroscope import measures
from synchroscope.measures._sync.leaders import order_score
from tests.measures.coincidence_reference import expected_matrices
from tests.measures.distance_reference import brute_force, grid_trains, random_groups
from tests.measures.sync_reference import poisson_trains
from tests.measures.test_distances import close
from tests.support import data


def five_values(*recording, **options):
    return [
        measures.isi_distance(*recording, **options),
        measures.spike_distance(*recording, **options),
        measures.spike_distance(*recording, rate_independent=True, **options),
        measures.spike_sync(*recording, **options),
        measures.synfire_indicator(*recording, **options),
    ]


def comparable_cases(seed, n_cases):
    """Tied grid trains on which PySpike has none of its known faults: each has two spikes or more."""
    rng = np.random.default_rng(seed)
    while n_cases:
        trains, start, end = grid_trains(rng)
        if min(map(len, trains)) > 1:
            n_cases -= 1
            yield rng, (trains, start, end), [pyspike.SpikeTrain(train, (start, end)) for train in trains]


@pytest.mark.slow
@pytest.mark.usefixtures("both_ways_to_distances")
def test_everything_agrees_with_pyspike():
    for rng, recording, theirs in comparable_cases(0, 60):
        mrts = float(rng.choice([0, 0.5, 1, 1.5, 2.1, 20]))
        ours, peer = {"mrts_s": mrts}, {"MRTS": mrts}
        close(
            measures.isi_distance_profile(*recording, **ours).y_start, pyspike.isi_profile(theirs, **peer).y
        )
        close(measures.isi_distance_matrix(*recording, **ours), pyspike.isi_distance_matrix(theirs, **peer))
        for ri in (False, True):
            segments = measures.spike_distance_profile(*recording, rate_independent=ri, **ours)
            expected = pyspike.spike_profile(theirs, RI=ri, **peer)
            close([segments.y_start, segments.y_end], [expected.y1, expected.y2])
            matrix = measures.spike_distance_matrix(*recording, rate_independent=ri, **ours)
            close(matrix, pyspike.spike_distance_matrix(theirs, RI=ri, **peer))
        close(measures.spike_sync(*recording, **ours), pyspike.spike_sync(theirs, **peer))
        close(measures.spike_sync_matrix(*recording, **ours), pyspike.spike_sync_matrix(theirs, **peer))
        close(measures.synfire_indicator(*recording, **ours), pyspike.spike_train_order(theirs, **peer))
        expected = pyspike.spike_directionality_matrix(theirs, normalize=False, **peer)
        close(measures.order_matrix(*recording, **ours), expected)
        rows = measures.spike_order_profile(*recording, **ours)
        for n, values in enumerate(pyspike.spike_directionality_values(theirs, **peer)):
            close(rows.value[rows.train == n], values)
        kept = measures.filter_by_sync(recording[0], 0.5, *recording[1:], **ours)
        for times, train in zip(kept, pyspike.filter_by_spike_sync(theirs, 0.5, **peer), strict=True):
            assert times.tolist() == train.spikes.tolist()


@pytest.mark.slow
@pytest.mark.usefixtures("both_ways_to_distances")
def test_several_windows_and_instants_agree_with_pyspike():
    for rng, recording, theirs in comparable_cases(1, 25):
        windows = (np.sort(rng.choice(47, 6, replace=False)) / 8 + 1 / 16).reshape(3, 2).tolist()
        instants = rng.integers(0, 97, 6) / 16  # On spikes, between them and on the edges.
        for value, matrix, profile in [
            (measures.isi_distance, measures.isi_distance_matrix, pyspike.isi_profile),
            (measures.spike_distance, measures.spike_distance_matrix, pyspike.spike_profile),
        ]:
            whole, pair = profile(theirs), profile(theirs[:2])
            close(value(*recording, window_s=windows), whole.avrg(windows))
            close(matrix(*recording, window_s=windows)[0, 1], pair.avrg(windows))
            close(value(*recording, events_s=instants), np.mean([whole(time) for time in instants]))
            close(matrix(*recording, events_s=instants)[0, 1], np.mean([pair(time) for time in instants]))
        close(
            measures.spike_sync(*recording, window_s=windows),
            pyspike.spike_sync_profile(theirs).avrg(windows),
        )


def test_windows_around_events_cover_their_union():
    rng = np.random.default_rng(2)
    for _ in range(25):
        trains, start, end = recording = grid_trains(rng)
        events = rng.integers(0, 49, 4) / 8
        around = {"window_s": (-0.25, 0.5), "events_s": events * 1000 * quantities.ms}

        def inside(time, events=events):  # A window that reaches the end takes in the spikes on it.
            return ((events - 0.25 <= time) & ((time < events + 0.5) | (events + 0.5 >= 6))).any()

        matches, spikes, leads, latency = expected_matrices(trains, 6, inside)
        close(measures.spike_sync_matrix(*recording, **around), np.where(spikes, matches / spikes.clip(1), 1))
        close(measures.order_matrix(*recording, **around), leads)
        close(measures.latency_matrix(*recording, **around), latency)
        options = {"between": random_groups(rng, len(trains)), "mrts_s": 0.5}
        rows, _ = brute_force("isi", trains, start, end, 1.0, **options)
        middles = [time for time in np.arange(48) / 8 + 1 / 16 if inside(time)]
        values = [y for a, b, y, _, _ in rows for time in middles if a < time < b]
        for times in (around, {"events_s": middles}):
            mean = measures.isi_distance(*recording, max_silence_s=1.0, **times, **options)
            close(mean, np.mean(values) if values else math.nan)


def test_windows_of_a_recording_that_takes_several_calls():
    trains = poisson_trains(np.random.default_rng(3), [100, 100], 100)
    around = {"window_s": (-1, 2), "events_s": np.arange(0, 100, 7)}
    close(
        measures.spike_distance_matrix(trains, **around)[0, 1],
        measures.spike_distance(trains, **around),
        1e-10,
    )
    close(measures.spike_sync_matrix(trains, **around)[0, 1], measures.spike_sync(trains, **around))


def test_the_table_of_values():
    trains = pyspike.load_spike_trains_from_txt(data("pyspike/PySpike_testdata.txt"), (0, 4000))
    close(measures.auto_mrts(trains), 260.71027039968214, 1e-10)
    for options, expected in [
        ({}, [0.1705181682, 0.2518805648, 0.2478036419, 0.7183531505, -0.1007037127]),
        ({"mrts_s": "auto"}, [0.1679520123, 0.2392786345, 0.2355329059, 0.7274933269, -0.1036965138]),
        (
            {"between": (range(10), range(10, 40))},
            [0.2006400628, 0.2960251137, 0.2911908119, 0.6654736842, -0.0517894737],
        ),
    ]:
        close(five_values(trains, **options), expected, 1e-10)
    for mrts, n_kept, score in [(0, 358, 1609), ("auto", 371, 1644)]:
        assert sum(map(len, measures.filter_by_sync(trains, 0.7, mrts_s=mrts))) == n_kept
        matrix = measures.order_matrix(trains, mrts_s=mrts)
        assert order_score(matrix, measures.leader_order(matrix)) == score


def test_the_examples_of_the_adaptive_measures():
    pair = [[1, 2, 3], [1.1, 2.5]], 0, 4
    close([five_values(*pair)[2], measures.auto_mrts(*pair)], [0.272917, 1.205345], 1e-6)
    close(five_values(*pair, mrts_s=2)[:3], [0.21875, 0.16875, 0.1675])
    for trains, values in [
        ([[4, 5], [5.75]], {3: 0, 3.5: 2 / 3}),
        ([[4], [5, 5.5]], {4: 0, 5: 2 / 3}),
        ([[4, 5], [4.5]], {100: 0}),
        ([[4], [5]], {4: 1, 5: 1}),
    ]:
        assert {mrts: measures.spike_sync(trains, 0, 10, mrts_s=mrts) for mrts in values} == values
    for mrts, moment in [(4, 7), (5, 6)]:
        found = measures.CoincidenceWatch(2, 1, 0, math.inf, mrts_s=mrts).update([4, 5], [0, 1], 10)
        assert found.decided_s.tolist() == [math.nextafter(moment, 10)] * 2
    close([measures.auto_mrts([[2, 6], train], 0, 10) for train in ([0], [0, 10], [])], 6.082763, 1e-6)
    close(measures.auto_mrts([[1, 2, 9], [3, 5], []], 0, 10, max_silence_s=2), math.sqrt(2.5))
    values = five_values([[1], [1.5], [4, 6, 8]], 0, 10, between=([0], [1, 2]))
    close([*values[:2], values[3]], [0.415278, 0.266060, 1 / 3], 1e-6)


def test_the_examples_of_the_order():
    def by_train(trains):
        rows = measures.spike_order_profile(trains, 0, 10)
        return [rows.value[rows.train == n].tolist() for n in range(len(trains))]

    trains = [[1, 5], [2, 6], [1.5, 5.5]]
    assert by_train(trains) == [[1, 1], [-1, -1], [0, 0]]
    close(measures.synfire_indicator(trains, 0, 10), 1 / 3)
    assert measures.leader_order(measures.order_matrix(trains, 0, 10)).tolist() == [0, 2, 1]
    assert measures.latency_matrix(trains, 0, 10)[0, 1] == 1
    close(measures.train_delays(trains, 0, 10), [-0.5, 0.5, 0])
    stream = measures.SpikeOrder(3)
    stream.update([1, 1.5, 2, 5, 5.5, 6], [0, 2, 1] * 2, 10)
    assert (stream.leaders()[0].tolist(), stream.leaders()[1]) == ([0, 2, 1], 1)

    trains = [[1, 5], [1, 6], [2]]
    assert by_train(trains) == [[0.5, 0.5], [0.5, -0.5], [-1]]
    close(measures.synfire_indicator(trains, 0, 10), 0.6)
    assert [times.tolist() for times in measures.filter_by_sync(trains, 0.5, 0, 10)] == [[1], [1], [2]]
    assert measures.order_matrix([[2], [1, 4, 7]], 0, 10)[0, 1] == -1
    assert measures.synfire_indicator([[2], [1, 4, 7]], 0, 10) == -0.5
    close(measures.synfire_indicator([[1], [2], [], []], 0, 10), 1 / 3)
    assert math.isnan(measures.synfire_indicator([[], []], 0, 10))


def test_the_leader_order_of_a_few_trains_is_nearly_always_the_best_of_all():
    rng, n_best = np.random.default_rng(4), 0
    orders = np.array(list(permutations(range(6))))
    for _ in range(50):
        matrix = np.triu(rng.integers(-9, 10, (6, 6)), 1) / 2
        matrix -= matrix.T
        order = measures.leader_order(matrix)
        assert sorted(order) == list(range(6))
        assert measures.leader_order(matrix * 2.0**-40).tolist() == order.tolist()
        best = np.triu(matrix[orders[:, :, None], orders[:, None]], 1).sum(axis=(1, 2)).max()
        n_best += order_score(matrix, order) == best
    assert n_best >= 49
    assert measures.leader_order(np.full((3, 3), math.nan)).tolist() == [0, 1, 2]


def test_delays_are_found_only_among_trains_that_coincide():
    rng = np.random.default_rng(5)
    delays = rng.uniform(0, 0.05, 6)
    trains = [np.arange(1, 50) + delay + rng.normal(0, 0.001, 49) for delay in delays]
    found = measures.train_delays([[0.5], [0.51], *trains, []], 0, 50, max_tau_s=0.1)
    close(found, [math.nan, math.nan, *(delays - delays.mean()), math.nan], 5e-4)
    assert np.isnan(measures.train_delays([[1], []], 0, 2)).all()


def test_a_slow_wave_needs_its_order():
    delays = np.random.default_rng(6).permutation(10) * 0.7 / 9
    trains = [np.arange(1, 30) + delay for delay in delays]
    close(measures.train_delays(trains, 0, 31, wave_order=np.argsort(delays)), delays - delays.mean())
    assert np.abs(measures.train_delays(trains, 0, 31) - (delays - delays.mean())).max() > 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"mrts_s": mrts}, "mrts_s is") for mrts in (-1, math.nan, math.inf, "Auto", None, True)),
        ({"between": [0, 1]}, "not two groups"),
        ({"between": ([0], [1], [2])}, "not two groups"),
        ({"between": ([0], [])}, "second group of between is empty"),
        ({"between": ([0, 1], [1])}, "train 1 twice"),
        ({"between": ([0], [3])}, "has train 3"),
        ({"between": ([-1], [0])}, "has train -1"),
        ({"between": ([True, False, False], [1])}, "whole train numbers"),
        ({"window_s": []}, "window_s is"),
        ({"window_s": [(0, 1), (5, 6)]}, r"window_s is \(5.0, 6.0\)"),
        ({"window_s": (0, 1), "events_s": [1, 9]}, "around the event at 9.0 s"),
        ({"window_s": (0, 1), "events_s": []}, "events_s is empty"),
        ({"window_s": (0, 1), "events_s": ["a"]}, "events_s does not hold times"),
        ({"events_s": [9]}, "events_s (has 9.0 s|needs window_s)"),
    ],
)
def test_bad_options_are_named(options, message):
    for function in (
        measures.isi_distance,
        measures.spike_distance_matrix,
        measures.spike_sync,
        measures.synfire_indicator,
    ):
        with pytest.raises(ValueError, match=message):
            function([[1], [2], [3]], 0, 4, **options)


def test_other_bad_arguments_are_named():
    for call, message in [
        (lambda: measures.SpikeSync(2, mrts_s="auto"), "needs the whole recording"),
        (lambda: measures.SpikeDistance(2, rate_independent="no"), "True or False"),
        (lambda: measures.SpikeOrder(2, pairs=False).order_matrix(), "pairs=True"),
        (lambda: measures.filter_by_sync([[1], [2]], 70), "share from 0 to 1"),
        (lambda: measures.leader_order(np.ones((2, 2))), "not antisymmetric"),
        (lambda: measures.leader_order([[1, 2, 3], [4, 5, 6]]), "not a square"),
        (lambda: measures.train_delays([[1], [2]], wave_order=[0, 0]), "wave_order"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
