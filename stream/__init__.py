"""The engine and its pipeline. `synchroscope.stream.client` is the light half, for other programs."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from synchroscope.stream._analysis.analyze import analyze
    from synchroscope.stream._config import Config, load_config
    from synchroscope.stream._core.errors import UserError
    from synchroscope.stream._core.items import Break, Events, Signal, SpikeBlock, Voltage
    from synchroscope.stream._engine.engine import Engine
    from synchroscope.stream._loop.pipeline import Pipeline
    from synchroscope.stream._wire.format import Message
    from synchroscope.stream.files import FileOptions, open_file
    from synchroscope.stream.recording import open_recording
    from synchroscope.stream.sources._played.simulator import Simulator

__all__ = [
    "Break",
    "Config",
    "Engine",
    "Events",
    "FileOptions",
    "Message",
    "Pipeline",
    "Signal",
    "Simulator",
    "SpikeBlock",
    "UserError",
    "Voltage",
    "analyze",
    "load_config",
    "open_file",
    "open_recording",
]

# Imported on first use, so that a client does not pay for numba.
_HOMES = (
    "_core.errors",
    "_wire.format",
    "_core.items",
    "sources._played.simulator",
    "recording",
    "files",
    "_config",
    "_loop.pipeline",
    "_engine.engine",
    "_analysis.analyze",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if hasattr(module := importlib.import_module(f"{__name__}.{home}"), name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
