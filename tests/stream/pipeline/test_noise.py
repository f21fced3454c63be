"""No rise of the noise fires a rule, and true volleys still do."""

import numpy as np
import pytest

from synchroscope.stream import Simulator, Voltage, analyze
from synchroscope.stream._rules.kinds.plug_in import CONDITIONS
from synchroscope.stream.plugins import Candidate
from tests.detectors.disturbances import (
    add_firing,
    add_floating,
    add_muscle,
    add_network_bursts,
    add_volleys,
    cell_waveforms,
    firing_cells,
    quiet,
)
from tests.detectors.signals import RATE
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import VOLLEY, decisions, outcomes, piped, warnings, whole

CAUSAL = {"name": "causal", "measure": "causal_spike_distance", "below": 0.2, "armed": True}
AVERAGE = {"name": "average", "measure": "spike_sync", "window_s": 0.1, "above": 0.35, "armed": True}
QUICK = VOLLEY | {"lockout_s": 0.05}
EIGHT_S = 0.6 + 0.2 * np.arange(8)


def items(x, size=6000):
    return [Voltage(x[i : i + size], i, float(RATE), 1.0) for i in range(0, len(x), size)]


def through(x, rules=(QUICK,), size=6000, **tables):
    return piped({"trigger": list(rules)} | tables, items(x, size))


def noise_gaps(heard):
    gaps = (gap for gap in heard.headers("gap") if gap["cause"] == "shared_noise")
    return [(gap["start_s"], gap["end_s"], gap.get("subset")) for gap in gaps]


def assert_withheld(heard):
    assert heard.headers("trigger") == []
    assert "shared_noise" in outcomes(heard)
    assert len(warnings(heard, "the noise rose")) == 1


@pytest.mark.parametrize("size_uv", [30, 40, 80])
def test_inputs_that_float(size_uv):
    rng = np.random.default_rng(size_uv)
    x = quiet(rng, 2.6, 32)
    add_floating(rng, x, 0.6, 2.6, size_uv)
    assert_withheld(through(x))


@pytest.mark.parametrize(
    ("kind", "reference"),
    [
        ("independent", "none"),
        ("three sources", "none"),
        ("lagged", "none"),
        ("local", "none"),
        ("local", "median"),
        ("local", "regression"),
    ],
)
def test_eight_bursts_of_muscle_noise(kind, reference):
    rng = np.random.default_rng(1)
    x, _ = firing_cells(rng, 2.2, 32)
    add_muscle(rng, x, EIGHT_S, kind)
    assert_withheld(through(x, detector={"reference": reference}))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["adaptive", "static"])
def test_a_slow_ramp_to_noise_that_stays(kind):
    rng = np.random.default_rng(2)
    x = quiet(rng, 4.5, 16)
    add_floating(rng, x, 0.6, 4.5, 80, rise_s=0.7)
    assert_withheld(through(x, detector={"kind": kind}))


class Count:
    def __init__(self, context):
        self.recent_s = np.empty(0)

    def update(self, times_s, trains, until_s, level):
        known_s = np.append(self.recent_s, times_s)
        counts = known_s.searchsorted(times_s, "right") - known_s.searchsorted(times_s - 0.01)
        self.recent_s = known_s[known_s >= until_s - 0.01]
        return [Candidate(time_s, time_s, time_s - 0.01, level) for time_s in times_s[counts >= level]]


def test_every_kind_of_rule_is_withheld_and_a_single_rise_is_named(monkeypatch):
    monkeypatch.setattr(CONDITIONS, "_offered", type("Offers", (), {"names": {"count"}}))
    monkeypatch.setitem(CONDITIONS._loaded, "count", Count)
    rules = [QUICK, CAUSAL, AVERAGE, {"name": "count", "kind": "count", "above": 20, "armed": True}]
    rng = np.random.default_rng(3)
    x, _ = firing_cells(rng, 2.0, 32)
    add_muscle(rng, x, [1.3], "lagged")
    unguarded, heard = (through(x, rules, detector={"artifacts": on}) for on in (False, True))
    assert {own["name"] for own in unguarded.headers("trigger")} == {rule["name"] for rule in rules}
    assert_withheld(heard)
    assert "headstage" in warnings(heard, "the noise rose")[0]


def test_noise_on_one_subset_leaves_the_other_its_volleys():
    rng = np.random.default_rng(4)
    x, waveforms = firing_cells(rng, 1.6, 32)
    add_floating(rng, x[:, :16], 0.6, 1.6, 60)
    add_volleys(rng, x[:, 16:], waveforms[16:], [0.8, 1.1, 1.4])
    rules = [QUICK | {"name": name, "subset": name} for name in "ab"]
    heard = through(x, rules, measures={"subsets": {"a": ["0-15"], "b": ["16-31"]}})
    assert [own["name"] for own in heard.headers("trigger")] == ["b"] * 3
    assert {own["outcome"] for own in heard.headers("decision") if own["name"] == "a"} == {"shared_noise"}


def test_a_tetrode_is_withheld_once_the_noise_has_lasted_five_milliseconds():
    rng = np.random.default_rng(5)
    x = quiet(rng, 2.2, 4)
    add_muscle(rng, x, EIGHT_S, "independent")
    heard = through(x, [VOLLEY | {"lockout_s": 0.001}])
    assert outcomes(heard).count("shared_noise") >= 8
    assert all((own["decided_s"] - 0.6) % 0.2 < 0.005 for own in heard.headers("trigger"))


def test_a_delay_of_ten_milliseconds_withholds_the_first_trigger_of_a_rise_too():
    rng = np.random.default_rng(5)
    x, waveforms = firing_cells(rng, 4.0, 4, rate_hz=1)
    add_muscle(rng, x, 0.6 + 0.2 * np.arange(16), "lagged", rise_s=0.01)
    add_volleys(rng, x, waveforms, [3.9])
    heard = through(x, [QUICK, QUICK | {"name": "delayed", "stimulus_delay_s": 0.01}])
    fired = [(own["name"], own["decided_s"] > 3.89) for own in heard.headers("trigger")]
    assert set(fired) == {("volley", False), ("volley", True), ("delayed", True)}


def test_volleys_of_spikes_that_begin_upwards_fire():
    rng, volleys_s = np.random.default_rng(8), 0.6 + 0.1 * np.arange(10)
    x, waveforms = quiet(rng, 1.6, 32), cell_waveforms(rng, 32)
    waveforms -= 0.2 * waveforms.min(axis=1, keepdims=True) * np.exp(-(((np.arange(90) - 15) / 6) ** 2))
    add_firing(rng, x, waveforms, 0, 1.6, 5)
    add_volleys(rng, x, waveforms, volleys_s)
    assert outcomes(through(x)) == ["fired"] * 10


@pytest.mark.parametrize("in_bursts", [False, True])
def test_true_volleys_fire_as_soon_as_with_no_test_for_noise(in_bursts):
    rng, volleys_s = np.random.default_rng(6), 0.6 + 0.16 * np.arange(20)
    x, waveforms = firing_cells(rng, 3.8, 32)
    add_volleys(rng, x, waveforms, volleys_s)
    add_network_bursts(rng, x, waveforms, volleys_s if in_bursts else [])
    heard = through(x)
    assert outcomes(heard) == ["fired"] * 20
    assert decisions(heard) == decisions(through(x, detector={"artifacts": False}))
    assert noise_gaps(heard) == warnings(heard, "noise") == []


def test_bursts_of_many_small_cells_are_not_called_noise():
    rng = np.random.default_rng(7)
    x = quiet(rng, 2.2, 32)
    for _ in range(4):
        waveforms = cell_waveforms(rng, 32, (1, 1)) * rng.lognormal(np.log(45), 0.6, (32, 1))
        for start_s in EIGHT_S:
            add_firing(rng, x, waveforms, start_s, start_s + 0.1, 50)
    heard = through(x)
    assert len(heard.table("spikes")) > 2500
    assert noise_gaps(heard) == []


def test_cells_whose_spikes_begin_upwards_are_learnt():
    rng, volleys_s = np.random.default_rng(8), [1.6, 1.8, 2.0]
    x, waveforms = quiet(rng, 2.2, 16), -cell_waveforms(rng, 16)
    add_firing(rng, x, waveforms, 0, 1.5, 5)
    add_volleys(rng, x, waveforms, volleys_s)
    assert outcomes(through(x, detector={"sign": "both"})) == ["fired"] * 3


@pytest.mark.slow
@pytest.mark.parametrize("is_sorted", [False, True])
def test_on_a_dense_probe_volleys_fire_and_noise_does_not(is_sorted):
    rng, rig = np.random.default_rng(9), Simulator(32, story="probe")
    x = whole(rig, 7.0) * np.float32(0.195)
    for start_s, kind in zip((5.9, 6.15, 6.4), ("independent", "local", "lagged"), strict=True):
        add_muscle(rng, x, [start_s], kind, rise_s=0.01)
    tables = {"sorter": {"train_s": 4.0, "start_delay_s": 0}} if is_sorted else {}
    heard = piped({"trigger": [QUICK | {"armed": False}]} | tables, [rig.probe, *items(x)])
    assert len(heard.headers("epoch")) == 1 + is_sorted
    sound_s = np.array([own["time_s"] for own in heard.headers("decision") if own["outcome"] == "disarmed"])
    assert {own["outcome"] for own in heard.headers("decision") if 4.5 < own["time_s"] < 5.9} == {"disarmed"}
    assert (np.abs(sound_s[sound_s > 5.9] % 0.25 - 0.125) < 0.005).all()
    assert warnings(heard, "the noise rose")


@pytest.mark.slow
def test_neither_the_chunks_nor_a_replay_change_a_decision(tmp_path):
    rng, rules = np.random.default_rng(10), [QUICK, CAUSAL, AVERAGE]
    x, waveforms = firing_cells(rng, 1.3, 16, rate_hz=10)
    add_muscle(rng, x, [0.55], "lagged", lag_s=0.002)
    add_floating(rng, x, 0.75, 0.8, 20)
    add_volleys(rng, x, waveforms, [0.9, 1.2])
    heard, cut = through(x, rules), through(x, rules, size=17)
    assert {"fired", "shared_noise"} <= set(outcomes(heard))
    assert (decisions(cut), noise_gaps(cut)) == (decisions(heard), noise_gaps(heard))
    result = analyze(recorded(tmp_path, {"trigger": rules}, items(x)), n_surrogates=0)
    replayed = [(own["name"], own["decided_s"], own["outcome"]) for own in result["recomputed_decisions"]]
    assert replayed == [(name, decided_s, outcome) for _, name, _, decided_s, _, outcome in decisions(heard)]
