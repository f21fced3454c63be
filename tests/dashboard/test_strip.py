"""What the page says loudly, and what it says of each rule."""

from contextlib import closing
from unittest.mock import Mock

import numpy as np
import pytest

from synchroscope.dashboard._data.feed import LiveFeed
from synchroscope.dashboard._views.annotations import annotations, lane_sources
from synchroscope.dashboard._views.rules import rule_rows
from synchroscope.dashboard._views.status_strip import strip
from synchroscope.dashboard._views.time_view import Curve
from synchroscope.stream._wire.messages import Status
from synchroscope.stream.client import Message
from tests.dashboard.streams import drawn, history_of, published, waves
from tests.support import free_address, wait_for


@pytest.fixture
def feed(monkeypatch):
    monkeypatch.setattr(LiveFeed, "quiet_s", 0.0)
    with closing(LiveFeed(free_address())) as feed:
        yield feed


def report(feed, **status):
    feed.history.add(Message("status", {"state": "running", **status}))


def test_a_failing_record_is_loud_and_stays_marked_after_it_recovers(feed):
    record = {"target": "runs/a", "problem": "the disk is full", "dropped": 7}
    report(feed, sinks={"record": record})
    assert strip(feed, None).banners == (("RECORDING FAILS", "the disk is full", "trouble"),)
    report(feed, sinks={"record": record | {"problem": None}})
    shown = strip(feed, None)
    assert not shown.banners
    assert ("Recording", "Incomplete", "on again; 7 messages lost", "warning") in shown.tiles


def test_shared_spikes_get_a_banner_and_other_warnings_their_time(feed):
    report(feed, shared_spikes="80% at zero lag", warnings=["old", "late", "80% at zero lag"])
    feed.history.add(Message("notice", {"text": "late", "time_s": 12.2}))
    shown = strip(feed, None)
    assert shown.banners == (("SHARED SPIKES", "80% at zero lag", "warning"),)
    assert shown.notes == ("At 12 s: late", "old")


def test_only_an_engine_that_says_so_has_stopped_and_then_no_well_is_armed(feed, monkeypatch):
    rule = {"level": 0.5, "armed": True, "fired": 3}
    status = {
        "state": "running",
        "rules": [rule | {"name": "r", "direction": "above"}],
        "well_states": {"A1": {"rules": {"r": rule}}},
        "sinks": {"record": {"target": "runs/a", "problem": "the disk is full"}},
    }
    monkeypatch.setattr(LiveFeed, "quiet_s", 60.0)
    feed._add(Message("status", status))
    assert (strip(feed, None).life, strip(feed, None).tiles[-1].detail) == ("lost", "last seen: armed")
    feed._add(Message("status", status | {"ended": "failed"}))
    shown = strip(feed, None)
    assert (shown.life, shown.state.detail) == ("stopped", "on an error, before any data")
    assert shown.notes == ("At the end, RECORDING FAILS: the disk is full",)
    assert not feed.history.status.well_states["A1"].rules["r"].armed


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"threshold": 4.0}, "threshold has changed"),
        ({"run": "two"}, "has restarted"),
        ({"train_labels": ["u1", "b"]}, "trains have changed"),
        ({"train_labels": ["a", "u1"], "excluded": [1]}, None),  # In the other well.
    ],
)
def test_calibrated_levels_are_cleared_once_they_no_longer_hold(feed, monkeypatch, change, cause):
    process = Mock(communicate=lambda: (b'{"rules": {"r": {"level": 0.5}}}', b""))
    monkeypatch.setattr("subprocess.Popen", lambda *_, **__: process)
    wells = {name: {"trains": [train], "epoch": 0, "start_s": 0} for train, name in enumerate(["A1", "A2"])}
    status = {"run": "one", "threshold": 5.0, "train_labels": ["a", "b"], "wells": wells}
    status |= {"state": "running", "well_states": {"A1": {}, "A2": {}}}
    feed.calibration.start(Status.parse(status), 1.0, "A1")
    wait_for(lambda: "rules" in feed.calibration.state)
    feed.calibration.follow(Status.parse(status | change))
    assert cause in feed.calibration.state["problem"] if cause else "rules" in feed.calibration.state


def test_withheld_decisions_are_counted_and_worded_by_their_reason():
    history = history_of(
        published(waves(1e-4 * np.arange(6), 0, 10, 2), trigger=[{"name": "v", "above": 0.7}])
    )
    [row] = rule_rows(history, is_live=False)
    assert row.tallies == [("0 fired", ""), ("withheld: 5\N{NO-BREAK SPACE}disarmed", "")]
    lanes = lane_sources(history.marks, drawn(history, 9.2, 5, 6).grid, ["v"])
    assert len(lanes["withheld"]["x"]) == 3
    assert lanes["outcomes"]["text"] == ["disarmed"] * 2  # The last has no room before the edge.


@pytest.mark.parametrize(
    ("keys", "words", "rows"),
    [
        ({"kind": "volley", "measure": "spike_sync", "max_tau_s": 0.01}, "10 ms volley: Sync", "peaks"),
        (
            {"kind": "average", "measure": "spike_sync", "max_tau_s": 0.01, "window_s": 2},
            "2.0 s average: Sync",
            "grid",
        ),
        ({"kind": "causal", "measure": "causal_spike_distance"}, "Causal SPIKE-distance", "grid"),
        ({"measure": "spike_sync"}, "volley: Sync", "peaks"),
        ({"measure": "isi_distance", "window_s": 2}, "2.0 s average: ISI", "grid"),
        ({"measure": "causal_spike_distance"}, "Causal SPIKE-distance", "grid"),
        ({"kind": "count"}, "count: value", "peaks"),
        ({"kind": "rate", "window_s": 0.05}, "50 ms rate: value", "grid"),
    ],
)
def test_a_rule_of_any_kind_or_of_the_first_release_is_worded_and_drawn_from_its_keys(
    feed, keys, words, rows
):
    report(feed, rules=[{"name": "r", "direction": "above", "level": 0.5, "armed": True, "fired": 0, **keys}])
    [row] = rule_rows(feed.history, is_live=True)
    assert row.condition == f"{words}\N{NO-BREAK SPACE}≥"
    assert Curve.of_rule(feed.history.status.rules[0]).rows == rows


def test_a_note_at_the_right_edge_is_shown_whole():
    history = history_of(published(waves(np.zeros(2), 0, 10)))
    history.add(Message("control", {"command": "note", "text": "bath on", "time_s": 9.9}))
    sources = annotations(history, drawn(history, 9.99, 10, 2).grid, "")
    assert sources["remarks"]["x"].tolist() == [9.9]
    assert sources["labels"]["text"] == ["note: bath on"]
    assert sources["labels"]["x"][0] < 9.9 - 0.05 * 5 * len("note: bath on")
