"""Everywhere that an engine's messages go."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import msgspec

from synchroscope.stream._config import Config
from synchroscope.stream._log import LOGGED_TOPICS, Throttle, log, log_message
from synchroscope.stream._publisher import Publisher
from synchroscope.stream._wire import Message
from synchroscope.stream.recording._recorder import Recorder
from synchroscope.stream.sinks._callback import CallbackSink
from synchroscope.stream.sinks._sink import Sink
from synchroscope.stream.sinks._table import SINKS


class Outputs:
    """Closes with `stack`."""

    def __init__(
        self, config: Config, on_trigger: Callable[[Message], object] | None, stack: ExitStack
    ) -> None:
        self.publisher = Publisher(config.publish.address)
        stack.callback(self.publisher.close)
        self.recorder: Recorder | None = None
        self._config = config
        self._stack = stack
        self._sinks: dict[str, Sink] = {}
        self._problems: dict[str, str] = {}
        self._dropped: Counter[str] = Counter()
        self._early_changes: list[Message] = []
        self._throttle = Throttle()
        for name, kind in SINKS.items():
            if (options := getattr(config, name)) is not None:
                self._add(name, kind(**options))
        if on_trigger:
            self._add("callback", CallbackSink(on_trigger, {r.name: r.max_lag_s for r in config.trigger}))

    def start_recording(self) -> None:
        """Last of all, so that a start that fails leaves no folder."""
        if (settings := self._config.record).enabled:
            self.recorder = Recorder(settings.folder, self._config.to_toml(), settings.raw)
            self._add("record", self.recorder)
            for change in self._early_changes:  # A rule can be armed while the kernels compile.
                self.recorder.send(change)
            log.info("recording to %s", self.recorder.path)

    def _add(self, name: str, sink: Sink) -> None:
        self._sinks[name] = sink
        self._stack.callback(self._close, name)

    def _close(self, name: str) -> None:
        self._sinks[name].close()
        health = self._sinks[name].health()
        if health.dropped or (health.problem and name == "record"):
            log.error(
                "%s: %d not delivered%s", name, health.dropped, health.problem and f"; {health.problem}"
            )

    def send(self, message: Message) -> None:
        self.publisher.send(message)
        for sink in self._sinks.values():
            sink.send(message)
        if message.topic in LOGGED_TOPICS:
            log_message(message, self._throttle)
            if message.topic == "control" and self._config.record.enabled and not self.recorder:
                self._early_changes.append(message)

    def health(self) -> dict[str, Any]:
        """Also logs what has changed."""
        found = {name: sink.health() for name, sink in self._sinks.items()}
        for name, health in found.items():
            if health.problem != self._problems.get(name, ""):
                self._problems[name] = health.problem
                if text := self._throttle.admit(name, f"{name}: {health.problem or 'works again'}"):
                    (log.error if health.problem else log.info)("%s", text)
            if health.dropped > self._dropped[name]:
                self._dropped[name] = health.dropped
                if text := self._throttle.admit(
                    f"{name} drops", f"{name}: {health.dropped} not delivered so far"
                ):
                    log.warning("%s", text)
        return {name: msgspec.structs.asdict(health) for name, health in found.items()}
