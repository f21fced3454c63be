"""How a condition goes on in compiled code while it has nothing to decide, as `RuleBank` needs."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._reference import Reference, by_reference
from synchroscope._steps import step
from synchroscope.stream._core.spike_queue import Floats, Ints

NO_SPIKE = -1
STEP_SIGNATURE = float, int, int
_BACKLOG = 1024


class Standby(NamedTuple):
    """`step(memory, time_s, train)` takes a spike, or with NO_SPIKE only the watermark.

    It returns how many candidates it keeps for the next `update`. That must come before more than `room`
    spikes have been taken, and in the chunk that reaches `due_s`.
    """

    step: Any
    memory: Reference
    room: int
    due_s: float = math.inf


class _Kept(NamedTuple):
    size: NDArray[np.int64]
    times_s: Floats
    trains: NDArray[np.int32]


class Backlog:
    """Stands by for a condition that is written in Python: it keeps the spikes until that is due."""

    def __init__(self) -> None:
        self._kept = _Kept(np.zeros(1, np.int64), np.empty(_BACKLOG), np.empty(_BACKLOG, np.int32))
        self._reference = by_reference(self._kept)

    def stand_by(self, due_s: float) -> Standby:
        return Standby(_keep, self._reference, _BACKLOG - int(self._kept.size[0]), due_s)

    def before(self, times_s: Floats, trains: Ints) -> tuple[Floats, Ints]:
        """Its own spikes, which it then forgets, and these."""
        kept = self._kept
        if not (n := kept.size[0]):
            return times_s, trains
        kept.size[0] = 0
        return np.concatenate([kept.times_s[:n], times_s]), np.concatenate([kept.trains[:n], trains])


@step
def _keep(kept: _Kept, time_s: float, train: int) -> int:
    if train != NO_SPIKE:
        kept.times_s[kept.size[0]], kept.trains[kept.size[0]] = time_s, train
        kept.size[0] += 1
    return 0
