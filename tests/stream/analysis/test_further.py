"""The further measures in `analyze`."""

import numpy as np
import pyspike
import pytest

from synchroscope import measures
from synchroscope.stream import FileOptions, Simulator, UserError, analyze
from tests.stream.piped import firing, whole
from tests.support import data

NAMES = ("isi_distance", "spike_distance", "spike_sync")
EDGES = {"start_s": 0, "end_s": 4000, "n_surrogates": 0}


def values(result):
    return [result[name] for name in NAMES]


@pytest.fixture(scope="module")
def path():
    return data("pyspike/PySpike_testdata.txt")


def test_the_adaptive_forms_give_pyspikes_values_and_no_poisson_distance(path):
    result = analyze(path, **EDGES, mrts_s="auto", rate_independent=True, order=True, sync_filter=0.7)
    assert result["mrts_s"] == pytest.approx(260.71027039968214)
    assert values(result) == pytest.approx([0.1679520123, 0.2355329059, 0.7274933269], abs=1e-10)
    assert result["filtered"]["n_spikes"] == 371
    assert np.isnan(values(result["poisson"])).tolist() == [True, True, False]


def test_two_groups_and_the_order_give_pyspikes_values(path):
    result = analyze(path, **EDGES, between=("0-9", "10-39"), order=True)
    both = result["subsets"]["0-9 with 10-39"]
    assert values(both) == pytest.approx([0.2006400628, 0.2960251137, 0.6654736842], abs=1e-10)
    assert both["order"]["lead"] == pytest.approx(-0.0517894737, abs=1e-10)
    assert result["order"]["synfire_indicator"] == pytest.approx(-0.1007037127, abs=1e-10)
    assert result["order"]["sorted_synfire_indicator"] == pytest.approx(2 * 1609 / (39 * 634))


def test_overlapping_windows_count_once_together_and_each_alone():
    times_s, which = firing(4, 10, 8)
    trains = [times_s[which == train] for train in range(4)]
    theirs = [pyspike.SpikeTrain(train, (0, 10)) for train in trains]
    result = analyze(trains, end_s=10, around=[7, 2, 2.5], window_s=(-0.5, 1), n_surrogates=0, pairs=True)
    for name in NAMES:
        of = getattr(pyspike, name)
        assert result[name] == pytest.approx(of(theirs, interval=[(1.5, 3.5), (6.5, 8)]), abs=1e-12)
        each = [of(theirs, interval=(time_s - 0.5, time_s + 1)) for time_s in (7, 2, 2.5)]
        assert [own[name] for own in result["windows"]] == pytest.approx(each, abs=1e-12)
        matrix = getattr(measures, f"{name}_matrix")(trains, 0, 10, window_s=[(1.5, 3.5), (6.5, 8)])
        assert result["pairs"][name]["value"][0][1:] == pytest.approx(matrix[0, 1:], abs=1e-12)
    assert values(analyze(trains, end_s=10, windows_s=[(1.5, 3.5), (6.5, 8)])) == pytest.approx(
        values(result)
    )


@pytest.mark.slow
def test_the_simulated_waves_order_and_delays_are_recovered_from_its_voltage():
    simulator = Simulator(12, story="wave", seed=3)
    options = FileOptions(sample_rate_hz=30_000, uv_per_unit=0.195)
    result = analyze(
        whole(simulator, 16.0),
        options=options,
        order=True,
        between=("0-5", "6-11"),
        max_tau_s=0.01,
        sync_filter=0.7,
        n_surrogates=39,
    )
    order, true_s = result["order"], simulator.wave_delays_s
    assert order["leader_order"] == np.argsort(true_s).tolist()
    assert order["delays_s"] == pytest.approx(true_s - true_s.mean(), abs=2e-4)
    lead = result["subsets"]["0-5 with 6-11"]["order"]
    assert lead["latency_s"] == pytest.approx(true_s[6:].mean() - true_s[:6].mean(), abs=3e-4)
    assert order["chance"]["p"] == lead["chance"]["p"] == 1 / 40


@pytest.mark.parametrize(("forward_share", "is_found"), [(1.0, True), (0.5, False)])
def test_only_an_order_that_recurs_is_above_chance(forward_share, is_found):
    signs = np.random.default_rng(0).permutation(np.where(np.arange(40) < 40 * forward_share, 1, -1))
    trains = [np.arange(1, 41) + signs * train * 0.002 for train in range(8)]
    level = analyze(trains, end_s=41, order=True, n_surrogates=39)["order"]["chance"]
    assert (level["p"] <= 0.05) == is_found
    assert level["mean"] > 0.05  # Sorting finds order in the surrogates too.


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"between": ("left", "1")}, "'left' is no subset"),
        ({"between": ("0-1", "1")}, "both subsets have channel 1"),
        ({"around": "ttl", "window_s": (0, 1)}, "no such events"),
        ({"around": [1]}, "--window -0.1 0.5"),
        ({"windows_s": []}, "--windows"),
        ({"mrts_s": -1}, "mrts_s"),
        ({"n_surrogates": -1}, "--surrogates"),
        ({"timescale_s": 0}, "--timescale"),
        ({"sync_filter": 2}, "--filter"),
    ],
)
def test_a_bad_request_is_refused(options, cause):
    with pytest.raises(UserError, match=cause):
        analyze([[1.0, 2.5], [1.1, 3.0]], **options)
