"""The record of a run: write it, open it, export it."""

from synchroscope.stream.recording._export import export
from synchroscope.stream.recording._layout import is_recording
from synchroscope.stream.recording._reader import Recording, open_recording
from synchroscope.stream.recording._recorder import Recorder

__all__ = ["Recorder", "Recording", "export", "is_recording", "open_recording"]
