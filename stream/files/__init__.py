"""Recordings of voltage and files of spike times, recognised by themselves."""

from synchroscope.stream.files._open import open_file
from synchroscope.stream.files._options import FileOptions
from synchroscope.stream.files._spikes import SpikeFile
from synchroscope.stream.files._voltage import VoltageFile

__all__ = ["FileOptions", "SpikeFile", "VoltageFile", "open_file"]
