"""What the experimenter must not overlook. Each gets a line across the page for as long as it holds."""

from typing import Literal, NamedTuple

from synchroscope.dashboard._data.marks import UNDELIVERED, Marks
from synchroscope.stream._wire.messages import Status

_DISARM_CAUSES = {
    "trip": "One more trigger would have passed safety.trip_per_minute, so all rules are disarmed",
    "restart": "The rig restarted",
    "channels": "The rig's channels changed",
    "stall": "The engine stalled, and might have missed a request to disarm",
    "recording": "The recording failed",
    "condition": "A rule's own condition failed",
}


class Banner(NamedTuple):
    headline: str
    text: str
    tone: Literal["warning", "trouble"] = "trouble"

    def repeats(self, warning: str) -> bool:
        return warning in self.text or self.headline in warning


def banners(status: Status, marks: Marks) -> tuple[Banner, ...]:
    found = []
    if cause := status.disarmed_by:
        reason = _DISARM_CAUSES.get(cause, f"The engine disarmed itself ({cause})")
        found.append(
            Banner(
                "TRIPPED" if cause == "trip" else "DISARMED", f"{reason}. Check the set-up, then arm again."
            )
        )
    problems = {name: sink.problem for name, sink in status.sinks.items() if sink.problem}
    if "record" in problems:
        found.append(Banner("RECORDING FAILS", problems.pop("record")))
    for output, delivery in marks.last_deliveries.items():
        if delivery.result in UNDELIVERED:
            detail = f" ({delivery.detail})" if delivery.detail else ""
            fate = "was late" if delivery.result == "late" else "failed"
            problems.setdefault(output, f"the last trigger of {delivery.name} {fate}{detail}")
    found += [Banner("OUTPUT FAILS", f"{output}: {problem}") for output, problem in problems.items()]
    return (*found, *shared_spikes(status.shared_spikes))


def shared_spikes(warning: str | None) -> tuple[Banner, ...]:
    return (Banner("SHARED SPIKES", warning, "warning"),) if warning else ()
