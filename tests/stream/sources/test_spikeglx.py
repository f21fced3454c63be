from contextlib import closing

import numpy as np
import pytest

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Break, End, Events, Notice, Probe, Voltage
from synchroscope.stream.sources._kinds import check_source
from synchroscope.stream.sources._spikeglx import SpikeGlxSource
from tests.stream.sources.plugins import only, read_until
from tests.stream.sources.spikeglx_server import SpikeGlx, values
from tests.support import free_port, wait_for

RATE_HZ = 30_000.125


def samples_in(items, channels=range(4), gains=(500,) * 4):
    """Their numbers, once their values are seen to be the server's, in microvolts."""
    uv_per_count = 1e6 * 0.6 / 512 / np.array(gains)[list(channels)]
    numbers = []
    for chunk in only(Voltage, items):
        expected = values(channels, chunk.first_sample, len(chunk.samples)) * uv_per_count
        np.testing.assert_allclose(chunk.samples * chunk.uv_per_unit, expected, rtol=1e-5)
        assert chunk.sample_rate_hz == RATE_HZ
        numbers += range(chunk.first_sample, chunk.first_sample + len(chunk.samples))
    return numbers


def advance(server, source, count):
    server.count = count
    return read_until(
        source, lambda items: any(v.first_sample + len(v.samples) == count for v in only(Voltage, items))
    )


def says(source, words):
    return read_until(source, lambda items: any(words in notice.text for notice in only(Notice, items)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rig", "channels"),
    [
        ({}, None),
        ({"gains": (500, 250, 1000, 50)}, [3, 0, 1]),
        ({"n_lf": 0, "n_sy": 4}, [2, 1]),
        ({"release": 20220101}, None),
    ],
)
def test_voltage_geometry_and_sync_edges(rig, channels):
    with SpikeGlx(**rig) as server, closing(SpikeGlxSource(server.address, channels=channels)) as source:
        items = advance(server, source, 100)
        read_until(source, lambda _: len(server.asked("FETCH 2 0 100 ")) > 6)
        items += advance(server, source, 5000)
        assert "sync input (line 6) has edges" in source.diagnosis()[-1]
    channels = channels or range(4)
    assert samples_in(items, channels, server.gains) == list(range(5000))
    edges = np.hstack([[e.time_s * RATE_HZ, e.line, e.state] for e in only(Events, items)])
    np.testing.assert_allclose(edges, [[1500, 3000, 4500], [6, 6, 6], [1, 0, 1]])
    positions = [probe.positions_um.tolist() for probe in only(Probe, items)]
    assert positions == [[[27 + 250 * c, 15 * c] for c in channels]] * ("release" not in rig)
    assert only(Notice | Break, items) == []
    assert len(server.connections) == 1
    assert all(request.startswith(("GET", "FETCH", "ISRUNNING", "NOOP")) for request in server.requests)


def test_missed_samples_and_those_that_are_gone_leave_gaps():
    with SpikeGlx() as server, closing(SpikeGlxSource(server.address)) as source:
        server.missed = {0, 7, *range(1600, 1900)}
        items = advance(server, source, 2000)
        assert samples_in(items) == sorted(set(range(2000)) - server.missed)
        assert [events.state.tolist() for events in only(Events, items)] == [[1]]  # The zeros are no fall.
        server.count = 300_000
        says(source, "no longer held")
        read_until(source, lambda _: server.asked("FETCH 2 0 300000 "))
        assert samples_in(advance(server, source, 300_050)) == list(range(300_000, 300_050))


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["cut", "stall", "low memory", "nonsense"])
def test_a_fault_in_a_reply_loses_nothing(fault, monkeypatch):
    monkeypatch.setattr("synchroscope.stream.sources._spikeglx._REPLY_S", 0.3)
    with SpikeGlx() as server, closing(SpikeGlxSource(server.address)) as source:
        server.count = 9_000_000
        read_until(source, lambda _: server.asked("FETCH"))
        advance(server, source, 9_000_100)
        server.faults = [fault]
        items = advance(server, source, 9_000_400)
    assert samples_in(items) == list(range(9_000_100, 9_000_400))
    assert only(Notice, items)
    assert not only(Break | End, items)


@pytest.mark.slow
def test_it_waits_for_the_program_and_follows_its_runs():
    port = free_port()
    with closing(SpikeGlxSource(f"127.0.0.1:{port}")) as source:
        says(source, "Command Server Settings")
        server = SpikeGlx(port)
        server.running = False
        with server:
            says(source, "not running")
            server.running = True
            assert samples_in(advance(server, source, 900)) == list(range(900))
            items = advance(server, source, 200)  # Too quick to be seen stopped.
            assert [(type(item), getattr(item, "changes_channels", None)) for item in items[:2]] == [
                (Break, False),
                (Probe, None),
            ]
            assert samples_in(items) == list(range(200))
            server.running = False
            assert [type(item) for item in says(source, "not running")] == [End, Notice]
            server.first_row, server.running = 192, True
            assert [change.changes_channels for change in only(Break, advance(server, source, 200))] == [True]


@pytest.mark.parametrize(
    ("rig", "keys", "words"),
    [
        ({"release": 20201103}, {}, "update it"),
        ({}, {"stream": "imec1"}, "no imec1"),
        ({}, {"channels": [4]}, "has 0 to 3"),
    ],
)
def test_a_rig_that_does_not_fit_is_explained(rig, keys, words):
    with SpikeGlx(**rig) as server, closing(SpikeGlxSource(server.address, **keys)) as source:
        assert not only(Voltage, says(source, words))


def test_a_loop_that_is_far_behind_loses_the_oldest_voltage_and_no_edge(monkeypatch):
    monkeypatch.setattr("synchroscope.stream.sources._threaded._MAX_BYTES", 50_000)
    with SpikeGlx() as server, closing(SpikeGlxSource(server.address)) as source:
        advance(server, source, 10)
        server.count = 20_000
        wait_for(lambda: server.asked("FETCH 2 0 20000 "))
        items = advance(server, source, 20_000)
    numbers = samples_in(items)
    assert numbers == list(range(numbers[0], 20_000))
    assert numbers[0] > 10_000
    assert sum(len(events.time_s) for events in only(Events, items)) == 13


@pytest.mark.parametrize("keys", [{"address": "4142"}, {"address": "rig:70000"}, {"stream": "nidq"}])
def test_bad_settings_are_refused(keys):
    with pytest.raises(UserError, match=f"source.{next(iter(keys))}"):
        check_source({"kind": "spikeglx", **keys})
