"""The number, the band and the verdicts beside each profile."""

import threading
from contextlib import closing

import numpy as np
import pytest
from msgspec.structs import replace

from synchroscope.dashboard._data.row_store import Spill
from synchroscope.dashboard._views.background import Repeated
from synchroscope.dashboard._views.captions import reading
from synchroscope.dashboard._views.chance import Finding, Findings
from synchroscope.dashboard._views.channels import SpikeCounter
from synchroscope.stream import analyze
from synchroscope.stream.client import Message
from synchroscope.stream.recording import open_recording
from tests.dashboard.streams import (
    bursting_epoch,
    captions_of,
    drawn,
    history_of,
    poisson,
    poisson_epoch,
    published,
    rows_of,
    waves,
    with_facts,
)
from tests.support import ROOT, wait_for

QUICK = {"block_s": 2, "chance": {"enabled": False}, "measures": {"causal": False}}


@pytest.fixture(scope="module")
def bursts():
    return published(bursting_epoch(10, 40, network_every_s=3), **QUICK)


def words_of(caption):
    return [line.words for line in caption.verdicts]


def test_network_bursts_read_as_above_chance_and_independent_bursts_do_not(bursts):
    found = captions_of(history_of(bursts), 39.99, 20)["spike_sync"]
    assert [line.is_synchronous for line in found.verdicts] == [True, True]
    assert found.verdicts[1].words.startswith("all 40 s: above chance")
    rows = rows_of(bursts, "spike_sync")
    rows = rows[rows["time_s"] > 20]
    assert found.value == f"{rows['value'].mean():.3f}"
    independent = captions_of(history_of(published(bursting_epoch(10, 20), **QUICK)), 19.99, 20)
    assert words_of(independent["spike_sync"])[0] == "in view: not above chance"


def test_periodic_cells_in_lockstep_are_synchronous_and_a_measure_that_cannot_tell_says_so():
    found = captions_of(history_of(published(waves(1e-3 * np.arange(6), 0, 20, 0.3), **QUICK)), 13, 6, False)
    assert [words_of(own)[0] for own in found.values()] == [
        "in view: test has no power",
        "in view: 97% below chance",
        "in view: test has no power",
    ]


def test_a_shared_change_of_state_is_named_as_such():
    times_s, trains = map(
        np.concatenate, zip(poisson(8, 3, 0, 6), poisson(8, 15, 6, 10, seed=1), strict=True)
    )
    found = captions_of(history_of(published((times_s, trains, 8, 0, 10), **QUICK)), 9.99, 10)
    assert words_of(found["isi_distance"]) == ["in view: may be shared rate", "all 10 s: may be shared rate"]


def test_a_restarted_engine_is_judged_on_its_own_data(bursts):
    first, second = (Message("status", {"state": "running", "run": run}) for run in ("one", "two"))
    later = published(poisson_epoch(10, 8, 0, 4), **QUICK)
    history = history_of([first, *bursts, first, second, *later])
    found = captions_of(history, history.end_s, 10)["spike_sync"]
    assert words_of(found) == ["this run: not above chance", "all 4.0 s: not above chance"]
    assert found.value == f"{rows_of(later, 'spike_sync')['value'].mean():.3f}"
    earlier = captions_of(history, 20, 2, is_live=False)["spike_sync"]
    assert words_of(earlier)[1] == "latest run: not above chance"


def test_a_verdict_that_the_end_of_the_data_overtook_still_says_when_it_is_from(bursts):
    history = history_of(bursts)
    found = Findings(Finding((27.0, 37.0), True, {}), None, {})
    assert words_of(reading(history, drawn(history, 40, 10, 10), found, "spike_sync"))[0].startswith(
        "at 37 s"
    )


def test_one_train_or_spikes_out_of_order_get_no_verdict_and_raise_nothing(bursts):
    alone = captions_of(history_of(published(poisson_epoch(1, 30, 0, 4), **QUICK)), 3.99, 4)["spike_sync"]
    assert words_of(alone) == ["in view: nothing to compare", "all: nothing to compare"]
    doubled = (Message(m.topic, m.header, m.table.repeat(2)) if m.topic == "spikes" else m for m in bursts)
    assert words_of(captions_of(history_of(doubled), 39.99, 10)["spike_sync"])[0] == "in view: not tested"


def test_a_long_view_has_a_running_mean(bursts):
    short, long = (drawn(history_of(bursts), 39.99, window_s, 10).sources() for window_s in (40, 1600))
    assert [bool(len(view["spike_distance_mean"]["x"])) for view in (short, long)] == [False, True]
    assert len(long["spike_distance_extremes"]["x"])


def test_the_axis_closes_in_on_a_low_profile_but_keeps_chance_in_sight():
    times_s = np.add.outer(poisson(1, 5, 0, 9.9)[0], 1e-5 * np.arange(6)).ravel()
    history = history_of(published((times_s, np.arange(len(times_s)) % 6, 6, 0, 10), **QUICK))
    profile = drawn(history, 10, 5, 6).profiles["spike_distance"]
    for profile.chance, top in ((0.0, 0.25), (0.3, 0.5)):
        assert profile.y_range()[1] == pytest.approx(1.04 * top)


def test_shared_noise_is_not_passed_off_as_synchrony(bursts):
    noise = Message("gap", {"epoch": 0, "start_s": 35.0, "end_s": 36.0, "cause": "shared_noise"})
    in_view, whole = captions_of(history_of([*bursts, noise]), 30, 10, False)["spike_sync"].verdicts
    assert in_view.is_synchronous
    assert whole[:2] == ("all 40 s: may be shared noise", False)


def test_a_recording_of_the_first_release_is_tested_too():
    run = ROOT / "tests/released/d9ce014/run-sorted"
    with closing(Spill()) as spill:
        found = captions_of(history_of(open_recording(run).messages(), spill=spill), 14, 20, False)[
            "spike_sync"
        ]
    expected = analyze(run, n_surrogates=19)["chance"]["spike_sync"]
    assert (found.value, found.chance) == (f"{expected['value']:.3f}", f"{expected['mean']:.3f}")


def test_a_job_that_nobody_waits_for_is_given_up():
    repeated, has_begun = Repeated(), threading.Event()

    def endless(go_on):
        has_begun.set()
        wait_for(go_on)

    assert repeated.poll("first", 0, lambda: endless) is None
    assert has_begun.wait(60)
    assert wait_for(lambda: repeated.poll("second", 0, lambda: lambda _: "done"), 20) == "done"


@pytest.mark.parametrize(
    ("facts", "lines"),
    [
        ({}, {"isi_distance", "spike_distance", "spike_sync"}),
        ({"rate_independent": True}, {"isi_distance", "spike_sync"}),
    ],
)
def test_no_poisson_line_is_drawn_that_does_not_apply(facts, lines):
    history = history_of(with_facts(published(poisson_epoch(4, 10, 0, 3)), **facts))
    plain = SpikeCounter(history, "", 3, 3)().poisson
    assert set(plain) == lines
    history.epochs[0].facts = replace(history.epochs[0].facts, mrts_s=0.4)
    adaptive = SpikeCounter(history, "", 3, 3)().poisson
    assert all(abs(height - plain[name]) > 0.02 for name, height in adaptive.items())
