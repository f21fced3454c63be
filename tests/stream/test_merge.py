from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest

from synchroscope.stream import Simulator
from synchroscope.stream.client import Sender
from tests.live import engine_thread, tables
from tests.stream.piped import NO_LIMITS, assert_equals_pyspike, blocks, chunks, firing, piped, whole
from tests.stream.wired import rig_for, send
from tests.support import free_address, wait_for


@pytest.mark.slow
def test_two_engines_merged_equal_one():
    samples = whole(Simulator(8, story="volleys", rate_hz=10), 3.0)
    halves = [tables(), tables()]
    engines = [{"address": half["publish"]["address"]} for half in halves]
    with ExitStack() as stack:
        for half in halves:
            stack.enter_context(engine_thread(half))
        heard = stack.enter_context(
            engine_thread(tables(source={"kind": "merge", "engines": engines, "timeout_s": 99}))
        )
        rigs = [stack.enter_context(rig_for(half)) for half in halves]
        for line, rig in enumerate(rigs):

            def is_connected(line=line, rig=rig):
                rig.send_events([0.0], [line], [1])
                message = heard.subscriber.receive(0.1)
                return message and message.topic == "events" and message.table["line"][0] == line

            wait_for(is_connected)
        for rig, own, size in zip(rigs, (samples[:, :4], samples[:, 4:]), (300, 697), strict=True):
            send(rig, chunks(own, size))
            rig.end()
        heard.until("end")
    single = piped({}, chunks(samples, 300))
    for topic in ("isi_distance", "spike_distance"):
        for name in ("start_s", "y_start", "y_end", "n_active"):
            np.testing.assert_allclose(
                heard.table(topic)[name], single.table(topic)[name], rtol=0, atol=1e-12
            )
    np.testing.assert_array_equal(np.sort(heard.table("spike_sync")), np.sort(single.table("spike_sync")))


@pytest.fixture
def clock(monkeypatch):
    """The merge's timeouts run on it, so that only the test can make an engine stall."""
    clock = SimpleNamespace(now_s=0.0, perf_counter=lambda: clock.now_s)
    monkeypatch.setattr("synchroscope.stream.sources._merge.source.time", clock)
    return clock


@pytest.fixture
def merged(clock):
    addresses = free_address(), free_address()
    engines = [{"address": addresses[0]}, {"address": addresses[1], "offset_s": 0.25}]
    measures = {**NO_LIMITS, "subsets": {"second": [2, 3, 4]}}
    config = tables(source={"kind": "merge", "engines": engines, "timeout_s": 1.5}, measures=measures)
    with engine_thread(config) as heard, Sender(addresses[0]) as first, Sender(addresses[1]) as second:
        assert first.wait_for_engine(30)
        assert second.wait_for_engine(30)
        yield heard, first, second


def test_a_stalled_engine_is_reported_left_out_and_taken_back(merged, clock):
    heard, first, second = merged
    spikes = firing(3, 12, 9, seed=1)
    of_first, of_second = blocks(firing(2, 12, 9), 2, 12, 1.0), blocks(spikes, 3, 12, 1.0)
    send(first, of_first[:4])
    send(second, of_second[:4])
    heard.until("spikes", lambda header: header["until_s"] == 4)
    send(second, of_second[4:8])
    for words in ("holds back the others", "is left out"):
        clock.now_s += 1
        notice = heard.until("notice", lambda notice: " has " in notice["text"])
        assert notice["text"].startswith(f"{first.address} has stalled and {words}")
    heard.until("spikes", lambda header: header["until_s"] == 8.25)
    assert sum(" has " in notice["text"] for notice in heard.headers("notice")) == 2
    send(first, of_first[4:])
    heard.until("notice", lambda notice: "caught up" in notice["text"])
    send(second, of_second[8:])
    first.end()
    second.end()
    heard.until("end")

    epochs = [(e["start_s"], e["n_trains"], e["subsets"]["second"]) for e in heard.headers("epoch")]
    assert epochs[:3] == [(0.25, 5, [2, 3, 4]), (4.0, 3, [0, 1, 2]), (8.25, 5, [2, 3, 4])]
    for epoch in range(3):
        assert_equals_pyspike(heard, epoch)
    alone = spikes[0] + 0.25
    np.testing.assert_array_equal(heard.table("spikes", 1)["time_s"], alone[(alone > 4) & (alone <= 8.25)])


@pytest.mark.slow
def test_an_engine_that_was_left_out_is_merged_again_after_a_restart_and_cannot_hold_up_the_end(
    merged, clock
):
    heard, first, second = merged
    spikes = firing(3, 2, 9, seed=1)
    send(first, blocks(firing(2, 9, 9), 2, 9, 1.0))
    send(second, blocks(firing(3, 6, 9), 3, 6, 1.0))
    heard.until("spikes", lambda header: header["until_s"] == 6.25)

    def outwait(topic, condition=lambda _: True):
        def has_come():
            clock.now_s += 2
            heard.until("status")
            return any(map(condition, heard.headers(topic)))

        wait_for(has_come)

    outwait("spikes", lambda header: header["until_s"] == 9)
    send(first, blocks(firing(2, 2.25, 9), 2, 2.25, 1.0))
    heard.until("gap", lambda gap: gap["cause"] == "break")
    send(second, blocks(spikes, 3, 2, 1.0))
    heard.until("spikes", lambda header: header["until_s"] == 2.25)
    first.end()
    outwait("end")
    assert [epoch["n_trains"] for epoch in heard.headers("epoch")] == [5, 2, 5]
    last = heard.table("spikes", 2)
    np.testing.assert_array_equal(last["time_s"][last["train"] >= 2], spikes[0] + 0.25)


def test_merging_goes_on_after_all_clocks_begin_again(merged):
    heard, first, second = merged
    for duration_s in (9, 3):
        for seed, sender in enumerate((first, second)):
            send(sender, blocks(firing(3, duration_s, 9, seed=seed), 3, duration_s, 1.0))
        heard.until(
            "spikes", lambda header, end_s=duration_s: header["until_s"] == end_s and header["n_trains"] == 6
        )
    assert (heard.headers("epoch")[-1]["start_s"], heard.headers("epoch")[-1]["n_trains"]) == (0.25, 6)
