"""What became of a trigger, and the yoked controls that go by it."""

import numpy as np
import pytest
from typer.testing import CliRunner

from synchroscope._cli.commands import app
from synchroscope.stream import Pipeline, UserError, open_recording
from synchroscope.stream._wire.messages import DecisionHeader, DeliveryHeader, Health, Status
from synchroscope.stream._wire.stimuli import Deliveries
from synchroscope.stream.recording._deliveries import deliveries_of
from tests.live import write_config
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import VOLLEY, blocks, firing, piped, warnings

VOLLEYS_S = np.arange(0.7, 6)
ITEMS = blocks(firing(16, 6, 3, VOLLEYS_S), 16, 6, block_s=1)
MISMATCH = "may not match the run that it replays"


def decision(outcome="fired", seq=0):
    return DecisionHeader("volley", 1.0, 1.0, 0.9, None, outcome, 0.0, trigger_seq=seq)


def delivery(seq, result, output="a"):
    return DeliveryHeader("volley", seq, 0.0, 0.0, output, result, 0.001, "")


def status(*sinks):
    return Status(state="running", sinks=dict.fromkeys(sinks, Health("")))


@pytest.mark.parametrize(
    ("results", "fate"),
    [
        (["confirmed", "unconfirmed"], "stimulated"),
        (["confirmed", "late"], "late"),
        (["confirmed", "failed"], "partial"),
        (["failed", "late"], "partial"),
        (["failed", "failed"], "failed"),
        (["failed"], "unreported"),
        (["confirmed"], "unreported"),
        ([], "unreported"),
    ],
)
def test_the_fate_of_a_trigger_with_two_outputs(results, fate):
    deliveries = Deliveries([status("a", "b", "record"), *map(delivery, (0, 0), results, "ab")])
    assert deliveries.fate(decision()) == fate
    assert deliveries.fate(decision("stale", None)) == "stale"


def test_with_no_output_or_in_the_first_release_a_published_trigger_has_left():
    assert Deliveries([status("record")]).fate(decision()) == "stimulated"
    assert Deliveries([status("ttl")]).fate(decision(seq=None)) == "stimulated"


def test_a_run_knows_its_outputs_without_their_reports(tmp_path):
    run = recorded(tmp_path, {"osc": {"port": 9}}, [status("callback", "record").message()])
    assert deliveries_of(open_recording(run)).outputs == {"osc", "callback"}


def yoked_to(run):
    return {"trigger": [{"name": "yoked", "kind": "replay", "options": {"run": str(run)}, "armed": True}]}


def source_run(folder, results, items=ITEMS):
    reports = [delivery(seq, result).message() for seq, result in enumerate(results)]
    return recorded(folder, {"trigger": [VOLLEY]}, [*items, *reports])


def test_a_yoked_control_repeats_what_left_and_says_what_did_not(tmp_path):
    run = source_run(tmp_path, ["confirmed", "failed", "late", "unconfirmed", "failed"])
    told = []
    heard = piped(yoked_to(run), [lambda own: told.extend(Pipeline.arm(own)), *ITEMS])
    assert [own["decided_s"] for own in heard.headers("trigger")] == pytest.approx(
        VOLLEYS_S[[0, 2, 3]], abs=0.01
    )
    assert heard[0].topic == "notice"
    for words in (
        "2 of 6 triggers failed at every output, and are not replayed",
        "1 of 6 triggers had no report",
    ):
        assert warnings(heard, words)
        assert words in " ".join(told)


def test_a_yoked_control_of_a_whole_run_has_no_warning(tmp_path):
    heard = piped(yoked_to(source_run(tmp_path, ["confirmed"] * 6)), ITEMS)
    assert (len(heard.headers("trigger")), warnings(heard, MISMATCH)) == (6, [])


def test_a_run_that_delivered_nothing_is_refused(tmp_path):
    with pytest.raises(UserError, match="nothing to replay; 6 of 6 triggers failed"):
        piped(yoked_to(source_run(tmp_path, ["failed"] * 6)), [])


@pytest.mark.parametrize("fault", ["cut", "killed", "lost"])
def test_a_source_run_that_is_not_whole_is_a_warning_in_the_record_and_in_check(tmp_path, fault, monkeypatch):
    restarted = blocks(firing(16, 2, 3, [0.7]), 16, 2, block_s=1)
    items = [*ITEMS, Pipeline.finish, *restarted] if fault == "lost" else ITEMS
    run = source_run(tmp_path / "first", [], items)
    if fault == "cut":
        content = (file := run / "decision.arrows").read_bytes()
        file.write_bytes(content[:-20])
    elif fault == "killed":
        (run / "closed.json").unlink()
    words = {"cut": "decision.arrows", "killed": "not closed", "lost": "breaks off at 6.000 s"}[fault]
    notices = open_recording(recorded(tmp_path / "second", yoked_to(run), ITEMS)).messages(["notice"])
    assert any(MISMATCH in own.header["text"] and words in own.header["text"] for own in notices)
    monkeypatch.setattr("synchroscope._cli.check.warm_up", lambda _: ())
    arguments = ["check", str(write_config(tmp_path, yoked_to(run))), "--seconds", "0"]
    assert words in CliRunner().invoke(app, arguments, catch_exceptions=False).stdout
