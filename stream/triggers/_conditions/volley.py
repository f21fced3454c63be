"""A volley: a spike's confirmed partners reach the level. Between two subsets, a spike of each does."""

from collections.abc import Sequence

from synchroscope.measures._sync.volleys import GroupVolleyWatch, VolleyWatch
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream.triggers._conditions.protocol import RuleContext
from synchroscope.stream.triggers._evidence import Candidate

_LONGEST_REACH_S = 0.01


class VolleyCondition:
    """Gives one candidate for each volley."""

    def __init__(self, context: RuleContext) -> None:
        rule = context._rule
        self._reach_s = min(rule.max_tau_s, _LONGEST_REACH_S)
        self._level = rule.level
        common = context.n_trains, rule.level, context.start_s, rule.max_tau_s, 2 * self._reach_s
        mrts_s = context._limits.mrts_s
        self._watch: VolleyWatch | GroupVolleyWatch
        if context._sides is None:
            self._watch = VolleyWatch(*common, mrts_s)
        else:
            leader = None if rule.leader is None else context._subsets.index(rule.leader)
            self._watch = GroupVolleyWatch(*common, context._sides, mrts_s, leader)

    def update(self, times_s: Floats, trains: Ints, until_s: float, level: float) -> Sequence[Candidate]:
        if level != self._level:
            self._level = level
            self._watch.set_level(level)
        return [
            Candidate(decided_s, time_s, time_s - self._reach_s, value)
            for decided_s, time_s, value in self._watch.update(times_s, trains, until_s)
        ]
