import csv
import json
import sys
import threading

import numpy as np
import pytest
from typer.testing import CliRunner

from synchroscope import measures
from synchroscope._cli.commands import app
from synchroscope.stream import FileOptions, Simulator, SpikeBlock, UserError, analyze, load_config
from tests.live import Heard, command, command_here, engine_thread, process, read_until, tables, write_config
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import VOLLEY, chunks, piped, whole
from tests.support import ROOT, data, free_port, wait_for

MEASURES = ("isi_distance", "spike_distance", "spike_sync")
VOLTAGE_FILES = [
    ("locust-tetrode", "zmq"),
    ("openephys-legacy-16ch", "zmq"),
    ("openephys-neuropixels", "zmq"),
    ("intan-rhd/sampledata_v3.0.rhd", "zmq"),
    ("byb-wav/BYB_Recording_2022-01-13_13.18.29.wav", "zmq"),
    ("abf-intracellular/17o05027_ic_ramp.abf", "intracellular"),
    ("abf-intracellular/171116sh_0018.abf", "intracellular"),
    ("eeg-edf/Subject00_1.edf", "eeg"),
]


@pytest.fixture(autouse=True)
def few_surrogates(monkeypatch):
    monkeypatch.setattr("synchroscope.measures._chance.effort.USUAL_SURROGATES", 2)


def invoke(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def analyzed(*arguments):
    return json.loads(invoke("analyze", *arguments, "--json"))


def saved(folder, text, name="trains.txt"):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("PySpike_testdata.txt", (0.17051816816999124, 0.25188056475463755, 0.7183531505298066)),
        ("SPIKE_Sync_Test.txt", (0.31194772873713433, 0.196344561180335, 0.46674614863127384)),
    ],
)
def test_pyspikes_files_give_its_values(name, expected):
    result = analyzed(data("pyspike") / name, "--start", 0, "--end", 4000)
    assert [result[measure] for measure in MEASURES] == pytest.approx(expected, rel=0, abs=1e-12)
    assert result["max_silence_s"] is result["max_tau_s"] is None


@pytest.mark.slow
@pytest.mark.parametrize(("train", "note"), [("1 2 2 3", "repeated"), ("3 1 2", "sorted")])
def test_an_untidy_file_is_tidied_with_a_note(tmp_path, train, note):
    path = saved(tmp_path, f"{train}\n1.1 2.5\n")
    assert [analyzed(path, "--end", 4)[m] for m in MEASURES] == pytest.approx(
        [0.303571, 0.275, 0.4], abs=1e-6
    )
    text = invoke("analyze", path, "--end", 4)
    assert all(words in text for words in (note, "0.303571", "Poisson", "limits: none"))


def test_a_window_narrows_the_averages(tmp_path):
    result = analyzed(saved(tmp_path, "2 5\n2.1 7\n"), "--end", 10, "--window", 3, 4)
    assert (result["isi_distance"], result["spike_distance"]) == pytest.approx((0.387755, 0.226681), abs=1e-6)


def test_units_keep_their_numbers_in_labels_and_subsets(tmp_path):
    rows = "time,unit\n1,3\n2,3\n3,3\n1.1,900\n2.5,900\n0.4,7\n"
    config = saved(tmp_path, "[measures]\nsubsets = {pair = [3, 900]}\n", "rig.toml")
    result = analyzed(saved(tmp_path, rows, "units.csv"), "--end", 4, "--config", config, "--max-tau", "inf")
    assert (result["labels"], result["spike_counts"]) == (["3", "7", "900"], [3, 1, 2])
    assert [result["subsets"]["pair"][m] for m in MEASURES] == pytest.approx([0.303571, 0.275, 0.4], abs=1e-6)
    assert (result["max_silence_s"], result["max_tau_s"]) == (2, None)


@pytest.mark.parametrize(
    ("tables", "labels", "note"),
    [
        ({"measures": {"exclude": [3]}}, ["1", "7", "-1"], None),
        ({"measures": {"exclude": [8]}}, ["1", "3", "7"], "8 is '-1'"),
        ({"measures": {"subsets": {"a": ["7-8"]}}}, ["1", "3", "7", "-1"], "8 is '-1'"),
        ({"measures": {"exclude": [0, 3]}}, ["1", "7", "-1"], "measures.exclude lists 0,"),
        ({"detector": {"exclude": [3]}}, ["1", "3", "7", "-1"], "detector.exclude has no effect"),
        ({"detector": {"groups": [[1, 3]]}}, ["1", "3", "7", "-1"], "detector.groups has no effect"),
    ],
)
def test_a_config_selects_the_units_it_names_or_says_otherwise(tmp_path, tables, labels, note):
    path = saved(tmp_path, "time,unit\n1,-1\n1.1,3\n1.2,1\n2,7\n", "units.csv")
    result = analyze(path, load_config(tables))
    added = [text for text in result["notes"] if text not in analyze(path, load_config())["notes"]]
    assert result["labels"] == labels
    assert [note in text for text in added] == ([True] if note else [])


def test_named_units_count_from_zero_with_a_note(tmp_path):
    path = saved(tmp_path, "time,unit\n1,u1\n1.1,u2\n2,u3\n", "units.csv")
    result = analyze(path, load_config({"measures": {"exclude": [1]}}))
    assert result["labels"] == ["u1", "u3"]
    assert "1 is 'u2'" in result["notes"][-2]


def test_playing_units_says_that_the_engine_numbers_them_anew(tmp_path, monkeypatch):
    monkeypatch.setattr("synchroscope._cli.rig._play", lambda *_: None)
    monkeypatch.setattr("synchroscope._cli.rig.stop_event", lambda _: None)
    assert "0 is '3', 1 is '7'" in invoke("play", saved(tmp_path, "time,unit\n1,3\n2,7\n"))


@pytest.mark.parametrize("window_s", [(0, 3.01), (0, 3), (3, 9), (1, 1.1), (1.2, 1.8)])
def test_a_window_takes_the_spikes_that_the_library_takes(tmp_path, window_s):
    result = analyze(saved(tmp_path, "1 2 3\n1.1 2.5 3.01\n"), window_s=window_s)
    for name in MEASURES:
        expected = getattr(measures, name)([[1, 2, 3], [1.1, 2.5, 3.01]], window_s=window_s)
        assert result[name] == pytest.approx(expected, abs=1e-12)
    assert any("no spikes" in note for note in result["notes"]) == (window_s == (1.2, 1.8))


def test_a_spike_on_an_epochs_end_counts_in_one_of_two_adjacent_windows(tmp_path):
    first = SpikeBlock(np.array([0.99, 1.0]), np.array([0, 1]), 2, 1.0)
    run = recorded(tmp_path, {}, [first, SpikeBlock(np.array([1.5]), np.array([0]), 2, 2.0, start_s=1.0)])
    for window_s, expected in (((0.995, 1), 1), ((1, 2), 0)):
        result = analyze(run, window_s=window_s)
        assert result["spike_sync"] == expected
        assert not any("no spikes" in note for note in result["notes"])


@pytest.mark.parametrize("name", ["out", "empty"])
def test_a_save_that_fails_half_way_leaves_nothing(tmp_path, monkeypatch, name):
    def fill_disk(path, rows):
        assert (path.parent / "spikes.csv").exists()
        raise OSError(28, "No space left on device")

    path = saved(tmp_path, "1 2 3\n1.1 2.5\n")
    monkeypatch.setattr("synchroscope._cli.save._write_rows", fill_disk)
    (tmp_path / "empty").mkdir()
    with pytest.raises(UserError, match="No space left"):
        invoke("analyze", path, "--surrogates", 0, "--save", tmp_path / name)
    assert set(tmp_path.rglob("*")) == {path, tmp_path / "empty"}
    monkeypatch.undo()
    invoke("analyze", path, "--surrogates", 0, "--save", tmp_path / name)
    assert (tmp_path / name / "summary.json").is_file()
    assert all(own.is_file() for own in (tmp_path / name).iterdir())


@pytest.mark.slow
def test_profiles_and_a_plot_are_saved_and_never_overwritten(tmp_path):
    path = saved(tmp_path, "time,unit\n1,=a\n2,=a\n3,=a\n1.1,b\n2.5,b\n", "units.csv")
    result = analyzed(path, "--end", 4, "--save", tmp_path / "out", "--plot", tmp_path / "plot.html")
    segments = np.genfromtxt(tmp_path / "out/spike_distance.csv", delimiter=",", names=True)
    area = (segments["y_start"] + segments["y_end"]) / 2 @ (segments["end_s"] - segments["start_s"])
    assert area / 4 == pytest.approx(result["spike_distance"], abs=1e-12)
    assert ",'=a" in (tmp_path / "out/spikes.csv").read_text()
    assert "<script src=" not in (tmp_path / "plot.html").read_text("utf-8")
    with pytest.raises(UserError, match="exists already"):
        invoke("analyze", path, "--plot", tmp_path / "plot.html")


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "start"), [("svg", b"<?xml"), ("html", b"<!doctype html")])
def test_a_plot_follows_its_suffix_and_takes_unix_times(tmp_path, suffix, start):
    path = saved(tmp_path, "1700000001 1700000002 1700000003\n1700000001.1 1700000002.5\n")
    result = analyzed(path, "--order", "--surrogates", 1, "--plot", tmp_path / f"plot.{suffix}")
    assert result["start_s"] == 1700000001
    assert (tmp_path / f"plot.{suffix}").read_bytes().lower().startswith(start)


def test_saved_features_are_the_very_rows_that_a_live_run_gives(tmp_path):
    samples, config = whole(Simulator(4, story="volleys"), 2.0), {"features": {"bin_s": 0.05}}
    np.save(tmp_path / "rig.npy", samples)
    flags = "--rate", 30_000, "--uv-per-unit", 0.195, "--config", write_config(tmp_path, config)
    invoke("analyze", tmp_path / "rig.npy", *flags, "--surrogates", 0, "--save", tmp_path / "out")
    rows, live = (
        np.genfromtxt(tmp_path / "out/features.csv", delimiter=",", names=True),
        piped(config, chunks(samples, 277)),
    )
    for key in ("count", "power_uv2"):
        np.testing.assert_array_equal(rows[key], live.table("features")[key])
    for key in ("start_s", *MEASURES, "causal_spike_distance"):
        np.testing.assert_array_equal(
            rows[key][::4], np.array([own[key] for own in live.headers("features")], float)
        )


def test_each_well_gets_a_row(tmp_path):
    spikes = {"A1,11": (1, 2, 3), "A1,12": (1.1, 2.5), "B2,11": (1, 3), "B2,12": (1, 3)}
    text = "".join(f"{where},{time_s}\n" for where, times_s in spikes.items() for time_s in times_s)
    path = saved(tmp_path, f"Well,Electrode,Time (s)\n{text}", "plate.csv")
    text = invoke(
        "analyze", path, "--by", "well", "--end", 4, "--surrogates", 9, "--table", tmp_path / "all.csv"
    )
    assert "read 4 trains with 9 spikes, from a table (time: Time (s); train: Electrode), times in s" in text
    with (tmp_path / "all.csv").open() as file:
        assert [(row["part"], row["spike_sync"]) for row in csv.DictReader(file)] == [
            ("A1", "0.4"),
            ("B2", "1.0"),
        ]


def test_events_come_from_a_file_and_windows_and_pairs_are_saved(tmp_path):
    events = saved(tmp_path, "\ufeff# onsets\r\n1\r\n\r\n2.5\r\n", "events.txt")
    flags = "--around", events, "--window", -0.2, 0.3, "--pairs", "--order", "--surrogates", 9
    text = invoke("analyze", saved(tmp_path, "1 2 3\n1.1 2.5\n"), *flags, "--save", tmp_path / "out")
    assert all(words in text for words in ("around each event", "of 1 pair", "Synfire", "9 surrogates"))
    table = {
        name: np.genfromtxt(tmp_path / f"out/{name}.csv", delimiter=",", names=True)
        for name in ("windows", "pairs", "leaders")
    }
    assert table["windows"][["event_s", "spike_sync"]].tolist() == [(1, 1), (2.5, 0)]
    assert table["pairs"]["spike_sync_value"] == pytest.approx(2 / 3)
    assert table["leaders"]["delay_s"] == pytest.approx([-0.05, 0.05])


def test_channels_that_share_spikes_get_a_warning_ahead_of_the_values(tmp_path):
    np.save(tmp_path / "rig.npy", whole(Simulator(8, story="probe", rate_hz=20), 3.0))
    text = invoke("analyze", tmp_path / "rig.npy", "--rate", 30_000, "--surrogates", 0)
    assert text.index("WARNING: some channels share spikes") < text.index("ISI-distance")


def test_edges_crop_voltage_and_a_config_lists_its_decisions(tmp_path):
    np.save(tmp_path / "rig.npy", whole(Simulator(16, story="volleys"), 5.0))
    options, config = FileOptions(sample_rate_hz=30_000), load_config({"trigger": [VOLLEY]})
    result = analyze(tmp_path / "rig.npy", config, start_s=1.2, end_s=4.0, options=options)
    assert (result["start_s"], result["end_s"]) == (1.2, 4.0)
    assert [round(made["time_s"], 1) for made in result["decisions"]] == [2.5, 3.5]
    with pytest.raises(UserError, match="clock starts at 0 s"):
        analyze(tmp_path / "rig.npy", start_s=9, options=options)
    with pytest.raises(UserError, match="give a later end"):
        analyze(tmp_path / "rig.npy", start_s=np.nan, options=options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"), VOLTAGE_FILES, ids=[name.split("/")[-1] for name, _ in VOLTAGE_FILES]
)
def test_every_recording_gives_the_same_spikes_analyzed_and_played(name, kind):
    detector = {k: v for k, v in load_config(ROOT / f"configs/{kind}.toml").detector.items() if v is not None}
    config, offline = tables(detector=detector), Heard()
    result = analyze(data(name), load_config(config), on_message=offline.append)
    with engine_thread(config) as heard:
        flags = ["--address", config["source"]["address"], "--speed", 0, "--chunk", 0.07]
        assert command_here("play", data(name), *flags).returncode == 0
        heard.until("end")
    assert heard.table("spikes").tobytes() == offline.table("spikes").tobytes()
    assert len(heard.headers("epoch")) == len(result["epochs"])
    if kind == "intracellular":
        assert (result["n_spikes"], len(result["epochs"])) == ((15, 2) if "ramp" in name else (117, 17))


def test_the_poisson_reference_takes_the_windows_rates(tmp_path):
    path = saved(tmp_path, "1 2 5 6 7 8 9\n1.1 2.5\n")
    assert analyze(path, window_s=(0, 3))["poisson"]["isi_distance"] == pytest.approx(0.5)
    assert "only 4 s of the window hold data" in analyze(path, window_s=(5, 20))["notes"]


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("1 2\n1.5\n", ["--window", 10, 20], "no data in the window"),
        ("1 1e300\n2\n", [], "would last 1e"),
        ("1e-320\n2e-320\n", [], "would last"),
        ("1 2\n1.5\n", ["--epoch", 0], "for a table"),
        ("1,1.1,0.5\n2,2.5,1.5\n3,2.8,2.7\n4,,4.4\n6,,\n", [], "--layout columns"),
        ("0.5 1\n0.7 2\n1.5 1\n2.4 1\n", [], "--time-column"),
        ("1 2\n1.5\n", ["--plot", "trains.txt/plot.html"], "cannot write"),
        ("1 2\n1.5\n", ["--plot", "out", "--save", "out"], "both name"),
        ("1 2\n1.5\n", ["--plot", "out.doc"], "cannot write .doc"),
        ("1 2\n1.5\n", ["--windows", "0-1"], "START:END"),
        ("1 2\n1.5\n", ["--mrts", "short"], "seconds, or auto"),
    ],
)
def test_what_would_be_misread_or_wasted_is_refused(tmp_path, monkeypatch, text, flags, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UserError, match=cause):
        invoke("analyze", saved(tmp_path, text), *flags)


@pytest.mark.parametrize(
    ("text", "flags", "note"),
    [
        ("1 2\n1.5\n", ["--start", 5, "--end", 6], "there are no spikes"),
        ("time,unit\n1,-1\n2,3\n", [], "the unit -1 counts as a train"),
        ("time_s,unit\n1,1\n2,3\n", ["--rate", 1000], "--sample-rate has no effect"),
    ],
)
def test_what_may_mislead_gets_a_note(tmp_path, text, flags, note):
    assert note in invoke("analyze", saved(tmp_path, text), *flags)


def test_two_trains_of_one_name_keep_their_counts(tmp_path):
    result = analyzed(saved(tmp_path, "a,a,b\n1,1.1,2\n2,2.5,\n3,,\n"), "--layout", "columns")
    assert (result["labels"], result["spike_counts"]) == (["a", "a", "b"], [3, 2, 1])


@pytest.mark.slow
def test_a_name_from_another_code_page_reaches_every_output(tmp_path):
    try:
        path = saved(tmp_path, "1 2 3\n1.1 2.5\n", "pr\udcfcf.txt")
    except (OSError, UnicodeError):
        pytest.skip("this file system takes only Unicode names")
    result = analyzed(path, "--save", tmp_path / "out", "--plot", tmp_path / "plot.html")
    assert result["file"].endswith(r"pr\xfcf.txt")
    assert analyzed(path, "--table", tmp_path / "all.csv")[0]["file"] == result["file"]


def test_voltage_trains_take_the_files_channel_names():
    config = load_config({"detector": {"groups": [[0, 1]]}, "measures": {"exclude": [2]}})
    result = analyze(data("openephys-legacy-16ch"), config)
    assert result["labels"][:2] == ["CH1+CH2", "CH4"]
    assert any("2 is 'CH3'" in note for note in result["notes"])


def test_a_recording_too_short_for_its_sorter_says_so():
    notes = analyze(data("intan-rhd"), load_config({"sorter": {}}))["notes"]
    assert any("no units were sorted" in note for note in notes)


def test_voltage_of_another_kind_names_the_config_that_it_needs():
    notes = analyze(data("abf-intracellular/17o05027_ic_ramp.abf"))["notes"]
    assert any("config intracellular" in note for note in notes)
    with pytest.raises(UserError, match="config eeg"):
        analyze(data("eeg-edf"))


def test_giving_up_an_archive_stops_the_files_in_progress(monkeypatch):
    from synchroscope._cli.analyze import AnalysisPlan
    from synchroscope._cli.archive import _here

    began, outcomes = threading.Event(), []

    def run(self, path, hooks):
        if path == "quick":
            began.wait(30)
            raise UserError("is empty")
        began.set()
        try:
            wait_for(lambda: hooks.on_progress(0.5))
        except Exception as error:
            outcomes.append(type(error).__name__)

    monkeypatch.setattr(AnalysisPlan, "run", run)
    rows = _here(["quick", "endless"], AnalysisPlan.of(None, {}, {}), None, jobs=2)
    next(rows)
    rows.close()
    assert outcomes == ["CancelledError"]


@pytest.fixture
def archive(tmp_path):
    return [
        saved(tmp_path, text, f"{i}.txt")
        for i, text in enumerate(["1 2 3\n1.1 2.5\n", "1 x\n2\n", "0 4\n0 2 4\n"])
    ]


def assert_archive_table(result, table):
    assert result.returncode == 1
    assert "1.txt" in result.stderr
    with table.open() as file:
        good, bad, other = csv.DictReader(file)
    assert (float(good["spike_sync"]), float(other["spike_sync"])) == (0.4, 0.8)
    assert (bool(good["error"]), bool(bad["error"])) == (False, True)


@pytest.mark.slow
def test_one_bad_file_does_not_stop_an_archive(tmp_path, archive):
    table = tmp_path / "all.csv"
    assert_archive_table(command("analyze", *archive, "--end", 4, "--table", table, "--jobs", 2), table)


@pytest.mark.slow
def test_an_archive_on_a_dask_cluster(tmp_path, archive):
    address, table = f"tcp://127.0.0.1:{free_port()}", tmp_path / "all.csv"
    dask = {"prefix": [sys.executable, "-m", "dask"], "cwd": tmp_path}
    private = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, "--host", "127.0.0.1", "--no-nanny", "--nthreads", 1, *private]
    with (
        process("scheduler", "--host", address, *private, **dask),
        process(*worker, **dask) as first,
        process(*worker, **dask) as second,
    ):
        read_until(first, "Registered to")
        read_until(second, "Registered to")
        assert_archive_table(
            command("analyze", *archive, "--end", 4, "--table", table, "--scheduler", address), table
        )
        flags = archive[0], "--end", 4, "--surrogates", 12, "--pairs"
        (spread,), here = analyzed(*flags, "--scheduler", address), analyzed(*flags)
        assert (spread["chance"], spread["pairs"]) == (here["chance"], here["pairs"])


def test_every_file_option_has_a_flag():
    from synchroscope._cli.arguments.common import _FILE_FLAGS
    from synchroscope.stream.files._options import flag

    assert {name: own[1].split()[0] for name, own in _FILE_FLAGS.items()} == {
        name: flag(name) for name in FileOptions.__struct_fields__
    }


def test_a_long_silence_before_the_first_spike_is_a_warning_with_the_flag_to_give(tmp_path):
    path = saved(tmp_path, "100.5 101 102.2\n100.7 101.4 102\n")
    [warning] = analyzed(path)["warnings"]
    assert warning.endswith("wrong without --start 100")
    assert not analyzed(path, "--start", 100)["warnings"]
