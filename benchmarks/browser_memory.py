"""The memory of a plain Chromium that shows the page for ten minutes, with no test driver attached.

`dashboard` measures the same under Playwright, which inspects every WebSocket frame.
"""

import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks._report import Report
from benchmarks.dashboard import FLAT_MB_PER_MINUTE, TABLES
from tests.dashboard import rig
from tests.support import free_address, program

_DURATION_S = 600


def _usage(browser: psutil.Process) -> tuple[float, float]:
    """Resident megabytes and CPU seconds of all its processes."""
    resident_mb = cpu_s = 0.0
    for process in (browser, *browser.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            resident_mb += process.memory_info().rss / 1e6
            cpu_s += sum(process.cpu_times()[:2])
    return resident_mb, cpu_s


def main() -> None:
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        rig.engine(Path(folder), free_address(), TABLES) as engine,
        rig.dashboard(Path(folder), engine.address) as served,
    ):
        # The debugging port, which nobody connects to, keeps a headless browser open.
        flags = ["--headless", "--remote-debugging-port=0", "--window-size=1600,1000", *rig.OFFLINE]
        flags += [f"--user-data-dir={folder}/profile", *["--no-sandbox"] * (psutil.Process().uids()[1] == 0)]
        with subprocess.Popen(
            [program("chromium"), *flags, served.address], stderr=subprocess.DEVNULL
        ) as browser:
            try:
                samples, started_s = [], time.monotonic()
                while (at_s := time.monotonic() - started_s) < _DURATION_S:
                    samples.append((at_s, *_usage(psutil.Process(browser.pid))))
                    time.sleep(0.5)
            finally:
                browser.terminate()
    at_s, resident_mb, cpu_s = np.array(samples[len(samples) // 2 :]).T
    slope = np.polyfit(at_s / 60, resident_mb, 1)[0]
    report = Report(
        f"Dashboard: 384 channels of 20 Hz in a plain Chromium, the second half of {_DURATION_S} s"
    )
    measured = f"{np.median(resident_mb):.0f} MB, {slope:+.1f} MB a minute"
    report.row(
        "Memory", measured, "", f"under {FLAT_MB_PER_MINUTE:g} MB a minute", slope < FLAT_MB_PER_MINUTE
    )
    report.row("CPU", f"{(cpu_s[-1] - cpu_s[0]) / (at_s[-1] - at_s[0]):.0%} of a core")


if __name__ == "__main__":
    main()
