"""The saved page, seen through Chromium."""

from pathlib import Path

import numpy as np
import pytest
from bokeh.palettes import Viridis256
from playwright.sync_api import expect

from synchroscope.dashboard import save_report
from synchroscope.dashboard._data.marks import Mark
from synchroscope.dashboard._views.saved_detail import Detail
from synchroscope.measures import spike_sync_matrix
from synchroscope.measures._catalog import STANDARD
from synchroscope.stream import analyze, load_config
from synchroscope.stream.client import UserError
from tests.dashboard import rig
from tests.dashboard.rig import lit_pixels, until
from tests.dashboard.streams import bursting_epoch, history_of, poisson_epoch, published, rows_of, with_facts

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("report")]
CLIPPED = Path(__file__).with_name("clipped.js").read_text()


def zoomed(page, start_s, end_s, *lines):
    """The points of these lines, once that time is drawn."""
    page.evaluate(f"model('range:time').setv({{start: {start_s}, end: {end_s}}})")
    until(page, f"parts.view.start == {start_s}")
    return [np.array(page.evaluate(f"['x', 'y'].map(c => model('source:{own}').data[c])")) for own in lines]


def heights(segments, at_s):
    own = segments[np.searchsorted(segments["start_s"], at_s) - 1]
    share = (at_s - own["start_s"]) / (own["end_s"] - own["start_s"])
    return np.where(share <= 1, own["y_start"] + share * (own["y_end"] - own["y_start"]), np.nan)


def test_the_report_has_the_analysis_values_its_subsets_and_the_pair_matrices(browser, tmp_path):
    path, spikes = tmp_path / "report.html", tmp_path / "spikes.txt"
    times_s, trains, *_ = bursting_epoch(6, 60, network_every_s=3)
    spikes.write_text("".join(f"{' '.join(map(str, times_s[trains == train]))}\n" for train in range(6)))
    config, messages = load_config({"measures": {"subsets": {"<i>a": [0, 1, 2], "b": [3, 4, 5]}}}), []
    result = analyze(spikes, config, n_surrogates=19, on_message=messages.append)
    result["subsets"]["b"]["surrogates"]["time_share"] = 0.5
    save_report(path, messages, "bursts", result["poisson"], summary=result)
    with rig.tab(browser, path.as_uri()) as page:
        until(page, "parts.view")
        expect(page.locator(".subset > h2")).to_have_text(["<i>a: 3 trains", "b: 3 trains"])
        parts = [result, *result["subsets"].values()]
        values = [f"{part[name]:.3f}" for part in parts for name in STANDARD]
        expect(page.locator(".reading output")).to_have_text(values)
        samples = page.locator(".reading small", has_text="sample")
        expect(samples).to_have_text([f"sample {value}" for value in values[6:]])
        expect(page.locator(".verdicts").nth(2)).to_contain_text("above chance")
        band = page.evaluate("model('source:spike_sync_chance').data.high[0]")
        assert band == pytest.approx(result["chance"]["spike_sync"]["high"])
        assert page.evaluate("model('source:spike_sync_pairs').data.image[0].shape") == [6, 6]
        pairs = spike_sync_matrix([times_s[trains == train] for train in range(6)], max_tau_s=0.5)
        low, high = page.evaluate("['low', 'high'].map(end => model('spike_sync_pairs_colours')[end])")
        brightest = Viridis256[int(255 * (pairs[pairs < 1].max() - low) / (high - low))]
        assert lit_pixels(page, "spike_sync_pairs", list(bytes.fromhex(brightest[1:]))) > 1000

        line, mean, sync = zoomed(
            page, 30.5, 32.5, "subset2_spike_distance", "spike_distance_mean", "spike_sync"
        )
        at_s = np.linspace(30.51, 32.49, 200)
        expected = heights(rows_of(messages, "subset/b/spike_distance"), at_s)
        np.testing.assert_allclose(np.interp(at_s, *line, np.nan, np.nan), expected, atol=3e-4)
        assert 20 < np.isfinite(expected).sum() < 180  # The rest is a silence, which has no line.
        assert not mean.size
        spikes = rows_of(messages, "spike_sync")
        spikes = np.sort(spikes[(spikes["time_s"] > 30.5) & (spikes["time_s"] < 32.5)], order="time_s")
        np.testing.assert_allclose(sync[1, ::3], spikes["value"], atol=3e-4)
        cells = np.reshape(page.evaluate("[...model('source:raster').data.image[0]]"), (6, -1))
        is_shown = (times_s > 30.5) & (times_s < 32.5)
        columns = ((times_s[is_shown] - 30.5) / 2 * cells.shape[1]).astype(int)
        assert {*zip(*cells.nonzero(), strict=True)} == {*zip(trains[is_shown], columns, strict=True)}
        zoomed(page, 10, 50)
        x, y = page.evaluate("['x', 'y'].map(c => model('source:spike_sync_mean').data[c][500])")
        spikes = rows_of(messages, "spike_sync")
        window = np.cos(np.pi * ((spikes["time_s"] - x) / (40 / 25)).clip(-0.5, 0.5)) ** 2
        assert y == pytest.approx(np.average(spikes["value"], weights=window), abs=0.02)
        page.keyboard.press("0")
        expect(page.locator("#in-view")).to_have_text(f"0.00 s to {times_s[-1]:.2f} s")
        page.set_viewport_size({"width": 400, "height": 5000})
        assert page.evaluate(CLIPPED) == []


@pytest.mark.parametrize("rate_hz", [5, 400])
def test_the_report_works_offline_and_its_size_is_bounded(browser, tmp_path, rate_hz):
    path, title = tmp_path / "report.html", "</title><b>$$run$$ 1"
    messages = published(poisson_epoch(8, rate_hz, 50, 70), poisson_epoch(6, rate_hz, 0, 20), block_s=1)
    names = [f"<b>hippocampus_left_unit{train}" for train in range(8)]
    save_report(
        path,
        with_facts(messages, train_labels=names),
        title,
        {"isi_distance": 0.5, "spike_sync": float("nan")},
    )
    assert path.stat().st_size < 4e6
    with rig.tab(browser, path.as_uri()) as page:
        until(page, "parts.view")
        expect(page.locator("h1")).to_have_text(title)
        expect(page.locator("header")).to_contain_text("40 s in 2 epochs")
        assert page.evaluate("[...model('source:isi_distance_poisson').data.y]") == [0.5]
        assert lit_pixels(page, "raster", (63, 124, 180)) > 500
        assert lit_pixels(page, "spike_distance", (47, 195, 154)) > 200
        expect(page.locator(".row-names span")).to_have_text([f"unit{train}" for train in range(8)])
        page.mouse.move(800, 200)
        page.mouse.wheel(0, -500)
        until(page, "model('range:time').span < 39")

        [(x, y)] = zoomed(page, 55, 55.3, "isi_distance")
        words = "Steps: means over 1.5 ms" if rate_hz == 400 else "Line: the profile itself"
        expect(page.locator(".drawn").first).to_have_text(words)
        at_s = np.linspace(x[2:-2:2], x[3:-2:2], 1002)[1:-1]
        expected = heights(rows_of(messages[: len(messages) // 2], "isi_distance"), at_s).mean(axis=0)
        np.testing.assert_allclose(y[2:-2:2], expected, atol=2e-3)
        page.locator(".rows").hover(force=True, position={"x": 0, "y": 10})
        expect(page.locator(".row-cursor p")).to_contain_text(f"{names[0]}55.000")
        page.locator("#raster-plot").press("End")
        expect(page.locator(".row-cursor strong")).to_have_text(names[7])
        page.click("#whole")
        until(page, "model('range:time').span > 40")


@pytest.mark.parametrize("n_blankings", [100, 50_000])
def test_blankings_keep_their_length_or_else_are_merged_and_it_is_said(n_blankings):
    history = history_of(published(poisson_epoch(2, 1, 0, 100), block_s=100))
    starts_s = np.linspace(1, 99, n_blankings)
    history.marks.add(Mark.BLANKED, starts_s, starts_s + 5e-4)
    sources, merged_s = Detail(history, []).marks([])
    if n_blankings == 100:
        assert not merged_s
        np.testing.assert_allclose(sources["blanked"]["x1"], starts_s + 5e-4, atol=2e-5)
    else:
        assert merged_s > 5e-4
        assert 0 < len(sources["blanked"]["x0"]) + len(sources["often_blanked"]["x0"]) <= 20_000


def test_a_report_of_nothing_or_to_nowhere_is_refused(tmp_path):
    with pytest.raises(UserError, match="nothing to plot"):
        save_report(tmp_path / "report.html", [], "", {})
    with pytest.raises(UserError, match="cannot write"):
        save_report(tmp_path / "no" / "report.html", published(poisson_epoch(2, 5, 0, 1)), "", {})
