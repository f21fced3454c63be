"""An observer that stalls or fails delays no trigger and stops no run, and what it cost is on record."""

import contextlib
import itertools
import sys
import threading
import time

import numpy as np
import pytest
from msgspec.structs import replace

from synchroscope.measures import SpikeDistance
from synchroscope.stream import Break, Engine, Pipeline, analyze, load_config, open_recording
from synchroscope.stream._core.items import Notice, Trains
from synchroscope.stream._engine import commands
from synchroscope.stream._loop.loop import Loop
from synchroscope.stream._observers import previews, thread
from synchroscope.stream._observers.profiles import MeasureSet
from synchroscope.stream._observers.runaway import RunawayTrains
from synchroscope.stream._outputs.gate import Gate
from synchroscope.stream._wire.messages import ControlHeader
from synchroscope.stream.client import Control
from tests.live import Heard, engine_thread, tables
from tests.stream.piped import VOLLEY, blocks, decisions, firing, piped, warnings
from tests.stream.wired import PATIENT, rig_for, send
from tests.support import wait_for

SPIKES = firing(8, 6, 5, [1.0, 3.0, 5.0])
ITEMS = blocks(SPIKES, 8, 6)


@pytest.fixture
def stall(monkeypatch):
    """Makes a function wait, on any thread but the test's own, until the returned event is set."""
    may_go = threading.Event()

    def make(owner, name):
        function, own_thread = getattr(owner, name), threading.current_thread()

        def waiting(*arguments):
            assert threading.current_thread() is own_thread or may_go.wait(120)
            return function(*arguments)

        monkeypatch.setattr(owner, name, waiting)
        return may_go

    yield make
    may_go.set()


class Threaded:
    """A loop with its observers on their thread, as in the engine."""

    def __init__(self, config):
        self.heard, self.observers = Heard(), thread.ObserverThread(load_config(config))
        self.loop = Loop(load_config(config), self.heard.append, self.observers.take, Gate(lambda _: 0.0))

    def collect(self):
        self.loop.outbox.send_observed(self.observers.collect())
        return not self.observers.is_busy

    def feed(self, items):
        for item in items:
            item(self.loop) if callable(item) else self.loop.update(item)
            self.collect()

    def finish(self):
        self.loop.finish()
        wait_for(self.collect, 200)
        self.observers.close()
        return self.heard


def patience(monkeypatch, patience_s):
    monkeypatch.setattr(thread, "PATIENCE_S", patience_s)
    monkeypatch.setattr(thread, "HOLD_S", patience_s)


def unmeasured(heard):
    return [
        (gap["epoch"], gap["start_s"], gap["end_s"])
        for gap in heard.headers("gap")
        if gap["cause"] == "unmeasured"
    ]


def covered(table):
    """The stretches that a profile's segments make up."""
    apart = np.flatnonzero(table["start_s"][1:] != table["end_s"][:-1])
    return list(
        zip(table["start_s"][np.append(0, apart + 1)], table["end_s"][np.append(apart, -1)], strict=True)
    )


def test_a_stall_after_gaps_delays_no_trigger_and_every_epoch_still_goes_out_whole_and_in_order(
    stall, monkeypatch
):
    patience(monkeypatch, np.inf)
    brief, config = blocks(firing(8, 0.3, 20), 8, 0.3), {"trigger": [VOLLEY]}
    items = [*brief, Break("one"), *brief, Break("two"), *ITEMS[:20]]
    may_go, run = stall(MeasureSet, "finish"), Threaded(config)
    run.feed(items)
    assert not run.heard.headers("closed")
    assert [trigger["epoch"] for trigger in run.heard.headers("trigger")] == [2]
    wait_for(lambda: run.collect() or warnings(run.heard, "late; the triggers go on"))
    may_go.set()

    heard, in_line = run.finish(), piped(config, items, lambda: 0.0)
    assert decisions(heard) == decisions(in_line)
    assert heard.headers("decision")[0]["trigger_seq"] == 0
    epochs = [message.header["epoch"] for message in heard if message.topic != "trigger"]
    assert epochs == sorted(epochs)
    framing = ("epoch", "closed", "gap", "end")
    assert [own for own in heard if own.topic in framing] == [own for own in in_line if own.topic in framing]
    for epoch in range(3):
        own = [m.topic for m in heard if m.header["epoch"] == epoch and m.topic != "trigger"]
        assert (own[0], own[-2]) == ("epoch", "closed")
        assert (
            heard.table("spike_distance", epoch).tobytes() == in_line.table("spike_distance", epoch).tobytes()
        )


def test_a_stall_past_the_patience_is_a_gap_and_the_measures_resume_at_the_watermark(stall, monkeypatch):
    patience(monkeypatch, np.inf)
    run = Threaded({"trigger": [VOLLEY], "features": {"bin_s": 0.25}})
    run.feed(ITEMS[:20])
    wait_for(run.collect, 200)
    frontier_s = min(run.heard.headers(name)[-1]["frontier_s"] for name in ("spike_distance", "spike_sync"))
    may_go, change = stall(MeasureSet, "update"), ControlHeader("level", "volley", 0.8)

    run.feed([*ITEMS[20:25], lambda loop: loop.plate.change(change), Break("sweep"), *ITEMS[:34]])
    assert len(run.heard.headers("trigger")) == 3
    assert len(run.heard.headers("epoch")) == 1

    monkeypatch.setattr(thread, "HOLD_S", 0.0)
    wait_for(lambda: run.collect() or unmeasured(run.heard))
    patience(monkeypatch, np.inf)
    resumed_s = ITEMS[33].until_s
    assert unmeasured(run.heard) == [(0, frontier_s, 2.5), (1, 0.0, resumed_s)]
    assert run.heard.headers("spikes")[-1]["until_s"] == resumed_s
    may_go.set()
    run.feed(ITEMS[34:])

    heard, later = run.finish(), SPIKES[0] >= resumed_s
    assert [closed["epoch"] for closed in heard.headers("closed")] == [0, 1]
    assert covered(heard.table("spike_distance", 1)) == [(resumed_s, 6.0)]
    alone = SpikeDistance(8, resumed_s)
    alone.update(SPIKES[0][later], SPIKES[1][later], 6.0)
    alone.finish(6.0)
    assert run.loop.status().values["spike_distance"] == pytest.approx(alone.value, abs=1e-12)
    assert [own["marks"] for own in heard.headers("features") if own["epoch"] == 1][:2] == [["gap"], []]
    assert {own["level"] for own in heard.headers("rule_value") if own["epoch"] == 1} == {0.8}


def failing(monkeypatch, owner, when, fault=lambda: 1 / 0):
    """`when` is given the watermark, which is the last argument or that of the news."""
    update = owner.update

    def faulty(*arguments):
        if when(getattr(arguments[-1], "until_s", arguments[-1])):
            fault()
        return update(*arguments)

    monkeypatch.setattr(owner, "update", faulty)


def test_an_exception_costs_only_that_observers_output_until_it_has_rested(monkeypatch):
    config = {"trigger": [VOLLEY]}
    sound = piped(config, ITEMS, lambda: 0.0)
    failing(monkeypatch, MeasureSet, lambda until_s: 2.05 < until_s < 2.15)
    heard = piped(config, ITEMS, lambda: 0.0)
    ((_, start_s, end_s),) = unmeasured(heard)
    before, after = covered(heard.table("spike_distance"))
    assert (before[0], after) == (0.0, (end_s, 6.0))
    assert 0.5 < start_s <= before[1] < 2.1 < 3.0 < end_s < 3.3
    assert len(warnings(heard, "the measures failed (ZeroDivisionError")) == 1
    assert decisions(heard) == decisions(sound)
    for topic in ("spikes", "rule_value"):
        assert heard.table(topic).tobytes() == sound.table(topic).tobytes()


def test_an_observer_that_always_fails_is_tried_ever_more_seldom_and_its_gaps_leave_nothing_out(monkeypatch):
    items = blocks(firing(8, 20, 20), 8, 20, 0.5)
    sound = piped({}, items, lambda: 0.0)
    failing(monkeypatch, RunawayTrains, lambda _: True)
    heard = piped({}, items, lambda: 0.0)
    assert [gap[1:] for gap in unmeasured(heard)] == [(0, 1.5), (1.5, 4), (4, 8.5), (8.5, 17), (17, 20)]
    assert heard.table("spike_distance").tobytes() == sound.table("spike_distance").tobytes()


def test_an_analysis_does_not_pass_over_a_measure_that_fails(monkeypatch):
    failing(monkeypatch, MeasureSet, lambda until_s: until_s > 2)
    with pytest.raises(ZeroDivisionError):
        piped({}, ITEMS)


@pytest.mark.parametrize("fault", [lambda: 1 / 0, sys.exit], ids=["exception", "exit"])
def test_an_engine_outlives_an_observer_and_its_record_has_the_gap_and_every_spike(
    tmp_path, monkeypatch, fault
):
    config, faults = tables(trigger=[PATIENT], record={"folder": str(tmp_path)}), []
    failing(monkeypatch, MeasureSet, lambda _: faults and faults.pop(), fault)
    with engine_thread(config) as heard, rig_for(config) as rig:
        faults.append(True)
        send(rig, ITEMS[:40])
        heard.until("gap")
        send(rig, ITEMS[40:])
        heard.until("spike_sync", lambda header: header["frontier_s"] > 5.2)
        heard.until(
            "status", lambda status: status["until_s"] == 6 and any("failed" in w for w in status["warnings"])
        )
    assert len(heard.headers("trigger")) == 3
    recording, result = open_recording(tmp_path), analyze(tmp_path, n_surrogates=0)
    assert recording.complete
    assert recording.table("gap")["cause"].tolist() == ["unmeasured"]
    assert (result["n_spikes"], len(result["epochs"])) == (len(SPIKES[0]), 1)


def test_straight_after_a_gap_a_stall_keeps_no_trigger_back_and_nothing_else_for_long(stall, tmp_path):
    config = tables(trigger=[PATIENT], record={"folder": str(tmp_path)})
    with engine_thread(config) as heard, rig_for(config) as rig:
        may_go = stall(MeasureSet, "finish")
        send(rig, ITEMS[:5])
        rig.send_break("sweep")
        send(rig, ITEMS)
        assert heard.until("trigger", lambda trigger: trigger["time_s"] > 4.9)["epoch"] == 1
        with Control.of_engine(config["publish"]["address"], timeout_s=30) as control:
            assert not control.disarm()["rules"][0]["armed"]
        heard.until("control")
        wait_for(lambda: len(open_recording(tmp_path).table("decision")) == 3)
        may_go.set()
    assert warnings(heard, "the measures were 1 s late")
    assert [gap[0] for gap in unmeasured(heard)] == [0, 1]
    assert len(open_recording(tmp_path).table("spikes")) == len(SPIKES[0]) + np.sum(SPIKES[0] < 0.5)


def test_the_status_goes_on_while_the_measures_finish_a_stream(stall, monkeypatch):
    patience(monkeypatch, np.inf)
    config = tables()
    with engine_thread(config) as heard, rig_for(config) as rig:
        may_go = stall(MeasureSet, "finish")
        send(rig, ITEMS[:5])
        rig.end()
        heard.until("status", lambda status: any("late" in text for text in status["warnings"]))
        assert not heard.headers("end")
        may_go.set()
        heard.until("end")
    assert covered(heard.table("spike_distance")) == [(0.0, 0.5)]


def test_observers_that_never_return_are_replaced_but_not_without_end(stall, monkeypatch):
    def give_up():
        n_gaps = len(unmeasured(run.heard))
        patience(monkeypatch, 0.0)
        wait_for(lambda: run.collect() or len(unmeasured(run.heard)) > n_gaps)
        patience(monkeypatch, np.inf)

    patience(monkeypatch, np.inf)
    stuck, may_go, run = [], stall(MeasureSet, "values"), Threaded({})
    failing(monkeypatch, MeasureSet, lambda _: stuck.append(threading.current_thread()))
    for n, item in enumerate(ITEMS[:6], 1):
        run.feed([item])
        wait_for(lambda n=n: len(stuck) == min(n, 4), 200)
        give_up()
    assert len(set(stuck)) == 4
    may_go.set()
    for worker in stuck:
        worker.join()
    run.feed([ITEMS[6]])
    give_up()
    run.feed(ITEMS[7:])
    heard, edges_s = run.finish(), [0.0, *(item.until_s for item in ITEMS[:7])]
    assert [gap[1:] for gap in unmeasured(heard)] == list(itertools.pairwise(edges_s))
    assert covered(heard.table("spike_distance")) == [(edges_s[-1], 6.0)]


def test_a_slow_preview_delays_neither_the_new_level_nor_a_trigger(stall, monkeypatch):
    monkeypatch.setattr(commands, "_PREVIEW_WAIT_S", np.inf)
    config, replies = tables(trigger=[PATIENT]), []
    with engine_thread(config) as heard, rig_for(config) as rig:
        stall(previews, "_level_warning")
        with Control.of_engine(config["publish"]["address"], timeout_s=100) as control:
            asking = threading.Thread(target=lambda: replies.append(control.set_level("volley", 0.6)))
            asking.start()
            heard.until("control")
            send(rig, ITEMS)
            assert heard.until("decision")["level"] == 0.6
            assert not replies
            stall(previews, "_level_warning").set()
            asking.join()
    assert (replies[0]["rules"][0]["level"], replies[0]["warnings"]) == (0.6, [])


@pytest.mark.parametrize("cause", ["took over", "ZeroDivisionError"])
def test_a_preview_that_does_not_come_is_a_warning(stall, monkeypatch, cause):
    config = tables(trigger=[PATIENT])
    if cause == "took over":
        monkeypatch.setattr(commands, "_PREVIEW_WAIT_S", 0.01)
        stall(previews, "_level_warning")
    else:
        monkeypatch.setattr(previews, "_level_warning", lambda *_: 1 / 0)
    with engine_thread(config), Control.of_engine(config["publish"]["address"], timeout_s=30) as control:
        assert cause in control.preview_level("volley", 0.6)


@pytest.mark.slow
def test_a_source_that_is_faster_than_real_time_waits_for_slow_measures_and_loses_nothing(
    tmp_path, monkeypatch
):
    times_s, trains = firing(8, 60, 5)
    np.savez(path := tmp_path / "spikes.npz", time_s=times_s, train=trains)
    source = {"kind": "file", "path": str(path), "speed": 0, "chunk_s": 0.5}
    engine, leads_s = (
        Engine(load_config(tables(source=source, record={"folder": str(tmp_path / "runs")}))),
        [],
    )

    def dawdle(until_s):
        if threading.current_thread() is not threading.main_thread():
            time.sleep(0.01)
            leads_s.append(engine._run.loop.outbox.position().time_s - until_s)

    failing(monkeypatch, MeasureSet, dawdle)
    engine.run(once=True)
    recording = open_recording(tmp_path / "runs")
    assert covered(recording.table("spike_distance")) == [(0.0, recording.epochs[0]["end_s"])]
    assert np.median(leads_s) < 15  # Without waiting, the loop would be at the file's end at once.


def test_odd_values_from_a_plug_in_become_the_types_of_the_headers():
    trains = Trains(np.arange(8.0).reshape(-1, 1).tolist(), list(range(8)), list(range(8)))
    first = replace(ITEMS[0], trains=trains)
    steps = [first, Notice(OSError("lost")), lambda pipeline: pipeline.set_level("volley", True), Break(5)]
    heard = piped({"trigger": [VOLLEY]}, steps)
    assert heard.headers("epoch")[0]["train_labels"] == list("01234567")
    assert (len(warnings(heard, "lost")), heard.headers("gap")[0]["detail"]) == (1, "5")


def test_what_a_program_does_to_its_messages_changes_no_result():
    def spoil(message):
        copies.append(
            type(message)(
                message.topic, dict(message.header), None if message.table is None else message.table.copy()
            )
        )
        message.header.clear()
        if message.table is not None:
            message.table[:] = 0

    config, copies = {"trigger": [VOLLEY], "chance": {"timescale_s": 1, "window_s": 2}}, Heard()
    with contextlib.closing(Pipeline(load_config(config), spoil)) as pipeline:
        for item in ITEMS:
            pipeline.update(item)
        pipeline.finish()
    sound = piped(config, ITEMS)
    assert (decisions(copies), copies.headers("chance")) == (decisions(sound), sound.headers("chance"))
    assert copies.table("spike_distance").tobytes() == sound.table("spike_distance").tobytes()
