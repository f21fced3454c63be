"""The engine's log, which a flood of faults cannot flood."""

import logging
import time
from collections import Counter

from synchroscope.stream._core.plate import listed_wells
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import (
    BlockHeader,
    ControlHeader,
    DecisionHeader,
    DeliveryHeader,
    EpochHeader,
    GapHeader,
    Header,
    NoticeHeader,
    typed,
)

log = logging.getLogger("synchroscope")

_BURST = 10
_PER_SECOND = 1.0

LOGGED_TOPICS = frozenset({"notice", "gap", "control", "epoch", "block", "decision", "delivery"})


class Throttle:
    """Lets a burst of each kind through, then one a second."""

    def __init__(self) -> None:
        self._free_at_s: dict[str, float] = {}
        self._held: Counter[str] = Counter()

    def admit(self, kind: str, text: str) -> str | None:
        """The text to show, with the count of those held back since the last; or None."""
        now_s = time.monotonic()
        free_at_s = max(self._free_at_s.get(kind, 0.0), now_s - _BURST / _PER_SECOND)
        if free_at_s > now_s:
            self._held[kind] += 1
            return None
        self._free_at_s[kind] = free_at_s + 1 / _PER_SECOND
        held = self._held.pop(kind, 0)
        return f"{text} (and {held} more)" if held else text


class MessageLog:
    """What several wells have to say in the same words takes one line.

    So it waits for `flush`, as does all that comes after it. A notice names its wells itself.
    """

    def __init__(self, throttle: Throttle) -> None:
        self._throttle = throttle
        self._waiting: dict[tuple[str, int, str, bool], list[str]] = {}

    def take(self, message: Message) -> None:
        if entry := _entry(typed(message)):
            well = None if message.topic == "notice" else message.header.get("well")
            if well or self._waiting:
                self._waiting.setdefault((message.topic, *entry, bool(well)), []).extend(
                    [well] if well else []
                )
            else:
                self._show(message.topic, *entry)

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for (topic, level, text, _), wells in waiting.items():
            self._show(topic, level, f"{listed_wells(wells)}: {text}" if wells else text)

    def _show(self, topic: str, level: int, text: str) -> None:
        """The operator's own changes and each automatic disarm are always shown."""
        is_unlimited = topic == "control" or level == logging.ERROR
        if shown := text if is_unlimited else self._throttle.admit(topic, text):
            log.log(level, "%s", shown)


def _entry(header: Header | None) -> tuple[int, str] | None:
    """Its level and its text."""
    match header:
        case NoticeHeader():
            return logging.ERROR if header.kind == "disarmed" else logging.WARNING, header.text
        # Blanking is routine, and shared noise has its own warning.
        case GapHeader() if header.cause not in ("blanked", "shared_noise"):
            span = f"from {header.start_s:.4f} s to {header.end_s:.4f} s"
            return logging.WARNING, f"{header.cause} {span}: {header.detail}"
        case ControlHeader(command="disarm", well=str()) if header.cause != "operator":
            return None  # One notice tells of all such wells.
        case ControlHeader():
            words = [header.command, header.name, header.value, header.selection or None, header.text or None]
            if header.time_s is not None:
                words += ["at", f"{header.time_s} s" if header.sample is None else f"sample {header.sample}"]
            return logging.INFO, " ".join(str(word) for word in words if word is not None)
        case EpochHeader():
            return logging.INFO, f"epoch {header.epoch}: {header.n_trains} trains from {header.start_s:.3f} s"
        case BlockHeader(name=None):
            return logging.INFO, f"the schedule is over at {header.time_s:.3f} s; nothing fires from now on"
        case BlockHeader():
            return logging.INFO, f"block {header.name!r} ({header.mode}) from {header.time_s:.3f} s"
        case DecisionHeader(outcome="stale" | "limit"):
            trigger = f"trigger {header.name!r} at {header.decided_s:.3f} s"
            return logging.WARNING, f"{trigger} was not sent: {header.outcome}"
        case DeliveryHeader(result="late" | "failed"):
            trigger = f"trigger {header.name!r} at {header.decided_s:.3f} s"
            return logging.WARNING, f"{header.output}: {trigger}: {header.result}; {header.detail}"
    return None
