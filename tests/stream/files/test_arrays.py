"""Flat binary, .npy and WAV, and reading in pieces."""

import json
import struct
import wave

import numpy as np
import psutil
import pytest
from scipy.io import wavfile

from synchroscope.stream._core.errors import UserError
from synchroscope.stream.files import FileOptions, open_file
from tests.stream.files import vendor_files
from tests.stream.files.reading import Played, counts, refusal

SAMPLES = counts(1000, 3)
SHAPE = {"sample_rate_hz": 1000, "n_channels": 3}


@pytest.fixture
def flat(tmp_path):
    SAMPLES.tofile(tmp_path / "a.bin")
    return tmp_path / "a.bin"


@pytest.mark.parametrize(
    ("stored", "sent"), [("int16", "i2"), (">i2", "i2"), ("uint16", "u2"), ("int32", "f4"), ("float64", "f4")]
)
def test_flat_types(tmp_path, stored, sent):
    (-SAMPLES).astype(stored).tofile(tmp_path / "a.xyz")
    played = Played(tmp_path / "a.xyz", **SHAPE, dtype=stored, uv_per_unit=0.5)
    assert played.dtype == sent
    assert (played.uv == SAMPLES * -0.5).all()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, "give --sample-rate and --channels"),
        ({"n_channels": 3}, "give --sample-rate,"),
        ({"sample_rate_hz": 1000, "n_channels": 7}, "truncated, or --channels or --dtype is wrong"),
        (SHAPE | {"dtype": "object"}, "--dtype one of"),
        (SHAPE | {"sample_rate_hz": float("nan")}, "--sample-rate is nan"),
        (SHAPE | {"n_channels": 0}, "--channels is 0"),
        (SHAPE | {"uv_per_unit": -1}, "--uv-per-unit is -1"),
        (SHAPE | {"time_unit": "h"}, "s, ms, us, samples"),
    ],
)
def test_flat_refusals_name_the_flag(flat, options, said):
    assert said in refusal(flat, **options)


def test_an_option_without_effect_is_noted(flat):
    assert "--stream has no effect on flat binary" in Played(flat, **SHAPE, stream="ap").notes


def test_params_are_read_and_never_run(flat):
    flat.write_bytes(b"head" + flat.read_bytes())
    flat.with_name("params.py").write_text(
        f"open({str(flat.with_name('ran'))!r}, 'w')\n"
        "dat_path = 'C:\\Users\\new\\a.bin'\n"
        "n_channels_dat = 3\ndtype = 'int16'\noffset = 4\nsample_rate = 25000.\n"
    )
    played = Played(flat.parent)
    assert (played.uv == SAMPLES).all()
    assert played.file.sample_rate_hz == 25000
    assert not flat.with_name("ran").exists()
    SAMPLES.tofile(flat.with_name("temp_wh.dat"))
    assert "--channels" in refusal(flat.with_name("temp_wh.dat"))


def test_flags_win_over_a_sidecar(flat):
    flat.with_suffix(".json").write_text(json.dumps({"fs": 500, "num_channels": 3, "gain_to_uV": [1, 2, 4]}))
    played = Played(flat, sample_rate_hz=2000)
    assert played.file.sample_rate_hz == 2000
    assert (played.uv == SAMPLES * [1, 2, 4]).all()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("transposed", [False, True])
def test_npy_in_any_layout(tmp_path, order, transposed):
    np.save(path := tmp_path / "a.npy", np.array(SAMPLES.T if transposed else SAMPLES, order=order))
    assert (Played(path, sample_rate_hz=1000).uv == SAMPLES).all()
    assert (Played(path, sample_rate_hz=1000, n_channels=1000).uv == SAMPLES.T).all()
    assert "--sample-rate" in refusal(path)
    path.write_bytes(path.read_bytes()[:-2])
    assert "truncated: it has 2999 of 3000 values" in refusal(path, sample_rate_hz=1000)


def test_npy_objects_are_never_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[1], [2, 3]], object))
    assert "holds object values" in refusal(tmp_path / "a.npy", sample_rate_hz=1000)


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4"])
def test_wav(tmp_path, dtype):
    values = SAMPLES % 200 - 100
    wavfile.write(tmp_path / "a.wav", 8000, (values + 128 * (dtype == "u1")).astype(dtype))
    assert (Played(tmp_path / "a.wav").uv == values).all()


def test_wav_of_24_bits(tmp_path):
    values = [0, 1, -1, 2**23 - 1, -(2**23), 70_000]
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, 3, 8000, 0, "NONE", ""))
        file.writeframes(b"".join(value.to_bytes(3, "little", signed=True) for value in values))
    assert Played(tmp_path / "a.wav").uv.ravel().tolist() == values


def test_rf64_ends_where_it_states(tmp_path):
    sizes = b"ds64" + struct.pack("<I3QI", 28, 0, SAMPLES.nbytes, len(SAMPLES), 0)
    form = b"fmt " + struct.pack("<IHHIIHH", 16, 1, 3, 8000, 48000, 6, 16)
    chunks = [b"RF64\xff\xff\xff\xffWAVE", sizes, form, b"data\xff\xff\xff\xff", SAMPLES.tobytes()]
    (tmp_path / "a.wav").write_bytes(b"".join([*chunks, b"LIST\x40\0\0\0", bytes(64)]))
    assert Played(tmp_path / "a.wav").uv.tolist() == SAMPLES.tolist()


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("a.xyz", SAMPLES.tobytes(), "--sample-rate and --channels"),
        ("a.xyz", np.random.default_rng(0).bytes(9000), "compressed or encrypted"),
        ("a.xyz", b"ACME recorder\0" + SAMPLES.tobytes(), "a header of its own"),
        ("a.xyz", b"%PDF-1.7" + bytes(2000), "a PDF document"),
        ("a.pl2", SAMPLES.tobytes(), "as .plx or .nex"),
        ("a.raw", b"AxionBio" + SAMPLES.tobytes(), "as a spike list"),
        ("a.pkl", b"\x80\4" + bytes(2000), "never loaded"),
        ("a.bin", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unknown_format_is_offered_as_flat_binary_only_where_it_may_be(tmp_path, name, content, said):
    (tmp_path / name).write_bytes(content)
    assert said in refusal(tmp_path / name)
    assert ("flat binary" in refusal(tmp_path / name)) == ("--sample-rate" in said)


def test_a_file_that_shrinks_while_it_is_read(flat):
    opened = open_file(flat, FileOptions(**SHAPE))
    flat.write_bytes(b"\1" * 60)
    with pytest.raises(UserError, match="truncated"):
        list(opened.items(0.1))


def test_missing_paths_and_empty_folders(tmp_path):
    assert "does not exist" in refusal(tmp_path / "none.bin")
    assert "holds no recording" in refusal(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flat", "open-ephys", "blackrock"])
def test_memory_does_not_follow_the_length(tmp_path, kind):
    size, options = 2**27, {}
    if kind == "flat":
        path, options = tmp_path / "a.bin", {"sample_rate_hz": 30000, "n_channels": 64}
        path.touch()
    elif kind == "open-ephys":
        path = vendor_files.open_ephys(tmp_path, counts(0, 64), np.arange(size // 128)) / "continuous.dat"
    else:
        vendor_files.blackrock(path := tmp_path / "a.ns5", [f"elec{i}" for i in range(64)], [])
        path.write_bytes(path.read_bytes() + b"\1" + np.array([0, size // 128], "<u4").tobytes())
    with path.open("r+b") as file:
        file.truncate(path.stat().st_size + size)
    process = psutil.Process()
    with open_file(path, FileOptions(**options)) as opened:
        resident = [process.memory_info().rss for _ in opened.items(0.5)]
    assert len(resident) >= 69
    assert max(resident) - resident[0] < size / 4
