"""`analyze --events` and `--assemblies`, and what it says and saves of the rules."""

import csv
import json
import re
import tomllib

import numpy as np
import pytest

from synchroscope.stream import SpikeBlock, UserError, analyze, load_config
from synchroscope.stream._core.items import Artifact, End, Events, Trains
from synchroscope.stream._wire.messages import DecisionHeader
from tests.app.test_analyze import invoke
from tests.measures.test_events import slow_bursts
from tests.stream.analysis.recorded import recorded
from tests.stream.piped import VOLLEY, blocks, firing
from tests.support import data

QUICK = ("--surrogates", 0)
VOLLEYS_S = np.arange(1.0, 40, 2)


def as_table(path, spikes, labels=range(8)):
    with path.open("w", encoding="utf-8", newline="") as file:
        rows = ((time_s, labels[train]) for time_s, train in zip(*spikes, strict=True))
        csv.writer(file).writerows([("time_s", "unit"), *rows])
    return path


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def starts_s(result):
    return [own["start_s"] for own in result["events"]["each"]]


@pytest.fixture
def volleys(tmp_path):
    return as_table(tmp_path / "volleys.csv", firing(8, 40, 1, VOLLEYS_S))


def test_the_waves_of_a_retina_have_other_leaders_than_its_spikes():
    path = data("retina-waves/Demas2003_P9_CTRL_MY1_1A.h5")
    result = analyze(path, events=True, order=True, n_surrogates=0)
    events = result["events"]
    assert set(events["leaders"][:4]) == {"ch_14a", "ch_17a", "ch_16a", "ch_12a"}
    assert events["leaders"][-1] == result["order"]["leaders"][0] == "ch_83a"
    assert events["lag_s"]["ch_14a"] == pytest.approx(-1.1, abs=0.3)
    assert events["width_s"] == pytest.approx(2.2, rel=0.15)
    assert result["order"]["timescale_s"] < 0.05
    assert sum("go by --events" in note for note in result["notes"]) == 1


def test_order_says_its_time_scale_and_is_silent_where_the_events_agree(tmp_path):
    trains = np.tile(np.arange(8), len(VOLLEYS_S))
    path = as_table(tmp_path / "chain.csv", (np.repeat(VOLLEYS_S, 8) + 0.002 * trains, trains))
    text = invoke("analyze", path, "--order", "--events", "--max-tau", 0.05, *QUICK)
    assert "at a time scale of 50 ms" in text
    assert "20 population events" in text
    assert "the events share an order" in text
    assert "go by --events" not in text


def test_edges_and_windows_choose_the_events(volleys):
    for times in ({"window_s": (10, 30)}, {"start_s": 10, "end_s": 30}, {"windows_s": [(10, 20), (18, 30)]}):
        result = analyze(volleys, events=True, n_surrogates=0, **times)
        assert starts_s(result) == pytest.approx(VOLLEYS_S[5:15], abs=0.005)
        assert (result["events"]["per_minute"], result["events"]["leaders"]) == (pytest.approx(30), None)
    around = analyze(volleys, around="events", window_s=(0, 0.01), n_surrogates=0)
    assert [own["event_s"] for own in around["windows"]] == pytest.approx(VOLLEYS_S, abs=0.005)
    assert around["spike_sync"] > 0.8


def test_a_recording_with_no_events_says_so(tmp_path):
    path = as_table(tmp_path / "poisson.csv", firing(8, 40, 2))
    text = invoke("analyze", path, "--events", "--assemblies", *QUICK)
    assert "no population events beyond chance" in text
    assert "no assemblies beyond chance" in text
    with pytest.raises(UserError, match="has no population events"):
        analyze(path, around="events", window_s=(0, 1), n_surrogates=0)


def test_events_keep_to_their_epoch_and_blanked_time_does_not_count(tmp_path):
    """Two sweeps on one clock. A volley ends the first and begins the second, and one is blanked."""
    first, second = np.append(VOLLEYS_S[:10], 19.999), np.append(0.001, VOLLEYS_S[:10])
    steps = [
        Artifact(4.0, 6.0, "blanked"),
        *blocks(firing(8, 20, 1, first, 0.0002), 8, 20, 5),
        End(),
        *blocks(firing(8, 20, 1, second, 0.0002, seed=1), 8, 20, 5),
    ]
    result = analyze(recorded(tmp_path, {}, steps), events=True, n_surrogates=0)
    assert starts_s(result) == pytest.approx([*first[first != 5], *second], abs=0.002)
    assert [own["epoch"] for own in result["events"]["each"]] == [0] * 10 + [1] * 11
    assert result["events"]["per_minute"] == pytest.approx(60 * 21 / 38)


def test_the_saved_events_score_a_rule_and_the_decisions_are_saved(tmp_path):
    path = as_table(tmp_path / "exact.csv", firing(8, 40, 1, VOLLEYS_S, jitter_s=0))
    (config := tmp_path / "rule.toml").write_text('[[trigger]]\nname = "=volley"\nabove = 0.7\n')
    invoke("analyze", path, "--events", "--config", config, "--save", tmp_path / "out", *QUICK)
    events, decisions = (rows_of(tmp_path / f"out/{name}.csv") for name in ("population_events", "decision"))
    assert [float(row["start_s"]) for row in events] == pytest.approx(VOLLEYS_S, abs=0.002)
    assert set(decisions[0]) == {*DecisionHeader.__struct_fields__, "fate", "source"} - {"seq"}
    assert [float(row["time_s"]) for row in decisions] == pytest.approx(VOLLEYS_S, abs=0.002)
    assert {(row["name"], row["source"]) for row in decisions} == {("'=volley", "recomputed")}
    scored = invoke(
        "calibrate", path, "--config", config, "--events", tmp_path / "out/population_events.csv", "--json"
    )
    assert '"recall": 1.0' in scored


def test_a_drift_is_named_with_the_width_that_counts_it(tmp_path):
    trains = slow_bursts(270, [30, 90, 150, 210], 15, 3)
    spikes = np.concatenate(trains), np.repeat(range(8), len(trains[0]))
    path = as_table(tmp_path / "slow.csv", spikes)
    width = re.search(r"--event-width (\S+)", invoke("analyze", path, "--events", *QUICK))[1]
    text = invoke("analyze", path, "--event-width", width, *QUICK)
    assert f"4 population events, found at a width of {width} s" in text
    with pytest.raises(UserError, match=f"no population events.*--event-width {width}"):
        analyze(path, around="events", window_s=(0, 1))
    with pytest.raises(UserError, match="--event-width is 0"):
        analyze(path, event_width_s=0)


def test_a_late_start_and_windows_around_events_get_their_caveats(tmp_path):
    times_s, trains = firing(8, 40, 1, VOLLEYS_S)
    path = as_table(tmp_path / "late.csv", (times_s + 100, trains))
    notes = " ".join(analyze(path, around="events", window_s=(0, 0.01), n_surrogates=0)["notes"])
    assert "events a minute, are wrong without --start 100" in notes
    assert "circular" in notes


def test_a_gate_whose_line_comes_late_and_stays_closed_gets_no_advice_for_a_rig(tmp_path):
    steps = blocks(firing(8, 10, 1, VOLLEYS_S[:5]), 8, 10, block_s=1)
    steps.insert(4, Events(np.array([4.5]), np.array([3]), np.array([1])))
    config = load_config({"trigger": [VOLLEY | {"only_while": [{"line": 3, "state": 0}]}]})
    notes = " ".join(analyze(recorded(tmp_path, {}, steps), config, n_surrogates=0)["notes"])
    assert "gated until the recording gives the state of line 3" in notes
    assert "5 gated (only_while" in notes
    assert "switch it" not in notes


def test_each_rule_that_never_fires_gets_its_cause(volleys):
    rules = {
        "high": ({"kind": "rate", "window_s": 0.02, "above": 30}, "does not reach above = 30"),
        "wide": ({"kind": "rate", "window_s": 0.02, "above": 9, "min_trains": 9}, "only 8 trains"),
        "lone": ({"above": 0.7, "subset": "lone"}, "subset 'lone' has too few trains"),
        "shut": ({"above": 0.7, "only_while": [{"line": 3, "state": 0}]}, "needs line 3, of which"),
        "still": ({"above": 0.7, "only_while": [{"signal": "speed", "below": 4}]}, "needs signal 'speed'"),
        "asked": ({"kind": "external"}, "another program proposes"),
    }
    triggers = [VOLLEY, {"name": "unarmed", "above": 0.7}]
    triggers += [{"name": name, "armed": True, **keys} for name, (keys, _) in rules.items()]
    config = load_config({"measures": {"subsets": {"lone": [0]}}, "trigger": triggers})
    notes = [note for note in analyze(volleys, config, n_surrogates=0)["notes"] if "trigger '" in note]
    for note, (name, (_, cause)) in zip(notes, rules.items(), strict=True):
        assert note.startswith(f"trigger {name!r} never fires")
        assert cause in note


def with_a_group():
    """Trains 1, 4 and 6 of eight share volleys."""
    (times_s, trains), (own_s, own) = firing(8, 40, 2), firing(3, 40, 0, np.arange(1.0, 40, 0.5), seed=1)
    both = np.unique([np.append(times_s, own_s), np.append(trains, np.array([1, 4, 6])[own])], axis=1)
    return both[0], both[1].astype(int)


def named_table(folder):
    return as_table(
        folder / "named.csv", with_a_group(), ["3", 'a "b" \\', "c", "d", "0-7", "e", "µ🧠#", "f"]
    )


def sorted_run(folder):
    units = Trains([[0, 1, 2, 3]] * 8, [f"g0.u{n}" for n in range(8)])
    return recorded(folder / "run", {}, [SpikeBlock(*with_a_group(), 8, 40.0, trains=units)])


@pytest.mark.parametrize(
    ("make", "members"),
    [
        (named_table, {'a "b" \\', "0-7", "µ🧠#"}),
        (sorted_run, {"g0.u1", "g0.u4", "g0.u6"}),
        (lambda _: data("openephys-legacy-16ch"), {"CH13", "CH14"}),
    ],
    ids=["labels", "units", "channels"],
)
def test_a_printed_assembly_works_as_the_subset_of_a_rule(tmp_path, make, members):
    path, config = make(tmp_path), tmp_path / "pasted.toml"
    text = invoke("analyze", path, "--assemblies", *QUICK)
    pasted = text[text.index("[measures.subsets]") :].partition("\n\n")[0]
    rule = '[[trigger]]\nname = "group"\nsubset = "assembly_1"\nabove = 0.9\n'
    config.write_text(f"{pasted}\n{rule}", "ascii")
    result = json.loads(
        invoke("analyze", path, "--config", config, "--assemblies", "--order", "--json", *QUICK)
    )
    assert set(result["assemblies"][0]["members"]) == members
    assert set(result["subsets"]["assembly_1"]["order"]["labels"]) == members
    assert result["assemblies"][0]["name"] not in tomllib.loads(pasted)["measures"]["subsets"]
    assert len(result["decisions"]) >= (60 if len(members) == 3 else 5)
