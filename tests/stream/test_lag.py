"""Late data must never trigger, however it comes, and data that is on time must."""

import threading
import time

import numpy as np
import pytest

from synchroscope.stream import Engine, Simulator, load_config
from synchroscope.stream._core.items import Break, End
from synchroscope.stream._engine import engine as _engine
from synchroscope.stream._engine import run as _run
from synchroscope.stream._engine.meters import UNKNOWN_LAG_S, LagMeter
from synchroscope.stream.client import Subscriber
from tests.live import Heard, engine_thread, tables
from tests.stream.piped import VOLLEY, blocks, firing, outcomes, warnings
from tests.stream.wired import rig_for, send


def lags(arrivals, saturated=False):
    meter, found = LagMeter(), []
    for sample_s, now_s, away_s in arrivals:
        meter.away(away_s)
        meter.offer(sample_s, now_s)
        found.append(meter.accept(saturated))
    return np.array(found)


def test_clock_drift_builds_up_no_lag_but_a_backlog_does():
    times_s = np.arange(0, 5000, 0.5)
    assert lags([(t, 1.0005 * t, 0) for t in times_s]).max() < 0.01
    assert lags([(t, t + 2 * (t > 10), 0) for t in times_s], saturated=True)[-1] == 2


def test_a_restart_inside_a_backlog_is_still_late():
    assert lags([(50, 50, 0), (0.1, 80, 29.9), (0.2, 80.001, 0)])[-1] > 29
    assert lags([(50, 50, 0), (0.1, 80, 0), (0.2, 80.1, 0)])[-1] < 1e-9


@pytest.fixture
def scripted(monkeypatch):
    """Runs an engine on a clock of the test's own. The script holds (time, item); None is an idle read."""

    def run(script, stall_s=np.inf):
        heard, engine = Heard(), Engine(load_config(tables(trigger=[{**VOLLEY, "max_total": 100}])))

        class Rig:
            description, now_s, steps = "script", 0.0, iter(script)

            def perf_counter(self):
                return self.now_s

            def sleep(self, _):
                pass

            def read(self, _):
                self.now_s, item = next(self.steps, (self.now_s, "stop"))
                if item == "stop":
                    engine.stop()
                return [] if item in (None, "stop") else [item]

            def close(self):
                pass

        rig = Rig()
        monkeypatch.setattr(_run, "STALL_S", stall_s)
        monkeypatch.setattr(_run, "time", rig)
        monkeypatch.setattr(_engine, "open_source", lambda *_: rig)
        monkeypatch.setattr(_engine.Outputs, "send", lambda _, message: heard.append(message))
        engine.run()
        return heard

    return run


def volleys(end_s, block_s=0.02, after_s=0.0):
    """One in the middle of every second but the first."""
    return blocks(firing(8, 0, 0, np.arange(1.5, end_s)), 8, end_s, block_s, after_s)


def on_time(items, offset_s=0.0):
    return [(item.until_s + offset_s, item) for item in items]


def at(time_s, items):
    return [(time_s, item) for item in items]


def idle(start_s, end_s):
    return [(time_s, None) for time_s in np.arange(start_s, end_s, 0.02)]


def test_a_backlog_longer_than_the_lags_memory_is_stale_to_its_end(scripted):
    items = volleys(18)
    heard = scripted(on_time(items[:100]) + at(17.0, items[100:850]) + on_time(items[850:]))
    assert outcomes(heard) == ["fired", *15 * ["stale"], "fired"]


@pytest.mark.parametrize(("stall_s", "afterwards"), [(2.0, "fired"), (4.0, "disarmed")])
def test_a_stall_of_more_than_a_few_seconds_disarms_before_the_backlog(scripted, stall_s, afterwards):
    items, n_late = volleys(8), round(50 * stall_s)
    script = (
        on_time(items[:100]) + at(2 + stall_s, items[100 : 100 + n_late]) + on_time(items[100 + n_late :])
    )
    heard = scripted(script, _run.STALL_S)
    assert (outcomes(heard)[0], outcomes(heard)[-1]) == ("fired", afterwards)
    changes = [(change["command"], change["cause"], change["time_s"]) for change in heard.headers("control")]
    assert changes == [("disarm", "stall", 2.0)] * (afterwards == "disarmed")


def test_a_backlog_that_comes_as_one_block_is_stale_but_for_its_end(scripted):
    """As from a merge that waited for an engine, or from a sender that was held up."""
    heard = scripted(on_time(volleys(2)) + idle(2, 5.5) + on_time(volleys(5.55, 9, after_s=2)))
    assert outcomes(heard) == ["fired", "stale", "stale", "stale", "fired"]


@pytest.mark.parametrize("n_before", [0, 1, 50])
def test_a_backlog_at_the_start_of_a_stream_is_stale_too(scripted, n_before):
    """No block is usual yet, and the backlog may even look early."""
    before = volleys(1)[:n_before]
    heard = scripted(on_time(before) + at(0.02 * n_before, volleys(9.55, 10, after_s=0.02 * n_before)))
    assert outcomes(heard) == [*8 * ["stale"], "fired"]


def test_blocks_that_are_always_long_fire_once_that_is_known_and_with_one_warning(scripted):
    heard = scripted(idle(0, 1) + on_time(volleys(7, 1.0)))
    assert outcomes(heard) == ["stale", *5 * ["fired"]]
    assert ["max_lag_s" in notice["text"] for notice in heard.headers("notice")] == [True]


@pytest.mark.parametrize("first", [None, End()])
def test_a_stream_that_began_during_a_pause_is_stale(scripted, first):
    heard = scripted([(0.0, None), (3.0, first), *at(3.0, volleys(3))])
    assert outcomes(heard) == ["stale", "stale"]


def test_a_new_stream_does_not_inherit_the_lag_of_one_long_gone(scripted):
    items = volleys(1)
    late = on_time(items[:25]) + at(3.0, [*items[25:], End()])
    assert outcomes(scripted(late + idle(3, 4) + on_time(volleys(3), 4.0))) == ["fired", "fired"]


def in_a_burst(items, from_s):
    """Ten times faster than real time."""
    return [(from_s + 0.002 * i, item) for i, item in enumerate(items)]


@pytest.mark.parametrize("before", [[], [Break("a new sweep")], [End()]])
def test_a_backlog_on_a_new_clock_is_stale_until_the_rig_keeps_step(scripted, before):
    """With nothing before it, the counter goes back, as when a rig sends its last seconds again."""
    again = volleys(6)
    script = on_time(volleys(3)) + at(3.0, before) + in_a_burst(again[:150], 3.0) + on_time(again[150:], 0.3)
    heard = scripted(script)
    assert outcomes(heard) == 2 * ["fired"] + 2 * ["stale"] + 3 * ["fired"]
    assert len(warnings(heard, "a backlog of unknown age")) == 1


@pytest.mark.parametrize("n_before_pause", [0, 55])
def test_a_pause_before_or_within_a_backlog_does_not_pass_for_keeping_step(scripted, n_before_pause):
    first, burst = on_time(volleys(3)), [Break("a new sweep"), *volleys(3)]
    script = first + in_a_burst(burst[:n_before_pause], 3.0) + in_a_burst(burst[n_before_pause:], 3.7)
    if not n_before_pause:  # The last sweep's end was held up too.
        script[len(first) - 1] = 3.7, first[-1][1]
    assert outcomes(scripted(script)) == 2 * ["fired"] + 2 * ["stale"]


@pytest.mark.parametrize("bundle_s", [0.1, 0.2])
def test_a_rig_that_sends_in_bundles_is_soon_trusted_again_after_each_restart(scripted, bundle_s):
    sweep = blocks(firing(8, 0, 0, [0.78, 1.58]), 8, 2, 0.01)
    ends_s = [bundle_s * np.ceil(item.until_s / bundle_s - 1e-6) for item in sweep]
    heard = scripted(
        [(2 * i + end_s, item) for i in range(3) for end_s, item in zip(ends_s, sweep, strict=True)]
    )
    assert (outcomes(heard), warnings(heard, "backlog")) == (6 * ["fired"], [])


@pytest.mark.parametrize(("speed", "outcome"), [(1.005, "fired"), (1.08, "stale")])
def test_a_backlog_that_drains_slowly_is_told_from_a_clock_that_drifts(scripted, speed, outcome):
    again = [(2 + item.until_s / speed, item) for item in volleys(12)]
    assert outcomes(scripted(on_time(volleys(2)) + again)) == ["fired", *11 * [outcome]]


@pytest.mark.parametrize("block_s", [0.001, 0.02, 0.1])
def test_a_rig_with_jitter_is_trusted_within_a_second_and_a_backlog_with_a_pause_never(block_s):
    rng, ends_s = np.random.default_rng(24), np.arange(block_s, 4, block_s)

    def known(arrivals_s):
        meter, found = LagMeter(), []
        for sample_s, now_s in [(9.0, 0.0), *zip(ends_s, np.maximum.accumulate(arrivals_s), strict=True)]:
            meter.offer(sample_s, now_s)
            found.append(meter.lag_s(now_s, 0.0) < UNKNOWN_LAG_S)
            meter.accept(False)
        return np.array(found[1:])

    for _ in range(10):
        assert known(ends_s + rng.exponential(0.01, len(ends_s)))[ends_s > 1].all()
        paused_s = rng.uniform(0, 2) * (ends_s > rng.uniform(0, 3))
        assert not known(ends_s / rng.uniform(2, 30) + paused_s).any()


def test_a_rig_that_begins_again_on_time_loses_no_trigger(scripted):
    again = blocks(firing(8, 0, 0, [0.51]), 8, 1, 0.02)
    assert outcomes(scripted(on_time(volleys(2)) + idle(2, 9) + on_time(again, 9.0))) == 2 * ["fired"]


def test_data_that_runs_ahead_is_a_backlog_from_a_rig_but_not_from_a_player(scripted):
    items = volleys(6)
    assert outcomes(scripted(in_a_burst(items, 0.0))) == 5 * ["fired"]
    assert outcomes(scripted(on_time(items[:150]) + in_a_burst(items[150:], 3.0))) == 2 * ["fired"] + 3 * [
        "stale"
    ]


@pytest.mark.slow
def test_an_engine_that_is_behind_sheds_its_traces_and_keeps_its_spikes():
    config, pending, done = tables(), Simulator(4).chunks(0.001), threading.Event()
    with (
        engine_thread(config) as heard,
        Subscriber(config["publish"]["address"], "trace/2/"),
        rig_for(config) as rig,
    ):
        # Ahead of real time until traces flow, and then far slower than real time.
        while not heard.headers("trace/2/"):
            send(rig, sent := [next(pending) for _ in range(100)])
            sent_s = sent[-1].first_sample / 30_000
            heard.until("spikes", lambda header, sent_s=sent_s: header["until_s"] > sent_s - 0.02)
            assert sent_s < 600
            time.sleep(0.03)

        def trickle():
            while not done.wait(0.02):
                send(rig, [next(pending)])

        thread = threading.Thread(target=trickle)
        thread.start()
        try:
            since_s = heard.until("status", lambda s: s["state"] == "behind" and s["until_s"] > sent_s)[
                "until_s"
            ]
            heard.clear()
            heard.until("spikes", lambda header: header["until_s"] > since_s + 0.02)
        finally:
            done.set()
            thread.join()
    assert not heard.headers("trace/2/")
