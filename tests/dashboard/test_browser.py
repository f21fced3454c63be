"""The real commands, seen through Chromium. One tab stalls from the first test to the last."""

import re
import sys

import numpy as np
import psutil
import pytest
from playwright.sync_api import expect

from synchroscope.stream.client import Control
from tests.dashboard import rig
from tests.dashboard.rig import lit_pixels, state, until
from tests.support import wait_for

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("browser")]


@pytest.fixture(scope="module")
def served(engine, tmp_path_factory):
    with rig.dashboard(tmp_path_factory.mktemp("dashboard"), engine.address) as started:
        yield started


@pytest.fixture(scope="module")
def stalled(browser, served):
    """A tab that runs no script while the other tests run, its debugger, and the time that it shows."""
    with rig.tab(browser, served.address) as tab:
        until(tab, "parts.position")
        tab.evaluate(
            """window.shown_s = [parts.position.end_s]
            document.addEventListener("drawn", () => shown_s.push(parts.position.end_s))"""
        )
        debugger, pauses = tab.context.new_cdp_session(tab), []
        debugger.on("Debugger.paused", lambda _: pauses.append(True))
        debugger.send("Debugger.enable")
        debugger.send("Debugger.pause")
        wait_for(lambda: debugger.send("Runtime.getIsolateId") and pauses)
        last = debugger.send("Runtime.evaluate", {"expression": "shown_s.at(-1)"})
        yield tab, debugger, last["result"]["value"]


@pytest.fixture(scope="module")
def shared_page(browser, served, stalled):
    with rig.tab(browser, served.address) as page:
        until(page, "parts.position.last_s > parts.position.first_s + 3")
        yield page


@pytest.fixture
def page(shared_page):
    yield shared_page
    assert not shared_page.faults


def test_data_reaches_the_canvases(page):
    state(page).to_have_text("RUNNING")
    until(page, "model('source:spike_distance').data.x.length > 200")
    page.select_option("#curve", "causal_spike_distance")
    page.check("#poisson")
    until(page, "parts.readings.spike_sync[4] > 0 && model('source:spike_sync_poisson').data.y.length")
    colours = {
        "raster": (63, 124, 180),
        "isi_distance": (86, 180, 233),
        "spike_distance": (47, 195, 154),
        "spike_sync": (240, 228, 66),
        "chosen": (185, 166, 232),
    }
    for plot, colour in colours.items():
        wait_for(lambda plot=plot, colour=colour: lit_pixels(page, plot, colour) > 50)
    assert lit_pixels(page, "chosen", (152, 164, 181), rows=-14) > 100  # The times.
    expect(page.locator(".tile").nth(1)).to_contain_text("1 flat")
    expect(page.locator("#isi_distance-caption")).to_contain_text("Poisson 0.")
    page.uncheck("#poisson")
    until(page, "!model('source:spike_sync_poisson').data.y.length")


def test_a_raster_that_scrolled_equals_one_drawn_afresh(page):
    picture = "[...model('source:raster').data.image[0]]"
    page.click("#pause")
    until(page, "parts.position.last_s > parts.position.end_s + 2")  # All in view is final by then.
    scrolled = np.reshape(page.evaluate(picture), (8, -1))
    for subset, n_rows in (("<b>left", 3), ("", 8)):
        page.select_option("#subset", subset)
        until(page, f"model('source:raster').data.image[0].shape[0] == {n_rows}")
    fresh = np.reshape(page.evaluate(picture), (8, -1))
    page.click("#pause")
    assert np.count_nonzero(fresh) > 50
    np.testing.assert_array_equal(scrolled[:, 1:-2], fresh[:, 1:-2])  # The outer cells overhang the view.


def test_a_late_tab_shows_the_past_and_localhost_works_too(page, browser):
    opened_s = page.evaluate("parts.position.last_s")
    with rig.tab(browser, page.url.replace("127.0.0.1", "localhost"), 1366, 660) as late:
        until(late, "parts.position")
        held_s = late.evaluate("parts.position.end_s - model('source:isi_distance').data.x[0]")
        assert held_s > 2
        assert late.evaluate("parts.position.first_s") < opened_s - 2
        assert late.evaluate("document.documentElement.scrollWidth") <= 1366


def test_names_stay_text(page):
    expect(page.locator(".rule strong")).to_have_text(rig.RULE)
    expect(page.locator("#subset option").last).to_have_text("<b>left")
    expect(page.locator("#average-around")).to_contain_text(rig.RULE)
    assert page.locator("img").count() == 0


def test_arming_takes_two_clicks_and_disarming_one(page, engine):
    def rule():
        return rig.status(engine.address)["rules"][0]

    page.dblclick(".arm")
    expect(page.locator(".confirm")).to_be_hidden()
    assert not rule()["armed"]
    for button in (".disarm", "#disarm-all"):
        page.click(".arm")
        page.click(".confirm")
        expect(page.locator(".tile.armed")).to_contain_text("ARMED")
        assert rule()["armed"]
        until(page, "model('source:fired').data.x.length")
        page.click(button)
        expect(page.locator(".tile").last).to_contain_text("Disarmed")
        assert not rule()["armed"]
    assert rule()["fired"] > 0


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGSTOP")
def test_an_arm_that_waited_in_a_suspended_dashboard_does_not_undo_a_disarm(page, engine, served):
    dashboard = psutil.Process(served.process.pid)
    dashboard.suspend()
    try:
        wait_for(lambda: dashboard.status() == psutil.STATUS_STOPPED)
        page.click(".arm")
        page.click(".confirm")
        with Control.of_engine(engine.address, timeout_s=30) as control:
            control.disarm()
    finally:
        dashboard.resume()
    expect(page.locator("#reply.refused")).to_contain_text("Not sent")
    assert not rig.status(engine.address)["rules"][0]["armed"]


def test_level_and_threshold_reach_the_engine(page, engine):
    until(page, "parts['source:levels'].low.at(-1) < 0")
    level_uv = page.evaluate("parts['source:levels'].low.at(-1)")
    for field, text in (("#threshold", "7.5"), (".rule input", "0.65")):
        page.fill(field, text)
        page.press(field, "Enter")
    wait_for(lambda: rig.status(engine.address)["rules"][0]["level"] == 0.65)
    assert rig.status(engine.address)["threshold"] == 7.5
    expect(page.locator("#threshold-unit")).to_have_text("noise levels")
    until(page, f"model('source:levels').data.low.at(-1) < {1.3 * level_uv}")
    page.fill(".rule input", "1e16")
    page.click(".rule form button")
    expect(page.locator("#reply.refused")).to_contain_text(rig.RULE)  # The engine's words, not a parser's.
    expect(page.locator(".rule input")).to_have_value("0.65")


def test_window_pause_and_scroll(page):
    page.select_option("#window", "1")
    until(page, "Math.abs(model('range:time').span - 1) < 1e-6")
    page.click("#pause")
    until(page, "parts.position.last_s > model('range:time').end + 0.5")
    page.fill("#scroll", "0")
    until(page, "Math.abs(model('range:time').start - parts.position.first_s) < 0.01")
    expect(page.locator("#place")).to_contain_text("Paused")
    until(page, "model('trace').below[0].axis_label == `seconds before ${parts.trace.end_s.toFixed(1)} s`")
    expect(page.locator("#trace-time")).to_contain_text("not the time in view")
    page.press("#scroll", "ArrowRight")
    until(page, "Math.abs(model('range:time').start - parts.position.first_s - 0.25) < 0.01")
    page.click("#pause")
    until(page, "model('range:time').end >= parts.position.last_s")
    page.select_option("#window", "all")
    until(page, "model('range:time').start < parts.position.first_s - 0.2")  # It has made room to grow.
    page.select_option("#window", "10")


def test_subset_and_matrix_with_hover(page):
    page.select_option("#subset", "<b>left")
    page.select_option("#pairs-measure", "spike_sync")
    until(
        page, "parts.pairs.direction == 1 && model('source:pairs_names').data.text.length == 3", rig.COMPILE_S
    )
    assert page.evaluate("model('source:raster').data.image[0].shape[0]") == 3
    wait_for(lambda: lit_pixels(page, "pairs", (253, 231, 37)) > 1000)  # The brightest pair.
    box = page.locator("#pairs-plot").bounding_box()
    page.mouse.move(box["x"] + 0.8 * box["width"], box["y"] + 0.1 * box["height"], steps=2)
    expect(page.locator(".bk-tooltip-content")).to_contain_text("0 and 2")
    page.mouse.move(0, 0)
    expect(page.locator(".row-names span")).to_have_text(["0", "1", "2"])
    for key in ("End", "ArrowUp"):
        page.press("#raster-plot", key)
    expect(page.locator(".row-cursor strong")).to_have_text("1")
    for key in ("ArrowRight", "ArrowRight"):
        page.press("#pairs-plot", key)
    expect(page.locator("#pair")).to_contain_text(re.compile(r"0 and 2: [01]\.\d{3}"))
    page.select_option("#subset", "")


def test_a_click_on_the_overview_chooses_the_channel(page):
    until(page, "parts.trace.units[0] == '0'")
    x = page.evaluate("Bokeh.index.get_one(model('channels')).frame.x_scale.compute(5)")
    page.click("#channels-plot", position={"x": x, "y": 50})
    expect(page.locator("#channel")).to_have_value("5")
    until(page, "parts.trace.units[0] == '5' && model('source:unit0').data.y.some((uv) => uv < -40)")
    page.fill("#channel", "7")
    page.press("#channel", "Enter")
    expect(page.locator("#channel-summary")).to_contain_text("flat")


def test_the_average_shows_the_volley_and_starts_again(page):
    page.select_option("#average-measure", "spike_sync")
    page.select_option("#average-half", "0.2")
    page.select_option("#average-around", "0")
    until(page, "parts.average.measure == 'spike_sync' && parts.average.chosen == 0")
    until(page, "parts.average.n_trials >= 2 && model('range:average_lag').end == 0.2")
    x, y = np.array(page.evaluate("['x', 'y'].map((c) => [...model('source:average').data[c]])"))
    assert y[np.abs(x) < 0.002] > 0.7 > np.nanmean(y[np.abs(x) > 0.05])
    n_trials = page.evaluate("parts.average.n_trials")
    page.click("#average-clear")
    until(page, f"parts.average.n_trials < {n_trials}")


def test_a_tab_that_stalls_for_thirty_seconds_holds_up_nobody_and_jumps_to_the_present(page, stalled, engine):
    tab, debugger, stalled_s = stalled
    until(page, f"parts.position.last_s > {stalled_s + 31}")
    status = rig.status(engine.address)
    assert (status["lost_samples"], status["gaps"]) == (0, 0)
    debugger.send("Debugger.disable")
    until(tab, f"parts.position.end_s > {stalled_s + 31}")
    shown_s = np.array(tab.evaluate("shown_s"))
    # At most the frame that was on its way is old.
    assert ((stalled_s < shown_s) & (shown_s < stalled_s + 31)).sum() <= 1
    state(tab).to_have_text("RUNNING")
