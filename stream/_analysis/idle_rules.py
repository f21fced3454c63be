"""Notes on the rules that never fire in an analysis, and why."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from synchroscope.stream._analysis.epochs import PassLog, StoredEpoch
from synchroscope.stream._config import Config
from synchroscope.stream._core.errors import listed
from synchroscope.stream._rules.behaviour import input_title
from synchroscope.stream._rules.kind import RuleSettings
from synchroscope.stream._wire.messages import DecisionHeader

_WOULD_FIRE = ("fired", "disarmed")  # Rules are tried out unarmed.
_CAUSES = {
    "gated": "only_while did not hold",
    "observed": "no block of the schedule was stimulating",
    "sham": "all its trials were shams",
    "locked_out": "another rule had just fired",
    "limit": "it was at its cap",
    "shared_noise": "the spikes looked like shared noise",
    "artifact": "they fell on artifacts",
}


def notes_on_idle_rules(config: Config, log: PassLog, decisions: Sequence[DecisionHeader]) -> list[str]:
    notes = []
    for rule in config.trigger:
        outcomes = Counter(own.outcome for own in decisions if own.name == rule.name)
        if outcomes.keys().isdisjoint(_WOULD_FIRE):
            cause = _lacking(rule, log) or (
                _withheld(outcomes) if outcomes else _undecided(rule, config, log.epochs)
            )
            notes.append(f"trigger {rule.name!r} never fires: {cause}")
    return notes


def fitted_to_a_file(notices: list[str], config: Config, log: PassLog) -> list[str]:
    """The pipeline's notices, without its advice for a live rig on the input of a gate."""
    for rule in config.trigger:
        for gate in rule.only_while:
            live = f"trigger {rule.name!r} cannot fire, since {gate.what} has not been seen"
            fitted = [f"trigger {rule.name!r} is gated until the recording gives the state of {gate.what}"]
            fitted *= not _lacking(rule, log)  # Which has a note of its own.
            notices = [new for old in notices for new in (fitted if old.startswith(live) else [old])]
    return notices


def _lacking(rule: RuleSettings, log: PassLog) -> str | None:
    if not (absent := [gate.what for gate in rule.only_while if gate.input not in log.inputs]):
        return None
    held = list(map(input_title, log.inputs))
    return (
        f"its only_while needs {listed(list(dict.fromkeys(absent)))}, of which this recording holds nothing"
        + f" (it has {listed(sorted(held))})" * bool(held)
        + "; to try the rule here, take that out of only_while"
    )


def _withheld(outcomes: Counter[str]) -> str:
    parts = (f"{n:,} {word}" + f" ({_CAUSES.get(word)})" * (word in _CAUSES) for word, n in outcomes.items())
    return f"its decisions are {', '.join(parts)}"


def _undecided(rule: RuleSettings, config: Config, epochs: Sequence[StoredEpoch]) -> str:
    watched = [
        (epoch.end_s - epoch.start_s, counts)
        for epoch in epochs
        for counts in [
            epoch.counts[epoch.header.subsets.get(rule.subset, [])] if rule.subset else epoch.counts
        ]
        if len(counts) >= rule.fewest_trains
    ]
    if not watched:
        where = f"subset {rule.subset!r}" if rule.subset else "the recording"
        return f"{where} has too few trains for it"
    if not (rule.level_key and rule.has_threshold):
        return f"it is {rule.summary}, and nothing in this recording makes it decide"
    duration_s, counts = max(watched, key=lambda own: own[0])
    if duration_s <= (needed_s := rule.unwatched_s(config.chance)):
        return f"it needs {needed_s:g} s of data before it can decide, and no epoch is longer"
    if not any(np.any(own) for _, own in watched):
        return "its trains have no spikes"
    return rule.out_of_reach(counts / duration_s) or (
        f"it does not reach {rule.level_key} = {rule.level:g}; `synchroscope calibrate` shows what other "
        "levels give"
    )
