"""The limits that all rules share, and the changes of the source that disarm them."""

import numpy as np
import pytest
from msgspec.structs import replace

from synchroscope.stream import (
    Break,
    Events,
    Pipeline,
    Simulator,
    SpikeBlock,
    UserError,
    Voltage,
    load_config,
)
from synchroscope.stream._config import with_drawn_seeds
from synchroscope.stream._core.items import Artifact, Trains
from tests.live import Heard
from tests.stream.piped import VOLLEY, blocks, chunks, decisions, firing, outcomes, piped, warnings, whole
from tests.support import ROOT

SHIPPED = sorted((ROOT / "configs").glob("*.toml"))


def volleys(times_s, end_s, n_trains=16, rate_hz=2):
    return blocks(firing(n_trains, end_s, rate_hz, times_s), n_trains, end_s, 0.5)


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_a_shipped_rule_states_its_kind_and_has_the_shared_limits(path):
    config = load_config(path)
    assert all(rule.kind and not rule.armed for rule in config.trigger)
    if config.trigger:
        assert config.safety.trip_per_minute
        assert config.safety.lockout_s
        assert config.safety.disarm_on_restart


@pytest.mark.slow
def test_a_loop_that_answers_its_own_response_trips():
    rig, heard = Simulator(16, 10_000, story="evoked"), Heard()

    def emit(message):
        heard.append(message)
        if message.topic == "trigger":
            rig.stimulate(message.header["decided_s"])

    with Pipeline(load_config(ROOT / "configs" / "closed-loop.toml"), emit) as pipeline:
        pipeline.arm("volley")
        for chunk in rig.chunks(0.05, 22):
            pipeline.update(chunk)
        status = pipeline.status()
    own = [header["outcome"] for header in heard.headers("decision") if header["name"] == "volley"]
    assert own[:121] == ["fired"] * 120 + ["tripped"]
    assert set(own[121:]) == {"disarmed"}
    assert (status["disarmed_by"], [rule["armed"] for rule in status["rules"]]) == ("trip", [False] * 3)
    assert warnings(heard, "TRIPPED")


def test_a_tripped_engine_waits_to_be_armed_and_counts_the_last_minute():
    items = volleys([1, 2, 3, 4, 30, 40, 62.5], 63)
    items.insert(70, Pipeline.arm)
    items.insert(124, Pipeline.arm)
    heard = piped({"trigger": [VOLLEY], "safety": {"trip_per_minute": 3}}, items)
    assert outcomes(heard) == ["fired"] * 3 + ["tripped", "disarmed", "tripped", "fired"]
    assert len(warnings(heard, "would trip again")) == 1


@pytest.mark.parametrize(("sham_share", "first"), [(0.0, "fired"), (1.0, "sham")])
def test_two_rules_on_one_volley_share_the_lock_out(sham_share, first):
    rules = [VOLLEY | {"above": 0.5, "sham_share": sham_share}, VOLLEY | {"name": "late", "above": 0.8}]
    heard = piped({"trigger": rules, "safety": {"lockout_s": 0.1}}, volleys([1, 2], 3))
    assert outcomes(heard) == [first, "locked_out"] * 2
    assert outcomes(piped({"trigger": rules}, volleys([1, 2], 3))) == [first, "fired"] * 2


@pytest.mark.parametrize(
    ("cap", "safety", "n_warnings"),
    [({}, {}, 1), ({"max_total": 5}, {}, 0), ({"max_per_minute": 5}, {}, 0), ({}, {"trip_per_minute": 5}, 0)],
)
def test_arming_with_no_cap_warns(cap, safety, n_warnings):
    config = {"trigger": [VOLLEY | cap | {"armed": False}], "safety": safety}
    assert len(warnings(piped(config, [Pipeline.arm]), "no cap")) == n_warnings


@pytest.fixture(scope="module")
def samples():
    return whole(Simulator(32, story="volleys"), 2)


@pytest.mark.parametrize("disarms", [False, True])
@pytest.mark.parametrize("between", [[], [Break("a new sweep")]], ids=["counter", "break"])
def test_a_restart_disarms_where_the_config_says_so(samples, between, disarms):
    items = [*chunks(samples, 3000), *between, *chunks(samples, 3000)]
    heard = piped({"trigger": [VOLLEY], "safety": {"disarm_on_restart": disarms}}, items)
    late = [own[-1] for own in decisions(heard) if own[0] == 1]
    assert set(late) == {"disarmed" if disarms else "fired"}
    assert [header["cause"] for header in heard.headers("control")] == ["restart"] * disarms


def test_lost_samples_are_no_restart(samples):
    items = [*chunks(samples[:3000], 3000), *chunks(samples[6000:], 3000, 6000)]
    heard = piped({"trigger": [VOLLEY], "safety": {"disarm_on_restart": True}}, items)
    assert outcomes(heard) == ["fired"]


def test_a_rig_that_returns_with_three_channels_is_disarmed():
    items = blocks(firing(64, 1, 20), 64, 1) + blocks(firing(3, 10, 20), 3, 10)
    heard = piped({"trigger": [VOLLEY]}, items)
    assert len(outcomes(heard)) > 5
    assert set(outcomes(heard)) == {"disarmed"}
    assert warnings(heard, "the channels changed")


def test_subsets_keep_the_rigs_numbers_when_channels_go(samples):
    config = {
        "measures": {"subsets": {"cortex": ["0-15"], "thalamus": ["16-31"]}},
        "trigger": [VOLLEY | {"name": name, "subset": name} for name in ("cortex", "thalamus")],
    }
    rest = [
        Voltage(samples[first : first + 3000, 16:], first, 30_000.0, 0.195, tuple(range(16, 32)))
        for first in range(3000, 60_000, 3000)
    ]
    before, after = [*chunks(samples[:3000], 3000), rest[0]], rest[1:]
    assert outcomes(piped(config, before + after)) == ["disarmed"]
    heard = piped(config, [*before, Pipeline.arm, *after])
    assert [header["name"] for header in heard.headers("trigger")] == ["thalamus"]


@pytest.mark.parametrize("armed", [True, False])
def test_a_level_that_would_fire_far_more_often_warns(armed):
    items, config = volleys([1, 2, 3], 5, rate_hz=10), {"trigger": [VOLLEY | {"armed": armed}]}
    assert warnings(piped(config, [*items, lambda own: own.set_level("volley", 0.07)]), "would have fired")
    assert not warnings(
        piped(config, [*items, lambda own: own.set_level("volley", 0.65)]), "would have fired"
    )


@pytest.mark.parametrize(("level", "n_seconds", "n_warnings"), [(0.1, 2, 1), (0.1, 11, 0), (0.9, 2, 0)])
def test_arming_warns_while_an_easier_level_has_no_rate_by_chance(level, n_seconds, n_warnings):
    steps = [lambda own: own.set_level("volley", level), *volleys([1], n_seconds), Pipeline.arm]
    assert (
        len(warnings(piped({"trigger": [VOLLEY | {"armed": False}]}, steps), "not known yet")) == n_warnings
    )


def test_a_lock_out_does_not_hide_that_a_level_fires_whenever_it_can():
    items = volleys(np.arange(1, 10, 0.25), 10, rate_hz=10)
    heard = piped({"trigger": [VOLLEY]}, [*items, lambda own: own.set_level("volley", 0.07)])
    assert warnings(heard, "would have fired")


@pytest.mark.parametrize(("threshold", "n_warnings"), [(0.5, 1), (4.8, 0), (8.0, 0)])
@pytest.mark.parametrize("armed", [True, False])
def test_a_threshold_within_the_noise_warns(samples, threshold, n_warnings, armed):
    config = {"trigger": [VOLLEY | {"armed": armed}]}
    heard = piped(config, [*chunks(samples, 30_000), lambda own: own.set_threshold(threshold)])
    assert len(warnings(heard, "far more often")) == n_warnings


def test_shams_with_no_seed_differ_from_run_to_run_and_repeat_from_the_drawn_one():
    config, items = load_config({"trigger": [VOLLEY | {"sham_share": 0.5}]}), volleys(range(1, 41), 41)
    seeds = [with_drawn_seeds(config).trigger[0].seed for _ in range(2)]
    first, second, again = (
        outcomes(piped({"trigger": [VOLLEY | {"sham_share": 0.5, "seed": seed}]}, items))
        for seed in (*seeds, seeds[0])
    )
    assert first == again != second


@pytest.mark.slow
def test_a_pipeline_fed_by_another_does_not_take_its_blanking_for_silence():
    rises_s = 2 + 1.3 * np.arange(14)
    edges = Events(rises_s, np.zeros(14, int), np.ones(14, int))
    first = piped(
        {"blanking": {"after_ttl_s": 0.2}},
        [*blocks(firing(32, 21, 20), 32, 0.1), edges, *blocks(firing(32, 21, 20), 32, 21, after_s=0.1)],
    )
    gaps = first.headers("gap")
    assert [(gap["cause"], gap["start_s"]) for gap in gaps] == [("blanked", rise_s) for rise_s in rises_s]

    def downstream(topics):
        items = [
            Artifact(own.header["start_s"], own.header["end_s"], own.header["cause"])
            if own.topic == "gap"
            else SpikeBlock(own.table["time_s"], own.table["train"], 32, own.header["until_s"])
            for own in first
            if own.topic in topics
        ]
        rule = {"name": "low", "measure": "spike_distance", "below": 0.2, "window_s": 0.1, "armed": True}
        return piped({"trigger": [rule]}, items).headers("trigger")

    assert len(downstream(["spikes"])) > 5
    assert downstream(["spikes", "gap"]) == []


@pytest.mark.parametrize("dtype", ["int16", "uint16", "float32", "float64"])
def test_a_bridged_gap_makes_no_action_potential(dtype):
    resting = np.random.default_rng(0).normal(-6500, 20, (20_000, 4)) + 32_768 * (dtype == "uint16")
    parts = [
        Voltage(resting[first:stop].astype(dtype), first, 20_000.0, 10.0)
        for first, stop in ((0, 15_000), (15_010, None))
    ]
    heard = piped({"detector": {"kind": "intracellular"}}, parts)
    assert [gap["cause"] for gap in heard.headers("gap")] == ["bridged"]
    assert len(heard.table("spikes")) == 0


def test_a_volley_rule_refuses_the_window_of_an_average():
    with pytest.raises(UserError, match='set kind = "average"'):
        load_config({"trigger": [VOLLEY | {"kind": "volley", "window_s": 1.0}]})
    heard = Heard()
    with Pipeline(load_config({"trigger": [VOLLEY | {"window_s": 1.0}]}), heard.append) as pipeline:
        assert pipeline.status()["rules"][0]["kind"] == "average"


def test_an_engine_with_no_rule_flags_shared_noise_for_one_downstream():
    voltage = chunks(whole(Simulator(32, story="shared_noise"), 13), 30_000)
    causes = [
        [gap["cause"] for gap in piped(own, voltage).headers("gap")] for own in ({}, {"trigger": [VOLLEY]})
    ]
    assert "shared_noise" in causes[0]
    assert causes[0] == causes[1]


@pytest.mark.parametrize(("names", "outcome"), [("A", "fired"), (None, "fired"), ("B", "disarmed")])
def test_as_many_trains_under_other_names_disarm(names, outcome):
    def named(items, name):
        trains = name and Trains([[i] for i in range(16)], [f"{name}{i}" for i in range(16)])
        return [replace(item, trains=trains) for item in items]

    items = blocks(firing(16, 3, 2, [0.7, 2.7]), 16, 3, 0.5)
    heard = piped({"trigger": [VOLLEY]}, named(items[:3], "A") + named(items[3:], names))
    assert outcomes(heard) == ["fired", outcome]
