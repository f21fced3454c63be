"""How closely a clamp with default gains holds a drifting preparation, through the real `Pipeline`.

The error is the root mean square of bins of 10 s, as a share of the target, after the first 20 s. The peer is
no stimulation, and for the network also regular stimuli at the clamp's mean rate.
`python -m benchmarks.clamp cultures` or `network` runs one half.
"""

import sys
from functools import partial
from itertools import pairwise

import numpy as np

from benchmarks._report import Report
from synchroscope.measures import spike_sync_profile
from synchroscope.stream import Pipeline, SpikeBlock, load_config
from tests.stream.culture import CLAMP, QUICK, Culture, in_closed_loop, rates_hz, rms_error

SETTLE_S, CULTURE_S, NETWORK_S = 20, 170, 260
ALLOWED, BLOCK_S = 0.07, 0.05
SEEDS = range(5)
LOWERS = {"target": 4.0, "effect": "lowers"}
CULTURES = {
    "Weak stimuli, of 0.4 spikes a train": ({"evoked": 0.4}, {}),
    "Strong stimuli, of 4 spikes a train": ({"evoked": 4.0, "decay_s": 0.1}, {}),
    "A response that decays in 2 s": ({"decay_s": 2.0}, {}),
    "A response that comes after 0.5 s": ({"latency_s": 0.5}, {}),
    "A nearly silent culture, at 0.02 Hz": ({"rate_hz": 0.02, "evoked": 0.5}, {"target": 2.0}),
    "Bursts of 2 spikes a train, every 2 s": ({"rate_hz": 1.0, "bursts_hz": 0.5, "burst_spikes": 2}, {}),
    "Bursts of 3 spikes a train, every 2.5 s": ({"rate_hz": 1.0, "bursts_hz": 0.4, "burst_spikes": 3}, {}),
    "Bursts of 8 spikes a train, every 7 s": ({"rate_hz": 0.5, "bursts_hz": 0.15, "burst_spikes": 8}, {}),
    "Weak suppression": ({"rate_hz": 10, "suppressed_s": 0.15, "decay_s": 0.1}, LOWERS),
    "Strong suppression": ({"rate_hz": 10, "suppressed_s": 1.0, "decay_s": 0.5}, LOWERS),
    "Suppression, with bursts": (
        {"rate_hz": 7, "suppressed_s": 0.2, "decay_s": 0.3, "bursts_hz": 0.5, "burst_spikes": 4},
        LOWERS,
    ),
}


def unstimulated(culture):
    """Spikes a train in each block."""
    edges_s = BLOCK_S * np.arange(round(CULTURE_S / BLOCK_S) + 1)
    return np.array([len(culture.block(*own).time_s) for own in pairwise(edges_s)]) / culture.n_trains


def ideally_raised(counts, target):
    """If any shortfall so far were made up at once and exactly. No stimulus can take a burst back."""
    owed, raised = 0.0, []
    for count in counts:
        raised.append(max(count, owed := owed + target * BLOCK_S))
        owed -= raised[-1]
    return np.array(raised)


def error_of(counts, target):
    return rms_error(counts.reshape(-1, round(10 / BLOCK_S)).sum(axis=1)[SETTLE_S // 10 :] / 10, target)


def cultures():
    report = Report(f"A clamp on model cultures of 16 trains that drift by 50 %, over {len(SEEDS)} seeds")
    for title, (traits, keys) in CULTURES.items():
        rule, held, free, ideal = CLAMP | keys, [], [], []
        for seed in SEEDS:
            culture = partial(Culture, **traits, drift=0.5, seed=seed)
            heard = in_closed_loop(culture(), {"trigger": [rule]}, CULTURE_S, block_s=BLOCK_S, kind=Pipeline)
            held.append(rms_error(rates_hz(heard, 16, SETTLE_S, CULTURE_S), rule["target"]))
            free.append(error_of(counts := unstimulated(culture()), rule["target"]))
            ideal.append(error_of(ideally_raised(counts, rule["target"]), rule["target"]))
        peers = f"no stimuli: {np.mean(free):.0%}"
        if "bursts_hz" in traits and rule["effect"] == "raises":
            peers += f"; ideal stimuli: {np.mean(ideal):.1%}, at worst {max(ideal):.1%}"
        report.row(
            title, f"{np.mean(held):.1%}, at worst {max(held):.1%}", peers, "7 %", max(held) <= ALLOWED
        )


def drift_mv(time_s):
    """With no stimuli, this moves the rate between about 0.6 and 3.7 Hz."""
    return -0.45 + 0.11 * np.sin(2 * np.pi * time_s / 120) + 0.04 * np.sin(2 * np.pi * time_s / 47)


def binned(spikes, measure, n_trains):
    times_s, trains = spikes
    starts_s = np.arange(SETTLE_S, NETWORK_S, 10)
    if measure == "rate":
        return np.histogram(times_s, [*starts_s, NETWORK_S])[0] / (10 * n_trains)
    profile = spike_sync_profile(
        [times_s[trains == i] for i in range(n_trains)], 0, NETWORK_S, max_tau_s=0.01
    )
    return [profile.mean(start_s, start_s + 10) for start_s in starts_s]


def network():
    from benchmarks._network import N_RECORDED, STEP_S, simulate

    def clamped(rule):
        fired_s, waiting = [], []

        def n_stimuli(times_s, trains, until_s):
            waiting.clear()
            pipeline.update(SpikeBlock(times_s, trains, N_RECORDED, until_s))
            fired_s.extend(own.header["decided_s"] for own in waiting if own.topic == "trigger")
            return sum(own.topic == "trigger" for own in waiting)

        with Pipeline(load_config(QUICK | {"trigger": [rule]}), waiting.append) as pipeline:
            spikes = simulate(NETWORK_S, drift_mv, n_stimuli, seed=1)
        return spikes, np.count_nonzero(np.array(fired_s) >= SETTLE_S) / (NETWORK_S - SETTLE_S)

    def regular(rate_hz):
        def n_stimuli(times_s, trains, until_s):
            return int(until_s * rate_hz) - int((until_s - STEP_S) * rate_hz)

        return simulate(NETWORK_S, drift_mv, n_stimuli, seed=1)

    report = Report(f"A clamp on {N_RECORDED} cells of a drifting network in Brian2, over {NETWORK_S} s")
    free = regular(0.0)
    for measure, target in (("rate", 5.0), ("spike_sync", 0.7)):
        spikes, stimuli_hz = clamped(CLAMP | {"measure": measure, "target": target})
        held, open_loop, alone = (
            rms_error(binned(own, measure, N_RECORDED), target) for own in (spikes, regular(stimuli_hz), free)
        )
        peers = f"open loop at {stimuli_hz:.2f} Hz: {open_loop:.1%}; no stimuli: {alone:.0%}"
        report.row(f"{measure} at {target:g}", f"{held:.1%}", peers, "7 %", held <= ALLOWED)


if __name__ == "__main__":
    for half in (cultures, network):
        if half.__name__ in (sys.argv[1:] or [half.__name__]):
            half()
