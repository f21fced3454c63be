"""Sending to an engine that runs behind real sockets."""

import json

from synchroscope.stream import analyze
from synchroscope.stream.client import Sender
from tests.live import Heard
from tests.stream.piped import (
    VOLLEY,
    decisions,
)

PATIENT = {**VOLLEY, "max_lag_s": 1000.0}


def frames(topic, header, payload=b"", **changes):
    return [topic, json.dumps({**header, **changes}).encode(), payload]


def rig_for(config, **options):
    sender = Sender(config["source"]["address"], **options)
    assert sender.wait_for_engine(30)
    return sender


def send(sender, items):
    for item in items:
        if hasattr(item, "samples"):
            sender.send_voltage(item.samples, item.sample_rate_hz, item.first_sample, item.uv_per_unit)
        else:
            sender.send_spikes(item.time_s, item.train, item.n_trains, item.until_s)


def replayed(folder):
    heard = Heard()
    analyze(next(folder.iterdir()), on_message=heard.append)
    return decisions(heard)
