"""384 channels from a rig's stand-in, in this process, into an engine."""

import argparse
import sys
import time
from contextlib import closing
from typing import Any

import psutil

from benchmarks._engine import RATE_HZ, config, engine
from benchmarks._report import Report
from synchroscope.stream.client import Subscriber
from synchroscope.stream.sources._played.simulator import Simulator
from synchroscope.stream.sources._stand_ins.open_ephys import OpenEphysSender
from synchroscope.stream.sources._stand_ins.spikeglx import SpikeGlxStandIn

N_CHANNELS = 384


def listen(statuses: Subscriber, until_s: float) -> list[dict[str, Any]]:
    headers = []
    while status := statuses.receive(max(0.0, until_s - time.monotonic())):
        headers.append(status.header)
    return headers


def measure(kind: str, rig: OpenEphysSender | SpikeGlxStandIn) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=float, default=60.0, help="seconds")
    duration_s = parser.parse_args().duration
    blocks = Simulator(N_CHANNELS, RATE_HZ, story="volleys").chunks(rig.BLOCK_S, duration_s)
    headers: list[dict[str, Any]] = []
    tables = config(source={"kind": kind, "address": rig.address})
    with (
        closing(rig),
        engine(tables) as (started, _),
        Subscriber(tables["publish"]["address"], "status") as statuses,
    ):
        process = psutil.Process(started.pid)
        if not rig.wait_for_engine(30):
            sys.exit("the engine did not connect")
        process.cpu_percent()
        start_s = time.monotonic()
        for block in blocks:
            headers += listen(statuses, start_s + (block.first_sample + len(block.samples)) / RATE_HZ)
            rig.send(block)
        pace = duration_s / (time.monotonic() - start_s)
        cpu_percent = process.cpu_percent()
        running = [header for header in headers if header["n_channels"]]
        last = listen(statuses, time.monotonic() + 3)[-1]

    report = Report(f"The {kind} source, {N_CHANNELS} channels for {duration_s:g} s")
    report.row("Sending pace", f"{pace:.3f} of real time", target="at least 0.99", met=pace >= 0.99)
    # A lost tail makes no gap; the watermark shows it. The detector keeps back a millisecond or so.
    short_s = duration_s - last["until_s"]
    report.row(
        "Last result before the stream's end",
        f"{1000 * short_s:.1f} ms",
        target="under 5 ms",
        met=short_s < 0.005,
    )
    report.row("Channels", str(last["n_channels"]), target="all", met=last["n_channels"] == N_CHANNELS)
    for figure, key in (("Samples lost", "lost_samples"), ("Gaps", "gaps"), ("Bad messages", "bad_messages")):
        report.row(figure, str(last[key]), target="0", met=last[key] == 0)
    report.row("Spikes detected", f"{last['n_spikes']:,}")
    report.row("Engine CPU, all threads", f"{cpu_percent:.0f}% of a core")
    report.row("Largest lag reported", f"{1000 * max(h['lag_s'] for h in running):.0f} ms")
