"""Reading an engine's results."""

import time
import warnings
from collections import deque
from collections.abc import AsyncIterator, Iterable, Iterator
from typing import Self

import zmq

from synchroscope.measures._catalog import MEASURES
from synchroscope.stream._core.errors import UserError, listed, nearest
from synchroscope.stream._core.limits import ENGINE_ADDRESS
from synchroscope.stream._wire.format import Message, WireError, decode
from synchroscope.stream._wire.messages import HEADERS
from synchroscope.stream._wire.sockets import connect, open_socket
from synchroscope.stream._wire.well_view import WellView

_QUEUE_MESSAGES = 20_000
_LONGEST_POLL_S = 0.25  # Windows delivers Ctrl-C only between polls.
_OF_THE_WELLS = ("epoch", "selection", "status")


class Subscriber:
    """Iterates over an engine's messages on `topics` (prefixes; all by default). One thread at a time.

    It works with `for` and with `async for`.
    `lost` counts the messages that were missed, going by each topic's `seq`, or that could not be read.
    With `well`, a plate's messages come as those of a run with that well alone.
    """

    def __init__(
        self,
        address: str = ENGINE_ADDRESS,
        topics: str | Iterable[str] | None = None,
        well: str | None = None,
    ) -> None:
        names = [topics or ""] if topics is None or isinstance(topics, str) else list(topics)
        for topic in names:
            _warn_if_unknown(topic)
        self.lost = 0
        self._last_seq: dict[str, int] = {}
        self._socket = open_socket(zmq.SUB)
        self._socket.rcvhwm = _QUEUE_MESSAGES
        self._topics, self._view = names, None if well is None else WellView(well)
        self._viewed: deque[Message] = deque()
        for topic in (*names, *(_OF_THE_WELLS if self._view else ())):
            self._socket.subscribe(topic)
        connect(self._socket, address, "the engine's address")

    def subscribe(self, topic: str) -> None:
        _warn_if_unknown(topic)
        self._socket.subscribe(topic)
        self._topics.append(topic)

    def unsubscribe(self, topic: str) -> None:
        if topic in self._topics:
            self._socket.unsubscribe(topic)
            self._topics.remove(topic)
        self._last_seq = {name: seq for name, seq in self._last_seq.items() if not name.startswith(topic)}

    def receive(self, timeout_s: float) -> Message | None:
        """The next message, or None if none comes in time. `timeout_s` may be `math.inf`."""
        deadline = time.monotonic() + timeout_s
        while not self._viewed:
            left_s = max(0.0, deadline - time.monotonic())
            if not self._socket.poll(round(1000 * min(left_s, _LONGEST_POLL_S))):
                if left_s > _LONGEST_POLL_S:
                    continue
                return None
            try:
                message = decode(self._socket.recv_multipart())
            except WireError:
                self.lost += 1
                continue
            if isinstance(seq := message.header.get("seq"), int):
                # A count that goes back is a restarted engine, not a loss.
                self.lost += max(0, seq - self._last_seq.get(message.topic, seq) - 1)
                self._last_seq[message.topic] = seq
            if self._view is None:
                return message
            if message.topic in _OF_THE_WELLS:
                _check_well(message, self._view.well)
            self._viewed += (
                own for own in self._view.take(message) if own.topic.startswith(tuple(self._topics))
            )
        return self._viewed.popleft()

    def __iter__(self) -> Iterator[Message]:
        """Never ends by itself, since an engine outlives its sources: break on the `end` topic."""
        while True:
            if (message := self.receive(_LONGEST_POLL_S)) is not None:
                yield message

    async def __aiter__(self) -> AsyncIterator[Message]:
        """As `for`, but other tasks run meanwhile. Cancelling it loses no message."""
        import asyncio

        import zmq.asyncio

        poller = zmq.asyncio.Poller()
        poller.register(self._socket, zmq.POLLIN)
        while True:
            await asyncio.sleep(0)  # A poll that has a message at once would let no other task run.
            await poller.poll(0 if self._viewed else round(1000 * _LONGEST_POLL_S))
            if (message := self.receive(0)) is not None:
                yield message

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()


def _check_well(message: Message, well: str) -> None:
    """Nothing would ever come, or else what belongs to no well."""
    wells = list(message.header.get("wells") or ())
    if message.header.get("n_trains") and well not in wells:
        known = f"the wells {listed(wells)}" if wells else "no [plate]"
        raise UserError(f"the engine has no well {well!r:.40}; it has {known}")


def _warn_if_unknown(topic: str) -> None:
    """Nothing would ever come, and nothing else would say why."""
    known = [*HEADERS, "voltage", "probe"]  # A rig's own topics can be listened to as well.
    rest = topic
    if topic.startswith("subset/"):
        known, rest = list(MEASURES), "".join(topic.split("/", 2)[2:])
    if not (topic.startswith("trace/") or any(name.startswith(rest) for name in known)):
        warnings.warn(f"no topic begins with {topic!r}; {nearest(rest, known)}", stacklevel=3)
