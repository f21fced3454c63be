"""Numbers as the page words them."""

import math
from collections.abc import Iterable, Sequence
from itertools import groupby

UNKNOWN = "\N{EN DASH}"
_MOST_NAMED = 8


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def duration(time_s: float | None) -> str:
    if time_s is None:
        return UNKNOWN
    if time_s < 1:
        return f"{1000 * time_s:.{2 if time_s < 0.001 else 1 if time_s < 0.01 else 0}f} ms"
    return f"{time_s:.{1 if time_s < 10 else 0}f} s" if time_s < 600 else f"{time_s / 60:.0f} min"


def value(number: float | None) -> str:
    """A measure's value. Small ones get a third decimal, since real cells often stay under 0.1."""
    if number is None or not math.isfinite(number):
        return UNKNOWN
    return f"{number:z.{3 if abs(number) < 0.0995 else 2}f}"


def wells(names: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"{'well' if len(names) == 1 else 'wells'} {', '.join(names[:_MOST_NAMED])}{more}"


def ranges_of(numbers: Iterable[int]) -> str:
    """As they are typed: "3, 8-15"."""
    runs = ([n for _, n in run] for _, run in groupby(enumerate(sorted(numbers)), lambda at: at[1] - at[0]))
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
