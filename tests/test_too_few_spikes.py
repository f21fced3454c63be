"""Too few spikes is no synchrony, wherever a value is judged. The long check is in benchmarks/."""

import csv

import numpy as np
import pytest

from synchroscope._cli.report import report_run
from synchroscope._cli.result_text import print_result
from synchroscope.measures._chance.enough import (
    has_enough_spikes,
    have_enough_spikes,
    is_active,
    pairs_have_enough_spikes,
)
from synchroscope.stream import analyze, load_config
from synchroscope.stream._analysis.analyze import Hooks, carry_out
from synchroscope.stream._analysis.report import run_report
from synchroscope.stream._analysis.request import Request
from synchroscope.stream.files import FileOptions
from tests.dashboard.streams import captions_of, history_of, published
from tests.live import Heard
from tests.stream.analysis.recorded import recorded
from tests.stream.culture import CLAMP, QUICK, Unobserved
from tests.stream.piped import VOLLEY, blocks, decisions, firing

CASES = [
    ([60, 60], 60, True),
    ([5000, 59], 60, False),
    ([5000, 0, 0, 1], 60, False),
    ([], 0, False),
    ([5] * 13, 60, True),
    ([4] * 100, 60, False),
    ([5] * 13, 3600, True),
    ([1] * 61, 10, True),
]


def test_the_criterion_is_the_same_for_one_set_for_many_and_for_pairs():
    counts, durations_s, expected = zip(*CASES, strict=True)
    assert tuple(map(has_enough_spikes, counts, durations_s)) == expected
    sets = np.repeat(np.arange(len(CASES)), [len(own) for own in counts])
    assert tuple(have_enough_spikes(np.concatenate(counts), durations_s, sets, len(CASES))) == expected
    assert is_active([0, 4, 5], 60).tolist() == [False, False, True]
    assert pairs_have_enough_spikes([60, 59, 900], 60)[2, :2].tolist() == [True, False]
    assert has_enough_spikes([30, 30, 99], 60, ([0, 1], [2]))
    assert not has_enough_spikes([99, 99, 30], 60, ([0, 1], [2]))


@pytest.fixture
def file(tmp_path):
    """Three trains in lockstep for 10 of the 20 s, and two that have one spike each."""
    trains = [np.arange(0.05, 10, 0.1) + 0.001 * i for i in range(3)] + [[15.0], [15.001]]
    (path := tmp_path / "trains.txt").write_text("\n".join(" ".join(map(str, own)) for own in trains))
    return path


def test_analyze_marks_each_set_window_pair_and_order(file):
    subsets = {"busy": [0, 1, 2], "quiet": [3, 4]}
    config = load_config({"measures": {"subsets": subsets, "between": {"both": ["busy", "quiet"]}}})
    windows_s = [(0, 3), (3, 5.9), (6, 20)]  # Besides the busiest train: 60 spikes, 58, and 80.
    found = analyze(file, config, end_s=20, windows_s=windows_s, pairs=True, order=True, n_surrogates=0)
    sets = [found, *found["subsets"].values()]
    assert [own["too_few_spikes"] for own in sets] == [False, False, True, True]
    assert [own["order"]["too_few_spikes"] for own in sets] == [False, False, True, True]
    assert [own["too_few_spikes"] for own in found["windows"]] == [False, True, False]
    assert found["pairs"]["too_few_spikes"][0] == [False, False, False, True, True]
    assert found["subsets"]["quiet"]["spike_sync"] == 1


def test_a_silent_window_gets_no_verdict_and_no_excess(file, capsys):
    request = Request(end_s=20, window_s=(11, 20), n_surrogates=3, order=True, pairs=True)
    print_result(result := carry_out(request, file, None, FileOptions(), Hooks()))
    text = capsys.readouterr().out
    assert sum(line.endswith("  too few spikes") for line in text.splitlines()) == 3
    assert "too few spikes to tell an order" in text
    assert "too few spikes in 10 of 10 pairs" in text
    assert "than chance" not in text
    assert result.all_trains.excess("spike_sync") is None


def silenced(n_trains, share, at_s, end_s):
    times_s, trains = firing(n_trains, end_s, 10)
    kept = (times_s < at_s) | (np.random.default_rng(1).random(len(times_s)) < share)
    return times_s[kept], trains[kept]


def test_the_page_says_so():
    history = history_of(published((*silenced(4, 0.2, 8, 12), 4, 0, 12), block_s=4))
    busy, quiet = (captions_of(history, end_s, 4, is_live=False)["isi_distance"] for end_s in (8, 12))
    assert "too few" not in str(busy)
    assert ["too few spikes" in line.words for line in quiet.verdicts] == [True, False]


def test_a_silencing_drug_fires_no_average_and_moves_no_clamp():
    average = {"name": "mean", "measure": "isi_distance", "below": 0.4}
    clamp = CLAMP | {"measure": "isi_distance", "target": 0.45}

    def decided(spikes, start_s):
        pipeline = Unobserved(load_config(QUICK | {"trigger": [average, clamp]}), (heard := Heard()).append)
        for block in blocks(spikes, 8, 22, 2):
            pipeline.update(block)
        return {name for _, name, _, decided_s, *_ in decisions(heard) if decided_s > start_s}

    times_s, trains = silenced(8, 0.1, 10, 22)
    assert not decided((times_s, trains), 10)
    assert "mean" in decided((times_s[times_s > 10], trains[times_s > 10]), 10)  # Sparse from the start.


def test_the_quiet_between_bursts_still_readies_an_average():
    bursts_s = (np.arange(2.5, 11, 3)[:, None] + np.arange(0, 0.5, 0.01)).ravel()
    config = QUICK | {"trigger": [{"name": "mean", "kind": "average", "above": 0.5}]}
    pipeline = Unobserved(load_config(config), (heard := Heard()).append)
    pipeline.update(blocks(firing(8, 10, 3, bursts_s), 8, 10, 10)[0])
    assert [round(own[2]) for own in decisions(heard)] == [3, 6, 9]


def test_a_stimulus_that_silences_is_no_effect_on_synchrony(tmp_path, monkeypatch):
    """The few spikes that are left add up to enough over the trials, so the fall in rate must tell."""
    monkeypatch.setattr(run_report, "save_run_figures", lambda *_: None)
    config = QUICK | {"trigger": [VOLLEY | {"above": 0.95, "sham_share": 0.5, "sham_balance": 2, "seed": 1}]}
    times_s, trains = firing(24, 12, 20, np.arange(0.6, 12))
    pipeline = Unobserved(load_config(config), (heard := Heard()).append)
    pipeline.update(blocks((times_s, trains), 24, 12, 12)[0])
    ages_s = times_s - np.array([[own[3]] for own in decisions(heard) if own[-1] == "fired"])
    kept = ~((ages_s > 0.005) & (ages_s < 0.35)).any(axis=0) | (np.arange(len(times_s)) % 8 == 0)
    run = recorded(tmp_path, config, blocks((times_s[kept], trains[kept]), 24, 12, 4))
    report_run(run, tmp_path / "report", 0.3)
    trials, effects = (
        list(csv.DictReader((tmp_path / "report" / name).read_text("utf-8").splitlines()))
        for name in ("trials.csv", "effects.csv")
    )
    stimulated = [own for own in trials if own["group"] == "stimulated"]
    assert sum(24 * 0.3 * float(own["rate_hz_after"]) for own in stimulated) > 80
    assert [own for own in trials if own["too_few_spikes_after"].lower() == "true"] == stimulated
    marked = {(own["measure"], own["group"]) for own in effects if own["too_few_spikes"].lower() == "true"}
    measures = "isi_distance", "spike_distance", "spike_sync"
    assert marked == {(name, group) for name in measures for group in ("stimulated", "stimulated minus sham")}
