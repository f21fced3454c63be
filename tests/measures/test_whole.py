"""The one-call functions, against PySpike and known values."""

import math

import neo
import numpy as np
import pyspike
import pytest
import quantities
from numpy.testing import assert_allclose, assert_array_equal

from synchroscope import measures
from tests.measures.distance_reference import brute_force, grid_trains
from tests.support import data

VALUES = (measures.isi_distance, measures.spike_distance, measures.spike_sync)
MATRICES = (measures.isi_distance_matrix, measures.spike_distance_matrix, measures.spike_sync_matrix)


def triple(*arguments, **options):
    return [function(*arguments, **options) for function in VALUES]


def close(actual, expected, atol=1e-12):
    assert_allclose(actual, expected, rtol=0, atol=atol)


@pytest.mark.slow
@pytest.mark.usefixtures("both_ways_to_distances")
def test_agrees_with_pyspike_on_a_grid_with_ties():
    for seed in range(150):
        rng = np.random.default_rng(seed)
        trains, start, end = grid_trains(rng)
        tick = rng.choice([1.0, 0.8, 8 / 30_000])
        # PySpike has other rules for a lone spike on an edge.
        trains = [
            pyspike.SpikeTrain(
                train * tick if list(train) not in ([start], [end]) else [], (start, end * tick)
            )
            for train in trains
        ]
        isi, theirs = measures.isi_distance_profile(trains), pyspike.isi_profile(trains)
        assert_array_equal(np.append(isi.start_s, isi.end_s[-1]), theirs.x)
        close([isi.y_start, isi.y_end], [theirs.y, theirs.y])
        spike, theirs = measures.spike_distance_profile(trains), pyspike.spike_profile(trains)
        close([spike.y_start, spike.y_end], [theirs.y1, theirs.y2])
        close(measures.spike_sync(trains), pyspike.spike_sync(trains))
        close(measures.isi_distance_matrix(trains), pyspike.isi_distance_matrix(trains))
        close(measures.spike_distance_matrix(trains), pyspike.spike_distance_matrix(trains))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("PySpike_testdata.txt", [0.17051816816999124, 0.25188056475463755, 0.7183531505298066]),
        ("SPIKE_Sync_Test.txt", [0.31194772873713433, 0.196344561180335, 0.46674614863127384]),
    ],
)
def test_pyspikes_own_files(name, expected):
    lines = data(f"pyspike/{name}").read_text().splitlines()
    trains = [np.array(line.split(), float) for line in lines if line.strip() and not line.startswith("#")]
    close(triple(trains, 0, 4000), expected)
    theirs = [pyspike.SpikeTrain(train, (0, 4000)) for train in trains[:8]]
    peers = (pyspike.isi_distance_matrix, pyspike.spike_distance_matrix, pyspike.spike_sync_matrix)
    for ours, peer in zip(MATRICES, peers, strict=True):
        close(ours(theirs), peer(theirs))
        close(ours(theirs, window_s=(700.001, 2900.001)), peer(theirs, interval=(700.001, 2900.001)))


@pytest.mark.parametrize(
    ("trains", "expected"),
    [
        ([[4], [1, 2]], [0.625, 0.422222, 0]),
        ([[0, 4], [0, 2, 4]], [0.5, 0.222222, 0.8]),
        ([[4], [4]], [0, 0, 1]),
        ([[0], [0]], [0, 0, 1]),
        ([[], []], [0, 0, 1]),
        ([[3, 1, 2], [1.1, 2.5]], [0.303571, 0.275, 0.4]),
    ],
)
def test_edge_cases(trains, expected):
    close(triple(trains, 0, 4), expected, 1e-6)
    close(triple(trains, 0, 4, window_s=(0, 4)), expected, 1e-6)
    close([matrix(trains, 0, 4)[0, 1] for matrix in MATRICES], expected, 1e-6)


def test_empty_trains_give_finite_symmetric_matrices():
    for function, alike in zip(MATRICES, (0, 0, 1), strict=True):
        matrix = function([[], [], [1, 2]], 0, 4)
        assert np.isfinite(matrix).all()
        assert_array_equal(matrix, matrix.T)
        assert_array_equal([matrix[0, 1], *matrix.diagonal()], alike)


def test_spikes_as_close_as_floats_allow():
    trains = [[0.0, 5e-324, 1.0, 3.0], [0.0, 1e-323, 2.0]]
    close(triple(trains, 0, 4)[:2], triple([[0.0, 1.0, 3.0], [0.0, 2.0]], 0, 4)[:2])


def test_windows_add_up():
    trains = [[2, 5], [2.1, 7]]
    close(triple(trains, 0, 10, window_s=(3, 4))[:2], [0.387755, 0.226681], 1e-6)
    parts = [np.multiply(triple(trains, 0, 10, window_s=(a, b)), b - a) for a, b in [(0, 3), (3, 5), (5, 10)]]
    close(np.sum(parts, axis=0)[:2] / 10, triple(trains, 0, 10)[:2])


@pytest.mark.slow
@pytest.mark.parametrize("limit", [math.inf, 0.5])
@pytest.mark.usefixtures("both_ways_to_distances")
def test_windowed_matrices_agree_with_the_definition(limit):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        trains, start, end = grid_trains(rng)
        window = (rng.integers(-8, 48) / 16, rng.integers(48, 110) / 16)
        for kind, function in zip(("isi", "spike"), MATRICES, strict=False):
            _, expected = brute_force(kind, trains, start, end, limit, window)
            close(function(trains, start, end, max_silence_s=limit, window_s=window), expected)
        options = {"max_tau_s": limit, "window_s": window}
        expected = [[measures.spike_sync([a, b], start, end, **options) for a in trains] for b in trains]
        close(measures.spike_sync_matrix(trains, start, end, **options), expected)


def test_a_shift_of_one_day_changes_nothing():
    rng = np.random.default_rng(0)
    trains = [rng.uniform(0, 10, 200) for _ in range(10)]
    close(triple([train + 86_400 for train in trains], 86_400, 86_410)[:2], triple(trains, 0, 10)[:2], 1e-8)


def test_sync_profile_is_in_time_order():
    rng = np.random.default_rng(0)
    trains = [rng.uniform(0, 10, n_spikes) for n_spikes in (3, 50, 200)]
    assert_array_equal(measures.spike_sync_profile(trains).time_s, np.sort(np.concatenate(trains)))


def test_edges_and_units_come_from_the_trains():
    trains = [[2.0, 3.0, 4.0], [2.25, 3.5]]
    expected = triple(trains, 1, 6)
    in_neo = [
        neo.SpikeTrain(np.float32(trains[0]) * 1000, units="ms", t_start=1000, t_stop=6000),
        neo.SpikeTrain(trains[1], units="s", t_start=2, t_stop=5),
    ]
    close(triple(in_neo), expected)
    close(triple([pyspike.SpikeTrain(train, (1, 6)) for train in trains]), expected)
    close(triple([np.array(train) / 60 * quantities.minute for train in trains], 1, 6), expected)
    close(triple(in_neo, 0, 9), triple(trains, 0, 9))
    close(triple(trains), triple(trains, 0, 4))
    close(triple([[-1, 2], [1, 3]]), triple([[-1, 2], [1, 3]], -1, 3))


@pytest.mark.parametrize(
    ("trains", "options", "message"),
    [
        ([[1, 2]], {}, "1 trains"),
        ([1.0, 2.0], {}, r"train 0 has shape \(\)"),
        ([[1], ["a"]], {}, "train 1 does not hold times"),
        ([[1], np.array([False, True])], {}, "train 1 does not hold times"),
        ([[1], [1] * quantities.mV], {}, "train 1 does not hold times"),
        ([[1, 2, 2, 3], [1]], {}, "train 0 has a repeated spike at 2.0"),
        ([[1], [math.nan]], {}, "train 1 has the time nan"),
        ([[1], [5]], {"end_s": 4}, "train 1 has a spike at 5.0 s, outside"),
        ([[], []], {}, "give an end_s"),
        ([[1], [2]], {"window_s": (2, 1)}, "window_s"),
        ([[1], [2]], {"window_s": (3, 4)}, "window_s"),
        ([[1], [2]], {"window_s": (math.nan, 1)}, "window_s"),
        ([[1], [2]], {"window_s": 1.0}, "window_s"),
    ],
)
def test_bad_input_is_named(trains, options, message):
    for function in VALUES + MATRICES:
        with pytest.raises(ValueError, match=message):
            function(trains, **options)


def test_masked_entries_are_no_spikes():
    padded = np.ma.masked_equal([[1, 2, 3], [1.1, 2.5, 0]], 0)
    close(triple(padded, 0, 4), triple([[1, 2, 3], [1.1, 2.5]], 0, 4))


def test_edges_windows_and_listed_spikes_keep_their_units():
    ms = quantities.ms
    trains = [[1000 * ms, 2000 * ms, 3000 * ms], [1100, 2500] * ms]
    expected = triple([[1, 2, 3], [1.1, 2.5]], 0.5, 4, window_s=(1, 2.75))
    close(triple(trains, 500 * ms, 4000 * ms, window_s=[1000, 2750] * ms), expected)


@pytest.mark.parametrize("window_s", [(1, None), ("a", "b"), 2.0, (1, 2, 3)])
def test_a_window_that_is_not_two_times_is_refused(window_s):
    with pytest.raises(ValueError, match="window_s is"):
        measures.isi_distance([[1, 2], [3]], 0, 4, window_s=window_s)
