"""The saved page, seen through Chromium."""

import pytest
from bokeh.palettes import Viridis256
from playwright.sync_api import expect

from synchroscope.dashboard import save_report
from synchroscope.measures import spike_sync_matrix
from synchroscope.measures._catalog import STANDARD
from synchroscope.stream import analyze, load_config
from synchroscope.stream.client import UserError
from tests.dashboard import rig
from tests.dashboard.rig import lit_pixels, until
from tests.dashboard.streams import bursting_epoch, poisson_epoch, published

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("report")]


def test_the_report_has_the_analysis_values_its_subsets_and_the_pair_matrices(browser, tmp_path):
    path, spikes = tmp_path / "report.html", tmp_path / "spikes.txt"
    times_s, trains, *_ = bursting_epoch(6, 60, network_every_s=3)
    spikes.write_text("".join(f"{' '.join(map(str, times_s[trains == train]))}\n" for train in range(6)))
    config, messages = load_config({"measures": {"subsets": {"<i>a": [0, 1, 2], "b": [3, 4, 5]}}}), []
    result = analyze(spikes, config, n_surrogates=19, on_message=messages.append)
    save_report(path, messages, "bursts", result["poisson"], summary=result)
    with rig.tab(browser, path.as_uri()) as page:
        until(page, "Bokeh.documents[0].is_idle")
        expect(page.locator(".subset > h2")).to_have_text(["<i>a: 3 trains", "b: 3 trains"])
        parts = [result, *result["subsets"].values()]
        values = [f"{part[name]:.3f}" for part in parts for name in STANDARD]
        expect(page.locator(".reading output")).to_have_text(values)
        expect(page.locator(".verdicts").nth(2)).to_contain_text("above chance")
        band = page.evaluate("model('source:spike_sync_chance').data.high[0]")
        assert band == pytest.approx(result["chance"]["spike_sync"]["high"])
        assert page.evaluate("model('source:spike_sync_pairs').data.image[0].shape") == [6, 6]
        pairs = spike_sync_matrix([times_s[trains == train] for train in range(6)], max_tau_s=0.5)
        low, high = page.evaluate("['low', 'high'].map(end => model('spike_sync_pairs_colours')[end])")
        brightest = Viridis256[int(255 * (pairs[pairs < 1].max() - low) / (high - low))]
        assert lit_pixels(page, "spike_sync_pairs", list(bytes.fromhex(brightest[1:]))) > 1000


@pytest.mark.parametrize("rate_hz", [5, 400])
def test_the_report_works_offline_and_its_size_is_bounded(browser, tmp_path, rate_hz):
    path, title = tmp_path / "report.html", "</title><b>$$run$$ 1"
    messages = published(poisson_epoch(8, rate_hz, 50, 70), poisson_epoch(6, rate_hz, 0, 20), block_s=1)
    save_report(path, messages, title, {"isi_distance": 0.5, "spike_sync": float("nan")})
    assert path.stat().st_size < 4e6
    with rig.tab(browser, path.as_uri()) as page:
        until(page, "Bokeh.documents[0].is_idle")
        expect(page.locator("h1")).to_have_text(title)
        expect(page.locator("header")).to_contain_text("40 s in 2 epochs")
        assert page.evaluate("[...model('source:isi_distance_poisson').data.y]") == [0.5]
        assert lit_pixels(page, "raster", (63, 124, 180)) > 500
        assert lit_pixels(page, "spike_distance", (47, 195, 154)) > 200
        page.mouse.move(800, 200)
        page.mouse.wheel(0, -500)
        until(page, "model('range:time').span < 39")


def test_a_report_of_nothing_or_to_nowhere_is_refused(tmp_path):
    with pytest.raises(UserError, match="nothing to plot"):
        save_report(tmp_path / "report.html", [], "", {})
    with pytest.raises(UserError, match="cannot write"):
        save_report(tmp_path / "no" / "report.html", published(poisson_epoch(2, 5, 0, 1)), "", {})
