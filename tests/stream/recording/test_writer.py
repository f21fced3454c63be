import numpy as np
import pytest

from synchroscope.stream._core.items import Voltage
from synchroscope.stream._wire.format import Message
from synchroscope.stream.recording import _writer, open_recording
from synchroscope.stream.recording._folder import VOLTAGE
from synchroscope.stream.recording._store import Store
from tests.stream.recording.runs import CONFIG, opening, spikes

CHUNKS = [(Voltage(np.zeros((10, 2), "i2"), 0, 1000.0, 0.5), 0)]


@pytest.mark.parametrize("chunks", [[], CHUNKS], ids=["messages alone", "voltage too"])
def test_one_write_that_fits_does_not_end_a_failure(tmp_path, monkeypatch, chunks):
    monkeypatch.setattr(_writer, "RECOVERY_S", 1000)
    store = Store(tmp_path, CONFIG)
    writer = _writer.RecordWriter(store)
    (obstacle := store.path / VOLTAGE).mkdir()
    writer.flush([opening(0)], CHUNKS, [])
    obstacle.rmdir()
    writer.flush([spikes(0, 0)], chunks, [])
    assert "the raw voltage is not kept" in writer.failure
    monkeypatch.setattr(_writer, "RECOVERY_S", 0)
    writer.flush([spikes(0, 1)], chunks, [])
    assert (writer.failure, writer.dropped) == ("", 1)
    writer.close(0)


def test_a_lost_trigger_that_overtook_its_epoch_does_not_move_the_epochs_gap(tmp_path):
    store = Store(tmp_path, CONFIG)
    writer = _writer.RecordWriter(store)
    writer.flush([Message("trigger", {"epoch": 0, "name": object()})], [], [])
    (obstacle := store.path / "epoch.arrows").mkdir()
    writer.flush([opening(0, start_s=0.05), spikes(0, 5)], [], [])
    obstacle.rmdir()
    writer.close(0)
    recording = open_recording(tmp_path)
    assert [message.topic for message in recording.messages(["epoch", "gap"])] == ["epoch", "gap"]
    assert recording.table("gap")[["start_s", "end_s"]].tolist() == [(0.05, 0.06)]
