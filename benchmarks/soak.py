"""1,024 channels in 1 ms chunks for ten minutes, and then the most channels that hold."""

import argparse
import threading
from typing import Any, NamedTuple

import numpy as np
import psutil

from benchmarks._engine import CHUNK, RATE_HZ, UV_PER_UNIT, config, engine, looped_voltage, paced
from benchmarks._report import Report
from synchroscope.stream import Simulator
from synchroscope.stream.client import Sender, Subscriber

_STEP_S = 30
_MORE_CHANNELS = (1536, 2048, 2560, 3072, 3584, 4096)
_MAX_LAG_S = 0.1
_KEPT = ("lost_samples", "until_s", "sinks", "rules", "lag_s", "load")


class _Run(NamedTuple):
    lost_samples: int
    unrecorded: int
    fired: int
    lags_s: list[float]
    cores: float
    loop_load: float
    memory_mb: list[float]

    @property
    def holds(self) -> bool:
        return (
            not self.lost_samples
            and not self.unrecorded
            and max(self.lags_s) <= _MAX_LAG_S
            and self.cores < 1
        )


def _soak(n_channels: int, duration_s: int) -> _Run:
    voltage = looped_voltage(Simulator(n_channels, story="volleys", rate_hz=9))  # And one volley a second.
    tables = config()
    statuses: list[dict[str, Any]] = []
    memory_mb = []
    with engine(tables) as (process, _), Sender(tables["source"]["address"]) as sender:
        usage = psutil.Process(process.pid)

        def watch() -> None:
            with Subscriber(tables["publish"]["address"], ["status", "end"]) as subscriber:
                ended = False
                while message := subscriber.receive(60):
                    if message.topic == "status":
                        # Without the lists for each channel: collecting a million of them stalls the rig.
                        statuses.append({key: message.header[key] for key in _KEPT})
                        memory_mb.append(usage.memory_info().rss / 1e6)
                        if ended:
                            return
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
        last["rules"][0]["fired"],
        [status["lag_s"] for status in statuses],
        cores,
        float(np.median([status["load"] for status in statuses])),
        memory_mb,
    )


def _lags(run: _Run) -> str:
    return f"{1000 * np.median(run.lags_s):.0f} ms typical, {1000 * max(run.lags_s):.0f} ms at worst"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600, help="of the soak; 0 skips it")
    parser.add_argument("--channels", type=int, nargs="*", default=_MORE_CHANNELS, help="to try afterwards")
    arguments = parser.parse_args()
    if arguments.seconds:
        report = Report(
            f"1,024 channels at 30 kHz and 10 Hz for {arguments.seconds} s, with a trigger and recording"
        )
        run = _soak(1024, arguments.seconds)
        early_mb, late_mb = (float(np.median(part)) for part in np.array_split(run.memory_mb, 5)[1::3])
        report.row(
            "Samples lost; messages not recorded",
            f"{run.lost_samples}; {run.unrecorded}",
            "",
            "none",
            not run.lost_samples + run.unrecorded,
        )
        report.row("Triggers", f"{run.fired} for {arguments.seconds} volleys")
        report.row(
            "Highest lag in each half second",
            _lags(run),
            "",
            "under max_lag_s",
            max(run.lags_s) <= _MAX_LAG_S,
        )
        report.row(
            "Memory, second and last fifth",
            f"{early_mb:.0f} MB, {late_mb:.0f} MB",
            "",
            "within 2 %",
            late_mb < 1.02 * early_mb,
        )
        report.row(
            "Cores, all threads",
            f"{run.cores:.2f} (the loop {run.loop_load:.2f})",
            "",
            "under 1",
            run.cores < 1,
        )
    report = Report(f"More channels, {_STEP_S} s each, until one fails")
    for n_channels in arguments.channels:
        run = _soak(n_channels, _STEP_S)
        facts = (
            f"{run.cores:.2f} cores (the loop {run.loop_load:.2f}); lag {_lags(run)}; {run.lost_samples} lost"
        )
        report.row(f"{n_channels} channels {'hold' if run.holds else 'do not hold'}", facts)
        if not run.holds:
            break


if __name__ == "__main__":
    main()
