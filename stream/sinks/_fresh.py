"""Triggers on their way from the loop to an output's thread."""

import math
import queue
import time

from synchroscope.stream._errors import UserError
from synchroscope.stream._wire import Message

_MAX_WAITING = 256


class FreshTriggers:
    """A bounded queue that drops, and counts, whatever has waited longer than `max_delay_s`.

    The loop puts and one other thread takes. Each has its own count, so neither needs a lock.
    """

    def __init__(self, max_delay_s: float, setting: str) -> None:
        if not 0 < max_delay_s < math.inf:
            raise UserError(f"{setting} is {max_delay_s}; give a positive number of seconds")
        self._max_delay_s = max_delay_s
        self._queue: queue.SimpleQueue[tuple[float, Message]] = queue.SimpleQueue()
        self._n_refused = 0
        self._n_given_up = 0

    @property
    def dropped(self) -> int:
        return self._n_refused + self._n_given_up

    def put(self, trigger: Message) -> None:
        if self._queue.qsize() < _MAX_WAITING:
            self._queue.put((time.perf_counter() + self._max_delay_s, trigger))
        else:
            self._n_refused += 1

    def take(self, timeout_s: float = 0.0) -> Message | None:
        """The oldest trigger that is still in time."""
        while True:
            try:
                expiry, trigger = self._queue.get(timeout=timeout_s)
            except queue.Empty:
                return None
            if time.perf_counter() <= expiry:
                return trigger
            self.give_up()
            timeout_s = 0.0

    def give_up(self) -> None:
        """Count a trigger that was taken and not delivered."""
        self._n_given_up += 1

    def discard(self) -> None:
        while self.take() is not None:
            self.give_up()
