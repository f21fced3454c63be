import json
import re
import shutil
import subprocess
import sys
import threading

import numpy as np
import pyarrow as pa
import pytest

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Break, Events, Voltage
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import Health, Status
from synchroscope.stream.files import FileOptions, open_file
from synchroscope.stream.recording import _recorder, export, open_recording
from synchroscope.stream.recording._folder import is_recording
from synchroscope.stream.recording._recorder import Recorder
from synchroscope.stream.recording._writer import RecordWriter
from tests.live import engine_thread, on_a_small_disk, tables
from tests.stream.piped import blocks, firing
from tests.stream.recording.runs import CONFIG, SUBSET, experiment, opening, record, spikes, story, table
from tests.stream.wired import PATIENT, rig_for, send
from tests.support import ROOT, wait_for


def outline(messages):
    """Every spike, and every message that no spike may cross."""
    for message in messages:
        if message.topic == "spikes":
            yield from ((message.header["epoch"], *row) for row in message.table.tolist())
        elif message.topic in ("epoch", "closed", "gap", "events", "control"):
            yield message.topic, message.header


def assert_no_false_silence(recording):
    """Each step that the recording vouches for has its spike, or lies in a recorded hole."""
    found, holes = recording.table("spikes"), recording.table("gap")
    holes = holes[holes["cause"] == "unrecorded"]
    for epoch in recording.epochs:
        expected = (np.arange(round(epoch["end_s"] * 100)) + 1 / 3) / 100
        for hole in holes[holes["epoch"] == epoch["epoch"]]:
            expected = expected[(expected < hole["start_s"]) | (expected > hole["end_s"])]
        assert found["time_s"][found["epoch"] == epoch["epoch"]].tolist() == expected.tolist()


def test_a_run_comes_back_in_order(tmp_path):
    path = record(tmp_path, [*story(), table("trace", 0, [(1.0,)]).__replace__(topic="trace/0/")])
    recording = open_recording(tmp_path)
    assert (recording.path, recording.config_toml, recording.complete) == (path, CONFIG, True)
    assert set(recording.topics) == {message.topic for message in story()}
    assert list(outline(recording.messages())) == list(outline(story()))
    assert [epoch["end_s"] for epoch in recording.epochs] == [0.12, 0.12]
    assert recording.table(SUBSET)["epoch"].tolist() == [0] * 12 + [1] * 12
    assert recording.table("trigger")[["epoch", "name", "value"]].tolist() == [
        (0, "@rule", -1.5),
        (1, "@rule", -1.5),
    ]
    assert len(recording.table("decision")["outcome"]) == len(recording.table("spike_sync")["value"]) == 0
    assert all(file.stem.replace("-", "_").isidentifier() for file in path.iterdir())
    with pytest.raises(UserError, match="no topic 'spike'"):
        recording.table("spike")


def test_a_merged_table_spans_all_of_its_parts(tmp_path):
    blocks = list(open_recording(record(tmp_path, [spikes(0, step) for step in range(99)])).messages())
    assert len(blocks) < 99
    assert [0, *(m.header["until_s"] for m in blocks)] == [*(m.header["from_s"] for m in blocks), 0.99]


def test_rows_keep_what_their_own_header_says_about_them(tmp_path):
    recording = open_recording(record(tmp_path, experiment()))
    sent = [message for message in experiment() if message.topic == "features"]
    for found, message in zip(recording.messages("features"), sent, strict=True):
        assert (found.header, found.table.tolist()) == (message.header, message.table.tolist())
    assert recording.table("features")[["start_s", "train", "count"]][21].tolist() == (0.07, 0, 7)
    values = recording.table("rule_value")
    assert values["value"][values["name"] == "b"].tolist() == list(range(12))


@pytest.mark.parametrize(
    ("topic", "columns"),
    [
        ("trigger", "name time_s decided_s value sent_unix_s seq"),
        ("decision", "name time_s decided_s value sent_unix_s outcome delay_s level block"),
        ("volley", "name time_s decided_s value"),
        ("gap", "start_s end_s cause detail lost_samples"),
        ("closed", "end_s"),
        ("subscribers", "change count unix_s"),
        ("status", "state"),
    ],
)
def test_the_columns_that_follow_from_a_headers_type_keep_their_places(tmp_path, topic, columns):
    assert open_recording(record(tmp_path, [])).table(topic).dtype.names == ("epoch", *columns.split())


def test_plain_arrow_reads_the_streams(tmp_path):
    read = pa.ipc.open_stream((record(tmp_path, story()) / "spikes.arrows").read_bytes()).read_all()
    assert (read.column_names, len(read)) == (["epoch", "time_s", "train", "channel", "amplitude"], 24)


def test_runs_never_share_a_folder(tmp_path):
    assert not is_recording(tmp_path)
    paths = {record(tmp_path, []) for _ in range(3)}
    assert len(paths) == 3
    assert all(open_recording(path).epochs == [] for path in paths)
    with pytest.raises(UserError, match="holds 3 runs"):
        open_recording(tmp_path)
    with pytest.raises(UserError, match="it is a file"):
        Recorder(paths.pop() / "config.toml", CONFIG)


def test_status_is_kept_sparsely(tmp_path):
    sent = [Message("status", {"epoch": 0, "state": "running", "noise_uv": [5.0]}) for _ in range(121)]
    kept = list(open_recording(record(tmp_path, sent)).messages())
    assert ["noise_uv" in message.header for message in kept] == [True, *[False] * 11, True]


def test_version_1_stays_readable(tmp_path):
    def stream(topic, batches):
        schema = batches[0][0].schema.with_metadata({"topic": topic})
        with (
            pa.OSFile(str(tmp_path / f"{topic}.arrows"), "w") as file,
            pa.ipc.new_stream(file, schema) as out,
        ):
            for batch, metadata in batches:
                out.write_batch(batch, custom_metadata=metadata)

    def headers(topic, order, text):
        stream(
            topic, [(pa.record_batch({"epoch": pa.array([0], "int32"), "header": [text]}), {"order": order})]
        )

    manifest = {"format": "synchroscope-recording", "format_version": 1, "product_version": "0.1.0"}
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    (tmp_path / "config.toml").write_text("")
    headers("epoch", "0", '{"epoch": 0, "start_s": 1.0, "n_trains": 2, "cause": "start"}')
    headers("closed", "3", '{"epoch": 0, "end_s": 4.0}')
    headers(
        "voltage",
        "2",
        '{"epoch": 0, "first_sample": 10, "n_samples": 2, "offset_bytes": 0, "sample_rate_hz": 10.0,'
        ' "n_channels": 1, "dtype": "int16", "uv_per_unit": 0.5}',
    )
    (tmp_path / "voltage.bin").write_bytes(b"\x01\x00\xfe\xff")
    rows = {"epoch": pa.array([0, 0], "int32"), "time_s": [1.5, 2.5], "train": pa.array([1, 0], "int32")}
    header = '{"epoch": 0, "n_trains": 2, "start_s": 1.0, "from_s": 1.0, "until_s": 3.0}'
    stream("spikes", [(pa.record_batch(rows), {"order": "1", "header": header})])
    assert open_recording(tmp_path).table("gap")[["start_s", "end_s", "cause"]].tolist() == [
        (3, 4, "unrecorded")
    ]
    sizes = {file.name: file.stat().st_size for file in tmp_path.glob("*.arrows")}
    (tmp_path / "closed.json").write_text(json.dumps({"sizes": sizes, "dropped": 0}))
    recording = open_recording(tmp_path)
    assert (recording.complete, recording.epochs[0]["end_s"]) == (True, 4.0)
    assert [message.topic for message in recording.messages()] == ["epoch", "spikes", "closed"]
    assert recording.table("spikes").tolist() == [(0, 1.5, 1), (0, 2.5, 0)]
    (chunk,) = open_file(tmp_path).items(1)
    assert (chunk.samples.tolist(), chunk.first_sample, chunk.uv_per_unit) == ([[1], [-2]], 10, 0.5)
    (tmp_path / "manifest.json").write_text(
        json.dumps(manifest | {"format_version": 4, "product_version": 7})
    )
    with pytest.raises(UserError, match=r"format 4.*upgrade"):
        open_recording(tmp_path)


ENGINE = """
import itertools, sys, time
from synchroscope.stream.recording._recorder import Recorder
from tests.stream.recording.runs import *

recorder = Recorder(sys.argv[1], CONFIG)
recorder.send(opening(0))
steps = itertools.count()

def run_until(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        recorder.send(spikes(0, next(steps)))
        time.sleep(0.001)
"""
FULL_DISK = """
import resource
from synchroscope.stream.recording import _writer, open_recording

_writer.RECOVERY_S = 0.5
file = recorder.path / "spikes.arrows"
run_until(lambda: file.exists() and file.stat().st_size)
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (file.stat().st_size + 100, limits[1]))
run_until(lambda: recorder.health().problem)
recorder.send(Message("trigger", {"epoch": 0, "name": "held"}))
dropped = recorder.health().dropped
run_until(lambda: recorder.health().dropped > dropped)
print(recorder.health().problem, len(open_recording(recorder.path).table("spikes")) > 0)
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
run_until(lambda: not recorder.health().problem)
recorder.send(spikes(0, next(steps)))
recorder.close()
print(next(steps) - recorder.health().dropped)
"""


@pytest.mark.slow
def test_a_killed_process_leaves_a_run_that_opens(tmp_path):
    with subprocess.Popen([sys.executable, "-c", ENGINE + "run_until(bool)", tmp_path], cwd=ROOT) as engine:
        try:
            wait_for(lambda: is_recording(tmp_path) and len(list(open_recording(tmp_path).messages())) > 2)
            seen = len(open_recording(tmp_path).table("spikes"))
        finally:
            engine.kill()
    recording = open_recording(tmp_path)
    assert "not closed" in recording.notes[0]
    assert len(recording.table("spikes")) >= seen > 0
    assert_no_false_silence(recording)


@pytest.mark.slow
def test_a_full_disk_is_reported_and_recording_resumes(tmp_path):
    pytest.importorskip("resource")
    command = [sys.executable, "-B", "-c", ENGINE + FULL_DISK, tmp_path]
    while_full, n_stored = subprocess.check_output(command, cwd=ROOT, text=True).splitlines()
    assert re.fullmatch(
        r"cannot write: File too large; only decisions are kept from \S+ s on True", while_full
    )
    recording = open_recording(tmp_path)
    assert len(recording.table("spikes")) == int(n_stored)
    assert recording.table("gap")["cause"].tolist() == ["unrecorded"]
    assert recording.table("trigger")["name"].tolist() == ["held"]
    assert not recording.complete
    assert_no_false_silence(recording)


STAYS_FULL = """
import os
from synchroscope.stream.recording import open_recording

run_until(lambda: len(open_recording(recorder.path).table("spikes")))
with open(sys.argv[1] + "/other", "wb", 0) as other:
    other.write(bytes(2**23))
run_until(lambda: recorder.failure)
for seq in range(300):
    recorder.send(Message("decision", {"epoch": 0, "seq": seq, "name": "a", "time_s": float(seq)}))
run_until(lambda: len(open_recording(recorder.path).table("decision")) == 300)
for is_closed in (False, True):
    if is_closed:
        recorder.close()
    recording = open_recording(recorder.path)
    print(recording.table("decision")["time_s"].tolist() == list(range(300)), *recording.notes)
print(recording.table("spikes")["time_s"][-1], recording.table("gap")["start_s"][0])
"""


@pytest.mark.slow
def test_a_disk_that_stays_full_costs_no_decision_and_the_loss_is_stated(tmp_path):
    output = subprocess.check_output(
        [*on_a_small_disk(tmp_path), sys.executable, "-c", ENGINE + STAYS_FULL, tmp_path], cwd=ROOT, text=True
    )
    if_killed, if_closed, times = output.splitlines()
    last_spike_s, hole_s = map(float, times.split())
    assert 0 < hole_s - last_spike_s < 0.01
    for line in (if_killed, if_closed):
        assert line.startswith("True")
        assert f"epoch 0 has no record from {hole_s:.3f} s to" in line
        assert "last second" not in line
    assert "No space left on device; only decisions are kept" in if_killed


def test_a_decision_is_written_without_waiting_for_the_next_round(tmp_path, monkeypatch):
    monkeypatch.setattr(_recorder, "_FLUSH_S", 1000)
    recorder = Recorder(tmp_path, CONFIG)
    recorder.send(Message("trigger", {"epoch": 0, "name": "a"}))
    wait_for(lambda: len(open_recording(tmp_path).table("trigger")))
    recorder.close()
    assert not (recorder.path / "reserve.jsonl").exists()


@pytest.mark.slow
def test_a_stalled_disk_overflows_into_a_recorded_hole(tmp_path, monkeypatch):
    monkeypatch.setattr(_recorder, "_MAX_QUEUED_BYTES", 10_000)
    stalled, free = threading.Event(), threading.Event()
    recorder = Recorder(tmp_path, CONFIG)
    recorder.attach("slow", lambda path: (stalled.set(), free.wait(60), path.touch()))
    assert stalled.wait(60)
    for message in [opening(0), *(spikes(0, step) for step in range(100))]:
        recorder.send(message)
    health = recorder.health()
    assert "too slow" in health.problem
    free.set()
    wait_for(lambda: recorder._bytes_out)
    recorder.send(spikes(0, 100))
    recorder.close()
    recording = open_recording(tmp_path)
    assert len(recording.table("spikes")) == 101 - health.dropped < 20
    assert_no_false_silence(recording)
    parts = sorted(export(recording, tmp_path / "text", "pyspike").iterdir())
    assert [(part.start_s, part.end_s) for part in map(open_file, parts)] == [(0, 0.09), (1, 1.01)]
    assert "could not be recorded" in parts[0].read_text()


def test_a_message_that_cannot_be_stored_does_not_stop_the_rest(tmp_path):
    recorder = Recorder(tmp_path, CONFIG)
    recorder.send(Message("notice", {"epoch": 0, "text": object()}))
    wait_for(lambda: recorder.health().problem)
    for message in story():
        recorder.send(message)
    recorder.close()
    assert recorder.health().dropped == 1
    assert len(open_recording(tmp_path).table("spikes")) == 24


@pytest.mark.parametrize(
    "message",
    [Message("status", None), Message(None, {}), Message("spikes", {"epoch": 0}, "no table")],
    ids=["header", "topic", "table"],
)
def test_sending_never_raises(tmp_path, message):
    recorder = Recorder(tmp_path, CONFIG)
    for sent in [message, *story()]:
        recorder.send(sent)
    recorder.close()
    assert (recorder.health().dropped, "cannot record a message" in recorder.health().problem) == (1, True)
    recording = open_recording(tmp_path)
    assert (len(recording.table("spikes")), recording.notes) == (24, ["1 messages could not be recorded"])


@pytest.mark.slow
def test_a_run_outlives_the_recorders_thread_and_says_so(tmp_path, monkeypatch):
    config = tables(trigger=[PATIENT], record={"folder": str(tmp_path)})
    items = blocks(firing(8, 0, 0, [1.5, 2.5, 3.5]), 8, 4, 1.0)
    with engine_thread(config) as heard, rig_for(config) as rig:
        send(rig, items[:2])
        heard.until("trigger")
        wait_for(lambda: len(open_recording(tmp_path).table("trigger")))
        # A trigger can reach the disk before the spikes that fired it.
        wait_for(lambda: any(m.header["until_s"] >= 2 for m in open_recording(tmp_path).messages(["spikes"])))
        monkeypatch.setattr(RecordWriter, "flush", lambda *_: 1 / 0)
        before = heard.until("status", lambda status: status["sinks"]["record"]["problem"])["sinks"]["record"]
        send(rig, items[2:])
        rig.end()
        heard.until("end")
        after = heard.until("status")["sinks"]["record"]
    assert len(heard.headers("trigger")) == 3
    assert after["problem"] == "the recorder has stopped: ZeroDivisionError: division by zero"
    assert after["dropped"] > before["dropped"]
    recording = open_recording(tmp_path)
    assert recording.notes == [f"recording failed and did not resume: {after['problem']}"]
    assert len(recording.table("trigger")) == 1


def test_the_keys_that_thin_out_a_status_are_keys_of_the_status():
    assert {*_recorder._STATUS_CHANGES, *_recorder._STATUS_LISTS} <= set(Status.__struct_fields__)


def test_a_trigger_whose_epoch_never_came_is_kept(tmp_path):
    path = record(tmp_path, [opening(0), spikes(0, 0), Message("trigger", {"epoch": 1, "name": "early"})])
    (path / "closed.json").unlink()
    recording = open_recording(path)
    assert recording.table("trigger")[["epoch", "name"]].tolist() == [(1, "early")]
    for kind in ("csv", "pyspike", "nwb"):
        export(recording, tmp_path / kind, kind)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows renames no folder that has open files")
def test_recording_goes_on_in_a_folder_that_is_renamed_but_not_in_one_that_is_deleted(tmp_path):
    recorder, (first, *rest) = Recorder(tmp_path / "runs", CONFIG), story()
    recorder.send(first)
    wait_for(lambda: open_recording(tmp_path / "runs").epochs)
    moved = recorder.path.rename(tmp_path / "mouse 12")
    for message in rest:
        recorder.send(message)
    recorder.attach("model.txt", lambda path: path.write_text("a"))
    recorder.close()
    assert recorder.health() == Health(str(moved))
    assert open_recording(moved).complete
    assert list(outline(open_recording(moved).messages())) == list(outline(story()))
    assert {"model.txt", "reserve.jsonl"} & {file.name for file in moved.iterdir()} == {"model.txt"}

    recorder = Recorder(tmp_path / "runs", CONFIG)
    shutil.rmtree(recorder.path)
    recorder.send(first)
    recorder.close()
    assert "its folder was deleted" in recorder.health().problem


def test_attachments_never_overwrite(tmp_path):
    recorder = Recorder(tmp_path, CONFIG)
    for text in "ab":
        recorder.attach("model.txt", lambda path, text=text: path.write_text(text))
    with pytest.raises(UserError, match="plain file name"):
        recorder.attach("../model.txt", print)
    recorder.close()
    assert [(recorder.path / name).read_text() for name in ("model.txt", "model-2.txt")] == ["a", "b"]


def test_raw_voltage_comes_back_with_gaps_and_changes_of_format(tmp_path):
    rng = np.random.default_rng(0)
    sent = [
        (Voltage(rng.integers(0, 99, (10, 2), "i2"), 100, 1000.0, 0.5), 0),
        (Voltage(rng.integers(0, 99, (10, 2), "i2"), 130, 1000.0, 0.5), 1),
        (Voltage(rng.random((3, 10), "f4").T, 0, 2000.0, 2.0), 2),
    ]
    recorder = Recorder(tmp_path, CONFIG, raw=True)
    for chunk, epoch in sent:
        reused = chunk.samples.copy()
        recorder.send_voltage(chunk.__replace__(samples=reused), epoch)
        reused[:] = 0
    recorder.send(table("events", 1, [(0.135, 2, 1)]))
    recorder.close()
    items = list(open_file(tmp_path, FileOptions(stream="voltage")).items(1))
    assert [type(item) for item in items] == [Voltage, Events, Voltage, Break, Voltage]
    for found, (chunk, _) in zip(items[::2], sent, strict=True):
        np.testing.assert_array_equal(found.samples, chunk.samples, strict=True)
        assert found.__replace__(samples=None) == chunk.__replace__(samples=None)
    file = recorder.path / "voltage.bin"
    file.write_bytes(file.read_bytes()[:61])
    cut = open_file(tmp_path)
    assert cut.duration_s == pytest.approx(0.01)
    assert "voltage.bin is truncated" in cut.notes[0]


def test_voltage_is_stored_only_on_request(tmp_path):
    recorder = Recorder(tmp_path, CONFIG)
    recorder.send_voltage(Voltage(np.ones((4, 1), "i2"), 0, 1000.0), 0)
    recorder.close()
    with pytest.raises(UserError, match="raw = true"):
        open_file(tmp_path, FileOptions(stream="voltage"))
