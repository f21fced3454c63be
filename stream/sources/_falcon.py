"""The `falcon` source: the Open Ephys GUI's Falcon Output plugin, 0.2: one FlatBuffer a block."""

import struct
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._core.items import Break, Item, Malformed, Notice, Voltage
from synchroscope.stream._core.limits import MAX_CHANNELS, MAX_RATE_HZ, MAX_SAMPLE
from synchroscope.stream._wire.format import WireError
from synchroscope.stream.sources._channels import chosen_channels, edges
from synchroscope.stream.sources._subscription import Subscription

FALCON_ADDRESS = "tcp://127.0.0.1:3335"

_QUEUE_BLOCKS = 256  # At 384 channels and default blocks: 6 s, about 270 MB.
_OLD_VTABLE_BYTES = 16


class _Slot(IntEnum):
    """Each field's place in the vtable, in bytes."""

    SAMPLES = 4
    EVENT_CODES = 6
    STREAM = 8
    N_CHANNELS = 10
    N_SAMPLES = 12
    SAMPLE_NUM = 14
    MESSAGE_ID = 18
    SAMPLE_RATE = 20


class _Table:
    """A FlatBuffer's root table. The library's Python reader checks no bounds, so this one does."""

    def __init__(self, buffer: memoryview) -> None:
        self._buffer = buffer
        self._table = self._number("<I", 0)
        self._vtable = self._table - self._number("<i", self._table)
        self.vtable_bytes = self._number("<H", self._vtable)

    def _require(self, position: int, n_bytes: int) -> None:
        if not 0 <= position <= len(self._buffer) - n_bytes:
            raise WireError("a message is cut short, or is not Falcon Output's")

    def _number(self, code: str, position: int) -> int:
        self._require(position, struct.calcsize(code))
        return int(struct.unpack_from(code, self._buffer, position)[0])

    def _offset(self, field: _Slot) -> int:
        return self._number("<H", self._vtable + field) if field < self.vtable_bytes else 0

    def scalar(self, field: _Slot, code: str) -> int:
        """Writers leave out a zero."""
        offset = self._offset(field)
        return self._number(code, self._table + offset) if offset else 0

    def vector(self, field: _Slot, dtype: str) -> NDArray[Any]:
        if not (offset := self._offset(field)):
            return np.empty(0, dtype)
        start = self._table + offset + self._number("<I", self._table + offset)
        count = self._number("<I", start)
        self._require(start + 4, count * np.dtype(dtype).itemsize)
        return np.frombuffer(self._buffer, dtype, count, start + 4)


class FalconDecoder:
    """Turns messages into items. A refused message changes nothing."""

    def __init__(self, channels: list[int] | None) -> None:
        self._channels = channels
        self._message_id = 0
        self._stream: bytes | None = None
        self._next_sample = 0
        self._levels: int | None = None
        self._n_channels = self._refused_n_channels = 0

    def decode(self, frames: list[memoryview]) -> list[Item]:
        try:
            if len(frames) != 1:
                raise WireError(
                    f"Falcon Output sends 1 frame, and a message has {len(frames)}; "
                    'for the ZMQ Interface use kind = "open-ephys"'
                )
            return self._block(_Table(frames[0]))
        except WireError as error:
            return [Malformed(str(error))]

    def _block(self, table: _Table) -> list[Item]:
        if table.vtable_bytes == _OLD_VTABLE_BYTES:
            raise WireError(
                "the rig speaks the old layout of Falcon Output 0.1 (GUI 0.5); "
                "update to GUI 0.6 or later, with plugin 0.2 or later"
            )
        n_channels, n_samples = table.scalar(_Slot.N_CHANNELS, "<I"), table.scalar(_Slot.N_SAMPLES, "<I")
        first_sample, rate_hz = table.scalar(_Slot.SAMPLE_NUM, "<Q"), table.scalar(_Slot.SAMPLE_RATE, "<I")
        values, codes = table.vector(_Slot.SAMPLES, "<f4"), table.vector(_Slot.EVENT_CODES, "<u2")
        message_id, stream = (
            table.scalar(_Slot.MESSAGE_ID, "<Q"),
            table.vector(_Slot.STREAM, "u1").tobytes(),
        )
        if not 1 <= n_channels <= MAX_CHANNELS:
            raise WireError(f"a block has {n_channels} channels; select 1 to {MAX_CHANNELS} in the plugin")
        if not 1 <= rate_hz <= MAX_RATE_HZ or first_sample + n_samples > MAX_SAMPLE:
            raise WireError(f"a block has an absurd rate ({rate_hz} Hz) or sample number ({first_sample})")
        if len(values) != n_channels * n_samples or len(codes) not in (0, n_samples):
            raise WireError(
                f"a block of {n_channels} channels and {n_samples} samples "
                f"has {len(values)} values and {len(codes)} event codes"
            )
        if not n_samples:
            return []

        items: list[Item] = []
        if self._stream is not None and (stream, n_channels) != (self._stream, self._n_channels):
            # The plugin sends no channel numbers, so there is no telling which rows are the same as before.
            change = f"the rig now sends {n_channels} channels of {stream.decode(errors='replace')!r:.40}"
            advice = "positions among them may be other electrodes than before; check subsets before arming"
            items += [Notice(f"{change}, and {advice}"), Break(change, changes_channels=True)]
        elif message_id < self._message_id:
            items.append(Break("the rig restarted"))
        if items or first_sample < self._next_sample or first_sample == 0:
            self._levels = 0 if first_sample == 0 else None  # The plugin clears them when it starts.
        self._message_id, self._stream, self._next_sample = message_id, stream, first_sample + n_samples
        self._n_channels = n_channels
        if len(codes):
            items += self._edges(codes, first_sample, rate_hz)
        return items + self._voltage(values.reshape(n_channels, n_samples), first_sample, rate_hz)

    def _voltage(self, rows: NDArray[np.float32], first_sample: int, rate_hz: int) -> list[Item]:
        if self._channels is not None:
            if max(self._channels) >= len(rows):
                said, self._refused_n_channels = self._refused_n_channels == len(rows), len(rows)
                text = (
                    f"no data is used, since source.channels lists channel {max(self._channels)} "
                    f"and the rig sends only {len(rows)}, counted from 0"
                )
                return [] if said else [Notice(text)]
            rows = rows[self._channels]
        self._refused_n_channels = 0
        return [Voltage(rows.T.copy(), first_sample, float(rate_hz))]

    def _edges(self, codes: NDArray[np.uint16], first_sample: int, rate_hz: int) -> list[Item]:
        # A line that is already high when the engine joins did not rise then.
        levels = np.insert(codes, 0, codes[0] if self._levels is None else self._levels)
        self._levels = int(codes[-1])
        if (levels == self._levels).all():
            return []
        # The plugin leaves a stale word just before an edge. There, lines that end as they began stay put.
        before, here, moved = levels[:-2], levels[1:-1], levels[:-2] ^ levels[2:]
        levels[1:-1] = np.where(moved, (here & moved) | (before & ~moved), here)
        return edges(levels, first_sample, rate_hz)


class FalconSource:
    """Voltage in microvolts, and the edges of 16 TTL lines. `channels` picks rows, counted from 0."""

    def __init__(self, address: str = FALCON_ADDRESS, channels: list[int | str] | None = None) -> None:
        decoder = FalconDecoder(chosen_channels(channels))
        self.description = f"falcon {address}"
        self._subscription = Subscription(address, _QUEUE_BLOCKS, decoder.decode)

    def read(self, timeout_s: float) -> list[Item]:
        return self._subscription.read(timeout_s)

    def close(self) -> None:
        self._subscription.close()
