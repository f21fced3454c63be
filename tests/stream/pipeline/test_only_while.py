"""Gates: a rule fires only in a state of a line or of a signal."""

import csv
import math
import time

import numpy as np
import pynwb
import pytest

from synchroscope.stream import Break, Events, Pipeline, Signal, UserError, analyze, load_config
from synchroscope.stream.recording import export, open_recording
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import VOLLEY, blocks, firing, outcomes, piped, warnings

QUICK = {"measures": {"causal": False}, "chance": {"enabled": False}}
LOW, SLOW = {"line": 3, "state": 0}, {"signal": "speed", "below": 4.0}
SPIKES = firing(8, 10, 1, volleys_s=np.arange(1.0, 10))


def tables(*gates, **keys):
    return QUICK | {"trigger": [VOLLEY | {"only_while": list(gates), **keys}]}


def edges(*pairs, line=3):
    times_s, states = zip(*pairs, strict=True)
    return Events(np.array(times_s), np.full(len(pairs), line), np.array(states))


def speed(start_s, end_s, value, name="speed"):
    times_s = np.arange(start_s, end_s, 0.05)
    return Signal(name, times_s, np.full(len(times_s), float(value)))


def fired_at(heard):
    return [round(own["time_s"]) for own in heard.headers("trigger")]


@pytest.mark.parametrize("block_s", [0.013, 10])
def test_a_rule_fires_only_while_all_its_gates_are_open_and_no_spike_is_dropped(block_s):
    behaviour = [edges((0.2, 0), (2.5, 1), (4.5, 0)), speed(0, 6.5, 1), speed(6.5, 7.5, 9), speed(7.5, 10, 4)]
    heard = piped(tables(LOW, SLOW), [*behaviour, *blocks(SPIKES, 8, 10, block_s)])
    assert fired_at(heard) == [1, 2, 5, 6, 8, 9]
    assert outcomes(heard).count("gated") == 3
    np.testing.assert_array_equal(heard.table("spikes")["time_s"], SPIKES[0])
    assert not heard.headers("notice")


def test_a_gated_event_locks_out_nothing_and_draws_no_treatment():
    treatments = [{"name": "a"}, {"name": "b"}]
    states = edges(*((second - 0.5, second % 2) for second in range(1, 10)))
    heard = piped(tables(LOW, lockout_s=1.5, treatments=treatments), [states, *blocks(SPIKES, 8, 10)])
    assert fired_at(heard) == [2, 4, 6, 8]
    assert sorted(own["treatment"] for own in heard.headers("trigger")) == ["a", "a", "b", "b"]


def test_a_late_stimulus_needs_its_gate_open_for_the_whole_delay():
    states = edges((0.0, 0), (2.1, 1), (2.2, 0), (3.9, 1), (4.1, 0))
    late = [{"name": "late", "delay_s": 0.4}]
    heard = piped(tables(LOW, treatments=late), [states, *blocks(SPIKES, 8, 5.5)])
    assert [(own["outcome"], own["treatment"]) for own in heard.headers("decision")] == [
        *[("fired", "late"), ("gated", "late"), ("fired", "late"), ("gated", None), ("fired", "late")]
    ]


@pytest.mark.parametrize(
    ("gate", "given", "words"),
    [
        (LOW, [], "line 3 has not been seen; switch it once"),
        (LOW, [edges((0.1, 0), line=2)], "counts from 0; edges came on 2"),
        (SLOW, [], "send it from the rig or with Control.signal"),
        (SLOW, [speed(0, 10, 1, "Speed")], "did you mean Speed"),
        (SLOW, [speed(1.7e9, 1.7e9 + 1, 1)], "must be seconds on the sample clock"),
        (SLOW, [speed(0, 10, math.nan)], "is nan"),
    ],
)
def test_an_input_that_is_not_known_closes_the_gate_and_says_so_once(gate, given, words):
    status = []
    heard = piped(tables(gate), [*given, *blocks(SPIKES, 8, 10), lambda own: status.append(own.status())])
    assert outcomes(heard) == ["gated"] * 9
    assert len(warnings(heard, words)) == 1
    assert words in status[0]["rules"][0]["gate_fault"]


@pytest.mark.parametrize(
    ("keys", "expected"), [({}, [1, 2, 3, 8, 9]), ({"max_age_s": 3}, [1, 2, 3, 4, 5, 8, 9])]
)
def test_a_signal_that_goes_quiet_closes_the_gate_until_it_returns(keys, expected):
    heard = piped(tables(SLOW | keys), [speed(0, 2.5, 1), speed(7.5, 10, 1), *blocks(SPIKES, 8, 10)])
    assert fired_at(heard) == expected
    assert len(warnings(heard, "signal 'speed' has gone quiet")) == 1


def test_values_count_by_their_times_in_whatever_order_and_messages_they_come():
    rises, falls, items = edges((2.5, 1), (6.5, 1)), edges((0, 0), (4.5, 0), (8.5, 0)), blocks(SPIKES, 8, 10)
    assert fired_at(piped(tables(LOW), [rises, falls, *items])) == [1, 2, 5, 6, 9]
    overtaken = [falls, *items[:26], edges((2.45, 1)), edges((2.41, 0)), *items[26:]]
    assert fired_at(piped(tables(LOW), overtaken)) == [1, 2, 5, 6, 7, 8, 9]
    singly = [Signal("speed", [time_s], [9.0 * (time_s > 5.5)]) for time_s in np.arange(0, 10, 0.008)]
    assert fired_at(piped(tables(SLOW), [*singly, *items])) == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("gate", [LOW, SLOW | {"max_age_s": math.inf}])
def test_times_in_another_unit_close_the_gate_but_a_long_batch_does_not(gate):
    def given(times_s):
        zeros = np.zeros(len(times_s), int)
        return Events(times_s, zeros + 3, zeros) if gate is LOW else Signal("speed", times_s, zeros)

    items = blocks(SPIKES, 8, 10)
    in_ms = [given(np.array([0.0])), *items[:25], given(np.array([2500.0])), *items[25:]]
    assert fired_at(heard := piped(tables(gate), in_ms)) == [1, 2]
    assert len(warnings(heard, "must be seconds on the sample clock")) == 1
    batch = [items[0], given(np.arange(0.0, 100)), given(np.arange(100.0, 3600)), *items[1:]]
    assert outcomes(piped(tables(gate), batch)) == ["fired"] * 9


def test_a_live_value_ages_while_no_data_comes(monkeypatch):
    def long_ago(pipeline):
        with monkeypatch.context() as patch:
            patch.setattr("time.monotonic", lambda now=time.monotonic: now() - 17.5)
            pipeline.signal("speed", 0)

    config = tables(SLOW | {"max_age_s": 20})
    assert fired_at(piped(config, [long_ago, *blocks(SPIKES, 8, 10)], lag_s=lambda: 0.0))[-1] <= 2


def test_a_late_signal_holds_up_no_edge():
    config, answers = tables(LOW), []
    config["trigger"] = [{"name": "decoder", "kind": "external", "armed": True, "only_while": [LOW]}]
    steps = [edges((0, 0)), *blocks(SPIKES, 8, 5), speed(0, 5, 1), edges((4.9, 1))]
    piped(config, [*steps, lambda own: answers.append(own.propose("decoder"))])
    assert answers == ["gated"]


@pytest.mark.parametrize(
    ("between", "expected"),
    [
        (lambda pipeline: pipeline.exclude([0]), [1, 2, 3, 4, 5, 6, 7, 8, 9]),
        (Break("a new sweep"), [1, 2, 3, 4, 8, 9]),
    ],
)
def test_a_line_outlasts_an_exclusion_but_not_a_break_and_a_replay_agrees(tmp_path, between, expected):
    items = blocks(SPIKES, 8, 10)
    later = [
        type(own)(own.time_s, own.train, 8, own.until_s, 0.0 if callable(between) else 4.2)
        for own in items[42:]
    ]
    run = recorded(tmp_path, tables(LOW), [edges((0.1, 0)), *items[:42], between, edges((7.5, 0)), *later])
    assert [round(own) for own in open_recording(run).table("trigger")["time_s"]] == expected
    result = analyze(run, n_surrogates=0)
    assert [own["outcome"] for own in result["recomputed_decisions"]] == [
        "fired" if second in expected else "gated" for second in range(1, 10)
    ]


def test_signals_are_recorded_exported_and_beside_the_features(tmp_path):
    items = blocks(SPIKES, 8, 3, 0.25)
    steps = [
        lambda own: own.signal("=pupil", 7),
        speed(0, 1, 2),
        *items[:6],
        lambda own: own.signal("speed", 3),
    ]
    recording = open_recording(recorded(tmp_path, QUICK | {"features": {"bin_s": 0.5}}, [*steps, *items[6:]]))
    assert [own.header["signals"] for own in recording.messages(["features"])] == [
        {"speed": value, "=pupil": pupil}
        for value, pupil in [(2, 7), (2, 7), (2, None), (3, None), (3, None), (None, None)]
    ]
    with (export(recording, tmp_path / "tables", "csv") / "signal.csv").open() as file:
        rows = [(row["name"], float(row["time_s"]), float(row["value"])) for row in csv.DictReader(file)]
    assert len(rows) == 22
    assert {("'=pupil", 0, 7), ("speed", 0.05, 2), ("speed", 1.5, 3)} <= set(rows)
    with pynwb.NWBHDF5IO(export(recording, tmp_path / "run", "nwb")) as io:
        assert sum(io.read().processing["synchrony"]["signal"]["value"][:]) == 7 + 20 * 2 + 3


def test_the_features_say_when_their_rows_are_other_trains():
    items, told = blocks(SPIKES, 8, 2), []
    steps = [*items[:10], lambda own: told.extend(own.exclude([2])), *items[10:]]
    heard = piped(QUICK | {"features": {"bin_s": 0.5}}, steps)
    found = [
        ("new_trains" in own.header["marks"], len(own.table)) for own in heard if own.topic == "features"
    ]
    assert found == [(False, 8), (False, 8), (True, 7), (False, 7)]
    assert warnings(heard, "the features now have 7 rows") == told[-1:]


@pytest.mark.parametrize(
    ("gate", "words"),
    [
        ({"line": 3}, "has line; write { line = 3, state = 0 }"),
        ({"line": 3, "state": 2}, "only_while cannot be"),
        ({"line": 3, "state": 1, "below": 2}, "write { line"),
        ({"signal": "speed"}, "write { line"),
        ({"signal": "speed", "bellow": 2}, "did you mean below"),
        ({"signal": "speed", "above": 5, "below": 2}, "above less than below"),
        ({"signal": "speed", "below": math.nan}, "give numbers"),
    ],
)
def test_a_bad_gate_is_refused_with_the_fix(gate, words):
    with pytest.raises(UserError, match=words):
        load_config(tables(gate))


def test_gates_that_are_never_open_together_are_refused():
    with pytest.raises(UserError, match="that line 3 is low and that line 3 is high"):
        load_config(tables(LOW, LOW | {"state": 1}))


def test_a_bad_signal_is_refused():
    pipeline = Pipeline(load_config(QUICK), print)
    for name, times_s, values in [
        ("", [0], [1]),
        ("a", [0, 1], [1]),
        ("a", [math.nan], [1]),
        ("a", [0], ["x"]),
    ]:
        with pytest.raises(UserError, match="signal"):
            pipeline.update(Signal(name, times_s, values))
    for name in range(64):
        pipeline.signal(str(name), 1)
    with pytest.raises(UserError, match="at most 64 names"):
        pipeline.signal("one more", 1)
