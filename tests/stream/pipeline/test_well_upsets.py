"""A plate goes on when wells come and go, and when commands meet decisions that are under way."""

import logging
import time
from types import SimpleNamespace

import numpy as np
import pytest

from synchroscope.stream import Pipeline, SpikeBlock, UserError, Voltage, load_config
from synchroscope.stream._core.items import Artifact, Break
from synchroscope.stream._engine.log import MessageLog, Throttle
from synchroscope.stream._loop.loop import Loop
from synchroscope.stream._loop.pipeline import Operator
from synchroscope.stream._outputs import gate
from tests.live import Heard
from tests.stream.piped import VOLLEY, blocks, firing, outcomes, piped, warnings
from tests.stream.pipeline.test_wells import BURST, IN_ROWS, LISTED, fired, volleys


def test_an_artifact_in_a_well_that_has_gone_costs_the_others_nothing():
    gone = Artifact(0.5, 0.6, "artifact", well="B1")
    items = [*volleys(), Break("sweep"), *volleys(8)[:1], gone, *volleys(8)[1:]]
    heard = piped({"plate": IN_ROWS, "trigger": [BURST]}, items)
    assert {own["epoch"] for own in heard.headers("health")} == {0, 1}


def test_a_well_that_comes_later_is_disarmed_and_has_the_level_that_was_set_for_all():
    def command(pipeline):
        pipeline.set_level("volley", 0.9)
        pipeline.arm()

    items = [*volleys(8, []), command, Break("sweep"), *volleys(times_s=[1.05])]
    heard = piped({"plate": IN_ROWS, "trigger": [VOLLEY]}, items)
    assert [(own["outcome"], own["level"]) for own in heard.headers("decision")] == [("disarmed", 0.9)] * 3


def test_the_chance_level_outlasts_an_exclusion_before_its_copy_has_begun():
    items = blocks(firing(5, 6, 20), 5, 6)
    items.insert(12, lambda pipeline: pipeline.exclude([0]))
    plate, chance = {"wells": {"A1": ["0-3"], "A2": [4]}}, {"timescale_s": 1.0, "window_s": 2}
    assert piped({"plate": plate, "chance": chance}, items).table("chance")["end_s"].max() > 5


@pytest.mark.parametrize("plate", [{}, IN_ROWS])
def test_a_well_whose_channels_the_config_leaves_out_is_still_a_well(plate):
    names = tuple(f"{well}_{i}" for well in ("A1", "A2") for i in range(4))
    chunk = Voltage(np.zeros((300, 8), np.int16), 0, 30_000.0, channel_names=names)
    config = {"plate": plate, "measures": {"exclude": ["4-7"]}, "trigger": [VOLLEY | {"levels": {"A2": 0.5}}]}
    heard = piped(config, [chunk])
    wells = heard.headers("epoch")[0]["wells"]
    assert {name: own["trains"] for name, own in wells.items()} == {"A1": [0, 1, 2, 3], "A2": []}
    assert warnings(heard, "these wells have fewer: A2")


def test_a_tripped_well_stays_so_when_a_restart_disarms_the_others():
    safety, statuses = {"trip_per_minute": 1, "disarm_on_restart": True}, []
    items = [lambda own: own.disarm(well="A2"), *volleys(), lambda own: own.arm(well="A2"), Break("sweep")]
    items += [volleys()[0], lambda own: statuses.append(own.status())]
    piped({"plate": LISTED, "trigger": [VOLLEY], "safety": safety}, items)
    assert [own["disarmed_by"] for own in statuses[0]["well_states"].values()] == ["trip", "restart", "trip"]


def test_a_callback_cannot_take_trains_from_wells_that_are_deciding():
    heard = Heard()

    def hear(message):
        heard.append(message)
        if message.topic == "trigger" and len(fired(heard)) == 1:
            pipeline.exclude([8])

    with Pipeline(load_config({"plate": LISTED, "trigger": [VOLLEY]}), hear) as pipeline:
        items = iter(volleys())
        with pytest.raises(UserError, match="once `update` has returned"):
            list(map(pipeline.update, items))
        pipeline.exclude([8])
        list(map(pipeline.update, items))
    assert fired(heard) == ["A1", "A1", "A2", "B1"]


def test_the_log_has_one_line_for_wells_that_trip_together(caplog):
    caplog.set_level(logging.INFO, "synchroscope")
    log = MessageLog(Throttle())
    for message in piped({"plate": LISTED, "trigger": [VOLLEY], "safety": {"trip_per_minute": 1}}, volleys()):
        log.take(message)
    log.flush()
    (line,) = (own for own in caplog.messages if "disarm" in own.lower())
    assert line.startswith("wells A1, A2, B1: TRIPPED")


class Held:
    """A plate behind a gate whose wall clock moves only while something waits for it."""

    def __init__(self, monkeypatch, **safety):
        self.now_s, self.heard = 0.0, Heard()
        clock = SimpleNamespace(perf_counter=lambda: self.now_s, sleep=self.sleep, monotonic=time.monotonic)
        monkeypatch.setattr(gate, "time", clock)
        rules = [{"name": name, "kind": "external", "armed": True, "max_lag_s": 9} for name in "abc"]
        config = load_config({"plate": LISTED, "trigger": rules, "safety": safety})
        self.gate = gate.Gate(lambda _: 0.0, config.safety, is_plate=True)
        self.loop, self.until_s = Loop(config, self.heard.append, None, self.gate), 0.0
        self.operator = Operator(self.loop)

    def sleep(self, duration_s):
        self.now_s += duration_s

    def propose(self, name, after_s=1.0):
        self.until_s += after_s
        self.loop.update(SpikeBlock(np.empty(0), np.empty(0, int), 12, self.until_s))
        return self.loop.plate.propose(name, well="A1")


def test_a_trip_behind_a_held_decision_outlasts_the_disarm_of_its_rule(monkeypatch):
    held = Held(monkeypatch, lockout_s=0.1, trip_per_minute=2)
    assert [held.propose(name) for name in "abc"] == ["fired", "waiting", "waiting"]
    held.operator.disarm("c")
    assert outcomes(held.heard) == ["fired", "tripped", "disarmed"]
    assert warnings(held.heard, "TRIPPED")


def test_nothing_that_is_held_goes_past_a_trip_when_the_epoch_ends(monkeypatch):
    held = Held(monkeypatch, trip_per_minute=2)
    for now_s in 0.0, 0.15, 59.9, 59.9, 59.99:
        held.now_s = now_s
        held.propose("a", 100.0)
    held.loop.finish()
    assert outcomes(held.heard) == ["fired", "fired", "fired", "tripped", "disarmed"]


def test_a_held_decision_belongs_to_the_epoch_of_its_well_that_an_exclusion_ends(monkeypatch):
    held = Held(monkeypatch, lockout_s=0.1)
    assert [held.propose(name) for name in "ab"] == ["fired", "waiting"]
    held.operator.exclude([0])
    held.loop.finish()
    topics = [own.topic for own in held.heard if own.topic in ("trigger", "control", "selection")]
    assert topics == ["trigger", "trigger", "control", "selection"]
