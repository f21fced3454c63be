"""A plate's record, sorted by well. Each topic is read once, however many wells and steps then ask for it."""

import itertools
import tempfile
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property

import msgspec
import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._wire.format import Message, joined, pack, unpack
from synchroscope.stream._wire.messages import Table
from synchroscope.stream._wire.well_view import WELL
from synchroscope.stream.recording._folder import BARRIERS, Record, in_order
from synchroscope.stream.recording._plate import WellMap

_BATCH_BYTES = 2**24
_MESSAGE_BYTES = 1024
_IN_MEMORY_BYTES = 2**24


class Shelf:
    """Keeps what it has sorted in a temporary file, so memory stays bounded.

    A well's records are still the plate's messages, but without most of what is about other wells.
    """

    def __init__(self, read: Callable[[str], Iterator[Record]], maps: Mapping[int, WellMap]) -> None:
        self._read, self._maps = read, maps
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.RLock()
        self._extents: dict[str, dict[str | None, list[tuple[int, int]]]] = {}

    def records(self, topic: str, well: str) -> Iterator[Record]:
        """Those of the well and those of the whole plate, in order."""
        if topic not in _SHELVED:
            return self._read(topic)
        return in_order([self._taken(topic, None), self._taken(topic, well)])

    def _taken(self, topic: str, well: str | None) -> Iterator[Record]:
        with self._lock:
            if topic not in self._extents:
                self._extents[topic] = self._shelve(topic)
        for offset, size in self._extents[topic].get(well, ()):
            with self._lock:
                self._file.seek(offset)
                stored = self._file.read(size)
            yield from _unpacked(stored)

    def _shelve(self, topic: str) -> dict[str | None, list[tuple[int, int]]]:
        """Returns the offset and size in the file of each batch, by well."""
        extents = defaultdict(list)
        for batch in _batches(self._read(topic)):
            for well, records in self._spikes_by_well(batch) if topic == "spikes" else _by_well(batch):
                extents[well].append((self._file.seek(0, 2), self._file.write(_packed(records))))
        return extents

    def _spikes_by_well(self, batch: list[Record]) -> Iterator[tuple[str, list[Record]]]:
        """A well gets one message for each stretch between two barriers that concern it."""
        for epoch, group in itertools.groupby(batch, lambda own: own.epoch):
            records = list(group)
            tables = [own.message.table for own in records if own.message.table is not None]
            if not (wells := self._maps.get(epoch)) or len(tables) < len(records):
                continue
            spikes = joined(tables)
            first_rows = np.cumsum([0, *map(len, tables)])
            orders = np.array([own.order for own in records])
            places = wells.places[spikes["train"]]
            rows = np.argsort(places, kind="stable")
            edges = places[rows].searchsorted(np.arange(len(wells.names) + 1))
            for place, well in enumerate(wells.names):
                own_rows = rows[edges[place] : edges[place + 1]]
                stretches = self._barriers[None].searchsorted(orders)
                stretches += self._barriers[well].searchsorted(orders)
                firsts = np.flatnonzero(np.diff(stretches, prepend=-1, append=-1))
                parts = np.split(spikes.take(own_rows), own_rows.searchsorted(first_rows[firsts[1:-1]]))
                spans = itertools.pairwise(firsts.tolist())
                yield (
                    well,
                    [
                        _merged(records[a], records[b - 1], own)
                        for (a, b), own in zip(spans, parts, strict=True)
                    ],
                )

    @cached_property
    def _barriers(self) -> defaultdict[str | None, NDArray[np.float64]]:
        """Their places in the run, by well."""
        orders: defaultdict[str | None, list[float]] = defaultdict(list)
        for record in itertools.chain.from_iterable(map(self._read, (*BARRIERS, "signal"))):
            orders[record.message.header.get(WELL)].append(record.order)
        return defaultdict(lambda: np.empty(0), {well: np.sort(own) for well, own in orders.items()})


# All other topics are large, and seldom wanted of each well: a replay computes them again.
_SHELVED = BARRIERS | {
    "spikes",
    "signal",
    "block",
    "notice",
    "health",
    "trigger",
    "decision",
    "delivery",
    "volley",
}


def _batches(records: Iterable[Record]) -> Iterator[list[Record]]:
    batch, room = [], _BATCH_BYTES
    for record in records:
        batch.append(record)
        room -= _MESSAGE_BYTES + (0 if (table := record.message.table) is None else table.nbytes)
        if room < 0:
            yield batch
            batch, room = [], _BATCH_BYTES
    if batch:
        yield batch


def _packed(records: list[Record]) -> bytes:
    orders, numbers = [own.order for own in records], [own.number for own in records]
    return msgspec.msgpack.encode((orders, pack(own.message for own in records), numbers))


def _unpacked(stored: bytes) -> Iterator[Record]:
    orders, batch, numbers = msgspec.msgpack.decode(stored)
    return map(Record, orders, unpack(batch), numbers)


def _by_well(batch: list[Record]) -> Iterable[tuple[str | None, list[Record]]]:
    found: defaultdict[str | None, list[Record]] = defaultdict(list)
    for record in batch:
        found[record.message.header.get(WELL)].append(record)
    return found.items()


def _merged(first: Record, last: Record, spikes: Table) -> Record:
    header = last.message.header | {"from_s": first.message.header["from_s"]}
    return Record(first.order, Message("spikes", header, spikes))
