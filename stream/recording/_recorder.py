"""The recorder's side of the loop: filter, count and queue."""

import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Voltage
from synchroscope.stream._wire.format import VOLTAGE_DTYPES, Message
from synchroscope.stream._wire.messages import Health
from synchroscope.stream.recording._folder import DECISIONS, epoch_of
from synchroscope.stream.recording._writer import RECOVERY_S, Attachment, Hole, RecordWriter, is_vital

_FLUSH_S = 0.25
_DECISION_FLUSH_S = 0.005  # Not at once: the outputs need the interpreter first.
_CLOSE_S = 4.0
_MESSAGE_BYTES = 1024  # About what a queued message takes besides its table.
_MAX_QUEUED_BYTES = 64 * 2**20
_VITAL_RESERVE_BYTES = 8 * 2**20
_MAX_QUEUED_VOLTAGE_BYTES = 256 * 2**20
_OVERFLOW = "the disk is too slow"

_STATUS_EVERY = 10
_FULL_STATUS_EVERY = 120
_STATUS_CHANGES = ("state", "epoch", "channel_states", "tripped")
_STATUS_LISTS = frozenset(
    {"noise_uv", "channel_states", "channel_names", "positions_um", "shanks", "adc_groups", "subsets"}
    | {"train_channels", "train_labels", "train_positions_um", "wells", "well_states"}
)

_STORED_AS = {dtype.char: dtype for dtype in VOLTAGE_DTYPES.values()}

_T = TypeVar("_T")
_log = logging.getLogger("synchroscope")


class Recorder:
    """Records a run in a new folder inside `folder`. All writing is on a thread of its own.

    `send` and `send_voltage` are for one thread. Each counter has one thread that writes it, so the loop
    waits for no lock.
    """

    def __init__(self, folder: str | os.PathLike[str], config_toml: str, raw: bool = False) -> None:
        from synchroscope.stream.recording._store import Store  # Loads pyarrow.

        self._store = Store(Path(folder).expanduser(), config_toml)
        self._raw = raw
        self._writer = RecordWriter(self._store)
        self._entries: deque[Message | Hole] = deque()
        self._chunks: deque[tuple[Voltage, int]] = deque()
        self._attachments: deque[Attachment] = deque()
        self._bytes_in = self._bytes_out = 0
        self._voltage_bytes_in = self._voltage_bytes_out = 0
        self._n_queued = self._n_flushed = 0
        self._hole: Hole | None = None
        self._n_refused = 0
        self._overflow_shown_until = 0.0
        self._n_statuses = 0
        self._state: object = None
        self._is_closing = self._has_died = False
        self._is_due = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    @property
    def path(self) -> Path:
        """The run's folder, which is followed if it is renamed."""
        return self._store.path

    def send(self, message: Message) -> None:
        """Never raises. A message that cannot be queued is counted, and named in the health."""
        try:
            self._queue(message)
        except Exception as error:
            self._n_refused += 1
            self._writer.damage = f"cannot record a message: {type(error).__name__}: {error}"

    def send_voltage(self, voltage: Voltage, epoch: int) -> None:
        """Store a copy of the samples if `raw` is set. float64 is stored as float32."""
        if not self._raw or not voltage.samples.size:
            return
        if self._voltage_bytes_in - self._voltage_bytes_out > _MAX_QUEUED_VOLTAGE_BYTES:
            self._overflow()
            return
        with np.errstate(over="ignore"):
            samples = voltage.samples.astype(_STORED_AS.get(voltage.samples.dtype.char, "<f4"), order="C")
        self._voltage_bytes_in += samples.nbytes + _MESSAGE_BYTES
        self._n_queued += 1
        self._chunks.append((replace(voltage, samples=samples), epoch))

    def attach(self, name: str, write: Callable[[Path], None]) -> None:
        """Have the writer's thread call `write(path)` to store an extra file, such as a sorter's model."""
        if Path(name).name != name or name in ("", "..") or "\\" in name:
            raise UserError(f"cannot attach {name!r} to a recording; give a plain file name")
        self._attachments.append(Attachment(name, write))

    @property
    def failure(self) -> str:
        """Why something is being lost, or was a moment ago; or else ""."""
        return self._writer.failure or (_OVERFLOW if time.monotonic() < self._overflow_shown_until else "")

    def health(self) -> Health:
        problem = self.failure or self._writer.damage
        n_stranded = self._n_queued - self._n_flushed if self._has_died else 0
        return Health(str(self.path), problem, self._n_refused + self._writer.dropped + n_stranded)

    def close(self) -> None:
        self._end_hole()
        self._is_closing = True
        self._is_due.set()
        self._thread.join(_CLOSE_S)
        if self._thread.is_alive():
            self._writer.damage = f"{_OVERFLOW}: the end of the run may be missing"

    def _queue(self, message: Message) -> None:
        if message.topic.startswith("trace/"):
            return
        if message.topic == "status":
            if (status := self._sparse(message)) is None:
                return
            message = status
        queued = self._bytes_in - self._bytes_out
        if queued > _MAX_QUEUED_BYTES and not (
            is_vital(message) and queued <= _MAX_QUEUED_BYTES + _VITAL_RESERVE_BYTES
        ):
            if self._hole is None or self._hole.epoch != epoch_of(message):
                self._end_hole()
                self._hole = Hole(epoch_of(message), _OVERFLOW)
            self._hole.add(message)
            self._overflow()
            return
        if self._hole is not None:
            self._end_hole()
        self._bytes_in += _size(message)
        self._n_queued += 1
        self._entries.append(message)
        if message.topic in DECISIONS and not self._is_due.is_set():
            self._is_due.set()

    def _sparse(self, status: Message) -> Message | None:
        count, self._n_statuses = self._n_statuses, self._n_statuses + 1
        state = [status.header.get(key) for key in _STATUS_CHANGES]
        changed, self._state = state != self._state, state
        if changed or count % _FULL_STATUS_EVERY == 0:
            return status
        if count % _STATUS_EVERY:
            return None
        return Message(
            "status", {key: value for key, value in status.header.items() if key not in _STATUS_LISTS}
        )

    def _overflow(self) -> None:
        self._n_refused += 1
        self._overflow_shown_until = time.monotonic() + RECOVERY_S

    def _end_hole(self) -> None:
        if self._hole is not None:
            self._entries.append(self._hole)
            self._hole = None

    def _run(self) -> None:
        try:
            self._write_until_closed()
        except Exception as error:  # The run goes on. What is sent from now on stays in the bounded queues.
            _log.exception("the recorder failed")
            self._writer.abandon(error)
            self._has_died = True

    def _write_until_closed(self) -> None:
        is_last = False
        while not is_last:
            if self._is_due.wait(_FLUSH_S):
                time.sleep(_DECISION_FLUSH_S)
                self._is_due.clear()
            is_last = self._is_closing
            self._flush()
        self._writer.close(self._n_refused)

    def _flush(self) -> None:
        entries, chunks = _drain(self._entries), _drain(self._chunks)
        self._writer.flush(entries, chunks, _drain(self._attachments))
        messages = [entry for entry in entries if isinstance(entry, Message)]
        self._n_flushed += len(messages) + len(chunks)
        self._bytes_out += sum(map(_size, messages))
        self._voltage_bytes_out += sum(chunk.samples.nbytes + _MESSAGE_BYTES for chunk, _ in chunks)


def _size(message: Message) -> int:
    return _MESSAGE_BYTES if message.table is None else _MESSAGE_BYTES + message.table.nbytes


def _drain(queue: deque[_T]) -> list[_T]:
    return [queue.popleft() for _ in range(len(queue))]
