"""Stand-ins for the Open Ephys plugins."""

import contextlib
import struct
import time
from typing import Any

import msgspec
import numpy as np
import zmq
from numpy.typing import ArrayLike, NDArray

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Break, Events, Item, Voltage
from synchroscope.stream._wire.sockets import Socket, bind, open_socket
from synchroscope.stream.sources._channels import N_LINES
from synchroscope.stream.sources._falcon import FALCON_ADDRESS
from synchroscope.stream.sources._open_ephys import (
    OPEN_EPHYS_ADDRESS,
    TTL_EVENT,
    TTL_PAYLOAD,
    heartbeat_address,
)

_STREAM = "synchroscope"
_FLUSH_MS = 5000

_Edge = tuple[int, int, int]  # Sample, line, state.


class _PluginSender:
    """A slow engine is waited for. With `drop`, it loses messages instead, as it would with the plugin."""

    BLOCK_S = 1024 / 44_100  # The GUI's default audio buffer, which paces its blocks.
    _N_LINES: int

    def __init__(self, address: str, drop: bool) -> None:
        # Only ending a context waits for its messages to leave, so the sender has its own.
        self._context: zmq.Context[Socket] = zmq.Context()
        self._socket = open_socket(zmq.XPUB, self._context)
        self._socket.setsockopt(zmq.XPUB_NODROP, not drop)
        try:
            self.address = bind(self._socket, address, "--address")
        except UserError:
            self._context.term()
            raise
        self._subscribed = False
        self._events: list[tuple[float, int, int]] = []
        self._names: tuple[str, ...] | None = None
        self._levels = 0
        self._n_sent = 0

    def wait_for_engine(self, timeout_s: float) -> bool:
        deadline = time.perf_counter() + timeout_s
        while not self._subscribed and self._socket.poll(
            round(1000 * min(max(deadline - time.perf_counter(), 0), 86_400))
        ):
            self._subscribed = self._socket.recv().startswith(b"\x01")
        return self._subscribed

    def send(self, item: Item) -> None:
        if isinstance(item, Voltage):
            self._names = item.channel_names
            self.send_voltage(item.samples, item.sample_rate_hz, item.first_sample, item.uv_per_unit)
        elif isinstance(item, Events):
            self.send_events(item.time_s, item.line, item.state)
        elif isinstance(item, Break):
            self.send_break(item.cause)

    def send_events(self, times_s: ArrayLike, lines: ArrayLike, states: ArrayLike) -> None:
        """They leave with the block that holds them. Lines that the protocol lacks are left out."""
        events = zip(np.ravel(times_s), np.ravel(lines), np.ravel(states), strict=True)
        self._events += [
            (float(time_s), int(line), int(state > 0))
            for time_s, line, state in events
            if 0 <= line < self._N_LINES
        ]
        self._events.sort(key=lambda event: event[0])

    def send_voltage(
        self, chunk: NDArray[Any], sample_rate_hz: float, first_sample: int, uv_per_unit: float | None = None
    ) -> None:
        """Send `chunk`, shaped (samples, channels), as one block of float32 microvolts."""
        if not len(chunk):
            return
        rows = np.array(chunk.T, "<f4", order="C")
        if uv_per_unit is not None:
            rows *= np.float32(uv_per_unit)
        edges = [(round(time_s * sample_rate_hz), line, state) for time_s, line, state in self._events]
        due = [edge for edge in edges if edge[0] < first_sample + len(chunk)]
        del self._events[: len(due)]
        self._send_block(rows, float(sample_rate_hz), int(first_sample), due)

    def _send_block(self, rows: NDArray[Any], rate_hz: float, first_sample: int, edges: list[_Edge]) -> None:
        raise NotImplementedError

    def send_break(self, cause: str) -> None:
        """Count messages from 1 again, as a restarted GUI does. The protocols cannot carry the cause."""
        self._events.clear()
        self._levels = self._n_sent = 0

    def _set_level(self, line: int, state: int) -> None:
        self._levels = self._levels & ~(1 << line) | state << line

    def close(self) -> None:
        self._socket.close(_FLUSH_MS)
        self._context.term()


class OpenEphysSender(_PluginSender):
    """Speaks as the ZMQ Interface does, and answers heartbeats between blocks."""

    DEFAULT_ADDRESS = OPEN_EPHYS_ADDRESS
    _N_LINES = 256

    def __init__(self, address: str = DEFAULT_ADDRESS, drop: bool = False) -> None:
        super().__init__(address, drop)
        self._heartbeats: Socket | None = None
        if beats_at := heartbeat_address(self.address):
            with contextlib.suppress(UserError):  # Data flows without heartbeats if their port is taken.
                socket = open_socket(zmq.REP, self._context)
                bind(socket, beats_at, "--address")
                self._heartbeats = socket

    def _send_block(self, rows: NDArray[Any], rate_hz: float, first_sample: int, edges: list[_Edge]) -> None:
        for sample, line, state in edges:
            self._set_level(line, state)
            event = {"stream": _STREAM, "source_node": 100, "type": TTL_EVENT, "sample_num": sample}
            self._send(b"EVENT\0", "event", event, TTL_PAYLOAD.pack(line, state, self._levels % 2**64))
        for channel, row in enumerate(rows):
            content = {
                "stream": _STREAM,
                "channel_num": channel,
                "channel_name": self._names[channel] if self._names else f"CH{channel + 1}",
                "num_samples": len(row),
                "sample_num": first_sample,
                "sample_rate": rate_hz,
            }
            self._send(b"DATA\0", "data", content, row.tobytes())
        if self._heartbeats is not None and self._heartbeats.poll(0):
            self._heartbeats.recv_multipart()
            self._heartbeats.send(b"heartbeat received")

    def _send(self, envelope: bytes, kind: str, content: dict[str, Any], payload: bytes) -> None:
        self._n_sent += 1
        header = {
            "message_num": (self._n_sent + 2**31) % 2**32 - 2**31,
            "type": kind,
            "content": content,
            "data_size": len(payload),
            "timestamp": time.time_ns() // 10**6,
        }
        self._socket.send(envelope, zmq.SNDMORE)
        self._socket.send(msgspec.json.encode(header), zmq.SNDMORE)
        self._socket.send(payload)

    def close(self) -> None:
        if self._heartbeats is not None:
            self._heartbeats.close()
        super().close()


# A FlatBuffer with a fixed layout: the root's position, the vtable, then the table.
_TABLE_AT = 32
_TABLE = struct.Struct("<i3I2IQdQI4x")  # To the vtable; to the three vectors; the scalars in field order.
_VECTOR_FIELDS_AT = (4, 8, 12)
_SCALAR_FIELDS_AT = (16, 20, 24, 32, 40, 48)
_VTABLE = struct.pack("<11H", 22, _TABLE.size, *_VECTOR_FIELDS_AT, *_SCALAR_FIELDS_AT)
_PREAMBLE = struct.pack("<I", _TABLE_AT).ljust(_TABLE_AT - len(_VTABLE), b"\0") + _VTABLE


class FalconSender(_PluginSender):
    """Speaks as Falcon Output does, and like it drops any fraction of the sample rate."""

    DEFAULT_ADDRESS = FALCON_ADDRESS
    _N_LINES = N_LINES

    def __init__(self, address: str = DEFAULT_ADDRESS, drop: bool = False) -> None:
        super().__init__(address, drop)

    def _send_block(self, rows: NDArray[Any], rate_hz: float, first_sample: int, edges: list[_Edge]) -> None:
        codes = np.full(rows.shape[1], self._levels, "<u2")
        for sample, line, state in edges:
            self._set_level(line, state)
            codes[max(sample - first_sample, 0) :] = self._levels
        vectors: list[bytes] = []
        offsets = []
        position = _TABLE.size
        for field_at, vector in zip(
            _VECTOR_FIELDS_AT, (rows, codes, np.frombuffer(_STREAM.encode(), "u1")), strict=True
        ):
            offsets.append(position - field_at)
            padding = bytes(4 - vector.nbytes % 4)  # Aligns the next vector, and ends the string.
            vectors += [struct.pack("<I", vector.size), vector.tobytes(), padding]
            position += 4 + vector.nbytes + len(padding)
        self._n_sent += 1
        table = _TABLE.pack(
            len(_VTABLE), *offsets, *rows.shape, first_sample, time.perf_counter(), self._n_sent, int(rate_hz)
        )
        self._socket.send(b"".join([_PREAMBLE, table, *vectors]))
