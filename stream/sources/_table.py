"""The sources by their `kind`."""

from typing import Any

from synchroscope.stream._items import Source
from synchroscope.stream.sources._falcon import FalconSource
from synchroscope.stream.sources._lsl import LslSource
from synchroscope.stream.sources._merge import MergeSource
from synchroscope.stream.sources._open_ephys import OpenEphysSource
from synchroscope.stream.sources._played import FileSource, SimulatorSource
from synchroscope.stream.sources._zmq import ZmqSource

SOURCES: dict[str, type[Source]] = {
    "zmq": ZmqSource,
    "open-ephys": OpenEphysSource,
    "falcon": FalconSource,
    "lsl": LslSource,
    "file": FileSource,
    "simulator": SimulatorSource,
    "merge": MergeSource,
}


def open_source(table: dict[str, Any]) -> Source:
    options = dict(table)
    return SOURCES[options.pop("kind")](**options)
