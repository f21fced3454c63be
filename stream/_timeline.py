"""The run as a series of epochs, with its gaps and warnings."""

from collections import Counter, deque
from collections.abc import Callable
from typing import Any

from synchroscope.stream._config import Config
from synchroscope.stream._edges import Edges
from synchroscope.stream._epoch import Epoch
from synchroscope.stream._items import Events
from synchroscope.stream._lane import Lane
from synchroscope.stream._layout import Layout
from synchroscope.stream.triggers._board import Board

_NO_VOLTAGE = {"sample_rate_hz": None, "n_channels": None, "first_sample": None, "uv_per_unit": None}


class Timeline:
    """Pending spikes go out before any other message, so that a record replays in the order it happened."""

    def __init__(self, config: Config, lane: Lane, lag_s: Callable[[float], float]) -> None:
        self.outbox = lane.outbox
        self._lane = lane
        self.board = Board(config.trigger, config.measures, lane.outbox, lag_s)
        self.edges = Edges(config.blanking, self.board, lane.outbox)
        self.epoch: Epoch | None = None
        self.latest: Epoch | None = None
        """The open epoch, or else the last one."""
        self.counts: Counter[str] = Counter()
        self.warnings: deque[str] = deque(maxlen=8)
        self._settings = config.measures

    @property
    def until_s(self) -> float | None:
        return self.latest.until_s if self.latest else None

    def open(self, layout: Layout, start_s: float, cause: str, **facts: Any) -> Epoch:
        if self.latest:
            self.outbox.epoch += 1
            self.counts.update(n_spikes=self.latest.n_spikes, blanked_spikes=self.latest.n_blanked)
        facts = {"cause": cause, **_NO_VOLTAGE, **facts}
        self.epoch = self.latest = Epoch(layout, start_s, facts, self._settings, self.board, self._lane)
        self.edges.release()
        for text in layout.warnings:
            if text not in self.warnings:
                self.warn(text)
        return self.epoch

    def take_events(self, events: Events) -> None:
        """Unless they belong to the open epoch, or to the first, they wait for the next data to tell."""
        self.edges.hold(events)
        if self.latest is None or (self.epoch and self.edges.belong_to(self.epoch)):
            self.release_events()

    def release_events(self) -> None:
        if self.edges.held:
            self.flush()
            self.edges.release()

    def stop_triggers(self) -> None:
        """What only the end of an epoch brings to light is too late to act on."""
        if self.epoch:
            self.board.trust.suspect_since_s = min(self.board.trust.suspect_since_s, self.epoch.until_s)

    def close(self, end_s: float) -> None:
        if self.epoch:
            self.epoch.close(end_s)
            self.epoch = None

    def flush(self) -> None:
        if self.epoch:
            self.epoch.flush()

    def gap(self, start_s: float, end_s: float, cause: str, detail: str, lost_samples: int = 0) -> None:
        self.flush()
        self.counts["lost_samples"] += lost_samples
        if cause not in ("late_start", "break"):
            self.counts["artifacts" if cause == "artifact" else "gaps"] += 1
        header = {"start_s": start_s, "end_s": end_s, "cause": cause, "detail": detail}
        self.outbox.send("gap", {**header, "lost_samples": lost_samples})

    def warn(self, text: str) -> None:
        if text in self.warnings:
            self.warnings.remove(text)
        self.warnings.append(text)
        self.outbox.send("notice", {"text": text, "time_s": self.until_s})

    def describe(self) -> dict[str, Any]:
        counts, latest = self.counts, self.latest
        no_epoch: dict[str, Any] = {
            "start_s": None,
            "n_trains": None,
            "train_channels": [],
            "train_labels": [],
            "subsets": {},
        }
        return {
            **(latest.facts if latest else {**no_epoch, **_NO_VOLTAGE}),
            "max_silence_s": self._settings.max_silence_s,
            "max_tau_s": self._settings.max_tau_s,
            "until_s": self.until_s,
            "values": latest.values if latest else {},
            "n_spikes": counts["n_spikes"] + (latest.n_spikes if latest else 0),
            "blanked_spikes": counts["blanked_spikes"] + (latest.n_blanked if latest else 0),
            **{key: counts[key] for key in ("lost_samples", "gaps", "artifacts", "unsorted_spikes")},
            "rules": [rule.describe() for rule in self.board.rules],
            "warnings": list(self.warnings),
        }
