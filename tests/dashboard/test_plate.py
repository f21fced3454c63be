"""The page on a plate: the grid's figures, and each well's own view."""

import tempfile
import threading
from concurrent.futures import Future
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import zmq
from playwright.sync_api import expect

from synchroscope._cli.analyze import AnalysisPlan
from synchroscope._cli.page_file import analyzed
from synchroscope.dashboard._data import plate_log
from synchroscope.dashboard._data.control import ControlQueue
from synchroscope.dashboard._data.marks import Mark
from synchroscope.dashboard._data.plate import PlateHistory
from synchroscope.dashboard._data.row_store import Spill
from synchroscope.dashboard._views.chance import SurrogateTest
from synchroscope.dashboard._views.plate import PlateView
from synchroscope.dashboard._views.protocol import TabSettings
from synchroscope.dashboard._views.well_figures import PlateStretch
from synchroscope.measures import population_events
from synchroscope.stream import Pipeline, SpikeBlock, load_config
from synchroscope.stream._core.items import Artifact
from synchroscope.stream._core.plate import layout
from synchroscope.stream._wire.format import encode
from synchroscope.stream._wire.messages import NoticeHeader
from synchroscope.stream._wire.well_view import WellView
from synchroscope.stream.client import Message, UserError
from tests.dashboard import rig
from tests.dashboard.streams import bursting_epoch, history_of, poisson, waves
from tests.dashboard.test_server import serving
from tests.support import wait_for

ODD = "<img src=x onerror=alert(1)>&#"
WELLS = {"A1": ["0-3"], "A2": ["4-7"], "B1": ["8-11"], "B2": ["12-15"], ODD: ["16-19"]}
END_S, BLANKED_S = 16.0, (4.0, 6.0)


@pytest.fixture(scope="module")
def spikes():
    """A1 bursts, A2 is independent, B1 has five perfect volleys and no more, and B2 is silent."""
    wells = [
        bursting_epoch(4, END_S, network_every_s=1.0),
        poisson(4, 8, 0, END_S),
        waves(np.zeros(4), 0, END_S, every_s=3.2),
        (np.empty(0), np.empty(0, int)),
        poisson(4, 8, 0, END_S, seed=1),
    ]
    times_s = np.concatenate([own[0] for own in wells])
    trains = np.concatenate([own[1] + 4 * place for place, own in enumerate(wells)])
    order = np.lexsort((trains, times_s))
    return times_s[order], trains[order]


@pytest.fixture(scope="module")
def messages(spikes):
    """A2 is blanked for a while and loses a channel, the last well has artifacts, and A1 trips."""
    rule = {"name": "burst", "kind": "rate", "above": 6, "min_trains": 3, "armed": True}
    tables = {"plate": {"wells": WELLS}, "trigger": [rule], "safety": {"trip_per_minute": 3}}
    config, found = load_config(tables | {"chance": {"timescale_s": 3.0, "window_s": 2.0}}), []
    with Pipeline(config, found.append) as pipeline:
        for from_s in np.arange(0, END_S, 0.25).tolist():
            if from_s == BLANKED_S[0]:
                pipeline.update(Artifact(*BLANKED_S, "blanked", well="A2"))
                pipeline.update(Artifact(*BLANKED_S, "artifact", well=ODD))
            if from_s == 10:
                pipeline.exclude([7])
            own = slice(*spikes[0].searchsorted([from_s, from_s + 0.25]))
            pipeline.update(SpikeBlock(spikes[0][own], spikes[1][own], 20, from_s + 0.25, 0.0))
            if from_s % 2 == 1.75:
                found.append(Message("status", pipeline.status() | {"state": "running", "run": "one"}))
    return found


def plate_of(messages, **options):
    plate = PlateHistory(**options)
    for message in messages:
        plate.add(message)
    return plate


def opened(plate, name):
    list((well := plate.open(name)).catch_up())
    return well


def cells_of(plate, colouring):
    feed = SimpleNamespace(plate=plate, history=plate.history, is_loading=False, problem="")
    view, settings = (
        PlateView(feed, SurrogateTest(False, n_surrogates=19)),
        TabSettings(plate_colouring=colouring),
    )
    wait_for(lambda: view.parts(settings)["plate"]["caption"].startswith("From"), 200)
    return {cell.name: cell for cell in view.parts(settings)["plate"]["cells"]}


@pytest.mark.parametrize("is_spilled", [False, True])
def test_a_well_that_is_opened_late_has_what_it_would_have_had_all_along(messages, monkeypatch, is_spilled):
    monkeypatch.setattr(plate_log, "_BATCH_BYTES", 100_000)
    lost = [message for message in messages if message.topic == "spikes"][30]
    messages, view = [own for own in messages if own is not lost], WellView("A2")
    with closing(Spill()) as spill:
        expected = history_of(
            (own for message in messages for own in view.take(message)), spill=spill if is_spilled else None
        )
        plate = plate_of(messages[:-60], spill=spill if is_spilled else None)
        assert len(list(plate.log.messages())) < 0.7 * len(messages)
        well = plate.open("A2")
        for count, message in enumerate(messages[-60:]):
            plate.add(message)
            if count == 30:
                list(well.catch_up())
        for name in ("spikes", "isi_distance", "spike_sync", "rule/burst/value"):
            assert len(rows := expected.table(name).gather(0, END_S))
            assert well.table(name).gather(0, END_S).tobytes() == rows.tobytes()
        assert [(own.n_trains, own.start_s, own.end_s) for own in well.epochs] == [(4, 0, 10), (3, 10, 16)]
        assert well.marks.spans(0, END_S, Mark.BLANKED).tolist() == [list(BLANKED_S)]
        assert well.marks.spans(0, END_S, Mark.MISSED).tolist() == ([] if is_spilled else [[7.5, 8.0]])
        plate.close(well)


def test_the_oldest_messages_leave_and_a_well_begins_where_the_rest_do(messages, spikes, monkeypatch):
    monkeypatch.setattr(plate_log, "_BATCH_BYTES", 50_000)
    plate = plate_of(messages, max_bytes=plate_of(messages).log.n_bytes // 2)
    well, (times_s, trains) = opened(plate, "A1"), spikes
    assert 4 <= well.start_s <= 14
    held_s = well.table("spikes").gather(0, END_S)["time_s"]
    np.testing.assert_array_equal(held_s, times_s[(trains < 4) & (times_s >= well.start_s)])


def test_rate_and_bursts_count_only_what_was_observed(messages, spikes):
    plate, (times_s, trains) = plate_of(messages), spikes
    wells = PlateStretch(plate, 0, END_S).figures().wells
    is_seen = (times_s < BLANKED_S[0]) | (times_s > BLANKED_S[1])
    assert wells["A2"].rate_hz == pytest.approx(np.sum(is_seen & (trains >= 4) & (trains < 7)) / 3 / 14)
    assert wells[ODD].rate_hz == pytest.approx(np.sum(trains >= 16) / 4 / END_S)
    events = population_events([times_s[trains == train] for train in range(4)], 0, END_S, 0.05)
    assert len(events.start_s) > 5
    per_minute = PlateStretch(plate, 0, END_S).bursts().per_minute
    assert per_minute["A1"] == pytest.approx(60 * len(events.start_s) / END_S, rel=0.02)


def test_only_a_well_with_enough_spikes_is_coloured_as_synchronous(messages):
    cells = cells_of(plate_of(messages), "spike_sync")
    assert float(cells["A1"].text) > 0.2
    assert [(cells[name].text, bool(cells[name].colour)) for name in ("A2", "B1", "B2")] == [
        ("chance", True),
        ("too few", False),
        ("silent", False),
    ]
    assert {name: own.fault for name, own in cells.items() if own.fault} == {"A1": "tripped", ODD: "fault"}
    assert cells["A1"].triggers == "3"


def test_a_well_has_its_own_warnings_and_the_plates(messages):
    plate = plate_of(messages)
    everyones = [text for text in plate.history.status.warnings if "well" not in text]
    for name, words in (("A1", ["trip_per_minute"]), ("A2", ["3 trains are measured"]), ("B2", [])):
        own = [text for text in opened(plate, name).status.warnings if text not in everyones]
        assert all(text.startswith(f"well {name}") for text in own)
        assert all(any(word in text for text in own) for word in words)
    notice = NoticeHeader.on("gone quiet", None, ["A1", "B2"]).message()
    assert [len(WellView(name).take(notice)) for name in ("A1", "A2", "B2")] == [1, 0, 1]


def test_wells_lie_as_on_the_plate_and_others_follow():
    places = {"B3": (1, 2), "left": (2, 0), "A01": (0, 0), "right": (2, 1)}
    assert layout(list(places)) == (places, (3, 3))
    assert list(layout("uvwxyz")[0].values()) == [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2)]
    shapes = {"B2 E7": (6, 8), "A1 A2": (2, 3), "A1 A2 B1 B2": (2, 2), "G1": (8, 12), "Z30": (26, 30)}
    assert {names: layout(names.split())[1] for names in shapes} == shapes
    assert len({*layout(["B3", "B03"])[0].values()}) == 2


def test_a_well_refuses_the_channels_of_others(messages):
    well = opened(plate_of(messages), "A2")
    well.check_own("4, 6-7, unit:5")
    for typed in ("3", "6-8", "unit:0"):
        with pytest.raises(UserError, match=r"well A2 does not have .*from 4 to 7"):
            well.check_own(typed)


@pytest.mark.parametrize(("select", "wells"), [(None, ["ctl", "ctl 2", "drug"]), (("well=ctl",), [])])
def test_a_file_with_wells_opens_on_its_plate(tmp_path, select, wells):
    names = ["ctl", "ctl 2", "drug"]
    rows = (f"{i / 7:.3f},{names[i % 3]},{i % 2}\n" for i in range(1, 31))
    (path := tmp_path / "plate.csv").write_text("time_s,well,unit\n" + "".join(rows), encoding="utf-8")
    with tempfile.TemporaryFile() as file:
        plate = plate_of(analyzed(str(path), AnalysisPlan.of(None, {"select": select}, {}), file))
    assert list(plate.wells) == wells
    assert [opened(plate, name).table("spikes").n_rows for name in wells] == [10] * len(wells)
    assert plate.history.table("spikes").n_rows == 10 * (len(wells) or 1)


def test_an_engine_that_returns_without_a_plate_gets_the_plain_page(messages):
    plate = plate_of(messages)
    well = opened(plate, "A1")
    plate.add(Message("status", {"state": "waiting", "run": "two"}))
    assert (plate.log, plate.wells, plate.is_followed_by(well)) == (None, {}, False)


@pytest.mark.slow
@pytest.mark.xdist_group("browser")
def test_a_well_opens_by_keyboard_and_its_commands_name_it(browser, messages, monkeypatch):
    sent, stop = [], threading.Event()

    def request(_, method, *arguments, asked_s, well):
        sent.append((method, *arguments, well))
        (answer := Future()).set_result({})
        return answer

    def publish():
        while socket.recv() != b"\x01status":
            pass
        for message in messages:
            socket.send_multipart(encode(message))
        while not stop.wait(0.3):
            socket.send_multipart(encode(messages[-1]))

    monkeypatch.setattr(ControlQueue, "request", request)
    monkeypatch.setattr(ControlQueue, "reconnect", lambda _: None)
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.linger, socket.sndhwm, socket.rcvtimeo = 0, 0, 60_000
        address = f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
        with serving(address) as url, rig.tab(browser, url, 1366, 768) as page:
            (publisher := threading.Thread(target=publish)).start()
            try:
                expect(page.locator("#wells strong")).to_have_text(list(WELLS))
                for key in ("ArrowDown", "ArrowDown", "ArrowDown", "Enter"):
                    page.keyboard.press(key)
                expect(page.locator("#well-name strong")).to_have_text(f"Well {ODD}")
                rig.until(page, "model('source:spike_distance').data.x.length > 20")
                expect(page.locator(".tile").last).to_contain_text("3 ARMED1 tripped")
                expect(page.locator("#banners")).to_contain_text("In well A1")
                page.click(".disarm")
                page.click("#disarm-all")
                page.keyboard.press("Escape")
                page.get_by_text("Arm all…").click()
                page.click(".confirm")
                wait_for(lambda: len(sent) == 3)
            finally:
                stop.set()
                publisher.join()
    assert sent == [("disarm", "burst", ODD), ("disarm", None, None), ("arm", "burst", None)]
