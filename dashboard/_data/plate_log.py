"""A plate's messages, kept so that any well's past can be read once somebody opens that well.

Reading them costs by the message, and an engine sends hundreds a second. So tables are joined first.
"""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from synchroscope.dashboard._data.row_store import Rows, Spill
from synchroscope.measures._catalog import MEASURES
from synchroscope.stream.client import Message
from synchroscope.stream.client._batch import joined, pack, unpack

_BATCH_BYTES = 4 * 2**20
_HEADER_BYTES = 1000  # About what a message takes without its table.
_JOINED = frozenset({"spikes", "rule_value", *MEASURES})
_BARRIERS = frozenset({"epoch", "closed", "selection", "control", "status"})


class PlateLog:
    """Holds the latest `max_bytes`, or with a `spill` everything.

    A batch begins with a status if any come. So a reader can begin at each, as a late subscriber would.
    """

    def __init__(self, spill: Spill | None, max_bytes: int) -> None:
        self._spill, self._max_bytes = spill, max_bytes
        self._batches: deque[tuple[int, Callable[[], Rows]]] = deque()
        self._open: list[Message] = []
        self._open_bytes = 0
        self._status: Message | None = None
        self._status_key: object = None

    @property
    def n_bytes(self) -> int:
        return sum(size for size, _ in self._batches) + self._open_bytes

    def add(self, message: Message) -> None:
        is_status, header = message.topic == "status", message.header
        if self._open_bytes > _BATCH_BYTES * (1 if is_status or self._spill else 4):
            self._seal()
        if is_status:  # Of these, only the ones that can begin an epoch matter later.
            key = header.get("run"), header.get("epoch"), header.get("until_s") is None
            is_news, self._status, self._status_key = key != self._status_key, message, key
            if self._open and not is_news:
                return
        elif message.topic in _BARRIERS:
            self._status = None
        self._open.append(message)
        self._open_bytes += _HEADER_BYTES + (0 if message.table is None else message.table.nbytes)

    def messages(self) -> Iterator[Message]:
        """Those held now, and last the latest status, unless a change has outdated it."""
        sealed = (unpack(read().data) for _, read in list(self._batches))
        return chain(chain.from_iterable(sealed), _merged([*self._open]), filter(None, [self._status]))

    def _seal(self) -> None:
        batch = np.frombuffer(pack(_merged(self._open)), "V1")
        self._batches.append((batch.nbytes, self._spill.store(batch) if self._spill else lambda: batch))
        self._open, self._open_bytes = [], 0
        while self._spill is None and self.n_bytes > self._max_bytes:
            self._batches.popleft()


def _merged(messages: list[Message]) -> Iterator[Message]:
    """Rows are put off until the next barrier. They never come earlier, and so never before their gaps."""
    runs: dict[object, list[Message]] = {}
    for message in messages:
        topic, header, table = message.topic, message.header, message.table
        if topic in _JOINED and table is not None:
            run = runs.setdefault((topic, header.get("name"), header.get("epoch"), table.dtype), [])
            if run and not _follows(message, run[-1]):
                yield from _shortened(run)
                run.clear()
            run.append(message)
            continue
        if topic in _BARRIERS:
            yield from chain.from_iterable(map(_shortened, runs.values()))
            runs.clear()
        yield message
    yield from chain.from_iterable(map(_shortened, runs.values()))


def _follows(message: Message, last: Message) -> bool:
    """All rules share one count of `rule_value`, so it says nothing of a single one."""
    seq, last_seq = message.header.get("seq"), last.header.get("seq")
    return message.topic == "rule_value" or not isinstance(last_seq, int) or seq == last_seq + 1


def _shortened(run: list[Message]) -> list[Message]:
    """The first and the last stay, since their `seq` shows where messages were missed."""
    if len(run) < 4:
        return [*run]
    rows = joined([own.table for own in run[1:-1] if own.table is not None])
    header = {key: value for key, value in run[-2].header.items() if key != "seq"}
    return [run[0], Message(run[0].topic, header, rows), run[-1]]
