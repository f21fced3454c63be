"""What a run's folder holds."""

import heapq
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec
from msgspec import Struct

from synchroscope.stream._wire.format import VOLTAGE_DTYPES, Message
from synchroscope.stream._wire.messages import GapHeader, Header

FORMAT = "synchroscope-recording"
FORMAT_VERSION = 2
PLATE_VERSION = 3  # The same files. A release that knows no wells would pool them, so it must refuse these.

MANIFEST = "manifest.json"
CONFIG = "config.toml"
CLOSING = "closed.json"
VOLTAGE = "voltage.bin"
RESERVE = "reserve.jsonl"
COPIES = "copies.jsonl"
STREAM_SUFFIX = ".arrows"

UNRECORDED = "unrecorded"  # The cause of a gap whose spikes the engine saw and the record lacks.
# What was decided, sent and ordered. These topics are written at once, and have the reserve.
DECISIONS = frozenset({"trigger", "decision", "delivery", "control", "block"})
EPOCH_EDGES = frozenset({"epoch", "closed", "selection"})
# Stored twice, since the other messages would mean something else without them.
COPIED = DECISIONS | EPOCH_EDGES | {"gap"}
# Tables are merged between these, never across: a replay must meet each at the same spike.
BARRIERS = EPOCH_EDGES | {"gap", "events", "control", "proposal", "end"}
_VOLTAGE_CHECKED_BYTES = 2**28

encode_json = msgspec.json.Encoder(enc_hook=lambda value: value.tolist()).encode


class Manifest(Struct, frozen=True):
    format: str
    format_version: int
    product_version: str = ""
    started: str = ""
    config_crc32: int | None = None


class Closing(Struct, frozen=True):
    """Written last. It has each file's size in bytes, each topic's count and each attachment's CRC-32."""

    sizes: dict[str, int]
    dropped: int = 0
    counts: dict[str, int] = {}
    crc32: dict[str, int] = {}


class ManifestCopy(Header, frozen=True):
    """The first line of the copies."""

    topic = "manifest"
    manifest: Manifest
    config_toml: str


class FileEntry(Header, frozen=True):
    """A line of the copies for each file that a run begins. An attachment has its size and CRC-32."""

    topic = "file"
    name: str
    size: int = 0
    crc32: int | None = None


class VoltageIndex(Header, frozen=True, kw_only=True):
    """Where an unbroken stretch of samples lies in the file of raw voltage. It is recorded, not published."""

    topic = "voltage"
    sample_rate_hz: float
    n_channels: int
    dtype: str
    uv_per_unit: float
    channel_numbers: tuple[int, ...] | None = None
    channel_names: tuple[str, ...] | None = None
    first_sample: int
    n_samples: int
    offset_bytes: int
    crc32: int | None = None

    @property
    def n_bytes(self) -> int:
        return self.n_samples * self.n_channels * VOLTAGE_DTYPES[self.dtype].itemsize

    @property
    def is_checked_late(self) -> bool:
        """Raw voltage can run to terabytes, so all but its start is checked only when it is read."""
        return self.crc32 is not None and self.offset_bytes > _VOLTAGE_CHECKED_BYTES


class Record(Struct, frozen=True):
    """A message and its place in the run, counted over all topics; and its `number` within its topic.

    A message that the reader adds lies between two whole places.
    """

    order: float
    message: Message
    number: int = 0

    @property
    def epoch(self) -> int:
        return epoch_of(self.message)


def in_order(streams: Iterable[Iterable[Record]]) -> Iterator[Record]:
    return iter(heapq.merge(*streams, key=lambda record: record.order))


def epoch_of(message: Message) -> int:
    epoch = message.header.get("epoch")
    return -1 if epoch is None else int(epoch)


def unrecorded(messages: Iterable[Message]) -> list[str]:
    """In words, the stretches that these messages say were not recorded."""
    return [
        f"epoch {gap.epoch} has no record from {gap.start_s:.3f} s to {gap.end_s:.3f} s"
        for message in messages
        if message.topic == "gap" and (gap := GapHeader.of(message)).cause == UNRECORDED
    ]


def runs_in(path: Path) -> list[Path]:
    """Return the run that `path` is, or the runs directly inside it."""
    if _is_run(path):
        return [path]
    try:
        return sorted(child for child in path.iterdir() if _is_run(child))
    except OSError:
        return []


def is_recording(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a run's folder, or a folder of runs."""
    return bool(runs_in(Path(path).expanduser()))


def _is_run(path: Path) -> bool:
    # Other programs write a manifest.json too, and any one of our files may be damaged or missing.
    try:
        known = (CONFIG, COPIES, CLOSING, RESERVE, f"epoch{STREAM_SUFFIX}", f"spikes{STREAM_SUFFIX}")
        if any((path / name).is_file() for name in known) and any(path.glob(f"*{STREAM_SUFFIX}")):
            return True
        with (path / MANIFEST).open("rb") as file:
            return FORMAT.encode() in file.read(4096)
    except OSError:
        return False
