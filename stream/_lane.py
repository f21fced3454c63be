"""Where the measures are computed: in line, or on a thread beside a live loop."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from synchroscope.stream._outbox import Outbox
from synchroscope.stream._wire import Message

_MAX_PENDING = 100  # About a second. Beyond it the loop waits, and so shows that it is behind.


class Lane:
    """Runs jobs in order. Their messages are always sent by the caller's thread.

    One slow train can hold back seconds of spikes and release them at once. At a thousand trains that is
    a tenth of a second of work, which no trigger should wait for.
    """

    def __init__(self, outbox: Outbox, threaded: bool) -> None:
        self.pending: deque[Future[list[Message]]] = deque()
        self.outbox = outbox
        self._pool = ThreadPoolExecutor(1, "synchroscope-measures") if threaded else None

    def submit(self, job: Callable[[], list[Message]]) -> None:
        if self._pool:
            self.collect(_MAX_PENDING)
            self.pending.append(self._pool.submit(job))
        else:
            self._send(job())

    def collect(self, most_pending: int = _MAX_PENDING) -> None:
        """Send what is done, waiting until no more than `most_pending` jobs are left."""
        pending = self.pending
        while pending and (len(pending) > most_pending or pending[0].done()):
            self._send(pending.popleft().result())

    def _send(self, messages: list[Message]) -> None:
        for message in messages:
            self.outbox.send(message.topic, message.header, message.table)

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
