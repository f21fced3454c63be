"""Which evidence a rule may act on."""

import math

from msgspec import Struct, field

from synchroscope.stream.triggers._stretches import Stretches

_WARM_UP_S = 0.5
_SETTLE_S = 0.005
LONG_PAUSE_S = 0.0501


class Excursion(Struct):
    """One volley, or one stay past a level. It gives one decision, however many cues."""

    is_spent: bool = False


class Cue(Struct, frozen=True):
    """A rule's condition held. The evidence for it spans `since_s` to `decided_s`."""

    decided_s: float
    time_s: float
    since_s: float
    value: float
    excursion: Excursion = field(default_factory=Excursion)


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

    def last_pause(self, since_s: float, now_s: float) -> tuple[float, float] | None:
        """The long blanking or artifact that ended last, after `since_s`. One still open ends at `now_s`."""
        if now_s - self.suspect_since_s >= LONG_PAUSE_S:
            return self.suspect_since_s, now_s
        found = (own.last_long(LONG_PAUSE_S, since_s, now_s) for own in (self.suspect, self.blanked))
        return max(filter(None, found), key=lambda pause: pause[1], default=None)

    def allows(self, cue: Cue) -> bool:
        return (
            cue.time_s >= self.start_s + _WARM_UP_S
            and cue.decided_s <= self.suspect_since_s
            and not self.suspect.overlap(cue.since_s, cue.decided_s)
        )
