"""The engine's log, which a flood of faults cannot flood."""

import logging
import time
from collections import Counter

from synchroscope.stream._wire import Message

log = logging.getLogger("synchroscope")

_BURST = 10
_PER_SECOND = 1.0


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


def log_message(message: Message, throttle: Throttle) -> None:
    header, level = message.header, logging.WARNING
    if message.topic == "notice":
        text = header["text"]
    elif message.topic == "gap":
        text = (
            f"{header['cause']} from {header['start_s']:.4f} s to {header['end_s']:.4f} s: {header['detail']}"
        )
    elif message.topic == "control":
        words = [header["command"], header["name"], header["value"]]
        place = f"sample {header['sample']}" if header["sample"] is not None else f"{header['time_s']} s"
        text = " ".join(str(word) for word in words if word is not None)
        text, level = text + (f" at {place}" if header["time_s"] is not None else ""), logging.INFO
    elif message.topic == "epoch":
        text = f"epoch {header['epoch']}: {header['n_trains']} trains from {header['start_s']:.3f} s"
        level = logging.INFO
    elif message.topic == "decision" and header["outcome"] in ("stale", "limit"):
        text = f"trigger {header['name']!r} at {header['decided_s']:.3f} s was not sent: {header['outcome']}"
    else:
        return
    if shown := text if message.topic == "control" else throttle.admit(message.topic, text):
        log.log(level, "%s", shown)


LOGGED_TOPICS = frozenset({"notice", "gap", "control", "epoch", "decision"})
