"""EDF, EDF+ and BDF. Channels that share a kind and a rate form a stream."""

import re
import threading
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._errors import UserError, require
from synchroscope.stream.files._options import FileOptions, choose_stream
from synchroscope.stream.files._sweep import Scale, Stretch, Sweep, uv_per
from synchroscope.stream.files._voltage import VoltageFile

_NOT_BRAIN = re.compile(
    r"\b(ECG|EKG|EOG|EMG|EXG|RESP|TEMP|SAO2|SPO2|PULSE|STATUS|TRIG|EVENT|MARK|PHOTIC|DC(?=\d))"
)
_BRAIN = "EEG"
_SAMPLE_BYTES = {b"0       ": 2, b"\xffBIOSEMI": 3}
# The library refuses to open a file twice, so it is opened for each block, by one thread at a time.
_LOCK = threading.Lock()


def open_edf(path: Path, options: FileOptions) -> VoltageFile:
    library = require("pyedflib", "files", "Reading EDF files")
    sample_bytes = _check_size(path)
    with _LOCK, library.EdfReader(str(path), library.DO_NOT_READ_ANNOTATIONS) as reader:
        signals, lengths = reader.getSignalHeaders(), reader.getNSamples()
    notes: list[str] = []
    streams: dict[str, list[int]] = {}
    for index, signal in enumerate(signals):
        match = _NOT_BRAIN.search(signal["label"].upper())
        kind = match[1] if match else _BRAIN if uv_per(signal["dimension"] or "uV") else "other"
        streams.setdefault(f"{kind}-{signal['sample_frequency']:g}Hz", []).append(index)
    obvious = sorted(
        (name for name in streams if name.startswith(_BRAIN)), key=lambda name: -len(streams[name])
    )
    columns = list(streams.values())[choose_stream(list(streams), obvious[:1], options.stream, notes)]
    chosen = [signals[column] for column in columns]
    if not all(uv_per(signal["dimension"]) for signal in chosen):
        notes.append("some channels state no unit of voltage, so their amplitudes are not microvolts")
    factors = np.array([uv_per(signal["dimension"]) or 1.0 for signal in chosen])
    low, high, digital_low, digital_high = (
        np.array([signal[key] for signal in chosen], float)
        for key in ("physical_min", "physical_max", "digital_min", "digital_max")
    )
    gain = factors * (high - low) / (digital_high - digital_low)
    scale = Scale(np.dtype("i2" if sample_bytes == 2 else "i4"), gain, factors * low - gain * digital_low)
    rate_hz = float(chosen[0]["sample_frequency"])
    status = streams.get(f"STATUS-{rate_hz:g}Hz") if sample_bytes == 3 else None  # BioSemi's trigger inputs.
    sweep = Sweep(
        partial(_read, library, path, columns),
        [Stretch(0, int(lengths[columns[0]]))],
        rate_hz,
        len(columns),
        scale,
        words=partial(_read, library, path, status[:1]) if status else None,
    )
    return VoltageFile(str(path), [sweep], [signal["label"] for signal in chosen], notes)


def _read(library: ModuleType, path: Path, columns: Sequence[int], start: int, stop: int) -> NDArray[Any]:
    with _LOCK, library.EdfReader(str(path), library.DO_NOT_READ_ANNOTATIONS) as reader:
        return np.stack(
            [reader.readSignal(column, start, stop - start, digital=True) for column in columns]
        ).T


def _check_size(path: Path) -> int:
    """Return the bytes in a sample. The library would report a wrong size on standard output."""
    with path.open("rb") as file:
        head = file.read(256)
        if head[:8] not in _SAMPLE_BYTES:
            raise UserError("it does not start as an EDF or BDF file does; check that it is the right file")
        if head[193:197] == b"DF+D":
            raise UserError("it is discontinuous (EDF+D); split it into continuous files, as EDFbrowser does")
        n_records, n_signals = int(head[236:244]), int(head[252:256])
        file.seek(256 + 216 * n_signals)
        record_bytes = _SAMPLE_BYTES[head[:8]] * sum(int(file.read(8)) for _ in range(n_signals))
    size, stated = path.stat().st_size, 256 * (n_signals + 1) + n_records * record_bytes
    if size != stated:
        cause = "truncated" if size < stated else "unfinished or damaged"
        raise UserError(f"it is {cause}: it has {size} bytes, and its header states {stated}")
    return _SAMPLE_BYTES[head[:8]]
