"""Blanked time is not silence."""

import numpy as np
import pyspike
import pytest
from msgspec.structs import replace

from synchroscope._intervals import length_s, union
from synchroscope.dashboard._data.blanking import cut_from
from synchroscope.dashboard._data.pixel_columns import integrate
from synchroscope.dashboard._data.row_store import MARKS, SEGMENTS
from synchroscope.dashboard._views.channels import SpikeCounter
from synchroscope.dashboard._views.pairs import MATRICES, MatrixQuery, MatrixRun
from synchroscope.dashboard._views.panels import Alignment, Average
from synchroscope.stream.client import Message
from tests.dashboard.streams import NO_LIMITS, drawn, history_of, poisson, published, rows_of

ONSETS_S, BLANK_S = np.arange(1.0, 20, 2), 0.8


@pytest.fixture(scope="module")
def blanked():
    """Spikes with 0.8 s blanked after each TTL edge, the same with that time cut out, and messages."""
    cut_s, trains = poisson(4, 30, 0, 20 - BLANK_S * len(ONSETS_S))
    times_s = cut_s + BLANK_S * np.searchsorted(ONSETS_S - BLANK_S * np.arange(len(ONSETS_S)), cut_s)
    blanking = {"ttl_lines": [2], "after_ttl_s": BLANK_S}
    messages = published((times_s, trains, 4, 0, 20), ttl_s=ONSETS_S, measures=NO_LIMITS, blanking=blanking)
    return cut_s, trains, messages


def test_cutting_overlapping_stretches_from_segments_leaves_the_rest_as_it_was():
    rng = np.random.default_rng(1)
    edges_s = np.append(0, np.sort(rng.choice(np.arange(1, 200), 30, replace=False))) / 10
    segments = np.array(list(zip(edges_s[:-1], edges_s[1:], *rng.random((2, 30)), strict=True)), SEGMENTS)
    marks = np.zeros(25, MARKS)
    marks["time_s"] = (starts := rng.integers(200, size=25)) / 10
    marks["end_s"] = (ends := starts + rng.integers(1, 9, 25)) / 10
    is_kept = ~((starts <= np.arange(200)[:, None]) & (np.arange(200)[:, None] < ends)).any(axis=1)
    spans, bins_s = union(marks[["time_s", "end_s"]].tolist()).clip(0, 20), np.arange(201) / 10
    assert length_s(spans) == pytest.approx(np.sum(~is_kept) / 10)
    np.testing.assert_allclose(
        integrate(cut_from(segments, spans), bins_s), integrate(segments, bins_s) * is_kept, atol=1e-6
    )


def test_blanking_is_drawn_as_such_and_left_out_of_the_profiles(blanked):
    messages = blanked[2]
    view = drawn(history_of(messages), 19.999, 20, 4)
    sources = view.sources()
    np.testing.assert_allclose(sources["blanked"]["x0"], ONSETS_S, atol=0.101)
    assert not len(sources["gaps"]["x0"])
    rows, at_s = rows_of(messages, "isi_distance"), np.arange(0.00025, 20, 0.0005)
    heights = rows["y_start"][np.searchsorted(rows["start_s"], at_s) - 1]
    assert view.mean("isi_distance") == pytest.approx(heights[(at_s - 1) % 2 > BLANK_S].mean(), abs=1e-3)


def test_rates_are_over_observed_time_and_a_blanked_train_is_not_silent(blanked):
    history = history_of(blanked[2])
    assert SpikeCounter(history, "", 20, 20)().channel_hz.mean() == pytest.approx(30)
    history.epochs[0].facts = replace(history.epochs[0].facts, max_silence_s=0.5)
    assert SpikeCounter(history, "", 19.75, 19.75)().n_active == 4


@pytest.mark.parametrize("steps_s", [[20], [1.3, 1.5, 4, 9.8, 13.01, 20]])
def test_the_matrix_is_that_of_the_observed_time(blanked, steps_s):
    cut_s, trains, messages = blanked
    history, rest = history_of(messages[:1]), iter(messages[1:])
    run = MatrixRun(MatrixQuery(MATRICES["spike_distance"], "", 4.4, None), history.epochs[0], 0)
    for until_s in steps_s:
        while history.end_s < until_s:
            history.add(next(rest))
        answer = run.job(history, history.end_s, finish=until_s == 20)()
    cut = [pyspike.SpikeTrain(cut_s[trains == train], (0, 12)) for train in range(4)]
    start_s = 13 * 4.4 / 8  # The window moves in eighths.
    expected = pyspike.spike_distance_matrix(cut, interval=(start_s, 12))
    np.testing.assert_allclose(answer.values, expected, atol=1e-6)
    assert answer.span_s == pytest.approx((start_s + 6 * BLANK_S, 20))


def test_the_average_has_a_hole_where_every_trial_was_blanked(blanked):
    average = Average(history_of(blanked[2]), Alignment(0, "spike_distance", "", 0.95, -1))
    average.catch_up(10)
    x, y = (average.columns()[column] for column in "xy")
    assert np.isnan(y[(x > 0.02) & (x < 0.78)]).all()
    assert np.isfinite(y[(x < 0) | (x > 0.8)]).all()


def test_shared_noise_is_drawn_for_the_trains_that_it_touches():
    messages = published(
        (*poisson(6, 5, 0, 4), 6, 0, 4), measures={"subsets": {"a": [0, 1], "b": [1, 2], "c": [4, 5]}}
    )
    noise = Message("gap", {"epoch": 0, "start_s": 1.0, "end_s": 2.0, "cause": "shared_noise", "subset": "a"})
    history = history_of([*messages, noise])
    shown = {
        name: drawn(history, 3.999, 4, 6, subset=name).sources()["shared_noise"] for name in ("", *"abc")
    }
    assert [len(band["x0"]) for band in shown.values()] == [1, 1, 1, 0]
