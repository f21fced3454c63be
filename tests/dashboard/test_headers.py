"""Messages from other programs, and the gap that an engine reports where it did not measure."""

import asyncio
from contextlib import closing

import numpy as np
import pytest

from synchroscope.dashboard import save_report
from synchroscope.dashboard._data.feed import RecordedFeed
from synchroscope.dashboard._views.channels import SpikeCounter
from synchroscope.dashboard._views.panels import Alignment, Average
from synchroscope.dashboard._views.status_strip import strip
from synchroscope.stream._wire.messages import UNMEASURED, GapHeader
from synchroscope.stream.client import Message
from tests.dashboard.streams import drawn, history_of, poisson_epoch, published

NEEDED = {
    "epoch": ("start_s", "n_trains"),
    "closed": ("end_s",),
}


@pytest.fixture(scope="module")
def messages():
    return published(poisson_epoch(3, 20, 0, 6), ttl_s=[1, 2.5, 5])


def recorded_strip(messages):
    with closing(RecordedFeed(messages)) as feed:
        asyncio.run(feed.run())
        return strip(feed, None)


def least(message):
    return {key: message.header[key] for key in NEEDED.get(message.topic, ())}


def loose(message):
    numbers = {key: np.float64(value) for key, value in message.header.items() if type(value) is float}
    return message.header | numbers | {"subsets": None, "train_labels": range(3), "shanks": "two"}


@pytest.mark.parametrize("header_of", [least, loose])
def test_headers_with_few_keys_or_loose_types_give_the_same_picture(messages, header_of):
    history = history_of(Message(m.topic, header_of(m), m.table) for m in messages)
    assert (history.n_unreadable, history.epochs[0].labels) == (0, ("0", "1", "2"))
    found, expected = (drawn(own, 5.999, 6, 3).sources() for own in (history, history_of(messages)))
    np.testing.assert_equal(found, expected)


@pytest.mark.slow
def test_a_header_that_lacks_what_the_page_needs_is_left_out_with_a_note(messages, tmp_path):
    odd = [Message("decision", {"name": "r"}), Message("features", {}), Message("gap", {"cause": "break"})]
    shown = recorded_strip([*messages, *odd])
    assert shown.notes == ("left out a 'decision' message whose header is wrong",)
    assert ("Gaps", "1", "", "warning") in shown.tiles
    save_report(tmp_path / "report.html", [*messages, *odd], "", {})
    assert "message whose header is wrong" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_unmeasured_stretch_is_drawn_as_missed_profiles_and_is_no_loss_of_data(messages):
    def stalled():
        for m in messages:
            if "frontier_s" not in m.header:
                yield m
            else:
                times_s = m.table[m.table.dtype.names[0]]
                yield Message(m.topic, m.header, m.table[(times_s < 2) | (times_s >= 3)])
            if m.topic == "spikes" and 3.05 < m.header["until_s"] < 3.15:
                yield GapHeader(2.0, 3.0, UNMEASURED, "the measures stalled").message()

    history = history_of(stalled())
    sources = drawn(history, 5.999, 6, 3).sources()
    np.testing.assert_allclose([sources["missed"]["x0"], sources["missed"]["x1"]], [[2], [3]], atol=0.031)
    assert (len(history.epochs), len(sources["gaps"]["x0"]), sources["labels"]["text"]) == (1, 0, [])
    line = sources["isi_distance"]
    assert not np.isfinite(line["y"][(line["x"] > 2.2) & (line["x"] < 2.9)]).any()
    assert np.isfinite(line["y"][line["x"] > 3.2]).all()
    average = Average(history, Alignment(0, "spike_distance", "", 0.3, -1))
    average.catch_up(10)
    assert average.n_trials == 2
    assert SpikeCounter(history, "", 6, 6)().channel_hz.mean() == pytest.approx(20)
    assert ("Gaps", "0", "", "plain") in recorded_strip(stalled()).tiles
