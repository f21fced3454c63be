"""The server, spoken to as a page would, without a browser."""

import asyncio
import gc
import json
import socket
import threading
import time
from contextlib import contextmanager
from queue import Queue
from unittest import mock
from urllib.parse import urlsplit

import psutil
import pytest
from tornado.httpclient import AsyncHTTPClient, HTTPClientError, HTTPRequest
from tornado.websocket import websocket_connect

from synchroscope.dashboard import _server, serve
from synchroscope.dashboard._data.feed import MAX_TRACES, LiveFeed
from synchroscope.dashboard._tab import Access
from synchroscope.dashboard._views.view import TabView
from synchroscope.stream.client import Control, UserError
from tests.dashboard import rig
from tests.dashboard.streams import poisson_epoch, published
from tests.live import process, read_until
from tests.support import free_address, wait_for

pytestmark = pytest.mark.xdist_group("dashboard-server")


@pytest.fixture(scope="module", autouse=True)
def each_page_is_built_once():
    """Bokeh takes most of a server's start, and the page depends only on the kind of feed."""
    build, pages = _server._page, {}

    def page(feed):
        return pages.get(type(feed)) or pages.setdefault(type(feed), build(feed))

    with mock.patch.object(_server, "_page", page):
        yield


@contextmanager
def serving(source, **options):
    stop, urls = threading.Event(), Queue()
    options |= {"port": 0, "on_ready": urls.put, "stop": stop}
    thread = threading.Thread(target=serve, args=(source,), kwargs=options)
    thread.start()
    try:
        yield urls.get(timeout=60)
    finally:
        stop.set()
        thread.join()


class Page:
    def __init__(self, url, **headers):
        self._request = HTTPRequest(
            urlsplit(url)._replace(scheme="ws", path="/frames").geturl(), headers=headers
        )
        self.parts = {}

    async def __aenter__(self):
        self._socket = await websocket_connect(self._request)
        await self.send("settings")
        return self

    async def __aexit__(self, *_):
        self._socket.close()
        while await self._socket.read_message() is not None:
            pass

    async def send(self, kind, **fields):
        await self._socket.write_message(json.dumps({"type": kind, **fields}))

    async def frame(self):
        frame = await self._socket.read_message()
        self.parts |= json.loads(frame[8 : 8 + int.from_bytes(frame[:8], "little")])

    async def until(self, condition):
        async with asyncio.timeout(60):
            while not condition(self.parts):
                await self.frame()
                await self.send("drawn")
        return self.parts

    async def ask(self, kind, **fields):
        before = self.parts.get("reply")
        await self.send(kind, **fields)
        return (await self.until(lambda parts: parts.get("reply") != before))["reply"]


def ask(url, kind, **fields):
    async def once():
        async with Page(url) as page:
            return await page.ask(kind, **fields)

    return asyncio.run(once())


def living(kind):
    gc.collect()
    return [found for found in gc.get_objects() if type(found) is kind]


@pytest.mark.parametrize(
    ("host", "token", "offered", "has_control"),
    [
        ("127.0.0.1", None, "", True),
        ("localhost", None, "", True),
        ("::1", None, "", True),
        ("0.0.0.0", None, "", False),
        ("", None, "", False),
        ("192.0.2.7", None, "guess", False),
        ("rig.example", "", "", False),
        ("0.0.0.0", "sésame", "", False),
        ("0.0.0.0", "sésame", "sesame", False),
        ("0.0.0.0", "sésame", "sésame", True),
        ("127.0.0.1", "sésame", "", False),
    ],
)
def test_who_has_control(host, token, offered, has_control):
    assert (not Access(host, token).refusal(offered)) == has_control


@pytest.mark.slow
def test_a_page_without_the_token_sees_everything_and_changes_nothing(engine):
    with serving(engine.address, token="open sesame") as url:
        bare = url.partition("?")[0]
        for kind, fields in [
            ("disarm", {}),
            ("arm", {"name": rig.RULE}),
            ("set_level", {"name": rig.RULE, "level": 0.1}),
            ("set_threshold", {"threshold": 9}),
        ]:
            assert ask(bare, kind, **fields)["text"].startswith("Read-only")
        after = rig.status(engine.address)
        assert (after["rules"][0]["armed"], after["rules"][0]["level"], after["threshold"]) == (False, 0.7, 5)
        assert ask(url, "arm", name=rig.RULE)["ok"]
        assert rig.status(engine.address)["rules"][0]["armed"]
    with Control.of_engine(engine.address, timeout_s=30) as control:
        control.disarm()


@pytest.mark.slow
def test_a_stalled_engine_is_disarmed_when_it_resumes(engine):
    process = psutil.Process(engine.process.pid)
    with serving(engine.address) as url:
        assert ask(url, "arm", name=rig.RULE)["ok"]
        process.suspend()
        try:
            assert "no answer" in ask(url, "disarm")["text"]
        finally:
            process.resume()
        wait_for(lambda: not rig.status(engine.address)["rules"][0]["armed"])


@pytest.mark.slow
def test_bad_requests_are_refused_and_the_page_goes_on(engine):
    async def scenario(url):
        async with Page(url) as page:
            for kind, fields in [
                ("close", {}),
                ("settings", {"width_px": 10**9}),
                ("settings", {"window_s": 0}),
                ("arm", {"name": "no such rule"}),
                ("set_threshold", {"threshold": -1}),
                ("note", {"text": "typed long ago", "asked_s": time.monotonic() - 10}),
            ]:
                assert not (await page.ask(kind, **fields))["ok"]
            await page.send("settings", channel=9999, subset="no such", average_around=9999, end_s=-1e15)
            await page.until(lambda parts: parts.get("trace") == {"absent": "No such channel"})

    with serving(engine.address) as url:
        asyncio.run(scenario(url))


@pytest.mark.slow
def test_other_sites_are_refused():
    async def scenario(url):
        port = urlsplit(url).port
        for host in (f"localhost:{port}", f"127.0.0.1:{port}"):
            async with Page(url, Host=host, Origin=f"http://{host}") as page:
                await page.until(lambda parts: "strip" in parts)
        foreign = f"site.example:{port}"
        for headers in (
            {"Origin": "http://site.example"},
            {"Origin": f"http://127.0.0.1:{port + 1}"},
            {"Origin": f"http://{foreign}", "Host": foreign},
        ):
            with pytest.raises(HTTPClientError, match="403"):
                await Page(url, **headers).__aenter__()
        with pytest.raises(HTTPClientError, match="403"):
            await AsyncHTTPClient().fetch(url, headers={"Host": foreign})
        assert (
            "frame-ancestors 'none'"
            in (await AsyncHTTPClient().fetch(url)).headers["Content-Security-Policy"]
        )

    with serving(free_address()) as url:
        asyncio.run(scenario(url))


@pytest.mark.slow
def test_a_stalled_page_holds_up_nobody_and_resumes_at_the_present(engine):
    async def scenario(url):
        async with Page(url) as other, Page(url) as stalled:
            await other.until(lambda parts: "position" in parts)
            await stalled.until(lambda parts: "position" in parts)
            await stalled.frame()
            stalled_s = stalled.parts["position"]["end_s"]
            await other.until(lambda parts: parts["position"]["end_s"] > stalled_s + 2)
            await stalled.send("drawn")
            await stalled.frame()
            assert stalled.parts["position"]["end_s"] > stalled_s + 2

    with serving(engine.address) as url:
        asyncio.run(scenario(url))


@pytest.mark.slow
def test_fifty_closed_tabs_leave_nothing_behind(engine):
    async def visit(url, channel):
        async with Page(url) as page:
            await page.send("settings", channel=channel, window_s=1 + channel)
            await page.until(lambda parts: "source:raster" in parts)

    async def scenario(url):
        for _ in range(5):
            await asyncio.gather(*(visit(url, channel) for channel in range(10)))

    with serving(engine.address) as url:
        asyncio.run(scenario(url))
        wait_for(lambda: not living(TabView))
        assert [feed.traces for feed in living(LiveFeed)] == [{}]


def test_no_more_traces_are_asked_for_than_an_engine_sends():
    feed = LiveFeed(free_address())
    assert [feed.watch(channel) for channel in [*range(MAX_TRACES + 1), 0]][-3:] == [True, False, True]
    feed.unwatch(0)
    feed.unwatch(1)
    assert feed.watch(MAX_TRACES)
    assert 0 in feed.traces
    feed.close()


@pytest.mark.slow
def test_a_recording_that_breaks_off_shows_what_it_has_and_says_so():
    def messages():
        yield from published(poisson_epoch(3, 10, 0, 4))
        raise UserError("the file is cut short")

    async def scenario(url):
        async with Page(url) as page:
            parts = await page.until(lambda parts: "strip" in parts and parts["strip"][3])
            assert (parts["strip"][3], parts["position"]["last_s"]) == (["the file is cut short"], 4)
            assert not (await page.ask("disarm"))["ok"]

    with serving(messages()) as url:
        asyncio.run(scenario(url))


@pytest.mark.slow
def test_a_spike_file_is_served_between_the_given_edges_and_opened_in_the_browser(tmp_path, monkeypatch):
    browser = tmp_path / "browser"
    browser.write_text(f'#!/bin/sh\necho "$1" > "{tmp_path}/asked"; mv "{tmp_path}/asked" "{tmp_path}/url"\n')
    browser.chmod(0o755)
    monkeypatch.setenv("BROWSER", str(browser))
    (tmp_path / "spikes.txt").write_text("101.1 102.3 103.2 103.6\n101.2 102.5\n100.4 101.7 103.3\n")

    async def scenario(url):
        async with Page(url) as page:
            return await page.until(lambda parts: parts.get("position", {}).get("is_complete"))

    with process(
        "dashboard", "spikes.txt", "--port", 0, "--start", 100, "--end", 104, cwd=tmp_path
    ) as served:
        line = read_until(served, "http://")
        wait_for((tmp_path / "url").exists)
        url = (tmp_path / "url").read_text().strip()
        assert url in line.split()
        parts = asyncio.run(scenario(url))
        served.terminate()
        assert "Traceback" not in served.communicate(timeout=20)[0]
    assert (parts["position"]["first_s"], parts["position"]["last_s"]) == (100, 104)


def test_mistakes_get_one_line():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(UserError, match=r"in use.*--port"):
        serve(free_address(), port=taken.getsockname()[1])
    with pytest.raises(UserError, match="--port"):
        serve(free_address(), port=70_000)
    with pytest.raises(UserError, match="tcp://"):
        serve("5571", port=0)
    with pytest.raises(UserError, match="no results"):
        serve([], port=0)
