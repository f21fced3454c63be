"""What a run's folder holds."""

import os
from collections.abc import Iterable
from pathlib import Path

import msgspec
from msgspec import Struct

from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import GapHeader, Header

FORMAT = "synchroscope-recording"
FORMAT_VERSION = 1

MANIFEST = "manifest.json"
CONFIG = "config.toml"
CLOSING = "closed.json"
VOLTAGE = "voltage.bin"
RESERVE = "reserve.jsonl"
STREAM_SUFFIX = ".arrows"

UNRECORDED = "unrecorded"  # The cause of a gap that the engine saw and the disk did not take.
# What was decided, sent and ordered. These topics are written at once, and have the reserve.
DECISIONS = frozenset({"trigger", "decision", "delivery", "control", "block"})

encode_json = msgspec.json.Encoder(enc_hook=lambda value: value.tolist()).encode


class Manifest(Struct, frozen=True):
    format: str
    format_version: int
    product_version: str = ""
    started: str = ""


class Closing(Struct, frozen=True):
    """Written last. The sizes, in bytes, expose a file that was cut afterwards."""

    sizes: dict[str, int]
    dropped: int = 0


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


class Record(Struct, frozen=True):
    """A message and its place in the run, counted over all topics."""

    order: int
    message: Message

    @property
    def epoch(self) -> int:
        return epoch_of(self.message)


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
    # Other programs write a manifest.json too, and ours may have been cut.
    try:
        if (path / CONFIG).is_file() and any(path.glob(f"*{STREAM_SUFFIX}")):
            return True
        with (path / MANIFEST).open("rb") as file:
            return FORMAT.encode() in file.read(4096)
    except OSError:
        return False
