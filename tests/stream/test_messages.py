"""The types of the headers say all that is on the wire, and nothing else."""

import json

import pytest

from synchroscope.measures._catalog import MEASURES, STANDARD
from synchroscope.stream import Message, UserError, open_recording
from synchroscope.stream._wire.format import encode
from synchroscope.stream._wire.messages import ChanceHeader, FeaturesHeader, GapHeader, typed
from tests.support import ROOT

NEW_KEYS = {
    "trigger": {"treatment": None, "well": None},
    "decision": {"treatment": None, "waited_s": 0.0, "well": None},
    **{topic: {"well": None} for topic in ("delivery", "volley", "control", "gap", "notice")},
    "chance": {"too_few_spikes": False},
    "epoch": {"wells": {}},
    "status": {"wells": {}, "well_states": {}, "too_few_spikes": False},
    "rule": {"only_while": [], "closed_gates": [], "treatments": [], "is_target": False}
    | dict.fromkeys(("gate_fault", "stimuli_hz", "unit", "min_trains")),
}


def test_each_message_of_the_last_release_encodes_to_its_own_json():
    n_statuses = 0
    for message in open_recording(ROOT / "tests" / "released" / "4c4f10f" / "run-blocks").messages():
        if message.topic == "status" and "noise_uv" not in message.header:  # A record leaves out its lists.
            continue
        n_statuses += message.topic == "status"
        again = typed(message).message(message.table, message.topic)
        expected = json.loads(encode(message)[1]) | NEW_KEYS.get(message.topic, {})
        if message.topic == "status":
            expected["rules"] = [rule | NEW_KEYS["rule"] for rule in expected["rules"]]
        assert json.loads(encode(again)[1]) == expected
    assert n_statuses


def test_each_measure_of_the_catalogue_has_its_key():
    assert set(MEASURES) <= set(FeaturesHeader.__struct_fields__)
    assert set(STANDARD) <= set(ChanceHeader.__struct_fields__)


def test_a_later_releases_keys_and_topics_are_passed_over_and_a_wrong_key_is_named():
    gap = GapHeader(1.0, 2.0, "lost", "")
    assert typed(Message("gap", gap.as_dict() | {"tide": "low"})) == gap
    assert typed(Message("weather", {})) is None
    with pytest.raises(UserError, match=r"header of gap is wrong.*end_s"):
        typed(Message("gap", gap.as_dict() | {"end_s": "soon"}))
