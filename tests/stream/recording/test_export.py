import csv
import errno
import math
import signal

import nwbinspector
import pynwb
import pyspike
import pytest

from synchroscope._cli.report import export_run
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.text import write_csv
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import UNMEASURED, GapHeader
from synchroscope.stream.files import FileOptions, open_file
from synchroscope.stream.recording import _export, export, open_recording
from tests.stream.files.reading import refusal, trains
from tests.stream.recording.runs import LABELS, experiment, opening, record, story

TIMES = [[(step + 1 / 3) / 100 for step in range(first, 12, 2)] for first in (0, 1)] + [[]]
TRAINS = dict(zip(LABELS, TIMES, strict=True))


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return open_recording(record(tmp_path_factory.mktemp("runs"), story()))


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    config = '[session]\nsubject = "m12"\nexperimenter = "Doe, Jo"\ndescription = "A test"\n'
    return open_recording(record(tmp_path_factory.mktemp("runs"), experiment(), config))


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    cells = ["=1+1", " @a", "-b", "a;+1", "a-b", -0.1, math.nan, None]
    write_csv(tmp_path / "a.csv", ["=name"], [[cell] for cell in cells])
    found = [row["'=name"] for row in rows(tmp_path / "a.csv")]
    assert found == ["'=1+1", "' @a", "'-b", "a;'+1", "a-b", "-0.1", "", ""]
    with pytest.raises(FileExistsError):
        write_csv(tmp_path / "a.csv", [], [])


def test_csv(recording, tmp_path):
    folder = export(recording, tmp_path / "tables", "csv")
    assert "--epoch: 0, 1" in refusal(folder / "spikes.csv")
    assert list(trains(open_file(folder / "spikes.csv", FileOptions(epoch=1))).values()) == TIMES[:2]
    assert rows(folder / "spikes.csv")[0]["label"] == "'=1+1"
    assert [(row["name"], row["value"]) for row in rows(folder / "trigger.csv")] == [("'@rule", "-1.5")] * 2
    assert [row["subset"] for row in rows(folder / "subset_isi_distance.csv")] == ["'=..\\CON:"] * 24
    assert [row["end_s"] for row in rows(folder / "epoch.csv")] == ["0.12", "0.12"]


def test_pyspike_text(recording, tmp_path):
    files = sorted(export(recording, tmp_path / "text", "pyspike").iterdir())
    assert [file.name for file in files] == ["epoch-0.txt", "epoch-1.txt"]
    theirs = pyspike.load_spike_trains_from_txt(files[1], (0, 0.12), ignore_empty_lines=False)
    assert [train.spikes.tolist() for train in theirs] == TIMES
    for ours in (open_file(files[1]), open_file(recording.path, FileOptions(epoch=1))):
        assert (trains(ours), ours.start_s, ours.end_s) == (TRAINS, 0, 0.12)


@pytest.mark.slow
def test_nwb(recording, tmp_path):
    path = export(recording, tmp_path / "run.nwb", "nwb")
    assert pynwb.validate(path=path) == []
    with pynwb.NWBHDF5IO(path) as io:
        nwb = io.read()
        assert (nwb.experimenter, nwb.subject, nwb.lab, nwb.institution) == (None,) * 4
        assert nwb.epochs["start_time"][:].tolist() == nwb.epochs["offset_s"][:].tolist() == [0, 1]
        module = nwb.processing["synchrony"]
        assert module["trigger"]["time_s"][:].tolist() == [0.04, 1.04]
        for name in ("isi_distance", "subset0_isi_distance"):
            expected = [offset_s + step / 100 for offset_s in (0, 1) for step in range(1, 13)]
            assert module[name].to_dataframe()["stop_time"].tolist() == expected
    ours = open_file(path, FileOptions(epoch=0))
    assert (trains(ours), ours.start_s, ours.end_s) == (TRAINS, 0, 0.12)


OBSERVED = [(0, 0.04), (0.06, 0.11)]


def test_topics_of_every_shape_become_csv_tables(session, tmp_path):
    folder = export(session, tmp_path / "tables", "csv")
    chance = rows(folder / "chance.csv")
    assert [row["spike_sync_mean"] for row in chance] == ["", *["0.1"] * 11]
    assert "spike_sync" not in chance[0]
    assert [row["name"] for row in rows(folder / "rule_value.csv")] == [*"a" * 12, *"b" * 12]
    features = rows(folder / "features.csv")
    assert list(features[12].values()) == ["0", "0", "4", "0.0", "'=1+1", "0.04", "0.05", '["blanked"]']
    assert list(features[-1].values()) == ["0", "2", "2", "", "silent", "0.11", "0.12", "[]"]
    assert rows(folder / "unheard_of.csv") == [{"epoch": "0", "time_s": "0.1", "is_odd": "True"}]
    assert rows(folder / "trigger.csv")[0]["seq"] == rows(folder / "delivery.csv")[0]["trigger_seq"]
    assert [(float(row["start_s"]), float(row["end_s"])) for row in rows(folder / "observed.csv")] == OBSERVED


def test_pyspike_text_leaves_out_blanked_time(session, tmp_path):
    parts = [open_file(file) for file in sorted(export(session, tmp_path / "text", "pyspike").iterdir())]
    assert [(part.start_s, part.end_s) for part in parts] == OBSERVED
    assert [sum(map(len, trains(part).values())) for part in parts] == [4, 5]


@pytest.mark.slow
def test_nwb_holds_the_experiment_and_has_no_critical_finding(session, tmp_path):
    path = export(session, tmp_path / "run.nwb", "nwb")
    assert list(nwbinspector.inspect_nwbfile(path, importance_threshold="CRITICAL")) == []
    with pynwb.NWBHDF5IO(path) as io:
        nwb = io.read()
        assert (nwb.subject.subject_id, nwb.subject.species, nwb.experimenter) == ("m12", None, ("Doe, Jo",))
        assert nwb.units.resolution == 1 / 30_000
        assert list(map(tuple, nwb.units["obs_intervals"][0])) == OBSERVED
        assert len(nwb.invalid_times) == 3
        assert nwb.trials.to_dataframe()[["stop_time", "outcome", "block", "delivery"]].values.tolist() == [
            [0.04, "fired", "on", "ttl: late"],
            [0.09, "sham", "on", ""],
        ]
        assert nwb.trials.to_dataframe()[["fate", "stimulated"]].values.tolist() == [
            ["late", False],
            ["sham", False],
        ]
        assert nwb.intervals["blocks"].to_dataframe().values.tolist() == [
            [0.0, 0.02, "base", "observe"],
            [0.02, 0.1, "on", "stimulate"],
        ]
        module = nwb.processing["synchrony"]
        assert module["notes"]["text"][:].tolist() == ["=drug in"]
        assert module["features"]["count"][7].tolist() == [7, 1, 2]
        assert module["features"]["start_time"][7] == 0.07
        assert module["chance"]["spike_sync_mean"][1] == 0.1
        assert module["rule_value"]["rule"][-1] == "b"
        assert module["unheard_of"]["is_odd"][:].tolist() == [True]


@pytest.mark.slow
def test_a_trigger_before_its_epoch_changes_no_export(recording, tmp_path):
    messages = list(story())
    second = [message for message in messages if message.topic == "trigger"][1]
    messages = [message for message in messages if message is not second]
    messages.insert([message.topic for message in messages].index("closed"), second)
    early = open_recording(record(tmp_path, messages))
    assert early.complete
    for kind in ("csv", "pyspike"):
        folders = export(early, tmp_path / kind, kind), export(recording, tmp_path / f"usual-{kind}", kind)
        found, usual = ({file.name: file.read_bytes() for file in folder.iterdir()} for folder in folders)
        assert found == usual
    with pynwb.NWBHDF5IO(export(early, tmp_path / "run", "nwb")) as io:
        assert io.read().processing["synchrony"]["trigger"]["time_s"][:].tolist() == [0.04, 1.04]


@pytest.mark.slow
def test_unmeasured_time_was_still_observed(tmp_path):
    gap = GapHeader(0.07, 0.1, UNMEASURED, "the measures stalled").message()
    recording = open_recording(record(tmp_path, [*experiment(), gap]))
    assert (recording.complete, recording.notes) == (True, [])
    folder = export(recording, tmp_path / "tables", "csv")
    assert rows(folder / "gap.csv")[-1]["cause"] == "unmeasured"
    assert [(float(row["start_s"]), float(row["end_s"])) for row in rows(folder / "observed.csv")] == OBSERVED
    parts = map(open_file, sorted(export(recording, tmp_path / "text", "pyspike").iterdir()))
    assert [(part.start_s, part.end_s) for part in parts] == OBSERVED
    with pynwb.NWBHDF5IO(export(recording, tmp_path / "run", "nwb")) as io:
        nwb = io.read()
        assert set(nwb.invalid_times["cause"][:]) == {"blanked"}
        assert list(map(tuple, nwb.units["obs_intervals"][0])) == OBSERVED


def test_nwb_moves_no_epoch_that_abuts_the_one_before(tmp_path):
    messages = []
    for epoch, (start_s, end_s) in enumerate([(0, 0.5), (0, 1.2), (1.2, 1.1 + 2.2), (3.3, 4)]):
        messages += [opening(epoch, start_s), Message("closed", {"epoch": epoch, "end_s": end_s})]
    with pynwb.NWBHDF5IO(export(record(tmp_path, messages), tmp_path / "run", "nwb")) as io:
        assert io.read().epochs["offset_s"][:].tolist() == [0, 1, 1, 1]


@pytest.mark.slow
def test_the_command_names_the_file_that_it_wrote(recording, tmp_path, capsys):
    export_run(recording.path, tmp_path / "session", "NWB")
    assert capsys.readouterr().out == f"wrote {tmp_path / 'session.nwb'}\n"


@pytest.mark.slow
def test_nwb_of_a_run_without_spikes_is_valid(tmp_path):
    assert pynwb.validate(path=export(record(tmp_path, [opening(0)]), tmp_path / "run", "nwb")) == []


@pytest.mark.parametrize("kind", ["csv", "pyspike", "nwb"])
def test_nothing_is_overwritten(recording, tmp_path, kind):
    (tmp_path / "mine.nwb").write_text("mine")
    with pytest.raises(UserError, match="never overwritten"):
        export(recording, tmp_path / "mine.nwb", kind)
    assert (tmp_path / "mine.nwb").read_text() == "mine"


def test_a_failed_export_leaves_nothing(recording, tmp_path, monkeypatch):
    def fill_the_disk(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(_export, "spans_of", fill_the_disk)
    with pytest.raises(UserError, match=r"cannot write .*tables: No space"):
        export(recording, tmp_path / "tables", "csv")
    with pytest.raises(UserError, match="csv, pyspike, nwb"):
        export(recording, tmp_path / "tables", "xlsx")
    assert list(tmp_path.iterdir()) == []


def test_an_export_has_no_name_until_it_is_whole_and_sigterm_removes_it(recording, tmp_path, monkeypatch):
    def terminate(*_):
        assert list(tmp_path.glob("*/tables/spikes.csv"))
        assert not (tmp_path / "tables").exists()
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(_export, "spans_of", terminate)
    with pytest.raises(SystemExit, match="143"):
        export_run(recording.path, tmp_path / "tables", None)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_nwb_takes_any_name_of_a_rule_and_gives_each_trial_a_length(tmp_path):
    names = ["CA1/CA3", "ratio 1:2", "CA1_CA3", "CA1_CA3_index"]
    made = {"epoch": 0, "value": 0.9, "sent_unix_s": None, "outcome": "sham", "delay_s": 0.0}
    messages = [
        Message("epoch", opening(0).header | {"sample_rate_hz": 1000.0}),
        *(
            Message("decision", made | {"name": name, "time_s": i, "decided_s": i * 1.1})
            for i, name in enumerate(names)
        ),
        Message("chance", {"epoch": 0, "chance_per_minute": {name: i + 0.5 for i, name in enumerate(names)}}),
        Message("closed", {"epoch": 0, "end_s": 4.0}),
    ]
    with pynwb.NWBHDF5IO(export(record(tmp_path, messages), tmp_path / "run", "nwb")) as io:
        nwb = io.read()
        assert nwb.trials["rule"][:].tolist() == names
        assert nwb.trials["stop_time"][:] - nwb.trials["start_time"][:] == pytest.approx(
            [0.001, 0.1, 0.2, 0.3]
        )
        rates = {own.description: own[0] for own in nwb.processing["synchrony"]["chance"].columns}
        assert [rates[f"chance_per_minute_{name}"] for name in names] == [0.5, 1.5, 2.5, 3.5]
