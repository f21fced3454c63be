"""The live chance level, and the rules that run on its delayed copy."""

import numpy as np
import pyspike
import pytest

from synchroscope.stream import Pipeline, load_config, open_file
from synchroscope.stream.sources._played.playback import spike_blocks
from tests.live import Heard
from tests.stream.piped import NO_LIMITS, VOLLEY, blocks, bursting, firing, outcomes, piped, warnings
from tests.support import data

MEASURES = ("isi_distance", "spike_distance", "spike_sync")
QUICK = {"timescale_s": 3.0, "window_s": 4.0}


def windows(heard, subset=None):
    own = [header for header in heard.headers("chance") if header["subset"] == subset]
    return [{key: value for key, value in header.items() if key != "seq"} for header in own]


def test_it_shows_no_number_until_it_has_a_whole_window_and_then_one_a_second():
    config = {"chance": QUICK, "measures": {"subsets": {"half": ["0-3"]}}}
    heard = piped(config, blocks(firing(8, 12, 10), 8, 12, 0.5))
    for subset in (None, "half"):
        own = windows(heard, subset)
        assert [header["end_s"] for header in own] == list(range(1, 13))
        assert [header["ready_in_s"] for header in own] == [6, 5, 4, 3, 2, 1, 0, 0, 0, 0, 0, 0]
        assert [header["spike_sync"] is not None for header in own] == [False] * 6 + [True] * 6


def test_a_windows_value_is_pyspikes_over_that_window():
    times, trains = spikes = firing(6, 12, 10, [5, 6, 7])
    heard = piped({"chance": QUICK, "measures": NO_LIMITS}, blocks(spikes, 6, 12, 0.5))
    whole = [pyspike.SpikeTrain(times[trains == train], (0, 12)) for train in range(6)]
    for header in windows(heard)[6:]:
        for name in MEASURES:
            expected = getattr(pyspike, name)(whole, interval=(header["start_s"], header["end_s"]))
            assert header[name]["value"] == pytest.approx(expected, abs=1e-12)


def test_it_does_not_depend_on_the_cuts():
    config = {
        "chance": QUICK,
        "trigger": [VOLLEY | {"above": 0.3}],
        "measures": {"subsets": {"a": [0, 1, 2]}},
    }
    spikes = bursting(8, 20, 0)
    coarse, fine = (piped(config, blocks(spikes, 8, 20, block_s)) for block_s in (20, 0.037))
    assert windows(coarse) == windows(fine)
    assert windows(coarse, "a") == windows(fine, "a")
    assert windows(coarse)[-1]["chance_per_minute"]["volley"] is not None


@pytest.mark.slow
def test_independent_bursting_cells_stay_within_the_band():
    heard = piped({"measures": {"causal": False}}, blocks(bursting(16, 640, 1), 16, 640, 10))
    for name in MEASURES:
        bands = [header[name] for header in windows(heard) if header[name]]
        assert 0.88 < np.mean([band["low"] <= band["value"] <= band["high"] for band in bands]) < 1
        assert np.mean([band["value"] for band in bands]) == pytest.approx(
            np.mean([band["mean"] for band in bands]), rel=0.1
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "span_s", "times_chance"),
    [
        ("retina-waves/Demas2003_P9_CTRL_MY1_1A.h5", (0, 600), 4),
        ("retina-waves/Maccione2014_P11_m1r2_Spkts_bursts_filtered.h5", (0, 120), 1.5),
        ("hippocampus-linear-track/spikes.mat", (4400, 4800), 1.2),
    ],
)
def test_real_tissue_is_above_chance(name, span_s, times_chance):
    items = spike_blocks(open_file(data(name)), *span_s, 10)
    bands = [own["spike_sync"] for own in windows(piped({"measures": {"causal": False}}, items))]
    value, mean = (
        np.average([band[key] for band in bands if band], weights=[band[weight] for band in bands if band])
        for key, weight in (("value", "weight"), ("mean", "chance_weight"))
    )
    assert value > times_chance * mean


def test_a_rules_chance_rate_follows_the_rates_and_warns_past_its_budget():
    calm, lively = firing(12, 30, 2, np.arange(1, 30)), firing(12, 30, 30, start_s=30)
    spikes = tuple(map(np.concatenate, zip(calm, lively, strict=True)))
    rule = VOLLEY | {"above": 0.6, "max_chance_per_minute": 2, "armed": False}
    heard, items = Heard(), blocks(spikes, 12, 60, 1)
    with Pipeline(load_config({"chance": QUICK, "trigger": [rule]}), heard.append) as pipeline:
        for item in items[:30]:
            pipeline.update(item)
        assert len(outcomes(heard)) == 29
        assert pipeline.status()["rules"][0]["chance_per_minute"] == 0
        assert not warnings(heard, "by chance")
        for item in items[30:]:
            pipeline.update(item)
        n_by_chance = len(outcomes(heard)) - 29
        assert pipeline.status()["rules"][0]["chance_per_minute"] == pytest.approx(n_by_chance, rel=0.5)
    assert len(warnings(heard, "max_chance_per_minute")) == 1


@pytest.mark.slow
def test_a_margin_from_chance_finds_bursting_cells_that_the_poisson_one_misses():
    times, trains = bursting(16, 60, 2)
    together = firing(16, 0, 0, np.add.outer(np.arange(50, 54, 1.0), [0, 0.3]).ravel(), 0.002)
    order = np.argsort(times := np.append(times, together[0]), kind="stable")
    items = blocks((times[order], np.append(trains, together[1])[order]), 16, 60, 1)
    rule = {"kind": "average", "measure": "spike_sync", "window_s": 3.0, "max_tau_s": 0.5, "armed": True}
    rules = [rule | {"name": key, key: 0.15} for key in ("margin", "chance_margin")]
    triggers = piped({"trigger": rules}, items).headers("trigger")
    assert [(own["name"], 50 < own["time_s"] < 55) for own in triggers] == [("chance_margin", True)]


def test_a_volleys_record_holds_the_value_that_it_finally_reached():
    heard = piped({"trigger": [VOLLEY | {"above": 0.4}]}, blocks(firing(16, 3, 0, [1, 2]), 16, 3))
    assert [own["value"] for own in heard.headers("decision")] == [0.4, 0.4]
    assert [own["value"] for own in heard.headers("volley")] == [1.0, 1.0]
    assert heard.table("rule_value")["value"].max() == 1.0
