"""How long the loop pauses on the chunk after a gap, at 1,024 channels."""

import time
from contextlib import closing

import numpy as np

from benchmarks._engine import CHUNK, RATE_HZ, UV_PER_UNIT, config, looped_voltage, paced
from benchmarks._report import Report
from synchroscope.stream import Simulator, Voltage, load_config
from synchroscope.stream._engine.engine import without_pauses
from synchroscope.stream._loop.loop import Loop
from synchroscope.stream._loop.warm_up import warm_up
from synchroscope.stream._observers.previews import History
from synchroscope.stream._observers.thread import ObserverThread
from synchroscope.stream._outputs.gate import Gate

_N_GAPS, _CHUNKS_BETWEEN, _LOST_CHUNKS = 20, 1500, 10


def main() -> None:
    voltage = looped_voltage(Simulator(1024, story="volleys", firing_rate_hz=9))
    settings = load_config(config())
    list(warm_up(settings))
    turns_s = np.empty((_N_GAPS + 1, _CHUNKS_BETWEEN))
    with without_pauses(), closing(ObserverThread(settings)) as observers:
        loop = Loop(settings, lambda _: None, History(settings).before(observers.take), Gate(lambda _: 0.0))
        for i in paced(turns_s.size):
            number = i + _LOST_CHUNKS * (i // _CHUNKS_BETWEEN)
            chunk = Voltage(voltage[number % len(voltage)], number * CHUNK, RATE_HZ, UV_PER_UNIT)
            started_s = time.perf_counter()
            loop.update(chunk)
            loop.outbox.send_observed(observers.collect())
            turns_s.flat[i] = time.perf_counter() - started_s
    pauses_ms, longest_ms = 1000 * turns_s[1:, 0], 1000 * turns_s[1:, :100].max(axis=1)
    report = Report(f"{_N_GAPS} gaps of 10 ms, at 1,024 channels in 1 ms chunks with a rule")
    report.row(
        "The chunk after a gap: median, longest",
        f"{np.median(pauses_ms):.2f} ms, {pauses_ms.max():.2f} ms",
        f"any chunk: {1000 * np.median(turns_s):.2f} ms",
        "2 ms",
        np.median(pauses_ms) <= 2,
    )
    report.row("The longest of the 100 chunks after a gap: median", f"{np.median(longest_ms):.2f} ms")


if __name__ == "__main__":
    main()
