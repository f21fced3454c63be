"""What `analyze` does to each recording, in a form that can travel to another machine as plain data."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from msgspec import Struct

from synchroscope.stream._analysis import analyze
from synchroscope.stream._config import load_config, parse_config
from synchroscope.stream._wire import Message
from synchroscope.stream.files import FileOptions


class Job(Struct, frozen=True):
    config_toml: str | None
    options: FileOptions
    arguments: dict[str, Any]

    @classmethod
    def of(cls, config: Path | None, file_options: dict[str, Any], **arguments: Any) -> Self:
        return cls(load_config(config).to_toml() if config else None, FileOptions(**file_options), arguments)

    def run(
        self,
        path: str | Path,
        on_message: Callable[[Message], None] | None = None,
        on_progress: Callable[[float], None] | None = None,
    ) -> dict[str, Any]:
        config = parse_config(self.config_toml, "the config") if self.config_toml else None
        return analyze(
            path,
            config,
            options=self.options,
            on_message=on_message,
            on_progress=on_progress,
            **self.arguments,
        )
