"""A kind of rule is one class and one entry in a table, and each kind has its own keys."""

import re
import tomllib

import msgspec
import numpy as np
import pytest

from synchroscope.stream import Pipeline, UserError, load_config
from synchroscope.stream._rules.evidence import Candidate
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._rules.kinds import RULE_KINDS
from tests.stream.piped import blocks, outcomes, piped
from tests.support import ROOT


class NthSpikeRule(RuleSettings, frozen=True, kw_only=True):
    title = "nth"
    level_keys = ("above",)

    above: float | None = None
    train: int = 0

    def make_condition(self, context):
        return NthSpike(self.train)


class NthSpike:
    def __init__(self, train):
        self.train, self.count = train, 0

    def update(self, times_s, trains, until_s, level):
        own_s = times_s[trains == self.train]
        counts, self.count = self.count + 1 + np.arange(len(own_s)), self.count + len(own_s)
        return [Candidate(time_s, time_s, time_s, level) for time_s in own_s[counts % level == 0].tolist()]


def test_a_new_kind_needs_only_its_class_and_its_entry(monkeypatch):
    monkeypatch.setitem(RULE_KINDS, "nth", NthSpikeRule)
    rule = {"name": "own", "kind": "nth", "above": 4, "train": 1, "armed": True, "max_total": 2}
    heard = piped({"trigger": [rule]}, blocks((np.arange(1, 31) / 4, np.arange(30) % 2), 2, 8))
    assert outcomes(heard) == ["fired", "fired", "limit"]
    assert [own["time_s"] for own in heard.headers("trigger")] == [2.0, 4.0]

    config = load_config({"trigger": [rule]})
    (table,) = tomllib.loads(config.to_toml())["trigger"]
    assert rule.items() <= table.items()
    assert "hysteresis" not in table
    assert Pipeline(config, print).status()["rules"][0].items() >= {"kind": "nth", "level": 4}.items()
    with pytest.raises(UserError, match="hysteresis is for another kind, such as causal or average"):
        load_config({"trigger": [rule | {"hysteresis": 0.1}]})
    with pytest.raises(UserError, match="train is for another kind, such as nth"):
        load_config({"trigger": [{"name": "volley", "above": 0.7, "train": 1}]})


def test_nothing_but_its_own_file_tests_for_a_kind():
    titles = "|".join(RULE_KINDS)
    classes = "|".join(kind.__name__ for kind in RULE_KINDS.values())
    test = re.compile(rf'(kind|kind_name|title)\)? (==|!=|in|not in) [(\[{{]?"({titles})"|\b({classes})\b')
    assert test.search('if rule.kind_name in ("causal", "average"):')
    paths = [path for folder in ("app", "dashboard", "stream") for path in (ROOT / folder).rglob("*.py")]
    assert [
        path for path in paths if path.parent.name != "kinds" and test.search(path.read_text("utf-8"))
    ] == []


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"kind": "volley", "above": 0.7, "window_s": 1}, "has no window_s"),
        ({"kind": "volley", "above": 0.7, "measure": "isi_distance"}, "is on spike_sync"),
        ({"above": 0.7, "hold_s": 1}, "add window_s"),
        ({"below": 0}, "add window_s"),
        ({"above": 0.7, "hysteresis": 2}, "trigger.hysteresis cannot be 2"),
        ({"above": 0.7, "options": {"run": "x"}}, "for another kind, such as replay"),
        ({"kind": "causal", "below": 0.1}, "go together"),
        ({"kind": "average", "measure": "causal_spike_distance", "below": 0.1}, "go together"),
        ({"measure": "causal_spike_distance", "margin": 0.1}, "use below"),
        ({"measure": "isi_distance", "below": 0.1, "leader": "a"}, "for another kind, such as volley"),
        ({"measure": "isi_distance", "below": 0.1, "margin": 0.1}, "exactly one"),
        ({"kind": "replay", "above": 0.5, "options": {"run": "x"}}, "has no level"),
        ({"kind": "replay"}, "trigger.options.run is missing"),
        ({"above": 4, "window_s": 0.02}, 'cannot be 4.* With kind = "rate" it would be .* 4 spikes in 20 ms'),
        ({"above": 0.7, "treatments": ["now"]}, r"list of tables; write it as \[{ name = "),
        ({"above": 0.7, "only_while": {"line": 3, "state": 0}}, "list of tables"),
        ({"kind": "voley", "above": 0.5}, "did you mean volley"),
    ],
)
def test_a_key_that_does_not_fit_the_kind_is_refused_with_the_fix(keys, words):
    with pytest.raises(UserError, match=words):
        load_config({"trigger": [{"name": "a", **keys}]})


def test_a_program_can_read_every_released_key_of_any_rule():
    (rule,) = load_config({"trigger": [{"name": "a", "above": 0.7, "hysteresis": 0.3}]}).trigger
    assert (rule.hysteresis, rule.min_rate_hz, rule.below, rule.window_s, rule.kind) == (
        0.3,
        0.5,
        None,
        None,
        None,
    )
    assert not hasattr(rule, "never_a_key")
    assert {*load_config({"trigger": [msgspec.to_builtins(rule)]}).trigger, rule} == {rule}
