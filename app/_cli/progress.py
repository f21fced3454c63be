"""Progress on standard error, for work that turns out to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

from synchroscope._cli.terminal import say

_QUIET_S = 1.0
_PLAIN_EVERY_S = 5.0


@contextmanager
def progress() -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the share that is done."""
    console = Console(stderr=True)
    bar = Progress(BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), console=console, transient=True)
    task = bar.add_task("", total=1.0)
    due_s = time.monotonic() + (_QUIET_S if console.is_terminal else _PLAIN_EVERY_S)

    def report(share: float) -> None:
        nonlocal due_s
        if time.monotonic() < due_s:
            return
        if console.is_terminal:
            bar.start()
            bar.update(task, completed=share)
        else:
            due_s = time.monotonic() + _PLAIN_EVERY_S
            say(f"{share:.0%} done", sys.stderr)

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
