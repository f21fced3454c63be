"""Recorded runs, damaged at random, and what must hold of each. benchmarks/damage.py tries many more.

The reference knows no checksum: a message is untouched if its bytes are still somewhere in its file.
"""

import errno
import json
import shutil
from collections import Counter

import numpy as np
import pyarrow as pa

from synchroscope.dashboard._data.row_store import Spill
from synchroscope.stream import (
    Break,
    Events,
    FileOptions,
    Pipeline,
    Simulator,
    Voltage,
    analyze,
    load_config,
    open_recording,
)
from synchroscope.stream._analysis.report.run_report import write_report
from synchroscope.stream._config import with_drawn_seeds
from synchroscope.stream._wire.messages import DeliveryHeader
from synchroscope.stream.files import open_file
from synchroscope.stream.recording import export
from synchroscope.stream.recording._reader import epochs_of, spans_of
from synchroscope.stream.recording._store import Store
from synchroscope.stream.recording._writer import Attachment, RecordWriter
from tests.dashboard.streams import history_of

ENDINGS = ("closed", "killed", "full")
KINDS = ("bit", "zeros", "zeros to the end", "cut", "bytes removed", "garbage", "missing")
_CHUNK_BYTES = 6 * 7500 * 2
_TABLES = {
    "trigger": [
        {"name": "CA1/CA3", "above": 0.7, "armed": True, "blank_s": 0.02, "sham_share": 0.3, "seed": 1}
    ],
    "measures": {"subsets": {"left": ["0-3"]}},
    "safety": {"disarm_on_restart": False},
}


class FillingStore(Store):
    is_full = False

    def write(self, *parts):
        if self.is_full:
            raise OSError(errno.ENOSPC, "No space left on device")
        super().write(*parts)


def made_run(folder, ending, full_from_s=2.5):
    """Six seconds of volleys in two epochs. A run that ends "full" is killed while its disk is full."""
    config = with_drawn_seeds(load_config(_TABLES))
    store = FillingStore(folder / "live", config.to_toml())
    writer, sent, epoch = RecordWriter(store), [], 0
    writer.flush([], [], [Attachment("sorter-epoch-0.npz", lambda path: path.write_bytes(b"units" * 200))])
    with Pipeline(config, sent.append) as pipeline:
        for step, chunk in enumerate(Simulator(n_channels=6, story="volleys", seed=2).chunks(0.25, 6)):
            store.is_full = ending == "full" and step / 4 >= full_from_s
            if step == 16:
                pipeline.update(Break("a pause"))
            if step % 5 == 2:
                pipeline.update(Events(np.array([step / 4 + 0.1]), np.array([0]), np.array([step % 2])))
            pipeline.update(chunk)
            epoch = max([epoch, *(message.header["epoch"] for message in sent)])
            sent += [_delivery(own.header) for own in sent if own.topic == "trigger"]
            writer.flush(sent[:], [(chunk, epoch)], [])
            sent.clear()
        if ending == "closed":
            pipeline.finish()
            writer.flush(sent, [], [])
            writer.close(0)
    path = shutil.copytree(store.path, folder / ending)
    if ending != "closed":
        with (path / "reserve.jsonl").open("rb+") as reserve:  # So that damage meets more than its zeros.
            reserve.truncate(len(reserve.read().rstrip(b"\0")) + 512)
        store.close(0, closing=False)
    shutil.rmtree(store.path)
    return path


def _delivery(trigger):
    seq, times_s = trigger["seq"], (trigger["time_s"], trigger["decided_s"])
    result = "failed" if seq == 1 else "confirmed"
    return DeliveryHeader(
        trigger["name"], seq, *times_s, "ttl", result, 0.001, "", epoch=trigger["epoch"]
    ).message()


def damaged(data, kind, rng):
    """None for a file that is missing."""
    at = int(rng.integers(len(data) if rng.random() < 0.8 else min(len(data), 400)))
    length = min(len(data) - at, int(2 ** rng.uniform(0, 13)))
    before, after = data[:at], data[at + length :]
    return {
        "bit": before + bytes([data[at] ^ 1 << rng.integers(8)]) + data[at + 1 :],
        "zeros": before + bytes(length) + after,
        "zeros to the end": before.ljust(len(data), b"\0"),
        "cut": before,
        "bytes removed": before + after,
        "garbage": before + rng.bytes(length) + after,
        "missing": None,
    }[kind]


def copy_with(run, folder, changes):
    """`changes` has the new bytes of some files, or None for those that are to be missing."""
    folder.mkdir()
    for file in run.iterdir():
        if (data := changes[file.name] if file.name in changes else file.read_bytes()) is not None:
            (folder / file.name).write_bytes(data)
    return folder


def batches_in(file):
    """Each batch's bytes, topic, place and content, as plain Arrow reads them."""
    source = pa.BufferReader(data := file.read_bytes())
    reader = pa.ipc.open_stream(source)
    topic, start = reader.schema.metadata[b"topic"].decode(), source.tell()
    for batch, metadata in reader.iter_batches_with_custom_metadata():
        header = json.loads(metadata.get(b"header") or batch["header"][0].as_py())
        columns = [column.to_numpy(zero_copy_only=False).tobytes() for column in batch.columns[1:]]
        content = header, columns if b"header" in metadata else None
        yield data[start : source.tell()], topic, int(metadata[b"order"]), content
        start = source.tell()


def content_of(message):
    table = message.table
    return message.header, None if table is None else [table[name].tobytes() for name in table.dtype.names]


class Truth:
    """An undamaged run. `stored` has each place where a message lies: file, bytes, topic, order, content."""

    def __init__(self, run):
        self.run, self.recording = run, open_recording(run)
        self.files = {file.name: file.read_bytes() for file in sorted(run.iterdir())}
        self.stored = [(file.name, *batch) for file in run.glob("*.arrows") for batch in batches_in(file)]
        for name in {"copies.jsonl", "reserve.jsonl"} & self.files.keys():
            for text in self.files[name].rstrip(b"\0").splitlines(keepends=True):
                if (line := json.loads(text)).get("order", -1) >= 0:
                    self.stored.append((name, text, line["topic"], line["order"], (line["header"], None)))
        self.spikes = self.recording.table("spikes")

    def damage(self, rng, kinds=KINDS):
        """Of one to three files. Those that others depend on are drawn more often."""
        weights = np.array([4 if name[:6] in ("spikes", "epoch.", "copies") else 1 for name in self.files])
        names = rng.choice(list(self.files), rng.integers(1, 4), replace=False, p=weights / weights.sum())
        changes = {str(name): damaged(self.files[name], rng.choice(kinds), rng) for name in names}
        return {name: data for name, data in changes.items() if data != self.files[name]}

    def check(self, folder, changes):
        """Exactly the untouched messages open, and the damage is stated. Returns counts."""
        recording, files = open_recording(copy_with(self.run, folder, changes)), self.files | changes
        untouched = {
            order: (topic, content)
            for name, data, topic, order, content in self.stored
            if name not in changes or data in (files[name] or b"")
        }
        found = [(own.topic, content_of(own)) for own in recording.messages(recording.topics)]
        assert [own for own in found if not _is_a_repair(*own)] == [
            untouched[order] for order in sorted(untouched)
        ]
        lost = Counter(
            {order: topic for _, _, topic, order, _ in self.stored if order not in untouched}.values()
        )
        self._check_notes(recording, changes, lost)
        self.check_silence(recording, is_blanking_known="gap" not in lost)
        if {"config.toml", "copies.jsonl"} - changes.keys():
            assert recording.config_toml == self.recording.config_toml
        self._check_voltage(folder, files.get("voltage.bin") or b"", untouched.values())
        return recording, Counter(opened=len(untouched), lost=lost.total())

    def _check_notes(self, recording, changes, lost):
        notes, is_closed = "; ".join(recording.notes), self.recording.complete
        assert recording.complete == (is_closed and not changes)
        if is_closed and "closed.json" not in changes:
            assert all(name in notes for name in changes), notes
            assert all(f"topic {topic} has lost {n} message" in notes for topic, n in lost.items()), notes
        elif {"decision", "delivery", "trigger"} & lost.keys() and "copies.jsonl" not in changes:
            assert "reserve.jsonl is missing or damaged" in notes

    def check_silence(self, recording, is_blanking_known=True):
        """Time that counts as observed was observed, and has all its spikes."""
        spikes, true_epochs = recording.table("spikes"), {own.epoch: own for own in epochs_of(self.recording)}
        assert set(spikes["epoch"]) <= {own["epoch"] for own in recording.epochs}
        for epoch in epochs_of(recording):
            for start_s, end_s in (span for span in spans_of(recording, epoch) if span[1] > span[0]):
                found, true = (
                    own[(own["epoch"] == epoch.epoch) & (own["time_s"] >= start_s) & (own["time_s"] < end_s)]
                    for own in (spikes, self.spikes)
                )
                assert found.tobytes() == true.tobytes()
                spans_s = spans_of(self.recording, true_epochs[epoch.epoch])
                assert not is_blanking_known or any(a <= start_s and end_s <= b for a, b in spans_s)

    def _check_voltage(self, folder, data, untouched):
        places = sorted(content[0]["offset_bytes"] for topic, content in untouched if topic == "voltage")
        chunks = [(at, self.files["voltage.bin"][at : at + _CHUNK_BYTES]) for at in places]
        if expected := [chunk for at, chunk in chunks if data[at : at + _CHUNK_BYTES] == chunk]:
            items = open_file(folder, FileOptions(stream="voltage")).items(0.25)
            assert [item.samples.tobytes() for item in items if isinstance(item, Voltage)] == expected

    def power_failure(self, rng):
        """The run is not closed, and some files are missing, cut, or zeros from a sector's edge on."""
        changes = self.damage(rng, ("cut", "missing"))
        for name, data in changes.items():
            if data and rng.random() < 0.7:
                changes[name] = data[: len(data) // 512 * 512].ljust(len(self.files[name]), b"\0")
        return changes | {"closed.json": None}

    def check_format_1(self, folder, changes):
        """With no checksums, nothing is invented. The message before a file's damage may be lost with it."""
        recording, files = open_recording(copy_with(self.run, folder, changes)), self.files | changes
        counts = Counter()
        for name in sorted(name for name in self.files if name.endswith(".arrows")):
            stored = [own for own in self.stored if own[0] == name]
            topic, n_untouched = stored[0][2], sum(own[1] in (files[name] or b"") for own in stored)
            found = [
                own for own in map(content_of, recording.messages(topic)) if not _is_a_repair(topic, own)
            ]
            assert found == [own[4] for own in stored[: len(found)]], name
            assert len(found) >= n_untouched - 1, name
            counts.update(opened=len(found), lost=len(stored) - len(found))
        assert recording.complete == (not changes)
        self.check_silence(recording, is_blanking_known="gap.arrows" not in changes)
        return recording, counts


def _is_a_repair(topic, content):
    return topic in ("gap", "epoch") and "seq" not in content[0]


def check_uses(recording, folder, formats=("csv", "pyspike", "nwb"), with_report=True):
    """Each use of a run gives all the spikes and decisions that opened."""
    n_spikes, n_decisions = (len(recording.table(topic)) for topic in ("spikes", "decision"))
    if not recording.epochs:
        assert (n_spikes, n_decisions) == (0, 0)
        return
    history = history_of(recording.messages(), spill=(spill := Spill()))
    assert history.table("spikes").n_rows == n_spikes
    assert sum(own.total() for own in history.marks.fates.values()) == n_decisions
    spill.close()
    for name in formats:
        export(recording, folder / name, name)
    for topic, n_rows in (("spikes", n_spikes), ("decision", n_decisions)):
        if n_rows:
            assert len((folder / "csv" / f"{topic}.csv").read_text("utf-8").splitlines()) == n_rows + 1
    if not n_spikes + n_decisions:
        return
    result = analyze(recording.path, n_surrogates=0)
    assert (result["n_spikes"], len(result["decisions"])) == (n_spikes, n_decisions)
    assert set(recording.notes) <= set(result["notes"])
    if with_report:
        write_report(recording, folder / "report", 0.2, lambda _: None)
        assert len((folder / "report" / "trials.csv").read_text("utf-8").splitlines()) == n_decisions + 1
        assert all(note in (folder / "report" / "methods.txt").read_text("utf-8") for note in recording.notes)
