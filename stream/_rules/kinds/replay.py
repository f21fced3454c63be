"""The stimulus times of an earlier run, whatever the spikes do now: a yoked control."""

import itertools
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from msgspec.structs import replace

from synchroscope.stream._core.arguments import arguments
from synchroscope.stream._core.errors import UserError, listed, nearest
from synchroscope.stream._core.settings import SafetySettings
from synchroscope.stream._core.spike_queue import Floats, Ints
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

    def check_at_hand(self) -> None:
        stimuli_of(**self.options or {})

    def caveats(self, safety: SafetySettings) -> list[str]:
        faults = stimuli_of(**self.options or {}).faults
        return [f"trigger {self.name!r} may not match the run that it replays: {text}" for text in faults]

    def make_condition(self, context: RuleContext) -> Condition:
        return _ReplayCondition(context, **self.options or {})

    @property
    def summary(self) -> str:
        return "a replay of an earlier run's stimulus times"

    def stated_keys(self) -> dict[str, object]:
        return {"options": self.options}


class _ReplayCondition:
    """Repeats the stimuli of the recorded `run`, or of its one `rule`, counted from the schedule's start."""

    def __init__(self, context: RuleContext, run: str, rule: str | None = None) -> None:
        self._times_s = stimuli_of(run=run, rule=rule).times_s
        self._schedule_start_s = context._schedule_start_s
        self._until_s = context.start_s

    def update(self, times_s: Floats, trains: Ints, until_s: float, level: float) -> Sequence[Candidate]:
        from_s, self._until_s = self._until_s, until_s
        if (start_s := self._schedule_start_s()) is None:
            return ()
        first, stop = self._times_s.searchsorted([from_s - start_s, until_s - start_s])
        due_s = (start_s + self._times_s[first:stop]).tolist()
        return [Candidate(time_s, time_s, time_s, np.nan) for time_s in due_s]


class _Stimuli(NamedTuple):
    """The triggers that are known to have left. `faults` say why the tissue may have had others."""

    times_s: Floats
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
    return _Stimuli(np.sort([own.decided_s + offsets_s[own.epoch] - origin_s for own in left]), faults)


def _breaks(epochs: list[RecordedEpoch]) -> Iterator[str]:
    if ends_s := [a.end_s for a, b in itertools.pairwise(epochs) if abs(b.start_s - a.end_s) > 1e-6]:
        yield (
            f"its data breaks off at {listed([f'{end_s:.3f} s' for end_s in ends_s])}; the missing time is "
            "left out, so the stimuli after it come sooner"
        )
