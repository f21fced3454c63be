"""`analyze` on a run says what happened, and takes no blanking for silence."""

import re
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace
from typer.testing import CliRunner

from synchroscope import dashboard
from synchroscope._cli.analyze import AnalysisPlan, analyze_one
from synchroscope._cli.commands import app
from synchroscope.dashboard._data.history import PageHistory
from synchroscope.stream import Events, Pipeline, UserError, analyze, load_config, open_recording
from synchroscope.stream._analysis.record import n_unlike
from synchroscope.stream._rules.kinds.replay import stimuli_of
from synchroscope.stream._wire.messages import UNMEASURED, DecisionHeader, DeliveryHeader, GapHeader
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import VOLLEY, blocks, firing

NO_CHANCE = AnalysisPlan.of(None, {}, {"n_surrogates": 0})
VOLLEYS_S = np.arange(0.7, 6)


def volleys():
    return blocks(firing(16, 6, 3, VOLLEYS_S), 16, 6, block_s=1)


def outcomes(decisions):
    return [own["outcome"] for own in decisions]


def delivery(trigger, result):
    return DeliveryHeader("volley", trigger, 0.0, 0.0, "ttl", result, 0.001, "").message()


def test_the_record_is_shown_and_a_recomputation_is_labelled(tmp_path, capsys):
    first, *rest = volleys()
    lag_s = iter([0, 9, 0, 0, 0, 0]).__next__
    run = recorded(tmp_path, {"trigger": [VOLLEY]}, [first, delivery(0, "failed"), *rest], lag_s)
    result = analyze(run, n_surrogates=0)
    assert outcomes(result["decisions"]) == ["fired", "stale", *["fired"] * 4]
    assert outcomes(result["recomputed_decisions"]) == ["fired"] * 6
    analyze_one(run, NO_CHANCE, False, None, None)
    text = capsys.readouterr().out
    assert all(words in text for words in ("as recorded", "5 fired, volley: 1 stale", "ttl: 1 failed"))
    assert all(words in text for words in ("only 0 of 5", "failed: 1 of 5", "unreported: 4 of 5"))

    config = load_config({"trigger": [VOLLEY | {"max_total": 2}]})
    analyze_one(run, replace(NO_CHANCE, config_toml=config.to_toml()), False, None, None)
    text = capsys.readouterr().out
    assert "none of these was sent" in text
    assert "recomputed: volley: 2 fired" in text
    assert "the run itself recorded: volley: 5 fired" in text


def test_the_operators_changes_and_drawn_shams_are_repeated(tmp_path):
    tables = {
        "trigger": [{"name": "volley", "above": 0.7, "sham_share": 0.5}],
        "block": [{"name": "on", "duration_s": 100, "mode": "stimulate"}],
        "schedule": {"start": "command"},
    }
    changes = [
        Pipeline.arm,
        Pipeline.start_blocks,
        lambda pipeline: pipeline.exclude([3]),
        lambda pipeline: pipeline.set_level("volley", 0.5),
        lambda pipeline: (pipeline.include([3]), pipeline.note("drug in")),
        Pipeline.disarm,
    ]
    run = recorded(tmp_path, tables, [step for both in zip(changes, volleys(), strict=True) for step in both])
    heard = []
    result = analyze(run, n_surrogates=0, order=True, on_message=heard.append)
    assert [epoch["n_trains"] for epoch in result["epochs"]] == [16, 15, 16]
    assert [own["level"] for own in result["decisions"]] == [0.7] * 3 + [0.5] * 3
    for key in ("outcome", "decided_s", "value", "block"):
        assert [own[key] for own in result["recomputed_decisions"]] == [
            own[key] for own in result["decisions"]
        ]
    commands = [message.header["command"] for message in heard if message.topic == "control"]
    assert commands == ["arm", "start", "exclude", "level", "include", "note", "disarm"]
    assert result["notes"] == ["the trains change, so what concerns single pairs is of epochs 0, 2"]


@pytest.mark.slow
@pytest.mark.parametrize("has_gaps", [True, False], ids=["now", "as the first release recorded it"])
def test_blanking_is_not_taken_for_synchrony(tmp_path, has_gaps):
    spikes, edges_s = firing(32, 15, 20), np.arange(1.0, 15)
    steps = blocks(spikes, 32, 15, block_s=1)
    for time_s in edges_s[::-1]:
        steps.insert(int(time_s), Events(np.array([time_s]), np.array([0]), np.array([1])))
    tables = {"blanking": {"after_ttl_s": 0.2}}
    run = recorded(tmp_path, tables, steps, keeps=lambda message: has_gaps or message.topic != "gap")
    rule = {"name": "low", "measure": "spike_distance", "below": 0.2, "window_s": 0.1, "armed": True}
    result = analyze(run, load_config({"trigger": [rule]}), n_surrogates=19)
    unblanked = analyze([spikes[0][spikes[1] == train] for train in range(32)], n_surrogates=0)
    assert "fired" not in outcomes(result["decisions"])
    assert result["spike_distance"] == pytest.approx(unblanked["spike_distance"], abs=0.003)
    assert result["chance"]["spike_distance"]["p"] > 0.05
    assert any("2.8 s were blanked" in note for note in result["notes"])
    assert len(analyze(run, around="ttl:0", window_s=(0, 0.5), n_surrogates=0)["windows"]) == 14


def test_a_yoked_run_is_read_without_the_run_that_it_replayed(tmp_path):
    first = recorded(tmp_path / "first", {"trigger": [VOLLEY]}, volleys())
    yoked = {"name": "yoked", "kind": "replay", "options": {"run": str(first)}, "armed": True}
    second = recorded(tmp_path / "second", {"trigger": [yoked]}, volleys())
    first.rename(tmp_path / "moved")
    stimuli_of.cache_clear()
    result = analyze(second)
    assert (outcomes(result["decisions"]), result["recomputed_decisions"]) == (["fired"] * 6, [])
    assert any("'yoked' is shown only as recorded" in note for note in result["notes"])


def test_the_saved_page_is_told_of_a_trigger_that_failed(tmp_path, monkeypatch):
    first, *rest = volleys()
    run = recorded(tmp_path / "runs", {"trigger": [VOLLEY]}, [first, *rest, delivery(2, "failed")])
    shown = []

    def save_report(path, messages, *_, **__):
        shown.extend(messages)
        path.touch()

    monkeypatch.setattr(dashboard, "save_report", save_report)
    analyze_one(run, NO_CHANCE, False, None, tmp_path / "page.html")
    topics = [own.topic for own in shown if own.topic in ("decision", "delivery")]
    assert topics == ["decision"] * 3 + ["delivery"] + ["decision"] * 3
    history = PageHistory()
    for message in shown:
        history.add(message)
    assert history.marks.fates == {"volley": {"failed": 1, "unreported": 5}}


def test_windows_around_triggers_take_only_those_that_stimulated(tmp_path):
    results = ["confirmed", "failed", "late", "unconfirmed", "failed"]
    run = recorded(tmp_path / "a", {"trigger": [VOLLEY]}, [*volleys(), *map(delivery, range(5), results)])
    around = {"around": "fired", "window_s": (0, 0.2), "n_surrogates": 0}
    result = analyze(run, **around)
    assert result["recorded_fates"] == ["stimulated", "failed", "late", "stimulated", "failed", "unreported"]
    assert [own["event_s"] for own in result["windows"]] == pytest.approx(VOLLEYS_S[[0, 3]], abs=0.01)
    assert "2 of 6 triggers failed at every output; --around leaves those out" in result["notes"]
    assert len(analyze(run, load_config({"trigger": [VOLLEY]}), **around)["windows"]) == 6
    run = recorded(tmp_path / "b", {"trigger": [VOLLEY], "osc": {"port": 9}}, volleys())
    with pytest.raises(UserError, match="no such events; 6 of 6 triggers had no report"):
        analyze(run, **around)


@pytest.mark.parametrize(
    ("live", "again", "n"),
    [("stale", "sham", 0), ("locked_out", "fired", 0), ("tripped", "fired", 0), ("fired", "tripped", 1)],
)
def test_what_only_the_wall_clock_refuses_is_not_unlike(live, again, n):
    assert n_unlike(*([DecisionHeader("a", 1.0, 1.0, 0.9, None, own, 0.0)] for own in (live, again))) == n


@pytest.mark.slow
def test_a_gap_in_the_published_profiles_alone_changes_nothing(tmp_path, monkeypatch):
    def outputs(name, gaps):
        steps = volleys()
        run = recorded(tmp_path / name, {"trigger": [VOLLEY]}, [*steps[:3], *gaps, *steps[3:]])
        monkeypatch.chdir(run.rename(run.with_name("run")).parent)
        commands = ["analyze run --surrogates 3", "analyze run --surrogates 3 --json", "report run paper"]
        printed = [
            CliRunner().invoke(app, command.split(), catch_exceptions=False).stdout
            for command in (*commands, "calibrate run --json")
        ]
        files = [
            Path("paper", name).read_text("utf-8") for name in ("trials.csv", "effects.csv", "methods.txt")
        ]
        assert len(open_recording("run").table("gap")) == len(gaps)
        text = re.sub(r"began at \S+", "", "".join(printed + files))
        # The record joins its spikes at other places, which moves the last bit of a running mean.
        return re.sub(r"\d\.\d{13,}", lambda number: f"{float(number[0]):.12f}", text)

    monkeypatch.setattr("synchroscope.stream._analysis.report.run_report.save_run_figures", lambda *_: None)
    gap = GapHeader(1.0, 3.0, UNMEASURED, "the measures stalled").message()
    assert outputs("stalled", [gap]) == outputs("whole", [])
