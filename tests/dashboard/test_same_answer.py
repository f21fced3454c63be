"""In Chromium, the page's numbers and verdicts are those that `analyze` gives."""

import re
import tempfile

import numpy as np
import pytest
from playwright.sync_api import expect

from synchroscope._cli.analyze import AnalysisPlan
from synchroscope._cli.page_file import analyzed
from synchroscope.stream import SpikeBlock, analyze
from synchroscope.stream._core.items import Artifact
from tests.dashboard import rig
from tests.dashboard.streams import bursting_epoch, poisson
from tests.dashboard.test_server import serving
from tests.stream.analysis.recorded import recorded
from tests.support import data

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("browser")]
WORDS = {
    "synchronous": r"\d% (above|below) chance|above chance, \d|far above",
    "chance": "not (above|below) chance",
    "shared_rate": "may be shared rate",
    "too_few_spikes": "too few spikes",
}


def expect_same(page, result, is_whole):
    """Returns the verdicts."""
    for name, level in result["chance"].items():
        caption = page.locator(f"#{name}-caption")
        expect(caption.locator("output")).to_have_text(f"{result[name]:.3f}")
        expect(caption.locator("small").first).to_have_text(f"chance {level['mean']:.3f}")
        for line in caption.locator("li").all()[: 1 + is_whole]:
            expect(line).to_contain_text(re.compile(WORDS[level["verdict"]]))
            assert (line.get_attribute("class") == "beyond") == (level["verdict"] == "synchronous")
        if not result["too_few_spikes"]:
            band = page.evaluate(f"model('source:{name}_chance').data")
            assert (band["low"][0], band["high"][0]) == pytest.approx((level["low"], level["high"]), abs=1e-9)
    return [level["verdict"] for level in result["chance"].values()]


def narrowed(page, window_s):
    """The times that are then in view."""
    page.select_option("#window", str(window_s))
    rig.until(page, f"Math.abs(model('range:time').end - model('range:time').start - {window_s}) < 1e-6")
    return page.evaluate("[model('range:time').start, model('range:time').end]")


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        (
            "retina-waves/Demas2003_P9_CTRL_MY1_1A.h5",
            {"end_s": 400.0, "max_silence_s": 2.0, "max_tau_s": 0.5},
        ),
        (
            "hippocampus-linear-track",
            {"start_s": 4397.0, "end_s": 4600.0, "max_silence_s": np.inf, "max_tau_s": 0.1},
        ),
    ],
)
def test_a_real_recording_reads_the_same_as_a_whole_and_in_a_window(browser, name, flags):
    path = str(data(name))
    with tempfile.TemporaryFile() as file:
        messages = analyzed(path, AnalysisPlan.of(None, {}, flags | {"order": False}), file)
        with serving(messages, n_surrogates=19) as url, rig.tab(browser, url, 1366, 768) as page:
            assert expect_same(page, analyze(path, **flags, n_surrogates=19), True)[2] == "synchronous"
            window_s = narrowed(page, 120)
            expect_same(page, analyze(path, **flags, n_surrogates=19, window_s=window_s), False)


def test_a_run_with_subsets_gaps_and_epochs_reads_the_same(browser, tmp_path):
    together, apart = bursting_epoch(4, 50, network_every_s=1.3), poisson(4, 8, 0, 50)
    times_s, trains = np.append(together[0], apart[0]), np.append(together[1], apart[1] + 4)
    order = np.argsort(times_s)
    times_s, trains = times_s[order], trains[order]

    def block(from_s, until_s, start_s):
        own = (from_s <= times_s) & (times_s < until_s)
        return SpikeBlock(times_s[own], trains[own], 8, until_s, start_s)

    blanking = [Artifact(at_s, at_s + 0.3, "blanked") for at_s in (2.0, 7.0, 13.0)]
    steps = [*blanking, block(0, 20, 0), lambda own: own.exclude([6]), block(20, 30, 0)]
    steps += [lambda own: own.finish(), block(33, 50, 33)]
    subsets = {"subsets": {"a": ["0-3"], "b": ["4-7"]}, "between": {"across": ["a", "b"]}}
    run = recorded(tmp_path, {"measures": subsets | {"causal": False}, "chance": {"enabled": False}}, steps)
    whole, flags = analyze(run, n_surrogates=19, seed=3), ("--surrogates", 19, "--seed", 3)
    assert len(whole["epochs"]) == 3
    with rig.dashboard(tmp_path, run, *flags) as served, rig.tab(browser, served.address, 1366, 768) as page:
        expect_same(page, whole, True)
        found = {}
        for name, result in whole["subsets"].items():
            page.select_option("#subset", name)
            found[name] = expect_same(page, result, True)[2]
        assert found == {"a": "synchronous", "b": "chance", "across": "chance"}
        window_s = narrowed(page, 30)
        expect_same(
            page, analyze(run, n_surrogates=19, seed=3, window_s=window_s)["subsets"]["across"], False
        )
