"""The engine: opening its parts in order, running them, and closing them."""

import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any, Self

from synchroscope.stream._config.load import Config, with_drawn_seeds
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Notice
from synchroscope.stream._engine.control_server import ControlServer
from synchroscope.stream._engine.log import log
from synchroscope.stream._engine.loop import Loop
from synchroscope.stream._engine.outputs import Outputs
from synchroscope.stream._engine.pauses import without_pauses
from synchroscope.stream._outputs.kinds import output_warnings
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.sockets import sockets_in
from synchroscope.stream.sources._kinds import open_source

_INTERRUPTIBLE_S = 0.1  # Windows delivers Ctrl-C only between waits.


class Engine:
    """Runs a config's source, pipeline and outputs, but not its dashboard.

    `run` blocks. In a `with` statement the engine runs on a thread of its own instead: it is ready when the
    block begins, and stops when that ends.
    `on_trigger` is called with each `trigger` message, on a thread of its own.
    """

    def __init__(self, config: Config, on_trigger: Callable[[Message], object] | None = None) -> None:
        self._config = with_drawn_seeds(config)
        self._on_trigger = on_trigger
        self._stopping = False
        self._loop: Loop | None = None
        self._settled = threading.Event()  # It is reading its source, or never will.
        self._thread: threading.Thread | None = None
        self._error: BaseException | None = None

    @property
    def status(self) -> dict[str, Any]:
        """The latest `status` header, for any thread to read. It is empty before the engine runs."""
        return self._loop.reporter.latest if self._loop else {}

    def stop(self) -> None:
        """Have `run` take in what is queued, for up to two seconds, finalize the profiles and return.

        No rule fires from now on. Safe in any thread and in a signal handler.
        """
        self._stopping = True

    def run(self, once: bool = False, on_ready: Callable[[], object] | None = None) -> None:
        """Block until `stop`, or with `once` until the source's first `end`.

        `on_ready` is called once everything is compiled and open, before the first message is read.
        """
        self._check_unused()
        config = self._config
        warnings = output_warnings(config.outputs, config.source, config.blanking)
        with ExitStack() as stack:
            server = stack.enter_context(closing(ControlServer(config.control.address)))
            outputs = Outputs(config, self._on_trigger, stack)
            server.take_datagrams_at(outputs.publisher.address)
            loop = self._loop = Loop(config, server, outputs, lambda: self._stopping)
            stack.enter_context(loop.pipeline)
            loop.compile()
            if self._stopping:
                return
            # The I/O thread that brought a chunk is still warm when its trigger has to leave.
            with sockets_in(outputs.publisher.context):
                source = stack.enter_context(closing(open_source(config.source)))
            outputs.stimulate = getattr(source, "stimulate", None)
            outputs.start_recording()
            stack.callback(loop.finish)
            for text in warnings:
                loop.pipeline.update(Notice(text))
            loop.reporter.source = source.description
            if on_ready:
                on_ready()
            stack.enter_context(without_pauses())
            loop.reporter.state = "waiting"
            loop.reporter.send()
            log.info("ready; publishing on %s; waiting for %s", outputs.publisher.address, source.description)
            self._settled.set()
            loop.run(source, once)

    def __enter__(self) -> Self:
        self._check_unused()
        self._thread = threading.Thread(
            target=self._run_in_background, name="synchroscope-engine", daemon=True
        )
        self._thread.start()
        try:
            while not self._settled.wait(_INTERRUPTIBLE_S):
                pass
        except KeyboardInterrupt:
            self.stop()
            raise
        if self._error:
            self.__exit__()
        return self

    def __exit__(self, *_: object) -> None:
        """Raises what ended the engine early, if anything did."""
        self.stop()
        if self._thread:
            self._thread.join()
        if self._error:
            raise self._error

    def _check_unused(self) -> None:
        if self._loop:
            raise UserError("this engine has run already; make a new one")

    def _run_in_background(self) -> None:
        try:
            self.run()
        except BaseException as error:
            if self._settled.is_set():  # Nobody is waiting for it now.
                log.error("the engine has stopped: %r", error)
            self._error = error
        finally:
            self._settled.set()
