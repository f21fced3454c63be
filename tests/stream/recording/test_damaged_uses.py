"""What is left of a damaged run opens in `analyze`, `report`, `export` and the page."""

import csv
import math

import pytest

from synchroscope._cli.page import _recorded
from synchroscope.dashboard._data.marks import Mark
from synchroscope.stream import UserError, analyze, open_recording
from synchroscope.stream._analysis.record import config_of
from synchroscope.stream._analysis.report.run_report import gathered
from synchroscope.stream._analysis.report.trials import Trials
from synchroscope.stream.recording import export
from tests.dashboard.streams import history_of
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import VOLLEY, blocks, firing
from tests.stream.recording.damage import Truth, batches_in, check_uses, copy_with, made_run
from tests.support import ROOT

pytestmark = pytest.mark.slow


def without_spikes_at(truth, time_s):
    data = next(
        data
        for data, _, _, (header, _) in batches_in(truth.run / "spikes.arrows")
        if header["until_s"] > time_s
    )
    return {"spikes.arrows": truth.files["spikes.arrows"].replace(data, bytes(len(data)))}


def decisions_in(folder):
    with (folder / "decision.csv").open(encoding="utf-8", newline="") as file:
        return [(row["fate"], row["stimulated"]) for row in csv.DictReader(file)]


def test_damage_in_a_profile_and_in_the_epochs_refuses_no_export(truths, tmp_path):
    truth = truths["closed"]
    changes = {name: truth.files[name][:-8] for name in ("epoch.arrows", "spike_sync.arrows")}
    recording, _ = truth.check(tmp_path / "run", changes | without_spikes_at(truth, 1))
    check_uses(recording, tmp_path, with_report=False)
    assert decisions_in(tmp_path / "csv") == [
        *(("sham", "False"), ("stimulated", "True"), ("failed", "False"), ("sham", "False"))
    ]


def test_a_trigger_whose_delivery_is_lost_does_not_count_as_stimulated(truths, tmp_path):
    truth = truths["closed"]
    changes = {"copies.jsonl": None, "delivery.arrows": truth.files["delivery.arrows"][:-8]}
    folder = export(copy_with(truth.run, tmp_path / "run", changes), tmp_path / "csv", "csv")
    assert decisions_in(folder)[1:3] == [("stimulated", "True"), ("unreported", "False")]


def test_nor_does_any_trigger_of_a_run_that_has_lost_every_word_of_its_outputs(truths, tmp_path):
    changes = dict.fromkeys(["copies.jsonl", "delivery.arrows", "config.toml", "status.arrows"])
    folder = export(copy_with(truths["closed"].run, tmp_path / "run", changes), tmp_path / "csv", "csv")
    assert decisions_in(folder)[1:3] == 2 * [("unreported", "False")]
    assert "config.toml is missing" in (folder / "incomplete.csv").read_text()


def test_triggers_show_that_decisions_are_lost(truths, tmp_path):
    changes = dict.fromkeys(["copies.jsonl", "decision.arrows", "closed.json"])
    notes = open_recording(copy_with(truths["closed"].run, tmp_path / "run", changes)).notes
    assert "the topic decision has lost at least 2 messages, so trials are missing" in notes


def test_every_topic_is_computed_for_a_run_whose_rules_are_lost(truths, tmp_path):
    run, topics = (
        copy_with(truths["closed"].run, tmp_path / "run", {"config.toml": None, "copies.jsonl": None}),
        [],
    )
    found = analyze(run, n_surrogates=0, on_message=lambda message: topics.append(message.topic))
    assert "spike_sync" in topics
    assert any("shown only as recorded" in note for note in found["notes"])


def test_a_hole_is_the_only_gap_that_it_makes(truths, tmp_path):
    run, gaps = copy_with(truths["closed"].run, tmp_path / "run", without_spikes_at(truths["closed"], 1)), []
    analyze(
        run, n_surrogates=0, on_message=lambda own: own.topic == "gap" and gaps.append(own.header["cause"])
    )
    assert "unrecorded" in gaps
    assert "late_start" not in gaps


def test_the_page_has_every_note_of_a_run_that_has_lost_much(truths, tmp_path):
    changes = {name: None for name in truths["closed"].files if name.endswith(".arrows")}
    run = copy_with(truths["closed"].run, tmp_path / "run", changes)
    notes, shown = open_recording(run).notes, " ".join(history_of(_recorded(run)).notices.texts)
    assert len(notes) > 20
    assert all(note in shown for note in notes)


def test_a_run_that_damage_has_emptied_says_so(truths, tmp_path):
    changes = {name: b"" for name in truths["closed"].files if name.endswith((".arrows", ".jsonl"))}
    with pytest.raises(UserError, match=r"holds no data .*spikes.arrows is truncated"):
        analyze(copy_with(truths["closed"].run, tmp_path / "run", changes))


def test_a_disk_that_is_full_before_the_first_data_keeps_the_stimuli(tmp_path):
    truth = Truth(made_run(tmp_path, "full", full_from_s=0))
    assert (len(truth.spikes), len(truth.recording.table("decision"))) == (0, 4)
    assert [epoch["n_trains"] for epoch in truth.recording.epochs] == [6, 6]
    lines = truth.files["reserve.jsonl"].splitlines(keepends=True)  # The releases kept no epochs there.
    reserve = b"".join(line for line in lines if not line.startswith((b'{"topic":"ep', b'{"topic":"cl')))
    recording, _ = truth.check(tmp_path / "run", {"reserve.jsonl": reserve})
    assert len(recording.table("decision")) == 4
    assert [epoch["train_labels"] for epoch in recording.epochs] == [["unknown"]] * 2
    check_uses(recording, tmp_path, ["csv"])


def test_the_page_has_the_decisions_of_an_epoch_that_began_on_a_full_disk(truths):
    history = history_of(_recorded(truths["full"].run))
    assert history.marks.fates == {"CA1/CA3": {"sham": 2, "stimulated": 1, "failed": 1}}
    last_s = truths["full"].recording.table("decision")["decided_s"][-1]
    assert history.marks.spans(0, history.end_s, Mark.MISSED).tolist() == [
        pytest.approx([2.5, last_s], abs=0.001)
    ]
    assert "No space left" in history.notices.texts[0]


def test_decisions_after_a_hole_keep_their_windows(truths, tmp_path):
    truth = truths["closed"]
    run = copy_with(truth.run, tmp_path / "run", without_spikes_at(truth, 0.1))
    found, true = (
        analyze(own, around="sham", window_s=(0.05, 0.3), n_surrogates=0) for own in (run, truth.run)
    )
    assert [own["epoch"] for own in found["windows"]] == [0, 1]
    assert found["windows"][1] == true["windows"][1] != found["windows"][0]
    assert found["windows"][0]["spike_sync"] == true["windows"][0]["spike_sync"] is not None


def test_a_hole_costs_only_the_trials_that_lie_in_it(truths, tmp_path):
    def rates_after(run):
        recording = open_recording(run)
        with (tmp_path / "spikes").open("wb+") as file:
            return Trials(gathered(recording, file), recording, config_of(recording), 0.2).after[:, -1]

    truth = truths["closed"]
    found = rates_after(copy_with(truth.run, tmp_path / "run", without_spikes_at(truth, 1.6)))
    assert math.isnan(found[0])
    assert found[1:].tolist() == rates_after(truth.run)[1:].tolist()


def test_blanking_that_outlasts_a_hole_is_no_silence(tmp_path):
    def is_kept(message):
        return message.topic != "spikes" or message.header["until_s"] != 2.5

    items = blocks(firing(16, 6, 3, [1.7]), 16, 6, block_s=0.5)
    items.insert(5, lambda pipeline: pipeline.disarm())  # Tables are not merged across a change.
    run = recorded(tmp_path, {"trigger": [VOLLEY | {"blank_s": 3}]}, items, keeps=is_kept)
    (run / "closed.json").unlink()
    # From 1.7 s to the hole at 2 s, and from its end at 2.5 s to 4.7 s.
    assert any(note.startswith("2.5 s were blanked") for note in analyze(run, n_surrogates=0)["notes"])


@pytest.mark.parametrize(("config", "state"), [(None, "missing"), (b"[measures]\nmax_tau_w = 1", "damaged")])
def test_a_released_run_without_its_config_gives_the_same_measures(tmp_path, config, state):
    run = ROOT / "tests" / "released" / "d9ce014" / "run-sorted"
    damaged = copy_with(run, tmp_path / "run", {"config.toml": config})
    found, true = (analyze(own, n_surrogates=0) for own in (damaged, run))
    for key in ("isi_distance", "spike_distance", "spike_sync", "decisions"):
        assert found[key] == true[key]
    assert any(f"config.toml is {state}" in note for note in found["notes"])
