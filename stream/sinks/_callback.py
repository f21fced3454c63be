"""A Python function that is called with each trigger, off the loop's thread."""

import contextlib
import logging
import queue
import threading
import time
from collections.abc import Callable, Mapping

from synchroscope.stream._wire import Message
from synchroscope.stream.sinks._sink import Health

_log = logging.getLogger("synchroscope")


class CallbackSink:
    """A trigger that waits longer than its rule's `max_lag_s`, behind a slow call, is dropped and counted."""

    def __init__(self, function: Callable[[Message], object], max_lag_s: Mapping[str, float]) -> None:
        self._function = function
        self._max_lag_s = max_lag_s
        self._queue: queue.Queue[tuple[float, Message] | None] = queue.Queue(256)
        self._problem = ""
        self._overflowed = self._failed = 0  # One counter for each thread.
        self._thread = threading.Thread(target=self._work, name="synchroscope-callback", daemon=True)
        self._thread.start()

    def send(self, message: Message) -> None:
        if message.topic == "trigger":
            try:
                self._queue.put_nowait((time.monotonic() + self._max_lag_s[message.header["name"]], message))
            except queue.Full:
                self._overflowed += 1
                self._problem = "the function does not return; make it quick"

    def _work(self) -> None:
        while (entry := self._queue.get()) is not None:
            deadline_s, message = entry
            problem = ""
            if time.monotonic() > deadline_s:
                problem = "the function was still busy with an earlier trigger; make it quick"
            else:
                try:
                    self._function(message)
                except Exception as error:
                    _log.exception("on_trigger failed")
                    problem = f"the function raised {error!r}"
            self._problem = problem
            self._failed += bool(problem)

    def health(self) -> Health:
        return Health("on_trigger", self._problem, self._overflowed + self._failed)

    def close(self) -> None:
        with contextlib.suppress(queue.Full):
            self._queue.put_nowait(None)
        self._thread.join(2.0)
