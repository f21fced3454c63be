"""The live chance level on real recordings and its cost, and whether calibrated levels keep their budget."""

import time
from contextlib import closing
from typing import Any

import numpy as np

from benchmarks._report import DATA, Report
from synchroscope.stream import Message, Pipeline, load_config, open_file
from synchroscope.stream._loop.loop import Loop
from synchroscope.stream._rules.baseline import observed_epochs
from synchroscope.stream._rules.calibration import Calibration
from synchroscope.stream.sources._played.playback import spike_blocks
from tests.stream.piped import blocks, firing

_RECORDINGS = {
    "Demas 2003, P9 retina": ("retina-waves/Demas2003_P9_CTRL_MY1_1A.h5", 0, 1800),
    "Maccione 2014, P11 retina": ("retina-waves/Maccione2014_P11_m1r2_Spkts_bursts_filtered.h5", 0, 600),
    "Hippocampus": ("hippocampus-linear-track/spikes.mat", 4400, 6300),
}
_VOLLEY = {"name": "volley", "kind": "volley", "above": 0.7}
_N_FRESH = 10


def _run(tables: dict[str, Any], items: list[Any], make: Any = Pipeline) -> list[Message]:
    heard: list[Message] = []
    with closing(make(load_config(tables), heard.append)) as pipeline:
        for item in items:
            pipeline.update(item)
        pipeline.finish()
    return heard


def _cost() -> None:
    items = blocks(firing(1024, 50, 10), 1024, 50, 0.01)
    pipelines = [
        Pipeline(load_config({"chance": {"enabled": enabled}, "trigger": [_VOLLEY]}), lambda _: None)
        for enabled in (False, True)
    ]
    cpu_s = np.zeros((50, 2))
    for second, column in np.ndindex(cpu_s.shape):
        started_s = time.process_time()
        for item in items[100 * second : 100 * (second + 1)]:
            pipelines[column].update(item)
        cpu_s[second, column] = time.process_time() - started_s
    without, with_chance = cpu_s[32:].mean(axis=0)
    added = with_chance / without - 1
    report = Report("1,024 trains of 10 Hz with a volley rule, once the delayed copy runs")
    report.row("Cores", f"{with_chance:.3f}: {added:+.0%}", f"{without:.3f} without", "+25 %", added <= 0.25)


def _verdicts(recordings: dict[str, list[Any]]) -> None:
    report = Report("SPIKE-Synchronization, live, over all windows")
    for title, items in recordings.items():
        heard = _run({"measures": {"causal": False}}, items)
        bands = [band for own in heard if own.topic == "chance" if (band := own.header["spike_sync"])]
        value, mean = (
            np.average([band[key] for band in bands], weights=[band[weight] for band in bands])
            for key, weight in (("value", "weight"), ("mean", "chance_weight"))
        )
        above, below = np.mean([(own["value"] > own["high"], own["value"] < own["low"]) for own in bands], 0)
        measured = f"{value:.3f}; above the band in {above:.0%} of windows, below in {below:.0%}"
        report.row(title, measured, f"chance {mean:.3f}", "above chance", value > mean)


def _budgets(recordings: dict[str, list[Any]]) -> None:
    report = Report(f"A calibrated volley rule on {_N_FRESH} fresh surrogates, in decisions a minute")
    rng = np.random.default_rng(1)
    for title, items in recordings.items():
        config = load_config({"trigger": [_VOLLEY]})
        (epoch,) = observed_epochs(_run({"trigger": [_VOLLEY]}, items, Loop.for_baseline), config.measures)
        n_trains, length_s = epoch.train_map.n_trains, epoch.duration_s
        for budget in (0.2, 2.0):
            chosen = Calibration(config.trigger[0], config.measures, config.chance, [epoch], budget).choose()[
                0
            ]
            assert chosen
            n_decisions = 0
            for _ in range(_N_FRESH):
                lags_s = rng.uniform(0, config.chance.timescale_s, n_trains)
                order = np.argsort(times_s := (epoch.times_s + lags_s[epoch.trains]) % length_s)
                shifted = blocks((times_s[order], epoch.trains[order]), n_trains, length_s, 60)
                heard = _run({"trigger": [_VOLLEY | {"above": chosen.level}]}, shifted, Loop.for_baseline)
                n_decisions += sum(own.topic == "decision" for own in heard)
            fresh = 60 * n_decisions / _N_FRESH / length_s
            report.row(
                f"{title}, budget {budget:g}",
                f"{fresh:.2f} at the level {chosen.level:g}",
                f"predicted {chosen.chance_per_minute:.2f}; really {chosen.per_minute:.1f}",
                "under twice the budget",
                fresh <= 2 * budget,
            )


def main() -> None:
    _cost()
    recordings = {
        title: list(spike_blocks(open_file(DATA / name), start_s, end_s, 10))
        for title, (name, start_s, end_s) in _RECORDINGS.items()
    }
    _verdicts(recordings)
    _budgets(recordings)


if __name__ == "__main__":
    main()
