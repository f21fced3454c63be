"""Sending voltage, spikes and events to an engine, as a rig does."""

from typing import Any, Self

import msgspec
import numpy as np
import zmq
from numpy.typing import ArrayLike

from synchroscope.stream._errors import UserError
from synchroscope.stream._sockets import bind, open_socket
from synchroscope.stream._wire import RIG_ADDRESS, TABLES, VERSION, VOLTAGE_DTYPES, Message, encode

_SPIKES = np.dtype([("time_s", "<f8"), ("train", "<i4")])
_FLUSH_MS = 10_000


class Sender:
    """Binds `address`, to which the engine connects.

    An engine that is more than `queue_messages` behind misses messages and reports the gap.
    With `block=True` sending waits for it instead, which suits a file but not an amplifier.
    """

    def __init__(
        self, address: str = RIG_ADDRESS, *, queue_messages: int = 10_000, block: bool = False
    ) -> None:
        # A context of its own, since only ending a context waits for what is still queued.
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = open_socket(zmq.XPUB, self._context)
        self._socket.sndhwm = queue_messages
        self._socket.setsockopt(zmq.XPUB_NODROP, block)
        try:
            self.address = bind(self._socket, address, "the rig's address")
        except UserError:
            self._context.term()
            raise
        self._subscriptions: set[bytes] = set()
        self._next_sample = 0
        self._end_s: float | None = None
        self._spikes_start_s: float | None = None

    def wait_for_engine(self, timeout_s: float) -> bool:
        """Whether an engine listens. Whatever is sent before one does is lost."""
        wait_ms = 0 if self._subscriptions else round(1000 * min(timeout_s, 1e6))
        while self._socket.poll(wait_ms):
            wait_ms = 20  # An engine subscribes to several topics at once.
            change = self._socket.recv()
            (self._subscriptions.add if change[:1] == b"\1" else self._subscriptions.discard)(change[1:])
        return bool(self._subscriptions)

    def send_voltage(
        self,
        chunk: ArrayLike,
        sample_rate_hz: float,
        first_sample: int | None = None,
        uv_per_unit: float | None = None,
    ) -> None:
        """Send (samples, channels). Without `first_sample` it follows on from the last chunk.

        float64 travels as float32.
        """
        samples = np.asarray(chunk)
        dtype = "float32" if samples.dtype.kind == "f" else samples.dtype.name
        if samples.ndim != 2 or dtype not in VOLTAGE_DTYPES:
            raise UserError(
                f"a chunk is {samples.dtype} of shape {samples.shape}; "
                "send int16, uint16 or floats of shape (samples, channels)"
            )
        if not sample_rate_hz > 0:
            raise UserError(f"sample_rate_hz is {sample_rate_hz}; give the rig's rate, such as 30000")
        first_sample = self._next_sample if first_sample is None else int(first_sample)
        header = {
            "v": VERSION,
            "first_sample": first_sample,
            "sample_rate_hz": float(sample_rate_hz),
            "n_channels": samples.shape[1],
            "dtype": dtype,
        }
        if uv_per_unit is not None:
            header["uv_per_unit"] = float(uv_per_unit)
        payload = samples.astype(VOLTAGE_DTYPES[dtype], copy=False).tobytes()
        self._socket.send_multipart((b"voltage", msgspec.json.encode(header), payload))
        self._next_sample = first_sample + len(samples)
        self._end_s, self._spikes_start_s = self._next_sample / float(sample_rate_hz), None

    def send_spikes(
        self, times_s: ArrayLike, trains: ArrayLike, n_trains: int, until_s: float, start_s: float = 0.0
    ) -> None:
        """Send spikes in time order, and the promise that none before `until_s` will follow."""
        header = {"n_trains": int(n_trains), "until_s": float(until_s), "start_s": float(start_s)}
        header["from_s"] = header["start_s"]
        if self._end_s is not None and start_s == self._spikes_start_s:
            header["from_s"] = self._end_s
            if until_s < self._end_s:  # The engine tells a restart from a fault.
                del header["from_s"]
        self._send_table("spikes", header, _SPIKES, times_s, trains)
        self._end_s, self._spikes_start_s = float(until_s), start_s

    def send_events(self, times_s: ArrayLike, lines: ArrayLike, states: ArrayLike) -> None:
        """Send TTL edges, before the data that holds them. Lines count from 0; state 1 is a rise."""
        self._send_table("events", {}, TABLES["events"], times_s, lines, states)

    def _send_table(
        self, topic: str, header: dict[str, Any], dtype: np.dtype[np.void], *columns: ArrayLike
    ) -> None:
        arrays = [np.atleast_1d(column) for column in columns]
        table = np.empty(len(arrays[0]), dtype)
        for name, array in zip(dtype.names or (), arrays, strict=True):
            if array.shape != table.shape:
                raise UserError(f"{topic}: {name} has shape {array.shape}; give one value for each time")
            with np.errstate(invalid="ignore"):
                table[name] = array
            if dtype[name].kind == "i" and not np.array_equal(table[name], array):
                raise UserError(f"{topic}: {name} must hold whole numbers below 2**31")
        self._socket.send_multipart(encode(Message(topic, header, table)))

    def send_break(self, detail: str) -> None:
        """What follows is a new epoch though nothing was lost, as between two sweeps."""
        self._socket.send_multipart(encode(Message("gap", {"cause": "break", "detail": detail})))
        self._end_s, self._spikes_start_s = None, None

    def end(self, end_s: float | None = None) -> None:
        """Close the stream, so that the engine finalizes the profiles and can tell if its tail was lost."""
        header = {"end_s": self._end_s if end_s is None else float(end_s), "from_s": self._end_s}
        known = {key: value for key, value in header.items() if value is not None}
        self._socket.send_multipart(encode(Message("end", known)))
        self._next_sample, self._end_s, self._spikes_start_s = 0, None, None

    def close(self) -> None:
        """Waits up to ten seconds for queued messages to leave."""
        self._socket.close(_FLUSH_MS)
        self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
