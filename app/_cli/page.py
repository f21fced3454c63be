"""`dashboard`."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import Any

from synchroscope._cli.children import stop_event
from synchroscope._cli.terminal import say
from synchroscope.dashboard import serve
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import NoticeHeader
from synchroscope.stream.recording import open_recording
from synchroscope.stream.recording._folder import is_recording

Edges = tuple[float | None, float | None]
_SINGLE_NOTES = 10  # The page keeps few texts, so the rest of a record's notes come as one.


def serve_page(
    source: str,
    config: Path | None,
    file_options: dict[str, Any],
    edges_s: Edges,
    host: str,
    port: int,
    token: str | None,
    browser: bool,
    child: bool,
) -> None:
    if child:
        _give_way()
    with ExitStack() as stack:
        shown: str | Iterator[Message]
        if "://" not in source and not is_recording(source):
            from synchroscope._cli.page_file import analyzed  # Only a file needs the pipeline.

            file = stack.enter_context(tempfile.TemporaryFile())
            shown = analyzed(source, config, file_options, edges_s, file)
        elif config or file_options or edges_s != (None, None):
            raise UserError(
                "--config, --start, --end and the flags that describe a file apply to files only; "
                "an engine or a recorded run is shown as it is, and `analyze --plot` computes a run again"
            )
        else:
            shown = source if "://" in source else _recorded(source)
        serve(
            shown,
            host=host,
            port=port,
            token=token,
            open_browser=browser,
            on_ready=lambda url: say(f"dashboard: {url}"),
            stop=stop_event(child),
        )


def _give_way() -> None:
    """The engine's loop comes first. But the page keeps a share of a busy machine, since it can disarm."""
    if sys.platform != "win32":
        os.nice(5)
    if sys.platform == "linux":  # Each message wakes this process, which must not interrupt the sender.
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _recorded(folder: str) -> Iterator[Message]:
    recording = open_recording(folder)
    for note in recording.notes:
        say(f"note: {note}")
    texts = filter(None, [*recording.notes[:_SINGLE_NOTES], "; ".join(recording.notes[_SINGLE_NOTES:])])
    return chain((NoticeHeader(text).message() for text in texts), recording.messages())
