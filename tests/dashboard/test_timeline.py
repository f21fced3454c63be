from contextlib import closing

import numpy as np
import pytest

from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.pixel_columns import EMPTY, LAST_LEVEL, PENDING, Envelope, Grid, integrate
from synchroscope.dashboard._data.row_store import BLOCK_ROWS, SEGMENTS, SPIKES, RowStore, Spill
from synchroscope.dashboard._views.time_view import TimeView, ViewShape
from synchroscope.stream import Pipeline, SpikeBlock, load_config
from synchroscope.stream.client import Message
from tests.dashboard.streams import NO_LIMITS, drawn, history_of, poisson, poisson_epoch, published, rows_of


def segments(*rows):
    return np.array(list(rows), SEGMENTS)


def test_steps_jumps_and_holes_are_drawn_as_such():
    line = Envelope(Grid(0, 8, 1.0))
    line.add(segments((0, 1.5, 0.25, 0.25), (1.5, 3, 0.75, 0), (6, 7, 0.5, 0.5)))
    columns = line.columns()
    np.testing.assert_array_equal(columns["x"], [0.5, 0.5, 1.5, 1.5, 2.5, 2.5, 6.5, 6.5, 6.5])
    np.testing.assert_array_equal(columns["y"], [0.25, 0.25, 0.25, 0.75, 0.5, 0, np.nan, 0.5, 0.5])


def test_integration_leaves_out_holes():
    rows = segments((1, 3, 0, 1), (4, 5, 0.5, 0.5))
    expected = [[0.25, 0.75 + 0.25, 0.25, 0], [1, 1.5, 0.5, 0]]
    np.testing.assert_allclose(integrate(rows, np.array([0, 2, 4.5, 6, 7])), expected)


def test_reduction_keeps_each_columns_extremes():
    messages = published(poisson_epoch(8, 40, 0, 20), measures=NO_LIMITS)
    timeline = drawn(history_of(messages), 19.95, 20, 8)
    rows = rows_of(messages, "spike_distance")
    columns = timeline.sources()["spike_distance"]
    assert len(rows) > 10 * len(columns["x"])
    for start_s, pair in zip(timeline.grid.edges_s(), columns["y"].reshape(-1, 2), strict=False):
        own = rows[(rows["end_s"] > start_s) & (rows["start_s"] < start_s + 0.1)]
        heights = [
            np.interp(
                [start_s, start_s + 0.1], [row["start_s"], row["end_s"]], [row["y_start"], row["y_end"]]
            )
            for row in own
        ]
        np.testing.assert_allclose(sorted(pair), [np.min(heights), np.max(heights)], atol=1e-6)


def test_following_the_present_gives_the_picture_of_a_fresh_start():
    history, timeline = PageHistory(), None
    for i, message in enumerate(published(poisson_epoch(6, 10, 0, 12))):
        history.add(message)
        if history.epochs and i % 7 == 0:
            assert timeline is None or timeline.can_move_to(history.end_s)
            timeline = drawn(history, history.end_s, 4, 6, timeline)
    followed = drawn(history, 12, 4, 6, timeline).sources()
    for name, columns in drawn(history, 12, 4, 6).sources().items():
        for column, values in columns.items():
            if column == "image":  # The first cell starts left of the view.
                values, followed[name][column] = values[:, 1:], followed[name][column][:, 1:]
            if column != "palette":
                np.testing.assert_allclose(followed[name][column], values, atol=1e-6, err_msg=name)


def test_a_view_that_skipped_later_rows_cannot_scroll_into_them():
    timeline = drawn(history_of(published(poisson_epoch(3, 10, 0, 8))), 4, 2, 3)
    assert timeline.can_move_to(4)
    assert not timeline.can_move_to(4.5)
    assert not timeline.can_move_to(3.5)


def test_a_spike_is_grey_until_its_value_is_known_and_the_rest_is_shaded():
    times_s, trains = np.array([0.5, 0.501, 1.5, 1.501, 2.95]), np.array([0, 1, 0, 1, 0])
    messages = published((times_s, trains, 2, 0, 3))
    last = max(i for i, message in enumerate(messages) if message.topic == "spikes")
    sources = drawn(history_of(messages[: last + 1]), 2.999, 3, 2).sources()
    image = sources["raster"]["image"]
    assert image[0][image[0] != EMPTY].tolist() == [LAST_LEVEL, LAST_LEVEL, PENDING]
    frontier_s = [m.header["frontier_s"] for m in messages[:last] if m.topic == "isi_distance"][-1]
    assert sources["isi_distance_pending"] == {"x0": [frontier_s], "x1": [3]}
    assert drawn(history_of(messages), 2.999, 3, 2).sources()["isi_distance_pending"]["x0"] == []


def test_no_train_is_lost_where_trains_outnumber_pixels():
    history = history_of(published((np.arange(60) * 0.1 + 0.05, np.arange(60), 60, 0, 6)))
    image = drawn(history, 5.999, 6, 60, raster_px=16).sources()["raster"]["image"]
    assert len(image) == 16
    assert np.count_nonzero(image) == 60


def test_a_subset_shows_its_own_trains_and_profile():
    messages = published(poisson_epoch(6, 10, 0, 4), measures={"subsets": {"pair": [2, 5]}})
    timeline = drawn(history_of(messages), 3.999, 4, 2, subset="pair", trains=[2, 5])
    rows = rows_of(messages, "subset/pair/spike_sync")
    assert timeline.mean("spike_sync") == pytest.approx(rows["value"].mean())
    image = timeline.sources()["raster"]["image"]
    assert set(np.flatnonzero(image[1])) == set((rows["time_s"][rows["train"] == 5] // 0.04).astype(int))


def test_time_that_jumps_back_is_laid_after_what_came_before():
    history = history_of(published(poisson_epoch(3, 10, 100, 104), poisson_epoch(5, 10, 0, 4)))
    first, second = history.epochs
    assert first.end_s == 104 < second.start_s < 105
    sources = drawn(history, history.end_s, 10, 5).sources()
    assert sources["epochs"]["x"].tolist() == [second.start_s]
    assert np.subtract(sources["clock"]["x"], sources["clock"]["offset"]).tolist() == [100, 0]
    assert sources["unheld"]["x0"][-1] == pytest.approx(104, abs=0.06)


def test_missed_messages_are_marked_and_not_left_as_silence():
    messages = published(poisson_epoch(3, 20, 0, 6))
    heard = [m for m in messages if not (m.topic == "spikes" and 2.05 < m.header["until_s"] < 3.05)]
    missed = drawn(history_of(heard), 5.999, 6, 3).sources()["missed"]
    np.testing.assert_allclose([missed["x0"], missed["x1"]], [[2], [3.1]], atol=0.031)
    assert not len(drawn(history_of(messages), 5.999, 6, 3).sources()["missed"]["x0"])


def test_the_shortest_gap_is_a_column_wide():
    messages = published(poisson_epoch(3, 20, 0, 6))
    gap = Message("gap", {"epoch": 0, "start_s": 2.005, "end_s": 2.0051, "cause": "bridged"})
    gaps = drawn(history_of([*messages, gap]), 5.999, 6, 3).sources()["gaps"]
    np.testing.assert_allclose([gaps["x0"], gaps["x1"]], [[1.98], [2.01]])


@pytest.mark.parametrize("status_comes_first", [True, False])
def test_a_restarted_engine_opens_a_new_epoch_though_it_was_joined_late(status_comes_first):
    def joined_at(until_s, run):
        opening, *rest = published(poisson_epoch(3, 20, 0, 4))
        at = next(i for i, m in enumerate(rest) if m.topic == "spikes" and m.header["until_s"] > until_s)
        return Message("status", {**opening.header, "run": run, "until_s": until_s}), rest[at:]

    (old_status, old), (new_status, new) = joined_at(2.0, "old"), joined_at(1.0, "new")
    new.insert(0 if status_comes_first else 3, new_status)
    history = history_of([old_status, *old[:40], *new])
    assert [epoch.start_s - epoch.offset_s for epoch in history.epochs] == [2, 1]
    times_s = np.concatenate(list(history.table("spikes").select(0, 100)))["time_s"]
    assert (np.diff(times_s) > 0).all()
    assert history.end_s - history.epochs[1].offset_s == 4


@pytest.mark.slow
def test_ten_thousand_updates_leave_rows_and_pictures_bounded():
    opening, first = (m for m in published(poisson_epoch(3, 20, 0, 0.1)) if m.topic in ("epoch", "spikes"))
    history, timeline = history_of([opening], max_bytes=2**20), None
    rows = np.zeros(100, first.table.dtype)
    rows["time_s"], rows["train"] = poisson(4, 2500, 0, 0.01)
    for seq in range(10_000):
        history.add(Message("spikes", {"epoch": 0, "seq": seq, "until_s": (seq + 1) / 100}, rows))
        rows["time_s"] += 0.01
        if seq % 100 == 0:
            timeline = drawn(history, history.end_s, 20, 3, timeline)
    held = np.concatenate(list(history.table("spikes").select(0, 101)))
    assert 2**19 < held.nbytes <= 2**20 + BLOCK_ROWS * SPIKES.itemsize
    assert history.start_s == pytest.approx(held["time_s"][0], abs=0.01)
    assert timeline.sources()["raster"]["image"].shape == (3, 102)
    assert timeline.sources()["unheld"]["x1"][0] == pytest.approx(history.start_s, abs=0.2)


def test_spilled_rows_come_back_as_they_were():
    times_s = np.arange(3.5 * BLOCK_ROWS)
    with closing(Spill()) as spill:
        table = RowStore(SPIKES, spill)
        for part in np.array_split(times_s, 5):
            rows = np.zeros(len(part), SPIKES)
            rows["time_s"] = part
            table.append(rows)
        for start_s, end_s, from_row in [
            (0, 1e9, 0),
            (100, 50_000, 0),
            (100, 50_000, 20_000),
            (0, 1e9, 57_000),
        ]:
            found = np.concatenate(list(table.select(start_s, end_s, from_row)))["time_s"]
            np.testing.assert_array_equal(found, times_s[max(start_s, from_row) : int(end_s) + 1])


@pytest.mark.parametrize(("named_by", "rows"), [(0, [[0, 3], [3]]), (1, [[2], [2]])])
def test_a_train_keeps_its_row_over_an_exclude(named_by, rows):
    history = PageHistory()
    with Pipeline(load_config(), history.add) as pipeline:
        pipeline.update(SpikeBlock(np.array([0.3, 0.6]), np.array([0, 3]), 4, 1.0))
        pipeline.exclude([0])
        pipeline.update(SpikeBlock(np.array([1.3, 1.6]), np.array([0, 3]), 4, 2.0))
        pipeline.finish()
    epoch = history.epochs[named_by]
    view = TimeView(history, ViewShape("", epoch.trains(""), 2, 200, 100, 40, labels=epoch.labels), 2)
    list(view.move_to(2))
    halves = np.hsplit(view.sources()["raster"]["image"] != EMPTY, 2)
    assert [np.flatnonzero(half.any(axis=1)).tolist() for half in halves] == rows
