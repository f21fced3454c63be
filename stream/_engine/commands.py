"""What each request on the control socket does."""

import math
import time
import uuid
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import TypeVar

from synchroscope.stream._core.errors import UserError, listed, nearest
from synchroscope.stream._engine.control_server import ControlRequest, Handler, Reply
from synchroscope.stream._engine.outputs import Outputs
from synchroscope.stream._loop.loop import Loop
from synchroscope.stream._loop.pipeline import Operator, preview_level, preview_threshold
from synchroscope.stream._loop.timeline import merged
from synchroscope.stream._observers.previews import History
from synchroscope.stream._outputs.gate import Gate
from synchroscope.stream._wire.control import ExpiredError
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import Status

# The loop sends each page itself, so one must take about a millisecond.
_PAGE_MESSAGES = 100
_PAGE_BYTES = 2**20
_MOST_HISTORIES = 4
_REPLY_KEYS = (
    "rules",
    "threshold",
    "time_s",
    "sample",
    "tripped",
    "disarmed_by",
    "excluded",
    "excluded_units",
    "schedule",
    "block",
    "well_states",
)
_BY_WELL = ("arm", "disarm", "level", "preview_level", "propose")
# A client gives up after 2 s.
_PREVIEW_WAIT_S = 1.5
_WRITE_WAIT_S = 1.0

_T = TypeVar("_T")


def _calling(method: Callable[..., _T], *needs: str) -> Callable[[ControlRequest], _T]:
    """Calls `method` with these keys of a request."""

    def call(request: ControlRequest) -> _T:
        arguments = [getattr(request, key) for key in needs]
        if None in arguments:
            raise UserError(f"{request.command} needs {' and '.join(needs)}")
        return method(*arguments)

    return call


class Commands:
    """`describe` gives the status, and `announce` also publishes it."""

    def __init__(
        self,
        loop: Loop,
        gate: Gate,
        history: History,
        outputs: Outputs,
        describe: Callable[[], Status],
        announce: Callable[[], Status],
    ) -> None:
        self._loop, self._past, self._outputs, self._announce = loop, history, outputs, announce
        self._gate = gate
        self._operator = operator = Operator(loop)
        self._previews = ThreadPoolExecutor(1, "synchroscope-previews")
        self._disarm_id: str | None = None
        self._histories: dict[str, list[Message]] = {}
        warning_on_threshold = _calling(partial(preview_threshold, loop), "value")
        self._handlers: dict[str, Handler] = {
            "arm": self._changing(self._arm),
            "disarm": self._disarm,
            "level": self._in_wells(self._set_level, "name", "value"),
            "threshold": self._changing(_calling(operator.set_threshold, "value")),
            "exclude": self._changing(_calling(operator.exclude, "channels")),
            "include": self._changing(_calling(operator.include, "channels")),
            "note": self._changing(_calling(operator.note, "text")),
            "start": self._changing(_calling(operator.start_blocks)),
            "propose": self._propose,
            "signal": self._signal,
            "ping": lambda _: {},
            "status": lambda _: {"status": describe()},
            "history": self._history,
            "preview_level": self._in_wells(self._preview_level, "name", "value"),
            "preview_threshold": lambda request: {"warning": warning_on_threshold(request)},
        }

    def handle(self, request: ControlRequest) -> Generator[None, None, Reply] | Reply:
        if request.command not in self._handlers:
            advice = nearest(request.command, self._handlers)
            raise UserError(f"the command {request.command!r:.40} is unknown; {advice}")
        if request.well is not None and request.command not in _BY_WELL:
            raise UserError(f"{request.command} holds for the whole plate; name no well")
        return self._handlers[request.command](request)

    def close(self) -> None:
        self._previews.shutdown(wait=False, cancel_futures=True)

    def _changing(self, change: Callable[[ControlRequest], list[str]]) -> Handler:
        return lambda request: self._changed(change(request))

    def _changed(self, warnings: list[str]) -> Reply:
        status = self._announce()
        return {key: getattr(status, key) for key in _REPLY_KEYS} | {"warnings": warnings}

    def _named(self, request: ControlRequest) -> list[str | None]:
        """The wells of a request, or None for all. Commas divide them, unless they are in a name."""
        if request.well is None:
            return [None]
        entries, known = (
            [request.well] if isinstance(request.well, str) else request.well,
            self._loop.plate.wells,
        )
        parts = ([own] if own in known else map(str.strip, own.split(",")) for own in entries)
        return list(dict.fromkeys(chain.from_iterable(parts))) or [""]

    def _checked(self, request: ControlRequest) -> list[str | None]:
        """So that a change is made in all of them, or in none."""
        wells = self._named(request)
        for well in filter(lambda own: own is not None, wells):
            self._loop.plate.wells.meant(request.name, well)
        return wells

    def _in_wells(self, method: Callable[..., _T], *needs: str) -> Callable[[ControlRequest], _T]:
        return lambda request: _calling(partial(method, wells=self._checked(request)), *needs)(request)

    def _set_level(self, name: str, level: float, wells: list[str | None]) -> Generator[None, None, Reply]:
        """The level holds at once. Only the reply waits for the preview."""
        preview = preview_level(self._loop, self._past, name, level, wells)
        for well in wells:
            self._operator.set_level(name, level, well)
        position = self._loop.outbox.position()
        if warning := (yield from self._warning_of(preview)):
            self._loop.outbox.warn(warning, wells=list(filter(None, wells)))
        return self._changed([warning] if warning else []) | position._asdict()

    def _preview_level(
        self, name: str, level: float, wells: list[str | None]
    ) -> Generator[None, None, Reply]:
        preview = preview_level(self._loop, self._past, name, level, wells)
        return {"warning": (yield from self._warning_of(preview))}

    def _warning_of(self, preview: Callable[[], str | None] | None) -> Generator[None, None, str | None]:
        """A preview can take a tenth of a second, so it has a thread of its own."""
        if preview is None:
            return None
        future, deadline_s = self._previews.submit(preview), time.monotonic() + _PREVIEW_WAIT_S
        while not future.done() and time.monotonic() < deadline_s:
            yield
        if future.cancel() or not future.done():
            cause = f"it took over {_PREVIEW_WAIT_S:g} s"
        elif (error := future.exception()) is None:
            return future.result()
        else:
            cause = f"{type(error).__name__}: {error!s:.200}"
        return (
            f"the new level could not be tried on the last seconds ({cause}), so it may fire far more often"
        )

    def _arm(self, request: ControlRequest) -> list[str]:
        if failure := self._outputs.forbidding_failure:
            raise UserError(failure)
        name, wells, asked_s = request.name, self._checked(request), request.asked_s
        if asked_s is not None and any(self._gate.is_disarmed_since(asked_s, name, well) for well in wells):
            raise ExpiredError("a disarm came after this arm was asked for; arm again if you still mean to")
        self._disarm_id = None
        remarks = [(well, text) for well in wells for text in self._operator.arm(name, well)]
        return merged(remarks, len(wells))

    def _disarm(self, request: ControlRequest) -> Generator[None, None, Reply]:
        """It holds at once. The reply waits for a write under way, so that nothing leaves after the reply."""
        wells, refusals = self._named(request), {}
        for well in filter(lambda own: own is not None, wells):  # A mistyped name must not spare the others.
            try:
                self._loop.plate.wells.meant(request.name, well)
            except UserError as error:
                refusals[well] = error
        wells = [well for well in wells if well not in refusals]
        if request.id is None or request.id != self._disarm_id:  # It comes as a datagram too.
            for well in wells:
                self._operator.disarm(request.name, well)
            self._disarm_id = request.id
        reply, deadline_s = self._changed([]), time.monotonic() + _WRITE_WAIT_S
        while (outputs := self._gate.still_writing()) and time.monotonic() < deadline_s:
            yield
        for name in outputs:
            reply["warnings"].append(
                f"{name} is still busy with a trigger from before the disarm, which may yet go out"
            )
        if refusals:
            done = (
                f"ONLY {listed(wells)} disarmed, and NOT {listed([*refusals])}"
                if wells
                else "NOTHING was disarmed"
            )
            advice = "`disarm` with no name and no well disarms everything"
            raise UserError(
                "; ".join([f"{done}: {next(iter(refusals.values()))}", *reply["warnings"], advice])
            )
        return reply

    def _propose(self, request: ControlRequest) -> Reply:
        """Like a signal, it can come many times a second, so no status follows it."""
        waited_s = 0.0 if request.asked_s is None else max(0.0, time.monotonic() - request.asked_s)
        well, *others = self._named(request)
        if others:
            raise UserError("a proposal is for one well; send one for each")
        outcome = _calling(partial(self._loop.plate.propose, waited_s=waited_s, well=well), "name")(request)
        return {"outcome": outcome, **self._loop.outbox.position()._asdict()}

    def _signal(self, request: ControlRequest) -> Reply:
        """NaN travels as null."""
        value = math.nan if request.value is None else request.value
        _calling(partial(self._loop.set_signal, value=value), "name")(request)
        return self._loop.outbox.position()._asdict()

    def _history(self, request: ControlRequest) -> Reply:
        """A page of the history as it was at the first request, which has no `id`."""
        reply: Reply = {"id": request.id}
        if request.id is None:
            reply = {"id": uuid.uuid4().hex, "config_toml": self._loop.config.to_toml()}
            self._histories = dict(list(self._histories.items())[1 - _MOST_HISTORIES :])
            self._histories[reply["id"]] = self._past.messages()
        if (history := self._histories.get(reply["id"])) is None or request.first < 0:
            raise UserError("the engine no longer holds that history; ask for it again")
        page, n_bytes = [], 0
        for message in history[request.first : request.first + _PAGE_MESSAGES]:
            page.append(message)
            if (n_bytes := n_bytes + (0 if message.table is None else message.table.nbytes)) > _PAGE_BYTES:
                break
        if request.first + len(page) >= len(history):
            del self._histories[reply["id"]]
        return reply | {"n_messages": len(history), "messages": page}
