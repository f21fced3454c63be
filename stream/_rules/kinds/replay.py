"""The stimulus times of an earlier run, whatever the spikes do now: a yoked control."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from msgspec.structs import replace

from synchroscope.stream._core.arguments import arguments
from synchroscope.stream._core.errors import UserError, listed, nearest
from synchroscope.stream._core.settings import SafetySettings
from synchroscope.stream._core.spike_queue import NO_TIMES, Floats, Ints
from synchroscope.stream._rules.evidence import Candidate
from synchroscope.stream._rules.kind import Condition, RuleContext, RuleSettings
from synchroscope.stream._rules.level import MEASURE_KEYS
from synchroscope.stream._wire.messages import BlockHeader, DecisionHeader
from synchroscope.stream._wire.stimuli import LATE, PARTIAL, STIMULATED
from synchroscope.stream.recording import open_recording
from synchroscope.stream.recording._deliveries import deliveries_of
from synchroscope.stream.recording._reader import RecordedEpoch, epochs_of

_REPLAYED = (STIMULATED, PARTIAL, LATE)


class ReplayRule(RuleSettings, frozen=True, kw_only=True):
    title = "replay"
    ignores = MEASURE_KEYS
    advice: ClassVar = dict.fromkeys(
        ("above", "below", "margin", "chance_margin"), "a replay has no level; take it out"
    )
    is_due_regardless = True

    options: dict[str, Any] | None = None

    def checked(self) -> Self:
        options = arguments(_ReplayCondition, self.options or {}, "trigger.options", supplied=["context"])
        return replace(self, options=options)

    def in_well(self, well: str) -> Self:
        options = self.options or {}
        return replace(super().in_well(well), options=options | {"well": options["well"] or well})

    @property
    def _stimuli(self) -> "_Stimuli":
        options = self.options or {}
        return stimuli_of(run=options["run"], rule=options["rule"])

    def check_at_hand(self) -> None:
        _ = self._stimuli

    def caveats(self, safety: SafetySettings) -> list[str]:
        faults = self._stimuli.faults
        return [f"trigger {self.name!r} may not match the run that it replays: {text}" for text in faults]

    def make_condition(self, context: RuleContext) -> Condition:
        return _ReplayCondition(context, **self.options or {})

    @property
    def summary(self) -> str:
        return "a replay of an earlier run's stimulus times"

    def stated_keys(self) -> dict[str, object]:
        return {"options": self.options}


class _ReplayCondition:
    """Repeats the stimuli of the recorded `run`, or of its one `rule`, counted from the schedule's start.

    If that was a plate, they are those of one `well`.
    """

    def __init__(
        self, context: RuleContext, run: str, rule: str | None = None, well: str | None = None
    ) -> None:
        by_well = stimuli_of(run=run, rule=rule).times_s
        if well is None and None not in by_well:
            raise UserError(
                f"{run} is of a plate; set well in trigger.options, to one of {listed([*by_well])}"
            )
        self._times_s = by_well.get(None, by_well.get(well, NO_TIMES))
        self._schedule_start_s = context._schedule_start_s
        self._until_s = context.start_s

    def due_s(self, until_s: float) -> float:
        """A little early, since it is rounded otherwise than in `update`."""
        self._until_s = until_s
        if (start_s := self._schedule_start_s()) is None:
            return math.inf
        ahead_s = self._times_s[self._times_s.searchsorted(self._until_s - start_s) :]
        return start_s + float(ahead_s[0]) - 1e-6 if len(ahead_s) else math.inf

    def update(self, times_s: Floats, trains: Ints, until_s: float, level: float) -> Sequence[Candidate]:
        from_s, self._until_s = self._until_s, until_s
        if (start_s := self._schedule_start_s()) is None:
            return ()
        first, stop = self._times_s.searchsorted([from_s - start_s, until_s - start_s])
        due_s = (start_s + self._times_s[first:stop]).tolist()
        return [Candidate(time_s, time_s, time_s, np.nan) for time_s in due_s]


class _Stimuli(NamedTuple):
    """The triggers that are known to have left, by well. `faults` say why the tissue may have had others."""

    times_s: dict[str | None, Floats]
    faults: tuple[str, ...]


@lru_cache(maxsize=16)  # Read before data flows, and not again on the loop.
def stimuli_of(*, run: str, rule: str | None) -> _Stimuli:
    try:
        recording = open_recording(run)
    except UserError as error:
        raise UserError(f"trigger.options.run: {error}") from None
    epochs, offsets_s, elapsed_s = epochs_of(recording), {}, 0.0
    for epoch in epochs:
        offsets_s[epoch.epoch] = elapsed_s - epoch.start_s
        elapsed_s += epoch.end_s - epoch.start_s
    first_block = next(map(BlockHeader.of, recording.messages(["block"])), None)
    fired = [
        own for own in map(DecisionHeader.of, recording.messages(["decision"])) if own.outcome == "fired"
    ]
    if rule is not None and fired and rule not in (names := {own.name for own in fired}):
        raise UserError(f"{run} sent no trigger named {rule!r}; {nearest(rule, sorted(names))}")
    chosen, deliveries = [own for own in fired if rule in (None, own.name)], deliveries_of(recording)
    left = [own for own in chosen if deliveries.fate(own) in _REPLAYED]
    shortfalls, damage = (
        deliveries.shortfalls(chosen),
        [f"{run} is incomplete: {own}" for own in recording.notes],
    )
    if not left:
        causes = "".join(f"{text}; " for text in (*shortfalls.values(), *damage))
        raise UserError(f"{run} sent no triggers, so there is nothing to replay; {causes}give another run")
    if any(own.epoch not in offsets_s for own in (*left, *filter(None, [first_block]))):
        raise UserError(f"{run} was cut off, and has no times for some of its triggers; give another run")
    origin_s = first_block.time_s + offsets_s[first_block.epoch] if first_block else 0.0
    faults = (
        *damage,
        *(
            f"{text}, and are {'' if fate in _REPLAYED else 'not '}replayed"
            for fate, text in shortfalls.items()
        ),
        *_breaks(epochs),
    )
    times_s: defaultdict[str | None, list[float]] = defaultdict(list)
    for own in left:
        times_s[own.well].append(own.decided_s + offsets_s[own.epoch] - origin_s)
    if None not in times_s:
        faults += (f"only these wells had stimuli, so no other gets any of its own: {listed([*times_s])}",)
    return _Stimuli({well: np.sort(own) for well, own in times_s.items()}, faults)


def _breaks(epochs: list[RecordedEpoch]) -> Iterator[str]:
    if ends_s := [a.end_s for a, b in itertools.pairwise(epochs) if abs(b.start_s - a.end_s) > 1e-6]:
        yield (
            f"its data breaks off at {listed([f'{end_s:.3f} s' for end_s in ends_s])}; the missing time is "
            "left out, so the stimuli after it come sooner"
        )
