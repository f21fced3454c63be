"""Which evidence a rule may act on."""

import math

from msgspec import Struct

from synchroscope.stream.triggers._stretches import Stretches

_WARM_UP_S = 0.5
_SETTLE_S = 0.005


class Cue(Struct, frozen=True):
    """A rule's condition held. The evidence for it spans `since_s` to `decided_s`."""

    decided_s: float
    time_s: float
    since_s: float
    value: float


class Trust:
    """None from the warm-up of the epoch at `start_s`, from a gap or from an artifact."""

    def __init__(self, start_s: float) -> None:
        self.start_s = start_s
        self.suspect_since_s = math.inf
        """The start of an artifact that has not ended yet."""
        self.suspect = Stretches()
        self.blanked = Stretches()

    def withhold(self, start_s: float, end_s: float) -> None:
        self.suspect.add(start_s, end_s + _SETTLE_S)

    def allows(self, cue: Cue) -> bool:
        return (
            cue.time_s >= self.start_s + _WARM_UP_S
            and cue.decided_s <= self.suspect_since_s
            and not self.suspect.overlap(cue.since_s, cue.decided_s)
        )
