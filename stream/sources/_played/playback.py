"""A file or the simulator as a stream of items at its own pace, and the `file` and `simulator` sources."""

import itertools
import math
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any

from msgspec import Meta
from msgspec.structs import replace

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Artifact, Break, End, Item, Notice, SpikeBlock, Trains, Voltage
from synchroscope.stream._wire.messages import TriggerHeader
from synchroscope.stream.files import FileOptions, SpikeFile, VoltageFile, open_file
from synchroscope.stream.sources._played.plate_run import open_played
from synchroscope.stream.sources._played.simulator import Simulator
from synchroscope.stream.sources._played.stories import StoryName

Edges = tuple[float | None, float | None]

# Far beyond these, squares of intervals and rates leave the range of a float.
_SHORTEST_S, _LONGEST_S = 1e-9, 1e20
_ChunkLength = Annotated[float, Meta(ge=1e-4, le=10)]


def spike_edges(file: SpikeFile, start_s: float | None, end_s: float | None) -> tuple[float, float]:
    """Those given, or else the file's own, or else from 0 to the last spike."""
    if start_s is None:
        start_s = file.start_s if file.start_s is not None else min(0.0, file.extent.first_s)
    if end_s is None:
        end_s = file.end_s if file.end_s is not None else max(start_s, file.extent.last_s)
    if not -math.inf < start_s < end_s < math.inf:
        raise UserError(
            f"the recording would run from {start_s:g} s to {end_s:g} s; give --start and a later --end"
        )
    if not _SHORTEST_S <= end_s - start_s <= _LONGEST_S:
        raise UserError(
            f"the recording would last {end_s - start_s:g} s; correct its times, or give --start and --end"
        )
    return start_s, end_s


def spike_blocks(file: SpikeFile, start_s: float, end_s: float, block_s: float) -> Iterator[SpikeBlock]:
    """Each stretch that the file observed has its own `start_s`, and so is an epoch."""
    trains = file.trains
    if file.positions_um is not None:
        trains = replace(trains, positions_um=file.positions_um.tolist())
    for observed in file.observed(start_s, end_s):
        yield from _observed_blocks(file, trains, *observed, block_s)


def _observed_blocks(
    file: SpikeFile, trains: Trains, start_s: float, end_s: float, block_s: float
) -> Iterator[SpikeBlock]:
    first = int(file.time_s.searchsorted(start_s))
    n_blocks = math.ceil((end_s - start_s) / block_s)
    for i in range(1, n_blocks + 1):
        until_s = end_s if i == n_blocks else min(end_s, start_s + i * block_s)
        part = slice(first, int(file.time_s.searchsorted(until_s, "right")))
        yield SpikeBlock(file.time_s[part], file.train[part], file.n_trains, until_s, start_s, trains=trains)
        first = part.stop


def _with_channel_names(file: VoltageFile, chunk_s: float) -> Iterator[Item]:
    """Names that only repeat the channels' numbers are left out."""
    names = tuple(file.channel_names)
    are_numbers = names == tuple(map(str, range(len(names))))
    for item in file.items(chunk_s):
        is_named = not are_numbers and isinstance(item, Voltage) and item.samples.shape[1] == len(names)
        yield replace(item, channel_names=names) if is_named else item


def _with_flags(blocks: Iterable[SpikeBlock], flagged: Sequence[Artifact]) -> Iterator[Item]:
    """Each comes before the block in which it starts."""
    waiting = deque(flagged)
    for block in blocks:
        while waiting and waiting[0].start_s <= block.until_s:
            if (flag := waiting.popleft()).end_s > block.start_s:
                yield flag
        yield block


def file_items(
    file: VoltageFile | SpikeFile,
    chunk_s: float,
    loop: bool = False,
    edges: Edges = (None, None),
    flagged: Sequence[Artifact] = (),
) -> Iterator[Item]:
    """The `edges`, and the `flagged` stretches in order, are those of spike times."""
    while True:
        if isinstance(file, SpikeFile):
            yield from _with_flags(spike_blocks(file, *spike_edges(file, *edges), chunk_s), flagged)
        else:
            yield from _with_channel_names(file, chunk_s)
        if not loop:
            return
        yield Break("the file begins again")


class Pacer:
    """Tells when each item is due at `speed` times real time. Speed 0 is as fast as possible."""

    def __init__(self, speed: float) -> None:
        if not 0 <= speed < math.inf:
            raise UserError(f"speed is {speed}; give 1 for real time, or 0 for as fast as possible")
        self._speed = speed
        self._due_s: float | None = None
        self._until_s = math.inf

    def due_s(self, item: Item) -> float:
        """On `time.perf_counter`. Call it once for each item, in order."""
        length_s = 0.0
        if isinstance(item, Voltage):
            length_s = len(item.samples) / item.sample_rate_hz
        elif isinstance(item, SpikeBlock):
            length_s = item.until_s - (
                self._until_s if item.start_s <= self._until_s <= item.until_s else item.start_s
            )
            self._until_s = item.until_s
        if self._due_s is None:
            self._due_s = time.perf_counter()
        self._due_s += length_s / self._speed if self._speed else 0.0
        return self._due_s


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
        early_s = self._due_s - time.perf_counter()
        if early_s > 0:
            time.sleep(min(early_s, timeout_s))
        if self._next is None or early_s > timeout_s:
            return []
        item, self._next = self._next, None
        return [item]

    def close(self) -> None:
        self._items, self._next = itertools.chain(), None


class FileSource(PlayedSource):
    @staticmethod
    def _open(path: str, options: FileOptions | None) -> tuple[VoltageFile | SpikeFile, list[Artifact]]:
        return open_file(path, options), []

    def __init__(
        self,
        path: str,
        speed: float = 1.0,
        loop: bool = False,
        chunk_s: _ChunkLength = 0.01,
        options: FileOptions | None = None,
    ) -> None:
        self._file, flagged = self._open(path, options)
        notes = [Notice(note) for note in self._file.notes]
        items = file_items(self._file, chunk_s, loop, flagged=flagged)
        super().__init__(f"file {path}", itertools.chain(notes, items), speed)

    def close(self) -> None:
        super().close()
        if isinstance(self._file, VoltageFile):
            self._file.close()


class PlateFileSource(FileSource):
    """For a config with `[plate]`, which keeps a file's wells apart."""

    _open = staticmethod(open_played)


class SimulatorSource(PlayedSource):
    def __init__(
        self,
        n_channels: int = 50,
        sample_rate_hz: float = 30_000.0,
        story: StoryName = "paper",
        firing_rate_hz: float | None = None,
        dead_channels: Sequence[int] | None = None,
        seed: int = 0,
        chunk_s: _ChunkLength = 0.005,
        duration_s: Annotated[float, Meta(gt=0)] = math.inf,
        speed: float = 1.0,
        rate_hz: float | None = None,
        channels_per_well: Annotated[int, Meta(ge=1)] = 16,
        columns: Annotated[int, Meta(ge=1)] = 6,
    ) -> None:
        self._simulator = Simulator(
            n_channels,
            sample_rate_hz,
            story=story,
            firing_rate_hz=firing_rate_hz,
            dead_channels=dead_channels,
            seed=seed,
            rate_hz=rate_hz,
            channels_per_well=channels_per_well,
            columns=columns,
        )
        super().__init__(f"simulator ({story})", self._simulator.items(chunk_s, duration_s), speed)

    def stimulate(self, trigger: dict[str, Any]) -> None:
        """Take a trigger's header. The stimulus is given at the moment of the decision."""
        header = TriggerHeader.parse(trigger)
        self._simulator.stimulate(header.decided_s, header.well)
