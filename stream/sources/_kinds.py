"""The sources by their `kind`."""

from collections.abc import Mapping
from typing import Any

from synchroscope.stream._core.arguments import Kinds
from synchroscope.stream._core.items import Source
from synchroscope.stream._wire.sockets import sockets_unconnected
from synchroscope.stream.sources._falcon import FalconSource
from synchroscope.stream.sources._intan import IntanSource
from synchroscope.stream.sources._lsl import LslSource
from synchroscope.stream.sources._merge.source import MergeSource
from synchroscope.stream.sources._open_ephys import OpenEphysSource
from synchroscope.stream.sources._played.playback import (
    FileSource,
    PlateFileSource,
    PlayedSource,
    SimulatorSource,
)
from synchroscope.stream.sources._spikeglx import SpikeGlxSource
from synchroscope.stream.sources._zmq import ZmqSource

SOURCES: dict[str, type[Source]] = {
    "zmq": ZmqSource,
    "open-ephys": OpenEphysSource,
    "falcon": FalconSource,
    "spikeglx": SpikeGlxSource,
    "intan": IntanSource,
    "lsl": LslSource,
    "file": FileSource,
    "simulator": SimulatorSource,
    "merge": MergeSource,
}
SOURCE_KINDS = Kinds("synchroscope.sources", SOURCES)


def open_source(table: Mapping[str, Any], is_plate: bool = False) -> Source:
    options = dict(table)
    kind = SOURCE_KINDS[options.pop("kind")]
    source: Source = (PlateFileSource if is_plate and kind is FileSource else kind)(**options)
    return source


def is_rig(table: Mapping[str, Any]) -> bool:
    """Whether its data comes of its own accord, and is not made as the engine reads it."""
    return not issubclass(SOURCE_KINDS[table["kind"]], PlayedSource)


def check_source(table: Mapping[str, Any], is_plate: bool = False) -> None:
    """Refuse bad settings. Nothing is sent, since a source only reaches for its rig when it is read."""
    with sockets_unconnected():
        open_source(table, is_plate).close()


def diagnosis(source: Source) -> list[str]:
    """What a source has found out about its rig, if it has a `diagnosis` method."""
    return list(getattr(source, "diagnosis", list)())
