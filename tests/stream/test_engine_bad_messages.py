"""Malformed messages are counted and skipped."""

import numpy as np
import pytest

from synchroscope.stream import Simulator, UserError, load_config
from synchroscope.stream._core.items import End, Malformed
from synchroscope.stream._loop.pipeline import Pipeline
from synchroscope.stream._wire.rig import parse
from tests.live import engine_thread, tables
from tests.stream.piped import (
    VOLLEY,
    chunks,
    piped,
    whole,
)
from tests.stream.wired import frames, rig_for, send

VOLTAGE = {"v": 1, "first_sample": 0, "sample_rate_hz": 30_000, "n_channels": 4, "dtype": "int16"}
SPIKES = {"v": 1, "n_trains": 2, "until_s": 1.0, "fields": [["time_s", "<f8"], ["train", "<i4"]]}
EVENTS = {"v": 1, "fields": [["time_s", "<f8"], ["line", "<i2"], ["state", "<i2"]]}
ROW = np.array([(0.5, 1)], [("time_s", "<f8"), ("train", "<i4")]).tobytes()
MALFORMED = [
    [b"voltage"],
    [*frames(b"voltage", VOLTAGE), b"extra"],
    [b"voltage", b"{not json", b""],
    [b"voltage", b"\xff\xfe", b""],
    [b"voltage", b"[1]", b""],
    [b"end", b'{"v": 1, "x": ' + b"[" * 100_000, b""],
    frames(b"voltage", VOLTAGE, bytes(8), v=2),
    frames(b"voltage", VOLTAGE, bytes(7)),
    frames(b"voltage", VOLTAGE, bytes(8), first_sample="0"),
    frames(b"voltage", VOLTAGE, bytes(8), first_sample=2**70),
    frames(b"voltage", VOLTAGE, bytes(8), n_channels=10**9),
    frames(b"voltage", VOLTAGE, bytes(8), n_channels=0),
    frames(b"voltage", VOLTAGE, bytes(8), sample_rate_hz=-1),
    frames(b"voltage", VOLTAGE, bytes(8), sample_rate_hz=2),
    frames(b"voltage", VOLTAGE, bytes(8), dtype="object"),
    frames(b"spikes", SPIKES, ROW[:-1]),
    frames(b"spikes", SPIKES, ROW, n_trains=10**6),
    frames(b"spikes", SPIKES, bytes(8), fields=[["time_s", "O"]]),
    frames(b"events", SPIKES, ROW),
    frames(b"end", {"v": 1}, end_s="soon"),
    frames(b"end", {"v": 1}, end_s=-1e305),
    frames(b"end", {"v": 1}, from_s=1e305),
    frames(b"gap", {"v": 1}, cause="artifact", start_s=-1e308, end_s=1e308),
    frames(b"events", EVENTS, np.array([(1e308, 0, 1)], "<f8,<i2,<i2").tobytes()),
]


@pytest.fixture(scope="module")
def samples():
    return whole(Simulator(4, story="volleys", rate_hz=15), 2.0)


@pytest.mark.slow
def test_malformed_messages_are_counted_and_leave_the_stream_alone(samples, caplog):
    config, items = tables(), chunks(samples, 3000)
    with engine_thread(config) as heard, rig_for(config) as rig:
        send(rig, items[:10])
        for message in 10 * MALFORMED:
            rig._socket.send_multipart(message)
        send(rig, items[10:])
        rig.end()
        heard.until("end")
        assert heard.until("status")["bad_messages"] == 10 * len(MALFORMED)
    assert not heard.headers("gap")
    assert heard.table("spike_distance").tobytes() == piped({}, items).table("spike_distance").tobytes()
    assert 0 < caplog.text.count("skipped a message") < 5 * len(MALFORMED)


@pytest.mark.slow
def test_fuzzed_messages_are_taken_or_refused_and_never_crash():
    rng = np.random.default_rng(0)
    odd = [
        None,
        True,
        -1,
        0,
        1,
        3,
        2**31,
        2**64,
        1e-300,
        0.5,
        1e9,
        1e300,
        -1e300,
        1e16,
        -1e16,
        1.7e308,
        -1.7e308,
        "",
        "x",
        [],
        {},
        [["a", "<f8", [-1]]],
    ]
    seeds = [
        (b"voltage", {**VOLTAGE, "uv_per_unit": 1, "dtype": "float32"}, rng.bytes(160)),
        (b"spikes", {**SPIKES, "start_s": 0, "from_s": 0}, ROW),
        (b"events", EVENTS, ROW),
        (b"gap", {"v": 1, "cause": "artifact", "start_s": 0, "end_s": 1}, b""),
        (b"end", {"v": 1, "end_s": 2, "from_s": 1}, b""),
    ]
    config = load_config({"trigger": [VOLLEY], "blanking": {"after_ttl_s": 0.01}})
    refused = 0
    with Pipeline(config, lambda _: None, lambda: 0.0) as pipeline:
        for _ in range(3000):
            topic, header, payload = seeds[rng.integers(len(seeds))]
            changes = {key: odd[rng.integers(len(odd))] for key in header if rng.random() < 0.15}
            message = [bytearray(frame) for frame in frames(topic, header, payload, **changes)]
            if rng.random() < 0.3 and len(frame := message[rng.integers(1, 3)]):
                frame[rng.integers(len(frame))] = rng.integers(256)
            try:
                pipeline.update(parse(list(map(bytes, message))) or Malformed("not for an engine"))
            except UserError:
                refused += 1
    assert 500 < refused < 2500


def test_an_end_long_before_the_voltage_loses_nothing(samples):
    heard = piped({}, [*chunks(samples[:3000], 3000), End(-1e305)])
    assert (heard.headers("gap"), heard.headers("end")[0]["end_s"]) == ([], 0.1)
