"""What 96 wells of 8 electrodes cost beside one population, and whether wells share anything."""

import itertools
import time
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks._report import Report
from synchroscope.stream import Pipeline, SpikeBlock, Voltage, load_config
from tests.stream.plate_trial import trial

N_WELLS, PER_WELL = 96, 8
N_TRAINS = N_WELLS * PER_WELL
PLATE = {"plate": {"channels_per_well": PER_WELL, "columns": 12}}
RULES = {
    "no rule": [],
    "a volley rule": [{"name": "volley", "above": 0.7, "armed": True, "lockout_s": 0.5}],
    "a rate rule that blanks": [
        {"name": "burst", "kind": "rate", "above": 10, "armed": True, "lockout_s": 0.5, "blank_s": 0.005}
    ],
}
STEPPED_RULES = {
    "an average rule": {"name": "mean", "above": 0.5, "window_s": 1.0},
    "a clamp of the rate": {
        "name": "hold",
        "kind": "clamp",
        "measure": "rate",
        "target": 10,
        "effect": "raises",
        "max_rate_hz": 5,
    },
}
"""These take Python work for each well and step."""
_RATE_HZ, _LOOP_S = 12_500, 5
_WARM_UP_S, _TIMED_S = 42, 20
"""The chance level's own work begins after 30 s, and its first window ends after 40 s."""
_SEEDS = range(1000, 1100)

Second = Callable[[int], Iterator[SpikeBlock | Voltage]]


def cultures(has_bursts: bool) -> tuple[np.ndarray, np.ndarray]:
    """The samples and trains of a stretch that is repeated, at 10 Hz a train.

    With bursts, each well fires 60 % of its spikes within 0.3 s of that stretch, at a time of its own.
    """
    rng = np.random.default_rng(0)
    trains = np.repeat(np.arange(N_TRAINS), rng.poisson(10 * _LOOP_S, N_TRAINS))
    times_s = rng.uniform(0, _LOOP_S, len(trains))
    bursts_s = rng.uniform(0, _LOOP_S - 0.3, N_WELLS)[trains // PER_WELL] + rng.uniform(0, 0.3, len(trains))
    times_s = np.where(has_bursts & (rng.random(len(trains)) < 0.6), bursts_s, times_s)
    samples, trains = np.unique([(times_s * _RATE_HZ).astype(int), trains], axis=1)
    return samples, trains


def as_spikes(samples: np.ndarray, trains: np.ndarray, size: int) -> Second:
    def second(number: int) -> Iterator[SpikeBlock]:
        edges = number % _LOOP_S * _RATE_HZ + np.append(np.arange(0, _RATE_HZ, size), _RATE_HZ)
        cuts, offset = samples.searchsorted(edges), number // _LOOP_S * _LOOP_S * _RATE_HZ
        for a, b, edge in zip(cuts, cuts[1:], edges[1:].tolist(), strict=False):
            yield SpikeBlock(
                (samples[a:b] + offset) / _RATE_HZ, trains[a:b], N_TRAINS, (edge + offset) / _RATE_HZ
            )

    return second


def as_voltage(samples: np.ndarray, trains: np.ndarray, size: int) -> Second:
    voltage = np.random.default_rng(1).standard_normal((_LOOP_S * _RATE_HZ, N_TRAINS), np.float32) * 25
    for lag, depth in enumerate((-60, -260, -400, -220, 20, 110, 120, 80, 40)):
        voltage[(samples + lag) % len(voltage), trains] += depth
    voltage = voltage.astype(np.int16)

    def second(number: int) -> Iterator[Voltage]:
        own = voltage[number % _LOOP_S * _RATE_HZ :][:_RATE_HZ]
        for first in range(0, _RATE_HZ, size):
            yield Voltage(own[first : first + size], number * _RATE_HZ + first, _RATE_HZ, 0.195)

    return second


def cores(second: Second, *configs: dict) -> np.ndarray:
    """The configs take turns, a second each, so that the machine's changes of speed hit them alike."""
    pipelines = [Pipeline(load_config(own), lambda _: None) for own in configs]
    used_s = np.zeros(len(configs))
    for number in range(_WARM_UP_S + _TIMED_S):
        items = list(second(number))
        for i, pipeline in enumerate(pipelines):
            started_s = time.process_time()
            for item in items:
                pipeline.update(item)
            used_s[i] += (time.process_time() - started_s) * (number >= _WARM_UP_S)
    return used_s / _TIMED_S


def cases() -> Iterator[tuple[str, Second, dict]]:
    for has_bursts, firing in enumerate(("steady firing", "network bursts")):
        spikes = cultures(bool(has_bursts))
        forms = {"spikes every 10 ms": as_spikes(*spikes, 125), "voltage every 1 ms": as_voltage(*spikes, 12)}
        for (form, second), (title, rules) in itertools.product(forms.items(), RULES.items()):
            yield f"{firing}, {form}, {title}", second, {"trigger": rules}
    for reference in ("average", "median", "regression"):
        tables = {"trigger": RULES["a volley rule"], "detector": {"reference": reference}}
        yield f"{firing}, {form}, a volley rule, {reference} reference", second, tables
    for title, rule in STEPPED_RULES.items():
        yield f"{firing}, spikes every 10 ms, {title}", as_spikes(*spikes, 125), {"trigger": [rule]}


def costs() -> None:
    report = Report(f"{N_WELLS} wells of {PER_WELL} trains at 10 Hz, with all defaults")
    for title, second, tables in cases():
        ours, peer = cores(second, PLATE | tables, tables)
        measured = f"{ours:.3f} cores, {ours / peer:.2f} times"
        report.row(title, measured, f"one population {peer:.3f} cores", "1.5", ours <= 1.5 * peer)


def independence() -> None:
    n_decisions, unlike = 0, []
    for seed in _SEEDS:
        try:
            n_decisions += len(trial(seed, 15).headers("decision"))
        except AssertionError:
            unlike.append(seed)
    report = Report(f"{len(_SEEDS)} random runs of three wells, with {n_decisions:,} decisions")
    seeds = f" (seeds {unlike})" * bool(unlike)
    report.row("Runs in which a well differs from itself alone", f"{len(unlike)}{seeds}", "", "0", not unlike)


if __name__ == "__main__":
    costs()
    independence()
