"""Where a command writes its result: a new name, which it gets only when it is whole."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.new_files import whole_or_not_at_all


def check_new(path: Path, is_folder: bool = False) -> None:
    """Before the work, so that none is wasted."""
    if path.exists() and not (is_folder and path.is_dir() and not any(path.iterdir())):
        raise UserError(f"{path} exists already; remove it or choose another name")
    try:
        if not path.parent.exists():
            path.parent.mkdir(parents=True)
        probe = path / "probe" if path.is_dir() else path
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise UserError(f"cannot write {path} ({error.strerror}); choose another place") from None


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Gives the place at which to make a file or a folder. The user's own empty folder is filled in place."""
    with tidy_when_terminated(), nullcontext(path) if path.is_dir() else whole_or_not_at_all(path) as place:
        yield place


@contextmanager
def tidy_when_terminated() -> Iterator[None]:
    """SIGTERM then unwinds as Ctrl-C does, which removes what is partly written."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
