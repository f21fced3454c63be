"""The observers give each well of a plate the profiles that they give that well alone."""

import math
import threading

import numpy as np
import pytest

from synchroscope.measures._catalog import MEASURES
from synchroscope.stream import load_config
from synchroscope.stream._observers import thread
from synchroscope.stream._observers.levels import Levels
from synchroscope.stream._observers.observers import Observers
from synchroscope.stream._observers.well_profiles import WellMeasures
from synchroscope.stream._wire.format import make_table
from synchroscope.stream._wire.messages import (
    CLOSING,
    ClosedHeader,
    ControlHeader,
    EpochHeader,
    SelectionHeader,
    SpikesHeader,
    WellFacts,
)
from synchroscope.stream._wire.well_view import WellView
from tests.support import wait_for

WELLS = {"A1": [0, 2, 4], "A2": [1, 3, 5, 6], "A3": [7], "B1": [8, 9], "B2": []}
CONFIG = load_config(
    {
        "plate": {"wells": {name: [i] for i, name in enumerate(WELLS)}},
        "measures": {"order": True, "max_silence_s": 0.4},
        "chance": {"enabled": False},
    }
)


def plate_messages():
    """Four seconds, in which B1 is silent, and A2 loses a train after two."""
    random, n = np.random.default_rng(0), 10
    times_s, trains = np.sort(random.uniform(0, 4, 500)), random.integers(0, 8, 500)
    epoch = EpochHeader(
        cause="start",
        start_s=0.0,
        n_trains=n,
        train_channels=[[i] for i in range(n)],
        train_labels=list(map(str, range(n))),
        wells={name: WellFacts(own, 0, 0.0) for name, own in WELLS.items()},
    )
    messages = [epoch.message()]
    for step in range(80):
        from_s, until_s = step / 20, (step + 1) / 20
        own = (times_s >= from_s) & (times_s < until_s) & ((trains != 3) | (times_s < 2))
        columns = {"time_s": times_s[own], "train": trains[own], "channel": trains[own], "amplitude": 0}
        header = SpikesHeader(from_s=from_s, until_s=until_s, n_trains=n, start_s=0.0)
        messages.append(header.message(make_table("spikes", columns, own.sum())))
        if until_s == 2:
            messages.append(SelectionHeader("A2", [1, 5, 6], 1, 2.0, 2.0).message())
    return [*messages, ClosedHeader(4.0).message()]


def observed(config, messages):
    """As they are published: each message that is not held, and then what the observers make of it."""
    observers = Observers(config, is_live=False)
    return [own for one in messages for own in [*[one] * (one.topic not in CLOSING), *observers.take(one)]]


def seen_from(well, messages):
    view = WellView(well)
    return [own for message in messages for own in view.take(message)]


def profiles(messages):
    """The rows of each measure, for each epoch up to its `closed`."""
    epochs = [dict.fromkeys(MEASURES, b"")]
    for message in messages:
        if message.topic in MEASURES:
            epochs[-1][message.topic] += message.table.tobytes()
        elif message.topic == "closed":
            epochs.append(dict.fromkeys(MEASURES, b""))
    return epochs


@pytest.fixture(scope="module")
def plate():
    return observed(CONFIG, plate_messages())


@pytest.mark.parametrize("well", ["A1", "A2", "A3", "B1"])
def test_a_well_has_the_rows_and_the_values_that_it_has_alone(plate, well):
    alone = observed(CONFIG.in_well(well), seen_from(well, plate_messages()))
    assert profiles(seen_from(well, plate)) == profiles(alone)
    assert len(profiles(alone)) == (3 if well == "A2" else 2)
    assert all(profiles(alone)[-2].values()) == (well in ("A1", "A2"))
    ours, theirs = ([own.header for own in run if own.topic == "values"][-1] for run in (plate, alone))
    assert ours["by_well"][well] == pytest.approx(theirs["values"], abs=0, rel=0, nan_ok=True)
    assert ours["values"].keys() == theirs["values"].keys()
    assert all(map(math.isnan, ours["values"].values()))


@pytest.mark.parametrize("well", [None, "A1", "A2"])
def test_no_row_comes_from_before_a_frontier_that_was_sent(plate, well):
    frontiers_s = {}
    for message in seen_from(well, plate) if well else plate:
        if message.topic in MEASURES and "frontier_s" in message.header:
            first = "start_s" if MEASURES[message.topic].weighting == "time" else "time_s"
            sent_s = frontiers_s.get(message.topic, 0.0)
            assert (message.table[first] >= sent_s).all()
            assert message.header["frontier_s"] >= sent_s
            frontiers_s[message.topic] = message.header["frontier_s"]
    assert list(frontiers_s.values()) == [4.0] * 4


def test_observers_that_are_given_up_return_the_selection_and_new_ones_have_its_trains(monkeypatch):
    may_go, update = threading.Event(), WellMeasures.update
    monkeypatch.setattr(WellMeasures, "update", lambda *given: may_go.wait(120) and update(*given))
    monkeypatch.setattr(thread, "PATIENCE_S", math.inf)
    monkeypatch.setattr(thread, "HOLD_S", 0.0)
    observers, messages, heard = thread.ObserverThread(CONFIG), plate_messages(), []
    try:
        for message in messages[:52]:  # Up to 2.5 s.
            observers.take(message)
        wait_for(lambda: heard.extend(observers.collect()) or any(own.topic == "gap" for own in heard))
    finally:
        may_go.set()
    framing = [(own.topic, own.header["start_s"], own.header.get("end_s")) for own in heard[1:]]
    assert framing == [("gap", 0.0, 2.0), ("selection", 2.0, None), ("gap", 2.0, 2.5)]

    for message in messages[52:]:
        observers.take(message)
    wait_for(lambda: heard.extend(observers.collect()) or not observers.is_busy)
    observers.close()
    rows = np.concatenate([own.table for own in heard if own.topic == "causal_spike_distance"])
    assert rows["time_s"].min() == 2.51
    assert rows["n_active"][rows["well"] == 1].max() == 3
    rows = np.concatenate([own.table for own in heard if own.topic == "spike_sync"])
    assert set(rows["value"][rows["well"] == 1]) == {0.0, 0.5, 1.0}  # Of two other trains, not three.
    assert [own.topic for own in heard if own.topic in CLOSING] == ["selection", "closed"]


def test_a_level_is_for_one_well_or_else_for_all():
    rule = {"name": "volley", "above": 0.7, "levels": {"A1": 0.6}}
    levels = Levels.of(load_config({"plate": {"wells": {"A1": [0], "A2": [1]}}, "trigger": [rule]}).trigger)
    assert levels == Levels({"volley": 0.7}, {"volley": {"A1": 0.6}})
    levels = levels.after(ControlHeader("level", "volley", 0.8, well="A2")).after(
        ControlHeader("arm", "volley")
    )
    assert levels == Levels({"volley": 0.7}, {"volley": {"A1": 0.6, "A2": 0.8}})
    assert levels.after(ControlHeader("level", "volley", 0.9)) == Levels({"volley": 0.9}, {"volley": {}})
