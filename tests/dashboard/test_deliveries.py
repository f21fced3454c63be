"""The page's marks, counts and average go by what the outputs report, whenever that comes."""

import numpy as np
import pytest

from synchroscope.dashboard._data import marks
from synchroscope.dashboard._views.annotations import lane_sources
from synchroscope.dashboard._views.panels import Alignment, Average
from synchroscope.dashboard._views.rules import rule_rows
from synchroscope.stream._wire.messages import DeliveryHeader, Health, Status
from tests.dashboard.streams import drawn, history_of, published, waves

RESULTS = ["confirmed", "failed", "late", "unconfirmed"]


@pytest.fixture(scope="module")
def messages():
    """Five triggers, at 1, 3, 5, 7 and 9 s."""
    return published(
        waves(1e-4 * np.arange(6), 0, 10, 2), trigger=[{"name": "v", "above": 0.7, "armed": True}]
    )


def delivery(seq):
    return DeliveryHeader("v", seq, 0.0, 0.0, "ttl", RESULTS[seq], 0.001, "").message()


def status(run=""):
    return Status(state="running", run=run, sinks={"ttl": Health(""), "record": Health("")}).message()


def marked(history):
    lanes = lane_sources(history.marks, drawn(history, 10, 10, 6).grid, ["v"])
    return [lanes[kind]["x"].round().tolist() for kind in ("fired", "undelivered", "doubtful")]


@pytest.mark.parametrize("order", ["before", "after", "after, with no status", "few are kept"])
def test_each_trigger_has_one_mark_and_is_counted_once(messages, order, monkeypatch):
    reports = [*map(delivery, range(4))]
    if order == "few are kept":
        monkeypatch.setattr(marks, "_MAX_RECENT", 2)
    rest = [*messages, *reports] if order.startswith("after") else [*reports, *messages]
    history = history_of([status()] * ("no status" not in order) + rest)
    assert marked(history) == [[1, 7], [3], [5, 9]]
    [row] = rule_rows(history, is_live=False)
    assert [words for words, _ in row.tallies] == [
        "5 fired",
        "2 stimulated",
        "1 late",
        "1 failed",
        "1 unreported",
    ]


def test_a_new_runs_reports_leave_the_old_marks_alone(messages):
    history = history_of([status("a"), *messages, delivery(0), status("b"), delivery(1)])
    assert marked(history) == [[1], [], [3, 5, 7, 9]]


def test_the_average_takes_a_trial_once_its_trigger_has_left(messages):
    history = history_of([status(), *messages, delivery(3)])
    name = history.marks.names.index(marks.MarkName(marks.Mark.FIRED, "v"))
    average, counts = Average(history, Alignment(name, "spike_sync", "", 0.5, -1)), []
    for seq in (1, 2, 0, 0):
        history.add(delivery(seq))
        average.catch_up(10)
        counts.append(average.n_trials)
    assert counts == [1, 1, 2, 2]
