"""Writing to the terminal. Names from rigs and files stay text: no markup, no control characters."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

_QUIET_S = 1.0
_PLAIN_EVERY_S = 5.0
_FEW_ROWS, _WIDTH = 12, 120


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def say(text: str = "", file: TextIO | None = None) -> None:
    file = file or sys.stdout
    encoding = file.encoding or "ascii"
    print(printable(text).encode(encoding, "replace").decode(encoding), file=file, flush=True)


def complain(text: str) -> None:
    say(f"error: {text}", sys.stderr)


def say_table(rows: Sequence[Sequence[str]]) -> None:
    """The first column is aligned left, and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *others in rows:
        say("  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]).rstrip())


def say_long_table(heading: list[str], rows: list[list[str]]) -> None:
    """Cut into as many parts as fit next to each other."""
    width = sum(max(map(len, column)) + 2 for column in zip(heading, *rows, strict=True)) + 3
    n_parts = max(1, min(math.ceil(len(rows) / _FEW_ROWS), _WIDTH // width))
    length = math.ceil(len(rows) / n_parts)
    rows = rows + [[""] * len(heading)] * (n_parts * length - len(rows))
    lines = [heading] * n_parts, *(rows[i::length] for i in range(length))
    say_table(
        [first + [cell for own in rest for cell in (f"   {own[0]}", *own[1:])] for first, *rest in lines]
    )


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def counts(**by_noun: int) -> list[str]:
    """Those that are not 0, in words."""
    return [counted(n, noun.replace("_", " ")) for noun, n in by_noun.items() if n]


def number(value: float | None, digits: int = 3) -> str:
    return "-" if value is None or value != value else f"{value:.{digits}f}"


def limits(max_silence_s: float | None, max_tau_s: float | None) -> str:
    if max_silence_s == max_tau_s == float("inf"):
        return "limits: none (the paper's definitions)"
    return f"limits: max_silence_s = {max_silence_s:g}, max_tau_s = {max_tau_s:g}"


@contextmanager
def progress() -> Iterator[Callable[[float], None]]:
    """On standard error, once the work turns out to be long. Call what it yields with the share done."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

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
