"""Run by test_lsl.py, inside a network namespace. A source is made first: it confines discovery."""

import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

from synchroscope.stream._core.items import Break, Malformed, Notice, Voltage
from synchroscope.stream.sources._lsl import LslSource
from tests.stream.sources.engine_process import engine
from tests.stream.sources.plugins import only, read_until, signal, starts
from tests.support import ROOT, wait_for


def outlet(name, rate_hz=1000, dtype="float32", labels=("Cz", "Pz", "AUX1")):
    import pylsl

    info = pylsl.StreamInfo(name, "EEG", len(labels), rate_hz, dtype, name)
    info.set_channel_labels(list(labels))
    return pylsl.StreamOutlet(info)


def push(stream, first_sample, n_samples, dtype="float32"):
    timestamps_s = 100 + (first_sample + np.arange(n_samples)) / 1000
    stream.push_chunk(signal([0, 1, 2], first_sample, n_samples).astype(dtype), timestamps_s.tolist())


def read_samples(source, n_samples, channels):
    items = read_until(source, lambda items: sum(len(v.samples) for v in only(Voltage, items)) >= n_samples)
    blocks = zip(starts(items, channels), only(Voltage, items), strict=True)
    return [first + index for first, block in blocks for index in range(len(block.samples))]


def gap_and_restart(_folder):
    with closing(LslSource(name="Ann's cap")) as source:
        assert source.read(0.01) == []
        for dtype in ("float32", "int32"):
            stream = outlet("Ann's cap", dtype=dtype)
            (notice,) = read_until(source, lambda _, stream=stream: stream.have_consumers())
            assert "channel 2 (such as 'AUX1')" in notice.text
            push(stream, 0, 3000, dtype)
            push(stream, 3480, 520, dtype)
            assert read_samples(source, 3520, [0, 1, 2]) == [*range(3000), *range(3480, 4000)]
            stream.push_sample([0, 0, 0], float("inf"))
            assert [type(item) for item in read_until(source, len)] == [Malformed]
            del stream
            assert [type(item) for item in read_until(source, len)] == [Notice, Break]


def choosing_a_stream(_folder):
    sources = [LslSource(type="EEG"), LslSource(name="a", channels=[3]), LslSource(name="b", channels=[1, 0])]
    streams = [outlet("a"), outlet("b", dtype="int16"), outlet("markers", 0, "string", ["text"])]
    read_until(sources[0], lambda items: any(n.text.startswith("2 ") and "markers" in n.text for n in items))
    read_until(sources[1], lambda items: any("has 3 channels" in notice.text for notice in items))
    read_until(sources[2], lambda _: streams[1].have_consumers())
    push(streams[1], 0, 100, "int16")
    assert read_samples(sources[2], 100, [1, 0]) == list(range(100))
    assert not streams[0].have_consumers()
    for source in sources:
        source.close()


def sender(_folder):
    LslSource().close()
    stream = outlet("cap")
    wait_for(stream.have_consumers)
    push(stream, 0, 100)
    input()


def vanishing_sender(folder):
    command = [sys.executable, "-m", "tests.stream.sources.lsl_scenarios", "sender", folder]
    with closing(LslSource(name="cap")) as source, subprocess.Popen(command, stdin=subprocess.PIPE) as first:
        try:
            assert read_samples(source, 100, [0, 1, 2]) == list(range(100))
            psutil.Process(first.pid).suspend()  # Its connection stays open, as after a power cut.
            stream = outlet("cap")
            assert only(Break, read_until(source, lambda _: stream.have_consumers()))
            push(stream, 0, 50)
            assert read_samples(source, 50, [0, 1, 2]) == list(range(50))
        finally:
            first.kill()


def shipped_config(folder):
    LslSource().close()
    stream = outlet("cap", 250, labels=("O1", "Oz", "O2"))
    with engine(folder, (ROOT / "configs" / "lsl.toml").read_text()) as messages:
        wait_for(stream.have_consumers)
        times_s = np.arange(8 * 250) / 250
        noise_uv = np.random.default_rng(0).normal(0, 1, (len(times_s), 3))
        stream.push_chunk(
            (30 * np.sin(20 * np.pi * times_s)[:, None] + noise_uv).astype("f4"), list(1 + times_s)
        )
        wait_for(lambda: (messages("status")[-1].header["until_s"] or 0) > 7.5)
        status = messages("status")[-1].header
        assert (status["n_channels"], status["sample_rate_hz"], status["lost_samples"]) == (3, 250, 0)
        spikes = np.concatenate([message.table for message in messages("spikes")])
        assert abs(np.median(np.diff(spikes["time_s"][spikes["train"] == 0])) - 0.1) < 0.005
        assert {decision.header["outcome"] for decision in messages("decision")} == {"disarmed"}


if __name__ == "__main__":
    up = [name for name, stats in psutil.net_if_stats().items() if stats.isup]
    assert up == ["lo"], "run this only in its own network namespace"
    globals()[sys.argv[1]](Path(sys.argv[2]))
