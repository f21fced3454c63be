"""Where every outgoing message gets its epoch and its number."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._wire import Message


class Outbox:
    def __init__(self, emit: Callable[[Message], None]) -> None:
        self.epoch = 0
        self._emit = emit
        self._sent: defaultdict[str, int] = defaultdict(int)

    def send(self, topic: str, header: dict[str, Any], table: NDArray[np.void] | None = None) -> None:
        """Takes ownership of `header`."""
        header["epoch"] = self.epoch
        header["seq"] = self._sent[topic]
        self._sent[topic] += 1
        self._emit(Message(topic, header, table))
