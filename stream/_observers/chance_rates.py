"""How often each rule would fire by chance now: the same rules, run on a delayed copy of the trains."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator

from synchroscope.stream._config import Config
from synchroscope.stream._core.spike_queue import Floats, Ints
from synchroscope.stream._core.train_map import TrainMap
from synchroscope.stream._observers.health.wording import in_wells
from synchroscope.stream._observers.pause import Pause
from synchroscope.stream._rules.evidence import Evidence
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._rules.rule_set import Decision, Failure, RuleSet
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.news import News, notice_on

_MEMORY_S = 300
RATE_TAKES_S = 10
"""Of data at one level, before a rule has a rate by chance."""

PerMinute = dict[str, float | None]


def rated(config: Config) -> list[RuleSettings]:
    """The rules that can have a rate by chance."""
    return [rule for rule in config.trigger if rule.level_key and rule.has_threshold]


class ChanceWarnings:
    """One for a rule and a cause. On a plate, the wells that follow the first are gathered."""

    def __init__(self, config: Config) -> None:
        self._budgets = {rule.name: rule.max_chance_per_minute for rule in config.trigger}
        self.over: defaultdict[str, dict[str | None, float]] = defaultdict(dict)
        """By rule and well, each rate that has passed its budget and has not been told."""
        self.failed: defaultdict[str, dict[str | None, str]] = defaultdict(dict)
        self._pauses: defaultdict[tuple[str, bool], Pause] = defaultdict(Pause)

    def due(self, clock_s: float, is_last: bool) -> Iterator[Message]:
        for name, causes in list(self.failed.items()):
            if None in causes or self._pauses[name, False].may_warn(clock_s) or is_last:
                wells, cause = list(filter(None, self.failed.pop(name))), next(iter(causes.values()))
                yield notice_on(
                    f"trigger {name!r} has no rate by chance{in_wells(wells)}: {cause}", "observer", wells
                )
        for name, rates in list(self.over.items()):
            if None in rates or self._pauses[name, True].may_warn(clock_s) or is_last:
                wells = list(filter(None, self.over.pop(name)))
                text = (
                    f"trigger {name!r} would now fire {'up to ' * (len(wells) > 1)}{max(rates.values()):.2g} "
                    f"times a minute by chance{in_wells(wells)}, over its max_chance_per_minute of "
                    f"{self._budgets[name]:g}; calibrate its level again"
                )
                yield notice_on(text, "chance", wells)


class ChanceRates:
    """Of one well. `per_minute` is by rule, over the last five minutes or since its level changed."""

    def __init__(
        self,
        config: Config,
        well: str | None,
        train_map: TrainMap | None,
        start_s: float,
        warnings: ChanceWarnings,
    ) -> None:
        """`train_map` is None for a well with no train."""
        rules = [rule.observing() for rule in rated(config) if rule.serves(well)]
        rules = [rule.in_well(well) if well else rule for rule in rules]
        self._well, self._warnings = well, warnings
        self.evidence = Evidence()
        self._rule_set = RuleSet(rules, config.measures, config.chance, self.evidence)
        if train_map:
            self._rule_set.begin(train_map, start_s)
        self._counts: dict[str, deque[int]] = {rule.name: deque(maxlen=_MEMORY_S) for rule in rules}
        self._warned: set[str] = set()
        self.per_minute: PerMinute = dict.fromkeys(self._counts)

    def step(self, times_s: Floats, trains: Ints, now_s: float, news: News) -> None:
        """Take one second of the copy, in the well's own train numbers."""
        if not self._counts:
            return
        for rule in self._rule_set.rules:
            name = rule.settings.name
            if rule.level != (level := news.level_in(self._well, name)):
                rule.level = level
                self._counts[name].clear()
        decided = []
        for result in self._rule_set.update(times_s, trains, now_s):
            if isinstance(result, Decision):
                decided.append(result.rule)
            elif isinstance(result, Failure):
                self._warnings.failed[result.rule.settings.name][self._well] = result.cause
        self.per_minute = dict.fromkeys(self._counts)
        for watch in self._rule_set.watches:
            settings = watch.rule.settings
            counts = self._counts[settings.name]
            counts.append(decided.count(watch.rule))
            total = sum(counts)
            if len(counts) >= RATE_TAKES_S:
                self.per_minute[settings.name] = 60 * total / len(counts)
            self._check(settings.name, total, len(counts), settings.max_chance_per_minute or math.inf)

    def _check(self, name: str, total: int, n_seconds: int, budget: float) -> None:
        """Once each time that the budget is passed. One stray decision, or a few seconds, prove nothing."""
        allowed = budget * max(n_seconds, 60) / 60
        if total <= allowed / 2:
            self._warned.discard(name)
        if total > max(allowed, 1) and name not in self._warned:
            self._warned.add(name)
            self._warnings.over[name][self._well] = 60 * total / n_seconds
