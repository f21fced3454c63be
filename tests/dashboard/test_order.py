"""Trains by depth and from leader to follower, their colours, and sets between two subsets."""

import math

import numpy as np
import pyspike
import pytest

from synchroscope.dashboard import save_report
from synchroscope.dashboard._data import row_store
from synchroscope.dashboard._plots.theme import PIXELS, SIGNED
from synchroscope.dashboard._views import order as orders
from synchroscope.dashboard._views.channels import Channels, FiringRates
from synchroscope.dashboard._views.matrix_picture import picture, reduced
from synchroscope.dashboard._views.order import Leaders, TrainOrder, by_depth
from synchroscope.dashboard._views.pairs import MATRICES, MatrixQuery, MatrixRun
from synchroscope.dashboard._views.protocol import TabSettings
from synchroscope.dashboard._views.time_view import TimeView, ViewShape
from synchroscope.measures import spike_sync
from synchroscope.stream import analyze
from synchroscope.stream._wire.messages import Status
from synchroscope.stream.client import Message
from tests.dashboard.rig import COMPILE_S
from tests.dashboard.streams import NO_LIMITS, drawn, history_of, poisson_epoch, published, waves
from tests.support import data, wait_for

DELAYS_S = np.array([0.03, 0.0, 0.04, 0.02, 0.01])
LEADERS = [1, 4, 3, 0, 2]


@pytest.fixture(scope="module")
def wave():
    subsets = {"odd": [1, 3], "even": [0, 2, 4]}
    return history_of(published(waves(DELAYS_S, 0, 6), measures={"order": True, "subsets": subsets}))


def whole(history, quantity):
    epoch = history.epochs[0]
    run = MatrixRun(MatrixQuery(MATRICES[quantity], "", 1000, epoch.end_s), epoch, 0)
    return run.job(history, epoch.end_s, finish=True)()


def spikes_of(*epochs, labels=None):
    """Only what an order needs, which is quick for an hour of spikes."""
    messages = []
    for number, (times_s, trains, n_trains, start_s, end_s) in enumerate(epochs):
        facts = {"epoch": number, "n_trains": n_trains, "start_s": start_s}
        rows = np.rec.fromarrays([times_s, trains], names="time_s,train")
        messages.append(Message("epoch", facts | {"train_labels": labels[number] if labels else []}))
        messages.append(Message("spikes", facts | {"until_s": end_s}, rows))
    return messages


def sorted_rows(history, end_s, subset="", leaders=None):
    order, settings = TrainOrder(leaders or Leaders(history)), TabSettings(order="leaders")
    order.trains(settings, epoch := history.epoch_at(end_s), subset)
    wait_for(lambda: order.find_leaders(end_s, False) or order.note != "Computing…", COMPILE_S)
    return order.trains(settings, epoch, subset), order.note


def test_an_order_rests_only_on_the_run_in_view():
    def run(name, delays_s, end_s):
        status = Message("status", {"state": "waiting", "run": name})
        return [status, *spikes_of(waves(delays_s, 0, end_s), labels=[list("abcd")])]

    history = history_of(run("one", 0.01 * np.arange(4), 20) + run("two", 0.01 * np.arange(4)[::-1], 6))
    assert sorted_rows(history, 10)[0] == [0, 1, 2, 3]
    assert sorted_rows(history, history.end_s)[0] == [3, 2, 1, 0]


def test_a_sorted_wave_is_a_diagonal_from_the_leaders_colour_to_the_followers(wave):
    caption = "Sorted by lag in 12 events of 40 ms in 6.0 s; lags span 40 ms, p = 0.00"
    rows, note = sorted_rows(wave, 0.4)
    assert (rows, note[:-1]) == (LEADERS, caption)
    assert sorted_rows(wave, 0.4, "even")[0] == [4, 0, 2]
    view = TimeView(wave, ViewShape("", LEADERS, 0.2, 200, 100, 40, "spike_order"), 2.4)
    list(view.move_to(2.4))
    raster = view.sources()["raster"]
    rows, columns = np.nonzero(raster["image"])
    assert rows.tolist() == [0, 1, 2, 3, 4]
    assert (np.diff(columns) > 0).all()
    pixels = PIXELS[raster["palette"]][raster["image"][rows, columns]]
    assert [f"#{pixel.tobytes()[:3].hex()}" for pixel in pixels] == list(SIGNED[::-63])


def waves_both_ways(end_s):
    times_s, trains, *rest = waves(DELAYS_S, 0, end_s)
    return times_s, np.where(times_s % 1 < 0.5, trains, np.resize(LEADERS[::-1], len(trains))), *rest


@pytest.mark.parametrize(
    ("epoch", "words"),
    [
        (poisson_epoch(5, 5, 0, 30), "no population events in 30 s"),
        (waves_both_ways(30), "60 events of 40 ms in 30 s, no order beyond chance"),
        (waves(DELAYS_S, 0, 30, 5), "6 events of 40 ms in 30 s, too few to tell an order"),
        (poisson_epoch(5, 0, 0, 30), "no spikes"),
    ],
)
def test_without_an_order_beyond_chance_the_rows_stay_and_the_caption_says_why(epoch, words):
    assert sorted_rows(history_of(spikes_of(epoch)), 20) == ([0, 1, 2, 3, 4], f"Not sorted: {words}")


def test_the_waves_of_a_real_retina_are_sorted_as_analyze_sorts_them(tmp_path):
    messages = []
    path = data("retina-waves/Demas2003_P9_CTRL_MY1_1A.h5")
    result = analyze(path, end_s=1200, n_surrogates=0, events=True, on_message=messages.append)
    history = history_of(messages)
    rows, note = sorted_rows(history, 100)
    labels = [history.epochs[0].label(train) for train in rows]
    assert (set(labels[:4]), labels[-1]) == ({"ch_12a", "ch_14a", "ch_16a", "ch_17a"}, "ch_83a")
    assert labels == result["events"]["leaders"]
    save_report(tmp_path / "page.html", messages, "retina", {}, summary=result)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert note in page
    assert page.index('"ch_14a"') < page.index('"ch_83a"')


def test_events_add_up_over_epochs_whose_trains_have_other_numbers_and_a_silent_train_comes_last():
    times_s, trains, *_ = waves(DELAYS_S[1:], 0, 3)
    epochs = waves(DELAYS_S, 100, 103), (times_s, trains + 1, 5, 0, 3)
    rows, note = sorted_rows(history_of(spikes_of(*epochs, labels=["abcde", "zbcde"])), 105)
    assert rows == [1, 4, 3, 2, 0]
    assert note.startswith("Sorted by lag in 12 events of 40 ms in 6.0 s")
    assert note.endswith("the last 1 row not sorted")


def test_a_long_recording_is_sorted_on_the_spikes_around_the_view(monkeypatch):
    monkeypatch.setattr(row_store, "BLOCK_ROWS", 50)
    monkeypatch.setattr(orders, "_MOST_BLOCKS", 4)
    history = history_of(spikes_of(waves(DELAYS_S, 0, 50), waves(0.04 - DELAYS_S, 50, 100)))
    leaders = Leaders(history)
    for end_s, expected in ((0, LEADERS), (30, LEADERS), (70, LEADERS[::-1])):
        rows, note = sorted_rows(history, end_s, leaders=leaders)
        assert (rows, note.partition(" in ")[2][:9]) == (expected, "40 events")


def test_a_live_order_rests_and_outlasts_a_new_epoch_until_it_is_due(monkeypatch):
    history = history_of(spikes_of(waves(DELAYS_S, 0, 6)))
    order, settings = TrainOrder(leaders := Leaders(history)), TabSettings(order="leaders")
    monkeypatch.setattr(orders, "_LEAST_REST_S", math.inf)
    sorted_rows(history, 6, leaders=leaders)
    order.trains(settings, history.epochs[0], "")
    order.find_leaders(6, True)
    for message in spikes_of(waves(DELAYS_S, 6, 12)):
        history.add(message)
    assert order.trains(settings, history.epochs[1], "") == LEADERS
    order.find_leaders(12, True)
    assert "12 events" in order.note
    assert leaders._background.is_idle
    assert "24 events" in sorted_rows(history, 12, leaders=leaders)[1]


@pytest.mark.parametrize("colouring", ["spike_sync", "spike_order"])
def test_the_filter_leaves_the_spikes_that_pyspike_keeps(colouring):
    times_s, trains, *_ = epoch = poisson_epoch(5, 3, 0, 10)
    history = history_of(published(epoch, measures={**NO_LIMITS, "order": True}))
    view = TimeView(history, ViewShape("", list(range(5)), 10, 4000, 100, 40, colouring, None, 0.25), 10)
    list(view.move_to(10))
    theirs = [pyspike.SpikeTrain(times_s[trains == train], (0, 10)) for train in range(5)]
    expected = [len(own.spikes) for own in pyspike.filter_by_spike_sync(theirs, 0.25)]
    assert 0 < sum(expected) < len(times_s)
    assert np.count_nonzero(view.sources()["raster"]["image"], axis=1).tolist() == expected


def test_the_matrix_shows_latency_and_order_in_the_rasters_order_and_marks_the_subsets(wave):
    drawn = picture("m", whole(wave, "latency"), LEADERS, 0, 100)
    expected_ms = 10.0 * (np.arange(5) - np.arange(5)[:, None])
    np.fill_diagonal(expected_ms, np.nan)
    np.testing.assert_allclose(drawn.sources["m"]["image"], expected_ms, atol=1e-4)
    signs = picture("m", whole(wave, "spike_order"), LEADERS, 0, 100).sources["m"]["image"]
    np.testing.assert_allclose(signs, np.sign(expected_ms))
    bars = drawn.sources["m_subsets"]
    assert drawn.subsets == ["odd", "even"]
    assert list(zip(bars["from"], bars["to"], strict=True)) == [
        (-0.5, 0.5),
        (1.5, 2.5),
        (0.5, 1.5),
        (2.5, 4.5),
    ]


def test_a_reduced_order_matrix_has_each_cells_mean():
    matrix = np.array([[np.nan, 1, -1], [-1, np.nan, 0.5], [1, -0.5, np.nan]], np.float32)
    np.testing.assert_allclose(reduced(matrix, 2, 0)[0], [[0, -0.25], [0.25, np.nan]])


def test_the_matrix_uses_the_epochs_options():
    times_s, trains, *_ = epoch = poisson_epoch(3, 10, 0, 5)
    history = history_of(published(epoch, measures={**NO_LIMITS, "mrts_s": 0.3, "rate_independent": True}))
    theirs = [pyspike.SpikeTrain(times_s[trains == train], (0, 5)) for train in range(3)]
    expected = pyspike.spike_distance_matrix(theirs, MRTS=0.3, RI=True)
    np.testing.assert_allclose(whole(history, "spike_distance").values, expected, atol=1e-6)


def test_a_set_between_unequal_subsets_has_its_sides_in_turn_and_weights_its_spikes():
    times_s, trains, *_ = epoch = poisson_epoch(5, 10, 0, 4)
    measures = {**NO_LIMITS, "subsets": {"a": [3, 4], "b": [0, 1, 2]}, "between": {"ab": ["a", "b"]}}
    history = history_of(published(epoch, measures=measures))
    assert history.epochs[0].trains("ab") == [3, 4, 0, 1, 2]
    expected = spike_sync([times_s[trains == train] for train in range(5)], 0, 4, between=([3, 4], [0, 1, 2]))
    assert drawn(history, 3.999, 4, 5, subset="ab").mean("spike_sync") == pytest.approx(expected)


def test_depth_puts_the_top_of_the_probe_first_and_the_map_has_each_placed_channel():
    positions_um = [[0, 0], [0, 40], None, [20, 20], [0, 20]]
    facts = {"n_trains": 5, "n_channels": 5, "positions_um": positions_um, "train_positions_um": positions_um}
    [epoch] = history_of([Message("epoch", facts | {"start_s": 0, "subsets": {"some": [0, 3]}})]).epochs
    assert (by_depth(epoch, ""), by_depth(epoch, "some")) == ([1, 4, 3, 0, 2], [3, 0])
    rates = FiringRates(np.array([1.0, 2, 3, 4, 10]), {}, 5, 5, 2)
    history = history_of([Status(state="running", channel_states=[0, 0, 0, 1, 0]).message()])
    parts = Channels(history, epoch, rates, 1).probe(200)
    sites = parts["source:sites"]
    assert (sites["channel"].tolist(), sites["y"].tolist()) == ([0, 1, 3, 4], [0, 40, 20, 20])
    np.testing.assert_allclose(sites["rate"] * parts["probe"]["top_hz"], [1, 2, 4, 10])
    assert (parts["source:faulty_sites"]["x"].tolist(), parts["source:chosen_site"]["y"].tolist()) == (
        [20],
        [40],
    )
