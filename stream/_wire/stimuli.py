"""What became of a decision. `fired` says that a trigger was issued, and only deliveries say that it left."""

from collections import Counter
from collections.abc import Iterable

from synchroscope.stream._wire.messages import DecisionHeader, DeliveryHeader, Status

STIMULATED, PARTIAL, LATE, FAILED, UNREPORTED = "stimulated", "partial", "late", "failed", "unreported"
FATES = {
    STIMULATED: "left in time through every output",
    PARTIAL: "left through one output and failed at another",
    LATE: "left, but took longer than an output's max_delay_s",
    FAILED: "failed at every output",
    UNREPORTED: "had no report from some output",
}
"""Of a trigger, with the words that follow "it". Any other decision's fate is its outcome."""

RECORD_SINK = "record"
"""The one entry of a status's `sinks` that is no output."""
_BEST_FIRST = ("confirmed", "unconfirmed", "late", "failed")


class Deliveries:
    """What a run's outputs said of its triggers. An output is known by its first report, or from a status."""

    def __init__(self, headers: Iterable[DeliveryHeader | Status] = (), outputs: Iterable[str] = ()) -> None:
        self.outputs = set(outputs)
        self._by_trigger: dict[int | None, dict[str, DeliveryHeader]] = {}
        for header in headers:
            self.add(header)

    def add(self, header: DeliveryHeader | Status) -> None:
        if isinstance(header, Status):
            self.outputs |= header.sinks.keys() - {RECORD_SINK}
        elif header.trigger_seq is not None:
            self.outputs.add(header.output)
            self._by_trigger.setdefault(header.trigger_seq, {})[header.output] = header

    def forget(self, decision: DecisionHeader) -> None:
        self._by_trigger.pop(decision.trigger_seq, None)

    def of(self, decision: DecisionHeader) -> list[DeliveryHeader]:
        """Each output's last word on its trigger."""
        return list(self._by_trigger.get(decision.trigger_seq, {}).values())

    def worst_result(self, decision: DecisionHeader) -> str | None:
        return max((own.result for own in self.of(decision)), key=_BEST_FIRST.index, default=None)

    def fate(self, decision: DecisionHeader) -> str:
        """One of `FATES` for a decision that fired, and the outcome of any other.

        The `trigger` topic is the only way out of a run with no output, so there a trigger has left once it
        is published. So has one of the first release, which neither numbered triggers nor reported on them.
        """
        if decision.outcome != "fired":
            return decision.outcome
        results = [own.result for own in self.of(decision)]
        if decision.trigger_seq is not None and len(results) < len(self.outputs):
            return UNREPORTED
        if "failed" in results:
            return FAILED if set(results) == {"failed"} else PARTIAL
        return LATE if "late" in results else STIMULATED

    def shortfalls(self, decisions: Iterable[DecisionHeader]) -> dict[str, str]:
        """For each fate of their triggers but `stimulated`, how many had it, in words."""
        fates = Counter(self.fate(own) for own in decisions if own.outcome == "fired")
        return {
            fate: f"{fates[fate]:,} of {fates.total():,} triggers {words}"
            for fate, words in FATES.items()
            if fates[fate] and fate != STIMULATED
        }
