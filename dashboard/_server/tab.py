"""The WebSocket of one open page."""

import asyncio
import logging
import time
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import msgspec
from tornado.web import HTTPError
from tornado.websocket import WebSocketClosedError, WebSocketHandler

from synchroscope.dashboard._data.feed import Feed, LiveFeed
from synchroscope.dashboard._server.access import Access
from synchroscope.dashboard._server.frames import Changes
from synchroscope.dashboard._views.pairs import SharedPairs
from synchroscope.dashboard._views.requests import Calibrate, Command, Drawn, Request, Settings
from synchroscope.dashboard._views.view import View
from synchroscope.stream.client import UserError

MAX_TABS = 64
_MOVING_FRAME_S, _STILL_FRAME_S = 1 / 13, 1 / 4
_log = logging.getLogger("synchroscope.dashboard")
_decode = msgspec.json.Decoder(Request).decode


class Site(NamedTuple):
    """What all tabs share."""

    feed: Feed
    access: Access
    tabs: set["Tab"]
    pairs: SharedPairs


class Tab(WebSocketHandler):
    """Makes a frame only once the last was drawn: a stalled page costs nothing, and resumes at the present.

    Tornado refuses a handshake whose Origin is not the Host, which `prepare` checks in turn.
    """

    def initialize(self, site: Site) -> None:
        self._site = site
        self._view = View(site.feed, site.pairs)
        self._drawn, self._chosen = asyncio.Event(), asyncio.Event()
        self._last_reply: dict[str, object] | None = None
        self._sending: asyncio.Task[None] | None = None

    def prepare(self) -> None:
        if not self._site.access.knows(self.request.host):
            raise HTTPError(403)
        if len(self._site.tabs) >= MAX_TABS:
            raise HTTPError(503)

    def open(self, *args: str, **kwargs: str) -> None:
        self._refusal = self._site.access.refusal(self.get_query_argument("token", ""))
        self._site.tabs.add(self)
        self.set_nodelay(True)
        self._sending = asyncio.create_task(self._send_frames())

    def on_close(self) -> None:
        self._site.tabs.discard(self)
        self._view.close()
        if self._sending is not None:
            self._sending.cancel()

    def on_message(self, message: str | bytes) -> None:
        try:
            request = _decode(message)
            if isinstance(request, Drawn):
                self._drawn.set()
            elif isinstance(request, Settings):
                self._view.choose(request)
                self._chosen.set()
            else:
                self._command(request)
        except (msgspec.DecodeError, UserError) as error:
            self._reply(False, str(error))

    def _command(self, command: Command | Calibrate) -> None:
        if not isinstance(feed := self._site.feed, LiveFeed):
            raise UserError("A recording has no engine to control")
        if self._refusal:
            raise UserError(self._refusal)
        if isinstance(command, Calibrate):
            feed.calibration.start(command.chance_per_minute)
            return
        method, arguments = str(command.__struct_config__.tag), msgspec.structs.asdict(command)
        # An engine of the first release knows no previews. It states no threshold's unit and no rule's kind.
        status = feed.history.status
        knows_previews = bool(status.threshold_unit) or any(rule.kind for rule in status.rules)
        is_preview = not arguments.pop("is_confirmed", True) and knows_previews
        request = feed.commands.request(
            method.replace("set_", "preview_") if is_preview else method, *arguments.values()
        )
        asyncio.wrap_future(request).add_done_callback(partial(self._answered, command, is_preview))

    def _answered(self, command: Command, is_preview: bool, request: "asyncio.Future[Any]") -> None:
        if error := "Cancelled by disarming" if request.cancelled() else request.exception():
            self._reply(False, str(error))
        elif not is_preview:
            warnings = request.result().get("warnings") or []
            text = "\n".join(warnings) or "The engine accepted the change"
            self._reply(True, text, to=command.__struct_config__.tag, is_warning=bool(warnings))
        elif warning := request.result():
            self._reply(False, warning, unconfirmed=command)
        else:
            self.on_message(msgspec.json.encode(msgspec.structs.replace(command, is_confirmed=True)))

    def _reply(self, is_ok: bool, text: str, **details: object) -> None:
        self._last_reply = {"ok": is_ok, "text": text, "at_s": time.monotonic(), **details}
        self._chosen.set()

    async def _send_frames(self) -> None:
        changes = Changes()
        await self._chosen.wait()  # The page says its size first.
        try:
            while True:
                started_s = time.monotonic()
                self._chosen.clear()
                parts = await self._view.parts()
                parts |= {"refusal": self._refusal, "reply": self._last_reply, "heartbeat": int(started_s)}
                parts["is_live"] = isinstance(self._site.feed, LiveFeed)
                if frame := changes.frame(parts):
                    self._drawn.clear()
                    await self.write_message(frame, binary=True)
                    await self._drawn.wait()
                await asyncio.sleep(started_s + _MOVING_FRAME_S - time.monotonic())
                if not self._view.is_moving:
                    with suppress(TimeoutError):
                        await asyncio.wait_for(self._chosen.wait(), _STILL_FRAME_S)
        except WebSocketClosedError:
            pass
        except Exception:
            # Closing makes the page say so and reconnect, where it would otherwise just freeze.
            _log.exception("a frame could not be made")
            self.close()

    def abort(self) -> None:
        """Close at once, without waiting for a page that may be stalled."""
        if self.ws_connection is not None and self.ws_connection.stream is not None:
            self.ws_connection.stream.close()
