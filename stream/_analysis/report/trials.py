"""Each decision of a run, with the measures of its rule's trains around it.

The same time is left out of stimulated trials and of their controls. A real stimulus leaves an artifact, or a
TTL edge that blanks, and a sham leaves neither. Losing spikes moves every measure, so without this a stimulus
that does nothing to the cells would still differ from a sham.
"""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from synchroscope._intervals import length_s, union, within
from synchroscope.measures._chance.epochs import MeasureOptions
from synchroscope.measures._checks import Floats
from synchroscope.stream._analysis.averages import QUANTITIES, means_of, totals_in
from synchroscope.stream._analysis.epochs import PassLog, StoredEpoch
from synchroscope.stream._analysis.record import UNKNOWN_KIND, key_of, recorded
from synchroscope.stream._config import Config
from synchroscope.stream._core.settings import MeasureSettings
from synchroscope.stream._core.text import write_csv
from synchroscope.stream._wire.messages import BlockHeader, DecisionHeader, GapHeader, VolleyHeader
from synchroscope.stream._wire.stimuli import FAILED, FATES, STIMULATED
from synchroscope.stream.recording import Recording
from synchroscope.stream.recording._deliveries import deliveries_of

GROUPS = (STIMULATED, "sham", "observed")
"""The fates that are compared. A trigger that did not leave cleanly is neither a stimulus nor a control."""
_BINS_A_SIDE = 20
_NOTEWORTHY_LOSS_S = 0.0005
_FACTS = (
    *("trial", "epoch", "time_s", "decided_s", "rule", "subset", "block", "block_number", "level", "value"),
    *("peak_value", "outcome", "delivery", "delivery_delay_s", "outputs", "group"),
)
_SPOILT = ("blanked", "artifact", "bridged", "shared_noise")


class Trials:
    """`before` and `after` have the shape (trials, quantities), and `binned` (trials, quantities, bins)."""

    def __init__(self, log: PassLog, recording: Recording, config: Config, window_s: float) -> None:
        self.decisions, self.window_s = log.decisions, window_s
        self.rules = {rule.name: rule for rule in config.trigger}
        self.bin_edges_s = np.linspace(-window_s, window_s, 2 * _BINS_A_SIDE + 1)
        self.deliveries = deliveries_of(recording)
        self.fates = list(map(self.deliveries.fate, self.decisions))
        self._peaks = {key_of(own): own.value for own in recorded(recording, VolleyHeader)}
        self._block_numbers = list(_block_numbers(self.decisions, recorded(recording, BlockHeader)))
        self._unequal_losses: list[str] = []
        means = self._measure(log, config.measures)
        self.before, self.after, self.binned = means[:, :, 0], means[:, :, 1], means[:, :, 2:]

    def of(self, rule: str, group: str) -> list[int]:
        return [i for i, own in enumerate(self.decisions) if own.name == rule and self.fates[i] == group]

    def control_of(self, rule: str) -> str:
        """The group that its stimuli are held against. Observed trials stand in where there are no shams."""
        return "sham" if self.of(rule, "sham") else "observed"

    def caveats(self) -> Iterator[str]:
        for text in self.deliveries.shortfalls(self.decisions).values():
            yield f"{text}. Those trials are in no group."
        if any(fate == STIMULATED and not self.deliveries.of(own) for own, fate in self._with_fates()):
            yield (
                "No output reported on the triggers, so the record cannot show that any was delivered. "
                "They count as stimulated because they were published."
            )
        if n_close := self._n_overlapping():
            yield f"In {n_close:,} trials another stimulus fell within the windows, and adds its effect."
        for rule in self.rules.values():
            if rule.kind == UNKNOWN_KIND:
                yield f"The run's config has lost the rule {rule.name!r}, so it is measured on all trains."
        yield from self._unequal_losses

    def _with_fates(self) -> Iterator[tuple[DecisionHeader, str]]:
        return zip(self.decisions, self.fates, strict=True)

    def _n_overlapping(self) -> int:
        """The trials of a group within a window of another trial's trigger that did or may have left."""
        stimuli = sorted(
            (own.epoch, own.decided_s) for own, fate in self._with_fates() if fate in FATES and fate != FAILED
        )
        return sum(
            bisect_right(stimuli, (own.epoch, own.decided_s + self.window_s))
            - bisect_left(stimuli, (own.epoch, own.decided_s - self.window_s))
            > (fate == STIMULATED)
            for own, fate in self._with_fates()
            if fate in GROUPS
        )

    def write(self, path: Path) -> None:
        measures = [f"{name}_{when}" for name in QUANTITIES for when in ("before", "after")]
        write_csv(path, [*_FACTS, *measures, "fate"], map(self._row, range(len(self.decisions))))

    def _row(self, i: int) -> list[object]:
        own, fate = self.decisions[i], self.fates[i]
        reports = self.deliveries.of(own)
        return [
            *(i + 1, own.epoch, own.time_s, own.decided_s, own.name, self.rules[own.name].subset),
            *(own.block, self._block_numbers[i], own.level, own.value, self._peaks.get(key_of(own))),
            own.outcome,
            self.deliveries.worst_result(own),
            max((report.delay_s for report in reports), default=None),
            "; ".join(f"{report.output} {report.result}" for report in reports),
            fate if fate in GROUPS else None,
            *np.column_stack([self.before[i], self.after[i]]).ravel().tolist(),
            fate,
        ]

    def _measure(self, log: PassLog, settings: MeasureSettings) -> Floats:
        means = np.full((len(self.decisions), len(QUANTITIES), len(self.bin_edges_s) + 1), math.nan)
        places: defaultdict[tuple[str, int], list[int]] = defaultdict(list)
        for i, own in enumerate(self.decisions):
            places[own.name, own.epoch].append(i)
        for name, rule in self.rules.items():
            for epoch in self._matched_epochs(name, log, settings):
                indices = places[name, epoch.number]
                if indices and (trains := epoch.train_set(rule.subset, settings)):
                    windows_s = np.concatenate([self._windows_s(self.decisions[i]) for i in indices])
                    totals = totals_in(epoch, trains, windows_s, MeasureOptions(**settings.options))
                    found = means_of(totals, np.diff(windows_s)[:, 0])
                    means[indices] = found.reshape(len(QUANTITIES), len(indices), -1).transpose(1, 0, 2)
        return means

    def _matched_epochs(self, rule: str, log: PassLog, settings: MeasureSettings) -> Iterator[StoredEpoch]:
        """The epochs less what was lost, and less what each trial's partner in the other group lost."""
        subsets = settings.subsets_of(self.rules[rule].subset)
        lost_s = {own.number: _lost_in(own, log.gaps, subsets) for own in log.epochs}
        control = self.control_of(rule)
        pairs = _partners(stimulated := self.of(rule, STIMULATED), controls := self.of(rule, control))
        trials = sorted(pairs)
        found = _lost_after([self.decisions[i] for i in trials], lost_s, self.window_s)
        after_s = dict(zip(trials, found, strict=True))
        if pairs:
            ours, theirs = (np.mean([length_s(after_s[i]) for i in own]) for own in (stimulated, controls))
            if abs(ours - theirs) >= _NOTEWORTHY_LOSS_S:
                self._unequal_losses.append(
                    f"For {rule!r}, artifacts, noise and blanking took {1000 * ours:.3g} ms on average after "
                    f"a stimulus, and {1000 * theirs:.3g} ms in the {control} trials. The same stretches are "
                    "left out of both groups, so an effect within them cannot be seen."
                )
        borrowed_s = defaultdict(list)
        for i, partner in pairs.items():
            borrowed_s[self.decisions[i].epoch].append(self.decisions[i].decided_s + after_s[partner])
        for epoch in log.epochs:
            number = epoch.number
            blanked_s = union(np.concatenate([epoch.blanked_s, lost_s[number], *borrowed_s[number]]))
            yield replace(epoch, blanked_s=within(blanked_s, epoch.start_s, epoch.end_s))

    def _windows_s(self, decision: DecisionHeader) -> Floats:
        """Before, after, and the bins."""
        reach_s, decided_s = self.rules[decision.name].guard_s, decision.decided_s
        until_s, from_s = decision.time_s - reach_s, max(decided_s, decision.time_s + reach_s)
        bins_s = decided_s + np.column_stack([self.bin_edges_s[:-1], self.bin_edges_s[1:]])
        return np.vstack([(until_s - self.window_s, until_s), (from_s, from_s + self.window_s), bins_s])


def _block_numbers(decisions: list[DecisionHeader], blocks: list[BlockHeader]) -> Iterator[int | None]:
    """Each decision's block, counted from 1. Its name alone comes again in each round."""
    starts: defaultdict[str | None, list[tuple[int, float, int]]] = defaultdict(list)
    for block in blocks:
        starts[block.name].append((block.epoch, block.time_s - 1e-9, block.index + 1))
    for own in decisions:
        named = starts[own.block] if own.block else []
        n_begun = bisect_right(named, (own.epoch, own.decided_s, math.inf))
        yield named[n_begun - 1][2] if n_begun else None


def _lost_in(epoch: StoredEpoch, gaps: Iterable[GapHeader], subsets: Sequence[str | None]) -> Floats:
    """The stretches in which the spikes of these subsets are blanked, or are not the cells' own.

    A hole in the record is not among them: no stimulus causes it, so it costs no partner anything.
    """
    spoilt_s = [
        (gap.start_s, gap.end_s)
        for gap in gaps
        if gap.cause in _SPOILT and gap.epoch == epoch.number and gap.subset in (None, *subsets)
    ]
    return within(union(spoilt_s), epoch.start_s, epoch.end_s)


def _lost_after(
    decisions: Sequence[DecisionHeader], lost_s: dict[int, Floats], window_s: float
) -> list[Floats]:
    """For decisions in order, what each lost within the window and before the next, counted from itself."""
    found = []
    for own, following in zip(decisions, [*decisions[1:], None], strict=False):
        end_s = own.decided_s + window_s
        if following and following.epoch == own.epoch:
            end_s = min(end_s, following.decided_s)
        stretches_s = lost_s.get(own.epoch, np.empty((0, 2)))
        first, stop = stretches_s.ravel().searchsorted([own.decided_s, end_s]) // 2
        found.append(within(stretches_s[first : stop + 1], own.decided_s, end_s) - own.decided_s)
    return found


def _partners(ones: Sequence[int], others: Sequence[int]) -> dict[int, int]:
    """For each trial of two groups, the one that stands as far along in the other group."""
    return {
        trial: theirs[place * len(theirs) // len(ours)]
        for ours, theirs in ((ones, others), (others, ones))
        for place, trial in enumerate(ours)
        if theirs
    }
