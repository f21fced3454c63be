"""One tab stays open while engines come and go."""

from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from synchroscope.stream.client import Control, Sender
from tests.dashboard import rig
from tests.dashboard.rig import state, until
from tests.dashboard.streams import poisson
from tests.support import free_address


@pytest.mark.slow
def test_one_page_through_an_engines_life_and_then_its_recording(browser, tmp_path):
    address, rig_address = free_address(), free_address()
    tables = f'source.address = "{rig_address}"\ntrigger = [{{name = "volley", above = 0.9}}]'

    def send(sender, n_trains, end_s):
        assert sender.wait_for_engine(60)
        sender.send_events([end_s / 2], [1], [1])
        for start_s in range(end_s):
            sender.send_spikes(*poisson(n_trains, 10, start_s, start_s + 1, start_s), n_trains, start_s + 1)
        sender.end()

    with (
        rig.dashboard(tmp_path, address, "--token", "t") as served,
        rig.tab(browser, served.address.partition("?")[0]) as page,
    ):
        state(page).to_have_text("NO ENGINE")
        with rig.engine(tmp_path, address, tables) as first, Sender(rig_address) as sender:
            state(page).to_have_text("NO DATA")
            expect(page.locator("#refusal")).to_contain_text("Read-only")
            expect(page.locator(".arm")).to_be_disabled()
            send(sender, 3, 6)
            until(page, "parts.position.rig_end_s == 6 && model('source:ttl').data.x[0] == 3")
            first.process.kill()
            state(page).to_have_text("ENGINE LOST")
            expect(page.locator("#alarm.trouble")).to_contain_text("not silence")
            expect(page.locator("#place")).to_have_text("Last heard at 6.0 s")
            expect(page.locator(".rule .state")).to_have_text("last seen disarmed")
        with rig.engine(tmp_path, address, tables, is_recorded=True), Sender(rig_address) as sender:
            state(page).to_have_text("NO DATA")
            expect(page.locator("#average-around")).to_have_text("no event")
            with Control.of_engine(address, timeout_s=30) as control:
                control.note("slice 2")
            send(sender, 5, 30)
            until(page, "parts.position.rig_end_s == 30 && parts.position.last_s > 36")
            assert page.evaluate("model('source:raster').data.image[0].shape[0]") == 5
            until(page, "parts.average.n_trials == 1 && parts.average.last_s == 15")  # Not the first run's.
        served.process.terminate()
        assert served.process.wait(30) == 0
        expect(page.locator("#alarm")).to_contain_text("The dashboard has ended too")
        state(page).to_have_text("STOPPED")
        expect(page.locator("#alarm")).to_contain_text("Stopped; nothing is armed")
        page.click("#pause")
        assert "live" not in page.inner_text("main").lower()
        [recording] = (path for path in (tmp_path / "recordings").iterdir() if path.is_dir())
        with rig.dashboard(tmp_path, recording, port=urlsplit(page.url).port):
            state(page).to_have_text("SAVED RECORDING")
            until(page, "parts.position.last_s == 30 && parts.position.end_s == 30")
            until(page, "model('source:isi_distance').data.x[0] < 0.1 && parts.average.n_trials == 1")
            x = page.evaluate("Bokeh.index.get_one(model('raster')).frame.x_scale.compute(12)")
            page.dblclick("#raster-plot", position={"x": x, "y": 50})
            until(page, "Math.hypot(model('range:time').start - 11, model('range:time').end - 13) < 0.1")
            page.fill("#scroll", "1")
            until(page, "model('source:isi_distance').data.x.at(-1) > 29.9")
            expect(page.locator("#average-around")).to_have_text("TTL line 1")
            page.click("#show-notes")
            expect(page.locator("#note-list li")).to_have_text("before the dataslice 2")
        state(page).to_have_text("PAGE CUT OFF")
        expect(page.locator("#scroll")).to_be_disabled()
        page.goto("about:blank")
        # The page's attempts to reconnect while no dashboard ran.
        page.faults[:] = [fault for fault in page.faults if "WebSocket connection to" not in fault]
