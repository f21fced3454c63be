"""The three kinds of rule. Each turns an epoch's spikes into cues, the same for any chunking."""

import math
from collections.abc import Sequence

import numpy as np

from synchroscope.measures import (
    CausalSpikeDistance,
    IsiDistance,
    SlidingMean,
    SpikeDistance,
    SpikeSync,
    poisson_reference,
)
from synchroscope.measures._volleys import VolleyWatch
from synchroscope.stream._settings import MeasureSettings, RuleSettings
from synchroscope.stream._spike_queue import Floats, Ints, SpikeQueue
from synchroscope.stream.triggers._activity import Activity
from synchroscope.stream.triggers._trust import Cue, Excursion, Trust

_AVERAGE_STEP_S = 0.02
_STEPS_PER_REFERENCE = 50
_RATE_MEMORY = 0.9  # For each renewal of the reference: rates reach back about ten seconds.
_CAUSAL_EVIDENCE_S = 0.1
_VOLLEY_REACH_S = 0.01


class InstantWatcher:
    """One spike's confirmed partners reach the level. One cue for each volley."""

    def __init__(self, rule: RuleSettings, _: MeasureSettings, n_trains: int, trust: Trust) -> None:
        self._reach_s = min(rule.max_tau_s, _VOLLEY_REACH_S)
        self._watch = VolleyWatch(n_trains, rule.level, trust.start_s, rule.max_tau_s, 2 * self._reach_s)
        self._trust = trust

    def set_level(self, level: float) -> None:
        self._watch.set_level(level)

    def update(self, times_s: Floats, trains: Ints, until_s: float) -> Sequence[Cue]:
        cues = []
        for decided_s, time_s, value in self._watch.update(times_s, trains, until_s):
            if self._trust.allows(cue := Cue(decided_s, time_s, time_s - self._reach_s, value)):
                cues.append(cue)
        return cues


class _LevelWatcher:
    """Gives cues once an excursion past the level has lasted `hold_s`, until the rule decides on one."""

    def __init__(self, rule: RuleSettings, n_trains: int, trust: Trust) -> None:
        self._rule = rule
        self._trust = trust
        self._level = rule.level
        self._sign = 1.0 if rule.rises else -1.0
        self._queue = SpikeQueue()
        self._activity = Activity(n_trains, rule)
        self._since_s: float | None = None
        self._excursion = Excursion()

    def set_level(self, level: float) -> None:
        self._level = level

    def _fires(self, cue: Cue, level: float, active: bool) -> bool:
        excess = self._sign * (cue.value - level)
        if excess < -self._rule.hysteresis:
            self._excursion = Excursion()
        if not excess >= 0:  # Also for NaN.
            self._since_s = None
            return False
        if self._since_s is None:
            self._since_s = cue.time_s
        is_held = cue.time_s - self._since_s >= self._rule.hold_s - 1e-9
        return active and is_held and not cue.excursion.is_spent and self._trust.allows(cue)


class CausalWatcher(_LevelWatcher):
    def __init__(self, rule: RuleSettings, limits: MeasureSettings, n_trains: int, trust: Trust) -> None:
        super().__init__(rule, n_trains, trust)
        self._measure = CausalSpikeDistance(
            n_trains, start_s=trust.start_s, max_silence_s=limits.max_silence_s
        )

    def update(self, times_s: Floats, trains: Ints, until_s: float) -> Sequence[Cue]:
        self._queue.push(times_s, trains)
        rows = self._measure.update(times_s, trains, until_s)
        cues = []
        for now_s, value in zip(rows.time_s.tolist(), rows.value.tolist(), strict=True):
            active = self._activity.step(*self._queue.pop(now_s), now_s)
            shown = math.nan if self._activity.is_recovering(self._trust, now_s) else value
            cue = Cue(now_s, now_s, now_s - self._rule.hold_s - _CAUSAL_EVIDENCE_S, shown, self._excursion)
            if self._fires(cue, self._level, active):
                cues.append(cue)
        return cues


class AverageWatcher(_LevelWatcher):
    """Steps a measure of its own on a fixed grid, so that what is final at each step is fixed too."""

    def __init__(self, rule: RuleSettings, limits: MeasureSettings, n_trains: int, trust: Trust) -> None:
        super().__init__(rule, n_trains, trust)
        self._measure: SpikeSync | IsiDistance | SpikeDistance
        if rule.measure == "spike_sync":
            self._measure = SpikeSync(n_trains, start_s=trust.start_s, max_tau_s=rule.max_tau_s, pairs=False)
        else:
            distance = IsiDistance if rule.measure == "isi_distance" else SpikeDistance
            self._measure = distance(
                n_trains, start_s=trust.start_s, max_silence_s=limits.max_silence_s, pairs=False
            )
        self._max_silence_s = limits.max_silence_s
        assert rule.average_s
        self._window_s = rule.average_s
        self._mean = SlidingMean(self._window_s)
        self._start_s = self._sound_since_s = trust.start_s
        self._steps = 0
        self._counts = np.zeros(n_trains)
        self._counted_s = 0.0
        self._reference = math.nan

    def update(self, times_s: Floats, trains: Ints, until_s: float) -> Sequence[Cue]:
        self._queue.push(times_s, trains)
        cues = []
        # Strictly before the watermark, at which a spike may still come.
        while (now_s := self._start_s + (self._steps + 1) * _AVERAGE_STEP_S) < until_s:
            self._steps += 1
            if cue := self._step(*self._queue.pop(now_s), now_s):
                cues.append(cue)
        return cues

    def _step(self, times_s: Floats, trains: Ints, now_s: float) -> Cue | None:
        active = self._activity.step(times_s, trains, now_s)
        final = self._measure.update(times_s, trains, now_s)
        frontier_s = self._measure.frontier_s
        value = self._mean.update(final, frontier_s)
        since_s = frontier_s - self._window_s
        if not isinstance(self._measure, SpikeSync) and self._activity.is_recovering(self._trust, now_s):
            self._sound_since_s = now_s
        if since_s < max(self._sound_since_s, self._activity.quiet_at_s):
            value = math.nan
        level = self._level
        if self._rule.margin is not None:
            self._follow_rates(trains)
            level = self._reference + self._sign * abs(level)
        cue = Cue(now_s, frontier_s, since_s, value, self._excursion)
        return cue if self._fires(cue, level, active) else None

    def _follow_rates(self, trains: Ints) -> None:
        np.add.at(self._counts, trains, 1.0)
        self._counted_s += _AVERAGE_STEP_S
        if self._steps % _STEPS_PER_REFERENCE == 0:
            reference = poisson_reference(
                self._counts / self._counted_s, self._max_silence_s, self._rule.max_tau_s
            )
            self._reference = getattr(reference, self._rule.measure)
            self._counts *= _RATE_MEMORY
            self._counted_s *= _RATE_MEMORY


Watcher = InstantWatcher | CausalWatcher | AverageWatcher


def make_watcher(rule: RuleSettings, limits: MeasureSettings, n_trains: int, trust: Trust) -> Watcher:
    if rule.is_instant:
        return InstantWatcher(rule, limits, n_trains, trust)
    if rule.measure == "causal_spike_distance":
        return CausalWatcher(rule, limits, n_trains, trust)
    return AverageWatcher(rule, limits, n_trains, trust)
