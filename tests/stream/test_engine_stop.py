"""What an engine does with its input once it is told to stop."""

import time
from unittest.mock import Mock

import numpy as np
import pytest

from synchroscope.stream import Engine, load_config
from synchroscope.stream._engine import engine as _engine
from synchroscope.stream._engine import run as _run
from synchroscope.stream.client import Sender
from tests.live import Heard, tables
from tests.stream.piped import (
    VOLLEY,
    blocks,
    firing,
)
from tests.stream.wired import send
from tests.support import free_address


@pytest.fixture
def stopped(monkeypatch):
    """Runs an engine that is told to stop as it is about to take its first message."""

    def run(config, rig):
        heard, engine, take = Heard(), Engine(load_config(config)), _run.Run._take_data
        monkeypatch.setattr(_engine.Outputs, "send", lambda _, message: heard.append(message))
        monkeypatch.setattr(_run.Run, "_take_data", lambda *arguments: engine.stop() or take(*arguments))
        engine.run(on_ready=rig)
        return heard

    return run


def test_a_stop_takes_in_what_is_queued_and_fires_nothing(stopped, monkeypatch):
    monkeypatch.setattr(_run, "_DRAIN_S", 100)
    monkeypatch.setattr(_run, "_DRAINED_AFTER_S", 0.3)
    config, spikes = tables(trigger=[{**VOLLEY, "max_lag_s": np.inf}]), firing(8, 0, 0, [1.5, 2.5, 3.5])
    items = [*blocks(spikes, 8, 2, 2.0), *blocks(spikes, 8, 4, 0.01, after_s=2)]
    with Sender(config["source"]["address"]) as rig:
        heard = stopped(config, lambda: rig.wait_for_engine(30) and send(rig, items))
    assert heard.headers("end")[0]["end_s"] == 4
    assert [made["outcome"] for made in heard.headers("decision")] == 3 * ["stale"]
    assert not heard.headers("trigger")
    assert [status.get("ended") for status in heard.headers("status")][-2:] == [None, "stopped"]
    assert not [notice for notice in heard.headers("notice") if "queued" in notice["text"]]


@pytest.mark.parametrize("is_backlog", [False, True])
def test_a_rig_that_goes_on_cannot_keep_the_engine_from_stopping(stopped, monkeypatch, is_backlog):
    pending = iter(blocks(firing(2, 0, 0), 2, 20, 0.01))

    class Rig:
        description, close = "endless", Mock()

        def read(self, timeout_s):
            time.sleep(0.005 if is_backlog or timeout_s else 0)
            return [next(pending)] if is_backlog or timeout_s else []

    monkeypatch.setattr(_run, "_DRAIN_S", 0.1 if is_backlog else 100)
    monkeypatch.setattr(_engine, "open_source", lambda *_: Rig())
    heard = stopped(tables(), None)
    end_s = heard.headers("end")[0]["end_s"]
    warning = f"stopped with input still queued; what came after {end_s:.3f} s is left out"
    assert [notice["text"] for notice in heard.headers("notice")] == is_backlog * [warning]
    assert end_s < 0.3


def test_a_stop_reports_the_spikes_that_wait_in_a_merge(stopped):
    addresses = free_address(), free_address()
    config = tables(source={"kind": "merge", "engines": [{"address": address} for address in addresses]})
    with Sender(addresses[0]) as first, Sender(addresses[1]) as second:

        def rigs():
            for rig, until_s in ((first, 2.0), (second, 1.0)):
                assert rig.wait_for_engine(30)
                rig.send_spikes([until_s - 0.5], [0], 1, until_s)

        heard = stopped(config, rigs)
    assert "from 1.000 s to 2.000 s, which leaves out 1 of" in heard.headers("notice")[-1]["text"]
