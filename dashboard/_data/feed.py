"""Where the messages come from: a running engine, or a recording. One feed serves every tab."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable
from itertools import chain
from typing import Literal

from msgspec.structs import replace

from synchroscope.dashboard._data.control import CalibrationProcess, ControlQueue
from synchroscope.dashboard._data.history import NO_STATUS, TOPICS
from synchroscope.dashboard._data.marks import Notices
from synchroscope.dashboard._data.plate import PlateHistory
from synchroscope.dashboard._data.row_store import Spill
from synchroscope.dashboard._data.trace import ChannelTrace
from synchroscope.stream._wire.messages import SpikesHeader, Status, TraceHeader
from synchroscope.stream.client import Message, Subscriber, UserError

MAX_TRACES = 8
_TURN_S = 0.02  # How long the feed may keep the loop to itself.
_POLL_S = 0.02
_LOST_AFTER_S = 2.5  # Five status messages in a row.
_IN_FLIGHT_S = 0.1  # For which messages can still come from an engine that has died.

Life = Literal["absent", "idle", "live", "stopped", "lost", "saved"]
"""What is known of the engine. It is `idle` while it has no data, and `stopped` only if it said so."""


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
        self._drained_s = 0.0
        self._lost_in_earlier_runs = 0

    @property
    def lost(self) -> int:
        return self._subscriber.lost + self.history.n_unreadable - self._lost_in_earlier_runs

    @property
    def quiet_s(self) -> float | None:
        """How long ago the engine was last heard; None if never."""
        return None if self._heard_s is None else time.monotonic() - self._heard_s

    @property
    def life(self) -> Life:
        status, quiet_s = self.history.status, self.quiet_s
        if quiet_s is None or status is NO_STATUS:
            return "absent"
        if status.ended:
            return "stopped"
        return (
            "lost" if quiet_s > _LOST_AFTER_S else "live" if status.state in ("running", "behind") else "idle"
        )

    async def settle(self) -> None:
        """Wait until `life` can be trusted, for a dashboard that may be ending because its engine has."""
        begun_s = time.monotonic()
        while self._drained_s < begun_s and time.monotonic() < begun_s + _LOST_AFTER_S:
            await asyncio.sleep(_POLL_S)
        since_s = time.monotonic() + _IN_FLIGHT_S
        while self.life in ("idle", "live") and (self._heard_s or 0) < since_s:
            await asyncio.sleep(_POLL_S)

    async def run(self) -> None:
        while True:
            deadline_s = time.monotonic() + _TURN_S
            while time.monotonic() < deadline_s and (message := self._subscriber.receive(0)):
                self._heard_s = time.monotonic()
                try:
                    self._add(message)
                except (KeyError, TypeError, ValueError):  # Its table is wrong.
                    self.history.n_unreadable += 1
            if is_drained := time.monotonic() < deadline_s:
                self._drained_s = time.monotonic()
            await asyncio.sleep(_POLL_S if is_drained else 0)

    def _add(self, message: Message) -> None:
        run = self.history.status.run
        if message.topic == "status" and message.header.get("ended"):
            message = _at_rest(Status.of(message)).message()
        header = self.plate.add(message)
        if self.history.status.run != run:
            self.commands.reconnect()
            if run:
                self.history.notices = Notices()
                self._lost_in_earlier_runs += self.lost
        if isinstance(header, Status):
            self.calibration.follow(header)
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


def _at_rest(last: Status) -> Status:
    """An engine's last status has the rules as they were when it ended. None is armed any more."""
    wells = {
        name: replace(well, rules={key: replace(own, armed=False) for key, own in well.rules.items()})
        for name, well in last.well_states.items()
    }
    return replace(last, rules=[replace(rule, armed=False) for rule in last.rules], well_states=wells)
