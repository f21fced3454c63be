"""Real engines, dashboards and browsers, for the tests and the benchmark."""

import re
import subprocess
import sys
from contextlib import contextmanager
from typing import NamedTuple
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

from synchroscope.stream.client import Subscriber
from tests.support import program, wait_for

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    # The browser's own toolbar is a page too, and takes a second for each window.
    "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,InitialWebUI,WebUIReloadButton,"
    "PreloadTopChromeWebUI,PaintHolding,HttpsUpgrades,MediaRouter",
]
COMPILE_S = 200
KEEP_PARTS = """
window.parts = {}
window.model = (name) => Bokeh.documents[0].get_model_by_name(name)
document.addEventListener("drawn", (event) => Object.assign(parts, event.detail))
"""
RULE = "<img src=x onerror=alert(1)>"
VOLLEYS = f"""
source = {{kind = "simulator", n_channels = 8, story = "volleys", chunk_s = 0.02, dead_channels = [7]}}
measures.subsets = {{"<b>left" = [0, 1, 2]}}
trigger = [{{name = "{RULE}", above = 0.7, max_lag_s = 60}}]
"""
expect.set_options(timeout=60_000)


class Started(NamedTuple):
    process: subprocess.Popen
    address: str


@contextmanager
def command(log, *arguments):
    with log.open("w") as output:
        process = subprocess.Popen(
            [sys.executable, "-m", "synchroscope", *map(str, arguments)],
            stdout=output,
            stderr=subprocess.STDOUT,
            cwd=log.parent,
        )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(20)
        finally:
            process.kill()
            process.wait()


@contextmanager
def engine(folder, address, tables, is_recorded=False):
    """`synchroscope run` on the TOML `tables`, once it has compiled."""
    config, log = folder / "engine.toml", folder / "engine.log"
    config.write_text(
        f'publish.address = "{address}"\ndashboard.enabled = false\n'
        f"record.enabled = {str(is_recorded).lower()}\n{tables}",
        encoding="utf-8",
    )
    with command(log, "run", config) as process, Subscriber(address, "status") as subscriber:

        def is_ready():
            assert process.poll() is None, log.read_text()
            return (message := subscriber.receive(0.2)) and message.header["state"] != "compiling"

        wait_for(is_ready, COMPILE_S)
        subscriber.close()
        yield Started(process, address)


@contextmanager
def dashboard(folder, source, *options, port=0):
    log = folder / "dashboard.log"
    with command(log, "dashboard", source, "--port", port, "--no-browser", *options) as process:

        def url():
            assert process.poll() is None, log.read_text()
            return re.search(r"http://\S+", log.read_text())

        yield Started(process, wait_for(url, 60)[0])
    assert "Traceback" not in log.read_text(), log.read_text()


def status(address):
    with Subscriber(address, "status") as subscriber:
        return subscriber.receive(30).header


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=OFFLINE)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def tab(browser, url, width=1600, height=1000):
    """A page that must log no error and ask no other host. `parts` in it is the latest drawn of each part."""
    page, faults = browser.new_page(viewport={"width": width, "height": height}), []
    page.set_default_timeout(60_000)

    def check_host(request):
        if request.url != url and urlsplit(request.url).netloc not in ("", urlsplit(url).netloc):
            faults.append(f"asked for {request.url}")

    page.on("request", check_host)
    page.on("websocket", check_host)
    page.on("console", lambda line: line.type in ("error", "warning") and faults.append(line.text))
    page.on("pageerror", lambda error: faults.append(f"{error}\n{error.stack}"))
    page.add_init_script(KEEP_PARTS)
    page.faults = faults
    try:
        page.goto(url)
        yield page
    finally:
        page.close()
    assert not faults


def until(page, condition, timeout_s=60):
    """Wait for a JavaScript condition, in which anything not there yet counts as false."""
    script = f"() => {{ try {{ return {condition} }} catch {{ return false }} }}"
    page.wait_for_function(script, polling=50, timeout=1000 * timeout_s)


def state(page):
    return expect(page.locator(".tile strong").first)


def lit_pixels(page, plot, colour, rows=0):
    """How many pixels of a plot's canvas, or of its last `-rows`, are near an (r, g, b)."""
    return page.evaluate(
        """([name, colour, rows]) => {
            const {canvas, ctx} = Bokeh.index.get_one(model(name)).export()
            const {width, height} = canvas
            const data = ctx.getImageData(0, 0, width, height).data.slice(4 * width * rows)
            let n = 0
            for (let i = 0; i < data.length; i += 4)
                n += colour.every((c, k) => Math.abs(data[i + k] - c) < 50)
            return n
        }""",
        [plot, colour, rows],
    )
