"""Pieces of a file that vouch for themselves, so that each is found and checked whatever lies around it.

A piece holds a checksum as text: `crc32:`, then in hexadecimal where that text lies in the piece, the piece's
size, and the CRC-32 of all its other bytes.
"""

import re
import zlib
from collections.abc import Iterator
from pathlib import Path

MARK = b"crc32:"
_CHECKSUM = re.compile(MARK + rb"([0-9a-f]{7})([0-9a-f]{7})([0-9a-f]{8})")
_CRC_DIGITS = 8
_MAX_PIECE_BYTES = 16**7 - 1  # Over three times what the recorder's queue can hold.
_BLOCK_BYTES = 2**18

BLANK = MARK + bytes(22)
"""Keeps the place of a checksum. No JSON holds it, since JSON has no zero byte."""

Piece = tuple[bytes, int]
"""Its bytes, and where its checksum ends in them."""


def fill_in(piece: memoryview, at: int) -> None:
    """Replace the `BLANK` that lies `at` this place."""
    if len(piece) > _MAX_PIECE_BYTES:
        raise ValueError(f"a message of {len(piece)} bytes is too large")
    end = at + len(BLANK)
    piece[at + len(MARK) : end - _CRC_DIGITS] = b"%07x%07x" % (at, len(piece))
    piece[end - _CRC_DIGITS : end] = b"%08x" % _crc32_around(piece, end)


def checked_json(text: bytes) -> bytes:
    """A JSON object that has keys, with the further key `checksum` and a line break."""
    start = text.removesuffix(b"}").rstrip() + b',"checksum":"'
    piece = bytearray(start + BLANK + b'"}\n')
    fill_in(memoryview(piece), len(start))
    return bytes(piece)


def is_intact(piece: bytes) -> bool:
    return any(_crc32_around(piece, found.end()) == int(found[3], 16) for found in _CHECKSUM.finditer(piece))


def pieces(path: Path, size: int) -> Iterator[Piece | None]:
    """The intact pieces in the first `size` bytes of a file, and None for each stretch that is not one."""
    end = 0
    try:
        with path.open("rb", buffering=0) as file:
            searched = 0
            while searched + len(BLANK) <= size:
                file.seek(first := searched)
                if len(block := file.read(min(_BLOCK_BYTES, size - first))) < len(BLANK):
                    break
                while found := _CHECKSUM.search(block, searched - first):
                    at, n_bytes = int(found[1], 16), int(found[2], 16)
                    start, searched = first + found.start() - at, first + found.end()
                    if start < end or start + n_bytes > size:
                        continue
                    if first <= start and start + n_bytes <= first + len(block):
                        piece = block[start - first : start - first + n_bytes]
                    else:
                        file.seek(start)
                        piece = file.read(n_bytes)
                    if _crc32_around(piece, at + len(BLANK)) == int(found[3], 16):
                        if start > end:
                            yield None
                        yield piece, at + len(BLANK)
                        searched = end = start + n_bytes
                searched = max(searched, first + len(block) - len(BLANK) + 1)
    except OSError:  # It is gone, or the disk cannot read it.
        pass
    if end < size:
        yield None


def crc32_of(path: Path, start: int, n_bytes: int) -> int | None:
    """None if the file does not have those bytes."""
    crc = 0
    try:
        with path.open("rb", buffering=0) as file:
            file.seek(start)
            while n_bytes and (block := file.read(min(n_bytes, _BLOCK_BYTES))):
                crc, n_bytes = zlib.crc32(block, crc), n_bytes - len(block)
    except OSError:
        return None
    return None if n_bytes else crc


def _crc32_around(piece: bytes | memoryview, end: int) -> int:
    view = memoryview(piece)
    return zlib.crc32(view[end:], zlib.crc32(view[: end - _CRC_DIGITS]))
