"""The chance band, and the verdicts beside the profiles."""

import numpy as np
import pytest
from msgspec.structs import replace

from synchroscope.dashboard._views.captions import reading
from synchroscope.dashboard._views.chance import pooled, windows_in
from synchroscope.dashboard._views.channels import SpikeCounter
from synchroscope.stream.client import Message
from synchroscope.stream.recording import open_recording
from tests.dashboard.streams import (
    bursting_epoch,
    drawn,
    history_of,
    poisson,
    poisson_epoch,
    published,
    rows_of,
    with_facts,
)
from tests.support import ROOT


@pytest.fixture(scope="module")
def bursts():
    return published(bursting_epoch(10, 160, network_every_s=7), block_s=1)


def sync_reading(history, end_s, window_s):
    return reading(history, drawn(history, end_s, window_s, history.epochs[0].n_trains), "spike_sync")


@pytest.mark.slow
def test_network_bursts_read_as_above_chance_and_independent_bursts_do_not(bursts):
    history = history_of(bursts)
    found = sync_reading(history, 160, 100)
    assert [is_beyond for _, is_beyond in found.verdicts] == [True, True]
    assert found.verdicts[0][0].startswith("in view: above chance")
    rows = rows_of(bursts, "spike_sync")
    assert float(found.value) == pytest.approx(rows["value"][rows["time_s"] > 60].mean(), abs=0.015)
    independent = history_of(published(bursting_epoch(10, 160), block_s=1))
    assert sync_reading(independent, 160, 100).verdicts[0] == ("in view: not above chance", False)


def test_there_is_no_number_and_no_band_until_there_is_enough_data(bursts):
    early = history_of(bursts[: next(i for i, m in enumerate(bursts) if m.header.get("until_s", 0) > 20)])
    found = sync_reading(early, 20, 10)
    assert (found.chance, found.verdicts) == ("\N{EN DASH}", [("chance level in 20 s", False)])
    assert not len(drawn(early, 20, 10, 10).sources()["spike_sync_chance"]["x0"])
    assert sync_reading(history_of(bursts), 20, 10).verdicts[0] == ("too early for a chance level", False)


def test_the_band_is_the_engines_and_leaves_out_empty_windows(bursts):
    def emptied(message):
        is_empty = message.topic == "chance" and 100 < message.header["end_s"] <= 120
        return Message("chance", message.header | {"spike_sync": None}) if is_empty else message

    band = drawn(history_of(map(emptied, bursts)), 129.99, 40, 10).sources()["spike_sync_chance"]
    sent = {m.header["end_s"]: m.header["spike_sync"] for m in bursts if m.topic == "chance"}
    for time_s in (95.5, 125.5):
        [at] = np.flatnonzero((band["x0"] <= time_s) & (time_s < band["x1"]))
        expected = sent[time_s + 0.5]
        assert (band["low"][at], band["high"][at]) == pytest.approx(
            (expected["low"], expected["high"]),
            abs=1e-7,  # The page gets 32 bits.
        )
    assert not ((band["x1"] > 100.6) & (band["x0"] < 119.4)).any()


def test_a_long_view_has_a_running_mean_and_a_band_that_narrows_with_its_steps(bursts):
    history = history_of(bursts)
    short, long = (drawn(history, 159.99, window_s, 10).sources() for window_s in (40, 1600))
    assert [bool(len(view["spike_distance_mean"]["x"])) for view in (short, long)] == [False, True]
    assert len(long["spike_distance_extremes"]["x"])
    band = long["spike_sync_chance"]
    [at] = np.flatnonzero((band["x0"] <= 100) & (band["x1"] > 100))
    sent = [m.header["spike_sync"] for m in bursts if m.topic == "chance" and 80 <= m.header["end_s"] < 120]
    means, weights = ([window[key] for window in sent] for key in ("mean", "chance_weight"))
    assert band["low"][at] < np.average(means, weights=weights) < band["high"][at]
    assert band["high"][at] - band["low"][at] < 0.6 * np.mean([2 * (w["high"] - w["mean"]) for w in sent])


def test_the_axis_closes_in_on_a_low_profile_but_keeps_chance_in_sight():
    times_s = np.add.outer(poisson(1, 5, 0, 49.9)[0], 1e-5 * np.arange(6)).ravel()
    history = history_of(published((times_s, np.arange(len(times_s)) % 6, 6, 0, 50), block_s=1))
    for end_s, top in ((20, 0.25), (50, 0.5)):  # Before and after the chance level, near 0.3, is known.
        view = drawn(history, end_s, 5, 6)
        view.sources()
        assert view.profiles["spike_distance"].y_range()[1] == pytest.approx(1.04 * top)


def test_one_window_is_compared_as_the_engine_sent_it(bursts):
    sent = next(m.header for m in bursts if m.topic == "chance" and m.header["end_s"] == 90)["spike_distance"]
    found = pooled(windows_in(history_of(bursts), "spike_distance", "", 88.5, 90.5))
    assert found[2:] == pytest.approx([sent[key] for key in ("value", "mean", "low", "high")], rel=1e-5)


def test_shared_noise_is_not_passed_off_as_synchrony(bursts):
    noise = Message("gap", {"epoch": 0, "start_s": 150.0, "end_s": 151.0, "cause": "shared_noise"})
    history = history_of([*bursts, noise])
    assert sync_reading(history, 160, 40).verdicts[0] == ("in view: may be shared noise", False)
    assert sync_reading(history, 140, 40).verdicts[0][1]


def test_a_recording_of_the_first_release_gets_no_verdict():
    history = history_of(open_recording(ROOT / "tests/released/d9ce014/run-sorted").messages())
    found = sync_reading(history, history.end_s, 5)
    assert 0 < float(found.value) < 1
    assert found.verdicts == [("no chance level to compare with", False)]


@pytest.mark.parametrize(
    ("facts", "lines"),
    [
        ({}, {"isi_distance", "spike_distance", "spike_sync"}),
        ({"rate_independent": True}, {"isi_distance", "spike_sync"}),
    ],
)
def test_no_poisson_line_is_drawn_that_does_not_apply(facts, lines):
    history = history_of(with_facts(published(poisson_epoch(4, 10, 0, 3)), **facts))
    plain = SpikeCounter(history, "", 3, 3)().poisson
    assert set(plain) == lines
    history.epochs[0].facts = replace(history.epochs[0].facts, mrts_s=0.4)
    adaptive = SpikeCounter(history, "", 3, 3)().poisson
    assert all(abs(height - plain[name]) > 0.02 for name, height in adaptive.items())
