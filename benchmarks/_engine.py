"""A real engine in its own process, and a rig's worth of voltage to send it."""

import contextlib
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from synchroscope.stream import Simulator
from tests.support import free_address

COMMAND = [sys.executable, "-m", "synchroscope"]
RATE_HZ = 30_000
CHUNK = 30
UV_PER_UNIT = 0.195
_LOOP_S = 4  # Whole cycles of the simulator's field potential, so that the seam is no glitch.


def looped_voltage(simulator: Simulator) -> NDArray[np.int16]:
    """(chunks, samples, channels), to be sent round and round."""
    return np.stack([chunk.samples for chunk in simulator.chunks(CHUNK / RATE_HZ, _LOOP_S)])


def paced(n_chunks: int) -> Iterator[int]:
    started_s = time.perf_counter()
    for i in range(n_chunks):
        if (early_s := started_s + i * CHUNK / RATE_HZ - time.perf_counter()) > 0:
            time.sleep(early_s)
        yield i


def config(**tables: Any) -> dict[str, Any]:
    """All measures, a trigger and recording."""
    return {
        "source": {"address": free_address()},
        "publish": {"address": free_address()},
        "dashboard": {"enabled": False},
        "trigger": [{"name": "volley", "measure": "spike_sync", "above": 0.7, "armed": True}],
        **tables,
    }


@contextlib.contextmanager
def engine(tables: dict[str, Any], wait_for: str = "ready;") -> Iterator[tuple[subprocess.Popen[str], str]]:
    """Yields the process and the first line that holds `wait_for`."""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "rig.toml").write_bytes(msgspec.toml.encode(tables))
        with subprocess.Popen(
            [*COMMAND, "run", "rig.toml"],
            cwd=folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        ) as process:
            try:
                yield process, next(line for line in process.stdout or () if wait_for in line)
            finally:
                process.send_signal(signal.SIGTERM)
                process.communicate()
