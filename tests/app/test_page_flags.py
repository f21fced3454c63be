"""`dashboard` takes the flags of `analyze`, and neither command lets a config change a value unannounced."""

import json
import re

import numpy as np
import pytest
from typer.testing import CliRunner

from synchroscope import measures
from synchroscope._cli.commands import app
from synchroscope.stream import UserError, analyze, load_config
from synchroscope.stream._wire.messages import DeliveryHeader
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import VOLLEY, blocks, firing

TRAINS = [[0.5, 1.0, 4.0, 5.0], [0.6, 1.7, 4.9, 6.0], [0.1, 3.1, 3.3]]


def invoke(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture
def page(monkeypatch):
    """Gives what the command prints, the messages of its page by topic, and the keywords of `serve`."""

    def show(*arguments):
        topics, keywords = {}, {}

        def serve(messages, **given):
            keywords.update(given)
            for message in messages:
                topics.setdefault(message.topic, []).append(message)

        monkeypatch.setattr("synchroscope._cli.page.serve", serve)
        monkeypatch.setattr("synchroscope._cli.page.stop_event", lambda _: None)
        return invoke("dashboard", *arguments), topics, keywords

    return show


@pytest.fixture
def trains(tmp_path):
    (path := tmp_path / "trains.txt").write_text("\n".join(" ".join(map(str, own)) for own in TRAINS))
    return path


def sync(topics):
    return np.concatenate([own.table["value"] for own in topics["spike_sync"]]).mean()


def flags_in(text):
    return [word for pair in re.findall(r"(--max-\w+|--mrts) ([\w.]+)", text) for word in pair]


@pytest.mark.parametrize("flags", [[], ["--max-tau", "inf", "--mrts", "auto"]])
def test_the_page_first_prints_the_flags_with_which_analyze_agrees(page, trains, flags):
    text, topics, _ = page(trains, *flags)
    assert "chance" not in topics
    assert topics["epoch"][0].header["max_tau_s"] == (None if flags else 0.5)
    result = json.loads(
        invoke("analyze", trains, *flags_in(text.splitlines()[0]), "--surrogates=0", "--json")
    )
    assert sync(topics) == pytest.approx(result["spike_sync"])
    assert result["mrts_s"] == pytest.approx(topics["epoch"][0].header["mrts_s"])


def test_a_config_changes_only_what_it_names_or_says_so_first(page, trains, tmp_path):
    (config := tmp_path / "rig.toml").write_text("[measures]\nexclude = [2]\n")
    assert "spike_order" in page(trains, "--config", config)[1]
    asked = "analyze", trains, "--config", config, "--surrogates=0"
    for text in (invoke(*asked), invoke(*asked, trains)):
        assert text.count("does not name") == 1
        assert text.index("does not name") < text.index("ISI-distance")
    (note, *_) = analyze(trains, load_config(config), n_surrogates=0)["notes"]
    plain = json.loads(invoke(*asked, *flags_in(note), "--json"))
    assert plain["isi_distance"] == pytest.approx(measures.isi_distance(TRAINS[:2], 0, 6))
    assert "does not name" not in str(plain["notes"])

    config.write_text("[measures]\norder = false\nmax_silence_s = 2\nmax_tau_s = 0.5\n")
    assert "spike_order" not in page(trains, "--config", config)[1]
    assert "does not name" not in invoke(*asked)


def test_a_run_is_computed_again_with_what_it_recorded(page, tmp_path):
    first, *rest = blocks(firing(16, 3, 3, np.arange(0.7, 3)), 16, 3, block_s=1)
    failed = DeliveryHeader("volley", 0, 0.0, 0.0, "ttl", "failed", 0.001, "").message()
    steps = [first, failed, lambda pipeline: pipeline.note("drug in"), *rest]
    tables = {"trigger": [VOLLEY], "measures": {"mrts_s": 0.01}}
    run = recorded(tmp_path, tables, steps, iter([0, 9, 0]).__next__)
    _, topics, _ = page(run, "--max-tau", 0.002)
    assert sync(topics) == pytest.approx(analyze(run, max_tau_s=0.002, n_surrogates=0)["spike_sync"])
    assert [own.header["outcome"] for own in topics["decision"]] == ["fired", "stale", "fired"]
    assert [own.header["result"] for own in topics["delivery"]] == ["failed"]
    assert "drug in" in [own.header.get("text") for own in topics["control"]]
    text, as_recorded, given = page(run, "--seed=3", "--timescale=0.5", "--surrogates=9")
    assert (text, given["seed"], given["timescale_s"], given["n_surrogates"]) == ("", 3, 0.5, 9)
    assert sync(as_recorded) > sync(topics)
    assert "add --mrts 0.01" in analyze(run, load_config(), n_surrogates=0)["notes"][0]


def test_flags_that_cannot_apply_are_refused(page, tmp_path):
    with pytest.raises(UserError, match="its own config"):
        page("tcp://127.0.0.1:0", "--order")
    (plate := tmp_path / "plate.csv").write_text("time_s,well,unit\n1,A1,0\n2,A1,1\n3,A2,0\n4,A2,1\n")
    with pytest.raises(UserError, match="--select well="):
        page(plate, "--mrts", "auto")
    assert page(plate, "--max-tau", 3)[1]["epoch"][0].header["max_tau_s"] == 3
