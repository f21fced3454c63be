"""Users' text in files: the one place where it is decoded, and CSV that is safe to open in a spreadsheet."""

import codecs
import csv
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from synchroscope.stream._core.errors import UserError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PROBE_BYTES = 4096
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_END_OF_FILE_MARK = "\x1a"
# Where the list separator is a semicolon, a spreadsheet also starts a cell after one, or after a tab.
_FORMULA_START = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def read_text(path: str | os.PathLike[str], notes: list[str] | None = None) -> str:
    """Return a UTF-8, UTF-16 or UTF-32 file's text with plain newlines and no byte-order mark.

    A legacy code page cannot be told from the bytes. It is refused, unless the caller passes `notes`:
    then Windows-1252 is assumed, and a note says so.
    """
    try:
        with Path(path).open("rb") as file:
            head = file.read(_PROBE_BYTES)
            encoding = _encoding(head)
            if encoding == "utf-8" and b"\0" in head:
                raise UserError(f"{path} holds binary data, not text; check that it is the right file")
            raw = head + file.read()
    except OSError as error:
        cause = "it is a folder" if Path(path).is_dir() else error.strerror
        raise UserError(f"cannot read {path}: {cause}") from None
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        if notes is None or encoding != "utf-8":
            raise UserError(
                f"{path}, line {line}: the text is not valid {encoding.upper()}; save the file as UTF-8"
            ) from None
        notes.append(f"line {line} is not UTF-8, so Windows-1252 is assumed; names may be garbled")
        text = _STRAY_BYTE.sub(_as_windows_1252, raw.decode(encoding, "surrogateescape"))
    # Files joined end to end have a mark at each joint.
    text = text.replace("\ufeff", "").removesuffix(_END_OF_FILE_MARK)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _as_windows_1252(stray: re.Match[str]) -> str:
    # Its five unassigned bytes are kept apart, so that different names stay different.
    return stray[0].encode(errors="surrogateescape").decode("cp1252", "backslashreplace")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as printable ASCII with a zero in every other byte.
    for encoding, low, high in (("utf-16-le", head[::2], head[1::2]), ("utf-16-be", head[1::2], head[::2])):
        if high.count(0) > 0.9 * len(high) and not any(byte < 32 and byte not in b"\t\n\r" for byte in low):
            return encoding
    return "utf-8"


def write_csv(path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a new UTF-8 file; an existing one raises FileExistsError.

    Numbers keep their full precision, and None and NaN are empty cells. Text that a spreadsheet would
    run as a formula gets a leading apostrophe.
    """
    with Path(path).open("x", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, str):
        return _FORMULA_START.sub(r"\1'", value)
    return None if value != value else value
