"""Sending voltage, spikes and events to an engine, as a rig does."""

from collections.abc import Sequence
from typing import Any, Self

import msgspec
import numpy as np
import zmq
from msgspec.structs import asdict
from numpy.typing import ArrayLike

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Artifact
from synchroscope.stream._core.limits import RIG_ADDRESS
from synchroscope.stream._wire.format import TABLES, VERSION, VOLTAGE_DTYPES, Message, encode
from synchroscope.stream._wire.rig import (
    ProbeHeader,
    RigEndHeader,
    RigGapHeader,
    RigSpikesHeader,
    VoltageHeader,
)
from synchroscope.stream._wire.sockets import bind, open_socket

_SPIKES = np.dtype([("time_s", "<f8"), ("train", "<i4")])
_SIGNAL = np.dtype([("time_s", "<f8"), ("value", "<f8")])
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
        self._socket.xpub_verbose = True
        self._socket.setsockopt(zmq.XPUB_NODROP, block)
        try:
            self.address = bind(self._socket, address, "the rig's address")
        except UserError:
            self._context.term()
            raise
        self._subscriptions: set[bytes] = set()
        self._probe: Message | None = None
        self._next_sample = 0
        self._end_s: float | None = None
        self._spikes_start_s: float | None = None

    def wait_for_engine(self, timeout_s: float) -> bool:
        """Whether an engine listens. Whatever is sent before one does is lost."""
        wait_ms = 0 if self._subscriptions else round(1000 * min(timeout_s, 1e6))
        while self._socket.poll(wait_ms):
            wait_ms = 20  # An engine subscribes to several topics at once.
            self._take_subscription()
        return bool(self._subscriptions)

    def _take_subscription(self) -> None:
        change = self._socket.recv()
        subscribes, topic = change[:1] == b"\1", change[1:]
        (self._subscriptions.add if subscribes else self._subscriptions.discard)(topic)
        if self._probe and subscribes and b"probe".startswith(topic):
            self._socket.send_multipart(encode(self._probe))

    def send_voltage(
        self,
        chunk: ArrayLike,
        sample_rate_hz: float,
        first_sample: int | None = None,
        uv_per_unit: float | None = None,
        channel_names: Sequence[str] | None = None,
    ) -> None:
        """Send (samples, channels). Without `first_sample` it follows on from the last chunk.

        float64 travels as float32. Give `channel_names` with every chunk or with none: other names are
        other channels.
        """
        samples = np.asarray(chunk)
        dtype: Any = "float32" if samples.dtype.kind == "f" else samples.dtype.name
        if samples.ndim != 2 or dtype not in VOLTAGE_DTYPES:
            raise UserError(
                f"a chunk is {samples.dtype} of shape {samples.shape}; "
                "send int16, uint16 or floats of shape (samples, channels)"
            )
        if not sample_rate_hz > 0:
            raise UserError(f"sample_rate_hz is {sample_rate_hz}; give the rig's rate, such as 30000")
        if first_sample is not None and not float(first_sample).is_integer():
            raise UserError(
                f"first_sample is {first_sample}, but sample numbers are whole; "
                "give the rig's sample counter, and not a time in seconds"
            )
        first_sample = self._next_sample if first_sample is None else int(first_sample)
        header = VoltageHeader(VERSION, first_sample, float(sample_rate_hz), samples.shape[1], dtype)
        if uv_per_unit is not None:
            header.uv_per_unit = float(uv_per_unit)
        if channel_names is not None:
            header.channel_names = tuple(_names(channel_names, samples.shape[1], "channel"))
        while self._probe and self._socket.poll(0):  # An engine that joins needs the probe first.
            self._take_subscription()
        payload = samples.astype(VOLTAGE_DTYPES[dtype], copy=False).tobytes()
        self._socket.send_multipart((b"voltage", msgspec.json.encode(_stated(header)), payload))
        self._next_sample = first_sample + len(samples)
        self._end_s, self._spikes_start_s = self._next_sample / float(sample_rate_hz), None

    def send_spikes(
        self,
        times_s: ArrayLike,
        trains: ArrayLike,
        n_trains: int,
        until_s: float,
        start_s: float = 0.0,
        train_labels: Sequence[str] | None = None,
    ) -> None:
        """Send spikes in time order, and the promise that none before `until_s` will follow."""
        header = RigSpikesHeader(int(n_trains), float(until_s), float(start_s), from_s=float(start_s))
        if train_labels is not None:
            header.train_labels = _names(train_labels, n_trains, "train")
        if self._end_s is not None and start_s == self._spikes_start_s:
            # Without it, the engine tells a restart from a fault.
            header.from_s = None if until_s < self._end_s else self._end_s
        self._send_table("spikes", _stated(header), _SPIKES, times_s, trains)
        self._end_s, self._spikes_start_s = float(until_s), start_s

    def send_probe(
        self, positions_um: ArrayLike, shanks: ArrayLike | None = None, adc_groups: ArrayLike | None = None
    ) -> None:
        """Say where each channel lies, as (channels, 2), before the first voltage and whenever that changes.

        It is sent again to each engine that joins later. Channels with the same number in `adc_groups` are
        sampled at the same instant.
        """
        positions = np.asarray(positions_um, float)
        if positions.ndim != 2 or positions.shape[1] != 2 or not np.isfinite(positions).all():
            raise UserError(
                f"positions_um has shape {positions.shape}; give a finite x and y for each channel"
            )
        header = ProbeHeader(
            positions.tolist(),
            _numbers(shanks, len(positions), "shanks"),
            _numbers(adc_groups, len(positions), "adc_groups"),
        )
        self._probe = Message("probe", _stated(header))
        self._socket.send_multipart(encode(self._probe))

    def send_events(self, times_s: ArrayLike, lines: ArrayLike, states: ArrayLike) -> None:
        """Send TTL edges, before the data that holds them. Lines count from 0; state 1 is a rise."""
        self._send_table("events", {}, TABLES["events"], times_s, lines, states)

    def send_signal(self, name: str, times_s: ArrayLike, values: ArrayLike) -> None:
        """Send values of a signal such as speed, with times on the sample clock, before the data of then."""
        self._send_table("signal", {"name": name}, _SIGNAL, times_s, values)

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
        self._socket.send_multipart(encode(Message("gap", asdict(RigGapHeader("break", detail)))))
        self._end_s, self._spikes_start_s = None, None

    def _send_flag(self, flag: Artifact) -> None:
        self._socket.send_multipart(encode(Message("gap", asdict(flag))))

    def end(self, end_s: float | None = None) -> None:
        """Close the stream, so that the engine finalizes the profiles and can tell if its tail was lost."""
        header = RigEndHeader(self._end_s if end_s is None else float(end_s), from_s=self._end_s)
        self._socket.send_multipart(encode(Message("end", _stated(header))))
        self._next_sample, self._end_s, self._spikes_start_s = 0, None, None

    def close(self) -> None:
        """Waits up to ten seconds for queued messages to leave."""
        self._socket.close(_FLUSH_MS)
        self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _stated(header: msgspec.Struct) -> dict[str, Any]:
    return {key: value for key, value in asdict(header).items() if value is not None}


def _numbers(given: ArrayLike | None, n_channels: int, name: str) -> list[int] | None:
    if given is None:
        return None
    numbers = np.asarray(given)
    if numbers.shape != (n_channels,) or numbers.dtype.kind not in "iu":
        raise UserError(f"{name} must hold one whole number for each of the {n_channels} channels")
    return list(numbers.tolist())


def _names(names: Sequence[str], count: int, what: str) -> list[str]:
    if len(names) != count:
        raise UserError(f"{len(names)} names were given for {count} {what}s; give one for each {what}")
    return [str(name) for name in names]
