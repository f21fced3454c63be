"""Damage costs only the messages that it touches, and is stated."""

import json

import numpy as np
import pytest

from synchroscope.stream import FileOptions, UserError, Voltage, open_recording
from synchroscope.stream.files import open_file
from synchroscope.stream.recording import _checksum, _folder, _stored
from tests.stream.recording.damage import ENDINGS, Truth, batches_in, copy_with
from tests.support import ROOT

pytestmark = pytest.mark.slow
RELEASED = ROOT / "tests" / "released"


def flipped(data, at, bit=0):
    return data[:at] + bytes([data[at] ^ 1 << bit]) + data[at:][1:]


def test_whatever_the_damage_exactly_the_untouched_messages_open(truths, tmp_path):
    n_lost = 0
    for seed in range(30):
        truth = truths[ENDINGS[seed % 3]]
        n_lost += truth.check(tmp_path / str(seed), truth.damage(np.random.default_rng(seed)))[1]["lost"]
    assert n_lost > 100


def test_every_bit_of_a_piece_is_checked_wherever_the_blocks_end(tmp_path, monkeypatch):
    monkeypatch.setattr(_checksum, "_BLOCK_BYTES", 64)
    lines = [_checksum.checked_json(b'{"text":"%s"}' % (b"x" * n)) for n in (90, 3, 20)]
    whole = b"".join(lines)
    for at in range(len(lines[0]), len(lines[0] + lines[1])):
        for bit in range(8):
            (tmp_path / "lines").write_bytes(flipped(whole, at, bit))
            found = [piece and piece[0] for piece in _checksum.pieces(tmp_path / "lines", len(whole))]
            assert found == [lines[0], None, lines[2]]


def test_a_flipped_bit_in_a_spikes_time_becomes_a_gap(truths, tmp_path):
    truth = truths["closed"]
    spike, data = truth.spikes[100], truth.files["spikes.arrows"]
    changes = {"spikes.arrows": flipped(data, data.index(spike["time_s"].tobytes()) + 5, 5)}
    recording, counts = truth.check(tmp_path / "run", changes)
    (gap,) = (gaps := recording.table("gap"))[gaps["cause"] == "unrecorded"]
    assert (counts["lost"], gap["start_s"] <= spike["time_s"] < gap["end_s"] <= gap["start_s"] + 0.26) == (
        1,
        True,
    )
    assert recording.notes == [
        "spikes.arrows is damaged",
        "the topic spikes has lost 1 message",
        f"epoch 0 has no record from {gap['start_s']:.3f} s to {gap['end_s']:.3f} s",
    ]


@pytest.mark.parametrize(
    "name",
    [
        *("epoch.arrows", "delivery.arrows", "manifest.json", "config.toml"),
        *("closed.json", "copies.jsonl", "sorter-epoch-0.npz"),
    ],
)
def test_these_files_cost_no_message(truths, tmp_path, name):
    truth, data = truths["closed"], truths["closed"].files[name]
    for i, changed in enumerate([None, data[:-8], flipped(data, len(data) // 2)]):
        recording, counts = truth.check(tmp_path / str(i), {name: changed})
        assert (counts["lost"], recording.epochs) == (0, truth.recording.epochs)
        assert recording.started == truth.recording.started


def test_a_schema_costs_no_message(truths, tmp_path):
    truth = truths["killed"]
    changes = {name: bytes(64) + data[64:] for name, data in truth.files.items() if name.endswith(".arrows")}
    recording, counts = truth.check(tmp_path / "run", changes)
    assert counts["lost"] == 0
    assert all(name in "".join(recording.notes) for name in changes)


def test_a_damaged_version_is_told_from_a_later_one(truths, tmp_path):
    truth, data = truths["closed"], truths["closed"].files["manifest.json"]
    truth.check(tmp_path / "run", {"manifest.json": data.replace(b'_version":2', b'_version":4')})
    later = _checksum.checked_json(b'{"format":"synchroscope-recording","format_version":4}')
    with pytest.raises(UserError, match=r"format 4.*upgrade"):
        open_recording(copy_with(truth.run, tmp_path / "later", {"manifest.json": later}))


def test_a_delivery_that_is_lost_with_its_copy_is_stated(truths, tmp_path):
    truth = truths["closed"]
    changes = {
        name: truth.files[name].replace(b"failed", b"fazled") for name in ("delivery.arrows", "copies.jsonl")
    }
    recording, _ = truth.check(tmp_path / "run", changes)
    assert (
        "delivery has lost 1 message, so it is not known of every trigger whether it left"
        in recording.notes[-1]
    )


def test_the_reserve_states_the_lines_that_it_lost(truths, tmp_path):
    truth, data = truths["full"], truths["full"].files["reserve.jsonl"]
    changes = {"reserve.jsonl": data[: data.rindex(b'{"topic"')].ljust(len(data), b"\0")}
    recording, counts = truth.check(tmp_path / "run", changes)
    assert counts["lost"] == 1
    assert "reserve.jsonl is missing or damaged; 1 message" in recording.notes[1]


def test_voltage_beyond_its_start_is_checked_when_it_is_read(truths, tmp_path, monkeypatch):
    monkeypatch.setattr(_folder, "_VOLTAGE_CHECKED_BYTES", 0)
    truth = truths["closed"]
    run = copy_with(
        truth.run, tmp_path / "run", {"voltage.bin": flipped(truth.files["voltage.bin"], 200_000)}
    )
    file = open_file(run, FileOptions(stream="voltage"))
    firsts = [item.first_sample for item in file.items(0.25) if isinstance(item, Voltage)]
    assert firsts[:4] == [0, 7500, 22_500, 30_000]
    assert "voltage.bin are damaged" in file.notes[-1]


def test_a_killed_run_of_format_1_that_ends_in_zeros_invents_no_spike(tmp_path):
    truth = Truth(RELEASED / "d9ce014" / "run-sorted")
    data, (*_, last) = truth.files["spikes.arrows"], batches_in(truth.run / "spikes.arrows")
    assert len(last[3][1][0]) > 16
    others = dict.fromkeys(name for name in truth.files if name.startswith(("sub", "causal", "closed.json")))
    for at in [*range(4096, len(data), 4096), *range(len(data) - len(last[0]), len(data) - 4, 97)]:
        changes = others | {"spikes.arrows": data[:at].ljust(len(data), b"\0")}
        recording = open_recording(copy_with(truth.run, tmp_path / str(at), changes))
        found = recording.table("spikes")
        assert found.tobytes() == truth.spikes[: len(found)].tobytes()
        assert len(found) >= len(truth.spikes) * (at - 4096) / len(data) / 2
        truth.check_silence(recording)


def test_format_1_goes_on_after_damage_in_the_middle(tmp_path):
    truth = Truth(RELEASED / "4c4f10f" / "run-blocks")
    data = truth.files["spikes.arrows"]
    changes = {"spikes.arrows": data[:20480] + bytes(4096) + data[24576:]}
    recording = open_recording(copy_with(truth.run, tmp_path / "run", changes))
    truth.check_silence(recording)
    assert recording.notes[0] == "spikes.arrows is damaged"
    assert 0.85 < len(recording.table("spikes")) / len(truth.spikes) < 1


def test_a_large_profile_of_format_1_is_checked_when_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(_stored, "_FORMAT_1_CHECKED_BYTES", 0)
    run = RELEASED / "d9ce014" / "run-raw"
    data = (run / "isi_distance.arrows").read_bytes()
    changes = {"isi_distance.arrows": data[:512].ljust(len(data), b"\0")}
    recording = open_recording(copy_with(run, tmp_path / "run", changes))
    assert len(recording.table("isi_distance")) < len(open_recording(run).table("isi_distance"))
    assert recording.notes == ["isi_distance.arrows is damaged"]


def test_a_run_that_has_only_its_streams_left_opens(tmp_path):
    truth = Truth(RELEASED / "d9ce014" / "run-raw")
    _, counts = truth.check_format_1(
        tmp_path / "run", dict.fromkeys(["manifest.json", "config.toml", "closed.json"])
    )
    assert counts["lost"] == 0


def test_format_1_has_an_epochs_header_again_from_a_status(tmp_path):
    truth = Truth(RELEASED / "4c4f10f" / "run-blocks")
    recording, _ = truth.check_format_1(tmp_path / "run", {"epoch.arrows": truth.files["epoch.arrows"][:-8]})
    (found,), (true,) = recording.epochs, json.loads(json.dumps(truth.recording.epochs))
    assert found == {key: value for key, value in true.items() if key != "seq"}
