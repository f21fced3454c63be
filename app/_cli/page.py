"""`dashboard`."""

import os

from synchroscope._cli.children import stop_event
from synchroscope._cli.terminal import say
from synchroscope.dashboard import serve
from synchroscope.stream.recording import open_recording


def serve_page(source: str, host: str, port: int, token: str | None, browser: bool, child: bool) -> None:
    stop = stop_event(child)
    if child and hasattr(os, "nice"):
        os.nice(5)  # It shares the machine with its engine, whose loop comes first.
    recording = None if "://" in source else open_recording(source)
    for note in recording.notes if recording else ():
        say(f"note: {note}")
    serve(
        recording.messages() if recording else source,
        host=host,
        port=port,
        token=token,
        open_browser=browser,
        on_ready=lambda url: say(f"dashboard: {url}"),
        stop=stop,
    )
