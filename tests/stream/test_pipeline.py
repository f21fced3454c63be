import numpy as np
import pytest

from synchroscope.stream import Events, Simulator, SpikeBlock, UserError, Voltage
from synchroscope.stream._core.items import Trains
from tests.stream.piped import NO_LIMITS, assert_equals_pyspike, blocks, chunks, firing, piped, whole

PROFILES = ("spikes", "isi_distance", "spike_distance", "causal_spike_distance")


@pytest.fixture(scope="module")
def samples():
    return whole(Simulator(8, story="volleys", rate_hz=15), 3.0)


def assert_same_results(one, other):
    for topic in PROFILES:
        assert one.table(topic).tobytes() == other.table(topic).tobytes(), topic
    np.testing.assert_array_equal(np.sort(one.table("spike_sync")), np.sort(other.table("spike_sync")))


def test_the_simulators_spikes_are_found_and_its_story_shows():
    simulator = Simulator(20)
    heard = piped({}, simulator.chunks(0.1, 16.0))
    spikes = heard.table("spikes")
    found = np.round(spikes["time_s"] * 30_000) + 1e7 * spikes["channel"]
    true_samples, true_channels = simulator.spikes(0, 16 * 30_000)
    near = np.abs(found[:, None] - (true_samples + 1e7 * true_channels)) <= 6
    assert near.any(axis=0).mean() > 0.98
    assert near.any(axis=1).mean() > 0.98
    assert "flat: channel 19" in heard.headers("notice")[0]["text"]
    sync = heard.table("spike_sync")
    assert sync["value"][sync["time_s"] < 8].mean() < 0.4
    assert sync["value"][sync["time_s"] > 13].mean() > 0.9
    assert not heard.headers("gap")


def test_the_simulator_does_not_depend_on_its_chunks():
    pieces = [chunk.samples for chunk in Simulator(3).chunks(0.0037, 0.5)]
    np.testing.assert_array_equal(np.concatenate(pieces), whole(Simulator(3), 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("size", [7, 300, 90_000])
def test_any_chunking_gives_the_same_results(samples, size):
    assert_same_results(piped({}, chunks(samples, size)), piped({}, chunks(samples, 1000)))


def test_subsets_and_exclusions_equal_pyspike(samples):
    measures = {**NO_LIMITS, "exclude": [1], "subsets": {"deep <b>": ["0-3"], "top": [5, 7], "one": [6]}}
    heard = piped({"measures": measures}, chunks(samples, 300))
    assert heard.headers("epoch")[0]["train_channels"] == [[0], [2], [3], [4], [5], [6], [7]]
    assert heard.headers("epoch")[0]["subsets"] == {"deep <b>": [0, 1, 2], "top": [4, 6]}
    for subset in (None, "deep <b>", "top"):
        assert_equals_pyspike(heard, subset=subset)
    assert "'one' has fewer than two trains" in heard.headers("notice")[0]["text"]
    topics = {message.topic for message in heard}
    assert not [(a, b) for a in topics for b in topics if a != b and a.startswith(b)]


def test_a_spike_source_can_exclude_trains():
    spikes = firing(4, 10, 5)
    heard = piped({"measures": {**NO_LIMITS, "exclude": [2]}}, blocks(spikes, 4, 10))
    np.testing.assert_array_equal(heard.table("spikes")["time_s"], spikes[0][spikes[1] != 2])
    assert_equals_pyspike(heard)


def test_skipped_samples_are_reported_and_never_read_as_silence(samples):
    items = chunks(samples[:45_000], 300) + chunks(samples[45_480:], 300, 45_480)
    heard = piped({"measures": NO_LIMITS}, items)
    (gap,) = heard.headers("gap")
    assert (gap["start_s"], gap["end_s"], gap["cause"], gap["lost_samples"]) == (1.5, 1.516, "lost", 480)
    assert heard.table("isi_distance", 0)["end_s"][-1] == 1.5
    assert heard.table("isi_distance", 1)["start_s"][0] == 1.516
    assert_equals_pyspike(heard, 0)
    assert_equals_pyspike(heard, 1)
    late, unbroken = (h.table("spikes")["time_s"] for h in (heard, piped({}, chunks(samples, 300))))
    np.testing.assert_array_equal(late[late > 1.6], unbroken[unbroken > 1.6])


def test_a_very_short_gap_is_bridged_and_flagged(samples):
    heard = piped({}, chunks(samples[:30_000], 300) + chunks(samples[30_010:], 300, 30_010))
    assert [(gap["cause"], gap["lost_samples"]) for gap in heard.headers("gap")] == [("bridged", 10)]
    assert len(heard.headers("epoch")) == 1
    unbroken = piped({}, chunks(samples, 300))
    np.testing.assert_array_equal(heard.table("spikes")["time_s"], unbroken.table("spikes")["time_s"])


def test_a_counter_near_its_end_and_then_back_at_zero(samples):
    first = 2**31 - 1000
    heard = piped({}, chunks(samples, 300, first) + chunks(samples, 300))
    assert [gap["cause"] for gap in heard.headers("gap")] == ["restart"]
    early, late = (np.round(heard.table("spikes", epoch)["time_s"] * 30_000) for epoch in (0, 1))
    np.testing.assert_array_equal(early - first, late)
    for topic in ("isi_distance", "spike_distance"):
        np.testing.assert_allclose(heard.table(topic, 0)["y_end"], heard.table(topic, 1)["y_end"], atol=1e-8)


def test_another_rate_or_channel_count_begins_an_epoch(samples):
    items = chunks(samples, 900) + chunks(samples[:, :4], 900, 90_000) + chunks(samples[:, :4], 900, 0, 25e3)
    heard = piped({}, items)
    facts = [(e["epoch"], e["cause"], e["n_trains"], e["sample_rate_hz"]) for e in heard.headers("epoch")]
    assert facts == [(0, "start", 8, 30e3), (1, "format", 4, 30e3), (2, "format", 4, 25e3)]


def refusing(item, words):
    def attempt(pipeline):
        with pytest.raises(UserError, match=words):
            pipeline.update(item)

    return attempt


def test_a_refused_item_changes_nothing(samples):
    config, items = {"detector": {"groups": [[6, 7]]}}, chunks(samples, 9000)
    faults = [
        refusing(Voltage(samples[:10].astype(np.int64), 27_000, 30_000.0), "int16"),
        refusing(Voltage(samples[:10, :3], 27_000, 30_000.0), "does not fit 3 channels"),
        refusing(Voltage(samples[:10], 2**60, 30_000.0), "first_sample"),
        refusing(Voltage(samples[:10], 0, 0.0), "0.0 Hz"),
        refusing(SpikeBlock(np.array([2.0, 1.0]), np.array([0, 1]), 2, 3.0), "unsorted"),
        refusing(Events(np.array([np.nan]), np.array([0]), np.array([1])), "finite"),
        Voltage(samples[:0], 5, 30_000.0, 0.195),
    ]
    assert_same_results(piped(config, items[:3] + faults + items[3:]), piped(config, items))


def test_a_lost_block_of_spikes_begins_an_epoch_and_a_late_one_is_refused():
    items = blocks(firing(3, 9, 8), 3, 9, 1.0)
    marked = [SpikeBlock(b.time_s, b.train, 3, b.until_s, from_s=b.until_s - 1) for b in items]
    heard = piped({"measures": NO_LIMITS}, [*marked[:4], refusing(marked[3], "watermark"), *marked[5:]])
    assert [(g["start_s"], g["end_s"], g["cause"]) for g in heard.headers("gap")] == [(4, 5, "lost")]
    assert_equals_pyspike(heard, 0)
    assert_equals_pyspike(heard, 1)


def test_a_threshold_holds_from_its_sample_and_across_a_gap(samples):
    items = [*chunks(samples[:30_000], 300), lambda pipeline: pipeline.set_threshold(60.0)]
    items += chunks(samples[30_000:45_000], 300, 30_000) + chunks(samples[60_000:], 300, 60_000)
    heard = piped({"detector": {"artifact_threshold": 100.0}}, items)
    assert [(c["command"], c["value"], c["sample"]) for c in heard.headers("control")] == [
        ("threshold", 60, 30_000)
    ]
    times_s = heard.table("spikes")["time_s"]
    assert (times_s < 1).sum() > 80
    assert not (times_s > 1).any()


def test_a_single_nan_is_reported(samples):
    samples = samples.astype(np.float32)
    samples[20_000, 3] = np.nan
    (notice,) = piped({}, chunks(samples, 3000)).headers("notice")
    assert notice["text"].endswith("not finite: channel 3")


def test_wires_that_share_a_cell_are_pointed_out():
    samples = whole(Simulator(4, story="poisson", rate_hz=20), 6.0)
    samples[:, 3] = 0.8 * samples[:, 1] + np.random.default_rng(0).normal(0, 20, len(samples))
    notices = [notice["text"] for notice in piped({}, chunks(samples, 3000)).headers("notice")]
    assert len(notices) == 1
    assert notices[0].endswith("detector.groups = [[1, 3]]")


@pytest.mark.slow
def test_units_become_the_trains_at_a_fixed_sample_which_disarms():
    samples = whole(Simulator(4, story="poisson", rate_hz=30), 9.0)
    config = {"detector": {"groups": [[0, 1], [2, 3]]}, "sorter": {"train_s": 6.0, "learn_s": 0.5}}
    config |= {"trigger": [{"name": "volley", "above": 0.3, "armed": True}]}
    heard = piped({**config, "measures": NO_LIMITS}, chunks(samples, 299))
    made = {(own["epoch"], own["outcome"]) for own in heard.headers("decision")}
    assert (made, heard.headers("control")[0]["cause"]) == ({(0, "fired"), (1, "disarmed")}, "channels")
    before, after = heard.headers("epoch")
    assert (before["n_trains"], after["n_trains"], after["cause"]) == (2, 4, "sorted")
    assert after["first_sample"] == after["sorter_start_sample"] == 195_000
    units = heard.table("spikes", 1)
    assert len({(unit, channel) for unit, channel in units[["train", "channel"]].tolist()}) == 4
    assert_equals_pyspike(heard, 1)
    assert_same_results(heard, piped({**config, "measures": NO_LIMITS}, chunks(samples, 270_000)))


def test_live_spikes_get_a_warning_about_settings_that_cannot_apply():
    config = {"detector": {"exclude": [1]}, "measures": {"exclude": [40]}}
    block = SpikeBlock(np.empty(0), np.empty(0, int), 2, 1.0, trains=Trains([[0, 1], [2, 3]], ["a", "b"]))
    first, second = (notice["text"] for notice in piped(config, [block], lambda: 0.0).headers("notice"))
    assert "detector.exclude has no effect" in first
    assert "lists 40, which no train has" in second
