"""The loop: receive, detect, trigger and publish, on one blocking thread."""

import math
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

from synchroscope.stream._config import Config
from synchroscope.stream._control_server import ControlServer, Request
from synchroscope.stream._errors import UserError
from synchroscope.stream._items import Break, End, Holding, Item, Notice, Source, SpikeBlock, Voltage
from synchroscope.stream._lag import LagMeter
from synchroscope.stream._load import LoadMeter
from synchroscope.stream._log import Throttle, log
from synchroscope.stream._outputs import Outputs
from synchroscope.stream._pipeline import EnginePipeline
from synchroscope.stream._sockets import sockets_in
from synchroscope.stream._warm_up import warm_up
from synchroscope.stream._wire import Message
from synchroscope.stream.sources._played import PlayedSource
from synchroscope.stream.sources._table import open_source
from synchroscope.stream.triggers._rule import long_block_warning

_CHORES_S = 0.02
_COLLECT_S = 0.002
_STATUS_S = 0.5
_SILENT_S = 1.0
_SLOW_START_S = 2.5
_SATURATED = 0.9
_DRAIN_S = 2.0
_DRAIN_READ_S = 0.01
_DRAINED_AFTER_S = 0.05  # Of waiting in all. A live rig always has more, but the engine waits for it.


class Engine:
    """Runs a config's source, pipeline and outputs, but not its dashboard.

    `on_trigger` is called with each `trigger` message, on a thread of its own.
    `status` is the latest `status` header, for any thread to read.
    """

    def __init__(self, config: Config, on_trigger: Callable[[Message], object] | None = None) -> None:
        self.status: dict[str, Any] = {}
        self._config = config
        self._on_trigger = on_trigger
        self._stopping = False
        self._run_id = uuid.uuid4().hex
        self._max_lag_s = min((rule.max_lag_s for rule in config.trigger), default=0.1)
        self._lag = LagMeter()
        self._meter = LoadMeter()
        self._throttle = Throttle()
        self._description = ""
        self._state = "compiling"
        self._bad_messages = 0
        self._worst_lag_s = 0.0
        self._warns_of_long_blocks = bool(config.trigger)
        self._data_at_s = self._data_due_s = -math.inf
        self._status_at_s = time.monotonic()
        self._model_kept: object = None

    def stop(self) -> None:
        """Have `run` take in what is queued, for up to two seconds, finalize the profiles and return.

        No rule fires from now on. Safe in any thread and in a signal handler.
        """
        self._stopping = True

    def run(self, once: bool = False, on_ready: Callable[[], object] | None = None) -> None:
        """Block until `stop`, or with `once` until the source's first `end`.

        `on_ready` is called once everything is compiled and open, before the first message is read.
        """
        if self.status:
            raise UserError("this engine has run already; make a new one")
        with ExitStack() as stack:
            self._control = stack.enter_context(closing(ControlServer(self._config.control.address)))
            self._outputs = Outputs(self._config, self._on_trigger, stack)
            self._pipeline = stack.enter_context(
                EnginePipeline(self._config, self._outputs.send, self._lag_s)
            )
            self._compile()
            if self._stopping:
                return
            # The I/O thread that brought a chunk is still warm when its trigger has to leave.
            with sockets_in(self._outputs.publisher.context):
                source = stack.enter_context(closing(open_source(self._config.source)))
            self._description = source.description
            self._outputs.start_recording()
            stack.callback(self._finish)
            if on_ready:
                on_ready()
            self._state = "waiting"
            self._send_status()
            log.info(
                "ready; publishing on %s; waiting for %s", self._outputs.publisher.address, self._description
            )
            has_ended = self._loop(source, once)
            if not (has_ended or isinstance(source, PlayedSource)):
                self._drain(source, once)
            if isinstance(source, Holding):
                self._take_all(source.finish(), time.monotonic(), once=False)

    def _lag_s(self, depth_s: float) -> float:
        """Endless after `stop`, so that every decision is stale, even for a rule with no limit."""
        return math.inf if self._stopping else self._lag.lag_s(time.monotonic(), depth_s)

    def _compile(self) -> None:
        """A second thread has the sockets meanwhile, since the compiler holds this one for many seconds."""
        done = threading.Event()

        def keep_alive() -> None:
            say_at_s = time.monotonic() + _SLOW_START_S
            self._send_status()
            while not done.wait(_CHORES_S):
                self._chores(time.monotonic())
                if time.monotonic() > say_at_s:
                    say_at_s = math.inf
                    log.info("compiling the kernels; a first start takes a minute or so, later ones seconds")

        thread = threading.Thread(target=keep_alive, name="synchroscope-compiling")
        thread.start()
        try:
            for _ in warm_up(self._config):
                if self._stopping:
                    break
        finally:
            done.set()
            thread.join()

    def _loop(self, source: Source, once: bool) -> bool:
        """Returns whether it was the source's end that stopped it."""
        chores_at_s = read_at_s = time.monotonic()
        is_measuring, self._meter = False, LoadMeter()
        while not self._stopping:
            items = source.read(_COLLECT_S if is_measuring else _CHORES_S)
            now_s = time.monotonic()
            turn_s, read_at_s = now_s - read_at_s, now_s
            if turn_s > 2 * _CHORES_S:
                self._lag.away(turn_s - 2 * _CHORES_S)
            elif not items and turn_s > _CHORES_S / 2:
                self._lag.idle()
            if self._take_all(items, now_s, once):
                return True
            if now_s - self._data_at_s >= _CHORES_S:  # No more is coming for now.
                self._pipeline.flush()
            is_measuring = self._pipeline.collect()
            if now_s >= chores_at_s:
                chores_at_s = now_s + _CHORES_S
                self._chores(now_s)
            self._meter.turn_ends(now_s)
        return False

    def _drain(self, source: Source, once: bool) -> None:
        give_up_at_s, waited_s = time.monotonic() + _DRAIN_S, 0.0
        while waited_s < _DRAINED_AFTER_S:
            if not (items := source.read(0)):
                asked_s = time.monotonic()
                items = source.read(_DRAIN_READ_S)
                waited_s += min(time.monotonic() - asked_s, _DRAIN_READ_S) if items else _DRAIN_READ_S
            now_s = time.monotonic()
            if self._take_all(items, now_s, once):
                return
            self._pipeline.collect()
            if now_s - self._status_at_s >= _STATUS_S:
                self._send_status()
            if now_s > give_up_at_s:
                until_s = self._pipeline.status()["until_s"]
                rest = "it" if until_s is None else f"what came after {until_s:.3f} s"
                self._pipeline.update(Notice(f"stopped with input still queued; {rest} is left out"))
                return

    def _take_all(self, items: list[Item], now_s: float, once: bool) -> bool:
        """Returns whether an end among them stops the engine."""
        has_ended = False
        for item in items:
            self._take(item, now_s)
            if once and isinstance(item, End):
                has_ended = self._stopping = True
        return has_ended

    def _take(self, item: Item, now_s: float) -> None:
        if isinstance(item, Voltage):
            length_s = len(item.samples) / item.sample_rate_hz
            until_s = item.first_sample / item.sample_rate_hz + length_s
        elif isinstance(item, SpikeBlock):
            length_s, until_s = 0.0, item.until_s
        else:
            if self._accept(item) and isinstance(item, End | Break):
                self._lag.restart()
            return
        self._lag.offer(until_s, now_s)
        if not self._accept(item):
            return
        self._worst_lag_s = max(self._worst_lag_s, self._lag.accept(self._meter.load > _SATURATED))
        self._data_at_s, self._data_due_s = now_s, now_s + _SILENT_S + length_s
        if self._outputs.recorder and self._config.record.raw and isinstance(item, Voltage):
            self._outputs.recorder.send_voltage(item, self._pipeline.outbox.epoch)

    def _accept(self, item: Item) -> bool:
        try:
            self._pipeline.update(item)
        except UserError as error:
            self._bad_messages += 1
            self._warn("bad message", f"skipped a message: {error}")
            return False
        return True

    def _warn(self, kind: str, text: str) -> None:
        if shown := self._throttle.admit(kind, text):
            self._pipeline.update(Notice(shown))

    def _chores(self, now_s: float) -> None:
        self._control.answer(self._obey)
        before = self._state
        if before != "compiling":
            self._update_state(now_s)
        publisher = self._outputs.publisher
        for change in publisher.comings_and_goings():
            header = {"change": change, "count": publisher.n_subscribers, "unix_s": time.time()}
            self._pipeline.outbox.send("subscribers", header)
        joined = publisher.someone_joined()
        # Display work is the first to go.
        shedding = self._state == "behind" or self._meter.load > _SATURATED
        self._pipeline.send_traces([] if shedding else publisher.traced)
        if joined or self._state != before or now_s - self._status_at_s >= _STATUS_S:
            self._send_status()
        if self._outputs.recorder and (model := self._pipeline.sorter_model) not in (None, self._model_kept):
            self._model_kept = model
            self._outputs.recorder.attach(f"sorter-epoch-{self._pipeline.outbox.epoch}.npz", model.save)

    def _update_state(self, now_s: float) -> None:
        state = "behind" if self._worst_lag_s > self._max_lag_s else "running"
        state = "waiting" if now_s > self._data_due_s else state
        if state == "behind" != self._state:
            self._warn("behind", f"{self._worst_lag_s:.2f} s behind the source; stale decisions are not sent")
        elif state == "waiting" != self._state:
            log.info("no data; waiting for %s", self._description)
        self._state = state
        if self._warns_of_long_blocks and (
            text := long_block_warning(self._config.trigger, self._lag.block_s)
        ):
            self._warns_of_long_blocks = False
            self._pipeline.update(Notice(text))

    def _send_status(self) -> None:
        self._status_at_s = time.monotonic()
        header = {
            "state": self._state,
            "run": self._run_id,
            "source": self._description,
            "lag_s": self._worst_lag_s,
            "load": self._meter.load,
            "bad_messages": self._bad_messages,
            "sinks": self._outputs.health(),
            "publish_address": self._outputs.publisher.address,
            "control_address": self._control.address,
            **self._pipeline.status(),
        }
        self._worst_lag_s = self._lag.latest_s if self._state == "behind" else 0.0
        self._pipeline.outbox.send("status", header)
        self.status = header

    def _obey(self, request: Request) -> dict[str, Any]:
        pipeline = self._pipeline
        if request.command == "arm":
            pipeline.arm(request.name)
        elif request.command == "disarm":
            pipeline.disarm(request.name)
        elif request.command == "level" and request.name is not None and request.value is not None:
            pipeline.set_level(request.name, request.value)
        elif request.command == "threshold" and request.value is not None:
            pipeline.set_threshold(request.value)
        elif request.command == "ping":
            return {}
        else:
            raise UserError("level takes a name and a value, and threshold takes a value")
        self._send_status()
        return {key: self.status[key] for key in ("rules", "threshold", "time_s", "sample")}

    def _finish(self) -> None:
        self._pipeline.finish()
        self._state = "waiting"
        self._send_status()
