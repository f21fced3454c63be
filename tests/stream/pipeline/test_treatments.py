"""Each event draws a treatment, in balanced order."""

import tomllib

import numpy as np
import pytest

from synchroscope.stream import Pipeline, UserError, load_config
from tests.stream.piped import VOLLEY, blocks, firing, outcomes, piped

TREATMENTS = [{"name": "now"}, {"name": "late", "delay_s": [0.2, 0.6]}, {"name": "sham", "sham": True}]
LATE = [{"name": "late", "delay_s": 0.5}]
SPIKES = firing(8, 31, 1, volleys_s=np.arange(1.0, 31))


def tables(treatments=TREATMENTS, **keys):
    rule = VOLLEY | {"treatments": treatments, "seed": 1, **keys}
    return {"trigger": [rule], "measures": {"causal": False}, "chance": {"enabled": False}}


def trials(heard):
    keys = ("treatment", "outcome", "time_s", "decided_s", "waited_s")
    return [tuple(own[key] for key in keys) for own in heard.headers("decision")]


def test_each_round_has_each_treatment_once_however_the_data_is_cut():
    heard = piped(tables(blank_s=0.01), blocks(SPIKES, 8, 31, 0.07))
    found = trials(heard)
    rounds = np.reshape([name for name, *_ in found], (10, 3)).tolist()
    assert all(sorted(own) == ["late", "now", "sham"] for own in rounds)
    assert len(set(map(tuple, rounds))) > 2
    for name, outcome, time_s, decided_s, waited_s in found:
        assert outcome == ("sham" if name == "sham" else "fired")
        assert 0.2 <= waited_s <= 0.6 if name == "late" else waited_s == 0
        assert 0 <= decided_s - waited_s - time_s < 0.01
    assert len({waited_s for *_, waited_s in found}) == 11
    assert [own["treatment"] for own in heard.headers("trigger")] == [n for n, *_ in found if n != "sham"]
    blanked_s = [own["start_s"] for own in heard.headers("gap")]
    assert blanked_s == pytest.approx([decided_s + 0.0005 for *_, decided_s, _ in found])
    assert trials(piped(tables(blank_s=0.01), blocks(SPIKES, 8, 31, 31))) == found
    assert trials(piped(tables(blank_s=0.01, seed=2), blocks(SPIKES, 8, 31, 31))) != found


def test_the_lock_out_runs_from_the_event_until_after_its_stimulus():
    spikes = firing(8, 6, 0, volleys_s=[1.0, 1.3, 1.7, 1.8, 3.0])
    heard = piped(tables(LATE, lockout_s=0.25), blocks(spikes, 8, 6))
    assert [own["decided_s"] for own in heard.headers("trigger")] == pytest.approx([1.5, 2.3, 3.5], abs=0.01)


def test_a_stimulus_that_is_taken_back_while_it_waits_stays_on_record_with_its_treatment():
    items = blocks(SPIKES, 8, 3.2)
    heard = piped(tables(LATE), [*items[:12], Pipeline.disarm, Pipeline.arm, *items[12:]])
    assert [(name, outcome) for name, outcome, *_ in trials(heard)] == [
        ("late", "disarmed"),
        ("late", "fired"),
        ("late", "cancelled"),
    ]
    assert trials(heard)[-1][3:] == pytest.approx((3.2, 0.2), abs=0.01)


def test_caps_hold_and_events_that_cannot_be_treated_draw_nothing():
    heard = piped(tables(max_total=4), blocks(SPIKES, 8, 31, 5))
    assert outcomes(heard).count("fired") == 4
    assert {name for name, outcome, *_ in trials(heard) if outcome == "limit"} == {None}


def test_sham_blocks_keep_the_delays_and_leave_the_other_blocks_balanced():
    schedule = [{"name": mode, "mode": mode, "duration_s": 2} for mode in ("stimulate", "sham")]
    items = blocks((SPIKES[0] - 0.9, SPIKES[1]), 8, 24.9, 3, after_s=0.0)
    heard = piped(tables() | {"block": schedule, "schedule": {"repeat": 7}}, items)
    for mode in ("stimulate", "sham"):
        own = [own for own in heard.headers("decision") if own["block"] == mode][:12]
        assert sorted(each["treatment"] for each in own) == sorted(["now", "late", "sham"] * 4)
        assert {each["outcome"] for each in own} == {"sham"} | ({"fired"} if mode == "stimulate" else set())
        assert sum(each["waited_s"] > 0 for each in own) == 4


def test_a_seed_is_drawn_and_the_config_is_stored_whole():
    config = load_config(tables(seed=None, only_while=[{"signal": "speed", "below": 4}]))
    assert Pipeline(config, print).status()["rules"][0]["seed"] is not None
    assert load_config(tomllib.loads(config.to_toml())).trigger == config.trigger


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"sham_share": 0.5}, "list one with sham = true"),
        ({"treatments": [{"name": "a"}, {"name": "a"}]}, "rename one"),
        ({"treatments": [{"name": "a", "delay_s": [0.6, 0.2]}]}, "shorter time first"),
        ({"treatments": [{"name": "a", "delay_s": 400}]}, "0 to 60 seconds"),
        ({"treatments": [{"name": "a", "delay": 0.4}]}, "did you mean delay_s"),
        ({"treatments": [{"sham": True}]}, "missing required field name"),
    ],
)
def test_bad_treatments_are_refused_with_the_fix(keys, words):
    with pytest.raises(UserError, match=words):
        load_config(tables(**keys))
