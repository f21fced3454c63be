"""Axon Binary Format. Channels that share a unit form a stream."""

from pathlib import Path

from synchroscope.stream._errors import UserError, require
from synchroscope.stream.files._neo import sweeps_of
from synchroscope.stream.files._options import FileOptions, choose_stream
from synchroscope.stream.files._sweep import uv_per
from synchroscope.stream.files._voltage import VoltageFile


def open_abf(path: Path, options: FileOptions) -> VoltageFile:
    neo = require("neo.rawio.axonrawio", "files", "Reading ABF files")
    with path.open("rb") as file:
        if file.read(3) != b"ABF":
            raise UserError("it does not start as an ABF file does; check that it is the right file")
    reader = neo.AxonRawIO(str(path))
    reader.parse_header()
    notes: list[str] = []
    channels = reader.header["signal_channels"]
    units = list(dict.fromkeys(channels["units"].tolist()))
    # An electrode is scaled in the finest unit; a channel in volts beside it is a trigger or a monitor.
    obvious = sorted(filter(uv_per, units), key=lambda unit: uv_per(unit) or 0.0)[:1]
    unit = units[choose_stream(units, obvious, options.stream, notes)]
    columns = [index for index, own in enumerate(channels["units"]) if own == unit]
    # neo closes its files only in its destructor, which may run twice.
    names = channels["name"][columns].tolist()
    return VoltageFile(str(path), sweeps_of(reader, columns, notes), names, notes, reader.__del__)
