"""The engine: opening its parts in order, running them, and closing them."""

import gc
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, Self

import msgspec

from synchroscope.stream._config import Config, with_drawn_seeds
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._engine.control_server import ControlServer
from synchroscope.stream._engine.log import log
from synchroscope.stream._engine.outputs import Outputs
from synchroscope.stream._engine.run import Run
from synchroscope.stream._outputs.kinds import output_warnings
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.sockets import sockets_in
from synchroscope.stream.sources._kinds import open_source

_INTERRUPTIBLE_S = 0.1  # Windows delivers Ctrl-C only between waits.
_SWITCH_INTERVAL_S = 0.0002  # No other thread may keep the loop waiting for the GIL.

_lock = threading.Lock()
_intervals_s: list[float] = []  # What each running engine found. The first is the program's own.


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
        self._run: Run | None = None
        self._settled = threading.Event()  # It is reading its source, or never will.
        self._thread: threading.Thread | None = None
        self._error: BaseException | None = None

    @property
    def status(self) -> dict[str, Any]:
        """The latest `status` header, for any thread to read. It is empty before the engine runs."""
        latest = self._run.latest_status if self._run else None
        return dict(msgspec.to_builtins(latest.header)) if latest else {}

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
        warnings = output_warnings(config.outputs, config.source, config.blanking, config.plate is not None)
        with ExitStack() as stack:
            server = stack.enter_context(closing(ControlServer(config.control.address)))
            outputs = Outputs(config, self._on_trigger, stack)
            server.take_datagrams_at(outputs.publisher.address)
            run = self._run = stack.enter_context(
                closing(Run(config, server, outputs, lambda: self._stopping))
            )
            stack.push(run.announce_end)
            run.compile()
            if self._stopping:
                return
            # The I/O thread that brought a chunk is still warm when its trigger has to leave.
            with sockets_in(outputs.publisher.context):
                source = stack.enter_context(closing(open_source(config.source, config.plate is not None)))
            outputs.stimulate = getattr(source, "stimulate", None)
            outputs.start_recording()
            stack.callback(run.finish)
            for text in warnings:
                run.loop.outbox.warn(text)
            run.source_description = source.description
            if on_ready:
                on_ready()
            stack.enter_context(without_pauses())
            run.announce_ready()
            self._settled.set()
            run.follow(source, once)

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
        if self._run:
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


@contextmanager
def without_pauses() -> Iterator[None]:
    """Keep the interpreter from pausing the loop. It holds until the process's last engine stops."""
    with _lock:
        _intervals_s.append(sys.getswitchinterval())
        sys.setswitchinterval(min(_SWITCH_INTERVAL_S, _intervals_s[0]))
        gc.freeze()  # A full collection over the libraries' objects would stall the loop for 50 ms.
    try:
        yield
    finally:
        with _lock:
            sys.setswitchinterval(_intervals_s.pop())
            if not _intervals_s:
                gc.unfreeze()
