"""What a run's folder still holds: each message that is intact in some file, and words for the rest."""

import contextlib
import re
import tomllib
import zlib
from collections.abc import Iterator
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec

from synchroscope.stream._core.errors import UserError
from synchroscope.stream.recording import _arrow, _folder, _format_1
from synchroscope.stream.recording._checksum import MARK, crc32_of, is_intact, pieces
from synchroscope.stream.recording._folder import (
    CLOSING,
    CONFIG,
    COPIES,
    FORMAT_VERSION,
    MANIFEST,
    PLATE_VERSION,
    RESERVE,
    STREAM_SUFFIX,
    VOLTAGE,
    Closing,
    FileEntry,
    Manifest,
    ManifestCopy,
    Record,
    VoltageIndex,
    in_order,
)
from synchroscope.stream.recording._lines import read_lines
from synchroscope.stream.recording._reserve import read_reserve

_FORMAT_1_CHECKED_BYTES = 2**22
_FEWEST_LOST_ZEROS = 64  # At the end of voltage of format 1. Fewer can be samples.
_VERSION_DIGIT = rb'(?<="format_version":)\d'
_WITHOUT = {
    "selection": ", so an excluded train may pass for silent",
    "gap": ", so blanked time may pass for silence",
    "decision": ", so trials are missing",
    "delivery": ", so it is not known of every trigger whether it left",
}


class StoredRun:
    """Each file is read only as far as it went at first, so a run that is still going stays consistent.

    `streams` has the files of each topic that has an intact message. `late_notes` are on damage that
    was found only by reading.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        closing = _bytes_of(path / CLOSING)
        self._sizes = _sizes_in(path)
        self._verdicts: dict[str | int, bool] = {}
        self._notes: list[str] = []
        self.late_notes: list[str] = []
        copy = next((ManifestCopy.of(own.message) for own in self._copies(ManifestCopy.topic)), None)
        self.manifest = self._read_manifest(copy)
        self.version = self.manifest.format_version
        self.config_toml = self._read_config(copy)
        loss, self._reserved, n_lost = read_reserve(path, self.version)
        self._closing = self._parse_closing(closing, loss)
        if closing is None and n_lost != 0:
            what = "any messages" if n_lost is None else _messages(n_lost)
            self._notes.append(
                f"{RESERVE} is missing or damaged; {what} kept there on a full disk may be lost"
            )
        self.streams: dict[str, list[str]] = {}
        for name in sorted(self._sizes):
            if name.endswith(STREAM_SUFFIX) and (first := next(filter(None, self._read(name)), None)):
                self.streams.setdefault(first.message.topic, []).append(name)

    def records(self, topic: str) -> Iterator[Record]:
        """In order, and each once."""
        found = [filter(None, self._read(name)) for name in self.streams.get(topic, ())]
        has_copies = topic in _folder.COPIED and not self.is_whole(topic)
        order = -1.0
        for record in in_order([*found, self._copies(topic) if has_copies else ()]):
            if record.order > order and record.message.topic == topic:
                order = record.order
                yield record
        # A stream that has gone past a copy in the reserve holds that message itself.
        yield from (kept for kept in self._reserved if kept.message.topic == topic and kept.order > order)

    def is_whole(self, topic: str) -> bool:
        """Whether the run was closed, and the streams have all that was written of this topic."""
        return self._has_every_stream and all(map(self._is_intact, self.streams.get(topic, ())))

    def intact_samples(self, entry: VoltageIndex) -> int:
        """How many of these samples, from the first on, are in their file as they were written."""
        start = entry.offset_bytes
        if entry.crc32 is None:
            n_bytes = min(max(0, self._unchecked_voltage_bytes - start), entry.n_bytes)
            return entry.n_samples * n_bytes // max(1, entry.n_bytes)
        if start not in self._verdicts:
            self._verdicts[start] = crc32_of(self._path / VOLTAGE, start, entry.n_bytes) == entry.crc32
        return entry.n_samples * self._verdicts[start]

    def notes(self) -> list[str]:
        return [*self._notes, *self._notes_on_files(), *self._notes_on_topics(), *self._notes_on_voltage()]

    def _read(self, name: str) -> Iterator[Record | None]:
        path, size = self._path / name, self._sizes[name]
        if self.version > 1:
            return _arrow.read_records(path, size)
        records = _format_1.read_records(path, size, is_closed=self._is_as_closed(name))
        return self._noting_damage(name, records) if self._is_checked_late(name) else records

    def _is_checked_late(self, name: str) -> bool:
        """Checking format 1 takes as long as reading it, so a large stream that explains no other waits."""
        is_large = self.version == 1 and self._sizes[name] > _FORMAT_1_CHECKED_BYTES
        return is_large and self._is_as_closed(name) and Path(name).stem not in {*_folder.COPIED, "spikes"}

    def _noting_damage(self, name: str, records: Iterator[Record | None]) -> Iterator[Record | None]:
        for record in records:
            if record is None and (note := f"{name} is damaged") not in self.late_notes:
                self.late_notes.append(note)
            yield record

    def _copies(self, topic: str) -> Iterator[Record]:
        return read_lines(self._path / COPIES, self._sizes.get(COPIES, 0), topic)

    def _is_as_closed(self, name: str) -> bool:
        return self._closing is not None and self._closing.sizes.get(name) == self._sizes.get(name)

    def _is_intact(self, name: str) -> bool:
        """Of a stream, or of the copies."""
        if name not in self._verdicts:
            parts = pieces(self._path / name, self._sizes[name]) if self.version > 1 else self._read(name)
            self._verdicts[name] = self._is_checked_late(name) or all(parts)
        return self._verdicts[name]

    @cached_property
    def _has_every_stream(self) -> bool:
        known = {name for names in self.streams.values() for name in names}
        return self._closing is not None and all(
            name in known and self._is_as_closed(name)
            for name in self._closing.sizes
            if name.endswith(STREAM_SUFFIX)
        )

    @cached_property
    def _unchecked_voltage_bytes(self) -> int:
        """Format 1 has no checksums. Zeros at the end of a file that was not closed are taken for a loss."""
        size = self._sizes.get(VOLTAGE, 0)
        if not size or self._is_as_closed(VOLTAGE):
            return size
        written = _format_1.zeros_from(self._path / VOLTAGE, size)
        return written if size - written >= _FEWEST_LOST_ZEROS else size

    def _read_manifest(self, copy: ManifestCopy | None) -> Manifest:
        text = _bytes_of(self._path / MANIFEST) or b""
        with contextlib.suppress(msgspec.MsgspecError, UnicodeError, KeyError, TypeError, RecursionError):
            fields = msgspec.json.decode(text, type=dict[str, Any])
            # The version is checked alone, since a later one may change every other field. It is not a later
            # one if the checksum shows that only its digit is damaged.
            as_ours = (re.sub(_VERSION_DIGIT, b"%d" % own, text) for own in (FORMAT_VERSION, PLATE_VERSION))
            if (version := fields["format_version"]) > PLATE_VERSION and not any(map(is_intact, as_ours)):
                raise UserError(
                    f"{self._path} has recording format {version}, and this release reads up to "
                    f"{PLATE_VERSION}; upgrade Synchroscope"
                )
            manifest = msgspec.convert(fields, Manifest)
            if is_intact(text) or (version == 1 and MARK not in text and _is_date(manifest.started)):
                return manifest
        if copy:
            self._notes.append(f"{MANIFEST} is missing or damaged; its copy is used")
            return copy.manifest
        version = FORMAT_VERSION if any(any(pieces(self._path / n, s)) for n, s in self._sizes.items()) else 1
        self._notes.append(f"{MANIFEST} is missing or damaged; format {version} is assumed")
        return Manifest(_folder.FORMAT, version)

    def _read_config(self, copy: ManifestCopy | None) -> str:
        data, crc32 = _bytes_of(self._path / CONFIG), self.manifest.config_crc32
        if data is not None and crc32 in (None, zlib.crc32(data)):
            with contextlib.suppress(ValueError):
                tomllib.loads(text := data.decode())
                return text
        outcome = "its copy is used" if copy else "the run's settings are not known"
        self._notes.append(f"{CONFIG} is missing, damaged or changed; {outcome}")
        return copy.config_toml if copy else ""

    def _parse_closing(self, text: bytes | None, loss: str) -> Closing | None:
        if text and (self.version == 1 or is_intact(text)):
            with contextlib.suppress(ValueError):
                closing = msgspec.json.decode(text, type=Closing)
                self._notes += [f"{closing.dropped} messages could not be recorded"] * bool(closing.dropped)
                return closing
        if loss:
            self._notes.append(f"recording failed and did not resume: {loss}")
        elif text is None:
            self._notes.append("the run was not closed: it is still going, or its last second may be missing")
        else:
            self._notes.append(f"{CLOSING} is damaged, so the end of the run may be missing")
        return None

    def _notes_on_files(self) -> Iterator[str]:
        if closing := self._closing:
            entries = [FileEntry(name, size, closing.crc32.get(name)) for name, size in closing.sizes.items()]
        else:
            entries = [FileEntry(COPIES)] * (self.version > 1)
            entries += [FileEntry.of(own.message) for own in self._copies(FileEntry.topic)]
        found = {name: FileEntry(name) for name in self._sizes if name.endswith(STREAM_SUFFIX)}
        for name, entry in (found | {entry.name: entry for entry in entries}).items():
            if (size := self._sizes.get(name)) is None:
                yield f"{name} is missing"
            elif entry.size not in (0, size):
                yield f"{name} is truncated or changed: it has {size} of {entry.size} bytes"
            elif name in found or name == COPIES:
                if not (size and self._is_intact(name)):
                    yield f"{name} is damaged{'' if closing else ', or ends within a message'}"
            elif entry.crc32 is not None and entry.crc32 != crc32_of(self._path / name, 0, size):
                yield f"{name} is damaged"

    def _notes_on_topics(self) -> Iterator[str]:
        counts = self._closing.counts if self._closing else {}
        for topic in sorted({*self.streams, *counts, *_folder.COPIED}):
            is_intact = all(map(self._is_intact, self.streams.get(topic, ())))
            if self.is_whole(topic) or (is_intact and not counts and topic not in _folder.COPIED):
                continue
            n_found, n_written = 0, counts.get(topic, 0)
            for record in self.records(topic):
                if record.number >= n_found:  # Those in the reserve have no numbers.
                    n_found, n_written = n_found + 1, max(n_written, record.number + 1)
            # Where there is no copy, damage at the end of a stream has cost a message too.
            n_lost = max(n_written - n_found, int(not is_intact and self.version == 1))
            if topic == "decision":
                n_lost = max(n_lost, self._n_triggers_without_decision())
            if n_lost > 0:
                number = f"{'' if counts else 'at least '}{_messages(n_lost)}"
                yield f"the topic {topic} has lost {number}{_WITHOUT.get(topic, '')}"

    def _n_triggers_without_decision(self) -> int:
        n_fired = sum(own.message.header.get("outcome") == "fired" for own in self.records("decision"))
        return sum(1 for _ in self.records("trigger")) - n_fired

    def _notes_on_voltage(self) -> Iterator[str]:
        lost_s = 0.0
        for record in self.records(VoltageIndex.topic):
            if (entry := VoltageIndex.of(record.message)).is_checked_late:
                break
            lost_s += (entry.n_samples - self.intact_samples(entry)) / entry.sample_rate_hz
        if lost_s:
            yield f"{VOLTAGE} is damaged or cut short; at least {lost_s:.3g} s of raw voltage are lost"


def _messages(count: int) -> str:
    return f"{count} message{'s' * (count != 1)}"


def _bytes_of(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except OSError:
        return None


def _sizes_in(folder: Path) -> dict[str, int]:
    """The copies come last, so that they explain all that the streams of a running engine have."""
    sizes = {}
    for file in [*folder.iterdir(), folder / COPIES]:
        with contextlib.suppress(OSError):
            if file.is_file():
                sizes[file.name] = file.stat().st_size
    return sizes


def _is_date(text: str) -> bool:
    try:
        return not text or bool(datetime.fromisoformat(text))
    except ValueError:
        return False
