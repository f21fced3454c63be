"""The page's end of a running engine, or of a recording: its messages, and requests. One serves every tab."""

import asyncio
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import chain
from typing import Any

import msgspec

from synchroscope.dashboard._data.history import TOPICS, PageHistory
from synchroscope.dashboard._data.row_store import Spill
from synchroscope.dashboard._data.trace import ChannelTrace
from synchroscope.stream._wire.messages import SpikesHeader, TraceHeader
from synchroscope.stream.client import Control, Message, Subscriber, UserError
from synchroscope.stream.client._control import disarm_engine

MAX_TRACES = 8
_TURN_S = 0.02  # How long the feed may keep the loop to itself.
_POLL_S = 0.02
_MAX_WAITING = 4
_TIMEOUT_S = 2.0


class LiveFeed:
    def __init__(self, address: str) -> None:
        self.address = address
        self.history = PageHistory()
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
        header = self.history.add(message)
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
        self.history = PageHistory(self._spill)
        self.is_loading = True
        self.problem = ""

    async def run(self) -> None:
        deadline_s = 0.0
        try:
            for message in self._messages:
                self.history.add(message)
                if time.monotonic() > deadline_s:
                    await asyncio.sleep(0)
                    deadline_s = time.monotonic() + _TURN_S
        except (UserError, OSError) as error:
            self.problem = str(error)
        self.is_loading = False

    def close(self) -> None:
        self._spill.close()


Feed = LiveFeed | RecordedFeed


class ControlQueue:
    """Requests to the engine, made one at a time and off the loop that serves the pages."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._thread = ThreadPoolExecutor(1)  # One, so that requests keep their order.
        self._client: Control | None = None
        self._requests: list[Future[Any]] = []

    def request(self, method: str, *arguments: object) -> Future[Any]:
        """Call a method of `Control` in the background. Disarming cancels any request still waiting."""
        self._requests = [request for request in self._requests if not request.done()]
        if method == "disarm":
            for request in self._requests:
                request.cancel()
        elif len(self._requests) > _MAX_WAITING:
            raise UserError("the engine has not answered the last requests yet; try again in a moment")
        future = self._thread.submit(self._call, method, arguments)
        if method != "disarm":
            self._requests.append(future)
        return future

    def reconnect(self) -> None:
        """Ahead of need: a stalled engine does not name its control socket, but can be disarmed."""
        self._thread.submit(self._reconnect)

    def _call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        if self._client is None and method == "disarm":
            return disarm_engine(self._address, arguments[0], _TIMEOUT_S)
        if self._client is None:
            self._client = Control.of_engine(self._address)
        return getattr(self._client, method)(*arguments)

    def _reconnect(self) -> None:
        self._disconnect()
        with suppress(UserError):  # The first request says it again.
            self._client = Control.of_engine(self._address)

    def _disconnect(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None

    def close(self) -> None:
        for request in self._requests:
            request.cancel()
        self._thread.shutdown()
        self._disconnect()


class _FoundLevel(msgspec.Struct):
    level: float | None = None
    per_minute: float | None = None
    chance_per_minute: float | None = None


class _FoundLevels(msgspec.Struct):
    rules: dict[str, _FoundLevel]
    notes: list[str] = []


class CalibrationProcess:
    """`synchroscope calibrate` on the running engine, in a process of its own so that the page stays live.

    One at a time, for all tabs. `state` is None, or holds the budget and then `rules` or `problem`.
    """

    def __init__(self, address: str) -> None:
        self.state: dict[str, Any] | None = None
        self._address = address
        self._process: subprocess.Popen[bytes] | None = None

    def start(self, chance_per_minute: float) -> None:
        if self._process is not None and self._process.poll() is None:
            raise UserError("a calibration is running already; wait for its result")
        flags = [f"--engine={self._address}", f"--chance-per-minute={chance_per_minute}", "--json"]
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "synchroscope", "calibrate", *flags],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
        self.state = {"budget": chance_per_minute}
        threading.Thread(target=self._collect, args=(self._process, self.state), daemon=True).start()

    def _collect(self, process: subprocess.Popen[bytes], asked: dict[str, Any]) -> None:
        output, errors = process.communicate()
        try:
            found = msgspec.to_builtins(msgspec.json.decode(output, type=_FoundLevels))
        except msgspec.DecodeError:
            lines = errors.decode(errors="replace").strip().splitlines()
            found = {"problem": lines[-1] if lines else f"calibrate ended with status {process.returncode}"}
        if self.state is asked:
            self.state = asked | found

    def stop(self) -> None:
        """End the process, and drop levels that were found for another run."""
        self.state = None
        if self._process is not None:
            self._process.kill()
            self._process.wait()
