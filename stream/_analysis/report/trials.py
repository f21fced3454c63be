"""Each decision of a run, with its group and the measures of its rule's trains around it."""

import itertools
import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from synchroscope.measures._chance.epochs import MeasureOptions
from synchroscope.measures._checks import Floats
from synchroscope.stream._analysis.averages import QUANTITIES, means_of, totals_in
from synchroscope.stream._analysis.epochs import PassLog
from synchroscope.stream._analysis.record import key_of, recorded
from synchroscope.stream._analysis.report.lost_time import LostTime, Onset
from synchroscope.stream._analysis.tally import WindowTally
from synchroscope.stream._config import Config
from synchroscope.stream._core.settings import MeasureSettings
from synchroscope.stream._core.text import write_csv
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._wire.messages import BlockHeader, DecisionHeader, VolleyHeader
from synchroscope.stream._wire.stimuli import STIMULATED
from synchroscope.stream.recording import Recording
from synchroscope.stream.recording._deliveries import deliveries_of

_GROUPS = (STIMULATED, "sham", "observed")
"""The fates that are compared. A trigger that did not leave cleanly is neither a stimulus nor a control."""
_AS_IF_TIMELY = ("fired", "sham", "stale")
"""Outcomes that a wait makes no more likely."""
_BINS_A_SIDE = 20
_FACTS = (
    *("trial", "epoch", "time_s", "decided_s", "rule", "subset", "block", "block_number", "level", "value"),
    *("peak_value", "outcome", "delivery", "delivery_delay_s", "outputs", "group"),
)


def holds_a_target(rule: RuleSettings) -> bool:
    """Then each stimulus follows from those before, and none is a trial."""
    return bool(rule.level_key) and not rule.has_threshold


def columns_of_trials(rules: Iterable[RuleSettings]) -> list[str]:
    """Of as much of each `Trials.row` as these rules call for."""
    measures = [f"{name}_{when}" for name in QUANTITIES for when in ("before", "after")]
    is_treated = any(rule.treatments for rule in rules)
    return [
        *_FACTS,
        *measures,
        "too_few_spikes_before",
        "too_few_spikes_after",
        "fate",
        *["treatment", "event_s", "waited_s"] * is_treated,
    ]


class Trials:
    """A trial is known by its place among the `decisions`.

    Attributes:
        groups: For each rule but a clamp, the groups that have trials, with the controls last.
        onsets: The decision; or for a rule with treatments the event, since a stimulus may have waited.
        before, after: Of the shape (trials, quantities). `binned` is (trials, quantities, bins).
        too_few: Whether each trial alone has too few spikes, before and after.
        mean_lost_s: For each rule, what a trial of each of its compared groups lost after its onset.
    """

    def __init__(self, log: PassLog, recording: Recording, config: Config, window_s: float) -> None:
        self.decisions, self.window_s = log.decisions, window_s
        self.rules = {rule.name: rule for rule in config.trigger}
        self._sham_blocks = {own.name for own in config.block if own.mode == "sham"}
        self.bin_edges_s = np.linspace(-window_s, window_s, 2 * _BINS_A_SIDE + 1)
        self.deliveries = deliveries_of(recording)
        self.fates = list(map(self.deliveries.fate, self.decisions))
        self.of_rule: dict[str, list[int]] = {name: [] for name in self.rules}
        self.onsets: list[Onset] = []
        self.group_of: list[str | None] = []
        for i, (own, fate) in enumerate(zip(self.decisions, self.fates, strict=True)):
            rule = self.rules[own.name]
            self.of_rule[own.name].append(i)
            self.onsets.append(Onset(own.epoch, own.decided_s - own.waited_s * bool(rule.treatments)))
            self.group_of.append(_groups_by_fate(rule).get((own.treatment, fate)))
        self.groups = {
            name: self._groups(name) for name, rule in self.rules.items() if not holds_a_target(rule)
        }
        self.mean_lost_s: dict[str, dict[str, float]] = {}
        self.with_too_few_trains: set[int] = set()
        self.too_few = np.ones((len(self.decisions), 2), np.bool_)
        self._tallies: dict[str, WindowTally] = {}
        self._peaks = {key_of(own): own.value for own in recorded(recording, VolleyHeader)}
        self._block_numbers = list(_block_numbers(self.decisions, recorded(recording, BlockHeader)))
        means = self._measure(log, config.measures)
        self.before, self.after, self.binned = means[:, :, 0], means[:, :, 1], means[:, :, 2:]

    def compared(self, rule: str) -> dict[str, list[int]]:
        """The groups that lose the same time. Observed trials are among them only in the place of shams."""
        groups = self.groups[rule]
        has_shams = "sham" in groups and not self.rules[rule].treatments
        return {group: own for group, own in groups.items() if not (has_shams and group == "observed")}

    def contrasts(self, rule: str) -> list[tuple[str, str]]:
        """The pairs of groups between which chance or the schedule chose."""
        groups = [own for own in self.groups[rule] if self.rules[rule].treatments or own != "observed"]
        return list(itertools.combinations(groups, 2))

    def withheld(self, rule: str, group: str) -> list[int]:
        """The trials that drew this group, and then were withheld as they waited.

        Only a trial that waits can drop out for what follows its event, which would undo the random draw.
        """
        settings, found = self.rules[rule], []
        groups, shams = _groups_by_fate(settings), {own.name for own in settings.treatments if own.sham}
        for i in self.of_rule[rule]:
            own = self.decisions[i]
            if own.waited_s and own.outcome not in _AS_IF_TIMELY:
                is_sham = own.treatment in shams or own.block in self._sham_blocks
                found += [i] * (groups.get((own.treatment, "sham" if is_sham else STIMULATED)) == group)
        return found

    def has_too_few(self, rule: str, trials: Sequence[int], side: int) -> bool:
        """Whether these trials of a rule together have too few spikes, before (0) or after (1)."""
        return self._tallies[rule].has_too_few(2 * np.searchsorted(self.of_rule[rule], trials) + side)

    def waits_s(self, trials: Sequence[int]) -> list[float]:
        """How long after its onset each of their stimuli came."""
        stimulated = (i for i in trials if self.fates[i] == STIMULATED)
        return [self.decisions[i].decided_s - self.onsets[i].time_s for i in stimulated]

    def write(self, path: Path) -> None:
        header = columns_of_trials(self.rules.values())
        write_csv(path, header, (self.row(i)[: len(header)] for i in range(len(self.decisions))))

    def _groups(self, rule: str) -> dict[str, list[int]]:
        names = _groups_by_fate(self.rules[rule]).values()
        groups = {name: [i for i in self.of_rule[rule] if self.group_of[i] == name] for name in names}
        return {name: own for name, own in groups.items() if own}

    def row(self, i: int) -> list[object]:
        own = self.decisions[i]
        reports = self.deliveries.of(own)
        return [
            *(i + 1, own.epoch, own.time_s, own.decided_s, own.name, self.rules[own.name].subset),
            *(own.block, self._block_numbers[i], own.level, own.value, self._peaks.get(key_of(own))),
            own.outcome,
            self.deliveries.worst_result(own),
            max((report.delay_s for report in reports), default=None),
            "; ".join(f"{report.output} {report.result}" for report in reports),
            self.group_of[i],
            *np.column_stack([self.before[i], self.after[i]]).ravel().tolist(),
            *(self.too_few[i].tolist() if own.name in self.groups else (None, None)),
            *(self.fates[i], own.treatment, self.onsets[i].time_s, own.waited_s),
        ]

    def _measure(self, log: PassLog, settings: MeasureSettings) -> Floats:
        means = np.full((len(self.decisions), len(QUANTITIES), len(self.bin_edges_s) + 1), math.nan)
        for name in self.groups:
            rule, tally = self.rules[name], WindowTally(2 * len(self.of_rule[name]))
            self._tallies[name] = tally
            onsets = {group: [self.onsets[i] for i in own] for group, own in self.compared(name).items()}
            # A late stimulus counts even beyond the window, since a measure looks ahead to the next spikes.
            reach_s = self.window_s + max((own.range_s[1] for own in rule.treatments), default=0.0)
            lost = LostTime(log, settings.subsets_of(rule.subset), onsets, reach_s)
            self.mean_lost_s[name] = {group: lost.mean_s(group) for group in onsets}
            for epoch in lost.matched_epochs():
                indices = [i for i in self.of_rule[name] if self.onsets[i].epoch == epoch.number]
                if not epoch.train_set(rule.subset, settings):
                    self.with_too_few_trains.update(indices)
                if indices and (trains := epoch.train_set(rule.subset, settings, fewest=1)):
                    windows_s = np.concatenate([self._windows_s(i) for i in indices])
                    totals = totals_in(epoch, trains, windows_s, MeasureOptions(**settings.options))
                    found = means_of(totals, np.diff(windows_s)[:, 0])
                    means[indices] = found.reshape(len(QUANTITIES), len(indices), -1).transpose(1, 0, 2)
                    places = np.searchsorted(self.of_rule[name], indices).tolist()
                    rows = [2 * place + side for place in places for side in (0, 1)]
                    sides_s = windows_s.reshape(len(indices), -1, 2)[:, :2]
                    tally.count(epoch, trains, rows, sides_s.reshape(-1, 2))
            for place, i in enumerate(self.of_rule[name]):
                self.too_few[i] = [tally.has_too_few([2 * place + side]) for side in (0, 1)]
        return means

    def _windows_s(self, trial: int) -> Floats:
        """Before, after, and the bins."""
        decision, onset_s = self.decisions[trial], self.onsets[trial].time_s
        reach_s = self.rules[decision.name].guard_s
        until_s, from_s = decision.time_s - reach_s, max(onset_s, decision.time_s + reach_s)
        bins_s = onset_s + np.column_stack([self.bin_edges_s[:-1], self.bin_edges_s[1:]])
        return np.vstack([(until_s - self.window_s, until_s), (from_s, from_s + self.window_s), bins_s])


def _groups_by_fate(rule: RuleSettings) -> dict[tuple[str | None, str], str]:
    """The group for each treatment and fate that has one. In a sham block, any treatment ends as a sham."""
    if holds_a_target(rule):
        return {}
    if not rule.treatments:
        return {(None, fate): fate for fate in _GROUPS}
    real = [own.name for own in rule.treatments if not own.sham]
    return (
        {(name, STIMULATED): name for name in real}
        | {(own.name, "sham"): own.name for own in rule.treatments if own.sham}
        | {(name, "sham"): f"{name} as a sham" for name in real}
    )


def _block_numbers(decisions: list[DecisionHeader], blocks: list[BlockHeader]) -> Iterator[int | None]:
    """Each decision's block, counted from 1. Its name alone comes again in each round."""
    starts: defaultdict[str | None, list[tuple[int, float, int]]] = defaultdict(list)
    for block in blocks:
        starts[block.name].append((block.epoch, block.time_s - 1e-9, block.index + 1))
    for own in decisions:
        named = starts[own.block] if own.block else []
        n_begun = bisect_right(named, (own.epoch, own.decided_s, math.inf))
        yield named[n_begun - 1][2] if n_begun else None
