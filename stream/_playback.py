"""Recorded or simulated data as a stream of items, and giving it its own pace."""

import math
import time
from collections.abc import Iterable, Iterator

import numpy as np

from synchroscope.stream._errors import UserError
from synchroscope.stream._items import Break, Events, Item, SpikeBlock, Trains, Voltage
from synchroscope.stream.files import SpikeFile, VoltageFile


def spike_edges(file: SpikeFile, start_s: float | None, end_s: float | None) -> tuple[float, float]:
    """Those given, or else the file's own, or else from 0 to the last spike."""
    times_s = file.time_s
    if start_s is None:
        start_s = file.start_s if file.start_s is not None else float(times_s[:1].min(initial=0.0))
    if end_s is None:
        end_s = file.end_s if file.end_s is not None else float(times_s[-1:].max(initial=start_s))
    if not -math.inf < start_s < end_s < math.inf:
        raise UserError(
            f"the recording would run from {start_s:g} s to {end_s:g} s; give --start and a later --end"
        )
    return start_s, end_s


def spike_blocks(file: SpikeFile, start_s: float, end_s: float, block_s: float) -> Iterator[SpikeBlock]:
    # Subsets and exclusions use a file's own unit numbers, where it has them.
    numbered = all(label.isdecimal() for label in file.labels)
    trains = Trains([[int(label) if numbered else i] for i, label in enumerate(file.labels)], file.labels)
    first = int(file.time_s.searchsorted(start_s))
    n_blocks = math.ceil((end_s - start_s) / block_s)
    for i in range(1, n_blocks + 1):
        until_s = end_s if i == n_blocks else min(end_s, start_s + i * block_s)
        part = slice(first, int(file.time_s.searchsorted(until_s, "right")))
        yield SpikeBlock(file.time_s[part], file.train[part], file.n_trains, until_s, start_s, trains=trains)
        first = part.stop


def file_items(file: VoltageFile | SpikeFile, chunk_s: float, loop: bool = False) -> Iterator[Item]:
    while True:
        if isinstance(file, SpikeFile):
            yield from spike_blocks(file, *spike_edges(file, None, None), chunk_s)
        else:
            yield from file.items(chunk_s)
        if not loop:
            return
        yield Break("the file begins again")


def cropped(items: Iterable[Item], start_s: float, end_s: float) -> Iterator[Item]:
    """The samples and events from `start_s` up to `end_s`, on the stream's own clock."""
    for item in items:
        if isinstance(item, Voltage):
            edges = np.array([start_s, end_s]) * item.sample_rate_hz - item.first_sample
            first, stop = np.ceil(np.clip(edges - 1e-6, 0, len(item.samples))).astype(int).tolist()
            if first < stop:
                yield Voltage(
                    item.samples[first:stop], item.first_sample + first, item.sample_rate_hz, item.uv_per_unit
                )
        elif isinstance(item, Events):
            inside = (start_s <= item.time_s) & (item.time_s < end_s)
            yield Events(item.time_s[inside], item.line[inside], item.state[inside])
        else:
            yield item


class Pacer:
    """Tells when each item is due at `speed` times real time. Speed 0 is as fast as possible."""

    def __init__(self, speed: float) -> None:
        if not 0 <= speed < math.inf:
            raise UserError(f"speed is {speed}; give 1 for real time, or 0 for as fast as possible")
        self._speed = speed
        self._due_s: float | None = None
        self._until_s = math.inf

    def due_s(self, item: Item) -> float:
        """On `time.monotonic`. Call it once for each item, in order."""
        length_s = 0.0
        if isinstance(item, Voltage):
            length_s = len(item.samples) / item.sample_rate_hz
        elif isinstance(item, SpikeBlock):
            length_s = item.until_s - (self._until_s if self._until_s <= item.until_s else item.start_s)
            self._until_s = item.until_s
        if self._due_s is None:
            self._due_s = time.monotonic()
        self._due_s += length_s / self._speed if self._speed else 0.0
        return self._due_s
