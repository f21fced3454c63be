"""The web server."""

import asyncio
import errno
import math
import os
import socket
import sys
import threading
import webbrowser
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from urllib.parse import urlencode

from bokeh.resources import Resources
from bokeh.settings import settings
from tornado.httpserver import HTTPServer
from tornado.web import Application, RequestHandler, StaticFileHandler

from synchroscope.dashboard._data.feed import Feed, LiveFeed, RecordedFeed
from synchroscope.dashboard._plots.figures import STATIC, Sources, render
from synchroscope.dashboard._plots.side_plots import side_plots
from synchroscope.dashboard._plots.theme import MATRIX_PALETTES, PIXELS, UNIT_COLOURS
from synchroscope.dashboard._plots.time_plots import LEFT_PX, RIGHT_PX, time_plots
from synchroscope.dashboard._tab import Access, Site, Tab, take_leave
from synchroscope.dashboard._views.captions import DIRECTIONS
from synchroscope.dashboard._views.chance import SharedAnswers, SurrogateTest
from synchroscope.dashboard._views.order import Leaders
from synchroscope.dashboard._views.pairs import MATRICES, SharedPollers
from synchroscope.dashboard._views.protocol import PLATE_COLOURINGS
from synchroscope.dashboard._views.time_view import COLOURINGS
from synchroscope.measures._catalog import MEASURES
from synchroscope.stream.client import Message, UserError

_MAX_REQUEST_BYTES = 65_536
_POLICY = "default-src 'self' 'unsafe-inline' 'unsafe-eval' data:; frame-ancestors 'none'"


def serve(
    source: str | Iterable[Message],
    *,
    host: str = "127.0.0.1",
    port: int = 5006,
    token: str | None = None,
    open_browser: bool = False,
    on_ready: Callable[[str], None] | None = None,
    stop: threading.Event | None = None,
    timescale_s: float = math.inf,
    n_surrogates: int | None = None,
    seed: int = 0,
) -> None:
    """Serve the dashboard until `stop` is set or Ctrl-C is pressed.

    `source` is an engine's publish address, or the messages of a recording. Port 0 picks a free one, and
    `on_ready` gets the page's URL. With a `token`, only pages opened with it can control the engine;
    without one, only a dashboard bound to loopback can. The last three set a recording's test against
    chance, as they do for `analyze`.
    """

    def announce(url: str) -> None:
        if on_ready is not None:
            on_ready(url)
        if open_browser and _has_screen():
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()

    with (
        suppress(KeyboardInterrupt),
        closing(_listen(host, port)) as listener,
        closing(LiveFeed(source) if isinstance(source, str) else RecordedFeed(source)) as feed,
    ):
        test = SurrogateTest(isinstance(feed, LiveFeed), timescale_s, n_surrogates, seed)
        site = Site(
            feed, Access(host, token), set(), SharedPollers(), Leaders(feed.history), test, SharedAnswers()
        )
        url = _url(host, listener.getsockname()[1], token)
        asyncio.run(_run(site, listener, lambda: announce(url), stop or threading.Event()))


def _has_screen() -> bool:
    # Without one, `webbrowser` would start a text browser in the user's terminal.
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))


def _listen(host: str, port: int) -> socket.socket:
    if not 0 <= port < 2**16:
        raise UserError(f"there is no port {port}; give --port a number from 0 to 65535")
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        if error.errno in (errno.EADDRINUSE, errno.EACCES):
            fault = "is in use" if error.errno == errno.EADDRINUSE else "is not allowed"
            raise UserError(f"port {port} {fault}; choose another for the page with --port") from None
        raise UserError(
            f"the page cannot be served on {host!r}; give --host an address of this machine"
        ) from None
    listener.setblocking(False)
    return listener


def _url(host: str, port: int, token: str | None) -> str:
    name = socket.gethostname() if host in ("", "0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    return f"http://{name}:{port}/" + (f"?{urlencode({'token': token})}" if token else "")


def _page(feed: Feed) -> str:
    sources = Sources()
    return render(
        "live.html",
        time_plots(sources, has_chosen=True) | side_plots(sources),
        Resources(mode="server", root_url="./", components=["bokeh"], log_level="warn"),
        title="Synchroscope",
        is_live=isinstance(feed, LiveFeed),
        directions=DIRECTIONS,
        matrices=MATRICES,
        plate_colourings=PLATE_COLOURINGS,
        colourings=[MEASURES[name] for name in COLOURINGS],
        constants={
            "matrix_palettes": MATRIX_PALETTES,
            "pixels": {name: levels.tolist() for name, levels in PIXELS.items()},
            "unit_colours": UNIT_COLOURS,
            "borders_px": (LEFT_PX, RIGHT_PX),
        },
    )


class _Page(RequestHandler):
    def initialize(self, access: Access, page: str) -> None:
        self._access, self._page = access, page

    def get(self) -> None:
        if not self._access.knows(self.request.host):
            self.set_status(403)
            self.write("Open this page by the machine's IP address, or start the dashboard with --host NAME.")
            return
        self.set_header("Content-Security-Policy", _POLICY)
        self.set_header("Referrer-Policy", "no-referrer")
        self.write(self._page)


class _Files(StaticFileHandler):
    def set_extra_headers(self, path: str) -> None:
        self.set_header("Cache-Control", "no-cache")

    def get_content_type(self) -> str:
        # Windows' registry often calls .js plain text, which a browser refuses as a module.
        return "text/javascript"


async def _run(
    site: Site, listener: socket.socket, announce: Callable[[], None], stop: threading.Event
) -> None:
    application = Application(
        [
            ("/", _Page, {"access": site.access, "page": _page(site.feed)}),
            ("/frames", Tab, {"site": site}),
            (r"/static/(js/bokeh(?:\.min)?\.js)", _Files, {"path": str(settings.bokehjs_path())}),
            (r"/(\w+\.js)", _Files, {"path": str(STATIC)}),
        ],
        websocket_max_message_size=_MAX_REQUEST_BYTES,
        websocket_ping_interval=60,
        log_function=lambda _: None,  # A request's line would show the token.
    )
    server = HTTPServer(application, max_body_size=_MAX_REQUEST_BYTES)
    server.add_socket(listener)
    feeding = asyncio.create_task(site.feed.run())
    try:
        announce()
        while not stop.is_set():
            if feeding.done():
                feeding.result()
            await asyncio.sleep(0.1)
    finally:
        server.stop()
        await take_leave(site)
        await server.close_all_connections()
