"""An analysis's messages, kept in a temporary file."""

import os
import struct
from collections.abc import Container, Iterator
from typing import IO

from synchroscope.stream._wire.format import Message, decode, encode

_SIZES = struct.Struct("<3Q")


class MessageFile:
    """Keeping messages here takes no more memory than making them.

    Add all messages before reading any. `tables` lists the topics that have tables, and `end` is the place
    of the next message that is added.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self.tables: set[str] = set()
        self.end = 0
        self._file = file

    def add(self, message: Message) -> None:
        frames = encode(message)
        self.end += sum(map(self._file.write, [_SIZES.pack(*map(len, frames)), *frames]))
        if message.table is not None:
            self.tables.add(message.topic)

    def at(self, place: int) -> Message:
        self._file.seek(place)
        return decode([self._file.read(size) for size in _SIZES.unpack(self._file.read(_SIZES.size))])

    def messages(self, topics: Container[str] | None = None) -> Iterator[Message]:
        self._file.seek(0)
        while sizes := self._file.read(_SIZES.size):
            n_topic, n_header, n_payload = _SIZES.unpack(sizes)
            topic = self._file.read(n_topic)
            if topics is None or topic.decode() in topics:
                yield decode([topic, self._file.read(n_header), self._file.read(n_payload)])
            else:
                self._file.seek(n_header + n_payload, os.SEEK_CUR)
