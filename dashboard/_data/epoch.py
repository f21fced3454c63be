"""One unbroken stretch of the engine's results, and what its header says of the trains."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from synchroscope.dashboard._data.grid import Floats
from synchroscope.stream._wire.messages import EpochFacts


@dataclass
class Epoch:
    """`start_s` to `end_s` is what was received, which starts late for a subscriber that joined late."""

    number: int
    facts: EpochFacts
    offset_s: float
    start_s: float
    end_s: float
    is_open: bool = True
    frontiers_s: dict[str, float] = field(default_factory=dict)

    @property
    def n_trains(self) -> int:
        return self.facts.n_trains or 0

    @property
    def subsets(self) -> dict[str, list[int]]:
        """The trains of each subset, and of both sides of each set between two subsets."""
        return self.facts.subsets

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that the engine's measures were built with."""
        return {
            "max_silence_s": self.facts.max_silence_s or math.inf,
            "max_tau_s": self.facts.max_tau_s or math.inf,
            "mrts_s": self.facts.mrts_s,
            "rate_independent": self.facts.rate_independent,
        }

    def worded_options(self) -> list[str]:
        """Those that are not off."""
        return [
            name if value is True else f"{name} {value:g}" for name, value in self.options.items() if value
        ]

    def sides(self, subset: str) -> list[str]:
        """The two subsets that this set lies between; none for any other set."""
        return self.facts.between.get(subset, [])

    def trains(self, subset: str) -> list[int]:
        """By number, and in a set between two subsets one side after the other."""
        sides = [train for side in self.sides(subset) for train in self.subsets.get(side, ())]
        return sides or list(self.subsets.get(subset) or range(self.n_trains))

    def label(self, train: int) -> str:
        labels = self.facts.train_labels
        return labels[train] if train < len(labels) else str(train)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(self.label, range(self.n_trains)))

    def frontier_s(self, topic: str) -> float:
        return self.frontiers_s.get(topic, self.start_s) if self.is_open else self.end_s


def as_positions(rows_um: list[list[float]] | None) -> Floats | None:
    """Rows of x and y, with NaN where one is unknown; None if all are."""
    positions_um = np.array([row[:2] or (math.nan, math.nan) for row in rows_um or ()], np.float64)
    return positions_um if np.isfinite(positions_um).any() else None


def topic_of(measure: str, subset: str) -> str:
    return f"subset/{subset}/{measure}" if subset else measure
