"""`export`."""

from pathlib import Path

from synchroscope._cli.terminal import say
from synchroscope.stream.recording import export, open_recording

_BY_SUFFIX = {".nwb": "nwb", ".txt": "pyspike"}


def export_run(path: Path, destination: Path, format: str | None) -> None:
    recording = open_recording(path)
    format = (format or _BY_SUFFIX.get(destination.suffix.lower(), "csv")).lower()
    written = export(recording, destination, format)
    for note in recording.notes:
        say(f"note: {note}")
    say(f"wrote {written}")
