"""The stimulus times of an earlier run, whatever the spikes do now: a yoked control."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np
from msgspec.structs import replace

from synchroscope.stream._core.arguments import arguments
from synchroscope.stream._core.errors import UserError, nearest
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._rules.evidence import Candidate
from synchroscope.stream._rules.kind import Condition, RuleContext, RuleSettings
from synchroscope.stream._rules.level import MEASURE_KEYS
from synchroscope.stream._wire.messages import BlockHeader, TriggerHeader
from synchroscope.stream.recording import open_recording
from synchroscope.stream.recording._reader import epochs_of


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
        stimulus_times_s(**self.options or {})

    def make_condition(self, context: RuleContext) -> Condition:
        return _ReplayCondition(context, **self.options or {})

    @property
    def summary(self) -> str:
        return "a replay of an earlier run's stimulus times"

    def stated_keys(self) -> dict[str, object]:
        return {"options": self.options}


class _ReplayCondition:
    """Repeats the triggers of the recorded `run`, or of its one `rule`, counted from the schedule's start."""

    def __init__(self, context: RuleContext, run: str, rule: str | None = None) -> None:
        self._times_s = stimulus_times_s(run, rule)
        self._schedule_start_s = context._schedule_start_s
        self._until_s = context.start_s

    def update(self, times_s: Floats, trains: Ints, until_s: float, level: float) -> Sequence[Candidate]:
        from_s, self._until_s = self._until_s, until_s
        if (start_s := self._schedule_start_s()) is None:
            return ()
        first, stop = self._times_s.searchsorted([from_s - start_s, until_s - start_s])
        due_s = (start_s + self._times_s[first:stop]).tolist()
        return [Candidate(time_s, time_s, time_s, np.nan) for time_s in due_s]


@lru_cache(maxsize=16)  # Read while the kernels compile, and not again on the loop.
def stimulus_times_s(run: str, rule: str | None = None) -> Floats:
    try:
        recording = open_recording(run)
    except UserError as error:
        raise UserError(f"trigger.options.run: {error}") from None
    offsets_s, elapsed_s = {}, 0.0
    for epoch in epochs_of(recording):
        offsets_s[epoch.epoch] = elapsed_s - epoch.start_s
        elapsed_s += epoch.end_s - epoch.start_s
    first_block = next(map(BlockHeader.of, recording.messages(["block"])), None)
    origin_s = first_block.time_s + offsets_s[first_block.epoch] if first_block else 0.0
    triggers = list(map(TriggerHeader.of, recording.messages(["trigger"])))
    if not triggers:
        raise UserError(f"{run} sent no triggers, so there is nothing to replay; give another run")
    if rule is not None and rule not in (names := {trigger.name for trigger in triggers}):
        raise UserError(f"{run} sent no trigger named {rule!r}; {nearest(rule, sorted(names))}")
    if lost := [trigger for trigger in triggers if trigger.epoch not in offsets_s]:
        raise UserError(
            f"{run} was cut off, and has no times for {len(lost)} of its triggers; give another run"
        )
    chosen = (trigger for trigger in triggers if rule in (None, trigger.name))
    return np.sort([trigger.decided_s + offsets_s[trigger.epoch] - origin_s for trigger in chosen])
