"""Seeded runs with random rules, faults, operators and chunks, each beside the replay of its record."""

import itertools
import math
from contextlib import suppress

import numpy as np

from synchroscope.stream import Events, Pipeline, Signal, Simulator, UserError, Voltage, open_recording
from synchroscope.stream._analysis.record import config_of
from synchroscope.stream._analysis.replay import Replay
from tests.live import Heard
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import decisions, whole

N_CHANNELS, RATE_HZ, DURATION_S = 12, 10_000, 4.0


def _rule(rng, name):
    def either(*choices):
        return choices[rng.integers(len(choices))]

    level = {"hold_s": either(0.0, 0.02), "hysteresis": either(0.0, 0.02), "min_active_share": 0.2}
    causal = {"measure": "causal_spike_distance", "below": rng.uniform(0.25, 0.6), **level}
    average = {"measure": "spike_distance", "below": rng.uniform(0.25, 0.35), "window_s": 0.1, **level}
    return either(causal, causal, average, {"above": rng.uniform(0.2, 0.7)}) | {
        "name": name,
        "armed": bool(rng.random() < 0.9),
        "lockout_s": either(0.0, 0.02, 0.1, 0.3),
        "blank_s": either(0.0, 0.005, 0.02, 0.08),
        "stimulus_delay_s": either(0.0, 0.05, 0.2, rng.uniform(0.001, 0.3)),
        "sham_share": either(0.0, 0.5),
        "seed": 1,
    }


def _tables(rng):
    return {
        "trigger": [_rule(rng, f"rule{i}") for i in range(rng.integers(1, 4))],
        "safety": {
            "lockout_s": rng.choice([0.0, 0.05]).item(),
            "trip_per_minute": int(rng.integers(10, 200)),
        },
        "blanking": {"after_ttl_s": rng.choice([0.0, 0.01, 0.07]).item()},
        "measures": {"causal": False},
        "chance": {"enabled": False},
    }


def _steps(rng, seed):
    simulator = Simulator(N_CHANNELS, RATE_HZ, story="volleys", firing_rate_hz=rng.uniform(10, 40), seed=seed)
    samples = whole(simulator, DURATION_S)
    n = len(samples)
    kept = np.ones(n, bool)
    for first in rng.integers(n, size=rng.poisson(1)):  # A glitch.
        samples[first : first + 2] -= 15_000
    for first in rng.integers(n, size=rng.poisson(0.7)):  # A dropout.
        samples[first : first + rng.integers(10, 1500)] = 0
    for first in rng.integers(n, size=rng.poisson(0.7)):  # A gap, of which the shortest are bridged.
        kept[first : first + rng.choice([5, 15, 300])] = False
    edges = np.sort(rng.integers(n, size=rng.poisson(2)))
    cuts = [0, *np.flatnonzero(np.diff(kept)) + 1, *rng.integers(n, size=rng.choice([3, 40, 300])), n]
    for first, stop in itertools.pairwise(np.unique(cuts).tolist()):
        if len(rises := edges[(first <= edges) & (edges < stop)]):
            yield Events(rises / RATE_HZ, np.zeros(len(rises), int), np.ones(len(rises), int))
        if kept[first]:
            yield Voltage(samples[first:stop], first, RATE_HZ, 0.195)
        if rng.random() < (stop - first) / n:
            yield (Pipeline.arm, Pipeline.arm, Pipeline.disarm)[rng.integers(3)]


def _with_behaviour(rng, tables, steps):
    """Adds gates, treatments and proposals. Edges and signals come early or late, and also fall silent."""
    gates = [{"line": 1, "state": 0}, {"signal": "speed", "below": 0.7, "max_age_s": 0.4}]
    treatments = [{"name": "now"}, {"name": "late", "delay_s": [0.0, 0.3]}, {"name": "sham", "sham": True}]
    tables["trigger"] += [
        {"name": "decoder", "kind": "external", "armed": True, "blank_s": 0.01, "seed": 1},
        {"name": "burst", "kind": "rate", "armed": True, "window_s": 0.02, "above": 9, "seed": 1},
    ]
    for rule in tables["trigger"]:
        rule["only_while"] = [gate for gate in gates if rng.random() < 0.6]
        rule |= {"treatments": treatments, "sham_share": 0.0} if rng.random() < 0.6 else {}

    def propose(pipeline):
        with suppress(UserError):
            pipeline.propose("decoder")

    def exclude(pipeline):
        with suppress(UserError):
            pipeline.exclude([0])

    for step in steps:
        if isinstance(step, Voltage):
            start_s, length_s = step.first_sample / RATE_HZ, len(step.samples) / RATE_HZ
            times_s = np.sort(start_s + length_s * rng.random(rng.poisson(8 * length_s))) + rng.normal(
                0, 0.05
            )
            yield Signal("speed", times_s, rng.random(len(times_s)))
            times_s = times_s[rng.random(len(times_s)) < 0.5]
            yield Events(times_s, np.ones(len(times_s), int), (rng.random(len(times_s)) < 0.3).astype(int))
            for _ in range(rng.poisson(6 * length_s)):
                yield propose if rng.random() < 0.6 else lambda own: own.signal("speed", rng.random())
            yield from [exclude] * (rng.random() < 0.1 * length_s)
        yield step


def live_and_replayed(folder, seed, with_behaviour=False):
    """The decisions of both, with their values rounded: a running mean's last bit depends on the cuts."""
    rng = np.random.default_rng(seed)
    tables, steps = _tables(rng), _steps(rng, seed)
    if with_behaviour:
        steps = list(_with_behaviour(rng, tables, steps))
    recording = open_recording(recorded(folder, tables, steps, lambda: 0.0))
    replayed = Heard()
    Replay(recording, None, as_run=True).run(config_of(recording), [], replayed.append)
    return [
        sorted((*moment, _rounded(value), outcome) for *moment, value, outcome in decisions(heard))
        for heard in (Heard(recording.messages(["decision"])), replayed)
    ]


def _rounded(value):
    return -1.0 if value is None or math.isnan(value) else round(value, 9)
