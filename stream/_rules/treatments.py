"""What is done at each of a rule's trials: a stimulus now or later, or a sham."""

import itertools
import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from msgspec import Struct

from synchroscope.stream._core.settings import check_name

LONGEST_DELAY_S = 60


class Treatment(Struct, frozen=True):
    """`delay_s` is a time, or a range from which each trial draws one."""

    name: str
    delay_s: float | tuple[float, float] = 0.0  # With Meta's bounds in this union, msgspec 0.23 crashes.
    sham: bool = False

    def __post_init__(self) -> None:
        check_name(self.name, "the treatment name")

    @property
    def range_s(self) -> tuple[float, float]:
        return self.delay_s if isinstance(self.delay_s, tuple) else (self.delay_s, self.delay_s)


class Draw(NamedTuple):
    """One trial's treatment. It has no name where the rule lists none."""

    name: str | None = None
    delay_s: float = 0.0
    is_sham: bool = False


def fault_of(treatments: Sequence[Treatment]) -> str | None:
    names = [own.name for own in treatments]
    for own in treatments:
        if names.count(own.name) > 1:
            return f"two treatments are named {own.name!r}; rename one"
        if not 0 <= own.range_s[0] <= own.range_s[1] <= LONGEST_DELAY_S:
            return (
                f"treatment {own.name!r} needs a delay_s of 0 to {LONGEST_DELAY_S} seconds, "
                "or a range of such with the shorter time first"
            )
    return None


def treatment_draws(treatments: Sequence[Treatment], seed: int | None) -> Iterator[Draw]:
    """In rounds that hold each treatment once."""
    draw = random.Random(seed)
    for place in _rounds(len(treatments), draw):
        shortest_s, longest_s = (own := treatments[place]).range_s
        yield Draw(own.name, shortest_s + (longest_s - shortest_s) * draw.random(), own.sham)


def sham_draws(share: float, balance: int | None, seed: int | None) -> Iterator[Draw]:
    """Each by chance, or with `balance` exactly the share in each round of that many trials."""
    if not share:  # Seeding would hold up the rule's first trigger.
        return itertools.repeat(Draw())
    draw = random.Random(seed)
    if balance is None:
        return (Draw(is_sham=draw.random() < share) for _ in itertools.count())
    return (Draw(is_sham=place < round(share * balance)) for place in _rounds(balance, draw))


def _rounds(length: int, draw: random.Random) -> Iterator[int]:
    """From `random()` alone, which is all that Python promises to keep from release to release."""
    while True:
        yield from sorted(range(length), key=lambda _: draw.random())
