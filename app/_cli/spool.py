"""An analysis's messages in a temporary file, so that saving them takes no more memory than making them."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from synchroscope.stream._csv import write_csv
from synchroscope.stream._wire import Message, decode, encode

_SIZES = struct.Struct("<3Q")


class Spool:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._columns: dict[str, tuple[str, ...]] = {}
        self._labels: dict[int, list[str]] = {}

    def add(self, message: Message) -> None:
        frames = encode(message)
        self._file.writelines([_SIZES.pack(*map(len, frames)), *frames])
        if message.table is not None:
            self._columns[message.topic] = message.table.dtype.names or ()
        elif message.topic == "epoch":
            self._labels[message.header["epoch"]] = message.header["train_labels"]

    def messages(self) -> Iterator[Message]:
        self._file.seek(0)
        while sizes := self._file.read(_SIZES.size):
            yield decode([self._file.read(size) for size in _SIZES.unpack(sizes)])

    def save_tables(self, folder: Path, subsets: list[str]) -> None:
        """One CSV file a topic. A subset's files carry its number, since its name may not suit a path."""
        for topic, names in self._columns.items():
            *subset, stem = topic.split("/")
            if subset:
                stem = f"subset-{subsets.index(subset[1]) + 1}-{stem}"
            header = ["epoch", *names, *["label"] * ("train" in names), *["subset"] * bool(subset)]
            write_csv(folder / f"{stem}.csv", header, self._rows(topic, subset[1:]))

    def _rows(self, topic: str, subset: list[str]) -> Iterator[list[object]]:
        names = self._columns[topic]
        for message in self.messages():
            if message.topic == topic and message.table is not None:
                epoch = message.header["epoch"]
                for row in message.table.tolist():
                    label = [self._labels[epoch][row[names.index("train")]]] if "train" in names else []
                    yield [epoch, *row, *label, *subset]
