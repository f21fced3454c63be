"""Results that appear under their name only when they are whole, and that never overwrite."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from synchroscope.stream._core.errors import UserError


@contextmanager
def whole_or_not_at_all(path: Path) -> Iterator[Path]:
    """Gives the place at which to make a file or a folder. It is moved to `path` if nothing is raised.

    A process that is killed outright leaves a folder `partial-*` beside `path`.
    """
    try:
        _refuse_to_overwrite(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix="partial-", dir=path.parent))
        try:
            yield (made := scratch / path.name)
            for file in filter(Path.is_file, [made, *made.rglob("*")]):
                with file.open("rb+") as written:  # Or a power failure could keep the name, and not the data.
                    os.fsync(written.fileno())
            _refuse_to_overwrite(path)
            made.rename(path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror or error}") from None


def _refuse_to_overwrite(path: Path) -> None:
    if os.path.lexists(path):
        raise UserError(f"{path} exists, and is never overwritten; choose a new destination")
