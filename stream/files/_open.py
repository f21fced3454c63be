"""Recognises a file or folder and hands it to its reader."""

import importlib
import os
from pathlib import Path

from msgspec import Struct

from synchroscope.stream._errors import UserError
from synchroscope.stream._lists import listed
from synchroscope.stream.files._guard import quiet, reading
from synchroscope.stream.files._options import FileOptions, check, flag
from synchroscope.stream.files._spikes import SpikeFile
from synchroscope.stream.files._voltage import VoltageFile
from synchroscope.stream.recording._layout import is_recording

_TIMES = ("time_unit", "sample_rate_hz")
_ARRAY = ("sample_rate_hz", "n_channels", "uv_per_unit")
_TEXT_OPTIONS = (*_TIMES, "time_column", "unit_column", "layout", "keep_empty", "epoch")
_MAX_DEPTH = 4


class _Format(Struct, frozen=True):
    """`reader` is module.function, imported late. `options` are those that it reads."""

    name: str
    reader: str
    suffixes: tuple[str, ...] = ()
    options: tuple[str, ...] = ("stream",)


RUN = _Format("a recorded run", "_run.open_run", (), ("stream", "epoch"))
_PHY = _Format("Kilosort output", "_phy.open_phy", (), (*_TIMES, "clusters"))
_OPEN_EPHYS = _Format("Open Ephys binary", "_open_ephys.open_binary", (".oebin",))
_LEGACY = _Format("Open Ephys legacy", "_open_ephys_legacy.open_legacy", (".continuous", ".openephys"))
_NEURALYNX = _Format("Neuralynx", "_neuralynx.open_neuralynx", (".ncs",))
_SPIKEGLX = _Format("SpikeGLX", "_spikeglx.open_spikeglx", (".meta",), ("stream", "uv_per_unit"))
_INTAN = _Format("Intan", "_intan.open_intan", (".rhd", ".rhs"))
_BLACKROCK = _Format("Blackrock", "_blackrock.open_blackrock", tuple(f".ns{n}" for n in range(1, 7)))
_FLAT = _Format("flat binary", "_flat.open_flat", (".bin", ".dat", ".raw", ".i16"), (*_ARRAY, "dtype"))
_TEXT = _Format("spike times", "_spike_text.open_text", (".txt", ".csv", ".tsv"), _TEXT_OPTIONS)
_FORMATS = (
    _OPEN_EPHYS,
    _LEGACY,
    _NEURALYNX,
    _SPIKEGLX,
    _INTAN,
    _BLACKROCK,
    _Format("ABF", "_abf.open_abf", (".abf",)),
    _Format("EDF", "_edf.open_edf", (".edf", ".bdf")),
    _Format("NWB", "_nwb.open_nwb", (".nwb",), ("stream", "epoch")),
    _Format("WAV", "_wav.open_wav", (".wav",), ("uv_per_unit",)),
    _Format("HDF5 spike times", "_containers.open_hdf5", (".h5", ".hdf5"), _TIMES),
    _Format("MATLAB spike times", "_containers.open_matlab", (".mat",), ("stream", *_TIMES)),
    _Format("a NumPy array", "_flat.open_npy", (".npy",), _ARRAY),
    _FLAT,
    _TEXT,
)
_BY_SUFFIX = {suffix: kind for kind in _FORMATS for suffix in kind.suffixes}
_PHY_FILES = ("spike_times.npy", "spike_clusters.npy", "spike_templates.npy")


def open_file(path: str | os.PathLike[str], options: FileOptions | None = None) -> VoltageFile | SpikeFile:
    """Open a file or folder of voltage or spike times. Whatever is wrong with it raises UserError."""
    options = options or FileOptions()
    check(options)
    path = Path(path).expanduser()
    with reading(str(path)):
        if not path.exists():
            raise UserError(f"{path} does not exist; check the path")
        kind, path = _in_folder(path) if path.is_dir() else _of_file(path, options)
        if path.is_file() and not path.stat().st_size:
            raise UserError(f"{path} is empty")
    module, _, function = kind.reader.partition(".")
    reader = getattr(importlib.import_module(f"{__package__}.{module}"), function)
    with reading(str(path), kind.name), quiet():
        opened: VoltageFile | SpikeFile = reader(path, options)
    opened.notes.extend(unused_flags(options, kind))
    return opened


def unused_flags(options: FileOptions, kind: _Format) -> list[str]:
    given = [name for name in options.__struct_fields__ if getattr(options, name) is not None]
    return [f"{flag(name)} has no effect on {kind.name}" for name in given if name not in kind.options]


def _of_file(path: Path, options: FileOptions) -> tuple[_Format, Path]:
    if not path.is_file():
        raise UserError("it is a pipe or a device; save its content in a file")
    kind = _BY_SUFFIX.get(path.suffix.lower())
    folder = path.absolute().parent
    if path.name in _PHY_FILES or (path.name == "params.py" and (folder / _PHY_FILES[0]).is_file()):
        return _PHY, path.parent
    if (path.suffix == ".arrows" or path.name in ("voltage.bin", "manifest.json")) and is_recording(folder):
        return RUN, path.parent
    if kind is _FLAT and options.n_channels is None:
        if path.with_suffix(".meta").is_file():
            return _SPIKEGLX, path
        if path.name == "continuous.dat" and (folder.parent.parent / "structure.oebin").is_file():
            return _OPEN_EPHYS, path
        for name in ("info.rhd", "info.rhs"):
            if path.name.startswith("amp") and path.with_name(name).is_file():
                return _INTAN, path.with_name(name)
    if kind is None and (options.n_channels or options.dtype):
        return _FLAT, path
    if kind is None or (kind is _FLAT and options.n_channels is None):
        with path.open("rb") as file:
            head = file.read(4096)
        is_text = (
            head.isascii()
            and head.decode().replace("\t", "").replace("\r", "").replace("\n", "").isprintable()
        )
        if is_text or (kind is None and head.startswith((b"\xff\xfe", b"\xfe\xff", b"\xef\xbb\xbf"))):
            return _TEXT, path
    if kind is None:
        raise UserError(
            f"its format is not recognised; give one of {' '.join(_BY_SUFFIX)}, "
            "or --rate and --channels to read it as flat binary"
        )
    return kind, path


def _in_folder(folder: Path, depth: int = 0) -> tuple[_Format, Path]:
    if is_recording(folder):
        return RUN, folder
    children = sorted(child for child in folder.iterdir() if not child.name.startswith("."))
    files = [child for child in children if child.is_file()]
    if (folder / _PHY_FILES[0]).is_file():
        return _PHY, folder
    found = {kind: [file for file in files if file.suffix.lower() in kind.suffixes] for kind in _FORMATS}
    for kind in (_OPEN_EPHYS, _LEGACY, _NEURALYNX, _SPIKEGLX):
        if found[kind]:
            return kind, folder
    if any(
        any(folder.glob(f"{above}recording*/structure.oebin")) for above in ("", "experiment*/", "Record*/*/")
    ):
        return _OPEN_EPHYS, folder
    if any(folder.glob("*_imec*/*.meta")):
        return _SPIKEGLX, folder
    if found[_INTAN]:
        found[_FLAT] = []
    if len({file.stem for file in found[_BLACKROCK]}) == 1:
        found[_BLACKROCK] = found[_BLACKROCK][-1:]  # The highest number has the highest rate.
    found[_TEXT] = [file for file in found[_TEXT] if not file.stem.lower().startswith(("licen", "readme"))]
    # Text beside a recording is its notes or markers.
    candidates = [file for kind in _FORMATS if kind is not _TEXT for file in found[kind]] or found[_TEXT]
    if len(candidates) == 1:
        return _BY_SUFFIX[candidates[0].suffix.lower()], candidates[0]
    folders = [child for child in children if child.is_dir()]
    if not candidates and len(folders) == 1 and depth < _MAX_DEPTH:
        return _in_folder(folders[0], depth + 1)
    if choices := [choice.name for choice in candidates or folders]:
        raise UserError(f"{folder} holds no single recording; give one of: {listed(choices)}")
    raise UserError(f"{folder} holds no recording in a known format ({' '.join(_BY_SUFFIX)})")
