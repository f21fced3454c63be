"""The thread, queue and reports that all outputs share, through a plug-in and the callback."""

import importlib
import sys
import threading
import time
from contextlib import closing

import pytest

from synchroscope.stream import UserError, open_recording
from synchroscope.stream._outputs.kinds import OUTPUTS, open_output
from synchroscope.stream._outputs.thread import OutputThread
from synchroscope.stream._outputs.user_code import CallbackOutput, PluginOutput
from tests.live import Heard, engine_thread, tables
from tests.stream.outputs.reports import reports, results, trigger
from tests.stream.piped import VOLLEY, blocks, firing
from tests.stream.wired import PATIENT, rig_for, send


class Lamp:
    max_delay_s = 30
    n_closed = 0

    def deliver(self, trigger):
        if trigger.header["name"] == "exits":
            sys.exit(1)
        return {"yes": True, "sent": False}[trigger.header["name"]]

    def close(self):
        self.n_closed += 1


@pytest.mark.parametrize(("fault", "error"), [("broken", "KeyError"), ("exits", "SystemExit")])
def test_a_plug_in_is_reported_by_what_it_returns_and_outlives_its_error(fault, error):
    lamp = Lamp()
    with closing(OutputThread("lamp", PluginOutput("lamp", lamp))) as output:
        for seq, name in enumerate(["yes", fault, "sent"]):
            output.send(trigger(name, seq))
    found = output.deliveries()
    assert [(report.trigger_seq, report.result) for report in found] == [
        (0, "confirmed"),
        (1, "failed"),
        (2, "unconfirmed"),
    ]
    assert error in found[1].detail
    assert (output.deliveries(), output.health().dropped, lamp.n_closed) == ([], 1, 1)


def test_what_waits_behind_a_stuck_function_is_reported_and_never_called():
    release, called = threading.Event(), []

    def function(message):
        called.append(message.header["seq"])
        release.wait()

    with closing(OutputThread("callback", CallbackOutput(function))) as output:
        output.send(trigger("patient", 0))
        output.send(trigger("hasty", 1), time.perf_counter() + 0.01)
        assert [(report.trigger_seq, report.result) for report in reports(output, 1)] == [(1, "failed")]
        release.set()
        assert results(output, 1) == ["confirmed"]
    assert called == [0]


PARTS = """
import threading
from tests.stream.piped import blocks, firing

is_heard = threading.Event()

class Rig:
    description = "a lab's rig"
    def __init__(self, n_trains: int):
        self.blocks = blocks(firing(n_trains, 3, 5, volleys_s=[2.5]), n_trains, 3, 1.0)
    def read(self, timeout_s):
        return [self.blocks.pop(0)] if is_heard.wait(timeout_s) and self.blocks else []
    def close(self):
        pass

class Laser:
    max_delay_s = 30
    def __init__(self, confirms: bool = True):
        self.deliver = lambda trigger: confirms
    def close(self):
        pass
"""


def test_an_engine_runs_a_new_line_of_the_table_and_the_parts_of_entry_points(tmp_path, monkeypatch):
    (tmp_path / "rig_and_laser.py").write_text(PARTS)
    (package := tmp_path / "rig_and_laser-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: rig-and-laser\nVersion: 1\n")
    (package / "entry_points.txt").write_text(
        "[synchroscope.sources]\nlab = rig_and_laser:Rig\n[synchroscope.outputs]\nlaser = rig_and_laser:Laser"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(OUTPUTS, "lamp", Lamp)
    rule = VOLLEY | {"name": "yes", "max_lag_s": float("inf")}
    config = tables(
        source={"kind": "lab", "n_trains": 32}, trigger=[rule], lamp={}, laser={"confirms": False}
    )
    with engine_thread(config) as heard:
        importlib.import_module("rig_and_laser").is_heard.set()
        while len(heard.headers("delivery")) < 2:
            heard.until("delivery")
    found = {header["output"]: header["result"] for header in heard.headers("delivery")}
    assert found == {"lamp": "confirmed", "laser": "unconfirmed"}


def test_an_output_that_cannot_deliver_is_refused(monkeypatch):
    monkeypatch.setitem(OUTPUTS, "lamp", object)
    with pytest.raises(UserError, match="no method deliver"):
        open_output("lamp", {})


def test_neither_a_callback_nor_a_plug_in_can_change_what_the_record_and_the_others_get(
    tmp_path, monkeypatch
):
    got, all_have_edited = [], threading.Barrier(3, timeout=60)

    def edit_and_clear(trigger):
        trigger.header["name"] += " edited"
        all_have_edited.wait()
        got.append(dict(trigger.header))
        trigger.header.clear()
        return True

    class Editor(Lamp):
        deliver = staticmethod(edit_and_clear)

    monkeypatch.setitem(OUTPUTS, "one", Editor)
    monkeypatch.setitem(OUTPUTS, "other", Editor)
    config = tables(trigger=[PATIENT], record={"folder": str(tmp_path)}, one={}, other={})
    with engine_thread(config, on_trigger=edit_and_clear) as heard, rig_for(config) as rig:
        send(rig, blocks(firing(8, 0, 0, [1.5, 2.5]), 8, 3, 1.0))
        while len(heard.headers("delivery")) < 6:
            heard.until("delivery")
    published = [{key: header[key] for key in header if key != "v"} for header in heard.headers("trigger")]
    recorded = Heard(open_recording(next(tmp_path.iterdir())).messages())
    assert [header["name"] for header in published] == ["volley", "volley"]
    assert recorded.headers("trigger") == published
    assert got == [header | {"name": "volley edited"} for header in published for _ in range(3)]
    deliveries = [(d["name"], d["trigger_seq"], d["result"]) for d in recorded.headers("delivery")]
    assert sorted(deliveries) == [("volley", seq, "confirmed") for seq in (0, 1) for _ in range(3)]
