"""Population events and their order. benchmarks/population_events.py has the long statistical checks."""

import numpy as np
import pytest

from synchroscope.measures import population_events
from synchroscope.measures._events import event_order
from synchroscope.measures._merged_trains import merge
from synchroscope.stream.files import FileOptions, open_file, open_parts
from tests.support import data

END_S = 100.0
ONSETS_S = np.arange(2.5, END_S, 5)


def poisson(rng, n_trains=12, warp=lambda share: share):
    return [END_S * warp(rng.random(rng.poisson(rate * END_S))) for rate in rng.lognormal(0.7, 0.6, n_trains)]


def planted(rng, spread_s, n_spikes, lags_s=(0,) * 12):
    """`lags_s` has for each train one lag, or one for each event."""
    return [
        np.append(own, rng.normal(ONSETS_S + lag_s, spread_s, (n_spikes, len(ONSETS_S))))
        for own, lag_s in zip(poisson(rng), lags_s, strict=True)
    ]


def order_of(trains):
    events, spikes = population_events(trains, 0, END_S), merge(trains, 0, END_S)
    return event_order(spikes.times_s, spikes.trains, spikes.n_trains, events.start_s, events.end_s)


def trains_of(file):
    return [file.time_s[file.train == train] for train in range(len(file.labels))]


@pytest.mark.parametrize(("spread_s", "n_spikes"), [(0.001, 1), (0.02, 3), (0.2, 15)])
def test_events_of_any_length_are_found_at_their_own_width(spread_s, n_spikes):
    trains = planted(np.random.default_rng(0), spread_s, n_spikes)
    events = population_events(trains, 0, END_S)
    assert (events.start_s + events.end_s) / 2 == pytest.approx(ONSETS_S, abs=2 * spread_s)
    assert events.width_s == pytest.approx(2 * np.sqrt(np.log(2)) * spread_s, rel=0.3)  # Of two Gaussians.
    counts = np.array(
        [((own >= events.start_s[:, None]) & (own <= events.end_s[:, None])).sum(axis=1) for own in trains]
    )
    assert events.n_spikes.tolist() == counts.sum(axis=0).tolist()
    assert events.n_trains.tolist() == np.count_nonzero(counts, axis=0).tolist()


def with_own_bursts(rng):
    return [np.append(own, rng.normal(rng.uniform(1, 99, 20), 0.02, (8, 20))) for own in poisson(rng)]


@pytest.mark.parametrize(
    "draw",
    [
        poisson,
        with_own_bursts,
        lambda rng: [*poisson(rng), rng.normal(ONSETS_S, 0.05, (100, 20)).ravel()],
        lambda rng: poisson(rng, warp=np.sqrt),
        lambda rng: poisson(rng, warp=lambda share: np.interp(share, [0, 0.15, 1], [0, 0.5, 1])),
        lambda rng: [np.unique(own // 0.04) * 0.04 for own in poisson(rng)],
    ],
    ids=["poisson", "bursting", "runaway", "drift", "step", "binned"],
)
def test_independent_trains_seldom_have_events(draw):
    found = [population_events(draw(np.random.default_rng(seed)), 0, END_S) for seed in range(8)]
    assert sum(len(own.start_s) > 0 for own in found) <= 1


def slow_bursts(end_s, onsets_s, length_s, gain):
    """Eight trains at 0.5 Hz, and at `gain` times that in the bursts."""
    rng, n_added = np.random.default_rng(0), round(0.5 * (gain - 1) * length_s)
    added_s = np.array(onsets_s) + rng.uniform(0, length_s, (8, n_added, len(onsets_s)))
    return [np.append(rng.uniform(0, end_s, end_s // 2), own) for own in added_s]


@pytest.mark.parametrize(("end_s", "length_s"), [(20, 2.5), (200, 12), (500, 40)])
def test_slow_bursts_that_stand_far_out_are_events(end_s, length_s):
    onsets_s = end_s * np.array([0.1, 0.42, 0.75])
    events = population_events(slow_bursts(end_s, onsets_s, length_s, 20), 0, end_s)
    assert events.start_s == pytest.approx(onsets_s, abs=0.1 * length_s)
    assert events.end_s == pytest.approx(onsets_s + length_s, abs=0.1 * length_s)
    assert np.isnan(events.drift_s)


@pytest.mark.parametrize(("length_s", "gain"), [(15, 3), (90, 10)], ids=["shallow", "long"])
def test_other_slow_changes_are_a_drift_whose_width_finds_them(length_s, gain):
    onsets_s = length_s * np.arange(2, 18, 4)
    trains = slow_bursts(18 * length_s, onsets_s, length_s, gain)
    events = population_events(trains)
    assert len(events.start_s) == 0
    assert population_events(trains, width_s=events.drift_s).start_s == pytest.approx(onsets_s, abs=5)


def test_spikes_beyond_the_edges_are_left_out():
    events = population_events(planted(np.random.default_rng(0), 0.02, 3), 20, 60)
    assert events.start_s == pytest.approx(ONSETS_S[4:12], abs=0.1)


def test_a_spike_that_two_electrodes_share_does_not_hide_the_bursts():
    trains = planted(np.random.default_rng(1), 0.1, 4)
    events = population_events([*trains, trains[0] + 1e-4], 0, END_S)
    assert (events.start_s + events.end_s) / 2 == pytest.approx(ONSETS_S, abs=0.2)


def test_two_trains_no_spikes_and_a_given_width():
    times_s = np.random.default_rng(0).uniform(0, END_S, 30).round(4)
    assert population_events([times_s, times_s], 0, END_S).start_s.tolist() == sorted(times_s)
    assert np.isnan(population_events([[], []], 0, 1).width_s)
    assert len(population_events([[0.001], [0.001]], 0, 0.002).start_s) == 0
    given = population_events([[], [1.0]], 0, 2, width_s=0.1)
    assert (len(given.n_trains), given.width_s) == (0, 0.1)


@pytest.mark.parametrize("width_s", [0, -1, np.inf, np.nan, "wide", None])
def test_a_bad_width_is_refused(width_s):
    with pytest.raises(ValueError, match="width_s is"):
        population_events([[1.0], [2.0]], 0, 3, width_s)


def test_a_wave_gives_its_lags_unless_it_runs_either_way():
    rng = np.random.default_rng(2)
    lags_s = rng.permutation(np.linspace(-0.11, 0.11, 12))
    order = order_of(planted(rng, 0.01, 4, lags_s))
    assert order.lag_s == pytest.approx(lags_s, abs=0.015)
    assert order.leaders == np.argsort(lags_s).tolist()
    assert order_of(planted(rng, 0.01, 4, np.outer(lags_s, [1, -1] * 10))).leaders is None


def test_a_train_with_much_background_does_not_follow_bursts_that_peak_early():
    for rng in map(np.random.default_rng, range(4)):
        onsets_s = np.arange(0.5, END_S - 2, 2)
        trains = [
            np.append(rng.uniform(0, END_S, n), onsets_s + rng.exponential(0.1, (5, len(onsets_s))))
            for n in [20, 1000] * 6
        ]
        order = order_of(trains)
        assert order.n_events.min() > 40
        assert order.leaders is None


def test_the_bursts_of_a_resting_hippocampus_and_of_a_well():
    trains = trains_of(open_file(data("hippocampus-linear-track")))
    events = population_events([own[(own > 5400) & (own < 6365)] for own in trains], 5400, 6365)
    assert 300 < len(events.start_s) < 515
    assert events.width_s == pytest.approx(0.025, rel=0.2)
    well = open_parts(data("axion-plate/plate1_DIV3_spike_list.csv.gz"), "well", FileOptions())["D3"]
    events = population_events(trains_of(well))
    # As its raster shows, after the tail of a burst with which the recording begins.
    assert events.start_s[events.start_s > 5] == pytest.approx([16.8, 27.5, 35.5, 38.9], abs=0.2)
