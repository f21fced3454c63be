"""A run's files, each write to them all or nothing."""

import contextlib
import errno
import io
import itertools
import os
import re
import tomllib
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path

import msgspec

from synchroscope import __version__
from synchroscope.stream._core.errors import UserError
from synchroscope.stream.recording import _arrow, _folder
from synchroscope.stream.recording._checksum import checked_json, crc32_of
from synchroscope.stream.recording._folder import FileEntry, ManifestCopy, Record
from synchroscope.stream.recording._lines import line_of
from synchroscope.stream.recording._reserve import Reserve

_PLAIN_NAME = re.compile(r"[a-z_]{1,40}")
_NO_ORDER = -1  # Of a line of the copies that is no message.


class _File:
    """Append-only. Bytes past `size` are a failed write, and are taken back."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.size = 0
        self._file: io.FileIO | None = None

    def append(self, folder: Path, data: memoryview) -> None:
        if self._file is None:
            self._file = io.FileIO(folder / self.name, "x")
        elif self._file.tell() != self.size:
            self.take_back()
        data = data.cast("B")
        while data:
            data = data[self._file.write(data) :]

    def commit(self) -> None:
        if self._file is not None:
            self.size = self._file.tell()

    def take_back(self) -> None:
        if self._file is not None:
            self._file.truncate(self.size)
            self._file.seek(self.size)

    def close(self, folder: Path) -> None:
        if self._file is not None:
            self._file.close()
            if not self.size:
                (folder / self.name).unlink()


class Store:
    """Creates a new folder. After that, only the writer's thread uses it."""

    def __init__(self, folder: Path, config_toml: str) -> None:
        started = datetime.now().astimezone()
        config = config_toml.encode()
        version = _folder.PLATE_VERSION if "plate" in tomllib.loads(config_toml) else _folder.FORMAT_VERSION
        manifest = _folder.Manifest(
            _folder.FORMAT, version, __version__, started.isoformat(), zlib.crc32(config)
        )
        self._streams: dict[tuple[str, object], _File] = {}
        self._voltage, self._copies = _File(_folder.VOLTAGE), _File(_folder.COPIES)
        self._attached: list[FileEntry] = []
        self._counts: Counter[str] = Counter()
        self._subsets: dict[str, int] = {}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self.path = _new_folder(folder.resolve(), f"run-{started:%Y%m%d-%H%M%S}")
            (self.path / _folder.CONFIG).write_bytes(config)
            (self.path / _folder.MANIFEST).write_bytes(checked_json(msgspec.json.encode(manifest)))
            self._append([], [Record(_NO_ORDER, ManifestCopy(manifest, config_toml).message())])
            self.reserve = Reserve(self.path)
            # Windows opens no folder, and lets nobody rename one that has open files.
            self._descriptor = None if os.name == "nt" else os.open(self.path, os.O_RDONLY)
        except OSError as error:
            cause = "it is a file" if folder.is_file() else error.strerror
            raise UserError(f"cannot record in {folder}: {cause}; choose another record.folder") from None

    @property
    def voltage_bytes(self) -> int:
        return self._voltage.size

    def write(self, records: Sequence[Record], voltage: Sequence[memoryview] = ()) -> None:
        """Append everything, or raise and leave the files as they were."""
        self._follow_folder()
        by_stream: dict[tuple[str, object], list[Record]] = {}
        counts, copies = self._counts.copy(), []
        for record in records:
            topic, table = record.message.topic, record.message.table
            numbered = Record(record.order, record.message, counts[topic])
            counts[topic] += 1
            by_stream.setdefault((topic, None if table is None else table.dtype), []).append(numbered)
            if topic in _folder.COPIED:
                copies.append(numbered)
        parts = [(self._voltage, block) for block in voltage]
        # A kill can fall between two files, so what explains the spikes goes first: copies, edges, signals.
        for key in sorted(by_stream, key=lambda key: key[0] not in ("events", "signal")):
            file = self._stream(*key)
            parts.append((file, _arrow.encode(key[0], by_stream[key], with_schema=not file.size)))
        begun = dict.fromkeys(file.name for file, _ in parts if not file.size)
        self._append(parts, [*(Record(_NO_ORDER, FileEntry(name).message()) for name in begun), *copies])
        self._counts = counts

    def attach(self, name: str, write: Callable[[Path], None]) -> None:
        """The file appears whole or not at all, numbered if its name is taken."""
        self._follow_folder()
        partial = self.path / f"partial-{name}"
        target = self.path / name
        numbers = itertools.count(2)
        while target.exists():
            target = self.path / f"{Path(name).stem}-{next(numbers)}{Path(name).suffix}"
        try:
            write(partial)
            size = partial.stat().st_size
            entry = FileEntry(target.name, size, crc32_of(partial, 0, size))
            partial.rename(target)
        finally:
            partial.unlink(missing_ok=True)
        self._attached.append(entry)
        with contextlib.suppress(OSError):  # It is listed at the end too.
            self._append([], [Record(_NO_ORDER, entry.message())])

    def close(self, dropped: int, *, closing: bool) -> None:
        with contextlib.suppress(OSError):
            self._follow_folder()
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
        files = [*self._streams.values(), self._voltage, self._copies]
        for close in (*(file.close for file in files), self.reserve.close):
            with contextlib.suppress(OSError):
                close(self.path)
        if closing:
            sizes = {file.name: file.size for file in files if file.size}
            sizes |= {entry.name: entry.size for entry in self._attached}
            crc32 = {entry.name: entry.crc32 for entry in self._attached if entry.crc32 is not None}
            text = msgspec.json.encode(_folder.Closing(sizes, dropped, dict(self._counts), crc32))
            (self.path / _folder.CLOSING).write_bytes(checked_json(text))

    def _append(self, parts: list[tuple[_File, memoryview]], copies: list[Record]) -> None:
        if copies:
            parts = [(self._copies, memoryview(b"".join(map(line_of, copies)))), *parts]
        sizes = {file: file.size for file, _ in parts}
        try:
            for file, data in parts:
                file.append(self.path, data)
                file.commit()
        except OSError:
            for file, size in sizes.items():
                file.size = size
                with contextlib.suppress(OSError):
                    file.take_back()
            raise

    def _follow_folder(self) -> None:
        """Open files move with their folder, but new ones need its present name."""
        if self._descriptor is None:
            return
        with contextlib.suppress(OSError):
            if os.path.samestat(self.path.stat(), os.fstat(self._descriptor)):
                return
        try:
            self.path = _path_of(self._descriptor)
        except OSError:
            raise OSError(errno.ENOENT, "its folder was deleted, or moved out of reach") from None

    def _stream(self, topic: str, row_type: object) -> _File:
        """A stream has one type of row, so a topic whose fields change goes on in another file."""
        if (topic, row_type) not in self._streams:
            # A subset's name is the user's text: its files are numbered, and name the topic inside.
            prefix, _, name = topic.rpartition("/")
            if not _PLAIN_NAME.fullmatch(name):
                name = f"topic{len(self._streams)}"
            if prefix:
                name = f"subset{self._subsets.setdefault(prefix, len(self._subsets))}-{name}"
            if n_before := sum(other == topic for other, _ in self._streams):
                name = f"{name}-{n_before + 1}"
            self._streams[topic, row_type] = _File(f"{name}{_folder.STREAM_SUFFIX}")
        return self._streams[topic, row_type]


def _path_of(folder: int) -> Path:
    """Where an open folder is now, by its name in each folder above it."""
    own, parent = os.fstat(folder), os.open(os.pardir, os.O_RDONLY, dir_fd=folder)
    try:
        if os.path.samestat(own, os.fstat(parent)):
            return Path(os.sep)
        for name in os.listdir(parent):
            with contextlib.suppress(OSError):
                if os.path.samestat(own, os.lstat(name, dir_fd=parent)):
                    return _path_of(parent) / name
        raise FileNotFoundError
    finally:
        os.close(parent)


def _new_folder(parent: Path, name: str) -> Path:
    path = parent / name
    numbers = itertools.count(2)
    while True:
        try:
            path.mkdir()
        except FileExistsError:
            path = parent / f"{name}-{next(numbers)}"
        else:
            return path
