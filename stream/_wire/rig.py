"""What a rig sends to an engine: the header of each topic, and the item that its message becomes."""

from collections.abc import Sequence, Sized
from typing import Annotated, Any, Literal, TypeVar

import msgspec
import numpy as np
from msgspec import Meta, Struct
from numpy.typing import NDArray

from synchroscope.stream._core.items import (
    FLAGS,
    Artifact,
    Break,
    End,
    Events,
    Item,
    Malformed,
    Probe,
    Signal,
    SpikeBlock,
    Trains,
    Voltage,
)
from synchroscope.stream._core.limits import (
    MAX_CHANNELS,
    MAX_HEADER_BYTES,
    MAX_RATE_HZ,
    MAX_SAMPLE,
    MAX_TIME_S,
    MAX_TRAINS,
)
from synchroscope.stream._wire.format import VOLTAGE_DTYPES, Message, WireError, decode

T = TypeVar("T")
_Time = Annotated[float, Meta(ge=-MAX_TIME_S, le=MAX_TIME_S)]
_Name = Annotated[str, Meta(max_length=200)]
_Length = Annotated[float, Meta(ge=-1e9, le=1e9)]
_Number = Annotated[int, Meta(ge=0, le=MAX_CHANNELS)]


class VoltageHeader(Struct):
    v: Literal[1]
    first_sample: Annotated[int, Meta(gt=-MAX_SAMPLE, lt=MAX_SAMPLE)]
    sample_rate_hz: Annotated[float, Meta(ge=1, le=MAX_RATE_HZ)]
    n_channels: Annotated[int, Meta(ge=1, le=MAX_CHANNELS)]
    dtype: Literal["int16", "uint16", "float32"]
    uv_per_unit: Annotated[float, Meta(ge=1e-12, le=1e12)] | None = None
    channel_names: tuple[_Name, ...] | None = None


class ProbeHeader(Struct):
    positions_um: Annotated[list[tuple[_Length, _Length]], Meta(min_length=1, max_length=MAX_CHANNELS)]
    shanks: list[_Number] | None = None
    adc_groups: list[_Number] | None = None


class RigSpikesHeader(Struct):
    n_trains: Annotated[int, Meta(ge=1, le=MAX_TRAINS)]
    until_s: _Time
    start_s: _Time = 0.0
    train_labels: list[_Name] | None = None
    from_s: _Time | None = None


class RigSignalHeader(Struct):
    name: _Name


class RigEndHeader(Struct):
    end_s: _Time | None = None
    from_s: _Time | None = None


class RigGapHeader(Struct):
    """Any values pass, since a gap whose cause is unknown is ignored."""

    cause: Any = None
    detail: Any = "the source began a new epoch"


class _FlagHeader(Struct):
    start_s: _Time
    end_s: _Time
    cause: str
    well: _Name | None = None


_decode_voltage_header = msgspec.json.Decoder(VoltageHeader).decode


def parse(frames: Sequence[bytes | memoryview]) -> Item | None:
    """None for a message that is not meant for an engine."""
    try:
        if frames[0] == b"voltage" and len(frames) == 3 and len(frames[1]) <= MAX_HEADER_BYTES:
            return _voltage(frames[1], frames[2])
        return item_of(decode(list(map(bytes, frames))))
    except WireError as error:
        return Malformed(str(error))


def _voltage(header_frame: bytes | memoryview, payload: bytes | memoryview) -> Voltage:
    """The samples stay where ZeroMQ put them, unless that is an odd address."""
    try:
        header = _decode_voltage_header(header_frame)
    except (ValueError, RecursionError) as error:
        decode([b"voltage", bytes(header_frame), b""])  # Has better words for bad JSON or another version.
        raise WireError(f"a voltage header is wrong: {error}") from None
    dtype = VOLTAGE_DTYPES[header.dtype]
    if len(payload) % (dtype.itemsize * header.n_channels):
        raise WireError(
            f"a voltage payload has {len(payload)} bytes, which is no whole number of samples "
            f"of {header.n_channels} {header.dtype} channels; check n_channels and dtype"
        )
    samples = np.frombuffer(payload, dtype).reshape(-1, header.n_channels)
    if not samples.flags.aligned:
        samples = samples.copy()
    _check_length("channel_names", header.channel_names, header.n_channels)
    scale = header.uv_per_unit or 1.0
    return Voltage(samples, header.first_sample, header.sample_rate_hz, scale, None, header.channel_names)


def _check_length(key: str, entries: Sized | None, n: int) -> None:
    if entries is not None and len(entries) != n:
        raise WireError(f"{key} has {len(entries)} entries; send {n}")


def item_of(message: Message) -> Item | None:
    if message.topic == "spikes":
        header = _header(message, RigSpikesHeader)
        time_s, train = _column(message, "time_s", np.float64), _column(message, "train", np.int64)
        _check_length("train_labels", labels := header.train_labels, header.n_trains)
        trains = Trains([[number] for number in range(header.n_trains)], labels) if labels else None
        return SpikeBlock(
            time_s, train, header.n_trains, header.until_s, header.start_s, header.from_s, trains
        )
    if message.topic == "probe":
        probe = _header(message, ProbeHeader)
        _check_length("shanks", probe.shanks, len(probe.positions_um))
        _check_length("adc_groups", probe.adc_groups, len(probe.positions_um))
        return Probe(np.array(probe.positions_um), probe.shanks, probe.adc_groups)
    if message.topic == "events":
        line, state = _column(message, "line", np.int64), _column(message, "state", np.int64)
        return Events(_times_s(message), line, state)
    if message.topic == "signal":
        name = _header(message, RigSignalHeader).name
        return Signal(name, _times_s(message), _column(message, "value", np.float64))
    if message.topic == "end":
        end = _header(message, RigEndHeader)
        return End(end.end_s, end.from_s)
    if message.topic == "gap":
        gap = _header(message, RigGapHeader)
        if gap.cause == "break":
            return Break(f"{gap.detail!s:.200}")
        if gap.cause in FLAGS:
            flag = _header(message, _FlagHeader)
            if flag.end_s < flag.start_s:
                raise WireError("a gap ends before it starts")
            return Artifact(flag.start_s, flag.end_s, flag.cause, well=flag.well)
    return None


def _header(message: Message, kind: type[T]) -> T:
    try:
        return msgspec.convert(message.header, kind)
    except msgspec.ValidationError as error:
        raise WireError(f"the header of {message.topic} is wrong: {error}") from None


def _times_s(message: Message) -> NDArray[np.float64]:
    time_s = _column(message, "time_s", np.float64)
    if not (np.abs(time_s) <= MAX_TIME_S).all():
        raise WireError(f"a time_s of {message.topic} is not finite, or past {MAX_TIME_S:g} s")
    return time_s


def _column(message: Message, name: str, dtype: type[np.generic]) -> NDArray[Any]:
    if message.table is None or name not in (message.table.dtype.names or ()):
        raise WireError(f"{message.topic} has no field {name}; describe the table in the header's fields")
    column = message.table[name]
    if column.ndim != 1 or column.dtype.kind not in ("fiu" if dtype is np.float64 else "biu"):
        raise WireError(f"the field {name} of {message.topic} is {column.dtype}; send {np.dtype(dtype)}")
    with np.errstate(invalid="ignore", over="ignore"):
        return column.astype(dtype)
