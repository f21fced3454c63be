"""Where the messages come from: a running engine, or a recording. One feed serves every tab."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import chain

from synchroscope.dashboard._history import PROFILES, History
from synchroscope.dashboard._table import Spill
from synchroscope.dashboard._trace import Trace
from synchroscope.stream.client import Control, Message, Subscriber, UserError

MAX_TRACES = 8
_TOPICS = ("status", "epoch", "closed", "spikes", "events", "gap", "decision", "subset/", *PROFILES)
_TURN_S = 0.02  # How long the feed may keep the loop to itself.
_POLL_S = 0.02


class LiveFeed:
    def __init__(self, address: str) -> None:
        self.address = address
        self.history = History()
        self.traces: dict[int, Trace] = {}
        self._subscriber = Subscriber(address, _TOPICS)
        self._n_unreadable = 0
        self._heard_s: float | None = None
        self._watchers: Counter[int] = Counter()
        self._control = ThreadPoolExecutor(1)  # One thread, so that requests keep their order.
        self._client: Control | None = None
        self._requests: list[Future[None]] = []

    @property
    def lost(self) -> int:
        return self._subscriber.lost + self._n_unreadable

    @property
    def quiet_s(self) -> float | None:
        """How long ago the engine was last heard; None if never."""
        return None if self._heard_s is None else time.monotonic() - self._heard_s

    async def run(self) -> None:
        while True:
            deadline_s = time.monotonic() + _TURN_S
            while time.monotonic() < deadline_s and (message := self._subscriber.receive(0)):
                self._heard_s = time.monotonic()
                try:
                    self._add(message)
                except (KeyError, TypeError, ValueError):
                    self._n_unreadable += 1
            await asyncio.sleep(_POLL_S if time.monotonic() < deadline_s else 0)

    def _add(self, message: Message) -> None:
        if message.topic == "status" and message.header.get("run") != self.history.status.get("run"):
            self._control.submit(self._reconnect)
        self.history.add(message)
        if self.history.epochs and (message.topic == "spikes" or message.topic.startswith("trace/")):
            for trace in self.traces.values():
                trace.add(message, self.history.epochs[-1])

    def watch(self, channel: int) -> bool:
        """Ask the engine for a channel's trace, unless it sends as many as it can already."""
        if channel not in self.traces:
            if len(self.traces) == MAX_TRACES:
                return False
            self.traces[channel] = Trace(channel)
            self._subscriber.subscribe(self.traces[channel].topic)
        self._watchers[channel] += 1
        return True

    def unwatch(self, channel: int) -> None:
        self._watchers[channel] -= 1
        if not self._watchers[channel]:
            del self._watchers[channel]
            self._subscriber.unsubscribe(self.traces.pop(channel).topic)

    def request(self, method: str, *arguments: object) -> Future[None]:
        """Call a method of `Control` in the background. Disarming cancels any request still waiting."""
        self._requests = [request for request in self._requests if not request.done()]
        if method == "disarm":
            for request in self._requests:
                request.cancel()
        elif len(self._requests) > 4:
            raise UserError("the engine has not answered the last requests yet; try again in a moment")
        future = self._control.submit(self._call, method, arguments)
        if method != "disarm":
            self._requests.append(future)
        return future

    def _call(self, method: str, arguments: tuple[object, ...]) -> None:
        if self._client is None:
            self._client = Control.of_engine(self.address)
        getattr(self._client, method)(*arguments)

    def _reconnect(self) -> None:
        """Ahead of need: a stalled engine does not name its control socket, but can be disarmed."""
        self._disconnect()
        with suppress(UserError):  # The first request says it again.
            self._client = Control.of_engine(self.address)

    def _disconnect(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None

    def close(self) -> None:
        for request in self._requests:
            request.cancel()
        self._control.shutdown()
        self._disconnect()
        self._subscriber.close()


class RecordedFeed:
    """Can be looked at while it is still being read."""

    def __init__(self, messages: Iterable[Message]) -> None:
        rest = iter(messages)
        if (first := next(rest, None)) is None:
            raise UserError("the recording holds no results; open another")
        self._messages = chain([first], rest)
        self._spill = Spill()
        self.history = History(self._spill)
        self.is_loading = True
        self.problem = ""
        self.n_gaps = 0
        self.outcomes: Counter[tuple[str, str]] = Counter()
        """Decisions by rule and outcome."""

    async def run(self) -> None:
        deadline_s = 0.0
        try:
            for message in self._messages:
                self.history.add(message)
                self.n_gaps += message.topic == "gap"
                if message.topic == "decision":
                    self.outcomes[message.header["name"], message.header["outcome"]] += 1
                if time.monotonic() > deadline_s:
                    await asyncio.sleep(0)
                    deadline_s = time.monotonic() + _TURN_S
        except (UserError, OSError) as error:
            self.problem = str(error)
        self.is_loading = False

    def close(self) -> None:
        self._spill.close()


Feed = LiveFeed | RecordedFeed
