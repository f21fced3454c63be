"""A rig, or another engine, that speaks the wire format."""

import time
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from synchroscope.stream._core.items import Break, End, Item, Malformed, SpikeBlock, Voltage
from synchroscope.stream._core.limits import RIG_ADDRESS
from synchroscope.stream._wire.rig import parse
from synchroscope.stream.sources._subscription import Subscription

_KIND_HOLDS_S = 2.0
_DESCRIPTIONS = ("epoch", "status")


class _Origin(Struct):
    """What another engine says of where its trains come from."""

    n_trains: int
    train_channels: Any = None
    channel_names: Any = None
    positions_um: Any = None


class ZmqSource:
    """`data` picks the topic to measure where a rig sends both; `auto` takes whichever comes first."""

    def __init__(
        self,
        address: str = RIG_ADDRESS,
        data: Literal["auto", "voltage", "spikes"] = "auto",
        queue_messages: Annotated[int, Meta(ge=1, le=10**6)] = 5000,
    ) -> None:
        self.description = f"zmq {address}"
        topics: tuple[str, ...] = ("voltage", "spikes") if data == "auto" else (data,)
        topics += ("probe",) * (data != "spikes") + ("events", "signal", "end", "gap")
        topics += _DESCRIPTIONS * (data != "voltage")
        self._subscription = Subscription(address, queue_messages, self._decode, topics)
        self.socket = self._subscription.socket
        self._kind: type | None = None
        self._kind_seen_s = 0.0
        self._origin: _Origin | None = None

    def read(self, timeout_s: float) -> list[Item]:
        return self._subscription.read(timeout_s)

    def _decode(self, frames: list[memoryview]) -> list[Item]:
        item = parse(frames)
        if isinstance(item, Voltage | SpikeBlock):
            now_s = time.perf_counter()
            if self._kind not in (None, type(item)) and now_s - self._kind_seen_s < _KIND_HOLDS_S:
                return [Malformed("the source sends both voltage and spikes; choose one with source.data")]
            self._kind, self._kind_seen_s = type(item), now_s
        elif isinstance(item, End):
            self._kind = None
        elif item is None and frames[0].tobytes().decode(errors="replace") in _DESCRIPTIONS:
            return self._compare_origin(frames[1])
        return [] if item is None else [item]

    def _compare_origin(self, header: memoryview) -> list[Item]:
        """Spikes show a change of an engine's channels only if their number changes too."""
        try:
            origin = msgspec.json.decode(header, type=_Origin)
        except msgspec.DecodeError:  # It has no trains yet.
            return []
        old, self._origin = self._origin, origin
        if old and old.n_trains == origin.n_trains and old != origin:
            return [Break(f"{self.description} now has other channels", changes_channels=True)]
        return []

    def close(self) -> None:
        self._subscription.close()
