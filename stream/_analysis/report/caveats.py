"""What a reader of the effects must know: which trials they leave out and why, and what else moves them."""

import itertools
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from synchroscope.measures._catalog import STANDARD
from synchroscope.stream._analysis.averages import QUANTITIES
from synchroscope.stream._analysis.record import UNKNOWN_KIND
from synchroscope.stream._analysis.report.effects import RATE
from synchroscope.stream._analysis.report.trials import Trials
from synchroscope.stream._wire.stimuli import FAILED, FATES, STIMULATED

_NOTEWORTHY_LOSS_S = 0.0005


def counts(numbers: Mapping[str, int]) -> str:
    return ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in numbers.items())


def caveats_of(trials: Trials) -> Iterator[str]:
    for text in trials.deliveries.shortfalls(trials.decisions).values():
        yield f"{text}. Those trials are in no group."
    both = zip(trials.decisions, trials.fates, strict=True)
    if any(fate == STIMULATED and not trials.deliveries.of(own) for own, fate in both):
        yield (
            "No output reported on the triggers, so the record cannot show that any was delivered. "
            "They count as stimulated because they were published."
        )
    if n_close := _n_overlapping(trials):
        yield f"In {n_close:,} trials another stimulus fell within the windows, and adds its effect."
    for name, rule in trials.rules.items():
        if rule.kind == UNKNOWN_KIND:
            yield f"The run's config has lost the rule {name!r}, so it is measured on all trains."
    for name in trials.groups:
        for notes in _NOTES_ON_A_RULE:
            yield from notes(trials, name)


def _n_overlapping(trials: Trials) -> int:
    """The trials of a group within a window of another trial's trigger that did or may have left."""
    both = zip(trials.decisions, trials.fates, strict=True)
    stimuli = sorted((own.epoch, own.decided_s) for own, fate in both if fate in FATES and fate != FAILED)
    n = 0
    for i, group in enumerate(trials.group_of):
        if group is not None:
            epoch, onset_s = trials.onsets[i]
            start_s, end_s = onset_s - trials.window_s, onset_s + trials.window_s
            is_own_within = trials.fates[i] == STIMULATED and trials.decisions[i].decided_s <= end_s
            n += (
                bisect_right(stimuli, (epoch, end_s)) - bisect_left(stimuli, (epoch, start_s)) > is_own_within
            )
    return n


def _unequal_losses(trials: Trials, rule: str) -> Iterator[str]:
    lost_s = trials.mean_lost_s[rule]
    if trials.rules[rule].treatments:
        if len(lost_s) > 1 and max(lost_s.values()) >= _NOTEWORTHY_LOSS_S:
            each = ", ".join(f"{1000 * own:.3g} ms in {group!r}" for group, own in lost_s.items())
            yield (
                f"For {rule!r}, artifacts, noise and blanking took on average {each}. What any group lost is "
                "left out of all, so an effect within those stretches cannot be seen."
            )
    elif len(lost_s) > 1:
        (_, ours), (control, theirs) = lost_s.items()
        if abs(ours - theirs) >= _NOTEWORTHY_LOSS_S:
            yield (
                f"For {rule!r}, artifacts, noise and blanking took {1000 * ours:.3g} ms on average after "
                f"a stimulus, and {1000 * theirs:.3g} ms in the {control} trials. The same stretches are "
                "left out of both groups, so an effect within them cannot be seen."
            )


def _in_no_group(trials: Trials, rule: str) -> Iterator[str]:
    own = trials.of_rule[rule]
    if fates := Counter(trials.fates[i] for i in own if trials.group_of[i] is None):
        yield f"Of {len(own):,} decisions of {rule!r}, {fates.total():,} are in no group: {counts(fates)}."


def _without_a_value(trials: Trials, rule: str) -> Iterator[str]:
    """Measures that leave out as many trials for the same reason share a note."""
    groups, is_missing = trials.groups[rule], np.isnan(trials.after - trials.before)
    titles = defaultdict(list)
    for column, (name, title) in enumerate(QUANTITIES.items()):
        reasons: defaultdict[str, Counter[str]] = defaultdict(Counter)
        for group, indices in groups.items():
            for i in itertools.compress(indices, is_missing[indices, column]):
                reasons[_why_no_value(trials, i, name)][group] += 1
        if reasons:
            n_left_out, n = sum(own.total() for own in reasons.values()), sum(map(len, groups.values()))
            why = ", or ".join(f"{text} ({_by_group(own)})" for text, own in reasons.items())
            titles[f"{n_left_out:,} of {n:,} trials are left out, because {why}"].append(title)
    for text, own in titles.items():
        yield f"For {rule!r} and {', '.join(own)}, {text}."


def _by_group(numbers: Counter[str]) -> str:
    return ", ".join(f"{n:,} in {group!r}" for group, n in numbers.items())


def _why_no_value(trials: Trials, trial: int, measure: str) -> str:
    if trial in trials.with_too_few_trains and measure in STANDARD:
        return "the rule had fewer than two trains"
    if np.isnan(trials.after[trial, RATE] - trials.before[trial, RATE]):
        return "under a tenth of a window was observed"
    is_of_spikes = STANDARD[measure].weighting == "spikes"
    return "a window had no spike" if is_of_spikes else "a window had no two active trains"


def _withheld_while_waiting(trials: Trials, rule: str) -> Iterator[str]:
    for group in trials.groups[rule]:
        if withheld := trials.withheld(rule, group):
            yield (
                f"For {rule!r}, {len(withheld):,} trials of {group!r} were withheld as they waited "
                f"({counts(Counter(trials.fates[i] for i in withheld))}). A group that does not wait keeps "
                "such trials, so the differences between groups include them; its own row does not."
            )


def _late_stimuli(trials: Trials, rule: str) -> Iterator[str]:
    for group, indices in trials.groups[rule].items() if trials.rules[rule].treatments else ():
        if n := sum(0 < wait_s < trials.window_s for wait_s in trials.waits_s(indices)):
            yield (
                f"For {rule!r}, {n:,} of the {len(indices):,} stimuli of {group!r} came within the window, "
                "which thus holds their effect too. A --window below their delay leaves it out."
            )


_NOTES_ON_A_RULE = _unequal_losses, _in_no_group, _without_a_value, _withheld_while_waiting, _late_stimuli
