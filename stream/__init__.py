"""The engine and its pipeline. `synchroscope.stream.client` is the light half, for other programs."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from synchroscope.stream._analysis import analyze
    from synchroscope.stream._config import Config, load_config
    from synchroscope.stream._engine import Engine
    from synchroscope.stream._errors import UserError
    from synchroscope.stream._items import Break, Events, SpikeBlock, Voltage
    from synchroscope.stream._pipeline import Pipeline
    from synchroscope.stream._simulator import Simulator
    from synchroscope.stream._wire import Message
    from synchroscope.stream.files import FileOptions, open_file
    from synchroscope.stream.recording import open_recording

__all__ = [
    "Break",
    "Config",
    "Engine",
    "Events",
    "FileOptions",
    "Message",
    "Pipeline",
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
    "_errors",
    "_wire",
    "_items",
    "_simulator",
    "recording",
    "files",
    "_config",
    "_pipeline",
    "_engine",
    "_analysis",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if hasattr(module := importlib.import_module(f"{__name__}.{home}"), name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
