"""The wells of a plate share nothing but the clock and the schedule."""

import sys

import numpy as np
import pytest

from synchroscope.stream import Pipeline, SpikeBlock, UserError, load_config
from synchroscope.stream._core.items import Events
from synchroscope.stream._core.train_map import named_units
from tests.live import Heard
from tests.stream.piped import VOLLEY, blocks, firing, piped, warnings
from tests.stream.plate_trial import trial

IN_ROWS = {"channels_per_well": 4, "columns": 2}
LISTED = {"wells": {"A1": ["0-3"], "A2": ["4-7"], "B1": ["8-11"]}}
BURST = {"name": "burst", "kind": "rate", "above": 30, "armed": True}


def volleys(n_trains=12, times_s=(1.05, 2.05)):
    return blocks(firing(n_trains, 3, 0.1, times_s, 0.0002), n_trains, 3)


def fired(heard):
    return [header["well"] for header in heard.headers("trigger")]


@pytest.mark.parametrize(
    ("seed", "duration_s", "rules", "outcome"),
    [
        (3, 6, ["volley", "burst", "asked"], "sham"),
        (4, 3, ["volley", "mean", "causal", "hold"], "fired"),
        (7, 12, ["surge"], "fired"),
    ],
)
def test_each_well_comes_to_the_same_as_a_run_with_that_well_alone(seed, duration_s, rules, outcome):
    assert outcome in (header["outcome"] for header in trial(seed, duration_s, rules).headers("decision"))


def test_blanking_after_one_wells_trigger_costs_another_none_of_its_own():
    times_s = np.repeat(np.arange(1, 11)[:, None] * 0.6 + [0, 0.03], 4) + np.tile(np.arange(4), 20) * 1e-4
    items = blocks((times_s, np.tile(np.arange(8), 10)), 8, 7)
    heard = piped({"plate": IN_ROWS, "trigger": [VOLLEY | {"blank_s": 0.1}]}, items)
    assert fired(heard) == ["A1", "A2"] * 10


@pytest.mark.parametrize("plate", [IN_ROWS, LISTED])
def test_what_is_armed_or_set_before_the_data_holds_for_the_wells_that_it_names(plate):
    def prepare(pipeline):
        pipeline.set_level("volley", 0.5)
        pipeline.arm()
        pipeline.disarm(well="A2")
        pipeline.set_level("volley", 0.9, "B1")

    rule = VOLLEY | {"armed": False, "levels": {"A1": 0.8}}
    heard = piped({"plate": plate, "trigger": [rule]}, [prepare, *volleys(times_s=[1.05])])
    decided = {own["well"]: (own["outcome"], own["level"]) for own in heard.headers("decision")}
    assert decided == {"A1": ("fired", 0.5), "A2": ("disarmed", 0.5), "B1": ("fired", 0.9)}


def test_a_disarm_with_no_name_disarms_every_well_even_from_within_a_callback():
    heard = Heard()

    def hear(message):
        heard.append(message)
        if message.topic == "trigger":
            pipeline.disarm()

    with Pipeline(load_config({"plate": LISTED, "trigger": [VOLLEY]}), hear) as pipeline:
        for item in volleys():
            pipeline.update(item)
    assert [own["outcome"] for own in heard.headers("decision")] == ["fired"] + ["disarmed"] * 5


def test_wells_that_trip_together_give_one_note_and_the_others_stay_armed():
    rule, statuses = VOLLEY | {"levels": {"A2": 1.0}}, []
    items = [
        SpikeBlock(own.time_s[own.train != 4], own.train[own.train != 4], 12, own.until_s)
        for own in volleys()
    ]
    config = {"plate": LISTED, "trigger": [rule], "safety": {"trip_per_minute": 1}}
    heard = piped(config, [*items, lambda own: statuses.append(own.status()), Pipeline.arm])
    assert warnings(heard, "also arms the wells that had tripped: A1, B1")
    (note,) = warnings(heard, "TRIPPED")
    assert note.startswith("wells A1, B1: ")
    states = statuses[0]["well_states"]
    assert [own["rules"]["volley"].get("armed", False) for own in states.values()] == [False, True, False]
    assert (statuses[0]["rules"][0]["fired"], statuses[0]["tripped"].endswith("in well A1, B1")) == (2, True)
    assert sum(own["n_spikes"] for own in states.values()) == len(heard.table("spikes"))
    assert all(own["too_few_spikes"] for own in states.values())


def test_a_whole_well_can_be_left_out_and_taken_back():
    items, told = volleys(), []
    items.insert(15, lambda pipeline: pipeline.include(["4-7"]))
    items.insert(5, lambda pipeline: told.extend(pipeline.exclude(["4-7"])))
    heard = piped({"plate": LISTED, "trigger": [VOLLEY]}, items)
    assert fired(heard) == ["A1", "B1", "A1", "A2", "B1"]
    assert told[0] == "well A2: 0 trains are measured, in place of 4"
    assert len(heard.headers("epoch")) == 1


def test_an_edge_before_the_data_blanks_the_wells_of_its_line():
    blanking = {"after_ttl_s": 0.2, "ttl_lines": [0], "wells": {"A2": [1]}}
    edges = Events(np.array([1.0, 2.0]), np.array([0, 1]), np.array([1, 1]))
    heard = piped({"plate": IN_ROWS, "trigger": [VOLLEY], "blanking": blanking}, [edges, *volleys()])
    assert fired(heard) == ["A1", "B1"]


def test_labels_name_the_wells_of_an_empty_plate_table():
    trains = named_units(["B10_11", "B10_12", "B2_11", "B2_12", "ground"])
    heard = piped({"plate": {}}, [SpikeBlock(np.empty(0), np.empty(0, int), 5, 1.0, trains=trains)])
    wells = heard.headers("epoch")[0]["wells"]
    assert [(name, own["trains"]) for name, own in wells.items()] == [("B2", [2, 3]), ("B10", [0, 1])]
    assert warnings(heard, "in no well") == ["these trains are in no well, and are left out: ground"]
    pooled = piped({}, [SpikeBlock(np.empty(0), np.empty(0, int), 5, 1.0, trains=trains)], lambda: 0.0)
    assert warnings(pooled, "begin with B2, B10; if those are wells, add [plate]")


def test_a_well_that_was_named_before_the_data_and_is_not_in_it_is_told_of():
    heard = piped({"plate": IN_ROWS, "trigger": [VOLLEY]}, [lambda own: own.disarm(well="Z1"), *volleys()])
    assert warnings(heard, "well Z1 was named before the data came")


def test_the_python_work_of_a_chunk_does_not_grow_with_the_wells():
    def n_calls(n_wells):
        config = {"plate": IN_ROWS | {"columns": 12}, "trigger": [VOLLEY | {"above": 1.0}, BURST]}
        items, calls = blocks(firing(4 * n_wells, 0.95, 10), 4 * n_wells, 0.95, 0.001), []
        with Pipeline(load_config(config), lambda _: None) as pipeline:
            for item in items[:850]:
                pipeline.update(item)
            sys.setprofile(lambda _, event, __: calls.append(event == "call"))
            for item in items[850:]:
                pipeline.update(item)
            sys.setprofile(None)
        return sum(calls)

    assert n_calls(96) < n_calls(12) + 84 * 20  # A call for each well and chunk would add 84 * 100.


@pytest.mark.parametrize(("rule", "n_notes"), [(VOLLEY, 0), (VOLLEY | {"window_s": 1.0}, 1)])
def test_a_rule_that_works_on_each_of_many_wells_in_turn_is_warned_of(rule, n_notes):
    config = {"plate": {"channels_per_well": 2, "columns": 8}, "trigger": [rule]}
    heard = piped(config, [SpikeBlock(np.empty(0), np.empty(0, int), 64, 0.01)], lambda: 0.0)
    assert len(warnings(heard, "each well in turn, 32 times over")) == n_notes


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"plate": {"wells": {"A1": ["0-4"], "B1": ["4-7"]}}}, "the wells A1 and B1 overlap in 4"),
        ({"plate": {"wells": {"A1": ["0-3"], "C2": ["10-13"]}}}, "lacks 12, 13 of well C2"),
        ({"plate": {"channels_per_well": 5, "columns": 2}}, "lacks 12, 13, 14 of well B1.*set its rows"),
        ({"plate": {"channels_per_well": 4}}, "columns go together"),
        ({"plate": {}}, "no train is named after its well"),
        ({"plate": LISTED, "trigger": [VOLLEY | {"wells": ["a2"]}]}, "did you mean A2"),
        ({"plate": IN_ROWS, "trigger": [VOLLEY | {"wells": ["A3"]}]}, "up to column 2"),
        ({"plate": IN_ROWS, "trigger": [VOLLEY | {"levels": {"C1": 0.5}}]}, "'C1', which is no well"),
        ({"plate": LISTED, "trigger": [VOLLEY | {"levels": {"A1": 2}}]}, "levels.A1: 2.0 is no level"),
        ({"trigger": [VOLLEY | {"wells": ["A1"]}]}, r"add a \[plate\]"),
        ({"plate": LISTED, "measures": {"subsets": {"left": [0, 4]}}}, "measures.subsets cannot go"),
    ],
)
def test_a_plate_that_cannot_be_is_refused_by_name(tables, words):
    with pytest.raises(UserError, match=words):
        piped(tables, volleys()[:1])


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (lambda own: own.arm(well="C7"), "'C7', which is no well"),
        (lambda own: own.arm("volley", "B1"), "does not serve well B1; name one of A1, A2"),
        (lambda own: own.propose("asked"), "serves 3 wells; name the well"),
    ],
)
def test_a_command_for_the_wrong_well_is_refused(command, words):
    rules = [VOLLEY | {"wells": ["A1", "A2"]}, {"name": "asked", "kind": "external"}]
    with pytest.raises(UserError, match=words):
        piped({"plate": IN_ROWS, "trigger": rules}, [volleys()[0], command])
