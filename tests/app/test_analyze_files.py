"""The files that labs have, through the `analyze` command."""

from datetime import UTC, datetime

import numpy as np
import probeinterface
import pynwb
import pytest
from scipy.io import savemat

from synchroscope.stream import Simulator, UserError, Voltage, analyze, load_config, open_file
from synchroscope.stream._loop.pipeline import Pipeline
from synchroscope.stream.sources._played.playback import file_items
from tests.app.test_analyze import MEASURES, analyzed, invoke, saved
from tests.stream.analysis.recorded import recorded
from tests.stream.files.reading import ABC, A, B, C, cells
from tests.stream.piped import VOLLEY, chunks, whole
from tests.support import data

EDGES = ("--start", 0, "--end", 4, "--surrogates", 0)
# ISI-distance, SPIKE-distance and SPIKE-Synchronization from PySpike.
OF_ABC, OF_AB = (0.256780, 0.353530, 0.444444), (0.370238, 0.282143, 0.333333)
RASTER = [np.isin(np.arange(40), np.rint(np.multiply(train, 10))).astype(int) for train in ABC]


def rows(header, *groups):
    return header + "".join(f"{cells},{time}\n" for cells, train in groups for time in train)


TRIALS = rows("Trial No,unit,time\n", ("0,1", A), ("0,2", B), ("1,1", B), ("1,2", C))
WELLS = rows("Electrode,Time (s)\n", ("A1_11", A), ("A1_12", B), ("A2_11", C), ("A2_12", A))


def values(result):
    return pytest.approx([result[name] for name in MEASURES], abs=1e-6)


@pytest.mark.parametrize(
    ("text", "asked", "answer", "expected"),
    [
        (
            rows("", ("1,1", A), ("1,2", B), ("2,1", C)),
            "--unit-column",
            "--time-column 3 --unit-column 1,2",
            OF_ABC,
        ),
        (TRIALS, "--epoch", "--epoch 0", OF_AB),
        (TRIALS, "--trials-as-trains", "--trials-as-trains --select unit=1", OF_AB),
        (WELLS, "--select well=A1", "--select well=A1", OF_AB),
        (
            rows("batch,unit,time\n", ("x,1", A[:2]), ("y,1", A[2:]), ("y,2", B)),
            "--ignore-column",
            "--ignore-column batch",
            OF_AB,
        ),
        ("\n".join(",".join(map(str, row)) for row in RASTER), "--bin-width", "--bin-width 0.1", OF_ABC),
        ("12,37\n1,1.1\n2,2.5\n3,\n3.6,\n", "--layout", "--layout columns --header row", OF_AB),
        (
            rows("unit,sample\n", (1, [10, 20, 30, 36]), (2, [11, 25])),
            "--sample-rate",
            "--sample-rate 10",
            OF_AB,
        ),
    ],
    ids=lambda value: str(value)[:16],
)
def test_the_question_names_the_flag_that_gives_the_right_values(tmp_path, text, asked, answer, expected):
    path = saved(tmp_path, text, "a.csv")
    with pytest.raises(UserError, match=asked):
        analyzed(path, *EDGES)
    assert values(analyzed(path, *EDGES, *answer.split())) == list(expected)


def test_a_row_for_each_well_or_trial(tmp_path):
    savemat(tmp_path / "a.mat", {"spikes": cells([A, C, B, A], (2, 2))})
    for arguments in (
        (saved(tmp_path, WELLS), "--by", "well"),
        (tmp_path / "a.mat", "--by", "trial", "--unit-column", 1),
    ):
        first, second = analyzed(*arguments, *EDGES)
        assert values(first) == list(OF_AB)
        assert values(second) == [analyze([C, A], start_s=0, end_s=4, n_surrogates=0)[m] for m in MEASURES]


def test_unobserved_time_parts_two_epochs(tmp_path):
    nwb = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    for train in ABC:
        nwb.add_unit(spike_times=np.r_[train, np.add(train, 100)])
    nwb.add_invalid_time_interval(4.0, 100.0)
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as io:
        io.write(nwb)
    result = analyzed(tmp_path / "a.nwb", "--end", 104, "--surrogates", 0)
    assert (values(result), len(result["epochs"])) == (list(OF_ABC), 2)


def test_positions_shanks_and_adc_groups_reach_the_pipeline(tmp_path):
    meta = saved(
        tmp_path,
        data("spikeglx-meta/sampleNP2.4_4shanks_appVersion20230905.ap.meta").read_text(),
        "a.ap.meta",
    )
    np.random.default_rng(0).integers(-20, 20, (600, 385), "i2").tofile(meta.with_suffix(".bin"))
    expected, heard = probeinterface.read_spikeglx(meta), []
    analyze(meta, on_message=heard.append, n_surrogates=0)
    with (
        open_file(meta) as file,
        Pipeline(load_config({"source": {"kind": "zmq"}}), heard.append) as pipeline,
    ):
        for item in file_items(file, 0.01):
            pipeline.update(item)
        pipeline.finish()
    epochs = [message.header for message in heard if message.topic == "epoch"]
    assert len(epochs) >= 2
    for epoch in epochs:
        assert not np.ptp(epoch["positions_um"] - expected.contact_positions, axis=0).any()
        assert epoch["shanks"] == expected.shank_ids.astype(int).tolist()
        assert epoch["adc_groups"] == [channel % 32 // 2 for channel in range(384)]


def test_a_recorded_run_keeps_the_probe_and_its_export_is_read(tmp_path):
    samples = np.random.default_rng(0).normal(0, 10, (60_000, 4)).astype("f4")
    samples[40_000::2000] -= np.array([300, 0, 300, 0], "f4")
    (tmp_path / "probe.csv").write_text("x,y,shank\n0,0,0\n0,20,0\n250,0,1\n250,20,1\n")
    config = {"source": {"kind": "zmq"}, "probe": {"file": str(tmp_path / "probe.csv")}}
    run = recorded(tmp_path / "run", config, [Voltage(samples, 0, 30_000.0)], raw=True)
    with open_file(run) as file:
        assert (file.probe.positions_um[2].tolist(), file.probe.shanks) == ([250, 0], [0, 0, 1, 1])
    invoke("export", run, tmp_path / "tables")
    exported, original = (analyzed(path, "--surrogates", 0) for path in (tmp_path / "tables", run))
    assert values(exported) == [original[name] for name in MEASURES]
    assert exported["n_spikes"] == original["n_spikes"] > 0


@pytest.mark.slow
def test_odd_times_and_configs_get_words_and_no_traceback(tmp_path):
    path = saved(tmp_path, rows("unit,time\n", *enumerate(np.add(train, 1.7e9) for train in ABC)))
    config = saved(tmp_path, "[measures]\nexclude = [9000]\n", "a.toml")
    notes = analyzed(path, "--config", config, "--plot", tmp_path / "a.html", "--surrogates", 0)["notes"]
    assert all(said in " ".join(notes) for said in ("calendar times", "exclude lists 9000"))
    with pytest.raises(UserError, match="without quotes"):
        analyzed(path, "--config", saved(tmp_path, 'version = "1"\n', "a.toml"))


def test_a_side_means_the_same_cells_in_a_trial_in_which_one_is_silent(tmp_path):
    groups = ("1,a", A), ("1,b", A), ("1,c", B), ("1,d", C), ("2,b", A), ("2,c", B), ("2,d", C)
    (path := tmp_path / "a.csv").write_text(rows("trial,unit,time\n", *groups))
    for sides in ("0-1", "2"), ("unit:a,unit:b", "unit:c"):
        result = analyzed(path, *EDGES, "--epoch", 2, "--between", *sides)
        assert list(OF_AB) == values(result["subsets"][" with ".join(sides)])
    printed = invoke("analyze", path, *EDGES, "--by", "trial", "--between", "0-1", "2")
    assert any("2, 0-1 with 2" in line and f"{OF_AB[0]:.6f}" in line for line in printed.splitlines())


def test_a_depth_tells_sites_apart_unless_each_spike_has_its_own(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(rows("depth,unit,time\n", ("100,1", A), ("100,2", B), ("900,1", C)))
    assert list(OF_ABC) == values(analyzed(path, *EDGES))
    spikes = [(unit, time) for unit, train in enumerate(ABC) for time in train]
    path.write_text(
        "depth,unit,time\n" + "".join(f"{100 + i / 7},{u},{t}\n" for i, (u, t) in enumerate(spikes))
    )
    assert list(OF_ABC) == values(analyzed(path, *EDGES))


def test_a_runs_voltage_is_one_sweep_across_an_exclusion_and_says_what_is_not_repeated(tmp_path):
    steps = chunks(whole(Simulator(12, story="volleys"), 3), 3000)
    steps[19:19] = [lambda own: own.exclude([2])]
    run = recorded(tmp_path, {"trigger": [VOLLEY | {"blank_s": 0.01}]}, steps, raw=True)
    result = analyzed(run, "--stream", "voltage", "--surrogates", 0)
    assert [(epoch["start_s"], epoch["end_s"]) for epoch in result["epochs"]] == [(0, 3)]
    assert all(words in " ".join(result["notes"]) for words in ("exclusions", "stimulus artifacts"))


@pytest.mark.slow
def test_the_page_of_an_analysis_names_the_leaders(tmp_path):
    starts = np.arange(1.0, 61.0)  # Enough for a verdict.
    (path := tmp_path / "a.csv").write_text(rows("unit,time\n", ("<b>", starts + 0.002), ("c", starts)))
    invoke("analyze", path, "--order", "--end", 61, "--plot", tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "Synfire Indicator 1.000 (chance" in page
    assert "in ms: c (-1.0), &lt;b&gt; (1.0)" in page
