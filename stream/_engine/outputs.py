"""Everywhere that an engine's messages go: its socket, the outputs, the record and the log."""

import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from synchroscope.stream._config import Config, why_never_armed
from synchroscope.stream._engine.log import LOGGED_TOPICS, MessageLog, Throttle, log
from synchroscope.stream._outputs.kinds import open_output
from synchroscope.stream._outputs.thread import OutputThread
from synchroscope.stream._outputs.user_code import CallbackOutput
from synchroscope.stream._wire.format import Message, encode
from synchroscope.stream._wire.messages import DeliveryHeader, Health, SubscribersHeader
from synchroscope.stream._wire.sockets import bind, open_socket
from synchroscope.stream._wire.stimuli import RECORD_SINK
from synchroscope.stream.recording._recorder import Recorder

_RECORDED_FROM_THE_START = ("control", "notice")  # A rule can be armed while the kernels compile.
# For each subscriber: over a minute. One that falls further behind sees it in `seq`.
_QUEUE_MESSAGES = 50_000
_FLUSH_MS = 3000
_MAX_CHANGES = 100
_MORE = int(zmq.SNDMORE)


class Outputs:
    """Closes with `stack`, in so far as it has not been closed before.

    `stimulate` is that of a source that answers triggers, as the simulator does.
    """

    def __init__(
        self, config: Config, on_trigger: Callable[[Message], object] | None, stack: ExitStack
    ) -> None:
        self.publisher = Publisher(config.publish.address)
        self.recorder: Recorder | None = None
        self.stimulate: Callable[[dict[str, Any]], object] | None = None
        self.status_is_outdated = False
        self._config, self._never_armed = config, why_never_armed(config)
        self.threads: dict[str, OutputThread] = {}
        """Triggers reach these through the gate alone."""
        self._open: dict[str, OutputThread | Recorder] = {}
        self._problems: dict[str, str] = {}
        self._dropped: Counter[str] = Counter()
        self._early: list[Message] = []
        self._throttle = Throttle()
        self._log = MessageLog(self._throttle)
        for close in (self.publisher.close, self.close_record, self.close_outputs):
            stack.callback(close)
        for name, options in config.outputs.items():
            self._open[name] = self.threads[name] = open_output(name, options, config.plate is not None)
        if on_trigger:
            callback = CallbackOutput(on_trigger)
            self._open["callback"] = self.threads["callback"] = OutputThread("callback", callback)

    def start_recording(self) -> None:
        """Last of all, so that a start that fails leaves no folder."""
        if (settings := self._config.record).enabled:
            self._open[RECORD_SINK] = self.recorder = Recorder(
                settings.folder, self._config.to_toml(), settings.raw
            )
            for message in self._early:
                self.recorder.send(message)
            log.info("recording to %s", self.recorder.path)

    @property
    def forbidding_failure(self) -> str:
        """Where `[safety]` allows no trigger that is not recorded: what forbids one now, and its fix."""
        if self._config.safety.disarm_on_record_failure and self.recorder and self.recorder.failure:
            return (
                f"recording is failing ({self.recorder.failure}), and safety.disarm_on_record_failure is "
                "set; make room on the disk, wait until recording works again, and then arm"
            )
        return self._never_armed

    def send(self, message: Message) -> None:
        self.publisher.send(message)
        for output in self.threads.values():
            output.observe(message)
        if self.recorder and RECORD_SINK in self._open:
            self.recorder.send(message)
        if self.stimulate and message.topic == "trigger":
            self.stimulate(dict(message.header))  # The source may be a plug-in.
        if message.topic in LOGGED_TOPICS:
            self._log.take(message)
            self.status_is_outdated |= message.topic in ("control", "block")
            if (
                message.topic in _RECORDED_FROM_THE_START
                and self._config.record.enabled
                and not self.recorder
            ):
                self._early.append(message)

    def deliveries(self) -> list[DeliveryHeader]:
        return [header for output in self.threads.values() for header in output.deliveries()]

    def health(self) -> dict[str, Health]:
        """Also logs what has changed, and what the wells have said."""
        self._log.flush()
        outputs: dict[str, OutputThread | Recorder] = {
            **self.threads,
            **({RECORD_SINK: self.recorder} if self.recorder else {}),
        }
        found = {name: output.health() for name, output in outputs.items()}
        for name, health in found.items():
            if health.problem != self._problems.get(name, ""):
                self._problems[name] = health.problem
                if text := self._throttle.admit(name, f"{name}: {health.problem or 'works again'}"):
                    (log.error if health.problem else log.info)("%s", text)
            if health.dropped > self._dropped[name] and name in self._open:
                self._dropped[name] = health.dropped
                if text := self._throttle.admit(f"{name} drops", f"{_lost(name, health.dropped)} so far"):
                    log.warning("%s", text)
        return found

    def close_outputs(self) -> None:
        """They then have their last deliveries to report."""
        with ExitStack() as stack:
            for name in self.threads:
                stack.callback(self._close, name)

    def close_record(self) -> None:
        self._close(RECORD_SINK)

    def _close(self, name: str) -> None:
        if output := self._open.pop(name, None):
            output.close()
            if n_dropped := output.health().dropped:
                log.error("%s", _lost(name, n_dropped))


def _lost(name: str, count: int) -> str:
    return f"{name}: {count} not {'recorded' if name == RECORD_SINK else 'delivered'}"


class Publisher:
    """Never blocks. It sees subscriptions, so that traces cost nothing until somebody asks for them."""

    def __init__(self, address: str) -> None:
        self.context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = open_socket(zmq.XPUB, self.context)
        self._socket.sndhwm = _QUEUE_MESSAGES
        self._socket.maxmsgsize = 4096  # Only subscriptions come in.
        self._socket.xpub_verbose = True
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        try:
            self.address = bind(self._socket, address, "publish.address")
        except ValueError:
            self._monitor.close(0)
            self.context.term()
            raise
        self.traced: list[int] = []
        self._n_subscribers = 0

    def send(self, message: Message) -> None:
        topic, header, payload = encode(message)
        self._socket.send(topic, _MORE)
        self._socket.send(header, _MORE)
        self._socket.send(payload)

    def someone_joined(self) -> bool:
        """Whether somebody has subscribed to the status since the last call. Also updates `traced`."""
        joined = False
        for _ in range(_MAX_CHANGES):
            if self._socket.getsockopt(zmq.EVENTS) != zmq.POLLIN | zmq.POLLOUT:
                break
            change = self._socket.recv()
            subscribes, topic = change[:1] == b"\1", change[1:]
            joined |= subscribes and b"status".startswith(topic)
            if trace := re.fullmatch(rb"trace/(0|[1-9]\d{0,4})/", topic):
                others = [channel for channel in self.traced if channel != int(trace[1])]
                self.traced = [int(trace[1]), *others] if subscribes else others
        return joined

    def comings_and_goings(self) -> Iterator[SubscribersHeader]:
        """One for each connection that has begun or ended since the last call."""
        while self._monitor.poll(0):
            joined = recv_monitor_message(self._monitor)["event"] == zmq.EVENT_ACCEPTED
            self._n_subscribers += 1 if joined else -1
            yield SubscribersHeader("joined" if joined else "left", self._n_subscribers, time.time())

    def close(self) -> None:
        self._socket.disable_monitor()
        self._monitor.close(0)
        self._socket.close(_FLUSH_MS)
        self.context.term()
