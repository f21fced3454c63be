"""A clamp: the rate of stimuli is steered so as to hold a measure at its target."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from msgspec import Meta

from synchroscope.measures._catalog import MEASURES
from synchroscope.measures._chance.enough import FEWEST_SPIKES
from synchroscope.stream._core.settings import Limit, MeasureSettings, SafetySettings, Share, Span
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._core.train_map import Selection
from synchroscope.stream._rules.evidence import Candidate, Excursion
from synchroscope.stream._rules.kind import Condition, RuleContext, RuleSettings, Watched
from synchroscope.stream._rules.level import Reading
from synchroscope.stream._rules.meters import DistanceMeter, Meter, Step, SyncMeter
from synchroscope.stream._rules.rule import Feedback, Rule, Turn
from synchroscope.stream._rules.steering import Drive, Finding, Reach, Silence
from synchroscope.stream._rules.values import ReadingValues, RuleWells
from synchroscope.stream._wire.news import Observer

_STEP_S = 0.05
_LOOK_S = 0.01  # So much sound data precedes each stimulus, so that blanking never leaves the clamp blind.
_MOST_DELAY_TIMES_GAIN = 2.0
_MOST_DRAWN_SHAMS = 8  # In a row. Any more are a pause.
_LONGEST_BREAK_S = 10.0
_SHORTEST_PERIOD_S = 20.0
_COUNTED_S = 5.0
_STOP_COUNTS_S = 1.0
_REMIND_S = 60.0

_STOPS = {
    "artifact": "its data is in an artifact or a gap; it goes on when the data is sound",
    "shared_noise": "shared noise causes the spikes; it goes on when the noise ends",
    "silence": (
        "its trains are silent and answer no stimulus, as with a dead headstage; it goes on when they fire. "
        "Check the headstage, or if the tissue is this quiet, disarm and arm again"
    ),
    "few_spikes": (
        f"there are too few spikes for its measure, under {FEWEST_SPIKES} in window_s; it goes on when there "
        'are more. Lengthen window_s, or hold measure = "rate"'
    ),
    "few_trains": (
        "there are too few spikes for its measure; it goes on when there are more. Exclude dead channels, "
        'lengthen window_s, lower min_rate_hz or min_active_share, or hold measure = "rate"'
    ),
}


class ClampRule(RuleSettings, frozen=True, kw_only=True):
    title = "clamp"
    level_keys = ("target",)
    advice: ClassVar = dict.fromkeys(
        ("above", "below", "margin", "chance_margin"), "a clamp has no level to cross; give its target"
    )
    has_threshold = False

    lockout_s: Span = 0.0  # `max_rate_hz` keeps its stimuli apart.
    measure: Literal["rate", "spike_sync", "isi_distance", "spike_distance"] = "rate"
    target: float
    effect: Literal["raises", "lowers"]
    max_rate_hz: Annotated[float, Meta(ge=0.001, le=1000)]
    gain_per_s: Annotated[float, Meta(ge=0.001, le=100)] = 2.0
    window_s: Annotated[float, Meta(ge=1, le=3600)] = 10.0
    max_tau_s: Limit = 0.01
    min_rate_hz: Annotated[float, Meta(ge=0.001, le=1000)] = 0.5
    min_active_share: Share = 0.5

    @property
    def top_hz(self) -> float:
        """The most stimuli a second that its own keys allow."""
        return min(self.max_rate_hz, 1 / self.lockout_s) if self.lockout_s else self.max_rate_hz

    @property
    def is_distance(self) -> bool:
        return self.measure in MEASURES and MEASURES[self.measure].weighting == "time"

    @property
    def shams_in_stride(self) -> int:
        """How many in a row it makes up for, as for stimuli that had no effect."""
        draws_shams = 0 < self.sham_share < 1 or len({own.sham for own in self.treatments}) > 1
        return _MOST_DRAWN_SHAMS * draws_shams

    @property
    def rises(self) -> bool:
        return self.effect == "lowers"

    def fault_of_level(self, level: float) -> str | None:
        if self.measure == "rate":
            is_valid, wanted = 0.001 <= level <= 10_000, "spikes a second and train, from 0.001 to 10000"
        else:
            is_valid, wanted = 0.001 <= level < 1, "one from 0.001 to below 1"
        return None if is_valid else f"{level} is no target for {self._measure_title}; give {wanted}"

    def _conflicts(self, safety: SafetySettings) -> list[str]:
        """The limits that would keep it from stimulating as often as its keys ask."""
        found, rate_hz = [], self.max_rate_hz
        pauses_s = {"lockout_s": self.lockout_s, "safety.lockout_s": safety.lockout_s}
        for key, pause_s in (pauses_s | {"blank_s": self.blank_s and self.blank_s + _LOOK_S}).items():
            if pause_s * rate_hz > 1 + 1e-9:
                found.append(f"{key} allows only {1 / pause_s:.3g}; shorten it, or lower max_rate_hz")
        top_hz = min([rate_hz, *(1 / pause_s for pause_s in pauses_s.values() if pause_s)])
        needed = math.floor(60 * top_hz + 1e-6) + 1
        for key, most, effect in (
            ("max_per_minute", self.max_per_minute, "makes it pause for the rest of a minute"),
            ("safety.trip_per_minute", safety.trip_per_minute, "disarms all rules"),
        ):
            if most is not None and most < needed:
                found.append(
                    f"{key} {effect} after {most}; raise that to {needed} or more, or lower max_rate_hz"
                )
                needed = most  # Its own cap keeps it from tripping.
        return [f"trigger {self.name!r} may need {rate_hz:g} stimuli a second, but {text}" for text in found]

    def caveats(self, safety: SafetySettings) -> list[str]:
        found = []
        if self.longest_wait_s * self.gain_per_s > _MOST_DELAY_TIMES_GAIN:
            found.append(
                f"delays its stimuli by up to {self.longest_wait_s:g} s, so its rate may swing; shorten the "
                f"delay, or set gain_per_s to {_MOST_DELAY_TIMES_GAIN / self.longest_wait_s:.2g} or less"
            )
        if self.is_distance and self.blank_s > 0.02:
            found.append(
                "holds a distance, which its own blanking lowers as if the trains were synchronous; shorten "
                'blank_s, or hold measure = "spike_sync"'
            )
        return [f"trigger {self.name!r} {text}" for text in found] + self._conflicts(safety)

    @property
    def fewest_trains(self) -> int:
        return 1 if self.measure == "rate" else 2

    def make_condition(self, context: RuleContext) -> Condition:
        return _Clamp(self, context)

    def make_meter(self, context: RuleContext) -> Meter:
        if self.measure == "rate":
            return Meter(context, self.window_s)
        options: dict[str, Any] = context._limits.options | {"max_tau_s": self.max_tau_s}
        profile = MEASURES[self.measure].build(
            context.n_trains, start_s=context.start_s, between=context._sides, **options
        )
        if self.is_distance:
            return DistanceMeter(context, self.window_s, profile, self.min_rate_hz, self.min_active_share)
        return SyncMeter(context, self.window_s, profile)

    def make_observer(self, measures: MeasureSettings, wells: RuleWells, start_s: float) -> Observer:
        return ReadingValues(wells)

    @property
    def _measure_title(self) -> str:
        return "the firing rate" if self.measure == "rate" else MEASURES[self.measure].title

    @property
    def summary(self) -> str:
        return f"a clamp: it steers its rate of stimuli so as to hold {self._measure_title} at a target"

    @property
    def watched(self) -> Watched:
        max_tau_s, unit = self.max_tau_s if self.measure == "spike_sync" else None, "Hz a train"
        return Watched(self.measure, max_tau_s, self.window_s, unit=unit if self.measure == "rate" else None)

    def stated_keys(self) -> dict[str, object]:
        keys = ["measure", "effect", "max_rate_hz", "gain_per_s", "window_s"]
        keys += ["max_tau_s"] * (self.measure == "spike_sync")
        keys += ["min_rate_hz", "min_active_share"] * self.is_distance
        return {key: getattr(self, key) for key in keys}

    def change_of_trains(self, level: float, old: Selection | None, new: Selection) -> str:
        return f"now holds {new.size} trains at {level:g}, which can take another rate of stimuli"

    def wording(self, finding: Finding, target: float, value: float) -> str:
        if finding == "regained":
            return f"trigger {self.name!r} holds its target of {target:g} again"
        other, up, down = ("raises", "raise", "lower") if self.rises else ("lowers", "lower", "raise")
        limit = "raise max_rate_hz" if self.top_hz == self.max_rate_hz else "shorten lockout_s"
        cause = {
            "too_weak": f"even at up to {self.top_hz:.3g} stimuli a second; {up} the target, {limit}, or "
            "strengthen the stimulus and see that it arrives",
            "held_back": f"while lock-outs, caps, delays or blanking hold its stimuli back; {up} the "
            "target, strengthen the stimulus, or loosen lockout_s, safety.lockout_s, max_per_minute, "
            "max_total or blank_s",
            "past": f"with few stimuli or none; {down} the target",
        }[finding]
        return (
            f"trigger {self.name!r}: the target of {target:g} is out of reach, since {self._measure_title} "
            f'averaged {value:.3g} {cause}. If a stimulus in fact {other} it, set effect = "{other}"'
        )


class _Memory:
    """What a clamp has learned since it was last armed. It outlives a short break between epochs.

    A replay takes turns in an epoch's tail, which the run never took. They are all in doubt, and no turn
    that is in doubt changes this.
    """

    def __init__(self, rule: ClampRule, n_armings: int = 0) -> None:
        self.n_armings, self.target, self.updated_s = n_armings, math.nan, -math.inf
        self.drive, self.silence = Drive(rule.gain_per_s, rule.top_hz), Silence()
        self.reach = Reach(max(_SHORTEST_PERIOD_S, 2 * rule.window_s))
        self.fired_s: deque[float] = deque()
        self.n_shams = 0  # Since the last stimulus.


class _Clamp(Feedback):
    """Takes a turn every 50 ms, and whenever a stimulus is due: when the integral of the rate reaches 1."""

    def __init__(self, rule: ClampRule, context: RuleContext) -> None:
        self._rule, self._context = rule, context
        self._meter, self._memory = rule.make_meter(context), _Memory(rule)
        self._now_s = self._read_s = context.start_s
        self.next_turn_s = context.start_s + _STEP_S
        self._phase = 0.0  # At the next turn.
        self._rate_hz = 0.0
        self._was_held = self._is_waiting = False
        self._excursion = Excursion()
        self._stop: str | None = None
        self._tell_at_s = math.inf
        self._told_s: dict[str, float] = {}

    def follow(self, earlier: Self) -> None:
        if 0 <= self._context.start_s - earlier._memory.updated_s <= _LONGEST_BREAK_S:
            self._memory, self._told_s = earlier._memory, earlier._told_s

    @property
    def stimuli_hz(self) -> float:
        return sum(time_s > self._now_s - _COUNTED_S for time_s in self._memory.fired_s) / _COUNTED_S

    def update(self, times_s: Floats, trains: Ints, until_s: float, level: float) -> Sequence[Candidate]:
        self._meter.queue.push(times_s, trains)
        return ()

    def take_turn(self, rule: Rule, free_at_s: float) -> Turn:
        since_s, now_s, context = self._now_s, self.next_turn_s, self._context
        self._now_s = now_s
        self._obey(rule)
        step, warnings = self._meter.step(since_s, now_s), []
        stop = context._evidence.doubt(now_s, context._subsets) or self._listen(step, now_s - since_s)
        if not stop and (finding := self._steer(step, now_s - since_s)):
            warnings.append(self._rule.wording(finding, rule.level, self._memory.reach.mean))
        warnings += self._news_of(stop)
        value, readings = math.nan if stop else self._meter.value, []
        if now_s >= self._read_s + _STEP_S / 2:
            self._read_s = now_s
            readings.append(Reading(now_s, now_s, now_s - self._rule.window_s, value, not stop))
        drive, silence = self._memory.drive, self._memory.silence
        self._rate_hz = min(drive.rate_hz, silence.first_hz if silence.is_wary else math.inf)
        # In noise it goes on proposing, so that each stimulus that is withheld goes on record.
        is_running = self._rate_hz > 0 and stop in (None, "artifact", "shared_noise")
        return Turn(self._pace(is_running, free_at_s, value), readings, warnings)

    def hear(self, candidate: Candidate, outcome: str) -> None:
        memory = self._memory
        if outcome == "fired":
            memory.n_shams = 0
            memory.drive.keep()
            memory.silence.count_stimulus(self._rate_hz or math.inf)
            memory.reach.count_stimulus(self._was_held)
            memory.fired_s.append(candidate.decided_s)
            while memory.fired_s[0] < candidate.decided_s - _COUNTED_S:
                memory.fired_s.popleft()
        elif outcome in ("limit", "locked_out"):
            memory.reach.count_stimulus(True, memory.drive.limit())
        elif outcome == "sham":
            memory.n_shams += 1
            if memory.n_shams > self._rule.shams_in_stride:
                memory.reach.pause()
                memory.drive.undo()  # A fall too, so that shams keep the rate of the stimuli before them.
        elif outcome not in ("artifact", "cancelled"):
            memory.reach.pause()
            memory.drive.limit(0.0 if outcome in ("disarmed", "observed") else math.inf)

    def _obey(self, rule: Rule) -> None:
        if rule.n_armings != self._memory.n_armings:
            self._memory, self._phase, self._told_s = _Memory(self._rule, rule.n_armings), 0.0, {}
        if rule.level != (memory := self._memory).target:
            memory.target, memory.reach = rule.level, _Memory(self._rule).reach
            memory.drive.settle()

    def _listen(self, step: Step, length_s: float) -> str | None:
        """Why there is too little firing to go by, if so."""
        memory = self._memory
        memory.updated_s = self._now_s
        memory.silence.add(step, length_s)
        if memory.silence.has_stopped:
            memory.drive.limit(memory.silence.first_hz)
            memory.reach.begin_period()  # Or it would judge by the bursts alone.
            return "silence"
        if self._meter.is_lacking:
            return "few_trains" if self._rule.is_distance else "few_spikes"
        return None

    def _steer(self, step: Step, length_s: float) -> Finding | None:
        memory, meter = self._memory, self._meter
        error_s = 0.0
        if step.weight:
            # As a share of the larger, so that a value far above the target cannot make the rate leap.
            shortfall = (memory.target * step.weight - step.total) / max(memory.target, meter.value)
            error_s = (-shortfall if self._rule.rises else shortfall) * meter.seconds_per_weight
        lost_s = memory.drive.add(error_s, length_s, may_rise=not self._is_waiting)
        return memory.reach.add(step, length_s, error_s, 0.0 if memory.silence.is_wary else lost_s)

    def _pace(self, is_running: bool, free_at_s: float, value: float) -> Candidate | None:
        """Set the next turn. A stimulus that is due waits for lock-outs, blanking and artifacts to pass."""
        now_s, evidence, subsets = self._now_s, self._context._evidence, self._context._subsets
        self.next_turn_s = now_s + _STEP_S
        was_waiting, self._is_waiting, candidate = self._is_waiting, False, None
        if not is_running:
            return None
        if self._phase >= 1:
            candidate = Candidate(now_s, now_s, now_s, value, self._excursion)
            verdict = evidence.verdict(candidate, subsets, falls_in_silence=False)
            if verdict in ("void", "artifact") or evidence.blanked_between(now_s - _LOOK_S, now_s):
                free_at_s = max(free_at_s, now_s + _LOOK_S)
            if free_at_s > now_s:
                self._is_waiting, self.next_turn_s = True, min(free_at_s, self.next_turn_s)
                return candidate if verdict == "artifact" else None
            self._phase, self._was_held, self._excursion = 0.0, was_waiting, Excursion()
        if (due_s := now_s + (1 - self._phase) / self._rate_hz) <= self.next_turn_s:
            self.next_turn_s, self._phase = due_s, 1.0
        else:
            self._phase += self._rate_hz * _STEP_S
        return candidate

    def _news_of(self, stop: str | None) -> list[str]:
        """One warning for each stop that lasts, and no more than one a minute for each cause."""
        now_s = self._now_s
        if stop != self._stop:
            self._stop, self._tell_at_s = stop, math.inf
            if stop in _STOPS:
                # At first, any window has too few spikes.
                begun_s = self._context.start_s + self._rule.window_s * stop.startswith("few")
                self._tell_at_s = max(now_s + _STOP_COUNTS_S, begun_s, self._told_s.get(stop, -math.inf))
        if not stop or now_s < self._tell_at_s:
            return []
        self._tell_at_s, self._told_s[stop] = math.inf, now_s + _REMIND_S
        return [f"trigger {self._rule.name!r} has stopped stimulating, since {_STOPS[stop]}"]
