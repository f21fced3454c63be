"""The record of a run: open it, export it."""

from synchroscope.stream.recording._export import export
from synchroscope.stream.recording._reader import Recording, open_recording

__all__ = ["Recording", "export", "open_recording"]
