"""`dashboard`."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from synchroscope._cli.children import stop_event
from synchroscope._cli.terminal import say
from synchroscope.dashboard import serve
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import NoticeHeader
from synchroscope.stream.recording import open_recording
from synchroscope.stream.recording._folder import is_recording

_SINGLE_NOTES = 10  # The page keeps few texts, so the rest of a record's notes come as one.


class Asked(NamedTuple):
    """The flags that were given. Those of `measures` and `chance` go by the names of a `Request`."""

    config: Path | None
    file_options: dict[str, Any]
    measures: dict[str, Any]
    chance: dict[str, Any]

    @property
    def changes_results(self) -> bool:
        return bool(self.config or self.file_options or self.measures)


def serve_page(
    source: str,
    asked: Asked,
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
        if "://" in source:
            if any(asked):
                raise UserError(
                    "an engine measures by its own config, so --config and the flags for files, measures and "
                    "chance apply only to a file or a recorded run; change the engine's config, or give the "
                    "folder of its run"
                )
            shown = source
        elif is_recording(source) and not any(asked):
            shown = _recorded(source)
        else:
            from synchroscope._cli.analyze import AnalysisPlan  # Only these need the pipeline.
            from synchroscope._cli.page_file import analyzed

            plan = AnalysisPlan.of(asked.config, asked.file_options, asked.measures | asked.chance)
            if is_recording(source) and not asked.changes_results:
                shown = _recorded(source)
            else:
                shown = analyzed(source, plan, stack.enter_context(tempfile.TemporaryFile()))
        serve(
            shown,
            host=host,
            port=port,
            token=token,
            open_browser=browser,
            on_ready=lambda url: say(f"dashboard: {url}"),
            stop=stop_event(child),
            **asked.chance,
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
