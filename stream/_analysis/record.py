"""What a recorded run says happened, as against what computing it again gives."""

import tomllib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from synchroscope.stream._wire.format import Message
from synchroscope.stream.recording import Recording

Facts = dict[str, Any]

_BEST_FIRST = ("confirmed", "unconfirmed", "late", "failed")
_BLANK_DELAY_S = 0.0005  # In that release a decision's blanking opened this much later.
_DETAIL = "worked out from the run's config"


def facts_of(message: Message) -> Facts:
    """The header, less what depends on when it was sent."""
    return {key: value for key, value in message.header.items() if key not in ("v", "seq", "sent_unix_s")}


def recorded(recording: Recording, topic: str, only_epoch: int | None = None) -> list[Facts]:
    return [facts_of(own) for own in recording.messages([topic]) if only_epoch in (None, own.header["epoch"])]


def describe_decisions(
    recomputed: list[Facts], recording: Recording | None, only_epoch: int | None, is_as_run: bool
) -> Facts:
    """`decisions` are the recorded ones, unless there are none or the run was asked to go another way."""
    made = recorded(recording, "decision", only_epoch) if recording else None
    triggers = {own.get("trigger_seq") for own in made or ()}
    # A report can come in the epoch after its trigger's.
    deliveries = recording and [
        own for own in recorded(recording, "delivery") if own["trigger_seq"] in triggers
    ]
    return {
        "decisions": made if is_as_run else recomputed,
        "decisions_source": "recorded" if is_as_run else "recomputed",
        "recorded_decisions": made,
        "recomputed_decisions": recomputed,
        "deliveries": deliveries,
    }


def deliveries_by_trigger(deliveries: Iterable[Facts]) -> dict[int, dict[str, Facts]]:
    """Each output's last word on each trigger."""
    found: dict[int, dict[str, Facts]] = {}
    for delivery in deliveries:
        found.setdefault(delivery["trigger_seq"], {})[delivery["output"]] = delivery
    return found


def worst_result(deliveries: Iterable[Facts]) -> str | None:
    return max((own["result"] for own in deliveries), key=_BEST_FIRST.index, default=None)


def key_of(decision: Facts) -> tuple[int, str, float]:
    return decision["epoch"], decision["name"], decision["decided_s"]


def n_unlike(made: list[Facts], recomputed: list[Facts]) -> int:
    """How many moments were decided otherwise. Only a live run can find a decision stale."""
    then, now = ({key_of(own): own["outcome"] for own in side} for side in (made, recomputed))
    return sum(
        then.get(key) != now.get(key) and not (then.get(key) == "stale" and now.get(key) in ("fired", "sham"))
        for key in then | now
    )


def messages_with_blanking(recording: Recording, topics: Iterable[str]) -> Iterator[Message]:
    """Those topics and `gap`, in order. Each blanked stretch has a gap, right after its cause."""
    wanted = {*topics, "gap"}
    after_ttl_s, lines, after_decision_s = _unrecorded_blanking(recording)
    causes = {"events"} if after_ttl_s else set()
    if any(after_decision_s.values()):
        causes.add("decision")
    for message in recording.messages(wanted | causes):
        header, blanked_s = message.header, []
        if message.topic in wanted:
            yield message
        if message.topic == "events" and after_ttl_s and message.table is not None:
            edges = message.table[["time_s", "line", "state"]].tolist()
            blanked_s = [
                (t, after_ttl_s) for t, line, state in edges if state > 0 and (lines is None or line in lines)
            ]
        elif message.topic == "decision" and header["outcome"] in ("fired", "sham", "stale"):
            blanked_s = [(header["decided_s"] + _BLANK_DELAY_S, after_decision_s.get(header["name"], 0.0))]
        for start_s, length_s in blanked_s:
            if length_s:
                gap = {"start_s": start_s, "end_s": start_s + length_s, "cause": "blanked", "detail": _DETAIL}
                yield Message("gap", {"epoch": header["epoch"], **gap, "lost_samples": 0})


def _unrecorded_blanking(recording: Recording) -> tuple[float, list[int] | None, dict[str, float]]:
    """How long after a TTL edge, on which lines, and how long after each rule's decisions."""
    tables: dict[str, Any] = {}
    if not any(gap.header["cause"] == "blanked" for gap in recording.messages(["gap"])):
        with suppress(tomllib.TOMLDecodeError):  # With another config, a damaged one is only noted.
            tables = tomllib.loads(recording.config_toml)
    blanking = tables.get("blanking", {})
    after_decision_s = {rule.get("name"): rule.get("blank_s", 0.0) for rule in tables.get("trigger", ())}
    return blanking.get("after_ttl_s", 0.0), blanking.get("ttl_lines"), after_decision_s
