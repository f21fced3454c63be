"""Blocks, and the controls that reviewers ask for."""

import numpy as np
import pytest

from synchroscope.stream import Break, Engine, Events, Pipeline, UserError, load_config, open_recording
from synchroscope.stream._core.items import Artifact
from tests.live import tables
from tests.stream.piped import VOLLEY, blocks, firing, outcomes, piped


def block(name, mode, duration_s=2, **more):
    return {"name": name, "mode": mode, "duration_s": duration_s, **more}


BLOCKS = [block("baseline", "observe"), block("on", "stimulate"), block("off", "sham")]


def each_second(end_s):
    return blocks(firing(16, end_s, 2, np.arange(0.7, end_s)), 16, end_s, 0.5)


def test_each_block_decides_in_its_own_mode_and_nothing_fires_after_the_last():
    heard = piped({"trigger": [VOLLEY | {"blank_s": 0.01}], "block": BLOCKS}, each_second(8))
    decided = [(own["block"], own["outcome"]) for own in heard.headers("decision")]
    assert (
        decided[::2]
        == decided[1::2]
        == [("baseline", "observed"), ("on", "fired"), ("off", "sham"), (None, "observed")]
    )
    assert [(own["name"], own["time_s"]) for own in heard.headers("block")] == [
        ("baseline", 0),
        ("on", 2),
        ("off", 4),
        (None, 6),
    ]
    assert [int(gap["start_s"]) for gap in heard.headers("gap")] == [2, 3, 4, 5]


def test_a_schedule_arms_nothing():
    heard = piped({"trigger": [VOLLEY | {"armed": False}], "block": BLOCKS}, each_second(6))
    assert outcomes(heard) == ["disarmed"] * 6


def test_a_shuffle_is_balanced_in_each_round_and_follows_its_seed():
    def order(seed):
        config = {
            "block": [
                block("baseline", "observe", 1, once=True),
                block("on", "stimulate", 1),
                block("off", "sham", 1),
            ]
        }
        heard = piped(
            config | {"schedule": {"repeat": 10, "shuffle": True, "seed": seed}},
            blocks(firing(2, 21, 1), 2, 21, 21),
        )
        return [own["name"] for own in heard.headers("block")]

    first, *rounds, last = order(1)
    assert (first, last) == ("baseline", None)
    assert {(one, other) for one, other in zip(rounds[::2], rounds[1::2], strict=True)} == {
        ("on", "off"),
        ("off", "on"),
    }
    assert order(1) == order(1) != order(2)


@pytest.mark.parametrize(
    ("schedule", "start"),
    [
        ({"start": "command"}, Pipeline.start_blocks),
        (
            {"start": "ttl", "ttl_line": 3},
            Events(np.array([1.9, 2.0, 2.1]), np.array([0, 3, 3]), np.ones(3, int)),
        ),
    ],
)
def test_a_schedule_can_wait_for_a_command_or_an_edge(schedule, start):
    items = each_second(6)
    heard = piped(
        {"trigger": [VOLLEY], "block": BLOCKS[1:2], "schedule": schedule}, [*items[:4], start, *items[4:]]
    )
    assert outcomes(heard) == ["observed"] * 2 + ["fired"] * 2 + ["observed"] * 2


def test_a_schedule_goes_on_over_a_restart_and_the_status_has_the_time_left():
    statuses = []
    items = [*each_second(3), Break("restart"), *each_second(2), lambda own: statuses.append(own.status())]
    assert outcomes(piped({"trigger": [VOLLEY], "block": BLOCKS}, items))[2:] == ["fired", "fired", "sham"]
    assert (statuses[0]["block"]["name"], statuses[0]["block"]["left_s"]) == ("off", 1.0)


def test_balanced_shams_have_their_share_in_every_run_of_trials():
    rule = VOLLEY | {"sham_share": 0.25, "sham_balance": 4, "seed": 0}
    is_sham = np.reshape(outcomes(piped({"trigger": [rule]}, each_second(32))), (8, 4)) == "sham"
    assert is_sham.sum(axis=1).tolist() == [1] * 8
    assert len(set(is_sham.argmax(axis=1))) > 1


def test_a_delayed_stimulus_comes_that_much_later_unless_it_is_disarmed_meanwhile():
    at_once = piped({"trigger": [VOLLEY]}, each_second(3)).headers("trigger")
    items = each_second(3)
    heard = piped(
        {"trigger": [VOLLEY | {"stimulus_delay_s": 0.5}]}, [*items[:4], Pipeline.disarm, *items[4:]]
    )
    assert outcomes(heard) == ["fired", "disarmed", "cancelled"]  # The data ends before the last is due.
    assert heard.headers("trigger")[0]["decided_s"] == at_once[0]["decided_s"] + 0.5


@pytest.mark.parametrize(
    ("armed", "meanwhile", "modes", "outcome"),
    [
        (True, [Pipeline.arm], (), "fired"),
        (False, [Pipeline.arm], (), "disarmed"),
        (True, [Pipeline.disarm, Pipeline.arm], (), "disarmed"),
        (True, [Artifact(1.1, 1.11, "artifact")], (), "artifact"),
        (True, [Break("the rig paused")], (), "cancelled"),
        (True, [lambda pipeline: pipeline.exclude([1])], (), "cancelled"),
        (True, [], ("observe", "stimulate"), "observed"),
        (True, [], ("sham", "stimulate"), "sham"),
        (True, [], ("stimulate", "sham"), "sham"),
    ],
)
def test_a_delayed_stimulus_must_be_allowed_from_its_volley_on(armed, meanwhile, modes, outcome):
    items = blocks(firing(16, 2, 2, [0.7]), 16, 2, 0.5)
    config = {
        "trigger": [VOLLEY | {"stimulus_delay_s": 0.8, "armed": armed}],
        "block": [block(mode, mode, 1) for mode in modes],
    }
    assert outcomes(piped(config, [*items[:2], *meanwhile, *items[2:]])) == [outcome]


def test_a_delayed_stimulus_obeys_the_trip():
    config = {"trigger": [VOLLEY | {"stimulus_delay_s": 0.2}], "safety": {"trip_per_minute": 1}}
    assert outcomes(piped(config, each_second(3))) == ["fired", "tripped", "disarmed"]


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"schedule": {"repeat": 2}}, r"add \[\[block\]\]"),
        ({"block": BLOCKS, "schedule": {"start": "ttl"}}, "ttl_line"),
        ({"block": [block("a", "stim")]}, "block.mode"),
        ({"block": BLOCKS[0]}, "double brackets"),
        ({"block": [BLOCKS[0], block("b", "sham", once=True), BLOCKS[1]], "schedule": {"repeat": 2}}, "once"),
        ({"trigger": [VOLLEY | {"sham_share": 0.3, "sham_balance": 4}]}, "whole number"),
    ],
)
def test_a_schedule_that_cannot_run_is_refused(config, cause):
    with pytest.raises(UserError, match=cause):
        load_config(config)


@pytest.mark.slow
def test_an_earlier_runs_stimuli_are_replayed_whatever_the_spikes_do_and_obey_the_trip(tmp_path):
    source = {"kind": "simulator", "n_channels": 12, "story": "volleys", "speed": 0, "duration_s": 5}
    rule = VOLLEY | {"max_lag_s": np.inf}
    Engine(load_config(tables(source=source, trigger=[rule], record={"folder": str(tmp_path)}))).run(
        once=True
    )
    (run,) = tmp_path.iterdir()
    sent_s = [own.header["decided_s"] for own in open_recording(run).messages(["trigger"])]
    yoked = {"name": "yoked", "kind": "replay", "options": {"run": str(run)}, "armed": True}
    heard = piped({"trigger": [yoked], "safety": {"trip_per_minute": 3}}, blocks(firing(4, 6, 5), 4, 6))
    assert [own["decided_s"] for own in heard.headers("decision")] == sent_s
    assert outcomes(heard)[:4] == ["fired"] * 3 + ["tripped"]
    items = [Artifact(sent_s[1] - 0.1, sent_s[1] + 0.1, "artifact"), *blocks(firing(4, 6, 5), 4, 6)]
    assert outcomes(piped({"trigger": [yoked]}, items))[:3] == ["fired", "artifact", "fired"]
    slow = yoked | {"lockout_s": 1.5}
    heard = piped({"trigger": [slow]}, blocks(firing(4, 6, 5), 4, 6))
    assert outcomes(heard)[:3] == ["fired", "locked_out", "fired"]
