"""The messages of a small run."""

import numpy as np

from synchroscope.stream._wire import TABLES, Message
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
        "spikes", epoch, [((step + 1 / 3) / 100, step % 2, 4, -50.0)], until_s=(step + 1) / 100, n_trains=3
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
                yield Message("gap", {"epoch": epoch, "start_s": time_s, "end_s": 0.1, "cause": "artifact"})
        yield Message("closed", {"epoch": epoch, "end_s": n_steps / 100})


def record(folder, messages):
    recorder = Recorder(folder, CONFIG)
    for message in messages:
        recorder.send(message)
    recorder.close()
    return recorder.path
