"""Turns queued messages into records, and what could not be stored into recorded holes."""

import contextlib
import itertools
import math
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from synchroscope.stream._core.items import Voltage
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import EpochHeader, GapHeader, NoticeHeader, SpikesHeader
from synchroscope.stream.recording._folder import (
    BARRIERS,
    DECISIONS,
    EPOCH_EDGES,
    UNRECORDED,
    Record,
    VoltageIndex,
    epoch_of,
    unrecorded,
)
from synchroscope.stream.recording._tables import own_header

if TYPE_CHECKING:
    from synchroscope.stream.recording._store import Store

RECOVERY_S = 5.0  # Without a loss, before recording counts as working. A full disk still takes small writes.

_PERIODIC = ("status", "chance")
_MAX_HELD = 10_000  # Besides the decisions, which the size of the reserve bounds.
_REST_PER_ATTEMPT = 10  # All that is held is encoded for each attempt, which must not crowd out the loop.


class Hole(Struct):
    """Messages of one epoch that were not stored. `until_s` is the last watermark among them."""

    epoch: int
    cause: str
    count: int = 0
    until_s: float | None = None

    def add(self, lost: "Message | Hole") -> None:
        if isinstance(lost, Hole):
            self.count += lost.count
            self.until_s = self.until_s if lost.until_s is None else lost.until_s
        else:
            self.count += 1
            if lost.topic == "spikes":
                self.until_s = SpikesHeader.of(lost).until_s


class Attachment(Struct, frozen=True):
    name: str
    write: Callable[[Path], None]


def is_vital(message: Message) -> bool:
    """Whether a message is small and rare enough to be held until the disk takes it."""
    return message.topic == "events" or (message.table is None and message.topic not in _PERIODIC)


class RecordWriter:
    """Runs on the recorder's thread. Other threads only read the public attributes.

    `failure` is what went wrong of late, and `damage` what went wrong once and cannot be mended.
    """

    def __init__(self, store: "Store") -> None:
        self.failure = self.damage = ""
        self.dropped = 0
        self._store = store
        self._orders = itertools.count()
        self._until_s: dict[int, float] = {}
        self._attachments: list[Attachment] = []
        self._held: list[Message | Hole] = []
        self._holes: dict[int, Hole] = {}
        self._n_reserved = self._n_unreserved = 0
        self._cause = ""
        self._retry_at_s = 0.0
        self._dropped_at_s = -math.inf

    def flush(
        self, entries: list[Message | Hole], chunks: list[tuple[Voltage, int]], attachments: list[Attachment]
    ) -> None:
        self._attachments += attachments
        n_dropped = self.dropped
        failures = [self._write_messages(entries), self._write_voltage(chunks), self._attach()]
        if self.dropped > n_dropped:
            self._dropped_at_s = time.monotonic()
        if any(failures):
            self.failure = next(filter(None, failures))
        elif (entries or chunks) and time.monotonic() >= self._dropped_at_s + RECOVERY_S:
            self.failure = ""

    def close(self, dropped_before: int) -> None:
        with contextlib.suppress(OSError):
            self._store.reserve.release()
        self._retry_at_s = 0.0
        self._write_messages([])
        n_held = sum(isinstance(entry, Message) for entry in self._held)
        self.dropped += n_held - self._n_reserved + len(self._attachments)
        try:
            self._store.close(dropped_before + self.dropped, closing=not self._held)
        except OSError as error:
            self.failure = _describe(error)

    def abandon(self, error: Exception) -> None:
        """Write no more, after a fault of our own. The run stays unclosed, so it reads as incomplete."""
        self.failure = f"the recorder has stopped: {type(error).__name__}: {error}"
        with contextlib.suppress(Exception):
            self._store.reserve.state(self.failure)
        with contextlib.suppress(Exception):
            self._store.close(self.dropped, closing=False)

    def _write_messages(self, entries: list[Message | Hole]) -> str:
        started_s, until_s = time.perf_counter(), dict(self._until_s)
        if started_s < self._retry_at_s:
            self._hold(entries)
        elif pending := self._held + entries:
            try:
                self._store.write(self._records(_merged(_with_gaps(pending, until_s))))
            except OSError as error:
                self._cause = _describe(error)
                self._hold(entries)
                self._retry_at_s = started_s + _REST_PER_ATTEMPT * (time.perf_counter() - started_s)
            except Exception as error:  # Trying such a message again would block all that follow it.
                self.damage = self._cause = _describe(error)
                self._forget_held()
                self._hold(pending, most=0)
            else:
                self._forget_held()
                self._until_s = dict(list(until_s.items())[-2:])
        return self._state_the_loss() if self._held else ""

    def _forget_held(self) -> None:
        self._held, self._holes = [], {}
        self._n_reserved = self._n_unreserved = 0
        with contextlib.suppress(OSError):  # A reader knows the copies that are left by their order.
            self._store.reserve.clear()

    def _hold(self, entries: list[Message | Hole], most: int = _MAX_HELD) -> None:
        for entry in entries:
            if (
                isinstance(entry, Message)
                and is_vital(entry)
                and (self._reserve(entry) or len(self._held) - self._n_reserved < most)
            ):
                self._held.append(entry)
                if entry.topic == "epoch":  # Its hole so far is of triggers that overtook it.
                    self._holes.pop(epoch_of(entry), None)
            else:
                self._lose(entry)

    def _reserve(self, message: Message) -> bool:
        """Epochs too, which give the decisions their place; but never at the cost of half the room."""
        is_decision = message.topic in DECISIONS
        if not is_decision and (message.topic not in EPOCH_EDGES or self._store.reserve.is_half_full):
            return False
        is_kept = False
        with contextlib.suppress(Exception):
            is_kept = self._store.reserve.keep(Record(next(self._orders), message))
        self._n_reserved += is_kept
        self._n_unreserved += is_decision and not is_kept
        return is_kept

    def _lose(self, entry: Message | Hole) -> None:
        epoch = entry.epoch if isinstance(entry, Hole) else epoch_of(entry)
        if epoch not in self._holes:
            self._held.append(self._holes.setdefault(epoch, Hole(epoch, self._cause)))
        self._holes[epoch].add(entry)
        self.dropped += isinstance(entry, Message)

    def _state_the_loss(self) -> str:
        """On the disk in full. The text that it returns changes only when the kind of loss does."""
        stretches = unrecorded(_with_gaps(self._held, dict(self._until_s)))
        kept = "some decisions are missing too" if self._n_unreserved else "only decisions are kept"
        with contextlib.suppress(OSError):
            self._store.reserve.state("; ".join([self._cause, kept, *stretches]))
        since = "".join([f" from {time_s:.3f} s on" for time_s in self._until_s.values()][-1:])
        return f"{self._cause}; {'nothing is' if self._n_unreserved else 'only decisions are'} kept{since}"

    def _records(self, messages: Iterable[Message]) -> list[Record]:
        return [Record(next(self._orders), message) for message in messages]

    def _write_voltage(self, chunks: list[tuple[Voltage, int]]) -> str:
        if not chunks:
            return ""
        try:
            index = self._records(_voltage_index(chunks, self._store.voltage_bytes))
            self._store.write(index, [chunk.samples.data for chunk, _ in chunks])
        except Exception as error:
            self.dropped += len(chunks)
            return f"{_describe(error)}; the raw voltage is not kept"
        return ""

    def _attach(self) -> str:
        while self._attachments:
            attachment = self._attachments[0]
            try:
                self._store.attach(attachment.name, attachment.write)
            except Exception as error:
                problem = f"{attachment.name}: {_describe(error)}"
                if isinstance(error, OSError):
                    return problem
                self.damage = problem
                self.dropped += 1
            del self._attachments[0]
        return ""


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"cannot write: {error.strerror}"
    return f"cannot write: {type(error).__name__}: {error}"


def _with_gaps(entries: Iterable[Message | Hole], until_s: dict[int, float]) -> Iterator[Message]:
    """Yield the messages, with each hole as a gap from its epoch's last watermark, which `until_s` tracks."""
    for entry in entries:
        if isinstance(entry, Message):
            if entry.topic == "epoch":
                until_s[epoch_of(entry)] = EpochHeader.of(entry).start_s
            elif entry.topic == "spikes":
                until_s[epoch_of(entry)] = SpikesHeader.of(entry).until_s
            yield entry
            continue
        start_s = until_s.get(entry.epoch, 0.0)
        detail = f"{entry.count} messages were not recorded: {entry.cause}"
        if entry.until_s is None:
            yield NoticeHeader(detail, time_s=start_s, epoch=entry.epoch).message()
        else:
            until_s[entry.epoch] = entry.until_s
            yield GapHeader(start_s, entry.until_s, UNRECORDED, detail, epoch=entry.epoch).message()


def _merged(messages: Iterable[Message]) -> Iterator[Message]:
    """Join the tables of a topic whose headers say the same of their rows. That is cheaper to store."""
    groups: list[list[Message]] = []
    growing: dict[object, list[Message]] = {}
    first = 0  # The first place after the last barrier.
    for message in messages:
        if message.topic in BARRIERS:
            growing.clear()
            first = len(groups) + 1
        if message.table is None or message.topic in BARRIERS:
            groups.append([message])
            continue
        key = (message.topic, epoch_of(message), message.table.dtype, repr(own_header(message)))
        if key not in growing:  # A replay must have a signal before the spikes that it gated.
            groups.insert(first if message.topic == "signal" else len(groups), growing.setdefault(key, []))
        growing[key].append(message)
    return map(_joined, groups)


def _joined(group: list[Message]) -> Message:
    first, last = group[0], group[-1]
    if first is last or last.table is None:
        return last
    # np.concatenate compares record types in Python, once for each table.
    rows = b"".join([message.table.tobytes() for message in group if message.table is not None])
    start = {"from_s": first.header["from_s"]} if "from_s" in first.header else {}
    return Message(last.topic, last.header | start, np.frombuffer(rows, last.table.dtype))


def _voltage_index(chunks: Iterable[tuple[Voltage, int]], offset_bytes: int) -> list[Message]:
    """Where each unbroken stretch of these chunks will lie, so that a hole shows in the sample numbers."""
    index: list[VoltageIndex] = []
    expected = None
    for chunk, epoch in chunks:
        entry = VoltageIndex(
            epoch=epoch,
            sample_rate_hz=chunk.sample_rate_hz,
            n_channels=chunk.samples.shape[1],
            dtype=chunk.samples.dtype.name,
            uv_per_unit=chunk.uv_per_unit,
            channel_numbers=chunk.channel_numbers,
            channel_names=chunk.channel_names,
            first_sample=chunk.first_sample,
            n_samples=0,
            offset_bytes=offset_bytes,
        )
        if entry != expected:
            index.append(entry)
        n_samples, offset_bytes = len(chunk.samples), offset_bytes + chunk.samples.nbytes
        crc32 = zlib.crc32(chunk.samples.data, index[-1].crc32 or 0)
        index[-1] = replace(index[-1], n_samples=index[-1].n_samples + n_samples, crc32=crc32)
        expected = replace(entry, first_sample=chunk.first_sample + n_samples, offset_bytes=offset_bytes)
    return [entry.message() for entry in index]
