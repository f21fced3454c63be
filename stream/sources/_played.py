"""Sources with no rig: a file or the simulator, at their own pace."""

import itertools
import math
import time
from collections.abc import Iterable, Sequence
from typing import Annotated

from msgspec import Meta

from synchroscope.stream._items import End, Item, Notice
from synchroscope.stream._playback import Pacer, file_items
from synchroscope.stream._simulator import Simulator, Story
from synchroscope.stream.files import FileOptions, VoltageFile, open_file

ChunkLength = Annotated[float, Meta(ge=1e-4, le=10)]


class PlayedSource:
    """Makes each item when it is read, so nothing is ever queued."""

    def __init__(self, description: str, items: Iterable[Item], speed: float) -> None:
        self.description = description
        self._items = itertools.chain(items, [End()])
        self._pacer = Pacer(speed)
        self._next: Item | None = None
        self._due_s = math.inf

    def read(self, timeout_s: float) -> list[Item]:
        if self._next is None:
            self._next = next(self._items, None)
            self._due_s = math.inf if self._next is None else self._pacer.due_s(self._next)
        early_s = self._due_s - time.monotonic()
        if early_s > 0:
            time.sleep(min(early_s, timeout_s))
        if self._next is None or early_s > timeout_s:
            return []
        item, self._next = self._next, None
        return [item]

    def close(self) -> None:
        self._items, self._next = itertools.chain(), None


class FileSource(PlayedSource):
    def __init__(
        self,
        path: str,
        speed: float = 1.0,
        loop: bool = False,
        chunk_s: ChunkLength = 0.01,
        options: FileOptions | None = None,
    ) -> None:
        self._file = open_file(path, options)
        notes = [Notice(note) for note in self._file.notes]
        super().__init__(f"file {path}", itertools.chain(notes, file_items(self._file, chunk_s, loop)), speed)

    def close(self) -> None:
        super().close()
        if isinstance(self._file, VoltageFile):
            self._file.close()


class SimulatorSource(PlayedSource):
    def __init__(
        self,
        n_channels: int = 50,
        sample_rate_hz: float = 30_000.0,
        story: Story = "paper",
        rate_hz: float = 5.0,
        dead_channels: Sequence[int] | None = None,
        seed: int = 0,
        chunk_s: ChunkLength = 0.005,
        duration_s: Annotated[float, Meta(gt=0)] = math.inf,
        speed: float = 1.0,
    ) -> None:
        simulator = Simulator(
            n_channels, sample_rate_hz, story=story, rate_hz=rate_hz, dead_channels=dead_channels, seed=seed
        )
        super().__init__(f"simulator ({story})", simulator.chunks(chunk_s, duration_s), speed)
