"""How soon the command answers and the engine is ready, beside Python's own start."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from unittest import mock

from benchmarks._engine import COMMAND, config, engine
from benchmarks._report import Report


def _command_s(*arguments: str) -> float:
    started_s = time.perf_counter()
    subprocess.run(arguments, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - started_s


def _ready_s() -> float:
    started_s = time.perf_counter()
    with engine(config()):
        return time.perf_counter() - started_s


def _median(measure: Callable[[], float]) -> float:
    measure()
    return statistics.median(measure() for _ in range(5))


def main() -> None:
    report = Report("Starting (median of five)")
    help_s, python_s = (
        _median(lambda: _command_s(*COMMAND, "--help")),
        _median(lambda: _command_s(sys.executable, "-c", "")),
    )
    report.row("`--help`", f"{help_s:.2f} s", f"bare Python {python_s:.2f} s", "0.5 s", help_s <= 0.5)
    ready_s = _median(_ready_s)
    imports_s = _median(lambda: _command_s(sys.executable, "-c", "import numba, pyarrow, scipy.signal"))
    report.row(
        "Engine ready, warm cache",
        f"{ready_s:.2f} s",
        f"importing numba, scipy and pyarrow {imports_s:.2f} s",
        "3 s",
        ready_s <= 3,
    )
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        report.row("Engine ready, empty cache (once)", f"{_ready_s():.0f} s")


if __name__ == "__main__":
    main()
