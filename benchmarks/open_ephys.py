"""384 channels in the Open Ephys protocol, at its default block size, from this process into an engine."""

import argparse
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import psutil

from benchmarks._report import Report
from synchroscope.stream._rig_senders import OpenEphysSender
from synchroscope.stream._simulator import Simulator
from synchroscope.stream.client import Subscriber

N_CHANNELS = 384
RATE_HZ = 30_000
CONFIG = """
source = {{ kind = "open-ephys", address = "{rig}" }}
publish = {{ address = "{results}" }}
dashboard = {{ enabled = false }}
trigger = [{{ name = "volley", measure = "spike_sync", above = 0.7 }}]
"""


@contextmanager
def engine(rig: str) -> Iterator[tuple[Subscriber, psutil.Process]]:
    """All measures, a trigger rule and the recording are on. Yields once it is ready."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        results = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as folder, Subscriber(results, "status") as statuses:
        Path(folder, "rig.toml").write_text(CONFIG.format(rig=rig, results=results))
        command = [sys.executable, "-m", "synchroscope", "run", "rig.toml"]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
            try:
                while not ((status := statuses.receive(1.0)) and status.header["state"] == "waiting"):
                    if process.poll() is not None:
                        sys.exit("the engine did not start")
                yield statuses, psutil.Process(process.pid)
            finally:
                process.terminate()


def listen(statuses: Subscriber, until_s: float) -> list[dict[str, Any]]:
    headers = []
    while status := statuses.receive(max(0.0, until_s - time.monotonic())):
        headers.append(status.header)
    return headers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=float, default=60.0, help="seconds")
    duration_s = parser.parse_args().duration
    blocks = Simulator(N_CHANNELS, RATE_HZ, story="volleys").chunks(OpenEphysSender.BLOCK_S, duration_s)
    headers: list[dict[str, Any]] = []
    # Like the plugin, this sender drops what does not fit its queue of 1000 messages.
    with (
        closing(OpenEphysSender("tcp://127.0.0.1:*", drop=True)) as rig,
        engine(rig.address) as (statuses, process),
    ):
        if not rig.wait_for_engine(30):
            sys.exit("the engine did not connect")
        process.cpu_percent()
        start_s = time.monotonic()
        for block in blocks:
            headers += listen(statuses, start_s + (block.first_sample + len(block.samples)) / RATE_HZ)
            rig.send_voltage(block.samples, RATE_HZ, block.first_sample, block.uv_per_unit)
        pace = duration_s / (time.monotonic() - start_s)
        cpu_percent = process.cpu_percent()
        running = [header for header in headers if header["n_channels"]]
        last = listen(statuses, time.monotonic() + 3)[-1]

    report = Report(f"Open Ephys protocol, {N_CHANNELS} channels for {duration_s:g} s")
    report.row("Sending pace", f"{pace:.3f} of real time", target="at least 0.99", met=pace >= 0.99)
    # A lost tail makes no gap; the watermark shows it. The detector keeps back less than a block.
    short_s = duration_s - last["until_s"]
    report.row(
        "Last result before the stream's end",
        f"{1000 * short_s:.1f} ms",
        target="under one block",
        met=short_s < OpenEphysSender.BLOCK_S,
    )
    report.row("Channels", str(last["n_channels"]), target="all", met=last["n_channels"] == N_CHANNELS)
    for figure, key in (("Samples lost", "lost_samples"), ("Gaps", "gaps"), ("Bad messages", "bad_messages")):
        report.row(figure, str(last[key]), target="0", met=last[key] == 0)
    report.row("Spikes detected", f"{last['n_spikes']:,}")
    report.row("Engine CPU, all threads", f"{cpu_percent:.0f}% of a core")
    report.row("Largest lag reported", f"{1000 * max(h['lag_s'] for h in running):.0f} ms")


if __name__ == "__main__":
    main()
