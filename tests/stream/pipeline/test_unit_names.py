"""Units by name in a run: the config's `drop`, `merge` and `exclude`, and the operator's `exclude`."""

import numpy as np
import pytest
from msgspec.structs import replace
from typer.testing import CliRunner

from synchroscope._cli.commands import app
from synchroscope.detectors.sorting import SorterModel, Trainer
from synchroscope.stream import FileOptions, Simulator, UserError, analyze, load_config
from synchroscope.stream._core.items import Trains
from tests.detectors.test_sorting_edits import WAVEFORMS
from tests.live import write_config
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import blocks, chunks, firing, piped, warnings, whole

LABELS = ["g0.u0", "g0.u1", "tt 2, cell 1", "8-15", "tt 2"]
SAVED = {"model": str(WAVEFORMS)}
LEARNED = {"labelling": "template", "baseline_s": 0.5, "start_delay_s": 0.2}


@pytest.fixture(autouse=True)
def few_surrogates(monkeypatch):
    monkeypatch.setattr("synchroscope.measures._chance.effort.USUAL_SURROGATES", 2)


@pytest.fixture
def learning(monkeypatch):
    """Gives the saved model, with no child process."""
    monkeypatch.setattr(Trainer, "start", lambda _: None)
    monkeypatch.setattr(Trainer, "wait", lambda _: SorterModel.load(WAVEFORMS))


@pytest.fixture(scope="module")
def voltage():
    n_channels = len(SorterModel.load(WAVEFORMS).train_labels)
    return chunks(whole(Simulator(n_channels, story="poisson", rate_hz=20), 2), 15_000)


def named_blocks(labels=LABELS):
    """The first two units share a tetrode."""
    trains = Trains([[0, 1, 2, 3], [0, 1, 2, 3], [4], [5], [6]], labels)
    return [replace(block, trains=trains) for block in blocks(firing(5, 3, 10), 5, 3, 1)]


def labels_of(heard):
    return [epoch["train_labels"] for epoch in heard.headers("epoch")]


def test_one_unit_is_left_out_and_taken_back_and_the_others_on_its_channels_stay():
    (first, second, third), seen = named_blocks(), []
    exclude = [lambda own: own.exclude("unit:g0.u0"), lambda own: seen.append(own.status())]
    heard = piped({}, [first, *exclude, second, lambda own: own.include(["unit:g0.u0"]), third])
    assert labels_of(heard) == [LABELS, LABELS[1:], LABELS]
    np.testing.assert_array_equal(heard.table("spikes", 1)["time_s"], second.time_s[second.train > 0])
    assert (seen[0]["excluded"], seen[0]["excluded_units"]) == ([], ["g0.u0"])
    assert [(own["channels"], own["units"]) for own in heard.headers("control")] == [([], ["g0.u0"])] * 2


@pytest.mark.parametrize(
    ("typed", "channels", "units"),
    [
        ("unit:tt 2, cell 1", [], ["tt 2, cell 1"]),
        ("unit:8-15", [], ["8-15"]),
        ("4, unit:tt 2, 5", [4, 5], ["tt 2"]),
        ("unit:tt 2, cell 1,5-5,unit: g0.u1", [5], ["g0.u1", "tt 2, cell 1"]),
    ],
)
def test_a_name_can_hold_commas_spaces_and_ranges(typed, channels, units):
    items = [named_blocks()[0], lambda own: own.exclude([typed])]
    (control,) = piped({}, items).headers("control")
    assert (control["channels"], control["units"]) == (channels, units)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda own: own.exclude("unit:tt 2 cell 1"), "did you mean 'tt 2, cell 1'"),
        (lambda own: own.include("unit:g0.u11"), "did you mean 'g0.u1'"),
        (lambda own: own.exclude("g0.u1"), 'a unit as "unit:NAME"'),
        (lambda own: own.exclude("unit:8-15"), "already"),
        (lambda own: own.include("unit:8-15"), "only with a new run"),
        (lambda own: own.include("unit:g0.u1"), "not excluded by name"),
        (lambda own: own.exclude([0, "unit:tt 2"]), "fewer than two"),
    ],
)
def test_a_name_that_cannot_be_acted_on_is_refused(change, cause):
    with pytest.raises(UserError, match=cause):
        piped({"measures": {"exclude": ["unit:8-15"]}}, [named_blocks()[0], change])


def test_the_config_must_fit_the_first_names_but_later_ones_only_get_a_warning():
    config, renamed = {"measures": {"exclude": ["unit:g0.u1"]}}, ["g0.u0", "g0.u2", *LABELS[2:]]
    with pytest.raises(UserError, match=r"measures\.exclude: no unit is named 'g0\.u1'; did you mean 'g0"):
        piped(config, named_blocks(renamed))
    heard = piped(config, [named_blocks()[0], *named_blocks(renamed)[1:]])
    assert labels_of(heard) == [["g0.u0", *LABELS[2:]], renamed]
    assert len(warnings(heard, "no unit is named 'g0.u1'")) == 1


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"sorter": SAVED | {"drop": ["ch1.u1"]}}, "sorter: drop: .* did you mean 'ch1.u0'"),
        ({"sorter": {"drop": ["a"], "merge": [["a", "b"]]}}, "only once"),
        (
            {"sorter": SAVED | {"drop": ["ch1.u0"]}, "measures": {"exclude": ["unit:ch1.u0"]}},
            "measures.exclude: no unit is named 'ch1.u0'",
        ),
    ],
)
def test_check_refuses_a_wrong_name_without_data(tmp_path, voltage, tables, cause):
    arguments = ["check", str(write_config(tmp_path, tables)), "--seconds", "0"]
    with pytest.raises(UserError, match=cause):
        CliRunner().invoke(app, arguments, catch_exceptions=False)
    with pytest.raises(UserError, match=cause.removeprefix("sorter: ")):
        piped(tables, voltage)


@pytest.mark.slow
def test_a_recorded_run_gives_the_same_trains_again(tmp_path, voltage):
    sorter = SAVED | {"merge": [["ch1.u0", "ch0.u0"]]}
    tables = {"sorter": sorter, "measures": {"exclude": ["unit:ch2.u0"]}}
    run = recorded(tmp_path, tables, voltage, raw=True)
    plain = analyze(run)
    assert (plain["labels"][:2], plain["notes"]) == (["ch1.u0", "ch3.u0"], [])
    for options in {"stream": "voltage"}, {"stream": "spikes"}:
        again = analyze(run, end_s=2.0, options=FileOptions(**options))
        assert (again["labels"], again["spike_counts"]) == (plain["labels"], plain["spike_counts"])
    assert "left out unit:ch2.u0" in analyze(run, load_config({"sorter": sorter}))["notes"][0]
    with pytest.raises(UserError, match=r"did you mean 'ch3\.u0'"):
        analyze(run, load_config({"measures": {"exclude": ["unit:ch3.u1"]}}))


@pytest.mark.slow
def test_units_that_are_learned_during_a_run_take_the_names_that_fit(learning, tmp_path, voltage):
    tables = {
        "sorter": LEARNED | {"drop": ["ch0.u0", "ch0.u7"]},
        "measures": {"exclude": ["unit:ch1.u0", "unit:ch1.u7"]},
    }
    heard = piped(tables, voltage)
    assert [labels[:2] for labels in labels_of(heard)] == [["0", "1"], ["ch2.u0", "ch3.u0"]]
    unknown = [own["text"] for own in heard.headers("notice") if own["kind"] == "unknown_unit"]
    assert sorted(text.split("'")[1:4:2] for text in unknown) == [["ch0.u7", "ch0.u0"], ["ch1.u7", "ch1.u0"]]
    assert warnings(heard, "ch0.u0 is dropped")
    run, raw = recorded(tmp_path, tables, voltage, raw=True), FileOptions(stream="voltage")
    assert analyze(run, options=raw)["spike_counts"] == analyze(run)["spike_counts"]
    with pytest.raises(UserError, match=r"no unit is named 'ch.\.u7'"):
        analyze(run, load_config(tables), options=raw)
    with pytest.raises(UserError, match="wait until the sorter's units begin"):
        piped(tables, [voltage[0], lambda own: own.exclude("unit:ch2.u0")])


@pytest.mark.parametrize("key", ["drop", "exclude"])
def test_names_that_would_leave_no_learned_unit_do_not_end_the_run(learning, voltage, key):
    labels = list(SorterModel.load(WAVEFORMS).train_labels)
    excluded = {"sorter": LEARNED, "measures": {"exclude": [f"unit:{label}" for label in labels]}}
    heard = piped({"sorter": LEARNED | {"drop": labels}} if key == "drop" else excluded, voltage)
    assert labels_of(heard)[1] == labels
    assert warnings(heard, "leave no unit" if key == "drop" else "names every unit")
