"""Chance, rule values, health and previews of a plate's well are those of that well alone."""

import re
from itertools import pairwise

import numpy as np
import pytest

from synchroscope.stream import load_config
from synchroscope.stream._observers import previews
from synchroscope.stream._rules.baseline import DecisionCounter, observed_epochs
from synchroscope.stream._rules.level import READING
from synchroscope.stream._wire.format import make_table
from synchroscope.stream._wire.messages import (
    ClosedHeader,
    ControlHeader,
    DecisionHeader,
    EpochHeader,
    GapHeader,
    SelectionHeader,
    SpikesHeader,
    WellFacts,
)
from synchroscope.stream._wire.news import ReadingsHeader
from synchroscope.stream._wire.well_view import WellView
from tests.live import Heard
from tests.stream.piped import firing, warnings
from tests.stream.pipeline.test_well_profiles import observed

WELLS = {"A1": [0, 2, 4, 6], "A2": [1, 3, 5, 7], "A3": [8], "B1": [9, 10], "B2": [11, 12, 13], "B3": []}
RULES = [
    {"name": "volley", "above": 0.6, "levels": {"A2": 0.3}, "max_chance_per_minute": 1},
    {"name": "burst", "kind": "rate", "above": 3, "wells": ["A2", "A3", "B2"]},
    {"name": "swell", "kind": "rate", "above_sd": 2, "wells": ["A1", "A2"]},
]


def config_of(wells, **tables):
    plate = {"wells": {name: [i] for i, name in enumerate(wells)}}
    return load_config({"plate": plate, "measures": {"causal": False}} | tables)


def sent(wells, spikes, end_s, events=(), step_s=0.5, labels=None):
    """`events` are (time, header or message), and come once the spikes have reached that time."""
    n = max(max(own, default=0) for own in wells.values()) + 1 if wells else len(labels)
    facts = {name: WellFacts(own, 0, 0.0) for name, own in wells.items()}
    channels, labels = [[i] for i in range(n)], labels or list(map(str, range(n)))
    epoch = EpochHeader(
        cause="start", start_s=0.0, n_trains=n, train_channels=channels, train_labels=labels, wells=facts
    )
    (times_s, trains), messages, is_in = spikes, [epoch.message()], np.ones(n, bool)
    for from_s, until_s in pairwise(
        np.unique([*np.arange(0, end_s, step_s), *(at for at, _ in events), end_s]).tolist()
    ):
        own = np.arange(*times_s.searchsorted([from_s, until_s]))
        own = own[is_in[trains[own]]]
        columns = {"time_s": times_s[own], "train": trains[own], "channel": 0, "amplitude": np.nan}
        messages.append(
            SpikesHeader(n, 0.0, from_s, until_s).message(make_table("spikes", columns, len(own)))
        )
        for event in (event for at_s, event in events if at_s == until_s):
            if isinstance(event, SelectionHeader):
                is_in[wells[event.well]] = np.isin(wells[event.well], event.trains)
            messages.append(event.message() if hasattr(event, "message") else event)
    return [*messages, ClosedHeader(end_s).message()]


def seen_from(well, config, messages):
    view = WellView(well, [rule.name for rule in config.in_well(well).trigger])
    return Heard(own for message in messages for own in view.take(message))


def alone(well, config, messages):
    return Heard(observed(config.in_well(well), seen_from(well, config, messages)))


def only(spikes, kept):
    return tuple(own[kept(*spikes)] for own in spikes)


def merged(*parts):
    times_s, trains = map(np.concatenate, zip(*parts, strict=True))
    return times_s[order := np.lexsort((trains, times_s))], trains[order]


def selection(well, trains, number, at_s):
    return at_s, SelectionHeader(well, trains, number, at_s, at_s)


@pytest.fixture(scope="module")
def eventful():
    """B1 is silent. A2 and B2 restart together off the plate's seconds, and A2 once more."""
    measures = {"causal": False, "max_silence_s": np.inf}
    config = config_of(WELLS, trigger=RULES, chance={"timescale_s": 1.5, "window_s": 2}, measures=measures)
    spikes = only(firing(14, 22, 20, [3, 12]), lambda _, trains: ~np.isin(trains, WELLS["B1"]))
    events = [
        (2, GapHeader(2.5, 4.2, "blanked", "", well="A1")),
        (3.5, DecisionHeader("volley", 3.0, 3.002, 0.6, None, "disarmed", 0.0, well="A2")),
        selection("A2", [1, 5, 7], 1, 6.27),
        (6.27, GapHeader(6.27, 9.5, "blanked", "it goes on", well="A2")),
        selection("B2", [11, 13], 1, 6.27),
        (8, ControlHeader("level", "volley", 0.3, well="A1")),
        (10, GapHeader(10.2, 10.6, "blanked", "")),
        (12.5, DecisionHeader("volley", 12.0, 12.002, 0.3, None, "disarmed", 0.0, well="A1")),
        selection("A2", [1], 2, 20.9),
    ]
    messages = sent(WELLS, spikes, 22, events)
    return config, messages, Heard(observed(config, messages))


@pytest.mark.parametrize("well", ["A1", "A2", "A3", "B1", "B2"])
def test_a_well_has_the_chance_level_and_the_values_that_it_has_alone(eventful, well):
    config, messages, plate = eventful
    ours, theirs = seen_from(well, config, plate), alone(well, config, messages)
    for topic in ("chance", "volley"):
        assert ours.headers(topic) == theirs.headers(topic)
    assert any(own["spike_sync"] for own in ours.headers("chance")) == (well in ("A1", "A2", "B2"))
    assert len(ours.headers("volley")) == (well in ("A1", "A2"))
    for rule in RULES:
        found = [
            [
                (own.header["epoch"], own.header["level"], row.tobytes())
                for own in heard
                if own.topic == "rule_value" and own.header["name"] == rule["name"]
                for row in own.table
            ]
            for heard in (ours, theirs)
        ]
        assert found[0] == found[1]
        assert bool(found[0]) == (well in rule.get("wells", ["A1", "A2", "B2"]))
    if well != "A2":
        rates = theirs.headers("rates")[-1]["per_minute"]
        assert plate.headers("rates")[-1]["by_well"][well] == rates


def test_a_silent_well_holds_up_no_other_and_has_too_few_spikes(eventful):
    config, _, plate = eventful
    before_the_end = plate[: max(i for i, own in enumerate(plate) if own.topic == "spikes")]
    busy = seen_from("A1", config, before_the_end).headers("chance")[-1]
    assert busy["end_s"] >= 19
    assert not busy["too_few_spikes"]
    assert seen_from("B1", config, plate).headers("chance")[-1]["too_few_spikes"]


def test_the_plates_rate_by_chance_is_its_highest_wells(eventful):
    rates = eventful[2].headers("rates")[-1]
    known = [own["volley"] for own in rates["by_well"].values() if own.get("volley") is not None]
    assert rates["per_minute"]["volley"] == max(known) > min(known)


def test_wells_over_their_budget_are_listed_in_a_few_notes():
    wells = {f"A{i + 1}": [2 * i, 2 * i + 1] for i in range(10)}
    rule = {"name": "volley", "above": 1.0, "max_chance_per_minute": 5, "wells": list(wells)[1:]}
    config = config_of(wells, trigger=[rule], chance={"timescale_s": 1.0})
    notes = warnings(Heard(observed(config, sent(wells, firing(20, 10, 12), 10))), "by chance")
    assert len(notes) <= 2
    named = [name for note in notes for name in note.split(" in well")[1].split(", over")[0].split()[0:]]
    assert sorted(name.strip(",") for name in named if name != "s") == sorted(rule["wells"])


def test_readings_are_published_with_their_wells_own_level():
    rule = {"name": "mean", "window_s": 1, "margin": 0.1, "levels": {"A2": 0.2}}
    readings = np.array([(0.5, 0.4, 0.0, 0.7, 1, 0.25)], READING)
    events = [(0.5, ReadingsHeader("mean", well).message(readings)) for well in ("A2", "A1")]
    config = config_of(WELLS, trigger=[rule], chance={"enabled": False})
    table = Heard(observed(config, sent(WELLS, firing(14, 1, 1), 1, events))).table("rule_value")
    assert table.tolist() == [(1, 0.4, 0.7, 0.45), (0, 0.4, 0.7, 0.35)]


@pytest.mark.parametrize("most_messages", [5000, 12])
def test_a_preview_tries_a_level_on_the_wells_own_latest_trains(eventful, monkeypatch, most_messages):
    monkeypatch.setattr(previews, "_MOST_MESSAGES", most_messages)
    config, messages, _ = eventful
    history = previews.History(config)
    for message in messages:
        history.before(lambda _: ())(message)
    rule = config.trigger[1].in_well("B2")
    text = history.preview(rule, 9, 3, "B2")()
    n_fired, tried_s = map(
        int, re.search(r"in well B2 would have fired (\d+) times in the last (\d+) s", text).groups()
    )
    assert (tried_s == 16) == (most_messages == 5000)
    from_s = Heard(history.messages()).headers("spikes")[0]["from_s"]
    *_, own = observed_epochs(seen_from("B2", config, messages), config.measures)
    counter = DecisionCounter(rule, config.measures, config.chance, own.between(from_s, 22))
    assert n_fired == counter.count(3) > 2
    assert history.preview(config.trigger[0].in_well("B1"), 0.6, 0.5, "B1")() is None


# Health

UNITS = {"A1": [0, 1, 2], "A2": [3, 4, 5], "A3": [6, 7, 8], "A4": [9, 10, 11]}


def reviewed(wells, spikes, end_s, events=(), **keys):
    tables = {"chance": {"enabled": False}, "measures": {"causal": False}}
    config = config_of(wells, **tables) if wells else load_config(tables)
    messages = sent(wells, spikes, end_s, events, 10, **keys)
    return config, messages, Heard(observed(config, messages))


def test_silenced_wells_get_one_note_and_a_unit_that_fades_in_a_busy_well_gets_its_own():
    spikes = only(firing(12, 160, 8), lambda times_s, trains: (times_s < 70 + 3 * trains) | (trains > 6))
    config, messages, plate = reviewed(UNITS, spikes, 160)
    notes = {own["kind"]: own for own in plate.headers("notice")}
    assert len(plate.headers("notice")) == len(notes) == 2
    assert notes["quiet_well"]["text"].startswith("wells A1, A2 have gone quiet, from 2")
    assert notes["faded"]["text"].startswith("fading in well A3: unit 6 (")
    assert notes["faded"]["well"] == "A3"
    for well in ("A3", "A4"):
        ours, theirs = seen_from(well, config, plate), alone(well, config, messages)
        assert ours.table("health").tobytes() == theirs.table("health").tobytes()


def test_trains_that_are_blanked_or_excluded_do_not_look_quiet():
    spikes = only(
        firing(12, 100, 8), lambda times_s, trains: (times_s < 40) | (trains > 2) | (times_s % 5 > 4)
    )
    blanks = [(at_s, GapHeader(at_s, at_s + 4, "blanked", "", well="A1")) for at_s in range(40, 100, 5)]
    events = [*blanks, selection("A2", [3], 1, 41.5), selection("A2", [3, 4], 2, 81.5)]
    _, _, plate = reviewed(UNITS, spikes, 100, events)
    assert not plate.headers("notice")
    rates_hz = plate.table("health")["rate_hz"][-12:]
    assert np.isnan(rates_hz[5])
    assert np.delete(rates_hz, 5) == pytest.approx(8, abs=3)


@pytest.mark.parametrize(
    ("labels", "advice"), [(None, "channel 1, 4"), ([f"B2_{i}" for i in range(12)], "unit:B2_1, unit:B2_4")]
)
def test_runaway_trains_are_named_once_against_their_own_well(labels, advice):
    """All of A4 is as fast, and the trains of A3 burst in turn."""
    fast = only(
        firing(12, 20, 130, seed=1),
        lambda times_s, trains: np.isin(trains, [1, 4, 9, 10, 11]) | (trains == 6 + times_s // 4 % 3),
    )
    _, _, plate = reviewed(UNITS, merged(firing(9, 20, 2), fast), 20, labels=labels)
    (text,) = warnings(plate, "if that is noise")
    assert " in wells A1, A2 keeps firing" in text
    assert text.endswith(f"exclude {advice}")


def test_a_long_network_burst_among_dead_electrodes_is_no_noise():
    _, _, heard = reviewed({}, firing(3, 12, 130), 12, labels=list("abcdefgh"))
    assert not heard.headers("notice")
