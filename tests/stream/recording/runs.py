"""The messages of a small run."""

import numpy as np

from synchroscope.stream._wire.format import TABLES, Message
from synchroscope.stream._wire.messages import GapHeader
from synchroscope.stream.recording._recorder import Recorder

CONFIG = '[source]\nkind = "zmq"  # café\n'
LABELS = ["=1+1", "b", "silent"]
SUBSET = "subset/=..\\CON:/isi_distance"


def table(topic, epoch, rows, **header):
    return Message(topic, {"epoch": epoch, **header}, np.array(rows, TABLES[topic.rpartition("/")[2]]))


def opening(epoch, start_s=0.0):
    header = {"epoch": epoch, "start_s": start_s, "cause": "start", "n_trains": 3, "train_labels": LABELS}
    return Message("epoch", header)


def spikes(epoch, step):
    """The block that ends at (step + 1) / 100 s."""
    return table(
        "spikes",
        epoch,
        [((step + 1 / 3) / 100, step % 2, 4, -50.0)],
        n_trains=3,
        start_s=0.0,
        from_s=step / 100,
        until_s=(step + 1) / 100,
    )


def story(n_steps=12):
    """Two epochs that both start at 0."""
    for epoch in range(2):
        yield opening(epoch)
        for step in range(n_steps):
            time_s = (step + 1) / 100
            yield spikes(epoch, step)
            for topic in ("isi_distance", SUBSET):
                yield table(topic, epoch, [(step / 100, time_s, 0.25, 0.25, 2)], frontier_s=time_s)
            if step == 3:
                yield table("events", epoch, [(time_s, 2, 1)])
                yield Message("trigger", {"epoch": epoch, "name": "@rule", "time_s": time_s, "value": -1.5})
            if step == 6:
                yield Message("control", {"epoch": epoch, "command": "arm", "name": None, "time_s": time_s})
            if step == 8:
                yield GapHeader(time_s, 0.1, "artifact", "", epoch=epoch).message()
        yield Message("closed", {"epoch": epoch, "end_s": n_steps / 100})


def experiment():
    """One epoch of 0.12 s with a schedule, a blanked stimulus, a note, and topics of every shape."""

    def header(topic, **keys):
        return Message(topic, {"epoch": 0, **keys})

    yield Message("epoch", opening(0).header | {"sample_rate_hz": 30_000.0})
    yield header("block", name="base", mode="observe", index=0, time_s=0.0, duration_s=0.02)
    yield header("block", name="on", mode="stimulate", index=1, time_s=0.02, duration_s=0.08)
    made = {"name": "a", "time_s": 0.035, "decided_s": 0.04, "value": 0.9}
    yield header("trigger", **made, seq=0)
    yield header("decision", **made, outcome="fired", level=0.7, block="on", trigger_seq=0)
    yield header("delivery", name="a", trigger_seq=0, time_s=0.035, output="ttl", result="late")
    made = {"name": "a", "time_s": 0.085, "decided_s": 0.09, "value": 0.8}
    yield header("decision", **made, outcome="sham", level=0.7, block="on", trigger_seq=None)
    for start_s, end_s in ((0.045, 0.05), (0.04, 0.06), (0.11, 0.2)):
        yield header("gap", start_s=start_s, end_s=end_s, cause="blanked", detail="", subset=None)
    yield header("control", command="note", text="=drug in", time_s=0.07)
    yield header("block", name=None, mode=None, index=2, time_s=0.1, duration_s=None)
    for step in range(12):
        span = {"start_s": step / 100, "end_s": (step + 1) / 100}
        if step not in (4, 5, 11):
            yield spikes(0, step)
        yield header("chance", **span, subset=None, spike_sync={"value": 0.5, "mean": 0.1} if step else None)
        for name in "ab":
            rows = np.array([(step / 100, step)], [("time_s", "<f8"), ("value", "<f8")])
            yield Message("rule_value", {"epoch": 0, "name": name, "level": 0.7, "seq": step}, rows)
        bins = np.zeros(3, [("count", "<i4"), *[("power_uv2", "<f4")] * (step < 6)])
        bins["count"] = [step, 1, 2]
        yield Message("features", {"epoch": 0, **span, "marks": ["blanked"] * (step == 4)}, bins)
    yield Message("unheard_of", {"epoch": 0}, np.array([(0.1, True)], [("time_s", "<f8"), ("is_odd", "?")]))
    yield header("closed", end_s=0.12)


def record(folder, messages, config=CONFIG):
    recorder = Recorder(folder, config)
    for message in messages:
        recorder.send(message)
    recorder.close()
    return recorder.path
