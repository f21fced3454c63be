"""How well a rule's decisions meet some events: precision, recall and latency."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._intervals import contain
from synchroscope.stream._core.spike_queue import Floats
from synchroscope.stream._rules.evidence import Candidate

_JUST_AFTER_S = 0.1


class Score(NamedTuple):
    """A *hit* is a decision that was made, or had its cause, within an event. None is a share of nothing.

    `precision` is the share of the decisions that are hits, and `recall` that of the events which have one.
    `latency_s` is the median time to an event's first hit. `just_late` is the share of the decisions that
    came after an event, by no more than its length or a tenth of a second.
    """

    precision: float | None
    recall: float | None
    f1: float
    latency_s: float | None
    just_late: float


class Targets(NamedTuple):
    """The events of one epoch, as rows of start and end that are in order and apart.

    One that the rule could not watch is no miss, and a decision within it is neither right nor wrong.
    """

    events_s: Floats
    is_watched: NDArray[np.bool_]


def score(decisions: Sequence[Sequence[Candidate]], targets: Sequence[Targets]) -> Score:
    """Of each epoch's decisions against its events. A brief volley is over before a rule is certain of it."""
    n_decisions = n_hits = n_late = 0
    latencies_s: list[float] = []
    for own, (events_s, is_watched) in zip(decisions, targets, strict=True):
        causes_s, decided_s = np.array([one.time_s for one in own]), np.array([one.decided_s for one in own])
        times_s: Floats = np.where(contain(events_s, causes_s, closed=True), causes_s, decided_s)
        order = np.argsort(times_s, kind="stable")
        times_s, decided_s = times_s[order], decided_s[order]
        starts_s, ends_s = events_s.T
        stops = np.minimum(
            times_s.searchsorted(ends_s, "right"), times_s.searchsorted(np.append(starts_s[1:], np.inf))
        )
        firsts = times_s.searchsorted(starts_s)
        n_decisions += len(times_s) - int((stops - firsts)[~is_watched].sum())
        n_hits += int((stops - firsts)[is_watched].sum())
        is_caught = is_watched & (stops > firsts)
        latencies_s += (decided_s[firsts[is_caught]] - starts_s[is_caught]).tolist()
        just_after_s = np.maximum(ends_s - starts_s, _JUST_AFTER_S)
        late_until_s = np.minimum(ends_s + just_after_s, np.append(starts_s[1:], np.inf))
        n_late += int((times_s.searchsorted(late_until_s) - stops).clip(0)[is_watched].sum())
    n_events = count_watched(targets)
    precision = n_hits / n_decisions if n_decisions else None
    recall = len(latencies_s) / n_events if n_events else None
    return Score(
        precision,
        recall,
        2 * precision * recall / (precision + recall) if precision and recall else 0.0,
        float(np.median(latencies_s)) if latencies_s else None,
        n_late / max(1, n_decisions),
    )


def count_watched(targets: Sequence[Targets]) -> int:
    return sum(int(own.is_watched.sum()) for own in targets)
