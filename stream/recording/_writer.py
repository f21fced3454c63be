"""Turns queued messages into records, and what could not be stored into recorded holes."""

import itertools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec import Struct

from synchroscope.stream._items import Voltage
from synchroscope.stream._wire import Message
from synchroscope.stream.recording._layout import UNRECORDED, Record, epoch_of

if TYPE_CHECKING:
    from synchroscope.stream.recording._store import Store

# Tables are merged between these, never across: a replay must meet each at the same spike.
_BARRIERS = frozenset({"epoch", "closed", "gap", "events", "control", "end"})
_MAX_HELD = 10_000


class Hole(Struct):
    """Messages of one epoch that were not stored. `until_s` is the last watermark among them."""

    epoch: int
    cause: str
    count: int = 0
    until_s: float | None = None

    def add(self, message: Message) -> None:
        self.count += 1
        if message.topic == "spikes":
            self.until_s = message.header.get("until_s")


class Attachment(Struct, frozen=True):
    name: str
    write: Callable[[Path], None]


def is_vital(message: Message) -> bool:
    """Whether a message is small and rare enough to be held until the disk takes it."""
    return message.topic == "events" or (message.table is None and message.topic != "status")


class Writer:
    """Runs on the recorder's thread. Other threads only read `problem` and `dropped`."""

    def __init__(self, store: "Store") -> None:
        self.problem = ""
        self.dropped = 0
        self._store = store
        self._orders = itertools.count()
        self._held: list[Message | Hole] = []
        self._attachments: list[Attachment] = []
        self._lasting_problem = ""
        self._until_s: dict[int, float] = {}

    def flush(
        self, entries: list[Message | Hole], chunks: list[tuple[Voltage, int]], attachments: list[Attachment]
    ) -> None:
        self._attachments += attachments
        problems = [self._write_messages(self._held + entries), self._write_voltage(chunks), self._attach()]
        if entries or chunks or any(problems):
            self.problem = next(filter(None, problems), self._lasting_problem)

    def close(self, dropped_before: int) -> None:
        self.dropped += sum(isinstance(entry, Message) for entry in self._held) + len(self._attachments)
        try:
            self._store.close(dropped_before + self.dropped, seal=not self._held)
        except OSError as error:
            self.problem = _describe(error)

    def _write_messages(self, entries: list[Message | Hole]) -> str:
        if not entries:
            return ""
        until_s = dict(self._until_s)
        try:
            self._store.write(self._records(_told(entries, until_s)))
        except OSError as error:
            self._hold(entries, _describe(error), keep_vital=True)
            return _describe(error)
        except Exception as error:  # Trying such a message again would block all that follow it.
            self._lasting_problem = _describe(error)
            self._hold(entries, self._lasting_problem, keep_vital=False)
        else:
            self._held = []
            self._until_s = dict(list(until_s.items())[-2:])
        return ""

    def _hold(self, entries: list[Message | Hole], cause: str, *, keep_vital: bool) -> None:
        self._held = []
        holes: dict[int, Hole] = {}
        for entry in entries:
            if isinstance(entry, Message) and keep_vital and is_vital(entry) and len(self._held) < _MAX_HELD:
                self._held.append(entry)
                continue
            epoch = entry.epoch if isinstance(entry, Hole) else epoch_of(entry)
            if epoch not in holes:
                holes[epoch] = Hole(epoch, cause)
                self._held.append(holes[epoch])
            if isinstance(entry, Message):
                holes[epoch].add(entry)
                self.dropped += 1
            else:
                holes[epoch].count += entry.count
                if entry.until_s is not None:
                    holes[epoch].until_s = entry.until_s

    def _records(self, messages: Iterable[Message]) -> list[Record]:
        groups: list[list[Message]] = []
        growing: dict[tuple[str, object], list[Message]] = {}
        for message in messages:
            key = (message.topic, message.header.get("epoch"))
            if key in growing:
                growing[key].append(message)
                continue
            groups.append([message])
            if message.topic in _BARRIERS:
                growing.clear()
            elif message.table is not None:
                growing[key] = groups[-1]
        return [Record(next(self._orders), _merged(group)) for group in groups]

    def _write_voltage(self, chunks: list[tuple[Voltage, int]]) -> str:
        """The index says where each stretch lies, so a hole shows in its sample numbers."""
        if not chunks:
            return ""
        stretches: list[tuple[dict[str, Any], list[memoryview]]] = []
        offset = self._store.voltage_bytes
        expected = None
        for chunk, epoch in chunks:
            kind = {
                "epoch": epoch,
                "sample_rate_hz": chunk.sample_rate_hz,
                "n_channels": chunk.samples.shape[1],
                "dtype": chunk.samples.dtype.name,
                "uv_per_unit": chunk.uv_per_unit,
            }
            if (kind, chunk.first_sample) != expected:
                place = {"first_sample": chunk.first_sample, "n_samples": 0, "offset_bytes": offset}
                stretches.append((kind | place, []))
            header, blocks = stretches[-1]
            header["n_samples"] += len(chunk.samples)
            blocks.append(chunk.samples.data)
            offset += chunk.samples.nbytes
            expected = (kind, chunk.first_sample + len(chunk.samples))
        try:
            index = self._records(Message("voltage", header) for header, _ in stretches)
            self._store.write(index, [block for _, blocks in stretches for block in blocks])
        except Exception as error:
            self.dropped += len(chunks)
            return _describe(error)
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
                self._lasting_problem = self.problem = problem
                self.dropped += 1
            del self._attachments[0]
        return ""


def _told(entries: list[Message | Hole], until_s: dict[int, float]) -> Iterable[Message]:
    """Yield the messages, with each hole as a gap from the last stored watermark."""
    for entry in entries:
        if isinstance(entry, Message):
            if entry.topic in ("epoch", "spikes"):
                time_s = entry.header.get("start_s" if entry.topic == "epoch" else "until_s")
                until_s[epoch_of(entry)] = time_s or 0.0
            yield entry
            continue
        start_s = until_s.get(entry.epoch, 0.0)
        detail = f"{entry.count} messages were not recorded: {entry.cause}"
        if entry.until_s is None:
            yield Message("notice", {"epoch": entry.epoch, "text": detail, "time_s": start_s})
        else:
            until_s[entry.epoch] = entry.until_s
            span = {"epoch": entry.epoch, "start_s": start_s, "end_s": entry.until_s}
            yield Message("gap", span | {"cause": UNRECORDED, "detail": detail, "lost_samples": 0})


def _merged(group: list[Message]) -> Message:
    last = group[-1]
    if len(group) == 1 or last.table is None:
        return last
    # np.concatenate compares record types in Python, once for each table.
    rows = b"".join([message.table.tobytes() for message in group if message.table is not None])
    return Message(last.topic, last.header, np.frombuffer(rows, last.table.dtype))


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"cannot write: {error.strerror}"
    return f"cannot write: {type(error).__name__}: {error}"
