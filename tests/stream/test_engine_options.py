"""One engine with every option on, through faults and changes, and all the places that its results reach."""

import csv
import sys
from types import SimpleNamespace

import numpy as np
import pynwb
import pytest

from synchroscope import measures
from synchroscope.stream import Simulator, open_recording
from synchroscope.stream._wire.messages import HEADERS
from synchroscope.stream.client import Control
from synchroscope.stream.recording import export
from tests.live import Listener, process, read_until, tables, write_config
from tests.stream.outputs.mosquitto import broker, listener
from tests.stream.piped import blocks, chunks, firing, whole
from tests.stream.wired import PATIENT, rig_for, send
from tests.support import ROOT, free_port, wait_for

pytestmark = pytest.mark.slow

# Loading a kernel from the cache counts too, so this holds whether the cache is empty or not.
WATCHED_ENGINE = """if True:
    import sys
    from numba.core.dispatcher import Dispatcher
    from synchroscope.stream import Engine, load_config
    def watch():
        compile_ = Dispatcher.compile
        Dispatcher.compile = lambda *what: print("late: compiled", what) or compile_(*what)
        sys.addaudithook(lambda event, what: event == "import" and print("late: imported", what[0]))
        print("watching", flush=True)
    Engine(load_config(sys.argv[1])).run(once=True, on_ready=watch)
"""
RULES = [
    PATIENT,
    {**PATIENT, "name": "led", "subset": "both", "leader": "a", "max_tau_s": 0.05, "blank_s": 0.001},
    {"name": "causal", "measure": "causal_spike_distance", "below": 0.1, "armed": True},
    {"name": "isi", "measure": "isi_distance", "margin": 0.1, "window_s": 0.5, "armed": True},
    {"name": "spike", "measure": "spike_distance", "chance_margin": 0.1, "subset": "both"},
    {"name": "sync", "margin": 0.1, "window_s": 0.5},
]
MEASURES = {"order": True, "subsets": {"a": ["0-3"], "b": ["4-7"]}}
SIDES = range(4), range(4, 8)
FIRST_S = 6


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("options"), free_port()
    config = tables(
        trigger=RULES,
        measures={**MEASURES, "between": {"both": ["a", "b"]}},
        detector={"reference": "regression"},
        chance={"timescale_s": 1, "window_s": 2},
        features={},
        record={"folder": "runs", "raw": True},
        mqtt={"port": port, "summary_s": 0.05, "window_s": 60, "max_delay_s": 30},
    )
    samples, path = whole(Simulator(8, story="wave"), FIRST_S + 3), write_config(folder, config)
    with (
        broker(folder, port),
        listener(port) as mqtt,
        process("-c", WATCHED_ENGINE, path, prefix=[sys.executable], cwd=folder) as engine,
        Listener(config["publish"]["address"]) as heard,
    ):
        read_until(engine, "watching")
        heard.ready()
        heard.subscriber.subscribe("trace/1/")
        with rig_for(config) as rig, Control.of_engine(config["publish"]["address"], timeout_s=60) as control:
            wait_for(lambda: mqtt("synchroscope/status"))
            send(rig, chunks(samples[: FIRST_S * 30_000], 3000))
            heard.until("spikes", lambda header: header["until_s"] > FIRST_S - 0.1)
            for rule in RULES[:4]:
                control.preview_level(rule["name"], 0.3 if "below" in rule else 0.05)
            control.set_threshold(4.5)
            control.history()
            rig.send_break("the first epoch is whole")
            heard.until("closed")
            summary = wait_for(lambda: [own for own in mqtt("synchroscope/summary") if is_final(own)])[0]

            forms = samples, samples.astype("f4"), samples.view("u2") ^ 32768
            for first, form in zip((180_000, 210_010, 241_000), forms, strict=True):
                send(rig, chunks(form[first : first + 30_000], 3000, first))
            heard.until("spikes", lambda header: header["until_s"] > FIRST_S + 2.9)
            control.exclude(7)
            rig._socket.send_multipart([b"voltage", b"{}", b""])
            rig.send_break("spikes follow")
            rig.send_events(0.5, 0, 1)
            send(rig, blocks(firing(8, 4, 20, [1.5]), 8, 4))
            rig.end()
            heard.until("end")
        output = engine.communicate(timeout=100)[0]
    assert engine.returncode == 0, output
    return SimpleNamespace(
        heard=heard, output=output, summary=summary, record=open_recording(folder / "runs")
    )


def is_final(summary):
    both = summary["subsets"].get("both", {})
    return both.get("spike_order", {}).get("until_s") == FIRST_S


def test_nothing_is_compiled_or_imported_once_the_engine_is_ready(run):
    assert [line for line in run.output.splitlines() if line.startswith("late: ")] == []


def test_the_wire_page_names_every_topic_and_key_that_was_sent(run):
    page = (ROOT / "docs/wire.md").read_text()
    assert all(message.topic.startswith(tuple(HEADERS)) for message in run.heard)
    names = {key for message in run.heard for key in message.header} - {"v"}
    names |= {
        field for message in run.heard if message.table is not None for field in message.table.dtype.names
    }
    names |= {*run.heard.headers("status")[-1]["rules"][0], *(topic for topic in HEADERS if "/" not in topic)}
    assert {name for name in names if f"`{name}`" not in page} == set()


def test_the_lead_of_one_subset_reaches_the_wire_the_record_both_exports_and_mqtt(run, tmp_path):
    topic, spikes = "subset/both/spike_order", run.heard.table("spikes", 0)
    trains = [spikes["time_s"][spikes["train"] == train] for train in range(8)]
    lead = measures.synfire_indicator(trains, 0, FIRST_S, 0.5, between=SIDES)
    assert lead > 0.1  # The wave begins in the first subset.

    with (export(run.record, tmp_path / "csv", "csv") / "subset_spike_order.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["subset"] == "both"]
    from_csv = {
        name: np.array([float(row[name]) for row in rows]) for name in ("epoch", "train_order", "weight")
    }
    with pynwb.NWBHDF5IO(export(run.record, tmp_path / "run.nwb", "nwb")) as io:
        (table,) = (
            own
            for name, own in io.read().processing["synchrony"].data_interfaces.items()
            if name.endswith("spike_order") and own.description.endswith("subset both")
        )
        from_nwb = table.to_dataframe()
    stored = [
        {name: own[name][own["epoch"] == 0] for name in ("train_order", "weight")}
        for own in (run.record.table(topic), from_csv, from_nwb)
    ]
    for own in (run.heard.table(topic, 0), *stored):
        assert np.average(own["train_order"], weights=own["weight"]) == pytest.approx(lead, abs=1e-12)
    assert run.summary["subsets"]["both"]["spike_order"]["mean"] == pytest.approx(lead, abs=1e-12)
    assert len(run.record.table("spike_order")) == len(run.record.table("spikes"))
