"""The one path from a source's items to messages. It knows no sockets."""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any, Self

from synchroscope.detectors.sorting import SorterModel
from synchroscope.stream._config import Config
from synchroscope.stream._detection import make_detector
from synchroscope.stream._errors import UserError
from synchroscope.stream._items import Artifact, Break, End, Events, Item, Notice, SpikeBlock, Voltage
from synchroscope.stream._lane import Lane
from synchroscope.stream._outbox import Outbox
from synchroscope.stream._spike_input import SpikeInput
from synchroscope.stream._timeline import Timeline
from synchroscope.stream._voltage_input import VoltageInput
from synchroscope.stream._wire import Message

FLAGGED_UPSTREAM = "flagged upstream"


class Pipeline:
    """Detects, measures and decides, and calls `emit` with each message as soon as it exists.

    For live data pass `lag_s`, which returns how late the newest item is. Decisions past a rule's
    `max_lag_s` are then stale, and the pipeline never waits for a sorter to learn.
    A refused item raises UserError and changes nothing.
    """

    def __init__(
        self, config: Config, emit: Callable[[Message], None], lag_s: Callable[[], float] | None = None
    ) -> None:
        self._assemble(config, emit, (lambda _: lag_s()) if lag_s else None, threaded=False)

    def _assemble(
        self,
        config: Config,
        emit: Callable[[Message], None],
        lag_s: Callable[[float], float] | None,
        threaded: bool,
    ) -> None:
        self._config = config
        self._outbox = Outbox(emit)
        self._lane = Lane(self._outbox, threaded)
        self._timeline = Timeline(config, self._lane, lag_s or (lambda _: 0.0))
        self._voltage = VoltageInput(config, self._timeline, live=lag_s is not None)
        self._spikes = SpikeInput(config, self._timeline, live=lag_s is not None)
        self._cause = "start"
        self._ended = False
        self._decided_in_s: deque[float] = deque(maxlen=500)

    def update(self, item: Item) -> None:
        """Triggers go out in this call; spikes and profiles once `measures.interval_s` has gathered."""
        started_s = time.perf_counter()
        self._take(item)
        self._decided_in_s.append(time.perf_counter() - started_s)
        if (epoch := self._timeline.epoch) and epoch.is_due:
            epoch.flush()

    def _take(self, item: Item) -> None:
        if isinstance(item, Voltage):
            detection = self._voltage.prepare(item)
            if self._spikes.is_open:
                self._break("format", "voltage took the place of spikes")
            self._voltage.update(item, detection, self._cause)
            self._timeline.release_events()
            self._ended = False
        elif isinstance(item, SpikeBlock):
            self._spikes.update(item, self._cause, self._voltage.finish)
            self._timeline.release_events()
            self._ended = False
        elif isinstance(item, Events):
            self._timeline.take_events(item)
        elif isinstance(item, Break):
            self._break("break", item.cause)
        elif isinstance(item, Artifact):
            self._timeline.board.trust.withhold(item.start_s, item.end_s)
            if item.cause:
                self._timeline.gap(item.start_s, item.end_s, item.cause, FLAGGED_UPSTREAM)
        elif isinstance(item, End):
            self._end(item)
        elif isinstance(item, Notice):
            self._timeline.warn(item.text)
        else:
            raise UserError(getattr(item, "cause", "give the pipeline a Voltage, a SpikeBlock or Events"))

    def flush(self) -> None:
        """Send whatever has gathered."""
        self._timeline.flush()
        if self._timeline.edges.are_overdue:
            self._timeline.release_events()

    def finish(self, end_s: float | None = None) -> None:
        """Finalize the profiles with their edge rules. Another stream may follow."""
        self._timeline.release_events()
        if not self._ended:
            self._end(End(end_s))

    def _end(self, end: End) -> None:
        self._timeline.release_events()
        self._spikes.finish(end)
        self._voltage.finish(end.end_s)
        self._timeline.board.forget()
        self._cause, self._ended = "start", True
        until_s = self._timeline.until_s
        self._outbox.send("end", {} if until_s is None else {"end_s": until_s, "from_s": until_s})

    def _break(self, cause: str, detail: str) -> None:
        if epoch := self._timeline.epoch:
            if cause == "break":
                self._timeline.release_events()
            self._spikes.finish(End())
            self._voltage.finish()
            self._timeline.board.forget()
            self._timeline.gap(epoch.until_s, epoch.until_s, cause, detail)
            self._cause = cause

    def arm(self, name: str | None = None) -> None:
        """Arm one rule, or all, for decisions after the present watermark."""
        self._switch(name, armed=True)

    def disarm(self, name: str | None = None) -> None:
        self._switch(name, armed=False)

    def _switch(self, name: str | None, armed: bool) -> None:
        for rule in self._timeline.board.named(name):
            rule.armed = armed
        self._log_change("arm" if armed else "disarm", name, None)

    def set_level(self, name: str, level: float) -> None:
        """Change a rule's `above`, `below` or `margin`."""
        self._timeline.board.set_level(name, level)
        self._log_change("level", name, level)

    def set_threshold(self, threshold: float) -> None:
        """Change the detector's threshold from the next sample on."""
        detection = self._voltage.detection
        if detection is None or self._spikes.is_open:
            raise UserError("no voltage is coming in, so there is no threshold to change")
        try:
            detector = (
                detection.detector if self._voltage.is_open else make_detector(self._config, detection.form)
            )
            detector.threshold = threshold
        except ValueError as error:
            raise UserError(str(error)) from None
        self._voltage.threshold = threshold
        self._log_change("threshold", None, threshold)

    def _log_change(self, command: str, name: str | None, value: float | None) -> None:
        self._timeline.flush()
        self._outbox.send("control", {"command": command, "name": name, "value": value, **self._position()})

    def _position(self) -> dict[str, Any]:
        detection = self._voltage.detection if self._voltage.is_open else None
        return {"time_s": self._timeline.until_s, "sample": detection and detection.next_sample}

    def status(self) -> dict[str, Any]:
        """The part of the `status` header that follows from the data."""
        detector = self._voltage.detection.detector if self._voltage.detection else None
        loop_s = sorted(self._decided_in_s) or [math.nan]
        return {
            **self._timeline.describe(),
            **self._position(),
            "loop_s": {"median": loop_s[len(loop_s) // 2], "max": loop_s[-1]},
            "detector": self._config.detector["kind"] if detector else None,
            "threshold": float(detector.threshold) if detector else None,
            "noise_uv": detector.noise.tolist() if detector else [],
            "channel_faults": int(detector.faults.sum()) if detector else 0,
            "channel_states": detector.flags.tolist() if detector else [],
        }

    def close(self) -> None:
        """Stop a sorter that is still learning."""
        self._lane.close()
        if self._voltage.detection:
            self._voltage.detection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class EnginePipeline(Pipeline):
    """Adds what only the engine needs, so that it stays out of the public class."""

    def __init__(
        self, config: Config, emit: Callable[[Message], None], lag_s: Callable[[float], float]
    ) -> None:
        """`lag_s` is told how far before the watermark a decision lies."""
        self._assemble(config, emit, lag_s, threaded=True)

    def collect(self) -> bool:
        """Send the profiles that their thread has finished. Returns whether it is at work on more."""
        self._lane.collect()
        return bool(self._lane.pending)

    @property
    def outbox(self) -> Outbox:
        return self._outbox

    def send_traces(self, channels: list[int]) -> None:
        """Send these channels' filtered voltage since the last call, and keep it for the next."""
        if self._voltage.detection and self._voltage.is_open:
            self._voltage.detection.send_traces(channels)

    @property
    def sorter_model(self) -> SorterModel | None:
        """The model that labels the spikes, once units have begun."""
        sorting = self._voltage.detection.sorting if self._voltage.detection else None
        return sorting.model if sorting and sorting.sorter else None
