"""The record of a run: write it, open it, export it."""

from synchroscope.stream.recording._layout import is_recording
from synchroscope.stream.recording._reader import Recording, open_recording
from synchroscope.stream.recording._recorder import Recorder

__all__ = ["Recorder", "Recording", "is_recording", "open_recording"]
