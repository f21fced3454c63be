"""What the page asks of a running engine: changes, and a calibration."""

import math
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import msgspec

from synchroscope.stream._wire.messages import Status
from synchroscope.stream.client import Control, UserError
from synchroscope.stream.client._control import ExpiredError, disarm_engine

_MAX_WAITING = 4
_TIMEOUT_S = 2.0
_RESTARTED = "the engine has restarted"


class ControlQueue:
    """Requests to the engine, made one at a time and off the loop that serves the pages."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._thread = ThreadPoolExecutor(1)  # One, so that requests keep their order.
        self._client: Control | None = None
        self._requests: list[Future[Any]] = []

    def request(
        self, method: str, *arguments: object, asked_s: float | None = None, well: str | None = None
    ) -> Future[Any]:
        """Call a method of `Control` in the background. Disarming cancels any request still waiting.

        A change expires counting from `asked_s` on `time.monotonic`, or else from now.
        """
        asked_s = min(time.monotonic(), math.inf if asked_s is None else asked_s)
        self._requests = [request for request in self._requests if not request.done()]
        if method == "disarm":
            for request in self._requests:
                request.cancel()
        elif len(self._requests) > _MAX_WAITING:
            raise UserError("the engine has not answered the last requests yet; try again in a moment")
        future = self._thread.submit(self._call, method, arguments, asked_s, well)
        if method != "disarm":
            self._requests.append(future)
        return future

    def reconnect(self) -> None:
        """Ahead of need: a stalled engine does not name its control socket, but can be disarmed."""
        self._thread.submit(self._reconnect)

    def _call(self, method: str, arguments: tuple[Any, ...], asked_s: float, well: str | None) -> Any:
        where: dict[str, Any] = {} if well is None else {"well": well}
        if self._client is None and method == "disarm":
            return disarm_engine(self._address, arguments[0], _TIMEOUT_S, **where)
        if self._client is None:
            self._client = Control.of_engine(self._address)
        self._client._asked_s = asked_s
        try:
            return getattr(self._client, method)(*arguments, **where)
        except ExpiredError as error:
            raise UserError(f"Not sent: {error}") from None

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


def basis_of(status: Status, well: str | None) -> dict[str, object]:
    """What a level's rate of triggers rests on, by the words for a change of it."""
    own = status.well_states.get(well or "") or status
    labels = status.train_labels
    if facts := status.wells.get(well or ""):
        labels = [label for train in facts.trains for label in labels[train : train + 1]]
    return {
        _RESTARTED: status.run,
        "the engine has stopped": status.ended,
        "channels or units were excluded or included": (own.excluded, own.excluded_units or []),
        "the trains have changed": labels,
        "the detector's threshold has changed": status.threshold,
    }


class CalibrationProcess:
    """`synchroscope calibrate` on the running engine, in a process of its own so that the page stays live.

    One at a time, for all tabs. `state` is None, or has the budget and well, and then `rules` or `problem`.
    """

    def __init__(self, address: str) -> None:
        self.state: dict[str, Any] | None = None
        self._address = address
        self._process: subprocess.Popen[bytes] | None = None
        self._basis: dict[str, object] = {}

    def start(self, status: Status, chance_per_minute: float, well: str | None = None) -> None:
        if self._process is not None and self._process.poll() is None:
            raise UserError("a calibration is running already; wait for its result")
        flags = [f"--engine={self._address}", f"--chance-per-minute={chance_per_minute}", "--json"]
        flags += [] if well is None else [f"--well={well}"]
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "synchroscope", "calibrate", *flags],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
        self.state = {"budget": chance_per_minute, "well": well}
        self._basis = basis_of(status, well)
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

    def follow(self, status: Status) -> None:
        """Drop levels, or the search for them, once they no longer hold."""
        if (state := self.state) is None:
            return
        before, now = self._basis, basis_of(status, state["well"])
        cause = next((words for words in now if now[words] != before[words]), None)
        if cause and (cause == _RESTARTED or "problem" not in state):
            self._basis = now
            self.stop()
            problem = f"The levels were cleared, because {cause}. Find them again."
            self.state = {"well": state["well"], "problem": problem}

    def stop(self) -> None:
        self.state = None
        if self._process is not None:
            self._process.kill()
            self._process.wait()
