"""The health of the trains, on messages that are made here."""

from itertools import pairwise

import numpy as np
import pytest

from synchroscope.stream._core.contamination import contamination
from synchroscope.stream._observers.health.watch import HealthMemory, HealthWatch
from synchroscope.stream._wire.format import make_table
from synchroscope.stream._wire.messages import EpochHeader, GapHeader, SpikesHeader, UnsortedHeader
from synchroscope.stream._wire.news import News
from tests.live import Heard
from tests.stream.piped import blocks, piped

UNITS = ["g0.u0", "g0.u1", "g0.u2", "g0.u3"]
SORTED = {"n_channels": 4, "sorter_start_sample": 0}


def cell(rate_hz, end_s, seed, start_s=0.0, refractory_s=0.003):
    n = int(1.5 * rate_hz * (end_s - start_s)) + 20
    intervals_s = refractory_s + np.random.default_rng(seed).exponential(1 / rate_hz - refractory_s, n)
    return (times_s := start_s + intervals_s.cumsum())[times_s < end_s]


def mixed(rate_hz, share, end_s, seed):
    """As the matcher gives it, with no two spikes within 0.8 ms."""
    others = cell(share * rate_hz, end_s, seed + 1000, refractory_s=0)
    times_s = np.sort(np.append(cell((1 - share) * rate_hz, end_s, seed), others))
    return times_s[np.diff(times_s, prepend=-1) >= 0.0008]


def cells(end_s, n=4, rate_hz=10):
    return [cell(rate_hz, end_s, seed) for seed in range(n)]


def outside(times_s, start_s, end_s=np.inf):
    return times_s[(times_s < start_s) | (times_s >= end_s)]


def in_order(trains):
    times_s, numbers = np.concatenate(trains), np.repeat(np.arange(len(trains)), list(map(len, trains)))
    return times_s[order := times_s.argsort()], numbers[order]


def watched(trains, end_s, labels=UNITS, unsorted=([],), gaps=(), size=None, cuts_s=None, facts=SORTED):
    """`unsorted` has the times of each channel. Blanking is known beforehand, and an artifact at its end."""
    channels = [[0, 1, 2, 3]] * len(labels)
    epoch = EpochHeader(
        start_s=0.0,
        n_trains=len(labels),
        cause="start",
        train_labels=labels,
        train_channels=channels,
        **facts,
    )
    watch, heard = HealthWatch(HealthMemory(), epoch, {}, 0.0), Heard()
    (times_s, numbers), (others_s, wires) = in_order(trains), in_order(unsorted)
    sizes_uv = size(times_s, numbers) if size else -100
    spikes = make_table("spikes", {"time_s": times_s, "train": numbers, "amplitude": sizes_uv}, len(times_s))
    others = make_table("unsorted", {"time_s": others_s, "channel": wires, "amplitude": -150}, len(others_s))
    edges_s = [0.0, *(np.arange(10, end_s, 10) if cuts_s is None else cuts_s), end_s]
    for from_s, until_s in pairwise(edges_s):
        own = spikes[slice(*times_s.searchsorted([from_s, until_s]))]
        messages = [
            *(
                g.message()
                for g in gaps
                if from_s <= (g.end_s if g.cause == "artifact" else g.start_s) < until_s
            ),
            UnsortedHeader().message(others[slice(*others_s.searchsorted([from_s, until_s]))]),
            SpikesHeader(len(labels), 0.0, from_s, until_s).message(own),
        ]
        heard += watch.update(
            News(own["time_s"], own["train"], from_s, until_s, {}, messages, until_s == end_s)
        )
    return heard


def told(heard):
    """Each warning's kind and text, and the end of the step that gave it."""
    found, end_s = [], None
    for message in heard:
        if message.topic == "health":
            end_s = message.header["end_s"]
        elif message.topic == "notice" and message.header["kind"] in ("faded", "contaminated", "new_cell"):
            found.append((message.header["kind"], message.header["text"], end_s))
    return found


def last(heard):
    return [message for message in heard if message.topic == "health"][-1]


# Contamination


@pytest.mark.parametrize("rate_hz", [4, 11, 30])
@pytest.mark.parametrize("share", [0.02, 0.15, 0.4])
def test_contamination_is_the_share_of_other_spikes_at_any_rate(rate_hz, share):
    end_s = 4e6 / rate_hz**2
    found = contamination(mixed(rate_hz, share, end_s, 0), end_s)
    assert found.share == pytest.approx(share, rel=0.1, abs=0.005)
    assert found.share < found.at_most
    assert found.is_contaminated == (share > 0.1)


def test_three_short_intervals_in_a_thousand_are_clean_at_40_hz_and_not_at_11():
    def found(rate_hz):
        times_s = cell(rate_hz, 3000, 0)
        return contamination(np.sort(np.append(times_s, times_s[::333] + 0.0012)), 3000)

    assert (found(11).share, found(11).is_contaminated) == (pytest.approx(0.12, abs=0.01), True)
    assert (found(40).share, found(40).is_contaminated) == (pytest.approx(0.03, abs=0.01), False)


def test_few_spikes_double_counts_and_a_cells_own_bursts_are_no_contamination():
    times_s = cell(11, 600, 0)
    for few in (contamination(times_s[:200], times_s[200]), contamination(times_s[:0], 1.0)):
        assert np.isnan(few.share)
        assert few.at_most > 0.3
    for lag_s, is_contaminated in ((0.0002, False), (0.0018, False), (0.0012, True)):
        found = contamination(np.sort(np.append(times_s, times_s[::50] + lag_s)), 600)
        assert found.is_contaminated == is_contaminated


def test_a_contaminated_unit_is_named_once_and_a_multi_unit_train_never():
    trains = [*cells(300, 2), mixed(20, 0.4, 300, 7), mixed(20, 0.9, 300, 8)]
    heard = watched(trains, 300, [*UNITS[:3], "g1"])
    ((kind, text, at_s),) = told(heard)
    assert (kind, "unit g0.u2 (" in text, "g1" in text) == ("contaminated", True, False)
    assert at_s < 100
    np.testing.assert_allclose(last(heard).table["contamination"], [0, 0, 0.4, np.nan], atol=0.1)


def test_a_moment_of_noise_does_not_mark_a_unit():
    trains = cells(60)
    trains[0] = np.sort(np.append(trains[0], 31 + 0.0011 * np.arange(20)))
    assert not told(watched(trains, 60))


@pytest.mark.parametrize(
    ("labels", "n_clean", "is_named"),
    [(list("abcd"), 3, True), (list("abcd"), 0, False), (["B2_11", "Ch1.16", "ch 3", "A-012"], 3, False)],
)
def test_spikes_are_units_unless_named_as_electrodes_or_without_any_refractory_period(
    labels, n_clean, is_named
):
    trains = cells(200, n_clean) + [cell(20, 200, seed, refractory_s=0) for seed in range(n_clean, 4)]
    assert bool(told(watched(trains, 200, labels, facts={}))) == is_named


# Fading


def test_a_unit_that_stops_is_named_within_half_a_minute_and_again_only_after_it_has_recovered():
    trains = cells(900)
    trains[1] = outside(outside(trains[1], 30, 100), 600)
    heard = watched(trains, 900)
    (first, second) = told(heard)
    assert (first[0], "unit g0.u1 (from " in first[1], "to 0.0 Hz" in first[1]) == ("faded", True, True)
    assert first[2] <= 60
    assert 700 < second[2] < 900  # It has been quiet before, so this must last longer.
    assert last(heard).table["baseline_hz"][1] > 8
    assert last(heard).table["is_quiet"].tolist() == [0, 1, 0, 0]


def test_a_unit_that_shrinks_is_named_with_its_sizes():
    def size(times_s, numbers):
        return -200 * np.where(numbers == 2, np.interp(times_s, [30, 130], [1, 0.5]), 1)

    ((_, text, at_s),) = told(watched(cells(200), 200, size=size))
    assert "unit g0.u2 (from 200 to 11" in text
    assert 110 <= at_s <= 120


def test_units_that_go_quiet_together_have_not_faded():
    assert not told(watched([outside(own, 60, 400) for own in cells(500)], 500))


@pytest.mark.slow
def test_steady_and_bursting_units_do_not_fade_in_an_hour():
    steady = [cell(rate_hz, 3600, seed) for seed, rate_hz in enumerate(np.geomspace(0.05, 20, 40))]
    bursting = [
        (cell(1 / 60, 3590, seed, 0, 5)[:, None] + 0.03 * np.arange(60)).ravel() for seed in range(40)
    ]
    assert not told(watched(steady + bursting, 3600, list(map(str, range(80)))))


def test_the_warnings_of_a_probe_that_loses_unit_after_unit_are_few_and_name_all():
    trains = [outside(own, 30 + 10 * i if i < 20 else 300) for i, own in enumerate(cells(300, 30))]
    texts = [text for _, text, _ in told(watched(trains, 300, list(map(str, range(30)))))]
    assert len(texts) <= 5
    assert sum(text.count("unit ") for text in texts) == 20


@pytest.mark.parametrize("cause", ["blanked", "shared_noise", "artifact"])
def test_flagged_time_makes_no_unit_fade_and_no_new_cell(cause):
    starts_s, trains = np.arange(40, 120, 0.5), cells(120)
    trains[0] = trains[0][(trains[0] < 40) | (trains[0] % 0.5 > 0.46)]
    unsorted = [(starts_s[:, None] + [0.01, 0.1, 0.2, 0.3]).ravel()]
    assert {own[0] for own in told(watched(trains, 120, unsorted=unsorted))} == {"faded", "new_cell"}
    gaps = [GapHeader(start_s, start_s + 0.44, cause, "") for start_s in starts_s.tolist()]
    heard = watched(trains, 120, unsorted=unsorted, gaps=gaps)
    assert not told(heard)
    assert last(heard).table["rate_hz"][0] == pytest.approx(10, rel=0.4)
    assert last(heard).header["unsorted_share"] == 0


def test_baselines_and_warnings_outlast_an_exclusion():
    trains = cells(100)
    trains[3] = outside(trains[3], 40)
    items = blocks(in_order(trains), 4, 100, 1.0)
    for at_s, change in ((90, lambda own: own.include([0])), (45, lambda own: own.exclude([0]))):
        items.insert(at_s, change)
    heard = piped({"chance": {"enabled": False}}, items)
    ((_, text, at_s),) = told(heard)
    assert ("unit 3 (" in text, 45 < at_s < 90) == (True, True)
    np.testing.assert_allclose(last(heard).table["baseline_hz"], 10, rtol=0.15)
    assert last(heard).table["is_quiet"].tolist() == [0, 0, 0, 1]


# New cells


def background(end_s):
    return [cell(0.3, end_s, seed) for seed in range(10, 14)]


@pytest.mark.parametrize("start_s", [0, 8, 30, 200])
def test_a_new_cell_is_named_by_its_channel_within_25_s(start_s):
    end_s = start_s + 40
    unsorted = background(end_s)
    unsorted[2] = np.append(unsorted[2], cell(10, end_s, 5, start_s))
    heard = watched(cells(end_s), end_s, unsorted=unsorted)
    ((kind, text, at_s),) = told(heard)
    assert (kind, "on channel 2 of g0 (" in text) == ("new_cell", True)
    assert at_s <= start_s + 25
    assert last(heard).header["new_cell_channels"] == [2]
    assert last(heard).header["unsorted_share"] == pytest.approx(11.2 / 51.2, abs=0.03)


@pytest.mark.parametrize(
    "noise",
    [
        [cell(100, 49, 0, 40)],
        [(np.arange(40, 100, 0.2)[:, None] + 0.0015 * np.arange(5)).ravel()],
        [cell(8, 100, seed, 40) for seed in range(4)],
        [np.arange(40, 100, 0.3) + 0.05],
    ],
    ids=["short", "crowded", "on all wires", "after stimuli"],
)
def test_noise_is_no_new_cell(noise):
    gaps = [
        GapHeader(start_s, start_s + 0.003, "blanked", "") for start_s in np.arange(40, 100, 0.3).tolist()
    ]
    unsorted = [np.append(own, noise[i] if i < len(noise) else []) for i, own in enumerate(background(100))]
    assert not told(watched(cells(100), 100, unsorted=unsorted, gaps=gaps))
    unsorted[3] = np.append(unsorted[3], cell(30, 100, 5, 50))
    assert last(watched(cells(100), 100, unsorted=unsorted, gaps=gaps)).header["new_cell_channels"] == [3]


# The stream


def test_no_result_depends_on_the_chunks():
    trains = [outside(cell(10, 150, 0), 50), mixed(20, 0.4, 150, 1), *cells(150, 2)]
    trains = [outside(own, 100, 130) for own in trains]
    gaps = [GapHeader(*own, "artifact", "") for own in ((9.9, 10.2), (19, 20.7), (28, 33), (39.99, 39.995))]

    def messages(cuts_s):
        heard = watched(trains, 150, unsorted=[cell(10, 150, 5, 60)], gaps=gaps, cuts_s=cuts_s)
        return [(own.header, own.table is None or own.table.tobytes()) for own in heard]

    whole = messages([])
    assert {header.get("kind") for header, _ in whole} == {None, "faded", "contaminated", "new_cell"}
    assert messages(np.sort(np.random.default_rng(0).uniform(0, 150, 600))) == whole


def test_a_few_spikes_over_years_take_few_steps():
    heard = watched([np.array([1.0, 1e9])] * 4, 2e9, list("abcd"), cuts_s=[], facts={})
    assert len(heard) < 50
    assert last(heard).header["end_s"] == 2e9
