"""All rules together: what may trigger, and what is blanked afterwards."""

import math
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._errors import UserError
from synchroscope.stream._layout import Layout, Selection
from synchroscope.stream._options import nearest
from synchroscope.stream._outbox import Outbox
from synchroscope.stream._settings import MeasureSettings, RuleSettings
from synchroscope.stream._spike_queue import Floats, Ints
from synchroscope.stream.triggers._rule import Rule
from synchroscope.stream.triggers._stretches import Stretches
from synchroscope.stream.triggers._trust import LONG_PAUSE_S, Cue, Trust
from synchroscope.stream.triggers._watchers import Watcher, make_watcher

# A decision's blanking opens this much later, so within any shorter slice of spikes none can blank another.
# No stimulus comes sooner: the detector's watermark trails the newest sample by more.
_BLANK_DELAY_S = 0.0005
_NO_SPIKES = np.empty(0), np.empty(0, np.int32)


class Board:
    def __init__(
        self,
        rules: tuple[RuleSettings, ...],
        limits: MeasureSettings,
        outbox: Outbox,
        lag_s: Callable[[float], float],
    ) -> None:
        self.rules = [Rule(settings) for settings in rules]
        self.trust = Trust(0.0)
        self._limits = limits
        self._outbox = outbox
        self._lag_s = lag_s
        self._rules_blank = any(rule.blank_s for rule in rules)
        self._blanks_hide_levels = self._rules_blank and not all(rule.is_instant for rule in rules)
        self._watchers: list[tuple[Rule, Selection, Watcher]] = []
        self._has_forgotten = False
        self._start_s = self._until_s = self._watermark_s = self._elapsed_before_s = 0.0

    def begin(self, layout: Layout, start_s: float) -> None:
        self._elapsed_before_s += self._until_s - self._start_s
        if start_s < self._until_s and not self._has_forgotten:  # The old stretches are on another clock.
            self.forget()
        self._has_forgotten = False
        self._start_s = self._until_s = start_s
        self.trust.start_s, self.trust.suspect_since_s = start_s, math.inf
        self._watchers = []
        for rule in self.rules:
            trains = layout.subsets.get(rule.settings.subset)
            if trains and trains.size > 1:
                watcher = make_watcher(rule.settings, self._limits, trains.size, self.trust)
                watcher.set_level(rule.level)
                self._watchers.append((rule, trains, watcher))

    def forget(self) -> None:
        self.trust.suspect, self.trust.blanked = Stretches(), Stretches()
        self._has_forgotten = True

    def blank(self, start_s: float, end_s: float) -> None:
        self.trust.blanked.add(start_s, end_s)

    def update(self, times_s: Floats, trains: Ints, until_s: float) -> NDArray[np.bool_] | None:
        """Decide up to the watermark. Returns which spikes are not blanked, or None for all."""
        self._watermark_s = until_s
        if not len(times_s):
            self._wait(until_s)
            return None
        if not (self._rules_blank or self.trust.blanked.end_s > times_s[0]):
            self._watch(times_s, trains, until_s)
            return None
        keep = np.empty(len(times_s), np.bool_)
        first = 0
        while first < len(times_s):
            self._wait(float(times_s[first]))
            reach_s = times_s[first] + _BLANK_DELAY_S if self._rules_blank else math.inf
            part = slice(first, max(first + 1, int(times_s.searchsorted(reach_s))))
            kept = keep[part] = ~self.trust.blanked.contain(times_s[part])
            first = part.stop
            self._watch(times_s[part][kept], trains[part][kept], float(times_s[first - 1]))
        self._wait(until_s)
        return keep

    def _wait(self, until_s: float) -> None:
        """With no spike. The watchers must hear of a decision's blanking before it has become long."""
        while self._blanks_hide_levels and (step_s := self._until_s + LONG_PAUSE_S) < until_s:
            self._watch(*_NO_SPIKES, step_s)
        self._watch(*_NO_SPIKES, until_s)

    def _watch(self, times_s: Floats, trains: Ints, until_s: float) -> None:
        self._until_s = until_s
        cues = []
        for rule, selection, watcher in self._watchers:
            for cue in watcher.update(*selection.pick(times_s, trains), until_s):
                cues.append((cue, rule))
        if len(cues) > 1:
            cues.sort(key=lambda pair: pair[0].decided_s)
        for cue, rule in cues:
            self._decide(cue, rule)

    def _decide(self, cue: Cue, rule: Rule) -> None:
        is_causal = rule.settings.measure == "causal_spike_distance"
        if is_causal and self.trust.blanked.lingers(cue.decided_s, LONG_PAUSE_S):
            return  # It falls in any silence, however short.
        outcome = rule.judge(cue, self._elapsed_before_s + (cue.decided_s - self._start_s))
        if outcome is None:
            return
        header = {
            "name": rule.settings.name,
            "time_s": cue.time_s,
            "decided_s": cue.decided_s,
            "value": cue.value,
        }
        if outcome in ("fired", "sham") and rule.settings.blank_s:  # Shams too, to stay comparable.
            opens_s = cue.decided_s + _BLANK_DELAY_S
            self.blank(opens_s, opens_s + rule.settings.blank_s)
        if (
            outcome in ("fired", "sham")
            and self._lag_s(self._watermark_s - cue.decided_s) >= rule.settings.max_lag_s
        ):
            outcome = "stale"
        header["sent_unix_s"] = time.time() if outcome == "fired" else None
        if outcome == "fired":
            self._outbox.send("trigger", dict(header))
            rule.fired += 1
        rule.delay_s = cue.decided_s - cue.time_s
        self._outbox.send("decision", {**header, "outcome": outcome, "delay_s": rule.delay_s})

    def named(self, name: str | None) -> list[Rule]:
        """One rule, or all for None."""
        if not self.rules:
            raise UserError("the engine has no trigger rules; add a [[trigger]] table to its config")
        chosen = [rule for rule in self.rules if name in (None, rule.settings.name)]
        if not chosen:
            names = [rule.settings.name for rule in self.rules]
            raise UserError(f"no trigger is named {name!r}; {nearest(str(name), names)}")
        return chosen

    def set_level(self, name: str, level: float) -> None:
        (rule,) = self.named(name)
        rule.settings.check_level(level)
        rule.level = level
        for watched, _, watcher in self._watchers:
            if watched is rule:
                watcher.set_level(level)
