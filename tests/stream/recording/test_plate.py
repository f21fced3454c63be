"""The record of a plate, from messages that are written out here."""

import csv
import json

import numpy as np
import pytest

from synchroscope.stream import UserError
from synchroscope.stream._wire.format import TABLES, Message
from synchroscope.stream._wire.messages import (
    ChanceHeader,
    ClosedHeader,
    DecisionHeader,
    EpochHeader,
    GapHeader,
    SelectionHeader,
    SpikesHeader,
    Status,
    WellFacts,
    WellState,
)
from synchroscope.stream._wire.well_view import WellView, chance_dtype
from synchroscope.stream.recording import _shelf, export, open_recording
from tests.stream.recording.runs import record

ODD = "=../b"
WELLS = {"A1": WellFacts([0, 2], 0, 0.0), ODD: WellFacts([1, 3, 4], 0, 0.0)}
FACTS = {
    "start_s": 0.0,
    "n_trains": 5,
    "train_labels": list("abcde"),
    "train_channels": [[i] for i in range(5)],
    "wells": WELLS,
}
CONFIG = f'[plate.wells]\nA1 = [0, 2]\n"{ODD}" = [1, 3, 4]\n'


def by_well(dtype, rows, *more):
    return np.array(rows, [("well", "<i4"), *dtype.descr, *more])


def plate(lost=()):
    """Ten seconds, with a spike of train i at i / 10 s into each. The odd well loses train 3 at 6 s."""
    yield EpochHeader(cause="start", **FACTS).message()
    for second in range(10):
        if second == 3:
            yield DecisionHeader("r", 3.0, 3.0, 1.0, None, "sham", 0.0, well="A1").message()
            yield GapHeader(3.0, 4.0, "blanked", "", well="A1").message()
        if second == 6:
            yield SelectionHeader(ODD, [1, 4], 1, 6.0, 6.0).message()
        gone = (0, 2) if second == 3 else (3,) if second >= 6 else ()
        rows = [(second + (i + 1) / 10, i, i, 0.0) for i in range(5) if i not in gone]
        if second not in lost:
            yield SpikesHeader(5, 0.0, second, second + 1.0).message(np.array(rows, TABLES["spikes"]))
        rows = [(well, second, second + 1, well, well, 2) for well in (1, 0)]
        header = {"epoch": 0, "frontier_s": second + 1.0}
        yield Message("isi_distance", header, by_well(TABLES["isi_distance"], rows))
        rows = [(0, second, 0.5, 0.7 if second < 2 else 0.8), (1, second, 0.5, 0.6)]
        header = {"epoch": 0, "name": "r", "level": None}
        yield Message("rule_value", header, by_well(TABLES["rule_value"], rows, ("level", "<f8")))
        chance = np.zeros(1, chance_dtype(1))
        chance["well"], chance["end_s"], chance["chance_per_minute_0"] = second % 2, second, 7.0
        yield ChanceHeader(0.0, 0.0, None, 1.0, 0.0, {"r": None}).message(chance)
    yield ClosedHeader(10.0).message()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return open_recording(record(tmp_path_factory.mktemp("plate"), plate(), CONFIG))


def rows_of(messages, topic):
    """Each row with its epoch, and the level in its header."""
    own = (message for message in messages if message.topic == topic)
    return [(m.header["epoch"], m.header.get("level"), *row) for m in own for row in m.table.tolist()]


@pytest.mark.parametrize("well", WELLS)
@pytest.mark.parametrize("batch_bytes", [2000, 2**24])
def test_a_recorded_well_is_the_view_of_what_was_published(run, well, batch_bytes, monkeypatch):
    monkeypatch.setattr(_shelf, "_BATCH_BYTES", batch_bytes)
    view = WellView(well)
    published = [own for message in plate() for own in view.take(message)]
    recorded = list(open_recording(run.path).well(well).messages())
    for topic in "spikes", "isi_distance", "rule_value":
        assert rows_of(recorded, topic) == rows_of(published, topic) != []
    assert [own for own in recorded if own.table is None and own.topic != "chance"] == [
        own for own in published if own.table is None and own.topic != "chance"
    ]
    spans = [(own.header["from_s"], own.header["until_s"]) for own in recorded if own.topic == "spikes"]
    assert [start for start, _ in spans] + [10] == [0] + [end for _, end in spans]
    assert (3 if well == "A1" else 6) in dict(spans)


def test_a_plate_names_its_wells_and_has_a_format_that_older_releases_refuse(run, tmp_path):
    assert run.complete
    assert run.wells == ["A1", ODD]
    assert json.loads((run.path / "manifest.json").read_text())["format_version"] == 3
    own = run.well(ODD)
    assert own.wells == []
    assert [(e["epoch"], e["start_s"], e["end_s"], e["train_labels"]) for e in own.epochs] == [
        (0, 0, 6, ["b", "d", "e"]),
        (1, 6, 10, ["b", "e"]),
    ]
    with pytest.raises(UserError, match="no well 'a1'; did you mean A1"):
        run.well("a1")
    spikes = run.table("spikes")
    assert set(zip(spikes["train"], spikes["well"], strict=True)) == {
        (train, well) for well, facts in WELLS.items() for train in facts.trains
    }
    chance = run.table("chance")
    assert chance[["well", "end_s", "chance_per_minute_r"]][:2].tolist() == [("A1", 0, 7), (ODD, 1, 7)]


def test_most_statuses_are_kept_without_the_wells(tmp_path):
    status = Status(state="running", well_states={"A1": WellState(n_spikes=3)}, n_spikes=9, **FACTS)
    run = open_recording(record(tmp_path, [next(plate()), *[status.message()] * 21], CONFIG))
    assert ["well_states" in own.header for own in run.messages(["status"])] == [True, False, False]
    assert [own.header["n_spikes"] for own in run.well("A1").messages(["status"])] == [3]


def test_lost_spikes_are_unobserved_on_both_sides_of_a_selection(tmp_path):
    path = record(tmp_path, plate(lost=(5, 6)), CONFIG)
    (path / "closed.json").unlink()
    (path / "selection.arrows").unlink()  # Its copy stands in.
    folder = export(path, tmp_path / "trains", "pyspike")
    edges = {file.name: file.read_text().splitlines()[0].split()[2:] for file in folder.glob("well-____b/*")}
    assert edges == {"epoch-0.txt": ["0.0", "5.0"], "epoch-1.txt": ["7.0", "10.0"]}


def test_an_epoch_that_has_lost_its_wells_counts_for_none(tmp_path):
    later = [Message(own.topic, own.header | {"epoch": 1}, own.table) for own in plate()][1:]
    path = record(tmp_path, [*plate(), *later], CONFIG)
    (path / "closed.json").unlink()
    run = open_recording(path)
    assert any("its wells are not known" in note for note in run.notes)
    own = run.well("A1")
    assert (len(own.epochs), len(own.table("spikes")), len(own.table("decision"))) == (1, 18, 1)


def test_csv_has_the_wells_by_name_in_the_last_column(run, tmp_path):
    folder = export(run, tmp_path / "tables", "csv")

    def read(name):
        return list(csv.reader((folder / f"{name}.csv").read_text().splitlines()))

    assert read("observed") == [
        ["epoch", "start_s", "end_s", "well"],
        ["0", "0.0", "3.0", "A1"],
        ["0", "4.0", "10.0", "A1"],
        ["0", "0.0", "6.0", f"'{ODD}"],
        ["0", "6.0", "10.0", f"'{ODD}"],
    ]
    assert read("decision")[0][-3:] == ["fate", "stimulated", "well"]
    assert read("spikes")[:2] == [
        ["epoch", "time_s", "train", "channel", "amplitude", "label", "well"],
        ["0", "0.1", "0", "0", "0.0", "a", "A1"],
    ]
    assert read("rule_value")[0] == ["epoch", "time_s", "value", "name", "level", "well"]
    assert [row[-1] for row in read("isi_distance")[:3]] == ["well", f"'{ODD}", "A1"]


def test_nwb_has_each_units_well_and_blanks_only_that(run, tmp_path):
    pynwb = pytest.importorskip("pynwb")
    with pynwb.NWBHDF5IO(export(run, tmp_path / "plate.nwb", "nwb")) as io:
        nwb = io.read()
        assert list(nwb.units["well"][:]) == ["A1", ODD, "A1", ODD, ODD]
        assert [nwb.units["obs_intervals"][i].tolist() for i in (0, 1, 3)] == [
            [[0, 3], [4, 10]],
            [[0, 6], [6, 10]],
            [[0, 6]],
        ]
        assert nwb.invalid_times is None
        assert list(nwb.intervals["wells"]["well"][:]) == ["A1", ODD, "A1", ODD]
        assert list(nwb.trials["well"][:]) == ["A1"]
        assert list(nwb.processing["synchrony"]["isi_distance"]["well"][:2]) == [ODD, "A1"]
