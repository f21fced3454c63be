"""Where the messages come from: a running engine, or a recording. One feed serves every tab."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable
from itertools import chain

from synchroscope.dashboard._data.control import CalibrationProcess, ControlQueue
from synchroscope.dashboard._data.history import TOPICS
from synchroscope.dashboard._data.plate import PlateHistory
from synchroscope.dashboard._data.row_store import Spill
from synchroscope.dashboard._data.trace import ChannelTrace
from synchroscope.stream._wire.messages import SpikesHeader, TraceHeader
from synchroscope.stream.client import Message, Subscriber, UserError

MAX_TRACES = 8
_TURN_S = 0.02  # How long the feed may keep the loop to itself.
_POLL_S = 0.02


class LiveFeed:
    def __init__(self, address: str) -> None:
        self.address = address
        self.plate = PlateHistory()
        self.history = self.plate.history
        self.traces: dict[int, ChannelTrace] = {}
        self.commands = ControlQueue(address)
        self.calibration = CalibrationProcess(address)
        self._subscriber = Subscriber(address, TOPICS)
        self._heard_s: float | None = None
        self._watchers: Counter[int] = Counter()

    @property
    def lost(self) -> int:
        return self._subscriber.lost + self.history.n_unreadable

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
                except (KeyError, TypeError, ValueError):  # Its table is wrong.
                    self.history.n_unreadable += 1
            await asyncio.sleep(_POLL_S if time.monotonic() < deadline_s else 0)

    def _add(self, message: Message) -> None:
        run = self.history.status.run
        header = self.plate.add(message)
        if self.history.status.run != run:
            self.commands.reconnect()
            self.calibration.stop()
        if self.history.epochs and isinstance(header, SpikesHeader | TraceHeader):
            for trace in self.traces.values():
                trace.add(message.topic, header, message.table, self.history.epochs[-1])

    def watch(self, channel: int) -> bool:
        """Ask the engine for a channel's trace, unless it sends as many as it can already."""
        if channel not in self.traces:
            if len(self.traces) == MAX_TRACES:
                return False
            self.traces[channel] = ChannelTrace(channel)
            self._subscriber.subscribe(self.traces[channel].topic)
        self._watchers[channel] += 1
        return True

    def unwatch(self, channel: int) -> None:
        self._watchers[channel] -= 1
        if not self._watchers[channel]:
            del self._watchers[channel]
            self._subscriber.unsubscribe(self.traces.pop(channel).topic)

    def close(self) -> None:
        self.calibration.stop()
        self.commands.close()
        self._subscriber.close()


class RecordedFeed:
    """Can be looked at while it is still being read."""

    def __init__(self, messages: Iterable[Message]) -> None:
        rest = iter(messages)
        if (first := next(rest, None)) is None:
            raise UserError("the recording holds no results; open another")
        self._messages = chain([first], rest)
        self._spill = Spill()
        self.plate = PlateHistory(self._spill)
        self.history = self.plate.history
        self.is_loading = True
        self.problem = ""

    async def run(self) -> None:
        deadline_s = 0.0
        try:
            for message in self._messages:
                self.plate.add(message)
                if time.monotonic() > deadline_s:
                    await asyncio.sleep(0)
                    deadline_s = time.monotonic() + _TURN_S
        except (UserError, OSError) as error:
            self.problem = str(error)
        self.is_loading = False

    def close(self) -> None:
        self._spill.close()


Feed = LiveFeed | RecordedFeed
