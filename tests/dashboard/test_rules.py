"""Gates, treatments and a clamp's many stimuli, as the page and `status` show them."""

import numpy as np
import pytest
from msgspec import json

from synchroscope._cli.control import show_status
from synchroscope.dashboard._data.marks import Mark
from synchroscope.dashboard._data.pixel_columns import Grid
from synchroscope.dashboard._views.annotations import lane_sources
from synchroscope.dashboard._views.captions import curves
from synchroscope.dashboard._views.panels import Panels
from synchroscope.dashboard._views.protocol import TabSettings
from synchroscope.dashboard._views.rules import rule_rows
from synchroscope.dashboard._views.status_strip import _triggers
from synchroscope.dashboard._views.time_view import TimeView, ViewShape
from synchroscope.stream import Events, Pipeline, Signal, SpikeBlock, load_config
from synchroscope.stream.client import Message
from tests.dashboard.streams import drawn, history_of, poisson, published, waves

QUICK = {"measures": {"causal": False}, "chance": {"enabled": False}}
BURST = {"name": "burst", "kind": "rate", "above": 4, "armed": True}
GATES = [{"line": 3, "state": 0}, {"signal": "speed", "below": 4.0}]


def run(rules, *behaviour):
    """Three seconds of spikes. Returns the page's history, and the last status."""
    messages = []
    with Pipeline(load_config(QUICK | {"trigger": rules}), messages.append) as pipeline:
        for item in (*behaviour, SpikeBlock(*poisson(4, 10, 0, 3), 4, 3.0, 0.0)):
            pipeline.update(item)
        status = json.decode(json.encode({"state": "running", **pipeline.status()}))  # NaN becomes null.
    return history_of([*messages, Message("status", status)]), status


def line(state):
    return Events(np.array([0.1]), np.array([3]), np.array([state]))


def speed(value, at_s=2.9):
    return Signal("speed", np.array([at_s]), np.array([value]))


@pytest.mark.parametrize(
    ("behaviour", "tile", "tones", "fault"),
    [
        ((line(0), speed(1.0)), "ARMED", ["", ""], ""),
        ((line(0), speed(9.0)), "Armed, gated", ["", "closed"], ""),
        ((line(1), speed(9.0)), "Armed, gated", ["closed", "closed"], ""),
        ((speed(9.0),), "GATE FAULT", ["closed", "closed"], "line 3 has not been seen"),
        ((line(0), speed(1.0, 0.5)), "GATE FAULT", ["", "closed"], "signal 'speed' has gone quiet"),
    ],
)
def test_a_closed_gate_does_not_look_ready_and_a_missing_input_is_named(
    behaviour, tile, tones, fault, capsys
):
    history, status = run([BURST | {"only_while": GATES}], *behaviour)
    [row] = rule_rows(history, is_live=True)
    assert (row.is_armed, row.state) == (True, "armed" if tile == "ARMED" else "gated")
    assert row.gates == list(zip(["line 3 is low", "'speed' is at most 4"], tones, strict=True))
    assert row.gate_fault.partition(";")[0].partition(":")[0] == fault
    assert _triggers(history.status).value == tile
    [saved] = rule_rows(history, is_live=False)
    assert (saved.state, saved.gate_fault, [tone for _, tone in saved.gates]) == ("", "", ["", ""])
    show_status(status, as_json=False)
    printed = capsys.readouterr().out
    assert ("ARMED but gated" in printed) == ("now CLOSED" in printed) == (tile != "ARMED")
    assert fault in printed


def test_each_treatment_is_counted_marked_at_its_stimulus_and_averaged_apart():
    treatments = [{"name": "now"}, {"name": "late", "delay_s": 0.3}, {"name": "sham", "sham": True}]
    rule = BURST | {"treatments": treatments, "seed": 1}
    history = history_of(published(waves(1e-4 * np.arange(6), 0, 12, 2), trigger=[rule], **QUICK))
    words = rule_rows(history, is_live=False)[0].tallies[-1][0].removeprefix("treatments: ")
    assert sorted(words.replace("\N{NO-BREAK SPACE}", " ").split(", ")) == ["2 late", "2 now", "2 sham"]
    marks = lane_sources(history.marks, Grid.ending_at(13, 13, 800), ["burst"])["outcomes"]
    lags_s = sorted(zip(marks["text"], np.round(marks["x"] % 1, 2), strict=True))
    assert lags_s == [("late", 0.3)] * 2 + [("now", 0.0)] * 2 + [("sham", 0.0)] * 2
    average = Panels(None, history, None).average(TabSettings(), "", None)["average"]
    assert sorted(average["choices"]) == ["burst late stimulus", "burst now stimulus", "burst sham"]


def test_a_clamps_blanking_does_not_hide_the_raster_or_a_long_blanking():
    history, _ = run([])
    onsets_s = np.arange(0, 60, 1 / 12)
    history.marks.add(Mark.BLANKED, onsets_s, onsets_s + 0.005)
    history.marks.add(Mark.BLANKED, 30.0, 33.0)
    sources = drawn(history, 59.99, 60, 4).sources()
    np.testing.assert_allclose([*sources["blanked"].values()], [[30], [33]], atol=0.31)
    np.testing.assert_allclose([*sources["often_blanked"].values()], [[0], [60]], atol=0.31)
    assert len(drawn(history, 2.99, 1, 4).sources()["blanked"]["x0"]) >= 12


CLAMP = {"name": "hold", "kind": "clamp", "effect": "raises", "max_rate_hz": 5}


@pytest.mark.parametrize(
    ("rule", "words", "line", "meaning"),
    [
        (BURST | {"min_trains": 3}, "20 ms rate (3+ trains) ≥ 4.0 spikes", "rate above 4 spikes", "highest"),
        (CLAMP | {"target": 12}, "clamp: target for rate 12.0 Hz a train", "rate target 12 Hz", "mean"),
        (
            CLAMP | {"target": 0.3, "measure": "spike_sync"},
            "clamp: target for Sync 0.3",
            "target 0.3,",
            "mean",
        ),
        ({"name": "a", "kind": "rate", "above_sd": 3}, "20 ms rate ≥ 3.0 SD over usual", "above 3 SD", None),
        ({"name": "a", "kind": "external"}, "external rule None", "a: disarmed, external rule,", None),
    ],
)
def test_a_level_has_its_unit_and_a_target_is_no_threshold(rule, words, line, meaning, capsys):
    history, status = run([rule])
    [row] = rule_rows(history, is_live=True)
    assert f"{row.condition} {row.level} {row.unit}".split() == words.split()
    assert (("0.0 stimuli/s", "") in row.tallies) == ("target" in rule)
    show_status(status, as_json=False)
    assert line in capsys.readouterr().out
    if meaning:
        [choice] = curves(history, "").values()
        view = TimeView(history, ViewShape("", [0, 1, 2, 3], 3, 200, 100, 40, chosen=choice.curve), 3)
        caption = choice.caption(drawn(history, 3, 3, 4, view))
        values = history.table(choice.curve.table).gather(0, 3)["value"]
        assert caption["meaning"] == f"{meaning} in view"
        expected = values.mean() if meaning == "mean" else values.max()
        assert float(caption["value"]) == pytest.approx(expected, abs=0.005)  # It has two decimals.
        assert view.profiles["chosen"].y_range()[1] > max(row.level, values.max())
