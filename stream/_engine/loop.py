"""The loop: receive, detect, trigger and publish, on one blocking thread."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import closing

from synchroscope.stream._config.load import Config
from synchroscope.stream._core.items import End, Holding, Item, Notice, Source
from synchroscope.stream._engine.commands import Commands
from synchroscope.stream._engine.control_server import ControlServer
from synchroscope.stream._engine.intake import Intake
from synchroscope.stream._engine.interlocks import Interlocks
from synchroscope.stream._engine.load import LoadMeter
from synchroscope.stream._engine.log import log
from synchroscope.stream._engine.outputs import Outputs
from synchroscope.stream._engine.status import Reporter
from synchroscope.stream._pipeline.pipeline import EnginePipeline
from synchroscope.stream._pipeline.warm_up import warm_up
from synchroscope.stream.sources._played.playback import PlayedSource

_CHORES_S = 0.02
_COLLECT_S = 0.002
_AWAKE_S = 0.002
_DRAIN_S = 2.0
_DRAIN_READ_S = 0.01
_DRAINED_AFTER_S = 0.05  # Of waiting in all. A live rig always has more, but the engine waits for it.


class Loop:
    """Call `compile`, `run` and `finish` in turn, and close the `pipeline`."""

    def __init__(
        self, config: Config, server: ControlServer, outputs: Outputs, is_stopping: Callable[[], bool]
    ) -> None:
        self.pipeline = EnginePipeline(config, outputs.send, self._lag_s)
        self._intake = Intake(self.pipeline, outputs)
        self.reporter = Reporter(config, self.pipeline, self._intake, outputs, server.address)
        self._commands = Commands(config, self.pipeline, outputs, self.reporter)
        self._interlocks = Interlocks(server, self._commands, self.pipeline, outputs, self.reporter)
        self._config, self._server, self._outputs = config, server, outputs
        self._is_stopping = is_stopping
        self._once = self._has_ended = False
        self._chores_at_s = -math.inf

    def compile(self) -> None:
        """A second thread has the sockets meanwhile, since the compiler can hold this one for seconds."""
        done = threading.Event()

        def keep_alive() -> None:
            self.reporter.send()
            while not done.wait(_CHORES_S):
                self._server.answer(self._commands.handle)
                self.reporter.chores(time.perf_counter())

        thread = threading.Thread(target=keep_alive, name="synchroscope-compiling")
        thread.start()
        try:
            with closing(warm_up(self._config)) as steps:
                for share in steps:
                    if share is not None and self.reporter.compiled is None:
                        log.info("compiling the kernels for this computer; later starts take seconds")
                    self.reporter.compiled = share
                    if self._is_stopping():
                        break
        finally:
            self.reporter.compiled = None
            done.set()
            thread.join()

    def run(self, source: Source, once: bool) -> None:
        """Until it is stopping, or with `once` until the source's first end."""
        self._once = once
        self._follow(source)
        if not (self._has_ended or isinstance(source, PlayedSource)):
            self._drain(source)
        if isinstance(source, Holding):
            self._take(source.finish(), time.perf_counter())

    def finish(self) -> None:
        """Finalize the profiles, and record what the outputs say as they close."""
        self.pipeline.finish()
        self.reporter.state = "waiting"
        self.reporter.send()
        self._outputs.close_outputs()
        self.reporter.send_deliveries()
        self._outputs.close_record()
        self.reporter.send()

    def _lag_s(self, depth_s: float) -> float:
        """Endless where nothing may fire, so that every decision is stale, even for a rule with no limit."""
        now_s = time.perf_counter()
        if self._has_ended or self._is_stopping() or self._interlocks.may_have_missed_a_disarm(now_s):
            return math.inf
        return self._intake.lag.lag_s(now_s, depth_s)

    def _follow(self, source: Source) -> None:
        intake, read_at_s = self._intake, time.perf_counter()
        is_measuring, intake.meter = False, LoadMeter()
        while not self._is_stopping():
            self._interlocks.check(time.perf_counter())
            items = self._read_awake(source) or source.read(_COLLECT_S if is_measuring else _CHORES_S)
            now_s = time.perf_counter()
            turn_s, read_at_s = now_s - read_at_s, now_s
            if turn_s > 2 * _CHORES_S:
                intake.lag.away(turn_s - 2 * _CHORES_S)
            elif not items and turn_s > _CHORES_S / 2:
                intake.lag.idle()
            self._take(items, now_s)
            if self._has_ended:
                return
            if now_s - intake.data_at_s >= _CHORES_S:  # No more is coming for now.
                self.pipeline.flush()
            is_measuring = self.pipeline.collect()
            self._do_chores(now_s)
            intake.meter.turn_ends(now_s)

    def _read_awake(self, source: Source) -> list[Item]:
        """Poll for a moment if a trigger is near. Waking, with cold caches, takes longer than deciding."""
        if self.pipeline.expects_trigger:
            while time.perf_counter() < self._intake.data_at_s + _AWAKE_S:
                if items := source.read(0):
                    return items
        return []

    def _drain(self, source: Source) -> None:
        give_up_at_s, waited_s = time.perf_counter() + _DRAIN_S, 0.0
        while waited_s < _DRAINED_AFTER_S:
            if not (items := source.read(0)):
                asked_s = time.perf_counter()
                items = source.read(_DRAIN_READ_S)
                waited_s += min(time.perf_counter() - asked_s, _DRAIN_READ_S) if items else _DRAIN_READ_S
            now_s = time.perf_counter()
            self._take(items, now_s)
            if self._has_ended:
                return
            self.pipeline.collect()
            self._do_chores(now_s)
            if now_s > give_up_at_s:
                until_s = self.pipeline.status()["until_s"]
                rest = "it" if until_s is None else f"what came after {until_s:.3f} s"
                self.pipeline.update(Notice(f"stopped with input still queued; {rest} is left out"))
                return

    def _take(self, items: list[Item], read_at_s: float) -> None:
        for item in items:
            self._interlocks.check_before_data(time.perf_counter())
            self._intake.take(item, read_at_s)
            self._has_ended |= self._once and isinstance(item, End)

    def _do_chores(self, now_s: float) -> None:
        if now_s >= self._chores_at_s:
            self._chores_at_s = now_s + _CHORES_S
            self.reporter.chores(now_s)
