"""The WebSocket of one open page: who may use it, the requests that come up and the frames that go down."""

import asyncio
import hmac
import ipaddress
import logging
import socket
import time
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import msgspec
import numpy as np
from tornado.web import HTTPError
from tornado.websocket import WebSocketClosedError, WebSocketHandler

from synchroscope.dashboard._data.feed import Feed, LiveFeed
from synchroscope.dashboard._data.pixel_columns import Columns
from synchroscope.dashboard._views.chance import SharedAnswers, SurrogateTest
from synchroscope.dashboard._views.order import Leaders
from synchroscope.dashboard._views.pairs import SharedPollers
from synchroscope.dashboard._views.protocol import (
    Calibrate,
    Command,
    Drawn,
    Exclude,
    Include,
    Parts,
    Request,
    TabSettings,
)
from synchroscope.dashboard._views.screen import Screen
from synchroscope.dashboard._views.status_strip import strip
from synchroscope.stream.client import UserError

_MAX_TABS = 64
_MOVING_FRAME_S, _STILL_FRAME_S = 1 / 13, 1 / 4
_LAST_FRAME_S = 0.3
_log = logging.getLogger("synchroscope.dashboard")
_decode = msgspec.json.Decoder(Request).decode
_ALIGNMENT = 8  # A browser reads an array in place only at a multiple of its item size.


class Access:
    """Who may look at the page, and who may change the engine from it."""

    def __init__(self, host: str, token: str | None) -> None:
        self._token = token
        self._is_local = _is_loopback(host)
        machine = socket.gethostname().lower()
        self._names = {"localhost", host.lower(), machine, f"{machine}.local"}

    def knows(self, host_header: str) -> bool:
        """Another site can point a name of its own at this machine, so only this machine's names will do."""
        try:
            name = urlsplit(f"//{host_header}").hostname or ""
        except ValueError:
            return False
        return name in self._names or _address(name) is not None

    def refusal(self, offered_token: str) -> str:
        """Why a page that offers this token is read-only; empty if it has control."""
        if self._token:
            matches = hmac.compare_digest(offered_token.encode(), self._token.encode())
            return "" if matches else "Read-only: open the address with its ?token= to control the engine"
        return "" if self._is_local else "Read-only: start the dashboard with --token to control the engine"


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def _is_loopback(host: str) -> bool:
    address = _address(host)
    return host == "localhost" or (address is not None and address.is_loopback)


class Site(NamedTuple):
    """What all tabs share."""

    feed: Feed
    access: Access
    tabs: set["Tab"]
    pairs: SharedPollers
    leaders: Leaders
    test: SurrogateTest
    answers: SharedAnswers


class Tab(WebSocketHandler):
    """Makes a frame only once the last was drawn: a stalled page costs nothing, and resumes at the present.

    Tornado refuses a handshake whose Origin is not the Host, which `prepare` checks in turn.
    """

    def initialize(self, site: Site) -> None:
        self._site = site
        self._view = Screen(site.feed, site.pairs, site.leaders, site.test, site.answers)
        self._drawn, self._chosen = asyncio.Event(), asyncio.Event()
        self._last_reply: dict[str, object] | None = None
        self._sending: asyncio.Task[None] | None = None

    def prepare(self) -> None:
        if not self._site.access.knows(self.request.host):
            raise HTTPError(403)
        if len(self._site.tabs) >= _MAX_TABS:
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
            elif isinstance(request, TabSettings):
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
            feed.calibration.start(feed.history.status, command.chance_per_minute, command.well)
            return
        method, arguments = str(command.__struct_config__.tag), msgspec.structs.asdict(command)
        # An engine of the first release knows no previews. It states no threshold's unit and no rule's kind.
        status = feed.history.status
        knows_previews = bool(status.threshold_unit) or any(rule.kind for rule in status.rules)
        is_preview = not arguments.pop("is_confirmed", True) and knows_previews
        method, asked_s = (
            method.replace("set_", "preview_") if is_preview else method,
            arguments.pop("asked_s"),
        )
        well = arguments.pop("well", None)
        if well is not None and isinstance(command, Exclude | Include):  # The channels say which well.
            self._view.check_own(well, command.channels)
            well = None
        request = feed.commands.request(method, *arguments.values(), asked_s=asked_s, well=well)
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
        changes, place = _Changes(), None
        await self._chosen.wait()  # The page says its size first.
        try:
            while True:
                started_s = time.monotonic()
                self._chosen.clear()
                parts = await self._view.parts()
                if parts["place"] != place:  # The page clears itself, and needs everything again.
                    place = parts["place"]
                    changes.forget_all_but("reply")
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

    def say_last(self, parts: Parts) -> None:
        """Even to a page that is hidden or stalled, which finds them when it resumes."""
        with suppress(WebSocketClosedError):
            sent = self.write_message(_pack(parts | {"clock_s": time.monotonic()}), binary=True)
            sent.add_done_callback(lambda own: own.cancelled() or own.exception())

    def abort(self) -> None:
        """Close at once, without waiting for a page that may be stalled."""
        if self.ws_connection is not None and self.ws_connection.stream is not None:
            self.ws_connection.stream.close()


async def take_leave(site: Site) -> None:
    """Close all tabs. If the engine has gone, they are told how, lest they take it for being cut off."""
    try:
        if site.tabs and isinstance(feed := site.feed, LiveFeed):
            await feed.settle()
            if feed.life in ("stopped", "lost"):
                for tab in site.tabs:
                    tab.say_last({"strip": strip(feed, None), "is_last": True})
                await asyncio.sleep(_LAST_FRAME_S)
    finally:
        for tab in list(site.tabs):
            tab.abort()


class _Changes:
    """Leaves out what the page has already: whole parts, and the columns of an image that only scrolled."""

    def __init__(self) -> None:
        self._sent: dict[str, bytes] = {}
        self._images: dict[str, Columns] = {}

    def forget_all_but(self, name: str) -> None:
        self._sent, self._images = {name: self._sent.get(name, b"")}, {}

    def frame(self, parts: dict[str, Any]) -> bytes | None:
        packed = {name: _pack(part) for name, part in parts.items()}
        changed = {name: parts[name] for name in parts if packed[name] != self._sent.get(name)}
        self._sent |= packed
        for name, part in changed.items():
            if name.startswith("source:") and "palette" in part:
                changed[name] = self._tail(name, part)
            else:
                self._images.pop(name, None)
        return _pack(changed | {"clock_s": time.monotonic()}) if changed else None

    def _tail(self, name: str, new: Columns) -> Columns:
        """The page takes `n_kept` columns of its last image, from `shift` on, and appends the ones sent."""
        old, pixels = self._images.get(name), new["image"]
        self._images[name] = new | {"image": pixels.copy()}
        width, shift, n_kept = pixels.shape[1], 0, 0
        if old is not None and (old["image"].shape, old["palette"]) == (pixels.shape, new["palette"]):
            shift = round((new["x"][0] - old["x"][0]) / new["dw"][0] * width)
            if 0 <= shift < width:
                differs = (old["image"][:, shift:] != pixels[:, : width - shift]).any(axis=0)
                n_kept = int(np.append(differs, True).argmax())
        return new | {"image": pixels[:, n_kept:], "shift": shift, "n_kept": n_kept}


def _pack(value: object) -> bytes:
    """What goes down the WebSocket: the length of a JSON header, the header, then its arrays.

    Each array becomes {"$array": dtype, "offset", "shape"} in the header. NaN in JSON becomes null.
    """
    body = bytearray()

    def place(array: Any) -> object:
        if not isinstance(array, np.ndarray):
            return array.item()
        if array.dtype.name not in ("uint8", "float32"):
            array = array.astype(np.float64)
        offset = len(body)
        body.extend(array.tobytes())
        body.extend(bytes(-len(body) % _ALIGNMENT))
        return {"$array": array.dtype.name, "offset": offset, "shape": array.shape}

    header = msgspec.json.encode(value, enc_hook=place)
    header += b" " * (-len(header) % _ALIGNMENT)
    return len(header).to_bytes(_ALIGNMENT, "little") + header + body
