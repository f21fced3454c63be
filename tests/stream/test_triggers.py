import numpy as np
import pytest

from synchroscope.stream import Events, Pipeline, Simulator, UserError, load_config
from synchroscope.stream._core.items import Break, End
from synchroscope.stream._rules.baseline import chance_count
from tests.live import Heard
from tests.stream.piped import VOLLEY, blocks, chunks, decisions, firing, piped, whole
from tests.support import wait_for

VOLLEYS_S = np.arange(1.0, 20.0)
LEVEL_RULES = [
    {"name": "causal", "measure": "causal_spike_distance", "below": 0.15, "armed": True},
    {"name": "isi", "measure": "isi_distance", "below": 0.3, "armed": True},
    {"name": "spike", "measure": "spike_distance", "margin": 0.1, "hold_s": 0.1, "armed": True},
    {"name": "sync", "measure": "spike_sync", "above": 0.5, "window_s": 0.5, "armed": True},
]


def run(rules, items, lag_s=None, **tables):
    return piped({"trigger": rules, "measures": {"causal": False}, **tables}, items, lag_s)


def volleys(block_s=0.1):
    return blocks(firing(32, 20, 5, VOLLEYS_S), 32, 20, block_s)


def outcomes(heard):
    return [header["outcome"] for header in heard.headers("decision")]


@pytest.mark.slow
def test_each_volley_in_voltage_fires_once_within_milliseconds():
    heard = run([VOLLEY], Simulator(32, story="volleys").chunks(0.02, 32.0))
    delays_s = np.array([t["decided_s"] for t in heard.headers("trigger") if t["time_s"] > 1]) - np.arange(
        1.5, 32
    )
    assert delays_s.min() > 0
    assert delays_s.max() < 0.02
    assert np.median(delays_s) < 0.005


@pytest.mark.slow
def test_ten_minutes_of_independent_firing_fire_nothing():
    heard = run(
        [VOLLEY, {**VOLLEY, "name": "wide", "max_tau_s": 0.5}], blocks(firing(32, 600, 10), 32, 600, 5.0)
    )
    assert {header["name"] for header in heard.headers("decision")} == {"wide"}


def test_the_trigger_leaves_before_other_work_on_its_chunk():
    heard = run([VOLLEY], volleys(0.5))
    for i, message in enumerate(heard):
        if message.topic == "trigger":
            assert heard[i + 1].topic == "decision"
            assert (
                heard[i + 2].header["from_s"] <= message.header["decided_s"] <= heard[i + 2].header["until_s"]
            )
    assert len(heard.headers("trigger")) == len(VOLLEYS_S)


def test_a_volley_fires_once_even_with_no_lock_out():
    assert len(run([{**VOLLEY, "lockout_s": 0.0}], volleys()).headers("trigger")) == len(VOLLEYS_S)


def story():
    """Independent firing, five seconds of volleys, and independent firing again."""
    parts = [
        firing(16, 8, 10),
        firing(16, 0, 0, np.arange(8.1, 13, 0.1)),
        firing(16, 7, 10, seed=1, start_s=13),
    ]
    return tuple(np.concatenate(column) for column in zip(*parts, strict=True))


def test_rules_on_levels_fire_during_synchrony_and_report_their_delay():
    heard = run(LEVEL_RULES, blocks(story(), 16, 20))
    made = heard.headers("decision")
    assert all(8 < header["time_s"] <= header["decided_s"] < 13.2 for header in made)
    assert sorted(header["name"] for header in made if header["name"] != "causal") == ["isi", "spike", "sync"]
    assert {header["delay_s"] for header in made if header["name"] == "causal"} == {0}
    assert all(header["delay_s"] == header["decided_s"] - header["time_s"] for header in made)


def test_a_hold_time_postpones_a_trigger_or_prevents_it():
    rules = [{**LEVEL_RULES[3], "name": str(hold_s), "hold_s": hold_s} for hold_s in (0.0, 2.0, 8.0)]
    at_once, held = run(rules, blocks(story(), 16, 20)).headers("decision")
    assert held["time_s"] - at_once["time_s"] == pytest.approx(2.0, abs=0.05)


def test_hysteresis_stops_chatter():
    rule = {"measure": "spike_distance", "below": 0.3, "window_s": 0.3}
    rules = [{**rule, "name": "bare", "hysteresis": 0.0}, {**rule, "name": "calm", "hysteresis": 0.2}]
    names = [header["name"] for header in run(rules, blocks(firing(16, 20, 10), 16, 20)).headers("decision")]
    assert names.count("bare") > 5
    assert names.count("calm") == 1


@pytest.mark.slow
@pytest.mark.parametrize("block_s", [0.0031, 20.0])
def test_decisions_and_blanking_do_not_depend_on_the_blocks(block_s):
    rules = [{**VOLLEY, "blank_s": 0.03, "sham_share": 0.3, "seed": 0, "lockout_s": 0.25}, *LEVEL_RULES]
    one, other = (run(rules, blocks(story(), 16, 20, size_s)) for size_s in (block_s, 0.1))
    assert decisions(one) == decisions(other)
    assert len(decisions(one)) > 15
    assert one.table("spikes").tobytes() == other.table("spikes").tobytes()


@pytest.mark.slow
@pytest.mark.parametrize("max_silence_s", [0.5, 2.0, np.inf])
@pytest.mark.parametrize("rate_hz", [3, 10, 40])
def test_silence_never_triggers(rate_hz, max_silence_s):
    before, after = firing(32, 5, rate_hz), firing(32, 5, rate_hz, seed=1, start_s=15)
    spikes = tuple(map(np.concatenate, zip(before, after, strict=True)))
    heard = run([VOLLEY, *LEVEL_RULES], blocks(spikes, 32, 20), measures={"max_silence_s": max_silence_s})
    assert not decisions(heard)
    assert np.nanmin(heard.table("causal_spike_distance")["value"]) < 0.15  # The bare measure would have.


def test_the_first_volley_after_a_long_silence_fires_but_none_in_the_warm_up():
    heard = run([VOLLEY], blocks(firing(32, 0, 0, [0.2, 100.0]), 32, 101, 1.0))
    assert [round(header["time_s"]) for header in heard.headers("trigger")] == [100]


def test_a_disarmed_rule_logs_what_it_would_have_done():
    items = volleys()
    items.insert(55, lambda pipeline: pipeline.arm())
    items.insert(106, lambda pipeline: pipeline.disarm("volley"))
    heard = run([{"name": "volley", "above": 0.7}], items)
    assert outcomes(heard) == ["disarmed"] * 5 + ["fired"] * 5 + ["disarmed"] * 9
    assert len(heard.headers("trigger")) == 5
    assert [(c["command"], c["time_s"]) for c in heard.headers("control")] == [("arm", 5.5), ("disarm", 10.5)]


def test_lock_out_and_caps():
    assert outcomes(run([{**VOLLEY, "lockout_s": 4.5}], volleys())) == ["fired"] * 4
    assert (
        outcomes(run([{**VOLLEY, "max_total": 3}], volleys() + volleys())) == ["fired"] * 3 + ["limit"] * 35
    )
    slow = blocks(firing(32, 0, 0, np.arange(1, 80, 13)), 32, 80, 1.0)
    capped = outcomes(run([{**VOLLEY, "max_per_minute": 2}], slow))
    assert capped == ["fired"] * 2 + ["limit"] * 3 + ["fired"] * 2


def test_shams_are_seeded_and_never_on_the_trigger_topic():
    first, again, other = (
        run([{**VOLLEY, "sham_share": 0.5, "seed": seed}], volleys()) for seed in (1, 1, 2)
    )
    assert outcomes(first) == outcomes(again) != outcomes(other)
    assert 3 < outcomes(first).count("sham") < 16
    assert len(first.headers("trigger")) == outcomes(first).count("fired")


def test_a_late_decision_is_stale_and_not_sent():
    heard = run([VOLLEY], volleys(), lag_s=lambda: 0.11)
    assert set(outcomes(heard)) == {"stale"}
    assert not heard.headers("trigger")


def test_a_rule_on_a_subset_and_a_change_of_level():
    times, trains = firing(32, 0, 0, VOLLEYS_S)
    items = blocks((times[trains < 16], trains[trains < 16]), 32, 20)
    items.insert(175, lambda pipeline: pipeline.set_level("volley", 0.4))
    rules = [VOLLEY, {**VOLLEY, "name": "half", "subset": "half"}]
    names = [
        t["name"] for t in run(rules, items, measures={"subsets": {"half": ["0-15"]}}).headers("trigger")
    ]
    assert (names.count("half"), names.count("volley")) == (19, 2)


@pytest.mark.parametrize(("name", "level"), [("volly", 0.5), ("volley", 0.0), ("volley", np.nan)])
def test_a_bad_change_is_refused(name, level):
    with pytest.raises(UserError, match=r"did you mean volley|between 0 and 1"):
        run([VOLLEY], [lambda pipeline: pipeline.set_level(name, level)])


@pytest.mark.slow
@pytest.mark.parametrize("blank_s", [0.0, 0.005])
def test_a_stimulus_after_each_trigger_gives_no_spike_and_no_second_trigger(blank_s):
    samples = whole(Simulator(32, story="volleys", rate_hz=0), 4.0)
    spike = samples[44_900:45_100, 0] - samples[44_900:45_100, 0][:40].mean()
    spike = spike[spike.argmin() - 20 : spike.argmin() + 40]
    rule = {**VOLLEY, "lockout_s": 0.0, "blank_s": blank_s}
    triggers = run([rule], chunks(samples, 3000)).headers("trigger")
    for trigger in triggers:
        at = round(trigger["decided_s"] * 30_000) + 90
        samples[at : at + 30] += round(5000 / 0.195)
        samples[at + 280 : at + 340, 5] += spike.astype(np.int16)
    heard = run([rule], chunks(samples, 30))
    assert [t["decided_s"] for t in heard.headers("trigger")] == [t["decided_s"] for t in triggers]
    causes = ["blanked", "artifact"] if blank_s else ["artifact"]
    assert [gap["cause"] for gap in heard.headers("gap")] == causes * len(triggers)
    spikes = heard.table("spikes")
    for trigger in triggers:
        after = spikes[np.abs(spikes["time_s"] - trigger["decided_s"] - 0.053) < 0.05]
        assert after["channel"].tolist() == [5]


def test_nothing_triggers_on_a_bridged_gap_or_just_after_a_long_one():
    samples = whole(Simulator(32, story="volleys"), 4.0)
    items = chunks(samples[:44_900], 300) + chunks(samples[44_905:70_000], 300, 44_905)
    heard = run([VOLLEY], items + chunks(samples[72_000:], 300, 72_000))
    assert [round(t["time_s"], 1) for t in heard.headers("trigger") if t["time_s"] > 1] == [3.5]


def test_a_ttl_blanks_on_its_line_only():
    ttl = Events(np.array([2.99, 4.99, 6.99]), np.array([1, 0, 1]), np.array([1, 1, 0]))
    heard = run([VOLLEY], [ttl, *volleys()], blanking={"after_ttl_s": 0.02, "ttl_lines": [1]})
    assert set(VOLLEYS_S) - {round(header["time_s"]) for header in heard.headers("trigger")} == {3}
    assert not (np.abs(heard.table("spikes")["time_s"] - 3) < 0.0099).any()


def test_the_chance_rate_and_the_reach_of_a_rule():
    config = load_config({"trigger": [{**VOLLEY, "max_tau_s": 0.5}, {**VOLLEY, "name": "b"}]})
    wide, narrow = (chance_count(rule, config.measures, np.full(32, 10.0)) for rule in config.trigger)
    assert 50 < wide[0] < 200
    assert narrow == (0, 600)
    assert config.trigger[0].out_of_reach(np.repeat([10.0, 0.0], [23, 9])) is None
    assert "out of reach" in config.trigger[0].out_of_reach(np.repeat([10.0, 0.0], [22, 10]))


def rises(*times_s):
    return Events(np.array(times_s), np.zeros(len(times_s), int), np.ones(len(times_s), int))


@pytest.mark.parametrize("between", [End(), Break("sweep"), None], ids=["end", "break", "restart"])
def test_a_ttl_at_the_onset_of_a_sweep_belongs_to_that_sweep_and_blanks_it(between):
    first, *rest = blocks(firing(8, 2, 50), 8, 2)
    sweep = [rises(0.005), first, *rest, rises(1.999), *filter(None, [between])]
    heard = run([], sweep * 3, blanking={"after_ttl_s": 0.5})
    for epoch in range(3):
        assert heard.table("events", epoch)["time_s"].tolist() == [0.005, 1.999]
        times_s = heard.table("spikes", epoch)["time_s"]
        assert 0.505 <= times_s[times_s > 0.005][0] < 0.55


@pytest.mark.slow
def test_a_ttl_that_no_data_follows_is_not_lost():
    heard = Heard()
    with Pipeline(load_config({}), heard.append) as pipeline:
        for item in (*blocks(firing(8, 2, 5), 8, 2), End(), rises(2.5)):
            pipeline.update(item)
        wait_for(lambda: pipeline.flush() or heard.headers("events"))
        pipeline.update(rises(2.6))
        pipeline.finish()
    assert heard.table("events")["time_s"].tolist() == [2.5, 2.6]


@pytest.mark.slow
@pytest.mark.parametrize("blank_s", [0.05, 0.3, 1.0])
def test_blanking_makes_no_distance_fire_and_leaves_it_free_to_afterwards(blank_s):
    rules = [
        {"name": "causal", "measure": "causal_spike_distance", "below": 0.2, "armed": True},
        {"name": "brief", "measure": "spike_distance", "below": 0.2, "window_s": 0.1, "armed": True},
    ]
    parts = firing(32, 30, 10), firing(32, 0, 0, np.arange(30.05, 32, 0.1))
    spikes, ttl = tuple(map(np.concatenate, zip(*parts, strict=True))), rises(*np.arange(2.0, 29, 2))
    one, other = (
        run(rules, [ttl, *blocks(spikes, 32, 32, block_s)], blanking={"after_ttl_s": blank_s})
        for block_s in (0.07, 32)
    )
    assert decisions(one) == decisions(other)
    assert {made["name"] for made in one.headers("trigger")} == {"causal", "brief"}
    assert min(made["time_s"] for made in one.headers("trigger")) > 30


def test_synchrony_that_begins_in_the_lock_out_and_outlasts_it_fires_at_its_end():
    synchrony = firing(16, 0, 0, np.arange(15.05, 30, 0.1))
    times, trains = story()
    spikes = np.append(times[times < 15], synchrony[0]), np.append(trains[times < 15], synchrony[1])
    first, second = run([{**LEVEL_RULES[3], "lockout_s": 10}], blocks(spikes, 16, 30)).headers("decision")
    assert second["decided_s"] - first["decided_s"] == pytest.approx(10.01, abs=0.011)


@pytest.mark.slow
@pytest.mark.parametrize("holds", [False, True], ids=["zeros", "held"])
def test_a_dropout_on_all_channels_is_an_artifact_and_no_shared_silence(holds):
    samples = whole(Simulator(32, story="poisson", rate_hz=10), 6.0)
    samples[90_000:105_000] = samples[89_999] * holds
    heard = run([VOLLEY, *LEVEL_RULES], chunks(samples, 3000))
    gaps = heard.headers("gap")  # The step to zero is a glitch of its own.
    assert {gap["cause"] for gap in gaps} == {"artifact"}
    assert all(2.99 < gap["start_s"] < gap["end_s"] < 3.55 for gap in gaps)
    assert sum(gap["end_s"] - gap["start_s"] for gap in gaps) > 0.49
    assert not decisions(heard)


@pytest.mark.parametrize("measure", ["isi_distance", "spike_distance"])
def test_a_long_blanking_is_not_read_as_a_shared_silence(measure):
    rule = {"name": "low", "measure": measure, "margin": 0.1, "armed": True}
    items = [rises(4.0), *blocks(firing(32, 8, 20), 32, 8)]
    assert not outcomes(run([rule], items, blanking={"after_ttl_s": 0.6}))


def test_short_blanking_leaves_an_average_free_to_fire():
    items = [rises(*np.arange(0, 6, 0.05)), *blocks(firing(32, 0, 0, np.arange(0.125, 6, 0.1)), 32, 6)]
    assert outcomes(run([LEVEL_RULES[1]], items, blanking={"after_ttl_s": 0.005})) == ["fired"]


def test_the_status_gives_the_cap_and_window_that_each_rule_uses():
    with Pipeline(load_config({"trigger": [VOLLEY, *LEVEL_RULES]}), print) as pipeline:
        found = [(rule["max_tau_s"], rule["window_s"]) for rule in pipeline.status()["rules"]]
    assert found == [(0.01, None), (None, None), (None, 1.0), (None, 1.0), (0.01, 0.5)]
