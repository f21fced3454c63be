"""Writing to the terminal. Names from rigs and files stay text: no markup, no control characters."""

import sys
from collections.abc import Sequence
from typing import TextIO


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


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def number(value: float | None, digits: int = 3) -> str:
    return "-" if value is None or value != value else f"{value:.{digits}f}"


def limits(facts: dict[str, float]) -> str:
    named = {name: facts[name] for name in ("max_silence_s", "max_tau_s")}
    if all(value == float("inf") for value in named.values()):
        return "limits: none (the paper's definitions)"
    return "limits: " + ", ".join(f"{name} = {value:g}" for name, value in named.items())
