"""A clamp in closed loop with a model culture. By default that needs 3 stimuli a second for 5 Hz."""

import numpy as np
import pyspike
import pytest

from synchroscope.stream import Break, Events, Pipeline, SpikeBlock, UserError, analyze, load_config
from synchroscope.stream._core.items import Artifact
from tests.live import Heard
from tests.stream.analysis.recorded import recorded
from tests.stream.culture import CLAMP, QUICK, Culture, Unobserved, in_closed_loop, rates_hz, rms_error
from tests.stream.piped import VOLLEY, blocks, decisions, firing, outcomes, piped, warnings

LOWERS = {"effect": "lowers", "target": 4.0}
SYNC = {"measure": "spike_sync", "target": 0.25}


def held(culture, duration_s, keys=None, script=None, tables=None, **options):
    config = {"trigger": [CLAMP | (keys or {})], **(tables or {})}
    return in_closed_loop(culture, config, duration_s, script, **options)


def fired_s(heard):
    return np.array([own["decided_s"] for own in heard.headers("trigger")])


def n_fired(heard, start_s, end_s):
    return np.count_nonzero((fired_s(heard) >= start_s) & (fired_s(heard) < end_s))


def mean_hz(heard, start_s, end_s):
    return rates_hz(heard, 16, start_s, end_s, end_s - start_s).item()


def becomes(culture, **traits):
    return lambda _: vars(culture).update(traits)


def sends(item):
    return lambda pipeline: pipeline.update(item)


def line(time_s, state):
    return sends(Events(np.array([float(time_s)]), np.array([0]), np.array([state])))


def schedule(mode):
    modes = ("stimulate", mode, "stimulate")
    return {"block": [{"name": str(i), "mode": own, "duration_s": 10} for i, own in enumerate(modes)]}


@pytest.mark.parametrize(
    ("traits", "keys"),
    [
        ({"evoked": 0.4}, {}),
        ({"evoked": 4.0}, {}),
        ({"rate_hz": 1.0, "bursts_hz": 0.5, "burst_spikes": 2}, {}),
        ({"rate_hz": 0.0}, {}),
        ({"rate_hz": 10.0, "suppressed_s": 0.5, "decay_s": 0.5}, LOWERS),
    ],
)
def test_default_gains_hold_a_drifting_culture(traits, keys):
    heard = held(Culture(**traits, drift=0.5, period_s=60), 50, keys)
    assert rms_error(rates_hz(heard, 16, 10, 50), (CLAMP | keys)["target"]) < 0.07
    assert np.diff(fired_s(heard)).min() > 1 / 12 - 1e-9
    assert not heard.headers("notice")


@pytest.mark.parametrize(
    ("keys", "reference"),
    [
        (SYNC | {"target": 0.31, "max_tau_s": np.inf}, pyspike.spike_sync),
        (LOWERS | {"measure": "spike_distance", "target": 0.24}, pyspike.spike_distance),
    ],
)
def test_it_holds_a_measure_as_pyspike_computes_it(keys, reference):
    spikes = held(Culture(rate_hz=3, decay_s=0.003), 40, keys).table("spikes")
    late = spikes[spikes["time_s"] >= 20]
    trains = [pyspike.SpikeTrain(late["time_s"][late["train"] == i], (20, 40)) for i in range(16)]
    assert reference(trains) == pytest.approx(keys["target"], rel=0.05)


@pytest.mark.parametrize(
    ("keys", "script", "tables", "outcome", "words"),
    [
        ({}, {10: Pipeline.disarm, 20: Pipeline.arm}, {}, "disarmed", None),
        ({}, {}, schedule("observe"), "observed", None),
        ({}, {}, schedule("sham"), "sham", None),
        (
            {"only_while": [{"line": 0, "state": 1}]},
            {0: line(0, 1), 10: line(10, 0), 20: line(20, 1)},
            {},
            "gated",
            None,
        ),
        ({}, {10: sends(Artifact(10, 20, "shared_noise"))}, {}, "shared_noise", "shared noise"),
        ({}, {10: sends(Artifact(10, 20, "artifact"))}, {}, "artifact", "artifact"),
    ],
)
def test_a_pause_is_recorded_and_ends_with_no_burst_of_stimuli(keys, script, tables, outcome, words):
    heard = held(Culture(), 28, keys, script, tables)
    assert set(outcomes(heard)) == {"fired", outcome}
    assert [words in text for text in warnings(heard, "has stopped")] == [True] * bool(words)
    assert n_fired(heard, 10, 20) == 0
    assert n_fired(heard, 20, 22) <= 8
    assert mean_hz(heard, 23, 28) == pytest.approx(5, rel=0.1)
    assert not warnings(heard, "out of reach")


def test_a_cap_does_not_wind_it_up_and_is_named():
    heard = held(Culture(), 66, {"max_per_minute": 30}, block_s=0.2)
    assert n_fired(heard, 0, 60) == 30
    assert np.diff(fired_s(heard)[30:]).min() > 0.15
    (text,) = warnings(heard, "out of reach")
    assert "max_per_minute" in text


def test_it_uses_every_stimulus_that_the_shared_lock_out_allows():
    heard = held(Culture(evoked=0.1), 22, tables={"safety": {"lockout_s": 0.1}})
    assert np.diff(fired_s(heard)).min() >= 0.1
    assert n_fired(heard, 10, 20) == pytest.approx(100, abs=1)
    assert "safety.lockout_s" in warnings(heard, "out of reach")[0]


def test_it_makes_up_for_shams_that_are_drawn_at_random():
    heard = held(Culture(), 50, {"sham_share": 0.5, "seed": 1})
    assert outcomes(heard).count("sham") > 100
    assert rms_error(rates_hz(heard, 16, 10, 50), 5) < 0.07


def test_it_warns_once_of_weak_stimuli_and_recovers_at_once():
    culture = Culture(evoked=0.1)
    heard = held(culture, 102, script={42: becomes(culture, evoked=0.5)}, block_s=0.2)
    assert n_fired(heard, 10, 40) == pytest.approx(360, abs=1)
    assert mean_hz(heard, 46, 56) == pytest.approx(5, rel=0.07)
    assert [own["kind"] for own in heard.headers("notice")] == ["clamp"] * 2
    assert warnings(heard, "raise max_rate_hz") + warnings(heard, "holds its target") == warnings(heard, "")


def test_a_new_target_is_followed_after_one_that_was_too_low():
    heard = held(Culture(), 35, {"target": 1.0}, {22: lambda pipeline: pipeline.set_level("hold", 5.0)})
    (text,) = warnings(heard, "out of reach")
    assert "raise the target" in text
    assert n_fired(heard, 0, 22) == 0
    assert mean_hz(heard, 25, 35) == pytest.approx(5, rel=0.07)


def test_a_wrong_effect_is_named():
    (text,) = warnings(held(Culture(rate_hz=4, suppressed_s=0.1), 22), "out of reach")
    assert 'set effect = "lowers"' in text


@pytest.mark.parametrize("stray_hz", [0.0, 0.03])
def test_it_stops_while_the_headstage_is_dead(stray_hz):
    culture = Culture()
    script = {15: becomes(culture, rate_hz=stray_hz, evoked=0), 35: becomes(culture, rate_hz=2, evoked=1)}
    heard = held(culture, 42, script=script)
    assert n_fired(heard, 15, 20) <= 25
    assert n_fired(heard, 20, 35) == 0
    assert n_fired(heard, 35, 37) <= 9
    assert mean_hz(heard, 37, 42) == pytest.approx(5, rel=0.1)
    assert len(warnings(heard, "dead headstage")) == len(warnings(heard, "")) == 1


@pytest.mark.parametrize("keys", [SYNC, {"measure": "isi_distance", "target": 0.9}])
def test_too_few_spikes_for_a_measure_give_no_stimulus(keys):
    heard = held(Culture(rate_hz=0.02), 12, keys)
    assert not heard.headers("decision")
    assert len(warnings(heard, "too few spikes")) == 1


def test_blanked_time_does_not_count_as_silence():
    culture = Culture(rate_hz=10, suppressed_s=0.2, decay_s=1.0)
    heard = held(culture, 30, LOWERS | {"blank_s": 0.1})
    seen_s = 20 - 0.1 * n_fired(heard, 10, 30)
    assert seen_s < 13
    assert mean_hz(heard, 10, 30) * 20 / seen_s == pytest.approx(4, rel=0.07)


def test_neither_blanking_nor_artifacts_after_each_stimulus_stop_it():
    spikes = blocks(firing(16, 8, 2), 16, 8)
    assert n_fired(piped({"trigger": [CLAMP | {"blank_s": 0.19}]}, spikes), 6, 8) >= 9

    def artifact(pipeline, time_s):
        pipeline.update(Artifact(time_s, time_s + 0.003, "artifact"))

    heard = held(Culture(evoked=0.25), 12, {"max_rate_hz": 40}, block_s=0.02, on_trigger=artifact)
    assert mean_hz(heard, 4, 12) == pytest.approx(5, rel=0.12)
    assert not heard.headers("notice")


@pytest.mark.parametrize(("lost_s", "goes_on"), [(0.0, True), (1.0, True), (60.0, False)])
def test_it_keeps_its_rate_over_a_short_break_only(lost_s, goes_on):
    start_s = 6 + lost_s
    after = SpikeBlock(*firing(16, 2, 2, start_s=start_s), 16, start_s + 2, start_s)
    heard = piped({"trigger": [CLAMP]}, [*blocks(firing(16, 6, 2), 16, 6, 6), Break("lost"), after])
    assert n_fired(heard, start_s, start_s + 0.5) == 0
    assert n_fired(heard, start_s, start_s + 1.5) == (pytest.approx(12, abs=1) if goes_on else 0)


def disturbed(keys, block_s, volley_blank_s=0.03):
    """A config, and what happens in its run."""
    rule = CLAMP | {"blank_s": 0.02, "sham_share": 0.3, "seed": 1} | keys
    config = QUICK | {"trigger": [rule, VOLLEY | {"blank_s": volley_blank_s}], "safety": {"lockout_s": 0.05}}
    spikes = firing(8, 9, 4, np.arange(0.7, 9, 1.1))
    first, second, third = (blocks(spikes, 8, end_s, block_s, end_s - 3) for end_s in (3, 6, 9))
    return config, [
        Artifact(2.5, 2.8, "artifact"),
        *first,
        lambda pipeline: pipeline.exclude([7]),
        Artifact(5.0, 5.4, "shared_noise"),
        *second,
        lambda pipeline: pipeline.set_level("hold", rule["target"] * 0.8),
        *third,
    ]


@pytest.mark.parametrize(
    ("keys", "blank_s"), [({"target": 30.0}, 0.0), (SYNC | {"target": 0.9, "stimulus_delay_s": 0.03}, 0.03)]
)
def test_its_decisions_do_not_depend_on_the_chunks_or_the_wall_clock(keys, blank_s):
    def decided(block_s):
        config, steps = disturbed(keys, block_s, blank_s)
        pipeline = Unobserved(load_config(config), (heard := Heard()).append)
        for step in steps:
            step(pipeline) if callable(step) else pipeline.update(step)
        return decisions(heard)

    whole = decided(3.0)
    assert {"fired", "sham", "shared_noise"} <= {own[-1] for own in whole if own[1] == "hold"}
    assert str(decided(0.05)) == str(decided(0.013)) == str(whole)
    late = decisions(piped(*disturbed(keys, 3.0, blank_s), lag_s=lambda: 1.0))
    assert [own[:4] for own in late] == [own[:4] for own in whole]
    assert "fired" not in {own[-1] for own in late}


def test_a_replay_repeats_its_decisions(tmp_path, monkeypatch):
    monkeypatch.setattr("synchroscope.measures._chance.effort.USUAL_SURROGATES", 2)
    result = analyze(recorded(tmp_path, *disturbed({"target": 30.0}, 0.25)))
    made, again = (
        [(own["name"], own["decided_s"], own["outcome"]) for own in result[key]]
        for key in ("decisions", "recomputed_decisions")
    )
    assert len(made) > 40
    assert again == made


def test_it_publishes_its_value_and_its_rate_of_stimuli():
    seen = []
    script = {14: lambda pipeline: seen.extend(pipeline.status()["rules"])}
    heard = held(Culture(n_trains=2, rate_hz=3), 15, script=script, kind=Pipeline)
    assert seen[0]["stimuli_hz"] == pytest.approx(n_fired(heard, 9, 14) / 5, abs=0.21)
    assert (seen[0]["level"], seen[0]["measure"], seen[0]["chance_per_minute"]) == (5, "rate", None)
    assert {own["level"] for own in heard.headers("rule_value")} == {5}
    assert heard.table("rule_value")["value"][-1] == pytest.approx(rates_hz(heard, 2, 5, 15).item(), rel=0.04)


@pytest.mark.parametrize(
    ("keys", "safety", "words"),
    [
        ({}, {"trip_per_minute": 721, "lockout_s": 0.08}, []),
        ({"lockout_s": 0.1}, {}, ["lockout_s allows only 10"]),
        ({"blank_s": 0.19}, {}, ["blank_s allows only 5"]),
        ({}, {"lockout_s": 0.2, "trip_per_minute": 120}, ["allows only 5", "raise that to 301"]),
        ({"max_per_minute": 100}, {"trip_per_minute": 120}, ["max_per_minute makes it pause"]),
    ],
)
def test_limits_that_do_not_fit_its_rate_are_named(keys, safety, words):
    config = load_config({"trigger": [CLAMP | keys], "safety": safety})
    found = config.trigger[0].caveats(config.safety)
    assert all(own in text for own, text in zip(words, found, strict=True))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"target": 0}, "no target for the firing rate"),
        ({"measure": "spike_sync"}, "give one from 0.001 to below 1"),
        ({"measure": "causal_spike_distance"}, "trigger.measure"),
        ({"effect": "up"}, "raises"),
        ({"above": 0.5}, "give its target"),
    ],
)
def test_a_bad_key_is_refused_with_the_fix(keys, words):
    with pytest.raises(UserError, match=words):
        load_config({"trigger": [CLAMP | keys]})
