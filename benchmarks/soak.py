"""1,024 and then 4,096 channels over sockets, in 1 ms chunks for ten minutes each."""

import argparse
import threading
from typing import Any, NamedTuple

import numpy as np
import psutil

from benchmarks._engine import CHUNK, RATE_HZ, UV_PER_UNIT, config, engine, looped_voltage, paced
from benchmarks._report import Report
from synchroscope.stream import Simulator
from synchroscope.stream.client import Sender, Subscriber

_MAX_LAG_S = 0.1
_KEPT = ("lost_samples", "until_s", "sinks", "rules", "lag_s", "load")


class _Run(NamedTuple):
    lost_samples: int
    unrecorded: int
    unmeasured_s: float
    fired: int
    lags_s: list[float]
    cores: float
    loop_load: float
    memory_mb: list[float]


def _soak(n_channels: int, duration_s: int) -> _Run:
    """The cells fire at 9 Hz, and in one volley a second."""
    voltage = looped_voltage(Simulator(n_channels, story="volleys", firing_rate_hz=9))
    tables = config()
    statuses: list[dict[str, Any]] = []
    memory_mb, unmeasured_s = [], []
    with engine(tables) as (process, _), Sender(tables["source"]["address"]) as sender:
        usage = psutil.Process(process.pid)

        def watch() -> None:
            with Subscriber(tables["publish"]["address"], ["status", "gap", "end"]) as subscriber:
                ended = False
                while message := subscriber.receive(60):
                    if message.topic == "status":
                        # Without the lists for each channel: collecting a million of them stalls the rig.
                        statuses.append({key: message.header[key] for key in _KEPT})
                        memory_mb.append(usage.memory_info().rss / 1e6)
                        if ended:
                            return
                    elif message.header.get("cause") == "unmeasured":
                        unmeasured_s.append(message.header["end_s"] - message.header["start_s"])
                    ended |= message.topic == "end"

        watcher = threading.Thread(target=watch)
        watcher.start()
        sender.wait_for_engine(60)
        usage.cpu_percent()
        for i in paced(duration_s * RATE_HZ // CHUNK):
            sender.send_voltage(voltage[i % len(voltage)], RATE_HZ, i * CHUNK, UV_PER_UNIT)
        cores = usage.cpu_percent() / 100
        sender.end()
        watcher.join()
    last = statuses[-1]
    return _Run(
        last["lost_samples"] + round((duration_s - last["until_s"]) * RATE_HZ),
        last["sinks"]["record"]["dropped"],
        sum(unmeasured_s),
        last["rules"][0]["fired"],
        [status["lag_s"] for status in statuses],
        cores,
        float(np.median([status["load"] for status in statuses])),
        memory_mb,
    )


def _report(n_channels: int, duration_s: int) -> None:
    report = Report(f"{n_channels:,} channels of 10 Hz for {duration_s} s, with a trigger and recording")
    run = _soak(n_channels, duration_s)
    early_mb, late_mb = (float(np.median(part)) for part in np.array_split(run.memory_mb, 5)[1::3])
    lost = f"{run.lost_samples}; {run.unrecorded}"
    report.row("Samples lost; messages not recorded", lost, "", "none", not run.lost_samples + run.unrecorded)
    report.row("Time with no profiles", f"{run.unmeasured_s:.1f} s", "", "none", not run.unmeasured_s)
    report.row("Triggers", f"{run.fired} for {duration_s} volleys")
    lags = "{:.0f} / {:.0f} / {:.0f} ms".format(*1000 * np.percentile(run.lags_s, [50, 99, 100]))
    is_prompt = max(run.lags_s) <= _MAX_LAG_S
    report.row("Highest lag in each half second (median / 99 % / max)", lags, "", "under 100 ms", is_prompt)
    memory = f"{early_mb:.0f} MB, {late_mb:.0f} MB"
    report.row("Memory, second and last fifth", memory, "", "within 2 %", late_mb < 1.02 * early_mb)
    report.row("Cores, all threads", f"{run.cores:.2f} (the loop {run.loop_load:.2f})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--channels", type=int, nargs="+", default=(1024, 4096))
    arguments = parser.parse_args()
    for n_channels in arguments.channels:
        _report(n_channels, arguments.seconds)


if __name__ == "__main__":
    main()
